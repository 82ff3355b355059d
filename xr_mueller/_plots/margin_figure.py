"""How far inside or outside the matrices lie."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xr_mueller._core.formatting import percent
from xr_mueller._math.realizability import DEFAULT_METHOD
from xr_mueller._plots import panels
from xr_mueller._plots.canvas import BLUE, VERMILION, figure_of, given_axes, new_figure
from xr_mueller._plots.reduce import EDGES, histogram, loaded
from xr_mueller._plots.scene import Scene
from xr_mueller._plots.status_figure import tolerance_note, tolerance_range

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
