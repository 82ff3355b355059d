"""Which matrices amplify no light."""

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._core.operation import DEFAULT_TOL, TESTED, Output, Tolerance, operation
from xr_mueller._engine import Lanes, Loaded, Mask, sqrt
from xr_mueller._math.algebra import norm2
from xr_mueller._math.realizability import SLACK, physical
from xr_mueller._ops.noise_tolerance import tolerance_of


@operation(Output("passive", "physically realizable and passive", dtype="bool", absolute=True), TESTED)
def _passive_mask(m: Loaded, tol: Lanes) -> Mask:
    wide = [value.wide() for value in m]
    forward, reverse = (wide[0] + sqrt(norm2(others)) for others in (wide[1:4], wide[4::4]))
    limit = tol + (1 + SLACK)
    return physical(m, tol) & (forward <= limit) & (reverse <= limit)


@gives_array
def passive_mask(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
) -> ArrayResult:
    """True where the matrix is physical and amplifies no input, forwards or backwards.

    This is for data in absolute units, where m00 is a transmittance or reflectance. The gain may exceed 1
    by `tol`. Arguments as for `physical_mask`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.passive_mask(np.array([np.eye(4), 1.1 * np.eye(4)]))
    array([ True, False])
    """
    return apply(_passive_mask, obj, tolerance_of(tol, noise), var=var, dims=dims, out=out)
