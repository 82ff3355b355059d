"""How many requests a run makes to S3, beside xarray's `to_zarr` of the same variables."""

import pytest
import xarray as xr
from packaging.version import Version

from tests.io.stores import cube
from tests.pipeline.checks import FRAMES, load
from xr_mueller import filter_store

pytestmark = pytest.mark.slow


@pytest.fixture
def count(s3, monkeypatch):
    # With heartbeats, the count would depend on the time.
    monkeypatch.setattr("xr_mueller._pipeline.locks.HEARTBEAT_S", 600)

    def count(function, *args, **kwargs):
        requests = []
        s3.interfere = lambda method, path: requests.append((method, path))
        function(*args, **kwargs)
        s3.interfere = None
        return len(requests)

    return count


@pytest.mark.skipif(Version(xr.__version__) < Version("2026.9"), reason="the target is set for this xarray")
@pytest.mark.parametrize("zarr_format", [3, 2])
@pytest.mark.parametrize("add", [[], ["lu_chipman"]], ids=["plain", "ten more variables"])
def test_within_one_and_a_half_times_those_of_xarray(tmp_path, bucket, options, count, add, zarr_format):
    ds = cube(t=4).assign(exposure=("t", [1.0, 2, 3, 4]))
    filter_store(ds, tmp_path / "result.zarr", add=add)
    result = load(tmp_path / "result.zarr").drop_encoding().chunk(FRAMES)
    result["exposure"] = result.exposure.compute()

    ours = {
        "add": add,
        "append": "t",
        "chunks": FRAMES,
        "zarr_format": zarr_format,
        "target_options": options,
    }
    theirs = {"zarr_format": zarr_format, "storage_options": options}
    for part, mode in ((slice(3), {}), (slice(3, 4), {"append_dim": "t"})):
        our_count = count(filter_store, ds.isel(t=part), f"{bucket}/ours.zarr", **ours)
        their_count = count(result.isel(t=part).to_zarr, f"{bucket}/theirs.zarr", **theirs, **mode)
        print(f"{our_count} requests, and {their_count} for xarray")
        # The lease and the record of the commit take a fixed number, which only a small target notices.
        assert our_count <= 1.5 * their_count + (0 if add else 25)
    xr.testing.assert_equal(load(f"{bucket}/ours.zarr", storage_options=options), result)


def test_each_further_chunk_takes_an_upload_and_a_copy_and_each_block_a_checkpoint(bucket, options, count):
    counts = [
        count(filter_store, cube(t=length), f"{bucket}/{length}.zarr", chunks=FRAMES, target_options=options)
        for length in (2, 12)
    ]
    assert counts[1] - counts[0] == 10 * (2 * len(["M", "mueller_status"]) + 1)
