"""Cloude's decomposition into pure matrices."""

import math

from xr_mueller._core.apply import DatasetResult, DimsOption, Matrices, Outs, Var, apply, gives_dataset
from xr_mueller._core.operation import COMPONENT, SIDES, Output, operation
from xr_mueller._engine import Lanes, Pace, where
from xr_mueller._math.algebra import flat, scaled
from xr_mueller._math.coherency import mixture
from xr_mueller._math.jacobi import descending
from xr_mueller._math.spectrum import spectrum

_CLOUDE_OUTPUTS = (
    Output("weight", "weight of the pure component", axes=(COMPONENT,)),
    Output("mueller_matrix", "pure component of the Mueller matrix", axes=(COMPONENT, *SIDES)),
)


@operation(_CLOUDE_OUTPUTS, pace=Pace.HEAVY)
def _cloude(m: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    s = spectrum(m, vectors=True)
    values, vectors = descending(s.values, s.vectors)
    one = where(abs(s.m00) > 0, s.m00.like(1), math.nan)
    components = [[one, *scaled(mixture([1], [u])[1:], one)] for u in vectors]
    return scaled(values, one / s.m00), flat(components)


@gives_dataset
def cloude(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Outs = None) -> DatasetResult:
    """Cloude's decomposition into four pure matrices: M = m00 Σ weight · mueller_matrix.

    Returns
    -------
    Dataset along `component`, largest first, of `weight` (λ / m00) and `mueller_matrix` (pure, m00 = 1)

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.cloude(np.diag([1, 0.6, 0.6, 0.6]))["weight"]
    array([0.7, 0.1, 0.1, 0.1])
    """
    return apply(_cloude, obj, var=var, dims=dims, out=out)
