"""The explorer's map, and the histogram of its values."""

import math

import numpy as np
from bokeh import models
from bokeh.plotting import figure

from xr_mueller._core.order import Dims
from xr_mueller._explorer.charts import (
    MARK_COLORS,
    TRANSPARENT_RGBA,
    Chart,
    Point,
    ValueTicks,
    create_bounded_range,
    escape_for_bokeh,
    format_positions,
    label_axis,
)
from xr_mueller._explorer.compute import Resolution, ViewResult
from xr_mueller._explorer.display import LOG, Display
from xr_mueller._explorer.tiles import Window
from xr_mueller._plot.coordinate_axis import CoordinateAxis
from xr_mueller._plot.data import SEVERITY_NONPHYSICAL, PixelData, PixelIndex
from xr_mueller._plot.panels import MAX_CIRCLED_CELLS, ImagePanels
from xr_mueller._plot.scales import BLUE, Limits, Scale

_DEFAULT_SIDE_PX = 420  # until a browser has said how large the map is
_MAX_SIDE_PX = 2000
_MIN_MARK_SIZE_PX = 3
_HISTOGRAM_BINS = 60

# Finds the sampled pixel under the pointer, and returns the text for one field of the tooltip.
_HOVER_CODE = """
const data = source.data
const cell = (labels, position, start, length) =>
    labels[Math.max(0, Math.min(labels.length - 1, Math.floor((position - start) / length * labels.length)))]
if (format == "x") return cell(data.x_labels[0], special_vars.x, data.x[0], data.dw[0])
if (format == "y") return cell(data.y_labels[0], special_vars.y, data.y[0], data.dh[0])
if (isNaN(value)) return "none"
return Number((data.is_log[0] ? 10 ** value : value).toPrecision(5)) + data.units[0]
"""


