"""The explorer's dashboard, which turns each change or click into a computation, and shows its results.

A *pixel series* is the small curve of the clicked pixel along a dimension that has a slider, such as its spectrum.
"""

import io
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from xr_mueller._errors import format_error
from xr_mueller._explorer import markup
from xr_mueller._explorer.charts import Chart
from xr_mueller._explorer.compute import (
    PixelDetails,
    Resolution,
    ViewRequest,
    ViewResult,
    find_nearest_failure,
    inspect_pixel,
    scan_box,
    scan_view,
)
from xr_mueller._explorer.connection import Connection
from xr_mueller._explorer.controls import (
    DataControls,
    DisplayControls,
    restore_settings,
    save_settings,
    watch_widgets,
)
from xr_mueller._explorer.curve_chart import CurveChart
from xr_mueller._explorer.display import Display
from xr_mueller._explorer.download import make_curve_csv
from xr_mueller._explorer.map_chart import MapChart
from xr_mueller._explorer.model import ExplorerModel
from xr_mueller._explorer.page import NOTEBOOK_RESERVE_PX, ChartPanel, Page
from xr_mueller._explorer.snippets import DataOrigin, list_snippets
from xr_mueller._explorer.tiles import Window, pixel_to_window
from xr_mueller._explorer.worker import LatestOnlyWorker
from xr_mueller._plot.data import MatrixData, PixelIndex

# A pixel series first shows only as many chunks as fit in these bytes, within the two limits on their number.
MAX_SERIES_READ_BYTES = 2**32
_MIN_SERIES_CHUNKS = 8
_MAX_SERIES_CHUNKS = 2000

# The four parts of the page that have a worker each. The first two are also the rows of the table of counts.
_IN_VIEW = "In view"
_IN_BOX = "In the box"
_PIXEL = "pixel"
_PIXEL_SERIES = "pixel series"
# Other sources of errors.
_FIELDS = "fields"
_DOWNLOAD = "download"


class _ClickResult(NamedTuple):
    """The result of the worker for the clicked pixel."""

    clicked_window: Window  # the pixel that was asked for
    details: PixelDetails  # of that pixel, or of the nearest failure
    is_complete: bool = True  # this worker has no partial results


