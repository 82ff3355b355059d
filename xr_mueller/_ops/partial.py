"""Partial matrices, from instruments that do not measure the last row, the last column or both.

`from_partial` pads such a matrix with NaN. `complete` computes the missing row or column of a pure sample.
In the formulas, G = diag(1, −1, −1, −1).
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.apply import apply
from xr_mueller._core.cube import Cube, restore_core_sizes
from xr_mueller._core.duck_arrays import attach_units, get_pint_units
from xr_mueller._core.layout import PARTIAL_MATRIX_INPUT, MatrixFinder, check_real, split_variables
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._core.numpy_arrays import as_numpy_input
from xr_mueller._core.operation import (
    DEFAULT_TOL,
    MATRIX_AND_TOL_INPUTS,
    MUELLER_OUTPUT,
    Tolerance,
    operation,
)
from xr_mueller._core.signatures import (
    ArrayResult,
    DimsOption,
    Matrices,
    OutArray,
    VarOption,
    returns_array,
    returns_same_type,
)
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
    flatten,
    minkowski,
    norm2,
    scale_by,
)
from xr_mueller._math.realizability import find_measured_part
from xr_mueller._math.spectrum import map_eigenvalues
from xr_mueller._ops.conversions import cube_to_matrix
from xr_mueller._ops.tolerance import resolve_tolerance

DEFAULT_MAX_MISFIT = 0.05  # the default for the largest misfit at which `complete` takes a sample as pure
# Noise gives a pure matrix a misfit of up to this many times the tolerance that it needs in the realizability test.
_MAX_MISFIT_PER_TOL = 4
# Noise gives a polarizer a q of at most this many times the misfit.
_MAX_POLARIZER_Q_PER_MISFIT = 3
# Only one noisy polarizer in 100,000 has a fitted q above this many times the squared residual of the fit.
_MAX_POLARIZER_Q_PER_RESIDUAL2 = 100

_MAX_FIT_STEPS = 30
# The fit has converged when its gap is this small: relative to the residual, or within rounding.
_FIT_RTOL = 1e-3
_FIT_ATOL = 1e-12


class _PureFit(NamedTuple):
    """The pure matrix that fits three measured rows best."""

    last_row: list[Lanes]  # relative to m00
    q: Lanes  # |det J|² of the fitted matrix
    residual2: Lanes  # the sum of squares by which the fitted matrix misses the three rows
    converged: Mask  # where the other fields are valid


@returns_array
def from_partial(obj: Matrices, dims: DimsOption = None, *, var: VarOption = None) -> ArrayResult:
    """3 × 4, 4 × 3 or 3 × 3 matrices as 4 × 4, with NaN for the last row or column, in the layout of `to_matrix`.

    `open_mueller` does this for files. Test the result with ``partial=True``, or `complete` it.

    Parameters
    ----------
    obj
        An array with two dimensions of those sizes, last for numpy; or a Dataset of twelve or nine elements.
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
        obj = restore_core_sizes(obj, dims)
        layout = MatrixFinder(*split_variables(obj), var, dims, gaps="edge").find_layout()
        return cube_to_matrix(Cube(obj, layout=layout))
    measured = as_numpy_input(obj, var, dims)
    if not PARTIAL_MATRIX_INPUT.fits(measured.shape[-2:]):
        raise MuellerError(
            f"The array has shape {measured.shape}. Give {PARTIAL_MATRIX_INPUT.format_shapes()} in its last axes."
        )
    check_real(measured.dtype, "the array")
    *pixel_shape, n_rows, n_cols = measured.shape
    padded = np.full((*pixel_shape, 4, 4), np.nan, working_dtype([measured.dtype]))
    padded[..., :n_rows, :n_cols] = measured
    return attach_units(padded, get_pint_units(obj))


@operation(MUELLER_OUTPUT._replace(replaces_matrices=True), MATRIX_AND_TOL_INPUTS, KernelProfile.HEAVY)
def _complete(m: list[Lanes], tol: Lanes) -> list[Lanes]:
    """Fill in the last row from the best pure fit, where the misfit is at most `tol` and the row is unique.

    A pure M has M G Mᵀ = q G, with q = |det J|². So for the three measured rows R of M / m00:

        S = R G Rᵀ       q = (S00 − S11 − S22) / 3       misfit = max |S − q diag(1, −1, −1)|

    A missing column is the missing row of Mᵀ.
    """
    part = find_measured_part(m)
    m00 = where(m[0] > 0, m[0], math.nan).to_float64()
    R = [[value / m00 for value in row] for row in part.three_rows()]
    S = {(i, j): minkowski(R[i], R[j]) for i in range(3) for j in range(i, 3)}
    q = (S[0, 0] - S[1, 1] - S[2, 2]) / 3
    misfit = largest_magnitude([S[0, 0] - q, S[1, 1] + q, S[2, 2] + q, S[0, 1], S[0, 2], S[1, 2]])

    lacks_only_row = part.lacks_row & ~part.lacks_column
    lacks_only_column = part.lacks_column & ~part.lacks_row
    fit = _fit_pure_matrix(R, (lacks_only_row | lacks_only_column) & (misfit <= tol))

    # For a polarizer q is zero, and the last row can have either sign. Each of two tests rules a polarizer out.
    rounding = max(1e-10, 16 * m[0].epsilon)
    q_exceeds_misfit = q > _MAX_POLARIZER_Q_PER_MISFIT * misfit + rounding
    q_exceeds_residual = fit.q > _MAX_POLARIZER_Q_PER_RESIDUAL2 * fit.residual2 + rounding
    is_unique = q_exceeds_misfit | q_exceeds_residual

    fitted = [m[0].like(value) for value in scale_by(fit.last_row, m00)]
    result = list(m)
    result[12:] = where(fit.converged & is_unique & lacks_only_row, fitted, result[12:])
    result[3::4] = where(fit.converged & is_unique & lacks_only_column, fitted, result[3::4])
    return result


