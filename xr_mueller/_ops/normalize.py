"""Matrices divided by their first element."""

import math

from xr_mueller._core.apply import DimsOption, Matrices, Out, Var, apply, gives_same
from xr_mueller._core.operation import MUELLER, operation
from xr_mueller._engine import Lanes, Pace, where


@operation(MUELLER._replace(units="1", rewrites=True), pace=Pace.COPY)
def _normalize(m: list[Lanes]) -> list[Lanes]:
    # Dividing by a negative intensity could make an impossible matrix look physical.
    m00 = where((m[0] > 0) & (m[0] < math.inf), m[0], math.nan)
    return [value / m00 for value in m]


@gives_same
def normalize(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Out = None) -> Matrices:
    """Divide each matrix by its m00.

    Where m00 is not positive the matrix becomes NaN, since dividing could make it look physical.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.normalize(np.diag([4, 2, 2, 1])).diagonal()
    array([1.  , 0.5 , 0.5 , 0.25])
    """
    return apply(_normalize, obj, var=var, dims=dims, out=out)
