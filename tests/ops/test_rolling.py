"""`coarsen` and `smooth`."""

import dask
import numpy as np
import pint_xarray  # noqa: F401
import pytest
import xarray as xr

import xr_mueller as xm
from tests.core.cubes import LAYOUTS, M, refuse, separate, square
from xr_mueller import MuellerError

RAMP = M * np.geomspace(1, 1e3, 23)[:, None, None]
RAMP[:2, 6:9], RAMP[4, 0], RAMP[3, 5, 2, 2] = np.nan, 0, np.inf
WINDOWS = {"coarsen": (2, 3), "smooth": (3, 7)}


def by_hand(name, m, height, width):
    def mean(window):
        kept = window[np.isfinite(window).all((2, 3)) & window.any((2, 3))]
        return kept.mean(0) if len(kept) else np.full((4, 4), np.nan)

    def spans(length, size):
        if name == "coarsen":
            return [slice(k, k + size) for k in range(0, length, size)]
        return [slice(max(k - size // 2, 0), k + size // 2 + 1) for k in range(length)]

    return np.array([[mean(m[rows, columns]) for columns in spans(23, width)] for rows in spans(5, height)])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", WINDOWS)
def test_the_mean_of_those_with_data_in_any_chunks(name):
    function = getattr(xm, name)
    for y, x in (WINDOWS[name], (1, 1), (5, 23), (1, 11)):
        whole = function(square(RAMP), y=y, x=x)
        np.testing.assert_allclose(whole, by_hand(name, RAMP, y, x), rtol=1e-13, atol=1e-12)
        np.testing.assert_array_equal(function(RAMP, {0: y, -1: x}), whole)
        for chunks in ({"y": 1, "x": 4}, {"x": (10, 1, 12), "row": 2}):
            with dask.config.set(scheduler=refuse):
                lazy = function(square(RAMP).chunk(chunks), x=x, y=y)
            xr.testing.assert_identical(lazy.compute(), whole)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", WINDOWS)
def test_type_and_layout_stay(name, layout):
    obj, (y, x) = LAYOUTS[layout](M.astype("float32")), WINDOWS[name]
    before = obj.copy(deep=True)
    result = getattr(obj.mueller, name)(y=y, x=x)
    xr.testing.assert_identical(obj, before)
    assert type(result) is type(obj)
    for new, old in (
        zip(result.values(), obj.values(), strict=True) if type(obj) is xr.Dataset else [(result, obj)]
    ):
        assert (new.name, new.dims, new.dtype) == (old.name, old.dims, old.dtype)
    np.testing.assert_allclose(result.mueller.to_matrix(), by_hand(name, M, y, x), atol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_what_accompanies_the_matrices_is_binned_with_them(lazy, tmp_path):
    times = np.arange("2020-01-01", "2020-01-06", dtype="M8[D]").astype("M8[ns]")
    ds = (
        square()
        .to_dataset()
        .assign(power=("y", [1, np.nan, 3, 5, 7]), organ=("y", list("abcde")), gain=("x", np.arange(23)))
    )
    ds = (
        ds.assign(ds.mueller.lu_chipman()[["azimuth"]])
        .assign(flags=ds.mueller.status())
        .assign_coords(time=("y", times))
    )
    binned = (ds.chunk(y=3) if lazy else ds).mueller.coarsen(y=2)
    assert list(binned.data_vars) == ["M", "power", "organ", "gain"]
    assert [binned[name].values.tolist() for name in ("y", "power", "organ")] == [
        [0.5, 2.5, 4],
        [1, 4, 7],
        ["a", "c", "e"],
    ]
    np.testing.assert_array_equal(binned.time, times[0] + np.array([12, 60, 96], "m8[h]"))
    assert binned.y.units == "mm"
    assert ds.mueller.coarsen(x=10).x.values.tolist() == [4.5, 14.5, 21]
    binned.drop_vars("organ").to_zarr(tmp_path / "binned.zarr", consolidated=False)


@pytest.mark.parametrize("name", WINDOWS)
def test_trees_units_stacks_blocks_and_out(name):
    function = getattr(xm, name)
    expected = function(square(), x=3)
    tree = function(xr.DataTree.from_dict({"a": square().to_dataset(), "notes": xr.Dataset({"n": 1})}), x=3)
    xr.testing.assert_identical(tree["a"].to_dataset().M.assign_attrs(tree["a"].attrs), expected)
    watts = function(square().chunk(y=2).pint.quantify("W"), x=3)
    assert watts.pint.units == "watt"
    np.testing.assert_array_equal(watts.pint.magnitude, expected)
    stacked = function(square().stack(pixel=("y", "x")), pixel=23)
    np.testing.assert_array_equal(stacked.transpose("pixel", ...), function(M.reshape(-1, 4, 4), {0: 23}))
    out = np.empty(expected.shape)
    assert function(M, {1: 3}, out=out) is out
    np.testing.assert_array_equal(out, expected)


def test_smooth_under_map_blocks():
    found = xr.map_blocks(xm.smooth, separate().chunk(y=2), kwargs={"x": 3})
    xr.testing.assert_identical(found.compute(), xm.smooth(separate(), x=3))


def test_integers_do_not_overflow():
    counts = np.full((4, 4, 4), 60000, "uint16")
    assert (xm.coarsen(counts, {0: 4}) == 60000.0).all()


@pytest.mark.parametrize(
    ("windows", "cure"),
    [
        ({}, "No window. Choose among 'y' and 'x'"),
        ({"z": 3}, "no dimension 'z'"),
        ({"row": 3}, "no dimension 'row'"),
        *(({"y": size}, "from 1 to 5") for size in (0, -1, 2.5, "3", True, 7, 10**12)),
        ({"windows": 3}, "with its dimension"),
    ],
)
@pytest.mark.parametrize("name", WINDOWS)
def test_wrong_windows(name, windows, cure):
    with pytest.raises(MuellerError, match=cure):
        getattr(xm, name)(square(), **windows)


def test_an_even_window_has_no_centre():
    with pytest.raises(MuellerError, match="odd number, such as 3"):
        square().mueller.smooth(x=4)
    with pytest.raises(MuellerError, match="with its dimension"):
        square().mueller.coarsen(3)
