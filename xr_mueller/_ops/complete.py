"""The missing last row, or last column, of a pure sample."""

import math

import numpy as np
import xarray as xr

from xr_mueller._core.apply import DimsOption, Matrices, Out, Var, apply, gives_same
from xr_mueller._core.names import MISSING
from xr_mueller._core.operation import DEFAULT_TOL, MUELLER, TESTED, Tolerance, operation
from xr_mueller._engine import Lanes, Pace, largest_magnitude, where
from xr_mueller._math.algebra import minkowski, scaled
from xr_mueller._math.pure_fit import fit_pure_matrix
from xr_mueller._math.realizability import part_of
from xr_mueller._ops.noise_tolerance import tolerance_of

MISFIT = 0.05
# Noise gives a pure matrix a misfit of up to this many times the tolerance that it needs in the test.
_MISFIT_BY_NOISE = 4
# Noise gives a polarizer a q of at most this many times the misfit.
_Q_BY_MISFIT = 3
# Only one noisy polarizer in 100,000 has a fitted q above this many times the squared residual of the fit.
_Q_BY_RESIDUAL = 100


@operation(MUELLER._replace(rewrites=True), TESTED, Pace.HEAVY)
def _complete(m: list[Lanes], tol: Lanes) -> list[Lanes]:
    """A pure M has M G Mᵀ = q G, with q = |det J|²."""
    part = part_of(m)
    m00 = where(m[0] > 0, m[0], math.nan).wide()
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
    tol = tolerance_of(tol, noise, MISFIT)
    if noise is not None:
        tol = misfit_for_tolerance(tol)
    result = apply(_complete, obj, tol, var=var, dims=dims, out=out)
    if isinstance(result, xr.Dataset):
        result.attrs.pop(MISSING, None)
    return result
