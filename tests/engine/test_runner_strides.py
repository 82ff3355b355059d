"""However an array lies in memory, the result is the same to the last bit."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xr_mueller as xm
from tests import oracle
from tests.memory import peak_memory


def stored_as(m, axes):
    return np.ascontiguousarray(m.transpose(axes)).transpose(np.argsort(axes))


def unaligned(m):
    copy = np.empty(m.nbytes + 1, np.uint8)[1:].view(m.dtype).reshape(m.shape)
    copy[...] = m
    return copy


def read_only(m):
    copy = m.copy()
    copy.flags.writeable = False
    return copy


def inside(m, padding):
    """Amid NaN, which shows if anything outside is read."""
    padded = np.pad(m, [(p, p) for p in padding], constant_values=np.nan)
    return padded[tuple(slice(p, p + n) for p, n in zip(padding, m.shape, strict=True))]


WAYS = {
    "planar": lambda m: stored_as(m, (2, 3, 0, 1)),
    "by columns": lambda m: stored_as(m, (0, 1, 3, 2)),
    "by lines": lambda m: stored_as(m, (0, 2, 3, 1)),
    "fortran": np.asfortranarray,
    "reversed": lambda m: m[::-1, ::-1, ::-1, ::-1].copy()[::-1, ::-1, ::-1, ::-1],
    "pixels reversed": lambda m: m[:, ::-1].copy()[:, ::-1],
    "every other": lambda m: m.repeat(2, 1)[:, ::2],
    "cropped": lambda m: inside(m, (1, 2, 0, 0)),
    "padded matrix": lambda m: inside(m, (0, 0, 1, 1)),
    "big-endian": lambda m: m.astype(m.dtype.newbyteorder(">")),
    "unaligned": unaligned,
    "read-only": read_only,
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("shape", [(7, 75), (600, 3), (2, 5003)])
def test_any_strides(way, dtype, shape):
    m = oracle.mixed(*shape).astype(dtype)
    other = WAYS[way](m)
    np.testing.assert_array_equal(xm.physical_mask(other), oracle.margin(m) >= -1e-6)
    for function in (xm.filter, xm.repair, xm.eigenvalues):
        assert function(other).dtype == dtype
        np.testing.assert_array_equal(function(other), function(m))
    np.testing.assert_array_equal(other, m)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("way", [np.array, WAYS["planar"]])
def test_any_length_and_nothing_written_outside(dtype, way):
    m = way(oracle.mixed(1, 2100).astype(dtype))
    expected = np.where((oracle.margin(m) >= -1e-6)[..., None, None], m, np.nan)
    for start, stop in [(3, n) for n in range(3, 40)] + [(k, 2100 - 2 * k) for k in range(17)]:
        out, wanted = np.full_like(m, 7), np.full_like(m, 7)
        xm.filter(m[:, start:stop], out=out[:, start:stop])
        wanted[:, start:stop] = expected[:, start:stop]
        np.testing.assert_array_equal(out, wanted)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("way", [np.array, WAYS["planar"]])
@pytest.mark.parametrize("offset", [0, 16, 8])
def test_large_copies_at_any_alignment(dtype, way, offset):
    """They go past the cache where they can, and have several blocks."""
    m = way(oracle.mixed(1, 100_016).astype(dtype))
    room = np.full(m.nbytes + 256, 7, np.uint8)
    start = -room.ctypes.data % 64 + 64 + offset
    out = np.ndarray(m.shape, dtype, room, start, m.strides)
    with xm.set_options(threads=1):
        xm.filter(m, out=out)
    np.testing.assert_array_equal(out, np.where((oracle.margin(m) >= -1e-6)[..., None, None], m, np.nan))
    assert (np.r_[room[:start], room[start + m.nbytes :]] == 7).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_large_copy_starts_on_a_line_and_far_from_its_source_in_the_page(dtype):
    m = oracle.mixed(40_000).astype(dtype)[1:]
    labelled = xm.filter(xr.DataArray(m, dims=("x", "row", "col")))
    for result in (xm.filter(m), labelled.values):
        np.testing.assert_array_equal(result, np.where((oracle.margin(m) >= -1e-6)[:, None, None], m, np.nan))
        assert result.ctypes.data % 64 == 0
        assert 1024 < (result.ctypes.data - m.ctypes.data) % 4096 < 3072


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("way", [np.array, WAYS["planar"], WAYS["by columns"]])
@pytest.mark.parametrize("share", [0.0005, 0.1, 1])
def test_hard_pixels_find_their_way_back(rng, dtype, way, share):
    """They are gathered across blocks. Each gets what it would get alone, with its own tolerance."""
    easy, hard = oracle.of_rank(rng, 4, 10), oracle.noisy_pure(rng, 0.01, 10)
    hard[:3] = oracle.polarizer(20) + 0.01 * np.eye(4)[::-1], np.diag([0.1, 1, 1, 1]), np.full((4, 4), np.nan)
    kinds, tols = np.concatenate([easy, hard]).astype(dtype), np.r_[np.zeros(18), 1, np.nan]
    picks = rng.integers(0, 10, (1, 10_007)) + 10 * (rng.random(10_007) < share)
    picks[0, [0, -1]] = 11
    m = way(kinds[picks])

    def alone(function, *others):
        return np.array([function(*pixel) for pixel in zip(kinds, *others, strict=True)])[picks]

    for threads in (1, 3):
        with xm.set_options(threads=threads):
            np.testing.assert_array_equal(xm.repair(m), alone(xm.repair))
            np.testing.assert_array_equal(
                xm.repair(m, tol=tols[picks]),
                alone(lambda x, tol: xm.repair(x[None], tol=tol[None])[0], tols),
            )
            np.testing.assert_array_equal(xm.eigenvalues(m), alone(xm.eigenvalues))
            maps = np.stack(list(xm.lu_chipman(m).values()), -1)
            np.testing.assert_array_equal(maps, alone(lambda x: list(xm.lu_chipman(x).values())))


@given(st.permutations(range(5)), st.lists(st.sampled_from([1, 2, 5, 19]), min_size=3, max_size=3), st.data())
def test_any_order_of_axes_with_a_tolerance_that_varies(axes, shape, data):
    m = oracle.mixed(*shape)
    tol_shape = [data.draw(st.sampled_from([1, n])) for n in shape]
    tol = np.random.default_rng(1).uniform(0, 0.1, tol_shape)
    np.testing.assert_array_equal(xm.physical_mask(stored_as(m, axes), tol=tol), oracle.margin(m) >= -tol)


def test_neighbours_in_a_register_do_not_matter(rng):
    m = np.concatenate(
        [
            oracle.mixed(50),
            oracle.of_rank(rng, 1, 20),
            [np.eye(4), oracle.polarizer(10), np.full((4, 4), np.nan)],
        ]
    )
    m = rng.permutation(m)
    np.testing.assert_array_equal(xm.repair(m), [xm.repair(x) for x in m])
    for function in (xm.cloude, xm.purity, xm.lu_chipman):
        for name, values in function(m).items():
            np.testing.assert_array_equal(values, [function(x)[name] for x in m])


def test_empty_single_and_broadcast():
    assert xm.physical_mask(np.empty((3, 0, 4, 4))).shape == (3, 0)
    assert xm.cloude(np.empty((0, 4, 4)))["mueller_matrix"].shape == (0, 4, 4, 4)
    assert xm.physical_mask(np.eye(4).tolist()) is np.True_
    many = np.broadcast_to(np.array([np.eye(4), oracle.IMPOSSIBLE]), (100, 2, 4, 4))
    assert (xm.physical_mask(many) == [True, False]).all()
    np.testing.assert_array_equal(xm.filter(many)[:, 0], many[:, 0])


@pytest.mark.parametrize("dtype", ["int8", "int16", ">i4", "int64", "uint16", "float16", np.longdouble])
def test_other_number_types(dtype):
    m = (100 * (abs if dtype == "uint16" else np.array)(oracle.mixed(9000))).astype(dtype)
    np.testing.assert_array_equal(xm.physical_mask(m), oracle.margin(m) >= -1e-6)
    assert xm.filter(m).dtype == ("float32" if dtype == "float16" else "float64")


def test_what_lies_under_a_mask_is_no_data():
    m = np.ma.masked_array([np.eye(4, dtype=int)] * 2)
    m[1, 2, 3] = np.ma.masked
    assert xm.status(m).tolist() == [1, 3]


def peak_of(call):
    call()  # compiles
    return peak_memory(call)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("way", [*WAYS.values(), lambda m: m.astype("int32")])
def test_the_input_is_not_copied(way):
    m = way(np.ones((1200, 700, 4, 4), "float32"))
    with xm.set_options(threads=2):
        assert peak_of(lambda: xm.physical_mask(m)) - 1200 * 700 < 0.05 * m.nbytes


@pytest.mark.parametrize(
    "function", [xm.physical_mask, xm.repair, xm.eigenvalues, xm.coherency, xm.lu_chipman]
)
def test_out_allocates_nothing(function):
    first, second = (oracle.mixed(300, 400, seed=seed).astype("float32") for seed in (1, 2))
    out = function(first)
    assert peak_of(lambda: function(second, out=out)) < 60_000
    np.testing.assert_equal(out, function(second))


def test_out_may_overlap_the_input():
    m = oracle.mixed(100_003)
    expected = xm.repair(m)
    with xm.set_options(threads=3):
        copy = m.copy()
        assert xm.repair(copy, out=copy) is copy
        np.testing.assert_array_equal(copy, expected)
        assert peak_of(lambda: xm.repair(copy, out=copy)) < copy.nbytes / 3
        np.testing.assert_array_equal(xm.repair(m[:-1], out=m[1:]), expected[:-1])
