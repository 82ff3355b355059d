"""What `coarsen` does with coordinates, bounds and other variables."""

import numpy as np
import pint_xarray  # noqa: F401
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import circmean

from tests.io.files import physical
from xr_mueller import MuellerWarning, export

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")


def image(dims=("y", "x"), **coords):
    return xr.Dataset({"M": ((*dims, "row", "col"), physical(4, 7))}, coords)


@pytest.mark.parametrize(
    ("dims", "labels", "expected"),
    [
        (("y", "x"), np.arange(7), [1, 4, 7]),
        (("lat", "lon"), -0.5 * np.arange(7, dtype="f4"), [-0.5, -2, -3.5]),
        (("line", "stage_position"), np.arange(7.0), [1, 4, 7]),
        (("wavelength", "x"), np.arange(7.0), [1, 4, 7]),
        (("y", "x"), [0, 1, 2, 3, 4, 5, 9.0], [1, 4, 9]),
        (("x", "wavelength"), np.arange(7.0), [1, 4, 6]),
        (("x", "time"), np.arange(7.0), [1, 4, 6]),
    ],
)
def test_a_short_last_bin_keeps_an_even_image_axis_even(dims, labels, expected):
    assert image(dims, **{dims[1]: labels}).mueller.coarsen({dims[1]: 3})[dims[1]].values.tolist() == expected


def test_a_microscope_image_keeps_its_scale(tmp_path):
    attrs = {"units": "um", "resolution": 0.5}
    binned = image(y=("y", np.arange(4) / 2, attrs), x=("x", np.arange(7) / 2, attrs)).mueller.coarsen(
        y=3, x=3
    )
    assert (binned.x.resolution, attrs["resolution"]) == (1.5, 0.5)
    export(binned, tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.imagej_metadata["unit"] == "um"
        assert_allclose(tiff.pages[0].resolution, 1 / 1.5)


@pytest.mark.parametrize("as_coord", [False, True])
@pytest.mark.parametrize("sides", [[-1, 1], [1, -1]])
@pytest.mark.parametrize(("dim", "last"), [("x", [-17, -11]), ("wavelength", [-13, -11])])
def test_bounds_are_the_outer_ones_of_a_bin(dim, last, sides, as_coord):
    centres = -2.0 * np.arange(7)
    ds = image(("y", dim), **{dim: (dim, centres, {"bounds": "edges"})})
    ds["edges"] = (dim, "side"), np.add.outer(centres, sides)
    binned = (ds.set_coords("edges") if as_coord else ds).chunk().mueller.coarsen({dim: 3})
    assert_array_equal(binned.edges, np.array([[-5, 1], [-11, -5], last])[:, :: sides[1]])
    assert_array_equal(binned.edges.mean("side"), binned[dim])


def test_bounds_of_times():
    days = np.arange("2026-01-01", "2026-01-09", dtype="M8[D]").astype("M8[ns]")
    ds = image(("x", "time"), time=("time", days[:-1], {"bounds": "span"}))
    ds["span"] = ("time", "side"), np.stack([days[:-1], days[1:]], 1)
    assert_array_equal(ds.mueller.coarsen(time=3).span, days[[[0, 3], [3, 6], [6, 7]]])


ONES = np.ones((4, 7))
UNSAFE = {
    "physical": (("y", "x"), ONES > 0),
    "water_mask": (("y", "x"), ONES.astype("u1")),
    "quality": (("y", "x"), ONES, {"flag_masks": [1, 2]}),
    **{
        f"tilt in {units}": (("x",), ONES[0], {"units": units}) for units in ("deg", "°", "Degrees", "radian")
    },
    "HH": (("y", "x"), ONES * 1j),
    "q_VV": (("y", "x"), ONES),
}


@pytest.mark.parametrize("name", UNSAFE)
def test_what_has_no_safe_mean_is_dropped_by_name(name):
    ds = image().assign({name: UNSAFE[name], "whole": ("y", np.ones(4, bool))})
    with pytest.warns(MuellerWarning, match=f"leaves out '{name}', since"):
        assert list(ds.mueller.coarsen(x=2)) == ["M", "whole"]


def test_a_mask_among_the_coordinates_and_an_angle_with_pint():
    with pytest.warns(MuellerWarning, match="'valid'"):
        assert "valid" not in image(valid=("x", ONES[0] > 0)).M.mueller.coarsen(x=2).coords
    with pytest.warns(MuellerWarning, match="'tilt'"):
        assert "tilt" not in image().assign(tilt=("x", ONES[0])).pint.quantify(tilt="deg").mueller.coarsen(
            x=2
        )


def test_corners_of_cells_are_dropped():
    ds = image(lat=(("y", "x"), ONES, {"bounds": "corners"})).assign(
        corners=(("y", "x", "k"), np.ones((4, 7, 4)))
    )
    with pytest.warns(MuellerWarning, match="'corners'"):
        binned = ds.mueller.coarsen(x=2)
    assert ("corners" in binned, binned.lat.attrs, ds.lat.bounds) == (False, {}, "corners")


@pytest.mark.parametrize("period", [180, 360, np.pi])
def test_an_angle_with_a_period_gets_the_circular_mean(rng, period):
    angles = rng.normal(0, period / 9, (4, 7)) % period
    angles[0, 0], angles[1, :3] = np.nan, [period - 1e-15, 0, 0]
    ds = image().assign(tilt=(("y", "x"), angles, {"units": "degree", "period": period})).chunk(x=4)
    expected = [circmean(angles[:, k : k + 3], period, axis=1, nan_policy="omit") for k in (0, 3, 6)]
    tilt = ds.mueller.coarsen(x=3).tilt.values
    assert ((tilt >= 0) & (tilt < period)).all()
    assert_allclose((tilt - np.transpose(expected) + period / 2) % period, period / 2)


def test_longitudes_across_the_date_line():
    lon = np.tile([177, 178, 179.5, -179, -178, -177, -176], (4, 1))
    binned = image(longitude=(("y", "x"), lon)).mueller.coarsen(x=2)
    assert_allclose(binned.longitude[0], [177.5, 180.25, -177.5, -176])
