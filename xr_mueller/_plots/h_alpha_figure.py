"""Cloude and Pottier's plane of entropy and alpha."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from xr_mueller._core.counts import summed
from xr_mueller._ops.conversions import from_coherency
from xr_mueller._ops.decompositions import h_a_alpha
from xr_mueller._plots import panels
from xr_mueller._plots.canvas import figure_of, given_axes, new_figure
from xr_mueller._plots.reduce import computed
from xr_mueller._plots.results import Results

_BINS, _RANGE = (100, 90), ((0, 1), (0, 90))
# For each band of entropy, the angles that part its three zones. They are numbered from the top right.
_ZONES = {(0.9, 1): (40, 55), (0.5, 0.9): (40, 50), (0, 0.5): (42.5, 47.5)}


def plot_h_alpha(results: Results, ax: Any) -> Figure:
    axes = None if ax is None else given_axes(ax, 1, "Give one pair of axes", spare=False)[0]
    entropy, alpha = results.whole().values()
    (counts,) = computed(summed(_histogram, _BINS, tuple(range(entropy.ndim)), entropy, alpha))
    if axes is None:
        axes = new_figure(5.2, 4.2, results.pixels.title()).subplots()
    look: Any = {"origin": "lower", "aspect": "auto", "interpolation": "nearest", "extent": (0, 1, 0, 90)}
    image = axes.imshow(np.ma.masked_equal(counts.T, 0), "viridis", LogNorm(1, max(10, counts.max())), **look)
    panels.colour_bar(panels.beside(axes), image, counts[counts > 0], label="matrices in bin")
    _zones(axes)
    axes.set(xlim=(0, 1), ylim=(0, 90), yticks=range(0, 91, 15), xlabel="entropy H", ylabel="alpha (°)")
    axes.set_title(f"{counts.sum():,} of {entropy.size:,} matrices")
    panels.sized(axes)
    return figure_of(axes)


def _histogram(entropy: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    return np.histogram2d(np.ravel(entropy), np.ravel(alpha), _BINS, _RANGE)[0]


def _zones(ax: Axes) -> None:
    """And the two curves between which all targets lie."""
    m = np.linspace(0, 1, 101) ** 2
    zero, one = np.zeros_like(m), np.ones_like(m)
    for shares in (np.c_[one, m, m], np.r_[np.c_[zero, one, m], np.c_[m, one, one]]):
        edge = h_a_alpha(from_coherency(shares[:, :, np.newaxis] * np.eye(3)))
        ax.plot(edge["radar_entropy"], edge["alpha"], color="black", linewidth=0.8)
    look: Any = {"color": "0.35", "linewidth": 0.6, "linestyle": "--"}
    for band, ((low, high), angles) in enumerate(_ZONES.items()):
        ax.hlines(angles, low, high, **look)
        ax.vlines([low] if low else [], 0, 90, **look)
        for k, place in enumerate((86, sum(angles) / 2, 4)):
            ax.text(
                low + 0.015,
                place,
                str(3 * band + k + 1),
                va="center",
                color="0.2",
                path_effects=[withStroke(linewidth=2, foreground="white")],
            )
