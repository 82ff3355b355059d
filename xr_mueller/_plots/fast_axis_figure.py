"""The fast axis, as short lines over a map."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from xr_mueller._errors import MuellerError, is_count
from xr_mueller._plots import maps_figure
from xr_mueller._plots.canvas import figure_of, given_axes, new_figure
from xr_mueller._plots.panels import Images
from xr_mueller._plots.results import Results

_LINES, _MOST_LINES = 32, 256  # along the longer side


def plot_fast_axis(
    results: Results, over: str | None, every: Any, mirror: bool, limits: Any, ax: Any
) -> Figure:
    pixels, limits = results.pixels, maps_figure.checked_limits(limits, results)
    if len(dims := pixels.split("fast_axis", None, 2)) < 2:
        raise MuellerError("Lines need an image. For a curve of the azimuth, use plot.lu_chipman('azimuth').")
    if results.scales["azimuth"].units != "°":
        raise MuellerError(f"The azimuth is in {results.scales['azimuth'].units!r}. Give it in degrees.")
    images, longest = Images(pixels, dims), max(pixels.ds.sizes[dim] for dim in dims)
    least = -(-longest // _MOST_LINES)
    every = -(-longest // _LINES) if every is None else every
    if not is_count(every) or every < least:
        raise MuellerError(f"every is {every!r}. Give the pixels along a side of a cell: {least} or more.")
    axes = None if ax is None else given_axes(ax, 1, "Give one pair of axes", spare=False)[0]
    data = results.sample(images.steps, dims)
    if axes is None:
        side = min(4.6, 5 / images.aspect)
        axes = new_figure(side + 1.3, side * images.aspect + 0.9, pixels.title()).subplots()
    if over is not None:
        maps_figure.draw_map(images, axes, results.scales[over], data[over], limits.get(over))
        axes.set_title(f"{maps_figure.title_of(results.scales[over])}, and the fast axis")
    if over is not None or not axes.has_data():
        images.frame(axes, 6)

    windows = [max(1, round(every / images.steps[dim])) for dim in dims]
    angle, agreement, (down, across) = mean_orientation(data["azimuth"], windows)
    left, right, bottom, top = images.extent
    x, y = np.meshgrid(left + across * (right - left), top + down * (bottom - top))
    # On the screen, from the x axis towards larger y.
    turn = -1 if mirror ^ axes.xaxis_inverted() ^ axes.yaxis_inverted() else 1
    u, v = agreement * np.cos(np.radians(angle)), turn * agreement * np.sin(np.radians(angle))
    cell = abs(right - left) * min(1, windows[1] / data["azimuth"].shape[1])
    shape: Any = {"headwidth": 1, "headlength": 0, "headaxislength": 0, "pivot": "middle", "minlength": 0}
    look: Any = {"color": "white", "edgecolor": "black", "linewidth": 0.4, "units": "inches", "width": 0.025}
    axes.quiver(x, y, u, v, angles="uv", scale_units="x", scale=1 / (0.9 * cell), zorder=4, **shape, **look)
    return figure_of(axes)


def mean_orientation(
    azimuth: np.ndarray, windows: list[int]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """For each window: the mean of the doubled angle, halved; how well they agree, from 0 to 1; and along each
    axis, where the middles lie, as fractions.

    >>> angle, agreement, _ = mean_orientation(np.array([[1.0, 179, 0, 90]]), [1, 2])
    >>> round(float(angle[0, 0])), agreement.round(2).tolist()
    (0, [[1.0, 0.0]])
    """
    count = np.isfinite(azimuth).astype(int)
    total, middles = np.where(count, np.exp(2j * np.radians(np.where(count, azimuth, 0.0))), 0), []
    for axis, (size, window) in enumerate(zip(azimuth.shape, windows, strict=True)):
        starts = np.arange(0, size, window)
        total, count = (np.add.reduceat(each, starts, axis) for each in (total, count))
        middles.append((starts + np.minimum(starts + window, size)) / 2 / size)
    return np.degrees(np.angle(total)) / 2, np.abs(total) / np.where(count, count, math.nan), middles
