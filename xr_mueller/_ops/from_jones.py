"""Mueller matrices from Jones matrices."""

import numpy as np

from xr_mueller._core.apply import AnyArray, DimsOption, apply, converts
from xr_mueller._core.operation import MUELLER, Input, operation
from xr_mueller._core.order import JONES
from xr_mueller._engine import Pace
from xr_mueller._math.coherency import LEXICOGRAPHIC, of_moments


@operation(
    MUELLER._replace(units="1", power=2), (Input("obj", ((2, 2),), "complex", basis=JONES),), Pace.NUMPY
)
def _from_jones(jones: np.ndarray) -> np.ndarray:
    v = jones.reshape(*jones.shape[:-2], 4).astype(np.complex128)
    return of_moments(v[..., :, None] * v[..., None, :].conj(), LEXICOGRAPHIC[4], jones.dtype)


@converts
def from_jones(obj: AnyArray, dims: DimsOption = None) -> AnyArray:
    """The pure Mueller matrices m_ij = ½ tr(σ_i J σ_j Jᴴ) of Jones, or radar scattering, matrices.

    Parameters
    ----------
    obj
        A DataArray with two dimensions of size 2, or a numpy array of shape (..., 2, 2). Labels on those
        dimensions give the order: H, V; p, s; x, y; or numbers from 0 or 1. Other labels are refused.
    dims
        Those dimensions, row first, where they are ambiguous.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_jones(np.diag([1, 1j])) @ [1, 0, 1, 0]
    array([1., 0., 0., 1.])
    """
    return apply(_from_jones, obj, dims=dims)
