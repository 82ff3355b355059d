"""Instruments and their frames, by numpy alone."""

import numpy as np
import xarray as xr

from tests import oracle
from xr_mueller import Polarimeter

SIX = np.column_stack([np.ones(6), np.vstack([np.eye(3), -np.eye(3)])])
FOUR = SIX[[0, 3, 1, 2]]
ANGLES = np.arange(36) * 5.0
TRUE = {
    "generator_retardance": 101.0,
    "analyzer_retardance": 83.0,
    "generator_offset": 2.5,
    "analyzer_offset": -4.0,
    "polarizer_offset": 1.5,
}


def rotating(first, second, d1=90, d2=90, e1=0, e2=0, e3=0):
    """The states of a dual rotating retarder, element by element."""
    generator = (oracle.retarder(d1, first + e1) @ [1, 1, 0, 0]).astype(float)
    turn = np.radians(2 * e3)
    return generator, np.array([1, np.cos(turn), np.sin(turn), 0]) / 2 @ oracle.retarder(d2, second + e2)


def pairs(generator, analyzer):
    """Each state of the one with each of the other, the analyzer changing fastest."""
    return np.repeat(generator, len(analyzer), 0), np.tile(analyzer, (len(generator), 1))


def random_states(rng, *shape):
    v = rng.normal(size=(*shape, 3))
    return np.concatenate([np.ones((*shape, 1)), v / np.linalg.norm(v, axis=-1, keepdims=True)], -1)


def design(generator, analyzer):
    return np.array([np.kron(a, g) for g, a in zip(generator, analyzer, strict=True)])


def recorded(generator, analyzer, m):
    return np.einsum("ki,...ij,kj->k...", analyzer, m, generator)


def solved(generator, analyzer, frames):
    """The matrices, and the noise without any allowance."""
    system, flat = design(generator, analyzer), frames.reshape(len(frames), -1).astype(float)
    m, _, rank, _ = np.linalg.lstsq(system, flat, rcond=1e-9)
    variance = ((flat - system @ m) ** 2).sum(0) / max(1, len(frames) - rank)
    noise = np.sqrt(variance * (np.linalg.pinv(system, 1e-9) ** 2).sum(1).max()) / abs(m[0])
    return m.T.reshape(*frames.shape[1:], 4, 4), noise.reshape(frames.shape[1:])


def gridded(generator=SIX, analyzer=SIX / 2, **labels):
    """Along g and a."""
    sides = [
        xr.DataArray(states, {dim: labels[dim]} if dim in labels else None, (dim, "stokes"))
        for dim, states in zip("ga", (generator, analyzer), strict=True)
    ]
    return Polarimeter(*sides, dims=("g", "a"))


def counts(rng, *shape, generator=SIX, analyzer=SIX / 2):
    """What a 12-bit camera sees of depolarizing samples: (g, a, *shape)."""
    m = oracle.of_rank(rng, 3, int(np.prod(shape))).reshape(*shape, 4, 4)
    light = recorded(*pairs(generator, analyzer), m / m[..., :1, :1]) * 1500 + 20
    return np.rint(rng.normal(light, 3)).astype("uint16").reshape(len(generator), len(analyzer), *shape)
