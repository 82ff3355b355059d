"""The eigenvalues of the coherency matrix."""

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._core.operation import AS_INPUT, COMPONENT, Output, operation
from xr_mueller._engine import Lanes, Loaded, Pace
from xr_mueller._math.algebra import scaled
from xr_mueller._math.jacobi import descending
from xr_mueller._math.spectrum import Spectrum, single_spectrum, spectrum

_VALUES = Output("eigenvalues", "eigenvalues of the coherency matrix", AS_INPUT, (COMPONENT,))


@operation(_VALUES, pace=Pace.HEAVY_AS_GIVEN)
def _eigenvalues(m: Loaded) -> list[Lanes]:
    if not m[0].single:
        return _sorted(spectrum(m))
    rough, doubtful = single_spectrum(m)
    return m.apart(doubtful, lambda: _sorted(spectrum(m)), _sorted(rough))


def _sorted(s: Spectrum) -> list[Lanes]:
    return scaled(descending(s.values)[0], s.unit)


@gives_array
def eigenvalues(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Out = None) -> ArrayResult:
    """The eigenvalues of H along `component`: largest first, signs kept, summing to m00. NaN for no data.

    Those of float32 data are within 2e-6 m00 of what float64 gives. `margin` is always computed in float64.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.eigenvalues(np.diag([1, 1, 1, -1]))
    array([ 0.5,  0.5,  0.5, -0.5])
    """
    return apply(_eigenvalues, obj, var=var, dims=dims, out=out)
