"""The sixteen elements, in a 4 × 4 grid."""

import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xr_mueller._core.formatting import literal, percent, units_of
from xr_mueller._core.operation import numbers_of
from xr_mueller._errors import MuellerError
from xr_mueller._math.realizability import DEFAULT_METHOD, Method
from xr_mueller._plot import panels
from xr_mueller._plot.data import EDGES, Scene, histogram, loaded, tally, worst
from xr_mueller._plot.panels import WORST, Curves, Images
from xr_mueller._plot.scales import (
    BLUE,
    DIVERGING,
    LEAST_SPAN,
    VERMILION,
    WIDTH,
    Ends,
    bulk,
    figure_of,
    given_axes,
    new_figure,
    over_m00,
)

# ---
# The sixteen elements, in a 4 × 4 grid.


_MARK = "#ffc20a"
_DIAGONAL = np.diag([False, True, True, True])
_OFF_DIAGONAL = ~np.eye(4, dtype=bool)


def plot_elements(
    scene: Scene, diagonal: Any, off_diagonal: Any, mark: bool, by: Hashable | None, tol: Any, ax: Any
) -> Figure:
    for name, limit in (("diagonal", diagonal), ("off_diagonal", off_diagonal)):
        if limit is not None and not (isinstance(limit, Real) and 0 < float(limit) < math.inf):
            raise MuellerError(
                f"{name} is {limit!r}. Give one number above 0: the scale runs from minus that to plus that."
            )
    kind, order = panels.images_or_curves(scene, "elements", by)
    axes = (
        None
        if ax is None
        else np.reshape(np.array(given_axes(ax, 16, "Give those of plt.subplots(4, 4)", spare=False)), (4, 4))
    )
    lazy = {"matrices": scene.matrices(kind.steps, order)}
    if mark:
        lazy["severity"] = worst(scene.status(DEFAULT_METHOD, tol), kind.steps).transpose(*order)
    data = loaded(lazy)
    elements = [over_m00(data["matrices"], i, j) for i, j in np.ndindex(4, 4)]
    shown, severity = np.stack(elements, -1).reshape(data["matrices"].shape), data.get("severity")
    units = literal(units_of(scene.matrix_attrs), 24)
    m00 = f"$m_{{00}}$ ({units})" if units else "$m_{00}$"
    if isinstance(kind, Images):
        limits = diagonal or 1.0, off_diagonal or min(1.0, bulk(shown[..., _OFF_DIAGONAL]))
        return _images(kind, shown, severity, limits, m00, scene.title(), axes)
    return _curves(kind, shown, severity, (diagonal, off_diagonal), m00, scene.title(), axes)


def _images(
    images: Images, shown: np.ndarray, severity: Any, limits: Ends, m00: str, title: str, axes: Any
) -> Figure:
    side = 1.5 / max(1, images.aspect)
    if axes is None:
        heights = [4 * (side * images.aspect + 0.26) + 0.35, 0.62 + 0.25 * (severity is not None)]
        figure = new_figure(max(4 * side + 1, 5), sum(heights) + 0.25 * bool(title), title)
        parts: Any = figure.subfigures(2, 1, height_ratios=heights)
        axes, key = parts[0].subplots(4, 4, gridspec_kw={"wspace": 0, "hspace": 0}), parts[1]
        places, orientation = key.subplots(1, 3, gridspec_kw={"wspace": 0.06}), "horizontal"
    else:
        places, orientation, key = [panels.beside(axes[k, 3]) for k in range(3)], "vertical", axes[3, 3]
    drawn = {}
    for (i, j), ax in np.ndenumerate(axes):
        values, limit = shown[..., i, j], limits[i != j]
        scale = (DIVERGING, (-limit, limit)) if i or j else ("gray", (0, bulk(values)))
        drawn[i, j] = images.values(ax, values, *scale)
        if severity is not None:
            images.verdicts(ax, severity, ("none", "none", _MARK))
        images.frame(ax, 4 if side > 1 else 2, left=j == 0, bottom=i == 3)
        ax.set_title(f"$m_{{{i}{j}}}$")
    bars = [
        (drawn[0, 0], shown[..., 0, 0], m00),
        (drawn[1, 1], shown[..., _DIAGONAL], "diagonal, over $m_{00}$"),
        (drawn[0, 1], shown[..., _OFF_DIAGONAL], "off-diagonal, over $m_{00}$"),
    ]
    for bar, (image, values, label) in zip(places, bars, strict=True):
        label = label if orientation == "horizontal" else label.replace(", ", ",\n")
        ticks = np.linspace(*image.get_clim(), 3)
        panels.colour_bar(bar, image, values, orientation=orientation, label=label, ticks=ticks, format="%g")
    if severity is not None:
        panels.legend(key, [Patch(color=_MARK, label="nonphysical")])
    return figure_of(axes[0, 0])


