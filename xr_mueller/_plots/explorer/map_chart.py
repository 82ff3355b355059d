"""The map: a quantity as an image, with the failures over it."""

from typing import Any

import matplotlib as mpl
import numpy as np
from bokeh import models

from xr_mueller._core.formatting import with_units
from xr_mueller._core.order import Dims
from xr_mueller._plots.explorer.chart import MARKS, Chart, Point, bounded, label_axis
from xr_mueller._plots.explorer.menu import M00, menu
from xr_mueller._plots.explorer.survey import Picture
from xr_mueller._plots.explorer.tiles import Place, Window
from xr_mueller._plots.panels import LONE, WORST, Images
from xr_mueller._plots.pixels import Pixels
from xr_mueller._plots.scales import DIVERGING, bulk

_HEIGHT = 420
_MARK = 3  # dots of the screen along a side of the least mark


class Map(Chart):
    def __init__(self, pixels: Pixels, dims: Dims, width: int) -> None:
        images = Images(pixels, dims)
        self._rulers: list[Any] = [images.y, images.x]
        width = round(min(width, _HEIGHT / images.aspect))
        height, across, down = round(width * images.aspect), images.extent[:2], images.extent[2:]
        self.room = (height, height // _MARK), (width, width // _MARK)
        x, y = bounded(*across), bounded(*(sorted(down) if images.upwards else down))
        super().__init__(dims, "Count in a box", frame_width=width, frame_height=height, x_range=x, y_range=y)
        plot = self.figure
        plot.outline_line_color, plot.grid.visible = None, False
        # It shows where there is no value, as in the figures.
        plot.quad(*across, *down, color="#d9d9d9", line_color=None, hatch_pattern="/", hatch_color="#8c8c8c")
        for ruler, axis in zip(self._rulers, (plot.yaxis, plot.xaxis), strict=True):
            label_axis(axis, ruler, bool(ruler.step))
            axis.axis_line_color = None

        self._colours = models.LinearColorMapper(["grey"], low=0, high=1, nan_color=MARKS[0])
        self._values, self._marks = (
            models.ColumnDataSource({key: [] for key in ("image", "x", "y", "dw", "dh")}, name=name)
            for name in ("values", "marks")
        )
        self._rings = models.ColumnDataSource({"x": [], "y": []})
        marks = models.LinearColorMapper(list(MARKS), low=-0.5, high=WORST + 0.5)
        image = plot.image(source=self._values, color_mapper=self._colours)
        self.marks = [
            plot.image(source=self._marks, color_mapper=marks),
            plot.scatter(
                source=self._rings, size=18, fill_color=None, line_color=MARKS[WORST], line_width=1.5
            ),
        ]
        for colour, line in (("black", 3), ("white", 1)):
            plot.scatter(
                source=self._cursor,
                marker="square",
                size=13,
                fill_color=None,
                line_color=colour,
                line_width=line,
            )
        # With a title from the start, or it gets no room for one.
        self._bar = models.ColorBar(
            color_mapper=self._colours, title=M00, width=12, padding=4, title_text_font_style="normal"
        )
        plot.add_layout(self._bar, "right")
        plot.add_tools(models.HoverTool(renderers=[image], tooltips=[("value", "@image")]))

    def _position(self, k: int, index: Any) -> Any:
        """Along that dimension. Pixel i lies between the indices i and i + 1."""
        first, last = self._rulers[k].ends()
        return first + (last - first) * index / self._rulers[k].size

    def _index(self, k: int, position: float) -> float:
        first, last = self._rulers[k].ends()
        return round((position - first) / (last - first) * self._rulers[k].size, 6)

    def between(self, a: Point, b: Point, partly: bool) -> Window | None:
        window = {}
        for k, dim in enumerate(self.dims):
            low, high = sorted(self._index(k, corner[1 - k]) for corner in (a, b))
            ends = (np.floor(low), np.ceil(high)) if partly else np.round([low, high])
            window[dim] = range(*np.clip(ends, 0, self._rulers[k].size).astype(int))
        return window if all(window.values()) else None

    def pixel_at(self, point: Point) -> Place | None:
        pixel = {dim: int(np.floor(self._index(k, point[1 - k]))) for k, dim in enumerate(self.dims)}
        inside = all(
            0 <= index < ruler.size for index, ruler in zip(pixel.values(), self._rulers, strict=True)
        )
        return pixel if inside else None

    def _sides(self, window: Window) -> list[np.ndarray]:
        return [
            self._position(k, np.array([span.start, span.stop])) for k, span in enumerate(window.values())
        ]

    def point_at(self, pixel: Place) -> None:
        self._cursor.data = {
            key: [self._position(k, pixel[self.dims[k]] + 0.5)] for k, key in enumerate("yx")
        }

    def outline(self, window: Window | None) -> None:
        if window:
            (bottom, top), (left, right) = map(sorted, self._sides(window))
            self._box.update(left=left, right=right, bottom=bottom, top=top)
        self._box.visible = bool(window)

    def show(self, picture: Picture, hold: bool) -> None:
        name, (y, x) = str(picture.view.quantity), self._sides(picture.view.window)
        if not self._holds(picture, hold):
            scale = menu()[name].scale
            colours = mpl.colormaps["gray" if name == M00 else scale.colours]
            colours = DIVERGING if scale.span.signed else colours
            low, high = (0, bulk(picture.values)) if name == M00 else scale.ends(picture.values)
            palette = [mpl.colors.to_hex(colour) for colour in colours(np.linspace(0, 1, 255))]
            self._colours.update(palette=palette, low=low, high=high)
            quarters = scale.quarters()
            self._bar.ticker = "auto" if quarters is None else models.FixedTicker(ticks=quarters)
            self._bar.title = with_units(scale.title, {"units": scale.units})
        self.picture = picture
        where = {"x": [x.min()], "y": [y.min()], "dw": [np.ptp(x)], "dh": [np.ptp(y)]}
        rising = tuple(slice(None, None, 1 if side[0] < side[1] else -1) for side in (y, x))
        for source, cells in (
            (self._values, picture.values.astype(np.float32)),
            (self._marks, picture.severity),
        ):
            source.data = {"image": [np.ascontiguousarray(cells[rising])], **where}
        failed = np.argwhere(picture.severity == WORST)
        lone = failed if len(failed) <= LONE and max(picture.severity.shape) > 40 else failed[:0]
        down, across = ((lone + 0.5) / picture.severity.shape).T
        self._rings.data = {"x": x[0] + across * (x[1] - x[0]), "y": y[0] + down * (y[1] - y[0])}
