"""The limits on the number of threads, and `set_options`."""

import os
from pathlib import Path

import pytest

import xr_mueller as xm
from tests.engine.test_runner_processes import python
from xr_mueller import _options
from xr_mueller._engine import runner


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "limited"), [("1,4", True), (" 1 ", True), ("", False), ("0", False), ("all", False)]
)
def test_forms_of_the_limit(text, limited):
    code = "from xr_mueller._options import count_usable_cores; print(count_usable_cores())"
    assert python(code, OMP_NUM_THREADS=text) == ("1" if limited else python(code))


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/", {"cpu.max": "1000 100000"}, 1),
        ("0::/pod/job", {"pod/cpu.max": "300000 100000", "pod/job/cpu.max": "800000 100000"}, 3),
        ("0::/not/seen/inside", {"cpu.max": "400000 100000"}, 4),
        ("0::/", {"cpu.max": ""}, None),
        ("5:memory:/a\n4:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "50000", "cpu/a/cpu.cfs_period_us": "25000"}, 2),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
        (None, {}, None),
    ],
)  # fmt: skip
def test_the_quota_of_a_container(tmp_path, groups, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _options.read_cpu_quota(tmp_path) == expected


def test_a_quota_limits_the_threads(monkeypatch):
    monkeypatch.setattr(_options, "read_cpu_quota", lambda root: 1)
    assert runner.available_threads() == 1


def test_a_setting_leaves_the_others_as_they_are():
    with xm.set_options(threads=3):
        with xm.set_options(cache=False):
            assert (runner.available_threads(), _options.cache_folder()) == (3, None)
        assert _options.cache_folder() == Path(os.environ["XR_MUELLER_CACHE"])
    with pytest.raises(xm.MuellerError, match="XR_MUELLER_CACHE"):
        xm.set_options(cache="some/folder")
