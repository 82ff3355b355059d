"""The figures of derived quantities: maps and curves, the fast axis, the H–α plane, and Ψ and Δ.

A figure takes its values from a `QuantitySource`: either results that the user has computed before, or an operation
that runs on the matrices for this figure.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from textwrap import fill
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from xr_mueller._core.axes import find_image_dims
from xr_mueller._core.block_counts import sum_block_counts
from xr_mueller._core.coding import decode_variable
from xr_mueller._core.duck_arrays import dequantify
from xr_mueller._core.formatting import format_for_matplotlib
from xr_mueller._core.grid import is_crs_variable
from xr_mueller._core.layout import find_layout
from xr_mueller._core.operation import COMPONENT_AXIS, DEFAULT_TOL, MATRIX_AXES
from xr_mueller._core.order import Dims
from xr_mueller._core.signatures import DimsOption, Matrices, VarOption
from xr_mueller._errors import MuellerError, NoMatrixError, check_choice, format_names, is_positive_int
from xr_mueller._ops import apply_addable_operation, operations
from xr_mueller._ops.conversions import from_coherency
from xr_mueller._ops.decompositions import h_a_alpha
from xr_mueller._plot import panels
from xr_mueller._plot.data import (
    MatrixData,
    PixelData,
    Strides,
    compute_variables,
    compute_with_thread_limit,
    to_single_dataset,
)
from xr_mueller._plot.panels import CurvePanels, Extent, ImagePanels
from xr_mueller._plot.scales import (
    FIGURE_WIDTH_IN,
    MIN_SCALE_SPAN,
    Limits,
    Scale,
    UserAxes,
    create_figure,
    get_root_figure,
    plottable_outputs,
    robust_max,
    take_user_axes,
    title_height,
)

# The lines of the fast axis along the longer side of the image.
_DEFAULT_LINES_PER_SIDE = 32
_MAX_LINES_PER_SIDE = 256

_H_ALPHA_BINS = (100, 90)
# Cloude and Pottier's nine zones: for each band of entropy, the two alpha angles that separate its three zones.
# The zones are numbered from the top right.
_H_ALPHA_ZONES = {(0.9, 1): (40, 55), (0.5, 0.9): (40, 50), (0, 0.5): (42.5, 47.5)}


class QuantitySource(Protocol):
    """The derived quantities of a figure."""

    scales: dict[Hashable, Scale]  # one for each panel, under the name by which `limits` refers to it

    @property
    def pixels(self) -> PixelData: ...

    def full_variables(self) -> dict[Hashable, xr.Variable]:
        """Return each quantity at every pixel. The variables are lazy if the data is."""

    def load_subsample(self, strides: Strides, dim_order: Dims) -> dict[Hashable, np.ndarray]:
        """Return each quantity at every n-th pixel."""


class StoredQuantities:
    """Quantities that were computed before, and are the variables of a Dataset. Each component gets a panel."""

    def __init__(self, results: object, names: str | Sequence[str] | None = None) -> None:
        ds = dequantify(_results_to_dataset(results))
        variables: dict[Hashable, xr.Variable] = {}
        self.scales: dict[Hashable, Scale] = {}
        for name in _select_variables(ds, names):
            variable = decode_variable(ds.variables[name], ds.attrs)
            scale = Scale.from_variable(name, variable.attrs)
            output = plottable_outputs().get(name)
            if output is not None and output.axes and COMPONENT_AXIS.name in variable.dims:
                for k, label in enumerate(ds[COMPONENT_AXIS.name].values):
                    component_name = f"{name} {label}"
                    variables[component_name] = variable[{COMPONENT_AXIS.name: k}]
                    self.scales[component_name] = scale._replace(title=component_name)
            else:
                variables[name] = variable
                self.scales[name] = scale

        dims = max((variable.dims for variable in variables.values()), key=len)
        mismatched = [name for name, variable in variables.items() if set(variable.dims) != set(dims)]
        if mismatched:
            raise MuellerError(
                f"{format_names(mismatched)} does not lie along {format_names(dims)}, "
                "as the other quantities do. Draw it on its own."
            )
        coords = {name: coord for name, coord in ds.coords.variables.items() if set(coord.dims) <= set(dims)}
        self.pixels = PixelData(xr.Dataset(variables, coords), dims)

    def full_variables(self) -> dict[Hashable, xr.Variable]:
        return dict(self.pixels.subsample({}).data_vars.variables)

    def load_subsample(self, strides: Strides, dim_order: Dims) -> dict[Hashable, np.ndarray]:
        variables = self.pixels.subsample(strides).data_vars.variables
        arrays = compute_variables(
            {name: variable.transpose(*dim_order) for name, variable in variables.items()}
        )
        return {name: values.astype(np.result_type(values, np.float32)) for name, values in arrays.items()}


class ComputedQuantities:
    """Outputs of an operation on the matrices. The matrices are subsampled first, so that few are decomposed."""

    def __init__(
        self, data: MatrixData, operation: str, names: str | Sequence[str], flags: Mapping[str, bool]
    ) -> None:
        self.pixels = data
        self._operation = operations()[operation]
        self._flags = flags
        outputs = {output.name: output for output in self._operation.outputs()}
        self.scales: dict[Hashable, Scale] = {
            name: Scale.from_output(outputs[name]) for name in _parse_quantity_names(names, list(outputs))
        }

    def full_variables(self) -> dict[Hashable, xr.Variable]:
        matrices = self.pixels.subsample({})
        results = apply_addable_operation(
            self._operation, matrices, DEFAULT_TOL, self.pixels.matrix_dims, **self._flags
        )
        return {name: results[name].variable for name in self.scales}

    def load_subsample(self, strides: Strides, dim_order: Dims) -> dict[Hashable, np.ndarray]:
        matrices = compute_variables({"matrices": self.pixels.subsample_matrices(strides, dim_order)})[
            "matrices"
        ]
        results = apply_addable_operation(self._operation, matrices, DEFAULT_TOL, None, **self._flags)
        return {name: np.asarray(results[name]) for name in self.scales}


def _holds_only_results(obj: Matrices, var: VarOption, dims: DimsOption) -> bool:
    """Return True for a Dataset with results of ours and without Mueller matrices. It may have radar planes."""
    if not isinstance(obj, xr.Dataset):
        return False
    if not any(name in plottable_outputs() for name in obj.data_vars):
        return False
    try:
        find_layout(obj, var, dims)
    except NoMatrixError:
        return True
    return False


def find_quantities(
    obj: Matrices,
    var: VarOption,
    dims: DimsOption,
    operation: str,
    names: str | Sequence[str],
    flags: Mapping[str, bool],
) -> QuantitySource:
    """Return the source of these outputs of an operation: the matrices in `obj`, or else the results in `obj`."""
    if not _holds_only_results(obj, var, dims):
        return ComputedQuantities(MatrixData(obj, var, dims), operation, names, flags)
    enabled_flags = [name for name, value in flags.items() if value]
    if enabled_flags:
        raise MuellerError(
            f"These are results, which {format_names(enabled_flags)} cannot change. "
            f"Give it to {operation}(), or draw the matrices."
        )
    return StoredQuantities(obj, names)


def _results_to_dataset(results: object) -> xr.Dataset:
    """Convert an xarray object, or the dict that an operation returns for numpy input."""
    if isinstance(results, xr.Dataset | xr.DataArray | xr.DataTree):
        return to_single_dataset(
            results, default_name="values", find_nodes=_find_nodes_with_variables, contents="variables"
        )
    if isinstance(results, Mapping):
        return xr.Dataset({name: xr.DataArray(values) for name, values in results.items()})
    raise MuellerError(
        f"results is {results!r:.60}. Give a Dataset, such as that of lu_chipman(), and names as quantities=."
    )


def _find_nodes_with_variables(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    return {node.path: node.to_dataset() for node in tree.subtree if node.data_vars}


def _select_variables(ds: xr.Dataset, names: str | Sequence[str] | None) -> Sequence[Hashable]:
    """Return the variables to draw: those named, or else our own outputs, or else the user's other arrays."""
    numeric_names = [
        name
        for name, variable in ds.data_vars.variables.items()
        if variable.dtype.kind in "biuf" and not is_crs_variable(name, variable)
    ]
    if names is not None:
        return _parse_quantity_names(names, numeric_names)
    output_names = [name for name in numeric_names if name in plottable_outputs()]
    if output_names:
        return output_names

    matrix_dims = {side.name for side in MATRIX_AXES}
    other_names = [name for name in numeric_names if not matrix_dims <= set(ds[name].dims)]
    if not other_names:
        raise MuellerError(
            "There are no derived quantities to draw. Compute some first, as in plot.maps(ds.mueller.lu_chipman())."
        )
    max_ndim = max(ds[name].ndim for name in other_names)
    return [name for name in other_names if ds[name].ndim == max_ndim]


