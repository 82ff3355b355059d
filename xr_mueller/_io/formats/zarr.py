"""Zarr stores. The library is imported with the first."""

import posixpath
import re
from collections.abc import Hashable
from dataclasses import replace
from functools import cache
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key
from xr_mueller._core.coding import MEANING, UNWRITTEN, RawDataset, Storage
from xr_mueller._core.matrix_dims import may_be_matrix
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, warn
from xr_mueller._fs.errors import is_transient, must_propagate
from xr_mueller._fs.nested import open_reference_root, open_zip_root
from xr_mueller._fs.path import ZARR_ROOTS, FsPath
from xr_mueller._io import checks
from xr_mueller._io.arrays import described, wrap_read_errors
from xr_mueller._io.formats.zarr_store import stored_shape
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import Arrays, FileSniffer, Reader

# ---
# Where the keys of a Zarr store are: in a folder, in a zip archive, or behind a file of references.


_REFERENCES = re.compile(rb'\s*\{.*?"(?:refs|[^"]*\.zgroup|[^"]*\.zarray|zarr\.json)"\s*:', re.DOTALL)


def holds_store(probe: FileSniffer) -> bool:
    return probe.place.is_zarr() or (
        not probe.is_folder and (_zipped(probe) is not None or refers(probe.place))
    )


def _zipped(probe: FileSniffer) -> str | None:
    """The folder of a zip archive that is the root of a store, if there is just one."""
    roots = {posixpath.dirname(name) for name in probe.members if posixpath.basename(name) in ZARR_ROOTS}
    top = min(roots, key=len, default=None)
    return top if top == "" or all(f"{root}/".startswith(f"{top}/") for root in roots) else None


def refers(place: FsPath) -> bool:
    """Whether it is a JSON file of references, as kerchunk and VirtualiZarr write them."""
    return (
        place.basename.lower().endswith(".json")
        and place.is_file()
        and bool(_REFERENCES.match(place.read_head(4096)))
    )


def root_of(place: FsPath) -> FsPath:
    probe = FileSniffer(place)
    if place.is_zarr() or probe.is_folder:
        return place
    if (folder := _zipped(probe)) is not None:
        return replace(open_zip_root(place) / folder, name=place.name)
    return open_reference_root(place)


# ---
# Zarr stores. The library is imported with the first.


