"""The explorer of filtered stores and of maps says what they record."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller
from tests import oracle
from tests.explorer.test_model import Watched
from tests.explorer.using import User, counted, run_counting
from tests.plot.looking import BAD, GOOD, uniform
from xr_mueller import MuellerError, filter_store

GOOD_MIRROR = oracle.MIRROR @ GOOD @ oracle.retarder(2, 30)


@pytest.fixture
def source():
    """(y, x) = (1, 2) can be repaired, (3, 4) cannot, and (5, 6) has no data."""
    data = uniform(GOOD_MIRROR, y=9, x=10)
    data[1, 2], data[3, 4], data[5, 6] = BAD, -GOOD, np.nan
    return data.to_dataset(name="M")


@pytest.fixture
def write(source, tmp_path):
    def write_and_open(name="clean.zarr", **options):
        filter_store(source, tmp_path / name, **options)
        return xr.open_dataset(tmp_path / name, chunks={})

    return write_and_open


def test_the_controls_start_from_the_settings_of_the_store(write):
    store = write(noise=0.02, repair=True, add="lu_chipman:negative=smallest", reflection=True)
    user = User(store.mueller.explore())
    assert user.widget("Test by").value == "as stored"
    assert float(user.widget("of m00").value) == pytest.approx(xr_mueller.noise_tolerance(0.02))
    assert [user.widget(name).value for name in ("Reflection", "negative=", "Reverse")] == [True, True, False]
    for name in ("retardance", "retardance (stored)"):
        user.set("Quantity", name)
        assert_allclose(user.image(), store.retardance, atol=1e-4)
    assert user.image()[0, 0] == pytest.approx(2)


@pytest.mark.parametrize("name", ["clean.zarr", "clean.nc"])
def test_marks_counts_and_verdicts_follow_the_status(write, name):
    with write(name, repair=True) as store:
        user = User(store.mueller.explore())
        assert user.counts(n=4) == [87, 2, 1, 1]
        assert {
            tuple(index): user.image("marks")[tuple(index)] for index in np.argwhere(user.image("marks"))
        } == {
            (1, 2): 3,
            (3, 4): 2,
            (5, 6): 1,
        }
        verdicts = {
            (2, 1): "repaired: it failed",
            (4, 3): "nonphysical: it failed",
            (6, 5): "no data: the source",
            (0, 8): "physical: it passed",
        }
        for point, words in verdicts.items():
            user.click(*point)
            assert f"\n{words}" in user.text("pixel")
            assert "needs none" not in user.text("pixel")
        assert run_counting(*user.snippets(), store=store) == [87, 2, 1]


def test_removed_pixels_fail_unless_the_user_asks_for_a_new_test(write):
    store = write()
    user = User(store.mueller.explore())
    assert user.counts() == [87, 2, 1]
    assert "2.2 %" in user.text("counts")
    assert "repaired" not in user.text("counts")
    user.set("Test by", "tol")
    for retesting in (user, User(store.mueller.explore(tol=0.01))):
        assert retesting.counts() == counted(store.M) == [87, 0, 3]
        assert "new test of a filtered store" in retesting.text("counts")


def test_a_tolerance_for_each_pixel_and_a_completion_are_taken_from_the_store(write, source):
    store = write(
        tol=xr.DataArray(np.linspace(0, 0.9, 10)[::-1], dims="x"), add="purity", partial=True, complete=True
    )
    user = User(store.mueller.explore())
    assert "each its own tol" in user.text("counts")
    assert [(user.widget(name).value, user.widget(name).disabled) for name in ("Partial", "Complete")] == [
        (True, True)
    ] * 2
    user.set("Quantity", "entropy")
    assert_allclose(user.image(), store.entropy, atol=1e-6)
    assert np.isfinite(user.image()[1, 2])


def test_a_store_without_matrices_shows_its_maps_and_verdicts(write):
    store = write(mask_only=True, add="lu_chipman,eigenvalues")
    user = User(store.mueller.explore())
    assert (user.widget("Quantity").value, user.counts()) == ("linear_retardance", [87, 2, 1])
    expected = {name: store[name] for name in store.data_vars if name != "eigenvalues"}
    expected |= {f"eigenvalues {k}": store.eigenvalues[..., k] for k in range(4)}
    assert set(user.widget("Quantity").values) == set(expected)
    for name, values in expected.items():
        user.set("Quantity", name)
        assert_allclose(user.image(), values, rtol=1e-6, err_msg=name)
    assert "Only maps" not in user.text("counts")
    user.click(0, 8)
    assert f"retardance = {float(store.retardance[8, 0]):.5g}°" in user.text("pixel")
    with pytest.raises(MuellerError, match="Mueller matri"):
        store.mueller.explore(noise=0.01)


def test_maps_of_any_kind_are_layers(rng):
    values = rng.uniform(0, 100, (3, 9, 10))
    maps = xr.Dataset(
        {
            "<b>mine</b>": (("x", "time", "y"), values.transpose(2, 0, 1), {"units": "<i>"}),
            "packed": (
                ("y", "x"),
                np.arange(90, dtype="int16").reshape(9, 10),
                {"scale_factor": 0.5, "_FillValue": 7},
            ),
            "is_bright": (("time", "y", "x"), values > 50),
            "phase": ("x", np.arange(10.0), {"period": 12}),
            "notes": ("time", ["a", "b", "c"]),
        }
    )
    user = User(maps.chunk(x=4).mueller.explore())
    assert user.widget("Quantity").values == ["<b>mine</b>", "packed", "is_bright", "phase"]
    assert ("physical" in user.text("counts"), user.snippets()) == (False, [])
    assert "Only maps are shown" in user.text("counts")
    user.set("time", 2)
    user.click(3, 4)
    assert_allclose(user.image(), values[2], 1e-6)
    assert_allclose(user.data("pixel series", 1)["y"], values[:, 4, 3])
    assert f"<b>mine</b> = {values[2, 4, 3]:.5g} <i>" in user.text("pixel")
    user.set("Quantity", "packed")
    assert_allclose(user.image()[0, 6:9], [3, np.nan, 4])
    user.set("Quantity", "is_bright")
    assert_array_equal(user.image(), values[2] > 50)
    user.set("Quantity", "phase")
    assert_array_equal(user.image(), np.tile(np.arange(10), (9, 1)))
    assert user.figures[0].right[0].color_mapper.high == 12
    assert_allclose(User(maps["<b>mine</b>"].mueller.explore()).image(), values[0], 1e-6)
    with pytest.raises(MuellerError, match="Mueller matri"):
        maps[["notes"]].mueller.explore()


def test_a_stored_map_does_not_read_the_matrices():
    matrices = Watched(np.tile(GOOD, (2, 9, 9, 1, 1)))
    ones = xr.DataArray(np.ones((2, 9, 9), "uint8"), dims=("time", "y", "x"))
    user = User(
        xr.Dataset({"M": matrices.lazy((1, 9, 9)), "mueller_status": ones, "mine": ones}).mueller.explore()
    )
    user.set("Quantity", "mine")
    matrices.take()
    user.set("time", 1)
    assert (user.counts(), matrices.take().any()) == ([81, 0, 0], False)
