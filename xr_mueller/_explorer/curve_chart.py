"""The explorer's curves: the main chart of data without an image, and the series of one pixel."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from bokeh import models

from xr_mueller._explorer.charts import (
    MARK_COLORS,
    Chart,
    Point,
    ValueTicks,
    create_bounded_range,
    escape_for_bokeh,
    format_positions,
    label_axis,
)
from xr_mueller._explorer.compute import Resolution, ViewResult
from xr_mueller._explorer.display import Display
from xr_mueller._explorer.tiles import Window
from xr_mueller._plot.coordinate_axis import CoordinateAxis
from xr_mueller._plot.data import SEVERITY_PHYSICAL, PixelData, PixelIndex
from xr_mueller._plot.panels import break_at_wraps, needs_dot
from xr_mueller._plot.scales import BLUE, Limits, Scale

_MAX_CHART_POINTS = 5000  # of a curve


class CurveChart(Chart):
    """A quantity along one dimension. With `is_small`, it is the chart of a pixel series."""

    aspect = 0.6
    borders_px = (78, 35, 50)

    def __init__(self, pixels: PixelData, dim: Hashable, *, is_small: bool = False) -> None:
        self._dim = dim
        self._x = CoordinateAxis(pixels.ds, dim)
        self._is_small = is_small
        self.cursor_index: int | None = None
        super().__init__(
            (dim,),
            None if self._is_small else "Count in a band",
            # A small chart gets its range from `zoom_to`, when it is first used.
            x_range=models.Range1d(0, 1) if self._is_small else create_bounded_range(*self._full_limits()),
            y_range=models.Range1d(0, 1),
            x_axis_type="datetime" if self._x.is_datetime else "linear",
        )
        name = "pixel series" if self._is_small else "values"
        self._line_source = models.ColumnDataSource(
            {"x": [], "y": [], "size": [], "label": [], "text": []}, name=name
        )
        self._mark_source = models.ColumnDataSource({"x": [], "y": [], "color": []}, name=f"marks of {name}")
        self._add_glyphs()
        self._ticks = ValueTicks(4 if is_small else 7)
        self.figure.yaxis.update(**self._ticks.properties)
        label_axis(self.figure.xaxis, self._x, is_to_scale=self._x.is_numeric or self._x.is_datetime)

    @property
    def resolution(self) -> tuple[Resolution, ...]:
        return (Resolution(_MAX_CHART_POINTS, _MAX_CHART_POINTS),)

    def _add_glyphs(self) -> None:
        """Add the line, its dots, the marks and the cursor."""
        # `figure.scatter` and its like take three times as long, because they also make glyphs that we do not need.
        add_glyph = self.figure.add_glyph
        line = add_glyph(self._line_source, models.Line(line_color=BLUE, line_width=1.5))
        tooltips = [(escape_for_bokeh(self._x.name, 30), "@label"), ("value", "@text")]
        self.figure.add_tools(
            models.HoverTool(
                renderers=[line],
                tooltips=tooltips,
                mode="vline",
                line_policy="nearest",
                limit=1,
                visible=False,
            )
        )
        add_glyph(self._line_source, models.Scatter(size="size", line_color=None, fill_color=BLUE))
        # A failure may have no value, so each one is also marked along the bottom of the chart.
        self.figure.extra_y_ranges = {"foot": models.Range1d(0, 1)}
        colors = {"line_color": "color", "fill_color": "color"}
        bottom_mark = models.Scatter(y=0.03, size=10, marker="dash", angle=np.pi / 2, line_width=2, **colors)
        self._mark_glyphs = (models.Scatter(size=5, **colors), bottom_mark)
        add_glyph(self._mark_source, self._mark_glyphs[0])
        add_glyph(self._mark_source, bottom_mark, y_range_name="foot")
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

    def _choose_limits(self, values: np.ndarray, scale: Scale) -> Limits:
        """Return limits that hold all values, with extra room for the marks at the bottom."""
        finite = values[np.isfinite(values)]
        if not finite.size:
            return scale.color_range.limits or (0, 1)
        low, high = float(finite.min()), float(finite.max())
        min_span = max(1e-3 * abs(high), 1e-6 * (scale.magnitude or 0))  # for a constant curve
        span = max(high - low, min_span)
        if span == 0:
            span = 1
        padding = span / 10
        return low - 1.5 * padding, high + padding

    def _draw(self, result: ViewResult, values: np.ndarray, limits: Limits, display: Display) -> None:
        """Draw the line and the marks, in the order of the coordinate."""
        scale = result.quantity.scale
        start, end = limits
        self.figure.y_range.update(start=start, end=end, reset_start=start, reset_end=end)
        self._ticks.update(display, scale, limits)
        self.figure.yaxis.axis_label = escape_for_bokeh(
            display.format_title(result.quantity.name if self._is_small else scale.title, scale)
        )
        for glyph in self._mark_glyphs:
            glyph.update(line_alpha=display.mark_opacity, fill_alpha=display.mark_opacity)

        (pixels,) = result.request.sampled_pixels()
        order = np.argsort(self._positions[pixels], kind="stable")
        pixels, y, marks = pixels[order], values[order], result.marks[order]
        is_marked = marks != SEVERITY_PHYSICAL
        colors = [MARK_COLORS[mark] for mark in marks[is_marked]]
        self._mark_source.data = {"x": self._positions[pixels[is_marked]], "y": y[is_marked], "color": colors}
        pixels, y = break_at_wraps(pixels, y, scale.period)
        self._line_source.data = {
            "x": self._positions[pixels],
            "y": y,
            "size": np.where(needs_dot(y), 5, 0),
            "label": format_positions(self._x, pixels),
            "text": [f"{display.from_axis(value):.5g}{display.format_units(scale)}" for value in y.tolist()],
        }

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
