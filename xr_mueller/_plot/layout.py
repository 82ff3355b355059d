"""Make the panels of a figure, or take the user's, and fit the figure around what was drawn.

Sizes are in inches. A figure of ours has a fixed width, and its height follows from its panels.
"""

import math
import os
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from xr_mueller._core.formatting import format_for_matplotlib
from xr_mueller._errors import MuellerError
from xr_mueller._plot.options import FigureOptions

FIGURE_WIDTH_IN = 7.0  # the two columns of a journal's page
_MAX_PANEL_HEIGHT_IN = 4.5
_MAX_GRID_HEIGHT_IN = 7.0  # of all panels together, unless they would then be smaller than the next
_MIN_PANEL_HEIGHT_IN = 0.9
_MAX_LEGEND_COLUMNS = 3
_OVERHANG_IN = 0.06  # how much longer than its panel a label may be
_MIN_LINE_CHARS = 10
_MAX_WORD_CHARS = 20  # a longer word may be broken
# Journals refuse matplotlib's default, Type 3 fonts, and drawing programs cannot edit their text.
_TRUETYPE_RC_PARAMS: dict[Any, int] = {"pdf.fonttype": 42, "ps.fonttype": 42}


class MuellerFigure(Figure):
    """A figure that is saved with TrueType fonts, and that Jupyter shows only once."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # PdfPages embeds its fonts when it is closed, in the type that rcParams have then. The two types must agree.
        is_one_file = isinstance(fname, str | os.PathLike) or hasattr(fname, "write")
        with mpl.rc_context(_TRUETYPE_RC_PARAMS if is_one_file else {}):
            super().savefig(fname, **options)

    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        """Close the figure. Jupyter shows the value of a cell, and then every figure that is still open."""
        if "inline" in mpl.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


class PanelLayoutEngine(ConstrainedLayoutEngine):
    """A constrained layout that does not cut off the labels of panels with a fixed aspect.

    matplotlib measures the margins around such a panel after it has shrunk into its cell, and so finds them too small.
    Here each panel fills its cell while the margins are measured.
    """

    def execute(self, fig: Figure) -> Any:
        aspects = {ax: ax.get_box_aspect() for ax in fig.axes if ax.get_box_aspect() is not None}
        for ax in aspects:
            ax.set_box_aspect(None)
        try:
            return super().execute(fig)
        finally:
            for ax, aspect in aspects.items():
                ax.set_box_aspect(aspect)


@dataclass(frozen=True)
class PanelGrid:
    """The panels of a figure. The defaults apply to the user's own axes, whose layout is unknown."""

    axes: list[Axes]  # row by row
    options: FigureOptions
    n_columns: int = 1
    panel_width: float = 2.0  # an estimate, from which the number of ticks follows
    # The height of a panel over its width. With None, the figure keeps its height.
    aspect: float | None = None

    @property
    def figure(self) -> Figure:
        """The whole figure, also for axes in a subfigure."""
        figure = self.axes[0].get_figure(root=True)
        assert isinstance(figure, Figure)
        return figure

    @property
    def is_ours(self) -> bool:
        return self.options.ax is None

    @property
    def n_ticks(self) -> int:
        """The number of ticks that fit along the x axis of a panel."""
        return min(8, max(2, round(2 * self.panel_width)))

    def find_labelled_sides(self, ax: Axes) -> dict[str, bool]:
        """Return the keywords of `format_axes`. Only the outer panels of our own grid label their axes."""
        if not self.is_ours:
            return {"label_left": True, "label_bottom": True}
        row, column = _get_cell(ax)
        has_panel_below = any(other > row and column == below for other, below in map(_get_cell, self.axes))
        return {"label_left": column == 0, "label_bottom": not has_panel_below}

    def draw_legend(self, handles: Sequence[Artist], title: str | None = None, *, beside: int = 0) -> None:
        """Draw a legend below our own figure, or else at the user's axes with the index `beside`."""
        draw_legend(self.figure if self.is_ours else self.axes[beside], handles, title)

    def finish(self) -> Figure:
        """Add the letters, and fit our own figure to its contents."""
        if not self.is_ours:
            self._draw_letters()
            return self.figure
        self._fit_height()
        self._lay_out()
        wrap_labels(self.figure)
        self._draw_letters()
        self._fit_height()
        self._make_room_at_sides()
        return self.figure

    def _draw_letters(self) -> None:
        for ax, letter in zip(self.axes, self.options.list_letters(len(self.axes)), strict=False):
            ax.annotate(
                format_for_matplotlib(letter, 8),
                (0, 1),
                xycoords=partial(_find_panel_with_title, ax),
                xytext=(-1, 5),
                textcoords="offset points",
                ha="right",
                weight="bold",
                size=ax.title.get_fontproperties().get_size_in_points() + 1,
            )

    def _lay_out(self) -> ConstrainedLayoutEngine:
        engine = self.figure.get_layout_engine()
        assert isinstance(engine, ConstrainedLayoutEngine)
        engine.execute(self.figure)
        return engine

    def _fit_height(self) -> None:
        """Change the height of the figure so that the cells have the shape of the panels."""
        self._lay_out()
        if self.aspect is not None:
            cell_width, cell_height = _measure_cell(self.axes[0])
            n_rows = _get_cell(self.axes[-1])[0] + 1
            wanted_height = min(cell_width * self.aspect, _get_max_panel_height(n_rows))
            self.figure.set_figheight(self.figure.get_figheight() + n_rows * (wanted_height - cell_height))

    def _make_room_at_sides(self) -> None:
        """Narrow the grid if a text that cannot be broken reaches beyond the figure."""
        engine = self._lay_out()
        box, width = self.figure.get_tightbbox(), self.figure.get_figwidth()
        if box.x0 < 0 or box.x1 > width:
            # Narrower panels let their texts reach further out, so take more than is missing now.
            left, right = (1.5 * max(0, excess + 0.02) / width for excess in (-box.x0, box.x1 - width))
            engine.set(rect=(left, 0, 1 - left - right, 1))
            self._fit_height()


