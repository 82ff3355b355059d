"""The Stokes test: whether w = (1, a) · M is a Stokes vector for every unit vector a.

So w0 must not be negative, and nor w G wᵀ, which is a quadratic in a. Its least value on the sphere follows from
one equation in one unknown, and keeps its digits on pure matrices and polarizers, unlike the eigenvalues of
G Mᵀ G M. A matrix is given by its rows. With three of them, a lies on a circle.
"""

from collections.abc import Callable
from typing import NamedTuple

from xr_mueller._engine import Lanes, Mask, iterate, maximum, minimum, sqrt, where
from xr_mueller._math.algebra import Matrix, Vector, dot, minkowski, norm2, scaled
from xr_mueller._math.jacobi import diagonalise_real

# Rounding in w G wᵀ. Behind a polarizer that is the square of 4 × the margin, which is then good to 1e-7.
_ROUNDING = 1e-13
_MOST_STEPS = 60


class _Trial(NamedTuple):
    """The least value of the quadratic lies between `bound` and `bound + gap`. `point` tends to its place."""

    bound: Lanes
    gap: Lanes
    point: list[Lanes]


def _principal(lower: Matrix) -> tuple[list[Lanes], Matrix]:
    """Turn the axes of a, so that the quadratic has no mixed terms. Gives its curvatures, and the new rows."""
    return diagonalise_real([[minkowski(row, other) for other in lower] for row in lower], lower)


def _least(top: Vector, curvatures: Vector, lower: Matrix, unsettled: Callable[[_Trial], Mask]) -> _Trial:
    """Of top G topᵀ + Σ (2 b_k a_k + λ_k a_k²), with |a| = 1.

    It lies at a_k = −b_k / (λ_k − λ_min + t). Newton's method on 1 / |a| approaches that t ≥ 0 from below.
    """
    b, flattest = [minkowski(top, row) for row in lower], minimum(*curvatures)
    above = [value - flattest for value in curvatures]
    constant, reach = minkowski(top, top) + flattest, sqrt(norm2(b))

    def trial(t: Lanes) -> tuple[_Trial, list[Lanes]]:
        inverses = [1 / (value + t) for value in above]
        a = [-value * inverse for value, inverse in zip(b, inverses, strict=True)]
        return _Trial(constant - t + dot(a, b), (norm2(a) - 1) * reach, a), inverses

    def newton(state: list[Lanes]) -> list[Lanes]:
        (_, _, a), inverses = trial(state[0])
        return [state[0] + (sqrt(norm2(a)) - 1) * norm2(a) / dot([x * x for x in a], inverses)]

    def unfinished(state: list[Lanes]) -> Mask:
        found = trial(state[0])[0]
        return (found.gap > _ROUNDING / 20) & unsettled(found)

    start = maximum(*(abs(value) - rise for value, rise in zip(b, above, strict=True)), 1e-17)
    return trial(iterate(newton, [start], unfinished, _MOST_STEPS)[0])[0]


def keeps_stokes(m: Matrix, gain: Lanes) -> Mask:
    """For doubles, with m00 raised by `gain`."""
    m00, unit = m[0][0], 1 / m[0][0].binade()
    inverse = 1 / (m00 * unit * gain)
    (_, *d), *lower = (scaled(scaled(row, unit), inverse) for row in m)
    bright = (m00 > 0) & (inverse > 0) & (norm2([row[0] for row in lower]) <= 1)

    def unsettled(found: _Trial) -> Mask:
        return (found.bound < -_ROUNDING) & (found.bound + found.gap >= -_ROUNDING)

    return bright & (_least([1, *d], *_principal(lower), unsettled).bound >= -_ROUNDING)


def least_intensity(m: Matrix) -> Lanes:
    """The minimum of (1, a) · M · (1, s) over unit vectors, for three rows of doubles of order one.

    It is the c at which M passes the test with m00 − c. Where that fails most, w gives a lower c (Dinkelbach).
    """
    top, (curvatures, lower) = m[0], _principal(m[1:])

    def step(state: list[Lanes]) -> list[Lanes]:
        a = _least([top[0] - state[0], *top[1:]], curvatures, lower, lambda found: found.gap > 0).point
        # Where t is 0, the flattest axis takes the length that is left.
        first = curvatures[0] < curvatures[1]
        other = where(first, a[1], a[0])
        rest = sqrt(maximum(1 - other * other, 0))
        rest = where(where(first, a[0], a[1]) < 0, -rest, rest)
        a = where(norm2(a) < 1, where(first, [rest, other], [other, rest]), scaled(a, 1 / sqrt(norm2(a))))
        w = [dot([1, *a], column) for column in zip(top, *lower, strict=True)]
        c = minimum(state[0], w[0] - sqrt(norm2(w[1:])))
        return [c, state[0] - c]

    darkest = top[0] - sqrt(norm2([row[0] for row in lower]))
    return iterate(step, [darkest, 1], lambda state: state[1] > _ROUNDING, _MOST_STEPS)[0]
