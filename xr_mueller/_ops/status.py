"""Which matrices are physical, which are not, and which have no data."""

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._core.counts import VERDICTS, flag_output
from xr_mueller._core.operation import DEFAULT_TOL, TESTED, Tolerance, operation
from xr_mueller._engine import Lanes, Loaded
from xr_mueller._math.realizability import DEFAULT_METHOD, Method, flags, pace_of, physical
from xr_mueller._ops.noise_tolerance import tolerance_of


@operation(flag_output(VERDICTS), TESTED, pace_of)
def _status(m: Loaded, tol: Lanes, *, method: Method = DEFAULT_METHOD, partial: bool = False) -> Lanes:
    return flags(m, tol, physical(m, tol, method, partial), partial)


@gives_array
def status(
    obj: Matrices,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
) -> ArrayResult:
    """CF flags as uint8: 1 physical, 2 nonphysical, 3 no data. Arguments as for `physical_mask`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.status(np.array([np.eye(4), -np.eye(4), np.zeros((4, 4))]))
    array([1, 2, 3], dtype=uint8)
    """
    return apply(
        _status, obj, tolerance_of(tol, noise), var=var, dims=dims, out=out, method=method, partial=partial
    )
