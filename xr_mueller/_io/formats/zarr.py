"""Zarr stores of format 2 and 3. The library is imported when the first store is opened.

A store maps keys to the metadata of groups and arrays, and to their chunks. The keys may be the files of a folder,
the members of a zip archive, or the entries of a JSON file of references. A store may also have consolidated
metadata, a copy of all metadata under one key. That copy may be out of date, so it is used only for names.
"""

from __future__ import annotations

import json
import posixpath
import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cache
from math import prod
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import LazyReadable, SliceKey, ZarrStoreWithReaders
from xr_mueller._core.coding import VALUE_ATTRS, RawDataset, RawVariable, Storage
from xr_mueller._core.matrix_dims import may_be_matrix
from xr_mueller._core.order import is_default_order, labels_to_text
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, quote_path, warn
from xr_mueller._fs.errors import must_propagate
from xr_mueller._fs.nested import open_reference_root, open_zip_root
from xr_mueller._fs.path import ZARR_ROOT_FILES, FsPath
from xr_mueller._fs.retry import is_transient
from xr_mueller._io import checks
from xr_mueller._io.arrays import to_raw_variable, wrap_read_errors
from xr_mueller._io.formats import ome_zarr as ome
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import Arrays, FileSniffer, Reader

if TYPE_CHECKING:
    import zarr

# The start of a JSON object that has the key "refs", or the key of a Zarr metadata file.
_REFERENCE_FILE_START = re.compile(
    rb'\s*\{.*?"(?:refs|[^"]*\.zgroup|[^"]*\.zarray|zarr\.json)"\s*:', re.DOTALL
)
_REFERENCE_HEAD_BYTES = 4096


def is_zarr_source(sniffer: FileSniffer) -> bool:
    """Return True for a store in a folder, in a zip archive, or behind a file of references."""
    if sniffer.path.is_zarr():
        return True
    return not sniffer.is_folder and (
        _find_root_in_zip(sniffer) is not None or is_reference_file(sniffer.path)
    )


def is_reference_file(path: FsPath) -> bool:
    """Return True for a JSON file of references, as kerchunk and VirtualiZarr write them."""
    return (
        path.basename.lower().endswith(".json")
        and path.is_file()
        and bool(_REFERENCE_FILE_START.match(path.read_head(_REFERENCE_HEAD_BYTES)))
    )


def _find_root_in_zip(sniffer: FileSniffer) -> str | None:
    """Return the folder of a zip archive that is the root of a store. Return None unless there is exactly one."""
    nodes = {
        posixpath.dirname(name) for name in sniffer.zip_members if posixpath.basename(name) in ZARR_ROOT_FILES
    }
    root = min(nodes, key=len, default=None)
    contains_all = root == "" or all(f"{node}/".startswith(f"{root}/") for node in nodes)
    return root if contains_all else None


def _find_store_root(path: FsPath) -> FsPath:
    """Return a path below which the keys of a store can be read as files."""
    sniffer = FileSniffer(path)
    if path.is_zarr() or sniffer.is_folder:
        return path
    folder = _find_root_in_zip(sniffer)
    if folder is not None:
        return replace(open_zip_root(path) / folder, display_name=path.display_name)
    return open_reference_root(path)


