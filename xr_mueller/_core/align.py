"""Matching a further input, such as a tolerance, to the pixels of a cube."""

from collections.abc import Hashable, Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import (
    as_number,
    check_runnable,
    get_pint_units,
    get_values,
    indexable,
    is_chunked,
    masked_to_nan,
    strip_units,
)
from xr_mueller._core.operation import Input
from xr_mueller._errors import MuellerError, format_names

# ---
# Matching a further input, such as a tolerance, to the pixels of a cube.


def align_input(value: Any, wanted: Input, cube: Cube, may_add_dims: bool) -> Any:
    """One value for all pixels, or a variable in the order of the cube's labels, with its core dimensions last.

    A lazy one is checked as it is computed.
    """
    name = wanted.name
    if not isinstance(value, xr.DataArray):
        if np.ndim(value := wanted.check(value)) > wanted.rank:
            raise MuellerError(
                f"{name} is an array without dimension names, which could be matched to the wrong axis. "
                f'Name them: xr.DataArray({name}, dims="wavelength"), say.'
            )
        return value
    check_runnable(data := as_number(value.data, name), name)
    if not is_chunked(data):
        wanted.check(np.asarray(data))
    obj, pixel_dims, own = cube.obj, cube.layout.pixel_dims, value.dims[: value.ndim - wanted.rank]
    keys = {dim: found for dim in own if (found := _keys(value, dim, cube, name))}
    extra = [dim for dim in own if dim not in pixel_dims and dim not in keys]
    if refused := [dim for dim in extra if dim in obj.dims or not may_add_dims]:
        raise MuellerError(
            f"{name} varies along {format_names(refused)}, and the matrices do not. "
            f"Select one value there, or rename it to a dimension of theirs: {format_names(pixel_dims, 'or')}."
        )
    cube.extra_coords |= {dim: value[dim] for dim in extra if dim in value.coords}
    variable = xr.Variable(value.dims, data)
    if not all(obj.sizes[dim] for dim in pixel_dims):  # nothing to match, as when map_blocks tries a function
        return variable.sum([dim for dim in own if dim not in extra]) * 0
    for dim in own:
        if dim in pixel_dims and dim not in keys and (size := value.sizes[dim]) != obj.sizes[dim]:
            raise MuellerError(
                f"{name} has {size} values along {dim!r}, and the data {obj.sizes[dim]}. Give one for each."
            )
    places = {dim: where for dim in keys if (where := _places(value, keys[dim], cube, name)) is not None}
    return _picked(variable, places).transpose(..., *value.dims[len(own) :]) if places else variable


