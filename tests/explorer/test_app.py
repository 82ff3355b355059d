"""What the explorer shows is what the library, and LAPACK, say."""

import numpy as np
import panel as pn
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller
from tests import oracle
from tests.core.cubes import LAYOUTS, M
from tests.explorer.using import User, counted
from tests.plot.looking import BAD, uniform
from xr_mueller import MuellerError
from xr_mueller._ops import get_addable_operations


def test_the_map_and_the_counts_follow_the_slider_and_the_test(cube):
    user, m = User(cube.chunk(y=17, x=33).mueller.explore()), cube.mueller_matrix.values
    for k in (0, 2):
        user.set("wavelength", k)
        assert_array_equal(user.image(), m[k, ..., 0, 0])
        assert_array_equal(user.image("marks") == 2, cube.nonphysical[k])
        assert user.counts() == counted(m[k])
    assert user.widget("wavelength").label == "wavelength = 650 nm"
    user.set("of m00", 0.02)
    assert user.counts() == counted(m[2], 0.02) != counted(m[2])
    user.set("Test by", "noise")
    assert user.counts() == counted(m[2], xr_mueller.noise_tolerance(0.02)) != counted(m[2], 0.02)
    user.set("strict to lenient", 0)
    assert (user.widget("of m00").value, user.counts()) == ("0", counted(m[2], 0))


@pytest.mark.slow
def test_every_quantity_is_on_the_menu(cube):
    image = cube.isel(wavelength=0, y=slice(20), x=slice(30))
    user, m = User(image.mueller.explore(tol=0.01)), image.mueller_matrix.values
    expected = {f"m{i}{j}": m[..., i, j] / (m[..., 0, 0] if i or j else 1) for i, j in np.ndindex(4, 4)}
    expected |= {
        f"eigenvalue {k}": np.sort(oracle.eigenvalues(m.astype(float)))[..., 3 - k] for k in range(4)
    }
    expected["margin"] = oracle.margin(m.astype(float))
    for name in get_addable_operations():
        expected |= getattr(image.mueller, name)(**({"tol": 0.01} if name == "purity" else {})).data_vars
    expected["nonphysical"] = image.nonphysical
    assert set(user.widget("Quantity").values) == set(expected)
    for name, values in expected.items():
        user.set("Quantity", name)
        assert_allclose(user.image(), values, atol=1e-6, err_msg=name)
    user.set("Quantity", "retardance")
    user.set("Reflection", True)
    assert_allclose(user.image(), image.mueller.lu_chipman(reflection=True).retardance)


def test_the_rule_for_negative_determinants_has_a_control():
    matrices = np.tile(np.diag([1, 0.2, 0.15, -0.005]) @ oracle.retarder(20, 30), (9, 10, 1, 1))
    user = User(xr.DataArray(matrices, dims=("y", "x", "row", "col")).mueller.explore())
    user.set("Quantity", "retardance")
    assert user.image().min() > 170
    user.set('negative="smallest"', True)
    assert_allclose(user.image(), 20, atol=1e-4)


def test_a_click_shows_the_matrix_its_eigenvalues_its_repair_and_its_series(cube):
    user = User(cube.chunk(wavelength=1).mueller.explore())
    user.set("wavelength", 1)
    user.set("Quantity", "margin")
    y, x = np.argwhere(cube.nonphysical.values[1])[0]
    user.click(x + 0.4, y - 0.4)
    series = cube.mueller_matrix.values[:, y, x].astype(float)
    assert f"wavelength = 550 nm, y = {y}, x = {x}\n" in user.text("pixel")
    assert (
        f"nonphysical: its margin, {oracle.margin(series[1]):.5g}, is below −tol\xa0=\xa0-1e-06"
        in user.text("pixel")
    )
    assert_allclose(user.table("matrix"), series[1], 1e-4)
    assert_allclose(user.table("eigenvalues"), np.sort(oracle.eigenvalues(series[1]))[::-1], 1e-4)
    assert_allclose(user.table("repair"), xr_mueller.repair(series[1]), 1e-4)
    assert_allclose(user.data("pixel series", 1)["y"], oracle.margin(series), atol=1e-6)
    assert_array_equal(user.data("marks of pixel series", 1)["x"], cube.wavelength[cube.nonphysical[:, y, x]])

    user.set("of m00", 0.5)
    assert "\nphysical: " in user.text("pixel")
    assert "It needs none" in user.text("pixel")
    user.click(640, 9, figure=1)  # beside the curve's frame
    assert user.widget("wavelength").value == 1
    user.click(640, figure=1)
    assert user.widget("wavelength").value == 2
    assert_allclose(user.table("matrix"), series[2], 1e-4)


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (np.zeros((4, 4)), "no data: all elements are zero"),
        (np.where(np.eye(4), np.nan, 1), "no data: 4 of the 16 elements have no value.\n"),
        (-np.eye(4), "There is none"),
    ],
)
def test_one_matrix_needs_no_click(matrix, words):
    assert words in User(xr.DataArray(matrix).mueller.explore()).text("pixel")


