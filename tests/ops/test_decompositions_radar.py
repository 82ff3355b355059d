"""`h_a_alpha`, `to_coherency` and `to_covariance`."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from xr_mueller import MuellerError

U = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]]) / np.sqrt(2)


def expected(m):
    values, vectors = np.linalg.eigh(2 * U @ oracle.coherency(m) @ U.T)
    p = np.maximum(values, 1e-300) / values.sum(-1, keepdims=True)
    alpha = np.degrees(np.arccos(np.minimum(abs(vectors[:, 0]), 1)))
    return (
        -(p * np.log(p)).sum(-1) / np.log(3),
        (p[:, 1] - p[:, 0]) / (p[:, 1] + p[:, 0]),
        (p * alpha).sum(-1),
    )


@pytest.mark.parametrize("scale", [1, 1e-300, 1e300])
@pytest.mark.parametrize("rank", [2, 3, 4])
def test_against_eigh(rng, rank, scale):
    m = oracle.of_rank(rng, rank, 1000)
    np.testing.assert_allclose(list(xm.h_a_alpha(scale * m).values()), expected(m), rtol=0, atol=1e-9)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_canonical_targets(dtype):
    plate, dihedral, dipole = (xm.from_jones(np.diag(pair)) for pair in ([1, 1], [1, -1], [1, 0]))
    volume, noise = (xm.from_coherency(np.diag(t)) for t in ([2, 1, 1], [1, 1, 1]))
    result = xm.h_a_alpha(np.array([plate, dihedral, dipole, volume, noise], dtype))
    np.testing.assert_allclose(result["alpha"], [0, 90, 45, 45, 60], atol=1e-5)
    np.testing.assert_allclose(result["radar_entropy"], [0, 0, 0, 1.5 * np.log(2) / np.log(3), 1], atol=1e-6)
    np.testing.assert_allclose(result["anisotropy"], [np.nan] * 3 + [0, 0], atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_single_looks_have_no_anisotropy(rng, dtype):
    k = rng.standard_normal((5000, 3)) + 1j * rng.standard_normal((5000, 3))
    result = xm.h_a_alpha(xm.from_coherency(k[:, :, None] * k[:, None].conj()).astype(dtype))
    assert np.isnan(result["anisotropy"]).all()
    assert (result["radar_entropy"] < 1e-5).all()
    np.testing.assert_allclose(
        result["alpha"], np.degrees(np.arccos(abs(k[:, 0]) / np.linalg.norm(k, axis=1))), atol=1e-3
    )


def test_a_negative_eigenvalue_is_not_hidden():
    not_reciprocal = xm.from_jones(np.array([[0, 1], [-1, 0]]))
    m = np.array(
        [xm.from_coherency(np.diag([1, 1, -0.01])), -np.eye(4), np.zeros((4, 4)), not_reciprocal, np.eye(4)]
    )
    for name in ("alpha", "radar_entropy"):
        assert np.isnan(xm.h_a_alpha(m)[name]).tolist() == [True] * 4 + [False]


def test_the_means_of_a_scene(measured):
    for folder in ("T3", "C3"):
        means = xm.open_mueller(measured / "polsarpro" / folder).mueller.h_a_alpha().astype(float).mean()
        np.testing.assert_allclose([means.radar_entropy, means.anisotropy], [0.73747, 0.52551], atol=1e-5)
        np.testing.assert_allclose(means.alpha, 41.387, atol=1e-3)


@pytest.mark.parametrize("size", [3, 4])
@pytest.mark.parametrize("kind", ["coherency", "covariance"])
def test_there_and_back(rng, kind, size):
    k = rng.standard_normal((50, size, 6)) + 1j * rng.standard_normal((50, size, 6))
    given = xr.DataArray(k @ k.conj().swapaxes(1, 2), dims=("x", "i", "j"))
    m = (back := getattr(xm, f"from_{kind}"))(given)
    there = getattr(m.mueller, f"to_{kind}")(size)
    np.testing.assert_allclose(there, given, atol=1e-13)
    xr.testing.assert_allclose(back(there), m)
    with pytest.raises(MuellerError, match=f"Use from_{kind}"):
        (xm.from_covariance if kind == "coherency" else xm.from_coherency)(there)


def test_t3_is_that_of_the_formula_and_needs_data(rng):
    m = oracle.of_rank(rng, 4, 20)
    m[0, 3, 0] = np.nan
    np.testing.assert_allclose(xm.to_coherency(m)[1:], 2 * U @ oracle.coherency(m[1:]) @ U.T, atol=1e-15)
    assert np.isnan(xm.to_coherency(m)[0]).all()


@pytest.mark.parametrize("size", [2, "3", None, 3.5, [3]])
def test_another_size_is_refused(size):
    with pytest.raises(MuellerError, match="Choose 3 or 4"):
        xm.to_covariance(np.eye(4), size)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_tolerance_admits_cut_mantissas(rng, dtype):
    k = rng.standard_normal((2000, 3, 2)) + 1j * rng.standard_normal((2000, 3, 2))
    exact = np.ascontiguousarray(k @ k.conj().swapaxes(1, 2), "c8")
    cut = (exact.view("u4") & 0xFFFFF000).view("c8")
    m = xr.DataArray(xm.from_coherency(cut).astype(dtype), dims=("x", "row", "col"))
    assert m.mueller.h_a_alpha().alpha.isnull().mean() > 0.2
    admitted = m.mueller.h_a_alpha(tol=1e-3)
    np.testing.assert_allclose(
        admitted.radar_entropy, expected(xm.from_coherency(exact.astype(complex)))[0], atol=0.01
    )

    smallest = np.linalg.eigvalsh(cut.astype(complex))[:, 0] / (2 * m.values[:, 0, 0])
    for factor, is_admitted in ((0.9, False), (1.1, True)):
        alpha = m.mueller.h_a_alpha(xr.DataArray(abs(smallest) * factor, dims="x")).alpha
        assert (alpha.notnull()[smallest < -1e-5] == is_admitted).all()
