"""Maps and curves of derived quantities: a panel for each, a grid of them along a dimension, and Ψ and Δ."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from xr_mueller._core.axes import find_image_dims
from xr_mueller._core.formatting import format_for_matplotlib
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, check_choice
from xr_mueller._plot import panels
from xr_mueller._plot.data import SEVERITY_NONPHYSICAL
from xr_mueller._plot.layout import FIGURE_WIDTH_IN, balance_columns, create_grid, take_user_grid
from xr_mueller._plot.options import FigureOptions
from xr_mueller._plot.panels import TRANSPARENT, CurvePanels, ImagePanels
from xr_mueller._plot.quantities import QuantitySource, load_repaired
from xr_mueller._plot.scales import MIN_SCALE_SPAN, ColormapOption, Limits, Scale, parse_colormap, robust_max

MAX_PANELS = 100

_REPAIRED_COLOR = "#00ffff"  # none of our colormaps has it
_MIN_MAP_CELL_IN = 1.5  # the width of a map with its color bar
_MIN_FACET_WIDTH_IN = 0.85
_FACET_ROW_CELLS = 1536  # the pixels that are loaded for the width of a grid


@dataclass(frozen=True)
class MapOptions:
    """How the quantities of a figure are shown."""

    limits: Mapping[Hashable, Limits] = field(default_factory=dict)  # by quantity
    colormaps: Mapping[Hashable, Colormap] = field(default_factory=dict)  # by quantity
    status: xr.Variable | None = None  # the flags of a filtered store, if its repaired pixels are marked


def parse_map_options(
    scales: Mapping[Hashable, Scale],
    limits: Mapping[str, Limits] | None,
    cmap: ColormapOption,
    status: xr.Variable | None,
) -> MapOptions:
    """Check the user's `limits` and `cmap` for a figure of these quantities."""
    return MapOptions(_parse_limits(limits, scales), _parse_colormaps(cmap, scales), status)


def _parse_limits(
    limits: Mapping[str, Limits] | None, scales: Mapping[Hashable, Scale]
) -> dict[Hashable, Limits]:
    """Return the user's limits by quantity. Raise unless each is a rising pair for a quantity of the figure."""
    if limits is None:
        return {}
    try:
        is_valid = isinstance(limits, Mapping) and all(
            -math.inf < low < high < math.inf for low, high in limits.values()
        )
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise MuellerError(
            f'limits is {limits!r}. Give the lower and upper end by quantity, as in {{"retardance": (0, 90)}}.'
        )
    for name in limits:
        check_choice("quantity in limits", name, list(map(str, scales)))
    return dict(limits.items())


def _parse_colormaps(cmap: ColormapOption, scales: Mapping[Hashable, Scale]) -> dict[Hashable, Colormap]:
    """Return the user's colormaps by quantity. A single one spares the cyclic quantities, unless all are cyclic."""
    if cmap is None:
        return {}
    if isinstance(cmap, Mapping):
        for name in cmap:
            check_choice("quantity in cmap", name, list(map(str, scales)))
        return {name: parse_colormap(value) for name, value in cmap.items()}
    names = [name for name, scale in scales.items() if not scale.period] or list(scales)
    return dict.fromkeys(names, parse_colormap(cmap))


def plot_maps(
    source: QuantitySource, method_name: str, by: Hashable | None, shown: MapOptions, options: FigureOptions
) -> Figure:
    """Draw a map, or curves, for each quantity. Errors name `method_name`. See `Plots.maps`."""
    pixels = source.pixels
    dims = pixels.choose_panel_dims(method_name, by, max_dims=2)
    if by in pixels.dims and len(dims) == 2:
        return _plot_facets(source, by, dims, shown, options)
    drawer, dim_order = panels.choose_panels(pixels, method_name, by if by in pixels.dims else None)
    n_panels = len(source.scales)
    grid = take_user_grid(options, n_panels, "Give axes for each quantity, or choose fewer quantities")
    arrays = source.load_subsample(drawer.strides, dim_order)
    repaired = None if shown.status is None else load_repaired(shown.status, drawer.strides, dim_order)
    if grid is None:
        aspect = drawer.aspect if isinstance(drawer, ImagePanels) else 0.65
        n_columns = _choose_columns(n_panels, options.width)
        grid = create_grid(
            options, range(n_panels), n_columns, aspect, pixels.format_title(), gap=0.65, margin=0.5
        )

    for panel, (name, scale) in zip(grid.axes, source.scales.items(), strict=True):
        if isinstance(drawer, ImagePanels):
            draw_map(drawer, panel, scale, arrays[name], name, shown)
            mark_repaired(drawer, panel, repaired)
        else:
            _draw_curves(drawer, panel, scale, arrays[name], shown.limits.get(name), repaired)
        drawer.format_axes(panel, grid.n_ticks, **grid.find_labelled_sides(panel))
        panel.set_title(format_quantity_title(scale))
    if isinstance(drawer, ImagePanels):
        drawer.apply_options(grid.axes, options)
        grid.draw_legend(repaired_legend_handles(shown))
    else:
        grid.draw_legend(drawer.legend_handles(None if repaired is None else "repaired"))
    return grid.finish()


