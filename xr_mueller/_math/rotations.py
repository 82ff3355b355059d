"""Rotations of the Poincaré sphere: the rotation in a polar decomposition, and the angles of a retarder."""

import math

from xr_mueller._engine import Lanes, Mask, iterate, sqrt, when, where
from xr_mueller._math.algebra import (
    Matrix,
    Real,
    Vector,
    add,
    atan2_degrees,
    cofactors,
    dot,
    flatten,
    multiply,
    norm2,
    scale_by,
    symmetric_from_upper,
    to_rows,
    trace_of,
    transpose,
    upper_half,
    zero_threshold,
)

IDENTITY_3X3 = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
_MAX_POLAR_STEPS = 12
_MAX_POWER_STEPS = 20  # enough to tell two singular values apart that differ by 1e-10


def polar_rotation(a: Matrix, epsilon: float) -> Matrix:
    """Return the rotation R in the 3 × 3 matrix a = S R, where S is symmetric and has the sign of det a.

    `epsilon` is the machine epsilon of the original data. A singular value below it counts as zero.
    """
    x = to_rows(unit_vector(flatten(a), scale_by(flatten(IDENTITY_3X3), 1 / math.sqrt(3))), 3)
    c = cofactors(x)
    cofactor_norm = sqrt(_frobenius2(c))  # about the second singular value, since x has the norm 1
    has_negative_det = dot(x[0], c[0]) < -(2e-15 + 2 * epsilon * cofactor_norm)
    start = where(has_negative_det, [-value for value in flatten(x)], flatten(x))
    has_rank_one = cofactor_norm < max(3e-7, 32 * epsilon)
    start = when(has_rank_one, lambda: flatten(_rank_one_rotation(x)), start)

    # The state is the nine elements, and then a number that stays positive until they have converged.
    def newton_step(state: list[Lanes]) -> list[Lanes]:
        """Take Higham's scaled Newton step. The cofactors replace the inverse, because they exist at rank two."""
        x = to_rows(state[:9], 3)
        c = cofactors(x)
        x2, c2 = _frobenius2(x), _frobenius2(c)
        # x2² − 3 c2 is zero for a multiple of a rotation. It goes with the square of the error before the step,
        # and so does the error after the step.
        excess_error = (x2 * x2 - 3 * c2) - 1e-14 * x2 * x2
        return [*add(flatten(x), flatten(c), sqrt(x2 / c2)), excess_error]

    *result, _ = iterate(newton_step, [*start, 1], lambda state: state[9] > 0, _MAX_POLAR_STEPS)
    return to_rows(scale_by(result, sqrt(3 / _frobenius2(to_rows(result, 3)))), 3)


def closed_form_polar_rotation(a: Matrix) -> tuple[Matrix, Lanes, Lanes, Lanes]:
    """Return the R of `polar_rotation` by Markley's closed form, for a matrix of order one that is far from singular.

    With the singular values σ1, σ2 and σ3, the four results are:

    - R
    - s = σ1 + σ2 + σ3
    - det a. R is reliable only where this is far enough from zero for its sign to be certain.
    - z = (σ1 + σ2) (σ1 + σ3) (σ2 + σ3). The formula divides by z, so R is reliable only where z is not small.
    """
    c = cofactors(a)
    a2, c2 = _frobenius2(a), _frobenius2(c)
    signed_det = dot(a[0], c[0])
    det = abs(signed_det)

    # s and e = σ1 σ2 + σ1 σ3 + σ2 σ3 solve s² = a2 + 2 e and e² = c2 + 2 s det. Starting from the s of equal
    # singular values, two Newton steps leave an error of 6e-8 at most.
    s = sqrt(3 * a2)
    for _ in range(2):
        e = sqrt(c2 + 2 * det * s)
        s_from_e = sqrt(a2 + 2 * e)
        s = s_from_e + (s_from_e - s) * (det / (s_from_e * e - det))
    e = (s * s - a2) / 2
    z = s * e - det

    # R = ± ((a2 + e) I − a aᵀ) a / z + s c / z. With the indices in order, the compiler sees that a aᵀ is symmetric.
    left = [
        [(a2 + e) * IDENTITY_3X3[i][j] - dot(a[min(i, j)], a[max(i, j)]) for j in range(3)] for i in range(3)
    ]
    product = multiply(left, a)
    inverse_z = 1 / z
    r = add(
        scale_by(flatten(c), s * inverse_z), flatten(product), where(signed_det < 0, -inverse_z, inverse_z)
    )
    return to_rows(r, 3), s, signed_det, z


