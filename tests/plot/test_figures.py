"""Each figure shows the numbers that it claims to show."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import xr_mueller
from tests.plot.looking import BAD, GOOD, dots_of, rendered, texts, uniform
from xr_mueller import MuellerError
from xr_mueller._plot.scales import VERMILION


def test_elements_are_over_m00_on_a_scale_centred_on_zero(image):
    figure = image.mueller.plot.elements(diagonal=0.9, off_diagonal=0.2)
    m = image.mueller_matrix.values
    for k, ax in enumerate(figure.axes[:16]):
        i, j = divmod(k, 4)
        (shown,) = ax.images
        np.testing.assert_allclose(shown.get_array(), m[..., i, j] / (m[..., 0, 0] if k else 1), rtol=1e-6)
        assert ax.get_title() == f"$m_{{{i}{j}}}$"
        if k:
            assert shown.get_clim() == ((-0.9, 0.9) if i == j else (-0.2, 0.2))
    assert figure.axes[0].images[0].get_cmap().name == "gray"
    assert "wavelength = 550 nm" in texts(figure)


@pytest.mark.slow
def test_marks_lie_on_the_nonphysical_pixels():
    data = uniform(y=20, x=40)
    data[5, 30] = BAD
    figure = data.transpose("i", "x", "j", "y").mueller.plot.elements(mark_nonphysical=True)
    np.testing.assert_allclose(
        dots_of("#ffc20a", figure.axes[6], dpi=150).mean(0), [30.5 / 40, 5.5 / 20], atol=0.03
    )


def test_a_spectrum_gives_curves_in_the_order_of_its_coordinate():
    data = uniform(coords={"wavelength": [600, 400, 500]}, wavelength=3, angle=1) * 2
    data[0] = BAD
    curve, marks = data.mueller.plot.elements(mark_nonphysical=True).axes[15].lines
    np.testing.assert_allclose(curve.get_xydata(), [[400, 0.3], [500, 0.3], [600, -1]], rtol=1e-6)
    assert marks.get_xydata().tolist() == [[600, -1]]


def test_status_has_a_panel_for_each_label_and_exact_counts(cube):
    figure = cube.transpose("y", "x", ...).chunk(y=17).mueller.plot.status()
    assert [ax.get_title() for ax in figure.axes] == [f"wavelength = {w} nm" for w in (450, 550, 650)]
    for ax, truth in zip(figure.axes, cube.nonphysical.values, strict=True):
        np.testing.assert_array_equal(ax.images[0].get_array() == 2, truth)
    assert any(text.startswith(f"nonphysical: {int(cube.nonphysical.sum())} (") for text in texts(figure))


@pytest.mark.parametrize("chunks", [None, {"y": 17, "wavelength": 2}])
def test_the_histogram_is_that_of_lapack(cube, chunks):
    h = xr_mueller.coherency(cube.mueller_matrix.values.astype(float))
    margins = np.linalg.eigvalsh(h)[..., 0] / np.trace(h, axis1=-2, axis2=-1).real
    ax, below = (cube.chunk(chunks) if chunks else cube).mueller.plot.margin(tol=0.03).axes
    physical, both = (patch.get_data() for patch in ax.patches)
    np.testing.assert_allclose(both.values, np.histogram(margins, both.edges)[0], atol=1)
    assert both.values.sum() == margins.size
    assert physical.values.sum() == (margins >= -0.03).sum() < margins.size
    assert ax.lines[0].get_xdata() == [-0.03, -0.03]
    share = np.interp(0, *below.lines[1].get_data())
    assert share == pytest.approx(100 * (margins < 0).mean())


def test_margins_beyond_the_bins_are_still_counted():
    dark = np.diag([0.0, 1, 0, 0])
    data = xr.DataArray([dark, dark + 1e-9 * np.eye(4), np.eye(4), np.nan * dark], dims=("t", "i", "j"))
    assert "nonphysical: 2 (66.7 %)" in texts(data.mueller.plot.margin(tol=0))


def test_a_tolerance_that_varies_is_a_band(cube):
    tol = xr.DataArray([0.001, 0.01, 0.5], coords={"wavelength": cube.wavelength})
    shown = texts(cube.mueller.plot.margin(tol))
    failing = int((cube.mueller.margin() < -tol).sum())
    assert "tol = 0.001 to 0.5" in shown
    assert any(text.startswith(f"nonphysical: {failing} (") for text in shown)


def test_lu_chipman_maps_with_a_cyclic_azimuth(image):
    figure = image.mueller.plot.lu_chipman(limits={"retardance": (0, 90)})
    expected = image.mueller.lu_chipman()
    for ax, name in zip(
        figure.axes, ["depolarization", "diattenuation", "retardance", "azimuth"], strict=True
    ):
        np.testing.assert_array_equal(ax.images[0].get_array(), expected[name])
    retardance, azimuth = (ax.images[0] for ax in figure.axes[2:])
    assert retardance.get_clim() == (0, 90)
    np.testing.assert_allclose(azimuth.to_rgba(0.0), azimuth.to_rgba(180.0), atol=0.01)
    assert np.abs(np.subtract(azimuth.to_rgba(0.0), azimuth.to_rgba(90.0))).max() > 0.5


def test_by_gives_a_curve_for_each_label(cube):
    part = cube.isel(y=30)
    (ax,) = part.mueller.plot.lu_chipman("linear_retardance", by="wavelength").axes
    np.testing.assert_array_equal(
        [line.get_ydata() for line in ax.lines], part.mueller.lu_chipman().linear_retardance
    )


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("matrix", "sizes", "name", "expected"),
    [
        (np.nan * GOOD, {"y": 5, "x": 6}, "elements", "$m_{33}$"),
        (np.nan * GOOD, {"y": 5, "x": 6}, "lu_chipman", "Depolarization"),
        (np.nan * GOOD, {"t": 5}, "lu_chipman", "no data"),
        (np.nan * GOOD, {"t": 5}, "margin", "no data"),
        (0 * GOOD, {"y": 5, "x": 6}, "status", "no data: 30 (100 %)"),
        (BAD, {"y": 5, "x": 6}, "margin", "nonphysical: 30 (100 %)"),
        (-GOOD, {"y": 5, "x": 6}, "lu_chipman", "Depolarization"),
        (BAD, {"t": 5}, "status", "nonphysical: 5 (100 %)"),
        (BAD, {}, "status", "nonphysical: 1 (100 %)"),
        (GOOD, {}, "elements", "0.4"),
        (GOOD, {"t": 1}, "margin", "physical: 1 (100 %)"),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_degenerate_data_is_drawn(matrix, sizes, name, expected):
    figure = getattr(uniform(matrix, **sizes).chunk().mueller.plot, name)()
    assert rendered(figure, 40).std() > 0.02
    assert expected in texts(figure)


def test_all_nonphysical_fills_the_map():
    (ax,) = uniform(BAD, y=5, x=5).mueller.plot.status().axes
    assert np.ptp(dots_of(VERMILION, ax), axis=0).min() > 0.98


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda c: c.mueller.plot.elements(), r"ds\.isel\(wavelength=0\)\.mueller\.plot\.elements\(\)"),
        (lambda c: c.mueller.plot.elements(by="wavelength"), r"ds\.isel\(wavelength=0\)"),
        (lambda c: c.mueller.plot.lu_chipman(), "Or give by='wavelength'"),
        (lambda c: c.expand_dims({"a b": 5}).mueller.plot.status(), r"ds\.isel\(\{'a b': 0\}\)"),
        (lambda c: c.mueller.plot.status(by="x"), r"up to 24 labels.*x=slice\(None, None, 3\)"),
        (lambda c: c.mueller.plot.status(by="time"), "Choose 'wavelength', 'y' or 'x'"),
        (lambda c: c.isel(x=slice(0)).mueller.plot.margin(), "'x' has length 0"),
        (lambda c: c.mueller.plot.margin(tol=-1), "tol is -1"),
        (lambda c: c.mueller.plot.margin(xr.DataArray([0.1, 0.2], dims="k")), "varies along 'k'"),
        (lambda c: c.mueller.plot.elements(diagonal=(0, 1)), "one number above 0"),
        (lambda c: c.mueller.plot.lu_chipman(["colour"]), "Unknown quantity 'colour'"),
        (lambda c: c.mueller.plot.lu_chipman(limits={"retardance": 90}), "lower and upper end"),
        (lambda c: c.mueller.plot.lu_chipman(limits={"polarizance": (0, 1)}), "Unknown quantity in limits"),
        (lambda c: c.mueller.plot(), "Choose a figure"),
        (lambda c: xr.DataTree.from_dict({"a": c, "b": c}).mueller.plot.status(), "'/a' and '/b'"),
    ],
)
def test_errors_name_the_remedy_and_leave_no_figure(cube, draw, message):
    already_open = pyplot.get_fignums()
    with pytest.raises(MuellerError, match=message):
        draw(cube)
    assert pyplot.get_fignums() == already_open


def test_every_layout_and_choice_gives_one_map(image):
    m = image.mueller_matrix
    layouts = [
        image.mueller.to_elements().mueller,
        m.stack(element=("row", "col")).drop_vars(["element", "row", "col"]).mueller,
        xr.Dataset({"a": m, "b": -m}).mueller(var="a"),
        xr.DataTree.from_dict({"scan": image}).mueller,
    ]
    for accessor in layouts:
        np.testing.assert_array_equal(
            accessor.plot.status().axes[0].images[0].get_array() == 2, image.nonphysical
        )


def test_a_partly_measured_matrix_shows_its_part(measured):
    from xr_mueller import open_mueller

    figure = open_mueller(measured / "woollam_wvase.dat").mueller.plot.elements(by="angle")
    drawn = [all(np.isfinite(line.get_ydata()).any() for line in ax.lines) for ax in figure.axes]
    assert drawn == [True] * 12 + [False] * 4


def test_the_one_bad_pixel_of_the_radar_scene(measured):
    with xr.open_dataset(measured / "radar.nc") as ds:
        ((y, x),) = np.argwhere(~ds.mueller.physical_mask().values)
        (ax,) = ds.mueller.plot.status().axes
    np.testing.assert_allclose(dots_of(VERMILION, ax).mean(0), [x / 256, y / 256], atol=0.02)
