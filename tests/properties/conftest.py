import warnings

import pytest


@pytest.fixture(autouse=True, scope="package")
def _quiet_zarr():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|.*does not have a Zarr V3 specification")
        yield
