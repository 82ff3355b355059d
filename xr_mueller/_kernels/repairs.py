"""Repairs: replace the eigenvalues of H and rebuild the matrix."""

import math
from collections.abc import Callable
from itertools import accumulate

from xr_mueller._kernels.algebra import scaled
from xr_mueller._kernels.coherency import mixture
from xr_mueller._kernels.jacobi import descending
from xr_mueller._kernels.spectrum import Spectrum, spectrum
from xr_mueller._kernels.verdict import SLACK, physical
from xr_mueller._lanes import Lanes, Loaded, largest_magnitude, maximum, when, where


def _nearest(s: Spectrum) -> list[Lanes]:
    """max(λ − θ, 0), with θ chosen to keep the sum."""
    # Counted from the largest eigenvalue, so that a small m00 is not lost beside large ones.
    top = maximum(*s.values)
    below = [value - top for value in s.values]
    sums = accumulate(descending(below)[0])
    theta = maximum(*((total - s.m00) / count for count, total in enumerate(sums, 1)))
    return [s.m00, *mixture([maximum(value - theta, 0) for value in below], s.vectors)[1:]]


def _clip(s: Spectrum) -> list[Lanes]:
    return mixture([maximum(value, 0) for value in s.values], s.vectors)


def _dominant(s: Spectrum) -> list[Lanes]:
    values, vectors = descending(s.values, s.vectors)
    return mixture(values[:1], vectors[:1])


REPAIRS: dict[str, Callable[[Spectrum], list[Lanes]]] = {
    "nearest": _nearest,
    "clip": _clip,
    "dominant": _dominant,
}


def repair(m: Loaded, tol: Lanes, method: str, normalised: bool) -> list[Lanes]:
    """`normalised` keeps m00 at 1, for data that does not store it."""

    def rebuilt(s: Spectrum) -> list[Lanes]:
        m00, *others = REPAIRS[method](s)
        unit = 1 / m00 if normalised else s.unit
        unit = where(s.m00 > 0, unit, math.nan)
        # Under a tolerance finer than float32, step inside the boundary by as much as storing can move.
        inward = 1 - 4 * maximum(m[0].epsilon - tol, 0) if m[0].single else 1
        return [m[0].like(value) for value in (m00 * unit, *scaled(others, unit * inward))]

    if method != "dominant":
        return when(~physical(m, tol), lambda: rebuilt(spectrum(m, vectors=True)), m)
    # What is pure to its last digits stays as it is, so that a second repair changes nothing.
    s = spectrum(m, vectors=True)
    pure = largest_magnitude(descending(s.values)[0][1:]) < max(2 * m[0].epsilon, SLACK) * s.m00
    return where(pure & physical(m, tol), m, rebuilt(s))
