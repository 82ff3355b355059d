import matplotlib
import pytest
from matplotlib import pyplot

import xr_mueller


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def cube():
    return xr_mueller.phantom({"wavelength": 3, "y": 60, "x": 70}).compute()


@pytest.fixture(scope="session")
def image(cube):
    return cube.sel(wavelength=550)
