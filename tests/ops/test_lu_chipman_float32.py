"""float32 data is decomposed in float32 arithmetic, within stated bounds of what float64 gives."""

import numpy as np
import pytest

import xr_mueller as xm
from tests import oracle
from tests.ops.test_lu_chipman import SINGULAR, unit_vectors

N = 20_000
ANGLES = {"diattenuation_azimuth", "retardance", "linear_retardance", "azimuth", "optical_rotation"}


def powers(rng, low, high, *shape):
    return 10 ** rng.uniform(low, high, (N, *shape))


def composed(rng, kept=None, d=None, delta=None):
    """From a depolarizer's singular values, a diattenuation and a linear retardance. All else is random."""
    kept = (rng.uniform(0.2, 1, (N, 3)) if kept is None else kept) * rng.choice([-1, 1], (N, 1))
    d = rng.uniform(0, 0.9, (N, 1)) if d is None else d
    delta = powers(rng, -1, 2.25) if delta is None else delta
    axes = oracle.retarder(*rng.uniform(0, 180, (3, N)))
    depolarizer = axes @ oracle.bordered(kept[:, None] * np.eye(3)) @ axes.swapaxes(1, 2)
    depolarizer[:, 1:, 0] = unit_vectors(rng, N) * powers(rng, -3, 0, 1)
    retarder = oracle.retarder(delta, rng.uniform(0, 180, N), rng.uniform(-90, 90, N))
    return depolarizer @ retarder @ oracle.diattenuator(unit_vectors(rng, N) * d)


FAMILIES = {
    "tissue": lambda rng: xm.phantom({"y": 100, "x": 200}, "float64").mueller_matrix.values,
    "pure": lambda rng: oracle.of_rank(rng, 1, N),
    "noisy pure": lambda rng: oracle.noisy_pure(rng, powers(rng, -7, -1, 1, 1), N),
    "far outside": lambda rng: oracle.mixed(N) * np.where(np.eye(4)[:, :1], 1, powers(rng, -1, 3, 1, 1)),
    "little retardance": lambda rng: composed(rng, delta=powers(rng, -4, 1)),
    "nearly half a wave": lambda rng: composed(rng, delta=180 - powers(rng, -4, 1)),
    "nearly singular": lambda rng: composed(rng, kept=powers(rng, -8, 0, 3)),
    "nearly of rank one": lambda rng: composed(rng, kept=powers(rng, -2.5, -0.5, 3) ** [0, 1, 1]),
    "nearly depolarized": lambda rng: composed(rng, kept=powers(rng, -9, 0, 1) * rng.uniform(0.3, 1, (N, 3))),
    "nearly a polarizer": lambda rng: composed(rng, d=1 - powers(rng, -8, 0, 1)),
    "nearly no diattenuator": lambda rng: composed(rng, d=powers(rng, -7, -5, 1)),
    "clustered": lambda rng: oracle.with_eigenvalues(
        rng, 0.25 + powers(rng, -8, -1, 1) * rng.normal(size=(N, 4))
    ),
    "close rates": lambda rng: oracle.with_close_rates(rng, N),
    "at the ends of the angles": lambda rng: oracle.retarder(
        rng.uniform(1, 179, N), powers(rng, -7, -1) * rng.choice([-1, 0, 1], N), 90 + rng.normal(0, 1e-4, N)
    ),
    "singular": lambda rng: np.concatenate([m.reshape(-1, 4, 4) for m in SINGULAR.values()]),
}


def assert_within_bounds(m, **options):
    """The factors take float64 arithmetic, with the conventions of float32 data for what counts as zero."""
    assert abs((xm.eigenvalues(m) - oracle.eigenvalues(m).astype("float32")) / m[..., :1, 0]).max() <= 2e-6
    exact = xm.lu_chipman(m, factors=True, **options)
    for name, values in xm.lu_chipman(m, **options).items():
        np.testing.assert_allclose(values, exact[name], 0, 0.01 if name in ANGLES else 1e-5, err_msg=name)


@pytest.mark.quick_cases(6)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("decades", [0, 34])
def test_the_bounds_hold(rng, family, decades):
    m = FAMILIES[family](rng).reshape(-1, 4, 4)
    assert_within_bounds((m * 10 ** rng.uniform(-decades, decades, (len(m), 1, 1))).astype("float32"))


def test_in_reflection_and_in_reverse(rng):
    assert_within_bounds(composed(rng).swapaxes(1, 2).astype("float32"), reflection=True, reverse=True)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("file", ["imaging.nc", "radar.nc", "wafer.nc"])
def test_on_measured_data(measured, file):
    assert_within_bounds(xm.to_matrix(xm.open_mueller(measured / file)).values.astype("float32"))


def test_tissue_against_float64_data():
    m = xm.phantom({"y": 100, "x": 200}, "float32").mueller_matrix.values
    exact = xm.lu_chipman(m.astype("float64"))
    for name, values in xm.lu_chipman(m).items():
        np.testing.assert_allclose(values, exact[name], 0, 0.01 if name in ANGLES else 1e-5, err_msg=name)


def test_what_is_diagonal_stays_exact():
    m = np.array([np.eye(4), oracle.IMPOSSIBLE, 3 * oracle.polarizer(0)], "float32")
    assert xm.eigenvalues(m).tolist() == [[1, 0, 0, 0], [0.5, 0.5, 0.5, -0.5], [1.5, 0, 0, 0]]


@pytest.mark.filterwarnings("error")
def test_no_data_is_nan():
    m = xm.phantom({"x": 9}, "float32").mueller_matrix.values
    m[1, 2, 3], m[3, 3, 1], m[5], m[7, 0, 0] = np.nan, np.inf, 0, np.inf
    for values in (xm.eigenvalues(m), *xm.lu_chipman(m).values()):
        assert np.isnan(values[1::2]).all()
        assert np.isfinite(values[::2]).all()
