import pytest

import xr_mueller


@pytest.fixture(scope="session")
def cube():
    return xr_mueller.phantom({"wavelength": 3, "y": 60, "x": 70}).compute()
