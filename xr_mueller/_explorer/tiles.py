"""Read windows of a cube on demand, and cache the latest.

The cost of a read depends on the size of the window, not on the size of the cube.
"""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping
from functools import cache
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from dask.base import get_scheduler

from xr_mueller._core.chunked_arrays import with_classic_dask
from xr_mueller._core.chunking import full_region
from xr_mueller._core.duck_arrays import masked_to_nan
from xr_mueller._core.graphs import TaskIndex, find_overlapping_cells
from xr_mueller._core.order import Dims
from xr_mueller._io.lazy import get_chunk_shape
from xr_mueller._ops.conversions import to_matrix
from xr_mueller._plot.data import MatrixData, PixelData, PixelIndex

MAX_CACHE_BYTES = 2**29
TARGET_TILE_BYTES = 2**22  # small chunks are read together up to this size
_IN_MEMORY_TILE_PIXELS = 2**19  # for data without chunks
_MAX_VALUE_BYTES = 8
_TILE_OVERHEAD_BYTES = 2**12  # what even the smallest tile counts for in the cache

Window: TypeAlias = dict[Hashable, range]
"""A box of pixels. It has ranges where a `Region` has slices, because ranges can be counted, searched and hashed."""

ResolvedTol: TypeAlias = float | str
"""One tolerance for all pixels, or the key in `Tile.tolerances` of an array with one for each pixel."""


class Tile(NamedTuple):
    """The loaded data of a window. The arrays lie along the dimensions of the window, in its order."""

    window: Window
    values: np.ndarray  # matrices (..., 4, 4), or one number for each pixel
    tolerances: dict[str, np.ndarray]  # by mode, for the modes in which each pixel has its own

    def crop(self, window: Window) -> "Tile":
        """Return a view of a window that lies inside this tile."""
        slices = []
        for dim, span in window.items():
            offset = self.window[dim].start
            slices.append(slice(span.start - offset, span.stop - offset))
        key: tuple[Any, ...] = (*slices, ...)  # the ellipsis keeps a 0-d array an array
        return Tile(window, self.values[key], {mode: tol[key] for mode, tol in self.tolerances.items()})

    def get_tol(self, tolerance: ResolvedTol) -> float | np.ndarray:
        return self.tolerances[tolerance] if isinstance(tolerance, str) else tolerance

    @property
    def nbytes(self) -> int:
        return _TILE_OVERHEAD_BYTES + self.values.nbytes + sum(tol.nbytes for tol in self.tolerances.values())


class _VariableKey(NamedTuple):
    """Names a variable that is read. The flag keeps a mode apart from a variable of the same name."""

    is_data: bool  # False for a tolerance
    name: Any  # of the variable in the Dataset, or the mode of the tolerance


