"""What `coarsen` does with all that lies beside the matrices: coordinates, their bounds, and other variables."""

from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.axes import axis_kind, choose_image_dims, is_image_axis, split_words
from xr_mueller._core.cube import get_grid_mapping_entry
from xr_mueller._core.duck_arrays import attach_units, get_pint_units, get_values, strip_units
from xr_mueller._core.grid import AxisChange, find_even_axis, update_transform
from xr_mueller._core.layout import split_variables
from xr_mueller._core.maps import get_period, has_unknown_period, is_flags
from xr_mueller._core.operation import PERIOD_ATTR
from xr_mueller._core.order import Dims, Variables
from xr_mueller._core.radar_names import get_family
from xr_mueller._core.radar_planes import list_planes
from xr_mueller._errors import format_names, warn
from xr_mueller._ops.map_windows import average_map
from xr_mueller._ops.window_means import Windows, average_in_bins

UNKNOWN_ANGLES = "angles of unknown period"
_MASK_WORDS = ("mask", "msk", "flag", "flags")

# The kinds of variable that have no safe mean, each with what the user can do.
_REMEDIES = {
    "masks and flags": "Compute them anew from the binned matrices, or convert a mask to floats to get its share.",
    UNKNOWN_ANGLES: f"To average an angle, give it the attribute {PERIOD_ATTR!r}, such as 180 or 360.",
    "complex radar channels": "Their mean would cancel the signal. The binned matrices hold what they measured.",
    "the corners of cells": "Compute them anew from the binned coordinates.",
}


def bin_labels(
    obj: Any,
    matrix_names: Collection[Hashable],
    pixel_dims: Dims,
    windows: Windows,
    keep: Collection[Hashable] = (),
) -> Any:
    """Return an xarray object with all but its matrices binned. The matrices keep the first value of each bin.

    Floats get their mean. Coordinates get the centre of each bin where that has a meaning. Labels, such as integers
    and text, keep the first value. Variables without a safe mean are dropped with a warning, unless `keep` names them.
    """
    data, coords = split_variables(obj)
    binned = obj.isel({dim: slice(None, None, size) for dim, size in windows.items()})
    variables = {
        name: variable
        for name, variable in {**data, **coords}.items()
        if name not in matrix_names and not windows.keys().isdisjoint(variable.dims)
    }
    if not variables:
        return binned

    bounds = _find_bounds(coords, variables)
    unsafe = {name: kind for name, kind in _find_unsafe(obj, variables, bounds).items() if name not in keep}
    if unsafe:
        warn_of_dropped("coarsen", unsafe)
        binned = binned.drop_vars(list(unsafe))
        variables = {name: variable for name, variable in variables.items() if name not in unsafe}

    new = _bin_variables(obj.coords.to_dataset(), pixel_dims, variables, bounds, windows)
    for bounds_name in bounds.keys() & unsafe.keys() if new else ():
        new[bounds[bounds_name]].attrs.pop("bounds", None)
    binned = binned.assign_coords({name: new[name] for name in new if name in coords})
    new_data = {name: new[name] for name in new if name in data}
    return binned.assign(new_data) if new_data else binned


def bin_transform(obj: Any, binned: Any, image: xr.Variable, pixel_dims: Dims, windows: Windows) -> Any:
    """Return `binned`, which was made from `obj`, with the transform of the bins if it is a map.

    `image` is a variable of `obj` that lies on the pixels.
    """
    if not any(variable.ndim == 0 for part in split_variables(obj) for variable in part.values()):
        return binned  # there is no grid mapping
    image_dims = choose_image_dims(obj.coords.to_dataset(), pixel_dims)
    changes = {dim: AxisChange(0, size) for dim, size in windows.items()}
    return update_transform(obj, binned, image, image_dims, changes)


def warn_of_dropped(function_name: str, kinds: Mapping[Hashable, str]) -> None:
    """Warn that these variables are left out. `kinds` has a key of `_REMEDIES` for each."""
    for kind, remedy in _REMEDIES.items():
        names = [name for name in kinds if kinds[name] == kind]
        if names:
            warn(
                f"{function_name} leaves out {format_names(names)}, since {kind} have no safe mean. {remedy}"
            )


def _find_bounds(coords: Variables, variables: Variables) -> dict[Hashable, Hashable]:
    """Return the names of those `variables` that are CF bounds, each with the name of its coordinate."""
    bounds: dict[Hashable, Hashable] = {}
    for name, coord in coords.items():
        bounds_name = str(coord.attrs.get("bounds", coord.encoding.get("bounds")))
        if name in variables and bounds_name in variables:
            bounds[bounds_name] = name
    return bounds


def _find_unsafe(
    obj: xr.Dataset | xr.DataArray, variables: Variables, bounds: Collection[Hashable]
) -> dict[Hashable, str]:
    """Return those `variables` that have no safe mean, each with its key in `_REMEDIES`."""
    data, coords = split_variables(obj)
    planes = list_planes({name: data[name] for name in variables if name in data}, coords)
    channels = {plane.array_name for name, plane in planes.items() if get_family(name) in ("s", "channels")}
    unsafe = {}
    for name, variable in variables.items():
        if name in bounds:
            if variable.ndim != 2 or variable.shape[1] != 2:
                unsafe[name] = "the corners of cells"
        elif _is_mask(name, variable) and name not in obj.xindexes:
            unsafe[name] = "masks and flags"
        elif name in data and has_unknown_period(name, variable):
            unsafe[name] = UNKNOWN_ANGLES
        elif name in channels:
            unsafe[name] = "complex radar channels"
    return unsafe


