"""Compress and store the chunks or the shards of a Zarr array, without going through Zarr."""

import itertools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import google_crc32c
import numcodecs
import numpy as np
import zarr
from numcodecs.abc import Codec
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import BloscCodec, GzipCodec

from xr_mueller._compat.xarray import LazyReadable, SliceKey
from xr_mueller._errors import MuellerError
from xr_mueller._fs.atomic import SyncFunction
from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.path import FsPath
from xr_mueller._io.formats.zarr_store import EMPTY_INDEX_VALUE, Framing

Compressor: TypeAlias = Codec | BytesBytesCodec  # of Zarr 2, and of Zarr 3

_COMPRESSION_LEVELS = {"lz4": 5, "zstd": 1, "zlib": 1}
# 0 lets Blosc choose. With the small blocks that it chooses, Zstandard is slower and gains nothing on LZ4.
_BLOSC_BLOCK_BYTES = {"lz4": 0, "zstd": 2**20}
_BLOSC_SHUFFLES = ("noshuffle", "shuffle", "bitshuffle")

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
    codec = _to_numcodecs(compressors[0]) if compressors else None
    if codec is None:
        return "none"
    config = codec.get_config()
    algorithm = config.get("cname", config["id"])
    return {"gzip": "zlib", "zlib": "zlib", "zstd": "zstd", "crc32c": "none"}.get(algorithm, "lz4")


def _to_numcodecs(compressor: Compressor) -> Codec | None:
    """Return a compressor of either Zarr version as a codec of numcodecs, or None if we do not know it."""
    if isinstance(compressor, Codec):
        return compressor
    description: dict[str, Any] = compressor.to_dict()
    name, settings = description.get("name"), description.get("configuration", {})
    if name == "blosc":
        shuffle = _BLOSC_SHUFFLES.index(settings["shuffle"])
        return numcodecs.Blosc(settings["cname"], settings["clevel"], shuffle, settings["blocksize"])
    if name in ("gzip", "zstd"):
        return numcodecs.get_codec({"id": name, **settings})
    return _Crc32c() if name == "crc32c" else None


class _Crc32c(Codec):
    """Appends a checksum, as Zarr 3 does. numcodecs has this codec only where a further package is installed."""

    codec_id = "crc32c"

    def encode(self, buf: bytes | np.ndarray) -> bytes:
        data = bytes(buf.view(np.uint8) if isinstance(buf, np.ndarray) else buf)
        return data + google_crc32c.value(data).to_bytes(4, "little")

    def decode(self, buf: bytes, out: None = None) -> bytes:
        return buf[:-4]


class ChunkWriter:
    """An `ArrayWriter` that encodes and stores whole files in the calling thread. A file is a chunk or a shard.

    Zarr's own writing passes through one event loop, which would hold up the threads. A chunk that has only NaN is
    written too, so that a missing file always means missing work. In an append, a block may start inside a file.
    The start of that file then comes from `existing`, the array as it was before.
    """

    def __init__(
        self, array: zarr.Array, store: FsPath, sync: SyncFunction, existing: LazyReadable | None = None
    ) -> None:
        self.store = store
        self.sync = sync
        self.existing = existing
        self.name = array.basename
        self.metadata = array.metadata
        self.chunks = array.chunks
        self.file_shape = array.shards or array.chunks
        self.framing = Framing.from_array(array)

        codecs = [_to_numcodecs(compressor) for compressor in array.compressors]
        has_unknown_shards = bool(array.shards) and self.framing.inner is None
        if has_unknown_shards or array.filters or None in codecs or not _has_plain_serializer(array):
            raise MuellerError(
                f"Another program has stored {self.name!r} with codecs that xr-mueller does not write. "
                "Copy the target with 'xr-mueller convert', and append to the copy."
            )
        self.codecs = [codec for codec in codecs if codec is not None]
        is_version_2 = array.metadata.zarr_format == 2
        self.dtype = array.dtype if is_version_2 else array.dtype.newbyteorder("<")
        self.order = array.order if is_version_2 else "C"

    def iter_files(self, key: SliceKey) -> Iterator[tuple[str, SliceKey]]:
        """Yield the path and the region of each file that a block touches. Regions end where the block ends."""
        for index, region in _iter_cells(key, self.file_shape):
            yield f"{self.name}/{self.metadata.encode_chunk_key(index)}", region

    def write(self, key: SliceKey, data: np.ndarray) -> list[int]:
        checksums = []
        for path, region in self.iter_files(key):
            if self.framing.inner is None:
                encoded = self._encode(self._assemble_chunk(region, key, data))
            else:
                encoded = self._encode_shard(region, key, data)
            checksums.append(_compute_checksum(encoded))
            self.store.write_child(path, encoded, self.sync)
        return checksums

    def read_checksums(self, key: SliceKey) -> list[int]:
        try:
            return [_compute_checksum((self.store / path).read_bytes()) for path, _ in self.iter_files(key)]
        except NOT_FOUND_ERRORS:
            return []

    def _encode_shard(self, region: SliceKey, block_key: SliceKey, block: np.ndarray) -> bytes:
        """Return the shard at `region`: its chunks, and the index of their offsets and sizes."""
        framing = self.framing
        counts = [size // chunk_size for size, chunk_size in zip(self.file_shape, self.chunks, strict=True)]
        index = np.full((*counts, 2), EMPTY_INDEX_VALUE, framing.index_dtype)
        parts: list[Any] = []
        offset = framing.index_bytes if framing.is_index_first else 0
        for chunk_index, chunk_region in _iter_cells(region, self.chunks):
            parts.append(self._encode(self._assemble_chunk(chunk_region, block_key, block)))
            index[tuple(np.mod(chunk_index, counts))] = offset, len(parts[-1])
            offset += len(parts[-1])
        has_checksum = framing.index_bytes > index.nbytes
        encoded_index = _Crc32c().encode(index.tobytes()) if has_checksum else index.tobytes()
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
        if chunk.shape != self.chunks:  # at the edge of the array, where Zarr stores a whole chunk too
            padding = [(0, size - length) for size, length in zip(self.chunks, chunk.shape, strict=True)]
            chunk = np.pad(chunk, padding, constant_values=self.metadata.fill_value or 0)
        return chunk

    def _encode(self, chunk: np.ndarray) -> bytes | np.ndarray:
        encoded = chunk.astype(self.dtype, copy=False).ravel(self.order)
        if not self.codecs:
            return encoded.view(np.uint8)
        for codec in self.codecs:
            encoded = codec.encode(encoded)
        return encoded


def _iter_cells(key: SliceKey, shape: Sequence[int]) -> Iterator[tuple[tuple[int, ...], SliceKey]]:
    """Yield the index and the region of each cell of a grid that `key` touches. Regions end where `key` ends."""
    spans_by_axis = []
    for span, size in zip(key, shape, strict=True):
        starts = range(span.start - span.start % size, span.stop, size)
        spans_by_axis.append([slice(start, min(span.stop, start + size)) for start in starts])
    for region in itertools.product(*spans_by_axis):
        yield tuple(span.start // size for span, size in zip(region, shape, strict=True)), region


def _has_plain_serializer(array: zarr.Array) -> bool:
    """Return True if a Zarr 3 chunk is its values in little-endian order. In Zarr 2, the dtype has the byte order."""
    if array.serializer is None:
        return True
    description: dict[str, Any] = array.serializer.to_dict()
    return description["name"] == "bytes" and description.get("configuration", {}).get("endian") != "big"
