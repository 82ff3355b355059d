"""The data of the explorer: the matrices, how they are tested, and a reader that fetches parts of them.

The cost of a read depends on the size of the part, not on the size of the cube. This module imports neither Panel
nor Bokeh nor matplotlib.
"""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from dask.base import get_scheduler

from xr_mueller._core.align import align_input
from xr_mueller._core.chunked_arrays import with_classic_dask
from xr_mueller._core.chunking import full_region
from xr_mueller._core.cube import Cube
from xr_mueller._core.formatting import format_source_name
from xr_mueller._core.graphs import TaskIndex, find_overlapping_cells
from xr_mueller._core.operation import DEFAULT_TOL, TOL_INPUT, get_tolerance_values
from xr_mueller._core.order import Dims
from xr_mueller._core.signatures import Matrices
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io.lazy import get_chunk_shape
from xr_mueller._math.realizability import Method
from xr_mueller._ops.conversions import to_matrix
from xr_mueller._ops.noise import NOISE_OUTPUT, resolve_auto_noise
from xr_mueller._ops.partial import DEFAULT_MAX_MISFIT, complete, misfit_for_tolerance
from xr_mueller._ops.tolerance import AUTO_NOISE, noise_tolerance
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._plot.data import MatrixData, PixelIndex, chunk_if_not_in_memory, compute_with_thread_limit

MAX_CACHE_BYTES = 2**29
TARGET_TILE_BYTES = 2**22  # small chunks are read together up to this size
_IN_MEMORY_TILE_PIXELS = 2**19  # for data without chunks
_MAX_MATRIX_BYTES = 128  # sixteen float64 values
_TILE_OVERHEAD_BYTES = 2**12  # what even the smallest tile counts for in the cache

AS_GIVEN = "as given"  # the mode of a tolerance that the user gave as an array

Window: TypeAlias = dict[Hashable, range]
"""A box of pixels. It has ranges where a `Region` has slices, because ranges can be counted, searched and hashed."""

ResolvedTol: TypeAlias = float | str
"""One tolerance for all pixels, or the key in `Tile.tolerances` of an array with one for each pixel."""


class VerdictSettings(NamedTuple):
    """The state of the controls that decide each verdict."""

    mode: str  # what sets the tolerance: "tol", "noise", AUTO_NOISE or AS_GIVEN
    level: float  # the number for the modes "tol" and "noise"
    partial: bool  # as for `physical_mask`
    method: Method  # as for `physical_mask`


class DataOrigin(NamedTuple):
    """Where the data came from. The page names it, and shows the code that would filter it."""

    options: FilterOptions  # with which `filter_store` would get these matrices from the source
    paths: Sequence[str] = ()  # empty for an xarray object
    storage_options: Mapping[str, object] | None = None  # for fsspec

    @property
    def name(self) -> str:
        return format_source_name(self.paths) if self.paths else ""


class Tile(NamedTuple):
    """The loaded data of a window. The arrays lie along the dimensions of the window, in its order."""

    window: Window
    matrices: np.ndarray  # (..., 4, 4)
    tolerances: dict[str, np.ndarray]  # by mode, for the modes in which each pixel has its own

    def crop(self, window: Window) -> "Tile":
        """Return a view of a window that lies inside this tile."""
        slices = []
        for dim, span in window.items():
            offset = self.window[dim].start
            slices.append(slice(span.start - offset, span.stop - offset))
        key: tuple[Any, ...] = (*slices, ...)  # the ellipsis keeps a 0-d array an array
        return Tile(window, self.matrices[key], {mode: tol[key] for mode, tol in self.tolerances.items()})

    def get_tol(self, tolerance: ResolvedTol) -> float | np.ndarray:
        return self.tolerances[tolerance] if isinstance(tolerance, str) else tolerance

    @property
    def nbytes(self) -> int:
        return (
            _TILE_OVERHEAD_BYTES + self.matrices.nbytes + sum(tol.nbytes for tol in self.tolerances.values())
        )


