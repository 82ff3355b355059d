"""Radar covariance matrices from Mueller matrices."""

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._core.operation import operation
from xr_mueller._engine import Lanes
from xr_mueller._math.coherency import LEXICOGRAPHIC
from xr_mueller._ops.to_coherency import Size, in_basis, radar_output


@operation(lambda size: radar_output("covariance", "lexicographic", size))
def _to_covariance(m: list[Lanes], *, size: Size = 3) -> tuple[list[Lanes], list[Lanes]]:
    return in_basis(m, LEXICOGRAPHIC[size])


@gives_array
def to_covariance(
    obj: Matrices, size: Size = 3, *, var: Var = None, dims: DimsOption = None, out: Out = None
) -> ArrayResult:
    """The radar covariance matrix C3 or C4: the inverse of `from_covariance`. See also `to_coherency`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.to_covariance(np.eye(4)).real[0]
    array([1., 0., 1.])
    """
    return apply(_to_covariance, obj, var=var, dims=dims, out=out, size=size)