class TileReader:
    """Reads windows of one variable, or of the variables that hold the matrices. Several threads may use it at once.

    A tile is one chunk, or several small chunks. `tolerances` are arrays by mode. They are read together with the
    matrices, because both may come from the same dask tasks. A variable may lack some dimensions of the pixels.
    """

    _values_per_pixel = 1

    def __init__(
        self,
        data: PixelData,
        variables: Mapping[Hashable, xr.Variable],
        tile_cache: "TileCache",
        tolerances: Mapping[str, xr.Variable] = {},
    ) -> None:
        self._data = data
        self._variables: dict[_VariableKey, xr.Variable] = {}
        for name, variable in variables.items():
            self._variables[_VariableKey(is_data=True, name=name)] = with_classic_dask(variable)
        for mode, variable in tolerances.items():
            self._variables[_VariableKey(is_data=False, name=mode)] = with_classic_dask(variable)
        self._graphs = TaskIndex(self._variables.values())

        first = next(iter(self._variables.values()))
        self._is_lazy = first.chunks is not None
        self._chunk_shape = get_chunk_shape(first)
        self._chunk_edges: dict[Hashable, np.ndarray] = {
            dim: np.array([0, data.dim_size(dim)]) for dim in data.dims
        }
        if self._is_lazy:
            self._chunk_edges |= dict(zip(first.dims, self._graphs.chunk_edges[first.data.name], strict=True))
        chunk_pixels = prod(self._chunk_shape.get(dim, 1) for dim in data.dims)
        self.chunk_bytes = self._values_per_pixel * first.dtype.itemsize * chunk_pixels
        self._cache = tile_cache
        self._get_tile_edges = cache(self._compute_tile_edges)

    def chunk_length(self, dim: Hashable) -> int:
        return self._chunk_shape.get(dim, self._data.dim_size(dim))

    def split_window(self, window: Window, *, merge_chunks: bool = True) -> Iterator[Window]:
        """Split a window into parts that each lie in one tile; or in one chunk, without `merge_chunks`."""
        edges_by_dim = self._get_tile_edges(tuple(window), merge_chunks=merge_chunks)
        spans_by_dim = []
        for dim, span in window.items():
            edges = edges_by_dim[dim]
            inner_edges = edges[(edges > span.start) & (edges < span.stop)].tolist()
            bounds = itertools.pairwise([span.start, *inner_edges, span.stop])
            spans_by_dim.append([range(start, stop) for start, stop in bounds])
        return (dict(zip(window, spans, strict=True)) for spans in itertools.product(*spans_by_dim))

    def _compute_tile_edges(self, dims: Dims, *, merge_chunks: bool) -> dict[Hashable, np.ndarray]:
        """Return the edges of the tiles along each dimension. Chunks are merged along the last dimension first."""
        sizes = self._data.ds.sizes
        if not self._is_lazy:
            side = round(_IN_MEMORY_TILE_PIXELS ** (1 / max(1, len(dims))))
            return {dim: np.append(np.arange(0, sizes[dim], side), sizes[dim]) for dim in dims}
        max_chunks = max(1, TARGET_TILE_BYTES // self.chunk_bytes) if merge_chunks else 1
        tile_edges = {}
        for dim in reversed(dims):
            chunk_edges = np.unique(self._chunk_edges[dim])  # without empty chunks
            n_merged = min(max_chunks, len(chunk_edges) - 1)
            tile_edges[dim] = np.append(chunk_edges[:-1:n_merged], sizes[dim])
            max_chunks //= n_merged
        return tile_edges

    def read(self, index: PixelIndex, window: Window) -> Tile:
        """Return a part from `split_window`, at this index of the other dimensions.

        All of the chunks that the part touches are read and cached, if they fit in the cache.
        """
        if not self._is_lazy:
            return self._read_uncached(index, window)
        tile_edges = self._get_tile_edges(tuple(window), merge_chunks=True)
        key = (id(self), *index.items(), *_expand_to_edges(window, tile_edges).items())
        tile = self._cache.get(key, window)
        if tile is None:
            whole_chunks = _expand_to_edges(window, self._chunk_edges)
            fits_in_cache = (
                _MAX_VALUE_BYTES * self._values_per_pixel * count_pixels(whole_chunks) <= MAX_CACHE_BYTES
            )
            tile = self._read_uncached(index, whole_chunks if fits_in_cache else window)
            self._cache.put(key, tile)
        return tile.crop(window)

    def _read_uncached(self, index: PixelIndex, window: Window) -> Tile:
        data = self._data
        fixed_index = {**data.squeezed, **index}
        region = full_region(data.ds.sizes)
        for dim, span in (pixel_to_window(fixed_index) | window).items():
            region[dim] = slice(span.start, span.stop)
        arrays = self._graphs.read(self._variables, region, get_scheduler())

        window_sizes = {dim: len(span) for dim, span in window.items()}
        parts = {}
        tolerances = {}
        for key, variable in self._variables.items():
            values = arrays[key]
            if self._is_lazy and getattr(values.base, "nbytes", 0) > values.nbytes:
                values = values.copy()  # a view would keep its whole chunk in memory
            part = xr.Variable(variable.dims, values, variable.attrs, variable.encoding)
            part = part.isel(dict.fromkeys(fixed_index, 0), missing_dims="ignore")
            if key.is_data:
                parts[key.name] = part
            else:
                tolerances[key.name] = part.set_dims(window_sizes).transpose(*window).values
        return Tile(window, self._assemble(parts, window_sizes), tolerances)

    def _assemble(self, parts: Mapping[Hashable, xr.Variable], sizes: Mapping[Hashable, int]) -> np.ndarray:
        """Return the values of a tile, from the parts of the variables that lie in its window."""
        (part,) = parts.values()
        return masked_to_nan(part.set_dims(sizes).transpose(*sizes).data)


class MatrixReader(TileReader):
    """Reads the matrices, and brings them from their layout into the shape (..., 4, 4)."""

    _values_per_pixel = 16

    def __init__(
        self, data: MatrixData, tile_cache: "TileCache", tolerances: Mapping[str, xr.Variable]
    ) -> None:
        super().__init__(
            data, {name: data.ds.variables[name] for name in data.layout.names}, tile_cache, tolerances
        )
        self._matrix_dims = data.matrix_dims
        # The labels of the rows and columns, as plain variables: threads must not share a pandas Index.
        self._matrix_coords = {
            name: xr.Variable(coord.dims, coord.values, coord.attrs)
            for name, coord in data.ds.coords.variables.items()
            if coord.dims and set(coord.dims) <= set(data.layout.matrix_dims)
        }

    def _assemble(self, parts: Mapping[Hashable, xr.Variable], sizes: Mapping[Hashable, int]) -> np.ndarray:
        ds = xr.Dataset(parts, self._matrix_coords, self._data.ds.attrs)
        return to_matrix(ds, dims=self._matrix_dims).variable.transpose(*sizes, ...).values


class TileCache:
    """A thread-safe LRU cache of up to `MAX_CACHE_BYTES`."""

    def __init__(self) -> None:
        self._tiles: OrderedDict[Hashable, Tile] = OrderedDict()  # the least recently used first
        self._nbytes = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable, window: Window) -> Tile | None:
        """Return the tile under this key, if it contains the whole window."""
        with self._lock:
            tile = self._tiles.get(key)
            if tile is None or not _contains_window(tile.window, window):
                return None
            self._tiles.move_to_end(key)
            return tile

    def put(self, key: Hashable, tile: Tile) -> None:
        """Store a tile unless it is larger than the cache, and evict the least recently used ones."""
        if tile.nbytes > MAX_CACHE_BYTES:
            return
        with self._lock:
            if key in self._tiles:
                self._nbytes -= self._tiles.pop(key).nbytes
            self._tiles[key] = tile
            self._nbytes += tile.nbytes
            while self._nbytes > MAX_CACHE_BYTES:
                _, evicted = self._tiles.popitem(last=False)
                self._nbytes -= evicted.nbytes


def pixel_to_window(pixel: PixelIndex) -> Window:
    return {dim: range(k, k + 1) for dim, k in pixel.items()}


def count_pixels(window: Window) -> int:
    return prod(len(span) for span in window.values())


def _contains_window(outer: Window, inner: Window) -> bool:
    return all(outer[dim].start <= span.start and span.stop <= outer[dim].stop for dim, span in inner.items())


def _expand_to_edges(window: Window, edges_by_dim: Mapping[Hashable, np.ndarray]) -> Window:
    """Return the smallest window that contains this one and ends on these edges."""
    expanded = {}
    for dim, span in window.items():
        edges = edges_by_dim[dim]
        cells = find_overlapping_cells(edges, span)
        expanded[dim] = range(edges[cells.start], edges[cells.stop])
    return expanded
