"""`coarsen` and `smooth`."""

import dask
import numpy as np
import pint_xarray  # noqa: F401
import pytest
import xarray as xr
from scipy import ndimage

import xr_mueller as xm
from tests.core.cubes import LAYOUTS, M, refuse, separate, square
from tests.memory import peak_memory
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
    with pytest.warns(xm.MuellerWarning, match="leaves out 'flags'"):
        binned = (ds.chunk(y=3) if lazy else ds).mueller.coarsen(y=2)
    assert list(binned.data_vars) == ["M", "power", "organ", "gain", "azimuth"]
    assert [binned[name].values.tolist() for name in ("y", "power", "organ")] == [
        [0.5, 2.5, 4.5],
        [1, 4, 7],
        ["a", "c", "e"],
    ]
    np.testing.assert_array_equal(binned.time, times[0] + np.array([12, 60, 108], "m8[h]"))
    assert binned.y.units == "mm"
    assert ds[["M"]].mueller.coarsen(x=10).x.values.tolist() == [4.5, 14.5, 24.5]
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


def by_scipy(name, m, sizes):
    """The mean of the matrices with data, for any number of axes."""
    present = (np.isfinite(m).all((-2, -1)) & m.any((-2, -1)))[..., None, None]
    sums, counts = np.where(present, m, 0).astype(float), present.astype(float)
    for axis, size in sizes.items():
        if name == "smooth":
            sums, counts = (
                ndimage.convolve1d(a, np.ones(size), axis, mode="constant") for a in (sums, counts)
            )
        else:
            sums, counts = (np.add.reduceat(a, range(0, m.shape[axis], size), axis) for a in (sums, counts))
    return sums / np.where(counts > 0, counts, np.nan)


def draw_case(rng, name):
    """Return matrices with gaps, and windows from one pixel to a whole axis."""
    shape = [(2500,), (70, 150), (140, 3), (5, 37, 45), (4, 3, 19, 2)][rng.integers(5)]
    m = rng.normal(size=(*shape, 4, 4)).astype(rng.choice(["f4", "f8"]))
    m[rng.random(shape) < rng.choice([0.02, 0.9])] = rng.choice([np.nan, np.inf, 0])
    sizes = {}
    for axis in sorted(rng.permutation(len(shape))[: rng.integers(1, len(shape) + 1)].tolist()):
        size = int(np.exp(rng.uniform(0, np.log(shape[axis] + 1))))
        sizes[axis] = size - (name == "smooth" and size % 2 == 0)
    return m, sizes


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("name", WINDOWS)
def test_any_windows_give_the_same_bits_in_any_layout_and_chunks(name, seed):
    rng = np.random.default_rng(seed)
    m, sizes = draw_case(rng, name)
    function = getattr(xm, name)
    whole = function(m, sizes)
    assert whole.dtype == m.dtype
    np.testing.assert_allclose(whole, by_scipy(name, m, sizes), rtol=np.finfo(m.dtype).eps, atol=1e-13)

    dims = [f"d{axis}" for axis in range(m.ndim - 2)]
    windows = {dims[axis]: size for axis, size in sizes.items()}
    packed = xr.DataArray(m, dims=(*dims, "row", "col"))
    planar = packed.transpose("row", "col", ...)
    planar = planar.copy(data=np.ascontiguousarray(planar))
    chunks = {dim: max(1, int(size / rng.uniform(1, 6))) for dim, size in zip(dims, m.shape, strict=False)}
    fortran = packed.copy(data=np.asfortranarray(m))
    lazy = [packed.chunk(chunks), planar.chunk(chunks | {"row": 2}), xm.to_elements(packed).chunk(chunks)]
    for obj in (planar, fortran, xm.to_elements(planar), *lazy):
        np.testing.assert_array_equal(xm.to_matrix(function(obj, windows)), whole, strict=True)


@pytest.mark.parametrize("name", WINDOWS)
def test_threads_give_the_same_bits(name):
    m = np.random.default_rng(0).normal(size=(3, 190, 210, 4, 4))
    results = []
    for threads in (1, 3):
        with xm.set_options(threads=threads):
            results.append(getattr(xm, name)(m, {1: 5, 2: 3}))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("name", WINDOWS)
def test_elements_with_other_dimensions_chunks_and_types(name):
    ds = xm.to_elements(square(RAMP)).drop_vars("m00")
    ds = ds.assign(m01=ds.m01.isel(y=2, drop=True), m02=ds.m02.astype("f4"), m33=ds.m33.T)
    whole = getattr(xm, name)(ds, y=3, x=5)
    expected = by_scipy(name, xm.to_matrix(ds).values, {0: 3, 1: 5})
    np.testing.assert_allclose(whole.m01, expected[..., 0, 1], rtol=1e-13)
    assert (whole.m02.dtype, whole.m33.dims) == ("f4", ("x", "y"))
    mixed = ds.assign(m10=ds.m10.chunk(x=4), m11=ds.m11.chunk(y=2, x=10))
    xr.testing.assert_identical(getattr(xm, name)(mixed, y=3, x=5).compute(), whole)