def _parse_quantity_names(names: str | Sequence[str], choices: list[Any]) -> list[str]:
    """Return the names without duplicates. Raise if one is unknown, or if there is none."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names or [""]:
        check_choice("quantity", name, choices or ["none"])
    return list(dict.fromkeys(names))


def _parse_limits(limits: Mapping[str, Limits] | None, source: QuantitySource) -> dict[Hashable, Limits]:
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
        check_choice("quantity in limits", name, list(map(str, source.scales)))
    return dict(limits.items())


class _MapGrid(NamedTuple):
    """The panels of a figure of quantities. The defaults apply to the user's own axes, whose layout is unknown."""

    axes: list[Axes]  # row by row
    n_columns: int = 1
    n_ticks: int = 4  # along the x axis of a panel


def plot_maps(
    source: QuantitySource,
    method_name: str,
    *,
    limits: Mapping[str, Limits] | None,
    by: Hashable | None,
    ax: UserAxes | None,
) -> Figure:
    """Draw a map, or curves, for each quantity. Errors name `method_name`. See `Plots.maps`."""
    user_limits = _parse_limits(limits, source)
    n_panels = len(source.scales)
    drawer, dim_order = panels.choose_panels(source.pixels, method_name, by)
    handles = drawer.legend_handles() if isinstance(drawer, CurvePanels) else []
    grid = None
    if ax is not None:
        grid = _MapGrid(
            take_user_axes(ax, n_panels, "Give axes for each quantity, or choose fewer quantities")
        )
    arrays = source.load_subsample(drawer.strides, dim_order)
    if grid is None:
        aspect = drawer.aspect if isinstance(drawer, ImagePanels) else 0.65
        grid = _create_map_grid(n_panels, aspect, source.pixels.format_title(), len(handles))

    for k, (name, scale) in enumerate(source.scales.items()):
        panel = grid.axes[k]
        if isinstance(drawer, ImagePanels):
            _draw_map(drawer, panel, scale, arrays[name], user_limits.get(name))
        else:
            _draw_curves(drawer, panel, scale, arrays[name], user_limits.get(name))
        is_first_in_row = k % grid.n_columns == 0
        is_last_in_column = k + grid.n_columns >= n_panels
        drawer.format_axes(
            panel, grid.n_ticks, label_left=is_first_in_row, label_bottom=ax is not None or is_last_in_column
        )
        title = _format_quantity_title(scale)
        panel.set_title(fill(title, 24) if grid.n_columns == 3 else title)
    figure = get_root_figure(grid.axes[0])
    panels.draw_legend(figure if ax is None else grid.axes[0], handles)
    return figure


