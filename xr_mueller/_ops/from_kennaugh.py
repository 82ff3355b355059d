"""Mueller matrices from Kennaugh matrices."""

import numpy as np

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Var, apply, gives_array
from xr_mueller._core.operation import MUELLER, operation
from xr_mueller._engine import Pace
from xr_mueller._engine.kernel import working_dtype


@operation(MUELLER, pace=Pace.NUMPY)
def _from_kennaugh(k: np.ndarray) -> np.ndarray:
    signs = np.array([[1], [1], [1], [-1]], working_dtype([k.dtype]))
    return k.astype(signs.dtype, copy=False) * signs


@gives_array
def from_kennaugh(obj: Matrices, dims: DimsOption = None, *, var: Var = None) -> ArrayResult:
    """Mueller matrices M = diag(1, 1, 1, −1) K from Kennaugh matrices in any layout, in ours.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_kennaugh(np.diag([1, 1, 1, -1])).diagonal()
    array([1., 1., 1., 1.])
    """
    return apply(_from_kennaugh, obj, var=var, dims=dims)
