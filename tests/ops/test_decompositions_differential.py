import numpy as np
import pytest
from scipy.linalg import expm, logm

import xr_mueller as xm
from tests import oracle

G = np.diag([1, -1, -1, -1])


def expected(m):
    L = logm(np.asarray(m, float) / m[0, 0]).real
    Lm = (L - G @ L.T @ G) / 2
    return [*Lm[0, 1:], *np.degrees([Lm[2, 3], Lm[3, 1], Lm[2, 1]]), *(L[0, 0] - L.diagonal()[1:])]


def found(m, **options):
    return np.stack(list(xm.differential(m, **options).values()), -1)


@pytest.mark.filterwarnings("ignore:logm result")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_against_logm_and_nan_just_where_there_is_none(rng, dtype):
    tissue = xm.phantom({"y": 10, "x": 20}, "float64").mueller_matrix.values.reshape(-1, 4, 4)
    m = np.concatenate(
        [
            tissue,
            oracle.mixed(300),
            oracle.noisy_pure(rng, 0.01, 200),
            *(oracle.of_rank(rng, k, 200) for k in (1, 2, 4)),
        ]
    ).astype(dtype)
    values = np.linalg.eigvals(m.astype(float))
    exists, result = ~((values.imag == 0) & (values.real <= 0)).any(-1), found(m)
    assert 300 < exists.sum() < len(m) - 300
    np.testing.assert_array_equal(np.isnan(result), np.tile(~exists[:, None], 9))
    tol = 1e-8 if dtype == "float64" else 2e-7
    np.testing.assert_allclose(result[exists][::8], list(map(expected, m[exists][::8])), rtol=tol, atol=tol)


@pytest.mark.parametrize(
    ("angles", "birefringence"),
    [
        ((40, 0, 0), [40, 0, 0]),
        ((40, 45, 0), [0, 40, 0]),
        ((0, 0, 10), [0, 0, 20]),
        ((179.99, 0, 0), [179.99, 0, 0]),
        ((0, 0, 0), [0, 0, 0]),
    ],
)
@pytest.mark.parametrize("scale", [1, 1e-300, 1e300])
def test_the_signs_of_birefringence(angles, birefringence, scale):
    np.testing.assert_allclose(
        found(scale * oracle.retarder(*angles)), [0] * 3 + birefringence + [0] * 3, atol=1e-8
    )


def test_what_made_the_matrix_comes_back(rng):
    for strength in (1e-6, 0.1, 0.8):
        a, b, c, d, e, f, *loss = strength * rng.uniform(-1, 1, 9)
        generator = np.array([[0, a, b, c], [a, 0, -f, -e], [b, f, 0, d], [c, e, -d, 0]]) - np.diag(
            [0, *loss]
        )
        np.testing.assert_allclose(
            found(expm(generator)), [a, b, c, *np.degrees([d, e, f]), *loss], atol=1e-11
        )


def test_nearly_singular_and_defective_matrices(rng):
    turns = oracle.retarder(*rng.uniform(0, 180, (3, 50)))
    for strength in (3, 8):  # an extinction of 2e-3, and of 1e-7
        generator = np.zeros((4, 4))
        generator[0, 1] = generator[1, 0] = strength
        result = found(turns @ expm(generator) @ turns.swapaxes(1, 2))
        np.testing.assert_allclose(result[:, :3], strength * turns[:, 1:, 1], atol=1e-8)
    for m in (np.eye(4) + 0.5 * np.eye(4, k=1), np.diag([1, 1e-9, 1e-5, 1e-12])):
        np.testing.assert_allclose(found(m), expected(m), atol=1e-10)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_logarithm_is_nan_for_that_matrix_alone(rng, dtype):
    plates = oracle.retarder(180, *rng.uniform(0, 180, (2, 2000)))
    others = [
        oracle.MIRROR,
        oracle.IMPOSSIBLE,
        np.diag([1, 0, 0, 0]),
        -np.eye(4),
        np.zeros((4, 4)),
        np.full((4, 4), np.inf),
        np.diag([1, 1, -0.5, -0.2]),
    ]
    m = np.r_[plates, plates @ np.diag([1, 0.3, 0.3, 0.3]), oracle.elliptic_polarizers(rng, 2000), others]
    mixed = np.stack([m, np.broadcast_to(good := oracle.retarder(100, 20), m.shape)], 1).astype(dtype)
    result = found(mixed)
    assert np.isnan(result[:, 0]).all()
    assert (result[:, 1] == found(good.astype(dtype))).all()


def test_reflection_takes_out_the_mirror():
    m = oracle.retarder(40, 10, 5) @ oracle.diattenuator([0.1, 0.2, 0.05])
    np.testing.assert_allclose(found(oracle.MIRROR @ m, reflection=True), expected(m), atol=1e-11)
