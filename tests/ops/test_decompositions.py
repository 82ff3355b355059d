import numpy as np
import pytest

import xr_mueller as xm
from tests import oracle

SPECTRA = {
    "random": lambda rng: rng.uniform(-0.2, 1, (2000, 4)) + np.array([1, 0, 0, 0]),
    "pure": lambda rng: np.tile([1.0, 0, 0, 0], (2000, 1)),
    "two pairs": lambda rng: np.tile([0.4, 0.4, 0.1, 0.1], (2000, 1)),
    "all equal": lambda rng: np.full((2000, 4), 0.25),
    "clustered": lambda rng: 0.25 + rng.standard_normal((2000, 4)) * 10.0 ** rng.uniform(-16, -2, (2000, 1)),
    "graded": lambda rng: 10.0 ** (-np.arange(4) * rng.uniform(0, 8, (2000, 1))),
}


@pytest.fixture(params=[*SPECTRA, "sparse", "close rates"])
def m(request, rng):
    if request.param == "close rates":
        return oracle.with_close_rates(rng, 20000)
    if request.param == "sparse":
        m = rng.choice([0, 0, 0, 1, -1, 0.5, 1e-9], (20000, 4, 4))
        m[:, 0, 0] = 1
        return m
    return oracle.with_eigenvalues(rng, SPECTRA[request.param](rng)) * 10.0 ** rng.uniform(
        -100, 100, (2000, 1, 1)
    )


def test_eigenvalues_and_margin_agree_with_lapack(m):
    assert abs((xm.eigenvalues(m) - oracle.eigenvalues(m)) / m[:, :1, 0]).max() < 1e-13
    np.testing.assert_allclose(xm.margin(m), oracle.margin(m), rtol=0, atol=1e-13)


def test_ideal_elements_are_exact():
    m = np.array([np.eye(4), np.diag([1, 0.5, 0.5, 0]), np.diag([1, 0.75, 0.5, 0.25]), oracle.polarizer(0)])
    assert xm.eigenvalues(m).tolist() == [
        [1, 0, 0, 0],
        [0.5, 0.25, 0.25, 0],
        [0.625, 0.25, 0.125, 0],
        [0.5, 0, 0, 0],
    ]
    assert not xm.margin(m).any()


def test_cloude_components_are_pure_and_add_up(m):
    weight, pure = xm.cloude(m).values()
    np.testing.assert_allclose(np.einsum("nk,nkij->nij", weight, pure), m / m[:, :1, :1], rtol=0, atol=1e-13)
    np.testing.assert_allclose(weight, oracle.eigenvalues(m) / m[:, :1, 0], rtol=0, atol=1e-13)
    assert abs(oracle.eigenvalues(pure[:200]) - [1, 0, 0, 0]).max() < 1e-13
    assert (pure[..., 0, 0] == 1).all()


def test_coherency():
    m = oracle.mixed(100)
    np.testing.assert_allclose(xm.coherency(m), oracle.coherency(m), rtol=0, atol=1e-15)
    assert xm.coherency(m.astype("float32")).dtype == np.complex64


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_purity(rng, rank):
    m = 7 * oracle.of_rank(rng, rank, 1000)
    l0, l1, l2, l3 = shares = oracle.eigenvalues(m).T / 7
    expected = {
        "p1": l0 - l1,
        "p2": l0 + l1 - 2 * l2,
        "p3": l0 + l1 + l2 - 3 * l3,
        "depolarization_index": np.sqrt(((m**2).sum((1, 2)) - 49) / (3 * 49)),
        "entropy": -(shares[:rank] * np.log(shares[:rank])).sum(0) / np.log(4),
    }
    result = xm.purity(m)
    assert list(result) == list(expected)
    for name, values in result.items():
        np.testing.assert_allclose(values, expected[name], rtol=0, atol=1e-12)
        assert ((values >= 0) & (values <= 1)).all()


@pytest.mark.filterwarnings("error")
def test_purity_hides_no_negative_eigenvalue():
    result = xm.purity(np.array([oracle.IMPOSSIBLE, np.eye(4), np.diag([1, 1.001, 1, 1])]))
    assert all(np.isnan(values).tolist() == [True, False, True] for values in result.values())
    assert result["entropy"][1] == 0
    assert 0.99 < xm.purity(np.diag([1, 1.001, 1, 1]), tol=0.01)["p1"] <= 1


def test_a_negative_intensity_has_a_negative_margin():
    assert xm.margin(-np.eye(4)) == -1
    assert np.isnan(xm.normalize(-np.eye(4))).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "function", [xm.margin, xm.eigenvalues, xm.cloude, xm.purity, xm.repair, lambda m: xm.lu_chipman(m, True)]
)
def test_only_the_pixel_without_data_is_nan(function):
    m = xm.phantom({"x": 7}, "float64").mueller_matrix.values
    m[1, 2, 3], m[3, 3, 1], m[5] = np.nan, np.inf, 0
    before = m.copy()
    result = function(m)
    for values in result.values() if isinstance(result, dict) else [result]:
        assert np.isnan(values[1::2]).all()
        assert np.isfinite(values[::2]).all()
    np.testing.assert_array_equal(m, before)
