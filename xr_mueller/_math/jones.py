"""The Jones matrix of the dominant pure component."""

import math

from xr_mueller._engine import Lanes, sqrt, where
from xr_mueller._math.algebra import Complex
from xr_mueller._math.elementary import negligible
from xr_mueller._math.jacobi import descending
from xr_mueller._math.spectrum import spectrum


def dominant(m: list[Lanes]) -> tuple[list[Complex], Lanes]:
    """The unit vector u and the number √(2 λ) of J = √(2 λ) u, row by row, in any phase.

    NaN where m00 is not positive, or where the two largest eigenvalues are equal within rounding.
    """
    s = spectrum(m, vectors=True)
    values, vectors = descending(s.values, s.vectors)
    unique = (s.m00 > 0) & (values[0] - values[1] > negligible(m[0].epsilon) * values[0])
    one = where(unique, s.m00.like(1), math.nan)
    return [z * one for z in vectors[0]], sqrt(2 * values[0]) * sqrt(s.unit)
