"""The eigenvalues of H in closed form, from a cubic equation.

Since the Lie algebra su(4) is so(6), the fifteen elements other than m00 form an antisymmetric 6 × 6 matrix A: the
generator of a rotation in six dimensions. A has the eigenvalues ±ia, ±ib and ±ic, where a, b and c are the rates of
that rotation, and a b c is the Pfaffian of A. The eigenvalues of 4 H are then

    m00 + a + b + c      m00 + a − b − c      m00 − a + b − c      m00 − a − b + c

So the quartic equation becomes a cubic in a², b² and c², which can be solved without losing close roots.

A symmetric 6 × 6 matrix is stored "packed": as the list of its entries at _PACKED_INDICES.
"""

import math
from itertools import combinations

from xr_mueller._engine import Lanes, Mask, maximum, minimum, sqrt, where
from xr_mueller._math.algebra import (
    Matrix,
    Real,
    Vector,
    add,
    cross,
    dot,
    norm2,
    scale_by,
    to_rows,
    transpose,
)

# The row and the column of A for each element of M other than m00.
_GENERATOR_INDICES = [
            (4, 5), (5, 3), (3, 4),
    (2, 1), (0, 3), (0, 4), (0, 5),
    (0, 2), (1, 3), (1, 4), (1, 5),
    (1, 0), (2, 3), (2, 4), (2, 5),
]  # fmt: skip
_RATE_SIGNS = [[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]  # of a, b and c in the four eigenvalues
# The diagonal, and then the entries above it.
_PACKED_INDICES = [*((k, k) for k in range(6)), *combinations(range(6), 2)]
_PACKED_IDENTITY = [int(i == j) for i, j in _PACKED_INDICES]


class CubicEigenvalues:
    """The eigenvalues of 4 H from the rates a ≥ b ≥ |c|. The largest element of `m` must be between 1 and 2000.

    Attributes
    ----------
    values
        The four eigenvalues. Their error is a few roundings of a² / b.
    is_accurate
        False where b is small. Also False where A Aᵀ is diagonal, as for many ideal optical elements, because Jacobi
        rotations give their eigenvalues exactly.
    """

    def __init__(self, m: list[Lanes]) -> None:
        self._m00 = m[0]
        self._generator = rotation_generator(m)
        # A Aᵀ has the eigenvalues a², b² and c², each twice. S is A Aᵀ minus its mean eigenvalue.
        gram = _times_transpose(self._generator)
        mean = sum(gram[:6]) / 6
        self._s = add(gram, _PACKED_IDENTITY, -mean)
        self._s_squared = _times_transpose(_unpack_symmetric(self._s))
        self._roots = _solve_cubic(self._s, self._s_squared)
        a, b = (sqrt(mean + root) for root in self._roots[:2])
        c = pfaffian(m) / (a * b)
        self._rates = a, b, c
        self.values = [m[0] + dot(signs, self._rates) for signs in transpose(_RATE_SIGNS)]
        self.is_accurate = (b > a / (8 if a.is_float32 else 16)) & (a > 1e-6) & (norm2(gram[6:]) > 0)

    def rebuild_matrix(self, new_values: Vector) -> tuple[list[Real], Mask]:
        """Return the Mueller matrix whose 4 H has `new_values` in place of `values`, and where it is accurate.

        Eigenvalues that are close must stay close. The new generator is A G, where G is the quadratic polynomial in
        A Aᵀ that scales each rate to its new value. That divides by c, so c must not be small. The rounding error
        grows with a, so a must not be much larger than m00.
        """
        # The new rates over the old ones. G must take these values at the three roots.
        g1, g2, g3 = (
            dot(signs, new_values) / (4 * rate) for signs, rate in zip(_RATE_SIGNS, self._rates, strict=True)
        )
        s1, s2, s3 = self._roots
        a, _, c = self._rates

        # Newton's divided differences. Roots that are closer than the rounding error count as that far apart.
        min_gap = a.epsilon * a * a
        slope12 = (g1 - g2) / maximum(s1 - s2, min_gap)
        slope23 = (g2 - g3) / maximum(s2 - s3, min_gap)
        quadratic = (slope12 - slope23) / maximum(s1 - s3, min_gap)
        linear = slope12 - quadratic * (s1 + s2)
        constant = g1 - s1 * (slope12 - quadratic * s2)

        # G = quadratic S² + linear S + constant I
        g = add(scale_by(self._s_squared, quadratic), self._s, linear)
        g = add(g, _PACKED_IDENTITY, constant)
        g_rows = _unpack_symmetric(g)
        others = [dot(self._generator[i], g_rows[j]) for i, j in _GENERATOR_INDICES]
        m00 = sum(new_values) / 4
        return [m00, *others], self.is_accurate & (abs(c) > a / 3) & (a < 2 * self._m00)


def rotation_generator(m: Vector) -> Matrix:
    """Return the antisymmetric 6 × 6 matrix A."""
    entries = dict(zip(_GENERATOR_INDICES, m[1:], strict=True))
    return [[entries.get((i, j), 0) - entries.get((j, i), 0) for j in range(6)] for i in range(6)]


def pfaffian(m: Vector) -> Real:
    """Return the Pfaffian of A, which is det T + W in the letters of `criteria.traces`."""
    top, *t = (row[1:] for row in to_rows(m, 4))
    return dot(t[0], cross(t[1], t[2])) + dot(m[4::4], [dot(row, top) for row in t])


def _solve_cubic(s: list[Lanes], s_squared: Vector) -> list[Real]:
    """Return the three double eigenvalues of a packed matrix S with zero trace, largest first.

    They are r cos(φ + k 120°), with tr S² = 3 r² and tr S³ = 3/2 r³ cos 3φ. Where two of them are close, cos 3φ
    does not determine φ accurately. So sin 3φ is used too: W = S² − r/2 cos 3φ S − r²/2 I has the length
    √3/2 r² sin 3φ.
    """
    r2: Real = sum(s_squared[:6]) / 3 + (1e-30 if s[0].is_float32 else 1e-100)  # never zero
    r = sqrt(r2)
    inverse_r2 = 1 / r2
    half_r_cos3 = _trace_of_product(s_squared, s) * inverse_r2 / 3  # r/2 cos 3φ
    w = add(add(s_squared, _PACKED_IDENTITY, -r2 / 2), s, -half_r_cos3)

    # One root lies apart from the other two. It is ±r cos φ, with φ up to 30°.
    cos = _cos_third_angle(2 * abs(half_r_cos3) * (r * inverse_r2))
    isolated = where(half_r_cos3 < 0, -r, r) * cos
    half_gap = sqrt(_trace_of_product(w, w) * inverse_r2) / (4 * cos * cos - 1)  # √3/2 r sin φ
    upper = half_gap - isolated / 2
    lower = -half_gap - isolated / 2
    return [maximum(isolated, upper), maximum(lower, minimum(isolated, upper)), minimum(isolated, lower)]


def _cos_third_angle(cos3: Lanes) -> Lanes:
    """Return cos φ from cos 3φ, for 3φ up to 90°.

    This is Newton's method on 4 x³ − 3 x = cos 3φ. It starts from the parabola that is exact at 90°, 60° and 0°.
    """
    at_90, at_60, at_0 = (math.cos(math.acos(value) / 3) for value in (0, 0.5, 1))
    x = (cos3 * (2 * (at_90 + at_0) - 4 * at_60) + (4 * at_60 - 3 * at_90 - at_0)) * cos3 + at_90
    for _ in range(2 if cos3.is_float32 else 3):
        x2 = x * x
        x = (8 * x * x2 + cos3) / (12 * x2 - 3)
    return x


def _unpack_symmetric(entries: Vector) -> Matrix:
    """Return the rows of a packed matrix."""
    upper = dict(zip(_PACKED_INDICES, entries, strict=True))
    return [[upper[min(i, j), max(i, j)] for j in range(6)] for i in range(6)]


def _times_transpose(x: Matrix) -> list[Real]:
    """Return X Xᵀ, packed."""
    return [dot(x[i], x[j]) for i, j in _PACKED_INDICES]


def _trace_of_product(x: Vector, y: Vector) -> Real:
    """Return tr(X Y) for packed matrices. The processor computes the three sums side by side."""
    return dot(x[:6], y[:6]) + 2 * (dot(x[6:13], y[6:13]) + dot(x[13:], y[13:]))
