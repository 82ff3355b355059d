"""`symmetric`, against known factors and against numpy's `eig`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import xr_mueller as xm
from tests import oracle
from tests.oracle import bordered, diattenuator

G = np.diag([1.0, -1, -1, -1])
PARAMETERS = ["symmetric_d1", "symmetric_d2", "symmetric_d3", "input_diattenuation", "output_diattenuation"]
FACTORS = [
    "output_diattenuator",
    "output_retarder",
    "symmetric_depolarizer",
    "input_retarder",
    "input_diattenuator",
]

both_dtypes = pytest.mark.parametrize(("dtype", "atol"), [("float64", 1e-9), ("float32", 1e-4)])


def parameters(m):
    result = xm.symmetric(m)
    assert list(result) == PARAMETERS
    return np.stack(list(result.values()), -1)


def by_eig(m):
    m = m.astype(float)
    values, vectors = np.linalg.eig(G @ m.swapaxes(1, 2) @ G @ m)
    order = np.argsort(-values.real, axis=1)
    values = np.take_along_axis(values, order, 1)
    s = np.take_along_axis(vectors, order[:, None, :1], 2).real
    d = np.sqrt(abs(values[:, 1:] / values[:, :1]))
    d[:, 2] *= np.sign(np.linalg.det(m))
    with np.errstate(divide="ignore"):
        return np.c_[d, *(np.linalg.norm(v[:, 1:], axis=1) / abs(v[:, 0]) for v in (s, m @ s))]


def create_factors(rng, diagonal, max_turn=np.pi, count=300):
    def vectors(max_length):
        v = rng.standard_normal((count, 3))
        return v / np.linalg.norm(v, axis=1, keepdims=True) * rng.uniform(0, max_length, (count, 1))

    first, second = (bordered(Rotation.from_rotvec(vectors(max_turn)).as_matrix()) for _ in range(2))
    depolarizer = np.tile(3.0 * np.diag(diagonal), (count, 1, 1))
    return [diattenuator(vectors(0.8)), second, depolarizer, first, diattenuator(vectors(0.8))]


def product(factors):
    a, b, c, d, e = (np.asarray(factor, float) for factor in factors)
    return a @ b @ c @ d @ e


def total_turn(second, first):
    return sum(Rotation.from_matrix(each[:, 1:, 1:]).magnitude() for each in (second, first))


@both_dtypes
@pytest.mark.parametrize("d3", [0.2, -0.1, 0])
def test_known_factors_come_back(rng, dtype, atol, d3):
    factors = create_factors(rng, [1, 0.6, 0.4, d3], max_turn=1.5)
    result = xm.symmetric(product(factors).astype(dtype), factors=True)
    assert list(result) == PARAMETERS + FACTORS
    for name, factor in zip(FACTORS, factors, strict=True):
        assert_allclose(result[name], factor, atol=atol, err_msg=name)
    for name, expected in zip(PARAMETERS, [0.6, 0.4, d3], strict=False):
        assert_allclose(result[name], expected, atol=atol)
    assert_allclose(result["input_diattenuation"], np.linalg.norm(factors[4][:, 0, 1:], axis=1), atol=atol)
    assert_allclose(result["output_diattenuation"], np.linalg.norm(factors[0][:, 0, 1:], axis=1), atol=atol)


@both_dtypes
@pytest.mark.parametrize("rank", [3, 4])
def test_physical_matrices_of_any_scale(rng, dtype, atol, rank):
    m = (oracle.of_rank(rng, rank, 500) * 10 ** rng.uniform(-25, 25, (500, 1, 1))).astype(dtype)
    assert_allclose(parameters(m), by_eig(m / m[:, :1, :1].astype(float)), atol=atol)


def test_measured_tissue(tissue_matrices):
    assert_allclose(parameters(tissue_matrices), by_eig(tissue_matrices), atol=1e-9)
    result = xm.symmetric(tissue_matrices, factors=True)
    assert_allclose(product(result[name] for name in FACTORS), tissue_matrices, atol=1e-13)


@both_dtypes
@pytest.mark.parametrize("diagonal", [[1, 1, 1, 1], [1, 1, 0.5, 0.5], [1, 1, 0, 0]])
def test_a_repeated_eigenvalue_gives_the_depolarizer_and_no_factors(rng, dtype, atol, diagonal):
    result = xm.symmetric(product(create_factors(rng, diagonal)).astype(dtype), factors=True)
    for name, expected in zip(PARAMETERS, [*diagonal[1:], np.nan, np.nan], strict=True):
        assert_allclose(result[name], expected, atol=atol, err_msg=name)
    assert result["symmetric_d1"].max() <= 1
    assert all(np.isnan(result[name]).all() for name in FACTORS)


def test_repaired_pure_samples_have_a_depolarizer(rng):
    m = xm.repair(oracle.noisy_pure(rng, 0.01, 500))
    assert_allclose(parameters(m)[:, :3], by_eig(m)[:, :3], atol=1e-7)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_without_an_eigenvector_inside_the_cone_all_is_nan(rng, dtype):
    polarizers = oracle.elliptic_polarizers(rng, 100)
    depolarizer = np.diag([1, 0.5, 0.4, 0.3])
    others = [
        [[2, -1, 0, 0], [1, 0, 0, 0], [0, 0, 0.5, 0], [0, 0, 0, 0.5]],  # physical, and not diagonalizable
        np.diag([1, 1.2, 0.5, 0.5]),
        diattenuator([0.3, 0, 0.2]) @ np.diag([1, 0.5, 1.01, 0.5]) @ diattenuator([0, 0.4, 0]),
        [[1, 0.8, 0, 0], [-0.8, 0.9, 0, 0], [0, 0, 0.1, 0], [0, 0, 0, 0.1]],  # complex eigenvalues
        -depolarizer,
        np.zeros((4, 4)),
        np.diag([1, 0.5, np.inf, 0.3]),
    ]
    m = np.concatenate(
        [polarizers, depolarizer @ polarizers, polarizers @ depolarizer, others, [depolarizer]]
    )
    result = parameters(m.astype(dtype))
    assert np.isnan(result[:-1]).all()
    assert_allclose(result[-1], [0.5, 0.4, 0.3, 0, 0], atol=1e-7)


@pytest.mark.parametrize(
    "d", [[0.6, 0.4, -0.1], [0.5, 0.5, 0.2], [0.5, 0.2, 0.2], [0.4, 0.4, 0.4], [0, 0, 0]]
)
def test_no_equivalent_retarders_turn_less(rng, d):
    m = product(create_factors(rng, [1, *d], count=50))
    result = xm.symmetric(m, factors=True)
    assert_allclose(product(result[name] for name in FACTORS), m, atol=1e-11)
    second, first = result["output_retarder"], result["input_retarder"]
    least = total_turn(second, first)

    half_turns = [np.diag(signs) for signs in ([1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1])]
    turns = [
        Rotation.from_rotvec(axis * angle).as_matrix()
        for axis in np.eye(3)
        for angle in np.arange(0, 6.3, 0.2)
    ]
    candidates = [bordered(half_turn @ turn) for half_turn in half_turns for turn in turns]
    depolarizer = np.diag([1, *d])
    equivalent = [k for k in candidates if np.allclose(k @ depolarizer, depolarizer @ k)]
    assert len(equivalent) >= 4
    for k in equivalent:
        assert (total_turn(second @ k, k.T @ first) > least - 1e-7).all()
