"""The coherency matrix H."""

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._core.operation import AS_INPUT, SIDES, Output, operation
from xr_mueller._engine import Lanes
from xr_mueller._math.coherency import four_h


@operation(Output("coherency", "coherency matrix", AS_INPUT, SIDES, "complex", {"basis": "jones"}))
def _coherency(m: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    quarter = [value.wide() / 4 for value in m]
    h = four_h(quarter)
    entries = [h[i, j] for i in range(4) for j in range(4)]
    return [z.re for z in entries], [quarter[0].like(z.im) for z in entries]


@gives_array
def coherency(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Out = None) -> ArrayResult:
    """The complex coherency matrix H = 1/4 Σ m_ij (σ_i ⊗ σ_jᵀ), along `row` and `col`.

    Its basis is that of the Jones elements, so the way back is ``from_covariance(2 * H)``.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.coherency(np.eye(4)).real[0]
    array([0.5, 0. , 0. , 0.5])
    """
    return apply(_coherency, obj, var=var, dims=dims, out=out)
