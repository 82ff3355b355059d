"""Building blocks of formulas: complex numbers, small vectors and matrices, and elementary functions.

A vector is a list, and a matrix is a list of rows. The algebra works on any kind of real number. The elementary
functions work only on lanes, and use series, since processors have no vector instructions for them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from xr_mueller._engine import Lanes, maximum, minimum, where

# Lanes, a Python number, a fraction, a sympy symbol or a numpy array. One list often mixes lanes with the
# constants 0 and 1, and the type of a sum or product then depends on the values. No static type describes that.
Real = Any
Vector = Sequence[Real]
Matrix = Sequence[Vector]

# The indices above the diagonal of a 4 × 4 matrix, row by row.
UPPER_INDICES = [(i, j) for i in range(4) for j in range(i + 1, 4)]


@dataclass(frozen=True)
class Complex:
    """A complex number whose parts may be any kind of real number."""

    re: Real  # the real part
    im: Real = 0  # the imaginary part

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
        """Return the squared magnitude."""
        return self.re * self.re + self.im * self.im

    def add_product(self, a: Complex, b: Complex) -> Complex:
        """Return ``self + a * b``, in the order that takes four fused multiply-adds and nothing else."""
        return Complex(self.re + a.re * b.re - a.im * b.im, self.im + a.re * b.im + a.im * b.re)


class Hermitian:
    """A 4 × 4 Hermitian matrix, stored as its real `diagonal` and its `upper` entries in the order of UPPER_INDICES.

    ``h[i, j]`` returns any entry as a `Complex`. Setting an entry off the diagonal also sets its conjugate.
    """

    def __init__(self, diagonal: Iterable[Real], upper: Iterable[Complex]) -> None:
        self.diagonal = list(diagonal)
        self._upper = dict(zip(UPPER_INDICES, upper, strict=True))

    def __getitem__(self, index: tuple[int, int]) -> Complex:
        i, j = index
        if i == j:
            return Complex(self.diagonal[i])
        return self._upper[i, j] if i < j else self._upper[j, i].conj()

    def __setitem__(self, index: tuple[int, int], value: Complex) -> None:
        i, j = index
        if i < j:
            self._upper[i, j] = value
        else:
            self._upper[j, i] = value.conj()

    def to_list(self) -> list[Real]:
        """Return sixteen real numbers: the diagonal, and then the two parts of each upper entry."""
        return self.diagonal + split_complex(self._upper.values())

    @classmethod
    def from_list(cls, reals: Sequence[Real]) -> Hermitian:
        """Return the matrix whose `to_list` gives the first sixteen of these numbers."""
        return cls(reals[:4], join_complex(reals[4:16]))


def split_complex(numbers: Iterable[Complex]) -> list[Real]:
    """Return the real and the imaginary part of each number, in one flat list."""
    return [part for z in numbers for part in (z.re, z.im)]


def join_complex(reals: Sequence[Real]) -> list[Complex]:
    """Return complex numbers from a flat list in which real and imaginary parts alternate."""
    return [Complex(re, im) for re, im in zip(reals[::2], reals[1::2], strict=True)]


def to_rows(values: Sequence[object], length: int) -> list[Sequence[Any]]:
    """Cut a flat list into rows of that `length`."""
    return [values[k : k + length] for k in range(0, len(values), length)]


def flatten(matrix: Iterable[Iterable[Real]]) -> list[Real]:
    """Return the elements of a matrix, row by row."""
    return [value for row in matrix for value in row]


def transpose(matrix: Matrix) -> Matrix:
    return list(zip(*matrix, strict=True))


def trace_of(matrix: Matrix) -> Real:
    return sum(row[k] for k, row in enumerate(matrix))


def multiply(a: Matrix, b: Matrix) -> list[list[Real]]:
    """Return the matrix product."""
    return [[dot(row, column) for column in transpose(b)] for row in a]


def upper_half(size: int, element: Callable[[int, int], Real]) -> list[Real]:
    """Return ``element(i, j)`` on and above the diagonal, row by row. That is all of a symmetric matrix."""
    return [element(i, j) for i in range(size) for j in range(i, size)]


def symmetric_from_upper(size: int, values: Vector) -> list[list[Real]]:
    """Return the symmetric matrix with this `upper_half`."""
    by_index = dict(zip(upper_half(size, lambda i, j: (i, j)), values, strict=True))
    return [[by_index[min(i, j), max(i, j)] for j in range(size)] for i in range(size)]


def join_blocks(corner: Real, top: Vector, left: Vector, block: Matrix) -> list[Real]:
    """Return the sixteen elements of [[corner, topᵀ], [left, block]], row by row."""
    elements = [corner, *top]
    for first, row in zip(left, block, strict=True):
        elements += [first, *row]
    return elements


def scale_by(a: Vector, factor: Real) -> list[Real]:
    """Return ``a * factor``."""
    return [x * factor for x in a]


def add(a: Vector, b: Vector, factor: Real = 1) -> list[Real]:
    """Return ``a + b * factor``."""
    return [x + y * factor for x, y in zip(a, b, strict=True)]


def dot(a: Vector, b: Vector) -> Real:
    return sum(x * y for x, y in zip(a, b, strict=True))


def norm2(a: Vector) -> Real:
    """Return the squared length."""
    return dot(a, a)


def minkowski(a: Vector, b: Vector) -> Real:
    """Return the Minkowski product a G bᵀ, with G = diag(1, −1, −1, −1)."""
    return a[0] * b[0] - dot(a[1:], b[1:])


def cross(a: Vector, b: Vector) -> list[Real]:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def cofactors(t: Matrix) -> list[list[Real]]:
    """Return the matrix of cofactors of a 3 × 3 matrix."""
    return [cross(t[1], t[2]), cross(t[2], t[0]), cross(t[0], t[1])]


def cross4(a: Vector, b: Vector, c: Vector) -> list[Real]:
    """Return the cofactors of the last row of a 4 × 4 matrix whose first three rows are `a`, `b` and `c`."""
    minor = {(i, j): a[i] * b[j] - a[j] * b[i] for i, j in UPPER_INDICES}
    result = []
    for column in range(4):
        i, j, k = (other for other in range(4) if other != column)
        value = c[i] * minor[j, k] - c[j] * minor[i, k] + c[k] * minor[i, j]
        result.append(value if column % 2 else -value)
    return result


def adjugate(m: Matrix) -> tuple[Matrix, Real]:
    """Return the adjugate and the determinant of a 4 × 4 matrix."""
    a, b, c, d = m
    cofactor_rows = [
        scale_by(cross4(c, d, b), -1),
        cross4(c, d, a),
        scale_by(cross4(a, b, d), -1),
        cross4(a, b, c),
    ]
    return transpose(cofactor_rows), dot(d, cofactor_rows[3])


def zero_threshold(epsilon: float) -> float:
    """Return the size below which a result of order one counts as zero, for data with that machine `epsilon`."""
    return max(1e-13, 4 * epsilon)


def natural_log(x: Lanes) -> Lanes:
    """Return the natural logarithm of a positive float64."""
    # With the nearest power of two p, log x = log p + 2 atanh((x − p) / (x + p)).
    p = (x * math.sqrt(2)).floor_power_of_two()
    return p.floor_log2() * math.log(2) + 2 * _odd_series((x - p) / (x + p), sign=+1, terms=10)


def entropy(shares: list[Lanes]) -> Lanes:
    """Return −Σ p log p. The base of the logarithm is the number of shares, so that equal shares give 1."""
    logarithms = [natural_log(maximum(share, 1e-300)) for share in shares]
    return -dot(shares, logarithms) / math.log(len(shares))


def atan2_degrees(y: Lanes, x: Lanes) -> Lanes:
    """Return the angle of the point (x, y) in (−180°, 180°], or NaN for the origin."""
    # Reduce the angle to [0°, 45°]. Above 22.5°, measure it from 45°, so that the series converges quickly.
    small, large = minimum(abs(y), abs(x)), maximum(abs(x), abs(y))
    is_near_45 = small > large * math.tan(math.pi / 8)
    z: Lanes = where(is_near_45, small - large, small) / where(is_near_45, small + large, large)
    radians = _odd_series(z, sign=-1, terms=8 if z.is_float32 else 20)
    angle = radians * (180 / math.pi) + where(is_near_45, z.like(45), 0)
    # Undo the reduction.
    angle = where(abs(y) > abs(x), 90 - angle, angle)
    angle = where(x < 0, 180 - angle, angle)
    return where(y < 0, -angle, angle)


def _odd_series(z: Lanes, *, sign: int, terms: int) -> Lanes:
    """Return z + sign z³/3 + z⁵/5 + sign z⁷/7 + ..., which is atanh z for +1 and atan z for −1.

    The even and the odd terms are summed by two interleaved Horner schemes.
    """
    z2 = z * z
    z4 = z2 * z2
    even = odd = z.like(0)
    for k in reversed(range(0, terms, 2)):
        even = even * z4 + 1 / (2 * k + 1)
        odd = odd * z4 + sign / (2 * k + 3)
    return z * (even + odd * z2)
