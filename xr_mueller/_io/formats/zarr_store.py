"""A read-only Zarr store that tells a chunk that was never written from one that has vanished or is truncated.

Zarr's own stores answer "no such key" whether the chunk, the array or the whole disk is missing, and Zarr then
returns the fill value. Zarr and Blosc also read past the end of a truncated chunk, and return noise.
`CheckedStore` raises in these cases. Importing this module imports Zarr.
"""

from __future__ import annotations

import asyncio
import posixpath
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from functools import partial
from math import prod
from typing import TYPE_CHECKING, TypeVar

from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest

from xr_mueller._fs.errors import NOT_FOUND_ERRORS, VanishedError, must_propagate
from xr_mueller._fs.path import MAX_CONCURRENT_REQUESTS, ZARR_METADATA_FILES, ZARR_ROOT_FILES, FsPath
from xr_mueller._fs.retry import is_transient
from xr_mueller._fs.threads import get_thread_pool
from xr_mueller._io.checks import count_chunks
from xr_mueller._io.formats.zarr_codecs import Framing, get_file_shape, make_damage_error

if TYPE_CHECKING:
    import zarr
    from zarr.abc.buffer import Buffer, BufferPrototype
    from zarr.abc.store import ByteRequest

MAX_LISTED_CHUNKS = 512
"""If an array has at most this many chunks, they are all listed when it is opened."""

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
            self._metadata[key] = self.read(key, None)
        return self._metadata[key]

    def watch(self, arrays: Iterable[zarr.Array]) -> None:
        """Record which chunks these arrays have now, and how they are encoded, to check later reads against that."""
        new = {array.path: array for array in arrays if array.path not in self._snapshots}
        take_snapshot = partial(_ArraySnapshot, root=self.fs_path)
        if self.fs_path.is_local:
            snapshots: Iterable[_ArraySnapshot] = map(take_snapshot, new.values())
        else:
            snapshots = get_thread_pool("read", MAX_CONCURRENT_REQUESTS).map(take_snapshot, new.values())
        self._snapshots.update(zip(new, snapshots, strict=True))

    def _find_snapshot(self, key: str) -> _ArraySnapshot | None:
        """Return the snapshot of the array of which `key` is a chunk, or None if it is no chunk of a watched array."""
        while key and posixpath.basename(key) not in ZARR_METADATA_FILES:
            key = posixpath.dirname(key)
            if key in self._snapshots:
                return self._snapshots[key]
        return None

    def read(self, key: str, request: ByteRequest | None) -> bytes | None:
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
            raise make_damage_error(key)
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
        pool = None if self.fs_path.is_local else get_thread_pool("read", MAX_CONCURRENT_REQUESTS)
        return await asyncio.get_running_loop().run_in_executor(pool, function, *args)

    async def _run_small_read(self, function: Callable[[str], _Result], key: str) -> _Result:
        """Call a function that reads little. On a disk, waking a thread would take longer than the call."""
        return function(key) if self.fs_path.is_local else await self._run_in_thread(function, key)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is None and posixpath.basename(key) in ZARR_METADATA_FILES:
            data = await self._run_small_read(self.read_metadata, key)
        else:
            data = await self._run_in_thread(self.read, key, byte_range)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, request) for key, request in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self._run_in_thread((self.fs_path / key).is_file)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await self._run_small_read(self._list_group, prefix):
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
