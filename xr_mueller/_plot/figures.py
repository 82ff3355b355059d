"""The figures of the matrices themselves: their sixteen elements, their verdicts, and their margins."""

import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from xr_mueller._core.formatting import format_for_matplotlib, format_units
from xr_mueller._core.operation import Tolerance
from xr_mueller._errors import MuellerError
from xr_mueller._math.realizability import DEFAULT_METHOD, Method
from xr_mueller._plot import panels
from xr_mueller._plot.data import (
    MARGIN_BIN_EDGES,
    SEVERITY_NONPHYSICAL,
    SEVERITY_PHYSICAL,
    MatrixData,
    coarsen_to_severity,
    compute_variables,
    count_margins,
    count_verdicts,
    find_tolerance_range,
)
from xr_mueller._plot.panels import TRANSPARENT, CurvePanels, ImagePanels
from xr_mueller._plot.scales import (
    BLUE,
    DIVERGING_COLORMAP,
    FIGURE_WIDTH_IN,
    MIN_SCALE_SPAN,
    VERMILION,
    UserAxes,
    create_figure,
    get_root_figure,
    normalize_element,
    robust_max,
    take_user_axes,
    title_height,
)

MARGIN_AXIS_LABEL = r"margin, $\lambda_\mathrm{min}\,/\,m_{00}$"

_NONPHYSICAL_OVERLAY_COLOR = "#ffc20a"
_IS_DIAGONAL = np.diag([False, True, True, True])  # without m00, which has its own scale
_IS_OFF_DIAGONAL = ~np.eye(4, dtype=bool)
_FLOAT32_ROUNDING_MARGIN = 1e-8  # smaller margins are rounding errors, unless the tolerance is as small


class ElementLimits(NamedTuple):
    """The scales of the normalized elements run from minus a limit to plus that limit. None is automatic."""

    diagonal: float | None  # for m11, m22 and m33
    off_diagonal: float | None  # for the twelve others


class _Elements(NamedTuple):
    """The loaded data of the 4 × 4 grid."""

    values: np.ndarray  # (..., 4, 4): m00, and the other elements divided by m00
    severity: np.ndarray | None  # of each cell, if nonphysical matrices are marked
    m00_label: str  # with its units
    title: str  # of the figure


def plot_elements(
    data: MatrixData,
    limits: ElementLimits,
    *,
    mark_nonphysical: bool,
    by: Hashable | None,
    tol: Tolerance,
    ax: UserAxes | None,
) -> Figure:
    """Draw the sixteen elements in a 4 × 4 grid, as images or as curves. See `Plots.elements`."""
    for name, limit in limits._asdict().items():
        if limit is not None and not (isinstance(limit, Real) and 0 < float(limit) < math.inf):
            raise MuellerError(
                f"{name} is {limit!r}. Give one number above 0: the scale runs from −{name} to +{name}."
            )
    drawer, dim_order = panels.choose_panels(data, "elements", by)
    user_grid = None
    if ax is not None:
        user_axes = take_user_axes(ax, 16, "Give those of plt.subplots(4, 4)", allow_extra=False)
        user_grid = np.array(user_axes).reshape(4, 4)

    variables = {"matrices": data.subsample_matrices(drawer.strides, dim_order)}
    if mark_nonphysical:
        flags = data.status(DEFAULT_METHOD, tol)
        variables["severity"] = coarsen_to_severity(flags, drawer.strides).transpose(*dim_order)
    arrays = compute_variables(variables)

    matrices = arrays["matrices"]
    planes = [normalize_element(matrices, i, j) for i, j in np.ndindex(4, 4)]
    units = format_for_matplotlib(format_units(data.matrix_attrs), 24)
    elements = _Elements(
        values=np.stack(planes, -1).reshape(matrices.shape),
        severity=arrays.get("severity"),
        m00_label=f"$m_{{00}}$ ({units})" if units else "$m_{00}$",
        title=data.format_title(),
    )
    if isinstance(drawer, ImagePanels):
        return _draw_element_images(drawer, elements, limits, user_grid)
    return _draw_element_curves(drawer, elements, limits, user_grid)


