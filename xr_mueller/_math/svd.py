"""The singular value decomposition of a 3 × 3 matrix, with rotations on both sides.

A quaternion is a list (w, x, y, z). Its rotation turns by 2 arccos |w|.
"""

from xr_mueller._engine import Lanes, Mask, maximum, sqrt, where
from xr_mueller._math.algebra import (
    Matrix,
    Vector,
    add,
    cross,
    dot,
    multiply,
    norm2,
    scale_by,
    trace_of,
    transpose,
)
from xr_mueller._math.jacobi import diagonalise_real
from xr_mueller._math.rotations import IDENTITY_3X3, polar_rotation, unit_vector, unnormalised_quaternion


def signed_svd(a: Matrix, epsilon: float) -> tuple[Matrix, list[Lanes], Matrix]:
    """Return U, d and V of a = U diag(d) Vᵀ, for a matrix of order one.

    U and V are rotations, d1 ≥ d2 ≥ |d3|, and d3 has the sign of det a. `epsilon` is as for `polar_rotation`.
    """
    r = polar_rotation(a, epsilon)
    s = multiply(a, transpose(r))  # symmetric. All its eigenvalues have the sign of det a
    values, vectors = diagonalise_real(s, IDENTITY_3X3)
    items = [[abs(value), *vector] for value, vector in zip(values, vectors, strict=True)]
    for i, j in ((0, 1), (1, 2), (0, 1)):
        swap = items[i][0] < items[j][0]
        items[i], items[j] = where(swap, items[j], items[i]), where(swap, items[i], items[j])
    (d1, *u1), (d2, *u2), (d3, *_) = items
    u3 = cross(u1, u2)
    sign = where(trace_of(s) < 0, d1.like(-1), 1)
    v_transposed = multiply([scale_by(u1, sign), scale_by(u2, sign), u3], r)
    return transpose([u1, u2, u3]), [d1, d2, sign * d3], transpose(v_transposed)


def choose_smallest_rotations(u: Matrix, d: Vector, v: Matrix, tolerance: Lanes) -> tuple[Matrix, Matrix]:
    """Return U K and V K with the smallest sum of rotation angles, among the rotations K that commute with diag(d).

    K can always be a half turn about one of the three axes. Where two values of `d` are equal within `tolerance`, it
    can also turn by any angle about the third axis. Where all are equal, U K is the identity.
    """
    # With g the quaternion of Kᵀ, the angle of U K is twice the distance from g to p on the unit sphere.
    p, q = (unit_vector(unnormalised_quaternion(each), [1, 0, 0, 0]) for each in (u, v))
    is_first_pair_equal = d[0] - d[1] < tolerance
    is_last_pair_equal = d[1] - d[2] < tolerance
    candidates: list[Vector] = [[int(k == axis) for k in range(4)] for axis in range(4)]
    for is_allowed, planes in (
        (is_first_pair_equal, [(0, 3), (1, 2)]),
        (is_last_pair_equal, [(0, 1), (2, 3)]),
    ):
        candidates += [_find_nearest_in_plane(p, q, plane, is_allowed) for plane in planes]

    best = [p[0].like(value) for value in candidates[0]]
    for g in candidates[1:]:
        best = where(_cos_of_summed_distances(p, q, g) > _cos_of_summed_distances(p, q, best), g, best)
    best = where(is_first_pair_equal & is_last_pair_equal, p, best)
    k = transpose(_rotation_from_quaternion(best))
    return multiply(u, k), multiply(v, k)


def _find_nearest_in_plane(p: Vector, q: Vector, plane: tuple[int, int], is_allowed: Mask) -> list[Lanes]:
    """Return the unit quaternion in the plane of two axes for which the distances to p and q have the smallest sum.

    Where it is not allowed, return the identity.
    """
    p_inside, q_inside = ([value * int(k in plane) for k, value in enumerate(each)] for each in (p, q))
    # The small term gives a point between p and q where both lie in the plane.
    p_height, q_height = (
        sqrt(norm2([value for k, value in enumerate(each) if k not in plane])) + 1e-30 for each in (p, q)
    )
    # As for a ray of light, the shortest path divides the way along the plane in the ratio of the heights.
    # q and −q are the same rotation, so take the nearer one.
    g = add(scale_by(p_inside, q_height), q_inside, where(dot(p_inside, q_inside) < 0, -p_height, p_height))
    g = [p_height.like(value) for value in g]
    return where(is_allowed, unit_vector(g, [1, 0, 0, 0]), [1, 0, 0, 0])


def _cos_of_summed_distances(p: Vector, q: Vector, g: Vector) -> Lanes:
    """Return cos(α + β), where α and β are the distances from the unit quaternion g to ±p and ±q."""
    cos_alpha, cos_beta = abs(dot(p, g)), abs(dot(q, g))
    return cos_alpha * cos_beta - sqrt(maximum((1 - cos_alpha**2) * (1 - cos_beta**2), 0))


def _rotation_from_quaternion(quaternion: Vector) -> Matrix:
    w, x, y, z = quaternion
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]
