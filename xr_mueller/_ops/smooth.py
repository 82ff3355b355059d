"""A moving mean."""

from collections.abc import Mapping
from typing import Any

from xr_mueller._core.apply import DimsOption, Matrices, Out, Var, gives_same
from xr_mueller._core.cube import Cube
from xr_mueller._errors import MuellerError
from xr_mueller._ops.averaging import MEAN, Windows, averaged, means, moving_sums


def _smoothed(cube: Cube, windows: Windows) -> Any:
    for dim, size in windows.items():
        if not size % 2:
            raise MuellerError(
                f"The window along {dim!r} is {size}, which has no centre. Give an odd number, such as {size - 1}."
            )
    return cube.replaced(means(cube, moving_sums, windows), MEAN)


@gives_same
def smooth(
    obj: Matrices,
    windows: Mapping[Any, int] | None = None,
    *,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
    **named: int,
) -> Matrices:
    """The mean over a window around each matrix, of those in it that have data. Arguments as for `coarsen`.

    The windows are odd, and shrink at the edges. A gap that is smaller than the window is filled.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.smooth(np.multiply.outer([1, 2, 6], np.eye(4)), {0: 3})[:, 0, 0]
    array([1.5, 3. , 4. ])
    """
    return averaged(_smoothed, "smooth", obj, windows, named, var, dims, out)
