"""How the files of a Zarr array are encoded, for the reader and the writer that bypass Zarr's event loop.

A file is a chunk, or a shard of several chunks with an index. Importing this module imports Zarr.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, Literal, TypeAlias

import google_crc32c
import numcodecs
import numpy as np
import zarr
from numcodecs.abc import Codec
from zarr.abc.codec import BytesBytesCodec

from xr_mueller._io.formats import blosc

Compressor: TypeAlias = Codec | BytesBytesCodec  # of Zarr 2, and of Zarr 3

EMPTY_INDEX_VALUE = 2**64 - 1  # the offset and the size of a chunk that was never written

_BLOSC_SHUFFLES = ("noshuffle", "shuffle", "bitshuffle")
_INDEX_ENTRY_BYTES = 16  # in the index of a shard: the offset and the size of one chunk
_CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class ChunkFormat:
    """The encoding of an array whose chunks are its plain values, compressed by codecs of numcodecs."""

    chunk_shape: tuple[int, ...]
    file_shape: tuple[int, ...]
    dtype: np.dtype  # with the byte order of the files
    order: Literal["C", "F"]
    codecs: Sequence[Codec]  # in the order of encoding
    framing: Framing

    @classmethod
    def from_array(cls, array: zarr.Array) -> ChunkFormat | None:
        """Return the format of an array, or None if only Zarr can encode and decode its files."""
        file_shape = get_file_shape(array)
        if file_shape is None or 0 in file_shape or array.filters or not _has_plain_serializer(array):
            return None
        framing = Framing.from_array(array)
        codecs = [to_numcodecs(compressor) for compressor in array.compressors]
        known_codecs = [codec for codec in codecs if codec is not None]
        has_unknown_shards = bool(array.shards) and framing.inner is None
        if has_unknown_shards or len(known_codecs) < len(codecs):
            return None
        if array.metadata.zarr_format == 2:
            return cls(array.chunks, file_shape, array.dtype, array.order, known_codecs, framing)
        return cls(array.chunks, file_shape, array.dtype.newbyteorder("<"), "C", known_codecs, framing)

    @property
    def chunks_per_file(self) -> tuple[int, ...]:
        return tuple(size // chunk for size, chunk in zip(self.file_shape, self.chunk_shape, strict=True))

    def encode(self, chunk: np.ndarray) -> bytes | np.ndarray:
        encoded = chunk.astype(self.dtype, copy=False).ravel(self.order)
        if not self.codecs:
            return encoded.view(np.uint8)
        for codec in self.codecs:
            encoded = codec.encode(encoded)
        return encoded

    @cached_property
    def is_plain_blosc(self) -> bool:
        """Whether Blosc is the only codec."""
        return [type(codec) for codec in self.codecs] == [numcodecs.Blosc]

    def decode(self, data: bytes | memoryview, out: np.ndarray) -> bool:
        """Decode a chunk into a contiguous array in the format's order. Return False if it has another size."""
        if self.is_plain_blosc:
            return blosc.decode_into(data, out)
        if self.codecs and not data:
            return False
        for codec in reversed(self.codecs):
            if isinstance(codec, numcodecs.Blosc) and not blosc.is_complete(data):
                return False
            data = codec.decode(data)
        values = np.frombuffer(data, np.uint8)
        if values.size != out.nbytes:
            return False
        out.ravel(self.order).view(np.uint8)[:] = values
        return True


