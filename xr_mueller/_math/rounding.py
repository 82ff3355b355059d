"""Bounds on the rounding error of a polynomial formula, found by running the formula on bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from xr_mueller._math.algebra import Real, Vector


@dataclass(frozen=True)
class _Bound:
    """An exact value is at most `size` in magnitude, and the computed one within `error` of it."""

    size: float
    error: float
    roundoff: float

    def __add__(self, other: _Bound | float) -> _Bound:
        if other == 0:
            return self
        other = self._like(other)
        return self._rounded(self.size + other.size, self.error + other.error)

    def __mul__(self, other: _Bound | float) -> _Bound:
        other = self._like(other)
        error = self.size * other.error + self.error * (other.size + other.error)
        return self._rounded(self.size * other.size, error)

    def __truediv__(self, constant: float) -> _Bound:
        return self * self._rounded(1 / abs(constant), 0)

    def __pow__(self, exponent: int) -> _Bound:
        return self if exponent == 1 else self * self ** (exponent - 1)

    def __neg__(self) -> _Bound:
        return self

    __radd__ = __sub__ = __rsub__ = __add__
    __rmul__ = __mul__

    def _like(self, value: _Bound | float) -> _Bound:
        return value if isinstance(value, _Bound) else _Bound(abs(value), 0, self.roundoff)

    def _rounded(self, size: float, error: float) -> _Bound:
        return _Bound(size, error + self.roundoff * (size + error), self.roundoff)


def error_bounds(formula: Callable[[Vector], list[Real]], largest: float, epsilon: float) -> list[float]:
    """How far each result can be off in a precision of `epsilon`, for m00 = 1 and other elements up to `largest`.

    Each element may have been rounded to that precision, and m00 twice more in raising it by the tolerance.
    """
    u = epsilon / 2
    return [
        result.error for result in formula([_Bound(1, 3 * u, u)] + [_Bound(largest, largest * u, u)] * 15)
    ]
