"""The eigenvalues of the coherency matrix."""

from xr_mueller._cube.calling import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._cube.declare import AS_INPUT, COMPONENT, Output, operation
from xr_mueller._engine import Lanes, Pace
from xr_mueller._math.algebra import scaled
from xr_mueller._math.jacobi import descending
from xr_mueller._math.spectrum import spectrum

_VALUES = Output("eigenvalues", "eigenvalues of the coherency matrix", AS_INPUT, (COMPONENT,))


@operation(_VALUES, pace=Pace.HEAVY)
def _eigenvalues(m: list[Lanes]) -> list[Lanes]:
    s = spectrum(m)
    return scaled(descending(s.values)[0], s.unit)


@gives_array
def eigenvalues(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Out = None) -> ArrayResult:
    """The eigenvalues of H along `component`: largest first, signs kept, summing to m00. NaN for no data.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.eigenvalues(np.diag([1, 1, 1, -1]))
    array([ 0.5,  0.5,  0.5, -0.5])
    """
    return apply(_eigenvalues, obj, var=var, dims=dims, out=out)