class ZarrGroups:
    """The `Groups` of a Zarr store. If the root of the store is an array, that is the member "" of the group ""."""

    def __init__(self, path: FsPath, options: ReadOptions) -> None:
        from xr_mueller._io.formats.zarr_store import CheckedStore

        self.path = path
        self.options = options
        self.name = path.display_name
        self.store = CheckedStore(_find_store_root(path))
        # Zarr would ask for the files of both formats, and each that is missing costs several requests.
        self.zarr_format: Literal[2, 3] = 2 if self.store.read_metadata("zarr.json") is None else 3
        # Each of these is needed more than once for a group, and costs requests.
        self._get_node = cache(self._open_node)
        self._get_members = cache(self._list_members)
        self._get_consolidated_members = cache(self._list_consolidated_members)
        self._get_arrays = cache(self._list_checked_arrays)

    def list_subgroups(self, path: str) -> list[str]:
        import zarr

        return sorted(name for name, node in self._get_members(path).items() if isinstance(node, zarr.Group))

    def close(self) -> None:
        """On Windows, no file stays open between two reads."""

    def open_unlabeled(self, path: str) -> Arrays | None:
        """Describe an OME image, a bare array, or a group in which some array has unnamed dimensions.

        Return None for any other group.
        """
        ome_level = self._open_ome_level(path)
        if ome_level is not None:
            return ome_level
        arrays = self._get_arrays(path)
        if all(name and _get_dimension_names(array) is not None for name, array in arrays.items()):
            return None
        self._check_no_array_vanished(path)
        group_attrs = self._get_node(path).attrs.asdict()
        return Arrays(
            {
                posixpath.join(path, name): self._describe_array(array, group_attrs)
                for name, array in arrays.items()
            }
        )

    def _open_ome_level(self, path: str) -> Arrays | None:
        """Describe the chosen level of an OME image, or a bare array that is such a level. Else return None."""
        import zarr

        node = self._get_node(path)
        _check_attrs_are_mapping(node)
        is_level = isinstance(node, zarr.Array)
        image = ome.find_parent_image(self.path) if is_level else ome.find_ome_image(node.attrs.asdict())
        if image is None or self.options.frame_dims:
            return None
        if not is_level and {*self._get_arrays(path)} - {*image.level_paths}:
            return None  # a Dataset that was made from an image, and has kept its attributes
        if not self.options.use_ome_metadata:
            if (is_level or "ome" in node.attrs) and not is_default_order(
                labels_to_text(image.channel_labels)
            ):
                warn(
                    f"The channels of {self.path.quoted_name} are not in the order M11, M12 and so on. But it is read "
                    "without their names, as earlier releases did. Write the target anew, with the axes y and x."
                )
            return None

        level = self.path.basename if is_level else image.choose_level(self.options.var, self.name)
        folder, name = ("", "") if is_level else posixpath.split(posixpath.join(path, level))
        array = self._get_arrays(folder).get(name)
        if array is None:
            if level in self._get_members(path):  # each level is a group, so this is another kind of pyramid
                return None
            raise MuellerFileNotFoundError(
                f"The level {level!r} of {self.path.quoted_name} has gone. Restore it."
            )
        raw = self._describe_array(array, {"channels": image.channel_labels}, image.get_dims(array.ndim))
        coords = image.make_coords(level, array.shape)
        return Arrays({posixpath.join(folder, name): raw}, coords=coords, attrs=ome.OME_SOURCE_ATTRS)

    def open(self, path: str) -> RawDataset:
        """Open a group undecoded, through xarray's backend."""
        import zarr

        from xr_mueller._compat.zarr import with_known_arrays

        arrays = self._get_arrays(path)
        group = self._get_node(path)
        if not isinstance(group, zarr.Group):
            raise ValueError("it is one array, and not a group of variables")
        self._check_no_array_vanished(path)
        # Format 2 has one fill value for both unwritten and missing values, and xarray makes it the _FillValue.
        is_format_2 = group.metadata.zarr_format == 2
        backend = ZarrStoreWithReaders(
            with_known_arrays(group, arrays), mode="r", use_zarr_fill_value_as_mask=is_format_2
        )
        backend.readers = {name: self._make_reader(array) for name, array in arrays.items()}
        # The constructor makes the indexes in a third of the time that `open_dataset` takes for that.
        opened = xr.open_dataset(
            backend, engine="store", decode_cf=False, cache=False, create_default_indexes=False
        )
        ds = xr.Dataset(opened.variables, attrs=opened.attrs)
        storage: dict[Hashable, Storage] = {}
        for name in arrays.keys() & ds.variables.keys():
            if is_format_2:
                storage[name] = Storage(has_compulsory_fill=True)
            else:
                fill_value = arrays[name].fill_value
                storage[name] = Storage(default_fill=fill_value)
                ds.variables[name].encoding["fill_value"] = fill_value  # older xarray leaves it out
        return RawDataset(ds, storage)

    def _make_reader(self, array: zarr.Array) -> LazyReadable | None:
        """Return our own reader for an array, or None if only Zarr can decode its chunks."""
        from xr_mueller._io.formats.zarr_reader import ChunkReader

        return ChunkReader.for_array(array, self.store)

    def _open_node(self, path: str) -> zarr.Group | zarr.Array:
        """Open a group, or an array at the root, by its own metadata."""
        import zarr

        try:
            return zarr.open_group(
                self.store, path=path, mode="r", zarr_format=self.zarr_format, use_consolidated=False
            )
        except (ValueError, FileNotFoundError):
            if path:
                raise
            return zarr.open_array(self.store, mode="r", zarr_format=self.zarr_format)

    def _list_members(self, path: str) -> dict[str, zarr.Group | zarr.Array]:
        """Return the groups and arrays directly below a group, by their names."""
        import zarr

        node = self._get_node(path)
        _check_attrs_are_mapping(node)
        if isinstance(node, zarr.Array):
            return {"": node}
        try:
            return dict(node.members())
        except Exception as error:
            if self.store.fs_path.is_local or is_transient(error) or must_propagate(error):
                raise
            # Where a store cannot be listed, the consolidated metadata gives at least the names.
            names = self._get_consolidated_members(path)
            if not names:
                raise
            return {name: node[name] for name in names if name in node}

    def _list_consolidated_members(self, path: str) -> dict[str, list[int] | None]:
        """Return the members of a group as the consolidated metadata lists them, or none if that is unusable.

        An array comes with its shape, and a group with None.
        """
        content = self.store.read_metadata("zarr.json" if self.zarr_format == 3 else ".zmetadata")
        try:
            nodes = _parse_consolidated_nodes(json.loads(content or "{}"), self.zarr_format)
            return {
                posixpath.basename(name): list(map(int, node["shape"])) if "shape" in node else None
                for name, node in nodes.items()
                if name and posixpath.dirname(name) == path
            }
        except (ValueError, TypeError, LookupError, AttributeError):
            return {}

    def _list_checked_arrays(self, path: str) -> dict[str, zarr.Array]:
        """Return the arrays of a group, after checking their metadata and registering them with the store."""
        import zarr

        arrays = {
            name: node for name, node in self._get_members(path).items() if isinstance(node, zarr.Array)
        }
        for name, array in arrays.items():
            self._check_array(name, array)
        self.store.watch(arrays.values())
        return arrays

    def _check_array(self, name: str, array: zarr.Array) -> None:
        """Raise if an array is stored as a pickle, or exceeds a limit."""
        from xr_mueller._io.formats.zarr_codecs import get_file_shape

        _check_attrs_are_mapping(array)
        what = f"{name!r} of {quote_path(self.name)}"
        if any(type(codec).__name__ == "Pickle" for codec in (*array.filters, *array.compressors)):
            raise MuellerError(
                f"{what} is stored as a pickle, which could run any code. "
                "If you trust it, open it with xarray and pass the Dataset."
            )
        file_shape = get_file_shape(array)
        checks.check_array_size(
            what, array.shape, file_shape, is_index=_get_dimension_names(array) == (name,)
        )
        if file_shape:
            chunk_bytes = prod(array.chunks) * array.dtype.itemsize
            hint = "Store it in smaller chunks."
            checks.check_limit(f"A chunk of {what}", chunk_bytes, checks.MAX_ZARR_CHUNK_BYTES, "bytes", hint)

    def _check_no_array_vanished(self, path: str) -> None:
        """Report each array of a group that the consolidated metadata lists, but that is no longer there.

        Raise if the array may be the matrix. Otherwise only warn, since the user may have deleted it on purpose.
        """
        arrays = self._get_arrays(path)
        for name, shape in self._get_consolidated_members(path).items():
            if shape is not None and name not in arrays:
                message = (
                    f"The array {posixpath.join(path, name)!r} of {quote_path(self.name)} has gone. Restore it. If it "
                    "was deleted on purpose, bring the store's list up to date with zarr.consolidate_metadata."
                )
                if may_be_matrix(name, dict(enumerate(shape))):
                    raise MuellerFileNotFoundError(message)
                warn(message)

    def _describe_array(
        self, array: zarr.Array, group_attrs: Mapping[str, Any], dims: Mapping[int, str] = {}
    ) -> RawVariable:
        """Describe an array of a group that is not opened through xarray. `dims` overrule its own names."""
        # An attribute of the group may name the elements. OME-Zarr names its channels there.
        attrs = {
            key: value for key, value in group_attrs.items() if key not in VALUE_ATTRS
        } | array.attrs.asdict()
        attrs["channels"] = ome.get_channel_labels(group_attrs) or attrs.get("channels")
        if isinstance(attrs.get("_FillValue"), str):  # xarray's own encoding of the array's fill value
            attrs["_FillValue"] = array.fill_value
        dims = dims or dict(enumerate(_get_dimension_names(array) or ()))
        reader = self._make_reader(array)
        return to_raw_variable(_ZarrArray(array, reader, self.store.fs_path), dims, attrs, array.fill_value)


