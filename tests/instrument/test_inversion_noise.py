import numpy as np
import pytest

import xr_mueller
from tests import oracle
from tests.instrument.bench import ANGLES, FOUR, SIX, design, pairs, random_states, recorded, rotating
from xr_mueller import Polarimeter

RANDOM, EIGHT = np.random.default_rng(3), np.arange(8) * 22.5
STATES = {
    "6 x 6": pairs(SIX, SIX),
    "4 x 5": pairs(FOUR, SIX[:5]),
    "8 x 8 of 72°": pairs(*rotating(EIGHT, EIGHT, 72, 72)),
    "rotating": rotating(ANGLES, 5 * ANGLES),
    "rotating, 40°": rotating(ANGLES, 5 * ANGLES, 40, 40),
    "rotating, 25": rotating(np.arange(25) * 7.2, np.arange(25) * 36.0),
    **{f"{n} at random": (random_states(RANDOM, n), random_states(RANDOM, n)) for n in (17, 18, 20, 24)},
    "no last row": pairs(FOUR, SIX[[0, 1, 3, 4]]),
}
SIGMA = 1e-4


def passing(states, m, rng):
    ds = Polarimeter(*states).reduce(rng.normal(recorded(*states, m), SIGMA))
    return xr_mueller.physical_mask(ds["mueller_matrix"], noise=ds["noise"], partial=True).mean()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", STATES)
def test_pure_samples_pass_at_their_own_noise(name, rng):
    many = oracle.of_rank(rng, 1, 20000)
    for m in (
        many / many[:, :1, :1],
        np.eye(4),
        oracle.MIRROR,
        oracle.polarizer(30),
        oracle.retarder(90, 45),
    ):
        assert passing(STATES[name], np.broadcast_to(m, many.shape), rng) >= 0.998


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("6 x 6", 0),
        ("rotating", 0),
        ("rotating, 25", 0),
        ("24 at random", 0),
        ("4 x 5", 0.02),
        ("20 at random", 0.06),
    ],
)
def test_a_matrix_ten_deviations_outside_does_not(name, most, rng):
    deviation = SIGMA * np.sqrt(
        np.linalg.inv(design(*STATES[name]).T @ design(*STATES[name])).diagonal().max()
    )
    m = oracle.with_eigenvalues(rng, np.tile([1 + 10 * deviation, 0, 0, -10 * deviation], (5000, 1)))
    np.testing.assert_allclose(oracle.margin(m), -10 * deviation)
    assert passing(STATES[name], m, rng) <= most


def test_with_many_spare_frames_the_noise_is_the_scatter_of_the_worst_element(rng):
    states = rotating(np.arange(100) * 1.8, np.arange(100) * 9.0)
    found = Polarimeter(*states).reduce(
        rng.normal(recorded(*states, np.tile(np.eye(4), (5000, 1, 1))), SIGMA)
    )
    assert found["noise"].mean() == pytest.approx(found["mueller_matrix"].std(0).max(), rel=0.03)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["6 x 6", "rotating", "8 x 8 of 72°", "18 at random"])
def test_frames_without_noise_pass_too(name, dtype, rng):
    m = np.concatenate([oracle.of_rank(rng, 1, 3000), [np.eye(4), oracle.polarizer(0)]])
    found = Polarimeter(*STATES[name]).reduce(recorded(*STATES[name], m).astype(dtype))
    assert xr_mueller.physical_mask(found["mueller_matrix"], noise=found["noise"]).all()
    assert np.median(found["noise"]) < 100 * np.finfo(dtype).eps
