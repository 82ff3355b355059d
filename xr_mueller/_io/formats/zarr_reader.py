"""Read and decode the chunks of a local Zarr array in the calling thread, straight into the result.

Zarr passes each chunk through its event loop and a pool of threads, and copies it twice. On a disk, that takes
several times as long as the codec. Remote stores stay with Zarr, which waits for many requests at once.
Importing this module imports Zarr.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import closing
from functools import cached_property, partial
from math import prod
from typing import NamedTuple

import numpy as np
import zarr

from xr_mueller._compat.xarray import SliceKey, key_to_ranges
from xr_mueller._engine.runner import available_threads, run_in_threads
from xr_mueller._fs.local import OpenFile, read_once
from xr_mueller._io.formats import blosc
from xr_mueller._io.formats.zarr_codecs import ChunkFormat, make_damage_error
from xr_mueller._io.formats.zarr_store import CheckedStore

_KNOWN_CODECS = {"blosc", "zstd", "gzip", "zlib", "lz4", "crc32c"}
_MIN_BYTES_PER_THREAD = 2**22


class _Cell(NamedTuple):
    """A file or a chunk, and what a read takes from it."""

    grid_index: tuple[int, ...]
    source: SliceKey  # the selected values within the cell
    target: SliceKey  # their place in the result


class ChunkReader:
    """A Zarr array as a `LazyReadable`. It gives the values and the errors of Zarr on a `CheckedStore`."""

    def __init__(self, array: zarr.Array, store: CheckedStore, chunk_format: ChunkFormat) -> None:
        self.store = store
        self.format = chunk_format
        self.metadata = array.metadata
        self.folder = f"{store.fs_path.path}/"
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
        n_threads = min(len(files), result.nbytes // _MIN_BYTES_PER_THREAD)
        n_threads = min(n_threads, available_threads()) if n_threads > 1 else 1
        if n_threads == 1:
            self._read_files(files, result)
        else:
            shares = [files[first::n_threads] for first in range(n_threads)]
            run_in_threads(partial(self._read_files, result=result), shares, n_threads)
        return result

    def _read_files(self, cells: Sequence[_Cell], result: np.ndarray) -> None:
        decoder = _ChunkDecoder(self.format)
        has_small_files = decoder.is_small_blosc and self.format.framing.inner is None
        for index, source, target in cells:
            key = self.key_prefix + self.metadata.encode_chunk_key(index)
            part = result[target]
            if not (has_small_files and decoder.try_small_file(self.folder + key, source, part)):
                self._read_file(key, decoder, source, part)

    def _read_file(self, key: str, decoder: _ChunkDecoder, source: SliceKey, target: np.ndarray) -> None:
        """Write the part `source` of a chunk or a shard into `target`."""
        file = self._open(key)
        if file is None:
            target[...] = self.fill_value
            return
        with closing(file):
            if self.format.framing.inner is None:
                is_intact = decoder.decode(file, slice(0, file.size), source, target)
            else:
                is_intact = self._read_shard(file, decoder, source, target)
        if not is_intact:
            raise make_damage_error(key)

    def _open(self, key: str) -> OpenFile | None:
        """Open the file of a key. Return None if it was never written, and raise if it has vanished."""
        path = self.folder + key
        try:
            return OpenFile(path)
        except OSError:
            # The store tells a file that was never written from one that has gone, and waits for one that is in use.
            return None if self.store.read(key, None) is None else OpenFile(path)

    def _read_shard(
        self, file: OpenFile, decoder: _ChunkDecoder, source: SliceKey, target: np.ndarray
    ) -> bool:
        """Write the part `source` of a shard into `target`. Return False if the shard is damaged."""
        chunk_format, framing = self.format, self.format.framing
        index_start = 0 if framing.is_index_first else max(0, file.size - framing.index_bytes)
        spans = framing.parse_index(file.read(index_start, framing.index_bytes), file.size)
        if spans is None:
            return False
        chunks = _list_cells(key_to_ranges(source, chunk_format.file_shape), chunk_format.chunk_shape)
        indices = tuple(zip(*(chunk.grid_index for chunk in chunks), strict=True))
        numbers = np.ravel_multi_index(indices, chunk_format.chunks_per_file).tolist()
        for chunk, number in zip(chunks, numbers, strict=True):
            if number not in spans:
                target[chunk.target] = self.fill_value
            elif not decoder.decode(file, spans[number], chunk.source, target[chunk.target]):
                return False
        return True


class _ChunkDecoder:
    """Decodes chunks for one thread. Those that do not fit the result as they are pass through one buffer."""

    def __init__(self, chunk_format: ChunkFormat) -> None:
        self.format = chunk_format
        self.chunk_bytes = prod(chunk_format.chunk_shape) * chunk_format.dtype.itemsize
        self.is_small_blosc = chunk_format.is_plain_blosc and self.chunk_bytes <= blosc.PIECE_BYTES
        self.is_large_blosc = chunk_format.is_plain_blosc and not self.is_small_blosc

    @cached_property
    def buffer(self) -> np.ndarray:
        return np.empty(self.format.chunk_shape, self.format.dtype, self.format.order)

    def decode(self, file: OpenFile, span: slice, source: SliceKey, target: np.ndarray) -> bool:
        """Write the part `source` of the chunk in a `span` of a file into `target`. Return False if it is damaged."""
        out = self._choose_output(target)
        is_decoded = self.is_large_blosc and blosc.decode_in_pieces(file, span, out)
        is_decoded = is_decoded or self.format.decode(file.read(span.start, span.stop - span.start), out)
        if is_decoded and out is not target:
            target[...] = out[source]
        return is_decoded

    def try_small_file(self, path: str, source: SliceKey, target: np.ndarray) -> bool:
        """Do what `decode` does, for a file that is one small Blosc chunk. Return False if anything is amiss.

        Such a chunk states its own length. Not asking the system for it saves a tenth of the time.
        """
        try:
            data = read_once(path, self.chunk_bytes + blosc.MAX_GROWTH_BYTES)
        except OSError:
            return False
        out = self._choose_output(target)
        is_decoded = blosc.decode_into(data, out)
        if is_decoded and out is not target:
            target[...] = out[source]
        return is_decoded

    def _choose_output(self, target: np.ndarray) -> np.ndarray:
        """Return `target` if it is a whole chunk as the codec writes it, and otherwise the buffer."""
        chunk_format = self.format
        is_contiguous = target.flags[chunk_format.order]
        fits = (
            is_contiguous and target.shape == chunk_format.chunk_shape and target.dtype == chunk_format.dtype
        )
        return target if fits else self.buffer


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
