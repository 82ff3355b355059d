"""The quality page of ``xr-mueller check --plot``: maps of the verdicts, statistics and advice."""

import math
import textwrap
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from xr_mueller._core.chunking import spread_indices
from xr_mueller._core.formatting import escape_control_chars, format_for_matplotlib
from xr_mueller._core.operation import Tolerance
from xr_mueller._math.realizability import Method
from xr_mueller._plot import panels
from xr_mueller._plot.coordinate_axis import CoordinateAxis
from xr_mueller._plot.data import (
    SEVERITY_NO_DATA,
    SEVERITY_NONPHYSICAL,
    VERDICT_NAMES,
    MatrixData,
    PixelIndex,
    coarsen_to_severity,
    count_margins,
    count_verdicts,
    count_verdicts_along,
    find_tolerance_range,
)
from xr_mueller._plot.layout import MuellerFigure, PanelLayoutEngine, draw_legend, wrap_labels
from xr_mueller._plot.panels import ImagePanels
from xr_mueller._plot.scales import FONT_SIZE_PT, VERDICT_COLORS, VERMILION, robust_max, use_style
from xr_mueller._plot.verdicts import MARGIN_AXIS_LABEL, draw_margin_histogram

_PAGE_WIDTH_IN = 8.27  # A4
_MAX_MAPPED_FRAMES = 4
_MAX_PROFILE_BARS = 64