class MapChart(Chart):
    """A quantity as an image, with the failures marked on it. `dims` has the vertical dimension first."""

    borders_px = (78, 135, 50)  # left, right with the color bar and the tools, and bottom

    def __init__(self, pixels: PixelData, dims: Dims) -> None:
        geometry = ImagePanels(pixels, dims)
        assert geometry.y
        assert geometry.x
        self._y, self._x = geometry.y, geometry.x
        self.aspect = geometry.aspect
        self.histogram = Histogram()
        self._ticks = ValueTicks(7)
        super().__init__(
            dims,
            "Count in a box",
            x_range=create_bounded_range(*geometry.xlim),
            y_range=create_bounded_range(*geometry.ylim),
        )
        self.figure.outline_line_color = None
        self.figure.grid.visible = False
        # The hatching shows through where there is no value, as in the static figures.
        self.figure.quad(
            *geometry.extent, color="#d9d9d9", line_color=None, hatch_pattern="/", hatch_color="#8c8c8c"
        )
        for coordinate, axis in ((self._y, self.figure.yaxis), (self._x, self.figure.xaxis)):
            label_axis(axis, coordinate, is_to_scale=bool(coordinate.step))
            axis.axis_line_color = None

        self._color_mapper = models.LinearColorMapper(["grey"], low=0, high=1, nan_color=TRANSPARENT_RGBA)
        self._value_source = _create_image_source("values", "x_labels", "y_labels", "units", "is_log")
        self._mark_source = _create_image_source("marks")
        self._circle_source = models.ColumnDataSource({"x": [], "y": [], "color": []})
        # The color bar needs a title from the start, or it gets no room for one.
        self._color_bar = models.ColorBar(
            **self._ticks.properties,
            color_mapper=self._color_mapper,
            title="value",
            width=12,
            padding=4,
            title_text_font_style="normal",
        )
        self.figure.add_layout(self._color_bar, "right")
        self._add_glyphs()

    @property
    def resolution(self) -> tuple[Resolution, ...]:
        width = self.frame_size.get("inner_width") or _DEFAULT_SIDE_PX / max(1, self.aspect)
        height = self.frame_size.get("inner_height") or width * self.aspect
        sides = [min(_MAX_SIDE_PX, max(_MIN_MARK_SIZE_PX, round(side))) for side in (height, width)]
        return tuple(Resolution(side, side // _MIN_MARK_SIZE_PX) for side in sides)

    def _add_glyphs(self) -> None:
        """Add the layers, from the bottom up: the values, the marks, circles around rare marks, and the cursor."""
        plot = self.figure
        image = plot.image(source=self._value_source, color_mapper=self._color_mapper)
        formatter = models.CustomJSHover(args={"source": self._value_source}, code=_HOVER_CODE)
        fields = {"$y{y}": self._y.name, "$x{x}": self._x.name, "@image{value}": "value"}
        tooltips = [(escape_for_bokeh(label, 30), field) for field, label in fields.items()]
        formatters = dict.fromkeys(["$y", "$x", "@image"], formatter)
        plot.add_tools(
            models.HoverTool(renderers=[image], tooltips=tooltips, formatters=formatters, visible=False)
        )
        mark_mapper = models.LinearColorMapper(list(MARK_COLORS), low=-0.5, high=len(MARK_COLORS) - 0.5)
        self._mark_glyphs = (
            plot.image(source=self._mark_source, color_mapper=mark_mapper).glyph,
            plot.scatter(
                source=self._circle_source, size=18, fill_color=None, line_color="color", line_width=1.5
            ).glyph,
        )
        for color, line_width in (("black", 3), ("white", 1)):  # visible on any background
            plot.scatter(
                source=self._cursor_source,
                marker="square",
                size=13,
                fill_color=None,
                line_color=color,
                line_width=line_width,
            )

    def _choose_limits(self, values: np.ndarray, scale: Scale) -> Limits:
        return scale.choose_limits(values)

    def _draw(self, result: ViewResult, values: np.ndarray, limits: Limits, display: Display) -> None:
        """Draw the values, the color bar, the marks and the circles."""
        scale = result.quantity.scale
        self._color_mapper.update(palette=display.list_colors(scale), low=limits[0], high=limits[1])
        self._ticks.update(display, scale, limits)
        self._color_bar.title = escape_for_bokeh(display.format_title(scale.title, scale))
        self.histogram.show(values, limits, display, scale)
        image, circles = self._mark_glyphs
        image.global_alpha = circles.line_alpha = display.mark_opacity

        y_edges, x_edges = self._window_edges(result.request.window)
        placement = {
            "x": [x_edges.min()],
            "y": [y_edges.min()],
            "dw": [np.ptp(x_edges)],
            "dh": [np.ptp(y_edges)],
        }
        # Bokeh draws an image from the smallest coordinates upwards.
        ascending = tuple(slice(None, None, 1 if first < last else -1) for first, last in (y_edges, x_edges))
        y_labels, x_labels = (
            format_positions(coordinate, pixels[order])
            for coordinate, pixels, order in zip(
                (self._y, self._x), result.request.sampled_pixels(), ascending, strict=True
            )
        )
        self._value_source.data = {
            "image": [np.ascontiguousarray(values[ascending], np.float32)],
            "x_labels": [x_labels],
            "y_labels": [y_labels],
            "units": [display.format_units(scale)],
            "is_log": [display.stretch == LOG],
            **placement,
        }
        marks = result.marks
        self._mark_source.data = {"image": [np.ascontiguousarray(marks[ascending], np.uint8)], **placement}

        circled_cells = np.argwhere(result.severity == SEVERITY_NONPHYSICAL)
        are_hard_to_see = len(circled_cells) <= MAX_CIRCLED_CELLS and max(result.severity.shape) > 40
        if not are_hard_to_see:
            circled_cells = circled_cells[:0]
        down, across = ((circled_cells + 0.5) / result.severity.shape).T
        self._circle_source.data = {
            "x": x_edges[0] + across * (x_edges[1] - x_edges[0]),
            "y": y_edges[0] + down * (y_edges[1] - y_edges[0]),
            "color": [MARK_COLORS[mark] for mark in marks[tuple(circled_cells.T)]],
        }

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


class Histogram:
    """The histogram of the values that a map shows, with the limits of its colors."""

    def __init__(self) -> None:
        self.figure = figure(
            tools="", toolbar_location=None, height=110, sizing_mode="stretch_width", x_range=(0, 1)
        )
        self.figure.yaxis.visible = self.figure.grid.visible = False
        self._ticks = ValueTicks(5)
        self.figure.xaxis.update(
            **self._ticks.properties,
            minor_tick_line_color=None,
            major_label_policy=models.NoOverlap(min_distance=8),
        )
        self._bar_source = models.ColumnDataSource({"left": [], "right": [], "top": []}, name="histogram")
        self._limit_source = models.ColumnDataSource({"x": []})
        self.figure.add_glyph(self._bar_source, models.Quad(bottom=0, fill_color=BLUE, line_color=None))
        self.figure.add_glyph(self._limit_source, models.VSpan(line_color="black", line_dash="dashed"))
        self.span: Limits = (0, 1)  # of the x axis

    def show(self, values: np.ndarray, limits: Limits, display: Display, scale: Scale) -> None:
        """Draw values that are on the axis of the stretch. The few that lie far out count in the outermost bins."""
        finite = values[np.isfinite(values)]
        ends = [*limits, *(np.quantile(finite, [0.001, 0.999]) if finite.size else ())]
        self.span = low, high = float(min(ends)), float(max(ends))
        counts, edges = np.histogram(np.clip(finite, low, high), _HISTOGRAM_BINS, self.span)
        self._bar_source.data = {"left": edges[:-1], "right": edges[1:], "top": counts}
        self._limit_source.data = {"x": list(limits)}
        self.figure.x_range.update(start=low - (high - low) / 50, end=high + (high - low) / 50)
        self._ticks.update(display, scale, self.span)


def _index_to_position(coordinate: CoordinateAxis, index: float) -> float:
    """Return the position on a map of a fractional index. Pixel i lies between the indices i and i + 1."""
    first, last = coordinate.image_edges()
    return first + (last - first) * index / coordinate.size


def _position_to_index(coordinate: CoordinateAxis, position: float) -> float:
    """Invert `_index_to_position`. The result is rounded, so that an edge gives a whole number."""
    first, last = coordinate.image_edges()
    return round((position - first) / (last - first) * coordinate.size, 6)


def _create_image_source(name: str, *more_columns: str) -> models.ColumnDataSource:
    return models.ColumnDataSource(
        {column: [] for column in ("image", "x", "y", "dw", "dh", *more_columns)}, name=name
    )
