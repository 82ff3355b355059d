"""Draw one panel of a figure: an image, a map of verdicts or curves, with its ticks, legend and color bar."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Affine2D

from xr_mueller._core.axes import find_image_dims
from xr_mueller._core.formatting import format_percent
from xr_mueller._core.order import Dims
from xr_mueller._plot.coordinate_axis import CoordinateAxis
from xr_mueller._plot.data import (
    SEVERITY_NO_DATA,
    SEVERITY_NONPHYSICAL,
    SEVERITY_PHYSICAL,
    VERDICT_NAMES,
    PixelData,
    choose_strides,
)
from xr_mueller._plot.options import FigureOptions
from xr_mueller._plot.scale_bar import draw_scale_bar, get_unit_length
from xr_mueller._plot.scales import VERDICT_COLORS, VERMILION, Limits, choose_line_colors

LEGEND_ORDER = (SEVERITY_PHYSICAL, SEVERITY_NONPHYSICAL, SEVERITY_NO_DATA)
MAX_CIRCLED_CELLS = 10  # if a verdict has no more cells than this, each gets a circle
TRANSPARENT = "none"

_MAX_DOTTED_POINTS = 30  # a curve this short gets a dot at each point
_MIN_CELL_DOTS = 1.5  # device pixels per cell of verdicts. With fewer, rounding can lose a cell at the edge
_ZORDER_ABOVE_SPINES = 3
_NO_DATA_STYLE = {"facecolor": "0.85", "edgecolor": "0.45", "hatch": "//////"}
_MARKER_STYLE: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 5, "markeredgewidth": 0}


class Extent(NamedTuple):
    """The outer edges of an image in data coordinates, in the order of `imshow`."""

    left: float  # of the first column
    right: float  # of the last column
    bottom: float  # of the last row
    top: float  # of the first row

    def to_data_coords(self, down: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x and y of the points at these fractions of the rows and of the columns."""
        return self.left + across * (self.right - self.left), self.top + down * (self.bottom - self.top)


