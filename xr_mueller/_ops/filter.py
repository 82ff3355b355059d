"""NaN in place of the matrices that are not physical."""

from xr_mueller._core.apply import DimsOption, Matrices, Out, Var, apply, gives_same
from xr_mueller._core.operation import DEFAULT_TOL, MUELLER, TESTED, Tolerance, operation
from xr_mueller._engine import Blanked, Lanes, Loaded
from xr_mueller._math.realizability import DEFAULT_METHOD, Method, pace_of, physical
from xr_mueller._ops.noise_tolerance import tolerance_of

FILTERED = MUELLER._replace(rewrites=True, copies=True)


@operation(FILTERED, TESTED, pace_of)
def _filter(m: Loaded, tol: Lanes, *, method: Method = DEFAULT_METHOD, partial: bool = False) -> Blanked:
    return m.blanked(~physical(m, tol, method, partial))


@gives_same
def filter(
    obj: Matrices,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
) -> Matrices:
    """Set every matrix that is not physical to NaN, and leave all else bit for bit as it was.

    Integers come back as float64. Arguments as for `physical_mask`; `out` may be the input itself.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.filter(np.array([np.eye(4), -np.eye(4)]))[:, 0]
    array([[ 1.,  0.,  0.,  0.],
           [nan, nan, nan, nan]])
    """
    return apply(
        _filter, obj, tolerance_of(tol, noise), var=var, dims=dims, out=out, method=method, partial=partial
    )
