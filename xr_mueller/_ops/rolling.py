"""Averages over windows of pixels: `coarsen` (binning) and `smooth` (a moving mean).

Both take the mean of the matrices that have data. `window_means` computes it.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.apply import refuse_out
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import attach_units, get_pint_units, strip_units
from xr_mueller._core.layout import split_variables
from xr_mueller._core.matrix_dims import resolve_dim_positions
from xr_mueller._core.numpy_arrays import check_out_array, wrap_numpy_matrices
from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._core.order import Sizes
from xr_mueller._core.signatures import DimsOption, Matrices, OutArray, VarOption, returns_same_type
from xr_mueller._errors import MuellerError, format_names, is_positive_int
from xr_mueller._ops.window_means import Windows, average_in_bins, average_matrices

_MEAN_OUTPUT = MUELLER_OUTPUT._replace(replaces_matrices=True)


@returns_same_type
def coarsen(
    obj: Matrices,
    windows: Mapping[Any, int] | None = None,
    *,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
    **named: int,
) -> Matrices:
    """Bin the matrices, without normalizing them: each bin gets the mean of its matrices that have data.

    The last bin along a dimension may be smaller than the others. Other arguments as for `filter`.

    Parameters
    ----------
    windows, **named
        The number of pixels in a bin, by dimension: ``coarsen(y=2, x=2)``. For numpy, by axis: ``{0: 2, 1: 2}``.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.coarsen(xr_mueller.phantom({"y": 60, "x": 70}), y=2, x=2).mueller_matrix.shape
    (30, 35, 4, 4)
    """
    windows = merge_windows("coarsen", windows, named)
    return _apply_average(coarsen_cube, "coarsen", obj, windows, var=var, dims=dims, out=out)


def coarsen_cube(cube: Cube, windows: Windows) -> xr.Dataset | xr.DataArray:
    """Bin the matrices, and with them the other variables and the coordinates along the binned dimensions.

    Variables of real or complex floats get their mean, but flags and angles are dropped. Coordinates get the centre
    of each bin where that has a meaning. All other variables and coordinates keep the first value of each bin.
    """
    variables, coords = split_variables(cube.obj)
    binned = cube.obj.isel({dim: slice(None, None, size) for dim, size in windows.items()})

    others = {
        name: variable
        for name, variable in variables.items()
        if name not in cube.layout.names and _has_window(variable, windows)
    }
    dropped = [name for name, variable in others.items() if _is_flag_or_angle(variable)]
    if dropped:
        binned = binned.drop_vars(dropped)
    for name, variable in others.items():
        if variable.dtype.kind in "fc" and name not in dropped:
            binned[name] = _mean_over_bins(variable, windows)

    centres = {}
    for name, coord in coords.items():
        is_index_level = name in cube.obj.xindexes and coord.dims != (name,)
        # Integers are positions only in the coordinate of a binned dimension. Elsewhere they may be labels.
        is_position = coord.dtype.kind in "fmM" or (coord.dtype.kind in "iu" and name in windows)
        if _has_window(coord, windows) and is_position and not is_index_level:
            centres[name] = _mean_over_bins(coord, windows)

    binned_cube = Cube(binned.assign_coords(centres), layout=cube.layout)
    return binned_cube.replace_matrices(average_matrices("bins", cube, windows), _MEAN_OUTPUT)


def _has_window(variable: xr.Variable, windows: Windows) -> bool:
    return any(dim in windows for dim in variable.dims)


def _is_flag_or_angle(variable: xr.Variable) -> bool:
    """Return True for a variable whose plain mean would be wrong. The angles 1° and 179° may be neighbours."""
    return "flag_values" in variable.attrs or str(variable.attrs.get("units")) in ("degree", "degrees")


def _mean_over_bins(variable: xr.Variable, windows: Windows) -> xr.Variable:
    """Return the mean in each bin of a coordinate, or of a variable beside the matrices. NaN is skipped."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype):  # numpy has no dates with a time zone
        in_utc = pd.DatetimeIndex(variable.data).tz_convert(None)
        means_in_utc = _mean_over_bins(xr.Variable(variable.dims, in_utc), windows).values
        in_zone = pd.DatetimeIndex(means_in_utc, tz="UTC").tz_convert(variable.dtype.tz)
        return xr.Variable(variable.dims, in_zone, variable.attrs)

    values = xr.Variable(variable.dims, strip_units(variable.data))
    if variable.dtype.kind in "cmM":  # complex numbers and times cannot be summed as float64
        own_windows = {dim: size for dim, size in windows.items() if dim in variable.dims}
        mean = values.coarsen(own_windows, "mean", boundary="pad")
    else:
        mean = average_in_bins(values, windows).astype(
            variable.dtype if variable.dtype.kind == "f" else np.float64
        )
    return xr.Variable(variable.dims, attach_units(mean.data, get_pint_units(variable.data)), variable.attrs)


