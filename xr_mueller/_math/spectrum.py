"""The eigenvalues and eigenvectors of H, at any scale."""

import math
from typing import NamedTuple

from xr_mueller._engine import Lanes, largest_magnitude, where
from xr_mueller._math.algebra import Complex, scaled
from xr_mueller._math.jacobi import diagonalise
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
