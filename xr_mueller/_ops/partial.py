"""The missing last row, or last column, of a pure sample."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array, gives_same
from xr_mueller._core.cube import Cube, stand_in
from xr_mueller._core.duck_arrays import get_pint_units, with_units
from xr_mueller._core.layout import WHOLE_OR_PART, Finder, check_real, split_variables
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._core.numpy_arrays import without_names
from xr_mueller._core.operation import DEFAULT_TOL, MUELLER, TESTED, Tolerance, operation
from xr_mueller._engine import KernelProfile, Lanes, Mask, iterate, largest_magnitude, maximum, sqrt, where
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._errors import MuellerError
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
from xr_mueller._math.realizability import part_of
from xr_mueller._math.spectrum import reweighted
from xr_mueller._ops.conversions import matrix_of
from xr_mueller._ops.noise import resolve_tolerance

# ---
# The pure matrix that fits three measured rows best, in the sense of least squares.
#
# For a trial last row x, the nearest pure matrix P is the dominant component of the whole matrix. The fit is
# the x that equals the last row of its own P. Gauss–Newton steps find it.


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


# ---
# Whole matrices from the part that an instrument measures.


@gives_array
def from_partial(obj: Matrices, dims: DimsOption = None, *, var: Var = None) -> ArrayResult:
    """3 × 4, 4 × 3 or 3 × 3 matrices as 4 × 4 in our layout, with NaN for the last row or column.

    `open_mueller` does this for files. Test the result with ``partial=True``, or `complete` it.

    Parameters
    ----------
    obj
        An array with those two dimensions, last for numpy; or a Dataset of twelve or nine elements.
    dims
        Those dimensions, row first, where they are ambiguous.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_partial(np.eye(3, 4))[2:]
    array([[ 0.,  0.,  1.,  0.],
           [nan, nan, nan, nan]])
    """
    if isinstance(obj, xr.Dataset | xr.DataArray):
        obj = stand_in(obj, dims)
        return matrix_of(Cube(obj, layout=Finder(*split_variables(obj), var, dims, gaps="edge").layout()))
    part = without_names(obj, var, dims)
    if not WHOLE_OR_PART.fits(part.shape[-2:]):
        raise MuellerError(
            f"The array has shape {part.shape}. Give {WHOLE_OR_PART.spans()} in its last axes."
        )
    check_real(part.dtype, "the array")
    whole = np.full((*part.shape[:-2], 4, 4), np.nan, working_dtype([part.dtype]))
    whole[..., : part.shape[-2], : part.shape[-1]] = part
    return with_units(whole, get_pint_units(obj))


# ---
# The missing last row, or last column, of a pure sample.


MISFIT = 0.05
# Noise gives a pure matrix a misfit of up to this many times the tolerance that it needs in the test.
_MISFIT_BY_NOISE = 4
# Noise gives a polarizer a q of at most this many times the misfit.
_Q_BY_MISFIT = 3
# Only one noisy polarizer in 100,000 has a fitted q above this many times the squared residual of the fit.
_Q_BY_RESIDUAL = 100


@operation(MUELLER._replace(rewrites=True), TESTED, KernelProfile.HEAVY)
def _complete(m: list[Lanes], tol: Lanes) -> list[Lanes]:
    """A pure M has M G Mᵀ = q G, with q = |det J|²."""
    part = part_of(m)
    m00 = where(m[0] > 0, m[0], math.nan).to_float64()
    r = [[value / m00 for value in row] for row in part.three_rows()]
    s = {(i, j): minkowski(r[i], r[j]) for i in range(3) for j in range(i, 3)}
    q = (s[0, 0] - s[1, 1] - s[2, 2]) / 3
    misfit = largest_magnitude([s[0, 0] - q, s[1, 1] + q, s[2, 2] + q, s[0, 1], s[0, 2], s[1, 2]])
    only_row, only_column = part.lacks_row & ~part.lacks_column, part.lacks_column & ~part.lacks_row
    fit = fit_pure_matrix(r, (only_row | only_column) & (misfit <= tol))
    # Behind a polarizer q is zero, and the last row has either sign. Either of two tests rules a polarizer out.
    rounding = max(1e-10, 16 * m[0].epsilon)
    unique = (q > _Q_BY_MISFIT * misfit + rounding) | (fit.q > _Q_BY_RESIDUAL * fit.residual2 + rounding)
    last = [m[0].like(value) for value in scaled(fit.last_row, m00)]
    whole = list(m)
    whole[12:] = where(fit.converged & unique & only_row, last, whole[12:])
    whole[3::4] = where(fit.converged & unique & only_column, last, whole[3::4])
    return whole


def misfit_for_tolerance(tol: Tolerance) -> Tolerance:
    """The largest misfit of a pure sample, at the noise for which the test has this tolerance."""
    return _MISFIT_BY_NOISE * np.maximum(tol, DEFAULT_TOL)


@gives_same
def complete(
    obj: Matrices,
    tol: Tolerance = MISFIT,
    *,
    noise: Tolerance | None = None,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
) -> Matrices:
    """Fill in the missing last row, or last column, of a sample that does not depolarize.

    The row is that of the pure matrix which fits the measured rows best. It stays NaN where the sample is not
    pure within `tol`, and where the answer is not unique: behind a polarizer, or if both are missing. What was
    measured stays bit for bit. Other arguments as for `filter`.

    Parameters
    ----------
    tol
        How far the three measured rows R may be from those of a pure matrix: the largest element of
        R G Rᵀ − q diag(1, −1, −1), over m00².
    noise
        In place of `tol`: the standard deviation of an element, relative to m00.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> measured = xr_mueller.from_partial([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.6, 0.8]])
    >>> xr_mueller.complete(measured)[3, 2:]
    array([-0.8,  0.6])
    """
    tol = resolve_tolerance(tol, noise, MISFIT)
    if noise is not None:
        tol = misfit_for_tolerance(tol)
    result = apply(_complete, obj, tol, var=var, dims=dims, out=out)
    if isinstance(result, xr.Dataset):
        result.attrs.pop(MISSING_ELEMENTS_ATTR, None)
    return result
