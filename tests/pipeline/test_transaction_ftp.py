"""Sources and targets on FTP and SFTP servers. The results are checked in the folder that is served."""

import errno
import itertools
import os
import pickle
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import tifffile
import xarray as xr

from tests.fs import folder_servers
from tests.io.stores import CHUNKS, WRITERS, cube
from tests.pipeline import victim
from tests.pipeline.checks import FRAMES, assert_filtered, frames, load, snapshot
from tests.pipeline.nights import assert_as_one_run, bare, lapse, save_frames
from tests.systems import needs_links
from xr_mueller import MuellerError, filter_store, open_mueller
from xr_mueller._fs.path import FsPath
from xr_mueller._pipeline import locks

pytestmark = pytest.mark.slow

SERVERS = {
    "ftp": folder_servers.ftp,
    "terse ftp": partial(folder_servers.ftp, terse=True),
    "sftp": folder_servers.sftp,
}
sftp_only = pytest.mark.parametrize("server", ["sftp"], indirect=True)
ftp_only = pytest.mark.parametrize("server", ["ftp"], indirect=True)


@pytest.fixture
def root(tmp_path):
    (tmp_path / "served").mkdir()
    return tmp_path / "served"


@pytest.fixture(params=SERVERS)
def server(request, root, monkeypatch):
    monkeypatch.setattr("xr_mueller._fs.retry.FIRST_RETRY_DELAY_S", 0.01)
    monkeypatch.setattr(locks, "HEARTBEAT_S", 0.2)
    monkeypatch.setattr(locks, "LEASE_TIMEOUT_S", 2)
    with SERVERS[request.param](root) as server:
        yield server


def deny(wanted, part):
    def interfere(action, path):
        if action == wanted and part in path:
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    return interfere


def allow(action, path):
    pass


def note_written_files(server):
    """Returns the list in which the server notes each file that gets its name from now on."""
    paths = []
    server.interfere = lambda action, path: action == "rename" and paths.append(path.replace(os.sep, "/"))
    return paths


def read(server, name):
    with open_mueller(f"{server.url}/{name}", storage_options=server.options) as ds:
        return ds.compute(scheduler="threads", num_workers=4)


@pytest.mark.parametrize("kind", ["zarr 3, sharded", "zarr 2, not consolidated", "netcdf 4, chunked"])
def test_a_store_is_read_by_several_threads(server, root, kind):
    WRITERS[kind](cube(), root / "my scan")
    xr.testing.assert_equal(read(server, "my scan"), cube())


@pytest.mark.parametrize(
    ("name", "save"), [("a.npy", np.save), ("a.tif", partial(tifffile.imwrite, photometric="minisblack"))]
)
def test_a_large_file_is_read_in_parts(server, root, monkeypatch, name, save):
    m = cube(1, 150, 200).M.values[0]
    save(root / name, m)
    file_system = type(FsPath.from_path(f"{server.url}/{name}", server.options).fs)
    cat_file, fetched_sizes = file_system.cat_file, []

    def counting_cat_file(*args, **kwargs):
        data = cat_file(*args, **kwargs)
        fetched_sizes.append(len(data))
        assert sum(fetched_sizes) < 5 * (root / name).stat().st_size  # and not once for each page of a TIFF
        return data

    monkeypatch.setattr(file_system, "cat_file", counting_cat_file)
    with open_mueller(f"{server.url}/{name}", storage_options=server.options) as ds:
        np.testing.assert_array_equal(ds.mueller_matrix, m)
    place, data = FsPath.from_path(f"{server.url}/{name}", server.options), (root / name).read_bytes()
    for start, end in [(0, 10), (5, 5), (70_000, 900_000), (len(data) - 3, len(data) + 9), (-20, None)]:
        assert place.read_bytes(start, end) == data[start:end]


def test_the_files_of_a_glob_share_one_connection(server, root):
    save_frames(lapse(4), root, range(4))
    xr.testing.assert_equal(read(server, "t*.nc").M, lapse(4).M)
    assert server.logins == 1


def test_a_connection_that_the_server_has_closed_is_opened_again(server, root):
    cube().to_zarr(root / "scan.zarr", encoding=CHUNKS)
    ds = open_mueller(f"{server.url}/scan.zarr", storage_options=server.options)
    server.hang_up()
    xr.testing.assert_equal(pickle.loads(pickle.dumps(ds)).compute(), cube())
    assert server.logins == 2


