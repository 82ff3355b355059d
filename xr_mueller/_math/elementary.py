"""A logarithm and an arctangent from series, since processors have no vector instruction for them."""

import math

from xr_mueller._engine import Lanes, maximum, minimum, where
from xr_mueller._math.algebra import dot


def _odd_series(z: Lanes, sign: int, terms: int) -> Lanes:
    """z + sign z³/3 + z⁵/5 + sign z⁷/7 + ..., as two interleaved Horner schemes."""
    z2 = z * z
    z4 = z2 * z2
    even, odd = z.like(0), z.like(0)
    for k in reversed(range(0, terms, 2)):
        even, odd = even * z4 + 1 / (2 * k + 1), odd * z4 + sign / (2 * k + 3)
    return z * (even + odd * z2)


def negligible(epsilon: float) -> float:
    """What the rounding of data with this precision leaves of a zero, in a result of order one."""
    return max(1e-13, 4 * epsilon)


def log(x: Lanes) -> Lanes:
    """Of a positive double."""
    nearest = (x * math.sqrt(2)).binade()
    return nearest.exponent() * math.log(2) + 2 * _odd_series((x - nearest) / (x + nearest), +1, 10)


def entropy(shares: list[Lanes]) -> Lanes:
    """To the base of their number, so that equal shares give 1."""
    return -dot(shares, [log(maximum(share, 1e-300)) for share in shares]) / math.log(len(shares))


def atan2_degrees(y: Lanes, x: Lanes) -> Lanes:
    """In (−180, 180]. NaN if both are zero."""
    small, large = minimum(abs(y), abs(x)), maximum(abs(x), abs(y))
    upper = small > large * math.tan(math.pi / 8)
    z = where(upper, small - large, small) / where(upper, small + large, large)
    angle = _odd_series(z, -1, 8 if z.single else 20) * (180 / math.pi) + where(upper, z.like(45), 0)
    angle = where(abs(y) > abs(x), 90 - angle, angle)
    angle = where(x < 0, 180 - angle, angle)
    return where(y < 0, -angle, angle)
