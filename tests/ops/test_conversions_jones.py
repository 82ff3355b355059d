"""`to_jones` and `psi_delta`."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle


def random_jones(rng, count):
    return rng.standard_normal((count, 2, 2)) + 1j * rng.standard_normal((count, 2, 2))


@pytest.mark.parametrize("scale", [1, 1e-140, 1e140])
def test_a_jones_matrix_comes_back_but_for_its_phase(rng, scale):
    jones = random_jones(rng, 500)
    jones[:100, 0, 0], jones[:50, 0, 1] = 0, 0
    first = jones.reshape(-1, 4)[np.arange(500), (jones.reshape(-1, 4) != 0).argmax(1)]
    expected = jones * (abs(first) / first)[:, None, None]
    np.testing.assert_allclose(xm.to_jones(xm.from_jones(scale * jones)) / scale, expected, atol=1e-11)


def test_it_is_the_dominant_component(rng):
    m = np.r_[oracle.of_rank(rng, 4, 200), oracle.noisy_pure(rng, 0.05, 200)]
    values, vectors = np.linalg.eigh(oracle.coherency(m))
    u = vectors[..., -1]
    dominant = oracle.mueller(values[:, -1, None, None] * u[:, :, None] * u[:, None].conj())
    array = xr.DataArray(m, dims=("x", "row", "col")).chunk(x=150)
    np.testing.assert_allclose(xm.from_jones(array.mueller.to_jones()), dominant, atol=1e-10)


def test_nan_where_no_component_dominates():
    m = np.array([np.diag([1, 0, 0, 0]), -np.eye(4), np.zeros((4, 4)), np.full((4, 4), np.nan), np.eye(4)])
    assert np.isnan(xm.to_jones(m)).all((1, 2)).tolist() == [True] * 4 + [False]
    assert np.isnan(xm.psi_delta(m)["psi"]).tolist() == [True] * 4 + [False]


def test_the_three_pairs(rng):
    jones = random_jones(rng, 1000)
    angles = xm.psi_delta(xm.from_jones(jones))
    for suffix, (i, j) in {"": (0, 0), "_ps": (0, 1), "_sp": (1, 0)}.items():
        ratio = jones[:, i, j] / jones[:, 1, 1]
        np.testing.assert_allclose(angles[f"psi{suffix}"], np.degrees(np.arctan(abs(ratio))), atol=1e-9)
        np.testing.assert_allclose(angles[f"delta{suffix}"], np.angle(ratio, deg=True) % 360, atol=1e-9)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_isotropic_sample_by_the_textbook(dtype):
    psi, delta = np.meshgrid([10.0, 45, 80], [0.0, 1e-3, 90, 180, 270, 359.999])
    m = np.zeros((*psi.shape, 4, 4))
    n, s = np.cos(np.radians(2 * psi)), np.sin(np.radians(2 * psi)) * np.exp(1j * np.radians(delta))
    m[..., 0, 0], m[..., 1, 1], m[..., 0, 1], m[..., 1, 0] = 1, 1, -n, -n
    m[..., 2, 2], m[..., 3, 3], m[..., 2, 3], m[..., 3, 2] = s.real, s.real, s.imag, -s.imag
    angles = xm.psi_delta(m.astype(dtype))
    np.testing.assert_allclose([angles["psi"], angles["delta"]], [psi, delta], atol=1e-4)
    assert (angles["psi_ps"] < 1e-9).all()
    assert np.isnan([angles["delta_ps"], angles["delta_sp"]]).all()


def test_polarizers_have_no_delta():
    angles = xm.psi_delta(oracle.polarizer([0, 90]))
    np.testing.assert_allclose([angles["psi"], angles["delta"]], [[90, 0], [np.nan] * 2], atol=1e-9)
    np.testing.assert_allclose(angles["psi_ps"], [np.nan, 0], atol=1e-9)


def test_the_horiba_instruments_own_angles(measured):
    gold = xm.open_mueller(measured / "horiba.spe")
    angles = gold.mueller.psi_delta()
    assert abs(angles.psi - gold.psi).max() < 0.007
    assert abs(angles.delta - gold.delta).max() < 0.03
