"""A read-only Zarr store that tells a chunk that was never written from one that has vanished or is truncated.

Zarr's own stores answer "no such key" whether the chunk, the array or the whole disk is missing, and Zarr then
returns the fill value. Zarr and Blosc also read past the end of a truncated chunk, and return noise.
`CheckedStore` raises in these cases. Importing this module imports Zarr.
"""

from __future__ import annotations

import asyncio
import os
import posixpath
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from math import prod
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest

from xr_mueller._fs.errors import NOT_FOUND_ERRORS, VanishedError, must_propagate
from xr_mueller._fs.path import MAX_CONCURRENT_REQUESTS, ZARR_METADATA_FILES, ZARR_ROOT_FILES, FsPath
from xr_mueller._fs.retry import is_transient
from xr_mueller._io.checks import count_chunks

if TYPE_CHECKING:
    import zarr
    from zarr.abc.buffer import Buffer, BufferPrototype
    from zarr.abc.store import ByteRequest

MAX_LISTED_CHUNKS = 512
"""If an array has at most this many chunks, they are all listed when it is opened."""

_BLOSC_HEADER_BYTES = 16  # its last four bytes give the size of the compressed chunk
_INDEX_ENTRY_BYTES = 16  # in the index of a shard: the offset and the size of one chunk
_CHECKSUM_BYTES = 4
EMPTY_INDEX_VALUE = 2**64 - 1  # the offset and the size of a chunk that was never written

_Result = TypeVar("_Result")


class CheckedStore(Store):
    """A store over an `FsPath`. Call `watch` for each array before the array is read.

    It has no synchronous methods, so that no setting of Zarr can bypass its checks.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, fs_path: FsPath) -> None:
        super().__init__(read_only=True)
        self.fs_path = fs_path
        self._snapshots: dict[str, _ArraySnapshot] = {}  # by the path of the array
        self._metadata: dict[str, bytes | None] = {}  # each file as it was first read, by its key

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_metadata": {}}  # a worker reads only chunks

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and other.fs_path == self.fs_path

    def __repr__(self) -> str:
        return self.fs_path.display_name

    def read_metadata(self, key: str) -> bytes | None:
        """Return a metadata file, or None if there is none. Each is read only once."""
        if key not in self._metadata:
            self._metadata[key] = self._read(key, None)
        return self._metadata[key]

    def watch(self, arrays: Iterable[zarr.Array]) -> None:
        """Record which chunks these arrays have now, and how they are encoded, to check later reads against that."""
        new = {array.path: array for array in arrays if array.path not in self._snapshots}
        take_snapshot = partial(_ArraySnapshot, root=self.fs_path)
        if self.fs_path.is_local:
            snapshots: Iterable[_ArraySnapshot] = map(take_snapshot, new.values())
        else:
            snapshots = _get_thread_pool(os.getpid()).map(take_snapshot, new.values())
        self._snapshots.update(zip(new, snapshots, strict=True))

    def _find_snapshot(self, key: str) -> _ArraySnapshot | None:
        """Return the snapshot of the array of which `key` is a chunk, or None if it is no chunk of a watched array."""
        while key and posixpath.basename(key) not in ZARR_METADATA_FILES:
            key = posixpath.dirname(key)
            if key in self._snapshots:
                return self._snapshots[key]
        return None

    def _read(self, key: str, request: ByteRequest | None) -> bytes | None:
        """Return the requested bytes of a key, or None if the key was never written. Raise if it has vanished."""
        snapshot = self._find_snapshot(key)
        with suppress(*NOT_FOUND_ERRORS, IsADirectoryError):
            return self._read_complete(key, request, snapshot)

        self._assert_present(snapshot)
        if (self.fs_path / key).is_file():  # it was missing only for a moment
            return self._read_complete(key, request, snapshot)
        # Zarr asks for a range other than the index of a shard only after it has read that index.
        was_in_index = isinstance(request, RangeByteRequest) and not _is_index_request(request, snapshot)
        if was_in_index or (snapshot is not None and key in snapshot.known_keys):
            raise VanishedError(f"the chunk {key} has gone")
        self._assert_present(snapshot)  # the array may have vanished just before the second look for the key
        return None

    def _assert_present(self, snapshot: _ArraySnapshot | None) -> None:
        """Raise if the array has vanished, or the store if there is no `snapshot`.

        A missing key counts as never written only while these are still there.
        """
        if snapshot is None:
            if not self.fs_path.is_zarr():
                raise VanishedError("the store has gone")
            return
        for key in snapshot.sentinel_keys:
            if not (self.fs_path / key).exists():
                raise VanishedError(f"{key} has gone")

    def _read_complete(self, key: str, request: ByteRequest | None, snapshot: _ArraySnapshot | None) -> bytes:
        """Return the requested bytes of a key. Raise if they show that the file is truncated."""
        file = self.fs_path / key
        if request is None:
            data = file.read_bytes()
            is_complete = snapshot is None or snapshot.framing.is_complete(data)
        elif isinstance(request, OffsetByteRequest):
            return file.read_bytes(request.offset)
        else:
            if isinstance(request, RangeByteRequest):
                data = file.read_bytes(request.start, request.end)
                is_complete = len(data) == request.end - request.start
            else:
                data = file.read_bytes(-request.suffix, None)
                is_complete = len(data) == request.suffix
            if is_complete and snapshot is not None and _is_index_request(request, snapshot):
                is_complete = snapshot.framing.parse_index(data, file.size()) is not None
        if not is_complete:
            raise ValueError(f"the chunk {key} is truncated or garbled")
        return data

    def _list_group(self, prefix: str) -> list[str]:
        """Return the names in the folder of a group. Raise if the listing cannot be that of a group."""
        folder = self.fs_path / prefix.strip("/")
        names = folder.listdir()
        # A group has at least its own metadata. But a web server may hide the names that start with a dot.
        if set(names).isdisjoint(ZARR_ROOT_FILES) and not any((folder / name).is_zarr() for name in names):
            raise OSError("its content cannot be listed, and it has no consolidated metadata")
        return names

    async def _run_in_thread(self, function: Callable[..., _Result], *args: object) -> _Result:
        # The event loop's own pool has too few threads to wait on a network.
        pool = None if self.fs_path.is_local else _get_thread_pool(os.getpid())
        return await asyncio.get_running_loop().run_in_executor(pool, function, *args)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is None and posixpath.basename(key) in ZARR_METADATA_FILES:
            data = await self._run_in_thread(self.read_metadata, key)
        else:
            data = await self._run_in_thread(self._read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, request) for key, request in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self._run_in_thread((self.fs_path / key).is_file)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._run_in_thread(self._list_group, prefix):
            yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await self._run_in_thread(self.fs_path.list_files):
            if key.startswith(prefix):
                yield key

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def get_file_shape(array: zarr.Array) -> tuple[int, ...] | None:
    """Return the shape of what one file holds: a shard, or else a chunk. Return None if the grid is irregular."""
    if array.metadata.zarr_format == 2:
        return tuple(array.metadata.chunks)
    return getattr(array.metadata.chunk_grid, "chunk_shape", None)


@cache
def _get_thread_pool(process_id: int) -> ThreadPoolExecutor:
    """Return the pool for remote reads. Each process has its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(MAX_CONCURRENT_REQUESTS, "xr-mueller-read")


