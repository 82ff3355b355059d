"""The eigenvalues and eigenvectors of H, at any scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

from xr_mueller._engine import Lanes, Mask, largest_magnitude, sqrt, when, where
from xr_mueller._math.algebra import Complex, negligible, scaled
from xr_mueller._math.coherency import four_h, mixture
from xr_mueller._math.eigen_cubic import Rates
from xr_mueller._math.jacobi import descending, diagonalise
from xr_mueller._math.realizability import has_data

# ---
# The eigenvalues and eigenvectors of H, at any scale.


# The order of a matrix in float32. At order one, the squares of rounding errors would be subnormal, and slow.
_SINGLE_ORDER = 2.0**9


class Spectrum(NamedTuple):
    """Eigenvalues of H in no order, and m00, both in multiples of `unit`. NaN where there is no data."""

    values: list[Lanes]
    vectors: list[list[Complex]]
    m00: Lanes
    unit: Lanes


def of_order_one(m: list[Lanes]) -> tuple[list[Lanes], Lanes]:
    """The elements as doubles below 2, and their unit, which is a power of two. NaN where there is no data."""
    largest = largest_magnitude(m).to_float64()
    unit = where(has_data(largest), largest.binade(), math.nan)
    return scaled([value.to_float64() for value in m], 1 / unit), unit


def spectrum(m: list[Lanes], *, vectors: bool = False) -> Spectrum:
    m, unit = of_order_one(m)
    if vectors:
        h, u = diagonalise(four_h(m), vectors=True)
        return Spectrum(scaled(h.diagonal, 1 / 4), u, m[0], unit)
    rates = Rates(m)
    values = when(~rates.sure & (unit > 0), lambda: diagonalise(four_h(m))[0].diagonal, rates.values)
    return Spectrum(scaled(values, 1 / 4), [], m[0], unit)


def reweighted(m: list[Lanes], weights: Callable[[list[Lanes], Lanes], list[Lanes]]) -> list[Lanes]:
    """A matrix of order one with other eigenvalues. `weights` gives them from the old ones and m00, without a jump."""

    def by_rotations() -> list[Lanes]:
        h, u = diagonalise(four_h(m), vectors=True)
        return mixture(weights(scaled(h.diagonal, 1 / 4), m[0]), u)

    rates = Rates(m)
    new, sure = rates.with_values(scaled(weights(scaled(rates.values, 1 / 4), m[0]), 4))
    return when(~sure & (m[0] > 0), by_rotations, new)


def single_spectrum(m: list[Lanes]) -> tuple[Spectrum, Mask]:
    """The eigenvalues in float32 arithmetic, and where they may be off by more than 2e-6 m00.

    Their error goes with the largest element, which in a physical matrix is m00.
    """
    largest = largest_magnitude(m)
    ordinary = (largest < 1.25 * m[0]) & (m[0] > 1e-20) & (m[0] < 1e30)
    unit = where(ordinary, m[0].binade() / _SINGLE_ORDER, math.nan)
    m = scaled(m, 1 / unit)
    rates = Rates(m)
    return Spectrum(scaled(rates.values, 1 / 4), [], m[0], unit), ~rates.sure & has_data(largest)


# ---
# The Jones matrix of the dominant pure component.


def dominant(m: list[Lanes]) -> tuple[list[Complex], Lanes]:
    """The unit vector u and the number √(2 λ) of J = √(2 λ) u, row by row, in any phase.

    NaN where m00 is not positive, or where the two largest eigenvalues are equal within rounding.
    """
    s = spectrum(m, vectors=True)
    values, vectors = descending(s.values, s.vectors)
    unique = (s.m00 > 0) & (values[0] - values[1] > negligible(m[0].epsilon) * values[0])
    one = where(unique, s.m00.like(1), math.nan)
    return [z * one for z in vectors[0]], sqrt(2 * values[0]) * sqrt(s.unit)
