"""The matrices that were found in an xarray object, and how results inherit its labels."""

from collections.abc import Collection, Hashable, Iterable
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.declare import Axis, Output
from xr_mueller._cube.decode import CODING, decoded, is_from_file, unpacked_attrs
from xr_mueller._cube.find import Finder, Layout, split_variables
from xr_mueller._cube.order import Variables
from xr_mueller._cube.validity import RANGES

NewDims = dict[Axis, str]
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


class Cube:
    def __init__(self, obj: Any, var: Any = None, dims: Any = None, layout: Layout | None = None) -> None:
        data, coords = split_variables(obj)
        self.layout = layout or Finder(data, coords, var, dims).layout()
        if any(not _STORAGE.isdisjoint(v.encoding) for part in (data, coords) for v in part.values()):
            obj = obj.copy(deep=False)
            data, coords = split_variables(obj)
            for variable in (*data.values(), *coords.values()):
                variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _STORAGE}
        self.obj, self._data, self._coords = obj, data, coords
        self.variables = [decoded(data[name], obj.attrs) for name in self.layout.names]
        self.units = self.variables[0].attrs.get("units", "1")
        self.extra_coords: dict[Hashable, Any] = {}

    def _taken(self) -> set[Hashable]:
        return {*self.layout.pixel_dims, *self._pixel_coords(self.layout.pixel_dims), *self.extra_coords}

    def new_dims(self, axes: Iterable[Axis]) -> NewDims:
        """The names that these axes of a result get."""
        return free_dims(axes, self._taken()) if (axes := list(axes)) else {}

    def _pixel_coords(self, dims: Iterable[Hashable]) -> list[Hashable]:
        kept = set(dims)
        return [name for name, coord in self._coords.items() if kept.issuperset(coord.dims)]

    def labelled(self, results: Variables, new_dims: NewDims, *, dataset: bool, on_grid: bool = True) -> Any:
        """Results with those coordinates of the input that still apply, and with its grid mapping."""
        used = {dim for result in results.values() for dim in result.dims}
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
        for place in ("attrs", "encoding") if on_grid else ():
            if mapping := getattr(source, place).get("grid_mapping"):
                # One that is no coordinate stays none, or a result could not be assigned to its Dataset.
                names = [word.rstrip(":") for word in str(mapping).split()]
                mappings = {name: self._data[name] for name in names if name in self._data}
                for result in results.values():
                    getattr(result, place)["grid_mapping"] = mapping

        taken = self._taken() if any(name in coords or name in used for name in results) else ()
        named = {free_name(name, taken): result for name, result in results.items()}
        # Built as xarray builds its own results. The ordinary ways would align and copy every coordinate,
        # which takes longer than the mask of a small frame.
        coords = {key: coord.copy(deep=False) for key, coord in coords.items()}
        if dataset:
            attrs = dict(self.obj.attrs) if isinstance(self.obj, xr.Dataset) else None
            variables = named | {key: value.copy(deep=False) for key, value in mappings.items()} | coords
            return xr.Dataset._construct_direct(variables, set(coords), attrs=attrs, indexes=indexes)
        ((name, result),) = named.items()
        return xr.DataArray(result, coords, name=name, indexes=indexes, fastpath=True)

    def replaced(self, results: list[xr.Variable], output: Output) -> Any:
        """The input with new values in the variables of the matrix. Their old packing does not fit these."""
        obj = self.obj.copy(deep=False)
        targets = split_variables(obj)[0]
        units = output.units
        for name, old, result in zip(self.layout.names, self.variables, results, strict=True):
            if old.ndim < result.ndim:
                # An element that was the same for many pixels no longer is.
                obj[name] = result.transpose(*self.layout.pixel_dims)
                targets = split_variables(obj)[0]
            else:
                targets[name].data = (result if result.dims == old.dims else result.transpose(*old.dims)).data
            # A range is in the old units, and a file's would mask the new values that exceed it.
            stale = (*CODING, *RANGES) if units or (is_from_file(old) and not output.copies) else CODING
            kept = {k: v for k, v in unpacked_attrs(old).items() if k not in stale}
            targets[name].attrs = kept | ({"units": units} if units else {})
            targets[name].encoding = {k: v for k, v in old.encoding.items() if k == "grid_mapping"}
        return obj
