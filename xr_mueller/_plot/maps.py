"""The derived quantities to be drawn: those that the user has computed, or those that we compute for a figure."""

import math
from collections.abc import Hashable, Mapping, Sequence
from textwrap import fill
from typing import Any, Protocol

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from xr_mueller._core.apply import DimsOption
from xr_mueller._core.axes import named_image
from xr_mueller._core.coding import decode_variable
from xr_mueller._core.counts import summed
from xr_mueller._core.duck_arrays import dequantify
from xr_mueller._core.formatting import literal
from xr_mueller._core.operation import COMPONENT, DEFAULT_TOL
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, NoMatrixError, check_choice, format_names, is_positive_int
from xr_mueller._io.geo import is_crs
from xr_mueller._ops import derive, operations
from xr_mueller._ops.conversions import from_coherency
from xr_mueller._ops.decompositions import h_a_alpha
from xr_mueller._plot import panels
from xr_mueller._plot.data import Pixels, Scene, Steps, computed, loaded, one_dataset
from xr_mueller._plot.panels import Curves, Images
from xr_mueller._plot.scales import (
    LEAST_SPAN,
    WIDTH,
    Ends,
    Scale,
    bulk,
    derived,
    figure_of,
    given_axes,
    new_figure,
)

# ---
# The derived quantities to be drawn: those that the user has computed, or those that we compute for a figure.


Names = str | Sequence[str]


class Results(Protocol):
    """`scales` has one for each panel, under the name that `limits` gives it."""

    scales: dict[Hashable, Scale]

    @property
    def pixels(self) -> Pixels: ...

    def whole(self) -> dict[Hashable, xr.Variable]:
        """Lazy, if the source is."""

    def sample(self, steps: Steps, order: Dims) -> dict[Hashable, np.ndarray]:
        """Every n-th value."""


class Given:
    """Results that are the variables of a Dataset."""

    def __init__(self, obj: Any, quantities: Names | None = None) -> None:
        ds = dequantify(_as_results(obj))
        numbers = [
            name
            for name, v in ds.data_vars.variables.items()
            if v.dtype.kind in "biuf" and not is_crs(name, v)
        ]
        if quantities is None:
            names = [name for name in numbers if name in derived()] or _plainest(ds, numbers)
        else:
            names = _chosen(quantities, numbers)
        variables: dict[Hashable, xr.Variable] = {}
        self.scales: dict[Hashable, Scale] = {}
        for name in names:
            variable = decode_variable(ds.variables[name], ds.attrs)
            scale = Scale.for_variable(name, variable.attrs)
            if name in derived() and derived()[name].axes and COMPONENT.name in variable.dims:
                for k, label in enumerate(ds[COMPONENT.name].values):
                    variables[part := f"{name} {label}"] = variable[{COMPONENT.name: k}]
                    self.scales[part] = scale._replace(title=part)
            else:
                variables[name], self.scales[name] = variable, scale
        dims = max((variable.dims for variable in variables.values()), key=len)
        if odd := [name for name, variable in variables.items() if {*variable.dims} != {*dims}]:
            raise MuellerError(
                f"{format_names(odd)} does not lie along {format_names(dims)}, as the other quantities do. Draw it on its own."
            )
        coords = {name: c for name, c in ds.coords.variables.items() if {*c.dims} <= {*dims}}
        self.pixels = Pixels(xr.Dataset(variables, coords), dims)

    def whole(self) -> dict[Hashable, xr.Variable]:
        return dict(self.pixels.thinned({}).data_vars.variables)

    def sample(self, steps: Steps, order: Dims) -> dict[Hashable, np.ndarray]:
        variables: Any = self.pixels.thinned(steps).data_vars.variables
        found = loaded({name: variable.transpose(*order) for name, variable in variables.items()})
        return {name: values.astype(np.result_type(values, np.float32)) for name, values in found.items()}


class Decomposed:
    """What an operation gives for the matrices. A sample is taken first, and only that is decomposed."""

    def __init__(self, scene: Scene, operation: str, quantities: Names, **options: Any) -> None:
        self.pixels, self._op, self._options = scene, operations()[operation], options
        outputs = {output.name: output for output in self._op.outputs()}
        self.scales: dict[Hashable, Scale] = {
            name: Scale.of(outputs[name]) for name in _chosen(quantities, list(outputs))
        }

    def _of(self, matrices: Any, dims: DimsOption = None) -> dict[Hashable, Any]:
        results = derive(self._op, matrices, DEFAULT_TOL, dims, **self._options)
        return {name: results[name] for name in self.scales}

    def whole(self) -> dict[Hashable, xr.Variable]:
        results = self._of(self.pixels.thinned({}), self.pixels.matrix_dims)
        return {name: array.variable for name, array in results.items()}

    def sample(self, steps: Steps, order: Dims) -> dict[Hashable, np.ndarray]:
        results = self._of(loaded({"matrices": self.pixels.matrices(steps, order)})["matrices"])
        return {name: np.asarray(values) for name, values in results.items()}