def _is_mask(name: Hashable, variable: xr.Variable) -> bool:
    is_named_as_mask = variable.dtype.kind in "iu" and any(word in _MASK_WORDS for word in split_words(name))
    return variable.dtype.kind == "b" or is_named_as_mask or is_flags(variable)


def _bin_variables(
    labels: xr.Dataset,
    pixel_dims: Dims,
    variables: Variables,
    bounds: Mapping[Hashable, Hashable],
    windows: Windows,
) -> dict[Hashable, xr.Variable]:
    """Return the new values of those `variables` that do not keep the first value of each bin."""
    new: dict[Hashable, xr.Variable] = {}
    extended = set()  # the coordinates whose short last bin has got the position of a whole one
    for name, variable in variables.items():
        period = get_period(name, variable)
        if name in bounds:
            continue
        if name not in labels.coords:
            if period is not None:
                new[name] = average_map("bins", variable, windows, period)
            elif variable.dtype.kind in "fc":
                new[name] = _mean_over_bins(variable, windows)
        elif _is_position(labels, name, windows):
            new[name] = _find_centres(labels, name, windows)
            (dim, *other_dims) = variable.dims
            if not other_dims and is_image_axis(labels, dim, pixel_dims):
                even_centres = _extend_last_bin(variable, new[name], windows[dim])
                if even_centres is not None:
                    new[name] = even_centres
                    extended.add(name)

    for name, coord_name in bounds.items():
        if name in variables and variables[name].shape[1:] == (2,):
            new[name] = _bin_bounds(variables[name], windows, is_extended=coord_name in extended)
        elif name in variables:
            new[name] = _mean_over_bins(variables[name], windows)
    return new


def _is_position(labels: xr.Dataset, name: Hashable, windows: Windows) -> bool:
    """Return True for a coordinate whose bins have a centre."""
    coord = labels.variables[name]
    is_index_level = name in labels.xindexes and coord.dims != (name,)
    # Integers are positions only in the coordinate of a binned dimension. Elsewhere they may be labels.
    return not is_index_level and (
        coord.dtype.kind in "fmM" or (coord.dtype.kind in "iu" and name in windows)
    )


def _find_centres(labels: xr.Dataset, name: Hashable, windows: Windows) -> xr.Variable:
    """Return the mean of a coordinate in each bin."""
    coord = labels.variables[name]
    centres = _mean_over_bins(coord, windows)
    if name in windows:
        with suppress(KeyError, TypeError):  # odc-geo states the size of a pixel in this attribute
            centres.attrs["resolution"] = float(coord.attrs["resolution"] * np.float64(windows[name]))
    elif coord.dtype.kind == "f" and axis_kind(labels, name) == "lon":
        # In a bin that crosses the date line, the plain mean lies on the other side of the globe.
        first = coord.isel(
            {dim: slice(None, None, size) for dim, size in windows.items()}, missing_dims="ignore"
        )
        circular = average_map("bins", coord, windows, 360)
        near_first = first + (circular - first + 180) % 360 - 180
        is_far = abs(near_first - centres) > 0.01
        centres = centres.copy(data=xr.where(is_far, near_first, centres).transpose(*coord.dims).data)
    return centres


def _extend_last_bin(coord: xr.Variable, centres: xr.Variable, window: int) -> xr.Variable | None:
    """Return the centres with a short last bin at the position of a whole one, so that an even grid stays even.

    Return None if the last bin is whole, or if the coordinate is not evenly spaced.
    """
    if not coord.size % window or not isinstance(coord.dtype, np.dtype):
        return None
    values = get_values(coord)
    is_time = values.dtype.kind in "mM"
    axis = find_even_axis((values - values[0]).astype(np.int64) if is_time else values)
    if axis is None or axis.step is None:
        return None
    new_values = get_values(centres).copy()
    distance = (len(new_values) - 1) * window * axis.step
    if is_time:
        new_values[-1] = new_values[0] + np.array(round(distance), (values - values[0]).dtype)
    else:
        new_values[-1] = new_values[0] + distance
    return xr.Variable(coord.dims, attach_units(new_values, get_pint_units(coord.data)), centres.attrs)


def _bin_bounds(bounds: xr.Variable, windows: Windows, *, is_extended: bool) -> xr.Variable:
    """Return the two outer bounds of each bin, in the order that the bounds of a pixel have."""
    values = get_values(bounds)
    window = windows[bounds.dims[0]]
    starts = np.arange(0, len(values), window)
    low, high = np.minimum.reduceat(values.min(1), starts), np.maximum.reduceat(values.max(1), starts)
    edges = np.stack([low, high] if values[0, 0] <= values[0, 1] else [high, low], 1)
    if is_extended:
        edges[-1] = edges[0] + (values[starts[-1]] - values[0])
    return xr.Variable(bounds.dims, attach_units(edges, get_pint_units(bounds.data)), bounds.attrs)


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
    data = attach_units(mean.data, get_pint_units(variable.data))
    return xr.Variable(variable.dims, data, variable.attrs, get_grid_mapping_entry(variable.encoding))
