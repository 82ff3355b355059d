"""How far inside or outside a matrix lies."""

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._core.operation import SIGNED, Output, operation
from xr_mueller._engine import Lanes, Loaded, Pace, minimum, when
from xr_mueller._math.algebra import flat, rows
from xr_mueller._math.realizability import part_of
from xr_mueller._math.spectrum import of_order_one, spectrum
from xr_mueller._math.stokes import least_intensity

MARGIN = Output("margin", "smallest eigenvalue of the coherency matrix over m00", span=SIGNED)


@operation(MARGIN, pace=Pace.HEAVY)
def _margin(m: Loaded, *, partial: bool = False) -> Lanes:
    s = spectrum(m)
    whole = minimum(*s.values) / abs(s.m00)
    if not partial:
        return whole
    part = part_of(m.again())

    def best_completion() -> Lanes:
        measured, _ = of_order_one(flat(part.three_rows()))
        return least_intensity(rows(measured, 4)) / (4 * abs(measured[0]))

    return when(part.is_partial(), best_completion, whole)


@gives_array
def margin(
    obj: Matrices, *, partial: bool = False, var: Var = None, dims: DimsOption = None, out: Out = None
) -> ArrayResult:
    """λ_min / m00: how far inside (positive) or outside (negative) a matrix lies.

    A matrix is physical where this is at least −tol. A negative m00 counts by its magnitude, so that this
    stays true; no data gives NaN. With `partial`, a matrix that lacks its last row or column gets the largest
    margin that any values for them reach.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.margin(np.array([np.diag([1, 0, 0, 0]), np.diag([1, 1, 1, -1])]))
    array([ 0.25, -0.5 ])
    """
    return apply(_margin, obj, var=var, dims=dims, out=out, partial=partial)
