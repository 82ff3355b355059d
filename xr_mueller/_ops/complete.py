"""The missing last row, or last column, of a pure sample."""

import math

import numpy as np
import xarray as xr

from xr_mueller._cube.calling import DimsOption, Matrices, Out, Var, apply, gives_same
from xr_mueller._cube.declare import MUELLER, operation
from xr_mueller._cube.names import MISSING
from xr_mueller._cube.tolerance import DEFAULT_TOL, TESTED, Tolerance
from xr_mueller._engine import Lanes, Pace, largest_magnitude, where
from xr_mueller._math.algebra import cross4, minkowski, scaled
from xr_mueller._math.parts import part_of
from xr_mueller._ops.noise_tolerance import tolerance_of

MISFIT = 0.05
# Noise gives a pure matrix a misfit of up to this many times the tolerance that it needs in the test.
_MISFIT_BY_NOISE = 4


@operation(MUELLER._replace(rewrites=True), TESTED, Pace.HEAVY)
def _complete(m: list[Lanes], tol: Lanes) -> list[Lanes]:
    """A pure M has M G Mᵀ = q G and det M = q²."""
    part = part_of(m)
    m00 = where(m[0] > 0, m[0], math.nan).wide()
    r = [[value / m00 for value in row] for row in part.three_rows()]
    s = {(i, j): minkowski(r[i], r[j]) for i in range(3) for j in range(i, 3)}
    q = (s[0, 0] - s[1, 1] - s[2, 2]) / 3
    misfit = largest_magnitude([s[0, 0] - q, s[1, 1] + q, s[2, 2] + q, s[0, 1], s[0, 2], s[1, 2]])
    # Behind a polarizer q is zero, and noise makes it no more than 3 times the misfit.
    unique = q > 3 * misfit + max(1e-10, 16 * m[0].epsilon)
    c = cross4(*r)
    last = [m[0].like(value) for value in scaled([-c[0], *c[1:]], m00 / q)]
    pure, whole = (misfit <= tol) & unique, list(m)
    whole[12:] = where(pure & part.lacks_row & ~part.lacks_column, last, whole[12:])
    whole[3::4] = where(pure & part.lacks_column & ~part.lacks_row, last, whole[3::4])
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

    It stays NaN where the sample is not pure within `tol`, and where the answer is not unique: behind a
    polarizer, or if both are missing. What was measured stays bit for bit. Other arguments as for `filter`.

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
    result = apply(
        _complete, obj, tol if noise is None else _MISFIT_BY_NOISE * tol, var=var, dims=dims, out=out
    )
    if isinstance(result, xr.Dataset):
        result.attrs.pop(MISSING, None)
    return result
