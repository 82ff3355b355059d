"""Compute what the explorer shows: the values, verdicts and counts of a window, and the details of one pixel.

A window is scanned tile by tile. Every pixel is tested and counted, but the chosen quantity is computed only for as
many pixels as the screen can show.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from multiprocessing.pool import ThreadPool
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.counts import FLAG_NAMES, count_flags
from xr_mueller._core.graphs import find_overlapping_cells
from xr_mueller._core.operation import PERIOD_ATTR
from xr_mueller._errors import format_error
from xr_mueller._explorer.model import ExplorerModel, TileView, VerdictSettings
from xr_mueller._explorer.quantities import Quantity
from xr_mueller._explorer.tiles import ResolvedTol, Window, count_pixels
from xr_mueller._math.realizability import NONPHYSICAL, PHYSICAL, REPAIRED
from xr_mueller._ops.decompositions import eigenvalues
from xr_mueller._ops.gaps import list_unmeasured
from xr_mueller._ops.realizability import margin
from xr_mueller._ops.repair import repair
from xr_mueller._ops.statistics import STATISTICS, statistics
from xr_mueller._options import thread_limit
from xr_mueller._plot.data import SEVERITY_NONPHYSICAL, PixelIndex, pool_severity

PROGRESS_INTERVAL_S = 0.5  # between two partial results of a scan
MAX_FULL_PIXELS = 2**23  # for a scan that keeps the value of every pixel
_MAX_PIXEL_LAYERS = 30  # the details of a pixel without a matrix list this many stored values

SEVERITY_REPAIRED = 3  # only in `ViewResult.marks`. Elsewhere a repaired matrix counts as nonphysical


class Resolution(NamedTuple):
    """How many cells a chart can show along one dimension."""

    n_values: int  # cells of the quantity
    n_marks: int  # cells of the verdicts, which are larger so that they can be seen


class ViewRequest(NamedTuple):
    """What a chart or a table asks for. Equal requests have equal results."""

    fixed_index: PixelIndex  # along the dimensions that are not in the window
    window: Window
    settings: VerdictSettings
    quantity: str  # a key of the model's menu
    options: Mapping[str, object]  # of its operation
    # One resolution for each dimension of the window. An empty tuple asks only for the counts.
    resolution: tuple[Resolution, ...] = ()

    @property
    def first_pixel(self) -> PixelIndex:
        return {dim: span.start for dim, span in self.window.items()}

    def with_every_pixel(self) -> "ViewRequest":
        """Return the request for the value of each pixel; or for the counts alone, if the pixels are too many."""
        if count_pixels(self.window) > MAX_FULL_PIXELS:
            return self._replace(resolution=())
        return self._replace(
            resolution=tuple(Resolution(len(span), len(span)) for span in self.window.values())
        )

    def mark_edges(self) -> list[np.ndarray]:
        """Return, for each dimension, the edges of the cells of the verdicts."""
        return [
            _split_span(span, resolution.n_marks)
            for span, resolution in zip(self.window.values(), self.resolution, strict=False)
        ]

    def sampled_pixels(self) -> list[np.ndarray]:
        """Return, for each dimension, the middle pixel of each cell of the quantity."""
        pixels = []
        for span, resolution in zip(self.window.values(), self.resolution, strict=False):
            edges = _split_span(span, resolution.n_values)
            pixels.append((edges[:-1] + edges[1:] - 1) // 2)
        return pixels


@dataclass
class ViewResult:
    """The result of a scan, so far. Pixels that were not read are in neither `severity` nor `counts`."""

    request: ViewRequest
    quantity: Quantity
    tolerance: ResolvedTol  # with which the matrices were tested
    values: np.ndarray  # the quantity at the sampled pixels
    severity: np.ndarray  # the highest in each cell of the verdicts
    is_unrepaired: np.ndarray  # whether a cell has a nonphysical pixel that was not repaired
    counts: dict[int, int]  # of the pixels, by flag
    unmeasured: list[str] = field(default_factory=list)  # elements that a tile without values lacks
    errors: list[str] = field(default_factory=list)  # a message for each chunk that could not be read
    statistics: dict[str, float] | None = None  # of the values, in the complete result of `scan_box`
    is_box: bool = False  # whether it comes from `scan_box`
    is_complete: bool = False  # whether the scan has ended

    @property
    def marks(self) -> np.ndarray:
        """The severity of each cell, or `SEVERITY_REPAIRED` where all its failures were repaired."""
        return np.where(
            (self.severity == SEVERITY_NONPHYSICAL) & ~self.is_unrepaired, SEVERITY_REPAIRED, self.severity
        )

    def copy(self) -> "ViewResult":
        return replace(
            self,
            values=self.values.copy(),
            severity=self.severity.copy(),
            is_unrepaired=self.is_unrepaired.copy(),
            counts=self.counts.copy(),
            errors=self.errors.copy(),
        )


class MatrixDetails(NamedTuple):
    """What the page tells about one matrix."""

    matrix: np.ndarray
    tol: float  # with which it was tested
    margin: float
    eigenvalues: np.ndarray
    repaired: np.ndarray  # equal to `matrix` unless that is nonphysical


class PixelDetails(NamedTuple):
    """All that the page tells about one pixel."""

    request: ViewRequest  # its window is the one pixel
    flag: int
    # The value of the requested quantity. If the data has no matrices, the other stored maps follow.
    values: list[tuple[Quantity, float]]
    matrix: MatrixDetails | None


class _Patch(NamedTuple):
    """A tile's part of an array of a `ViewResult`."""

    cells: tuple[slice, ...]  # where it belongs in that array
    values: np.ndarray


