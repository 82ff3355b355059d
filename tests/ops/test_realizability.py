from functools import reduce
from operator import or_

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import xr_mueller as xm
from tests import oracle
from xr_mueller._core.apply import apply
from xr_mueller._core.operation import MATRIX_AND_TOL_INPUTS, Output, operation
from xr_mueller._math.realizability import CRITERIA, Method, m00_gain

every_method = pytest.mark.parametrize("method", oracle.METHODS)
both_dtypes = pytest.mark.parametrize("dtype", ["float64", "float32"])


def assert_verdicts(m, tol, methods=oracle.METHODS):
    """Against LAPACK, outside the band in which nothing is promised."""
    distance = oracle.margin(m) + tol
    clear = abs(distance) > 1e-12
    assert clear.any()
    for method in methods:
        np.testing.assert_array_equal(xm.physical_mask(m, method, tol)[clear], distance[clear] > 0, method)


def near_the_boundary(rng, rank, tol, count, closest=-11.9, furthest=-5):
    values = (
        rng.uniform(0.01, 1, (count, 4)) * 10.0 ** rng.integers(-3, 1, (count, 4)) * (np.arange(4) < rank)
    )
    offsets = 10.0 ** rng.uniform(closest, furthest, (count, 4)) * rng.choice([-1, 1, 1], (count, 4))
    small = (offsets - tol) * (np.arange(4) >= rank)
    values *= (1 - small.sum(-1, keepdims=True)) / values.sum(-1, keepdims=True)
    return oracle.with_eigenvalues(rng, values + small)


def test_all_criteria_are_tested():
    assert list(CRITERIA) == oracle.METHODS


@both_dtypes
@pytest.mark.parametrize("tol", [0, 1e-6, 0.02])
def test_against_exact_fractions(rng, tol, dtype):
    m = np.concatenate([near_the_boundary(rng, rank, tol, 25) for rank in (1, 2, 3)])
    m = (m * 10.0 ** (rng.uniform(-1, 1, (len(m), 1, 1)) * (100 if dtype == "float64" else 30))).astype(dtype)
    surely, maybe = (np.array([oracle.exactly_physical(x, tol + d) for x in m]) for d in (-1e-12, 1e-12))
    assert 5 < surely.sum() < len(m) - 5
    for method in oracle.METHODS:
        mask = xm.physical_mask(m, method, tol)
        assert (surely <= mask).all()
        assert (mask <= maybe).all()


@both_dtypes
@pytest.mark.parametrize("tol", [0, 1e-9, 1e-6, 1e-3, 0.3])
def test_near_the_boundary_at_every_rank(rng, tol, dtype):
    assert_verdicts(
        np.concatenate([near_the_boundary(rng, rank, tol, 4000) for rank in (1, 2, 3)]).astype(dtype), tol
    )


@pytest.mark.quick_cases(1)
@both_dtypes
def test_within_the_rounding_of_float32_from_the_boundary(rng, dtype):
    m = np.concatenate([near_the_boundary(rng, rank, 1e-6, 30000, -8, -5.5) for rank in (1, 2, 3)])
    assert_verdicts((m * 10.0 ** rng.uniform(-14, 14, (len(m), 1, 1))).astype(dtype), 1e-6)


@every_method
def test_doubles_that_float32_cannot_hold(method):
    tiny, huge = np.diag([1.4e-45, 1e-10, 1e-10, 1e-10]), np.diag([1, 1e39, 0, 0])
    assert xm.status(np.array([tiny, huge, 1e-50 * np.eye(4), 1e50 * np.eye(4)]), method).tolist() == [
        2,
        2,
        1,
        1,
    ]
    # Rounded to float32, this m00 would shrink by a quarter.
    tiny[0, 0], tiny[3, 3] = 1.9e-45, -1e-10
    needed = -oracle.margin(tiny)
    assert xm.physical_mask(tiny, method, 1.01 * needed)
    assert not xm.physical_mask(tiny, method, 0.99 * needed)


@both_dtypes
@pytest.mark.parametrize("noise", 10.0 ** np.arange(-9, -1))
def test_pure_matrices_with_noise(rng, noise, dtype):
    m = oracle.noisy_pure(rng, noise, 2000).astype(dtype)
    for tol in (0, 1e-6, noise):
        assert_verdicts(m, tol)


@every_method
@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_valid_matrices_pass(rng, rank, method):
    m = oracle.of_rank(rng, rank, 2000)
    assert xm.physical_mask(m, method, tol=0).all()
    assert xm.physical_mask(m.astype("float32"), method).all()


