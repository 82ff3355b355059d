"""Reading parts of a cube at a cost that follows their size, and keeping the latest."""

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

from xr_mueller._core.chunking import whole
from xr_mueller._core.duck_arrays import as_dask
from xr_mueller._core.graphs import Graphs, cells_met
from xr_mueller._core.order import Dims
from xr_mueller._io.lazy import chunk_shape
from xr_mueller._ops.conversions import to_matrix
from xr_mueller._plots.scene import Scene

Place: TypeAlias = Mapping[Hashable, int]
Window: TypeAlias = dict[Hashable, range]
"""A `Region` whose spans can be counted, searched and hashed, as slices cannot."""

KEPT = 2**29  # bytes
_MATRIX = 128  # bytes, at the most
_OVERHEAD = 2**12  # bytes that the least tile counts for
_TILE = 2**22  # bytes, up to which small chunks are read together
_IN_MEMORY = 2**19  # pixels of a tile, where there are no chunks


class Tile(NamedTuple):
    """The arrays lie along the dimensions of the window, in its order."""

    window: Window
    matrices: np.ndarray
    varying: dict[str, np.ndarray]

    def within(self, window: Window) -> "Tile":
        cuts: Any = tuple(
            slice(span.start - self.window[dim].start, span.stop - self.window[dim].start)
            for dim, span in window.items()
        )
        return Tile(
            window, self.matrices[cuts], {key: each[(*cuts, ...)] for key, each in self.varying.items()}
        )

    def tol(self, tolerance: float | str) -> Any:
        return self.varying[tolerance] if isinstance(tolerance, str) else tolerance

    @property
    def nbytes(self) -> int:
        return _OVERHEAD + sum(each.nbytes for each in (self.matrices, *self.varying.values()))


class Tiles:
    """`varying` are tolerances, which are read with the matrices since they may come of the same work."""

    def __init__(self, scene: Scene, varying: Mapping[str, xr.Variable]) -> None:
        self._scene, self.varying = scene, dict(varying)
        named = {(True, name): scene.ds.variables[name] for name in scene.layout.names}
        self._variables = {
            key: variable if variable.chunks is None else variable.copy(data=as_dask(variable.data))
            for key, variable in (named | {(False, name): each for name, each in varying.items()}).items()
        }
        self._graphs = Graphs(self._variables.values())
        first = self._variables[True, scene.layout.names[0]]
        self._lazy, self._chunk = first.chunks is not None, chunk_shape(first)
        self._edges = (
            dict(zip(first.dims, self._graphs.edges[first.data.name], strict=True)) if self._lazy else {}
        )
        self.chunk_bytes = 16 * first.dtype.itemsize * prod(self._chunk.get(dim, 1) for dim in scene.dims)
        inner = {*scene.layout.matrix_dims}
        self._labels = {
            name: xr.Variable(coord.dims, coord.values, coord.attrs)  # threads must not share a pandas Index
            for name, coord in scene.ds.coords.variables.items()
            if coord.dims and {*coord.dims} <= inner
        }
        self._kept: OrderedDict[Any, Tile] = OrderedDict()
        self._bytes, self._lock, self._grid = 0, threading.Lock(), cache(self._new_grid)

    def chunk_length(self, dim: Hashable) -> int:
        return self._chunk.get(dim, self._scene.ds.sizes[dim])

    def _new_grid(self, dims: Dims, merged: bool) -> dict[Hashable, np.ndarray]:
        """The edges of the tiles."""
        sizes = self._scene.ds.sizes
        if not self._lazy:
            side = round(_IN_MEMORY ** (1 / max(1, len(dims))))
            return {dim: np.append(np.arange(0, sizes[dim], side), sizes[dim]) for dim in dims}
        room, grid = max(1, _TILE // self.chunk_bytes) if merged else 1, {}
        for dim in reversed(dims):
            edges = np.unique(self._edges[dim])
            count = min(room, len(edges) - 1)
            room, grid[dim] = room // count, np.append(edges[:-1:count], sizes[dim])
        return grid

    def cover(self, window: Window, merged: bool = True) -> Iterator[Window]:
        """The window in parts, each within one tile; or unless `merged`, within one chunk."""
        grid = self._grid(tuple(window), merged)
        spans = []
        for dim, span in window.items():
            inside = grid[dim][(grid[dim] > span.start) & (grid[dim] < span.stop)].tolist()
            spans.append(list(itertools.starmap(range, itertools.pairwise([span.start, *inside, span.stop]))))
        return (dict(zip(window, part, strict=True)) for part in itertools.product(*spans))

    def read(self, place: Place, window: Window) -> Tile:
        """A part of `cover`. `place` has the index along each other dimension. The chunks that it meets are kept."""
        if not self._lazy:
            return self._read(place, window)
        grid = self._grid(tuple(window), True)
        key = *place.items(), *((dim, _widened(span, grid[dim])) for dim, span in window.items())
        with self._lock:
            if (tile := self._kept.get(key)) and all(
                _holds(tile.window[d], span) for d, span in window.items()
            ):
                self._kept.move_to_end(key)
                return tile.within(window)
        wider = {dim: _widened(span, self._edges[dim]) for dim, span in window.items()}
        tile = self._read(place, window if _MATRIX * prod(map(len, wider.values())) > KEPT else wider)
        if tile.nbytes <= KEPT:
            self._keep(key, tile)
        return tile.within(window)

    def _keep(self, key: Any, tile: Tile) -> None:
        with self._lock:
            self._bytes += tile.nbytes - getattr(self._kept.pop(key, None), "nbytes", 0)
            self._kept[key] = tile
            while self._bytes > KEPT:
                self._bytes -= self._kept.popitem(last=False)[1].nbytes

    def _read(self, place: Place, window: Window) -> Tile:
        scene, points = self._scene, {**self._scene.single, **place}
        spans = window_of(points) | window
        region = whole(scene.ds.sizes) | {dim: slice(span.start, span.stop) for dim, span in spans.items()}
        arrays = self._graphs.read(self._variables, region, get_scheduler())
        sizes, elements, varying = {dim: len(span) for dim, span in window.items()}, {}, {}
        for (is_matrix, name), variable in self._variables.items():
            values = arrays[is_matrix, name]
            if self._lazy and getattr(values.base, "nbytes", 0) > values.nbytes:
                values = values.copy()  # a view would keep all of its chunk in memory
            part = xr.Variable(variable.dims, values, variable.attrs, variable.encoding)
            part = part.isel(dict.fromkeys(points, 0), missing_dims="ignore")
            if is_matrix:
                elements[name] = part
            else:
                varying[name] = part.set_dims(sizes).transpose(*sizes).values
        matrices = to_matrix(xr.Dataset(elements, self._labels, scene.ds.attrs), dims=scene.matrix_dims)
        return Tile(window, matrices.variable.transpose(*window, ...).values, varying)


def window_of(pixel: Place) -> Window:
    return {dim: range(k, k + 1) for dim, k in pixel.items()}


def _holds(outer: range, inner: range) -> bool:
    return outer.start <= inner.start and inner.stop <= outer.stop


def _widened(span: range, edges: np.ndarray) -> range:
    met = cells_met(edges, span)
    return range(edges[met.start], edges[met.stop])
