"""Windows over pixels: `coarsen` (binning), `smooth` (a moving mean), and `local_std` (a moving deviation).

The first two take the mean of the matrices that have data, which `window_means` computes. Where there are no matrices,
they average the maps, as `map_windows` does.
"""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial
from typing import Any, Literal, get_args

import xarray as xr

from xr_mueller._core.apply import refuse_out
from xr_mueller._core.cube import Cube, drop_storage_encoding
from xr_mueller._core.duck_arrays import attach_units, get_pint_units, strip_units
from xr_mueller._core.grid import is_crs_variable
from xr_mueller._core.maps import (
    find_map_dims,
    get_period,
    has_unknown_period,
    list_maps,
    restore_type,
    to_dataset_of_maps,
)
from xr_mueller._core.matrix_dims import resolve_dim_positions
from xr_mueller._core.numpy_arrays import check_out_array, wrap_numpy_matrices
from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._core.order import Sizes
from xr_mueller._core.signatures import (
    DimsOption,
    Matrices,
    OutArray,
    VarOption,
    averages_maps_too,
    takes_maps,
)
from xr_mueller._errors import (
    MuellerError,
    NoMatrixError,
    check_choice,
    check_flag,
    format_names,
    is_positive_int,
)
from xr_mueller._ops.bin_labels import UNKNOWN_ANGLES, bin_labels, bin_transform, warn_of_dropped
from xr_mueller._ops.map_windows import average_map, find_moving_deviation
from xr_mueller._ops.window_means import Windows, average_matrices

Boundary = Literal["pad", "trim", "exact"]
"""What `coarsen` does with the pixels that do not fill a bin. The names are those of xarray."""

_MEAN_OUTPUT = MUELLER_OUTPUT._replace(replaces_matrices=True)


def _coarsen_maps(
    obj: xr.Dataset | xr.DataArray, windows: object = None, *, boundary: Boundary = "pad", **keywords: Any
) -> xr.Dataset | xr.DataArray | None:
    """Do the work of `coarsen` for an object without matrices. Return None if it has no maps."""
    found = _find_maps("coarsen", obj, windows, keywords)
    if found is None:
        return None
    ds, windows = found
    image = max(ds.data_vars.variables.values(), key=lambda variable: variable.ndim)
    pixel_dims = find_map_dims(ds) or image.dims
    binned = bin_labels(_cut_to_whole_bins(ds, windows, boundary), (), pixel_dims, windows)
    return restore_type(bin_transform(ds, binned, image, pixel_dims, windows), obj)


def _smooth_maps(
    obj: xr.Dataset | xr.DataArray, windows: object = None, *, fill: bool = True, **keywords: Any
) -> xr.Dataset | xr.DataArray | None:
    """Do the work of `smooth` for an object without matrices. Return None if it has no maps."""
    found = _find_maps("smooth", obj, windows, keywords)
    if found is None:
        return None
    ds, windows = found
    maps, left_out = _select_quantities("smooth", ds, windows)
    means = {
        name: average_map("moving", variable, windows, get_period(name, variable), fill=fill)
        for name, variable in maps.items()
    }
    return restore_type(ds.drop_vars(left_out).assign(means), obj)


def _find_maps(
    function_name: str, obj: xr.Dataset | xr.DataArray, windows: object, keywords: Mapping[str, Any]
) -> tuple[xr.Dataset, Windows] | None:
    """Return the object as a Dataset with its maps decoded, and the checked windows.

    Return None if no map lies along a window, or if the user's `keywords` ask for a matrix.
    """
    named = {name: value for name, value in keywords.items() if name not in ("var", "dims", "out")}
    merged = merge_windows(function_name, windows, named)
    ds = to_dataset_of_maps(obj)
    maps = list_maps(ds)
    asks_for_matrix = keywords.get("var") is not None or keywords.get("dims") is not None
    if asks_for_matrix or not any(variable.ndim for variable in maps.values()):
        return None
    ds = drop_storage_encoding(ds.assign(maps))
    try:
        return ds, check_windows(merged, ds.sizes, function_name)
    except MuellerError as error:
        if merged and merged.keys().isdisjoint(ds.dims):  # in a tree, such a node stays as it is
            raise NoMatrixError(str(error)) from None
        raise


