"""The sixteen elements in a 4 × 4 grid, as images or as curves."""

import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from xr_mueller._core.formatting import format_for_matplotlib, format_units
from xr_mueller._core.operation import Tolerance
from xr_mueller._errors import MuellerError, check_choice
from xr_mueller._math.realizability import DEFAULT_METHOD
from xr_mueller._plot import panels
from xr_mueller._plot.data import SEVERITY_NONPHYSICAL, MatrixData, coarsen_to_severity, compute_variables
from xr_mueller._plot.layout import PanelGrid, create_figure, create_grid, draw_legend, take_user_grid
from xr_mueller._plot.options import FigureOptions
from xr_mueller._plot.panels import TRANSPARENT, CurvePanels, ImagePanels
from xr_mueller._plot.scales import (
    DIVERGING_COLORMAP,
    MIN_SCALE_SPAN,
    UserColormap,
    normalize_element,
    parse_colormap,
    robust_max,
)

_NONPHYSICAL_OVERLAY_COLOR = "#ffc20a"
_IS_DIAGONAL = np.diag([False, True, True, True])  # without m00, which has its own scale
_IS_OFF_DIAGONAL = ~np.eye(4, dtype=bool)


class ElementStyle(NamedTuple):
    """The arguments of `Plots.elements` that decide how the elements look."""

    # The scale of m11, m22 and m33 runs from minus this to plus this. None is automatic.
    diagonal: float | None
    off_diagonal: float | None  # the same for the twelve others
    cmap: UserColormap | None
    labels: str  # "m00" or "M11": the name of the first element

    def check(self) -> None:
        for name, limit in (("diagonal", self.diagonal), ("off_diagonal", self.off_diagonal)):
            if limit is not None and not (isinstance(limit, Real) and 0 < float(limit) < math.inf):
                raise MuellerError(
                    f"{name} is {limit!r}. Give one number above 0: the scale runs from −{name} to +{name}."
                )
        check_choice("labels", self.labels, ("m00", "M11"))
        self.get_colormap()

    def get_colormap(self) -> Colormap:
        return DIVERGING_COLORMAP if self.cmap is None else parse_colormap(self.cmap)

    def format_name(self, i: int, j: int) -> str:
        """Return the name of an element as a formula, without its dollar signs."""
        return f"m_{{{i}{j}}}" if self.labels == "m00" else f"M_{{{i + 1}{j + 1}}}"


class _Elements(NamedTuple):
    """The loaded data of the 4 × 4 grid."""

    values: np.ndarray  # (..., 4, 4): m00, and the other elements divided by m00
    severity: np.ndarray | None  # of each cell, if nonphysical matrices are marked
    m00_label: str  # with its units
    title: str  # of the figure


def plot_elements(
    data: MatrixData,
    style: ElementStyle,
    options: FigureOptions,
    *,
    mark_nonphysical: bool,
    by: Hashable | None,
    tol: Tolerance,
) -> Figure:
    """Draw the sixteen elements in a 4 × 4 grid, as images or as curves. See `Plots.elements`."""
    style.check()
    drawer, dim_order = panels.choose_panels(data, "elements", by)
    grid = take_user_grid(options, 16, "Give those of plt.subplots(4, 4)", allow_extra=False)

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
        m00_label=f"${style.format_name(0, 0)}$" + (f" ({units})" if units else ""),
        title=data.format_title(),
    )
    if isinstance(drawer, CurvePanels):
        grid = grid or create_grid(options, range(16), 4, 0.8, elements.title, gap=0.5, margin=0.1)
        _draw_element_curves(drawer, elements, style, grid)
        return grid.finish()

    if grid is None:
        grid, footer = _create_image_grid(elements, drawer.aspect, options)
        bar_axes = list(footer.subplots(1, 3, gridspec_kw={"wspace": 0.06}))
    else:
        footer = None
        bar_axes = [panels.add_colorbar_axes(grid.axes[4 * row + 3]) for row in range(3)]
    images = _draw_element_images(drawer, elements, style, grid)
    _draw_element_colorbars(bar_axes, images, elements, style, "horizontal" if grid.is_ours else "vertical")
    if elements.severity is not None:
        draw_legend(footer or grid.axes[-1], [Patch(color=_NONPHYSICAL_OVERLAY_COLOR, label="nonphysical")])
    return grid.finish()


