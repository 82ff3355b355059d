"""The real principal logarithm of a 4 × 4 matrix: square roots, until a Padé approximant is exact."""

import math
from fractions import Fraction
from itertools import zip_longest
from typing import Any

from xr_mueller._engine import Lanes, Mask, iterate, largest_magnitude, sqrt, when, where
from xr_mueller._math.algebra import Matrix, Vector, add, adjugate, dot, flat, norm2, rows, scaled, transposed

_IDENTITY = [int(i == j) for i in range(4) for j in range(4)]
# The approximant of degree 17 to atanh z is good to 1e-13 up to this |z|.
_DEGREE, _REACH = 17, 0.7
_MOST_ROOTS, _MOST_STEPS = 24, 40


def _pade() -> list[list[float]]:
    """P and Q of atanh z ≈ z P(z²) / Q(z²), from its continued fraction z / (1 − z² / (3 − 4 z² / (5 − ...)))."""
    polynomials = []
    for before, now in (([0], [1]), ([1], [1])):
        for k in range(1, _DEGREE):
            pairs = zip_longest(now, [0, *before], fillvalue=0)
            before, now = now, [(2 * k + 1) * x - k * k * y for x, y in pairs]
        polynomials.append(now)
    return [[float(Fraction(x, polynomials[1][0])) for x in each] for each in polynomials]


def _product(a: Vector, b: Vector) -> list[Lanes]:
    return [dot(row, column) for row in rows(a, 4) for column in transposed(rows(b, 4))]


def _size2(a: Vector) -> Lanes:
    return sum(map(norm2, rows(a, 4)))


def _by_cofactors(a: Vector) -> list[Lanes]:
    """The inverse, and then the determinant. It loses digits where the matrix is nearly singular."""
    cofactors, det = adjugate(rows(a, 4))
    return [*scaled(flat(cofactors), 1 / det), det]


def _inverse(a: Vector) -> list[Lanes]:
    """The same, for any matrix."""
    quick = _by_cofactors(a)
    return when(abs(quick[16]) < 1e-5 * _size2(a) ** 2, lambda: _eliminated(a), quick)


def _eliminated(a: Vector) -> list[Lanes]:
    """By Gauss and Jordan with the largest pivot of each column."""
    det = a[0].like(1)
    table = [[*row, *map(det.like, unit)] for row, unit in zip(rows(a, 4), rows(_IDENTITY, 4), strict=True)]
    for k in range(4):
        for i in range(k + 1, 4):
            swap = abs(table[i][0]) > abs(table[k][0])
            table[k], table[i] = where(swap, table[i], table[k]), where(swap, table[k], table[i])
            det = where(swap, -det, det)
        det, pivot = det * table[k][0], scaled(table[k][1:], 1 / table[k][0])
        table = [pivot if i == k else add(row[1:], pivot, -row[0]) for i, row in enumerate(table)]
    return [*flat(table), det]


def _root(a: Vector) -> list[Lanes]:
    """The principal square root, by Denman and Beavers. NaN where an eigenvalue is real and negative."""

    def step(state: list[Lanes]) -> list[Lanes]:
        y, z = state[:16], state[16:32]
        new = scaled(add(y, _inverse(z)[:16]), 1 / 2)
        # The error after a step is the square of the change in it.
        return [*new, *scaled(add(z, _inverse(y)[:16]), 1 / 2), _size2(add(new, y, -1)) - 1e-15 * _size2(y)]

    state = iterate(step, [*a, *_IDENTITY, 1], lambda state: state[32] > 0, _MOST_STEPS)
    y, z = state[:16], state[16:32]
    square = _product(y, y)
    # Rounding can lead to a root with the eigenvalues ±i. Hurwitz's determinant, the product of the sums of all
    # pairs of eigenvalues, then vanishes. The determinant is 1.
    e1, e3 = dot(y, _IDENTITY), dot(z, _IDENTITY)
    e2 = (e1 * e1 - dot(square, _IDENTITY)) / 2
    principal = (e1 > 0) & (e3 > 0) & (e1 * e2 * e3 * (1 - 1e-7) > e1 * e1 + e3 * e3)
    found = (state[32] <= 0) & principal & (_size2(add(square, a, -1)) < 1e-14 * _size2(a))
    return where(found, y, [math.nan] * 16)


def traceless_logarithm(matrix: Matrix, epsilon: float) -> Matrix:
    """log A less its mean eigenvalue, for doubles of order one.

    NaN where an eigenvalue is real and negative, or where A is singular within `epsilon`, the precision of the data.
    """
    a = flat(matrix)
    *inverse, det = _inverse(a)
    regular = (det > 0) & (largest_magnitude(inverse) * largest_magnitude(a) * epsilon < 1 / 16)
    a = scaled(a, where(regular, 1 / sqrt(sqrt(det)), math.nan))
    powers: list[Any] = []

    def too_far(state: list[Lanes]) -> Mask:
        """log A = 2 atanh Z, with Z = (A − I) / (A + I). Its powers outlast the loop, as those of the last state."""
        z = add(_IDENTITY, _by_cofactors(add(state[:16], _IDENTITY))[:16], -2)
        z4 = _product(z2 := _product(z, z), z2)
        powers[:] = z, z2, z4, _product(z4, z4)
        return ~(_size2(powers[3]) < _REACH**16) & (abs(state[0]) >= 0)

    *_, factor = iterate(lambda state: [*_root(state[:16]), 2 * state[16]], [*a, 2], too_far, _MOST_ROOTS)
    z, z2, z4, z8 = powers
    terms = list(zip(_IDENTITY, z2, z4, _product(z2, z4), z8, strict=True))
    p, q = (
        add(_product([dot(c[5:], term[1:]) for term in terms], z8), [dot(c[:5], term) for term in terms])
        for c in _pade()
    )
    factor = where(_size2(z8) < _REACH**16, factor, math.nan)
    return rows(scaled(_product(_product(z, p), _by_cofactors(q)[:16]), factor), 4)
