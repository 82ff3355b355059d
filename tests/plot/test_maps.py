"""Figures of derived quantities."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller
from tests.plot.looking import rendered, texts, uniform
from xr_mueller import MuellerError
from xr_mueller._ops import get_addable_operations


def panels(figure):
    return {ax.get_title().replace("\n", " "): ax for ax in figure.axes}


@pytest.mark.slow
@pytest.mark.parametrize("name", get_addable_operations())
def test_maps_show_every_variable_of_a_result(image, name):
    results = getattr(image.mueller.repair().mueller, name)()
    figure = image.mueller.plot.maps(results.chunk(y=17).transpose("x", "y"))
    assert len(figure.axes) == len(results.data_vars)
    for ax, values in zip(figure.axes, results.data_vars.values(), strict=True):
        assert_array_equal(ax.images[0].get_array().filled(np.nan), values)
        assert ax.get_title().replace("\n", " ").casefold() == values.long_name.casefold()
    rendered(figure)


@pytest.mark.parametrize(
    ("operation", "name", "colours", "ends"),
    [
        ("lu_chipman", "azimuth", "cyclic_isoluminant", (0, 180)),
        ("lu_chipman", "diattenuation_azimuth", "cyclic_isoluminant", (0, 180)),
        ("psi_delta", "delta_ps", "cyclic_isoluminant", (0, 360)),
        ("h_a_alpha", "alpha", "viridis", (0, 90)),
        ("h_a_alpha", "radar_entropy", "viridis", (0, 1)),
        ("differential", "linear_birefringence_45", "RdBu_r", None),
        ("differential", "circular_dichroism", "RdBu_r", None),
    ],
)
def test_each_quantity_has_its_scale(image, operation, name, colours, ends):
    results = getattr(image.mueller, operation)()
    (shown,) = results.mueller.plot.maps(quantities=name).axes[0].images
    low, high = shown.get_clim()
    assert shown.get_cmap().name == colours
    if ends:
        assert (low, high) == ends
    else:
        assert low == -high
        assert 0.98 < (abs(results[name]) <= high).mean() > (abs(results[name]) <= high / 2).mean()


def test_an_angle_in_other_units_is_not_put_on_a_scale_of_degrees(image):
    azimuth = np.radians(image.mueller.lu_chipman().azimuth).assign_attrs(units="rad")
    ax = azimuth.mueller.plot.maps().axes[0]
    assert 3 < ax.images[0].get_clim()[1] < 4
    assert ax.get_title().endswith("(rad)")
    with pytest.raises(MuellerError, match=r"is in 'rad'\. Give it in degrees"):
        azimuth.to_dataset().mueller.plot.fast_axis(None)


def test_components_get_a_panel_each_and_matrices_none(image):
    cloude = image.mueller.cloude()
    found = panels(cloude.mueller.plot.maps())
    assert list(found) == [f"Weight {k}" for k in range(4)]
    assert_array_equal(found["Weight 2"].images[0].get_array(), cloude.weight.sel(component=2))
    assert len(image.mueller.lu_chipman(factors=True).mueller.plot.maps().axes) == 10


@pytest.mark.parametrize("size", [1e-12, 1e9])
def test_values_in_the_units_of_the_data_fill_their_scale(image, size):
    values = (image.mueller_matrix * size).mueller.eigenvalues()
    low, high = values.mueller.plot.maps().axes[0].images[0].get_clim()
    assert low <= values.sel(component=0).median() <= high <= 2 * values.max()


def test_maps_of_a_store_a_tree_and_numpy(image, tmp_path):
    xr_mueller.filter_store(image, tmp_path / "clean.nc", add="purity")
    purity = image.mueller.purity()
    with xr.open_dataset(tmp_path / "clean.nc") as stored:
        for results in (
            stored,
            xr.DataTree.from_dict({"a/b": purity}),
            xr_mueller.purity(image.mueller_matrix.values),
        ):
            figure = image.mueller.plot.maps(results)
            assert len(figure.axes) == 5
            assert_allclose(figure.axes[4].images[0].get_array().filled(np.nan), purity.entropy, atol=1e-6)


def test_a_users_own_variable_is_drawn_and_named_as_text(image):
    own = image.mueller_matrix[..., 0, 0].assign_attrs(long_name="cost in $ {x}", units="$^{").rename("mine")
    figure = own.mueller.plot.maps()
    rendered(figure)
    assert figure.axes[0].get_title() == r"Cost in \$ {x} (\$^{)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda c: c.mueller.lu_chipman().mueller.plot.maps(),
            r"Select first: ds.isel\(wavelength=0\).mueller.plot.maps",
        ),
        (lambda c: c[["mueller_matrix"]].mueller.plot.maps(), "no derived quantities"),
        (lambda c: c.mueller.plot.maps(["azimuth"]), "names as quantities="),
        (
            lambda c: c.mueller.plot.maps(c.mueller.purity(), "azimuth"),
            "Unknown quantity 'azimuth'. Choose 'p1'",
        ),
        (lambda c: c.isel(wavelength=0, y=0).mueller.plot.fast_axis(), "Lines need an image"),
        (lambda c: c.isel(wavelength=0).mueller.plot.fast_axis(every=0), "every is 0"),
        (lambda c: c.mueller.lu_chipman().mueller.plot.fast_axis(reflection=True), "Give it to lu_chipman"),
        (lambda c: c.mueller.purity().mueller.plot.h_alpha(), "Unknown quantity 'radar_entropy'"),
        (lambda c: c.isel(y=0, x=0).where(c.row < 3).mueller.plot.psi_delta(), r"complete\(\)"),
    ],
)
def test_what_cannot_be_drawn_is_refused(cube, call, message):
    with pytest.raises(MuellerError, match=message):
        call(cube)


def lines_of(azimuth, coords=None, **options):
    """The middles of the lines, their angles counter-clockwise on the screen, and their lengths."""
    matrices = xr_mueller.retarder(60, xr.DataArray(np.array(azimuth, float), coords, ("y", "x")))
    (lines,) = matrices.mueller.plot.fast_axis(**options).axes[0].collections
    u, v = (np.where(lines.Umask, np.nan, each) for each in (lines.U, lines.V))
    return lines.get_offsets(), np.degrees(np.arctan2(v, u)), np.hypot(u, v)


def test_the_fast_axis_is_averaged_as_an_orientation():
    nan = np.nan
    azimuth = [[1, 179, 89, 91, 0, 90, nan, 30, nan, nan], [179, 1, 91, 89, 90, 0, nan, nan, nan, nan]]
    middles, angles, lengths = lines_of(azimuth, every=2, mirror=True)
    assert_allclose(middles, [[x + 0.5, 0.5] for x in range(0, 10, 2)])
    assert_allclose(abs(angles[[0, 1, 3]]), [0, 90, 30], atol=1e-9)
    assert_allclose(lengths, [np.cos(np.radians(2))] * 2 + [0, 1, nan], atol=1e-9)


def test_angles_run_from_x_towards_larger_y():
    azimuth, north = np.full((8, 8), 30), {"y": ("y", np.arange(8.0)[::-1], {"units": "degrees_north"})}
    assert lines_of(azimuth, every=8)[1] == pytest.approx([-30])  # the first row is at the top
    assert lines_of(azimuth, north, every=8)[1] == pytest.approx([30])
    assert lines_of(azimuth, every=8, mirror=True)[1] == pytest.approx([30])


def test_a_line_is_rendered_at_its_angle():
    matrices = xr_mueller.retarder(60, xr.DataArray(np.full((20, 60), 30.0), dims=("y", "x")))
    figure = matrices.mueller.plot.fast_axis(None, every=20)
    figure.axes[0].set_axis_off()
    rows, columns = np.nonzero(rendered(figure, 100).min(-1) < 0.9)
    first = columns < columns.min() + np.ptp(columns) / 3
    assert np.degrees(np.arctan(np.polyfit(columns[first], rows[first], 1)[0])) == pytest.approx(30, abs=1)


def test_the_fibres_of_the_phantom_circle_its_opening(image):
    (lines,) = image.mueller.lu_chipman().mueller.plot.fast_axis().axes[0].collections
    outwards = (lines.get_offsets() - [34.5, 29.5]) / [70, -60]
    along = np.abs(lines.U * outwards[:, 0] + lines.V * outwards[:, 1]) / np.hypot(*outwards.T)
    assert np.median(along) < 0.1


@pytest.mark.parametrize("prepare", [lambda c: c.chunk(y=17), lambda c: c.mueller.h_a_alpha()])
def test_the_h_alpha_plane_counts_every_matrix(cube, prepare):
    results = cube.mueller.h_a_alpha()
    ax = prepare(cube).mueller.plot.h_alpha().axes[0]
    h, alpha = (results[name].values[results.alpha.notnull()] for name in ("radar_entropy", "alpha"))
    expected = np.zeros((90, 100))
    np.add.at(expected, (alpha.astype(int), (100 * h.astype(float)).astype(int)), 1)
    assert_array_equal(ax.images[0].get_array().filled(0), expected)
    assert ax.get_title() == f"{len(h):,} of 12,600 matrices"


def test_the_bounds_of_the_h_alpha_plane_are_cloude_and_pottiers():
    lower, upper = uniform(x=2).mueller.plot.h_alpha().axes[0].lines
    assert_allclose(lower.get_xydata()[[0, -1]], [[0, 0], [1, 60]], atol=1e-6)
    assert_allclose(
        upper.get_xydata()[[0, 100, -1]], [[0, 90], [np.log(2) / np.log(3), 90], [1, 60]], atol=1e-6
    )


def test_a_measured_scene_lies_within_them(measured):
    ax = xr_mueller.open_mueller(measured / "radar.nc").mueller.plot.h_alpha().axes[0]
    alpha, h = np.nonzero(ax.images[0].get_array().filled(0))
    assert ax.get_title() == "65,535 of 65,536 matrices"
    assert (alpha + 1 >= np.interp(h / 100, *ax.lines[0].get_data())).all()


def test_psi_and_delta_have_a_curve_for_each_angle_which_breaks_where_it_wraps():
    nm = xr.DataArray(np.linspace(400, 800, 5), dims="wavelength", attrs={"units": "nm"})
    psi = xr.DataArray(np.arange(20.0, 32, 2), {"angle": np.arange(50, 80, 5)})
    delta = xr.DataArray([330, 345, 355, 10, 20], {"wavelength": nm})
    ratio = np.tan(np.radians(psi)) * np.exp(1j * np.radians(delta))
    jones = ratio * xr.DataArray([[1, 0], [0, 0]], dims=("i", "j")) + xr.DataArray(
        [[0, 0], [0, 1]], dims=("i", "j")
    )
    film = xr_mueller.from_jones(jones)
    for given in (film, film.mueller.psi_delta()):
        upper, lower = (figure := given.mueller.plot.psi_delta()).axes
        assert_allclose([line.get_ydata() for line in upper.lines], psi.broadcast_like(ratio))
        assert_allclose(lower.lines[3].get_ydata(), [330, 345, 355, np.nan, 10, 20])
        assert (lower.get_xlabel(), upper.get_ylabel()) == ("wavelength (nm)", "Ψ (°)")
        assert "angle = 55" in texts(figure)


def test_psi_and_delta_of_an_image_are_maps(image):
    assert [len(ax.images) for ax in image.mueller.plot.psi_delta().axes] == [1, 1]