def _draw_element_images(
    drawer: ImagePanels, elements: _Elements, style: ElementStyle, grid: PanelGrid
) -> dict[tuple[int, int], AxesImage]:
    """Draw the grid of images, and return the image of each element."""
    diagonal_limit = style.diagonal or 1.0
    off_diagonal_limit = style.off_diagonal or min(1.0, robust_max(elements.values[..., _IS_OFF_DIAGONAL]))
    images = {}
    for (i, j), ax in zip(np.ndindex(4, 4), grid.axes, strict=True):
        values = elements.values[..., i, j]
        if (i, j) == (0, 0):
            images[i, j] = drawer.draw_values(ax, values, "gray", (0, robust_max(values)))
        else:
            limit = diagonal_limit if i == j else off_diagonal_limit
            images[i, j] = drawer.draw_values(ax, values, style.get_colormap(), (-limit, limit))
        if elements.severity is not None:
            drawer.draw_verdicts(
                ax, elements.severity, (TRANSPARENT, TRANSPARENT, _NONPHYSICAL_OVERLAY_COLOR)
            )
        drawer.format_axes(ax, grid.n_ticks, label_left=j == 0, label_bottom=i == 3)
        ax.set_title(f"${style.format_name(i, j)}$")
    drawer.apply_options(grid.axes, grid.options)
    return images


def _create_image_grid(
    elements: _Elements, aspect: float, options: FigureOptions
) -> tuple[PanelGrid, SubFigure]:
    """Create a figure. Return its 4 × 4 panels, and the subfigure below them for the color bars and the legend."""
    width = options.width or max(5, 1 + 6 / max(1, aspect))
    panel_width = min((width - 1) / 4, 1.8 / aspect)
    grid_height = 4 * (panel_width * aspect + 0.26) + (0.4 if options.ticks else 0)
    footer_height = 0.62 if width >= 5 else 0.74  # the labels of narrow bars take two lines
    if elements.severity is not None:
        footer_height += 0.25  # for the legend
    figure = create_figure(
        width, grid_height + footer_height + (0.25 if elements.title else 0), elements.title
    )
    body, footer = np.ravel(
        figure.subfigures(2, 1, height_ratios=[grid_height, footer_height], squeeze=False)
    )
    axes = list(body.subplots(4, 4, gridspec_kw={"wspace": 0, "hspace": 0}).flat)
    return PanelGrid(axes, options, 4, panel_width, aspect), footer


def _draw_element_colorbars(
    bar_axes: Sequence[Axes],
    images: dict[tuple[int, int], AxesImage],
    elements: _Elements,
    style: ElementStyle,
    orientation: Literal["horizontal", "vertical"],
) -> None:
    """Draw the color bars of m00, of the diagonal and of the other elements. `images` has each element's image."""
    bars = [
        (images[0, 0], elements.values[..., 0, 0], elements.m00_label),
        (images[1, 1], elements.values[..., _IS_DIAGONAL], f"diagonal, over ${style.format_name(0, 0)}$"),
        (
            images[0, 1],
            elements.values[..., _IS_OFF_DIAGONAL],
            f"off-diagonal, over ${style.format_name(0, 0)}$",
        ),
    ]
    for bar_ax, (image, values, label) in zip(bar_axes, bars, strict=True):
        if orientation == "vertical":
            label = label.replace(", ", ",\n")
        ticks = np.linspace(*image.get_clim(), 3)
        panels.draw_colorbar(
            bar_ax, image, values, orientation=orientation, label=label, ticks=ticks, format="%g"
        )


def _draw_element_curves(
    drawer: CurvePanels, elements: _Elements, style: ElementStyle, grid: PanelGrid
) -> None:
    """Draw the grid of curves. A panel without a limit gets the range of its own values."""
    is_nonphysical = None if elements.severity is None else elements.severity == SEVERITY_NONPHYSICAL
    for (i, j), ax in zip(np.ndindex(4, 4), grid.axes, strict=True):
        is_m00 = (i, j) == (0, 0)
        ax.locator_params(axis="y", nbins=4)
        ax.ticklabel_format(axis="y", useOffset=False)
        drawer.draw_values(ax, elements.values[..., i, j], marked=is_nonphysical)
        if not is_m00:
            limit = style.diagonal if i == j else style.off_diagonal
            if limit:
                ax.set_ylim(-limit, limit)
            else:
                panels.widen_ylim(ax, MIN_SCALE_SPAN)
        drawer.format_axes(ax, 4 if grid.panel_width > 1 else 2, label_bottom=i == 3)
        ratio = f"${style.format_name(i, j)}\\,/\\,{style.format_name(0, 0)}$"
        ax.set_title(elements.m00_label if is_m00 else ratio)
    grid.draw_legend(drawer.legend_handles(None if is_nonphysical is None else "nonphysical"))
