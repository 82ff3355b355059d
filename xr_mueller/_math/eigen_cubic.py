"""The eigenvalues of H in closed form, from the three rates of a rotation in six dimensions.

The fifteen elements beside m00 make an antisymmetric 6 × 6 matrix A, since su(4) is so(6). If that has the eigenvalues
±ia, ±ib and ±ic, with a b c its Pfaffian, then 4 H has m00 + a + b + c, m00 + a − b − c, m00 − a + b − c and
m00 − a − b + c. So a quartic becomes a cubic in a², b² and c², and that can be solved without losing close roots.
"""

import math
from itertools import combinations

from xr_mueller._engine import Lanes, Mask, maximum, minimum, sqrt, where
from xr_mueller._math.algebra import Matrix, Real, Vector, add, cross, dot, norm2, rows, scaled, transposed

# The row and the column of A in which each element stands.
_PLACES = [
            (4, 5), (5, 3), (3, 4),
    (2, 1), (0, 3), (0, 4), (0, 5),
    (0, 2), (1, 3), (1, 4), (1, 5),
    (1, 0), (2, 3), (2, 4), (2, 5),
]  # fmt: skip
_SIGNS = [[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]  # of a, b and c in the four eigenvalues
# A symmetric 6 × 6 matrix is kept as these entries: its diagonal, and what lies above that.
_KEPT = [*((k, k) for k in range(6)), *combinations(range(6), 2)]
_IDENTITY = [int(i == j) for i, j in _KEPT]


def generator(m: Vector) -> Matrix:
    """A"""
    entries = dict(zip(_PLACES, m[1:], strict=True))
    return [[entries.get((i, j), 0) - entries.get((j, i), 0) for j in range(6)] for i in range(6)]


def pfaffian(m: Vector) -> Real:
    top, *t = (row[1:] for row in rows(m, 4))
    return dot(t[0], cross(t[1], t[2])) + dot(m[4::4], [dot(row, top) for row in t])


class Rates:
    """a ≥ b ≥ |c| of a matrix whose largest element is between 1 and 2000, and the `values` of its 4 H.

    Their error is a few roundings of a² / b. So they are `sure` unless b is small; or unless A Aᵀ is diagonal,
    as for many ideal elements, whose eigenvalues Jacobi's rotations give exactly.
    """

    def __init__(self, m: list[Lanes]) -> None:
        self._m, self._generator = m, generator(m)
        gram = _times_transpose(self._generator)
        mean = sum(gram[:6]) / 6
        self._s = add(gram, _IDENTITY, -mean)
        self._square = _times_transpose(_whole(self._s))
        self._roots = _roots(self._s, self._square)
        a, b = (sqrt(mean + root) for root in self._roots[:2])
        c = pfaffian(m) / (a * b)
        self._rates = a, b, c
        self.values = [m[0] + dot(signs, self._rates) for signs in transposed(_SIGNS)]
        self.sure = (b > a / (8 if a.single else 16)) & (a > 1e-6) & (norm2(gram[6:]) > 0)

    def with_values(self, new: Vector) -> tuple[list[Real], Mask]:
        """The matrix whose 4 H has these eigenvalues in place of its `values`, and where that is sure.

        Close ones must stay close. It is A G, for the parabola G in A Aᵀ that takes each rate to its new one.
        That divides by c, and its rounding goes with a, which must not dwarf m00.
        """
        g1, g2, g3 = (dot(signs, new) / (4 * rate) for signs, rate in zip(_SIGNS, self._rates, strict=True))
        (s1, s2, s3), (a, _, c) = self._roots, self._rates
        # Newton's divided differences. Roots that differ by rounding alone count as that far apart.
        least = a.epsilon * a * a
        slope, next_slope = (g1 - g2) / maximum(s1 - s2, least), (g2 - g3) / maximum(s2 - s3, least)
        bend = (slope - next_slope) / maximum(s1 - s3, least)
        linear, constant = slope - bend * (s1 + s2), g1 - s1 * (slope - bend * s2)
        g = _whole(add(add(scaled(self._square, bend), self._s, linear), _IDENTITY, constant))
        others = [dot(self._generator[i], g[j]) for i, j in _PLACES]
        return [sum(new) / 4, *others], self.sure & (abs(c) > a / 3) & (a < 2 * self._m[0])


def _whole(kept: Vector) -> Matrix:
    return [[kept[_KEPT.index((min(i, j), max(i, j)))] for j in range(6)] for i in range(6)]


def _times_transpose(matrix: Matrix) -> list[Real]:
    return [dot(matrix[i], matrix[j]) for i, j in _KEPT]


def _trace_of_product(x: Vector, y: Vector) -> Real:
    """In three sums, which the processor works on side by side."""
    return dot(x[:6], y[:6]) + 2 * (dot(x[6:13], y[6:13]) + dot(x[13:], y[13:]))


def _roots(s: Vector, square: Vector) -> list[Real]:
    """The three eigenvalues that S, which has no trace, has twice each. The largest comes first.

    They are r cos(φ + k 120°), with tr S² = 3 r² and tr S³ = 3/2 r³ cos 3φ. Where two are close, that cosine tells
    too little of φ. So the sine is taken too, from the length of W = S² − r/2 cos 3φ S − r²/2 I: √3/2 r² sin 3φ.
    """
    r2: Real = sum(square[:6]) / 3 + (1e-30 if s[0].single else 1e-100)
    r, inverse = sqrt(r2), 1 / r2
    lean = _trace_of_product(square, s) * inverse / 3  # r/2 cos 3φ
    w = add(add(square, _IDENTITY, -r2 / 2), s, -lean)

    # The root that lies apart is ±r cos φ, with φ up to 30°.
    cos = _cosine_of_a_third(2 * abs(lean) * (r * inverse))
    apart = where(lean < 0, -r, r) * cos
    spread = sqrt(_trace_of_product(w, w) * inverse) / (4 * cos * cos - 1)  # √3/2 r sin φ
    upper, lower = spread - apart / 2, -spread - apart / 2
    return [maximum(apart, upper), maximum(lower, minimum(apart, upper)), minimum(apart, lower)]


def _cosine_of_a_third(cos3: Lanes) -> Lanes:
    """Of an angle up to 90°: Newton's method on 4 x³ − 3 x = cos 3φ, from the parabola through 90°, 60° and 0°."""
    first, middle, last = (math.cos(math.acos(value) / 3) for value in (0, 0.5, 1))
    x = (cos3 * (2 * (first + last) - 4 * middle) + (4 * middle - 3 * first - last)) * cos3 + first
    for _ in range(2 if x.single else 3):
        x2 = x * x
        x = (8 * x * x2 + cos3) / (12 * x2 - 3)
    return x
