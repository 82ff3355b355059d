"""Read and decode the chunks of a local Zarr array in the calling thread, straight into the result.

Zarr passes each chunk through its event loop and a pool of threads, and copies it twice. On a disk, that takes
several times as long as the codec. Remote stores stay with Zarr, which waits for many requests at once.
Importing this module imports Zarr.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from math import prod
from typing import NamedTuple

import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest

from xr_mueller._compat.xarray import SliceKey, key_to_ranges
from xr_mueller._engine.runner import available_threads, run_in_threads
from xr_mueller._fs import local
from xr_mueller._io.formats.zarr_codecs import ChunkFormat, make_damage_error
from xr_mueller._io.formats.zarr_store import CheckedStore, make_index_request

_KNOWN_CODECS = {"blosc", "zstd", "gzip", "zlib", "lz4", "crc32c"}
_MIN_BYTES_PER_THREAD = 2**22
# A larger shard is read chunk by chunk, also if all of it is needed. So a read takes little memory beside its result.
_MAX_WHOLE_SHARD_BYTES = 2**25


class _Cell(NamedTuple):
    """A file or a chunk, and what a read takes from it."""

    index: tuple[int, ...]  # on its grid
    source: SliceKey  # the selected values within the cell
    target: SliceKey  # their place in the result


class ChunkReader:
    """A Zarr array as a `LazyReadable`. It gives the values and the errors of Zarr on a `CheckedStore`."""

    def __init__(self, array: zarr.Array, store: CheckedStore, chunk_format: ChunkFormat) -> None:
        self.store = store
        self.format = chunk_format
        self.metadata = array.metadata
        self.key_prefix = f"{array.path}/".lstrip("/")
        self.shape = array.shape
        self.dtype = array.dtype
        self.fill_value = 0 if array.fill_value is None else array.fill_value

    @classmethod
    def for_array(cls, array: zarr.Array, store: CheckedStore) -> ChunkReader | None:
        """Return a reader, or None if the array has to be read by Zarr."""
        is_plain = array.dtype.kind in "biufc" and not getattr(array.metadata, "storage_transformers", ())
        if not (store.fs_path.is_local and is_plain and array.ndim):
            return None
        chunk_format = ChunkFormat.from_array(array)
        if chunk_format is None or not {codec.codec_id for codec in chunk_format.codecs} <= _KNOWN_CODECS:
            return None
        return cls(array, store, chunk_format)

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        positions = key_to_ranges(key, self.shape)
        result = np.empty([len(each) for each in positions], self.dtype, self.format.order)
        files = _list_cells(positions, self.format.file_shape)
        read = self._read_chunks if self.format.framing.inner is None else self._read_shards
        n_threads = min(len(files), result.nbytes // _MIN_BYTES_PER_THREAD)
        n_threads = min(n_threads, available_threads()) if n_threads > 1 else 1
        if n_threads == 1:
            read(files, result=result)
        else:
            shares = [files[first::n_threads] for first in range(n_threads)]
            run_in_threads(partial(read, result=result), shares, n_threads)
        return result

    def _read_chunks(self, files: Sequence[_Cell], result: np.ndarray) -> None:
        decoder = _ChunkDecoder(self.format, self.fill_value)
        for index, source, target in files:
            key = self._get_key(index)
            decoder.decode(key, self._read_file(key), source, result[target])

    def _read_shards(self, files: Sequence[_Cell], result: np.ndarray) -> None:
        decoder = _ChunkDecoder(self.format, self.fill_value)
        for file in files:
            key, part = self._get_key(file.index), result[file.target]
            chunks = _list_cells(key_to_ranges(file.source, self.format.file_shape), self.format.chunk_shape)
            for chunk, data in zip(chunks, self._iter_encoded_chunks(key, chunks), strict=True):
                decoder.decode(key, data, chunk.source, part[chunk.target])

    def _iter_encoded_chunks(self, key: str, chunks: Sequence[_Cell]) -> Iterator[bytes | memoryview | None]:
        """Yield the bytes of some chunks of a shard, or None for a chunk that was never written."""
        chunk_format, framing = self.format, self.format.framing
        shard_bytes = prod(chunk_format.file_shape) * self.dtype.itemsize
        reads_whole = 2 * len(chunks) > framing.chunk_count and shard_bytes <= _MAX_WHOLE_SHARD_BYTES
        data = self._read_file(key) if reads_whole else self.store.read(key, make_index_request(framing))
        if data is None:
            yield from itertools.repeat(None, len(chunks))
            return
        view = memoryview(data)
        file_bytes = len(data) if reads_whole else (self.store.fs_path / key).size()
        spans = framing.parse_index(framing.get_index(view), file_bytes)
        if spans is None:
            raise make_damage_error(key)

        counts = np.floor_divide(chunk_format.file_shape, chunk_format.chunk_shape)
        numbers = np.ravel_multi_index(tuple(zip(*(chunk.index for chunk in chunks), strict=True)), counts)
        for span in map(spans.get, numbers.tolist()):
            if span is None:
                yield None
            elif reads_whole:
                yield view[span]
            else:
                yield self.store.read(key, RangeByteRequest(span.start, span.stop))

    def _get_key(self, index: tuple[int, ...]) -> str:
        return self.key_prefix + self.metadata.encode_chunk_key(index)

    def _read_file(self, key: str) -> bytes | None:
        """Return the content of a file, or None if it was never written."""
        try:
            return local.read_file(f"{self.store.fs_path.path}/{key}")
        except (
            OSError
        ):  # the store finds out whether the file has vanished, and waits for a file that is in use
            return self.store.read(key, None)


class _ChunkDecoder:
    """Decodes chunks for one thread. Those that do not fit the result as they are pass through one buffer."""

    def __init__(self, chunk_format: ChunkFormat, fill_value: object) -> None:
        self.format = chunk_format
        self.fill_value = fill_value

    @cached_property
    def buffer(self) -> np.ndarray:
        return np.empty(self.format.chunk_shape, self.format.dtype, self.format.order)

    def decode(self, key: str, data: bytes | memoryview | None, source: SliceKey, target: np.ndarray) -> None:
        """Write the part `source` of a chunk into `target`. `data` is None for a chunk that was never written."""
        if data is None:
            target[...] = self.fill_value
            return
        chunk_format = self.format
        is_whole_chunk = target.shape == chunk_format.chunk_shape and target.dtype == chunk_format.dtype
        out = target if is_whole_chunk and target.flags[chunk_format.order] else self.buffer
        if not chunk_format.decode(data, out):
            raise make_damage_error(key)
        if out is not target:
            target[...] = out if is_whole_chunk else out[source]


def _list_cells(positions: Sequence[range], shape: Sequence[int]) -> list[_Cell]:
    """Return each cell of a grid that holds some of the selected positions. `shape` is that of a cell."""
    by_axis = [_split_positions(each, size) for each, size in zip(positions, shape, strict=True)]
    return [_Cell(*zip(*parts, strict=True)) for parts in itertools.product(*by_axis)]


def _split_positions(positions: range, size: int) -> list[tuple[int, slice, slice]]:
    """Divide ascending positions among cells of this size. Return the fields of each `_Cell` along this axis.

    >>> _split_positions(range(1, 8, 3), 5)
    [(0, slice(1, 5, 3), slice(0, 2, None)), (1, slice(2, 3, 3), slice(2, 3, None))]
    """
    parts = []
    n_done = 0
    while n_done < len(positions):
        index, offset = divmod(positions[n_done], size)
        count = min(len(positions) - n_done, len(range(offset, size, positions.step)))
        last = offset + (count - 1) * positions.step
        parts.append((index, slice(offset, last + 1, positions.step), slice(n_done, n_done + count)))
        n_done += count
    return parts
