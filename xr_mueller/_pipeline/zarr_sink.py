"""A Zarr store under construction. Its metadata stays in memory until every chunk is written."""

import itertools
import warnings
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import xarray as xr
import zarr
from dask import is_dask_collection
from zarr.codecs import BloscCodec, GzipCodec
from zarr.storage import MemoryStore

from xr_mueller._cube.decode import UNWRITTEN
from xr_mueller._pipeline.encoding import json_value, with_attrs
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.sinks import Verbatim, lay_out
from xr_mueller._pipeline.staging import writing
from xr_mueller._pipeline.target import Target
from xr_mueller._places import disk
from xr_mueller._places.faults import ABSENT
from xr_mueller._places.place import ZARR_METADATA, Place

_LEVELS = {"lz4": 5, "zstd": 1, "zlib": 1}
# With the small blocks that Blosc would choose, Zstandard is slower and gains nothing on LZ4.
_BLOCK_SIZES = {"lz4": 0, "zstd": 2**20}
# CRC-32C is five times as fast, where it is compiled. Machines that differ in this only redo some blocks.
_checksum: Any = google_crc32c.value if google_crc32c.implementation == "c" else zlib.crc32


def _codec(compression: str) -> Any:
    if compression == "none":
        return None
    if compression == "zlib":
        return numcodecs.GZip(_LEVELS[compression])
    return numcodecs.Blosc(
        compression, _LEVELS[compression], numcodecs.Blosc.SHUFFLE, _BLOCK_SIZES[compression]
    )


def _compressors(compression: str, zarr_format: int) -> list[Any] | None:
    """`_codec`, as the metadata of each version names it."""
    codec = _codec(compression)
    if codec is None or zarr_format == 2:
        return codec and [codec]
    if compression == "zlib":
        return [GzipCodec(level=codec.level)]
    return [BloscCodec(cname=codec.cname, clevel=codec.clevel, shuffle="shuffle", blocksize=codec.blocksize)]


class _ChunkWriter:
    """Compresses and stores whole chunks in the task's own thread. Zarr's event loop would hold threads up.

    A chunk of NaN alone is written too, so that a missing file always means missing work.
    """

    def __init__(self, array: Any, folder: Place, compression: str, sync: disk.Sync) -> None:
        self.folder, self.codec, self.sync = folder, _codec(compression), sync
        self.name, self.metadata, self.chunks = array.basename, array.metadata, array.chunks
        version_2 = array.metadata.zarr_format == 2
        self.dtype = array.dtype if version_2 else array.dtype.newbyteorder("<")
        self.order: Any = array.order if version_2 else "C"

    def files(self, key: tuple[slice, ...]) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """The chunks of a block: the name of each, and its place in the block."""
        spans = [
            [
                (start // size, slice(start - span.start, start - span.start + size))
                for start in range(span.start, span.stop, size)
            ]
            for span, size in zip(key, self.chunks, strict=True)
        ]
        for chunk in itertools.product(*spans):
            index = self.metadata.encode_chunk_key(tuple(number for number, _ in chunk))
            yield f"{self.name}/{index}", tuple(part for _, part in chunk)

    def write(self, key: tuple[slice, ...], data: np.ndarray) -> list[int]:
        checksums = []
        for name, part in self.files(key):
            chunk = np.asarray(data[part])
            if chunk.shape != self.chunks:  # at the edge, where Zarr stores a whole chunk too
                lacking = [(0, size - n) for size, n in zip(self.chunks, chunk.shape, strict=True)]
                chunk = np.pad(chunk, lacking, constant_values=self.metadata.fill_value or 0)
            flat = chunk.astype(self.dtype, copy=False).ravel(self.order)
            stored = self.codec.encode(flat) if self.codec else flat.view(np.uint8)
            checksums.append(_checksum(stored))
            self.folder.put(name, stored, self.sync)
        return checksums

    def checksums(self, key: tuple[slice, ...]) -> list[int]:
        try:
            return [_checksum((self.folder / name).read()) for name, _ in self.files(key)]
        except ABSENT:
            return []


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


def _sync(path: str, target_name: str) -> None:
    with writing(target_name):
        disk.sync_tree(path)


class ZarrSink:
    """See `sinks.Sink`. The workers of a `cluster` sync what they write, since no other machine can."""

    def __init__(self, plan: Plan, target: Target, folder: Place, *, cluster: bool) -> None:
        self.place, self.target_name = folder / "result", target.place.name
        self.place.make_folder()
        self.syncer = disk.Syncer()
        self.sync = disk.fsync if cluster else self.syncer
        self.held_back: dict[str, Any] = {}
        self.sizes: dict[str, int] = {}
        template = with_attrs(plan.template, json_value)
        for name, variable in template.variables.items():
            _fit(variable, target.zarr_format)
            variable.encoding["compressors"] = _compressors(target.compression, target.zarr_format)
            if name in plan.chunks:
                variable.encoding["chunks"] = plan.chunks[name]
        memory = MemoryStore(self.held_back)
        with warnings.catch_warnings():
            # Consolidated metadata and fixed-width text are xarray's defaults too.
            warnings.filterwarnings("ignore", "Consolidated metadata|.*does not have a Zarr V3 specification")
            # Zarr would leave out a chunk that equals its fill value, and to it every NaN is the same.
            backend = _Backend.open_group(memory, mode="w", zarr_format=target.zarr_format, write_empty=True)
            pairs = []
            for values, array in lay_out(template, backend):
                if is_dask_collection(values):
                    pairs.append((values, array))
                else:
                    array[...] = values
            zarr.consolidate_metadata(memory)
        self.encoded = {array.basename: source for source, array in pairs}
        self.writers = {
            array.basename: _ChunkWriter(array, self.place, target.compression, self.sync)
            for _, array in pairs
        }

    def writer(self, name: Hashable) -> _ChunkWriter:
        return self.writers[name]

    def survey(self) -> None:
        self.sizes = {name: info["size"] for name, info in self.place.files().items()}

    def holds(self, name: Hashable, key: tuple[slice, ...]) -> bool:
        return all(self.sizes.get(file) for file, _ in self.writers[name].files(key))

    def finish(self, machine: Any) -> None:
        for name in self.sizes:
            if name.endswith(disk.PARTIAL):  # of a writer that was killed
                (self.place / name).remove()
        for name in sorted(self.held_back, key=lambda name: name in ZARR_METADATA):
            self.place.put(name, self.held_back[name].to_bytes(), self.sync)
        self.syncer.finish()
        if self.place.local:
            machine.call(_sync, self.place.path, self.target_name)

    def close(self) -> None:
        self.syncer.close()
