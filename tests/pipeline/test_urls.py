"""Zarr by URL, against an S3 server that the tests start on loopback."""

import os
import uuid

import pytest
import s3fs
from moto.server import ThreadedMotoServer

from tests.pipeline.checks import FRAMES, assert_filtered, frames, load, touched
from tests.stores.cubes import CHUNKS, cube
from xr_mueller import MuellerError
from xr_mueller._pipeline import filter_store


@pytest.fixture(scope="module")
def options():
    with pytest.MonkeyPatch.context() as patch:
        for name in [
            name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")
        ]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, os.devnull)
        server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
        server.start()
        yield {
            "key": "dummy",
            "secret": "dummy",
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        }
        server.stop()


@pytest.fixture
def fs(options):
    return s3fs.S3FileSystem(use_listings_cache=False, **options)


@pytest.fixture
def bucket(fs):
    fs.mkdir(name := uuid.uuid4().hex)
    return f"s3://{name}"


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_from_a_bucket_to_a_bucket(bucket, fs, options, zarr_format):
    ds = cube().assign({"T [K]": ("t", [293.0, 294.0, 295.0])})
    ds.to_zarr(f"{bucket}/scan.zarr", zarr_format=zarr_format, encoding=CHUNKS, storage_options=options)
    target = f"{bucket}/out.zarr"
    counts = filter_store(f"{bucket}/scan.zarr", target, zarr_format=zarr_format, storage_options=options)
    assert_filtered(target, counts, storage_options=options)
    assert load(target, storage_options=options)["T [K]"].equals(ds["T [K]"])
    assert [path.rpartition("/")[2] for path in fs.ls(bucket)] == ["out.zarr", "scan.zarr"]
    with pytest.raises(MuellerError, match="never changed"):
        filter_store(f"{bucket}/scan.zarr", f"{bucket}/scan.zarr/", overwrite=True, storage_options=options)


def test_refusals(bucket, fs, options, scan, out):
    fs.pipe(f"{bucket}/photos/cat.jpg", b"cat")
    with pytest.raises(MuellerError, match="never replaced"):
        filter_store(scan, f"{bucket}/photos", overwrite=True, target_options=options)
    with pytest.raises(MuellerError, match="Cannot write"):
        filter_store(scan, f"{bucket}-absent/out.zarr", target_options=options)
    with pytest.raises(MuellerError, match="does not exist"):
        filter_store(f"{bucket}/absent.zarr", out, storage_options=options)
    assert len(fs.find(bucket)) == 1


@pytest.mark.parametrize("moment", ["/done/filter-1", "out.zarr/M/c/1", "out.zarr/zarr.json"])
def test_a_run_that_loses_its_connection_resumes(bucket, fs, options, scan, monkeypatch, moment):
    target = f"{bucket}/out.zarr"
    cube(seed=5).assign(gone=1).drop_vars(["t", "y", "x"]).to_zarr(target, storage_options=options)
    call = s3fs.S3FileSystem._call_s3

    async def failing(self, method, *args, **kwargs):
        if method in ("put_object", "copy_object") and moment in kwargs["Key"]:
            raise ConnectionError("the network is down")
        return await call(self, method, *args, **kwargs)

    arguments = {"chunks": FRAMES, "overwrite": True, "target_options": options, "workers": 1}
    with monkeypatch.context() as patch:
        patch.setattr(s3fs.S3FileSystem, "_call_s3", failing)
        with pytest.raises(MuellerError, match="network is down"):
            filter_store(scan, target, **arguments)
    if "done" in moment:
        assert load(target, storage_options=options).M.variable.equals(cube(seed=5).M.variable)
    else:
        with pytest.raises(FileNotFoundError):
            load(target, storage_options=options)
    finished = len([path for path in fs.find(bucket) if "/done/" in path])
    with touched() as seen:
        counts = filter_store(scan, target, **arguments)
    assert len(frames(seen["read"])) == 3 - finished
    assert_filtered(target, counts, storage_options=options)
    assert not [path for path in fs.find(bucket) if "gone" in path or "unfinished" in path]
