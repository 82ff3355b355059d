"""Functions that return their input, in its own type and layout, with other matrices in it."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from xr_mueller._errors import check_choice
from xr_mueller._kernels import repairs
from xr_mueller._labelled.apply import apply
from xr_mueller._labelled.dispatch import Matrices, gives_same
from xr_mueller._labelled.find import DimsOption
from xr_mueller._labelled.tolerance import DEFAULT_TOL, Tolerance
from xr_mueller._labelled.verdicts import DEFAULT_METHOD, job_of

REPAIRS = tuple(repairs.REPAIRS)


@gives_same
def filter(
    obj: Matrices,
    method: str = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    var: Hashable | None = None,
    dims: DimsOption = None,
    out: np.ndarray | None = None,
) -> Any:
    """Set every matrix that is not physical to NaN, and leave all else bit for bit as it was.

    Integers come back as float64. Arguments as for `physical_mask`; `out` may be the input itself.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.filter(np.array([np.eye(4), -np.eye(4)]))[:, 0]
    array([[ 1.,  0.,  0.,  0.],
           [nan, nan, nan, nan]])
    """
    return apply(job_of("filter", method), obj, var, dims, out, tol)


@gives_same
def repair(
    obj: Matrices,
    method: str = "nearest",
    tol: Tolerance = DEFAULT_TOL,
    *,
    var: Hashable | None = None,
    dims: DimsOption = None,
    out: np.ndarray | None = None,
) -> Any:
    """Replace each nonphysical matrix by a physical one close to it.

    Physical matrices pass bit for bit, except under "dominant". What has no repair (no data, m00 ≤ 0) becomes
    NaN. Where m00 is not stored, it stays 1. Other arguments as for `filter`.

    Parameters
    ----------
    method
        "nearest": the closest physical matrix with the same m00. "clip": Cloude's filter, the closest
        physical matrix, which raises m00. "dominant": the closest pure matrix, for every pixel.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.repair(np.diag([1, 1, 1, -1])).diagonal().round(3)
    array([ 1.   ,  0.333,  0.333, -0.333])
    """
    check_choice("repair", method, REPAIRS)
    return apply(f"repair {method}", obj, var, dims, out, tol)


@gives_same
def normalize(
    obj: Matrices, *, var: Hashable | None = None, dims: DimsOption = None, out: np.ndarray | None = None
) -> Any:
    """Divide each matrix by its m00.

    Where m00 is not positive the matrix becomes NaN, since dividing could make it look physical.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.normalize(np.diag([4, 2, 2, 1])).diagonal()
    array([1.  , 0.5 , 0.5 , 0.25])
    """
    return apply("normalize", obj, var, dims, out, attrs={"mueller_matrix": {"units": "1"}})