class ImagePanels:
    """Draws images over the same dimensions. One dimension makes a strip, and none makes a single square.

    Attributes
    ----------
    x, y
        The horizontal and the vertical dimension, or None.
    aspect
        The height of a panel divided by its width.
    y_increases_upward
        True for maps, which have north at the top, and for graphs. Photographs have their first row at the top.
    """

    def __init__(self, pixels: PixelData, dims: Dims, max_cells: float = math.inf) -> None:
        self.y = CoordinateAxis(pixels.ds, dims[0]) if len(dims) == 2 else None
        self.x = CoordinateAxis(pixels.ds, dims[-1]) if dims else None
        self.strides = choose_strides(pixels.ds.sizes, dims, max_cells)
        left, right = self.x.image_edges() if self.x else (0, 1)
        top, bottom = self.y.image_edges() if self.y else (0, 1)
        self.extent = Extent(left, right, bottom, top)
        self._is_spatial = bool(find_image_dims(pixels.ds, dims))
        if self.y and self.x:
            is_graph = not self._is_spatial and dims[0] in pixels.ds.coords
            self.aspect = _choose_aspect(self.y, self.x, is_spatial=self._is_spatial)
            self.y_increases_upward = self.y.runs_north or is_graph
        else:
            self.aspect = 0.15 if self.x else 1.0
            self.y_increases_upward = False

    @property
    def xlim(self) -> Limits:
        return self.extent.left, self.extent.right

    @property
    def ylim(self) -> Limits:
        """The y coordinate at the lower and at the upper edge of a panel."""
        edges = self.extent.bottom, self.extent.top
        return (min(edges), max(edges)) if self.y_increases_upward else edges

    def format_axes(
        self, ax: Axes, n_ticks: int, *, label_left: bool = True, label_bottom: bool = True
    ) -> None:
        """Set the limits and the shape of the axes, and label the chosen sides."""
        ax.set(xlim=self.xlim, ylim=self.ylim)
        ax.set_box_aspect(self.aspect)
        n_y_ticks = max(3, round(n_ticks * min(self.aspect, 2)))
        sides = [
            (ax.xaxis, self.x if label_bottom else None, n_ticks),
            (ax.yaxis, self.y if label_left else None, n_y_ticks),
        ]
        for axis, coordinate, n_side_ticks in sides:
            if coordinate is None:
                axis.set_ticks([])
            else:
                coordinate.set_image_ticks(axis, n_side_ticks)
                axis.set_label_text(coordinate.label)
        style_ticks(ax)

    def apply_options(self, axes: Sequence[Axes], options: FigureOptions) -> None:
        """Draw the scale bar in the first panel, and remove the ticks of all, as far as the options say so."""
        unit_length = self._find_unit_length()
        if options.scale_bar and unit_length:
            draw_scale_bar(axes[0], abs(self.extent.right - self.extent.left), unit_length)
        if not options.ticks:
            for ax in axes:
                ax.set(xticks=[], yticks=[], xlabel="", ylabel="")

    def _find_unit_length(self) -> float | None:
        """Return the unit of both axes in meters, or None unless the image is drawn true to scale in a length."""
        if not (self.y and self.x and self.y.step and self.x.step and self._is_spatial):
            return None
        true_aspect = abs((self.extent.top - self.extent.bottom) / (self.extent.right - self.extent.left))
        if self.x.units != self.y.units or not math.isclose(self.aspect, true_aspect):
            return None
        return get_unit_length(self.x.units)

    def draw_values(
        self, ax: Axes, values: np.ndarray, colormap: Colormap | str, limits: Limits
    ) -> AxesImage:
        """Draw an image. Missing values show a hatching, which cannot be mistaken for a color of the scale."""
        if not np.isfinite(values).all():
            ax.patch.set(**_NO_DATA_STYLE)
        elif values.ndim == 0:
            draw_note(ax, f"{values:.4g}", color="black")
        return ax.imshow(
            np.atleast_2d(values),
            colormap,
            Normalize(*limits),
            aspect="auto",
            interpolation="none",  # a PDF then holds the pixels themselves
            origin="upper",
            extent=self.extent,
        )

    def draw_colors(self, ax: Axes, rgba: np.ndarray) -> AxesImage:
        """Draw an image of red, green, blue and opacity. Transparent pixels show the hatching of missing values."""
        if not rgba[..., 3].all():
            ax.patch.set(**_NO_DATA_STYLE)
        return ax.imshow(rgba, aspect="auto", origin="upper", extent=self.extent)

    def draw_verdicts(self, ax: Axes, severity: np.ndarray, colors: Sequence[str] = VERDICT_COLORS) -> None:
        """Draw a color for each severity. In a large image, circle the cells of a rare verdict."""
        severity = np.atleast_2d(severity)
        # The image lies above the spines, which would hide its outermost pixels. An opaque image covers half of
        # each spine, so the spines get twice the width.
        ax.add_image(_SeverityImage(ax, severity, colors, self.extent)).set_zorder(_ZORDER_ABOVE_SPINES)
        if TRANSPARENT not in colors:
            ax.spines[:].set_linewidth(1.2)
        if max(severity.shape) > 100:
            for level in (SEVERITY_NO_DATA, SEVERITY_NONPHYSICAL):
                if colors[level] != TRANSPARENT:
                    self._circle_if_rare(ax, severity == level, colors[level])

    def _circle_if_rare(self, ax: Axes, mask: np.ndarray, color: str) -> None:
        cells = np.argwhere(mask)
        if 0 < len(cells) <= MAX_CIRCLED_CELLS:
            down, across = ((cells + 0.5) / mask.shape).T
            x, y = self.extent.to_data_coords(down, across)
            circles = Line2D(x, y, ls="", marker="o", ms=9, mfc=TRANSPARENT, mec=color, clip_on=False)
            circles.set(in_layout=False, zorder=_ZORDER_ABOVE_SPINES)
            ax.add_artist(circles)


def _choose_aspect(y: CoordinateAxis, x: CoordinateAxis, *, is_spatial: bool) -> float:
    """Return height / width of an image: true to scale where the units allow, unless that is too extreme."""
    aspect = y.size / x.size
    has_same_units = y.units == x.units or (y.units.startswith("°") and x.units.startswith("°"))
    if y.step and x.step and has_same_units and (is_spatial or y.units):
        aspect *= abs(y.step / x.step)
    if 1 / 4 <= aspect <= 3:
        return aspect
    return 0.75 if y.size > 4 else 0.4