def _parse_consolidated_nodes(document: Mapping[str, Any], zarr_format: int) -> dict[str, Any]:
    """Return the metadata of each node in a consolidated document, by the path of the node."""
    if zarr_format == 3:
        return document["consolidated_metadata"]["metadata"]
    files = document["metadata"]
    return {posixpath.dirname(key): files[key] for key in files if key.endswith((".zarray", ".zgroup"))}


def _check_attrs_are_mapping(node: zarr.Group | zarr.Array) -> None:
    """Raise for attributes that are another JSON value than an object. Zarr accepts any."""
    if not isinstance(node.metadata.attributes, dict):
        raise ValueError(f"the attributes of {node.name!r} are not a mapping of names to values")


def _get_dimension_names(array: zarr.Array) -> tuple[str, ...] | None:
    """Return the names of an array's dimensions, or None if it does not name them all.

    For an array of NCZarr, return (). It has names, but in a form that is left to xarray to read.
    """
    names: Any
    if array.metadata.zarr_format == 3:
        names = array.metadata.dimension_names or ()
    elif any(key.lower().startswith("_nc") for key in array.attrs) and "_ARRAY_DIMENSIONS" not in array.attrs:
        return ()
    else:
        names = array.attrs.get("_ARRAY_DIMENSIONS")
        if names is None:
            return None
    if not isinstance(names, list | tuple) or not all(isinstance(name, str | None) for name in names):
        raise ValueError(f"the dimensions of {array.path!r} are {names!r:.60}, and not a list of names")
    return tuple(names) if len(names) == array.ndim and all(names) else None


class _ZarrArray:
    """A Zarr array as a lazy array whose errors name the store at `path`. Without a `reader`, Zarr reads it."""

    def __init__(self, array: zarr.Array, reader: LazyReadable | None, path: FsPath) -> None:
        self.array = array if reader is None else reader
        self.path = path
        self.shape = array.shape
        self.dtype = array.dtype
        self.chunks = array.chunks

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        with wrap_read_errors(self.path):
            return np.asarray(self.array[key])


ZARR = Reader(
    "zarr", "a Zarr store", ZarrGroups, is_zarr_source, supported_options="var group dims", kind="store"
)