def _draw_element_images(
    drawer: ImagePanels, elements: _Elements, limits: ElementLimits, user_grid: np.ndarray | None
) -> Figure:
    """Draw the grid of images, with three color bars: below our own grid, or to the right of the user's."""
    panel_width = 1.5 / max(1, drawer.aspect)
    legend_parent: FigureBase | Axes
    if user_grid is None:
        grid, footer = _create_element_image_grid(elements, panel_width, drawer.aspect)
        bar_axes = list(footer.subplots(1, 3, gridspec_kw={"wspace": 0.06}))
        legend_parent = footer
    else:
        grid = user_grid
        bar_axes = [panels.add_colorbar_axes(grid[row, 3]) for row in range(3)]
        legend_parent = grid[3, 3]

    diagonal_limit = limits.diagonal or 1.0
    off_diagonal_limit = limits.off_diagonal or min(1.0, robust_max(elements.values[..., _IS_OFF_DIAGONAL]))
    images = {}
    for i, j in np.ndindex(4, 4):
        ax: Axes = grid[i][j]
        values = elements.values[..., i, j]
        if (i, j) == (0, 0):
            images[i, j] = drawer.draw_values(ax, values, "gray", (0, robust_max(values)))
        else:
            limit = diagonal_limit if i == j else off_diagonal_limit
            images[i, j] = drawer.draw_values(ax, values, DIVERGING_COLORMAP, (-limit, limit))
        if elements.severity is not None:
            drawer.draw_verdicts(
                ax, elements.severity, (TRANSPARENT, TRANSPARENT, _NONPHYSICAL_OVERLAY_COLOR)
            )
        drawer.format_axes(ax, 4 if panel_width > 1 else 2, label_left=j == 0, label_bottom=i == 3)
        ax.set_title(f"$m_{{{i}{j}}}$")

    _draw_element_colorbars(bar_axes, images, elements, "horizontal" if user_grid is None else "vertical")
    if elements.severity is not None:
        panels.draw_legend(legend_parent, [Patch(color=_NONPHYSICAL_OVERLAY_COLOR, label="nonphysical")])
    return get_root_figure(grid[0, 0])


def _create_element_image_grid(
    elements: _Elements, panel_width: float, aspect: float
) -> tuple[np.ndarray, FigureBase]:
    """Create a figure. Return its 4 × 4 axes, and the subfigure below them for the color bars and the legend."""
    grid_height = 4 * (panel_width * aspect + 0.26) + 0.35
    footer_height = 0.62
    if elements.severity is not None:
        footer_height += 0.25  # for the legend
    height = grid_height + footer_height + title_height(elements.title)
    figure = create_figure(max(4 * panel_width + 1, 5), height, elements.title)
    body, footer = np.ravel(
        figure.subfigures(2, 1, height_ratios=[grid_height, footer_height], squeeze=False)
    )
    return body.subplots(4, 4, gridspec_kw={"wspace": 0, "hspace": 0}), footer


def _draw_element_colorbars(
    bar_axes: Sequence[Axes],
    images: dict[tuple[int, int], AxesImage],
    elements: _Elements,
    orientation: Literal["horizontal", "vertical"],
) -> None:
    """Draw the color bars of m00, of the diagonal and of the other elements. `images` has each element's image."""
    bars = [
        (images[0, 0], elements.values[..., 0, 0], elements.m00_label),
        (images[1, 1], elements.values[..., _IS_DIAGONAL], "diagonal, over $m_{00}$"),
        (images[0, 1], elements.values[..., _IS_OFF_DIAGONAL], "off-diagonal, over $m_{00}$"),
    ]
    for bar_ax, (image, values, label) in zip(bar_axes, bars, strict=True):
        if orientation == "vertical":
            label = label.replace(", ", ",\n")
        ticks = np.linspace(*image.get_clim(), 3)
        panels.draw_colorbar(
            bar_ax, image, values, orientation=orientation, label=label, ticks=ticks, format="%g"
        )


