"""Labels match coordinates that differ only by rounding, and no others."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_mueller
from tests.io.files import physical
from tests.pipeline.checks import load
from xr_mueller import MuellerError, filter_store, open_mueller

X = -0.0002 + 0.0001 * np.arange(6)  # with a zero among them
ROUNDED = {"last bit": np.nextafter(X, 1), "float32": X.astype("f4"), "printed": X.round(15) + 1e-20}


def scan(x):
    return xr.Dataset({"M": (("x", "row", "col"), physical(6))}, {"x": x})


@pytest.mark.parametrize("order", [slice(None), [3, 1, 5, 0, 2, 4]])
@pytest.mark.parametrize("rounding", ROUNDED)
def test_regions_and_tolerances(rounding, order):
    for own, other in ((X, ROUNDED[rounding]), (ROUNDED[rounding], X)):
        zone = xr.DataArray([0, 1, 1, 2, 2, 2], {"x": other}, name="zone")[order]
        assert scan(own).mueller.summary(by=zone).total.values.tolist() == [1, 2, 3]
        status = scan(own).mueller.status(tol=zone.where(zone > 0))
        assert_array_equal(status.x, own)
        assert (status == 1).values.tolist() == [False] + [True] * 5


@pytest.mark.parametrize(
    ("own", "other"),
    [(X, X + 1e-7), (X, X + 0.00005), (4e6 + np.arange(6), (4e6 + np.arange(6) + 0.5).astype("f4"))],
)
def test_a_shift_is_no_rounding(own, other):
    with pytest.raises(MuellerError, match="exactly one value for each label"):
        scan(own).mueller.summary(by=xr.DataArray(np.ones(6), {"x": other}, name="zone"))


@pytest.mark.parametrize("rounding", ROUNDED)
def test_products_selections_joins_and_appends(tmp_path, rounding):
    other = ROUNDED[rounding]
    assert_array_equal(xr_mueller.product(scan(X).M, scan(other).M).x, X)
    assert filter_store(scan(other), tmp_path / "a.zarr", sel={"x": slice(X[1], X[4])}).total == 4
    assert filter_store(scan(other), tmp_path / "b.zarr", sel={"x": [X[3], 0]}).total == 2
    for time, x in enumerate((X, other)):
        scan(x).assign_coords(time=time).to_netcdf(tmp_path / f"{time}.nc")
        filter_store(tmp_path / f"{time}.nc", tmp_path / "grown.zarr", append="time")
    filter_store(tmp_path / "*.nc", tmp_path / "once.zarr")
    xr.testing.assert_equal(load(tmp_path / "once.zarr"), load(tmp_path / "grown.zarr"))
    with open_mueller(tmp_path / "*.nc") as ds:
        assert_array_equal(ds.x, X)
