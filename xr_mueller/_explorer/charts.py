"""What the explorer's Bokeh figures share. They know where each pixel lies, but compute nothing."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import TypeAlias

import numpy as np
from bokeh import events, models
from bokeh.plotting import figure

from xr_mueller._core.formatting import format_label, shorten
from xr_mueller._core.order import Dims
from xr_mueller._explorer.compute import Resolution, ViewResult
from xr_mueller._explorer.display import Display
from xr_mueller._explorer.tiles import Window
from xr_mueller._plot.coordinate_axis import CoordinateAxis
from xr_mueller._plot.data import SEVERITY_NONPHYSICAL, PixelIndex
from xr_mueller._plot.scales import Limits, Scale

TRANSPARENT_RGBA = "#00000000"
# By severity, and last for repaired pixels. No default color scale has these colors.
MARK_COLORS = (TRANSPARENT_RGBA, "#00c8ff", "#ff00b4", "#ff9100")

TOP_BORDER_PX = 8
_MAX_TEXT_LABELS = 12  # a longer axis that is not to scale shows indices

Point: TypeAlias = tuple[float, float]
"""x and y in the data coordinates of a chart."""


def escape_for_bokeh(text: object, max_length: int = 60) -> str:
    """Return the shortened text in a form that Bokeh does not take for a formula."""
    return re.sub(r"[$\\]", "\\g<0>\N{ZERO WIDTH SPACE}", shorten(text, max_length))


class Chart(ABC):
    """A Bokeh figure over one or two dimensions, with tools to pan and zoom. `box_tooltip` adds the box tools."""

    aspect: float  # the height of the frame over its width
    borders_px: tuple[int, int, int]  # the room at the left, the right and the bottom of the frame

    def __init__(self, dims: Dims, box_tooltip: str | None, **figure_options: object) -> None:
        self.dims = dims
        left, right, bottom = self.borders_px
        self.figure = figure(
            tools="",
            min_border_left=left,
            min_border_right=right,
            min_border_top=TOP_BORDER_PX,
            min_border_bottom=bottom,
            **figure_options,
        )
        self.frame_size: dict[
            str, int
        ] = {}  # "inner_width" and "inner_height", once a browser has drawn the chart
        self.result: ViewResult | None = None  # what the chart shows
        self.limits: Limits = (0, 1)  # of its colors, or of its y axis
        self._automatic_limits: dict[Hashable, Limits] = {}  # the last ones, by the quantity and the stretch
        self._is_setting_range = False  # True while our code moves the ends of a range, one after the other
        self._cursor_source = models.ColumnDataSource(
            {"x": [], "y": []}, name=f"cursor of {len(dims)}-D chart"
        )
        self._box = models.BoxAnnotation(
            visible=False, fill_alpha=0, line_alpha=1, line_color="#ff2000", line_width=2, line_dash="dashed"
        )
        self.figure.add_layout(self._box)
        self._add_tools(box_tooltip)
        self.figure.axis.axis_label_text_font_style = "normal"
        self.figure.axis.minor_tick_line_color = None

    def _add_tools(self, box_tooltip: str | None) -> None:
        """Add the toolbar. The tools of a curve act along x alone."""
        is_map = len(self.dims) == 2
        dimensions = "both" if is_map else "width"
        wheel_zoom = models.WheelZoomTool(dimensions=dimensions, zoom_on_axis=False, maintain_focus=False)
        pan = models.PanTool(dimensions=dimensions)
        tools = [pan, wheel_zoom]
        if box_tooltip:
            tools.append(models.BoxZoomTool(dimensions=dimensions, match_aspect=is_map))
            tools.append(models.BoxSelectTool(dimensions=dimensions, description=box_tooltip, renderers=[]))
        self.figure.add_tools(*tools, models.ResetTool(), models.SaveTool(filename="xr-mueller"))
        self.figure.toolbar.update(logo=None, active_scroll=wheel_zoom, active_drag=pan)

    def on_move(self, callback: Callable[[], None]) -> None:
        """Call `callback` when the user pans or zooms, and when a browser draws the chart in a new size."""

        def on_range_change(attr: str, old: float, new: float) -> None:
            if not self._is_setting_range:
                callback()

        def on_resize(attr: str, old: int, new: int) -> None:
            self.frame_size[attr] = new
            callback()

        for axis_range in (self.figure.x_range, self.figure.y_range)[: len(self.dims)]:
            axis_range.on_change("start", on_range_change)
            axis_range.on_change("end", on_range_change)
        for side in ("inner_width", "inner_height"):
            self.figure.on_change(side, on_resize)

    def on_click(self, callback: Callable[[PixelIndex], None]) -> None:
        """Call `callback` with each pixel that is clicked. Clicks on an axis or on the color bar do not count."""

        def on_tap(event: events.Tap) -> None:
            if _is_in_range(event.x, self.figure.x_range) and _is_in_range(event.y, self.figure.y_range):
                pixel = self._find_pixel((event.x, event.y))
                if pixel:
                    callback(pixel)

        self.figure.on_event(events.Tap, on_tap)

    def on_box(self, callback: Callable[[Window | None], None]) -> None:
        """Call `callback` with the pixels of each box that is drawn, and with None after a reset."""

        def on_selection(event: events.SelectionGeometry) -> None:
            box = event.geometry
            if event.final and box["type"] == "rect":
                callback(
                    self._find_window((box["x0"], box["y0"]), (box["x1"], box["y1"]), include_partial=False)
                )

        self.figure.on_event(events.SelectionGeometry, on_selection)
        self.figure.on_event(events.Reset, lambda event: callback(None))

    def visible_window(self) -> Window | None:
        x, y = self.figure.x_range, self.figure.y_range
        return self._find_window((x.start, y.start), (x.end, y.end), include_partial=True)

    def find_marked_window_near(self, pixel: PixelIndex) -> Window | None:
        """Return the pixels of the cells around a click, if one of these cells is marked as nonphysical.

        A mark that stands for several pixels is too small to hit exactly, so the neighboring cells count too.
        """
        if self.result is None:
            return None
        request = self.result.request
        if not all(pixel[dim] in span for dim, span in request.window.items()):
            return None
        window = {}
        cells = []
        for (dim, span), edges in zip(request.window.items(), request.mark_edges(), strict=True):
            n_cells = len(edges) - 1
            clicked_cell = int(edges.searchsorted(pixel[dim], "right")) - 1
            reach = 1 if n_cells < len(span) else 0
            start, stop = max(0, clicked_cell - reach), min(n_cells, clicked_cell + 1 + reach)
            cells.append(slice(start, stop))
            window[dim] = range(edges[start], edges[stop])
        has_failure = (self.result.severity[tuple(cells)] == SEVERITY_NONPHYSICAL).any()
        return window if has_failure else None

    def show_result(self, result: ViewResult, display: Display) -> None:
        """Draw a result."""
        values = display.to_axis(result.values)
        key = result.quantity.name, display.stretch
        automatic = self._automatic_limits.get(key) if display.hold else None
        automatic = automatic or self._choose_limits(values, display.get_axis_scale(result.quantity.scale))
        self._automatic_limits = {key: automatic}
        self.limits = display.apply_limits(automatic)
        self.result = result
        self._draw(result, values, self.limits, display)

    @property
    @abstractmethod
    def resolution(self) -> tuple[Resolution, ...]:
        """For each dimension, the cells that the chart can show."""

    @abstractmethod
    def _choose_limits(self, values: np.ndarray, scale: Scale) -> Limits:
        """Return the automatic limits for these values."""

    @abstractmethod
    def _draw(self, result: ViewResult, values: np.ndarray, limits: Limits, display: Display) -> None:
        """Draw a result, whose `values` and `limits` are on the axis of the stretch."""

    @abstractmethod
    def show_cursor(self, pixel: PixelIndex) -> None:
        """Highlight a pixel."""

    @abstractmethod
    def show_box(self, window: Window | None) -> None:
        """Outline a window, or remove the outline."""

    @abstractmethod
    def _find_window(self, corner: Point, opposite: Point, *, include_partial: bool) -> Window | None:
        """Return the pixels whose centers lie in a rectangle; with `include_partial`, all that it touches."""

    @abstractmethod
    def _find_pixel(self, point: Point) -> PixelIndex | None:
        """Return the pixel at a point, if there is one."""


def label_axis(axis: models.Axis, coordinate: CoordinateAxis, *, is_to_scale: bool) -> None:
    """Label a Bokeh axis. Unless it is to scale, its positions are indices, which a short axis shows as labels."""
    axis.axis_label = escape_for_bokeh(coordinate.name)
    axis.ticker.desired_num_ticks = 4
    axis.major_label_policy = models.NoOverlap(min_distance=10)
    if not (coordinate.is_datetime and is_to_scale):
        axis.formatter.use_scientific = False
    if is_to_scale:
        if coordinate.is_integer:
            axis.ticker.min_interval = 1
    elif coordinate.size <= _MAX_TEXT_LABELS:
        axis.ticker = list(range(0, coordinate.size, math.ceil(coordinate.size / 4)))
        axis.major_label_overrides = {
            k: escape_for_bokeh(format_label(value), 16) for k, value in enumerate(coordinate.values)
        }
    else:
        axis.axis_label = escape_for_bokeh(f"{coordinate.name}, by index")
        axis.ticker.min_interval = 1


class ValueTicks:
    """The ticks of an axis of values, on any stretch. A color bar would not notice a new ticker, so this one stays."""

    def __init__(self, n_ticks: int) -> None:
        self._n_ticks = n_ticks
        self._ticker = models.FixedTicker(ticks=[])
        code = """
        const value = Number((ticker.tags.includes("log") ? 10 ** tick : tick).toPrecision(10))
        const is_extreme = value != 0 && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e6)
        return is_extreme ? value.toExponential() : String(value)
        """
        formatter = models.CustomJSTickFormatter(args={"ticker": self._ticker}, code=code)
        self.properties = {"ticker": self._ticker, "formatter": formatter}  # for the axis or the color bar

    def update(self, display: Display, scale: Scale, limits: Limits) -> None:
        self._ticker.update(tags=[display.stretch], ticks=display.choose_ticks(scale, limits, self._n_ticks))


def format_positions(coordinate: CoordinateAxis, pixels: np.ndarray) -> list[str]:
    """Return the labels of these pixels, for a tooltip."""
    return [shorten(format_label(value), 40) for value in coordinate.values[pixels]]


def create_bounded_range(start: float, end: float) -> models.Range1d:
    """Return a range that the user cannot pan or zoom out of."""
    return models.Range1d(start, end, bounds=(min(start, end), max(start, end)))


def _is_in_range(value: float, axis_range: models.Range1d) -> bool:
    return min(axis_range.start, axis_range.end) <= value <= max(axis_range.start, axis_range.end)
