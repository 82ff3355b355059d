"""Refuse a stored chunk that was cut short. Zarr and Blosc would read on past its end, and return noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

_UNWRITTEN = 2**64 - 1
_BLOSC_HEADER = 16


def stored_shape(array: Any) -> tuple[int, ...] | None:
    """Of what one file holds, a chunk or a shard. None if they are uneven."""
    if array.metadata.zarr_format == 2:
        return tuple(array.metadata.chunks)
    return getattr(array.metadata.chunk_grid, "chunk_shape", None)


@dataclass(frozen=True)
class Framing:
    """How the chunks of an array state their length. A shard has an index, and chunks within it."""

    blosc: bool = False
    inner: "Framing | None" = None
    count: int = 0  # of the chunks in a shard
    index_size: int = 0
    index_first: bool = False
    index_type: str = "<u8"

    @classmethod
    def of(cls, array: Any) -> "Framing":
        if array.metadata.zarr_format == 2:
            return cls._of_codecs([*array.filters, *array.compressors], ())
        return cls._of_codecs(array.metadata.codecs, stored_shape(array) or ())

    @classmethod
    def _of_codecs(cls, codecs: Sequence[Any], shape: tuple[int, ...]) -> "Framing":
        last = codecs[-1] if codecs else None
        if type(last).__name__ != "ShardingCodec" or not shape:
            return cls(blosc=type(last).__name__.startswith("Blosc"))
        settings = codecs[-1].to_dict()["configuration"]
        index_codecs = {codec["name"]: codec.get("configuration", {}) for codec in settings["index_codecs"]}
        if not set(index_codecs) <= {"bytes", "crc32c"}:
            return cls()
        if "bytes" not in index_codecs or 0 in settings["chunk_shape"]:
            raise ValueError("the metadata of its shards gives no valid index or chunk shape")
        count = prod(shape) // prod(settings["chunk_shape"])
        return cls(
            inner=cls._of_codecs(codecs[-1].codecs, tuple(settings["chunk_shape"])),
            count=count,
            index_size=16 * count + 4 * ("crc32c" in index_codecs),
            index_first=settings["index_location"] == "start",
            index_type=">u8" if index_codecs["bytes"].get("endian") == "big" else "<u8",
        )

    def is_whole(self, data: bytes | memoryview) -> bool:
        """Whether these are all the bytes of a chunk, or of a shard."""
        if self.inner is None:
            stated = max(int.from_bytes(data[12:16], "little"), _BLOSC_HEADER) if self.blosc else 1
            return len(data) >= stated
        view = memoryview(data)
        spans = self.spans(
            view[: self.index_size] if self.index_first else view[-self.index_size :], len(view)
        )
        return spans is not None and all(self.inner.is_whole(view[start:end]) for start, end in spans)

    def spans(self, index: bytes | memoryview, size: int) -> list[tuple[int, int]] | None:
        """Where the chunks lie in a shard of `size` bytes. None if its index cannot be true."""
        if len(index) != self.index_size:
            return None
        pairs = np.frombuffer(index, self.index_type, 2 * self.count).reshape(-1, 2).tolist()
        spans = [(start, start + length) for start, length in pairs if not start == length == _UNWRITTEN]
        first, last = (self.index_size, size) if self.index_first else (0, size - self.index_size)
        return spans if all(first <= start < end <= last for start, end in spans) else None