def _curves(
    curves: Curves, shown: np.ndarray, severity: Any, limits: tuple[Any, Any], m00: str, title: str, axes: Any
) -> Figure:
    key = curves.key(None if severity is None else "nonphysical")
    where = new_figure(WIDTH, 5.6 + 0.2 * math.ceil(len(key) / 3), title) if axes is None else axes[0, 0]
    axes = where.subplots(4, 4) if axes is None else axes
    for (i, j), ax in np.ndenumerate(axes):
        ax.locator_params(axis="y", nbins=4)
        ax.ticklabel_format(axis="y", useOffset=False)
        curves.values(ax, shown[..., i, j], None if severity is None else severity == WORST)
        if (i or j) and (limit := limits[i != j]):
            ax.set_ylim(-limit, limit)
        elif i or j:
            panels.widen(ax, LEAST_SPAN)
        curves.frame(ax, 4, bottom=i == 3)
        ax.set_title(f"$m_{{{i}{j}}}\\,/\\,m_{{00}}$" if i or j else m00)
    panels.legend(where, key)
    return figure_of(axes[0, 0])


# ---
# Where the bad pixels are.


def plot_status(scene: Scene, method: Method, tol: Any, by: Hashable | None, ax: Any) -> Figure:
    if by is None and len(scene.dims) > 2:
        others = [dim for dim in scene.dims if dim not in scene.image_dims()]
        by = min(others, key=scene.ds.sizes.__getitem__)
    dims = scene.split("status", by, 2)
    images, status = panels.Images(scene, dims), scene.status(method, tol)
    facets = (by,) if by in scene.dims else ()
    count = scene.ds.sizes[by] if facets else 1
    axes = None if ax is None else given_axes(ax, count, f"Give axes for each label of {by!r}, or select one")
    data = loaded(
        {
            "severity": worst(status, images.steps).transpose(*facets, *dims),
            "counts": tally(status),
            "tol": tolerance_range(tol),
        }
    )
    maps = data["severity"] if facets else data["severity"][np.newaxis]
    columns, side = 1, 3.0
    if axes is None:
        columns = 1 if len(dims) == 1 else count if count <= 3 else min(6, math.ceil(math.sqrt(count)))
        rows, title = math.ceil(count / columns), scene.title()
        side = min((WIDTH - 0.7) / columns - 0.1, 4.5 / images.aspect, 8 / rows / images.aspect)
        height = rows * (side * images.aspect + 0.1 + 0.2 * bool(facets)) + 0.85 + 0.25 * bool(title)
        figure = new_figure(max(columns * (side + 0.1) + 0.7, 6), height, title)
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for k, (each, severity) in enumerate(zip(axes, maps, strict=True)):
        images.verdicts(each, severity)
        bottom = ax is not None or k // columns == (count - 1) // columns
        images.frame(each, max(2, round(1.6 * side)), left=not k % columns, bottom=bottom)
        if facets:
            each.set_title(scene.label({by: k}), None if columns <= 4 else {"fontsize": 6.5})
    key, note = panels.verdict_key(data["counts"]), tolerance_note(data["tol"])
    panels.legend(figure if ax is None else axes[-1], key, title=note)
    return figure_of(axes[0])


def tolerance_range(tol: Any) -> xr.Variable:
    """The least and the most. Lazy if it is, since each pixel may have its own, from the same pass as the data."""
    values = np.atleast_1d(numbers_of(tol))
    low, high = (np.where(np.isnan(values), math.inf, sign * values).min() for sign in (1, -1))
    return xr.Variable("end", np.where(low < math.inf, np.stack([low, -high]), 0))


def tolerance_note(ends: np.ndarray) -> str:
    low, high = ends
    return f"tol = {low:.3g}" + (f" to {high:.3g}" if high > low else "")


# ---
# How far inside or outside the matrices lie.


MARGIN = r"$\lambda_\mathrm{min}\,/\,m_{00}$"
_ROUNDING = 1e-8  # margins below this are the rounding of float32, unless the tolerance says otherwise


