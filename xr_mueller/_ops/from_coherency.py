"""Mueller matrices from radar coherency matrices."""

import numpy as np
import xarray as xr

from xr_mueller._core.apply import AnyArray, DimsOption, apply, converts
from xr_mueller._core.operation import MUELLER, Input, operation
from xr_mueller._core.order import COHERENCY
from xr_mueller._engine import Pace
from xr_mueller._errors import MuellerError
from xr_mueller._math.coherency import PAULI, of_hermitian


@operation(MUELLER, (Input("obj", ((3, 3), (4, 4)), "complex", basis=COHERENCY),), Pace.NUMPY)
def _from_coherency(t: np.ndarray) -> np.ndarray:
    return of_hermitian(t, PAULI[t.shape[-1]], "coherency")


@converts
def from_coherency(obj: AnyArray, dims: DimsOption = None) -> AnyArray:
    """Mueller matrices from radar coherency matrices in the Pauli basis, T3 or T4, with m00 = tr T / 2.

    T4 is the coherency of (Shh + Svv, Shh − Svv, Shv + Svh, i (Shv − Svh)) / √2, and T3 that of the first three.
    Arguments as for `from_jones`, with sizes 3 or 4. The labels may be HH+VV, HH-VV, HV+VH and HV-VH, in any order.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_coherency(np.diag([2, 0, 0])).diagonal()
    array([1., 1., 1., 1.])
    """
    basis = obj.attrs.get("basis") if isinstance(obj, xr.DataArray) else None
    if basis == "jones":
        raise MuellerError(
            "This is the H of coherency(), in the basis of the Jones elements, not in the Pauli basis. "
            "The way back is from_covariance(2 * H)."
        )
    if basis == "lexicographic":
        raise MuellerError("This is a covariance matrix, by its attribute 'basis'. Use from_covariance.")
    return apply(_from_coherency, obj, dims=dims)
