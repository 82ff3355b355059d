"""The curve: a spectrum, or the course of one pixel."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from bokeh import models

from xr_mueller._core.formatting import with_units
from xr_mueller._plots.canvas import BLUE
from xr_mueller._plots.explorer.chart import MARKS, Chart, Point, bounded, label_axis
from xr_mueller._plots.explorer.menu import menu
from xr_mueller._plots.explorer.survey import Picture
from xr_mueller._plots.explorer.tiles import Place, Window
from xr_mueller._plots.panels import broken, dotted
from xr_mueller._plots.pixels import Pixels
from xr_mueller._plots.rulers import Ruler

_POINTS = 5000


class Curve(Chart):
    """Without a `width`, the small one for the course of a pixel."""

    room = ((_POINTS, _POINTS),)
    pointed: Place | None = None

    def __init__(self, pixels: Pixels, dim: Hashable, width: int = 0) -> None:
        small, ruler = not width, Ruler(pixels.ds, dim)
        self._ruler = ruler
        size = (
            {"frame_width": 240, "frame_height": 120}
            if small
            else {"frame_width": width, "frame_height": 340}
        )
        super().__init__(
            (dim,),
            None if small else "Count in a band",
            x_range=models.Range1d(0, 1) if small else bounded(*self._around(range(ruler.size))),
            y_range=models.Range1d(0, 1),
            x_axis_type="datetime" if ruler.dates else "linear",
            **size,
        )
        plot, kind = self.figure, "course" if small else "values"
        self._line = models.ColumnDataSource({"x": [], "y": [], "size": []}, name=kind)
        self._marks = models.ColumnDataSource({"x": [], "y": [], "colour": []}, name=f"marks of {kind}")
        # Not by plot.scatter and its like, which take three times as long, for glyphs that we do not need.
        draw, colours = plot.add_glyph, {"line_color": "colour", "fill_color": "colour"}
        draw(self._line, models.Line(line_color=BLUE, line_width=1.5))
        draw(self._line, models.Scatter(size="size", line_color=None, fill_color=BLUE))
        # A failure may have no value, so each is marked along the foot as well.
        plot.extra_y_ranges = {"foot": models.Range1d(0, 1)}
        foot = models.Scatter(y=0.03, size=10, marker="dash", angle=np.pi / 2, line_width=2, **colours)
        self.marks = [
            draw(self._marks, models.Scatter(size=5, **colours)),
            draw(self._marks, foot, y_range_name="foot"),
        ]
        draw(self._cursor, models.VSpan(line_color="black", line_dash="dotted"))
        label_axis(plot.xaxis, ruler, ruler.numbers or ruler.dates)
        plot.yaxis.ticker.desired_num_ticks = 3 if small else 6

    @cached_property
    def _positions(self) -> np.ndarray:
        positions = self._ruler.positions(1)
        if self._ruler.dates:
            return (positions - np.datetime64(0, "ms")) / np.timedelta64(1, "ms")
        return positions.astype(float)

    def _around(self, span: range) -> Point:
        own = self._positions[span.start : span.stop]
        slack = np.ptp(own) / max(2, 2 * len(own) - 2) or 0.5
        return own.min() - slack, own.max() + slack

    def look_at(self, span: range) -> None:
        (start, end), bounds = self._around(span), self._around(range(self._ruler.size))
        self._moving = True
        self.figure.x_range.update(start=start, end=end, reset_start=start, reset_end=end, bounds=bounds)
        self._moving = False

    def between(self, a: Point, b: Point, partly: bool) -> Window | None:
        low, high = sorted((a[0], b[0]))
        inside = np.flatnonzero((self._positions >= low) & (self._positions <= high))
        return {self.dims[0]: range(inside[0], inside[-1] + 1)} if len(inside) else None

    def pixel_at(self, point: Point) -> Place | None:
        return {self.dims[0]: int(np.abs(self._positions - point[0]).argmin())}

    def point_at(self, pixel: Place) -> None:
        self.pointed = pixel
        self._cursor.data = {"x": [self._positions[pixel[self.dims[0]]]], "y": [0]}

    def outline(self, window: Window | None) -> None:
        if window:
            self._box.left, self._box.right = self._around(window[self.dims[0]])
        self._box.visible = bool(window)

    def show(self, picture: Picture, hold: bool) -> None:
        scale, finite = menu()[str(picture.view.quantity)].scale, picture.values[np.isfinite(picture.values)]
        if finite.size and not self._holds(picture, hold):
            low, high = finite.min(), finite.max()
            slack = (max(high - low, 1e-3 * abs(high), 1e-6 * (scale.unit or 0)) or 1) / 10
            ends = {"start": low - 1.5 * slack, "end": high + slack}
            self.figure.y_range.update(**ends, **{f"reset_{key}": value for key, value in ends.items()})
        self.picture = picture
        x = self._positions[picture.view.samples()[0]]
        order = np.argsort(x, kind="stable")
        x, y, severity = x[order], picture.values[order], picture.severity[order]
        self._marks.data = {
            "x": x[severity > 0],
            "y": y[severity > 0],
            "colour": [MARKS[k] for k in severity if k],
        }
        x, y = broken(x, y, scale.period)
        self._line.data = {"x": x, "y": y, "size": 5 * dotted(y)}
        label = scale.title if self.figure.frame_height > 200 else str(picture.view.quantity)
        self.figure.yaxis.axis_label = with_units(label, {"units": scale.units})
