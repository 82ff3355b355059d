"""Which matrices map every Stokes vector to a Stokes vector."""

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._core.operation import DEFAULT_TOL, TESTED, Output, Tolerance, operation
from xr_mueller._engine import Lanes, Mask, Pace
from xr_mueller._math.algebra import rows
from xr_mueller._math.realizability import gain_of
from xr_mueller._math.stokes import keeps_stokes
from xr_mueller._ops.noise_tolerance import tolerance_of


@operation(Output("stokes", "maps Stokes vectors to Stokes vectors", dtype="bool"), TESTED, Pace.HEAVY)
def _stokes_mask(m: list[Lanes], tol: Lanes) -> Mask:
    return keeps_stokes(rows([value.wide() for value in m], 4), gain_of(tol))


@gives_array
def stokes_mask(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
) -> ArrayResult:
    """True where the matrix maps every Stokes vector to a Stokes vector: the test of Givens and Kostinski.

    It is weaker than realizability, so every physical matrix passes. Arguments as for `physical_mask`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.stokes_mask(np.array([np.diag([1, 1, 1, -1]), np.diag([1, 1.1, 0, 0])]))
    array([ True, False])
    """
    return apply(_stokes_mask, obj, tolerance_of(tol, noise), var=var, dims=dims, out=out)