@returns_same_type
def complete(
    obj: Matrices,
    tol: Tolerance = DEFAULT_MAX_MISFIT,
    *,
    noise: Tolerance | None = None,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
) -> Matrices:
    """Fill in the missing last row, or last column, of a sample that does not depolarize.

    The row is that of the pure matrix which fits the measured rows best. It stays NaN where the sample is not
    pure within `tol`, and where the answer is not unique: for a polarizer, or if both the row and the column are
    missing. What was measured stays bit for bit. Other arguments as for `filter`.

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
    tol = resolve_tolerance(tol, noise, DEFAULT_MAX_MISFIT)
    if noise is not None:
        tol = misfit_for_tolerance(tol)
    result = apply(_complete, obj, tol, var=var, dims=dims, out=out)
    if isinstance(result, xr.Dataset):
        result.attrs.pop(MISSING_ELEMENTS_ATTR, None)
    return result


def misfit_for_tolerance(tol: Tolerance) -> Tolerance:
    """Return the largest misfit of a pure sample, at the noise level for which the realizability test uses `tol`."""
    return _MAX_MISFIT_PER_TOL * np.maximum(tol, DEFAULT_TOL)


def _fit_pure_matrix(three_rows: Matrix, wanted: Mask) -> _PureFit:
    """Find the pure matrix that fits three rows best, in the sense of least squares.

    For a trial last row x, the nearest pure matrix P is the dominant component of the whole matrix. The gap is
    the last row of P minus x. The best fit has no gap, and Gauss–Newton steps find it.

    The rows are in float64, with m00 = 1. A pixel that is not `wanted` takes no step, and has not converged.
    """
    measured = flatten(three_rows)

    # The state of the iteration has eleven values: x (four), the next correction of x (four), q, the squared
    # residual, and the excess of the squared gap over its limit.
    def step(state: list[Lanes]) -> list[Lanes]:
        x = add(state[:4], state[4:8])
        pure = map_eigenvalues([*measured, *x], _keep_largest_eigenvalue)
        gap = add(pure[12:], x, -1)
        residual2 = norm2(add(pure[:12], measured, -1))
        excess = norm2(gap) - (_FIT_RTOL**2 * residual2 + _FIT_ATOL**2)
        correction = _gauss_newton_step(scale_by(pure, 1 / pure[0]), gap)
        q = minkowski(pure[:4], pure[:4])
        return [*x, *correction, q, residual2, excess]

    def is_unfinished(state: list[Lanes]) -> Mask:
        excess = state[-1]
        return wanted & (excess > 0)

    # Start without a correction, and with an excess of 1, so that the first step is taken.
    start = [*_guess_last_row(three_rows), 0, 0, 0, 0, 0, 0, 1]
    state = iterate(step, start, is_unfinished, _MAX_FIT_STEPS)
    q, residual2, excess = state[8:]
    return _PureFit(last_row=state[:4], q=q, residual2=residual2, converged=excess <= 0)


def _guess_last_row(three_rows: Matrix) -> list[Lanes]:
    """Return the last row from which the fit starts.

    Without noise the last row is −G c / q, where c are its cofactors. Dividing by a small q would amplify the
    noise, so c gives only the direction. The length follows from Σ m_ij² = 4 m00², which holds for a pure matrix.
    """
    c = cross4(*three_rows)
    length2 = maximum(4 - norm2(flatten(three_rows)), 0)
    return scale_by([-c[0], *c[1:]], sqrt(length2 / maximum(norm2(c), 1e-200)))


def _keep_largest_eigenvalue(values: list[Lanes], _m00: Lanes) -> list[Lanes]:
    """Return the eigenvalues with all but the largest set to zero."""
    largest = maximum(*values)
    return [where(value >= largest, value, 0) for value in values]


def _gauss_newton_step(pure: Vector, gap: Vector) -> list[Lanes]:
    """Solve W · step = gap, for a pure matrix with m00 = 1.

    W is the projection normal to the pure matrices, restricted to the last row. With the first row (1, d) and the
    last row x of the pure matrix, W = [[1, −d], [−dᵀ, I]] / 2 + xᵀ x / 4.
    """
    x = pure[12:]
    W = [[x[i] * x[j] / 4 for j in range(4)] for i in range(4)]
    for k in range(4):
        W[k][k] = W[k][k] + 0.5
    for k in range(1, 4):
        W[0][k] = W[k][0] = W[0][k] - pure[k] / 2
    adj_W, det_W = adjugate(W)
    return scale_by([dot(row, gap) for row in adj_W], 1 / det_W)
