import numpy as np
import pytest

import xr_mueller as xm
from tests import oracle
from tests.oracle import bordered, diattenuator, polarizer, retarder

both_dtypes = pytest.mark.parametrize("dtype", ["float64", "float32"])


def assert_factors(m, atol):
    result = xm.lu_chipman(m, factors=True)
    delta, r, d = (result[name].astype(float) for name in ("depolarizer", "retarder", "diattenuator"))
    assert abs((delta @ r @ d - m) / m[..., :1, :1]).max() < atol
    assert abs(r @ r.swapaxes(-1, -2) - np.eye(4)).max() < max(1e-13, 8 * np.finfo(m.dtype).eps)
    assert (np.linalg.det(r) > 0).all()
    assert abs(delta - delta.swapaxes(-1, -2))[..., 1:, 1:].max() < max(atol, 1e-6)
    assert (delta[..., 0, :] == [1, 0, 0, 0]).all()
    return result


def assert_same_angle(a, b, atol, period=180):
    assert abs((a - b + period / 2) % period - period / 2).max() < atol


def unit_vectors(rng, count):
    v = rng.standard_normal((count, 3))
    return v / np.linalg.norm(v, axis=1, keepdims=True)


@both_dtypes
@pytest.mark.parametrize("sign", [1, -1])
def test_known_factors_over_the_whole_range(rng, dtype, sign):
    grid = np.meshgrid([0.5, 10, 45, 90, 135, 170, 179.5], np.arange(0, 180, 7.5), np.arange(-82.5, 91, 7.5))
    delta, theta, psi = (axis.ravel() for axis in grid)
    count = len(delta)
    d = unit_vectors(rng, count) * rng.uniform(0.05, 0.9, (count, 1))
    axes, kept = np.linalg.qr(rng.standard_normal((count, 3, 3)))[0], rng.uniform(0.1, 1, (count, 1, 3))
    depolarizer = bordered(sign * (axes * kept) @ axes.swapaxes(1, 2))
    depolarizer[:, 1:, 0] = rng.uniform(-0.1, 0.1, (count, 3))
    r = retarder(delta, theta, psi)
    m = 3 * depolarizer @ r @ diattenuator(d)

    error = 1e-13 if dtype == "float64" else 5e-6
    result = assert_factors(m.astype(dtype), error)
    expected = {
        "diattenuation": np.linalg.norm(d, axis=1),
        "linear_diattenuation": np.hypot(d[:, 0], d[:, 1]),
        "circular_diattenuation": d[:, 2],
        "polarizance": np.linalg.norm(m[:, 1:, 0], axis=1) / 3,
        "depolarization": 1 - kept.mean((1, 2)),
        "depolarizer": depolarizer,
        "retarder": r,
        "diattenuator": 3 * diattenuator(d),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=0, atol=error, err_msg=name)
    np.testing.assert_allclose(
        np.cos(np.radians(result["retardance"])), np.trace(r, 0, 1, 2) / 2 - 1, atol=error
    )
    np.testing.assert_allclose(result["linear_retardance"], delta, rtol=0, atol=100 * error)
    assert_same_angle(result["azimuth"], theta, 5000 * error)
    assert_same_angle(result["optical_rotation"], psi, 5000 * error)
    assert_same_angle(
        result["diattenuation_azimuth"], np.degrees(np.arctan2(d[:, 1], d[:, 0])) / 2, 100 * error
    )
    for name in ("azimuth", "diattenuation_azimuth"):
        assert ((result[name] >= 0) & (result[name] < 180)).all()
    assert ((result["optical_rotation"] > -90) & (result["optical_rotation"] <= 90)).all()


def test_angles_keep_their_digits_near_0_and_180():
    delta = np.array([1e-9, 1e-5, 180 - 1e-5, 180 - 1e-9])
    result = xm.lu_chipman(retarder(delta, 25))
    for name in ("retardance", "linear_retardance"):
        np.testing.assert_allclose(result[name], delta, rtol=0, atol=1e-12)


@both_dtypes
def test_half_wave_plates(dtype):
    theta = np.arange(0, 180, 5)
    result = xm.lu_chipman(retarder(180, theta).astype(dtype))
    assert_same_angle(result["azimuth"], theta, 1e-4, period=90)
    np.testing.assert_allclose(result["linear_retardance"], 180, atol=1e-4)
    assert (result["optical_rotation"] == 0).all()
    assert xm.lu_chipman(retarder([180, 170], 25).astype(dtype))["azimuth"] == pytest.approx(25, abs=1e-4)


def test_negative_determinant():
    result = xm.lu_chipman(np.diag([1, -0.3, -0.2, -0.1]))
    assert result["depolarization"] == pytest.approx(0.8)
    assert result["retardance"] == 0


def test_undefined_azimuths_are_nan():
    result = xm.lu_chipman(np.array([np.eye(4), retarder(0, 10, 30) @ diattenuator([0, 0, 0.4])]))
    assert np.isnan([result["azimuth"], result["diattenuation_azimuth"]]).all()
    assert result["optical_rotation"] == pytest.approx([0, 30])


