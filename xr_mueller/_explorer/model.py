"""Reading parts of a cube at a cost that follows their size, and keeping the latest."""

import itertools
import json
import shlex
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from dask.base import get_scheduler

from xr_mueller._core.align import align_input
from xr_mueller._core.apply import DimsOption
from xr_mueller._core.axes import is_time, named_image
from xr_mueller._core.chunking import full_region
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import as_dask
from xr_mueller._core.formatting import format_source_name
from xr_mueller._core.graphs import Graphs, cells_met
from xr_mueller._core.operation import DEFAULT_TOL, TOL, numbers_of
from xr_mueller._core.order import Dims
from xr_mueller._errors import REDACTED, MuellerError, check_choice, check_flag, format_names, redact
from xr_mueller._io.lazy import chunk_shape
from xr_mueller._math.realizability import CRITERIA, DEFAULT_METHOD, Method
from xr_mueller._ops.conversions import to_matrix
from xr_mueller._ops.noise import AUTO, NOISE, noise_tolerance, resolve_auto_noise, resolve_tolerance_or_auto
from xr_mueller._ops.partial import MISFIT, misfit_for_tolerance
from xr_mueller._ops.partial import complete as completion
from xr_mueller._plot.data import Scene, computed, on_demand

# ---
# Reading parts of a cube at a cost that follows their size, and keeping the latest.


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
        region = full_region(scene.ds.sizes) | {
            dim: slice(span.start, span.stop) for dim, span in spans.items()
        }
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


# ---
# What is explored: the matrices, how they lie on the screen, and how they are tested.


GIVEN = "as given"


class Judgement(NamedTuple):
    """The tolerance is set `by` "tol" or "noise" at that `level`, by AUTO, or by the array that was GIVEN."""

    by: str
    level: float
    partial: bool
    method: Method


class ExplorerModel:
    """The chart lies over the dimensions `over`, and each of the `others` gets a slider."""

    def __init__(
        self,
        obj: Any,
        var: Hashable | None = None,
        dims: DimsOption = None,
        *,
        method: Method = DEFAULT_METHOD,
        tol: Any = DEFAULT_TOL,
        noise: Any = None,
        partial: bool = False,
        complete: bool = False,
        over: Hashable | Sequence[Hashable] | None = None,
    ) -> None:
        check_choice("method", method, CRITERIA)
        partial = check_flag("partial", partial)
        self.scene = scene = Scene(obj, var, dims)
        self._completes = complete
        self._cube = Cube(on_demand(scene.given), layout=scene.layout)
        self.over = _usual_dims(scene) if over is None else _chosen_dims(scene, over)
        self.others = tuple(dim for dim in scene.dims if dim not in self.over)
        self.keyword = "tol" if noise is None else "noise"

        varying: dict[str, xr.Variable] = {}
        tol, noise = _settled(tol), _settled(noise)
        by, level = self.keyword, DEFAULT_TOL
        if (tolerance := resolve_tolerance_or_auto(tol, noise)) is AUTO:
            by = AUTO
        elif isinstance(tolerance := align_input(tolerance, TOL, self._cube, False), xr.Variable):
            by, varying[GIVEN] = GIVEN, tolerance
        else:
            level = float(tolerance if noise is None else TOL.check(noise))
        if self._cube.label(NOISE.name) is not None:
            try:
                varying[AUTO] = resolve_auto_noise(self._cube, computed)[0].variable
            except MuellerError:  # told again if it is chosen
                if by == AUTO:
                    raise
        self.first = Judgement(by, level, partial, method)
        self.ways = ["tol", "noise", AUTO, *[GIVEN] * (GIVEN in varying)]
        self.tiles = Tiles(scene, varying)

    def tolerance(self, judgement: Judgement) -> float | str:
        """A number, or the name under which each tile has its own. An estimate of the noise reads a sample."""
        if judgement.by in self.tiles.varying:
            return judgement.by
        if judgement.by == AUTO:
            return self._estimated
        return judgement.level if judgement.by == "tol" else noise_tolerance(judgement.level)

    def read(self, judgement: Judgement, place: Place, window: Window) -> Tile:
        """A tile as it is judged. If it is completed, then at the noise of the judgement, as the pipeline does."""
        tile = self.tiles.read(place, window)
        if not self._completes:
            return tile
        by = self.keyword if judgement.by == GIVEN else judgement.by
        misfit = MISFIT if by == "tol" else misfit_for_tolerance(tile.tol(self.tolerance(judgement)))
        return tile._replace(matrices=completion(tile.matrices, misfit))

    @cached_property
    def _estimated(self) -> float:
        return resolve_auto_noise(self._cube, computed)[0]


