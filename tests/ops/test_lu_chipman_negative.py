"""``lu_chipman(negative="smallest")``, against numpy's `svd` and another library's results."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller as xm
from tests import oracle


def retarders_by_svd(m):
    m = m.astype(float) / m[:, :1, :1]
    m_prime = (m @ np.linalg.inv(oracle.diattenuator(m[:, 0, 1:])))[:, 1:, 1:]
    u, values, vt = np.linalg.svd(m_prime)
    u[:, :, 2] *= np.linalg.det(u @ vt)[:, None]
    return u @ vt, values


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_of_a_small_singular_value_does_not_move_the_retarder(sign):
    m = np.diag([1, 0.2, 0.15, sign * 0.005]) @ oracle.retarder(20, 30)
    result = xm.lu_chipman(m, negative="smallest")
    assert_allclose([result[name] for name in ("retardance", "linear_retardance", "azimuth")], [20, 20, 30])
    assert_allclose(result["depolarization"], 1 - 0.355 / 3)
    assert round(xm.lu_chipman(m)["retardance"]) == (20 if sign > 0 else 180)


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_physical_matrices_against_svd(rng, rank):
    m = oracle.of_rank(rng, rank, 500)
    result = xm.lu_chipman(m, factors=True, negative="smallest")
    retarders, values = retarders_by_svd(m)
    assert_allclose(result["retarder"][:, 1:, 1:], retarders, atol=1e-10)
    assert_allclose(result["depolarization"], 1 - values.sum(1) / 3, atol=1e-10)
    assert_allclose(result["depolarizer"] @ result["retarder"] @ result["diattenuator"], m, atol=1e-12)


def test_float32_and_positive_determinants_give_the_same(rng):
    m = oracle.of_rank(rng, 4, 2000).astype("float32")
    single, double = (xm.lu_chipman(each, negative="smallest") for each in (m, m.astype(float)))
    default = xm.lu_chipman(m.astype(float))
    is_positive = np.linalg.det(m.astype(float)) > 0
    assert 0.2 < is_positive.mean() < 0.8
    for name in default:
        assert_allclose(single[name], double[name], atol=0.01 if default[name].max() > 2 else 1e-5)
        assert_array_equal(double[name][is_positive], default[name][is_positive])


@pytest.mark.parametrize(
    "d", [[0.3, 0.3, -0.3], [0.5, 0.2, -0.2], [0.3, 0.3, -0.1], [0.5, 0.2, 0], [0.5, 0, 0], [0, 0, 0]]
)
def test_equal_and_zero_singular_values_give_valid_factors(rng, d):
    before, after = (oracle.retarder(*rng.uniform(0, 180, (3, 50))) for _ in range(2))
    m = np.concatenate([after @ np.diag([1, *d]) @ before, [np.diag([1, *d])]])
    result = xm.lu_chipman(m, factors=True, negative="smallest")
    m_delta, m_r = result["depolarizer"][:, 1:, 1:], result["retarder"][:, 1:, 1:]
    assert_allclose(m_delta @ m_r, m[:, 1:, 1:], atol=1e-13)
    assert_allclose(m_delta, m_delta.swapaxes(1, 2), atol=1e-10)
    assert_allclose(np.linalg.eigvalsh(m_delta), np.tile(sorted(d), (len(m), 1)), atol=1e-10)
    assert_allclose(np.linalg.det(m_r), 1)


def test_polarizers_keep_their_factors(rng):
    m = oracle.elliptic_polarizers(rng, 50)
    result = xm.lu_chipman(m, factors=True, negative="smallest")
    assert_allclose(result["depolarizer"] @ result["retarder"] @ result["diattenuator"], m, atol=1e-7)


def test_together_with_reflection_and_reverse(rng):
    m = oracle.of_rank(rng, 4, 100)
    result = xm.lu_chipman(m, factors=True, reflection=True, reverse=True, negative="smallest")
    retarders, _ = retarders_by_svd((oracle.MIRROR @ m).swapaxes(1, 2))
    assert_allclose(result["retarder"][:, 1:, 1:], retarders.swapaxes(1, 2), atol=1e-10)


def test_the_retardance_of_libmpmuelmat(measured, tissue_matrices):
    assert (np.linalg.det(tissue_matrices) < 0).sum() == 234
    theirs = np.load(measured / "tissue" / "MM.npz")["totR"].ravel()
    assert_allclose(xm.lu_chipman(tissue_matrices, negative="smallest")["retardance"], theirs, atol=1e-10)


def test_the_pipeline_takes_the_option(rng, tmp_path):
    source = xr.DataArray(
        oracle.of_rank(rng, 4, 30), dims=("x", "row", "col"), name="mueller_matrix"
    ).to_dataset()
    xm.filter_store(source, tmp_path / "maps.zarr", add="retardance:negative=smallest")
    expected = source.mueller.lu_chipman(negative="smallest").retardance
    assert_array_equal(xr.open_zarr(tmp_path / "maps.zarr").retardance, expected)
    with pytest.raises(xm.MuellerError, match="'all' or 'smallest'"):
        source.mueller.lu_chipman(negative="last")
