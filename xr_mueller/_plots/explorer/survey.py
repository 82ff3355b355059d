"""Going through a window tile by tile, for its counts and for as much of a picture as the screen can show."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import prod
from multiprocessing.pool import ThreadPool
from typing import Any, NamedTuple

import numpy as np

from xr_mueller._core.counts import tally
from xr_mueller._core.graphs import cells_met
from xr_mueller._errors import told
from xr_mueller._ops.realizability import status
from xr_mueller._options import thread_limit
from xr_mueller._plots.explorer.menu import menu
from xr_mueller._plots.explorer.subject import Judgement, Subject
from xr_mueller._plots.explorer.tiles import Place, Tile, Window
from xr_mueller._plots.reduce import VERDICTS, pooled

_PAUSE = 0.5  # seconds between two pictures of one that is not yet whole


class View(NamedTuple):
    """Along each dimension, there is room for so many values and so many marks. Without a quantity it only counts."""

    place: Place
    window: Window
    judgement: Judgement
    quantity: str | None = None
    reflection: bool = False
    room: tuple[tuple[int, int], ...] = ()

    @property
    def corner(self) -> Place:
        """The first pixel of the window."""
        return {dim: span.start for dim, span in self.window.items()}

    def values_of(self, matrices: np.ndarray, tol: Any) -> np.ndarray:
        """The quantity, with the options of this view."""
        quantity = menu()[str(self.quantity)]
        return quantity.of(matrices, tol, partial=self.judgement.partial, reflection=self.reflection)

    def cells(self, marks: bool) -> list[np.ndarray]:
        """Their edges. They are spread evenly, since a narrow last one could hide the pixels at the rim."""
        found = []
        for span, room in zip(self.window.values(), self.room, strict=False):
            count = min(len(span), room[marks])
            found.append(span.start + np.arange(count + 1) * len(span) // count)
        return found

    def samples(self) -> list[np.ndarray]:
        """The pixel that stands for each cell of values."""
        return [(edges[:-1] + edges[1:] - 1) // 2 for edges in self.cells(marks=False)]


@dataclass
class Picture:
    """`severity` and `counts` are in the order of the VERDICTS. Pixels that were not read are in neither."""

    view: View
    tolerance: float | str
    values: np.ndarray
    severity: np.ndarray
    counts: np.ndarray
    errors: list[str] = field(default_factory=list)
    whole: bool = False

    @property
    def total(self) -> int:
        return prod(map(len, self.view.window.values()))


class _Patch(NamedTuple):
    """Values, and the cells of the picture that they belong to."""

    cells: tuple[slice, ...]
    values: np.ndarray


class _Found(NamedTuple):
    """What a tile adds to the picture: its counts, with its marks and values if there is a quantity; or an error."""

    counts: np.ndarray | None = None
    patches: tuple[_Patch, _Patch] | None = None
    error: str | None = None


def verdicts(tile: Tile, judgement: Judgement, tolerance: float | str) -> np.ndarray:
    return np.asarray(status(tile.matrices, judgement.method, tile.tol(tolerance), partial=judgement.partial))


def survey(subject: Subject, view: View) -> Iterator[Picture | None]:
    """Now and then the picture so far, and last the whole. None in between, as a chance to stop."""
    tolerance, samples, marks = subject.tolerance(view.judgement), view.samples(), view.cells(marks=True)
    values = np.full([len(each) for each in samples], np.nan)
    severity = np.zeros([len(edges) - 1 for edges in marks], np.uint8)
    picture = Picture(view, tolerance, values, severity, np.zeros(len(VERDICTS), np.int64))

    def look(window: Window) -> list[_Found]:
        try:
            return [
                _pieces(subject.read(view.judgement, view.place, window), view, tolerance, samples, marks)
            ]
        except Exception as error:
            chunks = list(subject.tiles.cover(window, merged=False))
            return (
                [each for chunk in chunks for each in look(chunk)]
                if len(chunks) > 1
                else [_Found(error=told(error))]
            )

    due, windows = time.monotonic() + _PAUSE, list(subject.tiles.cover(view.window))
    # This pool's threads, unlike those of concurrent.futures, do not hold up the end of the process.
    with ThreadPool(min(len(windows), thread_limit())) as pool:
        for done, found in enumerate(pool.imap_unordered(look, windows), 1):
            for each in found:
                _add(picture, each)
            if late := time.monotonic() > due:
                due = time.monotonic() + _PAUSE
            if done < len(windows):
                yield _copied(picture) if late else None
    yield replace(picture, whole=True)


def _pieces(
    tile: Tile, view: View, tolerance: float | str, samples: list[np.ndarray], marks: list[np.ndarray]
) -> _Found:
    flags = verdicts(tile, view.judgement, tolerance)
    counts = tally(flags, flags=list(VERDICTS)).ravel()
    if view.quantity is None:
        return _Found(counts)
    marked, starts, shown, picks = [], [], [], []
    for span, edges, pixels in zip(tile.window.values(), marks, samples, strict=True):
        marked.append(cells := cells_met(edges, span))
        starts.append(np.maximum(edges[cells] - span.start, 0))
        shown.append(cells := slice(*pixels.searchsorted([span.start, span.stop])))
        picks.append(pixels[cells] - span.start)
    grid, tol = np.ix_(*picks), tile.tol(tolerance)
    values = view.values_of(tile.matrices[grid], tol[grid] if np.ndim(tol) else tol)
    return _Found(counts, (_Patch(tuple(marked), pooled(flags, starts)), _Patch(tuple(shown), values)))


def _add(picture: Picture, found: _Found) -> None:
    if found.error is not None:
        picture.errors.append(found.error)
    if found.counts is not None:
        picture.counts += found.counts
    if found.patches:
        marks, shown = found.patches
        picture.severity[marks.cells] = np.maximum(picture.severity[marks.cells], marks.values)
        picture.values[shown.cells] = shown.values


def _copied(picture: Picture) -> Picture:
    arrays: Any = {name: getattr(picture, name).copy() for name in ("values", "severity", "counts", "errors")}
    return replace(picture, **arrays)
