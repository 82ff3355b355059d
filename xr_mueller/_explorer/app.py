"""The explorer's page: its widgets, and the dashboard that turns each change or click into a computation.

A *pixel series* is the small curve of the clicked pixel along a dimension that has a slider, such as its spectrum.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple, ParamSpec

import panel as pn
from param.parameterized import Event

from xr_mueller._core.axes import is_spectral
from xr_mueller._explorer import markup
from xr_mueller._explorer.charts import Chart, CurveChart, MapChart, escape_for_bokeh
from xr_mueller._explorer.compute import (
    M00_QUANTITY,
    PixelDetails,
    Resolution,
    ViewRequest,
    ViewResult,
    find_nearest_failure,
    inspect_pixel,
    quantity_menu,
    scan_view,
)
from xr_mueller._explorer.model import DataOrigin, ExplorerModel, VerdictSettings, Window, pixel_to_window
from xr_mueller._explorer.worker import Dispatcher, LatestOnlyWorker, PageUpdate, get_event_loop_if_running
from xr_mueller._ops.realizability import MARGIN_OUTPUT
from xr_mueller._plot.data import PixelIndex

# A pixel series first shows only as many chunks as fit in these bytes, within the two limits on their number.
MAX_SERIES_READ_BYTES = 2**32
_MIN_SERIES_CHUNKS = 8
_MAX_SERIES_CHUNKS = 2000

# The stops of the slider for the tolerance or the noise: 0, 1e-7, 2e-7, 5e-7, 1e-6, ..., 0.5.
_SLIDER_LEVELS = [0.0, *(float(f"{digit}e{exponent}") for exponent in range(-7, 0) for digit in (1, 2, 5))]

# The four parts of the page that have a worker each. The first two are also the rows of the table of counts.
_IN_VIEW = "In view"
_IN_BOX = "In the box"
_PIXEL = "pixel"
_PIXEL_SERIES = "pixel series"

_CallbackArgs = ParamSpec("_CallbackArgs")


class Explorer(pn.Column):
    """A Panel layout like any other, which needs no call of ``pn.extension()`` before it."""

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> object:
        # With its scripts inlined in the notebook, the page needs no internet, and no other cell to be run first.
        with pn.config.set(inline=True):
            pn.extension()
            return super()._repr_mimebundle_(include, exclude)


class Controls:
    """The widgets of the page, and the settings that they stand for."""

    def __init__(self, model: ExplorerModel) -> None:
        self._data = data = model.data
        self._initial_settings = initial = model.initial_settings
        widgets = pn.widgets

        menu_groups: dict[str, list[str]] = {}
        for name, quantity in quantity_menu().items():
            menu_groups.setdefault(quantity.group, []).append(name)
        first_quantity = M00_QUANTITY if len(model.over) == 2 and data.has_m00 else MARGIN_OUTPUT.name
        self.quantity = widgets.Select(label="Quantity", groups=menu_groups, value=first_quantity, width=190)
        self.sliders = {
            dim: widgets.IntSlider(start=0, end=data.dim_size(dim) - 1, show_value=False, width=200)
            for dim in model.slider_dims
        }

        self.mode = widgets.Select(label="Test by", options=model.modes, value=initial.mode, width=90)
        self.level = widgets.FloatInput(label="of m00", value=initial.level, start=0, step=0.001, width=100)
        self.level_slider = widgets.IntSlider(
            label="strict to lenient", end=len(_SLIDER_LEVELS) - 1, show_value=False, width=150
        )
        self.mark_failures = widgets.Checkbox(label="Mark failures", value=True)
        self.partial = widgets.Checkbox(label="Partial matrices", value=initial.partial)
        self.hold_scale = widgets.Checkbox(label="Hold the scale", visible=bool(model.over))
        self.reflection = widgets.Checkbox(label="Reflection")
        self.negate_smallest = widgets.Checkbox(label='negative="smallest"')
        self._checkboxes = (
            self.mark_failures,
            self.partial,
            self.hold_scale,
            self.reflection,
            self.negate_smallest,
        )

        # The menu of the pixel series has spectral dimensions first, and longer ones before shorter ones.
        ranked_dims = sorted(
            model.slider_dims, key=lambda dim: (is_spectral(data.ds, dim), data.dim_size(dim))
        )
        self._series_dims = ranked_dims[::-1]
        series_options = {escape_for_bokeh(f"Along {dim}"): k for k, dim in enumerate(self._series_dims)}
        self.series_menu = widgets.Select(options=series_options, width=190)
        self._sync_widgets()

    def create_layout(self) -> pn.Column:
        """Return all widgets but `series_menu`, which belongs beside the pixel series."""
        test_row = pn.Row(self.mode, self.level, self.level_slider)
        first_line = pn.FlexBox(self.quantity, *self.sliders.values(), test_row)
        return pn.Column(first_line, pn.FlexBox(*self._checkboxes), sizing_mode="stretch_width")

    def on_change(self, callback: Callable[[], None]) -> None:
        """Call `callback` whenever a setting changes."""

        def on_widget_change(event: Event) -> None:
            self._sync_widgets()
            callback()

        self.level_slider.param.watch(self._on_level_slider_change, "value")
        menus = (self.quantity, self.mode, self.series_menu)
        for widget in (*menus, self.level, *self._checkboxes, *self.sliders.values()):
            widget.param.watch(on_widget_change, "value")

    def _on_level_slider_change(self, event: Event) -> None:
        """Copy the slider's level to the field, unless the slider only followed a number that was typed."""
        if self.level.value is None or event.new != self._find_level_slider_stop():
            self.level.value = _SLIDER_LEVELS[event.new]

    def _find_level_slider_stop(self) -> int:
        """Return the highest stop that does not exceed the number in the field."""
        return sum(level <= self.level.value for level in _SLIDER_LEVELS[1:])

    def _sync_widgets(self) -> None:
        """Update the labels, the visibility and the values that follow from other widgets."""
        labels = self._data.format_coords(self.slider_index())
        for slider, label in zip(self.sliders.values(), labels, strict=True):
            slider.label = escape_for_bokeh(label)
        self.level.visible = self.level_slider.visible = self.mode.value in ("tol", "noise")
        options = quantity_menu()[self.quantity.value].options
        self.reflection.visible = "reflection" in options
        self.negate_smallest.visible = "negative" in options
        if self.level.value is not None:
            self.level_slider.value = self._find_level_slider_stop()

    def slider_index(self) -> dict[Hashable, int]:
        return {dim: slider.value for dim, slider in self.sliders.items()}

    def move_sliders(self, index: PixelIndex) -> None:
        for dim, k in index.items():
            self.sliders[dim].value = k

    def series_dim(self) -> Hashable | None:
        return self._series_dims[self.series_menu.value] if self._series_dims else None

    def verdict_settings(self) -> VerdictSettings:
        """Return the present settings. If the field for the level is empty, its slider gives the level."""
        level = (
            _SLIDER_LEVELS[self.level_slider.value] if self.level.value is None else float(self.level.value)
        )
        return self._initial_settings._replace(mode=self.mode.value, level=level, partial=self.partial.value)


