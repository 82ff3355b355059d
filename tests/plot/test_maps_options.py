"""The scales and colours of maps, their grid along a dimension, their marks, and fibres over the intensity."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller
from tests.plot.looking import BAD, dots_of, texts, uniform
from xr_mueller import MuellerError, MuellerWarning


def shown(ax):
    return ax.images[0].get_array().filled(np.nan)


@pytest.mark.parametrize(
    ("name", "sign", "extend"), [("retardance", 1, "max"), ("optical_rotation", -1, "min")]
)
def test_a_few_outliers_do_not_set_the_scale_and_are_marked(rng, name, sign, extend):
    values = rng.uniform(0, 30, (50, 40))
    values.flat[:36] = sign * 178  # 1.8 %
    (image,) = xr.DataArray(values, dims=("y", "x"), name=name).mueller.plot.maps().axes[0].images
    assert image.get_clim() == (0 if sign > 0 else -30, 30)
    assert image.colorbar.extend == extend


def test_the_colours_of_an_azimuth_are_equally_light(image):
    (azimuth,) = image.mueller.plot.lu_chipman("azimuth").axes[0].images
    rgb = azimuth.to_rgba(np.linspace(0, 180, 37))[:, :3]
    luminance = np.where(rgb < 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4) @ [
        0.2126,
        0.7152,
        0.0722,
    ]
    lightness = 116 * np.cbrt(luminance) - 16  # CIE L*
    assert np.ptp(lightness) < 2
    assert 50 < lightness.mean() < 75


def test_cmap_spares_an_angle_beside_other_quantities(image):
    def names(*quantities, cmap):
        return [
            ax.images[0].get_cmap().name for ax in image.mueller.plot.lu_chipman(quantities, cmap=cmap).axes
        ]

    assert names("retardance", "azimuth", cmap="magma") == ["magma", "cyclic_isoluminant"]
    assert names("azimuth", cmap=pyplot.get_cmap("hsv")) == ["hsv"]
    assert names("retardance", "azimuth", cmap={"azimuth": "twilight"}) == ["viridis", "twilight"]
    assert image.mueller.plot.h_alpha(cmap="magma").axes[0].images[0].get_cmap().name == "magma"
    assert image.mueller.plot.fast_axis(cmap="magma").axes[0].images[0].get_cmap().name == "magma"


@pytest.mark.parametrize(
    "prepare", [lambda c: c.transpose("x", "y", ...).chunk(y=17), lambda c: c.mueller.lu_chipman()]
)
def test_by_gives_a_row_for_each_quantity_on_one_scale(cube, prepare):
    figure = prepare(cube).mueller.plot.lu_chipman(["retardance", "azimuth"], by="wavelength")
    expected = cube.mueller.lu_chipman()
    for row, name in zip(np.reshape(figure.axes, (2, 3)), ["retardance", "azimuth"], strict=True):
        assert_array_equal([shown(ax) for ax in row], expected[name])
        assert len({ax.images[0].get_clim() for ax in row}) == 1
        assert row[-1].images[0].colorbar.ax.get_ylabel().casefold() == expected[name].long_name
    assert [ax.get_title() for ax in figure.axes[:3]] == [f"wavelength = {w} nm" for w in (450, 550, 650)]


@pytest.mark.slow
def test_a_long_series_goes_on_in_the_next_row():
    days = np.datetime64("2024-05-01") + np.arange(9)
    maps = xr.DataArray(np.arange(9.0)[:, None, None] * np.ones((8, 8)), {"time": days}, ("time", "y", "x"))
    figure = xr.Dataset({"a": maps, "b": -maps}).mueller.plot.maps(by="time")
    assert [shown(ax)[0, 0] for ax in figure.axes] == [*range(9), *range(0, -9, -1)]
    assert [ax.get_subplotspec().rowspan.start for ax in figure.axes] == [0] * 5 + [1] * 4 + [2] * 5 + [3] * 4
    assert figure.axes[-1].get_title() == "2024-05-09"


def test_too_many_panels_are_refused():
    with pytest.raises(
        MuellerError, match="17 quantities at 6 labels of 'time' would need more than 100 panels"
    ):
        uniform(time=6, y=9, x=9).mueller.mmt().mueller.plot.maps(by="time")


def test_the_rule_for_negative_determinants_reaches_the_figures():
    matrices = uniform(np.diag([1, 0.2, 0.15, -0.005]) @ xr_mueller.retarder(20, 30).values, y=8, x=8)
    assert_allclose(shown(matrices.mueller.plot.lu_chipman("retardance", negative="smallest").axes[0]), 20)
    assert_allclose(shown(matrices.mueller.plot.fast_axis("retardance", negative="smallest").axes[0]), 20)
    with pytest.raises(MuellerError, match="'negative' cannot change"):
        matrices.mueller.lu_chipman().mueller.plot.lu_chipman(negative="smallest")


def find_hidden_lines(figure):
    (lines,) = figure.axes[0].collections
    return np.broadcast_to(lines.Umask, lines.N)


@pytest.mark.parametrize("form", ["DataArray", "numpy", "name", "lazy numbers"])
def test_fibres_over_the_intensity_are_hidden_by_a_mask(form):
    """The cells have 2 × 2 pixels, of which the mask keeps 4, 2, 1 and 0. The others have another azimuth."""
    keep = xr.DataArray(np.array([[1, 1, 1, 0, 1, 0, 0, 0], [1, 1, 1, 0, 0, 0, 0, 0]], bool), dims=("y", "x"))
    intensity = xr.DataArray(np.arange(1.0, 17).reshape(2, 8), dims=("y", "x"))
    ds = (xr_mueller.retarder(60, xr.where(keep, 30.0, 100.0)) * intensity).to_dataset(name="mueller_matrix")
    mask = {
        "DataArray": keep.T,
        "numpy": keep.values,
        "name": "Msk",
        "lazy numbers": (7 * keep).where(keep).chunk(),
    }
    figure = ds.assign(Msk=keep).mueller.plot.fast_axis("intensity", mask=mask[form], every=2, mirror=True)
    (ax,) = figure.axes
    assert_allclose(shown(ax), intensity)
    assert (ax.images[0].get_cmap().name, ax.images[0].get_clim()[0]) == ("gray", 0)
    assert find_hidden_lines(figure).tolist() == [False, False, True, True]
    assert_allclose(np.degrees(np.arctan2(ax.collections[0].V, ax.collections[0].U))[:2], 30)


def test_normalized_matrices_and_maps_take_their_intensity_from_elsewhere(image):
    m00 = image.mueller_matrix[..., 0, 0].drop_vars(["row", "col"]).rename(None)
    normalized = image.mueller.normalize().assign(M11=m00)
    maps = image.mueller.lu_chipman()
    for figure in (normalized.mueller.plot.fast_axis("M11"), maps.mueller.plot.fast_axis(m00)):
        assert_array_equal(shown(figure.axes[0]), m00)
        assert figure.axes[0].images[0].get_cmap().name == "gray"
    with pytest.warns(MuellerWarning, match="normalized. Give the intensity"):
        normalized.mueller.plot.fast_axis("intensity")
    with pytest.raises(MuellerError, match="no matrices, and so no intensity"):
        maps.mueller.plot.fast_axis("intensity")


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (lambda image: np.ones((70, 60)), r"shape \(70, 60\), and the pixels are \(y: 60, x: 70\)"),
        (lambda image: image.nonphysical.assign_coords(x=image.x + 5), "differ in their labels along 'x'"),
        (lambda image: image.nonphysical.expand_dims(time=2), "Give one number for each pixel"),
        (lambda image: "Msk", "Unknown mask 'Msk'"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused(image, mask, message):
    image = image.assign_coords(x=np.arange(70))
    with pytest.raises(MuellerError, match=message):
        image.mueller.plot.fast_axis(mask=mask(image))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """The pixel y = 5, x = 30 of the second frame was repaired."""
    data = uniform(time=2, y=20, x=40)
    data[1, 5, 30] = BAD
    path = tmp_path_factory.mktemp("marks") / "maps.zarr"
    xr_mueller.filter_store(data.to_dataset(name="M"), path, repair="nearest", add="lu_chipman")
    return xr.open_zarr(path)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "draw",
    [
        lambda s: s.mueller.plot.maps(quantities="retardance", by="time", mark_repaired=True),
        lambda s: s.isel(time=1).mueller.plot.lu_chipman("retardance", mark_repaired=True),
        lambda s: s.isel(time=[1]).drop_vars("M").mueller.plot.fast_axis(mark_repaired=True),
        lambda s: s.isel(time=1).mueller.plot.maps(s.isel(time=1).mueller.purity(), "p1", mark_repaired=True),
    ],
)
def test_repaired_pixels_are_marked(store, draw):
    figure = draw(store)
    assert_allclose(dots_of("#00ffff", figure.axes[-1], dpi=100).mean(0), [30.5 / 40, 5.5 / 20], atol=0.02)
    assert not any(len(dots_of("#00ffff", ax)) for ax in figure.axes[:-1])
    assert "repaired" in texts(figure)


def test_repaired_points_of_a_curve_are_marked(store):
    _, marks = (
        store.isel(time=1, y=5)
        .mueller.plot.maps(quantities="depolarization", mark_repaired=True)
        .axes[0]
        .lines
    )
    assert marks.get_xdata().tolist() == [30]
