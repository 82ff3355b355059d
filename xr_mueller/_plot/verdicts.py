"""The figures of the test: the maps of the verdicts, and the histogram of the margin."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xr_mueller._core.operation import Tolerance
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
from xr_mueller._plot.layout import FIGURE_WIDTH_IN, PanelGrid, create_figure, create_grid, take_user_grid
from xr_mueller._plot.options import FigureOptions
from xr_mueller._plot.panels import ImagePanels
from xr_mueller._plot.scales import BLUE, VERMILION

MARGIN_AXIS_LABEL = r"margin, $\lambda_\mathrm{min}\,/\,m_{00}$"

_FLOAT32_ROUNDING_MARGIN = 1e-8  # smaller margins are rounding errors, unless the tolerance is as small


def plot_status(
    data: MatrixData, method: Method, tol: Tolerance, by: Hashable | None, options: FigureOptions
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
    grid = take_user_grid(options, n_panels, f"Give axes for each label of {by!r}, or select one")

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
        n_columns = 1 if len(dims) == 1 else _choose_status_columns(n_panels, options.width)
        max_width = 6 if n_columns == 1 else FIGURE_WIDTH_IN
        grid = create_grid(
            options, range(n_panels), n_columns, drawer.aspect, data.format_title(), max_width=max_width
        )
    for k, (panel, severity) in enumerate(zip(grid.axes, severity_maps, strict=True)):
        drawer.draw_verdicts(panel, severity)
        drawer.format_axes(panel, grid.n_ticks, **grid.find_labelled_sides(panel))
        if has_facets:
            panel.set_title(data.format_panel_label({by: k}, with_names=grid.panel_width > 1.4))
    drawer.apply_options(grid.axes, options)
    handles = panels.verdict_legend_handles(arrays["counts"])
    grid.draw_legend(handles, _format_tolerance_range(arrays["tol"]), beside=-1)
    return grid.finish()


def _choose_status_columns(n_panels: int, width: float | None) -> int:
    """Return one row for up to three images, and else a nearly square grid, as far as the width allows."""
    preferred = n_panels if n_panels <= 3 else math.ceil(math.sqrt(n_panels))
    return min(preferred, int(width or FIGURE_WIDTH_IN))


def _format_tolerance_range(tol_range: np.ndarray) -> str:
    low, high = tol_range
    return f"tol = {low:.3g} to {high:.3g}" if high > low else f"tol = {low:.3g}"


def plot_margin(data: MatrixData, tol: Tolerance, options: FigureOptions) -> Figure:
    """Draw the histogram of the margin and its running sum. See `Plots.margin`."""
    has_one_panel = options.ax is not None and np.array(options.ax, dtype=object).size == 1
    hint = "Give one pair of axes for the histogram, or two for its running sum as well"
    grid = take_user_grid(options, 1 if has_one_panel else 2, hint, allow_extra=False)
    counts = count_margins(data.margin(), data.status(DEFAULT_METHOD, tol))
    arrays = compute_variables({"counts": counts, "tol": find_tolerance_range(tol)})
    if grid is None:
        width = options.width or 6
        figure = create_figure(width, 1.6 + 0.4 * width, data.format_title())
        grid = PanelGrid(
            list(figure.subplots(2, 1, sharex=True, height_ratios=[2, 1])), options, panel_width=width
        )
    max_ticks = 7 if grid.panel_width > 4.5 or not grid.is_ours else 4
    grid.draw_legend(draw_margin_histogram(grid.axes, arrays["counts"], arrays["tol"], max_ticks))
    return grid.finish()


def draw_margin_histogram(
    axes: Sequence[Axes], counts: np.ndarray, tol_range: np.ndarray, max_ticks: int = 7
) -> list[Artist]:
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
        ax.set_xticks(_choose_symlog_ticks(edges, linear_threshold, max_ticks))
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


def _choose_symlog_ticks(edges: np.ndarray, linear_threshold: float, max_ticks: int) -> list[float]:
    """Return zero and powers of ten on both sides. A wide axis skips some decades."""
    inner_exponent = round(np.log10(linear_threshold))
    left_exponent = round(np.log10(abs(edges[0])))
    right_exponent = round(np.log10(abs(edges[-1])))
    step = 1 + (left_exponent + right_exponent - 2 * inner_exponent) // max_ticks
    first_exponent = inner_exponent + step - 1
    negative = [-(10.0**k) for k in range(first_exponent, left_exponent + 1, step)]
    positive = [10.0**k for k in range(first_exponent, right_exponent + 1, step)]
    return [*reversed(negative), 0, *positive]
