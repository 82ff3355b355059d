"""The formulas of the criteria. Each returns numbers that are all positive if H is positive definite.

The k-th number of a polynomial criterion has degree k. They are plain arithmetic, so they run on lanes,
fractions and symbols alike. The criteria are those of Novikova, Ovchinnikov, Pogudin and Ramella-Roman;
docs/criteria.md lists the misprints corrected here.
"""

from itertools import combinations

from xr_mueller._math.algebra import UPPER, Hermitian, Real, Vector, det3, det4, dot, norm2, rows
from xr_mueller._math.pauli import four_h


def cholesky(m: Vector) -> list[Real]:
    """The pivots of the LDLᴴ factorisation of 4 H."""
    h = four_h(m)
    d = h.diagonal
    for i in range(3):
        inverse = 1 / d[i]
        for j in range(i + 1, 4):
            d[j] = d[j] - h[j, i].abs2() * inverse
            for k in range(j + 1, 4):
                h[j, k] = h[j, k] - h[j, i] * h[i, k] * inverse
    return d


def sylvester(m: Vector) -> list[Real]:
    """The leading principal minors of 4 H."""
    h = four_h(m)
    return [h.diagonal[0], _minor2(h, 0, 1), _minor3(h, 0, 1, 2), _determinant(h)]


def charpoly(m: Vector) -> list[Real]:
    """The coefficients e1..e4 of det(4 H + λ I): the sums of the principal minors of each size."""
    h = four_h(m)
    e2 = sum(_minor2(h, i, j) for i, j in UPPER)
    e3 = sum(_minor3(h, i, j, k) for i, j, k in combinations(range(4), 3))
    return [sum(h.diagonal), e2, e3, _determinant(h)]


def pauli(m: Vector) -> list[Real]:
    """The coefficients e1..e4 of det(H + λ I), by Newton's identities."""
    p1, p2, p3, p4 = traces(m)
    e1 = p1
    e2 = (e1 * p1 - p2) / 2
    e3 = (e2 * p1 - e1 * p2 + p3) / 3
    e4 = (e3 * p1 - e2 * p2 + e1 * p3 - p4) / 4
    return [e1, e2, e3, e4]


def traces(m: Vector) -> list[Real]:
    """tr H, tr H², tr H³ and tr H⁴, straight from the Mueller matrix."""
    m00, m10, m20, m30 = m[::4]
    top, *T = (row[1:] for row in rows(m, 4))
    left = [m10, m20, m30]

    S1, S2, S3 = (norm2(row) for row in T)
    D, F = norm2(top), norm2(left)
    W = dot(left, [dot(row, top) for row in T])
    A = S1**2 + S2**2 + S3**2
    B = m10**2 * (S2 + S3) + m20**2 * (S1 + S3) + m30**2 * (S1 + S2)
    P0 = [m00 * left[j] + dot(top, T[j]) for j in range(3)]
    P = [left[i] * left[j] - dot(T[i], T[j]) for i, j in combinations(range(3), 2)]
    C = norm2(P) - norm2(P0)
    det_T = det3(T)

    p2 = (m00**2 + other_squares(m)) / 4
    p3 = 3 * m00 * p2 / 4 - m00**3 / 8 + 3 * (det_T + W) / 8
    p4 = (
        (-det4(rows(m, 4)) / 8 + 3 * p2**2 / 4 - A / 32 - B / 16 - D / 16 * (D / 2 + S1 + S2 + S3))
        + (m00 * (2 * det_T + W) / 4 - C / 16 - m00**2 * F / 16)
        - (m00**4 + m10**4 + m20**4 + m30**4) / 32
    )
    return [m00, p2, p3, p4]


def other_squares(m: Vector) -> Real:
    """The sum of all m² but m00². Grouped as in `traces`, so that the compiler computes the parts once."""
    return sum(norm2(row[1:]) for row in rows(m, 4)) + norm2(m[4::4])


def _minor2(h: Hermitian, i: int, j: int) -> Real:
    return h.diagonal[i] * h.diagonal[j] - h[i, j].abs2()


def _minor3(h: Hermitian, i: int, j: int, k: int) -> Real:
    d = h.diagonal
    return d[k] * _minor2(h, i, j) - d[j] * h[i, k].abs2() - d[i] * h[j, k].abs2() + 2 * _cycle3(h, i, j, k)


def _cycle3(h: Hermitian, i: int, j: int, k: int) -> Real:
    return (h[i, j] * h[j, k] * h[k, i]).re


def _cycle4(h: Hermitian, i: int, j: int, k: int, n: int) -> Real:
    return (h[i, j] * h[j, k] * (h[i, n] * h[n, k]).conj()).re


def _determinant(h: Hermitian) -> Real:
    """Leibniz's sum, with the permutations grouped by their cycles."""
    d = h.diagonal
    pairs = sum(_minor2(h, *UPPER[k]) * _minor2(h, *UPPER[5 - k]) for k in range(3))
    triangles = dot(d[::-1], [_cycle3(h, *corners) for corners in combinations(range(4), 3)])
    squares = _cycle4(h, 0, 1, 2, 3) + _cycle4(h, 0, 1, 3, 2) + _cycle4(h, 0, 2, 1, 3)
    return pairs + 2 * (triangles - squares - (d[0] * d[1]) * (d[2] * d[3]))