@returns_same_type
def smooth(
    obj: Matrices,
    windows: Mapping[Any, int] | None = None,
    *,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
    **named: int,
) -> Matrices:
    """The mean of the matrices that have data, in a window around each matrix. Arguments as for `coarsen`.

    The windows are odd, and shrink at the edges. A gap that is smaller than the window is filled.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.smooth(np.multiply.outer([1, 2, 6], np.eye(4)), {0: 3})[:, 0, 0]
    array([1.5, 3. , 4. ])
    """
    windows = merge_windows("smooth", windows, named)
    return _apply_average(smooth_cube, "smooth", obj, windows, var=var, dims=dims, out=out)


def smooth_cube(cube: Cube, windows: Windows) -> xr.Dataset | xr.DataArray:
    """Replace the matrices by their moving mean."""
    return cube.replace_matrices(average_matrices("moving", cube, windows), _MEAN_OUTPUT)


def merge_windows(function_name: str, windows: object, named: Mapping[str, int]) -> dict[Any, int]:
    """Merge the windows that were given as a mapping with those that were given as keywords."""
    if not isinstance(windows, Mapping | None):
        raise MuellerError(
            f"Give each window with its dimension: {function_name}(y=3, x=3), or for numpy {{0: 3, 1: 3}}."
        )
    return {**(windows or {}), **named}


def _apply_average(
    average: Callable[[Cube, Windows], xr.Dataset | xr.DataArray],
    function_name: str,
    obj: Matrices,
    windows: Windows,
    *,
    var: VarOption,
    dims: DimsOption,
    out: OutArray,
) -> Matrices:
    """Check the windows, and apply `average` to xarray or numpy input. For numpy, the windows are given by axis."""
    if isinstance(obj, xr.Dataset | xr.DataArray):
        refuse_out(out)
        cube = Cube(obj, var, dims)
        return average(cube, check_windows(windows, cube.pixel_sizes(), function_name))

    cube = Cube(wrap_numpy_matrices(obj, var, dims))
    window_dims = resolve_dim_positions(tuple(windows), cube.layout.pixel_dims)
    windows = dict(zip(window_dims, windows.values(), strict=True))
    result = average(cube, check_windows(windows, cube.pixel_sizes(), function_name)).data
    if out is not None:
        target = strip_units(out)
        check_out_array(_MEAN_OUTPUT.name, target, result.shape, result.dtype)
        target[...] = result
        result = target
    return attach_units(result, get_pint_units(obj))


def check_windows(windows: Windows, sizes: Sizes, function_name: str) -> Windows:
    """Return the windows in the order of the pixels' `sizes`. Raise if a dimension or a size is invalid."""
    if not sizes:
        raise MuellerError(f"There is one matrix, and so nothing to {function_name}. Give several.")
    unknown_dims = windows.keys() - sizes.keys()
    if unknown_dims or not windows:
        cause = f"The pixels have no dimension {format_names(unknown_dims, 'or')}" if windows else "No window"
        example = f"{function_name}({list(sizes)[-1]}=3)"
        raise MuellerError(f"{cause}. Choose among {format_names(sizes)}, as in {example}.")
    for dim, size in windows.items():
        max_size = sizes[dim] or math.inf  # `xr.map_blocks` first calls a function with empty dimensions
        if not is_positive_int(size) or size > max_size:
            raise MuellerError(
                f"The window along {dim!r} is {size!r}. Give a whole number from 1 to {sizes[dim]}."
            )
        if function_name == "smooth" and size % 2 == 0:
            raise MuellerError(
                f"The window along {dim!r} is {size}, which has no centre. Give an odd number, such as {size - 1}."
            )
    return {dim: int(windows[dim]) for dim in sizes if dim in windows}
