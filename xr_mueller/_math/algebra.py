"""Complex numbers and small matrices over any kind of real number: lanes, fractions or symbols."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from xr_mueller._engine import Lanes, maximum, minimum, where

# ---
# Complex numbers and small matrices over any kind of real number: lanes, fractions or symbols.


Real = Any
Vector = Sequence[Real]
Matrix = Sequence[Vector]

UPPER = [(i, j) for i in range(4) for j in range(i + 1, 4)]


@dataclass(frozen=True)
class Complex:
    re: Real
    im: Real = 0

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: Complex | Real) -> Complex:
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        return Complex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def conj(self) -> Complex:
        return Complex(self.re, -self.im)

    def abs2(self) -> Real:
        return self.re * self.re + self.im * self.im

    def plus(self, a: Complex, b: Complex) -> Complex:
        """``self + a * b``, in the order that takes four multiply-adds and nothing else."""
        return Complex(self.re + a.re * b.re - a.im * b.im, self.im + a.re * b.im + a.im * b.re)


class Hermitian:
    """A 4 × 4 Hermitian matrix: ``h.diagonal[i]`` is real, and ``h[i, j]`` complex."""

    def __init__(self, diagonal: Iterable[Real], upper: Iterable[Complex]) -> None:
        self.diagonal = list(diagonal)
        self._upper = dict(zip(UPPER, upper, strict=True))

    def __getitem__(self, index: tuple[int, int]) -> Complex:
        i, j = index
        if i == j:
            return Complex(self.diagonal[i])
        return self._upper[i, j] if i < j else self._upper[j, i].conj()

    def __setitem__(self, index: tuple[int, int], value: Complex) -> None:
        i, j = index
        self._upper[min(i, j), max(i, j)] = value if i < j else value.conj()

    def reals(self) -> list[Real]:
        return self.diagonal + split(self._upper.values())

    @classmethod
    def of_reals(cls, reals: Sequence[Real]) -> Hermitian:
        return cls(reals[:4], pair(reals[4:16]))


def split(numbers: Iterable[Complex]) -> list[Real]:
    return [part for z in numbers for part in (z.re, z.im)]


def pair(reals: Sequence[Real]) -> list[Complex]:
    return [Complex(re, im) for re, im in zip(reals[::2], reals[1::2], strict=True)]


def rows(values: Sequence[Any], length: int) -> list[Sequence[Any]]:
    """A matrix from its elements, row by row."""
    return [values[k : k + length] for k in range(0, len(values), length)]


def flat(matrix: Iterable[Iterable[Real]]) -> list[Real]:
    return [value for row in matrix for value in row]


def transposed(matrix: Matrix) -> Matrix:
    return list(zip(*matrix, strict=True))


def dot(a: Vector, b: Vector) -> Real:
    return sum(x * y for x, y in zip(a, b, strict=True))


def norm2(a: Vector) -> Real:
    return dot(a, a)


def minkowski(a: Vector, b: Vector) -> Real:
    """a G bᵀ, with G = diag(1, −1, −1, −1)."""
    return a[0] * b[0] - dot(a[1:], b[1:])


def scaled(a: Vector, factor: Real) -> list[Real]:
    return [x * factor for x in a]


def add(a: Vector, b: Vector, factor: Real = 1) -> list[Real]:
    """``a + factor * b``"""
    return [x + y * factor for x, y in zip(a, b, strict=True)]


def cross(a: Vector, b: Vector) -> list[Real]:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def cofactors(t: Matrix) -> list[list[Real]]:
    """Of a 3 × 3 matrix."""
    return [cross(t[1], t[2]), cross(t[2], t[0]), cross(t[0], t[1])]


def _minors(a: Vector, b: Vector) -> dict[tuple[int, int], Real]:
    """Of two rows of four, by their columns."""
    return {(i, j): a[i] * b[j] - a[j] * b[i] for i, j in UPPER}


def cross4(a: Vector, b: Vector, c: Vector) -> list[Real]:
    """The cofactors of the last row of a 4 × 4 matrix with these first three."""
    minor, found = _minors(a, b), []
    for column in range(4):
        i, j, k = (other for other in range(4) if other != column)
        value = c[i] * minor[j, k] - c[j] * minor[i, k] + c[k] * minor[i, j]
        found.append(value if column % 2 else -value)
    return found


def adjugate(m: Matrix) -> tuple[Matrix, Real]:
    """Of a 4 × 4 matrix, and its determinant."""
    a, b, c, d = m
    first, second = scaled(cross4(c, d, b), -1), cross4(c, d, a)
    third, last = scaled(cross4(a, b, d), -1), cross4(a, b, c)
    return transposed([first, second, third, last]), dot(d, last)


# ---
# A logarithm and an arctangent from series, since processors have no vector instruction for them.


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
