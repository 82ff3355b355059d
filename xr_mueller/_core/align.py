"""Check the further inputs of an operation, such as a tolerance or an angle, and match them to the pixels of a cube.

An input is matched by its labels where it has them. A tolerance along "wavelength" also fits matrices that have the
wavelength only as a label, such as the rows of a table: each matrix then looks up the value for its own label.
"""

from collections.abc import Hashable, Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.chunked_arrays import as_dask, get_dask_module
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import (
    as_indexable,
    as_plain_ratio,
    check_runnable,
    get_pint_units,
    get_values,
    is_chunked,
    masked_to_nan,
    strip_units,
)
from xr_mueller._core.grid import are_same_labels, snap_to_labels
from xr_mueller._core.operation import Input
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, format_names

_RADIAN_UNITS = ("rad", "radian", "radians")


def align_input(value: object, spec: Input, cube: Cube, may_add_dims: bool) -> Any:
    """Check the value of a further input, and match it to the pixels of a cube.

    Return a number or a numpy array if one value applies to all pixels. For a DataArray, return a variable in the
    order of the cube's labels, with its core dimensions last. A lazy value is checked later, when it is computed.

    With `may_add_dims`, the value may have dimensions that the cube lacks. The results then gain those dimensions,
    and their coordinates are added to `cube.extra_coords`.
    """
    name = spec.name
    if not isinstance(value, xr.DataArray):
        constant = spec.check(value)
        if np.ndim(constant) > spec.core_ndim:
            raise MuellerError(
                f"{name} is an array without dimension names, which could be matched to the wrong axis. "
                f'Name them, for example: xr.DataArray({name}, dims="wavelength").'
            )
        return constant

    data = as_plain_ratio(value.data, name)
    check_runnable(data, name)
    if not is_chunked(data):
        spec.check(np.asarray(data))
    variable = xr.Variable(value.dims, data)

    pixel_dims = cube.layout.pixel_dims
    outer_dims = value.dims[: value.ndim - spec.core_ndim]  # all but the core dimensions
    keys_by_dim = {}
    for dim in outer_dims:
        keys = _find_lookup_keys(value, dim, cube, name)
        if keys:
            keys_by_dim[dim] = keys
    extra_dims = tuple(dim for dim in outer_dims if dim not in pixel_dims and dim not in keys_by_dim)
    _check_extra_dims(extra_dims, cube, name, may_add_dims=may_add_dims)
    cube.extra_coords |= {dim: value[dim] for dim in extra_dims if dim in value.coords}

    sizes = cube.obj.sizes
    if not all(sizes[dim] for dim in pixel_dims):
        # There are no pixels to match, as in the trial call of map_blocks. Only the remaining dimensions matter.
        return variable.sum([dim for dim in outer_dims if dim not in extra_dims]) * 0
    for dim in outer_dims:
        if dim in pixel_dims and dim not in keys_by_dim and value.sizes[dim] != sizes[dim]:
            raise MuellerError(
                f"{name} has {value.sizes[dim]} values along {dim!r}, and the data {sizes[dim]}. Give one for each."
            )

    indexers = {}
    for dim, keys in keys_by_dim.items():
        indexer = _make_indexer(value, keys, cube, name)
        if indexer is not None:
            indexers[dim] = indexer
    if not indexers:
        return variable
    core_dims = value.dims[len(outer_dims) :]
    return _select_by_position(variable, indexers).transpose(..., *core_dims)


