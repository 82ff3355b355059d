"""The figure itself, its type sizes and its colours."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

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
    # Users' names are escaped for mathtext, not for TeX.
    "text.usetex": False,
    "text.parse_math": True,
}


@contextmanager
def style() -> Iterator[None]:
    """Our sizes for what is made within, on top of the user's own settings."""
    # Not rc_context, which would also undo what Jupyter sets up with the first figure.
    before = {key: mpl.rcParams[key] for key in _STYLE}
    mpl.rcParams.update(_STYLE)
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


def line_colours(count: int) -> list[Any]:
    if count <= len(LINE_COLOURS):
        return list(LINE_COLOURS[:count])
    return [mpl.colormaps["viridis"](0.9 * k / (count - 1)) for k in range(count)]
