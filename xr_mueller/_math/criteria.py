"""The formulas of the criteria. Each returns numbers that are all positive if H is positive definite.

The k-th number of a polynomial criterion has degree k. They are plain arithmetic, so they run on lanes,
fractions and symbols alike. The criteria are those of Novikova, Ovchinnikov, Pogudin and Ramella-Roman;
docs/criteria.md lists the misprints corrected here.
"""

from itertools import combinations, combinations_with_replacement

from xr_mueller._math.algebra import Complex, Hermitian, Real, Vector, add, cofactors, dot, norm2, rows, split
from xr_mueller._math.coherency import four_h


def cholesky(m: Vector) -> list[Real]:
    """The pivots of the LDLᴴ factorisation of 4 H. The last comes times the third, which spares a division."""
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
    """The leading principal minors of 4 H."""
    h = _Bordered(four_h(m))
    return [h.block[0, 0].re, h.adjugate[2, 2].re, h.minor3, h.determinant()]


def charpoly(m: Vector) -> list[Real]:
    """The coefficients e1..e4 of det(4 H + λ I) = (d + λ) det(A + λ I) − bᴴ adj(A + λ I) b."""
    h = _Bordered(four_h(m))
    trace, minors2, length2 = (sum(x[k, k].re for k in range(3)) for x in (h.block, h.adjugate, h.outer))
    e2 = minors2 - length2 + h.corner * trace
    e3 = h.minor3 + h.corner * minors2 - trace * length2 + h.quadratic(h.block)
    return [trace + h.corner, e2, e3, h.determinant()]


def pauli(m: Vector) -> list[Real]:
    """The coefficients e1..e4 of det(H + λ I), by Newton's identities."""
    p1, p2, p3, p4 = traces(m)
    e1 = p1
    e2 = (e1 * p1 - p2) / 2
    e3 = (e2 * p1 - e1 * p2 + p3) / 3
    e4 = (e3 * p1 - e2 * p2 + e1 * p3 - p4) / 4
    return [e1, e2, e3, e4]


def traces(m: Vector) -> list[Real]:
    """tr H, tr H², tr H³ and tr H⁴, straight from the Mueller matrix. The letters are those of docs/criteria.md."""
    m00, *left = m[::4]
    top, *T = (row[1:] for row in rows(m, 4))

    S_i = [norm2(row) for row in T]
    S, D, F = sum(S_i), norm2(top), norm2(left)
    T_top = [dot(row, top) for row in T]
    W = dot(left, T_top)
    P = [left[i] * left[j] - dot(T[i], T[j]) for i, j in combinations(range(3), 2)]
    C = norm2(P) - norm2(add(T_top, left, m00))
    # A + 2 B + m10⁴ + m20⁴ + m30⁴ = E + 2 F S, and det M = m00 det T − V.
    E = norm2([S_i[i] - left[i] ** 2 for i in range(3)])
    minors = cofactors(T)
    det_T, V = dot(T[0], minors[0]), dot(left, [dot(row, top) for row in minors])

    p2 = (m00**2 + other_squares(m)) / 4
    p3 = (m00 * (6 * p2 - m00**2) + 3 * (det_T + W)) / 8
    squares = E + m00**4 + D**2 + 2 * (C + S * (F + D) + m00**2 * F)
    p4 = (V + 6 * p2**2 + m00 * (3 * det_T + 2 * W) - squares / 4) / 8
    return [m00, p2, p3, p4]


def other_squares(m: Vector) -> Real:
    """The sum of all m² but m00². Grouped as in `traces`, so that the compiler computes the parts once."""
    top, *T = (row[1:] for row in rows(m, 4))
    return sum(norm2(row) for row in T) + (norm2(m[4::4]) + norm2(top))


class _Bordered:
    """A Hermitian matrix as its leading 3 × 3 block A, bordered by a column b and a corner d.

    Of A's adjugate and of the `outer` product b bᴴ, the entries on and above the diagonal are kept.
    """

    def __init__(self, h: Hermitian) -> None:
        self.corner, upper = h.diagonal[3], list(combinations_with_replacement(range(3), 2))
        self.block = h
        self.outer = {(i, j): h[i, 3] * h[3, j] for i, j in upper}
        self.adjugate = {(i, j): _cofactor(h, j, i) for i, j in upper}
        self.minor3 = sum((h[k, 0] * self.adjugate[0, k]).re for k in range(3))

    def quadratic(self, x: Hermitian | dict[tuple[int, int], Complex]) -> Real:
        """bᴴ X b"""
        above = list(combinations(range(3), 2))
        return sum(x[k, k].re * self.outer[k, k].re for k in range(3)) + 2 * dot(
            split(x[index] for index in above), split(self.outer[index] for index in above)
        )

    def determinant(self) -> Real:
        return self.corner * self.minor3 - self.quadratic(self.adjugate)


def _cofactor(h: Hermitian, i: int, j: int) -> Complex:
    """In the leading 3 × 3 block."""
    p, q, r, s = ((index + step) % 3 for index in (i, j) for step in (1, 2))
    value = (h[p, r] * h[q, s]).plus(h[p, s], Complex(0) - h[q, r])
    return Complex(value.re) if i == j else value
