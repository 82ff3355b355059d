"""The eigenvalues and eigenvectors of H, at any scale."""

import math
from typing import NamedTuple

from xr_mueller._engine import Lanes, Mask, largest_magnitude, where
from xr_mueller._math.algebra import Complex, scaled
from xr_mueller._math.jacobi import SINGLE_ORDER, diagonalise
from xr_mueller._math.pauli import four_h
from xr_mueller._math.verdict import has_data


class Spectrum(NamedTuple):
    """Eigenvalues of H in no order, and m00, both in multiples of `unit`. NaN where there is no data."""

    values: list[Lanes]
    vectors: list[list[Complex]]
    m00: Lanes
    unit: Lanes


def of_order_one(m: list[Lanes]) -> tuple[list[Lanes], Lanes]:
    """The elements as doubles below 2, and their unit, which is a power of two. NaN where there is no data."""
    largest = largest_magnitude(m).wide()
    unit = where(has_data(largest), largest.binade(), math.nan)
    return scaled([value.wide() for value in m], 1 / unit), unit


def spectrum(m: list[Lanes], *, vectors: bool = False) -> Spectrum:
    m, unit = of_order_one(m)
    h, u = diagonalise(four_h(m), vectors=vectors)
    return Spectrum(scaled(h.diagonal, 1 / 4), u, m[0], unit)


def single_spectrum(m: list[Lanes]) -> tuple[Spectrum, Mask]:
    """The eigenvalues in float32 arithmetic, and where they may be off by more than 2e-6 m00.

    Their error goes with the largest element, which in a physical matrix is m00.
    """
    largest = largest_magnitude(m)
    ordinary = (largest < 1.25 * m[0]) & (m[0] > 1e-20) & (m[0] < 1e30)
    unit = where(ordinary, m[0].binade() / SINGLE_ORDER, math.nan)
    m = scaled(m, 1 / unit)
    h, _ = diagonalise(four_h(m))
    return Spectrum(scaled(h.diagonal, 1 / 4), [], m[0], unit), ~ordinary & has_data(largest)
