"""The test of physical realizability, λ_min(H) ≥ −tol · m00, with the same verdict from all five criteria.

A criterion decides a pixel only where rounding cannot have changed its answer. Most criteria try float32 first,
which is twice as fast. The pixels that stay undecided go to the final test: LDLᴴ in float64, which is backward stable.

The tolerance enters as the "gain" of m00. Multiplying m00 by 1 + 4 tol is the same as adding tol · m00 · I to H.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from functools import reduce
from operator import and_, gt, lt, or_
from typing import Literal, NamedTuple

from xr_mueller._engine import (
    InputLanes,
    KernelProfile,
    Lanes,
    Mask,
    largest_magnitude,
    minimum,
    skip_if_any,
    when,
    where,
)
from xr_mueller._math import criteria
from xr_mueller._math.algebra import Hermitian, Matrix, flatten, scale_by, to_rows, transpose
from xr_mueller._math.coherency import four_h
from xr_mueller._math.criteria import CriterionFormula, error_bounds
from xr_mueller._math.jacobi import diagonalise, off_diagonal_norm2
from xr_mueller._math.stokes import passes_stokes_test

# The values of a status flag.
PHYSICAL, NONPHYSICAL, NO_DATA, REPAIRED = 1, 2, 3, 4

Method = Literal["eigenvalues", "cholesky", "sylvester", "charpoly", "pauli"]
DEFAULT_METHOD: Method = "cholesky"

# This is added to tol. It is far above the rounding error of the final test, so that a matrix exactly on the boundary
# is physical. It is below 1e-12, the distance from the boundary within which no exact verdict is promised.
TOL_SLACK = 1e-13

# LDLᴴ in float32 is the exact factorisation of a matrix within 9 u tr H of H, with u = 2⁻²⁴: 2.5 u from forming H,
# 4.3 u from the products and 2 u from the differences. Rounding float64 input to float32 adds 1 u, and raising m00
# adds 0.75 u. Changing m00 by 4 × 11 u outweighs all of that.
_FLOAT32_PIVOT_MARGIN = 44 * 2.0**-24

# The error bounds assume that the squares of the other elements add up to less than this times m00². In a physical
# matrix they add up to 3 m00² at most.
_MAX_OTHER_SQUARES = 4
# A product of elements is far from overflow and underflow if it is within this factor of 1.
_FLOAT32_SAFE_RANGE = 1e24
_FLOAT64_SAFE_RANGE = 1e240
# Below this m00, a method's float32 attempt decides nothing, and subnormal numbers would make it twenty times slower.
_MIN_FLOAT32_M00 = {
    "cholesky": _FLOAT32_SAFE_RANGE ** (-1 / 2),
    "sylvester": _FLOAT32_SAFE_RANGE ** (-1 / 4),
    "charpoly": _FLOAT32_SAFE_RANGE ** (-1 / 4),
    "pauli": _FLOAT32_SAFE_RANGE ** (-1 / 4),
}


class Decision(NamedTuple):
    """What a criterion is certain of. A pixel that is in neither mask is undecided."""

    yes: Mask  # certainly physical
    # Certainly not physical. A function, so that it is computed only where it is needed.
    no: Callable[[], Mask]


Criterion = Callable[[InputLanes, Lanes], Decision]  # takes the elements and the gain of m00


class MeasuredPart(NamedTuple):
    """A matrix that may lack its whole last row, its whole last column, or both."""

    lacks_row: Mask  # the last row is all NaN
    lacks_column: Mask  # the last column is all NaN
    elements: list[Lanes]  # in float64, with zeros for a row or column that is lacking

    def is_partial(self) -> Mask:
        return self.lacks_row | self.lacks_column

    def three_rows(self) -> Matrix:
        """Return all measured elements as a 3 × 4 matrix. Where only the column is lacking, it is transposed."""
        by_columns = flatten(transpose(to_rows(self.elements, 4)))
        return to_rows(where(self.lacks_row, self.elements[:12], by_columns[:12]), 4)


def is_physical(m: InputLanes, tol: Lanes, method: Method = DEFAULT_METHOD, partial: bool = False) -> Mask:
    """Return where the matrix is physical within `tol`.

    With `partial`, a matrix that lacks its last row or column passes if some values for the missing elements would
    make it physical. That is the case if it passes the Stokes test with zeros for those elements.
    """
    gain = m00_gain(tol)
    passed = _apply_criteria(m, gain, CRITERIA[method], min_m00=_MIN_FLOAT32_M00.get(method))
    if not partial:
        return passed
    part = find_measured_part(m.reload())
    return when(part.is_partial(), lambda: passes_stokes_test(part.three_rows(), gain), passed)


def status_flags(m: InputLanes, tol: Lanes, passed: Mask, partial: bool = False) -> Lanes:
    """Return PHYSICAL, NONPHYSICAL or NO_DATA, given which matrices have `passed` the test."""
    as_flag = m[0].to_float32().like

    def classify_failures() -> Lanes:
        elements = find_measured_part(m.reload()).elements if partial else m.reload()
        was_tested = has_data(largest_magnitude(elements)) & has_tolerance(tol)
        return where(was_tested, as_flag(NONPHYSICAL), as_flag(NO_DATA))

    return when(~passed, classify_failures, as_flag(PHYSICAL))


def choose_test_profile(method: Method, partial: bool = False) -> KernelProfile:
    """Return the profile of a kernel that runs the test with these options."""
    return KernelProfile.HEAVY if partial or method == "eigenvalues" else KernelProfile.TEST


def m00_gain(tol: Lanes) -> Lanes:
    """Return the factor 1 + 4 (tol + TOL_SLACK), by which m00 is raised."""
    return 4 * tol + (1 + 4 * TOL_SLACK)


def has_data(largest: Lanes) -> Mask:
    """Return where a matrix is finite and not all zero, given the `largest_magnitude` of its elements."""
    return (largest > 0) & (largest < math.inf)


def has_tolerance(tol: Lanes) -> Mask:
    """Return where the tolerance is not NaN. With NaN, a pixel counts as having no data, and passes no criterion."""
    return tol >= 0


def find_measured_part(m: list[Lanes]) -> MeasuredPart:
    """Return the matrix as a `MeasuredPart`, which tells whether its last row or column is missing."""
    lacks_row = _are_all_nan(m[12:])
    lacks_column = _are_all_nan(m[3::4])
    elements = [value.to_float64() for value in m]
    elements[12:] = where(lacks_row, [0] * 4, elements[12:])
    elements[3::4] = where(lacks_column, [0] * 4, elements[3::4])
    return MeasuredPart(lacks_row, lacks_column, elements)


def _are_all_nan(values: list[Lanes]) -> Mask:
    return ~reduce(or_, [abs(value) >= 0 for value in values])


def _apply_criteria(
    m: InputLanes, gain: Lanes, attempts: list[Criterion], *, min_m00: float | None = None
) -> Mask:
    """Return where the matrix is physical. Each attempt, and last the final test, decides what is still undecided.

    The first attempt is skipped if m00 is positive and below `min_m00`.
    """
    if not attempts:
        return _run_final_test(m, gain)
    all_false = (gain > 0).all_false()

    def run_first_attempt() -> list[Mask]:
        """Return where the matrix is certainly physical, and where it is undecided."""
        yes, no = attempts[0](m, gain)

        def find_undecided() -> Mask:
            # A matrix whose m00 is not positive has failed, and needs no further test.
            return when(~yes & (m.reload()[0] > 0), lambda: ~no(), all_false)

        return [yes, when(~yes, find_undecided, all_false)]

    def run_other_attempts() -> Mask:
        return _apply_criteria(m.reload(), gain, attempts[1:])

    # The first pixel decides for its whole register. Checking all lanes would cost the usual case a third of its time.
    m00 = m[0].first_lane()
    if min_m00 is None:
        yes, undecided = run_first_attempt()
    else:
        is_faint = (m00 > 0) & (m00 < min_m00)
        yes, undecided = skip_if_any(is_faint, run_first_attempt, [all_false, ~all_false])
    return when(undecided, run_other_attempts, yes)


def _run_final_test(m: list[Lanes], gain: Lanes) -> Mask:
    """Return where the matrix is physical, by LDLᴴ in float64."""
    elements = [value.to_float64() for value in m]
    if not m[0].is_float32:  # products of float32 values cannot leave the range of float64
        elements = scale_by(elements, 1 / elements[0].floor_power_of_two())
    return _are_pivots_positive(elements, gain) & (m[0] < math.inf)


def _decide_by_pivots(m: InputLanes, gain: Lanes) -> Decision:
    """Decide by LDLᴴ in float32, which leaves a narrow band around the boundary undecided."""
    rounded = m.read_float32()
    gain = rounded[0].like(gain)
    in_range = _is_in_safe_range(rounded[0], gain, degree=2)

    def no() -> Mask:
        # Reading float32 input again costs less than keeping it in registers. Rounding float64 again costs more.
        elements = m.read_float32() if m[0].is_float32 else rounded
        return ~_are_pivots_positive(elements, gain * (1 + _FLOAT32_PIVOT_MARGIN)) & in_range

    yes = _are_pivots_positive(rounded, gain * (1 - _FLOAT32_PIVOT_MARGIN)) & in_range
    return Decision(yes, no)


def _decide_by_polynomials(
    m: InputLanes, gain: Lanes, *, formula: CriterionFormula, in_float32: bool
) -> Decision:
    """Decide by the signs of polynomials. A sign counts where the value exceeds the bound on its rounding error."""
    elements = m.read_float32() if in_float32 else [value.to_float64() for value in m]
    raised, in_range = _raise_m00(elements, gain)
    errors = error_bounds(formula, math.sqrt(_MAX_OTHER_SQUARES), raised[0].epsilon)
    values = formula(raised)
    bounds = [error * raised[0] ** degree for degree, error in enumerate(errors, 1)]

    def any_negative() -> Mask:
        return reduce(or_, map(lt, values, scale_by(bounds, -1)))

    all_positive = reduce(and_, map(gt, values, bounds))
    return _restrict_to_error_bounds(Decision(all_positive, any_negative), raised, in_range)


def _decide_by_eigenvalues(m: InputLanes, gain: Lanes) -> Decision:
    """Decide by rotating H until the interval that holds its smallest eigenvalue lies on one side of zero."""
    raised, in_range = _raise_m00([value.to_float64() for value in m], gain)

    def find_sign(h: Hermitian) -> tuple[Mask, Mask]:
        """Return where the smallest eigenvalue is certainly positive, and where it is certainly negative."""
        smallest = minimum(*h.diagonal)
        is_positive = (smallest > TOL_SLACK) & ((smallest - TOL_SLACK) ** 2 > off_diagonal_norm2(h))
        return is_positive, smallest < -TOL_SLACK

    def is_undecided(h: Hermitian) -> Mask:
        is_positive, is_negative = find_sign(h)
        return ~(is_positive | is_negative)

    normalised = [1, *scale_by(raised[1:], 1 / raised[0])]
    h, _ = diagonalise(four_h(normalised), is_undecided=is_undecided)
    is_positive, is_negative = find_sign(h)
    return _restrict_to_error_bounds(Decision(is_positive, lambda: is_negative), raised, in_range)


def _are_pivots_positive(m: list[Lanes], gain: Lanes) -> Mask:
    return reduce(and_, [pivot > 0 for pivot in criteria.cholesky([m[0] * gain, *m[1:]])])


def _raise_m00(m: list[Lanes], gain: Lanes) -> tuple[list[Lanes], Mask]:
    """Return the matrix with m00 multiplied by the gain, and where m00 is in the safe range for degree 4."""
    gain = m[0].like(gain)
    return [m[0] * gain, *m[1:]], _is_in_safe_range(m[0], gain, degree=4)


def _is_in_safe_range(m00: Lanes, gain: Lanes, *, degree: int) -> Mask:
    """Return where products of `degree` elements are far from overflow and underflow, as error bounds assume."""
    limit = (_FLOAT32_SAFE_RANGE if m00.is_float32 else _FLOAT64_SAFE_RANGE) ** (1 / degree)
    return (m00 > 1 / limit) & (m00 * gain < limit)


def _restrict_to_error_bounds(decision: Decision, m: list[Lanes], in_range: Mask) -> Decision:
    """Return a decision that is valid for any matrix, from one that relies on the error bounds.

    The bounds assume elements of the order of m00, and a matrix with larger elements is not physical anyway. A pixel
    that is not `in_range` is undecided.
    """
    is_bounded = criteria.other_squares(m) < _MAX_OTHER_SQUARES * m[0] ** 2
    return Decision(decision.yes & is_bounded & in_range, lambda: (decision.no() | ~is_bounded) & in_range)


def _in_both_precisions(formula: CriterionFormula) -> list[Criterion]:
    return [
        functools.partial(_decide_by_polynomials, formula=formula, in_float32=True),
        functools.partial(_decide_by_polynomials, formula=formula, in_float32=False),
    ]


# The attempts of each method, in the order in which they are tried.
CRITERIA: dict[Method, list[Criterion]] = {
    "eigenvalues": [_decide_by_eigenvalues],
    "cholesky": [_decide_by_pivots],
    "sylvester": _in_both_precisions(criteria.sylvester),
    "charpoly": _in_both_precisions(criteria.charpoly),
    "pauli": _in_both_precisions(criteria.pauli),
}