def turn_about_smallest_axis(a: Matrix, r: Matrix, has_negative_det: Mask) -> list[list[Lanes]]:
    """Return the rotation R′ in a = S′ R′, where only the smallest eigenvalue of S′ is negative.

    `r` is the R of `polar_rotation`, whose S has three negative eigenvalues. With u the eigenvector of the smallest
    magnitude, the half turn K = 2 u uᵀ − I gives S′ = S K and R′ = K R. If two or three eigenvalues share the smallest
    magnitude, u is any of their eigenvectors. The result is valid only in the lanes of `has_negative_det`.
    """

    def square(upper: Vector) -> list[Lanes]:
        a = symmetric_from_upper(3, upper)
        return upper_half(3, lambda i, j: dot(a[i], a[j]))

    def scale_to_unit_trace(upper: Vector) -> list[Lanes]:
        """Return the state of the loop: the upper half of a power, and then the trace by which it was divided."""
        trace = trace_of(symmetric_from_upper(3, upper))
        return [*scale_by(upper, 1 / trace), trace]

    def raise_to_fourth_power(state: Vector) -> list[Lanes]:
        return scale_to_unit_trace(square(square(state[:6])))

    def is_unfinished(state: Vector) -> Mask:
        return has_negative_det & (state[6] < 1 - 5e-4)  # a trace of 1 − x leaves an error of (x / 4)⁴

    # With the cofactors C of a, u belongs to the largest eigenvalue of C Cᵀ. So the powers of C Cᵀ tend to u uᵀ.
    # This does not wait for R, so the processor can start early.
    c = cofactors(a)
    start = raise_to_fourth_power(scale_to_unit_trace(upper_half(3, lambda i, j: dot(c[i], c[j]))))
    power = symmetric_from_upper(
        3, iterate(raise_to_fourth_power, start, is_unfinished, _MAX_POWER_STEPS)[:6]
    )
    u = _select_largest([power[k][k] for k in range(3)], power)
    u_r = scale_by([dot(u, column) for column in transpose(r)], 2 / norm2(u))
    return [add(scale_by(u_r, u[i]), r[i], -1) for i in range(3)]


def retarder_angles(r: Matrix, epsilon: float) -> list[Lanes]:
    """Return the total retardance, and δ, θ and ψ of the rotation r = L(δ, θ) Q(ψ), all in degrees.

    θ is NaN where δ is zero within `epsilon`, the machine epsilon of the original data.
    """
    # The quaternion of L(δ, θ) Q(ψ) has w + iz = cos(δ/2) exp(iψ) and x + iy = −sin(δ/2) exp(i (2θ − ψ)).
    w, x, y, z = unnormalised_quaternion(r)
    sin_half_delta, cos_half_delta = sqrt(x * x + y * y), sqrt(w * w + z * z)
    total_retardance = 2 * atan2_degrees(sqrt(x * x + y * y + z * z), abs(w))
    delta = 2 * atan2_degrees(sin_half_delta, cos_half_delta)

    # At δ = 180°, only 2θ − ψ is defined. Take ψ = 0, and of the two θ that remain, take the one below 90°.
    threshold = zero_threshold(epsilon)
    is_half_wave = cos_half_delta < threshold
    w_if_half_wave = where(y > 0, y.like(-1), where(y < 0, y.like(1), -x))
    w, z = where(is_half_wave, [w_if_half_wave, 0], [w, z])
    theta = half_angle(-(x * z + y * w), y * z - x * w, epsilon)
    psi = 90 - half_angle(2 * w * z, z * z - w * w, epsilon)
    return [total_retardance, delta, where(sin_half_delta < threshold, math.nan, theta), psi]


