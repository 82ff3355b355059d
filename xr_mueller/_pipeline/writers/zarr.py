"""Write a Zarr store. Its metadata stays in memory until every chunk is written, so no half-written store opens."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
import zarr
from dask import is_dask_collection
from zarr.abc.buffer import Buffer
from zarr.storage import MemoryStore

from xr_mueller._compat.xarray import PendingWrite, SliceKey, VerbatimZarrStore, create_variables
from xr_mueller._core.coding import Storage
from xr_mueller._fs import atomic, local
from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.path import ZARR_METADATA_FILES, FsPath
from xr_mueller._io.formats.zarr_codecs import ChunkFormat
from xr_mueller._pipeline.chunks import StoredShapes
from xr_mueller._pipeline.encoding import convert_attrs, get_enum_members, to_json_value
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.target import Target
from xr_mueller._pipeline.writers import RESULT_NAME, wrap_write_errors
from xr_mueller._pipeline.writers.zarr_chunks import ChunkEncoder, ChunkWriter, make_compressors
from xr_mueller._pipeline.writers.zarr_metadata import (
    consolidate_metadata,
    create_plain_array,
    make_metadata_strict,
    to_buffer,
)

if TYPE_CHECKING:
    import dask.array


class ZarrWriter:
    """The `Writer` of a new Zarr store, at ``folder / RESULT_NAME``."""

    def __init__(self, plan: Plan, target: Target, folder: FsPath, *, on_cluster: bool) -> None:
        self.target = target
        self.store = folder / RESULT_NAME
        self.store.makedirs()
        self.syncer = atomic.BackgroundSyncer()
        # The workers of a cluster sync what they write, since no other machine can do that for them.
        self.sync = atomic.send_to_drive if on_cluster else self.syncer

        self.memory_files: dict[str, Buffer] = {}  # the metadata and the small arrays, which `finish` writes
        self.encoded: dict[Hashable, dask.array.Array] = {}
        self.chunk_writers: dict[Hashable, ChunkWriter] = {}
        self.remote_chunks: set[str] = set()
        self.remote_partial_files: list[str] = []
        with warnings.catch_warnings():
            # Fixed-width text is xarray's default too.
            warnings.filterwarnings("ignore", ".*does not have a Zarr V3 specification")
            self._create_arrays(plan)
        consolidate_metadata(self.memory_files, make_metadata_strict(self.memory_files), target.zarr_format)

    def _create_arrays(self, plan: Plan) -> None:
        """Fill `memory_files`, and `encoded` and `chunk_writers` for the lazy variables."""
        pending = write_template(plan.template, plan.shapes, plan.raw_storage, self.target, self.memory_files)
        for values, array in pending:
            self.encoded[array.basename] = values
            self.chunk_writers[array.basename] = ChunkWriter(array, self.store, self.sync)

    def get_array_writer(self, name: Hashable) -> ChunkWriter:
        return self.chunk_writers[name]

    def list_chunks(self) -> None:
        if not self.store.is_local:  # one listing takes the place of a thousand requests
            infos = self.store.list_file_info()
            self.remote_chunks = {name for name, info in infos.items() if info["size"]}
            self.remote_partial_files = [name for name in infos if name.endswith(atomic.PARTIAL_SUFFIX)]

    def has_chunk(self, name: Hashable, key: SliceKey) -> bool:
        paths = (path for path, _ in self.chunk_writers[name].encoder.iter_files(key))
        if not self.store.is_local:
            return self.remote_chunks.issuperset(paths)
        try:
            return all(os.path.getsize(f"{self.store.path}/{path}") for path in paths)
        except NOT_FOUND_ERRORS:
            return False

    def finish(self, call_on_worker: Callable[..., None]) -> None:
        # The metadata of the root is written last.
        for name in sorted(self.memory_files, key=lambda name: name in ZARR_METADATA_FILES):
            self.store.write_child(name, self.memory_files[name].to_bytes(), self.sync)
        self.syncer.finish()
        if self.store.is_local:
            call_on_worker(_sync_store, self.store.path, self.target.path.display_name)
        for name in self.remote_partial_files:  # of a writer that was killed
            (self.store / name).remove_tree()

    def close(self) -> None:
        self.syncer.close()


def _sync_store(path: str, target_name: str) -> None:
    """Remove the partial files of killed writers, and wait until the store is on the disk."""
    with wrap_write_errors(target_name):
        for name in local.listdir(path):
            if name.endswith(atomic.PARTIAL_SUFFIX) and os.path.isfile(f"{path}/{name}"):
                local.remove(f"{path}/{name}")
        atomic.sync_tree(path)


def write_template(
    template: xr.Dataset,
    shapes: Mapping[Hashable, StoredShapes],
    raw_storage: Mapping[Hashable, Storage],
    target: Target,
    files: dict[str, Buffer],
) -> list[PendingWrite]:
    """Write everything but the values of the lazy variables into `files`. Return those values, encoded."""
    template = template.copy()
    for variable in template.variables.values():
        _make_missing_value_finite(variable)
    template = convert_attrs(template, to_json_value)
    for name, variable in template.variables.items():
        _move_encoding_to_attrs(variable, raw_storage.get(name, Storage()), target.zarr_format)
        variable.encoding["compressors"] = make_compressors(target.compression, target.zarr_format)
        if name in shapes:
            variable.encoding["chunks"] = shapes[name].chunks
            if shapes[name].shards:
                variable.encoding["shards"] = shapes[name].shards

    # write_empty: Zarr would leave out a chunk that equals its fill value, and to Zarr all NaNs are equal.
    # safe_chunks: xarray writes no lazy variable here, and each of our blocks consists of whole chunks.
    store = VerbatimZarrStore.open_group(
        MemoryStore(files), mode="w", zarr_format=target.zarr_format, write_empty=True, safe_chunks=False
    )
    if target.zarr_format == 3:
        store.create_array = partial(create_plain_array, files)
    lazy_writes = []
    for write in create_variables(template, store, verbatim=raw_storage.keys()):
        if is_dask_collection(write.values):
            lazy_writes.append(write)
        else:
            _write_whole_array(write.array, np.asarray(write.values), files)
    return lazy_writes


def _write_whole_array(array: zarr.Array, values: np.ndarray, files: dict[str, Buffer]) -> None:
    """Write an array whose store is `files`. Numbers are encoded here, which is several times faster."""
    if values.dtype.kind not in "biufc" or ChunkFormat.from_array(array) is None:
        array[...] = values
        return
    key = tuple(slice(0, size) for size in array.shape)
    for path, encoded in ChunkEncoder(array).encode_files(key, values):
        files[path] = to_buffer(bytes(encoded))


def _move_encoding_to_attrs(variable: xr.Variable, storage: Storage, zarr_format: int) -> None:
    """State in attributes what Zarr has no other way to hold."""
    if storage.default_fill is not None and zarr_format == 2:
        variable.attrs["_FillValue"] = storage.default_fill
    if variable.dtype.kind in "OSTU" and "_FillValue" in variable.attrs:  # xarray could not read it back
        variable.attrs.setdefault("missing_value", to_json_value(variable.attrs.pop("_FillValue")))
    members = get_enum_members(variable.encoding.pop("dtype", None))
    if members:
        variable.attrs.setdefault("flag_values", to_json_value(list(members.values())))
        variable.attrs.setdefault("flag_meanings", " ".join("_".join(name.split()) for name in members))


def _make_missing_value_finite(variable: xr.Variable) -> None:
    """Remove from `missing_value` the numbers that JSON lacks. As text, they would mark no value as missing.

    NaN is missing without a mark. An infinity becomes the `_FillValue`, for which Zarr has a notation, and the
    former `_FillValue` moves to `missing_value`.
    """
    attrs = variable.attrs
    marks = np.ravel(attrs.get("missing_value", []))
    if marks.dtype.kind != "f" or np.isfinite(marks).all():
        return
    remaining = marks[np.isfinite(marks)].tolist()
    if variable.dtype.kind == "f" and np.isinf(marks).any():
        infinity, *others = marks[np.isinf(marks)].tolist()
        others.append(float(attrs.get("_FillValue", math.nan)))
        remaining += [mark for mark in others if mark != infinity and not math.isnan(mark)]
        attrs["_FillValue"] = variable.dtype.type(infinity)
    del attrs["missing_value"]
    if remaining:
        attrs["missing_value"] = remaining if len(remaining) > 1 else remaining[0]
