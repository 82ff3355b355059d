"""Files that are open or read-only, and paths that are long. On Linux, the rules of Windows are imitated."""

import errno
import os
import shutil
import stat
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from tests.io.containers import EVERY, saved
from tests.io.files import NAMES, physical, planes_of
from tests.io.stores import CHUNKS, cube
from tests.pipeline.checks import assert_filtered, snapshot, touched, watching
from tests.pipeline.nights import assert_as_one_run, lapse, save_frames
from tests.systems import IS_WINDOWS, is_open, make_windows_error, only_windows
from xr_mueller import MuellerError, Polarimeter, export, filter_store, open_mueller, phantom
from xr_mueller._cli import main
from xr_mueller._fs import local

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

# A job, and the file or folder whose rename is the last step of it.
JOBS = {
    "zarr": (lambda: filter_store(cube(), "out.zarr", overwrite=True), "out.zarr"),
    "netcdf": (lambda: filter_store(cube(), "out.nc", overwrite=True), "out.nc"),
    "table": (lambda: export(cube(), "out.csv", overwrite=True), "out.csv"),
    "calibration": (lambda: Polarimeter.rotating_retarders(*_angles(), 127, 127).save("cal.nc"), "cal.nc"),
}


def _angles():
    angles = np.arange(0, 180, 30)
    return xr.DataArray(angles, {"g": angles}), xr.DataArray(angles, {"a": angles})


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_scanner_that_holds_each_file_once_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(local, "_FIRST_IN_USE_DELAY_S", 1e-5)
    attempts = {}

    def scan(action, path):
        if action in ("rename", "remove", "rmdir") and not path.endswith("/lock"):
            attempts[action, path] = attempts.get((action, path), 0) + 1
            if attempts[action, path] % 3:
                raise make_windows_error(path, 32)

    ds = lapse(3)
    monkeypatch.setattr("xr_mueller._fs.atomic.atomic_replace_many", lambda *args: False)  # as on Windows
    monkeypatch.setattr(os, "removedirs", lambda path: None)
    with watching(scan):
        for job, _ in JOBS.values():
            job()
            job()
        filter_store(ds.isel(time=[0]), "lapse.zarr", append="time")
        filter_store(ds, "lapse.zarr", append="time")
    assert sorted(os.listdir()) == ["cal.nc", "lapse.zarr", "out.csv", "out.nc", "out.zarr"]
    assert_filtered("out.zarr")
    assert_as_one_run(tmp_path / "lapse.zarr", ds)


@pytest.mark.parametrize("kind", JOBS)
def test_a_file_that_stays_open_is_kept_and_the_error_says_to_close_it(kind, windows_rules, monkeypatch):
    monkeypatch.setattr(local, "IN_USE_TIMEOUT_S", 0.05)
    job, name = JOBS[kind]
    job()
    before = snapshot(name) or Path(name).read_bytes()

    def hold(action, path):  # Wine would rename it
        if action == "rename" and path.endswith(("/o", f"/{name}")):
            raise make_windows_error(path)

    with (
        open(f"{name}/zarr.json" if kind == "zarr" else name, "rb"),
        watching(hold if IS_WINDOWS else lambda *_: None),
        pytest.raises(PermissionError, match=f"Cannot write '{name}'.*Close it there") as caught,
    ):
        job()
    assert isinstance(caught.value, MuellerError)
    assert (snapshot(name) or Path(name).read_bytes()) == before
    job()
    assert os.listdir() == [name]


def test_the_old_target_comes_back_if_the_result_cannot_be_moved(monkeypatch):
    monkeypatch.setattr(local, "IN_USE_TIMEOUT_S", 0)
    filter_store(cube(seed=5), "out.zarr")
    before, replace = snapshot("out.zarr"), os.replace

    def hold_the_result(old, new):
        if old.endswith("/r"):
            raise make_windows_error(old)
        replace(old, new)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", hold_the_result)
        with pytest.raises(MuellerError, match="Close it there"):
            filter_store(cube(), "out.zarr", overwrite=True)
    assert snapshot("out.zarr") == before
    assert_filtered("out.zarr", filter_store(cube(), "out.zarr", overwrite=True))


@pytest.mark.parametrize("container", EVERY)
def test_no_format_stays_open_after_close(tmp_path, container):
    m = physical(3, 5)
    with open_mueller(saved(tmp_path, container, dict(zip(NAMES, planes_of(m), strict=True)))) as ds:
        assert int(ds.mueller.physical_mask().sum()) == 15
    assert not is_open(tmp_path)


def test_on_windows_a_zipped_store_is_open_only_while_it_is_read(tmp_path, monkeypatch):
    cube().to_zarr("scan.zarr", encoding=CHUNKS)
    archive = shutil.make_archive("scan", "zip", "scan.zarr")
    monkeypatch.setattr("xr_mueller._fs.nested.local", SimpleNamespace(IS_WINDOWS=True))
    ds = open_mueller(archive)
    xr.testing.assert_equal(ds.compute(), cube())
    assert not is_open(tmp_path)
    os.remove(archive)
    with pytest.raises(MuellerError, match="the archive has gone"):
        ds.compute()


def test_a_file_that_is_closed_soon_is_waited_for(windows_rules):
    Path("out.csv").touch()
    with open("out.csv") as file:
        threading.Timer(0.5, file.close).start()
        export(cube(), "out.csv", overwrite=True)
    assert "m00" in Path("out.csv").read_text()