class _SeverityImage(AxesImage):
    """An image that max-pools its cells to the resolution of each rendering. Resampling would drop some cells."""

    def __init__(self, ax: Axes, severity: np.ndarray, colors: Sequence[str], extent: Extent) -> None:
        super().__init__(
            ax,
            cmap=ListedColormap(list(colors)),
            norm=Normalize(-0.5, SEVERITY_NONPHYSICAL + 0.5),
            interpolation="nearest",
            origin="upper",
            extent=extent,
        )
        self._severity = severity
        self.set_data(severity)

    def make_image(
        self, renderer: RendererBase, magnification: float = 1.0, unsampled: bool = False
    ) -> tuple[np.ndarray, float, float, Affine2D]:
        """Pool the cells for this renderer, and then render as usual."""
        box = self.get_window_extent(renderer)
        pooled = self._severity
        for axis, n_dots in enumerate((box.height, box.width)):
            n_cells = max(1, int(abs(n_dots) * magnification / _MIN_CELL_DOTS))
            if n_cells < pooled.shape[axis]:
                cell_starts = np.arange(n_cells) * pooled.shape[axis] // n_cells
                pooled = np.maximum.reduceat(pooled, cell_starts, axis)
        if pooled.shape != self.get_size():
            self.set_data(pooled)
        return super().make_image(renderer, magnification, unsampled)


class CurvePanels:
    """Draws curves along `dim`, one for each label of `by`. The points are sorted by their coordinate."""

    def __init__(self, pixels: PixelData, dim: Hashable, by: Hashable | None = None) -> None:
        self.x = CoordinateAxis(pixels.ds, dim)
        self.strides = choose_strides(pixels.ds.sizes, (dim,))
        positions = self.x.curve_positions(self.strides[dim])
        self._sort_order = np.argsort(positions, kind="stable")
        self._positions = positions[self._sort_order]
        n_labels = pixels.dim_size(by) if by in pixels.dims else 0
        self._labels = [pixels.format_panel_label({by: k}) for k in range(n_labels)]
        self._colors = choose_line_colors(max(1, n_labels))
        self._marker_color = "black" if self._labels else VERMILION

    def format_axes(
        self, ax: Axes, n_ticks: int, *, label_left: bool = True, label_bottom: bool = True
    ) -> None:
        """Set the limits and the ticks of the x axis. `label_left` is ignored: each panel has its own y axis."""
        if len(self._positions) > 12 and self._positions[0] < self._positions[-1]:
            ax.set_xlim(self._positions[0], self._positions[-1])
        self.x.set_curve_ticks(ax.xaxis, n_ticks)
        ax.tick_params(labelbottom=label_bottom)
        ax.xaxis.get_offset_text().set_visible(label_bottom)
        ax.set_xlabel(self.x.curve_label() if label_bottom else "")
        style_ticks(ax)

    def draw_values(
        self,
        ax: Axes,
        values: np.ndarray,
        *,
        marked: np.ndarray | None = None,
        period: float = 0,
        **line_style: object,
    ) -> None:
        """Draw the curves, and a marker where `marked` is True. With a `period`, a line breaks where it wraps."""
        curves = np.atleast_2d(values)[:, self._sort_order]
        for k, curve in enumerate(curves):
            x, y = break_at_wraps(self._positions, curve, period)
            style: dict[str, Any] = {
                "color": self._colors[k],
                "marker": ".",
                "markersize": 4,
                "markevery": needs_dot(y),
                **line_style,
            }
            ax.plot(x, y, **style)
            if marked is not None:
                mask = np.atleast_2d(marked)[k, self._sort_order]
                ax.plot(
                    self._positions[mask], curve[mask], color=self._marker_color, zorder=3, **_MARKER_STYLE
                )
        if not np.isfinite(curves).any():
            draw_note(ax, "no data")

    def legend_handles(self, marker_label: str | None = None) -> list[Artist]:
        """Return a legend entry for each labelled curve, and one for the markers if they have a label."""
        handles: list[Artist] = [
            Line2D([], [], color=color, label=label)
            for color, label in zip(self._colors, self._labels, strict=False)
        ]
        if marker_label:
            handles.append(Line2D([], [], color=self._marker_color, label=marker_label, **_MARKER_STYLE))
        return handles


