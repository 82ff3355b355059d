"""Whole matrices from the part that an instrument measures."""

import numpy as np
import xarray as xr

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Var, gives_array
from xr_mueller._core.cube import Cube, stand_in
from xr_mueller._core.duck_arrays import units_of, with_units
from xr_mueller._core.layout import WHOLE_OR_PART, Finder, check_real, split_variables
from xr_mueller._core.numpy_arrays import without_names
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._errors import MuellerError
from xr_mueller._ops.to_matrix import matrix_of


@gives_array
def from_partial(obj: Matrices, dims: DimsOption = None, *, var: Var = None) -> ArrayResult:
    """3 × 4, 4 × 3 or 3 × 3 matrices as 4 × 4 in our layout, with NaN for the last row or column.

    `open_mueller` does this for files. Test the result with ``partial=True``, or `complete` it.

    Parameters
    ----------
    obj
        An array with those two dimensions, last for numpy; or a Dataset of twelve or nine elements.
    dims
        Those dimensions, row first, where they are ambiguous.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_partial(np.eye(3, 4))[2:]
    array([[ 0.,  0.,  1.,  0.],
           [nan, nan, nan, nan]])
    """
    if isinstance(obj, xr.Dataset | xr.DataArray):
        obj = stand_in(obj, dims)
        return matrix_of(Cube(obj, layout=Finder(*split_variables(obj), var, dims, gaps="edge").layout()))
    part = without_names(obj, var, dims)
    if not WHOLE_OR_PART.fits(part.shape[-2:]):
        raise MuellerError(
            f"The array has shape {part.shape}. Give {WHOLE_OR_PART.spans()} in its last axes."
        )
    check_real(part.dtype, "the array")
    whole = np.full((*part.shape[:-2], 4, 4), np.nan, working_dtype([part.dtype]))
    whole[..., : part.shape[-2], : part.shape[-1]] = part
    return with_units(whole, units_of(obj))
