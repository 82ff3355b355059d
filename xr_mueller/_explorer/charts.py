"""The explorer's Bokeh figures: a map and a curve. They know where each pixel lies, but compute nothing."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TypeAlias

import matplotlib as mpl
import numpy as np
from bokeh import events, models
from bokeh.plotting import figure

from xr_mueller._core.formatting import format_label, format_name_with_units, shorten
from xr_mueller._core.order import Dims
from xr_mueller._explorer.compute import M00_QUANTITY, Resolution, ViewResult
from xr_mueller._explorer.model import Window
from xr_mueller._plot.data import SEVERITY_NONPHYSICAL, SEVERITY_PHYSICAL, PixelData, PixelIndex
from xr_mueller._plot.panels import MAX_CIRCLED_CELLS, CoordinateAxis, ImagePanels, break_at_wraps, needs_dot
from xr_mueller._plot.scales import BLUE, Limits

_TRANSPARENT_RGBA = "#00000000"
MARK_COLORS = (_TRANSPARENT_RGBA, "#00c8ff", "#ff00b4")  # by severity. No color scale has these colors

_MAX_TEXT_LABELS = 12  # a longer axis that is not to scale shows indices
_MAX_MAP_HEIGHT_PX = 420
_MIN_MARK_SIZE_PX = 3
_MAX_CHART_POINTS = 5000  # of a curve

Point: TypeAlias = tuple[float, float]
"""x and y in the data coordinates of a chart."""


def escape_for_bokeh(text: object, max_length: int = 60) -> str:
    """Return the shortened text in a form that Bokeh does not take for a formula."""
    return re.sub(r"[$\\]", "\\g<0>\N{ZERO WIDTH SPACE}", shorten(text, max_length))


class Chart(ABC):
    """A Bokeh figure over one or two dimensions, with tools to pan and zoom. `box_tooltip` adds the box tools."""

    resolution: tuple[Resolution, ...]  # for each dimension, the cells that the chart can show
    mark_renderers: list[models.GlyphRenderer]  # they draw the failures, and can be hidden

    def __init__(self, dims: Dims, box_tooltip: str | None, **figure_options: object) -> None:
        self.dims = dims
        self.figure = figure(tools="", min_border=8, **figure_options)
        self.result: ViewResult | None = None  # what the chart shows
        self._is_setting_range = False  # True while our code moves the ends of a range, one after the other
        self._cursor_source = models.ColumnDataSource({"x": [], "y": []})
        self._box = models.BoxAnnotation(
            visible=False, fill_alpha=0, line_alpha=1, line_color="#ff8c00", line_width=2, line_dash="dashed"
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
        self.figure.add_tools(*tools, models.ResetTool())
        self.figure.toolbar.update(logo=None, active_scroll=wheel_zoom, active_drag=pan, active_inspect=None)

    def on_move(self, callback: Callable[[], None]) -> None:
        """Call `callback` when the user pans or zooms, and when a browser first draws the chart."""

        def on_range_change(attr: str, old: float, new: float) -> None:
            if not self._is_setting_range:
                callback()

        for axis_range in (self.figure.x_range, self.figure.y_range)[: len(self.dims)]:
            axis_range.on_change("start", on_range_change)
            axis_range.on_change("end", on_range_change)
        self.figure.on_change("inner_width", lambda attr, old, new: callback())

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

    def _shows_same_quantity(self, result: ViewResult) -> bool:
        return self.result is not None and self.result.request.quantity == result.request.quantity

    @abstractmethod
    def show_result(self, result: ViewResult, *, hold_scale: bool) -> None:
        """Draw a result. With `hold_scale`, the scale changes only if the quantity does."""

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


class MapChart(Chart):
    """A quantity as an image, with the failures marked on it. `dims` has the vertical dimension first."""

    def __init__(self, pixels: PixelData, dims: Dims, max_width: int) -> None:
        geometry = ImagePanels(pixels, dims)
        assert geometry.y
        assert geometry.x
        self._y, self._x = geometry.y, geometry.x
        width = round(min(max_width, _MAX_MAP_HEIGHT_PX / geometry.aspect))
        height = round(width * geometry.aspect)
        self.resolution = tuple(Resolution(side, side // _MIN_MARK_SIZE_PX) for side in (height, width))
        super().__init__(
            dims,
            "Count in a box",
            frame_width=width,
            frame_height=height,
            x_range=_create_bounded_range(*geometry.xlim),
            y_range=_create_bounded_range(*geometry.ylim),
        )
        self.figure.outline_line_color = None
        self.figure.grid.visible = False
        # The hatching shows through where there is no value, as in the static figures.
        self.figure.quad(
            *geometry.extent, color="#d9d9d9", line_color=None, hatch_pattern="/", hatch_color="#8c8c8c"
        )
        for coordinate, axis in ((self._y, self.figure.yaxis), (self._x, self.figure.xaxis)):
            _label_axis(axis, coordinate, is_to_scale=bool(coordinate.step))
            axis.axis_line_color = None

        self._color_mapper = models.LinearColorMapper(["grey"], low=0, high=1, nan_color=_TRANSPARENT_RGBA)
        self._value_source = _create_image_source("values")
        self._mark_source = _create_image_source("marks")
        self._circle_source = models.ColumnDataSource({"x": [], "y": []})
        # The color bar needs a title from the start, or it gets no room for one.
        self._color_bar = models.ColorBar(
            color_mapper=self._color_mapper,
            title=M00_QUANTITY,
            width=12,
            padding=4,
            title_text_font_style="normal",
        )
        self.figure.add_layout(self._color_bar, "right")
        self._add_glyphs()

    def _add_glyphs(self) -> None:
        """Add the layers, from the bottom up: the values, the marks, circles around rare marks, and the cursor."""
        plot = self.figure
        image = plot.image(source=self._value_source, color_mapper=self._color_mapper)
        plot.add_tools(models.HoverTool(renderers=[image], tooltips=[("value", "@image")]))
        mark_mapper = models.LinearColorMapper(list(MARK_COLORS), low=-0.5, high=SEVERITY_NONPHYSICAL + 0.5)
        circle_color = MARK_COLORS[SEVERITY_NONPHYSICAL]
        self.mark_renderers = [
            plot.image(source=self._mark_source, color_mapper=mark_mapper),
            plot.scatter(
                source=self._circle_source, size=18, fill_color=None, line_color=circle_color, line_width=1.5
            ),
        ]
        for color, line_width in (("black", 3), ("white", 1)):  # visible on any background
            plot.scatter(
                source=self._cursor_source,
                marker="square",
                size=13,
                fill_color=None,
                line_color=color,
                line_width=line_width,
            )

    def show_result(self, result: ViewResult, *, hold_scale: bool) -> None:
        """Draw the values, the marks and the circles."""
        if not (hold_scale and self._shows_same_quantity(result)):
            self._update_color_scale(result)
        self.result = result
        y_edges, x_edges = self._window_edges(result.request.window)
        placement = {
            "x": [x_edges.min()],
            "y": [y_edges.min()],
            "dw": [np.ptp(x_edges)],
            "dh": [np.ptp(y_edges)],
        }
        # Bokeh draws an image from the smallest coordinates upwards.
        ascending = tuple(slice(None, None, 1 if first < last else -1) for first, last in (y_edges, x_edges))
        values = result.values.astype(np.float32)
        self._value_source.data = {"image": [np.ascontiguousarray(values[ascending])], **placement}
        self._mark_source.data = {"image": [np.ascontiguousarray(result.severity[ascending])], **placement}

        circled_cells = np.argwhere(result.severity == SEVERITY_NONPHYSICAL)
        are_hard_to_see = len(circled_cells) <= MAX_CIRCLED_CELLS and max(result.severity.shape) > 40
        if not are_hard_to_see:
            circled_cells = circled_cells[:0]
        down, across = ((circled_cells + 0.5) / result.severity.shape).T
        self._circle_source.data = {
            "x": x_edges[0] + across * (x_edges[1] - x_edges[0]),
            "y": y_edges[0] + down * (y_edges[1] - y_edges[0]),
        }

    def _update_color_scale(self, result: ViewResult) -> None:
        """Fit the colors and the color bar to the quantity and its values."""
        scale = result.request.scale
        low, high = scale.choose_limits(result.values)
        palette = [mpl.colors.to_hex(color) for color in scale.colormap(np.linspace(0, 1, 255))]
        self._color_mapper.update(palette=palette, low=low, high=high)
        ticks = scale.cyclic_ticks
        self._color_bar.ticker = "auto" if ticks is None else models.FixedTicker(ticks=ticks)
        self._color_bar.title = format_name_with_units(scale.title, {"units": scale.units})

    def show_cursor(self, pixel: PixelIndex) -> None:
        y_dim, x_dim = self.dims
        self._cursor_source.data = {
            "y": [_index_to_position(self._y, pixel[y_dim] + 0.5)],
            "x": [_index_to_position(self._x, pixel[x_dim] + 0.5)],
        }

    def show_box(self, window: Window | None) -> None:
        if window:
            y_edges, x_edges = self._window_edges(window)
            self._box.update(left=x_edges.min(), right=x_edges.max(), bottom=y_edges.min(), top=y_edges.max())
        self._box.visible = bool(window)

    def _window_edges(self, window: Window) -> list[np.ndarray]:
        """Return the positions of the start and the stop of a window: first along y, then along x."""
        return [
            np.array([_index_to_position(coordinate, span.start), _index_to_position(coordinate, span.stop)])
            for coordinate, span in zip((self._y, self._x), window.values(), strict=True)
        ]

    def _to_indices(self, point: Point) -> tuple[float, float]:
        """Return the fractional row and column at a point."""
        x, y = point
        return _position_to_index(self._y, y), _position_to_index(self._x, x)

    def _find_window(self, corner: Point, opposite: Point, *, include_partial: bool) -> Window | None:
        indices = np.array([self._to_indices(corner), self._to_indices(opposite)])
        low, high = indices.min(0), indices.max(0)
        bounds = [np.floor(low), np.ceil(high)] if include_partial else np.round([low, high])
        starts, stops = np.clip(bounds, 0, [self._y.size, self._x.size]).astype(int)
        window = {dim: range(start, stop) for dim, start, stop in zip(self.dims, starts, stops, strict=True)}
        return window if all(window.values()) else None

    def _find_pixel(self, point: Point) -> PixelIndex | None:
        row, column = (math.floor(index) for index in self._to_indices(point))
        if 0 <= row < self._y.size and 0 <= column < self._x.size:
            return dict(zip(self.dims, (row, column), strict=True))
        return None


class CurveChart(Chart):
    """A quantity along one dimension. Without a `width`, it is the small chart of a pixel series."""

    resolution = (Resolution(_MAX_CHART_POINTS, _MAX_CHART_POINTS),)

    def __init__(self, pixels: PixelData, dim: Hashable, width: int | None = None) -> None:
        self._dim = dim
        self._x = CoordinateAxis(pixels.ds, dim)
        self._is_small = width is None
        self.cursor_index: int | None = None
        super().__init__(
            (dim,),
            None if self._is_small else "Count in a band",
            # A small chart gets its range from `zoom_to`, when it is first used.
            x_range=models.Range1d(0, 1) if self._is_small else _create_bounded_range(*self._full_limits()),
            y_range=models.Range1d(0, 1),
            x_axis_type="datetime" if self._x.is_datetime else "linear",
            frame_width=240 if self._is_small else width,
            frame_height=120 if self._is_small else 340,
        )
        name = "pixel series" if self._is_small else "values"
        self._line_source = models.ColumnDataSource({"x": [], "y": [], "size": []}, name=name)
        self._mark_source = models.ColumnDataSource({"x": [], "y": [], "color": []}, name=f"marks of {name}")
        self._add_glyphs()
        _label_axis(self.figure.xaxis, self._x, is_to_scale=self._x.is_numeric or self._x.is_datetime)
        self.figure.yaxis.ticker.desired_num_ticks = 3 if self._is_small else 6

    def _add_glyphs(self) -> None:
        """Add the line, its dots, the marks and the cursor."""
        # `figure.scatter` and its like take three times as long, because they also make glyphs that we do not need.
        add_glyph = self.figure.add_glyph
        add_glyph(self._line_source, models.Line(line_color=BLUE, line_width=1.5))
        add_glyph(self._line_source, models.Scatter(size="size", line_color=None, fill_color=BLUE))
        # A failure may have no value, so each one is also marked along the bottom of the chart.
        self.figure.extra_y_ranges = {"foot": models.Range1d(0, 1)}
        colors = {"line_color": "color", "fill_color": "color"}
        bottom_mark = models.Scatter(y=0.03, size=10, marker="dash", angle=np.pi / 2, line_width=2, **colors)
        self.mark_renderers = [
            add_glyph(self._mark_source, models.Scatter(size=5, **colors)),
            add_glyph(self._mark_source, bottom_mark, y_range_name="foot"),
        ]
        add_glyph(self._cursor_source, models.VSpan(line_color="black", line_dash="dotted"))

    @cached_property
    def _positions(self) -> np.ndarray:
        """The x of each point. Bokeh takes dates as milliseconds since 1970."""
        positions = self._x.curve_positions(1)
        if self._x.is_datetime:
            return (positions - np.datetime64(0, "ms")) / np.timedelta64(1, "ms")
        return positions.astype(float)

    def _span_limits(self, span: range) -> Limits:
        """Return the x limits of these points, padded by half their mean spacing."""
        positions = self._positions[span.start : span.stop]
        padding = np.ptp(positions) / max(2, 2 * len(positions) - 2) or 0.5
        return positions.min() - padding, positions.max() + padding

    def _full_limits(self) -> Limits:
        return self._span_limits(range(self._x.size))

    def zoom_to(self, span: range) -> None:
        """Show these points, without calling the callback of `on_move`."""
        start, end = self._span_limits(span)
        bounds = self._full_limits()
        self._is_setting_range = True
        self.figure.x_range.update(start=start, end=end, reset_start=start, reset_end=end, bounds=bounds)
        self._is_setting_range = False

    def show_result(self, result: ViewResult, *, hold_scale: bool) -> None:
        """Draw the line and the marks, in the order of the coordinate."""
        request = result.request
        if not (hold_scale and self._shows_same_quantity(result)):
            self._update_y_range(result)
        self.result = result
        positions = self._positions[request.sampled_pixels()[0]]
        order = np.argsort(positions, kind="stable")
        x, y, severity = positions[order], result.values[order], result.severity[order]
        is_marked = severity != SEVERITY_PHYSICAL
        colors = [MARK_COLORS[level] for level in severity[is_marked]]
        self._mark_source.data = {"x": x[is_marked], "y": y[is_marked], "color": colors}
        x, y = break_at_wraps(x, y, request.scale.period)
        self._line_source.data = {"x": x, "y": y, "size": np.where(needs_dot(y), 5, 0)}
        label = request.quantity if self._is_small else request.scale.title
        self.figure.yaxis.axis_label = format_name_with_units(label, {"units": request.scale.units})

    def _update_y_range(self, result: ViewResult) -> None:
        """Fit the y axis to the values, with extra room for the marks at the bottom."""
        finite = result.values[np.isfinite(result.values)]
        if not finite.size:
            return
        low, high = finite.min(), finite.max()
        magnitude = result.request.scale.magnitude or 0
        span = max(high - low, 1e-3 * abs(high), 1e-6 * magnitude) or 1  # also for a constant curve
        padding = span / 10
        start, end = low - 1.5 * padding, high + padding
        self.figure.y_range.update(start=start, end=end, reset_start=start, reset_end=end)

    def show_cursor(self, pixel: PixelIndex) -> None:
        self.cursor_index = pixel[self._dim]
        self._cursor_source.data = {"x": [self._positions[self.cursor_index]], "y": [0]}

    def show_box(self, window: Window | None) -> None:
        if window:
            self._box.left, self._box.right = self._span_limits(window[self._dim])
        self._box.visible = bool(window)

    def _find_window(self, corner: Point, opposite: Point, *, include_partial: bool) -> Window | None:
        low, high = sorted((corner[0], opposite[0]))
        inside = np.flatnonzero((self._positions >= low) & (self._positions <= high))
        return {self._dim: range(inside[0], inside[-1] + 1)} if len(inside) else None

    def _find_pixel(self, point: Point) -> PixelIndex | None:
        return {self._dim: int(np.abs(self._positions - point[0]).argmin())}


def _index_to_position(coordinate: CoordinateAxis, index: float) -> float:
    """Return the position on a map of a fractional index. Pixel i lies between the indices i and i + 1."""
    first, last = coordinate.image_edges()
    return first + (last - first) * index / coordinate.size


def _position_to_index(coordinate: CoordinateAxis, position: float) -> float:
    """Invert `_index_to_position`. The result is rounded, so that an edge gives a whole number."""
    first, last = coordinate.image_edges()
    return round((position - first) / (last - first) * coordinate.size, 6)


def _label_axis(axis: models.Axis, coordinate: CoordinateAxis, *, is_to_scale: bool) -> None:
    """Label a Bokeh axis. Unless it is to scale, its positions are indices, which a short axis shows as labels."""
    axis.axis_label = escape_for_bokeh(coordinate.name)
    axis.ticker.desired_num_ticks = 4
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


def _create_bounded_range(start: float, end: float) -> models.Range1d:
    """Return a range that the user cannot pan or zoom out of."""
    return models.Range1d(start, end, bounds=(min(start, end), max(start, end)))


def _is_in_range(value: float, axis_range: models.Range1d) -> bool:
    return min(axis_range.start, axis_range.end) <= value <= max(axis_range.start, axis_range.end)


def _create_image_source(name: str) -> models.ColumnDataSource:
    return models.ColumnDataSource({column: [] for column in ("image", "x", "y", "dw", "dh")}, name=name)
