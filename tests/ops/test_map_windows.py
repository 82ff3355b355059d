"""`coarsen`, `smooth` and `local_std` of maps, against numpy and scipy on each window."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mueller
from tests import oracle
from xr_mueller import MuellerError, MuellerWarning

MEAN, DEVIATION = 1, 2
PERIODS = {"level": None, "axis": 180}


@pytest.fixture
def maps(rng):
    level, axis = 1e6 + rng.normal(0, 1, (9, 8)), rng.normal(0, 20, (9, 8)) % 180
    level[:3, :4] = axis[4, 4] = np.nan
    variables = {"level": (("y", "x"), level), "axis": (("y", "x"), axis, {"period": 180, "units": "degree"})}
    return xr.Dataset(variables, {"x": np.arange(8) / 2})


def in_each_window(array, rows, columns, statistic):
    period = PERIODS[array.name]
    return [[oracle.statistics(array.values[y, x], period)[statistic] for x in columns] for y in rows]


def moving(length, size):
    return [slice(max(0, k - size // 2), k + size // 2 + 1) for k in range(length)]


def bins(length, size):
    return [slice(k, k + size) for k in range(0, length, size)]


@pytest.mark.parametrize("chunks", [None, {"y": 4, "x": 3}])
@pytest.mark.parametrize(
    ("method", "windows", "statistic"),
    [("coarsen", bins, MEAN), ("smooth", moving, MEAN), ("local_std", moving, DEVIATION)],
)
def test_each_window_has_the_statistic_of_its_values(maps, chunks, method, windows, statistic):
    result = getattr((maps if chunks is None else maps.chunk(chunks)).mueller, method)(y=3, x=5)
    assert bool(result.chunks) == bool(chunks)
    for name in PERIODS:
        expected = in_each_window(maps[name], windows(9, 3), windows(8, 5), statistic)
        assert_allclose(result[name], expected, rtol=1e-12, atol=1e-8)


def test_one_map_gives_one_map(maps):
    xr.testing.assert_equal(maps.axis.mueller.coarsen(x=2), maps.mueller.coarsen(x=2).axis)
    assert_allclose(maps.axis.mueller.coarsen(x=2).x, [0.25, 1.25, 2.25, 3.25])


def test_smooth_need_not_fill_the_gaps(maps):
    xr.testing.assert_equal(maps.mueller.smooth(y=3, x=3, fill=False).isnull(), maps.isnull())


def test_the_deviation_of_an_azimuth_is_not_cyclic(recwarn):
    azimuth = xr.DataArray(np.tile([10, 170, 90.0], (4, 2)), dims=("y", "x"))
    deviation = xr_mueller.retarder(40, azimuth).mueller.lu_chipman()[["azimuth"]].mueller.local_std(x=3)
    assert "period" not in deviation.azimuth.attrs
    assert_allclose(deviation.mueller.statistics().azimuth, oracle.statistics(deviation.azimuth))
    assert MuellerWarning not in [each.category for each in recwarn]


@pytest.mark.parametrize("method", ["coarsen", "smooth", "local_std"])
def test_an_angle_of_unknown_period_is_left_out_by_name(maps, method):
    del maps.axis.attrs["period"]
    with pytest.warns(MuellerWarning, match="'axis'"):
        assert list(getattr(maps.mueller, method)(x=3).data_vars) == ["level"]


def test_local_std_needs_an_odd_window(maps):
    with pytest.raises(MuellerError, match="odd"):
        maps.mueller.local_std(x=2)