def _create_map_grid(n_panels: int, aspect: float, title: str, n_legend_handles: int) -> _MapGrid:
    """Create a figure with up to three panels in a row. Four panels make a square."""
    n_columns = 2 if n_panels == 4 else min(n_panels, 3)
    n_rows = math.ceil(n_panels / n_columns)
    panel_width = min(4.0, (FIGURE_WIDTH_IN - 0.5) / n_columns - 0.7, 3.2 / aspect)
    row_height = panel_width * aspect + 0.3
    if n_columns == 3:
        row_height += 0.12  # the titles of narrow panels take two lines
    height = n_rows * row_height + 0.4 + title_height(title) + panels.legend_height(n_legend_handles)
    figure = create_figure(n_columns * (panel_width + 0.7) + 0.5, height, title)
    axes = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(n_panels)]
    return _MapGrid(axes, n_columns, n_ticks=round(2 * panel_width))


def _format_quantity_title(scale: Scale) -> str:
    """Return the capitalized title with its units. Degrees are left out, because the ticks show them."""
    title = scale.title[:1].upper() + scale.title[1:]
    return format_for_matplotlib(title if scale.units in ("", "°") else f"{title} ({scale.units})", 60)


def _tick_format(scale: Scale) -> str:
    return "{x:g}°" if scale.units == "°" else "{x:g}"


def _draw_map(drawer: ImagePanels, ax: Axes, scale: Scale, values: np.ndarray, limits: Limits | None) -> None:
    image = drawer.draw_values(ax, values, scale.colormap_name, limits or scale.choose_limits(values))
    ticks = None if limits else scale.cyclic_ticks
    panels.draw_colorbar(panels.add_colorbar_axes(ax), image, values, ticks=ticks, format=_tick_format(scale))


