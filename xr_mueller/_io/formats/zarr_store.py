"""A Zarr store that tells a chunk that was never written from one that has gone, or was cut short.

Zarr's own stores answer "no such key" whether the chunk, the array or the whole disk is missing, and Zarr
then fills in "no data". This one has no synchronous methods, so no setting of Zarr reads around it.
"""

import asyncio
import os
import posixpath
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from xr_mueller._fs.errors import NOT_FOUND_ERRORS, VanishedError, is_transient, must_propagate
from xr_mueller._fs.path import MAX_CONCURRENT_REQUESTS, ZARR_METADATA, ZARR_ROOTS, FsPath

# ---
# Refuse a stored chunk that was cut short. Zarr and Blosc would read on past its end, and return noise.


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


# ---
# A Zarr store that tells a chunk that was never written from one that has gone, or was cut short.
#
# Zarr's own stores answer "no such key" whether the chunk, the array or the whole disk is missing, and Zarr
# then fills in "no data". This one has no synchronous methods, so no setting of Zarr reads around it.


MAX_LISTED_CHUNKS = 512  # chunks up to which an array is listed when it is opened


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(MAX_CONCURRENT_REQUESTS, "xr-mueller-read")


class _Watched:
    """An array as it was opened. `seen` are keys that it had, and `witnesses` show that it is still there."""

    def __init__(self, array: Any, root: FsPath) -> None:
        self.framing, prefix = Framing.of(array), f"{array.path}/".lstrip("/")
        self.seen = {prefix + name for name in self._chunks(array, root / array.path)}
        metadata = prefix + ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")
        self.witnesses = [metadata, *sorted(self.seen)[:1]]

    @staticmethod
    def _chunks(array: Any, folder: FsPath) -> list[str]:
        """All chunks of a small array; of a large one, the first and the last, or else their folder."""
        shape = stored_shape(array) or (1,) * array.ndim
        grid = [-(-size // max(1, step)) for size, step in zip(array.shape, shape, strict=True)]
        ends = {array.metadata.encode_chunk_key(tuple((n - 1) * end for n in grid)) for end in (0, 1)}
        try:
            if len(ends) > 1 and array.size <= MAX_LISTED_CHUNKS * prod(shape) and not folder.is_http:
                return [name for name in folder.list_files() if name[-1].isdigit()]
            found = [name for name in ends if (folder / name).exists()]
            return found or ["c"] * (folder / "c").is_dir()
        except Exception as error:
            if folder.is_local or is_transient(error) or must_propagate(error):
                raise
            return []  # a bucket that may be read but not listed


class CheckedStore(Store):
    """Reads a place. Tell it to `watch` each array before that is read."""

    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, place: FsPath) -> None:
        super().__init__(read_only=True)
        self.place = place
        self.arrays: dict[str, _Watched] = {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and other.place == self.place

    def __repr__(self) -> str:
        return self.place.name

    def watch(self, arrays: Iterable[Any]) -> None:
        new = {array.path: array for array in arrays if array.path not in self.arrays}
        each = map if self.place.is_local else _pool(os.getpid()).map
        self.arrays.update(zip(new, each(partial(_Watched, root=self.place), new.values()), strict=True))

    def _array_of(self, key: str) -> _Watched | None:
        """The array of which this is a chunk."""
        while key and posixpath.basename(key) not in ZARR_METADATA:
            if (key := posixpath.dirname(key)) in self.arrays:
                return self.arrays[key]
        return None

    def _read(self, key: str, request: Any) -> bytes | None:
        array = self._array_of(key)
        with suppress(*NOT_FOUND_ERRORS, IsADirectoryError):
            return self._checked(key, request, array)
        # Only chunks that the index of a shard lists are asked for by a range that starts after it.
        listed = isinstance(request, RangeByteRequest) and not self._is_index(request, array)
        self._vouch(array)
        if (self.place / key).is_file():  # it was away for a moment
            return self._checked(key, request, array)
        if listed or (array and key in array.seen):
            raise VanishedError(f"the chunk {key} has gone")
        self._vouch(array)
        return None

    def _vouch(self, array: _Watched | None) -> None:
        """A key may be taken as never written only while what surrounds it is there."""
        if array is None and not self.place.is_zarr():
            raise VanishedError("the store has gone")
        for key in array.witnesses if array else ():
            if not (self.place / key).exists():
                raise VanishedError(f"{key} has gone")

    @staticmethod
    def _is_index(request: Any, array: _Watched | None) -> bool:
        if array is None or request is None or array.framing.inner is None:
            return False
        if array.framing.index_first:
            return request == RangeByteRequest(0, array.framing.index_size)
        return getattr(request, "suffix", None) == array.framing.index_size

    def _checked(self, key: str, request: Any, array: _Watched | None) -> bytes:
        file = self.place / key
        if request is None:
            data = file.read_bytes()
            whole = array is None or array.framing.is_whole(data)
        elif isinstance(request, OffsetByteRequest):
            data, whole = file.read_bytes(request.offset), True
        else:
            ranged = isinstance(request, RangeByteRequest)
            start, end = (request.start, request.end) if ranged else (-request.suffix, None)
            data = file.read_bytes(start, end)
            whole = len(data) == (end or 0) - start
            if whole and array and self._is_index(request, array):
                whole = array.framing.spans(data, file.size()) is not None
        if not whole:
            raise ValueError(f"the chunk {key} is truncated or garbled")
        return data

    def _children(self, prefix: str) -> list[str]:
        folder = self.place / prefix.strip("/")
        names = folder.listdir()
        # A group has at least its own metadata, though a web server may hide names that start with a dot.
        if not set(names) & set(ZARR_ROOTS) and not any((folder / name).is_zarr() for name in names):
            raise OSError("its content cannot be listed, and it has no consolidated metadata")
        return names

    async def _in_thread(self, function: Callable[..., Any], *args: Any) -> Any:
        # The loop's own pool is too small to wait on a network.
        pool = None if self.place.is_local else _pool(os.getpid())
        return await asyncio.get_running_loop().run_in_executor(pool, function, *args)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data = await self._in_thread(self._read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return await asyncio.gather(*(self.get(key, prototype, request) for key, request in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self._in_thread((self.place / key).is_file)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._in_thread(self._children, prefix):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await self._in_thread(self.place.list_files):
            if key.startswith(prefix):
                yield key

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
