"""The formulas of the criteria, and bounds on their rounding errors.

Each criterion returns numbers that are all positive if H is positive definite. The k-th number of a polynomial
criterion has degree k. The formulas are plain arithmetic, so they run on lanes, fractions and symbols alike.

The criteria are those of Novikova, Ovchinnikov, Pogudin and Ramella-Roman. docs/criteria.md lists the misprints
that are corrected here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

from xr_mueller._math.algebra import (
    Complex,
    Hermitian,
    Real,
    Vector,
    add,
    cofactors,
    dot,
    norm2,
    split_complex,
    to_rows,
)
from xr_mueller._math.coherency import four_h

CriterionFormula = Callable[[Vector], list[Real]]


def cholesky(m: Vector) -> list[Real]:
    """Return the pivots of the LDLᴴ factorisation of 4 H. The last is multiplied by the third, to save a division."""
    h = four_h(m)
    d = h.diagonal
    for i in range(2):
        inverse = 1 / d[i]
        for j in range(i + 1, 4):
            d[j] = d[j] - h[j, i].abs2() * inverse
            for k in range(j + 1, 4):
                h[j, k] = h[j, k] - h[j, i] * h[i, k] * inverse
    return [*d[:3], d[2] * d[3] - h[2, 3].abs2()]


def sylvester(m: Vector) -> list[Real]:
    """Return the leading principal minors of 4 H."""
    h = _BorderedMatrix(four_h(m))
    return [h.block[0, 0].re, h.adjugate[2, 2].re, h.minor3, h.determinant()]


def charpoly(m: Vector) -> list[Real]:
    """Return the coefficients e1..e4 of det(4 H + λ I) = (d + λ) det(A + λ I) − bᴴ adj(A + λ I) b.

    A, b and d are the parts of a `_BorderedMatrix`.
    """
    h = _BorderedMatrix(four_h(m))
    trace = _trace3(h.block)
    minors2 = _trace3(h.adjugate)  # the sum of the principal 2 × 2 minors of A
    length2 = _trace3(h.outer)  # bᴴ b
    e2 = minors2 - length2 + h.corner * trace
    e3 = h.minor3 + h.corner * minors2 - trace * length2 + h.quadratic_form(h.block)
    return [trace + h.corner, e2, e3, h.determinant()]


def pauli(m: Vector) -> list[Real]:
    """Return the coefficients e1..e4 of det(H + λ I), by Newton's identities."""
    p1, p2, p3, p4 = traces(m)
    e1 = p1
    e2 = (e1 * p1 - p2) / 2
    e3 = (e2 * p1 - e1 * p2 + p3) / 3
    e4 = (e3 * p1 - e2 * p2 + e1 * p3 - p4) / 4
    return [e1, e2, e3, e4]


def traces(m: Vector) -> list[Real]:
    """Return tr H, tr H², tr H³ and tr H⁴, straight from M. The letters are those of docs/criteria.md."""
    m00, *left = m[::4]
    top, *T = (row[1:] for row in to_rows(m, 4))

    S_i = [norm2(row) for row in T]
    S, D, F = sum(S_i), norm2(top), norm2(left)
    T_top = [dot(row, top) for row in T]
    W = dot(left, T_top)
    P = [left[i] * left[j] - dot(T[i], T[j]) for i, j in combinations(range(3), 2)]
    C = norm2(P) - norm2(add(T_top, left, m00))
    # A + 2 B + m10⁴ + m20⁴ + m30⁴ = E + 2 F S, and det M = m00 det T − V.
    E = norm2([S_i[i] - left[i] ** 2 for i in range(3)])
    minors = cofactors(T)
    det_T = dot(T[0], minors[0])
    V = dot(left, [dot(row, top) for row in minors])

    p2 = (m00**2 + other_squares(m)) / 4
    p3 = (m00 * (6 * p2 - m00**2) + 3 * (det_T + W)) / 8
    squares = E + m00**4 + D**2 + 2 * (C + S * (F + D) + m00**2 * F)
    p4 = (V + 6 * p2**2 + m00 * (3 * det_T + 2 * W) - squares / 4) / 8
    return [m00, p2, p3, p4]


def other_squares(m: Vector) -> Real:
    """Return the sum of the squares of all elements but m00.

    The terms are grouped as in `traces`, so that the compiler computes each group only once.
    """
    top, *T = (row[1:] for row in to_rows(m, 4))
    return sum(norm2(row) for row in T) + (norm2(m[4::4]) + norm2(top))


