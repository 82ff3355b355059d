"""Limits, colours and stretches; the statistics of a box; the saved curve; and the settings in an address."""

import re

import numpy as np
import panel as pn
import pytest
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller
from tests import oracle
from tests.explorer.using import User
from tests.plot.looking import BAD, uniform
from xr_mueller._explorer import compute
from xr_mueller._explorer.app import Dashboard
from xr_mueller._explorer.model import ExplorerModel
from xr_mueller._explorer.snippets import DataOrigin
from xr_mueller._pipeline.options import FilterOptions


def get_mapper(user):
    return user.figures[0].right[0].color_mapper


def get_histogram(user):
    return (
        user.explorer.select(pn.Card)[0]
        .select(pn.pane.Bokeh)[0]
        .object.select_one({"name": "histogram"})
        .data
    )


def test_limits_and_colours_hold_until_the_quantity_changes(cube):
    user = User(cube.mueller.explore())
    mapper = get_mapper(user)
    automatic_high = mapper.high
    user.set("From", 0.2)
    user.set("Colours", "magma")
    assert (mapper.low, mapper.high, mapper.palette[0]) == (
        0.2,
        automatic_high,
        to_hex(colormaps["magma"](0)),
    )
    user.set("To", 0.1)
    assert "not below" in user.text("errors")
    edges = get_histogram(user)["left"]
    with pn.util.edit_readonly(user.widget("Contrast")):
        user.widget("Contrast").value_throttled = (50, 100)  # of 200
    user.set("wavelength", 1)
    assert (mapper.low, mapper.high, user.text("errors")) == (
        pytest.approx(edges[15], 1e-4),
        pytest.approx(edges[30], 1e-4),
        "",
    )
    user.set("Quantity", "azimuth")
    assert (mapper.low, mapper.high, user.widget("From").value) == (0, 180, "")


def test_the_log_and_db_scales_and_the_histogram():
    power = xr.DataArray(np.r_[0, np.geomspace(1e-4, 10, 99)].reshape(10, 10), dims=("y", "x"), name="power")
    user = User(power.mueller.explore())
    user.set("Scale", "dB")
    assert_allclose(user.image().ravel(), np.r_[np.nan, np.linspace(-40, 10, 99)], atol=1e-5)
    assert user.figures[0].right[0].title == "power (dB)"
    assert "0 or less" in user.text("counts")
    bars = get_histogram(user)
    assert bars["top"].sum() == 99
    assert np.average((bars["left"] + bars["right"]) / 2, weights=bars["top"]) == pytest.approx(-15, abs=0.5)

    user.set("Scale", "log")
    user.set("From", 0.001)
    user.set("To", 1)
    assert (get_mapper(user).low, get_mapper(user).high) == (-3, 0)
    assert {-3, -2, -1, 0} <= set(user.figures[0].right[0].ticker.ticks)
    user.set("From", 0)
    assert "must be above 0" in user.text("errors")


def test_the_marks_have_an_opacity(cube):
    user = User(cube.mueller.explore())
    (marks,) = [each.glyph for each in user.figures[0].renderers if each.data_source.name == "marks"]
    user.set("Opacity", 0.4)
    assert marks.global_alpha == 0.4
    user.set("Mark failures", False)
    assert marks.global_alpha == 0


def test_a_larger_map_gets_more_pixels():
    user = User(uniform(y=900, x=900).mueller.explore())
    assert user.image().shape == (420, 420)
    for side in ("inner_width", "inner_height"):
        user.figures[0].set_from_json(side, 800)
    assert user.image().shape == (800, 800)


@pytest.mark.parametrize(("name", "period"), [("linear_retardance", None), ("azimuth", 180)])
def test_a_box_has_the_statistics_of_every_pixel(rng, name, period):
    angles = xr.DataArray(rng.normal(0, 9, (2, 1000, 30)), dims=("k", "y", "x"))
    image = xr_mueller.retarder(60 + angles[0], angles[1]).chunk(y=300)
    user = User(image.mueller.explore())
    user.set("Quantity", name)
    user.box(2.6, 20.4, 100.6, 900.4)
    count, *expected = oracle.statistics(image[101:901, 3:21].mueller.lu_chipman()[name], period)
    line = re.search(f"{name} in the box: (.*)", user.text("counts"))[1]
    assert_allclose(
        [float(value) for value in re.findall(r"([\d.e-]+)°", line)], expected[: 2 if period else 3], 1e-4
    )
    assert line.endswith(f"of {count:,} values")
    assert ("circular" in line) == bool(period)


def test_a_box_that_is_too_large_has_its_counts_alone(cube, monkeypatch):
    monkeypatch.setattr(compute, "MAX_FULL_PIXELS", 100)
    user = User(cube.mueller.explore())
    user.box(0.6, 20.4, 0.6, 20.4)
    assert sum(user.counts("In the box")) == 400
    assert "Draw a smaller box" in user.text("counts")


def test_the_saved_curve_has_every_point(rng):
    data = uniform(
        coords={"wavelength": 400 + np.arange(6000) / 10, "sample": ["a", "=b"]}, sample=2, wavelength=6000
    )
    data[..., 0, 1] = rng.uniform(-0.01, 0.01, (2, 6000))
    data[1, 77] = BAD
    user = User((2 * data).mueller.explore())
    user.set("sample", 1)
    user.set("Quantity", "m01")
    table = user.download()
    assert_allclose(table[["wavelength", "m01_over_m00"]].T, [data.wavelength, data[1, :, 0, 1]], 1e-6)
    assert_array_equal(table.status, data[1].mueller.status())
    assert set(table["sample"]) == {"'=b"}


def test_settings_come_back_from_an_address_and_wrong_ones_are_left_out(cube):
    def open_page(settings):
        options = FilterOptions()
        return User(
            Dashboard(ExplorerModel(cube, options), DataOrigin(options), 200, settings, saved.append).layout
        )

    saved = []
    first = open_page({})
    changes = {
        "Quantity": "retardance",
        "wavelength": 2,
        "Test by": "noise",
        "of m00": "0.01",
        "Reflection": True,
        "To": "170",
        "Opacity": 0.5,
    }
    for label, value in changes.items():
        first.set(label, value)
    second = open_page(saved[-1])
    assert {label: second.widget(label).value for label in changes} == changes
    assert_array_equal(second.image(), first.image())
    assert (second.counts(), get_mapper(second).high) == (first.counts(), 170)
    open_page({"quantity": "colour", "slider0": "9", "opacity": "nan", "partial": "1", "other": "x"})
    assert saved[-1] == {}
