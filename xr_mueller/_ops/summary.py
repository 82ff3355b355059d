"""How many matrices are physical."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xr_mueller._cube.applying import apply_to_cube
from xr_mueller._cube.calling import DatasetResult, DimsOption, Matrices, Var, gives_dataset
from xr_mueller._cube.counting import count
from xr_mueller._cube.labelled import Cube
from xr_mueller._cube.tolerance import DEFAULT_TOL, Tolerance
from xr_mueller._math.verdict import DEFAULT_METHOD, Method
from xr_mueller._ops.status import _status, status


@gives_dataset
def summary(
    obj: Matrices,
    by: Hashable | Sequence[Hashable] | None = None,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    var: Var = None,
    dims: DimsOption = None,
) -> DatasetResult:
    """Count the matrices of each status. Other arguments as for `physical_mask`.

    Parameters
    ----------
    by
        The dimensions to keep; for numpy input, the axes. One that only `tol` has is always kept.

    Returns
    -------
    Dataset of `total`, `physical`, `nonphysical`, `no_data`, and `nonphysical_fraction` of those with data

    Examples
    --------
    >>> import xr_mueller
    >>> cube = xr_mueller.phantom({"wavelength": 2, "y": 60, "x": 70})
    >>> xr_mueller.summary(cube, by="wavelength").total.values
    array([4200, 4200])
    """
    keep = [] if by is None else list(dict.fromkeys(by)) if isinstance(by, list | tuple) else [by]
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        flags = np.asarray(status(obj, method, tol, var=var, dims=dims))
        keep = [axis + flags.ndim if isinstance(axis, int) and axis < 0 else axis for axis in keep]
        counts = count(xr.Variable(tuple(range(flags.ndim)), flags), keep)
        return {name: values[()] for name, (_, values, _) in counts.items()}
    cube = Cube(obj, var, dims)
    variable = apply_to_cube(_status, cube, tol, method=method).variable
    keep += [dim for dim in variable.dims if dim not in (*cube.layout.pixel_dims, *keep)]
    return cube.labelled(count(variable, keep), {}, dataset=True, on_grid=len(keep) > 1)
