"""The analyses of ellipsometry and radar, and the differential decomposition, on one core."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, speed_up

_G = np.array([1, -1, -1, -1])


def _logarithm(m: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eig(m / m[..., :1, :1])
    return ((vectors * np.log(values + 0j)[..., None, :]) @ np.linalg.inv(vectors)).real


def _h_a_alpha(t: np.ndarray) -> tuple[np.ndarray, ...]:
    values, vectors = np.linalg.eigh(t)
    p = np.maximum(values, 1e-300) / values.sum(-1, keepdims=True)
    alpha = (p * np.arccos(np.minimum(abs(vectors[..., 0, :]), 1))).sum(-1)
    return -(p * np.log(p)).sum(-1) / np.log(3), (p[..., 1] - p[..., 0]) / (p[..., 1] + p[..., 0]), alpha


def _givens_kostinski(m: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eig((_G[:, None] * m.swapaxes(-1, -2) * _G) @ m)
    first = np.take_along_axis(vectors.real, values.real.argmax(-1)[..., None, None], -1)[..., 0]
    return (abs(values.imag) < 1e-9).all(-1) & (first**2 @ _G >= 0)


def _radar() -> np.ndarray:
    """T3 of nine looks, of targets with unequal power in the three channels."""
    rng, shape = np.random.default_rng(0), (600, 700, 3, 9)
    k = (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) * rng.uniform(0.1, 1, (600, 700, 3, 1))
    return k @ k.conj().swapaxes(-1, -2) / 9


def rows() -> Iterator[Row]:
    tissue, t = cubes.tissue("float64")[4], _radar()
    with xr_mueller.set_options(threads=1):
        ours = cubes.packed(tissue).mueller.differential
        yield speed_up(
            "`differential` of tissue, against the logarithm by `eig`", partial(_logarithm, tissue), ours, 20
        )
        ours = cubes.packed(np.ascontiguousarray(xr_mueller.from_coherency(t))).mueller.h_a_alpha
        yield speed_up(
            "`h_a_alpha` of nine looks, against `eigh` of a T3 at hand", partial(_h_a_alpha, t), ours, 15
        )
        for name, m in (("tissue", tissue), ("noisy pure samples", cubes.pure(tissue, 0.002))):
            measured = xr_mueller.from_partial(m[..., :3, :])
            ours = partial(cubes.packed(measured).mueller.physical_mask, tol=0.001, partial=True)
            theirs = partial(_givens_kostinski, np.nan_to_num(measured))
            yield speed_up(f"The partial mask of {name}, against Givens–Kostinski by `eig`", theirs, ours, 40)
