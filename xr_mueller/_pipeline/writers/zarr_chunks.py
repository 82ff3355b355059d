"""Compress and store the chunks or the shards of a Zarr array, without going through Zarr."""

import itertools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import zarr
from zarr.codecs import BloscCodec, GzipCodec

from xr_mueller._compat.xarray import LazyReadable, SliceKey
from xr_mueller._errors import MuellerError
from xr_mueller._fs.atomic import SyncFunction
from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.path import FsPath
from xr_mueller._io.formats.zarr_codecs import EMPTY_INDEX_VALUE, ChunkFormat, Compressor, to_numcodecs

_COMPRESSION_LEVELS = {"lz4": 5, "zstd": 1, "zlib": 1}
# 0 lets Blosc choose. With the small blocks that it chooses, Zstandard is slower and gains nothing on LZ4.
_BLOSC_BLOCK_BYTES = {"lz4": 0, "zstd": 2**20}

# CRC-32C is five times as fast, where it is compiled. If two machines differ in this, some blocks are redone.
_compute_checksum: Callable[..., int] = (
    google_crc32c.value if google_crc32c.implementation == "c" else zlib.crc32
)


def make_compressors(compression: str, zarr_format: int) -> list[Compressor] | None:
    """Return the value for the encoding "compressors"."""
    if compression == "none":
        return None
    level = _COMPRESSION_LEVELS[compression]
    if compression == "zlib":
        # The NetCDF library, which reads Zarr 2, has no gzip codec. Zarr 3 has no zlib codec.
        return [numcodecs.Zlib(level) if zarr_format == 2 else GzipCodec(level=level)]
    settings: dict[str, Any] = {
        "cname": compression,
        "clevel": level,
        "blocksize": _BLOSC_BLOCK_BYTES[compression],
    }
    if zarr_format == 2:
        return [numcodecs.Blosc(shuffle=1, **settings)]
    return [BloscCodec(shuffle="shuffle", **settings)]


def get_compression_name(compressors: Sequence[Compressor] | None) -> str:
    """Return the inverse of `make_compressors`. For another program's compressor, return our closest choice."""
    codec = to_numcodecs(compressors[0]) if compressors else None
    if codec is None:
        return "none"
    config = codec.get_config()
    algorithm = config.get("cname", config["id"])
    return {"gzip": "zlib", "zlib": "zlib", "zstd": "zstd", "crc32c": "none"}.get(algorithm, "lz4")


class ChunkWriter:
    """An `ArrayWriter` that encodes and stores whole files in the calling thread. A file is a chunk or a shard.

    Zarr's own writing passes through one event loop, which would hold up the threads. For `existing`, see
    `ChunkEncoder`.
    """

    def __init__(
        self, array: zarr.Array, store: FsPath, sync: SyncFunction, existing: LazyReadable | None = None
    ) -> None:
        self.encoder = ChunkEncoder(array, existing)
        self.store = store
        self.sync = sync

    def write(self, key: SliceKey, data: np.ndarray) -> list[int]:
        checksums = []
        for path, encoded in self.encoder.encode_files(key, data):
            checksums.append(_compute_checksum(encoded))
            self.store.write_child(path, encoded, self.sync)
        return checksums

    def read_checksums(self, key: SliceKey) -> list[int]:
        paths = [self.store / path for path, _ in self.encoder.iter_files(key)]
        try:
            return [_compute_checksum(path.read_bytes()) for path in paths]
        except NOT_FOUND_ERRORS:
            return []


class ChunkEncoder:
    """Turns the blocks of an array into the content of its files.

    A chunk that has only NaN gets a file too, so that a missing file always means missing work. In an append, a block
    may start inside a file. The start of that file then comes from `existing`, the array as it was before.
    """

    def __init__(self, array: zarr.Array, existing: LazyReadable | None = None) -> None:
        self.existing = existing
        self.name = array.basename
        self.metadata = array.metadata
        chunk_format = ChunkFormat.from_array(array)
        if chunk_format is None:
            raise MuellerError(
                f"Another program has stored {self.name!r} with codecs that xr-mueller does not write. "
                "Copy the target with 'xr-mueller convert', and append to the copy."
            )
        self.format = chunk_format

    def iter_files(self, key: SliceKey) -> Iterator[tuple[str, SliceKey]]:
        """Yield the path and the region of each file that a block touches. Regions end where the block ends."""
        for index, region in _iter_cells(key, self.format.file_shape):
            yield f"{self.name}/{self.metadata.encode_chunk_key(index)}", region

    def encode_files(self, key: SliceKey, block: np.ndarray) -> Iterator[tuple[str, bytes | np.ndarray]]:
        """Yield the path and the content of each file that a block touches."""
        for path, region in self.iter_files(key):
            if self.format.framing.inner is None:
                yield path, self.format.encode(self._assemble_chunk(region, key, block))
            else:
                yield path, self._encode_shard(region, key, block)

    def _encode_shard(self, region: SliceKey, block_key: SliceKey, block: np.ndarray) -> bytes:
        """Return the shard at `region`: its chunks, and the index of their offsets and sizes."""
        framing = self.format.framing
        counts = self.format.chunks_per_file
        index = np.full((*counts, 2), EMPTY_INDEX_VALUE, framing.index_dtype)
        parts: list[Any] = []
        offset = framing.index_bytes if framing.is_index_first else 0
        for chunk_index, chunk_region in _iter_cells(region, self.format.chunk_shape):
            parts.append(self.format.encode(self._assemble_chunk(chunk_region, block_key, block)))
            index[tuple(np.mod(chunk_index, counts))] = offset, len(parts[-1])
            offset += len(parts[-1])
        encoded_index = framing.encode_index(index)
        return b"".join([encoded_index, *parts] if framing.is_index_first else [*parts, encoded_index])

    def _assemble_chunk(self, region: SliceKey, block_key: SliceKey, block: np.ndarray) -> np.ndarray:
        """Return the whole chunk at `region`: its part of the block, any existing values before that, and padding."""
        pairs = list(zip(region, block_key, strict=True))
        in_block = tuple(
            slice(max(0, own.start - span.start), max(0, own.stop - span.start)) for own, span in pairs
        )
        chunk = np.asarray(block[in_block])
        for axis, (own, span) in enumerate(pairs):
            if own.start < span.start:
                assert self.existing is not None
                before_block = (
                    *region[:axis],
                    slice(own.start, min(own.stop, span.start)),
                    *region[axis + 1 :],
                )
                chunk = np.concatenate([self.existing[before_block], chunk], axis)
        if chunk.shape != self.format.chunk_shape:
            # At the edge of the array, Zarr stores a whole chunk too.
            padding = [
                (0, size - length) for size, length in zip(self.format.chunk_shape, chunk.shape, strict=True)
            ]
            chunk = np.pad(chunk, padding, constant_values=self.metadata.fill_value or 0)
        return chunk


def _iter_cells(key: SliceKey, shape: Sequence[int]) -> Iterator[tuple[tuple[int, ...], SliceKey]]:
    """Yield the index and the region of each cell of a grid that `key` touches. Regions end where `key` ends."""
    spans_by_axis = []
    for span, size in zip(key, shape, strict=True):
        starts = range(span.start - span.start % size, span.stop, size)
        spans_by_axis.append([slice(start, min(span.stop, start + size)) for start in starts])
    for region in itertools.product(*spans_by_axis):
        yield tuple(span.start // size for span, size in zip(region, shape, strict=True)), region