def _draw_element_curves(
    drawer: CurvePanels, elements: _Elements, limits: ElementLimits, user_grid: np.ndarray | None
) -> Figure:
    """Draw the grid of curves. A panel without a limit gets the range of its own values."""
    is_nonphysical = None if elements.severity is None else elements.severity == SEVERITY_NONPHYSICAL
    handles = drawer.legend_handles(None if is_nonphysical is None else "nonphysical")
    legend_parent: Figure | Axes
    if user_grid is None:
        figure = create_figure(FIGURE_WIDTH_IN, 5.6 + panels.legend_height(len(handles)), elements.title)
        grid = figure.subplots(4, 4)
        legend_parent = figure
    else:
        grid = user_grid
        legend_parent = grid[0, 0]

    for i, j in np.ndindex(4, 4):
        ax = grid[i, j]
        is_m00 = (i, j) == (0, 0)
        ax.locator_params(axis="y", nbins=4)
        ax.ticklabel_format(axis="y", useOffset=False)
        drawer.draw_values(ax, elements.values[..., i, j], marked=is_nonphysical)
        if not is_m00:
            limit = limits.diagonal if i == j else limits.off_diagonal
            if limit:
                ax.set_ylim(-limit, limit)
            else:
                panels.widen_ylim(ax, MIN_SCALE_SPAN)
        drawer.format_axes(ax, 4, label_bottom=i == 3)
        ax.set_title(elements.m00_label if is_m00 else f"$m_{{{i}{j}}}\\,/\\,m_{{00}}$")
    panels.draw_legend(legend_parent, handles)
    return get_root_figure(grid[0, 0])


class _StatusGrid(NamedTuple):
    """The panels of the status figure. The defaults apply to the user's own axes, whose layout is unknown."""

    axes: list[Axes]  # row by row
    n_columns: int = 1
    panel_width: float = 3.0  # in inches


def plot_status(
    data: MatrixData, method: Method, tol: Tolerance, *, by: Hashable | None, ax: UserAxes | None
) -> Figure:
    """Draw a map of the verdicts, with a panel for each label of `by`. See `Plots.status`."""
    if by is None and len(data.dims) > 2:
        image_dims = data.choose_image_dims(data.dims)
        by = min((dim for dim in data.dims if dim not in image_dims), key=data.dim_size)
    dims = data.choose_panel_dims("status", by, max_dims=2)
    drawer = ImagePanels(data, dims)
    flags = data.status(method, tol)
    has_facets = by in data.dims
    n_panels = data.dim_size(by) if has_facets else 1
    grid = None
    if ax is not None:
        grid = _StatusGrid(take_user_axes(ax, n_panels, f"Give axes for each label of {by!r}, or select one"))

    dim_order = (by, *dims) if has_facets else dims
    arrays = compute_variables(
        {
            "severity": coarsen_to_severity(flags, drawer.strides).transpose(*dim_order),
            "counts": count_verdicts(flags),
            "tol": find_tolerance_range(tol),
        }
    )
    severity_maps = arrays["severity"] if has_facets else arrays["severity"][np.newaxis]

    if grid is None:
        grid = _create_status_grid(
            n_panels, drawer.aspect, data.format_title(), are_strips=len(dims) == 1, has_facets=has_facets
        )
    n_ticks = max(2, round(1.6 * grid.panel_width))
    last_row = (n_panels - 1) // grid.n_columns
    for k, (panel, severity) in enumerate(zip(grid.axes, severity_maps, strict=True)):
        row, column = divmod(k, grid.n_columns)
        drawer.draw_verdicts(panel, severity)
        drawer.format_axes(
            panel, n_ticks, label_left=column == 0, label_bottom=ax is not None or row == last_row
        )
        if has_facets:
            font = {"fontsize": 6.5} if grid.n_columns > 4 else None
            panel.set_title(data.format_panel_label({by: k}), font)

    figure = get_root_figure(grid.axes[0])
    handles = panels.verdict_legend_handles(arrays["counts"])
    panels.draw_legend(
        figure if ax is None else grid.axes[-1], handles, _format_tolerance_range(arrays["tol"])
    )
    return figure