def together(arrays: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Equals, by the names that messages give them. They broadcast, and must agree where they share a dimension."""
    for (first, a), (second, b) in combinations(arrays.items(), 2):
        for dim in (dim for dim in a.dims if dim in b.dims):
            labelled = dim in a.indexes and dim in b.indexes
            if a.sizes[dim] != b.sizes[dim] or (labelled and not a.indexes[dim].equals(b.indexes[dim])):
                raise MuellerError(
                    f"{first} and {second} differ in their {'labels' if labelled else 'size'} along {dim!r}. "
                    "Match them with xr.align or interp_like, or rename that dimension in one of them."
                )
    named = [array.to_dataset(name=name) for name, array in arrays.items()]
    return xr.merge(named, compat="minimal", join="exact", combine_attrs="override")


def find_required_labels(value: Any, ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The data variables that `aligned` may need, for a caller that takes the matrices out of their Dataset."""
    names = {*value.dims, *value.coords} if isinstance(value, xr.DataArray) else set()
    return {name: ds.variables[name] for name in ds.data_vars if name in names}


def _keys(value: xr.DataArray, dim: Hashable, cube: Cube, name: str) -> list[Hashable]:
    """The coordinates along one of its dimensions by which each matrix finds its value."""
    along = [key for key, coord in value.coords.variables.items() if coord.dims == (dim,)]
    shared = [key for key in along if cube.label(key) is not None]
    if dim in cube.layout.pixel_dims:
        return [dim] * (dim in shared)
    if dim not in along and cube.label(dim) is not None:
        raise MuellerError(
            f"The matrices have a coordinate {dim!r}, but {name} has no labels along {dim!r} to match it. "
            f"Give them: {name}.assign_coords({dim}=...)."
        )
    return [] if dim in cube.obj.dims else [dim] if dim in shared else shared


def _places(value: xr.DataArray, keys: list[Hashable], cube: Cube, name: str) -> xr.Variable | None:
    """Where the labels of each matrix are among those of the value. None if they are in step."""
    labels, columns = [], []
    for key in keys:
        theirs, ours = (own := cube.label(key)).data, value.coords.variables[key].data
        if get_pint_units(theirs) is not None and get_pint_units(ours) is not None:
            ours = ours.to(theirs.units)
        labels.append(xr.Variable(own.dims, strip_units(theirs)))
        columns.append(np.asarray(strip_units(ours)))
    if labels[0].dims == value[keys[0]].dims and _index(*columns).equals(_index(get_values(labels[0]))):
        return None
    cure = f'{name}.interp_like(ds), or {name}.reindex_like(ds, method="nearest")'
    if (key := keys[0]) not in cube.obj.dims:
        cure = f'{name}.interp({key}=ds.{key}), or {name}.sel({key}=ds.{key}, method="nearest")'
    find = partial(_find, columns, name, keys, cure)
    sizes = {dim: size for label in labels for dim, size in label.sizes.items()}
    arrays = [label.set_dims(sizes).data for label in labels]
    if not any(map(is_chunked, arrays)):
        return xr.Variable(tuple(sizes), find(*arrays))
    import dask.array as da

    axes = tuple(range(len(sizes)))
    inputs = (part for array in arrays for part in (da.asarray(array), axes))
    return xr.Variable(
        tuple(sizes), da.blockwise(find, axes, *inputs, meta=np.empty((0,) * len(axes), np.intp))
    )


def _index(*columns: Any) -> pd.Index:
    flat = [indexable(column).ravel() for column in columns]
    return pd.MultiIndex.from_arrays(flat) if len(flat) > 1 else pd.Index(flat[0])


def _find(
    columns: list[np.ndarray], name: str, keys: list[Hashable], cure: str, *labels: np.ndarray
) -> np.ndarray:
    have = _index(*columns)  # anew, since threads that share a pandas Index race on its table
    if not have.is_unique or (places := have.get_indexer(_index(*labels))).min(initial=0) < 0:
        raise MuellerError(
            f"{name} does not have exactly one value for each label on {format_names(keys)}. Match them with {cure}."
        )
    return places.reshape(np.shape(labels[0]))


def _picked(variable: xr.Variable, places: dict[Hashable, xr.Variable]) -> xr.Variable:
    if all(each.chunks is None for each in places.values()):
        return variable.isel(places)
    # xarray takes no lazy index. A table of values by label is small, and goes into the graph.
    flat = xr.Variable((), 0)
    for dim, size in variable.sizes.items():
        flat = flat * size + places.get(dim, xr.Variable((dim,), np.arange(size)))
    import dask.array as da

    axes, table = tuple(range(flat.ndim)), da.asarray(variable.data).rechunk(-1).ravel()
    meta = np.empty((0,) * flat.ndim, variable.dtype)
    return flat.copy(
        data=da.blockwise(np.take, axes, table, (-1,), flat.data, axes, concatenate=True, meta=meta)
    )


# ---
# An angle, as an argument.


def in_degrees(value: Any, name: str) -> Any:
    """As float64: a DataArray stays one, lazy if it is, and all else becomes a numpy array."""
    labelled = isinstance(value, xr.DataArray)
    data = value.data if labelled else value
    if (units := get_pint_units(data)) is not None:
        if not units.dimensionless:
            raise MuellerError(
                f"{name} is in {units}. Give it in degrees: 360 × the path over the wavelength."
            )
        data = data.m_as("degree")
    elif labelled and str(value.attrs.get("units")).lower() in ("rad", "radian", "radians"):
        raise MuellerError(
            f"The units of {name} say radians, and it takes degrees. "
            f"Convert it if need be, and say so: np.degrees({name}).assign_attrs(units='degree')."
        )
    try:
        data = data if is_chunked(data) else masked_to_nan(data)
    except ValueError:
        data = np.asarray(None)
    if data.dtype.kind not in "iuf":
        raise MuellerError(f"{name} is {value!r:.60}. Give a number of degrees, or a DataArray of them.")
    if not labelled:
        return data.astype(float)
    return xr.DataArray(data.astype(float), value.coords, value.dims, attrs={"units": "degree"})
