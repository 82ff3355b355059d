"""What commit 76b7a1c wrote still opens, still grows, and is still recognised by `each`.

It is the last with version 1 of `.xr-mueller.json`. That file has digests of paths and times, which unpacking an
archive changes. So the tests of it run that commit, from the git history.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.pipeline.checks import load, refused, snapshot, touched
from xr_mueller import MuellerWarning, filter_store
from xr_mueller._cli import main

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "error::xr_mueller.MuellerWarning")

COMMIT = "76b7a1c"
NIGHTLY = {"append": "time", "repair": True, "add": "lu_chipman,differential"}
CAMERA = {"instrument": "calibration.nc", "dark": 100, "noise": "auto"}
# Each with its source, and the options that made it.
STORES = {
    "appended_v3.zarr": ("night/t[012].nc", NIGHTLY),
    "appended_v2.zarr": ("night/t[012].nc", NIGHTLY | {"zarr_format": 2}),
    "each/t0.zarr": ("night/t0.nc", {"add": "purity"}),
    "each/t1.zarr": ("night/t1.nc", {"add": "purity"}),
    "from_frames.zarr": ("frames.nc", CAMERA),
    "partial.nc": ("three_rows.nc", {"partial": True, "tol": 0.001}),
    "completed.zarr": ("three_rows.nc", {"complete": True, "add": "psi_delta"}),
}


@pytest.fixture(autouse=True)
def _in_the_archive(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name(f"format-1-{COMMIT}.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def assert_close(found, expected):
    """Processors round differently, and the azimuth of a weak retarder magnifies that."""
    angles = [name for name in expected.data_vars if "azimuth" in name]
    xr.testing.assert_allclose(found.drop_vars(angles), expected.drop_vars(angles), rtol=1e-4, atol=1e-3)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", STORES)
def test_it_opens_whole_and_the_same_options_give_it_again(name):
    old = load(name)
    with xr_mueller.open_mueller(name) as ds:
        xr.testing.assert_identical(ds.compute(), old)
    source, options = STORES[name]
    filter_store(source, f"new_{Path(name).name}", **options)
    new = load(f"new_{Path(name).name}")
    assert_close(new, old)
    for key, variable in old.variables.items():
        assert new[key].dtype == variable.dtype
        new[key].attrs.pop("period", None)  # these releases did not write it
        np.testing.assert_equal(new[key].attrs, variable.attrs)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["appended_v3.zarr", "appended_v2.zarr"])
def test_an_appended_store_keeps_growing(tmp_path, name):
    old = load(name)
    refused(tmp_path, "repair=nearest", "night/t*.nc", name, **NIGHTLY | {"repair": "clip"})
    assert filter_store("night/t[0-3].nc", name, **NIGHTLY).appended == 1
    assert filter_store("night/t*.nc", name, **NIGHTLY).appended == 1
    filter_store("night/t*.nc", "once.zarr", **NIGHTLY)
    xr.testing.assert_equal(load(name).isel(time=slice(3)), old)
    assert_close(load(name), load("once.zarr"))


def test_a_completed_store_keeps_growing():
    source = load("three_rows.nc")
    more = source.assign_coords(wavelength=source.wavelength.copy(data=source.wavelength.values + 1000))
    whole, options = xr.concat([source, more], "wavelength"), STORES["completed.zarr"][1]
    assert filter_store(whole, "completed.zarr", append="wavelength", **options).appended == 30
    grown = load("completed.zarr").drop_vars("wavelength")
    assert_close(grown.isel(wavelength=slice(30, None)), grown.isel(wavelength=slice(30)))


def test_a_store_from_frames_keeps_growing_with_its_own_dark_signal(tmp_path):
    twice = xr.concat([load("frames.nc")] * 2, "y")
    given = CAMERA | {"append": "y"}
    refused(
        tmp_path,
        "with dark=100.0, and this run has dark=90",
        twice,
        "from_frames.zarr",
        **given | {"dark": 90},
    )
    assert filter_store(twice, "from_frames.zarr", **given).appended == 6
    grown = load("from_frames.zarr")
    assert_close(grown.isel(y=slice(6, None)), grown.isel(y=slice(6)))


@pytest.mark.slow
def test_an_option_that_it_does_not_record_is_taken_on_trust_once(tmp_path):
    source = load("night/t3.nc")
    xr.DataTree.from_dict({"a": source, "b": load("night/t4.nc")}).to_netcdf("groups.nc")
    with pytest.warns(MuellerWarning, match="does not record the values of 'group'"):
        filter_store("groups.nc", "appended_v3.zarr", group="a", **NIGHTLY)
    refused(tmp_path, "with group=a", "groups.nc", "appended_v3.zarr", group="b", **NIGHTLY)


# The commands that the release runs, and that are then run again.
BATCHES = [
    "filter night/t0.nc night/t1.nc plain --each",
    "filter night/t0.nc rich --each --repair clip --noise 0.01 --add lu_chipman,purity --reflection --chunks y=5",
    "filter night/t0.nc named --each --var mueller_matrix --dims row,col --zarr-format 2 --compression zstd",
    "filter three_rows.nc mask --each --mask-only --partial --complete --method pauli --noise auto",
    "filter frames.nc camera --each --instrument calibration.nc --dark dark.npy --saturation 4095",
    "convert night/t0.nc copies --each",
]
GROWING = [
    "filter night/t0.nc night/t1.nc lapse.zarr --append time --compression zlib",
    "filter three_rows.nc film.zarr --append wavelength --complete --noise 0.001",
]


def run_the_release(folder, commands, prelude=""):
    repository = Path(__file__).parents[2]
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    found = subprocess.run(["git", "archive", COMMIT, "xr_mueller"], cwd=repository, capture_output=True)
    if found.returncode:
        pytest.skip(f"commit {COMMIT} is not in this copy's history")
    with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
        archive.extractall(folder, filter="data")
    script = f"from xr_mueller._cli import main; assert not any(main(line.split()) for line in {commands!r})"
    subprocess.run(
        [sys.executable, "-c", prelude + script], env=os.environ | {"PYTHONPATH": str(folder)}, check=True
    )


@pytest.mark.slow
def test_targets_with_version_1_of_the_note_are_recognised(tmp_path, capsys):
    np.save("dark.npy", np.full((6, 7), 100, "uint16"))
    run_the_release(tmp_path / "release", BATCHES + GROWING)
    notes = list(tmp_path.rglob(".xr-mueller.json"))
    assert {json.loads(path.read_text())["version"] for path in notes} == {1}

    before = snapshot(tmp_path)
    for command in BATCHES:
        assert main(command.split()) == 0
        assert "unchanged" in capsys.readouterr().out, command
    assert snapshot(tmp_path) == before
    assert main([*BATCHES[0].split(), "--tol", "0.1"]) == 1

    with touched() as seen:
        assert filter_store("night/t[012].nc", "lapse.zarr", append="time").appended == 1
    assert {path[-5:] for path in seen["read"] if path.endswith(".nc")} == {"t2.nc"}

    film = load("three_rows.nc")
    more = film.assign_coords(wavelength=film.wavelength.copy(data=film.wavelength.values + 1000))
    assert filter_store(more, "film.zarr", append="wavelength", complete=True, noise=0.001).appended == 30

    shutil.copy("night/t4.nc", "night/t0.nc")
    assert filter_store("night/t[01].nc", "plain", each=True).result.values.tolist() == [
        "written",
        "unchanged",
    ]
    assert load("plain/t0.zarr").time == load("night/t4.nc").time


STOP_AT_THE_COMMIT = """
import os, sys
def stop(event, args):
    if event == "os.rename" and "/result" in str(args[0]) and ".unfinished" not in str(args[1]):
        os._exit(0)
sys.addaudithook(stop)
"""


@pytest.mark.slow
@pytest.mark.parametrize("append", [False, True])
def test_a_commit_that_the_release_has_begun_is_finished(tmp_path, append):
    filter_store("night/t[01].nc", "lapse.zarr", append="time")
    flag = "--append time" if append else "--overwrite"
    command = f"filter night/t0.nc night/t1.nc night/t2.nc lapse.zarr {flag}"
    run_the_release(tmp_path / "release", [command], prelude=STOP_AT_THE_COMMIT)
    assert list(tmp_path.glob("lapse.zarr.unfinished/run-*/result"))

    assert filter_store("night/t3.nc", "lapse.zarr", append="time").appended == 1
    filter_store("night/t[0-3].nc", "whole.zarr")
    xr.testing.assert_equal(load("lapse.zarr"), load("whole.zarr"))
    assert not Path("lapse.zarr.unfinished").exists()
