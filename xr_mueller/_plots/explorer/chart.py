"""What the map and the curve share. They know where each pixel lies, and nothing of how it is computed."""

import re
from collections.abc import Callable
from typing import Any

from bokeh import events, models
from bokeh.plotting import figure

from xr_mueller._core.formatting import shortened, spelled
from xr_mueller._core.order import Dims
from xr_mueller._plots.explorer.survey import Picture
from xr_mueller._plots.explorer.tiles import Place, Window
from xr_mueller._plots.panels import WORST
from xr_mueller._plots.rulers import Ruler

# By severity. No scale of values has these colours.
MARKS = ("#00000000", "#00c8ff", "#ff00b4")
_LABELS = 12  # up to which text labels an axis

Point = tuple[float, float]


def plain(text: object, most: int = 60) -> str:
    """Text that Bokeh will not take for a formula, and that fits."""
    return re.sub(r"[$\\]", "\\g<0>\N{ZERO WIDTH SPACE}", shortened(text, most))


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
        axis.major_label_overrides = {k: plain(spelled(ruler.values[k]), 16) for k in range(ruler.size)}
    elif not to_scale:
        axis.axis_label, axis.ticker.min_interval = plain(f"{ruler.name}, by index"), 1
    elif ruler.values.dtype.kind in "iu":
        axis.ticker.min_interval = 1


def bounded(start: float, end: float) -> Any:
    return models.Range1d(start, end, bounds=(min(start, end), max(start, end)))
