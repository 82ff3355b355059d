"""Our functions, called by xarray on blocks and groups, and on stacked dimensions."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.core.cubes import FUNCTIONS, LAYOUTS, M, separate, square
from xr_mueller import MuellerError

BY_PIXEL = [name for name in FUNCTIONS if name != "summary"]
TOL = xr.DataArray([0, 0.1, 0, 0.3, 1e-3], {"y": square().y})


@pytest.mark.quick_cases(9)
@pytest.mark.parametrize("make", [square, separate])
@pytest.mark.parametrize("name", BY_PIXEL)
def test_map_blocks_needs_no_template(name, make):
    function = getattr(xr_mueller, name)
    xr.testing.assert_identical(xr.map_blocks(function, make().chunk(y=2)).compute(), function(make()))


@pytest.mark.quick_cases(6)
@pytest.mark.parametrize("layout", [name for name in LAYOUTS if "stacked" not in name])
def test_map_blocks_in_every_layout(layout):
    """But for a MultiIndex, which map_blocks itself does not take."""
    obj = LAYOUTS[layout](M)
    for function in (xr_mueller.physical_mask, xr_mueller.repair):
        xr.testing.assert_identical(xr.map_blocks(function, obj.chunk(y=2)).compute(), function(obj))


def test_map_blocks_counts_by_what_is_chunked():
    counts = xr.map_blocks(xr_mueller.summary, square().chunk(y=2), kwargs={"by": "y"})
    xr.testing.assert_identical(counts.compute(), square().mueller.summary("y"))


@pytest.mark.parametrize("how", [{"args": ("eigenvalues", TOL.chunk(y=2))}, {"kwargs": {"tol": TOL}}])
def test_map_blocks_with_a_labelled_tolerance(how):
    mask = xr.map_blocks(xr_mueller.physical_mask, square().chunk(y=2), **how)
    xr.testing.assert_equal(mask.compute(), square().mueller.physical_mask(tol=TOL))


@pytest.mark.parametrize(
    ("name", "side"), [("from_jones", 2), ("from_coherency", 4), ("from_covariance", 4), ("from_kennaugh", 4)]
)
def test_conversions_under_map_blocks(name, side):
    function, given = getattr(xr_mueller, name), square(M[..., :side, :side], ("i", "j"))
    given = given + given.data.swapaxes(2, 3)
    xr.testing.assert_identical(xr.map_blocks(function, given.chunk(y=2)).compute(), function(given))


def test_names_that_tell_nothing_under_map_blocks():
    array = xr.DataArray(M, dims=("p", "q", "r", "s")).chunk(p=2)
    with pytest.raises(Exception, match="template") as caught:
        xr.map_blocks(xr_mueller.status, array)
    assert isinstance(caught.value.__cause__, MuellerError)
    flags = xr.map_blocks(xr_mueller.status, array, kwargs={"dims": ("r", "s")})
    np.testing.assert_array_equal(flags, xr_mueller.status(M))


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize("make", [square, separate])
@pytest.mark.parametrize("name", BY_PIXEL)
def test_groups(name, make):
    function = getattr(xr_mueller, name)
    regions = xr.DataArray(np.arange(115).reshape(5, 23) % 7, dims=("y", "x"))  # four have sixteen pixels
    obj = make().assign_coords(region=regions, stripe=("x", np.arange(23) % 6))
    expected = function(obj)
    for key in ("stripe", "region"):
        found = obj.groupby(key).map(function).assign_coords(stripe=obj.stripe)  # which xarray broadcasts
        xr.testing.assert_equal(found.transpose(*expected.dims), expected.transpose(*expected.dims))


def test_counts_of_groups():
    obj = square().assign_coords(stripe=("x", np.arange(23) % 6))
    physical = obj.mueller.physical_mask().groupby("stripe").sum(...)
    np.testing.assert_array_equal(obj.groupby("stripe").map(xr_mueller.summary).physical, physical)


@pytest.mark.parametrize("size", [4, 5])
@pytest.mark.parametrize("make", [square, separate])
@pytest.mark.parametrize("name", BY_PIXEL)
def test_stacked_pixels(name, make, size):
    """An image of 4 × 4 pixels stacks to sixteen, as the elements of a matrix do."""
    function, obj = getattr(xr_mueller, name), make().isel(y=slice(size), x=slice(size))
    found, expected = function(obj.stack(pixel=("y", "x"))).unstack(), function(obj)
    xr.testing.assert_equal(found.transpose(*expected.dims), expected.transpose(*expected.dims))


def test_counts_of_stacked_pixels():
    stacked = square().stack(pixel=("y", "x"))
    xr.testing.assert_identical(stacked.mueller.summary(tol=TOL), square().mueller.summary(tol=TOL))
