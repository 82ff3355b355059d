"""A Zarr store under construction. Its metadata stays in memory until every chunk is written."""

import json
import os
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import xarray as xr
import zarr
from dask import is_dask_collection
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from xr_mueller._core.coding import UNWRITTEN
from xr_mueller._fs import atomic
from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.path import ZARR_METADATA, FsPath
from xr_mueller._pipeline.encoding import json_value, make_missing_value_finite, strict_metadata, with_attrs
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.target import Target
from xr_mueller._pipeline.transaction import wrap_write_errors
from xr_mueller._pipeline.writers.base import Verbatim, lay_out
from xr_mueller._pipeline.writers.zarr_chunks import ChunkWriter, compressors


class _Backend(Verbatim, xr.backends.ZarrStore):
    kinds = "biufcmM"


def _fit(variable: xr.Variable, zarr_format: int) -> None:
    """Say in attributes what Zarr has no other way to hold."""
    if (unwritten := variable.encoding.pop(UNWRITTEN, None)) is not None and zarr_format == 2:
        variable.attrs["_FillValue"] = unwritten
    if variable.dtype.kind in "OSTU" and "_FillValue" in variable.attrs:  # xarray could not read it back
        variable.attrs.setdefault("missing_value", json_value(variable.attrs.pop("_FillValue")))
    if members := (getattr(variable.encoding.pop("dtype", None), "metadata", None) or {}).get("enum"):
        variable.attrs.setdefault("flag_values", json_value(list(members.values())))
        variable.attrs.setdefault("flag_meanings", " ".join("_".join(name.split()) for name in members))


def _make_json_strict(files: dict[str, Any]) -> None:
    """Correct the metadata among these files. Those that need no correction keep their bytes."""
    for name, buffer in files.items():
        if name.rpartition("/")[2] in ZARR_METADATA:
            document = json.loads(buffer.to_bytes())
            strict = strict_metadata(document)
            if strict != document:
                text = json.dumps(strict, indent=2)
                files[name] = default_buffer_prototype().buffer.from_bytes(text.encode())


def _sync(path: str, target_name: str) -> None:
    with wrap_write_errors(target_name):
        for leftover in [each for each, _ in atomic.walk(path) if each.endswith(atomic.PARTIAL_SUFFIX)]:
            with suppress(*NOT_FOUND_ERRORS):
                os.remove(leftover)  # of a writer that was killed
        atomic.sync_tree(path)


def laid_out(
    template: xr.Dataset, chunks: Mapping[Hashable, Any], target: Target, files: dict[str, Any]
) -> list[tuple[Any, Any]]:
    """Put all but the lazy variables into `files`. Returns those, encoded, each with its array."""
    template = template.copy()
    for variable in template.variables.values():
        make_missing_value_finite(variable)
    template = with_attrs(template, json_value)
    for name, variable in template.variables.items():
        _fit(variable, target.zarr_format)
        variable.encoding["compressors"] = compressors(target.compression, target.zarr_format)
        if name in chunks:
            variable.encoding["chunks"] = chunks[name]
    # Zarr would leave out a chunk that equals its fill value, and to it every NaN is the same.
    # xarray writes no lazy variable, so it need not match dask's chunks: each block is of whole chunks.
    backend = _Backend.open_group(
        MemoryStore(files), mode="w", zarr_format=target.zarr_format, write_empty=True, safe_chunks=False
    )
    pairs = []
    for values, array in lay_out(template, backend):
        if is_dask_collection(values):
            pairs.append((values, array))
        else:
            array[...] = values
    return pairs


class ZarrSink:
    """See `sinks.Sink`. The workers of a `cluster` sync what they write, since no other machine can."""

    def __init__(self, plan: Plan, target: Target, folder: FsPath, *, cluster: bool) -> None:
        self.place, self.target_name = folder / "result", target.place.name
        self.place.mkdir()
        self.syncer = atomic.BackgroundSyncer()
        self.sync = atomic.fsync if cluster else self.syncer
        self.held_back: dict[str, Any] = {}
        self.filled: set[str] = set()
        self.partial_files: list[str] = []
        self.encoded: dict[Any, Any] = {}
        self.writers: dict[Hashable, ChunkWriter] = {}
        with warnings.catch_warnings():
            # Consolidated metadata and fixed-width text are xarray's defaults too.
            warnings.filterwarnings("ignore", "Consolidated metadata|.*does not have a Zarr V3 specification")
            self._lay_out(plan, target)
            _make_json_strict(self.held_back)  # a target that grows brings its own metadata
            zarr.consolidate_metadata(MemoryStore(self.held_back))

    def _lay_out(self, plan: Plan, target: Target) -> None:
        for values, array in laid_out(plan.template, plan.chunks, target, self.held_back):
            self.encoded[array.basename] = values
            self.writers[array.basename] = ChunkWriter(array, self.place, self.sync)

    def writer(self, name: Hashable) -> ChunkWriter:
        return self.writers[name]

    def survey(self) -> None:
        if not self.place.is_local:  # a listing takes a thousandth of the requests
            files = self.place.list_file_info()
            self.filled = {name for name, info in files.items() if info["size"]}
            self.partial_files = [name for name in files if name.endswith(atomic.PARTIAL_SUFFIX)]

    def holds(self, name: Hashable, key: tuple[slice, ...]) -> bool:
        files = (file for file, _ in self.writers[name].files(key))
        if not self.place.is_local:
            return self.filled.issuperset(files)
        try:
            return all(os.path.getsize(f"{self.place.path}/{file}") for file in files)
        except NOT_FOUND_ERRORS:
            return False

    def finish(self, machine: Any) -> None:
        for name in sorted(self.held_back, key=lambda name: name in ZARR_METADATA):
            self.place.write_bytes(name, self.held_back[name].to_bytes(), self.sync)
        self.syncer.finish()
        if self.place.is_local:
            machine.call(_sync, self.place.path, self.target_name)
        for name in self.partial_files:  # of a writer that was killed
            (self.place / name).remove()

    def close(self) -> None:
        self.syncer.close()