def take_user_grid(
    options: FigureOptions, count: int, hint: str, *, allow_extra: bool = True
) -> PanelGrid | None:
    """Return the first `count` of the user's axes, or None if there are none. Raise with `hint` on a wrong number.

    Call this before the data is loaded: it also checks that the letters suffice.
    """
    options.list_letters(count)
    ax = options.ax
    if ax is None:
        return None
    nested = list(ax.values()) if isinstance(ax, Mapping) else ax  # subplot_mosaic returns a dict
    axes = list(np.ravel(np.array(nested, dtype=object)))
    if not all(isinstance(item, Axes) for item in axes):
        raise MuellerError(f"ax is {ax!r:.60}. Give matplotlib axes, as plt.subplots makes them.")
    if len(axes) < count or (len(axes) > count and not allow_extra):
        panels = "1 panel" if count == 1 else f"{count} panels"
        raise MuellerError(f"This figure has {panels}, and ax holds {len(axes)}. {hint}.")
    return PanelGrid(axes[:count], options)


def take_user_panel(options: FigureOptions) -> PanelGrid | None:
    """Call `take_user_grid` for a figure with one panel."""
    return take_user_grid(options, 1, "Give one pair of axes", allow_extra=False)


def create_grid(
    options: FigureOptions,
    cells: Sequence[int],
    n_columns: int,
    aspect: float,
    title: str,
    *,
    gap: float = 0.1,
    margin: float = 0.6,
    max_width: float = FIGURE_WIDTH_IN,
) -> PanelGrid:
    """Create a figure with a panel in each of these `cells`, which count row by row.

    `gap` is the width that each panel needs beside itself, and `margin` the width that each row needs. `max_width`
    limits the figure unless the user has chosen its width.
    """
    n_rows = cells[-1] // n_columns + 1
    max_panel_width = _get_max_panel_height(n_rows) / max(aspect, 0.75)
    natural_width = n_columns * (max_panel_width + gap) + margin
    width = options.width or max(3.5, min(max_width, natural_width))
    panel_width = min((width - margin) / n_columns - gap, max_panel_width)
    # The height is generous, so that the first layout finds room for all labels.
    figure = create_figure(width, n_rows * (panel_width * aspect + 0.8) + 1.5, title)
    spec = figure.add_gridspec(n_rows, n_columns)
    return PanelGrid(
        [figure.add_subplot(spec[cell]) for cell in cells], options, n_columns, panel_width, aspect
    )


