"""The Stokes test, the verdict on partial matrices, and their completion."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from tests.core.cubes import separate
from xr_mueller import MuellerError

LACKING = {"row": np.s_[..., 3, :], "column": np.s_[..., :, 3]}
PARTS = [["row"], ["column"], ["row", "column"]]


def without(m, parts, value=np.nan):
    m = np.array(m)
    for part in parts:
        m[LACKING[part]] = value
    return m


@cache
def hard_cases():
    rng, n = np.random.default_rng(1), 20
    polarizers = np.r_[oracle.elliptic_polarizers(rng, n), oracle.polarizer(np.arange(0, 180, 15))]
    exact = np.r_[
        polarizers,
        oracle.of_rank(rng, 1, n),
        oracle.retarder(*rng.uniform(0, 180, (3, n))),
        oracle.diattenuator([1 - 1e-6, 0, 0]) @ oracle.retarder(*rng.uniform(0, 180, (3, n))),
        [np.eye(4), oracle.MIRROR, oracle.IMPOSSIBLE, np.diag([1, 0, 0, 0]), np.diag([1, 0.5, 0.5, 0.1])],
    ]
    noisy = [exact + level * rng.standard_normal(exact.shape) for level in (1e-6, 1e-4, 1e-2)]
    return np.concatenate([exact, *noisy, oracle.mixed(n) * [1, 2, 2, 2]])


@cache
def margins(*parts):
    m = without(hard_cases(), parts, 0)
    if not parts:
        return oracle.stokes_margin(m)
    return oracle.partial_margin((m if "row" in parts else m.swapaxes(1, 2))[:, :3])


def beside_the_threshold(parts, distance):
    """The hard cases with m00 moved, so that their margin is that far from −0.01."""
    m = hard_cases().copy()
    m[:, 0, 0] *= (1 - 4 * margins(*parts)) / (1 + 4 * (0.01 - distance))
    return without(m, parts)[m[:, 0, 0] > 0.01]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("parts", [[], *PARTS])
def test_verdicts_beside_the_threshold(parts):
    for distance, scale in product([2e-7, -2e-7, 1e-3, -1e-3], [1, 1e-300, 1e300]):
        m = scale * beside_the_threshold(parts, distance)
        mask = xm.physical_mask(m, tol=0.01, partial=True) if parts else xm.stokes_mask(m, 0.01)
        assert (mask == (distance > 0)).all()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("parts", PARTS)
def test_the_margin_is_that_of_a_search_over_the_sphere(parts):
    for scale in (1, 1e-200):
        found = xm.margin(scale * without(hard_cases(), parts), partial=True)
        np.testing.assert_allclose(found, margins(*parts), rtol=0, atol=1e-7)


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 0), ("float32", 1e-6)])
def test_every_physical_matrix_passes(rng, dtype, tol):
    m = np.concatenate(
        [oracle.elliptic_polarizers(rng, 5000), *(oracle.of_rank(rng, k, 5000) for k in (1, 2, 4))]
    )
    assert xm.stokes_mask(m.astype(dtype), tol).all()
    for parts in PARTS:
        assert xm.physical_mask(without(m, parts).astype(dtype), tol=tol, partial=True).all()


def test_no_completion_beats_the_margin(rng):
    m = oracle.noisy_pure(rng, 0.02, 2000)
    assert (xm.margin(without(m, ["row"]), partial=True) >= oracle.margin(m) - 1e-12).all()


def test_the_stokes_test_is_weaker_and_needs_data():
    m = np.array(
        [oracle.IMPOSSIBLE, -np.eye(4), np.zeros((4, 4)), without(np.eye(4), ["row"]), np.eye(4), np.eye(4)]
    )
    m[4, 1, 2] = m[5, 0, 0] = np.inf
    assert xm.stokes_mask(m).tolist() == [True] + [False] * 5
    assert not xm.stokes_mask(np.eye(4)[None], np.array([np.nan])).any()


def assorted():
    bad = np.diag([1, 1.5, 0, 0])
    m = np.array(
        [np.eye(4), oracle.IMPOSSIBLE, *(without(x, p) for x in (np.eye(4), bad) for p in PARTS)] * 2
    )
    m[8, 3, 1], m[9, 3], m[10, 1, 1], m[11, 3, 3], m[12, :3, :3], m[13, 0, 0] = (
        np.nan,
        np.inf,
        np.nan,
        0,
        0,
        -1,
    )
    return m, [1, 2, 1, 1, 1, 2, 2, 2, 3, 3, 3, 3, 3, 2, 2, 2]


@pytest.mark.parametrize("method", ["cholesky", "pauli"])
def test_only_a_whole_row_or_column_may_be_lacking(method):
    m, flags = assorted()
    assert xm.status(m, method, partial=True).tolist() == flags
    assert xm.status(m, method).tolist() == [1, 2] + [3] * 14


def test_filter_summary_and_margin_agree_with_the_status():
    m, flags = assorted()
    ds, flags = xr.Dataset({"M": (("point", "row", "col"), m)}).chunk(point=3), np.array(flags)
    np.testing.assert_array_equal(
        ds.mueller.filter(partial=True).M, np.where((flags == 1)[:, None, None], m, np.nan)
    )
    counts, margin = ds.mueller.summary(partial=True), ds.mueller.margin(partial=True).values
    assert [counts.physical, counts.nonphysical, counts.no_data] == [4, 7, 5]
    np.testing.assert_array_equal(np.select([np.isnan(margin), margin < -1e-6], [3, 2], 1), flags)
    assert (xm.status(m, tol=np.full(16, np.nan), partial=True) == 3).all()


def test_a_verdict_does_not_depend_on_the_neighbours():
    m = without(hard_cases(), ["row"])
    together = xm.margin(m, partial=True)
    np.testing.assert_array_equal(xm.margin(m[::-1][1:], partial=True), together[::-1][1:])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 4), (4, 3), (3, 3), (4, 4)])
def test_from_partial(shape):
    m = np.arange(5 * 23 * 16).reshape(5, 23, 4, 4)
    part, expected = m[..., : shape[0], : shape[1]], np.full(m.shape, np.nan)
    expected[..., : shape[0], : shape[1]] = part
    named = xr.DataArray(part, dims=("y", "x", "out", "in"))
    elements = separate(m)[[f"m{i}{j}" for i, j in np.ndindex(shape)]]
    shuffled = named.assign_coords(out=list("IQUV")[: shape[0]]).isel(out=slice(None, None, -1))
    unnamed = xr.DataArray(part, dims=("y", "x", "a", "b"))
    for obj in (
        named.T.transpose("y", "x", ...),
        named.chunk(1),
        named.to_dataset(name="M"),
        elements,
        shuffled,
        unnamed,
    ):
        result = obj.mueller.from_partial()
        assert result.dims == ("y", "x", "row", "col")
        np.testing.assert_array_equal(result, expected)
    np.testing.assert_array_equal(xm.from_partial(part), expected)
    assert (
        xm.from_partial(part.astype("float32")).dtype
        == xm.from_partial(named.astype("float32")).dtype
        == "f4"
    )


def test_from_partial_refuses_other_sizes_and_asks_where_it_is_ambiguous():
    with pytest.raises(MuellerError, match="3 × 4 or 4 × 3"):
        xm.from_partial(np.ones((2, 4)))
    with pytest.raises(MuellerError, match="3 × 4 or 4 × 3"):
        xm.from_partial(xr.DataArray(np.ones((2, 4)), dims=("a", "b")), ("a", "b"))
    with pytest.raises(MuellerError, match="m12"):
        xm.from_partial(separate().drop_vars("m12"))
    array = xr.DataArray(np.ones((4, 3, 4)), dims=("c", "a", "b"))
    with pytest.raises(MuellerError, match="Cannot tell which dimensions"):
        xm.from_partial(array)
    assert xm.from_partial(array, ("b", "a")).isel(col=3).isnull().all()


def test_a_part_that_was_not_converted_is_told_the_way():
    for obj in (
        xr.DataArray(np.ones((5, 3, 4)), dims=("x", "row", "col")),
        separate().drop_vars(["m30", "m31", "m32", "m33"]),
    ):
        with pytest.raises(MuellerError, match="from_partial"):
            obj.mueller.physical_mask(partial=True)


@pytest.mark.parametrize("scale", [1, 1e-250, 1e250])
@pytest.mark.parametrize("part", LACKING)
def test_a_pure_matrix_comes_back(rng, part, scale):
    m = (
        scale
        * np.r_[oracle.of_rank(rng, 1, 2000), [np.eye(4), oracle.MIRROR, oracle.diattenuator([0.999, 0, 0])]]
    )
    measured = without(m, [part])
    whole = xm.complete(measured)
    np.testing.assert_allclose(whole / scale, m / scale, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(without(whole, [part]), measured)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_what_has_no_completion_stays_as_it_is(rng, dtype):
    polarizers = oracle.elliptic_polarizers(rng, 2000)
    m = np.r_[
        without(np.r_[polarizers, polarizers + 1e-3 * rng.standard_normal(polarizers.shape)], ["row"]),
        without([np.diag([1, 0.5, 0.5, 0.5]), -np.eye(4), np.zeros((4, 4))], ["column"]),
        without(oracle.of_rank(rng, 1, 10), ["row", "column"]),
        oracle.noisy_pure(rng, 0.001, 10),
    ].astype(dtype)
    np.testing.assert_array_equal(xm.complete(m), m)


def test_the_misfit_that_noise_allows(rng):
    m = without(
        oracle.retarder(*rng.uniform(0, 180, (3, 20000))) + 0.002 * rng.standard_normal((20000, 4, 4)),
        ["row"],
    )
    assert np.isfinite(xm.complete(m, noise=0.002)).all((1, 2)).mean() > 0.999
    assert np.isfinite(xm.complete(m, noise=0.0002)).all((1, 2)).mean() < 0.2
    with pytest.raises(MuellerError, match="not both"):
        xm.complete(m, 0.1, noise=0.002)


def test_the_woollam_counts(measured):
    film = xm.open_mueller(measured / "woollam_wvase.dat")
    assert [film.mueller.summary(tol=tol, partial=True).physical for tol in (1e-6, 1e-3, 1e-2)] == [
        15,
        324,
        1346,
    ]
    assert film.mueller.summary().no_data == 1352
    whole = film.mueller.complete()
    assert whole.mueller.summary().no_data == 2
    assert "missing_elements" in film.attrs.keys() - whole.attrs