def find_required_labels(value: object, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the data variables of `ds` that `align_input` may need as labels for this value.

    A caller that takes the matrices out of their Dataset must keep these with them.
    """
    if not isinstance(value, xr.DataArray):
        return {}
    names = {*value.dims, *value.coords}
    return {name: ds.variables[name] for name in ds.data_vars if name in names}


def merge_aligned(arrays: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Merge arrays of equal standing into a Dataset. Raise if two differ in size or labels along a shared dimension.

    The keys of `arrays` name the variables, also in errors.
    """
    for (first_name, first), (second_name, second) in combinations(arrays.items(), 2):
        for dim in first.dims:
            if dim not in second.dims:
                continue
            have_labels = dim in first.indexes and dim in second.indexes
            labels_differ = have_labels and not _are_same_index(first.indexes[dim], second.indexes[dim])
            if labels_differ or first.sizes[dim] != second.sizes[dim]:
                what = "labels" if have_labels else "size"
                raise MuellerError(
                    f"{first_name} and {second_name} differ in their {what} along {dim!r}. "
                    "Match them with xr.align or interp_like, or rename that dimension in one of them."
                )
    datasets = [array.to_dataset(name=name) for name, array in arrays.items()]
    return xr.merge(datasets, compat="minimal", join="override", combine_attrs="override")


def as_degrees(value: object, name: str) -> Any:
    """Check an angle, and return it in degrees as float64. `name` is the name of the argument.

    A DataArray stays a DataArray, and stays lazy if it is. Any other value becomes a numpy array.
    """
    data: Any = value.data if isinstance(value, xr.DataArray) else value
    units = get_pint_units(data)
    if units is not None:
        if not units.dimensionless:
            raise MuellerError(
                f"{name} is in {units}. Give it in degrees: 360 × the path over the wavelength."
            )
        data = data.m_as("degree")
    elif isinstance(value, xr.DataArray) and str(value.attrs.get("units")).lower() in _RADIAN_UNITS:
        raise MuellerError(
            f"The units of {name} say radians, but it must be in degrees. "
            f"Convert it if needed, and correct its units: np.degrees({name}).assign_attrs(units='degree')."
        )

    try:
        numbers = data if is_chunked(data) else masked_to_nan(data)
    except ValueError:  # nested lists of unequal lengths
        numbers = None
    if numbers is None or numbers.dtype.kind not in "iuf":
        raise MuellerError(f"{name} is {value!r:.60}. Give a number of degrees, or a DataArray of them.")
    if isinstance(value, xr.DataArray):
        return xr.DataArray(numbers.astype(float), value.coords, value.dims, attrs={"units": "degree"})
    return numbers.astype(float)


def _find_lookup_keys(value: xr.DataArray, dim: Hashable, cube: Cube, name: str) -> list[Hashable]:
    """Return the coordinates along one dimension of `value` by which each matrix looks up its value.

    The list is empty if the dimension is matched by position, or if it is new to the cube.
    """
    own_coords = [key for key, coord in value.coords.variables.items() if coord.dims == (dim,)]
    shared_coords = [key for key in own_coords if cube.get_label(key) is not None]
    if dim in cube.layout.pixel_dims:
        return [dim] if dim in shared_coords else []
    if dim not in own_coords and cube.get_label(dim) is not None:
        raise MuellerError(
            f"The matrices have a coordinate {dim!r}, but {name} has no labels along {dim!r} to match it. "
            f"Give them: {name}.assign_coords({dim}=...)."
        )
    if dim in cube.obj.dims:
        return []
    return [dim] if dim in shared_coords else shared_coords


def _check_extra_dims(extra_dims: Dims, cube: Cube, name: str, *, may_add_dims: bool) -> None:
    """Raise unless the results may gain these dimensions. The cube's object must not have them for other purposes."""
    refused = [dim for dim in extra_dims if not may_add_dims or dim in cube.obj.dims]
    if refused:
        choices = format_names(cube.layout.pixel_dims, "or")
        raise MuellerError(
            f"{name} varies along {format_names(refused)}, and the matrices do not. "
            f"Select one value there, or rename it to a dimension of theirs: {choices}."
        )


def _make_indexer(value: xr.DataArray, keys: list[Hashable], cube: Cube, name: str) -> xr.Variable | None:
    """Return, for each matrix, the position in `value` that has the same labels on the coordinates `keys`.

    Return None if both have the same labels in the same order. The indexer is lazy if the cube's labels are.
    """
    cube_labels = []
    value_labels = []
    for key in keys:
        label = cube.get_label(key)
        cube_data = label.data
        value_data = value.coords.variables[key].data
        if get_pint_units(cube_data) is not None and get_pint_units(value_data) is not None:
            value_data = value_data.to(cube_data.units)
        cube_labels.append(xr.Variable(label.dims, strip_units(cube_data)))
        value_labels.append(np.asarray(strip_units(value_data)))

    key = keys[0]
    has_same_dims = cube_labels[0].dims == value[key].dims
    if has_same_dims and _are_same_index(_make_index(*value_labels), _make_index(get_values(cube_labels[0]))):
        return None

    if key in cube.obj.dims:
        hint = f'{name}.interp_like(ds), or {name}.reindex_like(ds, method="nearest")'
    else:
        hint = f'{name}.interp({key}=ds.{key}), or {name}.sel({key}=ds.{key}, method="nearest")'
    error = f"{name} does not have exactly one value for each label on {format_names(keys)}. Match them with {hint}."
    look_up = partial(_look_up_labels, value_labels, error)

    sizes = {dim: size for label in cube_labels for dim, size in label.sizes.items()}
    arrays = [label.set_dims(sizes).data for label in cube_labels]
    if not any(map(is_chunked, arrays)):
        return xr.Variable(tuple(sizes), look_up(*arrays))
    da = get_dask_module(*arrays)
    axes = tuple(range(len(sizes)))
    arguments = []
    for array in arrays:
        arguments += [as_dask(array, da), axes]
    positions = da.blockwise(look_up, axes, *arguments, meta=np.empty((0,) * len(axes), np.intp))
    return xr.Variable(tuple(sizes), positions)


def _look_up_labels(known: list[np.ndarray], error: str, *labels: np.ndarray) -> np.ndarray:
    """Return the position of each label among the `known` labels. Both have one array for each coordinate.

    Raise a `MuellerError` with the text `error` if a label is not known, or if a known label is repeated. Numbers
    that differ only by rounding are the same label.
    """
    index = _make_index(*known)  # made for each call, because threads must not share a pandas Index
    if not index.is_unique:
        raise MuellerError(error)
    snapped = [snap_to_labels(np.asarray(each), level) for each, level in zip(labels, known, strict=True)]
    positions = index.get_indexer(_make_index(*snapped))
    if positions.min(initial=0) < 0:
        raise MuellerError(error)
    return positions.reshape(np.shape(labels[0]))


def _make_index(*levels: np.ndarray) -> pd.Index:
    flat = [as_indexable(level).ravel() for level in levels]
    return pd.MultiIndex.from_arrays(flat) if len(flat) > 1 else pd.Index(flat[0])


def _are_same_index(index: pd.Index, other: pd.Index) -> bool:
    return index.equals(other) or are_same_labels(np.asarray(index), np.asarray(other))


def _select_by_position(variable: xr.Variable, indexers: dict[Hashable, xr.Variable]) -> xr.Variable:
    """Return ``variable.isel(indexers)``, also for lazy indexers, which xarray does not accept."""
    if all(indexer.chunks is None for indexer in indexers.values()):
        return variable.isel(indexers)
    da = get_dask_module(*(indexer.data for indexer in indexers.values()))
    # A table of values by label is small. So it goes into the graph as one flat chunk, from which each block takes.
    table = as_dask(variable.data, da).rechunk(-1).ravel()
    flat_index = xr.Variable((), 0)
    for dim, size in variable.sizes.items():
        flat_index = flat_index * size + indexers.get(dim, xr.Variable((dim,), np.arange(size)))
    axes = tuple(range(flat_index.ndim))
    meta = np.empty((0,) * flat_index.ndim, variable.dtype)
    values = da.blockwise(np.take, axes, table, (-1,), flat_index.data, axes, concatenate=True, meta=meta)
    return flat_index.copy(data=values)
