"""The real principal logarithm of a 4 × 4 matrix, by inverse scaling and squaring.

With Z = (A − I) / (A + I), log A = 2 atanh Z. Square roots of A are taken until Z is small enough for a Padé
approximant of atanh. Each root halves the logarithm.

Within this module, a matrix is the flat list of its sixteen elements, row by row.
"""

import math
from fractions import Fraction
from itertools import zip_longest

from xr_mueller._engine import Lanes, Mask, iterate, largest_magnitude, sqrt, when, where
from xr_mueller._math.algebra import (
    Matrix,
    Vector,
    add,
    adjugate,
    dot,
    flatten,
    multiply,
    norm2,
    scale_by,
    to_rows,
    transpose,
)

_FLAT_IDENTITY = [int(i == j) for i in range(4) for j in range(4)]
# The approximant of this degree is within 1e-13 of atanh z, for |z| up to _MAX_PADE_ARGUMENT.
_PADE_DEGREE = 17
_MAX_PADE_ARGUMENT = 0.7
_MAX_SQUARE_ROOTS = 24
_MAX_SQUARE_ROOT_STEPS = 40


def traceless_logarithm(matrix: Matrix, epsilon: float) -> Matrix:
    """Return log A minus its mean eigenvalue times I, for a float64 `matrix` A of order one.

    The result is NaN where an eigenvalue is real and negative, or where A is singular within `epsilon`, the machine
    epsilon of the original data.
    """
    a = flatten(matrix)
    *inverse, det = _inverse_and_determinant(a)
    is_regular = (det > 0) & (largest_magnitude(inverse) * largest_magnitude(a) * epsilon < 1 / 16)
    # A determinant of 1 makes the trace of the logarithm zero.
    a = scale_by(a, where(is_regular, 1 / sqrt(sqrt(det)), math.nan))

    # The state of the loop is the current root of A, and then the factor that turns atanh Z into log A.
    # The loop's test runs last on the final state, so the powers of Z that it computes can be used afterwards.
    z_powers: list[Vector] = []

    def needs_another_root(state: list[Lanes]) -> Mask:
        """Return where Z is too large for the approximant, and keep its powers in `z_powers`."""
        inverse_of_sum = _invert_by_cofactors(add(state[:16], _FLAT_IDENTITY))[:16]
        z = add(_FLAT_IDENTITY, inverse_of_sum, -2)
        z2 = _matmul(z, z)
        z4 = _matmul(z2, z2)
        z8 = _matmul(z4, z4)
        z_powers[:] = z, z2, z4, z8
        is_too_large = ~_is_within_pade_range(z8)
        is_not_nan = abs(state[0]) >= 0
        return is_too_large & is_not_nan

    def take_root(state: list[Lanes]) -> list[Lanes]:
        return [*_square_root(state[:16]), 2 * state[16]]

    *_, factor = iterate(take_root, [*a, 2], needs_another_root, _MAX_SQUARE_ROOTS)

    z, z2, z4, z8 = z_powers
    even_powers = [_FLAT_IDENTITY, z2, z4, _matmul(z2, z4), z8]
    p, q = (_evaluate_polynomial(coefficients, even_powers) for coefficients in _pade_coefficients())
    factor = where(_is_within_pade_range(z8), factor, math.nan)
    atanh_z = _matmul(_matmul(z, p), _invert_by_cofactors(q)[:16])
    return to_rows(scale_by(atanh_z, factor), 4)


def _is_within_pade_range(z8: Vector) -> Mask:
    """Return where the approximant is accurate, from Z⁸, whose norm bounds the eigenvalues of Z."""
    return _squared_norm(z8) < _MAX_PADE_ARGUMENT**16


def _pade_coefficients() -> tuple[list[float], list[float]]:
    """Return the coefficients of P and Q in atanh z ≈ z P(z²) / Q(z²), lowest power first.

    They follow from the continued fraction z / (1 − z² / (3 − 4 z² / (5 − ...))).
    """

    def run_recurrence(previous: list[int], current: list[int]) -> list[int]:
        for k in range(1, _PADE_DEGREE):
            terms = zip_longest(current, [0, *previous], fillvalue=0)
            previous, current = current, [(2 * k + 1) * x - k * k * y for x, y in terms]
        return current

    p = run_recurrence([0], [1])
    q = run_recurrence([1], [1])
    return [float(Fraction(x, q[0])) for x in p], [float(Fraction(x, q[0])) for x in q]


