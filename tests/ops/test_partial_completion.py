"""A completed row is that of the best pure fit, and does not change the verdict."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import least_squares

import xr_mueller as xm
from tests import oracle

SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


def of_jones(j):
    return np.einsum("iab,...bc,jcd,...ad->...ij", SIGMA, j, SIGMA, j.conj(), optimize=True).real / 2


def random_jones(rng, count):
    """Scaled so that m00 is 1."""
    j = rng.normal(size=(count, 2, 2)) + 1j * rng.normal(size=(count, 2, 2))
    return j * np.sqrt(2) / np.linalg.norm(j, axis=(1, 2), keepdims=True)


def three_rows(rng, m, noise):
    measured = m + noise * rng.standard_normal(m.shape)
    measured[..., 3, :] = np.nan
    return measured


def test_the_row_is_that_of_a_least_squares_fit(rng):
    jones = random_jones(rng, 20)
    measured = three_rows(rng, of_jones(jones), 1e-3)

    def matrix(parameters):
        return of_jones(parameters.view(complex).reshape(2, 2))

    for start, rows, whole in zip(jones, measured, xm.complete(measured), strict=True):
        fit = least_squares(lambda p, rows=rows: (matrix(p) - rows)[:3].ravel(), start.view(float).ravel())
        np.testing.assert_allclose(whole[3], matrix(fit.x)[3], rtol=0, atol=3e-5)


@pytest.mark.parametrize(("noise", "most_empty"), [(1e-5, 0.001), (1e-3, 0.002), (1e-2, 0.08)])
@pytest.mark.parametrize("part", ["row", "column"])
def test_pure_samples_pass_at_their_own_noise(rng, part, noise, most_empty):
    measured = three_rows(rng, of_jones(random_jones(rng, 10_000)), noise)
    whole = xm.complete(measured if part == "row" else measured.swapaxes(1, 2), noise=noise)
    empty = np.isnan(whole).any((1, 2))
    assert empty.mean() < most_empty
    assert (oracle.margin(whole[~empty]) < -xm.noise_tolerance(noise)).mean() < 0.001


@pytest.mark.parametrize("options", [{}, {"noise": 0.0}, {"noise": 1e-12}])
def test_exact_float32_data_is_completed_and_passes(rng, options):
    m = of_jones(random_jones(rng, 20_000))
    whole = xm.complete(three_rows(rng, m, 0).astype("float32"), **options)
    assert xm.physical_mask(whole).all()
    np.testing.assert_allclose(whole, m, rtol=0, atol=1e-5)


def test_a_strong_diattenuator_gets_the_right_sign(rng):
    """Its q of 0.01 is no more than the closed formula's error, and yet the three rows tell."""
    m = oracle.retarder(*rng.uniform(0, 180, (3, 2000))) @ of_jones(np.diag([np.sqrt(2), 0.07 + 0j]))
    error = abs(xm.complete(three_rows(rng, m, 1e-3)) - m)[:, 3].max(1)
    assert (error < 0.1).all()


def test_each_matrix_is_completed_at_its_own_noise(rng):
    m = three_rows(rng, oracle.retarder(*rng.uniform(0, 180, (3, 4))), 1e-3)
    data = xr.DataArray(m, dims=("n", "row", "col"))
    noise = xr.DataArray([1e-3, 1e-6, np.nan, 0.1], dims="n")
    for level in (noise, noise.chunk(2)):
        assert data.mueller.complete(noise=level).notnull().all(["row", "col"]).values.tolist() == [
            1,
            0,
            0,
            1,
        ]
    np.testing.assert_array_equal(xm.complete(m, noise=noise.values), data.mueller.complete(noise=noise))


def test_a_row_does_not_depend_on_the_neighbours(rng):
    m = three_rows(rng, of_jones(random_jones(rng, 500)), 0.01)
    np.testing.assert_array_equal(xm.complete(m[::-1][1:]), xm.complete(m)[::-1][1:])