class _TileResult(NamedTuple):
    """What one tile adds to a `ViewResult`. After an error, it has only that. The patches need a resolution."""

    counts: np.ndarray | None = None  # in the order of FLAG_NAMES
    severity: _Patch | None = None
    is_unrepaired: _Patch | None = None
    values: _Patch | None = None
    unmeasured: list[str] | None = None
    error: str | None = None  # why the tile could not be read


def scan_view(model: ExplorerModel, request: ViewRequest) -> Iterator[ViewResult | None]:
    """Scan the window on a pool of threads, and yield after each tile, so that the caller can stop early.

    The last item is the complete result. Before it come None and, every `PROGRESS_INTERVAL_S`, a partial result.
    """
    scan = _Scan(model, request)
    next_progress_time = time.monotonic() + PROGRESS_INTERVAL_S
    windows = list(scan.reader.split_window(request.window))
    # This pool's threads, unlike those of concurrent.futures, do not delay the exit of the process.
    with ThreadPool(min(len(windows), thread_limit())) as pool:
        for n_done, tile_results in enumerate(pool.imap_unordered(scan.evaluate_window, windows), start=1):
            for tile_result in tile_results:
                scan.merge(tile_result)
            if n_done == len(windows):
                break
            if time.monotonic() > next_progress_time:
                next_progress_time = time.monotonic() + PROGRESS_INTERVAL_S
                yield scan.result.copy()
            else:
                yield None
    yield replace(scan.result, is_complete=True)


def scan_box(model: ExplorerModel, request: ViewRequest) -> Iterator[ViewResult | None]:
    """Scan as `scan_view` does, and add the statistics of all values to the complete result."""
    for result in scan_view(model, request.with_every_pixel()):
        if result:
            result.is_box = True
        if result and result.is_complete and result.request.resolution:
            period = result.quantity.scale.period
            values = xr.DataArray(
                result.values.ravel(), dims="pixel", attrs={PERIOD_ATTR: period} if period else {}
            )
            result.statistics = dict(
                zip(STATISTICS, statistics(values, dim="pixel").values.tolist(), strict=True)
            )
        yield result


