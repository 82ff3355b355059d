"""The look of our figures: their style, their colors, and the scale that suits each quantity."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, Self, TypeAlias

import colorcet
import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.typing import ColorType

from xr_mueller._core.formatting import format_units
from xr_mueller._core.maps import is_local_std_result
from xr_mueller._core.operation import COMPONENT_AXIS, INPUT_UNITS, ColorRange, Output
from xr_mueller._errors import MuellerError
from xr_mueller._ops import operations

FONT_SIZE_PT = 8
_NARROW_FONT_SIZE_PT = 7  # for one column of a journal
_MIN_WIDE_FIGURE_IN = 5
MIN_SCALE_SPAN = 0.002  # of a ratio or an angle. A narrower scale would show rounding errors

# Okabe and Ito's colors. They differ in lightness too, for readers who confuse hues.
BLUE = "#0072b2"
VERMILION = "#d55e00"
VERDICT_COLORS = ("#cfe5f3", "#4d4d4d", VERMILION)  # by severity
_LINE_COLORS = (BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9")
# RdBu_r without its darkest ends, where neither the hue nor marks can be seen.
DIVERGING_COLORMAP = ListedColormap(mpl.colormaps["RdBu_r"](np.linspace(0.06, 0.94, 255)), "RdBu_r")
# All its colors are equally light, so no angle stands out or looks blank.
CYCLIC_COLORMAP: Colormap = colorcet.cm["cyclic_isoluminant"]
# The share of the values that may lie beyond each end of a scale, as for xarray's `robust`.
_OUTLIER_SHARE = 0.02

# We escape the user's labels for mathtext, not for TeX.
_TEXT_RC_PARAMS = {"text.usetex": False, "text.parse_math": True}

Limits: TypeAlias = tuple[float, float]
"""The lower and the upper end of a scale."""

UserAxes: TypeAlias = Axes | Iterable[Axes] | Iterable[Iterable[Axes]] | np.ndarray
"""What the user may give as `ax`."""

UserColormap: TypeAlias = str | Colormap
ColormapOption: TypeAlias = UserColormap | Mapping[str, UserColormap] | None
"""What the user may give as `cmap` for a figure of quantities: one colormap, or one for each of some quantities."""


class Scale(NamedTuple):
    """How a quantity is labelled and colored."""

    title: str  # the name of the quantity
    units: str  # as they are shown, such as "°"
    color_range: ColorRange = ColorRange()  # as the operation declares it
    magnitude: float | None = None  # the typical size of the values. None if it depends on the data's units
    is_intensity: bool = False  # it is shown in gray, with zero in black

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
    def colormap(self) -> Colormap:
        if self.color_range.cyclic:
            return CYCLIC_COLORMAP
        if self.color_range.signed:
            return DIVERGING_COLORMAP
        return mpl.colormaps["gray" if self.is_intensity else "viridis"]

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
        """Return the declared limits, or else round ones that leave out the outliers."""
        if self.color_range.limits:
            return self.color_range.limits
        finite = values[np.isfinite(values)].astype(float)
        is_mostly_positive = (finite < 0).sum() <= 0.5 * finite.size
        if self.is_intensity and is_mostly_positive:  # decibels are not
            return 0.0, robust_max(values)
        if self.color_range.signed:
            finite = np.abs(finite)
        magnitude = self.magnitude or robust_max(values)
        low, high = 0.0, 1.0  # in units of the magnitude
        if finite.size:
            low, high = (np.quantile(finite, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE]) / magnitude).round(4)
        if self.color_range.signed:
            low = 0
        high = max(high, low + MIN_SCALE_SPAN)
        ticks = ticker.MaxNLocator(8, steps=[1, 2, 3, 5, 10]).tick_values(low * magnitude, high * magnitude)
        first_tick, last_tick = float(ticks[0]), float(ticks[-1])
        return (-last_tick if self.color_range.signed else first_tick), last_tick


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
    """Return a round number that bounds the finite absolute values, but for outliers. Return 1 if all are 0 or NaN."""
    sizes = np.abs(values[np.isfinite(values)])
    if not sizes.size:
        return 1.0
    limit = float(np.quantile(sizes, 1 - _OUTLIER_SHARE, method="higher") or sizes.max())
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


def parse_colormap(cmap: UserColormap) -> Colormap:
    """Return the colormap that the user has given or named."""
    if isinstance(cmap, Colormap):
        return cmap
    if not isinstance(cmap, str) or cmap not in mpl.colormaps:
        raise MuellerError(
            f"cmap is {cmap!r:.60}. Give a colormap of matplotlib, or its name, such as 'magma'."
        )
    return mpl.colormaps[cmap]


def choose_line_colors(count: int) -> list[ColorType]:
    if count <= len(_LINE_COLORS):
        return list(_LINE_COLORS[:count])
    return [mpl.colormaps["viridis"](0.9 * k / (count - 1)) for k in range(count)]


def _make_size_rc_params(font_size: float, title_size: float) -> dict[str, object]:
    return {
        "font.size": font_size,
        "axes.titlesize": title_size,
        "axes.titlepad": 4,
        "axes.labelsize": font_size,
        "axes.linewidth": 0.6,
        "axes.grid": False,
        "figure.titlesize": title_size + 1,
        "figure.labelsize": font_size,
        "xtick.labelsize": font_size,
        "ytick.labelsize": font_size,
        "legend.fontsize": font_size,
        "legend.title_fontsize": font_size,
        "legend.frameon": False,
        "lines.linewidth": 1,
        "hatch.linewidth": 0.4,
    }


@contextmanager
def use_style(*, set_sizes: bool = True, width: float | None = None) -> Iterator[None]:
    """Apply our rcParams on top of the user's. Without `set_sizes`, the user's font sizes and line widths stay.

    `width` is that of the figure in inches, if the user has chosen it.
    """
    params: dict[Any, object] = {**_TEXT_RC_PARAMS}
    if set_sizes and width is not None and width < _MIN_WIDE_FIGURE_IN:
        params |= _make_size_rc_params(_NARROW_FONT_SIZE_PT, title_size=_NARROW_FONT_SIZE_PT)
    elif set_sizes:
        params |= _make_size_rc_params(FONT_SIZE_PT, title_size=FONT_SIZE_PT + 1)
    # Not rc_context, which would also undo what Jupyter sets up with the first figure.
    previous = {key: mpl.rcParams[key] for key in params}
    mpl.rcParams.update(params)
    try:
        yield
    finally:
        mpl.rcParams.update(previous)
