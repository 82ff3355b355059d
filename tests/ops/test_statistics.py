"""`statistics`, against numpy and scipy."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller
from tests import oracle
from tests.memory import peak_memory
from xr_mueller import MuellerError, MuellerWarning, statistics

DIMS = ("wavelength", "y", "x")


@pytest.fixture
def maps(rng):
    shape = (3, 12, 10)
    retardance = rng.uniform(0, 90, shape)
    retardance[0, :3], retardance[1, 0, 0] = np.nan, np.inf
    azimuth = rng.normal(0, 15, shape) % 180
    azimuth[2, 5:8] = np.nan
    variables = {"level": (DIMS, retardance), "axis": (DIMS, azimuth, {"period": 180, "units": "degree"})}
    return xr.Dataset(variables, {"wavelength": [450, 550, 650], "x": np.arange(10) / 2})


@pytest.fixture
def region(rng):
    return xr.DataArray(rng.choice([0, 2, 7], (12, 10)), dims=("y", "x"), name="region")


def assert_statistics(found, values, period=None):
    assert_allclose(found, oracle.statistics(values, period), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("chunks", [None, {"wavelength": 1}, {"y": 5, "x": 3}])
def test_each_region_of_each_image_has_the_statistics_of_its_pixels(maps, region, chunks):
    result = (maps if chunks is None else maps.chunk(chunks)).mueller.statistics(by=region)
    assert result.level.dims == ("wavelength", "region", "statistic")
    assert result.statistic.values.tolist() == ["count", "mean", "std", "median"]
    assert result.axis.units == "degree"
    result = result.compute()
    for k in range(3):
        for label in (0, 2, 7):
            found, inside = result.isel(wavelength=k).sel(region=label), (region == label).values
            assert_statistics(found.level, maps.level.values[k][inside])
            assert_statistics(found.axis, maps.axis.values[k][inside], 180)


def test_without_regions_the_image_is_reduced_wherever_it_lies(maps):
    result = statistics(maps.transpose("x", "wavelength", "y"))
    assert dict(result.sizes) == {"wavelength": 3, "statistic": 4}
    assert_statistics(result.level[1], maps.level[1].values)


def test_dim_pools_the_images(maps, region):
    result = statistics(maps, by=region, dim=DIMS)
    assert_statistics(result.axis.sel(region=2), maps.axis.values[:, (region == 2).values], 180)


def test_two_kinds_of_labels_give_each_combination_and_nan_is_no_label(maps, region):
    side = xr.where(maps.x < 2, "left", "right").rename("side")
    result = statistics(maps, by=[region.where(region > 0), side])
    assert result.region.values.tolist() == [2, 7]
    inside = ((region == 7) & (side == "left")).values
    assert_statistics(result.level.sel(region=7, side="left")[2], maps.level.values[2][inside])


def test_labels_may_differ_from_image_to_image(maps, rng):
    labels = xr.DataArray(rng.integers(0, 2, maps.level.shape), dims=DIMS, name="region")
    labels[0] = 0
    result = statistics(maps.chunk(wavelength=2), by=labels, dim=["y", "x"]).compute()
    assert_array_equal(result.level[0, 1], [0, np.nan, np.nan, np.nan])
    assert_statistics(result.level[2, 1], maps.level.values[2][labels[2] == 1])


def test_labels_by_name_are_no_map_and_a_mask_gives_its_share(maps, region):
    result = statistics(maps.assign(region=region, bright=maps.level > 45), by="region")
    assert list(result.data_vars) == ["level", "axis", "bright"]
    share = (maps.level.values[2] > 45)[region == 0].mean()
    assert result.bright.sel(statistic="mean", region=0)[2] == pytest.approx(share)


def test_a_small_deviation_of_large_values_is_not_lost(rng):
    values = 1e8 + rng.normal(0, 1e-3, (30, 30))
    deviation = statistics(xr.DataArray(values, dims=("y", "x"))).sel(statistic="std")
    assert deviation == pytest.approx(values.std(), rel=1e-6)


@pytest.mark.parametrize("with_attribute", [True, False], ids=["now", "as earlier releases wrote it"])
def test_the_azimuth_of_a_decomposition_is_cyclic(with_attribute):
    maps = xr_mueller.retarder(40, xr.DataArray([[178, 3], [179, 2]], dims=("y", "x"))).mueller.lu_chipman()
    assert maps.azimuth.attrs["period"] == 180
    if not with_attribute:
        del maps.azimuth.attrs["period"]
    mean = statistics(maps).sel(statistic="mean")
    assert_allclose([mean.azimuth, mean.linear_retardance], [0.5, 40], atol=1e-9)


def test_an_angle_of_unknown_period_gives_a_warning(maps):
    del maps.axis.attrs["period"]
    with pytest.warns(MuellerWarning, match="'axis' are averaged as plain numbers"):
        statistics(maps)


def test_a_tree_is_reduced_node_by_node(maps, region):
    tree = xr.DataTree.from_dict({"scan": maps, "notes": xr.Dataset({"gain": 1})})
    xr.testing.assert_equal(statistics(tree, by=region)["scan"].to_dataset(), statistics(maps, by=region))


def test_nothing_is_computed_at_the_call(maps, region):
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("computed")):
        assert statistics(maps.chunk(y=4), by=region).chunks


def test_memory_follows_one_image():
    region = xr.DataArray(np.arange(200 * 200).reshape(200, 200) % 5, dims=("y", "x"), name="region")

    def measure(n_images):
        values = da.random.default_rng(0).random((n_images, 200, 200), chunks=(1, 100, 100))
        result = statistics(xr.DataArray(values, dims=DIMS), by=region)
        return peak_memory(lambda: result.compute(scheduler="synchronous"))

    measure(1)  # the imports
    assert measure(40) < 1.5 * measure(4)


@pytest.mark.parametrize(
    ("options", "message"), [({"dim": "z"}, "no dimension 'z'"), ({"by": "organ"}, "organ")]
)
def test_unknown_names_are_refused(maps, options, message):
    with pytest.raises(MuellerError, match=message):
        statistics(maps, **options)


def test_a_spectrum_needs_dim(maps):
    spectrum = maps.isel(y=4, x=4)
    with pytest.raises(MuellerError, match=r"no images.*dim="):
        statistics(spectrum)
    assert_statistics(statistics(spectrum, dim="wavelength").level, spectrum.level.values)