def test_an_absent_chunk_is_no_data_and_a_forbidden_one_is_an_error(server, root):
    ds = cube()
    ds.M[0] = np.nan
    ds.to_zarr(root / "scan.zarr", encoding=CHUNKS, write_empty_chunks=False)
    assert not (root / "scan.zarr/M/c/0").exists()
    xr.testing.assert_equal(read(server, "scan.zarr"), ds)
    server.interfere = deny("read", "M/c/1/0")
    with pytest.raises(MuellerError, match="Cannot read"):
        read(server, "scan.zarr")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        read(server, "absent/scan.zarr")


def test_a_wrong_password_is_tried_once_and_not_shown(server):
    with pytest.raises(MuellerError, match="Cannot use") as caught:
        open_mueller(server.url.replace("dummy", "wrong") + "/a.nc", storage_options=server.options)
    assert "wrong" not in str(caught.value)
    assert server.logins <= 1


@pytest.mark.parametrize(
    ("server", "zarr_format"), [("ftp", 2), ("terse ftp", 3), ("sftp", 3)], indirect=["server"]
)
def test_a_target_is_written_and_replaced(server, root, zarr_format):
    cube(seed=5).assign(gone=1).to_zarr(root / "old.zarr")
    cube().to_zarr(root / "scan.zarr", encoding=CHUNKS)
    given = {"zarr_format": zarr_format, "storage_options": server.options, "workers": 3}
    target = f"{server.url}/new/folder/out.zarr"
    filter_store(f"{server.url}/old.zarr", target, **given)
    with pytest.raises(FileExistsError):
        filter_store(f"{server.url}/scan.zarr", target, **given)
    counts = filter_store(f"{server.url}/scan.zarr", target, overwrite=True, chunks=FRAMES, **given)
    assert_filtered(root / "new/folder/out.zarr", counts)
    assert os.listdir(root / "new/folder") == ["out.zarr"]
    assert not list(root.glob("new/**/gone"))


@pytest.mark.parametrize(
    ("server", "moment"),
    [("sftp", "/c/0-1"), ("terse ftp", "/o$"), ("ftp", "served/out.zarr$")],
    indirect=["server"],
)
def test_a_run_that_fails_resumes(server, root, scan, moment):
    cube(seed=5).to_zarr(root / "out.zarr")
    old = snapshot(root / "out.zarr")
    given = {"chunks": FRAMES, "overwrite": True, "target_options": server.options, "workers": 1}
    server.interfere = lambda action, path: deny("rename", moment)(action, f"{path}$")
    with pytest.raises(MuellerError, match="Cannot write"):
        filter_store(scan, f"{server.url}/out.zarr", **given)
    assert snapshot(next(root.glob("*/*/o"), root / "out.zarr")) == old
    written, finished = note_written_files(server), len(list(root.glob("*.unfinished/*/c/*_*")))
    counts = filter_store(scan, f"{server.url}/out.zarr", **given)
    assert len(frames(written)) == 3 - finished
    assert_filtered(root / "out.zarr", counts)
    assert os.listdir(root) == ["out.zarr"]


@sftp_only
def test_a_killed_run_resumes_and_leaves_no_partial_file(server, root, scan):
    target, chunks = f"{server.url}/out.zarr", itertools.count(1)

    def kill(action, path):
        if action == "rename" and "/M/c/" in path and next(chunks) == 3:
            process.kill()
            raise OSError(errno.EACCES, "too late")

    server.interfere = kill
    process = victim.start(scan, target, target_options=server.options)
    process.join(120)
    assert list(root.rglob("M/c/**/*.partial"))
    written = note_written_files(server)
    counts = filter_store(scan, target, chunks=FRAMES, target_options=server.options)
    assert len(frames(written)) == 1
    assert_filtered(root / "out.zarr", counts)
    assert os.listdir(root) == ["out.zarr"]
    assert not list(root.rglob("*.partial"))


@pytest.mark.parametrize(
    ("server", "zarr_format"), [("ftp", 3), ("terse ftp", 2), ("sftp", 3)], indirect=["server"]
)
def test_a_target_grows(server, root, zarr_format):
    given = {"append": "time", "zarr_format": zarr_format, "storage_options": server.options}
    for night in ([0, 1, 2], [3, 4]):
        source = save_frames(lapse(5), root, night)
        counts = filter_store(f"{server.url}/t*.nc", f"{server.url}/out.zarr", **given)
        assert counts.appended == len(night)
    assert_as_one_run(root / "out.zarr", source)