def results_of(
    obj: Any, var: Hashable | None, dims: DimsOption, operation: str, quantities: Names, **options: Any
) -> Results:
    """From the matrices; or where there are none, from what that operation has given before."""
    try:
        return Decomposed(Scene(obj, var, dims), operation, quantities, **options)
    except NoMatrixError:
        if not isinstance(obj, xr.Dataset) or not any(name in derived() for name in obj.data_vars):
            raise
    if given := [name for name, value in options.items() if value]:
        raise MuellerError(
            f"These are results, which {format_names(given)} cannot change. Give it to {operation}(), or draw the matrices."
        )
    return Given(obj, quantities)


def _chosen(quantities: Names, choices: list[Any]) -> list[Any]:
    names = [quantities] if isinstance(quantities, str) else list(quantities)
    for name in names or [""]:
        check_choice("quantity", name, choices or ["none"])
    return list(dict.fromkeys(names))


def _plainest(ds: xr.Dataset, names: list[Hashable]) -> list[Hashable]:
    """Of variables that we do not know, those that are no matrices."""
    plain = [name for name in names if not {"row", "col"} <= {*ds[name].dims}]
    if not plain:
        raise MuellerError(
            "There are no derived quantities to draw. Compute some: plot.maps(ds.mueller.lu_chipman()), say."
        )
    rank = max(ds[name].ndim for name in plain)
    return [name for name in plain if ds[name].ndim == rank]


def _as_results(obj: Any) -> xr.Dataset:
    if isinstance(obj, xr.Dataset | xr.DataArray | xr.DataTree):
        return one_dataset(
            obj,
            "values",
            "variables",
            lambda tree: {n.path: n.to_dataset() for n in tree.subtree if n.data_vars},
        )
    if isinstance(obj, Mapping):  # what the functions give for numpy input
        return xr.Dataset({name: xr.DataArray(values) for name, values in obj.items()})
    raise MuellerError(
        f"results is {obj!r:.60}. Give a Dataset, such as that of lu_chipman(), and names as quantities=."
    )


# ---
# Maps and curves of derived quantities, a panel for each.


def plot_maps(results: Results, method: str, limits: Any, by: Hashable | None, ax: Any) -> Figure:
    """`method` is the one that was called, for messages."""
    limits, count = checked_limits(limits, results), len(results.scales)
    kind, order = panels.images_or_curves(results.pixels, method, by)
    key = kind.key() if isinstance(kind, Curves) else []
    if ax is not None:
        axes = given_axes(ax, count, "Give axes for each quantity, or choose fewer quantities")
    data = results.sample(kind.steps, order)
    columns = 1 if ax is not None else count if count <= 3 else 2 if count == 4 else 3
    ticks = 4
    if ax is None:
        axes, ticks = _grid(kind, count, columns, results.pixels.title(), len(key))
    for k, (each, (name, scale)) in enumerate(zip(axes, results.scales.items(), strict=True)):
        if isinstance(kind, Images):
            draw_map(kind, each, scale, data[name], limits.get(name))
        else:
            _curve(kind, each, scale, data[name], limits.get(name))
        kind.frame(each, ticks, left=not k % columns, bottom=ax is not None or k + columns >= count)
        each.set_title(fill(title_of(scale), 24) if columns == 3 else title_of(scale))
    panels.legend(figure_of(axes[0]) if ax is None else axes[0], key)
    return figure_of(axes[0])


def _grid(kind: Images | Curves, count: int, columns: int, title: str, keys: int) -> tuple[list[Axes], int]:
    """The axes of a new figure, and how many ticks suit each."""
    rows, aspect = math.ceil(count / columns), kind.aspect if isinstance(kind, Images) else 0.65
    side = min(4.0, (WIDTH - 0.5) / columns - 0.7, 3.2 / aspect)
    height = (
        rows * (side * aspect + 0.3 + 0.12 * (columns == 3))
        + 0.4
        + 0.25 * bool(title)
        + 0.2 * math.ceil(keys / 3)
    )
    figure = new_figure(columns * (side + 0.7) + 0.5, height, title)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)], round(2 * side)


def checked_limits(limits: Any, results: Results) -> Mapping[Any, Ends]:
    limits = {} if limits is None else limits
    try:
        valid = isinstance(limits, Mapping) and all(-math.inf < a < b < math.inf for a, b in limits.values())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise MuellerError(
            f'limits is {limits!r}. Give the lower and upper end by quantity, as in {{"retardance": (0, 90)}}.'
        )
    for name in limits:
        check_choice("quantity in limits", name, list(map(str, results.scales)))
    return limits


def title_of(scale: Scale) -> str:
    """Degrees stand at the ticks."""
    title = scale.title[:1].upper() + scale.title[1:]
    return literal(title if scale.units in ("", "°") else f"{title} ({scale.units})", 60)


def _tick_format(scale: Scale) -> str:
    return "{x:g}°" if scale.units == "°" else "{x:g}"


def draw_map(images: Images, ax: Axes, scale: Scale, values: np.ndarray, limits: Ends | None) -> None:
    image = images.values(ax, values, scale.colours, limits or scale.ends(values))
    ticks = None if limits else scale.quarters()
    panels.colour_bar(panels.beside(ax), image, values, ticks=ticks, format=_tick_format(scale))


