import uuid
import warnings

import pytest
import s3fs

from tests.fs import servers
from tests.io.stores import cube


@pytest.fixture(autouse=True)
def _quiet_zarr():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|.*does not have a Zarr V3 specification")
        yield


@pytest.fixture
def scan(tmp_path, _quiet_zarr):
    """A Zarr store of the test cube, with a chunk for each of its three frames."""
    cube().to_zarr(tmp_path / "scan.zarr", encoding={"M": {"chunks": (1, 10, 12, 4, 4)}})
    return tmp_path / "scan.zarr"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture(scope="session")
def _s3():
    with servers.s3() as server:
        yield server


@pytest.fixture
def s3(_s3, monkeypatch):
    """An S3 server on loopback. Retries and claims wait less than they do for users."""
    monkeypatch.setattr("xr_mueller._fs.retry.FIRST_RETRY_DELAY_S", 0.01)
    monkeypatch.setattr("xr_mueller._pipeline.locks.HEARTBEAT_S", 0.2)
    monkeypatch.setattr("xr_mueller._pipeline.locks.LEASE_TIMEOUT_S", 2)
    yield _s3
    _s3.interfere = None


@pytest.fixture
def options(s3):
    return s3.options


@pytest.fixture
def fs(options):
    return s3fs.S3FileSystem(use_listings_cache=False, **options)


@pytest.fixture
def bucket(fs):
    fs.mkdir(name := uuid.uuid4().hex)
    return f"s3://{name}"
