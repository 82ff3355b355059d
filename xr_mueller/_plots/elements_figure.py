"""The sixteen elements, in a 4 × 4 grid."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xr_mueller._core.formatting import literal, units_of
from xr_mueller._errors import MuellerError
from xr_mueller._math.realizability import DEFAULT_METHOD
from xr_mueller._plots import panels
from xr_mueller._plots.canvas import WIDTH, figure_of, given_axes, new_figure
from xr_mueller._plots.panels import WORST, Curves, Images
from xr_mueller._plots.reduce import loaded, worst
from xr_mueller._plots.scales import DIVERGING, LEAST_SPAN, Ends, bulk, over_m00
from xr_mueller._plots.scene import Scene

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