def _create_status_grid(
    n_panels: int, aspect: float, title: str, *, are_strips: bool, has_facets: bool
) -> _StatusGrid:
    """Create a figure with strips below each other, or with images in one row or in a nearly square grid."""
    if are_strips:
        n_columns = 1
    elif n_panels <= 3:
        n_columns = n_panels
    else:
        n_columns = min(6, math.ceil(math.sqrt(n_panels)))
    n_rows = math.ceil(n_panels / n_columns)
    panel_width = min((FIGURE_WIDTH_IN - 0.7) / n_columns - 0.1, 4.5 / aspect, 8 / n_rows / aspect)
    row_height = panel_width * aspect + 0.1
    if has_facets:
        row_height += 0.2  # for the title of each panel
    width = max(n_columns * (panel_width + 0.1) + 0.7, 6)
    figure = create_figure(width, n_rows * row_height + 0.85 + title_height(title), title)
    axes = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(n_panels)]
    return _StatusGrid(axes, n_columns, panel_width)


def _format_tolerance_range(tol_range: np.ndarray) -> str:
    low, high = tol_range
    return f"tol = {low:.3g} to {high:.3g}" if high > low else f"tol = {low:.3g}"


def plot_margin(data: MatrixData, tol: Tolerance, *, ax: UserAxes | None) -> Figure:
    """Draw the histogram of the margin and its running sum. See `Plots.margin`."""
    axes = None
    if ax is not None:
        hint = "Give one pair of axes for the histogram, or two for its running sum as well"
        n_panels = 1 if np.array(ax, dtype=object).size == 1 else 2
        axes = take_user_axes(ax, n_panels, hint, allow_extra=False)
    counts = count_margins(data.margin(), data.status(DEFAULT_METHOD, tol))
    arrays = compute_variables({"counts": counts, "tol": find_tolerance_range(tol)})
    if axes is None:
        axes = list(
            create_figure(6, 4.2, data.format_title()).subplots(2, 1, sharex=True, height_ratios=[2, 1])
        )
    handles = draw_margin_histogram(axes, arrays["counts"], arrays["tol"])
    figure = get_root_figure(axes[0])
    panels.draw_legend(figure if ax is None else axes[0], handles)
    return figure


def draw_margin_histogram(axes: Sequence[Axes], counts: np.ndarray, tol_range: np.ndarray) -> list[Artist]:
    """Draw the result of `count_margins` on the first axes, and its running sum on the second, if there is one.

    Return the legend entries: physical, nonphysical, and last the tolerance.
    """
    min_tol, max_tol = tol_range
    linear_threshold = _choose_linear_threshold(counts, min_tol)
    edges, counts = _crop_histogram(counts, linear_threshold, max_tol)
    bin_totals = counts.sum(0)
    total = counts.sum()
    histogram_ax = axes[0]

    for ax in axes:
        ax.set_xscale("symlog", linthresh=linear_threshold, linscale=0.5)
        ax.set_xlim(edges[0], edges[-1])
    bars = _draw_stacked_bars(histogram_ax, edges, counts)
    tolerance_lines = [_mark_tolerance(ax, tol_range) for ax in axes]
    if total:
        histogram_ax.set(yscale="log", ylim=(0.6, max(12, 2 * bin_totals.max())))
    histogram_ax.set_ylabel("matrices in bin")
    if len(axes) > 1:
        axes[1].set_ylabel("share below (%)")
        if total:
            _draw_running_sum(axes[1], edges, 100 * np.cumsum([0, *bin_totals]) / total)

    for ax in axes:
        ax.set_xticks(_choose_symlog_ticks(edges, linear_threshold))
        ax.minorticks_off()
        panels.style_ticks(ax)
        if not total:
            panels.draw_note(ax, "no data")
    axes[-1].set_xlabel(MARGIN_AXIS_LABEL)
    return [*bars, tolerance_lines[0]]


def _draw_stacked_bars(ax: Axes, edges: np.ndarray, counts: np.ndarray) -> list[Artist]:
    """Draw the nonphysical counts on top of the physical ones."""
    physical, nonphysical = counts
    layers = [
        (SEVERITY_PHYSICAL, BLUE, physical, 0),
        (SEVERITY_NONPHYSICAL, VERMILION, nonphysical, physical),
    ]
    bars: list[Artist] = []
    for severity, color, heights, baseline in layers:
        label = panels.format_verdict_count(severity, heights.sum(), counts.sum())
        bars.append(
            ax.stairs(baseline + heights, edges, baseline=baseline, fill=True, color=color, lw=0, label=label)
        )
    return bars


