"""Ψ and Δ against wavelength."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from xr_mueller._core.axes import named_image
from xr_mueller._errors import MuellerError
from xr_mueller._plots import maps_figure, panels
from xr_mueller._plots.canvas import figure_of, given_axes, new_figure
from xr_mueller._plots.panels import Curves
from xr_mueller._plots.results import Results
from xr_mueller._plots.scales import LEAST_SPAN


def plot_psi_delta(results: Results, by: Hashable | None, ax: Any) -> Figure:
    pixels = results.pixels
    if by is None and len(pixels.dims) == 2 and not named_image(pixels.ds, pixels.dims):
        by = next(dim for dim in pixels.dims if dim != pixels.curve_dim())
    curves, order = panels.images_or_curves(pixels, "psi_delta", by)
    if not isinstance(curves, Curves):
        return maps_figure.plot_maps(results, "psi_delta", None, by, ax)
    axes: Any = None if ax is None else given_axes(ax, 2, "Give one pair of axes for Ψ and one for Δ")
    data, key = results.sample(curves.steps, order), curves.key()
    if not np.isfinite(data["psi"]).any():
        raise MuellerError(
            "No matrix has a Ψ. If the last row or column was not measured, fill it in first: ds.mueller.complete()."
        )
    if ax is None:
        axes = new_figure(6, 4.2 + 0.2 * math.ceil(len(key) / 3), pixels.title()).subplots(2, 1)
    curves.values(axes[0], data["psi"])
    curves.values(axes[1], data["delta"], period=360)
    for k, (each, label) in enumerate(zip(axes, "ΨΔ", strict=True)):
        panels.widen(each, LEAST_SPAN)
        curves.frame(each, 8, bottom=bool(k) or ax is not None)
        each.set_ylabel(f"{label} (°)")
    if np.ptp(axes[1].get_ylim()) > 300:
        axes[1].set(yticks=range(0, 361, 90), ylim=(-10, 370))
    panels.legend(figure_of(axes[0]) if ax is None else axes[0], key)
    return figure_of(axes[0])