def _draw_curves(
    drawer: CurvePanels, ax: Axes, scale: Scale, values: np.ndarray, limits: Limits | None
) -> None:
    """Draw one quantity. A cyclic one gets dots alone: a line would cross the panel wherever the angle wraps."""
    ax.yaxis.set_major_formatter(_tick_format(scale))
    ticks = scale.cyclic_ticks
    if ticks is None:
        drawer.draw_values(ax, values)
        panels.widen_ylim(ax, MIN_SCALE_SPAN * (scale.magnitude or robust_max(values)))
    else:
        if not limits:
            ax.set(yticks=ticks, ylim=(-ticks[-1] / 36, ticks[-1] * 37 / 36))
        marker_size = 4 if values.shape[-1] < 200 else 1.5
        drawer.draw_values(ax, values, linestyle="", markevery=None, markersize=marker_size)
    if limits:
        ax.set_ylim(limits)


def plot_fast_axis(
    source: QuantitySource,
    over: str | None,
    *,
    every: int | None,
    mirror: bool,
    limits: Mapping[str, Limits] | None,
    ax: UserAxes | None,
) -> Figure:
    """Draw the fast axis as short lines over the map of the quantity `over`. See `Plots.fast_axis`."""
    pixels = source.pixels
    user_limits = _parse_limits(limits, source)
    dims = pixels.choose_panel_dims("fast_axis", None, max_dims=2)
    if len(dims) < 2:
        raise MuellerError("Lines need an image. For a curve of the azimuth, use plot.lu_chipman('azimuth').")
    if source.scales["azimuth"].units != "°":
        raise MuellerError(f"The azimuth is in {source.scales['azimuth'].units!r}. Give it in degrees.")
    drawer = ImagePanels(pixels, dims)
    cell_size = _choose_cell_size(every, longer_side=max(map(pixels.dim_size, dims)))
    panel = None if ax is None else _take_single_user_axes(ax)
    arrays = source.load_subsample(drawer.strides, dims)
    if panel is None:
        width = min(4.6, 5 / drawer.aspect)
        title = pixels.format_title()
        # The height sets the size of the panel. If the width did, the layout would cut off the labels at its sides.
        panel = create_figure(
            1.1 * width + 1.5, width * drawer.aspect + 0.65 + title_height(title), title
        ).subplots()

    if over is not None:
        _draw_map(drawer, panel, source.scales[over], arrays[over], user_limits.get(over))
        panel.set_title(f"{_format_quantity_title(source.scales[over])}, and the fast axis")
    if over is not None or not panel.has_data():  # a map that the user has drawn keeps its axes
        drawer.format_axes(panel, 6)
    cell_shape = [max(1, round(cell_size / drawer.strides[dim])) for dim in dims]  # in subsampled pixels
    _draw_orientation_lines(panel, drawer.extent, arrays["azimuth"], cell_shape, mirror=mirror)
    return get_root_figure(panel)


def _take_single_user_axes(ax: UserAxes) -> Axes:
    return take_user_axes(ax, 1, "Give one pair of axes", allow_extra=False)[0]


def _choose_cell_size(every: int | None, longer_side: int) -> int:
    """Return the pixels along a side of the cell that one line stands for."""
    if every is None:
        return math.ceil(longer_side / _DEFAULT_LINES_PER_SIDE)
    min_size = math.ceil(longer_side / _MAX_LINES_PER_SIDE)
    if not is_positive_int(every) or every < min_size:
        raise MuellerError(f"every is {every!r}. Give the pixels along a side of a cell: {min_size} or more.")
    return every


def _draw_orientation_lines(
    ax: Axes, extent: Extent, azimuth: np.ndarray, cell_shape: Sequence[int], *, mirror: bool
) -> None:
    """Draw a line at the mean azimuth of each cell. It is shorter where the pixels of the cell disagree."""
    angle, agreement, (down, across) = mean_orientation(azimuth, cell_shape)
    x, y = np.meshgrid(*extent.to_data_coords(down, across))
    # Azimuths run from the x axis towards larger y, but quiver's angles run counter-clockwise on the screen.
    is_clockwise = mirror ^ ax.xaxis_inverted() ^ ax.yaxis_inverted()
    u = agreement * np.cos(np.radians(angle))
    v = agreement * np.sin(np.radians(angle))
    cell_width = abs(extent.right - extent.left) * min(1, cell_shape[1] / azimuth.shape[1])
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
        width=0.025,
        color="white",
        edgecolor="black",
        linewidth=0.4,
        zorder=4,
        **headless,
    )


