"""The look of our figures: their style, their colors, and the scale that suits each quantity."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, Self, TypeAlias

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from xr_mueller._core.formatting import format_units
from xr_mueller._core.maps import is_local_std_result
from xr_mueller._core.operation import COMPONENT_AXIS, INPUT_UNITS, ColorRange, Output
from xr_mueller._errors import MuellerError
from xr_mueller._ops import operations

FIGURE_WIDTH_IN = 7.0  # the two columns of a journal's page
FONT_SIZE_PT = 8
MIN_SCALE_SPAN = 0.002  # of a ratio or an angle. A narrower scale would show rounding errors

# Okabe and Ito's colors. They differ in lightness too, for readers who confuse hues.
BLUE = "#0072b2"
VERMILION = "#d55e00"
VERDICT_COLORS = ("#cfe5f3", "#4d4d4d", VERMILION)  # by severity
_LINE_COLORS = (BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9")
# RdBu_r without its darkest ends, where neither the hue nor marks can be seen.
DIVERGING_COLORMAP = ListedColormap(mpl.colormaps["RdBu_r"](np.linspace(0.06, 0.94, 255)), "RdBu_r")

_SIZE_RC_PARAMS = {
    "font.size": FONT_SIZE_PT,
    "axes.titlesize": FONT_SIZE_PT + 1,
    "axes.titlepad": 4,
    "axes.labelsize": FONT_SIZE_PT,
    "axes.linewidth": 0.6,
    "axes.grid": False,
    "figure.titlesize": FONT_SIZE_PT + 2,
    "figure.labelsize": FONT_SIZE_PT,
    "xtick.labelsize": FONT_SIZE_PT,
    "ytick.labelsize": FONT_SIZE_PT,
    "legend.fontsize": FONT_SIZE_PT,
    "legend.title_fontsize": FONT_SIZE_PT,
    "legend.frameon": False,
    "lines.linewidth": 1,
    "hatch.linewidth": 0.4,
}
# We escape the user's labels for mathtext, not for TeX.
_TEXT_RC_PARAMS = {"text.usetex": False, "text.parse_math": True}

Limits: TypeAlias = tuple[float, float]
"""The lower and the upper end of a scale."""

UserAxes: TypeAlias = Axes | Iterable[Axes] | Iterable[Iterable[Axes]] | np.ndarray
"""What the user may give as `ax`."""


class Scale(NamedTuple):
    """How a quantity is labelled and colored."""

    title: str  # the name of the quantity
    units: str  # as they are shown, such as "°"
    color_range: ColorRange = ColorRange()  # as the operation declares it
    magnitude: float | None = None  # the typical size of the values. None if it depends on the data's units

    @classmethod
    def from_output(cls, output: Output) -> Self:
        magnitude = None if output.units is INPUT_UNITS else 1
        return cls(output.long_name, format_units(output.attrs()), output.color_range, magnitude)

    @classmethod
    def from_variable(cls, name: Hashable, attrs: Mapping[Hashable, object]) -> Self:
        """Return the scale of our output of this name. Other names, other units and deviations get a plain one."""
        plain_scale = cls(str(attrs.get("long_name", name)), format_units(attrs))
        output = plottable_outputs().get(name)
        if output is None:
            return plain_scale
        declared_scale = cls.from_output(output)
        if is_local_std_result(attrs) or ("units" in attrs and plain_scale.units != declared_scale.units):
            return plain_scale
        if "long_name" in attrs:
            return declared_scale._replace(title=plain_scale.title)
        return declared_scale

    @property
    def colormap_name(self) -> str:
        if self.color_range.cyclic:
            return "twilight"
        return "RdBu_r" if self.color_range.signed else "viridis"

    @property
    def period(self) -> float:
        """The period of a cyclic quantity, or else 0."""
        if self.color_range.cyclic and self.color_range.limits:
            low, high = self.color_range.limits
            return high - low
        return 0

    @property
    def cyclic_ticks(self) -> np.ndarray | None:
        """Ticks at the quarters of the period, or None if the quantity is not cyclic."""
        if self.color_range.cyclic and self.color_range.limits:
            return np.linspace(*self.color_range.limits, 5)
        return None

    def choose_limits(self, values: np.ndarray) -> Limits:
        """Return the declared limits, or else round ones that cover 99 % of the values."""
        if self.color_range.limits:
            return self.color_range.limits
        finite = values[np.isfinite(values)].astype(float)
        magnitude = self.magnitude or robust_max(values)
        low, high = 0.0, 1.0  # in units of the magnitude
        if finite.size:
            low, high = (np.quantile(finite, [0.005, 0.995]) / magnitude).round(4)
        high = max(high, low + MIN_SCALE_SPAN)
        ticks = ticker.MaxNLocator(8, steps=[1, 2, 3, 5, 10]).tick_values(low * magnitude, high * magnitude)
        first_tick, last_tick = float(ticks[0]), float(ticks[-1])
        if self.color_range.signed:
            limit = max(-first_tick, last_tick)
            return -limit, limit
        return first_tick, last_tick


@cache
def plottable_outputs() -> dict[Hashable, Output]:
    """Return, by name, the outputs of our operations that are one real number per matrix or per component."""
    outputs: dict[Hashable, Output] = {}
    for operation in operations().values():
        for output in operation.outputs():
            if output.axes in ((), (COMPONENT_AXIS,)) and not output.dtype and not operation.is_conversion:
                outputs[output.name] = output
    return outputs


def robust_max(values: np.ndarray) -> float:
    """Return a round number that bounds 99 % of the finite absolute values. Return 1 if all are 0 or NaN."""
    sizes = np.abs(values[np.isfinite(values)])
    if not sizes.size:
        return 1.0
    limit = float(np.quantile(sizes, 0.99, method="higher") or sizes.max())
    if limit == 0:
        return 1.0
    decade = 10.0 ** np.floor(np.log10(limit))
    round_numbers = (factor * decade for factor in (1, 1.5, 2, 3, 4, 5, 6, 8, 10))
    bound = next(number for number in round_numbers if number >= 0.999 * limit)
    return float(f"{bound:.2g}")


def normalize_element(matrices: np.ndarray, i: int, j: int) -> np.ndarray:
    """Return element (i, j) divided by m00, or m00 itself. NaN where there is no value.

    Each element stands alone, so a matrix that was measured in part shows that part.
    """
    m00 = matrices[..., 0, 0].astype(float)
    if (i, j) != (0, 0):
        with np.errstate(all="ignore"):
            return _inf_to_nan(matrices[..., i, j] / np.where(m00 > 0, _inf_to_nan(m00), np.nan))
    # A matrix of zeros has no data. Only those with m00 = 0 need a look at their other elements.
    is_all_zero = np.array(m00 == 0)
    is_all_zero[is_all_zero] = ~matrices[is_all_zero].any((-2, -1))
    return np.where(is_all_zero, np.nan, _inf_to_nan(m00))


def _inf_to_nan(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def choose_line_colors(count: int) -> list[ColorType]:
    if count <= len(_LINE_COLORS):
        return list(_LINE_COLORS[:count])
    return [mpl.colormaps["viridis"](0.9 * k / (count - 1)) for k in range(count)]


@contextmanager
def use_style(*, set_sizes: bool = True) -> Iterator[None]:
    """Apply our rcParams on top of the user's. Without `set_sizes`, the user's font sizes and line widths stay."""
    # Not rc_context, which would also undo what Jupyter sets up with the first figure.
    params: dict[Any, object] = {**_SIZE_RC_PARAMS, **_TEXT_RC_PARAMS} if set_sizes else {**_TEXT_RC_PARAMS}
    previous = {key: mpl.rcParams[key] for key in params}
    mpl.rcParams.update(params)
    try:
        yield
    finally:
        mpl.rcParams.update(previous)


class MuellerFigure(Figure):
    """A figure that Jupyter shows only once.

    Jupyter shows the value of a cell, and then every figure that is still open. So this figure closes itself when
    it is shown as a value.
    """

    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        if "inline" in mpl.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


def create_figure(width: float, height: float, title: str) -> Figure:
    """Create a figure through pyplot, so that ``plt.show()`` opens it. The size is in inches."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=MuellerFigure)
    if title:
        figure.suptitle(title)
    return figure


def title_height(title: str) -> float:
    """Return the inches that a figure needs for this title."""
    return 0.25 if title else 0.0


def take_user_axes(ax: UserAxes, count: int, hint: str, *, allow_extra: bool = True) -> list[Axes]:
    """Return the first `count` of the user's axes, row by row. Raise with `hint` if their number is wrong."""
    nested = list(ax.values()) if isinstance(ax, Mapping) else ax  # subplot_mosaic returns a dict
    axes = list(np.ravel(np.array(nested, dtype=object)))
    if not all(isinstance(item, Axes) for item in axes):
        raise MuellerError(f"ax is {ax!r:.60}. Give matplotlib axes, as plt.subplots makes them.")
    if len(axes) < count or (len(axes) > count and not allow_extra):
        panels = "1 panel" if count == 1 else f"{count} panels"
        raise MuellerError(f"This figure has {panels}, and ax holds {len(axes)}. {hint}.")
    return axes[:count]


def get_root_figure(ax: Axes) -> Figure:
    """Return the whole figure, also for axes in a subfigure."""
    figure = ax.get_figure(root=True)
    assert isinstance(figure, Figure)
    return figure
