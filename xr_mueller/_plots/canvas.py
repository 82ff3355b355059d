"""The figure itself, its type sizes and its colours."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xr_mueller._errors import MuellerError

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
