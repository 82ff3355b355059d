"""How far inside or outside a matrix lies."""

from xr_mueller._cube.calling import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._cube.declare import Output, operation
from xr_mueller._engine import Lanes, Pace, minimum
from xr_mueller._math.spectrum import spectrum


@operation(Output("margin", "smallest eigenvalue of the coherency matrix over m00"), pace=Pace.HEAVY)
def _margin(m: list[Lanes]) -> Lanes:
    s = spectrum(m)
    return minimum(*s.values) / abs(s.m00)


@gives_array
def margin(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Out = None) -> ArrayResult:
    """λ_min / m00: how far inside (positive) or outside (negative) a matrix lies.

    A matrix is physical where this is at least −tol. A negative m00 counts by its magnitude, so that this
    stays true; no data gives NaN.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.margin(np.array([np.diag([1, 0, 0, 0]), np.diag([1, 1, 1, -1])]))
    array([ 0.25, -0.5 ])
    """
    return apply(_margin, obj, var=var, dims=dims, out=out)
