"""Mueller matrices from radar covariance matrices."""

import numpy as np
import xarray as xr

from xr_mueller._core.apply import AnyArray, DimsOption, apply, converts
from xr_mueller._core.operation import MUELLER, Input, operation
from xr_mueller._core.order import COVARIANCE
from xr_mueller._engine import Pace
from xr_mueller._errors import MuellerError
from xr_mueller._math.coherency import LEXICOGRAPHIC, of_hermitian


@operation(MUELLER, (Input("obj", ((3, 3), (4, 4)), "complex", basis=COVARIANCE),), Pace.NUMPY)
def _from_covariance(c: np.ndarray) -> np.ndarray:
    return of_hermitian(c, LEXICOGRAPHIC[c.shape[-1]], "covariance")


@converts
def from_covariance(obj: AnyArray, dims: DimsOption = None) -> AnyArray:
    """Mueller matrices from radar covariance matrices, C3 or C4, with m00 = tr C / 2.

    C3 is the covariance of (Shh, √2 Shv, Svv), and C4 that of (Shh, Shv, Svh, Svv). Arguments as for
    `from_jones`, with sizes 3 or 4. The labels may be channels, such as HH, HV, VH and VV, in any order.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_covariance(np.diag([2, 0, 0]))[:2, :2]
    array([[1., 1.],
           [1., 1.]])
    """
    if isinstance(obj, xr.DataArray) and obj.attrs.get("basis") == "pauli":
        raise MuellerError("This is a coherency matrix, by its attribute 'basis'. Use from_coherency.")
    return apply(_from_covariance, obj, dims=dims)
