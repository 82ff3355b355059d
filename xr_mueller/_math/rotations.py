"""Rotations of the Poincaré sphere: the one in a polar decomposition, and its angles."""

import math
from typing import Any

from xr_mueller._engine import Lanes, iterate, sqrt, when, where
from xr_mueller._math.algebra import (
    Matrix,
    Vector,
    add,
    atan2_degrees,
    cofactors,
    dot,
    flat,
    negligible,
    norm2,
    rows,
    scaled,
    transposed,
)

IDENTITY = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]


def unmirrored(m: list[Lanes]) -> list[Lanes]:
    """diag(1, 1, −1, −1) · M, which takes a plain mirror to the identity."""
    return [*m[:8], *(-value for value in m[8:])]


def direction(v: Vector, otherwise: Vector) -> list[Lanes]:
    """The unit vector along `v`, or `otherwise` if it has no length."""
    length2 = norm2(v)
    return where(length2 > 1e-200, scaled(v, 1 / sqrt(length2)), otherwise)


def shortest_turn(start: Vector, end: Vector) -> list[list[Lanes]]:
    """The smallest rotation that takes one unit vector to another, as two reflections."""
    halfway = add(start, end)
    # Between opposite vectors, any perpendicular lies halfway.
    x, y, z = start
    perpendicular = where(abs(z) < 0.9, [-y, x, 0], [0, -z, y])
    halfway = direction(where(norm2(halfway) > 1e-16, halfway, perpendicular), start)
    turn: Any = IDENTITY
    for normal in (end, halfway):
        turn = [add(row, normal, -2 * dot(row, normal)) for row in turn]
    return turn


def polar_rotation(a: Matrix, epsilon: float) -> Matrix:
    """The rotation R in a = S R, with S symmetric and of the sign of det a.

    `epsilon` is the precision of the data, below which a singular value counts as zero.
    """
    x = rows(direction(flat(a), scaled(flat(IDENTITY), 1 / math.sqrt(3))), 3)
    c = cofactors(x)
    second = sqrt(_frobenius2(c))
    negative = dot(x[0], c[0]) < -(2e-15 + 2 * epsilon * second)
    start = where(negative, [-value for value in flat(x)], flat(x))
    start = when(second < max(3e-7, 32 * epsilon), lambda: flat(_rank_one_rotation(x)), start)

    def newton(state: list[Lanes]) -> list[Lanes]:
        """Higham's scaled Newton step. The cofactors stand in for the inverse, and exist at rank two."""
        x = rows(state[:9], 3)
        c = cofactors(x)
        x2, c2 = _frobenius2(x), _frobenius2(c)
        # This vanishes for a rotation, as the square of the error; so does the error after the step.
        defect = (x2 * x2 - 3 * c2) - 1e-14 * x2 * x2
        return [*add(flat(x), flat(c), sqrt(x2 / c2)), defect]

    *result, _ = iterate(newton, [*start, 1], lambda state: state[9] > 0, 12)
    return rows(scaled(result, sqrt(3 / _frobenius2(rows(result, 3)))), 3)


def direct_polar_rotation(a: Matrix) -> tuple[Matrix, Lanes, Lanes, Lanes]:
    """The same in closed form (Markley), for a matrix of order one that is far from singular.

    With the singular values σ, it gives R, their sum, and two measures of how far to trust it: the determinant,
    whose sign must be sure, and z = (σ1 + σ2) (σ1 + σ3) (σ2 + σ3), by which it has divided.
    """
    c = cofactors(a)
    a2, c2, signed = _frobenius2(a), _frobenius2(c), dot(a[0], c[0])
    det = abs(signed)
    # The sum s, and e = σ1 σ2 + σ1 σ3 + σ2 σ3, solve s² = a2 + 2 e and e² = c2 + 2 s det. From the s of equal
    # singular values, two of Newton's steps leave an error of 6e-8 at the most.
    s = sqrt(3 * a2)
    for _ in range(2):
        e = sqrt(c2 + 2 * det * s)
        better = sqrt(a2 + 2 * e)
        s = better + (better - s) * (det / (better * e - det))
    e = (s * s - a2) / 2
    z = s * e - det
    # R = ± ((a2 + e) I − a aᵀ) a / z + s c / z
    left = [[(a2 + e) * (i == j) - dot(a[min(i, j)], a[max(i, j)]) for j in range(3)] for i in range(3)]
    product = [[dot(row, column) for column in transposed(a)] for row in left]
    inverse = 1 / z
    r = add(scaled(flat(c), s * inverse), flat(product), where(signed < 0, -inverse, inverse))
    return rows(r, 3), s, det, z


def _frobenius2(a: Matrix) -> Lanes:
    return norm2(a[0]) + norm2(a[1]) + norm2(a[2])


def _rank_one_rotation(x: Matrix) -> list[list[Lanes]]:
    """For x = u vᵀ, any rotation from v to u will do."""
    v = direction(_largest([(norm2(row), row) for row in x]), IDENTITY[0])
    return shortest_turn(v, direction([dot(row, v) for row in x], v))


def _largest(candidates: list[tuple[Lanes, Vector]]) -> Vector:
    size, best = candidates[0]
    for other_size, other in candidates[1:]:
        size, *best = where(other_size > size, [other_size, *other], [size, *best])
    return best


def retarder_angles(r: Matrix, epsilon: float) -> list[Lanes]:
    """Total retardance, and δ, θ and ψ of r = L(δ, θ) Q(ψ), in degrees.

    The quaternion of that product is w + iz = cos(δ/2) exp(iψ) and x + iy = −sin(δ/2) exp(i (2θ − ψ)).
    """
    ww, xx = 1 + r[0][0] + r[1][1] + r[2][2], 1 + r[0][0] - r[1][1] - r[2][2]
    yy, zz = 1 - r[0][0] + r[1][1] - r[2][2], 1 - r[0][0] - r[1][1] + r[2][2]
    wx, wy, wz = r[2][1] - r[1][2], r[0][2] - r[2][0], r[1][0] - r[0][1]
    xy, xz, yz = r[0][1] + r[1][0], r[0][2] + r[2][0], r[1][2] + r[2][1]
    # Each row is a multiple of the quaternion. The longest, of length 2 to 4, has kept all its digits.
    w, x, y, z = _largest(
        [(ww, [ww, wx, wy, wz]), (xx, [wx, xx, xy, xz]), (yy, [wy, xy, yy, yz]), (zz, [wz, xz, yz, zz])]
    )
    sine, cosine = sqrt(x * x + y * y), sqrt(w * w + z * z)
    retardance = 2 * atan2_degrees(sqrt(x * x + y * y + z * z), abs(w))
    linear = 2 * atan2_degrees(sine, cosine)

    # At δ = 180° only 2θ − ψ is defined: take ψ = 0, and the θ below 90° of the two that are left.
    noise = negligible(epsilon)
    w, z = where(cosine < noise, [where(y > 0, y.like(-1), where(y < 0, y.like(1), -x)), 0], [w, z])
    azimuth = half_angle(-(x * z + y * w), y * z - x * w, epsilon)
    rotation = 90 - half_angle(2 * w * z, z * z - w * w, epsilon)
    return [retardance, linear, where(sine < noise, math.nan, azimuth), rotation]


def half_angle(y: Lanes, x: Lanes, epsilon: float) -> Lanes:
    """Half of atan2, in [0°, 180°) also after it is stored. What rounding puts just below 0° is 0°."""
    angle = atan2_degrees(y, x) / 2
    return where(angle < -max(1e-10, 128 * epsilon), angle + 180, where(angle < 0, 0, angle))
