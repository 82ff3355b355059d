"""One verdict from five criteria: λ_min(H) ≥ −tol · m00.

A criterion speaks only where rounding cannot have misled it. Most try float32 first, which is twice as fast.
The pixels that stay undecided go to the arbiter, LDLᴴ in float64, which is backward stable.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import and_, gt, lt, or_
from typing import Literal, NamedTuple

from xr_mueller._engine import (
    KernelProfile,
    Lanes,
    Loaded,
    Mask,
    largest_magnitude,
    minimum,
    unless,
    when,
    where,
)
from xr_mueller._math import criteria
from xr_mueller._math.algebra import Hermitian, Matrix, Real, Vector, flat, rows, scaled, transposed
from xr_mueller._math.coherency import four_h
from xr_mueller._math.jacobi import diagonalise, off_diagonal2
from xr_mueller._math.stokes import keeps_stokes

# ---
# Bounds on the rounding error of a polynomial formula, found by running the formula on bounds.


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


# ---
# Matrices that lack their whole last row, their last column, or both.


class Part(NamedTuple):
    """`elements` are doubles, with zeros in the last row or column where that is lacking."""

    lacks_row: Mask
    lacks_column: Mask
    elements: list[Lanes]

    def is_partial(self) -> Mask:
        return self.lacks_row | self.lacks_column

    def three_rows(self) -> Matrix:
        """All that was measured: of the transpose, where only the column is lacking."""
        columns = flat(transposed(rows(self.elements, 4)))
        return rows(where(self.lacks_row, self.elements[:12], columns[:12]), 4)


def part_of(m: list[Lanes]) -> Part:
    row, column = (~reduce(or_, [abs(value) >= 0 for value in line]) for line in (m[12:], m[3::4]))
    elements = [value.to_float64() for value in m]
    elements[12:] = where(row, [0] * 4, elements[12:])
    elements[3::4] = where(column, [0] * 4, elements[3::4])
    return Part(row, column, elements)


# ---
# One verdict from five criteria: λ_min(H) ≥ −tol · m00.
#
# A criterion speaks only where rounding cannot have misled it. Most try float32 first, which is twice as fast.
# The pixels that stay undecided go to the arbiter, LDLᴴ in float64, which is backward stable.


PHYSICAL, NONPHYSICAL, NO_DATA, REPAIRED = 1, 2, 3, 4
Method = Literal["eigenvalues", "cholesky", "sylvester", "charpoly", "pauli"]
DEFAULT_METHOD: Method = "cholesky"

# Added to tol. It is far above the arbiter's rounding, so that a matrix exactly on the boundary is physical,
# and below the 1e-12 within which the verdict is not promised to be exact.
SLACK = 1e-13

# LDLᴴ in float32 factorises exactly a matrix within 9 u tr H of H, with u = 2⁻²⁴: 2.5 u from forming H,
# 4.3 u from the products and 2 u from the differences. Rounding doubles to float32 adds 1 u, and raising m00
# 0.75 u. Moving m00 by 4 × 11 u outweighs all that.
_SINGLE_DOUBT = 44 * 2.0**-24

# In a physical matrix, the squares of the other elements add up to 3 m00² at most.
_MOST_SQUARES = 4
# A product of elements is far from overflow and underflow, if it is within this factor of 1.
_SINGLE_RANGE, _DOUBLE_RANGE = 1e24, 1e240


class Opinion(NamedTuple):
    """Where a criterion is sure that the matrix is physical, and a way to ask where it is sure that it is not."""

    yes: Mask
    no: Callable[[], Mask]


Criterion = Callable[[Loaded, Lanes], Opinion]
"""Takes the elements and the gain of m00, 1 + 4 tol, which is the same as adding tol · m00 · I to H."""


def by_pivots(m: Loaded, gain: Lanes) -> Opinion:
    """In float32, which leaves a narrow band undecided. In float64 it is the arbiter."""
    rounded = m.single()
    gain = rounded[0].like(gain)
    usable = _moderate(rounded[0], gain, 2)

    def no() -> Mask:
        # Reading float32 again costs less than keeping it. Rounding doubles again costs more.
        return ~_pivots_positive(m.single() if m[0].single else rounded, gain * (1 + _SINGLE_DOUBT)) & usable

    return Opinion(_pivots_positive(rounded, gain * (1 - _SINGLE_DOUBT)) & usable, no)


def by_polynomials(formula: Callable[[Vector], list[Real]], single: bool, m: Loaded, gain: Lanes) -> Opinion:
    """Trust the sign of each value that is larger than the bound on its rounding error."""
    raised, usable = _raised(m.single() if single else [value.to_float64() for value in m], gain)
    errors = error_bounds(formula, math.sqrt(_MOST_SQUARES), raised[0].epsilon)
    values, bounds = formula(raised), [error * raised[0] ** k for k, error in enumerate(errors, 1)]
    yes = reduce(and_, map(gt, values, bounds))
    return _if_bounded(yes, lambda: reduce(or_, map(lt, values, scaled(bounds, -1))), raised, usable)


def by_eigenvalues(m: Loaded, gain: Lanes) -> Opinion:
    """Rotate H until the interval that holds its smallest eigenvalue lies on one side of zero."""
    raised, usable = _raised([value.to_float64() for value in m], gain)

    def sides(h: Hermitian) -> tuple[Mask, Mask]:
        least = minimum(*h.diagonal)
        return (least > SLACK) & ((least - SLACK) ** 2 > off_diagonal2(h)), least < -SLACK

    h, _ = diagonalise(four_h([1, *scaled(raised[1:], 1 / raised[0])]), unsettled=lambda h: ~or_(*sides(h)))
    above, below = sides(h)
    return _if_bounded(above, lambda: below, raised, usable)


def _in_both_precisions(formula: Callable[[Vector], list[Real]]) -> list[Criterion]:
    return [functools.partial(by_polynomials, formula, single) for single in (True, False)]


# Each method is asked in this order, until it is sure.
CRITERIA: dict[Method, list[Criterion]] = {
    "eigenvalues": [by_eigenvalues],
    "cholesky": [by_pivots],
    "sylvester": _in_both_precisions(criteria.sylvester),
    "charpoly": _in_both_precisions(criteria.charpoly),
    "pauli": _in_both_precisions(criteria.pauli),
}
# Below such an m00, a method's first attempt has no opinion, and subnormal numbers would make it twenty times slower.
_FAINT = {"cholesky": _SINGLE_RANGE ** (-1 / 2)} | dict.fromkeys(
    ("sylvester", "charpoly", "pauli"), _SINGLE_RANGE ** (-1 / 4)
)


def pace_of(method: Method, partial: bool = False) -> KernelProfile:
    return KernelProfile.HEAVY if partial or method == "eigenvalues" else KernelProfile.TEST


def gain_of(tol: Lanes) -> Lanes:
    return 4 * tol + (1 + 4 * SLACK)


def physical(m: Loaded, tol: Lanes, method: Method = DEFAULT_METHOD, partial: bool = False) -> Mask:
    """With `partial`, a matrix that lacks its last row or column passes if some values for them would let it.

    That is so if, with zeros for them, it passes the Stokes test.
    """
    gain = gain_of(tol)
    passed = _verdict(m, gain, CRITERIA[method], _FAINT.get(method, 0))
    if not partial:
        return passed
    part = part_of(m.reload())
    return when(part.is_partial(), lambda: keeps_stokes(part.three_rows(), gain), passed)


def _verdict(m: Loaded, gain: Lanes, judges: list[Criterion], faint: float = 0) -> Mask:
    if not judges:
        return _arbiter(m, gain)
    never = (gain > 0).never()

    def attempt() -> list[Mask]:
        yes, no = judges[0](m, gain)
        return [yes, when(~yes, lambda: when(~yes & (m.reload()[0] > 0), lambda: ~no(), never), never)]

    def second_look() -> Mask:
        return _verdict(m.reload(), gain, judges[1:])

    # One pixel speaks for its register: to ask all would cost the usual case a third of its time.
    m00 = m[0].first()
    yes, undecided = unless((m00 > 0) & (m00 < faint), attempt, [never, ~never]) if faint else attempt()
    return when(undecided, second_look, yes)


def flags(m: Loaded, tol: Lanes, passed: Mask, partial: bool = False) -> Lanes:
    """PHYSICAL, NONPHYSICAL or NO_DATA, once it is known which matrices have `passed`."""
    flag = m[0].narrow().like

    def failure() -> Lanes:
        largest = largest_magnitude(part_of(m.reload()).elements if partial else m.reload())
        return where(has_data(largest) & is_given(tol), flag(NONPHYSICAL), flag(NO_DATA))

    return when(~passed, failure, flag(PHYSICAL))


def has_data(largest: Lanes) -> Mask:
    """From the largest magnitude of the elements."""
    return (largest > 0) & (largest < math.inf)


def is_given(tol: Lanes) -> Mask:
    """Where the tolerance is NaN, the matrix has no data. No criterion lets it pass."""
    return tol >= 0


def _arbiter(m: list[Lanes], gain: Lanes) -> Mask:
    wide = [value.to_float64() for value in m]
    if not m[0].single:
        wide = scaled(wide, 1 / wide[0].binade())
    return _pivots_positive(wide, gain) & (m[0] < math.inf)


def _pivots_positive(m: list[Lanes], gain: Lanes) -> Mask:
    return reduce(and_, [pivot > 0 for pivot in criteria.cholesky([m[0] * gain, *m[1:]])])


def _moderate(m00: Lanes, gain: Lanes, degree: int) -> Mask:
    """Far enough from overflow and underflow for the error bounds to hold, in a product of that many elements."""
    limit = (_SINGLE_RANGE if m00.single else _DOUBLE_RANGE) ** (1 / degree)
    return (m00 > 1 / limit) & (m00 * gain < limit)


def _raised(m: list[Lanes], gain: Lanes) -> tuple[list[Lanes], Mask]:
    """The matrix with its m00 raised by the gain, and whether that is moderate."""
    gain = m[0].like(gain)
    return [m[0] * gain, *m[1:]], _moderate(m[0], gain, 4)


def _if_bounded(yes: Mask, no: Callable[[], Mask], m: list[Lanes], usable: Mask) -> Opinion:
    """Error bounds assume elements of the order of m00. A matrix with larger ones is not physical anyway."""
    bounded = criteria.other_squares(m) < _MOST_SQUARES * m[0] ** 2
    return Opinion(yes & bounded & usable, lambda: (no() | ~bounded) & usable)
