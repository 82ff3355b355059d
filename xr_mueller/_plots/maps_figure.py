"""Maps and curves of derived quantities, a panel for each."""

import math
from collections.abc import Hashable, Mapping
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xr_mueller._core.formatting import literal
from xr_mueller._errors import MuellerError, check_choice
from xr_mueller._plots import panels
from xr_mueller._plots.canvas import WIDTH, figure_of, given_axes, new_figure
from xr_mueller._plots.panels import Curves, Images
from xr_mueller._plots.results import Results
from xr_mueller._plots.scales import LEAST_SPAN, Ends, Scale, bulk


def plot_maps(results: Results, method: str, limits: Any, by: Hashable | None, ax: Any) -> Figure:
    """`method` is the one that was called, for messages."""
    limits, count = checked_limits(limits, results), len(results.scales)
    kind, order = panels.images_or_curves(results.pixels, method, by)
    key = kind.key() if isinstance(kind, Curves) else []
    if ax is not None:
        axes = given_axes(ax, count, "Give axes for each quantity, or choose fewer quantities")
    data = results.sample(kind.steps, order)
    columns = 1 if ax is not None else count if count <= 3 else 2 if count == 4 else 3
    ticks = 4
    if ax is None:
        axes, ticks = _grid(kind, count, columns, results.pixels.title(), len(key))
    for k, (each, (name, scale)) in enumerate(zip(axes, results.scales.items(), strict=True)):
        if isinstance(kind, Images):
            draw_map(kind, each, scale, data[name], limits.get(name))
        else:
            _curve(kind, each, scale, data[name], limits.get(name))
        kind.frame(each, ticks, left=not k % columns, bottom=ax is not None or k + columns >= count)
        each.set_title(fill(title_of(scale), 24) if columns == 3 else title_of(scale))
    panels.legend(figure_of(axes[0]) if ax is None else axes[0], key)
    return figure_of(axes[0])


def _grid(kind: Images | Curves, count: int, columns: int, title: str, keys: int) -> tuple[list[Axes], int]:
    """The axes of a new figure, and how many ticks suit each."""
    rows, aspect = math.ceil(count / columns), kind.aspect if isinstance(kind, Images) else 0.65
    side = min(4.0, (WIDTH - 0.5) / columns - 0.7, 3.2 / aspect)
    height = (
        rows * (side * aspect + 0.3 + 0.12 * (columns == 3))
        + 0.4
        + 0.25 * bool(title)
        + 0.2 * math.ceil(keys / 3)
    )
    figure = new_figure(columns * (side + 0.7) + 0.5, height, title)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)], round(2 * side)


def checked_limits(limits: Any, results: Results) -> Mapping[Any, Ends]:
    limits = {} if limits is None else limits
    try:
        valid = isinstance(limits, Mapping) and all(-math.inf < a < b < math.inf for a, b in limits.values())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise MuellerError(
            f'limits is {limits!r}. Give the lower and upper end by quantity, as in {{"retardance": (0, 90)}}.'
        )
    for name in limits:
        check_choice("quantity in limits", name, list(map(str, results.scales)))
    return limits


def title_of(scale: Scale) -> str:
    """Degrees stand at the ticks."""
    title = scale.title[:1].upper() + scale.title[1:]
    return literal(title if scale.units in ("", "°") else f"{title} ({scale.units})", 60)


def _tick_format(scale: Scale) -> str:
    return "{x:g}°" if scale.units == "°" else "{x:g}"


def draw_map(images: Images, ax: Axes, scale: Scale, values: np.ndarray, limits: Ends | None) -> None:
    image = images.values(ax, values, scale.colours, limits or scale.ends(values))
    ticks = None if limits else scale.quarters()
    panels.colour_bar(panels.beside(ax), image, values, ticks=ticks, format=_tick_format(scale))


def _curve(curves: Curves, ax: Axes, scale: Scale, values: np.ndarray, limits: Ends | None) -> None:
    ax.yaxis.set_major_formatter(_tick_format(scale))
    if (quarters := scale.quarters()) is not None:
        if not limits:
            ax.set(yticks=quarters, ylim=(-quarters[-1] / 36, quarters[-1] * 37 / 36))
        # A line would cross the panel wherever the angle wraps around.
        curves.values(
            ax, values, linestyle="", markevery=None, markersize=4 if values.shape[-1] < 200 else 1.5
        )
    else:
        curves.values(ax, values)
        panels.widen(ax, LEAST_SPAN * (scale.unit or bulk(values)))
    if limits:
        ax.set_ylim(limits)
