import warnings

import pytest

from tests.stores.cubes import cube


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