def plot_margin(scene: Scene, tol: Any, ax: Any) -> Figure:
    if ax is not None:
        cure = "Give one pair of axes for the histogram, or two for its running sum as well"
        axes: Any = given_axes(ax, 1 if np.size(ax) == 1 else 2, cure, spare=False)
    counts = histogram(scene.margin(), scene.status(DEFAULT_METHOD, tol))
    data = loaded({"counts": counts, "tol": tolerance_range(tol)})
    if ax is None:
        axes = new_figure(6, 4.2, scene.title()).subplots(2, 1, sharex=True, height_ratios=[2, 1])
    key = draw(axes, data["counts"], data["tol"])
    panels.legend(figure_of(axes[0]) if ax is None else axes[0], key)
    return figure_of(axes[0])


def draw(axes: Sequence[Axes], counts: np.ndarray, tol: np.ndarray) -> list[Any]:
    """The histogram, and in a second pair of axes its running sum. Returns entries for a legend."""
    ax, *others = axes
    low, high = tol
    floor = _floor(counts, low)
    edges, counts = _cropped(counts, floor, high)
    physical, nonphysical = counts
    both, total = counts.sum(0), counts.sum()

    for each in axes:
        each.set_xscale("symlog", linthresh=floor, linscale=0.5)
        each.set_xlim(edges[0], edges[-1])
    key: list[Any] = []
    for name, colour, own, base in (
        ("physical", BLUE, physical, 0),
        ("nonphysical", VERMILION, nonphysical, physical),
    ):
        label = f"{name}: {own.sum():,} ({percent(own.sum(), total)})"
        key.append(ax.stairs(base + own, edges, baseline=base, fill=True, color=colour, lw=0, label=label))
    for each in reversed(axes):
        line = each.axvline(-high, color="black", linestyle="--", linewidth=0.8, label=tolerance_note(tol))
        if low < high:
            each.axvspan(-high, -low, color="black", alpha=0.12, linewidth=0)
    if total:
        ax.set(yscale="log", ylim=(0.6, max(12, 2 * both.max())))
    for below in others:
        below.set_ylabel("share below (%)")
        if total:
            _running_sum(below, edges, 100 * np.cumsum([0, *both]) / total)
    for each in axes:
        each.set_xticks(_ticks(edges, floor))
        each.minorticks_off()
        panels.sized(each)
        if not total:
            panels.say(each, "no data")
    axes[-1].set_xlabel(f"margin, {MARGIN}")
    ax.set_ylabel("matrices in bin")
    return [*key, line]


def _running_sum(ax: Axes, edges: np.ndarray, share: np.ndarray) -> None:
    ax.plot(edges, np.where(share > 0, share, np.nan), color="0.2")
    ax.set(yscale="log", ylim=(min(8, share[share > 0][0] / 1.5), 150))
    ax.yaxis.set_major_locator(ticker.LogLocator(numticks=6))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.grid(color="0.85", linewidth=0.5)


def _floor(counts: np.ndarray, tol: float) -> float:
    """The power of ten at which the axis turns linear: little of either verdict, on either side, lies within."""
    middle = len(EDGES) // 2
    sides = [side for row in counts for side in (row[middle:], row[:middle][::-1]) if side.any()]
    inner = [EDGES[middle + np.searchsorted(np.cumsum(side), 0.02 * side.sum())] for side in sides]
    least = max(EDGES[middle + 1], min(_ROUNDING, tol / 10) if tol else 0)
    return 10.0 ** np.floor(np.log10(np.clip(min(inner, default=1), least, 0.01)) + 1e-9)


def _cropped(counts: np.ndarray, floor: float, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """One bin on either side within the floor, and no empty decades beyond the data and the tolerance."""
    filled = np.flatnonzero(counts.any(0))
    first, last = (EDGES[filled[0]], EDGES[filled[-1] + 1]) if filled.size else (0, 0)
    left, right = (
        10 ** np.ceil(np.log10(max(reach, 10 * floor)) - 1e-9) for reach in (max(-first, 1.2 * tol), last)
    )
    inside = np.clip(EDGES, -1.01 * left, 1.01 * right) == EDGES
    kept = np.flatnonzero(inside & ((np.abs(EDGES) > 0.99 * floor) | (EDGES == 0)))
    return EDGES[kept], np.add.reduceat(counts, kept[:-1], axis=1)


def _ticks(edges: np.ndarray, floor: float) -> list[float]:
    lowest = round(np.log10(floor))
    left, right = (round(np.log10(abs(edge))) for edge in edges[[0, -1]])
    step = 1 + (left + right - 2 * lowest) // 7
    first = lowest + step - 1
    return [
        *(-(10.0**k) for k in reversed(range(first, left + 1, step))),
        0,
        *(10.0**k for k in range(first, right + 1, step)),
    ]
