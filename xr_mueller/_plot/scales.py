"""The colours and the ends of the scale that suit a quantity."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from xr_mueller._core.formatting import units_of
from xr_mueller._core.operation import AS_INPUT, COMPONENT, ColorRange, Output
from xr_mueller._errors import MuellerError
from xr_mueller._ops import operations

# ---
# The figure itself, its type sizes and its colours.


WIDTH = 7.0  # inches: the two columns of a journal's page
TYPE = 8  # points

# Okabe and Ito's colours, which differ in lightness too, for readers who confuse hues.
VERDICT_COLOURS = ("#cfe5f3", "#4d4d4d", "#d55e00")
LINE_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9")
BLUE, VERMILION = LINE_COLOURS[0], VERDICT_COLOURS[2]

_STYLE: Any = {
    "font.size": TYPE,
    "axes.titlesize": TYPE + 1,
    "axes.titlepad": 4,
    "axes.labelsize": TYPE,
    "axes.linewidth": 0.6,
    "axes.grid": False,
    "figure.titlesize": TYPE + 2,
    "figure.labelsize": TYPE,
    "xtick.labelsize": TYPE,
    "ytick.labelsize": TYPE,
    "legend.fontsize": TYPE,
    "legend.title_fontsize": TYPE,
    "legend.frameon": False,
    "lines.linewidth": 1,
    "hatch.linewidth": 0.4,
}
# Users' names are escaped for mathtext, not for TeX.
_TEXT: Any = {"text.usetex": False, "text.parse_math": True}


@contextmanager
def style(sizes: bool = True) -> Iterator[None]:
    """Our settings for what is made within, on top of the user's own. The user's figure keeps its `sizes`."""
    # Not rc_context, which would also undo what Jupyter sets up with the first figure.
    ours = _STYLE | _TEXT if sizes else _TEXT
    before = {key: mpl.rcParams[key] for key in ours}
    mpl.rcParams.update(ours)
    try:
        yield
    finally:
        mpl.rcParams.update(before)


class MuellerFigure(Figure):
    """Jupyter shows the value of a cell, and then every figure that is still open. So the first closes it."""

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        if "inline" in mpl.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


def new_figure(width: float, height: float, title: str) -> Figure:
    """A figure that pyplot knows, so that ``plt.show()`` opens it."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=MuellerFigure)
    if title:
        figure.suptitle(title)
    return figure


def given_axes(ax: Any, count: int, cure: str, spare: bool = True) -> list[Axes]:
    """The first `count` of the user's axes, row by row. With `spare`, there may be more."""
    axes = list(np.ravel(np.array(list(ax.values()) if isinstance(ax, Mapping) else ax, dtype=object)))
    if not all(isinstance(each, Axes) for each in axes):
        raise MuellerError(f"ax is {ax!r:.60}. Give matplotlib axes, as plt.subplots makes them.")
    if len(axes) < count or (len(axes) > count and not spare):
        panels = "1 panel" if count == 1 else f"{count} panels"
        raise MuellerError(f"This figure has {panels}, and ax holds {len(axes)}. {cure}.")
    return axes[:count]


def figure_of(ax: Axes) -> Any:
    """The whole, also of axes that lie in a part."""
    return ax.get_figure(root=True)


def line_colours(count: int) -> list[Any]:
    if count <= len(LINE_COLOURS):
        return list(LINE_COLOURS[:count])
    return [mpl.colormaps["viridis"](0.9 * k / (count - 1)) for k in range(count)]


# ---
# The colours and the ends of the scale that suit a quantity.


LEAST_SPAN = 0.002  # of a ratio or an angle: a narrower scale would show rounding error
# Without its darkest ends, on which neither hue nor marks can be made out.
DIVERGING = ListedColormap(mpl.colormaps["RdBu_r"](np.linspace(0.06, 0.94, 255)), "RdBu_r")

Ends = tuple[float, float]


class Scale(NamedTuple):
    """Without a `unit`, the values may be of any size."""

    title: str
    units: str
    span: ColorRange = ColorRange()
    unit: float | None = None

    @classmethod
    def of(cls, output: Output) -> "Scale":
        return cls(
            output.long_name, units_of(output.attrs()), output.span, None if output.units is AS_INPUT else 1
        )

    @classmethod
    def for_variable(cls, name: Hashable, attrs: Mapping[Any, Any]) -> "Scale":
        """That of our result of this name, unless it has been given other units."""
        own = cls(str(attrs.get("long_name", name)), units_of(attrs))
        if name not in derived():
            return own
        ours = cls.of(derived()[name])
        if "units" in attrs and own.units != ours.units:
            return own
        return ours._replace(title=own.title) if "long_name" in attrs else ours

    @property
    def colours(self) -> str:
        return "twilight" if self.span.cyclic else "RdBu_r" if self.span.signed else "viridis"

    @property
    def period(self) -> float:
        """0 unless it is cyclic."""
        return self.span.ends[1] - self.span.ends[0] if self.span.cyclic and self.span.ends else 0

    def quarters(self) -> np.ndarray | None:
        """The ticks of a cyclic scale."""
        return np.linspace(*self.span.ends, 5) if self.span.cyclic and self.span.ends else None

    def ends(self, values: np.ndarray) -> Ends:
        """Its own, or round ones that hold 99 % of the values."""
        if self.span.ends:
            return self.span.ends
        finite, unit = values[np.isfinite(values)].astype(float), self.unit or bulk(values)
        low, high = (np.quantile(finite, [0.005, 0.995]) / unit).round(4) if finite.size else (0, 1)
        locator = ticker.MaxNLocator(8, steps=[1, 2, 3, 5, 10])
        ticks = locator.tick_values(low * unit, max(high, low + LEAST_SPAN) * unit)
        low, high = float(ticks[0]), float(ticks[-1])
        return (-max(-low, high), max(-low, high)) if self.span.signed else (low, high)


@cache
def derived() -> dict[Hashable, Output]:
    """Our results that are one real number for each matrix, or one for each of its components."""
    outputs = (output for op in operations().values() for output in op.outputs())
    return {each.name: each for each in outputs if each.axes in ((), (COMPONENT,)) and not each.dtype}


def bulk(values: np.ndarray, share: float = 0.99) -> float:
    """A round number that this share of the finite values stays below in size; 1 if there is none."""
    sizes = np.abs(values[np.isfinite(values)])
    limit = float(np.quantile(sizes, share, method="higher") or sizes.max()) if sizes.size else 0
    if not limit:
        return 1.0
    decade = 10.0 ** np.floor(np.log10(limit))
    return next(
        float(f"{n * decade:.2g}") for n in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if n * decade >= 0.999 * limit
    )


def over_m00(matrices: np.ndarray, i: int, j: int) -> np.ndarray:
    """An element over m00, or m00 itself. So a matrix that was measured in part shows that part."""
    m00 = matrices[..., 0, 0].astype(float)
    if i or j:
        with np.errstate(all="ignore"):
            return _finite(matrices[..., i, j] / np.where(m00 > 0, _finite(m00), np.nan))
    empty = np.array(m00 == 0)
    empty[empty] = ~matrices[empty].any((-2, -1))
    return np.where(empty, np.nan, _finite(m00))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)
