"""Compute what the explorer shows: the values, verdicts and counts of a window, and the details of one pixel.

A window is scanned tile by tile. Every pixel is tested and counted, but the chosen quantity is computed only for as
many pixels as the screen can show.
"""

import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from multiprocessing.pool import ThreadPool
from typing import NamedTuple, Protocol

import numpy as np

from xr_mueller._core.counts import count_flags
from xr_mueller._core.graphs import find_overlapping_cells
from xr_mueller._core.operation import SIGNED_RANGE, Operation
from xr_mueller._errors import format_error
from xr_mueller._explorer.model import ExplorerModel, ResolvedTol, Tile, VerdictSettings, Window
from xr_mueller._math.realizability import NONPHYSICAL
from xr_mueller._ops import apply_addable_operation, get_addable_operations
from xr_mueller._ops.decompositions import eigenvalues
from xr_mueller._ops.lu_chipman import NegativeSingularValues
from xr_mueller._ops.realizability import MARGIN_OUTPUT, margin, status
from xr_mueller._ops.repair import repair
from xr_mueller._options import thread_limit
from xr_mueller._plot.data import STATUS_BY_SEVERITY, PixelIndex, pool_severity
from xr_mueller._plot.scales import Scale, normalize_element

M00_QUANTITY = "m00"
PROGRESS_INTERVAL_S = 0.5  # between two partial results of a scan


class QuantityFunction(Protocol):
    """Returns one value for each matrix. A function ignores the arguments that it does not need."""

    def __call__(
        self, matrices: np.ndarray, tol: float | np.ndarray, *, partial: bool, reflection: bool, negative: str
    ) -> np.ndarray: ...


class MenuQuantity(NamedTuple):
    """An entry of the menu of quantities."""

    group: str  # its heading in the menu
    scale: Scale
    compute: QuantityFunction
    options: Collection[str] = ()  # the names of the options of its operation


class Resolution(NamedTuple):
    """How many cells a chart can show along one dimension."""

    n_values: int  # cells of the quantity
    n_marks: int  # cells of the verdicts, which are larger so that they can be seen