ANGLES = np.arange(0, 180, 7.5)
SINGULAR = {
    "identity": np.eye(4),
    "mirror": oracle.MIRROR,
    "ideal depolarizer": np.diag([1.0, 0, 0, 0]),
    "rank one": retarder(40, ANGLES, 10) @ np.diag([1, 0.5, 0, 0]) @ retarder(70, 20),
    "rank one, reversed": np.array([np.diag(np.r_[1, -0.5 * row]) for row in np.eye(3)]),
    "rank two": retarder(40, ANGLES, 10) @ np.diag([1, 0.5, 0.4, 0]) @ retarder(70, 20),
    "polarizer": polarizer(ANGLES),
    "circular polarizer": diattenuator([[0, 0, 1], [0, 0, -1]]),
    "polarizer, then ideal depolarizer": np.diag([1, 0, 0, 0]) @ polarizer(ANGLES),
    "polarizer, then depolarizer": np.diag([1, 0.7, 0.5, 0.3]) @ polarizer(ANGLES),
    "polarizer, then retarder": retarder(70, 20, 15) @ polarizer(ANGLES),
    "polarizer, turned by 90°": retarder(0, 0, 90) @ polarizer(ANGLES),
    "depolarizer, then polarizer": polarizer(ANGLES) @ np.diag([1, 0.7, 0.5, 0.3]),
    "ideal depolarizer, then polarizer": polarizer(ANGLES) @ np.diag([1, 0, 0, 0]),
    "leaking polarizer": retarder(70, 20)
    @ diattenuator(np.outer(1 - np.logspace(-17, -2, 61), [0.6, 0, 0.8])),
}


@both_dtypes
@pytest.mark.parametrize("case", SINGULAR)
def test_singular_cases_have_finite_factors(case, dtype):
    result = assert_factors(SINGULAR[case].astype(dtype), 1e-12 if dtype == "float64" else 3e-6)
    assert all(np.isfinite(values).all() for name, values in result.items() if "azimuth" not in name)


@both_dtypes
def test_an_ideal_polarizer_neither_depolarizes_nor_retards(dtype):
    result = xm.lu_chipman(polarizer(ANGLES).astype(dtype))
    assert (
        abs(np.array([result["depolarization"], result["retardance"], result["diattenuation"] - 1])).max()
        < 1e-5
    )
    assert_same_angle(result["diattenuation_azimuth"], ANGLES, 1e-4)


def test_nearly_singular_depolarizers(rng):
    count = 5000
    kept = 10.0 ** rng.uniform(-17, 0, (count, 3)) * rng.choice([-1, 1], (count, 3))
    kept[::2, 2] = -kept[::2, 1]
    turns = [retarder(*rng.uniform(0, 180, (3, count))) for _ in range(2)]
    assert_factors(turns[0] @ bordered(kept[:, None] * np.eye(3)) @ turns[1], 1e-13)


def test_random_and_noisy_matrices_against_the_svd(rng):
    m = np.concatenate(
        [*(oracle.of_rank(rng, rank, 1000) for rank in (1, 2, 3, 4)), oracle.noisy_pure(rng, 0.01, 1000)]
    )
    m = m[np.linalg.norm(m[:, 0, 1:], axis=1) < 0.99 * m[:, 0, 0]]
    block = (m @ np.linalg.inv(diattenuator(m[:, 0, 1:] / m[:, :1, 0])) / m[:, :1, :1])[:, 1:, 1:]
    u, singular, vt = np.linalg.svd(block)
    sign = np.sign(np.linalg.det(block))
    assert 0.02 < (sign < 0).mean() < 0.5
    result = assert_factors(m, 1e-12)
    np.testing.assert_allclose(
        result["retarder"][:, 1:, 1:], sign[:, None, None] * u @ vt, rtol=0, atol=1e-10
    )
    np.testing.assert_allclose(result["depolarization"], 1 - singular.mean(1), rtol=0, atol=1e-12)


def test_diattenuation_above_one_has_no_factors():
    m = np.eye(4)
    m[0, 1] = 1.2
    result = xm.lu_chipman(m, factors=True)
    assert result["diattenuation"] == pytest.approx(1.2)
    assert all(
        np.isnan(result[name]).all() for name in ("retardance", "depolarization", "retarder", "diattenuator")
    )


def test_the_reverse_order_gives_back_its_factors():
    d, depolarizer = [0.2, -0.3, 0.1], np.diag([1, 0.7, 0.6, 0.5])
    depolarizer[0, 1:] = 0.1, 0.05, 0
    factors = {
        "diattenuator": 3 * oracle.diattenuator(d),
        "retarder": oracle.retarder(50, 20, 10),
        "depolarizer": depolarizer,
    }
    m = np.linalg.multi_dot(list(factors.values()))
    result = xm.lu_chipman(m, factors=True, reverse=True)
    for name, factor in factors.items():
        np.testing.assert_allclose(result[name], factor, atol=1e-12)
    names = ["linear_retardance", "azimuth", "optical_rotation", "depolarization", "circular_diattenuation"]
    np.testing.assert_allclose([result[name] for name in names], [50, 20, 10, 0.4, 0.1], atol=1e-10)
    assert result["polarizance"] == pytest.approx(np.linalg.norm(m[1:, 0]) / m[0, 0])


@pytest.mark.parametrize("reverse", [False, True])
def test_reflection_takes_out_the_mirror_first(rng, reverse):
    m = oracle.of_rank(rng, 4, 100)
    found = xm.lu_chipman(oracle.MIRROR @ m, factors=True, reflection=True, reverse=reverse)
    np.testing.assert_equal(found, xm.lu_chipman(m, factors=True, reverse=reverse))


def test_a_measured_mirror_has_little_retardance_in_reflection(measured):
    mirror = xm.open_mueller(measured / "imaging.nc").sel(sample="mirror").load()
    assert mirror.mueller.lu_chipman().retardance.median() > 173
    assert mirror.mueller.lu_chipman(reflection=True).retardance.median() < 6.6
