"""The pure matrix that fits three measured rows best, in the sense of least squares.

For a trial last row x, the nearest pure matrix P is the dominant component of the whole matrix. The fit is
the x that equals the last row of its own P. Gauss–Newton steps find it.
"""

from typing import NamedTuple

from xr_mueller._engine import Lanes, Mask, iterate, maximum, sqrt, where
from xr_mueller._math.algebra import (
    Matrix,
    Vector,
    add,
    adjugate,
    cross4,
    dot,
    flat,
    minkowski,
    norm2,
    scaled,
)
from xr_mueller._math.spectrum import reweighted

_MOST_STEPS = 30
# The fit has converged when x is this close to the last row of P: relative to the residual, or within rounding.
_RELATIVE_GAP, _ROUNDING = 1e-3, 1e-12


class PureFit(NamedTuple):
    """`q` is |det J|² of the fitted matrix. `residual2` is the sum of squares by which it misses the three rows."""

    last_row: list[Lanes]
    q: Lanes
    residual2: Lanes
    converged: Mask


def fit_pure_matrix(three_rows: Matrix, wanted: Mask) -> PureFit:
    """Fit rows of doubles with m00 = 1. Where the fit is not `wanted`, it takes no step and has not converged."""
    measured = flat(three_rows)

    def step(state: list[Lanes]) -> list[Lanes]:
        last_row = add(state[:4], state[4:8])
        pure = reweighted([*measured, *last_row], _keep_largest)
        gap = add(pure[12:], last_row, -1)
        residual2 = norm2(add(pure[:12], measured, -1))
        excess = norm2(gap) - (_RELATIVE_GAP**2 * residual2 + _ROUNDING**2)
        correction = _gauss_newton_step(scaled(pure, 1 / pure[0]), gap)
        return [*last_row, *correction, minkowski(pure[:4], pure[:4]), residual2, excess]

    # The state is the row, its next correction, q, the residual, and by how much the gap is still too large.
    start = [*_first_guess(three_rows), 0, 0, 0, 0, 0, 0, 1]
    state = iterate(step, start, lambda state: wanted & (state[-1] > 0), _MOST_STEPS)
    q, residual2, excess = state[8:]
    return PureFit(state[:4], q, residual2, excess <= 0)


def _first_guess(three_rows: Matrix) -> list[Lanes]:
    """The exact last row is −G c / q, with the cofactors c. Dividing by a small q would amplify the noise.

    So c gives only the direction. The length follows from Σ m_ij² = 4 m00², which holds for a pure matrix.
    """
    c = cross4(*three_rows)
    length2 = maximum(4 - norm2(flat(three_rows)), 0)
    return scaled([-c[0], *c[1:]], sqrt(length2 / maximum(norm2(c), 1e-200)))


def _keep_largest(eigenvalues: list[Lanes], _: Lanes) -> list[Lanes]:
    largest = maximum(*eigenvalues)
    return [where(value >= largest, value, 0) for value in eigenvalues]


def _gauss_newton_step(pure: Vector, gap: Vector) -> list[Lanes]:
    """Solve W · step = gap, for a pure matrix with m00 = 1.

    W is the projection normal to the pure matrices, restricted to the last row. With the first row (1, d) and the
    last row x of that matrix, W = [[1, −d], [−dᵀ, I]] / 2 + xᵀ x / 4.
    """
    x = pure[12:]
    w = [[x[i] * x[j] / 4 for j in range(4)] for i in range(4)]
    for k in range(4):
        w[k][k] = w[k][k] + 0.5
    for k in range(1, 4):
        w[0][k] = w[k][0] = w[0][k] - pure[k] / 2
    cofactors, determinant = adjugate(w)
    return scaled([dot(row, gap) for row in cofactors], 1 / determinant)