def _select_quantities(
    function_name: str, ds: xr.Dataset, windows: Windows
) -> tuple[dict[Hashable, xr.Variable], list[Hashable]]:
    """Return the maps along the windows that hold quantities and not labels, and the names of those to leave out."""
    maps = {
        name: variable
        for name, variable in list_maps(ds).items()
        if not windows.keys().isdisjoint(variable.dims)
        and (variable.dtype.kind == "f" or get_period(name, variable))
    }
    left_out = [name for name, variable in maps.items() if has_unknown_period(name, variable)]
    warn_of_dropped(function_name, dict.fromkeys(left_out, UNKNOWN_ANGLES))
    return {name: variable for name, variable in maps.items() if name not in left_out}, left_out


@averages_maps_too(_coarsen_maps)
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
    mask, is left out with a warning. An object without matrices has its maps averaged, and a cyclic one as such: the
    azimuths 1° and 179° give 0°. Other arguments as for `filter`.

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
    layout = cube.layout
    whole_bins = _cut_to_whole_bins(cube.obj, windows, boundary)
    binned = bin_labels(whole_bins, layout.names, layout.pixel_dims, windows, keep)
    binned = bin_transform(cube.obj, binned, cube.variables[-1], layout.pixel_dims, windows)
    means = average_matrices(
        "bins", cube if whole_bins is cube.obj else Cube(whole_bins, layout=layout), windows
    )
    return Cube(binned, layout=layout).replace_matrices(means, _MEAN_OUTPUT)


def _cut_to_whole_bins(obj: Any, windows: Windows, boundary: Boundary) -> Any:
    """Return an xarray object without the pixels of a short last bin, unless `boundary` keeps that bin."""
    if boundary == "pad":
        return obj
    sizes = obj.sizes
    uneven = [dim for dim, window in windows.items() if sizes[dim] % window]
    if uneven and boundary == "exact":
        dim = uneven[0]
        raise MuellerError(
            f"The {sizes[dim]} pixels along {dim!r} do not fill bins of {windows[dim]}. "
            'Give boundary="trim" to leave out the rest, or "pad" to put it into a last bin.'
        )
    kept = {dim: slice(sizes[dim] - sizes[dim] % windows[dim]) for dim in uneven}
    return obj.isel(kept)


@averages_maps_too(_smooth_maps)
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
    grows into its empty border. With ``fill=False``, a pixel without data becomes NaN instead. An object without
    matrices has its maps of floats averaged, and a cyclic one as such.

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


@takes_maps
def local_std(
    obj: xr.Dataset | xr.DataArray, windows: Mapping[Any, int] | None = None, **named: int
) -> xr.Dataset | xr.DataArray:
    """The standard deviation of each map of floats, in a window around each pixel. Windows as for `smooth`.

    A cyclic quantity gets the circular deviation, which for the azimuth shows how disordered the fibres are. Values
    that are NaN are skipped, and the deviation is that of the others themselves (ddof 0).

    Examples
    --------
    >>> import xarray as xr, xr_mueller
    >>> azimuth = xr.DataArray([179.0, 1, 179, 45], dims="x", attrs={"period": 180})
    >>> xr_mueller.local_std(azimuth, x=3).values.round(1)
    array([ 1. ,  0.9, 22. , 24.5])
    """
    found = _find_maps("local_std", obj, windows, named)
    if found is None:
        raise NoMatrixError("There are no maps of numbers. Give results, such as those of lu_chipman.")
    ds, checked = found
    deviations = {}
    for name, variable in _select_quantities("local_std", ds, checked)[0].items():
        deviation = find_moving_deviation(variable, checked, get_period(name, variable))
        deviation.attrs = {
            key: variable.attrs[key] for key in ("units", "grid_mapping") if key in variable.attrs
        }
        deviation.attrs["long_name"] = f"local standard deviation of {variable.attrs.get('long_name', name)}"
        deviation.attrs["cell_methods"] = "".join(f"{dim}: " for dim in checked) + "standard_deviation"
        deviations[name] = deviation
    if not deviations:
        raise NoMatrixError("No map of floats lies along the windows. Convert integers with .astype(float).")
    others = [name for name, variable in ds.data_vars.items() if not is_crs_variable(name, variable)]
    return restore_type(ds.drop_vars(others).assign(deviations), obj)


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
        if function_name != "coarsen" and size % 2 == 0:
            raise MuellerError(
                f"The window along {dim!r} is {size}, which has no centre. Give an odd number, such as {size - 1}."
            )
    return {dim: int(windows[dim]) for dim in sizes if dim in windows}