def test_the_pixel_series_runs_along_the_spectrum_or_along_the_time():
    cube = xr_mueller.phantom({"time": 5, "wavelength": 3, "y": 6, "x": 7}).compute()
    user, m00 = User(cube.mueller.explore()), cube.mueller_matrix[..., 2, 4, 0, 0]
    user.set("time", 3)
    user.click(4, 2)
    assert_array_equal(user.data("pixel series", 2)["y"], m00[3])
    along = user.explorer.select(pn.widgets.Select)[-1]
    along.value = along.options["Along time"]
    assert_array_equal(user.data("pixel series", 1)["y"], m00[:, 0])


def test_the_scale_follows_the_picture_unless_it_is_held():
    data = uniform(time=3, y=9, x=9) * xr.DataArray([1, 2, 4], dims="time")
    user = User(data.mueller.explore())
    scale = user.figures[0].right[0].color_mapper
    user.set("time", 1)
    assert (scale.low, scale.high) == (0, 2)
    user.set("Hold", True)
    user.set("time", 2)
    assert scale.high == 2
    user.set("Quantity", "azimuth")
    assert (scale.low, scale.high) == (0, 180)


@pytest.mark.parametrize(
    ("text", "words"),
    [("-1", "from 0 up"), ("0,02", "with a decimal point"), ("", "no number"), ("nan", "no number")],
)
def test_an_invalid_level_is_told_and_the_last_one_stays(cube, text, words):
    user = User(cube.mueller.explore(tol=0.02))
    user.set("of m00", text)
    assert words in user.text("errors")
    assert "The page still uses 0.02." in user.text("errors")
    assert user.counts() == counted(cube.mueller_matrix[0], 0.02)
    user.set("of m00", "1e-3")
    assert (user.text("errors"), user.counts()) == ("", counted(cube.mueller_matrix[0], 0.001))


def test_an_empty_curve_says_why_and_completion_fills_it():
    m = xr_mueller.from_jones(
        np.array([np.diag([0.5 * np.exp(1j * phase), 1]) for phase in np.linspace(0.3, 2, 9)])
    )
    m[:, 3] = np.nan
    user = User(xr.DataArray(m, dims=("wavelength", "i", "j")).mueller.explore(partial=True))
    user.set("Quantity", "m00")
    user.set("Quantity", "psi")
    assert "not measured: m30, m31, m32, m33" in user.text("empty")
    assert (user.figures[0].y_range.start, user.figures[0].yaxis.axis_label) == (0, "Psi of J00 / J11 (°)")
    user.set("Complete", True)
    assert user.text("empty") == ""
    assert_allclose(user.data("values")["y"], np.degrees(np.arctan(0.5)))


@pytest.mark.parametrize(
    ("matrix", "quantity", "words"),
    [
        (BAD, "entropy", "needs physical matrices"),
        (0 * BAD, "m00", "No matrix has data"),
        (np.eye(4), "azimuth", "not defined"),
    ],
)
def test_an_empty_map_says_why(matrix, quantity, words):
    user = User(uniform(matrix, y=9, x=9).mueller.explore())
    user.set("Quantity", quantity)
    assert words in user.text("empty")


def test_partial_matrices_get_their_verdict():
    data = xr.DataArray(np.array([np.eye(4), np.diag([1, 2, 2, 2.0])] * 5), dims=("t", "i", "j"))
    data[:, 3] = np.nan
    user = User(data.mueller.explore())
    user.click(1)
    assert user.counts() == [0, 0, 10]
    assert "“Partial matrices” may give a verdict" in user.text("pixel")
    user.set("Partial", True)
    assert user.counts() == [5, 5, 0]
    assert "nonphysical" in user.text("pixel")


def test_a_box_has_its_own_counts_until_the_reset(cube):
    user, m = User(cube.mueller.explore()), cube.mueller_matrix.values
    user.box(9.7, 40.2, 30.1, -8)
    assert user.counts("In the box") == counted(m[0, :31, 10:41])
    user.set("wavelength", 2)
    assert user.counts("In the box") == counted(m[2, :31, 10:41]) != user.counts()
    user.reset()
    assert "In the box" not in user.text("counts")


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("chunks", [None, 3])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout(layout, chunks):
    data = LAYOUTS[layout](M)
    user = User((data.chunk(chunks) if chunks else data).mueller.explore())
    user.set("Quantity", "m21")
    assert user.counts() == counted(M)
    assert_allclose(user.image(), M[..., 2, 1] / np.where(M[..., 0, 0] > 0, M[..., 0, 0], np.nan), 1e-6)