class _ClickResult(NamedTuple):
    """The result of the worker for the clicked pixel."""

    clicked_window: Window  # the pixel that was asked for
    details: PixelDetails  # of that pixel, or of the nearest failure
    is_complete: bool = True  # this worker has no partial results


class Dashboard:
    """One page of the explorer. It connects the controls and the charts to the workers that compute for them.

    The default `chart_width`, in screen pixels, leaves room beside the chart in JupyterLab on a laptop.
    """

    def __init__(self, model: ExplorerModel, origin: DataOrigin, chart_width: int = 420) -> None:
        self._model = model
        self._origin = origin
        self._controls = Controls(model)
        self._chart = _create_main_chart(model, chart_width)
        # All are created now. Changes to a figure that is added later can reach the browser before the figure does.
        self._series_charts = {dim: CurveChart(model.data, dim) for dim in model.slider_dims}

        self._pixel: PixelIndex | None = None if model.over else {}  # a single matrix needs no click
        self._search_window: Window | None = None  # around a clicked mark, until its failing pixel is found
        self._box: Window | None = None
        self._latest_view_request: ViewRequest | None = None
        self._count_results: dict[str, ViewResult] = {}  # for _IN_VIEW and _IN_BOX
        self._errors: dict[str, list[str]] = {}  # by part of the page

        self._counts_pane = _create_html_pane("counts")
        self._errors_pane = _create_html_pane("errors")
        self._code_pane = _create_html_pane("code")
        self._pixel_pane = _create_html_pane("pixel", markup.render_instructions(is_map=len(model.over) == 2))
        self._series_panes = {
            dim: pn.Column(_create_chart_pane(chart)) for dim, chart in self._series_charts.items()
        }
        self.layout = self._create_layout()

        result_handlers: dict[str, Callable[[Any], None]] = {
            _IN_VIEW: self._show_view,
            _IN_BOX: self._show_box_counts,
            _PIXEL: self._show_pixel,
            _PIXEL_SERIES: self._show_pixel_series,
        }
        self._workers = {
            part: LatestOnlyWorker(on_result, partial(self._show_failure, part), self._get_dispatcher)
            for part, on_result in result_handlers.items()
        }
        self._connect_callbacks()
        self._refresh()

    def cancel_work(self) -> None:
        for worker in self._workers.values():
            worker.cancel()

    def _create_layout(self) -> Explorer:
        """Return the page: the main chart and its counts on the left, and the clicked pixel on the right."""
        data = self._model.data
        names = [self._origin.name, data.full_ds.attrs.get("title"), data.matrix_attrs.get("long_name")]
        columns = []
        if self._chart:
            width = max(self._chart.figure.frame_width, 300) + 150
            columns.append(pn.Column(_create_chart_pane(self._chart), self._counts_pane, width=width))
        series_panes = self._series_panes.values()
        columns.append(pn.Column(self._pixel_pane, self._controls.series_menu, *series_panes, width=352))
        return Explorer(
            _create_html_pane("heading", markup.render_heading(data, names)),
            self._controls.create_layout(),
            self._errors_pane,
            pn.FlexBox(*columns),
            self._code_pane,
            sizing_mode="stretch_width",
            styles={"background": "white", "color": "#222"},
        )

    def _connect_callbacks(self) -> None:
        self._controls.on_change(self._refresh)
        if self._chart:
            self._chart.on_move(self._defer(self._refresh))
            self._chart.on_click(self._defer(self._select_pixel))
            self._chart.on_box(self._defer(self._select_box))
        for chart in self._series_charts.values():
            chart.on_move(self._defer(self._request_pixel_series))
            chart.on_click(self._defer(self._controls.move_sliders))

    def _get_dispatcher(self) -> Dispatcher | None:
        return _find_dispatcher(self.layout, self._chart) if self._chart else None

    def _defer(self, callback: Callable[_CallbackArgs, None]) -> Callable[_CallbackArgs, None]:
        """Make a callback run through the dispatcher. Changes made inside a chart's event never reach a notebook."""

        def dispatch_callback(*args: _CallbackArgs.args, **kwargs: _CallbackArgs.kwargs) -> None:
            dispatch = self._get_dispatcher()
            if dispatch is None:
                callback(*args, **kwargs)
            else:
                dispatch(partial(callback, *args, **kwargs))

        return dispatch_callback

    def _select_pixel(self, pixel: PixelIndex) -> None:
        assert self._chart
        self._pixel = pixel
        shows_marks = self._controls.mark_failures.value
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
        settings = self._controls.verdict_settings()
        self._code_pane.object = markup.render_code(self._origin, settings, self._model.given_keyword)
        self._request_view()
        if self._box:
            self._submit_scan(_IN_BOX, ViewRequest(self._controls.slider_index(), self._box, settings))
        self._request_pixel()
        self._request_pixel_series()
        for chart in (self._chart, *self._series_charts.values()):
            if chart:
                for renderer in chart.mark_renderers:
                    renderer.visible = self._controls.mark_failures.value

    def _create_request(
        self, index: PixelIndex, window: Window, resolution: tuple[Resolution, ...] = ()
    ) -> ViewRequest:
        controls = self._controls
        settings = controls.verdict_settings()
        return ViewRequest(
            index,
            window,
            settings,
            controls.quantity.value,
            controls.reflection.value,
            resolution,
            negative="smallest" if controls.negate_smallest.value else "all",
        )

    def _submit_scan(self, part: str, request: ViewRequest) -> None:
        self._workers[part].submit(request, partial(scan_view, self._model, request))

    def _request_view(self) -> None:
        if not self._chart:
            return
        window = self._chart.visible_window()
        if window:
            request = self._create_request(self._controls.slider_index(), window, self._chart.resolution)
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

        self._workers[_PIXEL].submit((request, search_window), inspect_click)

    def _request_pixel_series(self) -> None:
        """Show the chart of the chosen dimension, move its cursor to the slider, and request its values."""
        dim = None if self._pixel is None else self._controls.series_dim()
        self._controls.series_menu.visible = dim is not None and len(self._series_charts) > 1
        for pane_dim, pane in self._series_panes.items():
            pane.visible = pane_dim == dim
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
        tiles = self._model.tiles
        size = self._model.data.dim_size(dim)
        n_chunks = min(
            _MAX_SERIES_CHUNKS, max(_MIN_SERIES_CHUNKS, MAX_SERIES_READ_BYTES // tiles.chunk_bytes)
        )
        length = min(size, tiles.chunk_length(dim) * n_chunks)
        start = min(max(0, center - length // 2), size - length)
        return range(start, start + length)

    def _show_view(self, result: ViewResult) -> None:
        assert self._chart
        self._chart.show_result(result, hold_scale=self._controls.hold_scale.value)
        self._count_results[_IN_VIEW] = result
        self._update_errors_and_counts(_IN_VIEW, result.errors)

    def _show_box_counts(self, result: ViewResult) -> None:
        if result.request.window == self._box:  # the box may have changed since the request
            self._count_results[_IN_BOX] = result
            self._update_errors_and_counts(_IN_BOX, result.errors)

    def _show_pixel(self, result: _ClickResult) -> None:
        """Show the details. If they end the search around a clicked mark, select the pixel that was found."""
        pixel = result.details.request.first_pixel
        self._pixel_pane.object = markup.render_pixel(self._model.data, result.details)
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
        self._series_charts[dim].show_result(result, hold_scale=False)
        self._update_errors_and_counts(_PIXEL_SERIES, result.errors)

    def _show_failure(self, part: str, message: str) -> None:
        """Show an error, and remove the part's old result, which would be mistaken for the new one."""
        self._count_results.pop(part, None)
        if part == _PIXEL:
            self._pixel_pane.object = ""
            self._search_window = None
        self._update_errors_and_counts(part, [message])

    def _update_errors_and_counts(self, part: str, errors: list[str]) -> None:
        self._errors[part] = errors
        all_errors = [message for messages in self._errors.values() for message in messages]
        self._errors_pane.object = markup.render_errors(all_errors)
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
        self._counts_pane.object = markup.render_counts(self._model.data, results, is_waiting=is_waiting)


def _create_main_chart(model: ExplorerModel, width: int) -> Chart | None:
    if len(model.over) == 2:
        return MapChart(model.data, model.over, width)
    if len(model.over) == 1:
        return CurveChart(model.data, model.over[0], width)
    return None


def _create_html_pane(name: str, content: str = "") -> pn.pane.HTML:
    """Return a pane with our stylesheet. Its name is also its CSS class."""
    return pn.pane.HTML(
        content,
        name=name,
        css_classes=[name],
        stylesheets=[markup.STYLESHEET],
        disable_math=True,
        sizing_mode="stretch_width",
        margin=(2, 10),
    )


def _create_chart_pane(chart: Chart) -> pn.pane.Bokeh:
    # With Panel's own dispatch of a figure's events, the widgets in a notebook stop responding.
    return pn.pane.Bokeh(chart.figure, autodispatch=False)


def _find_dispatcher(layout: pn.Column, chart: Chart) -> Dispatcher | None:
    """Return the dispatcher of the server session or the notebook that shows the chart, or None if none does yet."""
    document = chart.figure.document or pn.state.curdoc
    if document is not None and document.session_context is not None:
        return document.add_next_tick_callback
    loop = get_event_loop_if_running()
    if chart.figure.document is None or loop is None:
        return None

    def update_notebook(update: PageUpdate) -> None:
        update()
        pn.io.push_notebook(layout)

    return lambda update: loop.call_soon_threadsafe(update_notebook, update)
