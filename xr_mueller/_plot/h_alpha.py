"""Cloude and Pottier's H–α plane of a radar scene."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from xr_mueller._core.block_counts import sum_block_counts
from xr_mueller._ops.conversions import from_coherency
from xr_mueller._ops.decompositions import h_a_alpha
from xr_mueller._plot import panels
from xr_mueller._plot.data import compute_with_thread_limit
from xr_mueller._plot.layout import create_grid, take_user_panel
from xr_mueller._plot.options import FigureOptions
from xr_mueller._plot.quantities import QuantitySource
from xr_mueller._plot.scales import UserColormap, parse_colormap

_H_ALPHA_BINS = (100, 90)
# Cloude and Pottier's nine zones: for each band of entropy, the two alpha angles that separate its three zones.
# The zones are numbered from the top right.
_H_ALPHA_ZONES = {(0.9, 1): (40, 55), (0.5, 0.9): (40, 50), (0, 0.5): (42.5, 47.5)}


def plot_h_alpha(source: QuantitySource, cmap: UserColormap | None, options: FigureOptions) -> Figure:
    """Draw the histogram of entropy and alpha on Cloude and Pottier's plane. See `Plots.h_alpha`."""
    colormap = parse_colormap("viridis" if cmap is None else cmap)
    grid = take_user_panel(options)
    entropy, alpha = source.full_variables().values()
    all_axes = tuple(range(entropy.ndim))
    (counts,) = compute_with_thread_limit(
        sum_block_counts(_count_h_alpha, _H_ALPHA_BINS, all_axes, entropy, alpha)
    )
    grid = grid or create_grid(options, [0], 1, 0.85, source.pixels.format_title(), gap=0.7, max_width=5.2)
    (panel,) = grid.axes
    image = panel.imshow(
        np.ma.masked_equal(counts.T, 0),
        colormap,
        LogNorm(1, max(10, counts.max())),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(0, 1, 0, 90),
    )
    panels.draw_colorbar(panels.add_colorbar_axes(panel), image, counts[counts > 0], label="matrices in bin")
    _draw_h_alpha_bounds(panel)
    _draw_h_alpha_zones(panel)
    panel.set(xlim=(0, 1), ylim=(0, 90), yticks=range(0, 91, 15), xlabel="entropy H", ylabel="alpha (°)")
    panel.set_title(f"{counts.sum():,} of {entropy.size:,} matrices")
    panels.style_ticks(panel)
    return grid.finish()


def _count_h_alpha(entropy: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    return np.histogram2d(np.ravel(entropy), np.ravel(alpha), _H_ALPHA_BINS, range=((0, 1), (0, 90)))[0]


def _draw_h_alpha_bounds(ax: Axes) -> None:
    """Draw the two curves between which all targets lie. Each is traced by diagonal coherency matrices."""
    m = np.linspace(0, 1, 101) ** 2
    zero, one = np.zeros_like(m), np.ones_like(m)
    lower_diagonals = np.column_stack([one, m, m])
    upper_diagonals = np.concatenate([np.column_stack([zero, one, m]), np.column_stack([m, one, one])])
    for diagonals in (lower_diagonals, upper_diagonals):
        bound = h_a_alpha(from_coherency(diagonals[:, :, np.newaxis] * np.eye(3)))
        ax.plot(bound["radar_entropy"], bound["alpha"], color="black", linewidth=0.8)


def _draw_h_alpha_zones(ax: Axes) -> None:
    """Draw the borders and the numbers of the nine zones."""
    line_style: dict[str, Any] = {"color": "0.35", "linewidth": 0.6, "linestyle": "--"}
    outline = withStroke(linewidth=2, foreground="white")
    for band, ((min_entropy, max_entropy), angles) in enumerate(_H_ALPHA_ZONES.items()):
        ax.hlines(angles, min_entropy, max_entropy, **line_style)
        ax.vlines([min_entropy] if min_entropy > 0 else [], 0, 90, **line_style)
        for number, alpha in enumerate((86, sum(angles) / 2, 4), start=3 * band + 1):
            ax.text(min_entropy + 0.015, alpha, str(number), va="center", color="0.2", path_effects=[outline])
