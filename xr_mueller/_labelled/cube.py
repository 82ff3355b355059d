"""The matrices that were found in an xarray object, and how results inherit its labels."""

import math
from collections.abc import Hashable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError
from xr_mueller._labelled.find import DimsOption, Layout, search, split_variables
from xr_mueller._labelled.packing import RANGES, unpacked_attrs
from xr_mueller._labelled.variables import attrs_of

# What an encoding says about one store's chunks and codecs. Left in place, it makes the next write fail.
_STORAGE = {
    "chunks", "preferred_chunks", "shards", "chunksizes", "contiguous", "original_shape", "compressor",
    "compressors", "filters", "serializer", "fill_value", "order", "chunk_key_encoding", "compression",
    "complevel", "zlib", "szip", "zstd", "bzip2", "blosc", "shuffle", "fletcher32",
}  # fmt: skip
_PACKING = {
    "scale_factor": 1,
    "add_offset": 0,
    "_FillValue": math.nan,
    "missing_value": math.nan,
    "_Unsigned": None,
}


class Cube:
    def __init__(
        self,
        obj: xr.Dataset | xr.DataArray,
        var: Hashable | None = None,
        dims: DimsOption = None,
        layout: Layout | None = None,
    ) -> None:
        data, coords = split_variables(obj)
        self.layout = layout or search(data, coords, var, dims)
        if any(not _STORAGE.isdisjoint(v.encoding) for part in (data, coords) for v in part.values()):
            obj = obj.copy(deep=False)
            data, coords = split_variables(obj)
            for variable in (*data.values(), *coords.values()):
                variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _STORAGE}
        self.obj, self._data, self._coords = obj, data, coords
        self.variables = [_decoded(data[name]) for name in self.layout.names]
        self.units = self.variables[0].attrs.get("units", "1")
        self.extra_coords: dict[Hashable, Any] = {}

    def free_name(self, name: str, together: Iterable[str] = ()) -> str:
        """`name`, or ``mueller_name`` if a pixel dimension or coordinate has it or one that goes with it."""
        taken = {*self.layout.pixel_dims, *self._pixel_coords(self.layout.pixel_dims), *self.extra_coords}
        prefix = ""
        while any(prefix + each in taken for each in (name, *together)):
            prefix += "mueller_"
        return prefix + name

    def new_dims(self, rank: int) -> dict[str, str]:
        """Our dimensions for a result with that many axes of length 4: the name in use, by its plain name."""
        sides = ("row", "col") if rank >= 2 else ()
        component = {"component": self.free_name("component")} if rank % 2 else {}
        return component | {side: self.free_name(side, sides) for side in sides}

    def _pixel_coords(self, dims: Iterable[Hashable]) -> list[Hashable]:
        kept = set(dims)
        return [name for name, coord in self._coords.items() if kept.issuperset(coord.dims)]

    def labelled(
        self,
        results: Mapping[str, xr.Variable],
        new_dims: Mapping[str, str],
        *,
        dataset: bool,
        on_grid: bool = True,
    ) -> Any:
        """Results with those coordinates of the input that still apply, and with its grid mapping."""
        used = {dim for result in results.values() for dim in result.dims}
        kept = self._pixel_coords(used.intersection(self.layout.pixel_dims))
        coords = {name: self._coords[name] for name in kept}
        all_indexes = self.obj.xindexes
        indexes = {name: all_indexes[name] for name in kept if name in all_indexes}
        added = [_our_coordinate(plain, dim) for plain, dim in new_dims.items()]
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

        named = {
            self.free_name(name) if name in coords or name in used else name: v for name, v in results.items()
        }
        # Built as xarray builds its own results. The ordinary ways would align and copy every coordinate,
        # which takes longer than the mask of a small frame.
        coords = {key: coord.copy(deep=False) for key, coord in coords.items()}
        if dataset:
            attrs = dict(self.obj.attrs) if isinstance(self.obj, xr.Dataset) else None
            variables = named | {key: value.copy(deep=False) for key, value in mappings.items()} | coords
            return xr.Dataset._construct_direct(variables, set(coords), attrs=attrs, indexes=indexes)
        ((name, result),) = named.items()
        return xr.DataArray(result, coords, name=name, indexes=indexes, fastpath=True)

    def replaced(self, results: list[xr.Variable], attrs: Mapping[str, Any]) -> Any:
        """The input with new values in the variables of the matrix. Their old packing does not fit these."""
        obj = self.obj.copy(deep=False)
        targets = split_variables(obj)[0]
        stale = (*_PACKING, *RANGES) if "units" in attrs else _PACKING  # a range is in the old units
        for name, old, result in zip(self.layout.names, self.variables, results, strict=True):
            if old.ndim < result.ndim:
                # An element that was the same for many pixels no longer is.
                obj[name] = result.transpose(*self.layout.pixel_dims)
                targets = split_variables(obj)[0]
            else:
                targets[name].data = (result if result.dims == old.dims else result.transpose(*old.dims)).data
            targets[name].attrs = {
                **{k: v for k, v in unpacked_attrs(old).items() if k not in stale},
                **attrs,
            }
            targets[name].encoding = {k: v for k, v in old.encoding.items() if k == "grid_mapping"}
        return obj


@cache
def _our_coordinate(plain: str, dim: str) -> tuple[xr.Variable, Any]:
    coords = xr.Coordinates({dim: (dim, np.arange(4), attrs_of(plain))})
    return coords.variables[dim], coords.xindexes[dim]


def _decoded(variable: xr.Variable) -> xr.Variable:
    """Values that were opened without decoding are still packed, and their fill value is still a number."""
    attrs = variable.attrs
    if not attrs or all(str(attrs[k]) in (str(v), f"{v}.0") for k, v in _PACKING.items() if k in attrs):
        return variable
    try:
        plain = xr.decode_cf(
            xr.Dataset({"m": variable}), decode_times=False, decode_coords=False, decode_timedelta=False
        )
    except (TypeError, ValueError) as error:
        raise MuellerError(
            f"Cannot unpack the matrix by its attributes: {error} Correct or remove them."
        ) from error
    return plain.variables["m"]
