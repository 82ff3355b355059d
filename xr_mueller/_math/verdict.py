"""One verdict from five criteria: λ_min(H) ≥ −tol · m00.

A criterion speaks only where rounding cannot have misled it. The pixels that it leaves undecided go to
the arbiter, LDLᴴ in float64, which is backward stable.
"""

import functools
import math
from collections.abc import Callable
from functools import reduce
from operator import and_, gt, lt, or_
from typing import Literal, NamedTuple

from xr_mueller._engine import Lanes, Loaded, Mask, Pace, largest_magnitude, minimum, when, where
from xr_mueller._math import criteria
from xr_mueller._math.algebra import Hermitian, Real, Vector, scaled
from xr_mueller._math.jacobi import diagonalise, off_diagonal2
from xr_mueller._math.parts import part_of
from xr_mueller._math.pauli import four_h
from xr_mueller._math.rounding import error_bounds
from xr_mueller._math.stokes import keeps_stokes

PHYSICAL, NONPHYSICAL, NO_DATA, REPAIRED = 1, 2, 3, 4
Method = Literal["eigenvalues", "cholesky", "sylvester", "charpoly", "pauli"]
DEFAULT_METHOD: Method = "cholesky"

# Added to tol. It is far above the arbiter's rounding, so that a matrix exactly on the boundary is physical,
# and below the 1e-12 within which the verdict is not promised to be exact.
SLACK = 1e-13

# LDLᴴ in float32 factorises exactly a matrix within 9 u tr H of H, with u = 2⁻²⁴: 2.5 u from forming H,
# 4.3 u from the products and 2 u from the differences. Moving m00 by 4 × 11 u outweighs that.
_SINGLE_DOUBT = 44 * 2.0**-24

# In a physical matrix, the squares of the other elements add up to 3 m00² at most.
_MOST_SQUARES = 4


class Opinion(NamedTuple):
    """Where a criterion is sure that the matrix is physical, and where it is sure that it is not."""

    yes: Mask
    no: Mask


Criterion = Callable[[list[Lanes], Lanes], Opinion]
"""Takes the elements and the gain of m00, 1 + 4 tol, which is the same as adding tol · m00 · I to H."""


def by_pivots(m: list[Lanes], gain: Lanes) -> Opinion:
    """In the precision of the data: float32 leaves a narrow band undecided, float64 none."""
    m00 = m[0]
    usable = _moderate(m00 * m00.like(gain))
    if not m00.single:
        positive = _pivots_positive(m, gain)
        return Opinion(positive & usable, ~positive & usable)
    yes = _pivots_positive(m, m00.like(gain) * (1 - _SINGLE_DOUBT)) & usable
    no = when(usable & ~yes, lambda: ~_pivots_positive(m, m00.like(gain) * (1 + _SINGLE_DOUBT)), yes.never())
    return Opinion(yes, no)


def by_polynomials(formula: Callable[[Vector], list[Real]], m: list[Lanes], gain: Lanes) -> Opinion:
    """Trust the sign of each value that is larger than the bound on its rounding error."""
    m = [m[0].wide() * gain, *(value.wide() for value in m[1:])]
    bounds = [bound * m[0] ** k for k, bound in enumerate(error_bounds(formula, math.sqrt(_MOST_SQUARES)), 1)]
    values = formula(m)
    yes = reduce(and_, map(gt, values, bounds))
    no = when(~yes, lambda: reduce(or_, map(lt, values, scaled(bounds, -1))), yes.never())
    return _if_bounded(Opinion(yes, no), m)


def by_eigenvalues(m: list[Lanes], gain: Lanes) -> Opinion:
    """Rotate H until the interval that holds its smallest eigenvalue lies on one side of zero."""
    m = [m[0].wide() * gain, *(value.wide() for value in m[1:])]

    def opinion(h: Hermitian) -> Opinion:
        least = minimum(*h.diagonal)
        return Opinion((least > SLACK) & ((least - SLACK) ** 2 > off_diagonal2(h)), least < -SLACK)

    h, _ = diagonalise(four_h([1, *scaled(m[1:], 1 / m[0])]), unsettled=lambda h: ~or_(*opinion(h)))
    return _if_bounded(opinion(h), m)


CRITERIA: dict[Method, Criterion] = {
    "eigenvalues": by_eigenvalues,
    "cholesky": by_pivots,
    "sylvester": functools.partial(by_polynomials, criteria.sylvester),
    "charpoly": functools.partial(by_polynomials, criteria.charpoly),
    "pauli": functools.partial(by_polynomials, criteria.pauli),
}


def pace_of(method: Method, partial: bool = False) -> Pace:
    return (
        Pace.HEAVY
        if partial
        else {"cholesky": Pace.SINGLE, "eigenvalues": Pace.HEAVY}.get(method, Pace.MEMORY)
    )


def gain_of(tol: Lanes) -> Lanes:
    return 4 * tol + (1 + 4 * SLACK)


def physical(m: Loaded, tol: Lanes, method: Method = DEFAULT_METHOD, partial: bool = False) -> Mask:
    """With `partial`, a matrix that lacks its last row or column passes if some values for them would let it.

    That is so if, with zeros for them, it passes the Stokes test.
    """
    gain = gain_of(tol)
    yes, no = CRITERIA[method](m, gain)
    passed = when(~(yes | no) & (m[0] > 0), lambda: _arbiter(m.again(), gain), yes)
    if not partial:
        return passed
    part = part_of(m.again())
    return when(part.is_partial(), lambda: keeps_stokes(part.three_rows(), gain), passed)


def flags(m: Loaded, tol: Lanes, passed: Mask, partial: bool = False) -> Lanes:
    """PHYSICAL, NONPHYSICAL or NO_DATA, once it is known which matrices have `passed`."""
    flag = m[0].like

    def failure() -> Lanes:
        largest = largest_magnitude(part_of(m.again()).elements if partial else m.again())
        return where(has_data(largest) & is_given(tol), flag(NONPHYSICAL), flag(NO_DATA))

    return when(~passed, failure, flag(PHYSICAL))


def has_data(largest: Lanes) -> Mask:
    """From the largest magnitude of the elements."""
    return (largest > 0) & (largest < math.inf)


def is_given(tol: Lanes) -> Mask:
    """Where the tolerance is NaN, the matrix has no data. No criterion lets it pass."""
    return tol >= 0


def _arbiter(m: list[Lanes], gain: Lanes) -> Mask:
    wide = [value.wide() for value in m]
    if not m[0].single:
        wide = scaled(wide, 1 / wide[0].binade())
    return _pivots_positive(wide, gain) & (m[0] < math.inf)


def _pivots_positive(m: list[Lanes], gain: Lanes) -> Mask:
    return reduce(and_, [pivot > 0 for pivot in criteria.cholesky([m[0] * gain, *m[1:]])])


def _moderate(m00: Lanes) -> Mask:
    """Far enough from overflow and underflow for the error bounds to hold, also in a product of several."""
    limit = 1e12 if m00.single else 1e60
    return (m00 > 1 / limit) & (m00 < limit)


def _if_bounded(opinion: Opinion, m: list[Lanes]) -> Opinion:
    """Error bounds assume elements of the order of m00. A matrix with larger ones is not physical anyway."""
    bounded, usable = criteria.other_squares(m) < _MOST_SQUARES * m[0] ** 2, _moderate(m[0])
    return Opinion(opinion.yes & bounded & usable, (opinion.no | ~bounded) & usable)