def mean_orientation(
    azimuth: np.ndarray, cell_shape: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Average azimuths in degrees over cells, as orientations: double each angle, average, and halve.

    Return the mean angle of each cell; how well its pixels agree, from 0 to 1; and for each axis the centers of the
    cells, as fractions of its length.

    >>> angle, agreement, _ = mean_orientation(np.array([[1.0, 179, 0, 90]]), [1, 2])
    >>> round(float(angle[0, 0])), agreement.round(2).tolist()
    (0, [[1.0, 0.0]])
    """
    is_finite = np.isfinite(azimuth)
    counts = is_finite.astype(int)
    phasors = np.exp(2j * np.radians(np.where(is_finite, azimuth, 0.0)))
    sums = np.where(is_finite, phasors, 0)
    centers = []
    for axis, (size, cell_size) in enumerate(zip(azimuth.shape, cell_shape, strict=True)):
        starts = np.arange(0, size, cell_size)
        stops = np.minimum(starts + cell_size, size)
        sums = np.add.reduceat(sums, starts, axis)
        counts = np.add.reduceat(counts, starts, axis)
        centers.append((starts + stops) / 2 / size)
    angle = np.degrees(np.angle(sums)) / 2
    agreement = np.abs(sums) / np.where(counts > 0, counts, math.nan)
    return angle, agreement, centers


def plot_h_alpha(source: QuantitySource, *, ax: UserAxes | None) -> Figure:
    """Draw the histogram of entropy and alpha on Cloude and Pottier's plane. See `Plots.h_alpha`."""
    panel = None if ax is None else _take_single_user_axes(ax)
    entropy, alpha = source.full_variables().values()
    all_axes = tuple(range(entropy.ndim))
    (counts,) = compute_with_thread_limit(
        sum_block_counts(_count_h_alpha, _H_ALPHA_BINS, all_axes, entropy, alpha)
    )
    if panel is None:
        panel = create_figure(5.2, 4.2, source.pixels.format_title()).subplots()
    image = panel.imshow(
        np.ma.masked_equal(counts.T, 0),
        "viridis",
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
    return get_root_figure(panel)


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


def plot_psi_delta(source: QuantitySource, *, by: Hashable | None, ax: UserAxes | None) -> Figure:
    """Draw Ψ above Δ as curves, or as maps for an image. See `Plots.psi_delta`."""
    pixels = source.pixels
    if by is None and len(pixels.dims) == 2 and not find_image_dims(pixels.ds, pixels.dims):
        by = next(dim for dim in pixels.dims if dim != pixels.choose_curve_dim())
    drawer, dim_order = panels.choose_panels(pixels, "psi_delta", by)
    if isinstance(drawer, ImagePanels):
        return plot_maps(source, "psi_delta", limits=None, by=by, ax=ax)
    axes = None if ax is None else take_user_axes(ax, 2, "Give one pair of axes for Ψ and one for Δ")
    arrays = source.load_subsample(drawer.strides, dim_order)
    if not np.isfinite(arrays["psi"]).any():
        raise MuellerError(
            "No matrix has a Ψ. If the last row or column was not measured, fill it in first: ds.mueller.complete()."
        )
    handles = drawer.legend_handles()
    if axes is None:
        height = 4.2 + panels.legend_height(len(handles))
        axes = list(create_figure(6, height, pixels.format_title()).subplots(2, 1))

    psi_ax, delta_ax = axes
    drawer.draw_values(psi_ax, arrays["psi"])
    drawer.draw_values(delta_ax, arrays["delta"], period=360)
    for panel, symbol, label_bottom in ((psi_ax, "Ψ", ax is not None), (delta_ax, "Δ", True)):
        panels.widen_ylim(panel, MIN_SCALE_SPAN)
        drawer.format_axes(panel, 8, label_bottom=label_bottom)
        panel.set_ylabel(f"{symbol} (°)")
    if np.ptp(delta_ax.get_ylim()) > 300:
        delta_ax.set(yticks=range(0, 361, 90), ylim=(-10, 370))
    figure = get_root_figure(psi_ax)
    panels.draw_legend(figure if ax is None else psi_ax, handles)
    return figure