def _curve(curves: Curves, ax: Axes, scale: Scale, values: np.ndarray, limits: Ends | None) -> None:
    ax.yaxis.set_major_formatter(_tick_format(scale))
    if (quarters := scale.quarters()) is not None:
        if not limits:
            ax.set(yticks=quarters, ylim=(-quarters[-1] / 36, quarters[-1] * 37 / 36))
        # A line would cross the panel wherever the angle wraps around.
        curves.values(
            ax, values, linestyle="", markevery=None, markersize=4 if values.shape[-1] < 200 else 1.5
        )
    else:
        curves.values(ax, values)
        panels.widen(ax, LEAST_SPAN * (scale.unit or bulk(values)))
    if limits:
        ax.set_ylim(limits)


# ---
# The fast axis, as short lines over a map.


_LINES, _MOST_LINES = 32, 256  # along the longer side


def plot_fast_axis(
    results: Results, over: str | None, every: Any, mirror: bool, limits: Any, ax: Any
) -> Figure:
    pixels, limits = results.pixels, checked_limits(limits, results)
    if len(dims := pixels.split("fast_axis", None, 2)) < 2:
        raise MuellerError("Lines need an image. For a curve of the azimuth, use plot.lu_chipman('azimuth').")
    if results.scales["azimuth"].units != "°":
        raise MuellerError(f"The azimuth is in {results.scales['azimuth'].units!r}. Give it in degrees.")
    images, longest = Images(pixels, dims), max(pixels.ds.sizes[dim] for dim in dims)
    least = -(-longest // _MOST_LINES)
    every = -(-longest // _LINES) if every is None else every
    if not is_positive_int(every) or every < least:
        raise MuellerError(f"every is {every!r}. Give the pixels along a side of a cell: {least} or more.")
    axes = None if ax is None else given_axes(ax, 1, "Give one pair of axes", spare=False)[0]
    data = results.sample(images.steps, dims)
    if axes is None:
        side = min(4.6, 5 / images.aspect)
        axes = new_figure(side + 1.3, side * images.aspect + 0.9, pixels.title()).subplots()
    if over is not None:
        draw_map(images, axes, results.scales[over], data[over], limits.get(over))
        axes.set_title(f"{title_of(results.scales[over])}, and the fast axis")
    if over is not None or not axes.has_data():
        images.frame(axes, 6)

    windows = [max(1, round(every / images.steps[dim])) for dim in dims]
    angle, agreement, (down, across) = mean_orientation(data["azimuth"], windows)
    left, right, bottom, top = images.extent
    x, y = np.meshgrid(left + across * (right - left), top + down * (bottom - top))
    # On the screen, from the x axis towards larger y.
    turn = -1 if mirror ^ axes.xaxis_inverted() ^ axes.yaxis_inverted() else 1
    u, v = agreement * np.cos(np.radians(angle)), turn * agreement * np.sin(np.radians(angle))
    cell = abs(right - left) * min(1, windows[1] / data["azimuth"].shape[1])
    shape: Any = {"headwidth": 1, "headlength": 0, "headaxislength": 0, "pivot": "middle", "minlength": 0}
    look: Any = {"color": "white", "edgecolor": "black", "linewidth": 0.4, "units": "inches", "width": 0.025}
    axes.quiver(x, y, u, v, angles="uv", scale_units="x", scale=1 / (0.9 * cell), zorder=4, **shape, **look)
    return figure_of(axes)


def mean_orientation(
    azimuth: np.ndarray, windows: list[int]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """For each window: the mean of the doubled angle, halved; how well they agree, from 0 to 1; and along each
    axis, where the middles lie, as fractions.

    >>> angle, agreement, _ = mean_orientation(np.array([[1.0, 179, 0, 90]]), [1, 2])
    >>> round(float(angle[0, 0])), agreement.round(2).tolist()
    (0, [[1.0, 0.0]])
    """
    count = np.isfinite(azimuth).astype(int)
    total, middles = np.where(count, np.exp(2j * np.radians(np.where(count, azimuth, 0.0))), 0), []
    for axis, (size, window) in enumerate(zip(azimuth.shape, windows, strict=True)):
        starts = np.arange(0, size, window)
        total, count = (np.add.reduceat(each, starts, axis) for each in (total, count))
        middles.append((starts + np.minimum(starts + window, size)) / 2 / size)
    return np.degrees(np.angle(total)) / 2, np.abs(total) / np.where(count, count, math.nan), middles


# ---
# Cloude and Pottier's plane of entropy and alpha.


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


# ---
# Ψ and Δ against wavelength.


def plot_psi_delta(results: Results, by: Hashable | None, ax: Any) -> Figure:
    pixels = results.pixels
    if by is None and len(pixels.dims) == 2 and not named_image(pixels.ds, pixels.dims):
        by = next(dim for dim in pixels.dims if dim != pixels.curve_dim())
    curves, order = panels.images_or_curves(pixels, "psi_delta", by)
    if not isinstance(curves, Curves):
        return plot_maps(results, "psi_delta", None, by, ax)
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
