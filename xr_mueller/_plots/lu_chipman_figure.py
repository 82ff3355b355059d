"""Maps and curves of the Lu–Chipman decomposition."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xr_mueller._errors import MuellerError, check_choice
from xr_mueller._ops.lu_chipman import PARAMETERS, lu_chipman
from xr_mueller._plots import panels
from xr_mueller._plots.canvas import WIDTH, new_figure
from xr_mueller._plots.panels import Curves, Images
from xr_mueller._plots.reduce import loaded
from xr_mueller._plots.scene import Scene
from xr_mueller._plots.words import units_of

_QUANTITIES = {output.name: output.attrs() for output in PARAMETERS}
_CYCLIC = ("azimuth", "diattenuation_azimuth")
_SIGNED = ("circular_diattenuation", "optical_rotation")
_LEAST_SPAN = 0.002  # a narrower scale would show rounding error

Limits = tuple[float, float] | None


def figure(
    scene: Scene, quantities: str | Sequence[str], limits: Any, by: Hashable | None, options: Any
) -> Figure:
    names = [quantities] if isinstance(quantities, str) else list(quantities)
    for name in names or [""]:
        check_choice("quantity", name, _QUANTITIES)
    _check_limits(limits, names)
    kind, order = panels.images_or_curves(scene, "lu_chipman", by)
    results = lu_chipman(loaded({"matrices": scene.matrices(kind.steps, order)})["matrices"], **options)

    columns = len(names) if len(names) <= 3 else 2 if len(names) == 4 else 3
    rows, title = math.ceil(len(names) / columns), scene.title()
    key = kind.key() if isinstance(kind, Curves) else []
    aspect = kind.aspect if isinstance(kind, Images) else 0.65
    side = min(4.0, (WIDTH - 0.5) / columns - 0.7, 3.2 / aspect)
    height = rows * (side * aspect + 0.3) + 0.4 + 0.25 * bool(title) + 0.2 * math.ceil(len(key) / 3)
    figure = new_figure(columns * (side + 0.7) + 0.5, height, title)
    for k, name in enumerate(names):
        ax, attrs = figure.add_subplot(rows, columns, k + 1), _QUANTITIES[name]
        values = np.asarray(results[name])
        if isinstance(kind, Images):
            _map(kind, ax, name, values, limits.get(name))
        else:
            _curve(kind, ax, name, values, limits.get(name))
        kind.frame(ax, round(2 * side), left=not k % columns, bottom=k + columns >= len(names))
        ax.set_title(attrs["long_name"].capitalize())
    panels.legend(figure, key)
    return figure


def _check_limits(limits: Any, names: list[str]) -> None:
    try:
        valid = isinstance(limits, Mapping) and all(-math.inf < a < b < math.inf for a, b in limits.values())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise MuellerError(
            f'limits is {limits!r}. Give the lower and upper end by quantity, as in {{"retardance": (0, 90)}}.'
        )
    for name in limits:
        check_choice("quantity in limits", name, names)


def _tick_format(name: str) -> str:
    return "{x:g}" + units_of(_QUANTITIES[name])


def _usual_range(values: np.ndarray) -> tuple[float, float]:
    """Round ends that hold 99 % of the values."""
    finite = values[np.isfinite(values)].astype(float)
    low, high = np.quantile(finite, [0.005, 0.995]).round(4) if finite.size else (0, 1)
    ticks = ticker.MaxNLocator(8, steps=[1, 2, 3, 5, 10]).tick_values(low, max(high, low + _LEAST_SPAN))
    return float(ticks[0]), float(ticks[-1])


def _map(images: Images, ax: Axes, name: str, values: np.ndarray, limits: Limits) -> None:
    if name in _CYCLIC:
        colours, ends = "twilight", (0.0, 180.0)
    elif name in _SIGNED:
        reach = max(map(abs, _usual_range(values)))
        colours, ends = "RdBu_r", (-reach, reach)
    else:
        colours, ends = "viridis", _usual_range(values)
    image = images.values(ax, values, colours, limits or ends)
    ticks = np.arange(0, 181, 45) if name in _CYCLIC and not limits else None
    panels.colour_bar(
        ax.inset_axes((1.04, 0, 0.05, 1)), image, values, ticks=ticks, format=_tick_format(name)
    )


def _curve(curves: Curves, ax: Axes, name: str, values: np.ndarray, limits: Limits) -> None:
    ax.yaxis.set_major_formatter(_tick_format(name))
    if name in _CYCLIC:
        # A line would cross the panel wherever the angle wraps around.
        ax.set(yticks=range(0, 181, 45), ylim=(-5, 185))
        curves.values(
            ax, values, linestyle="", markevery=None, markersize=4 if values.shape[-1] < 200 else 1.5
        )
    else:
        curves.values(ax, values)
        panels.widen(ax, _LEAST_SPAN)
    if limits:
        ax.set_ylim(limits)
