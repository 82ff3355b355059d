"""Bounds on the rounding error of a polynomial formula, found by running the formula on bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from xr_mueller._math.algebra import Real, Vector

_ROUNDOFF = 2.0**-53


@dataclass(frozen=True)
class _Bound:
    """An exact value is at most `size` in magnitude, and the computed one within `error` of it."""

    size: float
    error: float = 0.0

    def __add__(self, other: _Bound | float) -> _Bound:
        other = _bound(other)
        return _rounded(self.size + other.size, self.error + other.error)

    def __mul__(self, other: _Bound | float) -> _Bound:
        other = _bound(other)
        error = self.size * other.error + self.error * (other.size + other.error)
        return _rounded(self.size * other.size, error)

    def __truediv__(self, constant: float) -> _Bound:
        return self * _rounded(1 / abs(constant), 0)

    def __pow__(self, exponent: int) -> _Bound:
        return self if exponent == 1 else self * self ** (exponent - 1)

    def __neg__(self) -> _Bound:
        return self

    __radd__ = __sub__ = __rsub__ = __add__
    __rmul__ = __mul__


def _bound(value: _Bound | float) -> _Bound:
    return value if isinstance(value, _Bound) else _Bound(abs(value))


def _rounded(size: float, error: float) -> _Bound:
    return _Bound(size, error + _ROUNDOFF * (size + error))


def error_bounds(formula: Callable[[Vector], list[Real]], largest: float) -> list[float]:
    """How far each result can be off in float64, for m00 = 1 and other elements up to `largest`.

    m00 itself may be off by the two roundings that raise it by the tolerance.
    """
    return [result.error for result in formula([_Bound(1, 2 * _ROUNDOFF)] + [_Bound(largest)] * 15)]