class ViewRequest(NamedTuple):
    """What a chart or a table asks for. Equal requests have equal results."""

    fixed_index: PixelIndex  # along the dimensions that are not in the window
    window: Window
    settings: VerdictSettings
    quantity: str | None = None  # a key of `quantity_menu`. None asks only for the counts
    reflection: bool = False  # as for `lu_chipman`
    resolution: tuple[Resolution, ...] = ()  # for each dimension of the window, or empty if nothing is drawn
    negative: NegativeSingularValues = "all"  # as for `lu_chipman`

    @property
    def first_pixel(self) -> PixelIndex:
        return {dim: span.start for dim, span in self.window.items()}

    @property
    def scale(self) -> Scale:
        return quantity_menu()[str(self.quantity)].scale

    def compute_quantity(self, matrices: np.ndarray, tol: float | np.ndarray) -> np.ndarray:
        quantity = quantity_menu()[str(self.quantity)]
        return quantity.compute(
            matrices, tol, partial=self.settings.partial, reflection=self.reflection, negative=self.negative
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
    tolerance: ResolvedTol  # with which the matrices were tested
    values: np.ndarray  # the quantity at the sampled pixels
    severity: np.ndarray  # the highest in each cell of the verdicts
    counts: np.ndarray  # of the matrices, by severity
    errors: list[str] = field(default_factory=list)  # a message for each chunk that could not be read
    is_complete: bool = False  # whether the scan has ended

    def copy(self) -> "ViewResult":
        return replace(
            self,
            values=self.values.copy(),
            severity=self.severity.copy(),
            counts=self.counts.copy(),
            errors=self.errors.copy(),
        )


class PixelDetails(NamedTuple):
    """All that the page tells about one matrix."""

    request: ViewRequest  # its window is the one pixel
    matrix: np.ndarray
    status: int  # PHYSICAL, NONPHYSICAL or NO_DATA
    tol: float  # with which the matrix was tested
    margin: float
    eigenvalues: np.ndarray
    repaired: np.ndarray  # equal to `matrix` unless that is nonphysical
    value: float  # of the requested quantity


class _Patch(NamedTuple):
    """A tile's part of an array of a `ViewResult`."""

    cells: tuple[slice, ...]  # where it belongs in that array
    values: np.ndarray


class _TileResult(NamedTuple):
    """What one tile adds to a `ViewResult`."""

    counts: np.ndarray | None = None  # None after an error
    severity: _Patch | None = None  # None after an error, or if no quantity is requested
    values: _Patch | None = None  # likewise
    error: str | None = None  # why the tile could not be read


@cache
def quantity_menu() -> dict[str, MenuQuantity]:
    """Return the quantities that the explorer offers, by name, in the order of the menu."""
    menu = {}
    for i, j in np.ndindex(4, 4):
        name = f"m{i}{j}"
        scale = (
            Scale(name, "", is_intensity=True)
            if name == M00_QUANTITY
            else Scale(f"{name} / m00", "", SIGNED_RANGE, magnitude=1)
        )
        menu[name] = MenuQuantity("elements", scale, partial(_compute_element, i, j))
    margin_scale = Scale.from_output(MARGIN_OUTPUT)._replace(title="margin, λ min / m00")
    menu[MARGIN_OUTPUT.name] = MenuQuantity("eigenvalues", margin_scale, _compute_margin)
    for rank in range(4):
        name = f"eigenvalue {rank}"
        menu[name] = MenuQuantity("eigenvalues", Scale(name, ""), partial(_compute_eigenvalue, rank))
    for operation in get_addable_operations().values():
        for output in operation.outputs():
            menu[output.name] = MenuQuantity(
                operation.name,
                Scale.from_output(output),
                partial(_compute_output, operation, output.name),
                options=operation.options,
            )
    return menu


def _compute_element(
    i: int, j: int, matrices: np.ndarray, tol: float | np.ndarray, **_: object
) -> np.ndarray:
    return normalize_element(matrices, i, j)


def _compute_margin(
    matrices: np.ndarray, tol: float | np.ndarray, *, partial: bool, **_: object
) -> np.ndarray:
    return margin(matrices, partial=partial)


def _compute_eigenvalue(rank: int, matrices: np.ndarray, tol: float | np.ndarray, **_: object) -> np.ndarray:
    return eigenvalues(matrices)[..., rank]


def _compute_output(
    operation: Operation, name: str, matrices: np.ndarray, tol: float | np.ndarray, **options: object
) -> np.ndarray:
    return apply_addable_operation(operation, matrices, tol, None, **options)[name]


def scan_view(model: ExplorerModel, request: ViewRequest) -> Iterator[ViewResult | None]:
    """Scan the window on a pool of threads, and yield after each tile, so that the caller can stop early.

    The last item is the complete result. Before it come None and, every `PROGRESS_INTERVAL_S`, a partial result.
    """
    scan = _Scan(model, request)
    next_progress_time = time.monotonic() + PROGRESS_INTERVAL_S
    windows = list(model.tiles.split_window(request.window))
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


class _Scan:
    """One run of `scan_view`. Any thread may call `evaluate_window`, but only one calls `merge`."""

    def __init__(self, model: ExplorerModel, request: ViewRequest) -> None:
        self._model = model
        self._request = request
        self._tolerance = model.resolve_tol(request.settings)
        self._sampled_pixels = request.sampled_pixels()
        self._mark_edges = request.mark_edges()
        self.result = ViewResult(
            request,
            self._tolerance,
            values=np.full([len(pixels) for pixels in self._sampled_pixels], np.nan),
            severity=np.zeros([len(edges) - 1 for edges in self._mark_edges], np.uint8),
            counts=np.zeros(len(STATUS_BY_SEVERITY), np.int64),
        )

    def evaluate_window(self, window: Window) -> list[_TileResult]:
        """Read and evaluate one tile. If that fails, try each of its chunks, so that only the broken ones are lost."""
        try:
            tile = self._model.read_tile(self._request.settings, self._request.fixed_index, window)
            return [self._evaluate_tile(tile)]
        except Exception as error:
            chunks = list(self._model.tiles.split_window(window, merge_chunks=False))
            if len(chunks) == 1:
                return [_TileResult(error=format_error(error))]
            return [result for chunk in chunks for result in self.evaluate_window(chunk)]

    def _evaluate_tile(self, tile: Tile) -> _TileResult:
        flags = _test_tile(tile, self._request.settings, self._tolerance)
        counts = count_flags(flags, flags=STATUS_BY_SEVERITY).ravel()
        if self._request.quantity is None:
            return _TileResult(counts)
        return _TileResult(counts, self._pool_verdicts(tile.window, flags), self._sample_quantity(tile))

    def _pool_verdicts(self, window: Window, flags: np.ndarray) -> _Patch:
        """Return the highest severity in each cell that the tile touches. A cell may start before the tile."""
        cells_by_axis = []
        starts_by_axis = []
        for span, edges in zip(window.values(), self._mark_edges, strict=True):
            cells = find_overlapping_cells(edges, span)
            cells_by_axis.append(cells)
            starts_by_axis.append(np.maximum(edges[cells] - span.start, 0))
        return _Patch(tuple(cells_by_axis), pool_severity(flags, starts_by_axis))

    def _sample_quantity(self, tile: Tile) -> _Patch:
        """Compute the quantity at the sampled pixels that lie in the tile."""
        cells_by_axis = []
        offsets_by_axis = []
        for span, pixels in zip(tile.window.values(), self._sampled_pixels, strict=True):
            cells = slice(*pixels.searchsorted([span.start, span.stop]))
            cells_by_axis.append(cells)
            offsets_by_axis.append(pixels[cells] - span.start)
        grid = np.ix_(*offsets_by_axis)
        tol = tile.get_tol(self._tolerance)
        if isinstance(tol, np.ndarray) and tol.ndim:
            tol = tol[grid]
        return _Patch(tuple(cells_by_axis), self._request.compute_quantity(tile.matrices[grid], tol))

    def merge(self, tile_result: _TileResult) -> None:
        """Add a tile's part to `result`."""
        result = self.result
        if tile_result.error is not None:
            result.errors.append(tile_result.error)
        if tile_result.counts is not None:
            result.counts += tile_result.counts
        if tile_result.severity is not None:
            cells, severity = tile_result.severity
            result.severity[cells] = np.maximum(result.severity[cells], severity)
        if tile_result.values is not None:
            cells, values = tile_result.values
            result.values[cells] = values


def inspect_pixel(model: ExplorerModel, request: ViewRequest) -> PixelDetails:
    """Return the details of the one pixel in the window of the request."""
    settings = request.settings
    tile = model.read_tile(settings, request.fixed_index, request.window)
    tolerance = model.resolve_tol(settings)
    matrices = tile.matrices.reshape(1, 4, 4)
    tol = np.reshape(tile.get_tol(tolerance), 1)
    flag = _test_tile(tile, settings, tolerance).item()
    return PixelDetails(
        request,
        matrix=matrices[0],
        status=flag,
        tol=tol.item(),
        margin=margin(matrices, partial=settings.partial).item(),
        eigenvalues=eigenvalues(matrices)[0],
        repaired=repair(matrices, tol=tol)[0] if flag == NONPHYSICAL else matrices[0],
        value=request.compute_quantity(matrices, tol).item(),
    )


def find_nearest_failure(model: ExplorerModel, request: ViewRequest, pixel: PixelIndex) -> PixelIndex:
    """Return the nonphysical pixel in the window that is nearest to `pixel`, or `pixel` if there is none.

    One mark on the screen can cover many pixels, and a click on it is meant for the pixel that failed.
    """
    tolerance = model.resolve_tol(request.settings)
    failures_by_tile = []
    for window in model.tiles.split_window(request.window):
        tile = model.read_tile(request.settings, request.fixed_index, window)
        flags = _test_tile(tile, request.settings, tolerance)
        tile_offset = np.array([span.start for span in window.values()])
        failures_by_tile.append(np.argwhere(flags == NONPHYSICAL) + tile_offset)
    failures = np.concatenate(failures_by_tile)
    if len(failures) == 0:
        return pixel
    distances = np.abs(failures - list(pixel.values())).sum(1)
    return dict(zip(pixel, failures[distances.argmin()].tolist(), strict=True))


def _test_tile(tile: Tile, settings: VerdictSettings, tolerance: ResolvedTol) -> np.ndarray:
    """Return the status flag of each matrix."""
    return np.asarray(
        status(tile.matrices, settings.method, tile.get_tol(tolerance), partial=settings.partial)
    )


def _split_span(span: range, max_cells: int) -> np.ndarray:
    """Return the edges of nearly equal cells. A narrow last cell could hide the pixels at the border."""
    n_cells = min(len(span), max_cells)
    return span.start + np.arange(n_cells + 1) * len(span) // n_cells
