"""Kernels on disk. Whatever is wrong there, a new process gives the right result."""

import os
import pickle
import shutil
import sys
import time
from pathlib import Path

import pytest

import xr_mueller
from tests.engine.test_runner_processes import finish, python, start

pytestmark = pytest.mark.slow

posix = pytest.mark.skipif(os.name != "posix", reason="needs the modes and limits of POSIX")

SCRIPT = """
import atexit, gc
gc.disable(), atexit.register(gc.freeze)  # which spares a third of the time
import numpy as np, xr_mueller
from numba.core import event
{before}
m = np.array([np.eye(4), np.diag([1, 1, 1, -1]), np.diag([2, 0, 0, 0])])
with event.install_recorder("numba:run_pass") as passes:
    result = {call}
print(result.tolist(), "compiled" if passes.buffer else "loaded")
"""
COMPILED, LOADED = "[True, False, True] compiled", "[True, False, True] loaded"


def script(before="", call="xr_mueller.physical_mask(m)"):
    return SCRIPT.format(before=before, call=call)


def mask(cache, before="", **environment):
    return python(script(before), XR_MUELLER_CACHE=cache, **environment)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first") / "new" / "cache"
    assert mask(folder) == COMPILED
    return folder


@pytest.fixture
def cache(first, tmp_path):
    """With the kernel of the mask in it."""
    return shutil.copytree(first, tmp_path / "cache")


@pytest.fixture
def entry(cache):
    (path,) = cache.iterdir()
    return path


def test_the_second_process_loads_and_leaves_nothing_behind(cache, entry, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    content = entry.read_bytes()
    assert mask(cache, TMPDIR=scratch, NUMBA_CACHE_DIR=scratch) == LOADED
    assert (list(cache.iterdir()), entry.read_bytes(), list(scratch.iterdir())) == ([entry], content, [])


def test_after_loading_numba_still_compiles_ours_and_the_users(cache):
    call = "xr_mueller.margin(m) + numba.njit(lambda x: np.linspace(0, x, 3))(2)"
    code = script("import numba; xr_mueller.physical_mask(np.eye(4))", f"({call}).round(9)")
    assert python(code, XR_MUELLER_CACHE=cache) == "[0.0, 0.5, 2.25] compiled"


def test_kernels_of_one_signature_from_two_processes_stay_apart(cache):
    python(script(call="xr_mueller.passive_mask(m)"), XR_MUELLER_CACHE=cache)
    both = script(call="np.array([xr_mueller.physical_mask(m)[2], xr_mueller.passive_mask(m)[2]])")
    assert python(both, XR_MUELLER_CACHE=cache) == "[True, False] loaded"


@pytest.mark.skipif(sys.platform != "linux", reason="the folder differs by platform")
def test_the_default_folder_is_the_users_and_private(tmp_path):
    assert mask(None, "import os; os.umask(0)", XDG_CACHE_HOME=tmp_path) == COMPILED
    assert mask(None, XDG_CACHE_HOME=tmp_path) == LOADED
    assert (tmp_path / "xr-mueller").stat().st_mode & 0o777 == 0o700


def test_turned_off(cache, entry, tmp_path):
    assert mask(cache, "xr_mueller.set_options(cache=False)") == COMPILED
    (home := tmp_path / "home").mkdir()
    assert mask("", XDG_CACHE_HOME=home, HOME=home, folder=home) == COMPILED
    assert (list(cache.iterdir()), list(home.iterdir())) == ([entry], [])


@pytest.mark.parametrize(
    ("before", "environment"),
    [
        ("", {"NUMBA_CPU_NAME": "generic"}),
        ("", {"NUMBA_CPU_FEATURES": "-avx512f,-avx2"}),
        ("import numba; numba.__version__ += '.1'", {}),
        ("import llvmlite; llvmlite.__version__ += '.1'", {}),
        ("import sys; sys.version += ' '", {}),
    ],
)
def test_another_node_or_version_has_its_own_entry(cache, before, environment):
    if environment.get("NUMBA_CPU_NAME", "") == os.environ.get("NUMBA_CPU_NAME"):
        pytest.skip("this run is for that processor")
    assert mask(cache, before, **environment) == COMPILED
    assert len(list(cache.iterdir())) == 2


def test_a_change_to_a_callee_in_another_file_is_seen(cache, tmp_path):
    package = shutil.copytree(Path(xr_mueller.__file__).parent, tmp_path / "copy" / "xr_mueller")
    assert mask(cache, folder=package.parent) == LOADED
    verdict = package / "_math" / "realizability.py"
    original = verdict.read_text(encoding="utf-8")
    verdict.write_text(original.replace("SLACK = 1e-13", "SLACK = 1.0"), encoding="utf-8")
    assert mask(cache, folder=package.parent) == "[True, True, True] compiled"

    # An upgrade under a running process: its old code must not be kept as the new.
    upgrade = f"import time; time.sleep(0.05); open({str(verdict)!r}, 'wb').write({original.encode()!r})"
    assert mask(empty := tmp_path / "empty", upgrade, folder=package.parent) == "[True, True, True] compiled"
    assert not list(empty.glob("*"))


class _Trap:
    def __reduce__(self):
        return sys.exit, ("unpickled",)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: b"",
        lambda content: content[:5000] + bytes([content[5000] ^ 1]) + content[5001:],
        lambda content: pickle.dumps(_Trap()),
    ],
    ids=["cut", "empty", "one bit", "foreign"],
)
def test_a_bad_file_is_replaced(cache, entry, damage):
    entry.write_bytes(damage(entry.read_bytes()))
    assert [mask(cache), mask(cache)] == [COMPILED, LOADED]