@dataclass(frozen=True)
class Framing:
    """How the files of an array state their own length, so that a truncated file can be recognized.

    A chunk that Blosc compressed has its length in its header. A shard has an index of the chunks in it. Of any
    other chunk, we know only that it is not empty.
    """

    # Whether Blosc is the last codec.
    is_blosc: bool = False
    # For a shard, the framing of the chunks in it. None for a chunk, which uses none of the fields below.
    inner: Framing | None = None
    # The number of chunks in a shard.
    chunk_count: int = 0
    # The size of the index, with its checksum.
    index_bytes: int = 0
    # Whether the index is at the start of the shard, and not at its end.
    is_index_first: bool = False
    # The type of the offsets and sizes in the index.
    index_dtype: str = "<u8"

    @classmethod
    def from_array(cls, array: zarr.Array) -> Framing:
        if array.metadata.zarr_format == 2:
            return cls._from_codecs([*array.filters, *array.compressors], ())
        return cls._from_codecs(array.metadata.codecs, get_file_shape(array) or ())

    @classmethod
    def _from_codecs(cls, codecs: Sequence[Any], shape: tuple[int, ...]) -> Framing:
        """Return the framing of a chunk or shard of `shape`, which the last of its codecs determines."""
        last_name = type(codecs[-1]).__name__ if codecs else ""
        if last_name != "ShardingCodec" or not shape:
            return cls(is_blosc=last_name.startswith("Blosc"))
        sharding = codecs[-1]
        settings = sharding.to_dict()["configuration"]
        index_codecs = {codec["name"]: codec.get("configuration", {}) for codec in settings["index_codecs"]}
        if not set(index_codecs) <= {"bytes", "crc32c"}:  # an index that we cannot parse
            return cls()
        chunk_shape = tuple(settings["chunk_shape"])
        if "bytes" not in index_codecs or 0 in chunk_shape:
            raise ValueError("the metadata of its shards gives no valid index or chunk shape")
        chunk_count = prod(shape) // prod(chunk_shape)
        checksum_bytes = _CHECKSUM_BYTES if "crc32c" in index_codecs else 0
        return cls(
            inner=cls._from_codecs(sharding.codecs, chunk_shape),
            chunk_count=chunk_count,
            index_bytes=_INDEX_ENTRY_BYTES * chunk_count + checksum_bytes,
            is_index_first=settings["index_location"] == "start",
            index_dtype=">u8" if index_codecs["bytes"].get("endian") == "big" else "<u8",
        )

    @property
    def has_index_checksum(self) -> bool:
        return self.index_bytes > _INDEX_ENTRY_BYTES * self.chunk_count

    def is_complete(self, data: bytes | memoryview) -> bool:
        """Return False if `data`, which should be a whole chunk or shard, is truncated."""
        if self.inner is None:
            return blosc.is_complete(data) if self.is_blosc else len(data) > 0
        shard = memoryview(data)
        index = shard[: self.index_bytes] if self.is_index_first else shard[-self.index_bytes :]
        spans = self.parse_index(index, len(shard))
        return spans is not None and all(self.inner.is_complete(shard[span]) for span in spans.values())

    def parse_index(self, index: bytes | memoryview, shard_bytes: int) -> dict[int, slice] | None:
        """Return where each written chunk lies in a shard, by its number. Return None if the index is damaged."""
        if len(index) != self.index_bytes or (self.has_index_checksum and not _has_valid_checksum(index)):
            return None
        entries = np.frombuffer(index, self.index_dtype, 2 * self.chunk_count).reshape(-1, 2).tolist()
        spans = {
            number: slice(start, start + size)
            for number, (start, size) in enumerate(entries)
            if not start == size == EMPTY_INDEX_VALUE
        }
        if self.is_index_first:
            data_start, data_end = self.index_bytes, shard_bytes
        else:
            data_start, data_end = 0, shard_bytes - self.index_bytes
        all_fit = all(data_start <= span.start < span.stop <= data_end for span in spans.values())
        return spans if all_fit else None

    def encode_index(self, entries: np.ndarray) -> bytes:
        """Return the index of a shard, from the offset and the size of each chunk."""
        return _Crc32c().encode(entries.tobytes()) if self.has_index_checksum else entries.tobytes()


def get_file_shape(array: zarr.Array) -> tuple[int, ...] | None:
    """Return the shape of what one file holds: a shard, or else a chunk. Return None if the grid is irregular."""
    if array.metadata.zarr_format == 2:
        return tuple(array.metadata.chunks)
    return getattr(array.metadata.chunk_grid, "chunk_shape", None)


def make_damage_error(key: str) -> ValueError:
    return ValueError(f"the chunk {key} is truncated or garbled")


def to_numcodecs(compressor: Compressor) -> Codec | None:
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
        return data + google_crc32c.value(data).to_bytes(_CHECKSUM_BYTES, "little")

    def decode(self, buf: bytes | memoryview, out: None = None) -> bytes:
        if not _has_valid_checksum(buf):
            raise ValueError("the checksum of a chunk does not match its content")
        return bytes(buf[:-_CHECKSUM_BYTES])


def _has_valid_checksum(data: bytes | memoryview) -> bool:
    stated = int.from_bytes(data[-_CHECKSUM_BYTES:], "little")
    return google_crc32c.value(bytes(data[:-_CHECKSUM_BYTES])) == stated


def _has_plain_serializer(array: zarr.Array) -> bool:
    """Return True if a Zarr 3 chunk is its values in little-endian order. In Zarr 2, the dtype has the byte order."""
    if array.serializer is None:
        return True
    description: dict[str, Any] = array.serializer.to_dict()
    return description["name"] == "bytes" and description.get("configuration", {}).get("endian") != "big"
