"""Azure Blob Storage: against Microsoft's emulator Azurite, and for copies that take time against a stand-in."""

import base64
import os
import re
import shutil
import subprocess
import uuid
from contextlib import asynccontextmanager
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import xarray as xr
from fsspec.asyn import get_loop
from fsspec.implementations.memory import MemoryFileSystem

from tests.io.stores import cube
from tests.pipeline.checks import FRAMES, assert_filtered, load
from tests.pipeline.nights import bare, lapse
from xr_mueller import MuellerError, filter_store
from xr_mueller._fs import remote
from xr_mueller._fs.path import FsPath
from xr_mueller._pipeline.fingerprint import quick_fingerprint


@pytest.fixture(scope="module")
def azurite(tmp_path_factory):
    """The storage options for an emulator on loopback. They name the account, so adlfs looks for no other."""
    pytest.importorskip("adlfs")
    program = shutil.which("azurite-blob")
    if program is None:
        pytest.skip("azurite-blob is not on the PATH. Run: npm install --global azurite")
    key = base64.b64encode(b"dummy").decode()
    flags = ["--disableTelemetry", "--inMemoryPersistence", "--skipApiVersionCheck", "--silent"]
    with subprocess.Popen(
        [program, "--blobHost", "127.0.0.1", "--blobPort", "0", *flags],
        cwd=tmp_path_factory.mktemp("azurite"),
        env=os.environ | {"AZURITE_ACCOUNTS": f"lab:{key}"},
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            line = next(line for line in process.stdout if "successfully listens" in line)
            url = re.search(r"http://127\.0\.0\.1:\d+", line)[0]
            settings = (
                f"DefaultEndpointsProtocol=http;AccountName=lab;AccountKey={key};BlobEndpoint={url}/lab;"
            )
            yield {"connection_string": settings}
        finally:
            # On Windows, npm starts a script.
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
            process.kill()


@pytest.fixture
def blobs(azurite):
    """A client of its own, as another program would have."""
    import adlfs

    return adlfs.AzureBlobFileSystem(**azurite, use_listings_cache=False, skip_instance_cache=True)


@pytest.fixture
def container(blobs):
    name = uuid.uuid4().hex
    blobs.mkdir(name)
    return f"abfs://{name}"


@pytest.mark.slow
@pytest.mark.parametrize("cache", ["", "simplecache::"])
@pytest.mark.parametrize(("source", "file"), [("a.nc", "a.nc"), ("a.zarr", "a.zarr/M/0")])
def test_a_change_of_the_same_size_is_seen(azurite, blobs, container, cache, source, file):
    def stamps():
        return quick_fingerprint(
            FsPath.from_path(f"{cache}{container}/{source}", {"abfs": azurite} if cache else azurite), ""
        )

    blobs.pipe_file(f"{container}/{file}", b"old")
    blobs.pipe_file(f"{container}/{source}.bak", b"a neighbour")
    before = stamps()
    assert len(before) == 1
    assert stamps() == before
    blobs.pipe_file(f"{container}/{file}", b"new")
    assert stamps() != before


@pytest.mark.slow
def test_each_redoes_a_changed_file_and_no_other(azurite, blobs, container, tmp_path):
    def upload(name, ds):
        ds.to_netcdf(tmp_path / name)
        blobs.pipe_file(f"{container}/{name}", (tmp_path / name).read_bytes())

    def run():
        table = filter_store(f"{container}/*.nc", f"{container}/out", each=True, storage_options=azurite)
        return list(np.asarray(table["result"]))

    upload("a.nc", cube())
    upload("b.nc", cube())
    assert run() == ["written", "written"]
    upload("b.nc", cube(seed=1))
    assert run() == ["unchanged", "written"]
    assert_filtered(f"{container}/out/b.zarr", source=cube(seed=1), storage_options=azurite)
    assert not [path for path in blobs.find(container) if "unfinished" in path]


@pytest.mark.slow
def test_a_store_grows_from_a_store(azurite, container, out):
    source, target = f"{container}/scan.zarr", f"{container}/out.zarr"
    for count in (3, 5):
        filter_store(
            lapse(5).isel(time=slice(count)),
            source,
            chunks={"time": 2},
            overwrite=True,
            target_options=azurite,
        )
        filter_store(source, target, append="time", storage_options=azurite)
    filter_store(source, out, storage_options=azurite)
    xr.testing.assert_identical(bare(load(target, storage_options=azurite)), bare(load(out)))


class SlowCopies(MemoryFileSystem):
    """As on Azure, a copy starts as an empty blob. It ends with `outcome` once it was asked about `polls` times."""

    protocol, cachable = "abfs", False

    def __init__(self, outcome="success", polls=3):
        super().__init__()
        self.outcome, self.polls, self.copies = outcome, polls, {}
        self.loop, self.service_client = get_loop(), self

    def split_path(self, path):
        return "", path, None

    def cp_file(self, original, path):
        self.pipe_file(path, b"")
        self.copies[path] = SimpleNamespace(original=original, polls=0)

    @asynccontextmanager
    async def get_blob_client(self, container, path):
        async def get_blob_properties():
            copy = self.copies[path]
            copy.polls += 1
            status = "pending" if copy.polls < self.polls else self.outcome
            if status == "success":
                self.pipe_file(path, self.cat_file(copy.original))
            return SimpleNamespace(
                copy=SimpleNamespace(status=status, progress="0/9", status_description=None)
            )

        yield SimpleNamespace(get_blob_properties=get_blob_properties)


@pytest.fixture
def slow_target(monkeypatch):
    """A place on `SlowCopies`, and the URL under which xarray finds the same files."""
    monkeypatch.setattr(remote, "AZURE_POLL_INTERVAL_S", 0.001)
    folder = f"/{uuid.uuid4().hex}"
    yield FsPath(SlowCopies(), f"{folder}/out.zarr", "abfs://lab/out.zarr"), f"memory://{folder}/out.zarr"
    MemoryFileSystem().rm(folder, recursive=True)


def test_a_copy_is_awaited_before_its_original_is_deleted(scan, slow_target):
    place, url = slow_target
    assert_filtered(url, filter_store(scan, place, chunks=FRAMES))
    assert place.fs.copies
    assert not place.staging_path.list_files()


@pytest.mark.parametrize(("outcome", "cause"), [("failed", "status 'failed'"), ("pending", "no progress")])
def test_a_copy_that_does_not_end_well_keeps_its_original(scan, slow_target, monkeypatch, outcome, cause):
    place, url = slow_target
    place.fs.outcome = outcome
    with monkeypatch.context() as patch:
        patch.setattr(remote, "AZURE_STALL_TIMEOUT_S", 0.02 if outcome == "pending" else 60)
        with pytest.raises(MuellerError, match=cause):
            filter_store(scan, place)
    assert not place.is_zarr()
    place.fs.outcome = "success"
    assert_filtered(url, filter_store(scan, place))


def test_a_failed_append_does_not_empty_the_last_chunk(slow_target):
    place, url = slow_target
    filter_store(cube().isel(t=[0]), place, append="t", chunks={"t": 2})
    before, place.fs.outcome = load(url), "failed"
    with pytest.raises(MuellerError, match="status 'failed'"):
        filter_store(cube(), place, append="t")
    xr.testing.assert_identical(load(url), before)
    place.fs.outcome = "success"
    filter_store(cube(), place, append="t")
    assert_filtered(url)