def count_added_tasks(source, result):
    """Return the tasks for each chunk of the source, before dask has fused any."""
    source, result = (
        obj.to_dataset(name="M") if isinstance(obj, xr.DataArray) else obj for obj in (source, result)
    )
    n_chunks = sum(array.data.npartitions for array in source.values())
    return (len(result.__dask_graph__()) - len(source.__dask_graph__())) / n_chunks


def lazy_layouts():
    packed = xr.DataArray(np.ones((6, 24, 24, 4, 4), "f4"), dims=("t", "y", "x", "row", "col"))
    layouts = {
        "packed": packed,
        "planar": packed.transpose("row", "col", ...),
        "sixteen variables": xm.to_elements(packed),
    }
    lazy = {key: obj.chunk(t=2, y=6, x=6) for key, obj in layouts.items()}
    return lazy | {"a chunk for each element": lazy["planar"].chunk(row=1, col=1)}


@pytest.mark.parametrize("windows", [{"y": 7, "x": 7}, {"t": 3, "y": 5, "x": 5}, {"y": 23, "x": 23}])
@pytest.mark.parametrize("layout", lazy_layouts())
def test_smooth_takes_few_tasks_and_keeps_the_chunks(layout, windows):
    source = lazy_layouts()[layout]
    result = xm.smooth(source, windows)
    assert count_added_tasks(source, result) <= 12
    assert result.chunksizes == source.chunksizes


@pytest.mark.parametrize("layout", lazy_layouts())
def test_coarsen_takes_few_tasks_where_chunks_hold_whole_bins(layout):
    source = lazy_layouts()[layout]
    result = xm.coarsen(source, y=2, x=3)
    if layout == "a chunk for each element":
        # dask fuses the tasks that take the elements apart and stack them.
        source, result = (obj.copy(data=dask.optimize(obj.data)[0]) for obj in (source, result))
    assert count_added_tasks(source, result) <= 3


@pytest.mark.parametrize("windows", [{0: 5, 1: 5}, {0: 299, 1: 299}])
def test_smooth_needs_little_memory(windows):
    m = np.ones((300, 300, 4, 4), "f4")
    xm.smooth(m, windows)
    peak = peak_memory(lambda: xm.smooth(m, windows))
    assert peak < (1.5 if windows[0] == 5 else 4) * m.nbytes


def test_smooth_under_map_blocks():
    found = xr.map_blocks(xm.smooth, separate().chunk(y=2), kwargs={"x": 3})
    xr.testing.assert_identical(found.compute(), xm.smooth(separate(), x=3))


@pytest.mark.parametrize("dims", [("y", "x"), ("x", "y")])
def test_binned_coordinates_keep_their_bits_from_release_to_release(dims):
    """An append compares them with those in the target."""
    lat = np.random.default_rng(0).random((4, 21))
    ds = xr.DataArray(M[:4, :21], dims=("y", "x", "row", "col"))
    binned = ds.assign_coords(lat=xr.Variable(("y", "x"), lat).transpose(*dims)).mueller.coarsen(x=3, y=4)
    rows = lat[0] + lat[1] + lat[2] + lat[3]
    assert binned.lat.dims == dims
    np.testing.assert_array_equal(binned.lat.squeeze(), (rows[::3] + rows[1::3] + rows[2::3]) / 12)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_trim_leaves_out_what_fills_no_bin(layout):
    obj = LAYOUTS[layout](M)
    expected = by_hand("coarsen", M, 2, 5)[:2, :4]
    for each in (obj, obj.chunk(x=7)):
        trimmed = each.mueller.coarsen(y=2, x=5, boundary="trim")
        np.testing.assert_allclose(trimmed.mueller.to_matrix(), expected, atol=1e-12)
    np.testing.assert_allclose(xm.coarsen(M, {0: 2, 1: 5}, boundary="trim"), expected, atol=1e-12)


def test_other_boundaries():
    assert (
        square().mueller.coarsen(y=5, boundary="exact").history == "xr_mueller.coarsen(boundary='exact', y=5)"
    )
    with pytest.raises(MuellerError, match="23 pixels along 'x' do not fill bins of 2"):
        square().mueller.coarsen(x=2, boundary="exact")
    with pytest.raises(MuellerError, match="'pad', 'trim' or 'exact'"):
        square().mueller.coarsen(x=2, boundary="wrap")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_without_fill_a_pixel_without_data_stays_empty(layout):
    has_data = np.isfinite(RAMP).all((2, 3)) & RAMP.any((2, 3))
    m = np.where(has_data[..., None, None], M, np.nan)
    expected = np.where(has_data[..., None, None], by_hand("smooth", m, 3, 5), np.nan)
    obj = LAYOUTS[layout](m)
    for each in (obj, obj.chunk(y=2, x=7)):
        smoothed = each.mueller.smooth(y=3, x=5, fill=False)
        np.testing.assert_allclose(smoothed.mueller.to_matrix()[..., 1:], expected[..., 1:], atol=1e-12)
    np.testing.assert_array_equal(np.isnan(xm.smooth(RAMP, {1: 5}, fill=False)), np.isnan(expected))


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
