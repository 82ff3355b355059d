"""A Zarr store under construction. Its metadata stays in memory until every chunk is written."""

import itertools
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numcodecs
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, GzipCodec
from zarr.storage import MemoryStore

from xr_mueller._pipeline.encoding import json_value, with_attrs
from xr_mueller._pipeline.sinks import lay_out
from xr_mueller._pipeline.target import Target
from xr_mueller._stores.place import PARTIAL, ZARR_METADATA, Place

_LEVELS = {"lz4": 5, "zstd": 1, "zlib": 1}
# With the small blocks that Blosc would choose, Zstandard is slower and gains nothing on LZ4.
_BLOCK_SIZES = {"lz4": 0, "zstd": 2**20}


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

    def __init__(self, array: Any, folder: Place, compression: str) -> None:
        self.folder, self.codec = folder, _codec(compression)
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

    def write(self, key: tuple[slice, ...], data: np.ndarray) -> None:
        for name, part in self.files(key):
            chunk = np.asarray(data[part])
            if chunk.shape != self.chunks:  # at the edge, where Zarr stores a whole chunk too
                chunk = np.pad(
                    chunk,
                    [(0, size - n) for size, n in zip(self.chunks, chunk.shape, strict=True)],
                    constant_values=self.metadata.fill_value or 0,
                )
            flat = chunk.astype(self.dtype, copy=False).ravel(self.order)
            self.folder.put(name, self.codec.encode(flat) if self.codec else flat.view(np.uint8).data)


class ZarrSink:
    """See `sinks.Sink`."""

    def __init__(
        self, template: xr.Dataset, chunks: Mapping[Hashable, tuple[int, ...]], target: Target, folder: Place
    ) -> None:
        self.place = folder / "result"
        self.held_back: dict[str, Any] = {}
        self.sizes: dict[str, int] = {}
        template = with_attrs(template, json_value)
        for name, variable in template.variables.items():
            variable.encoding["compressors"] = _compressors(target.compression, target.zarr_format)
            if name in chunks:
                variable.encoding["chunks"] = chunks[name]
        memory = MemoryStore(self.held_back)
        with warnings.catch_warnings():
            # Consolidated metadata and fixed-width text are xarray's defaults too.
            warnings.filterwarnings("ignore", "Consolidated metadata|.*does not have a Zarr V3 specification")
            backend = xr.backends.ZarrStore.open_group(memory, mode="w", zarr_format=target.zarr_format)
            pairs = lay_out(template, backend)
            zarr.consolidate_metadata(memory)
        self.encoded = {array.basename: source for source, array in pairs}
        self.writers = {
            array.basename: _ChunkWriter(array, self.place, target.compression) for _, array in pairs
        }

    def writer(self, name: Hashable) -> _ChunkWriter:
        return self.writers[name]

    def survey(self) -> None:
        self.sizes = {name: info["size"] for name, info in self.place.files().items()}

    def holds(self, name: Hashable, key: tuple[slice, ...]) -> bool:
        return all(self.sizes.get(file) for file, _ in self.writers[name].files(key))

    def finish(self, machine: Any) -> None:
        for name in self.sizes:
            if name.endswith(PARTIAL):  # of a writer that was killed
                (self.place / name).remove()
        for name in sorted(self.held_back, key=lambda name: name in ZARR_METADATA):
            self.place.put(name, self.held_back[name].to_bytes())

    def close(self) -> None:
        pass