def _mark_tolerance(ax: Axes, tol_range: np.ndarray) -> Artist:
    """Draw and return a line at −tol. A tolerance that varies also gets a band."""
    min_tol, max_tol = tol_range
    label = _format_tolerance_range(tol_range)
    line = ax.axvline(-max_tol, color="black", linestyle="--", linewidth=0.8, label=label)
    if min_tol < max_tol:
        ax.axvspan(-max_tol, -min_tol, color="black", alpha=0.12, linewidth=0)
    return line


def _draw_running_sum(ax: Axes, edges: np.ndarray, percent_below: np.ndarray) -> None:
    is_positive = percent_below > 0
    ax.plot(edges, np.where(is_positive, percent_below, np.nan), color="0.2")
    ax.set(yscale="log", ylim=(min(8, percent_below[is_positive][0] / 1.5), 150))
    ax.yaxis.set_major_locator(ticker.LogLocator(numticks=6))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.grid(color="0.85", linewidth=0.5)


def _choose_linear_threshold(counts: np.ndarray, tol: float) -> float:
    """Return the power of ten below which the symlog axis is linear.

    At most about 2 % of each verdict, on each side of zero, lie in the linear part.
    """
    zero_index = len(MARGIN_BIN_EDGES) // 2
    percentiles = []
    for verdict_counts in counts:
        for outward_counts in (verdict_counts[zero_index:], verdict_counts[:zero_index][::-1]):
            if outward_counts.any():
                n_inner_bins = np.searchsorted(np.cumsum(outward_counts), 0.02 * outward_counts.sum())
                percentiles.append(MARGIN_BIN_EDGES[zero_index + n_inner_bins])
    smallest_edge = MARGIN_BIN_EDGES[zero_index + 1]
    lower_bound = max(smallest_edge, min(_FLOAT32_ROUNDING_MARGIN, tol / 10))
    threshold = np.clip(min(percentiles, default=1), lower_bound, 0.01)
    return 10.0 ** np.floor(np.log10(threshold) + 1e-9)


def _crop_histogram(counts: np.ndarray, linear_threshold: float, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges and the counts of the bins to draw.

    The linear part of the axis gets one bin on each side of zero. Empty decades beyond the data and the tolerance
    are left out.
    """

    def round_up_to_decade(distance: float) -> float:
        return 10 ** np.ceil(np.log10(max(distance, 10 * linear_threshold)) - 1e-9)

    edges = MARGIN_BIN_EDGES
    filled_bins = np.flatnonzero(counts.any(0))
    lowest = edges[filled_bins[0]] if filled_bins.size else 0
    highest = edges[filled_bins[-1] + 1] if filled_bins.size else 0
    left = -round_up_to_decade(max(-lowest, 1.2 * tol))
    right = round_up_to_decade(highest)
    # The factors 1.01 and 0.99 keep an edge that differs from a power of ten only by rounding.
    is_in_range = (edges >= 1.01 * left) & (edges <= 1.01 * right)
    is_logarithmic = np.abs(edges) > 0.99 * linear_threshold
    kept = np.flatnonzero(is_in_range & (is_logarithmic | (edges == 0)))
    return edges[kept], np.add.reduceat(counts, kept[:-1], axis=1)


def _choose_symlog_ticks(edges: np.ndarray, linear_threshold: float) -> list[float]:
    """Return zero and powers of ten on both sides. A wide axis skips some decades."""
    inner_exponent = round(np.log10(linear_threshold))
    left_exponent = round(np.log10(abs(edges[0])))
    right_exponent = round(np.log10(abs(edges[-1])))
    step = 1 + (left_exponent + right_exponent - 2 * inner_exponent) // 7
    first_exponent = inner_exponent + step - 1
    negative = [-(10.0**k) for k in range(first_exponent, left_exponent + 1, step)]
    positive = [10.0**k for k in range(first_exponent, right_exponent + 1, step)]
    return [*reversed(negative), 0, *positive]