class _Store:
    def __init__(self, place: FsPath, options: ReadOptions) -> None:
        from xr_mueller._io.formats.zarr_store import CheckedStore

        self.name, self.store = place.name, CheckedStore(root_of(place))
        # Each is asked for more than once, and costs requests.
        self._node, self._members = cache(self._open_node), cache(self._list_members)
        self._consolidated, self._arrays = cache(self._list_consolidated), cache(self._checked_arrays)

    def _open_node(self, path: str) -> Any:
        """By its own metadata: what is consolidated may be out of date."""
        import zarr

        try:
            return zarr.open_group(self.store, path=path, mode="r", use_consolidated=False)
        except (ValueError, FileNotFoundError):
            if path:
                raise
            return zarr.open_array(self.store, mode="r")

    def _list_members(self, path: str) -> dict[str, Any]:
        node = self._node(path)
        _check_attributes(node)
        if not hasattr(node, "members"):
            return {"": node}
        try:
            return dict(node.members())
        except Exception as error:
            if self.store.place.is_local or is_transient(error) or must_propagate(error):
                raise
            # Where a store cannot be listed, the consolidated metadata gives at least the names.
            names = self._consolidated(path)
            if not names:
                raise
            return {name: node[name] for name in names if name in node}

    def _list_consolidated(self, path: str) -> dict[str, Any]:
        import zarr

        try:
            listed = zarr.open_group(self.store, mode="r", use_consolidated=True).members(max_depth=None)
        except (ValueError, TypeError, LookupError) as error:
            if must_propagate(error):
                raise
            return {}  # there is none, or it is of no use
        return {node.basename: node for name, node in listed if posixpath.dirname(name) == path}

    def subgroups(self, path: str) -> list[str]:
        return sorted(name for name, node in self._members(path).items() if not hasattr(node, "shape"))

    def _checked_arrays(self, path: str) -> dict[str, Any]:
        arrays = {name: node for name, node in self._members(path).items() if hasattr(node, "shape")}
        for name, array in arrays.items():
            self._inspect(name, array)
        self.store.watch(arrays.values())
        return arrays

    def loose(self, path: str) -> Arrays | None:
        arrays = self._arrays(path)
        if all(name and _dimensions(array) is not None for name, array in arrays.items()):
            return None
        self._miss_nothing(path, arrays)
        group = self._node(path).attrs.asdict()
        variables = {
            posixpath.join(path, name): self._variable(array, group) for name, array in arrays.items()
        }
        return Arrays(variables)

    def _variable(self, array: Any, group: dict[str, Any]) -> xr.Variable:
        # An attribute of the group may name the elements; OME-Zarr names its channels there.
        attrs = {key: value for key, value in group.items() if key not in MEANING} | array.attrs.asdict()
        attrs["channels"] = _channel_labels(group) or attrs.get("channels")
        if isinstance(attrs.get("_FillValue"), str):  # xarray's own encoding of the array's fill value
            attrs["_FillValue"] = array.fill_value
        variable = described(
            _Array(array, self.store.place), dict(enumerate(_dimensions(array) or ())), attrs
        )
        variable.encoding[UNWRITTEN] = array.fill_value
        return variable

    def open(self, path: str) -> RawDataset:
        from xr_mueller._compat.zarr import with_known_arrays

        arrays, group = self._arrays(path), self._node(path)
        self._miss_nothing(path, arrays)
        version_2 = group.metadata.zarr_format == 2
        backend = xr.backends.ZarrStore(
            with_known_arrays(group, arrays), mode="r", use_zarr_fill_value_as_mask=version_2
        )
        ds = xr.open_dataset(backend, engine="store", decode_cf=False, cache=False)
        storage: dict[Hashable, Storage] = {}
        for name in arrays.keys() & ds.variables.keys():
            if version_2:
                storage[name] = Storage(has_compulsory_fill=True)
            else:
                storage[name] = Storage(default_fill=arrays[name].fill_value)
                ds.variables[name].encoding["fill_value"] = arrays[
                    name
                ].fill_value  # older xarray leaves it out
        return RawDataset(ds, storage)

    def _inspect(self, name: str, array: Any) -> None:
        _check_attributes(array)
        codecs = [type(codec).__name__ for codec in (*array.filters, *array.compressors)]
        if "Pickle" in codecs:
            raise MuellerError(
                f"{name!r} of {self.name!r} is stored as a pickle, which could run any code. "
                "If you trust it, open it with xarray and pass the Dataset."
            )
        what, chunks = f"{name!r} of {self.name!r}", stored_shape(array)
        checks.check_array(what, array.shape, chunks, is_axis=_dimensions(array) == (name,))
        size = prod(array.chunks) * array.dtype.itemsize if chunks else 0
        checks.check(f"A chunk of {what}", size, checks.CHUNK_BYTES, "bytes", "Store it in smaller chunks.")

    def _miss_nothing(self, path: str, arrays: dict[str, Any]) -> None:
        """Consolidated metadata remembers an array that has gone. A user may have deleted it on purpose."""
        for name, node in self._consolidated(path).items():
            if hasattr(node, "shape") and name not in arrays:
                news = f"The array {node.path!r} of {self.name!r} has gone. Restore it. If it was deleted on purpose, "
                news += "bring the store's list up to date with zarr.consolidate_metadata."
                if may_be_matrix(node.basename, dict(enumerate(node.shape))):
                    raise MuellerFileNotFoundError(news)
                warn(news)


def _check_attributes(node: Any) -> None:
    """Zarr takes any JSON value for the attributes of an array or a group."""
    if not isinstance(node.metadata.attributes, dict):
        raise ValueError(f"the attributes of {node.name!r} are not a mapping of names to values")


def _channel_labels(group_attrs: dict[str, Any]) -> list[Any]:
    """The names that OME-Zarr gives to the channels, if the attributes of a group have them."""
    omero = group_attrs.get("omero")
    channels = omero.get("channels") if isinstance(omero, dict) else None
    if not isinstance(channels, list):
        return []
    return [channel.get("label") if isinstance(channel, dict) else None for channel in channels]


def _dimensions(array: Any) -> tuple[Any, ...] | None:
    """None if the array does not name them all. NCZarr names them in a way that is left to xarray."""
    if array.metadata.zarr_format == 3:
        names = array.metadata.dimension_names or ()
    elif any(key.lower().startswith("_nc") for key in array.attrs) and "_ARRAY_DIMENSIONS" not in array.attrs:
        return ()
    elif (names := array.attrs.get("_ARRAY_DIMENSIONS")) is None:
        return None
    if not isinstance(names, list | tuple) or not all(isinstance(name, str | None) for name in names):
        raise ValueError(f"the dimensions of {array.path!r} are {names!r:.60}, and not a list of names")
    return tuple(names) if len(names) == array.ndim and all(names) else None


class _Array:
    """An array whose failures name its store."""

    def __init__(self, array: Any, place: FsPath) -> None:
        self.array, self.place = array, place
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks

    def __getitem__(self, key: Key) -> np.ndarray:
        with wrap_read_errors(self.place):
            return np.asarray(self.array[key])


ZARR = Reader("zarr", "a Zarr store", _Store, holds_store, "var group dims", kind="store")