def _choose_columns(n_panels: int, width: float | None) -> int:
    """Return up to three columns, or four for many panels, as far as the width allows. Four panels make a square."""
    preferred = 2 if n_panels == 4 else 3 if n_panels <= 9 else 4
    return min(n_panels, preferred, int((width or FIGURE_WIDTH_IN) / _MIN_MAP_CELL_IN))


def _plot_facets(
    source: QuantitySource, by: Hashable, dims: Dims, shown: MapOptions, options: FigureOptions
) -> Figure:
    """Draw a row of maps for each quantity, with a column for each label of `by`. A long row goes on in the next.

    All maps of a quantity share one scale.
    """
    pixels = source.pixels
    n_labels, n_quantities = pixels.dim_size(by), len(source.scales)
    if n_labels * n_quantities > MAX_PANELS:
        raise MuellerError(
            f"{n_quantities} quantities at {n_labels} labels of {by!r} would need more than {MAX_PANELS} panels. "
            "Choose fewer quantities, or select fewer labels."
        )
    grid = take_user_grid(
        options, n_labels * n_quantities, f"Give axes for each quantity and each label of {by!r}"
    )
    margin = 1.3 if options.ticks else 0.8  # for the y axis, and the color bar with its label
    n_columns = balance_columns(
        n_labels, int(((options.width or FIGURE_WIDTH_IN) - 0.9) / _MIN_FACET_WIDTH_IN)
    )
    drawer = ImagePanels(pixels, dims, max_cells=_FACET_ROW_CELLS // n_columns)
    arrays = source.load_subsample(drawer.strides, (by, *dims))
    repaired = None if shown.status is None else load_repaired(shown.status, drawer.strides, (by, *dims))
    if grid is None:
        cells_per_quantity = n_columns * math.ceil(n_labels / n_columns)
        cells = [row * cells_per_quantity + k for row in range(n_quantities) for k in range(n_labels)]
        grid = create_grid(options, cells, n_columns, drawer.aspect, pixels.format_title(), margin=margin)

    has_room_on_bar = grid.panel_width * drawer.aspect > 0.6  # for the name of the quantity
    for row, (name, scale) in enumerate(source.scales.items()):
        axes = grid.axes[row * n_labels : (row + 1) * n_labels]
        values, title = arrays[name], format_quantity_title(scale)
        limits = shown.limits.get(name) or scale.choose_limits(values)
        for k, panel in enumerate(axes):
            image = drawer.draw_values(panel, values[k], shown.colormaps.get(name, scale.colormap), limits)
            mark_repaired(drawer, panel, None if repaired is None else repaired[k])
            drawer.format_axes(panel, grid.n_ticks, **grid.find_labelled_sides(panel))
            label = pixels.format_panel_label({by: k}, with_names=grid.panel_width > 1.4)
            if not has_room_on_bar:
                panel.set_title(f"{title}\n{label}")
            elif row == 0 or n_labels > n_columns:
                panel.set_title(label)
        bar_ax = panels.add_colorbar_axes(axes[n_columns - 1 if grid.is_ours else -1])
        _draw_colorbar(bar_ax, image, scale, values, label=title if has_room_on_bar else "")
    drawer.apply_options(grid.axes, options)
    grid.draw_legend(repaired_legend_handles(shown))
    return grid.finish()


def format_quantity_title(scale: Scale) -> str:
    """Return the capitalized title with its units. Degrees are left out, because the ticks show them."""
    title = scale.title[:1].upper() + scale.title[1:]
    return format_for_matplotlib(title if scale.units in ("", "°") else f"{title} ({scale.units})", 60)


def _tick_format(scale: Scale) -> str:
    return "{x:g}°" if scale.units == "°" else "{x:g}"


def draw_map(
    drawer: ImagePanels, ax: Axes, scale: Scale, values: np.ndarray, name: Hashable, shown: MapOptions
) -> None:
    """Draw the quantity `name` with its color bar."""
    limits = shown.limits.get(name) or scale.choose_limits(values)
    image = drawer.draw_values(ax, values, shown.colormaps.get(name, scale.colormap), limits)
    _draw_colorbar(panels.add_colorbar_axes(ax), image, scale, values)


def _draw_colorbar(bar_ax: Axes, image: AxesImage, scale: Scale, values: np.ndarray, label: str = "") -> None:
    shows_whole_period = scale.period and image.get_clim() == scale.color_range.limits
    ticks = scale.cyclic_ticks if shows_whole_period else ticker.MaxNLocator(5, steps=[1, 2, 3, 5, 10])
    panels.draw_colorbar(bar_ax, image, values, ticks=ticks, format=_tick_format(scale), label=label)


def mark_repaired(drawer: ImagePanels, ax: Axes, repaired: np.ndarray | None) -> None:
    if repaired is not None:
        drawer.draw_verdicts(ax, repaired * SEVERITY_NONPHYSICAL, (TRANSPARENT, TRANSPARENT, _REPAIRED_COLOR))


def repaired_legend_handles(shown: MapOptions) -> list[Artist]:
    return [] if shown.status is None else [Patch(color=_REPAIRED_COLOR, label="repaired")]


def _draw_curves(
    drawer: CurvePanels,
    ax: Axes,
    scale: Scale,
    values: np.ndarray,
    limits: Limits | None,
    marked: np.ndarray | None,
) -> None:
    """Draw one quantity. A cyclic one gets dots alone: a line would cross the panel wherever the angle wraps."""
    ax.yaxis.set_major_formatter(_tick_format(scale))
    ticks = scale.cyclic_ticks
    if ticks is None:
        drawer.draw_values(ax, values, marked=marked)
        panels.widen_ylim(ax, MIN_SCALE_SPAN * (scale.magnitude or robust_max(values)))
    else:
        if not limits:
            ax.set(yticks=ticks, ylim=(-ticks[-1] / 36, ticks[-1] * 37 / 36))
        marker_size = 4 if values.shape[-1] < 200 else 1.5
        drawer.draw_values(ax, values, marked=marked, linestyle="", markevery=None, markersize=marker_size)
    if limits:
        ax.set_ylim(limits)


def plot_psi_delta(
    source: QuantitySource, by: Hashable | None, shown: MapOptions, options: FigureOptions
) -> Figure:
    """Draw Ψ above Δ as curves, or as maps for an image. See `Plots.psi_delta`."""
    pixels = source.pixels
    if by is None and len(pixels.dims) == 2 and not find_image_dims(pixels.ds, pixels.dims):
        by = next(dim for dim in pixels.dims if dim != pixels.choose_curve_dim())
    if len(pixels.choose_panel_dims("psi_delta", by, max_dims=2)) == 2 or not pixels.dims:
        return plot_maps(source, "psi_delta", by, shown, options)
    drawer, dim_order = panels.choose_panels(pixels, "psi_delta", by)
    assert isinstance(drawer, CurvePanels)
    grid = take_user_grid(options, 2, "Give one pair of axes for Ψ and one for Δ")
    arrays = source.load_subsample(drawer.strides, dim_order)
    if not np.isfinite(arrays["psi"]).any():
        raise MuellerError(
            "No matrix has a Ψ. If the last row or column was not measured, fill it in first: ds.mueller.complete()."
        )
    grid = grid or create_grid(options, range(2), 1, 0.35, pixels.format_title(), max_width=6)

    psi_ax, delta_ax = grid.axes
    drawer.draw_values(psi_ax, arrays["psi"])
    drawer.draw_values(delta_ax, arrays["delta"], period=360)
    for panel, symbol in ((psi_ax, "Ψ"), (delta_ax, "Δ")):
        panels.widen_ylim(panel, MIN_SCALE_SPAN)
        drawer.format_axes(panel, grid.n_ticks, **grid.find_labelled_sides(panel))
        panel.set_ylabel(f"{symbol} (°)")
    if np.ptp(delta_ax.get_ylim()) > 300:
        delta_ax.set(yticks=range(0, 361, 90), ylim=(-10, 370))
    grid.draw_legend(drawer.legend_handles())
    return grid.finish()
