"""How much wider a pixel's noise is stated because it comes from few spare frames.

An estimate from k spare frames scatters as χ_k / √k, so that it is often too small. How often that makes a pure
sample fail also depends on how the instrument spreads its noise over the elements.
"""

from functools import cache

import numpy as np

from xr_mueller._math.coherency import LEXICOGRAPHIC, of_moments
from xr_mueller._ops.noise import noise_tolerance

_FAILING = 0.001  # of the measurements of the worst pure sample, as `noise_tolerance` has it
_DIRECTIONS = 384


def allowance(covariance: np.ndarray, spare: int) -> float:
    """The factor, at least 1. `covariance` is that of the sixteen elements, with a largest variance of 1."""
    directions, blocks = _trials()
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    # To first order, the three zero eigenvalues of a pure sample become those of the noise on their subspace.
    noise = np.einsum("de,seab->sdab", directions @ root, blocks, optimize=True)
    depths = np.maximum(-np.linalg.eigvalsh(noise)[..., 0], 0)
    low, high = 1.0, 1e4
    if _failing(depths, low, spare) <= _FAILING:
        return low
    while high > 1.002 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if _failing(depths, middle, spare) > _FAILING else (low, middle)
    return float(f"{high:.3g}")


def _failing(depths: np.ndarray, factor: float, spare: int) -> float:
    """The length of the noise over its estimate is an F variable with 16 and `spare` degrees, whose tail is a sum."""
    y = depths**2 / (depths**2 + noise_tolerance(factor) ** 2 / spare)
    term = tail = y ** (spare / 2)
    for k in range(1, 8):
        term = term * (1 - y) * (spare / 2 + k - 1) / k
        tail = tail + term
    return float(tail.mean(1).max())


@cache
def _trials() -> tuple[np.ndarray, np.ndarray]:
    """Unit directions of the noise; and for each pure sample, what each element adds to H on its null space."""
    rng = np.random.RandomState(0)  # its stream is the same in every version of numpy
    directions = np.concatenate(
        [np.linalg.qr(rng.normal(size=(16, 16)))[0] for _ in range(_DIRECTIONS // 16)]
    )
    null = np.linalg.svd(_jones_matrices().reshape(-1, 4, 1))[0][..., 1:]
    pairs = np.einsum("sib,sja->sabij", null, null.conj())
    real, imaginary = (of_moments(part, LEXICOGRAPHIC[4], pairs.dtype) for part in (pairs, -1j * pairs))
    return directions, np.moveaxis((real + 1j * imaginary).reshape(-1, 3, 3, 16), -1, 1) / 2


def _jones_matrices() -> np.ndarray:
    """Sixty pure samples, evenly spread: the polarizers between the six basic states, and the retarders among them.

    Air, mirrors and wave plates are among them, and are often the worst.
    """
    states = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    polarizers = [np.outer(out, into) for out in states for into in states]
    retarders = [[e, 1j**k * np.conj([-e[1], e[0]])] for e in states for k in range(4)]
    return np.array([*polarizers, *retarders])
