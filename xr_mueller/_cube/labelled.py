"""The matrices that were found in an xarray object, and how results inherit its labels."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.declare import MUELLER, SIDES, Axis, Output
from xr_mueller._cube.decode import CODING, decoded, is_from_file, unpacked_attrs
from xr_mueller._cube.find import Finder, Layout, split_variables
from xr_mueller._cube.kinds import (
    common_units,
    dequantified,
    is_chunked,
    require_unscaled,
    unwrapped,
    with_units,
)
from xr_mueller._cube.order import Dims
from xr_mueller._cube.probe import stand_in
from xr_mueller._cube.validity import RANGES

NewDims = dict[Axis, str]
Result = tuple[Dims, Any]
"""The dimensions and the array of a variable to be. Making each variable twice would be felt in a live loop."""
# What an encoding says about one store's chunks and codecs. Left in place, it makes the next write fail.
_STORAGE = {
    "chunks", "preferred_chunks", "shards", "chunksizes", "contiguous", "original_shape", "compressor",
    "compressors", "filters", "serializer", "fill_value", "order", "chunk_key_encoding", "compression",
    "complevel", "zlib", "szip", "zstd", "bzip2", "blosc", "shuffle", "fletcher32",
}  # fmt: skip


def free_name(name: str, taken: Collection[Hashable], partner: str = "") -> str:
    """`name`, or ``mueller_name`` if it is taken, or the name that goes with it."""
    prefix = ""
    while prefix + name in taken or (partner and prefix + partner in taken):
        prefix += "mueller_"
    return prefix + name


def free_dims(axes: Iterable[Axis], taken: Collection[Hashable]) -> NewDims:
    return {axis: free_name(axis.name, taken, axis.partner) for axis in axes}


@cache
def axis_coordinate(axis: Axis, dim: str) -> tuple[xr.Variable, Any]:
    """Its labels, and their index."""
    coords = xr.Coordinates({dim: (dim, np.arange(axis.size), {"long_name": axis.long_name, "units": "1"})})
    return coords.variables[dim], coords.xindexes[dim]


def matrix_array(result: Result, labels: xr.Dataset, attrs: Mapping[str, Any]) -> xr.DataArray:
    """Matrices in our layout that come from no one cube, with the coordinates of `labels`."""
    sides = {dim: axis_coordinate(axis, str(dim))[0] for axis, dim in zip(SIDES, result[0][-2:], strict=True)}
    return xr.DataArray(xr.Variable(*result, attrs), labels.coords, name=MUELLER.name).assign_coords(sides)


def free_sides(labels: xr.Dataset) -> dict[str, int]:
    """The sizes of their last two dimensions."""
    return dict.fromkeys(free_dims(SIDES, {*labels.dims, *labels.coords}).values(), 4)


def without_pint(ds: xr.Dataset, var: Any, dims: Any) -> xr.Dataset:
    """For stores and figures, which have units as text. Units that the matrix cannot have are refused first."""
    if (plain := dequantified(ds)) is not ds:
        Cube(ds, var, dims)
    return plain


class Cube:
    def __init__(self, obj: Any, var: Any = None, dims: Any = None, layout: Layout | None = None) -> None:
        obj = obj if layout else stand_in(obj, dims)
        data, coords = split_variables(obj)
        self.layout = layout or Finder(data, coords, var, dims).layout()
        if any(not _STORAGE.isdisjoint(v.encoding) for part in (data, coords) for v in part.values()):
            obj = obj.copy(deep=False)
            data, coords = split_variables(obj)
            for variable in (*data.values(), *coords.values()):
                variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _STORAGE}
        self.obj, self._data, self._coords = obj, data, coords
        variables, arrays, units = zip(
            *(unwrapped(data[name], "the matrix") for name in self.layout.names), strict=True
        )
        self.variables = [decoded(variable, obj.attrs) for variable in variables]
        self.lazy = any(map(is_chunked, arrays))
        self.units, self.pint_units = self.variables[0].attrs.get("units", "1"), common_units(units)
        if self.layout.order[:1] == (None,):
            require_unscaled(self.pint_units, "an m00 that is not stored is 1")
        self.extra_coords: dict[Hashable, Any] = {}

    def pixel_sizes(self) -> dict[Hashable, int]:
        return {dim: self.obj.sizes[dim] for dim in self.layout.pixel_dims}

    def label(self, name: Hashable) -> Any:
        """The variable of that name, if each matrix has one value of it; or else None."""
        variable = self._coords.get(name, None if name in self.layout.names else self._data.get(name))
        return variable if variable is not None and {*variable.dims} <= {*self.layout.pixel_dims} else None

    def label_names(self) -> list[Hashable]:
        return [name for name in (*self._coords, *self._data) if self.label(name) is not None]

    def described(self, result: Result, output: Output) -> tuple[Dims, Any, dict[str, Any]]:
        """With its attributes."""
        attrs = output.attrs(self.units)
        return result[0], self._quantified(result[1], attrs, output), attrs

    def _quantified(self, array: Any, attrs: dict[Any, Any], output: Output) -> Any:
        """Where the input is pint's, units that follow from its own move from the attributes to the array."""
        if self.pint_units is None or (units := output.pint_units(self.pint_units)) is None:
            return array
        attrs.pop("units", None)
        return with_units(array, units)

    def _taken(self) -> set[Hashable]:
        return {*self.layout.pixel_dims, *self._pixel_coords(self.layout.pixel_dims), *self.extra_coords}

    def new_dims(self, axes: Iterable[Axis]) -> NewDims:
        """The names that these axes of a result get."""
        return free_dims(axes, self._taken()) if (axes := list(axes)) else {}

    def add_labels(self, name: Hashable, labels: Any, attrs: Any, beside: Collection[Hashable]) -> Hashable:
        """A new dimension for a result that keeps those `beside` it. Gives its name."""
        kept = [key for key in self._pixel_coords(beside) if self._coords[key].dims]
        if name in (taken := {*beside, *kept, *self.extra_coords}):
            name = free_name(str(name), taken)
        self._coords = {key: coord for key, coord in self._coords.items() if key != name}
        self.layout = self.layout._replace(pixel_dims=tuple(d for d in self.layout.pixel_dims if d != name))
        self.extra_coords[name] = xr.Dataset(coords={name: ((name,), labels, attrs)})[name]
        return name

    def _pixel_coords(self, dims: Iterable[Hashable]) -> list[Hashable]:
        kept = set(dims)
        return [name for name, coord in self._coords.items() if kept.issuperset(coord.dims)]

    def labelled(
        self, results: Mapping[str, Any], new_dims: NewDims, *, dataset: bool, on_grid: bool = True
    ) -> Any:
        """`described` results with those coordinates of the input that still apply, and with its grid mapping."""
        used = {dim for dims, _, _ in results.values() for dim in dims}
        kept = self._pixel_coords(used.intersection(self.layout.pixel_dims))
        coords = {name: self._coords[name] for name in kept}
        all_indexes = self.obj.xindexes
        indexes = {name: all_indexes[name] for name in kept if name in all_indexes}
        added = [axis_coordinate(axis, dim) for axis, dim in new_dims.items()]
        added += [(coord.variable, coord.xindexes.get(name)) for name, coord in self.extra_coords.items()]
        for name, (coord, index) in zip([*new_dims.values(), *self.extra_coords], added, strict=True):
            if used.issuperset(coord.dims):
                coords[name] = coord
                indexes |= {} if index is None else {name: index}

        source, mappings = self.variables[-1], {}
        more: dict[str, dict[str, Any]] = {"attrs": {}, "encoding": {}}
        for place in more if on_grid else ():
            mapping = getattr(source, place).get("grid_mapping")
            if isinstance(mapping, str) and mapping:
                # One that is no coordinate stays none, or a result could not be assigned to its Dataset.
                names = [word.rstrip(":") for word in str(mapping).split()]
                mappings = {name: self._data[name] for name in names if name in self._data}
                more[place] = {"grid_mapping": mapping}
        if more["attrs"] or more["encoding"]:
            results = {
                name: (d, a, attrs | more["attrs"], more["encoding"])
                for name, (d, a, attrs) in results.items()
            }

        taken = self._taken() if any(name in coords or name in used for name in results) else ()
        named = {free_name(name, taken): result for name, result in results.items()}
        # The constructors of Dataset and DataArray would align and copy every coordinate, which takes longer
        # than the mask of a small frame.
        variables = named | mappings if dataset else named
        ds = xr.Coordinates(variables | coords, indexes).to_dataset()
        if dataset:
            ds = ds.reset_coords(list(variables))
            ds.attrs = self.obj.attrs if isinstance(self.obj, xr.Dataset) else {}
            return ds
        (name,) = named
        del (array := ds[name]).coords[name]
        return array

    def replaced(self, results: list[Result], output: Output) -> Any:
        """The input with new values in the variables of the matrix. Their old packing does not fit these."""
        obj = self.obj.copy(deep=False)
        targets = obj.variables if isinstance(obj, xr.Dataset) else {obj.name: obj.variable}
        units = output.units
        for name, old, (dims, array) in zip(self.layout.names, self.variables, results, strict=True):
            # A range is in the old units, and a file's would mask the new values that exceed it.
            stale = (*CODING, *RANGES) if units or (is_from_file(old) and not output.copies) else CODING
            attrs = {k: v for k, v in unpacked_attrs(old).items() if k not in stale} if old.attrs else {}
            attrs |= {"units": units} if units else {}
            array = self._quantified(array, attrs, output)
            if dims == old.dims:
                targets[name].data = array
            elif len(dims) == old.ndim:
                targets[name].data = xr.Variable(dims, array).transpose(*old.dims).data
            else:  # an element that was the same for many pixels no longer is
                obj[name] = xr.Variable(dims, array).transpose(*self.layout.pixel_dims)
                targets = obj.variables
            target = targets[name]
            target.attrs = attrs
            target.encoding = {k: v for k, v in old.encoding.items() if k == "grid_mapping"}
        return obj