def _settled(level: Any) -> Any:
    """One lazy number, such as an estimate of the noise, would be computed anew with each tile."""
    return float(numbers_of(level)) if isinstance(level, xr.DataArray) and not level.ndim else level


def _usual_dims(scene: Scene) -> Dims:
    """An image, if there is one beside the spectrum and the time; or else one dimension, for a curve."""
    spectral = scene.spectral()
    places = tuple(dim for dim in scene.dims if dim not in spectral and not is_time(scene.ds, dim))
    if len(image := named_image(scene.ds, scene.dims) or scene.picture_dims(places)) == 2:
        return image
    return (scene.curve_dim(),) if scene.dims else ()


def _chosen_dims(scene: Scene, over: Any) -> Dims:
    dims = tuple(over) if isinstance(over, list | tuple) else (over,)
    if not all(dim in scene.dims for dim in dims) or not 0 < len(dims) == len(set(dims)) <= 2:
        raise MuellerError(
            f"Cannot draw over {over!r}. Give over=, or --over, one dimension for a curve or two for a map, "
            f"among {format_names(scene.dims) or 'those longer than 1'}."
        )
    return dims


# ---
# The line of Python, and the command, that filter with the present settings.


_TARGET = "clean.zarr"


class Origin(NamedTuple):
    """The `paths` of the data, if they are known, and the keywords of `filter_store` that make it of them."""

    paths: Sequence[str] = ()
    options: Mapping[str, Any] = {}

    @property
    def name(self) -> str:
        return format_source_name(self.paths) if self.paths else ""


def python_line(origin: Origin, judgement: Judgement, keyword: str) -> str:
    """`keyword` is the one that an array was given as."""
    options, test = _given(origin.options), _test(judgement, keyword)
    paths = [redact(path) for path in origin.paths]
    source = repr(paths[0] if len(paths) == 1 else paths) if paths else "ds"
    if judgement.by == AUTO or "instrument" in options:
        return _call("xr_mueller.filter_store", source, repr(_TARGET), **options, **test)
    if not paths:
        return _call(f"ds.{_call('mueller', **options) if options else 'mueller'}.filter", **test)
    noise = {name: level for name, level in test.items() if name == "noise"}
    completed = _call(".mueller.complete", **noise) if options.pop("complete", False) else ""
    return _call(f"{_call('xr_mueller.open_mueller', source, **options)}{completed}.mueller.filter", **test)


def command_line(origin: Origin, judgement: Judgement) -> str:
    if judgement.by == GIVEN:
        return "# No option takes an array. Store it as the variable noise, and give --noise auto."
    paths = [redact(f"./{path}" if path.startswith("-") else path) for path in origin.paths]
    words = ["xr-mueller", "filter", *(paths or ["SOURCE"]), _TARGET]
    for name, value in (_given(origin.options) | _test(judgement, "")).items():
        flag = f"--{name.replace('_', '-')}"
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        text = json.dumps(value) if isinstance(value, dict) else text
        words += [flag] if value is True else [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return shlex.join(words)


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    """Of storage options, all but a switch may be a secret."""
    given = {name: value for name, value in options.items() if value is not None and value is not False}
    for name, value in given.items():
        if isinstance(value, Mapping):
            given[name] = {key: each if isinstance(each, bool) else REDACTED for key, each in value.items()}
        elif isinstance(value, str):
            given[name] = redact(value)
    return given


class _Name(str):
    def __repr__(self) -> str:
        return str(self)


def _test(judgement: Judgement, keyword: str) -> dict[str, Any]:
    test: dict[str, Any] = {} if judgement.method == DEFAULT_METHOD else {"method": judgement.method}
    special: dict[str, Any] = {AUTO: {"noise": AUTO}, GIVEN: {keyword: _Name(keyword)}}
    return (
        test
        | special.get(judgement.by, {judgement.by: judgement.level})
        | _given({"partial": judgement.partial})
    )


def _call(function: str, /, *arguments: str, **keywords: Any) -> str:
    return (
        f"{function}({', '.join([*arguments, *(f'{name}={value!r}' for name, value in keywords.items())])})"
    )