def create_figure(width: float, height: float, title: str) -> Figure:
    """Create a figure through pyplot, so that ``plt.show()`` opens it."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(width, height), layout=PanelLayoutEngine(), FigureClass=MuellerFigure)
    if title:
        _wrap_text(figure.suptitle(title), width - 0.1)
    return figure


def balance_columns(n_panels: int, max_columns: int) -> int:
    """Return the fewest columns that need no more rows than `max_columns` would.

    >>> balance_columns(7, 6), balance_columns(3, 6)
    (4, 3)
    """
    return math.ceil(n_panels / math.ceil(n_panels / max(1, max_columns)))


def draw_legend(
    parent: Figure | SubFigure | Axes, handles: Sequence[Artist], title: str | None = None
) -> None:
    """Draw a legend below a figure of ours, or on the user's axes. It goes beside an image, to hide no pixel."""
    if not handles:
        return
    # matplotlib hides labels that start with an underscore, unless they are passed separately.
    labels = [str(handle.get_label()) for handle in handles]
    if isinstance(parent, Axes):
        place: dict[str, Any] = (
            {"loc": "upper left", "bbox_to_anchor": (1, 1)} if parent.images else {"loc": "best"}
        )
        parent.legend(handles, labels, title=title, fontsize="x-small", title_fontsize="x-small", **place)
        return
    for n_columns in range(_MAX_LEGEND_COLUMNS, 0, -1):
        legend = parent.legend(handles, labels, title=title, loc="outside lower center", ncols=n_columns)
        if n_columns == 1 or legend.get_window_extent().width < 0.97 * parent.bbox.width:
            break
        legend.remove()
    for text in legend.get_texts():
        _wrap_text(text, parent.bbox.width / parent.dpi - 0.7)
    if isinstance(parent, Figure):
        parent.set_figheight(parent.get_figheight() + legend.get_window_extent().height / parent.dpi)


def wrap_labels(figure: Figure) -> None:
    """Break each title and axis label that is longer than its panel, and turn crowded ticks.

    The figure must have been laid out. That makes room for the thickness of a text, but not for its length.
    """
    for ax in figure.axes:
        cell_width, cell_height = _measure_cell(ax)
        panel_height = min(cell_height, cell_width * (ax.get_box_aspect() or math.inf))
        _wrap_text(ax.title, cell_width + _OVERHANG_IN)
        _wrap_text(ax.xaxis.label, cell_width + _OVERHANG_IN)
        for each in (ax, *ax.child_axes):  # a color bar is a child of its panel
            _wrap_text(each.yaxis.label, panel_height + _OVERHANG_IN)
        _turn_crowded_ticks(ax)


def _turn_crowded_ticks(ax: Axes) -> None:
    """Turn the labels of the x ticks upright if they touch each other."""
    low, high = sorted(ax.get_xlim())
    labels = [label for label in ax.get_xticklabels() if low <= label.get_position()[0] <= high]
    if any(label.get_rotation() for label in labels):
        return
    boxes = [label.get_window_extent().padded(1) for label in labels if label.get_text()]
    if any(first.overlaps(second) for first, second in pairwise(boxes)):
        ax.tick_params(axis="x", labelrotation=90)


def _measure_cell(ax: Axes) -> tuple[float, float]:
    """Return the width and the height that the layout has given to a panel. A panel with an aspect fills one."""
    fraction = ax.get_position(original=True)
    parent = ax.figure
    return fraction.width * parent.bbox.width / parent.dpi, fraction.height * parent.bbox.height / parent.dpi


def _wrap_text(text: Text, max_length: float) -> None:
    """Break a text into lines of at most this length, as far as its words allow."""
    lines = text.get_text().splitlines()
    if not lines:
        return
    longest_word = max(map(len, text.get_text().split()), default=0)
    # A break inside a word could split a formula, or part a dollar sign from its backslash.
    may_break_words = longest_word > _MAX_WORD_CHARS and "$" not in text.get_text()
    n_chars = max(map(len, lines))
    while n_chars > _MIN_LINE_CHARS:
        box = text.get_window_extent()
        length = (box.height if text.get_rotation() == 90 else box.width) / text.figure.dpi
        if length <= max_length:
            return
        n_chars = max(_MIN_LINE_CHARS, int(0.9 * n_chars))
        wrapper = textwrap.TextWrapper(n_chars, break_long_words=may_break_words, break_on_hyphens=False)
        text.set_text("\n".join(map(wrapper.fill, lines)))


def _find_panel_with_title(ax: Axes, renderer: RendererBase) -> Bbox:
    """Return the box of a panel on the screen, widened to the left if its title is wider."""
    left = min(ax.bbox.x0, ax.title.get_window_extent(renderer).x0 - 2) if ax.get_title() else ax.bbox.x0
    return Bbox.from_extents(left, ax.bbox.y0, ax.bbox.x1, ax.bbox.y1)


def _get_cell(ax: Axes) -> tuple[int, int]:
    """Return the row and the column of a panel in our own grid."""
    spec = ax.get_subplotspec()
    assert spec is not None
    return spec.rowspan.start, spec.colspan.start


def _get_max_panel_height(n_rows: int) -> float:
    return max(_MIN_PANEL_HEIGHT_IN, min(_MAX_PANEL_HEIGHT_IN, _MAX_GRID_HEIGHT_IN / n_rows))
