"""Where the bad pixels are."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from xr_mueller._core.operation import numbers_of
from xr_mueller._math.realizability import Method
from xr_mueller._plots import panels
from xr_mueller._plots.canvas import WIDTH, figure_of, given_axes, new_figure
from xr_mueller._plots.reduce import loaded, tally, worst
from xr_mueller._plots.scene import Scene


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
