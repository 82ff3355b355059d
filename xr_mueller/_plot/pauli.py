"""The Pauli color composite of a radar scene."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from xr_mueller._errors import MuellerError
from xr_mueller._ops.planes import to_planes
from xr_mueller._ops.rolling import coarsen
from xr_mueller._plot.data import MatrixData, compute_variables
from xr_mueller._plot.layout import create_grid, take_user_panel
from xr_mueller._plot.options import FigureOptions
from xr_mueller._plot.panels import ImagePanels

# For red, green and blue: the plane with the power, the color, and the label.
_COMPONENTS = (
    ("T22", "#ff0000", "HH − VV: double bounce"),
    ("T33", "#00ff00", "HV + VH: volume"),
    ("T11", "#0000ff", "HH + VV: surface"),
)
# The few amplitudes above this quantile are bright points, such as buildings and ships.
_FULL_SCALE_QUANTILE = 0.98


def plot_pauli(data: MatrixData, options: FigureOptions) -> Figure:
    """Draw the composite. See `Plots.pauli`."""
    dims = data.choose_panel_dims("pauli", None, max_dims=2)
    if len(dims) < 2:
        raise MuellerError(
            f"plot.pauli() needs an image, and the pixels are ({data.format_sizes()}). Give a scene."
        )
    drawer = ImagePanels(data, dims)
    grid = take_user_panel(options)

    # Unlike other figures, this one averages a large scene: that lowers its speckle, and powers add up.
    matrices = data.subsample({})
    matrices = matrices.drop_vars(name for name in matrices.coords if set(matrices[name].dims) & set(dims))
    if max(drawer.strides.values()) > 1:
        matrices = coarsen(matrices, drawer.strides, dims=data.matrix_dims)
    colors = _to_colors(to_planes(matrices, dims=data.matrix_dims).transpose(*dims))

    grid = grid or create_grid(options, [0], 1, drawer.aspect, data.format_title(), margin=0.8, max_width=5.5)
    (panel,) = grid.axes
    drawer.draw_colors(panel, colors)
    drawer.format_axes(panel, min(6, grid.n_ticks))
    drawer.apply_options([panel], options)
    panel.set_title("Pauli composite")
    grid.draw_legend([Patch(color=color, label=label) for _, color, label in _COMPONENTS])
    return grid.finish()


def _to_colors(planes: xr.Dataset) -> np.ndarray:
    """Return red, green, blue and opacity for each pixel. A pixel without data is transparent.

    The three amplitudes share one scale, so that the hue shows which mechanism is the strongest. A pixel beyond
    the scale keeps its hue.
    """
    computed = compute_variables({name: planes.variables[name] for name, _, _ in _COMPONENTS})
    powers = np.stack(list(computed.values()), -1).astype(float)
    has_data = np.isfinite(powers).all(-1) & powers.any(-1)
    amplitudes = np.sqrt(np.where(has_data[..., None], powers, 0).clip(0))
    strongest = amplitudes.max(-1)
    if not strongest.any():
        return np.dstack([amplitudes, has_data])
    full_scale = np.quantile(strongest[strongest > 0], _FULL_SCALE_QUANTILE)
    return np.dstack([amplitudes / np.maximum(strongest, full_scale)[..., None], has_data])