def choose_panels(
    pixels: PixelData, method_name: str, by: Hashable | None
) -> tuple[ImagePanels | CurvePanels, Dims]:
    """Return the kind of panel that suits the dimensions, and the order of dimensions that it draws."""
    dims = pixels.choose_panel_dims(method_name, by, max_dims=2 if by is None else 1)
    if by in pixels.dims:
        if dims:
            return CurvePanels(pixels, dims[0], by), (by, *dims)
        dims = (by,)  # `by` is the only dimension, so one curve runs along it
    if len(dims) == 1:
        return CurvePanels(pixels, dims[0]), dims
    return ImagePanels(pixels, dims), dims


def break_at_wraps(x: np.ndarray, y: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Insert a NaN wherever a cyclic `y` jumps by over half its period. A period of 0 inserts none."""
    jumps = np.flatnonzero(np.abs(np.diff(y)) > period / 2) + 1 if period else np.array([], int)
    return np.insert(x, jumps, x[jumps]), np.insert(y, jumps, np.nan)


def needs_dot(curve: np.ndarray) -> np.ndarray:
    """Return which points get a dot: all of a short curve, or else the isolated ones, which no line shows."""
    is_finite = np.isfinite(curve)
    if len(curve) <= _MAX_DOTTED_POINTS:
        return is_finite
    padded = np.pad(is_finite, 1)
    has_neighbor = padded[:-2] | padded[2:]
    return is_finite & ~has_neighbor


def style_ticks(ax: Axes) -> None:
    """Fix the style of the ticks now. matplotlib creates some only when it renders, outside `use_style`."""
    ax.tick_params(labelsize=mpl.rcParams["xtick.labelsize"], length=2.5, width=0.6, pad=2)


def draw_note(ax: Axes, text: str, color: str = "0.4") -> None:
    """Write a note in the middle of a panel, in place of data."""
    ax.text(
        0.5, 0.5, text, ha="center", va="center", color=color, backgroundcolor="white", transform=ax.transAxes
    )
    ax.set_yticks([])


def widen_ylim(ax: Axes, min_span: float) -> None:
    """Widen the y axis to `min_span`, so that the rounding error of a constant curve does not fill the panel."""
    low, high = ax.get_ylim()
    if high - low < min_span:
        ax.set_ylim((low + high - min_span) / 2, (low + high + min_span) / 2)


def verdict_legend_handles(counts: np.ndarray) -> list[Patch]:
    """Return a legend entry for each verdict, from the result of `count_verdicts`."""
    handles = []
    for severity in LEGEND_ORDER:
        label = format_verdict_count(severity, counts[severity], counts.sum())
        handles.append(Patch(color=VERDICT_COLORS[severity], label=label))
    return handles


def format_verdict_count(severity: int, count: int, total: int) -> str:
    return f"{VERDICT_NAMES[severity]}: {count:,} ({format_percent(count, total)})"


def add_colorbar_axes(ax: Axes) -> Axes:
    """Return new axes for a color bar, to the right of a panel."""
    return ax.inset_axes((1.04, 0, 0.05, 1))


def draw_colorbar(bar_ax: Axes, image: AxesImage, values: np.ndarray, **options: Any) -> None:
    """Draw the color bar of an image. An end of the bar is pointed if some values lie beyond it."""
    low, high = image.get_clim()
    slack = (high - low) / 500
    has_lower = (values < low - slack).any()
    has_higher = (values > high + slack).any()
    if has_lower and has_higher:
        extend = "both"
    elif has_lower:
        extend = "min"
    elif has_higher:
        extend = "max"
    else:
        extend = "neither"
    bar_ax.figure.colorbar(image, cax=bar_ax, extend=extend, **options)
    style_ticks(bar_ax)
