"""The eigenvalues and eigenvectors of H, for a Mueller matrix of any scale.

Eigenvalues come from the fast closed form in `eigen_cubic`. Jacobi rotations give the eigenvectors, and the
eigenvalues where the closed form is not accurate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from xr_mueller._engine import Lanes, Mask, largest_magnitude, sqrt, when, where
from xr_mueller._math.algebra import Complex, scale_by, zero_threshold
from xr_mueller._math.coherency import four_h, mueller_from_eigenpairs
from xr_mueller._math.eigen_cubic import CubicEigenvalues
from xr_mueller._math.jacobi import Eigenvectors, diagonalise, sort_descending
from xr_mueller._math.realizability import has_data

# In float32, m00 is scaled to about this. At order one, the squares of rounding errors would be subnormal, and slow.
_FLOAT32_M00_SCALE = 2.0**9


class Eigensystem(NamedTuple):
    """The eigenvalues and eigenvectors of H. All numbers are NaN where the matrix has no data."""

    values: list[Lanes]  # not sorted, in multiples of `unit`
    vectors: Eigenvectors  # one for each value, or empty if they were not asked for
    m00: Lanes  # in multiples of `unit`
    unit: Lanes  # the power of two by which the matrix was divided


def compute_eigensystem(m: list[Lanes], *, vectors: bool = False) -> Eigensystem:
    """Return the eigenvalues of H in float64, and with `vectors` also the eigenvectors."""
    m, unit = scale_to_order_one(m)
    if vectors:
        h, u = diagonalise(four_h(m), vectors=True)
        return Eigensystem(scale_by(h.diagonal, 1 / 4), u, m[0], unit)

    def by_jacobi() -> list[Lanes]:
        h, _ = diagonalise(four_h(m))
        return h.diagonal

    cubic = CubicEigenvalues(m)
    values = when(~cubic.is_accurate & (unit > 0), by_jacobi, cubic.values)
    return Eigensystem(scale_by(values, 1 / 4), [], m[0], unit)


def compute_eigenvalues_float32(m: list[Lanes]) -> tuple[Eigensystem, Mask]:
    """Return the eigenvalues of H in float32, and where their error may exceed 2e-6 m00.

    The error is proportional to the largest element, which in a physical matrix is m00.
    """
    largest = largest_magnitude(m)
    is_suitable = (largest < 1.25 * m[0]) & (m[0] > 1e-20) & (m[0] < 1e30)
    unit = where(is_suitable, m[0].floor_power_of_two() / _FLOAT32_M00_SCALE, math.nan)
    m = scale_by(m, 1 / unit)
    cubic = CubicEigenvalues(m)
    return Eigensystem(scale_by(cubic.values, 1 / 4), [], m[0], unit), ~cubic.is_accurate & has_data(largest)


def map_eigenvalues(m: list[Lanes], weights: Callable[[list[Lanes], Lanes], list[Lanes]]) -> list[Lanes]:
    """Return a matrix of order one with the eigenvalues of its H replaced.

    `weights` takes the old eigenvalues and m00, and returns the new eigenvalues. It must be continuous.
    """

    def by_jacobi() -> list[Lanes]:
        h, u = diagonalise(four_h(m), vectors=True)
        return mueller_from_eigenpairs(weights(scale_by(h.diagonal, 1 / 4), m[0]), u)

    cubic = CubicEigenvalues(m)
    new_values = weights(scale_by(cubic.values, 1 / 4), m[0])
    by_cubic, is_accurate = cubic.rebuild_matrix(scale_by(new_values, 4))
    return when(~is_accurate & (m[0] > 0), by_jacobi, by_cubic)


def dominant_jones_vector(m: list[Lanes]) -> tuple[list[Complex], Lanes]:
    """Return the Jones matrix J = √(2 λ) u of the dominant pure component, as the unit vector u and √(2 λ).

    u holds J row by row, with an arbitrary phase. It is NaN where m00 is not positive, or where the two largest
    eigenvalues are equal within rounding.
    """
    eigen = compute_eigensystem(m, vectors=True)
    values, vectors = sort_descending(eigen.values, eigen.vectors)
    is_unique = (eigen.m00 > 0) & (values[0] - values[1] > zero_threshold(m[0].epsilon) * values[0])
    one_or_nan = where(is_unique, eigen.m00.like(1), math.nan)
    return [z * one_or_nan for z in vectors[0]], sqrt(2 * values[0]) * sqrt(eigen.unit)


def scale_to_order_one(m: list[Lanes]) -> tuple[list[Lanes], Lanes]:
    """Return the elements in float64, divided by a power of two so that the largest is below 2, and that power.

    Both are NaN where the matrix has no data.
    """
    largest = largest_magnitude(m).to_float64()
    unit = where(has_data(largest), largest.floor_power_of_two(), math.nan)
    return scale_by([value.to_float64() for value in m], 1 / unit), unit