def test_one_kernel_does_not_pass_for_another(cache, entry):
    python(script(call="xr_mueller.passive_mask(m)"), XR_MUELLER_CACHE=cache)
    (other,) = set(cache.iterdir()) - {entry}
    other.replace(entry)
    assert mask(cache) == COMPILED


@posix
@pytest.mark.parametrize("make", [Path.mkdir, getattr(os, "mkfifo", None)], ids=["folder", "pipe"])
def test_something_else_in_the_place_of_an_entry(cache, entry, make):
    entry.unlink()
    make(entry)
    assert mask(cache) == COMPILED


@posix
@pytest.mark.parametrize("when", ["limit(0)", "limit(3000)", "'.part' in str(details[0]) and limit(3000)"])
def test_a_full_disk(tmp_path, when):
    """No file can grow: at all, past numba's first, or once the entry is written."""
    before = f"""
import resource, sys
sys.dont_write_bytecode = True
limit = lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
sys.addaudithook(lambda event, details: event == "open" and {when})
"""
    assert mask(tmp_path, before) == COMPILED
    assert not list(tmp_path.iterdir())


def test_no_writable_folder(tmp_path):
    (file := tmp_path / "file").touch()
    assert mask(file / "cache") == COMPILED
    assert mask(None, HOME=file, XDG_CACHE_HOME=None) == COMPILED


@posix
def test_a_folder_that_is_only_read_still_serves(cache):
    cache.chmod(0o500)
    assert mask(cache) == LOADED
    cache.chmod(0o700)


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_nothing_is_loaded_from_a_folder_that_others_may_write_to(cache, entry, mode):
    cache.chmod(mode)
    written = entry.stat().st_mtime_ns
    assert mask(cache) == COMPILED
    assert (list(cache.iterdir()), entry.stat().st_mtime_ns) == ([entry], written)


@posix
def test_nor_a_file_that_they_may_write_to(cache, entry):
    entry.chmod(0o666)
    assert [mask(cache), mask(cache)] == [COMPILED, LOADED]


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="only root can give a folder away")
def test_nor_from_the_folder_of_another_user(cache):
    os.chown(cache, 12345, -1)
    assert mask(cache) == COMPILED


def test_eight_processes_race(tmp_path):
    code = script("import numba; print(flush=True); input()")
    racers = [start(code, XR_MUELLER_CACHE=tmp_path / "cache") for _ in range(8)]
    for racer in racers:
        racer.stdout.readline()
    for racer in racers:
        print(file=racer.stdin, flush=True)
    assert COMPILED in {*(results := list(map(finish, racers)))} <= {COMPILED, LOADED}, results
    assert len(list((tmp_path / "cache").iterdir())) == 1
    assert mask(tmp_path / "cache") == LOADED


def test_old_entries_go_and_other_files_stay(cache, entry):
    def aged(name, days, size=0):
        with open(path := cache / name, "ab") as file:
            file.truncate(size) if size else None
        os.utime(path, (then := time.time() - days * 86400, then))
        return path

    aged(entry.name, 100)
    staying = [
        aged("notes.txt", 100),
        aged(f"{1:032}.kernel", 1, 40 * 2**20),
        aged(f"{2:032}.kernel.a.part", 0),
    ]
    going = [
        aged(f"{3:032}.kernel", 31),
        aged(f"{4:032}.kernel", 2, 40 * 2**20),
        aged(f"{5:032}.kernel.a.part", 1),
    ]
    python(script("xr_mueller.physical_mask(np.eye(4))", "xr_mueller.margin(m)"), XR_MUELLER_CACHE=cache)
    assert [path.exists() for path in (entry, *staying, *going)] == [True] * 4 + [False] * 3


def test_a_change_to_source_that_shapes_no_kernel_keeps_the_cache(cache, tmp_path):
    package = shutil.copytree(Path(xr_mueller.__file__).parent, tmp_path / "copy" / "xr_mueller")
    for name in ("_pipeline/run.py", "_core/layout.py", "_version.py"):
        with open(package / name, "a", encoding="utf-8") as file:
            file.write("# edited\n")
    assert mask(cache, folder=package.parent) == LOADED
