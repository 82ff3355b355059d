"""What one pair of axes can hold: an image, a map of verdicts, or curves."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from textwrap import fill
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from xr_mueller._core.axes import named_image, runs_north
from xr_mueller._core.formatting import format_label, literal, percent, units_of, with_units
from xr_mueller._core.order import Dims
from xr_mueller._plot.data import VERDICTS, Pixels, steps_for
from xr_mueller._plot.scales import VERDICT_COLOURS, VERMILION, line_colours

# ---
# Laying a dimension along an axis, whatever its coordinate holds.


_FEW = 6  # so many labels are each written out


class Ruler:
    """One dimension. In an image every pixel gets the same room; a curve is drawn to scale where it can be."""

    def __init__(self, ds: xr.Dataset, dim: Hashable) -> None:
        coord = ds[dim]
        self.values, self.size, self.units = coord.values, coord.size, units_of(coord.attrs)
        self.name = with_units(coord.attrs.get("long_name", dim), coord.attrs)
        self.label = literal(self.name)
        self._integers = self.values.dtype.kind in "iu"
        self.numbers = self.values.dtype.kind in "iuf" and bool(np.isfinite(self.values).all())
        self.dates = self.values.dtype.kind == "M" and not np.isnat(self.values).any()
        self.is_north = runs_north(ds, dim)

    @cached_property
    def step(self) -> float | None:
        """None unless it is even."""
        if not self.numbers or self.size <= _FEW:
            return None
        even, step = np.linspace(float(self.values[0]), float(self.values[-1]), self.size, retstep=True)
        return float(step) if np.abs(self.values - even).max() < abs(step) / 4 else None

    def ends(self) -> tuple[float, float]:
        """The outer edges of the first and of the last pixel."""
        first, step = (float(self.values[0]), self.step) if self.step else (0, 1)
        return first - step / 2, first + (self.size - 0.5) * step

    def mark_pixels(self, axis: Axis, ticks: int) -> None:
        """Tick an axis that runs between the `ends`."""
        if self.step:
            self._mark_numbers(axis, ticks)
        elif self.numbers and self.size > _FEW and (places := self._round_places(ticks)):
            axis.set_ticks(list(places.values()), [format_label(value) for value in places])
        else:
            self._mark_labels(axis, ticks)

    def curve_label(self) -> str:
        """The ticks of dates leave out what they have in common."""
        return f"{self.label} from {self.values.min().astype('datetime64[D]')}" if self.dates else self.label

    def positions(self, step: int) -> np.ndarray:
        """Where every n-th point of a curve lies."""
        return self.values[::step] if self.numbers or self.dates else np.arange(0, self.size, step)

    def mark_positions(self, axis: Axis, ticks: int) -> None:
        """Tick an axis that has `positions` on it."""
        if self.numbers:
            self._mark_numbers(axis, ticks)
        elif self.dates:
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=ticks + 2))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False, usetex=False))
        else:
            self._mark_labels(axis, ticks)

    def _mark_numbers(self, axis: Axis, ticks: int) -> None:
        digits = max(len(f"{float(value):.7g}") for value in self.values[[0, -1]])
        close = np.ptp(self.values.astype(float)) < np.abs(self.values.astype(float)).max() / 100
        if close and digits > 4 and isinstance(axis, XAxis):  # long labels, such as those of a map
            axis.set_tick_params(labelrotation=90 if ticks < 3 else 0)
            ticks = max(2, ticks // 2)
        axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=self._integers))
        formatter = ticker.ScalarFormatter(useOffset=False, usetex=False)
        formatter.set_powerlimits((-4, 8))
        axis.set_major_formatter(formatter)

    def _round_places(self, ticks: int) -> dict[float, float]:
        """Round values, and where they fall among the pixels of a coordinate that only rises, or only falls."""
        values, places = self.values.astype(float), np.arange(self.size)
        if values[0] > values[-1]:
            values, places = values[::-1], places[::-1]
        if not (np.diff(values) > 0).all():
            return {}
        found: dict[float, float] = {}
        roundest_first = [ticker.MaxNLocator(n, steps=[1, 5, 10]) for n in (ticks, 3 * ticks, 9 * ticks)]
        for value in np.concatenate([each.tick_values(values[0], values[-1]) for each in roundest_first]):
            place = float(np.interp(value, values, places, np.nan, np.nan))
            if place >= 0 and all(abs(place - other) > 0.8 * self.size / ticks for other in found.values()):
                found[value] = place
        return dict(sorted(found.items())) if len(found) > 1 else {}

    def _mark_labels(self, axis: Axis, ticks: int) -> None:
        places = range(0, self.size, 1 if self.size <= _FEW else -(-self.size // ticks))
        labels = [literal(format_label(self.values[k]), 24) for k in places]
        crowded = isinstance(axis, XAxis) and len(labels) * max(map(len, labels)) > 5 * ticks
        slant: Any = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axis.set_ticks(list(places), labels, **slant)


# ---
# What one pair of axes can hold: an image, a map of verdicts, or curves.


WORST = len(VERDICTS) - 1
KEY_ORDER = (0, WORST, 1)  # in which the severities are listed
LONE = 10  # up to so many cells of one verdict get a ring each
_DOTS = 1.5  # of the device, for a cell: with fewer, rounding can lose one at the rim
_ABOVE_FRAME = 3
_MARK: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 5, "markeredgewidth": 0}


class Images:
    """The geometry that images over the same dimensions share. One dimension makes a strip."""

    def __init__(self, scene: Pixels, dims: Dims) -> None:
        rulers = [Ruler(scene.ds, dim) for dim in dims]
        self.y, self.x = [None, None, *rulers][-2:]
        self.steps = steps_for(scene.ds.sizes, dims)
        self.extent = (*(self.x.ends() if self.x else (0, 1)), *(self.y.ends()[::-1] if self.y else (1, 0)))
        self.aspect = 0.15 if len(dims) == 1 else 1.0
        self.upwards = False
        if self.y and self.x:
            picture, self.aspect = bool(named_image(scene.ds, dims)), self.y.size / self.x.size
            alike = self.y.units[:1] == "°" == self.x.units[:1] or self.y.units == self.x.units
            if self.y.step and self.x.step and alike and (picture or self.y.units):
                self.aspect *= abs(self.y.step / self.x.step)
            if not 1 / 4 <= self.aspect <= 3:
                self.aspect = 0.75 if self.y.size > 4 else 0.4
            # Pictures have their first row at the top; maps have north there, and graphs the large values.
            self.upwards = self.y.is_north or (not picture and dims[0] in scene.ds.coords)

    def frame(self, ax: Axes, ticks: int, left: bool = True, bottom: bool = True) -> None:
        """Shape the axes, and label those two sides."""
        ax.set(xlim=self.extent[:2], ylim=sorted(self.extent[2:]) if self.upwards else self.extent[2:])
        ax.set_box_aspect(self.aspect)
        upright = max(3, round(ticks * min(self.aspect, 2)))
        for ruler, axis, shown, room in (
            (self.x, ax.xaxis, bottom, ticks),
            (self.y, ax.yaxis, left, upright),
        ):
            if ruler and shown:
                ruler.mark_pixels(axis, room)
                axis.set_label_text(ruler.label if ticks > 2 else fill(ruler.label, 14))
            else:
                axis.set_ticks([])
        sized(ax)

    def values(self, ax: Axes, values: np.ndarray, colours: Any, limits: tuple[float, float]) -> AxesImage:
        """An image, through whose gaps a hatching shows: no colour of a scale can be taken for that."""
        if not np.isfinite(values).all():
            ax.patch.set(facecolor="0.85", edgecolor="0.45", hatch="//////")
        elif not values.ndim:
            say(ax, f"{values:.4g}", "black")
        look: Any = {"aspect": "auto", "interpolation": "nearest", "origin": "upper", "extent": self.extent}
        return ax.imshow(np.atleast_2d(values), colours, Normalize(*limits), **look)

    def verdicts(self, ax: Axes, severity: np.ndarray, colours: Sequence[str] = VERDICT_COLOURS) -> None:
        """A colour for each severity. Rings lead the eye to lone cells."""
        severity = np.atleast_2d(severity)
        # Above the frame, which would hide the outermost pixels; that in turn grows by what it loses.
        ax.add_image(_WorstImage(ax, severity, colours, self.extent)).set_zorder(_ABOVE_FRAME)
        if "none" not in colours:
            ax.spines[:].set_linewidth(1.2)
        left, right, bottom, top = self.extent
        for level, colour in enumerate(colours):
            if level and colour != "none" and max(severity.shape) > 100:
                cells = np.argwhere(severity == level)
                if 0 < len(cells) <= LONE:
                    down, across = ((cells + 0.5) / severity.shape).T
                    x, y = left + across * (right - left), top + down * (bottom - top)
                    ring = Line2D(x, y, ls="", marker="o", ms=9, mfc="none", mec=colour, clip_on=False)
                    ring.set(in_layout=False, zorder=_ABOVE_FRAME)
                    ax.add_artist(ring)


class _WorstImage(AxesImage):
    """Pools its cells to the resolution of each rendering. Resampling would drop some of them instead."""

    def __init__(self, ax: Axes, severity: np.ndarray, colours: Sequence[str], extent: Any) -> None:
        scale = {"cmap": ListedColormap(list(colours)), "norm": Normalize(-0.5, WORST + 0.5)}
        super().__init__(ax, interpolation="nearest", origin="upper", extent=extent, **scale)  # type: ignore[arg-type]
        self._severity = severity
        self.set_data(severity)

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        box, pooled = self.get_window_extent(renderer), self._severity
        for axis, dots in enumerate((box.height, box.width)):
            room = max(1, int(abs(dots) * magnification / _DOTS))
            if room < pooled.shape[axis]:
                pooled = np.maximum.reduceat(pooled, np.arange(room) * pooled.shape[axis] // room, axis)
        if pooled.shape != self.get_size():
            self.set_data(pooled)
        return super().make_image(renderer, magnification, unsampled)


class Curves:
    """The same for curves along `dim`, one for each label of `by`."""

    def __init__(self, scene: Pixels, dim: Hashable, by: Hashable | None = None) -> None:
        self.x, self.steps = Ruler(scene.ds, dim), steps_for(scene.ds.sizes, (dim,))
        positions = self.x.positions(self.steps[dim])
        self._order = np.argsort(positions, kind="stable")
        self._positions = positions[self._order]
        self._labels = [scene.label({by: k}) for k in range(scene.ds.sizes[by])] if by in scene.dims else []
        self._colours = line_colours(len(self._labels) or 1)

    def frame(self, ax: Axes, ticks: int, left: bool = True, bottom: bool = True) -> None:
        if len(self._positions) > 12 and self._positions[0] < self._positions[-1]:
            ax.set_xlim(self._positions[0], self._positions[-1])
        self.x.mark_positions(ax.xaxis, ticks)
        ax.tick_params(labelbottom=bottom)
        ax.xaxis.get_offset_text().set_visible(bottom)
        ax.set_xlabel(self.x.curve_label() if bottom else "")
        sized(ax)

    def values(
        self, ax: Axes, values: np.ndarray, marked: np.ndarray | None = None, period: float = 0, **style: Any
    ) -> None:
        """With a `period`, a line breaks where it wraps around."""
        curves = np.atleast_2d(values)[:, self._order]
        for k, curve in enumerate(curves):
            x, y = broken(self._positions, curve, period)
            usual = {"color": self._colours[k], "marker": ".", "markersize": 4, "markevery": dotted(y)}
            ax.plot(x, y, **(usual | style))
            if marked is not None:
                bad = np.atleast_2d(marked)[k, self._order]
                ax.plot(self._positions[bad], curve[bad], color=self.mark_colour, zorder=3, **_MARK)
        if not np.isfinite(curves).any():
            say(ax, "no data")

    @property
    def mark_colour(self) -> str:
        return "black" if self._labels else VERMILION

    def key(self, marked: str | None = None) -> list[Any]:
        """Entries for a legend."""
        lines = [
            Line2D([], [], color=c, label=text) for c, text in zip(self._colours, self._labels, strict=False)
        ]
        return lines + [Line2D([], [], color=self.mark_colour, label=marked, **_MARK)] * bool(marked)


def broken(x: np.ndarray, y: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """With a gap wherever the shorter way between two values leads over the end of the period."""
    jumps = np.flatnonzero(np.abs(np.diff(y)) > period / 2) + 1 if period else np.array([], int)
    return np.insert(x, jumps, x[jumps]), np.insert(y, jumps, np.nan)


def dotted(curve: np.ndarray) -> np.ndarray:
    """The points that get a dot: all of a few, and else those without a neighbour, which no line shows."""
    there = np.pad(np.isfinite(curve), 1)
    return there[1:-1] & (~(there[:-2] | there[2:]) | (len(curve) <= 30))


def images_or_curves(scene: Pixels, figure: str, by: Hashable | None) -> tuple[Images | Curves, Dims]:
    """The kind of panel that suits the dimensions, and the order in which it wants them."""
    dims = scene.split(figure, by, 2 if by is None else 1)
    if by in scene.dims and not dims:
        dims, by = (by,), None
    if len(dims) != 1:
        return Images(scene, dims), dims
    return Curves(scene, dims[0], by), (by, *dims) if by in scene.dims else dims


def sized(ax: Axes) -> None:
    """Ticks that are made as the figure is drawn would not get our style."""
    ax.tick_params(labelsize=mpl.rcParams["xtick.labelsize"], length=2.5, width=0.6, pad=2)


def say(ax: Axes, text: str, colour: str = "0.4") -> None:
    """A note in place of data."""
    look = {"ha": "center", "va": "center", "color": colour, "backgroundcolor": "white"}
    ax.text(0.5, 0.5, text, look, transform=ax.transAxes)
    ax.set_yticks([])


def widen(ax: Axes, least: float) -> None:
    """Keep the rounding error of a constant curve from filling the panel."""
    low, high = ax.get_ylim()
    if high - low < least:
        ax.set_ylim((low + high - least) / 2, (low + high + least) / 2)


def legend(where: Any, handles: Sequence[Any], columns: int = 3, title: str | None = None) -> None:
    """Beneath a figure of our own, or with the user's axes: there beside an image, of which it must hide nothing."""
    if handles:
        look: Any = {"loc": "outside lower center", "ncols": columns}
        if isinstance(where, Axes):
            look = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if where.images else {"loc": "best"}
            look |= {"fontsize": "x-small", "title_fontsize": "x-small"}
        # Given apart, labels that start with an underscore are shown too.
        where.legend(handles, [handle.get_label() for handle in handles], title=title, **look)


def verdict_key(counts: np.ndarray) -> list[Patch]:
    """Entries for a legend, from the counts of `tally`."""
    names, total = list(VERDICTS.values()), counts.sum()
    return [
        Patch(color=VERDICT_COLOURS[k], label=f"{names[k]}: {counts[k]:,} ({percent(counts[k], total)})")
        for k in KEY_ORDER
    ]


def beside(ax: Axes) -> Axes:
    """A place for its colour bar."""
    return ax.inset_axes((1.04, 0, 0.05, 1))


def colour_bar(ax: Any, image: AxesImage, values: np.ndarray, **options: Any) -> Any:
    """A bar whose ends are pointed where values lie beyond them. `ax` is the bar's own."""
    low, high = image.get_clim()
    slack = (high - low) / 500
    below, above = bool((values < low - slack).any()), bool((values > high + slack).any())
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    bar = ax.figure.colorbar(image, cax=ax, extend=extend, **options)
    sized(ax)
    return bar