@pytest.mark.parametrize("refused", ["out.zarr/M/c/2", "out.zarr/time/zarr.json", "out.zarr/zarr.json"])
@ftp_only
def test_an_append_that_fails_midway_still_opens_as_before(server, root, tmp_path, refused):
    ds, out = lapse(5)[["M"]], root / "out.zarr"
    filter_store(ds.isel(time=slice(3)), out, chunks={"time": 2})
    ds.to_netcdf(tmp_path / "all.nc")
    append = partial(
        filter_store,
        tmp_path / "all.nc",
        f"{server.url}/out.zarr",
        append="time",
        target_options=server.options,
    )
    before = bare(load(out))
    server.interfere = deny("rename", refused)
    with pytest.raises(MuellerError):
        append()
    xr.testing.assert_identical(bare(load(out)), before)
    server.interfere = allow
    append()
    assert_as_one_run(out, tmp_path / "all.nc")


def test_each_skips_what_is_unchanged(server, root):
    def run():
        table = filter_store(
            f"{server.url}/*.nc", f"{server.url}/out", each=True, storage_options=server.options
        )
        return list(np.asarray(table["result"]))

    for name in "ab":
        cube().to_netcdf(root / f"{name}.nc")
    assert run() == ["written", "written"]
    cube(seed=1).to_netcdf(root / "b.nc")
    os.utime(root / "b.nc", (time.time() + 5,) * 2)  # these protocols tell whole seconds
    assert run() == ["unchanged", "written"]
    assert_filtered(root / "out/b.zarr", source=cube(seed=1))


def test_a_second_run_is_refused_during_a_long_transfer(server, root, scan):
    held, go = threading.Event(), threading.Event()

    def hold(action, path):
        if action == "write" and "/M/c/" in path:
            held.set()
            go.wait(60)

    server.interfere = hold
    run = partial(filter_store, scan, f"{server.url}/out.zarr", target_options=server.options)
    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(run)
        assert held.wait(60)
        try:
            with pytest.raises(MuellerError, match="Another run is writing"):
                run(tol=0.5)
        finally:
            go.set()
        assert_filtered(root / "out.zarr", first.result())


def test_a_target_that_cannot_be_listed_is_not_taken_for_empty(server, root, scan):
    (root / "photos").mkdir()
    (root / "photos/cat.jpg").write_bytes(b"cat")
    server.interfere = lambda action, path: deny("list", "photos$")(action, f"{path.rstrip('/')}$")
    with pytest.raises(MuellerError, match="Cannot"):
        filter_store(scan, f"{server.url}/photos", overwrite=True, target_options=server.options)
    assert snapshot(root) == {os.path.join("photos", "cat.jpg"): b"cat"}


@needs_links
@sftp_only
def test_links_hide_no_source_and_are_not_followed_to_delete(server, root):
    cube().to_zarr(root / "scan.zarr")
    source = snapshot(root / "scan.zarr")
    (root / "link.zarr").symlink_to("scan.zarr")
    given = {"overwrite": True, "storage_options": server.options}
    with pytest.raises(MuellerError, match="never changed"):
        filter_store(f"{server.url}/link.zarr", f"{server.url}/scan.zarr", **given)
    shutil.copytree(root / "scan.zarr", root / "out.zarr", ignore=shutil.ignore_patterns("M"))
    (root / "out.zarr/M").symlink_to("../scan.zarr/M")
    assert_filtered(
        root / "out.zarr", filter_store(f"{server.url}/link.zarr", f"{server.url}/out.zarr", **given)
    )
    assert snapshot(root / "scan.zarr") == source


@ftp_only
def test_a_cache_in_front_of_source_and_target(server, root):
    cube().to_netcdf(root / "scan.nc")
    cached = f"simplecache::{server.url}"
    assert_filtered(root / "out.zarr", filter_store(f"{cached}/scan.nc", f"{cached}/out.zarr"))


@ftp_only
def test_a_server_that_cannot_replace_a_file_is_refused_before_the_work(server, root, scan):
    def as_windows(action, path):
        if action == "rename" and os.path.exists(path):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))

    server.interfere = as_windows
    with pytest.raises(MuellerError, match=r"does not rename a file over.*Write to a disk"):
        filter_store(scan, f"{server.url}/out.zarr")
    assert os.listdir(root) == []


def test_a_file_system_that_neither_renames_nor_copies_is_refused(scan, tmp_path):
    shutil.make_archive(str(tmp_path / "archive"), "zip", scan)
    with pytest.raises(MuellerError, match="neither renamed nor copied"):
        filter_store(scan, f"zip://results/out.zarr::{tmp_path / 'archive.zip'}")