class _ArraySnapshot:
    """What was known about an array when it was opened.

    `known_keys` are some or all of the chunks that it had. While all `sentinel_keys` exist, the array is still there.
    """

    def __init__(self, array: zarr.Array, root: FsPath) -> None:
        self.framing = Framing.from_array(array)
        prefix = f"{array.path}/".lstrip("/")
        self.known_keys = {prefix + name for name in _sample_chunk_keys(array, root / array.path)}
        metadata_key = prefix + ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")
        self.sentinel_keys = [metadata_key, *sorted(self.known_keys)[:1]]


def _sample_chunk_keys(array: zarr.Array, folder: FsPath) -> list[str]:
    """Return keys that exist in the folder of an array.

    For a small array, these are all its chunks. For a large one, they are the first and the last chunk, or the
    folder of the chunks if neither was written.
    """
    file_shape = get_file_shape(array) or (1,) * array.ndim
    last_index = tuple(count - 1 for count in count_chunks(array.shape, file_shape))
    corner_keys = {array.metadata.encode_chunk_key(index) for index in ((0,) * array.ndim, last_index)}
    is_small = array.size <= MAX_LISTED_CHUNKS * prod(file_shape)
    try:
        if len(corner_keys) > 1 and is_small and not folder.is_http:
            return [name for name in folder.list_files() if name[-1].isdigit()]
        existing = [key for key in corner_keys if (folder / key).exists()]
        if not existing and (folder / "c").is_dir():
            return ["c"]
        return existing
    except Exception as error:
        if folder.is_local or is_transient(error) or must_propagate(error):
            raise
        return []  # a bucket that may be read, but not listed


def _is_index_request(request: ByteRequest, snapshot: _ArraySnapshot | None) -> bool:
    """Return True if a request asks for exactly the index of a shard."""
    if snapshot is None or snapshot.framing.inner is None:
        return False
    framing = snapshot.framing
    if framing.is_index_first:
        return request == RangeByteRequest(0, framing.index_bytes)
    return request == SuffixByteRequest(framing.index_bytes)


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

    def is_complete(self, data: bytes | memoryview) -> bool:
        """Return False if `data`, which should be a whole chunk or shard, is truncated."""
        if self.inner is None:
            if not self.is_blosc:
                return len(data) > 0
            stated_bytes = int.from_bytes(data[_BLOSC_HEADER_BYTES - 4 : _BLOSC_HEADER_BYTES], "little")
            return len(data) >= max(stated_bytes, _BLOSC_HEADER_BYTES)
        shard = memoryview(data)
        index = shard[: self.index_bytes] if self.is_index_first else shard[-self.index_bytes :]
        ranges = self.parse_index(index, len(shard))
        return ranges is not None and all(self.inner.is_complete(shard[start:end]) for start, end in ranges)

    def parse_index(self, index: bytes | memoryview, shard_bytes: int) -> list[tuple[int, int]] | None:
        """Return the start and end of each written chunk in a shard, or None if they do not all fit in the shard."""
        if len(index) != self.index_bytes:
            return None
        entries = np.frombuffer(index, self.index_dtype, 2 * self.chunk_count).reshape(-1, 2).tolist()
        ranges = [(start, start + size) for start, size in entries if not start == size == EMPTY_INDEX_VALUE]
        if self.is_index_first:
            data_start, data_end = self.index_bytes, shard_bytes
        else:
            data_start, data_end = 0, shard_bytes - self.index_bytes
        return ranges if all(data_start <= start < end <= data_end for start, end in ranges) else None