class ExplorerModel:
    """The matrices to explore, and the test that the page starts with. All tabs of a browser share one model.

    Attributes
    ----------
    over
        The dimensions of the main chart: two for a map, one for a curve, and none for a single matrix.
    slider_dims
        The other dimensions of the pixels.
    given_keyword
        "tol" or "noise": the option with which the user set the tolerance.
    modes
        The values that `VerdictSettings.mode` may take.
    """

    def __init__(
        self, obj: Matrices, options: FilterOptions, *, over: Hashable | Sequence[Hashable] | None = None
    ) -> None:
        self.data = MatrixData(obj, options.var, options.dims)
        self._cube = Cube(chunk_if_not_in_memory(self.data.full_ds), layout=self.data.layout)
        self._complete = options.complete
        self.over = self.data.choose_chart_dims() if over is None else _parse_over(over, self.data.dims)
        self.slider_dims = tuple(dim for dim in self.data.dims if dim not in self.over)
        self.given_keyword = "tol" if options.noise is None else "noise"

        self.initial_settings, tolerances = self._read_tolerance_options(options)
        stored_noise_tolerance = self._find_stored_noise_tolerance()
        if stored_noise_tolerance is not None:
            tolerances[AUTO_NOISE] = stored_noise_tolerance
        self.modes = ["tol", "noise", AUTO_NOISE]
        if AS_GIVEN in tolerances:
            self.modes.append(AS_GIVEN)
        self.tiles = TileReader(self.data, tolerances)

    def _read_tolerance_options(
        self, options: FilterOptions
    ) -> tuple[VerdictSettings, dict[str, xr.Variable]]:
        """Return the settings that the options ask for, and by mode the tolerance if it is an array."""
        given = getattr(options, self.given_keyword)
        if isinstance(given, xr.DataArray) and given.ndim == 0:
            # A lazy scalar, such as an estimate of the noise, would be computed again for each tile.
            number: dict[str, Any] = {self.given_keyword: float(get_tolerance_values(given))}
            options = replace(options, **number)

        settings = VerdictSettings(self.given_keyword, DEFAULT_TOL, options.partial, options.method)
        tolerance = options.tolerance
        if tolerance is AUTO_NOISE:
            return settings._replace(mode=AUTO_NOISE), {}
        tolerance = align_input(tolerance, TOL_INPUT, self._cube, may_add_dims=False)
        if isinstance(tolerance, xr.Variable):
            return settings._replace(mode=AS_GIVEN), {AS_GIVEN: tolerance}
        level = tolerance if options.noise is None else TOL_INPUT.check(options.noise)
        return settings._replace(level=float(level)), {}

    def _find_stored_noise_tolerance(self) -> xr.Variable | None:
        """Return the tolerance that follows from the Dataset's variable `noise`, if it has a usable one."""
        if self._cube.get_label(NOISE_OUTPUT.name) is None:
            return None
        try:
            return resolve_auto_noise(self._cube, compute_with_thread_limit)[0].variable
        except MuellerError:
            if self.initial_settings.mode == AUTO_NOISE:
                raise
            return None  # the page shows the same error if the user chooses AUTO_NOISE later

    def resolve_tol(self, settings: VerdictSettings) -> ResolvedTol:
        """Return the tolerance for these settings. The first call with AUTO_NOISE may read a sample of the data."""
        if settings.mode in self.tiles.tolerance_modes:
            return settings.mode
        if settings.mode == AUTO_NOISE:
            return self._estimated_tol
        return settings.level if settings.mode == "tol" else noise_tolerance(settings.level)

    @cached_property
    def _estimated_tol(self) -> float:
        return resolve_auto_noise(self._cube, compute_with_thread_limit)[0]

    def read_tile(self, settings: VerdictSettings, index: PixelIndex, window: Window) -> Tile:
        """Return the matrices to test. With `complete`, they are completed at the present noise, as in a run."""
        tile = self.tiles.read(index, window)
        if not self._complete:
            return tile
        mode = self.given_keyword if settings.mode == AS_GIVEN else settings.mode
        misfit = (
            DEFAULT_MAX_MISFIT
            if mode == "tol"
            else misfit_for_tolerance(tile.get_tol(self.resolve_tol(settings)))
        )
        return tile._replace(matrices=complete(tile.matrices, misfit))


