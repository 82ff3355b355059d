"""The Stokes test: whether w = (1, a) · M is a Stokes vector for every unit vector a.

That requires w0 ≥ 0 and w G wᵀ ≥ 0, with G = diag(1, −1, −1, −1). The second is a quadratic function of a, and its
minimum on the unit sphere follows from one equation in one unknown. Unlike the eigenvalues of G Mᵀ G M, this minimum
stays accurate for pure matrices and polarizers.

Here, a matrix is given by its rows: the `top` row and the `lower` rows. With three rows in all, a lies on a circle.
"""

from collections.abc import Callable
from typing import NamedTuple

from xr_mueller._engine import Lanes, Mask, iterate, maximum, minimum, sqrt, where
from xr_mueller._math.algebra import Matrix, Vector, dot, minkowski, norm2, scale_by
from xr_mueller._math.jacobi import diagonalise_real

# The rounding error of w G wᵀ. Behind a polarizer, w G wᵀ is the square of 4 × the margin, so the margin is then
# accurate only to 1e-7.
_QUADRATIC_ROUNDING = 1e-13
_MAX_STOKES_STEPS = 60


class _MinimumEstimate(NamedTuple):
    """What is known of the minimum of the quadratic function after some steps."""

    lower_bound: Lanes  # the minimum is at least this
    uncertainty: Lanes  # the minimum is at most this far above the lower bound
    point: list[Lanes]  # tends to the a at which the minimum lies


def passes_stokes_test(m: Matrix, gain: Lanes) -> Mask:
    """Return where a float64 matrix passes the Stokes test, after its m00 has been multiplied by `gain`."""
    # Divide by the raised m00. Scaling by a power of two first avoids overflow and underflow.
    m00 = m[0][0]
    unit = 1 / m00.floor_power_of_two()
    inverse = 1 / (m00 * unit * gain)
    top, *lower = (scale_by(scale_by(row, unit), inverse) for row in m)
    has_valid_intensity = (m00 > 0) & (inverse > 0) & (norm2([row[0] for row in lower]) <= 1)  # w0 ≥ 0

    def is_undecided(estimate: _MinimumEstimate) -> Mask:
        may_fail = estimate.lower_bound < -_QUADRATIC_ROUNDING
        may_pass = estimate.lower_bound + estimate.uncertainty >= -_QUADRATIC_ROUNDING
        return may_fail & may_pass

    curvatures, lower_rotated = _rotate_to_principal_axes(lower)
    estimate = _minimise_on_sphere([1, *top[1:]], curvatures, lower_rotated, is_undecided)
    return has_valid_intensity & (estimate.lower_bound >= -_QUADRATIC_ROUNDING)


def min_intensity(m: Matrix) -> Lanes:
    """Return the minimum of (1, a) · M · (1, s) over unit vectors a and s, for three float64 rows of order one.

    The minimum is the largest c for which M passes the Stokes test with m00 − c in place of m00. Dinkelbach's method
    finds it: the a at which the test fails most gives a vector w, and w gives a lower c.
    """
    top = m[0]
    curvatures, lower = _rotate_to_principal_axes(m[1:])

    # The state is c, and its decrease in the last step.
    def step(state: list[Lanes]) -> list[Lanes]:
        c = state[0]
        estimate = _minimise_on_sphere([top[0] - c, *top[1:]], curvatures, lower, _is_inexact)
        a = _move_onto_circle(estimate.point, curvatures)
        w = [dot([1, *a], column) for column in zip(top, *lower, strict=True)]
        new_c = minimum(c, w[0] - sqrt(norm2(w[1:])))
        return [new_c, c - new_c]

    smallest_w0 = top[0] - sqrt(norm2([row[0] for row in lower]))
    c, _ = iterate(step, [smallest_w0, 1], lambda state: state[1] > _QUADRATIC_ROUNDING, _MAX_STOKES_STEPS)
    return c


def _rotate_to_principal_axes(lower: Matrix) -> tuple[list[Lanes], Matrix]:
    """Rotate the axes of a, so that the quadratic has no mixed terms. Return its curvatures λ_k and the new rows."""
    gram = [[minkowski(row, other) for other in lower] for row in lower]
    return diagonalise_real(gram, lower)


def _minimise_on_sphere(
    top: Vector, curvatures: Vector, lower: Matrix, is_undecided: Callable[[_MinimumEstimate], Mask]
) -> _MinimumEstimate:
    """Estimate the minimum of top G topᵀ + Σ (2 b_k a_k + λ_k a_k²) over |a| = 1, where b_k = top G lower_kᵀ.

    The minimum lies at a_k = −b_k / (λ_k − λ_min + t), for some t ≥ 0. Newton's method on 1 / |a| approaches that t
    from below. A lane stops when it has converged, or as soon as `is_undecided` returns False for its estimate.
    """
    b = [minkowski(top, row) for row in lower]
    min_curvature = minimum(*curvatures)
    gaps = [curvature - min_curvature for curvature in curvatures]
    constant = minkowski(top, top) + min_curvature
    b_length = sqrt(norm2(b))

    def estimate_at(t: Lanes) -> tuple[_MinimumEstimate, list[Lanes]]:
        """Return the estimate for t, and the values 1 / (λ_k − λ_min + t)."""
        inverses = [1 / (gap + t) for gap in gaps]
        a = [-b_k * inverse for b_k, inverse in zip(b, inverses, strict=True)]
        return _MinimumEstimate(constant - t + dot(a, b), (norm2(a) - 1) * b_length, a), inverses

    def newton_step(state: list[Lanes]) -> list[Lanes]:
        (t,) = state
        estimate, inverses = estimate_at(t)
        a = estimate.point
        return [t + (sqrt(norm2(a)) - 1) * norm2(a) / dot([x * x for x in a], inverses)]

    def is_unfinished(state: list[Lanes]) -> Mask:
        estimate, _ = estimate_at(state[0])
        return (estimate.uncertainty > _QUADRATIC_ROUNDING / 20) & is_undecided(estimate)

    # No |a_k| exceeds 1, so t is at least |b_k| − (λ_k − λ_min).
    start = maximum(*(abs(b_k) - gap for b_k, gap in zip(b, gaps, strict=True)), 1e-17)
    (t,) = iterate(newton_step, [start], is_unfinished, _MAX_STOKES_STEPS)
    estimate, _ = estimate_at(t)
    return estimate


def _is_inexact(estimate: _MinimumEstimate) -> Mask:
    return estimate.uncertainty > 0


def _move_onto_circle(a: list[Lanes], curvatures: list[Lanes]) -> list[Lanes]:
    """Return the unit vector for the two-dimensional point `a` of an estimate.

    A point outside the circle is normalised. A point lies inside only where t is 0. Its component along the axis with
    the smaller curvature then takes the length that is left.
    """
    first_is_flatter = curvatures[0] < curvatures[1]
    steep = where(first_is_flatter, a[1], a[0])
    rest = sqrt(maximum(1 - steep * steep, 0))
    rest = where(where(first_is_flatter, a[0], a[1]) < 0, -rest, rest)
    is_inside = norm2(a) < 1
    completed = where(first_is_flatter, [rest, steep], [steep, rest])
    return where(is_inside, completed, scale_by(a, 1 / sqrt(norm2(a))))