@pytest.mark.parametrize("kind", JOBS)
def test_a_read_only_target_is_replaced(kind, windows_rules):
    job, name = JOBS[kind]
    job()
    for path in (Path(name), *Path(name).rglob("*")):
        if path.is_file():
            path.chmod(stat.S_IREAD)
    job()
    assert os.listdir() == [name]
    assert os.stat(f"{name}/zarr.json" if kind == "zarr" else name).st_mode & stat.S_IWRITE


def test_a_read_only_store_is_appended_to(tmp_path, windows_rules):
    ds = lapse(5)
    filter_store(ds.isel(time=[0, 1]), "out.zarr", append="time")
    for path in filter(Path.is_file, Path("out.zarr").rglob("*")):
        path.chmod(stat.S_IREAD)
    filter_store(ds, "out.zarr", append="time")
    assert_as_one_run(tmp_path / "out.zarr", ds)


def test_a_file_that_cannot_be_replaced_stays_read_only(monkeypatch):
    monkeypatch.setattr(local, "IN_USE_TIMEOUT_S", 0)
    Path("old").touch(stat.S_IREAD)
    Path("new").touch()

    def refuse(action, path):
        raise make_windows_error(path)

    with watching(refuse), pytest.raises(PermissionError):
        local.replace("new", "old")
    assert not os.stat("old").st_mode & stat.S_IWRITE


@pytest.mark.parametrize(
    "words",
    [
        "check t0.nc",
        "check t*.nc",
        "check t0.nc --var absent",
        "check t0.nc --group absent",
        "check t0.nc other.nc",
        "check t0.nc damaged.nc",
        "check other.nc",
        "filter t*.nc out.nc",
        "filter t*.nc out --each",
        "filter t*.nc out.zarr --append time",
        "filter t0.nc out.zarr --chunks absent=1",
        "filter t0.nc t1.nc other.nc --overwrite",
        "filter t0.nc out.zarr --instrument other.nc",
        "export t0.nc out.csv --var absent",
        "convert t0.nc out.nc",
    ],
)
def test_no_file_stays_open_after_a_command(tmp_path, monkeypatch, words):
    """A notebook keeps the last error and all that it refers to. So does this test."""
    save_frames(lapse(2), tmp_path, range(2))
    xr.Dataset({"a": 1}).to_netcdf("other.nc")
    Path("damaged.nc").write_bytes(Path("t0.nc").read_bytes()[:600])
    errors = []
    original_init = MuellerError.__init__
    monkeypatch.setattr(
        MuellerError, "__init__", lambda self, *args: errors.append(self) or original_init(self, *args)
    )
    main(words.split())
    assert not is_open(tmp_path)


@pytest.mark.parametrize(
    ("name", "append"), [("out.zarr", None), ("out.nc", None), ("out.zarr", "wavelength")]
)
def test_work_paths_are_at_most_50_characters_longer_than_the_target(tmp_path, name, append):
    ds = phantom({"wavelength": 3, "y": 300, "x": 300})
    options = {"repair": True, "add": "purity", "append": append, "chunks": {"wavelength": 1}}
    with touched() as seen:
        filter_store(ds.isel(wavelength=[0]), name, **options)
        filter_store(ds, name, overwrite=not append, **options)
    target = (tmp_path / name).as_posix()
    paths = [path for paths in seen.values() for path in paths if path.startswith(target)]
    assert any(".unfinished/" in path for path in paths)
    assert max(len(path) - len(target) for path in paths) <= 50


@only_windows
def test_a_chunk_beyond_the_limit_of_windows_is_not_taken_for_unwritten(tmp_path, monkeypatch):
    """Wine has no such limit, and a machine may have lifted it. So the limit is lowered, and applied here."""
    cube().to_zarr("scan.zarr", encoding=CHUNKS)
    ds = open_mueller("scan.zarr")
    limit = len(str(tmp_path / "scan.zarr/M/zarr.json"))
    monkeypatch.setattr(local, "WINDOWS_MAX_PATH_CHARS", limit)

    def apply_limit(action, path):
        if path.startswith(tmp_path.as_posix()) and len(path) > limit:
            raise FileNotFoundError(errno.ENOENT, "The system cannot find the path specified", path)

    with watching(apply_limit):
        with pytest.raises(MuellerError, match=r"a path has \d+ characters.*LongPathsEnabled"):
            ds.compute()
        with pytest.raises(MuellerError, match="LongPathsEnabled"):
            filter_store(cube(), "out.zarr")


@only_windows
@pytest.mark.parametrize("name", ["aux.zarr", "nul", "12:30.zarr", "what?\\out.zarr", 'out"'])
def test_a_target_that_windows_forbids_is_refused(name):
    with pytest.raises(MuellerError, match=r"Cannot write .*: Windows (keeps|allows no)"):
        filter_store(cube(), name)
    assert os.listdir() == []


def test_a_drive_without_file_numbers_tells_files_apart(tmp_path, monkeypatch):
    cube().to_netcdf("scan.nc")
    filter_store("scan.nc", "out.zarr")
    real_stat = os.stat

    class WithoutNumber:
        st_ino = 0

        def __init__(self, *args, **options):
            self.status = real_stat(*args, **options)

        def __getattr__(self, name):
            return getattr(self.status, name)

    monkeypatch.setattr(os, "stat", WithoutNumber)
    assert not local.is_same_file(str(tmp_path / "scan.nc"), str(tmp_path / "out.zarr"))
    with pytest.raises(MuellerError, match="would destroy"):
        filter_store("scan.nc", "./scan.nc", overwrite=True)
