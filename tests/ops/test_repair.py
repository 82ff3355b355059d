import numpy as np
import pytest

import xr_mueller as xm
from tests import oracle

every_repair = pytest.mark.parametrize("method", ["nearest", "clip", "dominant"])


def by_numpy(m, method):
    values, u = np.linalg.eigh(oracle.coherency(m))
    if method == "dominant":
        values[:, :3] = 0
    elif method == "nearest":
        low, high = np.zeros((len(m), 1)), values[:, 3:]
        for _ in range(80):
            theta = (low + high) / 2
            too_much = np.maximum(values - theta, 0).sum(1, keepdims=True) > m[:, :1, 0]
            low, high = np.where(too_much, theta, low), np.where(too_much, high, theta)
        values -= theta
    return oracle.mueller((u * np.maximum(values, 0)[:, None]) @ u.conj().swapaxes(1, 2))


@pytest.fixture
def m(rng):
    noisy = [oracle.noisy_pure(rng, noise, 300) for noise in (1e-11, 1e-8, 1e-5, 1e-3, 0.01, 0.1)]
    return np.concatenate([*noisy, oracle.mixed(500)])


@every_repair
def test_against_numpy(m, method):
    np.testing.assert_allclose(xm.repair(m, method, tol=0), by_numpy(m, method), rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", ["nearest", "clip"])
def test_where_eigenvalues_nearly_meet(rng, method):
    m = oracle.with_close_rates(rng, 20_000)
    m = m[oracle.margin(m) < -1e-12]
    repaired = xm.repair(m, method, tol=0)
    np.testing.assert_allclose(repaired, by_numpy(m, method), rtol=0, atol=1e-13)
    assert oracle.margin(repaired).min() > -1e-14


@every_repair
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("tol", [0, 1e-6])
def test_the_result_is_physical_and_final(rng, m, method, dtype, tol):
    m[::7, 0, 0] = 1e-9
    repaired = xm.repair((m * 10.0 ** rng.uniform(-20, 20, (len(m), 1, 1))).astype(dtype), method, tol)
    assert oracle.margin(repaired).min() > -tol - 1e-14
    assert xm.physical_mask(repaired, tol=tol).all()
    assert xm.repair(repaired, method, tol).tobytes() == repaired.tobytes()
    stored = repaired.astype("float32")
    assert xm.physical_mask(stored).all()
    assert xm.repair(stored, method).tobytes() == stored.tobytes()


@pytest.mark.parametrize("method", ["nearest", "clip"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_physical_matrices_pass_bit_for_bit(m, method, dtype):
    m = m.astype(dtype)
    m[::5, 1, 2] = -0.0
    good = oracle.margin(m) >= -0.002
    repaired = xm.repair(m, method, tol=0.002)
    assert repaired[good].tobytes() == xm.filter(m, tol=0.002)[good].tobytes() == m[good].tobytes()
    assert (repaired[~good] != m[~good]).any((1, 2)).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_nearest_keeps_m00_exactly(m, dtype):
    np.testing.assert_array_equal(xm.repair(m.astype(dtype))[:, 0, 0], m[:, 0, 0].astype(dtype))


@every_repair
def test_what_has_no_repair_becomes_nan(method):
    m = np.array(
        [
            -np.eye(4),
            np.diag([0, 1, 1, 1]),
            np.zeros((4, 4)),
            np.diag([1, 1, np.nan, 1]),
            np.eye(4) + np.diag([np.inf, 0, 0, 0]),
        ]
    )
    assert np.isnan(xm.repair(m, method)).all()