def test_packed_and_missing_values_are_decoded(cube, tmp_path):
    holed = cube.mueller_matrix.isel(wavelength=0).where(cube.x != 5)
    packing = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -9999}
    holed.to_netcdf(tmp_path / "a.nc", encoding={holed.name: packing})
    with xr.open_dataset(tmp_path / "a.nc", decode_cf=False) as raw:
        user = User(raw.mueller.explore())
    assert_allclose(user.image(), holed[..., 0, 0], atol=1e-4)
    assert user.counts() == counted(holed)
    assert_array_equal((user.image("marks") == 1).all(0), cube.x == 5)


def test_a_map_with_north_at_the_top_and_falling_x(cube):
    coords = {"lat": 50 - 0.1 * np.arange(60), "lon": 20 - 0.1 * np.arange(70)}
    data = cube.mueller_matrix[0].rename(y="lat", x="lon").assign_coords(coords).transpose("lon", ...)
    user = User(data.mueller.explore())
    assert user.figures[0].y_range.start < user.figures[0].y_range.end
    # Bokeh's image starts at the smallest x and y, so both axes are reversed.
    assert_array_equal(user.image(), cube.mueller_matrix[0, ::-1, ::-1, 0, 0])
    user.click(19.52, 49.68)
    assert "isel(lon=5, lat=3)" in user.text("pixel")


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("sizes", "over", "sliders"),
    [
        ({"time": 30, "wavelength": 20}, None, ["time"]),
        ({"angle": 3, "position": 20}, None, ["angle"]),
        ({"u": 10, "energy": 40, "v": 9, "one": 1}, None, ["energy"]),
        ({"time": 2, "x": 3, "wavelength": 5, "y": 2}, None, ["time", "wavelength"]),
        ({"time": 2, "y": 3, "x": 5}, ("time", "x"), ["y"]),
        ({"y": 3, "x": 5}, "y", ["x"]),
    ],
)
def test_each_further_dimension_has_a_slider(sizes, over, sliders):
    explorer = uniform(**sizes).mueller.explore(over=over)
    labels = [each.label for each in explorer.select(pn.widgets.IntSlider)]
    assert labels == [*(f"{dim} = 0" for dim in sliders), "strict to lenient"]


def test_spectra_get_curves_in_the_order_of_their_coordinate():
    times = np.array(["2024-05-01", "2024-05-03"], "M8[ns]")
    data = uniform(coords={"wavelength": [600, 400, 500], "time": times}, wavelength=3, time=2)
    data[0, 1] = BAD
    user = User(data.mueller.explore())
    user.set("time", 1)
    assert_array_equal(user.data("values")["x"], [400, 500, 600])
    assert_allclose(user.data("values")["y"], [0.1, 0.1, -0.5], 1e-6)
    assert user.data("marks of values")["x"].tolist() == [600]
    user.click(590)
    assert_array_equal(user.table("matrix"), BAD)
    assert_array_equal(user.data("pixel series", 1)["x"], times.astype("M8[ms]").astype(float))


@pytest.mark.slow
def test_a_tolerance_may_vary_or_be_estimated(cube):
    m, tol = cube.mueller_matrix.values, xr.DataArray([0.03, 0, np.nan], {"wavelength": [550.0, 450, 650]})
    user = User(cube.mueller.explore(tol=tol))
    for k, own in enumerate([0, 0.03, np.nan]):
        user.set("wavelength", k)
        assert user.counts() == counted(m[k], own)

    noise = 0.02 * cube.x / 70
    user = User(cube.assign(noise=noise).chunk(x=20).mueller.explore(noise="auto"))
    assert user.counts() == counted(m[0], xr_mueller.noise_tolerance(noise.values)) != counted(m[0])
    estimate = cube.chunk().mueller.estimate_noise()
    for given in ("auto", estimate):
        assert f"tol = {xr_mueller.noise_tolerance(float(estimate)):.3g}" in User(
            cube.mueller.explore(noise=given)
        ).text("counts")


def test_a_noise_that_cannot_be_had_is_told_on_the_page(cube):
    user = User(cube.assign(noise=(cube.x / 1).assign_attrs(units="counts")).mueller.explore())
    user.set("Test by", "auto")
    assert "'noise' is in 'counts'" in user.text("errors")
    assert user.text("counts") == ""
    user.set("Test by", "tol")
    assert (user.text("errors"), user.counts()) == ("", counted(cube.mueller_matrix[0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": "z"}, "Cannot draw over 'z'"),
        ({"over": ("wavelength", "y", "x")}, "one dimension for a curve or two for a map"),
        ({"tol": -1}, "from 0 up"),
        ({"tol": 0.1, "noise": 0.1}, "not both"),
        ({"method": "guess"}, "Unknown method"),
        ({"tol": xr.DataArray([0, 1], dims="z")}, "varies along 'z'"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(cube, options, message):
    with pytest.raises(MuellerError, match=message):
        cube.mueller.explore(**options)
