"""The fast axis as short lines, over a map or over the intensity."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, is_positive_int, warn
from xr_mueller._plot.data import Strides
from xr_mueller._plot.layout import create_grid, take_user_panel
from xr_mueller._plot.maps import (
    MapOptions,
    draw_map,
    format_quantity_title,
    mark_repaired,
    repaired_legend_handles,
)
from xr_mueller._plot.options import FigureOptions
from xr_mueller._plot.panels import Extent, ImagePanels
from xr_mueller._plot.quantities import (
    INTENSITY,
    Layer,
    QuantitySource,
    find_layer,
    load_layer,
    load_repaired,
)
from xr_mueller._plot.scales import Scale, plottable_outputs

# The lines of the fast axis along the longer side of the image.
_DEFAULT_LINES_PER_SIDE = 32
_LINES_PER_FIGURE_INCH = 7  # a narrow figure gets fewer
_MAX_LINES_PER_SIDE = 256

_MAX_LINE_WIDTH_IN = 0.025
# The color of a line, and that of its outline.
_LINE_COLORS = "white", "black"
_LINE_COLORS_ON_GRAY = "#e8000b", "none"
_UNNAMED_BACKGROUND = "over"  # the name by which `limits` and `cmap` refer to a background without a name


class Background(NamedTuple):
    """The map beneath the lines."""

    name: Hashable
    scale: Scale
    variable: xr.Variable | None = None  # None for a quantity of the source


class LineOptions(NamedTuple):
    """The arguments of `Plots.fast_axis` that decide which lines there are."""

    every: int | None
    mirror: bool
    mask: Layer | None


def list_needed_quantities(obj: object, over: Layer | None) -> list[str]:
    """Return the quantities that the source must give: the azimuth, and `over` unless it is another variable."""
    if not isinstance(over, str):
        return ["azimuth"]
    if (
        isinstance(obj, xr.Dataset)
        and over in obj.variables
        and over not in (INTENSITY, *plottable_outputs())
    ):
        return ["azimuth"]
    return ["azimuth", INTENSITY if over == "intensity" else over]


def find_background(
    source: QuantitySource, over: Layer | None, quantities: Sequence[str]
) -> Background | None:
    """Return what `over` stands for. `quantities` are those of `list_needed_quantities`."""
    if over is None:
        return None
    if isinstance(over, str) and len(quantities) > 1:
        return Background(over, source.scales[quantities[1]])
    variable = find_layer(source, over, "over")
    name = over if isinstance(over, str) else getattr(over, "name", None)
    scale = Scale.from_variable(name or "intensity", variable.attrs)
    if name not in plottable_outputs():
        scale = scale._replace(is_intensity=True)
    return Background(name or _UNNAMED_BACKGROUND, scale, variable)


def plot_fast_axis(
    source: QuantitySource,
    background: Background | None,
    lines: LineOptions,
    shown: MapOptions,
    options: FigureOptions,
) -> Figure:
    """Draw the fast axis as short lines over a map. See `Plots.fast_axis`."""
    pixels = source.pixels
    dims = pixels.choose_panel_dims("fast_axis", None, max_dims=2)
    if len(dims) < 2:
        raise MuellerError("Lines need an image. For a curve of the azimuth, use plot.lu_chipman('azimuth').")
    if source.scales["azimuth"].units != "°":
        raise MuellerError(f"The azimuth is in {source.scales['azimuth'].units!r}. Give it in degrees.")
    drawer = ImagePanels(pixels, dims)
    cell_size = _choose_cell_size(
        lines.every, longer_side=max(map(pixels.dim_size, dims)), figure_width=options.width
    )
    mask = None if lines.mask is None else find_layer(source, lines.mask, "mask")
    grid = take_user_panel(options)

    arrays = source.load_subsample(drawer.strides, dims)
    is_shown: np.ndarray = np.ones(arrays["azimuth"].shape, bool)
    if mask is not None:
        is_shown = np.nan_to_num(load_layer(mask, drawer.strides, dims)) != 0
    values = None if background is None else _load_background(background, arrays, drawer.strides, dims)
    repaired = None if shown.status is None else load_repaired(shown.status, drawer.strides, dims)
    grid = grid or create_grid(options, [0], 1, drawer.aspect, pixels.format_title(), gap=0.7, max_width=5.6)
    (panel,) = grid.axes

    keeps_users_map = background is None and panel.has_data()
    if background is not None and values is not None:
        draw_map(drawer, panel, background.scale, values, background.name, shown)
        panel.set_title(f"{format_quantity_title(background.scale)}, and the fast axis")
    if not keeps_users_map:
        drawer.format_axes(panel, min(6, grid.n_ticks))
        drawer.apply_options([panel], options)
    mark_repaired(drawer, panel, repaired)
    grid.draw_legend(repaired_legend_handles(shown))
    figure = grid.finish()

    # The lines come last, since their width follows the final size of the panel.
    cell_shape = [max(1, round(cell_size / drawer.strides[dim])) for dim in dims]  # in subsampled pixels
    orientation = mean_orientation(arrays["azimuth"], cell_shape, is_shown)
    is_on_gray = background is not None and background.scale.is_intensity
    cell_fraction = min(1, cell_shape[1] / is_shown.shape[1])
    _draw_orientation_lines(
        panel,
        drawer.extent,
        orientation,
        cell_fraction,
        _LINE_COLORS_ON_GRAY if is_on_gray else _LINE_COLORS,
        mirror=lines.mirror,
    )
    return figure


def _load_background(
    background: Background, arrays: Mapping[Hashable, np.ndarray], strides: Strides, dims: Dims
) -> np.ndarray:
    """Return the values of the map. `arrays` are the loaded quantities of the source, of which it may be the last."""
    if background.variable is not None:
        return load_layer(background.variable, strides, dims)
    values = list(arrays.values())[-1]
    if background.scale.is_intensity and np.allclose(values[np.isfinite(values)], 1):
        warn(
            "m00 is 1 everywhere, so the matrices are normalized. Give the intensity, or its name, as over=."
        )
    return values


def _choose_cell_size(every: int | None, longer_side: int, figure_width: float | None) -> int:
    """Return the pixels along a side of the cell that one line stands for."""
    if every is None:
        n_lines = min(_DEFAULT_LINES_PER_SIDE, _LINES_PER_FIGURE_INCH * (figure_width or math.inf))
        return math.ceil(longer_side / n_lines)
    min_size = math.ceil(longer_side / _MAX_LINES_PER_SIDE)
    if not is_positive_int(every) or every < min_size:
        raise MuellerError(f"every is {every!r}. Give the pixels along a side of a cell: {min_size} or more.")
    return every


class Orientation(NamedTuple):
    """The mean azimuth in each cell of an image."""

    angle: np.ndarray  # in degrees
    agreement: np.ndarray  # of the pixels of the cell, from 0 to 1. NaN if the cell has no line
    centers: list[np.ndarray]  # of the cells, for each axis, as fractions of its length


def _draw_orientation_lines(
    ax: Axes,
    extent: Extent,
    orientation: Orientation,
    cell_fraction: float,
    colors: tuple[str, str],
    *,
    mirror: bool,
) -> None:
    """Draw a line in each cell, which takes `cell_fraction` of the width. It is shorter where the pixels disagree."""
    angle, agreement, (down, across) = orientation
    x, y = np.meshgrid(*extent.to_data_coords(down, across))
    # Azimuths run from the x axis towards larger y, but quiver's angles run counter-clockwise on the screen.
    is_clockwise = mirror ^ ax.xaxis_inverted() ^ ax.yaxis_inverted()
    u = agreement * np.cos(np.radians(angle))
    v = agreement * np.sin(np.radians(angle))
    cell_width = abs(extent.right - extent.left) * cell_fraction
    line_width = min(_MAX_LINE_WIDTH_IN, 0.22 * cell_fraction * ax.bbox.width / ax.figure.dpi)
    headless: dict[str, Any] = {"headwidth": 1, "headlength": 0, "headaxislength": 0, "minlength": 0}
    ax.quiver(
        x,
        y,
        u,
        -v if is_clockwise else v,
        angles="uv",
        pivot="middle",
        scale_units="x",
        scale=1 / (0.9 * cell_width),
        units="inches",
        width=line_width,
        color=colors[0],
        edgecolor=colors[1],
        linewidth=16 * line_width,  # in points
        zorder=4,
        **headless,
    )


def mean_orientation(azimuth: np.ndarray, cell_shape: Sequence[int], is_shown: np.ndarray) -> Orientation:
    """Average azimuths in degrees over cells, as orientations: double each angle, average, and halve.

    Only the pixels of `is_shown` count, and a cell needs at least half of its pixels among them.

    >>> angle, agreement, _ = mean_orientation(np.array([[1.0, 179, 0, 90]]), [1, 2], np.ones((1, 4), bool))
    >>> round(float(angle[0, 0])), agreement.round(2).tolist()
    (0, [[1.0, 0.0]])
    """
    is_counted = np.isfinite(azimuth) & is_shown
    phasors = np.exp(2j * np.radians(np.where(is_counted, azimuth, 0.0)))
    sums = np.stack([np.where(is_counted, phasors, 0), is_counted, is_shown, np.ones(azimuth.shape)], -1)
    centers = []
    for axis, (size, cell_size) in enumerate(zip(azimuth.shape, cell_shape, strict=True)):
        starts = np.arange(0, size, cell_size)
        stops = np.minimum(starts + cell_size, size)
        sums = np.add.reduceat(sums, starts, axis)
        centers.append((starts + stops) / 2 / size)
    phasor_sums = sums[..., 0]
    n_counted, n_shown, n_pixels = np.moveaxis(sums[..., 1:].real, -1, 0)
    has_line = (n_counted > 0) & (2 * n_shown >= n_pixels)
    agreement = np.abs(phasor_sums) / np.where(has_line, n_counted, math.nan)
    return Orientation(np.degrees(np.angle(phasor_sums)) / 2, agreement, centers)
