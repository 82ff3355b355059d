"""Labels of every ordinary dtype, also those that a pandas Index cannot hold."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_mueller as xm

DTYPES = [">u2", ">i8", "float16", ">f2", ">f4", "longdouble", "S1", ">U1", "T", ">M8[s]", ">m8[s]"]
REGIONS = np.array([1, 1, 2, 2, 2, 3])


@pytest.fixture
def image():
    return xr.DataArray(np.tile(np.diag([1, 1.2, 1, 1]), (5, 6, 1, 1)), dims=("y", "x", "row", "col"))


@pytest.mark.parametrize("dtype", DTYPES)
def test_counts_by_region(image, dtype):
    labels = xr.DataArray(REGIONS.astype(dtype), dims="x", name="region")
    for by in (labels, labels.chunk(2)):
        counts = image.mueller.summary(by=by)
        assert counts.total.values.tolist() == [10, 15, 5]
        assert counts.region.values.tolist() == labels.values[[0, 2, 5]].tolist()
    assert xm.summary(image.values[0], by=REGIONS.astype(dtype))["total"].tolist() == [2, 3, 1]


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_tolerance_for_each_label(image, dtype):
    if dtype == "T":
        pytest.importorskip(
            "numpy", "2.3", reason="older versions crash in a deep copy of a StringDType array"
        )
    tol = xr.DataArray([0, 1, 0], {"region": ("k", np.array([3, 2, 1]).astype(dtype))}, "k")
    mask = image.assign_coords(region=("x", REGIONS.astype(dtype))).mueller.physical_mask(tol=tol)
    assert (mask == (REGIONS == 2)).all()


def test_binning_keeps_the_zone_of_dates(image):
    dates = pd.date_range("2025-03-30", periods=6, freq="h", tz="CET")
    binned = image.assign_coords(x=dates).mueller.coarsen(x=3).indexes["x"]
    assert [str(date) for date in binned] == ["2025-03-30 01:00:00+01:00", "2025-03-30 05:00:00+02:00"]