class QualityPage:
    """One page on the quality of a data set.

    The caller computes the variables in `lazy_variables`, in one pass with whatever else it needs, and gives the
    results to `draw`. A frame is one image or one spectrum. The page maps a few frames, but counts all. Its profile
    is a bar chart of the verdicts along the longest dimension in `by`, or else along the longest one that numbers the
    frames.
    """

    def __init__(self, data: MatrixData, method: Method, tol: Tolerance, by: Sequence[Hashable] = ()) -> None:
        self._data = data
        self._frame_dims = data.choose_image_or_curve_dims(data.dims)
        self._outer_dims = tuple(dim for dim in data.dims if dim not in self._frame_dims)
        self._are_spectra = len(self._frame_dims) == 1
        self._drawer = ImagePanels(data, self._frame_dims)
        self._n_frames = math.prod(map(data.dim_size, self._outer_dims))
        self._mapped_frames = self._choose_mapped_frames()
        candidates = [dim for dim in by if dim in data.dims] or self._outer_dims or self._frame_dims
        self._profile_dim = max(reversed(candidates), key=data.dim_size, default=None)
        self.lazy_variables = self._make_lazy_variables(method, tol)

    def _choose_mapped_frames(self) -> list[PixelIndex]:
        """Return the indices of a few frames, spread evenly from the first to the last."""
        shape = [self._data.dim_size(dim) for dim in self._outer_dims]
        frames: list[PixelIndex] = []
        for frame_number in spread_indices(self._n_frames, _MAX_MAPPED_FRAMES):
            indices = map(int, np.unravel_index(frame_number, shape))
            frames.append(dict(zip(self._outer_dims, indices, strict=True)))
        return frames

    def _make_lazy_variables(self, method: Method, tol: Tolerance) -> dict[str, xr.Variable]:
        """Return all that `draw` needs. A frame's context is its m00, or for a spectrum its margin."""
        data, dims, strides = self._data, self._frame_dims, self._drawer.strides
        flags = data.status(method, tol)
        margins = data.margin()
        if self._are_spectra:
            context = margins[{dims[0]: slice(None, None, strides[dims[0]])}]
        else:
            context = data.subsample_matrices(strides, (*self._outer_dims, *dims))[..., 0, 0]

        variables = {
            "histogram": count_margins(margins, flags),
            "counts": count_verdicts(flags),
            "tol": find_tolerance_range(tol),
        }
        for k, frame in enumerate(self._mapped_frames):
            variables[f"context {k}"] = context.isel(frame).transpose(*dims)
            variables[f"severity {k}"] = coarsen_to_severity(flags.isel(frame), strides).transpose(*dims)
        if self._profile_dim is not None:
            n_bars = min(data.dim_size(self._profile_dim), _MAX_PROFILE_BARS)
            variables["profile"] = count_verdicts_along(flags, self._profile_dim, n_bars)
        return variables

    def draw(
        self, arrays: Mapping[str, np.ndarray], title: str, subtitle: str, advice: Sequence[str]
    ) -> Figure:
        """Draw the page from the computed variables. It does not use pyplot, so it needs no window system."""
        advice_lines = []
        for paragraph in advice:
            advice_lines += textwrap.wrap(escape_control_chars(paragraph), 125, break_on_hyphens=False)
            advice_lines.append("")
        n_mapped = len(self._mapped_frames)
        if n_mapped < self._n_frames:
            subtitle += f"; {n_mapped} of {self._n_frames:,} frames are mapped, and all are counted"
        heights = [0.6, self._maps_height(), 3.4, 0.05 + 0.15 * len(advice_lines)]

        with use_style():
            figure = MuellerFigure((_PAGE_WIDTH_IN, sum(heights)), layout=PanelLayoutEngine(w_pad=0.12))
            header, maps, statistics, footer = np.ravel(
                figure.subfigures(4, 1, height_ratios=heights, squeeze=False)
            )
            header.text(
                0.02, 0.85, format_for_matplotlib(title, 80), va="top", size=FONT_SIZE_PT + 4, weight="bold"
            )
            header.text(0.02, 0.4, format_for_matplotlib(subtitle, 136), va="top")
            self._draw_maps(maps, arrays)
            self._draw_statistics(statistics, arrays)
            advice_text = "\n".join(format_for_matplotlib(line, None) for line in advice_lines)
            footer.text(0.02, 0.95, advice_text, va="top", linespacing=1.3)
            figure.draw_without_rendering()
            wrap_labels(figure)
        return figure

    def _maps_height(self) -> float:
        """Return the inches that the maps of the frames need."""
        if self._are_spectra:
            return 3.3
        n_mapped = len(self._mapped_frames)
        n_rows = 1 if n_mapped == 1 else 2
        n_columns = max(2, n_mapped)
        panel_width = min((_PAGE_WIDTH_IN - 0.9) / n_columns - 0.2, 3.2 / self._drawer.aspect)
        return n_rows * (panel_width * self._drawer.aspect + 0.3) + 0.75

    def _draw_maps(self, subfigure: SubFigure, arrays: Mapping[str, np.ndarray]) -> None:
        """Draw each frame's context above its verdicts. A single image has the two side by side."""
        n_mapped = len(self._mapped_frames)
        side_by_side = n_mapped == 1 and not self._are_spectra
        if side_by_side:
            n_columns = 2
            axes = subfigure.subplots(1, 2).reshape(2, 1)
        else:
            n_columns = n_mapped
            height_ratios = [6, 1] if self._are_spectra else None
            axes = subfigure.subplots(2, n_mapped, squeeze=False, height_ratios=height_ratios)
        n_ticks = max(3, 8 // n_columns)

        for k, frame in enumerate(self._mapped_frames):
            context_ax, status_ax = axes[:, k]
            context = arrays[f"context {k}"]
            label = self._data.format_panel_label(frame).replace(", ", "\n")
            is_first = k == 0
            self._drawer.draw_verdicts(status_ax, arrays[f"severity {k}"])
            self._drawer.format_axes(status_ax, n_ticks, label_left=is_first and not side_by_side)
            if self._are_spectra:
                self._draw_margin_curve(context_ax, context, arrays["tol"], label_left=is_first)
                context_ax.set_title(label)
                status_ax.set_box_aspect(None)
            else:
                self._drawer.draw_values(context_ax, context, "gray", (0, robust_max(context)))
                self._drawer.format_axes(context_ax, n_ticks, label_left=is_first, label_bottom=side_by_side)
                context_ax.set_title(f"{label}\n$m_{{00}}$".lstrip())
                status_ax.set_title("status")
        draw_legend(subfigure, panels.verdict_legend_handles(arrays["counts"]))

    def _draw_margin_curve(
        self, ax: Axes, margins: np.ndarray, tol_range: np.ndarray, *, label_left: bool
    ) -> None:
        """Draw the margin of a spectrum, aligned with the strip of verdicts below it."""
        edges = np.linspace(*self._drawer.xlim, len(margins) + 1)
        ax.plot(_bin_centers(edges), margins, marker=".", markersize=2, linewidth=0.5, color="0.2")
        ax.set(xlim=edges[[0, -1]], xticks=[], ylabel=MARGIN_AXIS_LABEL if label_left else "")
        panels.style_ticks(ax)
        if np.isfinite(margins).any():
            for tol in set(tol_range):
                ax.axhline(-tol, color=VERMILION, linestyle="--", linewidth=0.8)
        else:
            panels.draw_note(ax, "no data")

    def _draw_statistics(self, subfigure: SubFigure, arrays: Mapping[str, np.ndarray]) -> None:
        """Draw the margin's histogram and running sum on the left, and the profile on the right."""
        grid = subfigure.add_gridspec(2, 2, height_ratios=[2, 1], width_ratios=[3, 2])
        histogram_ax = subfigure.add_subplot(grid[0, 0])
        running_sum_ax = subfigure.add_subplot(grid[1, 0], sharex=histogram_ax)
        histogram_ax.tick_params(labelbottom=False)
        handles = draw_margin_histogram([histogram_ax, running_sum_ax], arrays["histogram"], arrays["tol"])
        tolerance_line = handles[-1]
        histogram_ax.legend(
            handles=[tolerance_line], loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0
        )
        if self._profile_dim is not None:
            coordinate = CoordinateAxis(self._data.ds, self._profile_dim)
            _draw_profile(subfigure.add_subplot(grid[:, 1]), coordinate, arrays["profile"])


def _draw_profile(ax: Axes, coordinate: CoordinateAxis, counts: np.ndarray) -> None:
    """Draw the shares of nonphysical and of missing matrices as stacked bars, from `count_verdicts_along`."""
    edges = np.linspace(*coordinate.image_edges(), counts.shape[1] + 1)
    bar_widths = np.diff(edges) * (0.8 if len(edges) < 20 else 1)
    shares = 100 * counts / counts.sum(0)
    for severity, bottom in ((SEVERITY_NONPHYSICAL, 0), (SEVERITY_NO_DATA, shares[SEVERITY_NONPHYSICAL])):
        color, label = VERDICT_COLORS[severity], VERDICT_NAMES[severity]
        ax.bar(_bin_centers(edges), shares[severity], bar_widths, bottom, color=color, label=label)
    tallest_bar = (shares[SEVERITY_NO_DATA] + shares[SEVERITY_NONPHYSICAL]).max()
    ax.set(
        xlim=sorted(coordinate.image_edges()),
        ylim=(0, min(100, 1.1 * tallest_bar) or 1),
        xlabel=coordinate.label,
        ylabel="share of the matrices (%)",
    )
    coordinate.set_image_ticks(ax.xaxis, 5)
    panels.style_ticks(ax)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=2)


def _bin_centers(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2