def half_angle(y: Lanes, x: Lanes, epsilon: float) -> Lanes:
    """Return atan2(y, x) / 2 in [0°, 180°), a range that still holds after rounding to the machine `epsilon`.

    An angle that lies below 0° only through rounding becomes 0°, and not almost 180°.
    """
    angle = atan2_degrees(y, x) / 2
    return where(angle < -max(1e-10, 128 * epsilon), angle + 180, where(angle < 0, 0, angle))


def shortest_rotation(start: Vector, end: Vector) -> list[list[Lanes]]:
    """Return the smallest rotation that takes the unit vector `start` to `end`, as the product of two reflections."""
    halfway = add(start, end)
    # Between opposite vectors, any perpendicular vector lies halfway.
    x, y, z = start
    perpendicular = where(abs(z) < 0.9, [-y, x, 0], [0, -z, y])
    halfway = unit_vector(where(norm2(halfway) > 1e-16, halfway, perpendicular), start)
    rotation: list[list[Real]] = IDENTITY_3X3
    for normal in (end, halfway):
        rotation = [add(row, normal, -2 * dot(row, normal)) for row in rotation]
    return rotation


def unit_vector(v: Vector, otherwise: Vector) -> list[Lanes]:
    """Return the unit vector along `v`, or `otherwise` where the length of `v` is zero."""
    length2 = norm2(v)
    return where(length2 > 1e-200, scale_by(v, 1 / sqrt(length2)), otherwise)


def remove_mirror(m: list[Lanes]) -> list[Lanes]:
    """Return diag(1, 1, −1, −1) · M, which turns a plain mirror into the identity."""
    return [*m[:8], *(-value for value in m[8:])]


def unnormalised_quaternion(r: Matrix) -> Vector:
    """Return a multiple of the quaternion (w, x, y, z) of a rotation, with a length between 2 and 4."""
    # Each of these is four times the product of two components.
    ww, xx = 1 + r[0][0] + r[1][1] + r[2][2], 1 + r[0][0] - r[1][1] - r[2][2]
    yy, zz = 1 - r[0][0] + r[1][1] - r[2][2], 1 - r[0][0] - r[1][1] + r[2][2]
    wx, wy, wz = r[2][1] - r[1][2], r[0][2] - r[2][0], r[1][0] - r[0][1]
    xy, xz, yz = r[0][1] + r[1][0], r[0][2] + r[2][0], r[1][2] + r[2][1]
    # So each row is a multiple of the quaternion. The longest row has kept all its digits.
    multiples = [[ww, wx, wy, wz], [wx, xx, xy, xz], [wy, xy, yy, yz], [wz, xz, yz, zz]]
    return _select_largest([ww, xx, yy, zz], multiples)


def _rank_one_rotation(x: Matrix) -> list[list[Lanes]]:
    """Return a rotation for the polar decomposition of x = u vᵀ. Any rotation from v to u is valid."""
    longest_row = _select_largest([norm2(row) for row in x], x)
    v = unit_vector(longest_row, IDENTITY_3X3[0])
    u = unit_vector([dot(row, v) for row in x], v)
    return shortest_rotation(v, u)


def _select_largest(sizes: list[Lanes], vectors: Matrix) -> Vector:
    """Return, in each lane, the first of the `vectors` that has the largest size."""
    best_size, best = sizes[0], vectors[0]
    for size, vector in zip(sizes[1:], vectors[1:], strict=True):
        is_larger = size > best_size
        best_size = where(is_larger, size, best_size)
        best = where(is_larger, vector, best)
    return best


def _frobenius2(a: Matrix) -> Lanes:
    """Return the square of the Frobenius norm of a 3 × 3 matrix."""
    return norm2(a[0]) + norm2(a[1]) + norm2(a[2])