def error_bounds(formula: CriterionFormula, max_element: float, epsilon: float) -> list[float]:
    """Return a bound on the rounding error of each result of a polynomial formula, by running it on bounds.

    The bounds hold for m00 = 1, other elements up to `max_element`, and arithmetic with that machine `epsilon`.
    Each element may have been rounded to that precision, and m00 twice more when it was raised by the tolerance.
    """
    u = epsilon / 2
    m00 = _ErrorBound(size=1, error=3 * u, roundoff=u)
    other = _ErrorBound(size=max_element, error=max_element * u, roundoff=u)
    return [result.error for result in formula([m00] + [other] * 15)]


class _BorderedMatrix:
    """A Hermitian 4 × 4 matrix as its leading 3 × 3 `block` A, bordered by a column b and a `corner` d.

    `minor3` is det A. The `adjugate` of A and the `outer` product b bᴴ hold the entries on and above the diagonal.
    """

    def __init__(self, h: Hermitian) -> None:
        upper = list(combinations_with_replacement(range(3), 2))
        self.block = h
        self.corner = h.diagonal[3]
        self.outer = {(i, j): h[i, 3] * h[3, j] for i, j in upper}
        self.adjugate = {(i, j): _block_cofactor(h, j, i) for i, j in upper}
        self.minor3 = sum((h[k, 0] * self.adjugate[0, k]).re for k in range(3))

    def quadratic_form(self, x: Hermitian | dict[tuple[int, int], Complex]) -> Real:
        """Return bᴴ X b, for a Hermitian 3 × 3 matrix X."""
        above = list(combinations(range(3), 2))
        on_diagonal = sum(x[k, k].re * self.outer[k, k].re for k in range(3))
        above_diagonal = dot(
            split_complex(x[index] for index in above), split_complex(self.outer[index] for index in above)
        )
        return on_diagonal + 2 * above_diagonal

    def determinant(self) -> Real:
        """Return d det A − bᴴ adj(A) b."""
        return self.corner * self.minor3 - self.quadratic_form(self.adjugate)


def _trace3(x: Hermitian | dict[tuple[int, int], Complex]) -> Real:
    """Return the trace of the leading 3 × 3 block."""
    return sum(x[k, k].re for k in range(3))


def _block_cofactor(h: Hermitian, i: int, j: int) -> Complex:
    """Return the cofactor of the entry (i, j) in the leading 3 × 3 block."""
    p, q = (i + 1) % 3, (i + 2) % 3
    r, s = (j + 1) % 3, (j + 2) % 3
    value = (h[p, r] * h[q, s]).add_product(h[p, s], Complex(0) - h[q, r])
    return Complex(value.re) if i == j else value


@dataclass(frozen=True)
class _ErrorBound:
    """A stand-in for a number, whose operators track the worst rounding error. Signs do not matter to it."""

    size: float  # the magnitude of the exact value is at most this
    error: float  # the computed value differs from the exact one by at most this
    roundoff: float  # the relative error of one operation

    def __add__(self, other: _ErrorBound | float) -> _ErrorBound:
        if other == 0:
            return self
        other = self._as_bound(other)
        return self._after_rounding(self.size + other.size, self.error + other.error)

    def __mul__(self, other: _ErrorBound | float) -> _ErrorBound:
        other = self._as_bound(other)
        error = self.size * other.error + self.error * (other.size + other.error)
        return self._after_rounding(self.size * other.size, error)

    def __truediv__(self, constant: float) -> _ErrorBound:
        return self * self._after_rounding(1 / abs(constant), 0)

    def __pow__(self, exponent: int) -> _ErrorBound:
        return self if exponent == 1 else self * self ** (exponent - 1)

    def __neg__(self) -> _ErrorBound:
        return self

    __radd__ = __sub__ = __rsub__ = __add__
    __rmul__ = __mul__

    def _as_bound(self, value: _ErrorBound | float) -> _ErrorBound:
        """Return a constant as a bound without error."""
        return value if isinstance(value, _ErrorBound) else _ErrorBound(abs(value), 0, self.roundoff)

    def _after_rounding(self, size: float, error: float) -> _ErrorBound:
        return _ErrorBound(size, error + self.roundoff * (size + error), self.roundoff)
