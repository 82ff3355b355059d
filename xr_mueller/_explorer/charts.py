"""The map: a quantity as an image, with the failures over it."""

import re
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import matplotlib as mpl
import numpy as np
from bokeh import events, models
from bokeh.plotting import figure

from xr_mueller._core.formatting import format_label, shorten, with_units
from xr_mueller._core.order import Dims
from xr_mueller._explorer.model import Place, Window
from xr_mueller._explorer.survey import M00, Picture, menu
from xr_mueller._plot.data import Pixels
from xr_mueller._plot.panels import LONE, WORST, Images, Ruler, broken, dotted
from xr_mueller._plot.scales import BLUE, DIVERGING, bulk

# ---
# What the map and the curve share. They know where each pixel lies, and nothing of how it is computed.


# By severity. No scale of values has these colours.
MARKS = ("#00000000", "#00c8ff", "#ff00b4")
_LABELS = 12  # up to which text labels an axis

Point = tuple[float, float]


def plain(text: object, most: int = 60) -> str:
    """Text that Bokeh will not take for a formula, and that fits."""
    return re.sub(r"[$\\]", "\\g<0>\N{ZERO WIDTH SPACE}", shorten(text, most))


class Chart:
    """`room` is that of a `View`, and `window` what the chart has in sight."""

    room: tuple[tuple[int, int], ...]
    _moving = False  # by us, one end after the other

    def __init__(self, dims: Dims, box: str | None, **options: Any) -> None:
        self.dims, self.figure = dims, figure(tools="", min_border=8, **options)
        self.picture: Picture | None = None
        self._cursor = models.ColumnDataSource({"x": [], "y": []})
        self._box = models.BoxAnnotation(
            visible=False, fill_alpha=0, line_alpha=1, line_color="#ff8c00", line_width=2, line_dash="dashed"
        )
        self.figure.add_layout(self._box)
        way: Any = "both" if len(dims) == 2 else "width"
        wheel = models.WheelZoomTool(dimensions=way, zoom_on_axis=False, maintain_focus=False)
        tools = [models.PanTool(dimensions=way), wheel]
        if box:
            tools += [
                models.BoxZoomTool(dimensions=way, match_aspect=way == "both"),
                models.BoxSelectTool(dimensions=way, description=box, renderers=[]),
            ]
        self.figure.add_tools(*tools, models.ResetTool())
        self.figure.toolbar.update(logo=None, active_scroll=wheel, active_drag=tools[0], active_inspect=None)
        self.figure.axis.axis_label_text_font_style, self.figure.axis.minor_tick_line_color = "normal", None

    def watch(self, moved: Callable[[], None], clicked: Callable[[Place], None], boxed: Any = None) -> None:
        """`moved` is also called when a browser first draws it."""
        for span in (self.figure.x_range, self.figure.y_range)[: len(self.dims)]:
            for side in ("start", "end"):
                span.on_change(side, lambda attr, old, new: None if self._moving else moved())
        self.figure.on_change("inner_width", lambda attr, old, new: moved())

        def tapped(event: Any) -> None:
            x, y = self.figure.x_range, self.figure.y_range
            within = (event.x - x.start) * (event.x - x.end) <= 0 and (event.y - y.start) * (
                event.y - y.end
            ) <= 0
            if within and (pixel := self.pixel_at((event.x, event.y))):  # and not on an axis or the scale
                clicked(pixel)

        def selected(event: Any) -> None:
            if event.final and (shape := event.geometry)["type"] == "rect":
                boxed(self.between((shape["x0"], shape["y0"]), (shape["x1"], shape["y1"]), partly=False))

        self.figure.on_event(events.Tap, tapped)
        if boxed:
            self.figure.on_event(events.SelectionGeometry, selected)
            self.figure.on_event(events.Reset, lambda event: boxed(None))

    def window(self) -> Window | None:
        x, y = self.figure.x_range, self.figure.y_range
        return self.between((x.start, y.start), (x.end, y.end), partly=True)

    def _holds(self, picture: Picture, hold: bool) -> bool:
        """Whether the scale stays as it is."""
        return hold and self.picture is not None and self.picture.view.quantity == picture.view.quantity

    def marks_near(self, pixel: Place) -> Window | None:
        """The pixels about this one, if a failure is marked there that is too small to be hit."""
        if self.picture is None or not all(
            pixel[dim] in span for dim, span in self.picture.view.window.items()
        ):
            return None
        view, severity = self.picture.view, self.picture.severity
        near, cells = {}, []
        for (dim, span), edges in zip(view.window.items(), view.cells(marks=True), strict=True):
            k, reach = int(edges.searchsorted(pixel[dim], "right")) - 1, len(edges) - 1 < len(span)
            cells.append(slice(max(0, k - reach), min(len(edges) - 1, k + 1 + reach)))
            near[dim] = range(edges[cells[-1].start], edges[cells[-1].stop])
        return near if (severity[tuple(cells)] == WORST).any() else None

    def between(self, a: Point, b: Point, partly: bool) -> Window | None:
        """The pixels whose middles lie between two corners; or those that lie `partly` there."""
        raise NotImplementedError

    def pixel_at(self, point: Point) -> Place | None:
        raise NotImplementedError


def label_axis(axis: Any, ruler: Ruler, to_scale: bool) -> None:
    """Where positions are indices, a few labels stand in for them."""
    axis.axis_label, axis.ticker.desired_num_ticks = plain(ruler.name), 4
    if not (ruler.dates and to_scale):
        axis.formatter.use_scientific = False
    if not to_scale and ruler.size <= _LABELS:
        axis.ticker = list(range(0, ruler.size, -(-ruler.size // 4)))
        axis.major_label_overrides = {k: plain(format_label(ruler.values[k]), 16) for k in range(ruler.size)}
    elif not to_scale:
        axis.axis_label, axis.ticker.min_interval = plain(f"{ruler.name}, by index"), 1
    elif ruler.values.dtype.kind in "iu":
        axis.ticker.min_interval = 1


def bounded(start: float, end: float) -> Any:
    return models.Range1d(start, end, bounds=(min(start, end), max(start, end)))


# ---
# The map: a quantity as an image, with the failures over it.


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


# ---
# The curve: a spectrum, or the course of one pixel.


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