@every_method
@both_dtypes
def test_the_boundary_itself_is_physical(method, dtype):
    m = np.array(
        [np.eye(4), oracle.MIRROR, oracle.polarizer(0), np.diag([1, 1, 0, 0]), np.diag([3, 1, 1, -1])]
    )
    assert xm.physical_mask(m.astype(dtype), method, tol=0).all()
    assert xm.physical_mask(oracle.IMPOSSIBLE.astype(dtype), method, tol=0.5)
    assert not xm.physical_mask(oracle.IMPOSSIBLE.astype(dtype), method, tol=0.5 - 1e-11)


@every_method
@both_dtypes
def test_scale_does_not_matter(method, dtype):
    info = np.finfo(dtype)
    scales = np.append(2.0 ** np.arange(info.minexp - info.nmant, info.maxexp), [1e-13, 1e9, info.max])
    for matrix, verdict in ((np.eye(4), 1), (np.diag([1, 0, 0, 0]), 1), (oracle.IMPOSSIBLE, 2)):
        assert (xm.status((scales[:, None, None] * matrix).astype(dtype), method) == verdict).all()


@every_method
@both_dtypes
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_no_data_in_any_element_spoils_no_neighbour(method, dtype, bad):
    m = np.tile(np.diag([1, 0.5, 0.5, 0.5]).astype(dtype).ravel(), (16, 3, 1))
    m[np.arange(16), 1, np.arange(16)] = bad
    m = m.reshape(16, 3, 4, 4)
    assert (xm.status(m, method) == [1, 3, 1]).all()
    assert (xm.physical_mask(m, method, tol=10) == [True, False, True]).all()


@every_method
@both_dtypes
def test_zeros_negative_intensity_and_impossible_light(method, dtype):
    overpolarized, dark = np.zeros((2, 4, 4))
    overpolarized[:2, 0], dark[2, 3] = (1, 1.5), 1
    m = np.array(
        [np.zeros((4, 4)), -np.zeros((4, 4)), -np.eye(4), np.diag([-1, 0, 0, 0]), overpolarized, dark], dtype
    )
    assert xm.status(m, method).tolist() == [3, 3, 2, 2, 2, 2]


@both_dtypes
@given(data=st.data())
def test_any_numbers_at_all(dtype, data):
    numbers = st.floats(width=np.finfo(dtype).bits, allow_nan=False, allow_infinity=False)
    m = data.draw(arrays(dtype, (4, 4), elements=numbers, fill=st.just(0)))
    m[0, 0] = data.draw(st.sampled_from([m[0, 0], abs(m).max()]))
    expected = oracle.exactly_physical(m, 1e-6)
    assert [xm.physical_mask(m, method) for method in oracle.METHODS] == [expected] * 5


@operation((Output("yes", "", dtype="bool"), Output("no", "", dtype="bool")), MATRIX_AND_TOL_INPUTS)
def _opinion(m, tol, *, method: Method = "cholesky"):
    opinions = [judge(m, m00_gain(tol)) for judge in CRITERIA[method]]
    return reduce(or_, [each.yes for each in opinions]), reduce(or_, [each.no() for each in opinions])


@pytest.mark.quick_cases(1)
@every_method
@both_dtypes
def test_each_criterion_decides_tissue_by_itself(method, dtype):
    cube = xm.phantom({"y": 200, "x": 250}, dtype).compute()
    yes, no = apply(_opinion, cube.mueller_matrix.values, 1e-6, method=method).values()
    bad = cube.nonphysical.values
    assert (yes | no).mean() >= 0.999
    assert no[bad].mean() > 0.9
    assert not (yes & bad).any()
    assert not (no & ~bad).any()


def test_passive(rng):
    m = oracle.of_rank(rng, 2, 3000) * rng.uniform(0.4, 1.1, (3000, 1, 1))
    gains = m[:, :1, 0] + np.stack(
        [np.linalg.norm(m[:, 0, 1:], axis=1), np.linalg.norm(m[:, 1:, 0], axis=1)], 1
    )
    assert ((gains[:, 0] <= 1) != (gains[:, 1] <= 1)).any()
    np.testing.assert_array_equal(xm.passive_mask(m), (gains <= 1 + 1e-6).all(1))
    assert xm.passive_mask(np.array([np.eye(4), oracle.polarizer(30)]), tol=0).all()
    assert not xm.passive_mask(0.1 * oracle.IMPOSSIBLE)