def _parse_over(over: Hashable | Sequence[Hashable], pixel_dims: Dims) -> Dims:
    """Return the argument `over` as a tuple. Raise unless it names one or two different dimensions."""
    dims = tuple(over) if isinstance(over, list | tuple) else (over,)
    is_valid = all(dim in pixel_dims for dim in dims) and len(dims) in (1, 2) and len(set(dims)) == len(dims)
    if not is_valid:
        raise MuellerError(
            f"Cannot draw over {over!r}. Give over=, or --over, one dimension for a curve or two for a map, "
            f"among {format_names(pixel_dims) or 'those longer than 1'}."
        )
    return dims


class _VariableKey(NamedTuple):
    """Names a variable that is read. The flag keeps a mode apart from a variable of the same name."""

    is_matrix: bool  # False for a tolerance
    name: Any  # of the variable in the Dataset, or the mode of the tolerance


class TileReader:
    """Reads windows of the matrices, and caches the latest. Several threads may use it at once.

    A tile is one chunk, or several small chunks. `tolerances` are arrays by mode. They are read together with the
    matrices, because both may come from the same dask tasks.
    """

    def __init__(self, data: MatrixData, tolerances: Mapping[str, xr.Variable]) -> None:
        self._data = data
        self.tolerance_modes = frozenset(tolerances)
        self._variables: dict[_VariableKey, xr.Variable] = {}
        for name in data.layout.names:
            self._variables[_VariableKey(is_matrix=True, name=name)] = with_classic_dask(
                data.ds.variables[name]
            )
        for mode, variable in tolerances.items():
            self._variables[_VariableKey(is_matrix=False, name=mode)] = with_classic_dask(variable)
        self._graphs = TaskIndex(self._variables.values())

        first = next(iter(self._variables.values()))
        self._is_lazy = first.chunks is not None
        self._chunk_shape = get_chunk_shape(first)
        self._chunk_edges: dict[Hashable, np.ndarray] = {}
        if self._is_lazy:
            self._chunk_edges = dict(zip(first.dims, self._graphs.chunk_edges[first.data.name], strict=True))
        chunk_pixels = prod(self._chunk_shape.get(dim, 1) for dim in data.dims)
        self.chunk_bytes = 16 * first.dtype.itemsize * chunk_pixels

        # The labels of the rows and columns, as plain variables: threads must not share a pandas Index.
        self._matrix_coords = {
            name: xr.Variable(coord.dims, coord.values, coord.attrs)
            for name, coord in data.ds.coords.variables.items()
            if coord.dims and set(coord.dims) <= set(data.layout.matrix_dims)
        }
        self._cache = _TileCache()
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
        key = (*index.items(), *_expand_to_edges(window, tile_edges).items())
        tile = self._cache.get(key, window)
        if tile is None:
            whole_chunks = _expand_to_edges(window, self._chunk_edges)
            fits_in_cache = _MAX_MATRIX_BYTES * count_pixels(whole_chunks) <= MAX_CACHE_BYTES
            tile = self._read_uncached(index, whole_chunks if fits_in_cache else window)
            self._cache.put(key, tile)
        return tile.crop(window)

    def _read_uncached(self, index: PixelIndex, window: Window) -> Tile:
        """Read a window, and bring the matrices from their layout into the shape (..., 4, 4)."""
        data = self._data
        fixed_index = {**data.squeezed, **index}
        region = full_region(data.ds.sizes)
        for dim, span in (pixel_to_window(fixed_index) | window).items():
            region[dim] = slice(span.start, span.stop)
        arrays = self._graphs.read(self._variables, region, get_scheduler())

        window_sizes = {dim: len(span) for dim, span in window.items()}
        matrix_variables = {}
        tolerances = {}
        for key, variable in self._variables.items():
            values = arrays[key]
            if self._is_lazy and getattr(values.base, "nbytes", 0) > values.nbytes:
                values = values.copy()  # a view would keep its whole chunk in memory
            part = xr.Variable(variable.dims, values, variable.attrs, variable.encoding)
            part = part.isel(dict.fromkeys(fixed_index, 0), missing_dims="ignore")
            if key.is_matrix:
                matrix_variables[key.name] = part
            else:
                tolerances[key.name] = part.set_dims(window_sizes).transpose(*window).values
        ds = xr.Dataset(matrix_variables, self._matrix_coords, data.ds.attrs)
        matrices = to_matrix(ds, dims=data.matrix_dims).variable.transpose(*window, ...)
        return Tile(window, matrices.values, tolerances)


class _TileCache:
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