class Dashboard:
    """One page of the explorer. It connects the controls and the charts to the workers that compute for them.

    `reserve_px` is as for `Page`. `settings` are those that an earlier page has given to `on_settings`.
    """

    def __init__(
        self,
        model: ExplorerModel,
        origin: DataOrigin,
        reserve_px: int = NOTEBOOK_RESERVE_PX,
        settings: Mapping[str, str] = {},
        on_settings: Callable[[dict[str, str]], None] | None = None,
    ) -> None:
        self._model = model
        self._origin = origin
        self._connection = Connection()
        self._controls = DataControls(model)
        self._display_controls = DisplayControls(model)
        self._widgets = self._controls.widgets | self._display_controls.widgets
        self._default_settings = save_settings(self._widgets)
        self._on_settings = on_settings
        restore_settings(self._widgets, settings)
        self._chart = _create_main_chart(model)
        # All are created now. Changes to a figure that is added later can reach the browser before the figure does.
        self._series_charts = {dim: CurveChart(model.data, dim, is_small=True) for dim in model.slider_dims}

        self._pixel: PixelIndex | None = None if model.over else {}  # a single matrix needs no click
        self._search_window: Window | None = None  # around a clicked mark, until its failing pixel is found
        self._box: Window | None = None
        self._latest_view_request: ViewRequest | None = None
        self._count_results: dict[str, ViewResult] = {}  # for _IN_VIEW and _IN_BOX
        self._errors: dict[str, list[str]] = {}  # by part of the page

        self._page = page = Page(self._chart, {**self._series_charts}, self._make_csv, reserve_px)
        matrix_attrs = model.data.matrix_attrs if isinstance(model.data, MatrixData) else {}
        names = [origin.name, model.ds.attrs.get("title"), matrix_attrs.get("long_name")]
        page.heading.object = markup.render_heading(
            model.data, names, "Mueller matrices" if model.has_matrices else "Maps"
        )
        self._pixel_html = markup.render_instructions(
            is_map=len(model.over) == 2, has_matrices=model.has_matrices
        )
        page.pixel.object = self._pixel_html
        self.layout = page.create_layout(self._controls, self._display_controls, self._connection.pane)

        result_handlers: dict[str, Callable[[Any], None]] = {
            _IN_VIEW: self._show_view,
            _IN_BOX: self._show_box_counts,
            _PIXEL: self._show_pixel,
            _PIXEL_SERIES: self._show_pixel_series,
        }
        self._workers = {
            part: LatestOnlyWorker(
                on_result, partial(self._show_failure, part), self._connection.get_dispatcher
            )
            for part, on_result in result_handlers.items()
        }
        self._connect_callbacks()
        self._read_controls()

    def cancel_work(self) -> None:
        for worker in self._workers.values():
            worker.cancel()

    def _connect_callbacks(self) -> None:
        defer = self._connection.defer
        watch_widgets(self._widgets, defer(self._read_controls))
        if self._chart:
            self._chart.on_move(defer(self._refresh))
            self._chart.on_click(defer(self._select_pixel))
            self._chart.on_box(defer(self._select_box))
        for chart in self._series_charts.values():
            chart.on_move(defer(self._request_pixel_series))
            chart.on_click(defer(self._controls.move_sliders))
        figures = [panel.chart.figure for panel in self._list_panels()]
        self._connection.expect_answers(self._widgets.values(), figures)

    def _list_panels(self) -> list[ChartPanel]:
        return [panel for panel in (self._page.main, *self._page.series.values()) if panel]

    def _read_controls(self) -> None:
        """Follow a change of any widget."""
        previous_display = self._display_controls.display
        quantity = self._model.menu[self._controls.quantity.value]
        errors = self._controls.update()
        errors += self._display_controls.update(quantity.name, is_cyclic=bool(quantity.scale.period))
        self._errors[_DOWNLOAD] = []
        self._update_errors_and_counts(_FIELDS, errors)
        if self._display_controls.display != previous_display:
            for panel in self._list_panels():
                # The result for another quantity is on its way, and the limits are meant for that.
                if panel.chart.result and panel.chart.result.quantity is quantity:
                    self._draw(panel, panel.chart.result)
        self._refresh()
        if self._on_settings:
            settings = save_settings(self._widgets)
            self._on_settings(
                {name: text for name, text in settings.items() if text != self._default_settings[name]}
            )

    def _select_pixel(self, pixel: PixelIndex) -> None:
        assert self._chart
        self._pixel = pixel
        shows_marks = self._display_controls.mark_failures.value
        self._search_window = self._chart.find_marked_window_near(pixel) if shows_marks else None
        self._refresh()

    def _select_box(self, window: Window | None) -> None:
        assert self._chart
        self._box = window
        self._chart.show_box(window)
        self._workers[_IN_BOX].cancel()
        self._count_results.pop(_IN_BOX, None)
        self._update_errors_and_counts(_IN_BOX, [])
        self._refresh()

    def _refresh(self) -> None:
        """Request every part of the page for the present controls. A worker skips a request that is unchanged."""
        self._request_view()
        if self._box:
            request = self._create_request(self._controls.slider_index(), self._box)
            self._workers[_IN_BOX].submit(request, partial(scan_box, self._model, request))
        self._request_pixel()
        self._request_pixel_series()

    def _create_request(
        self, index: PixelIndex, window: Window, resolution: tuple[Resolution, ...] = ()
    ) -> ViewRequest:
        controls = self._controls
        return ViewRequest(
            index,
            window,
            controls.verdict_settings(),
            controls.quantity.value,
            controls.operation_options(),
            resolution,
        )

    def _submit_scan(self, part: str, request: ViewRequest) -> None:
        self._workers[part].submit(request, partial(scan_view, self._model, request))

    def _request_view(self) -> None:
        """Request the main chart, and show the code that gives its counts."""
        window = self._chart.visible_window() if self._chart else {}
        if window is None:
            return
        request = self._create_request(
            self._controls.slider_index(), window, self._chart.resolution if self._chart else ()
        )
        self._page.code.object = markup.render_snippets(list_snippets(self._origin, self._model, request))
        if self._chart:
            self._latest_view_request = request
            self._update_counts()
            self._submit_scan(_IN_VIEW, request)

    def _request_pixel(self) -> None:
        """Request the details of the clicked pixel; or of the nearest failure, if the click was on a mark."""
        if self._pixel is None:
            return
        request = self._create_request(self._controls.slider_index(), pixel_to_window(self._pixel))
        search_window = self._search_window

        def inspect_click() -> Iterator[_ClickResult]:
            pixel = request.first_pixel
            if search_window:
                pixel = find_nearest_failure(self._model, request._replace(window=search_window), pixel)
            details = inspect_pixel(self._model, request._replace(window=pixel_to_window(pixel)))
            yield _ClickResult(request.window, details)

        if self._workers[_PIXEL].is_new((request, search_window)):
            self._page.pixel.object = markup.render_waiting_pixel(self._pixel_html)
        self._workers[_PIXEL].submit((request, search_window), inspect_click)

    def _request_pixel_series(self) -> None:
        """Show the chart of the chosen dimension, move its cursor to the slider, and request its values."""
        dim = None if self._pixel is None else self._controls.series_dim()
        self._controls.series_menu.visible = dim is not None and len(self._series_charts) > 1
        for panel_dim, panel in self._page.series.items():
            panel.layout.visible = panel_dim == dim
        if dim is None or self._pixel is None or self._search_window:
            return

        chart = self._series_charts[dim]
        other_sliders = self._controls.slider_index()
        slider_value = other_sliders.pop(dim)
        if chart.cursor_index != slider_value:
            chart.show_cursor({dim: slider_value})
            if chart.result is None or slider_value not in chart.result.request.window[dim]:
                chart.zoom_to(self._choose_series_span(dim, slider_value))
        window = chart.visible_window()
        if window:
            request = self._create_request({**other_sliders, **self._pixel}, window, chart.resolution)
            self._submit_scan(_PIXEL_SERIES, request)

    def _choose_series_span(self, dim: Hashable, center: int) -> range:
        """Return the indices around `center` that a pixel series first shows.

        A series needs another chunk every few points, so showing all of it could read a large part of the store.
        """
        quantity = self._model.menu[self._controls.quantity.value]
        tiles = self._model.choose_reader(self._controls.verdict_settings(), quantity)
        size = self._model.data.dim_size(dim)
        n_chunks = min(
            _MAX_SERIES_CHUNKS, max(_MIN_SERIES_CHUNKS, MAX_SERIES_READ_BYTES // tiles.chunk_bytes)
        )
        length = min(size, tiles.chunk_length(dim) * n_chunks)
        start = min(max(0, center - length // 2), size - length)
        return range(start, start + length)

    def _draw(self, panel: ChartPanel, result: ViewResult) -> None:
        """Draw a result in a chart. The user's limits apply to the main chart alone."""
        display = self._display_controls.display
        chart = panel.chart
        if chart is not self._chart:
            display = Display(display.stretch, mark_opacity=display.mark_opacity)
        chart.show_result(result, display)
        panel.empty_pane.object = markup.render_empty(result, display)
        if chart is self._chart:
            self._display_controls.show_limits(
                chart.limits, chart.histogram.span if isinstance(chart, MapChart) else chart.limits
            )

    def _make_csv(self, chart: Chart) -> io.BytesIO | None:
        """Return the file for the curve that a chart shows. On an error, show that instead."""
        try:
            return make_curve_csv(self._model, chart.result.request) if chart.result else None
        except Exception as error:
            self._update_errors_and_counts(_DOWNLOAD, [format_error(error)])
            return None

    def _show_view(self, result: ViewResult) -> None:
        assert self._page.main
        self._draw(self._page.main, result)
        self._count_results[_IN_VIEW] = result
        self._update_errors_and_counts(_IN_VIEW, result.errors)

    def _show_box_counts(self, result: ViewResult) -> None:
        if result.request.window == self._box:  # the box may have changed since the request
            self._count_results[_IN_BOX] = result
            self._update_errors_and_counts(_IN_BOX, result.errors)

    def _show_pixel(self, result: _ClickResult) -> None:
        """Show the details. If they end the search around a clicked mark, select the pixel that was found."""
        pixel = result.details.request.first_pixel
        self._page.pixel.object = self._pixel_html = markup.render_pixel(self._model, result.details)
        self._update_errors_and_counts(_PIXEL, [])
        if self._chart:
            self._chart.show_cursor(pixel)
        is_latest_click = result.clicked_window == pixel_to_window(self._pixel or {})
        if self._search_window and is_latest_click:
            self._pixel = pixel
            self._search_window = None
            self._refresh()

    def _show_pixel_series(self, result: ViewResult) -> None:
        (dim,) = result.request.window
        self._draw(self._page.series[dim], result)
        self._update_errors_and_counts(_PIXEL_SERIES, result.errors)

    def _show_failure(self, part: str, message: str) -> None:
        """Show an error, and remove the part's old result, which would be mistaken for the new one."""
        self._count_results.pop(part, None)
        if part == _PIXEL:
            self._page.pixel.object = self._pixel_html = ""
            self._search_window = None
        self._update_errors_and_counts(part, [message])

    def _update_errors_and_counts(self, part: str, errors: list[str]) -> None:
        self._errors[part] = errors
        all_errors = [message for messages in self._errors.values() for message in messages]
        self._page.errors.object = markup.render_errors(all_errors)
        self._update_counts()

    def _update_counts(self) -> None:
        """Render the table of counts. It says "Reading…" while the view has no result for the latest request."""
        results = {
            part: self._count_results[part] for part in (_IN_VIEW, _IN_BOX) if part in self._count_results
        }
        if _IN_VIEW in results:
            is_waiting = results[_IN_VIEW].request != self._latest_view_request
        else:
            is_waiting = not self._errors.get(_IN_VIEW)
        self._page.counts.object = markup.render_counts(
            self._model, results, self._display_controls.display, is_waiting=is_waiting
        )


def _create_main_chart(model: ExplorerModel) -> Chart | None:
    if len(model.over) == 2:
        return MapChart(model.data, model.over)
    if len(model.over) == 1:
        return CurveChart(model.data, model.over[0])
    return None
