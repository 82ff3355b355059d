"""Averages over windows of pixels: `coarsen` (binning) and `smooth` (a moving mean).

Both take the mean of the matrices that have data. `window_means` computes it.
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial
from typing import Any, Literal, get_args

import xarray as xr

from xr_mueller._core.apply import refuse_out
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import attach_units, get_pint_units, strip_units
from xr_mueller._core.matrix_dims import resolve_dim_positions
from xr_mueller._core.numpy_arrays import check_out_array, wrap_numpy_matrices
from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._core.order import Sizes
from xr_mueller._core.signatures import DimsOption, Matrices, OutArray, VarOption, returns_same_type
from xr_mueller._errors import MuellerError, check_choice, check_flag, format_names, is_positive_int
from xr_mueller._ops.bin_labels import bin_labels, bin_transform
from xr_mueller._ops.window_means import Windows, average_matrices

Boundary = Literal["pad", "trim", "exact"]
"""What `coarsen` does with the pixels that do not fill a bin. The names are those of xarray."""

_MEAN_OUTPUT = MUELLER_OUTPUT._replace(replaces_matrices=True)


@returns_same_type
def coarsen(
    obj: Matrices,
    windows: Mapping[Any, int] | None = None,
    *,
    boundary: Boundary = "pad",
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
    **named: int,
) -> Matrices:
    """Bin the matrices, without normalizing them: each bin gets the mean of its matrices that have data.

    The coordinates, their bounds and the transform of a map follow. A variable that has no safe mean, such as a
    mask, is left out with a warning. Other arguments as for `filter`.

    Parameters
    ----------
    windows, **named
        The number of pixels in a bin, by dimension: ``coarsen(y=2, x=2)``. For numpy, by axis: ``{0: 2, 1: 2}``.
    boundary
        If a dimension does not end with a whole bin: "pad" puts the rest into a last bin, "trim" leaves it out, and
        "exact" raises. On an evenly spaced image axis, that last bin has the position of a whole one.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.coarsen(xr_mueller.phantom({"y": 60, "x": 70}).mueller_matrix, y=2, x=2).shape
    (30, 35, 4, 4)
    """
    windows = merge_windows("coarsen", windows, named)
    check_choice("boundary", boundary, get_args(Boundary))
    average = partial(coarsen_cube, boundary=boundary)
    return _apply_average(average, "coarsen", obj, windows, var=var, dims=dims, out=out)


def coarsen_cube(
    cube: Cube, windows: Windows, boundary: Boundary = "pad", keep: Collection[Hashable] = ()
) -> xr.Dataset | xr.DataArray:
    """Bin the matrices, and with them the other variables, the coordinates and the grid. See `bin_labels`."""
    whole_bins = _cut_to_whole_bins(cube, windows, boundary)
    binned = bin_transform(cube, bin_labels(whole_bins, windows, keep), windows)
    means = average_matrices("bins", whole_bins, windows)
    return Cube(binned, layout=cube.layout).replace_matrices(means, _MEAN_OUTPUT)


def _cut_to_whole_bins(cube: Cube, windows: Windows, boundary: Boundary) -> Cube:
    """Return the cube without the pixels of a short last bin, unless `boundary` keeps that bin."""
    if boundary == "pad":
        return cube
    sizes = cube.pixel_sizes()
    uneven = [dim for dim, window in windows.items() if sizes[dim] % window]
    if uneven and boundary == "exact":
        dim = uneven[0]
        raise MuellerError(
            f"The {sizes[dim]} pixels along {dim!r} do not fill bins of {windows[dim]}. "
            'Give boundary="trim" to leave out the rest, or "pad" to put it into a last bin.'
        )
    kept = {dim: slice(sizes[dim] - sizes[dim] % windows[dim]) for dim in uneven}
    return Cube(cube.obj.isel(kept), layout=cube.layout)


@returns_same_type
def smooth(
    obj: Matrices,
    windows: Mapping[Any, int] | None = None,
    *,
    fill: bool = True,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
    **named: int,
) -> Matrices:
    """The mean of the matrices that have data, in a window around each matrix. Arguments as for `coarsen`.

    The windows are odd, and shrink at the edges. A gap that is smaller than the window is filled, and so a scene
    grows into its empty border. With ``fill=False``, a pixel without data becomes NaN instead.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.smooth(np.multiply.outer([1, 2, 6], np.eye(4)), {0: 3})[:, 0, 0]
    array([1.5, 3. , 4. ])
    """
    windows = merge_windows("smooth", windows, named)
    average = partial(smooth_cube, fill=check_flag("fill", fill))
    return _apply_average(average, "smooth", obj, windows, var=var, dims=dims, out=out)


def smooth_cube(cube: Cube, windows: Windows, *, fill: bool = True) -> xr.Dataset | xr.DataArray:
    """Replace the matrices by their moving mean."""
    return cube.replace_matrices(average_matrices("moving", cube, windows, fill=fill), _MEAN_OUTPUT)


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