def _evaluate_polynomial(c: list[float], powers: list[Vector]) -> list[Lanes]:
    """Return Σ c_k X^k for k = 0..8, from the `powers` I, X, X², X³ and X⁴, with one more matrix product."""
    by_element = transpose(powers)
    upper_terms = _matmul([dot(c[5:], element[1:]) for element in by_element], powers[4])
    lower_terms = [dot(c[:5], element) for element in by_element]
    return add(upper_terms, lower_terms)


def _square_root(a: Vector) -> list[Lanes]:
    """Return the principal square root of a matrix with determinant 1, by the iteration of Denman and Beavers.

    The result is NaN where an eigenvalue is real and negative.
    """

    # The state is Y, which tends to the root, Z, which tends to its inverse, and a number that stays positive
    # until Y has converged.
    def step(state: list[Lanes]) -> list[Lanes]:
        y, z = state[:16], state[16:32]
        new_y = scale_by(add(y, _inverse_and_determinant(z)[:16]), 1 / 2)
        new_z = scale_by(add(z, _inverse_and_determinant(y)[:16]), 1 / 2)
        # The error after a step is the square of the change in that step.
        excess_change = _squared_norm(add(new_y, y, -1)) - 1e-15 * _squared_norm(y)
        return [*new_y, *new_z, excess_change]

    state = iterate(step, [*a, *_FLAT_IDENTITY, 1], lambda state: state[32] > 0, _MAX_SQUARE_ROOT_STEPS)
    y, z = state[:16], state[16:32]
    y_squared = _matmul(y, y)

    # Rounding can lead to a root with the eigenvalues ±i. Hurwitz's determinant e1 e2 e3 − e1² e4 − e3², which is
    # the product of the sums of all pairs of eigenvalues, is then zero. The e_k are the coefficients of
    # det(Y + λ I), and e4 = det Y = 1.
    e1 = _trace(y)
    e3 = _trace(z)
    e2 = (e1 * e1 - _trace(y_squared)) / 2
    is_principal = (e1 > 0) & (e3 > 0) & (e1 * e2 * e3 * (1 - 1e-7) > e1 * e1 + e3 * e3)
    is_valid = (state[32] <= 0) & is_principal
    is_valid &= _squared_norm(add(y_squared, a, -1)) < 1e-14 * _squared_norm(a)
    return where(is_valid, y, [math.nan] * 16)


def _inverse_and_determinant(a: Vector) -> list[Lanes]:
    """Return the sixteen elements of the inverse, and then the determinant, accurately for any matrix."""
    by_cofactors = _invert_by_cofactors(a)
    is_nearly_singular = abs(by_cofactors[16]) < 1e-5 * _squared_norm(a) ** 2
    return when(is_nearly_singular, lambda: _invert_by_elimination(a), by_cofactors)


def _invert_by_cofactors(a: Vector) -> list[Lanes]:
    """Return the inverse and then the determinant. This is fast, but loses digits for a nearly singular matrix."""
    adjugate_rows, det = adjugate(to_rows(a, 4))
    return [*scale_by(flatten(adjugate_rows), 1 / det), det]


def _invert_by_elimination(a: Vector) -> list[Lanes]:
    """Return the inverse and then the determinant, by Gauss–Jordan elimination with partial pivoting."""
    det = a[0].like(1)
    # The rows of (A | I). Each step drops the column that it has eliminated, so the pivot is always in column 0.
    table = []
    for row, identity_row in zip(to_rows(a, 4), to_rows(_FLAT_IDENTITY, 4), strict=True):
        table.append([*row, *map(det.like, identity_row)])
    for k in range(4):
        for i in range(k + 1, 4):
            swap = abs(table[i][0]) > abs(table[k][0])
            table[k], table[i] = where(swap, table[i], table[k]), where(swap, table[k], table[i])
            det = where(swap, -det, det)
        det = det * table[k][0]
        pivot_row = scale_by(table[k][1:], 1 / table[k][0])
        table = [pivot_row if i == k else add(row[1:], pivot_row, -row[0]) for i, row in enumerate(table)]
    return [*flatten(table), det]


def _matmul(a: Vector, b: Vector) -> list[Lanes]:
    return flatten(multiply(to_rows(a, 4), to_rows(b, 4)))


def _trace(a: Vector) -> Lanes:
    return dot(a, _FLAT_IDENTITY)


def _squared_norm(a: Vector) -> Lanes:
    """Return the square of the Frobenius norm."""
    return sum(map(norm2, to_rows(a, 4)))