class _Scan:
    """One run of `scan_view`. Any thread may call `evaluate_window`, but only one calls `merge`."""

    def __init__(self, model: ExplorerModel, request: ViewRequest) -> None:
        self._model = model
        self._request = request
        self._quantity = quantity = model.menu[request.quantity]
        self.reader = model.choose_reader(request.settings, quantity)
        self._sampled_pixels = request.sampled_pixels()
        self._mark_edges = request.mark_edges()
        mark_shape = [len(edges) - 1 for edges in self._mark_edges]
        self.result = ViewResult(
            request,
            quantity,
            model.resolve_tol(request.settings),
            values=np.full([len(pixels) for pixels in self._sampled_pixels], np.nan),
            severity=np.zeros(mark_shape, np.uint8),
            is_unrepaired=np.zeros(mark_shape, bool),
            counts=dict.fromkeys(FLAG_NAMES, 0),
        )

    def evaluate_window(self, window: Window) -> list[_TileResult]:
        """Read and evaluate one tile. If that fails, try each of its chunks, so that only the broken ones are lost."""
        try:
            return [
                self._evaluate_tile(
                    TileView(self._model, self._request.settings, self._request.fixed_index, window)
                )
            ]
        except Exception as error:
            chunks = list(self.reader.split_window(window, merge_chunks=False))
            if len(chunks) == 1:
                return [_TileResult(error=format_error(error))]
            return [result for chunk in chunks for result in self.evaluate_window(chunk)]

    def _evaluate_tile(self, tile: TileView) -> _TileResult:
        flags = tile.get_flags()
        counts = count_flags(flags, flags=list(FLAG_NAMES)).ravel()
        if not self._request.resolution:
            return _TileResult(counts)
        is_repaired = flags == REPAIRED
        severity = unrepaired = self._pool_verdicts(tile.window, np.where(is_repaired, NONPHYSICAL, flags))
        if is_repaired.any():
            unrepaired = self._pool_verdicts(tile.window, np.where(is_repaired, PHYSICAL, flags))
        is_unrepaired = _Patch(severity.cells, unrepaired.values == SEVERITY_NONPHYSICAL)
        values = self._sample_quantity(tile)
        lacks_values = self._quantity.compute is not None and not np.isfinite(values.values).any()
        unmeasured = list_unmeasured(tile.get_matrices()) if lacks_values else None
        return _TileResult(counts, severity, is_unrepaired, values, unmeasured)

    def _pool_verdicts(self, window: Window, flags: np.ndarray) -> _Patch:
        """Return the highest severity in each cell that the tile touches. A cell may start before the tile."""
        cells_by_axis = []
        starts_by_axis = []
        for span, edges in zip(window.values(), self._mark_edges, strict=True):
            cells = find_overlapping_cells(edges, span)
            cells_by_axis.append(cells)
            starts_by_axis.append(np.maximum(edges[cells] - span.start, 0))
        return _Patch(tuple(cells_by_axis), pool_severity(flags, starts_by_axis))

    def _sample_quantity(self, tile: TileView) -> _Patch:
        """Compute the quantity at the sampled pixels that lie in the tile."""
        cells_by_axis = []
        offsets_by_axis = []
        for span, pixels in zip(tile.window.values(), self._sampled_pixels, strict=True):
            cells = slice(*pixels.searchsorted([span.start, span.stop]))
            cells_by_axis.append(cells)
            offsets_by_axis.append(pixels[cells] - span.start)
        values = tile.get_values(self._quantity, self._request.options, np.ix_(*offsets_by_axis))
        return _Patch(tuple(cells_by_axis), values)

    def merge(self, tile_result: _TileResult) -> None:
        """Add a tile's part to `result`."""
        result = self.result
        if tile_result.error is not None:
            result.errors.append(tile_result.error)
        if tile_result.counts is not None:
            for flag, count in zip(FLAG_NAMES, tile_result.counts.tolist(), strict=True):
                result.counts[flag] += count
        if tile_result.severity is not None:
            cells, severity = tile_result.severity
            result.severity[cells] = np.maximum(result.severity[cells], severity)
        if tile_result.is_unrepaired is not None:
            result.is_unrepaired[tile_result.is_unrepaired.cells] |= tile_result.is_unrepaired.values
        if tile_result.unmeasured:
            result.unmeasured = tile_result.unmeasured
        if tile_result.values is not None:
            cells, values = tile_result.values
            result.values[cells] = values


def inspect_pixel(model: ExplorerModel, request: ViewRequest) -> PixelDetails:
    """Return the details of the one pixel in the window of the request."""
    tile = TileView(model, request.settings, request.fixed_index, request.window)
    flag = int(tile.get_flags().item())
    quantities = [model.menu[request.quantity]]
    if not model.has_matrices:
        others = [each for each in model.menu.values() if each.name != request.quantity]
        quantities += others[:_MAX_PIXEL_LAYERS]
    values = [
        (each, float(np.asarray(tile.get_values(each, request.options, (np.newaxis,))).item()))
        for each in quantities
    ]
    if not model.has_matrices:
        return PixelDetails(request, flag, values, None)

    matrices = tile.get_matrices().reshape(1, 4, 4)
    tol = np.reshape(tile.get_tol(), 1)
    matrix = MatrixDetails(
        matrices[0],
        tol=tol.item(),
        margin=margin(matrices, partial=request.settings.partial).item(),
        eigenvalues=eigenvalues(matrices)[0] if np.isfinite(matrices).all() else np.full(4, np.nan),
        repaired=repair(matrices, tol=tol)[0] if flag == NONPHYSICAL else matrices[0],
    )
    return PixelDetails(request, flag, values, matrix)


def find_nearest_failure(model: ExplorerModel, request: ViewRequest, pixel: PixelIndex) -> PixelIndex:
    """Return the nonphysical pixel in the window that is nearest to `pixel`, or `pixel` if there is none.

    One mark on the screen can cover many pixels, and a click on it is meant for the pixel that failed.
    """
    failures_by_tile = []
    for window in model.choose_reader(request.settings, model.menu[request.quantity]).split_window(
        request.window
    ):
        flags = TileView(model, request.settings, request.fixed_index, window).get_flags()
        tile_offset = np.array([span.start for span in window.values()])
        failures_by_tile.append(np.argwhere(np.isin(flags, (NONPHYSICAL, REPAIRED))) + tile_offset)
    failures = np.concatenate(failures_by_tile)
    if len(failures) == 0:
        return pixel
    distances = np.abs(failures - list(pixel.values())).sum(1)
    return dict(zip(pixel, failures[distances.argmin()].tolist(), strict=True))


def _split_span(span: range, max_cells: int) -> np.ndarray:
    """Return the edges of nearly equal cells. A narrow last cell could hide the pixels at the border."""
    n_cells = min(len(span), max_cells)
    return span.start + np.arange(n_cells + 1) * len(span) // n_cells
