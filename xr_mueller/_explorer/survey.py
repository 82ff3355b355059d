"""Going through a window tile by tile, for its counts and for as much of a picture as the screen can show."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product
from math import prod
from multiprocessing.pool import ThreadPool
from typing import Any, NamedTuple

import numpy as np

from xr_mueller._core.counts import count_flags
from xr_mueller._core.graphs import cells_met
from xr_mueller._core.operation import SIGNED, Operation
from xr_mueller._errors import format_error
from xr_mueller._explorer.model import ExplorerModel, Judgement, Place, Tile, Window
from xr_mueller._math.realizability import NONPHYSICAL
from xr_mueller._ops import additions, derive
from xr_mueller._ops.decompositions import eigenvalues
from xr_mueller._ops.realizability import MARGIN, margin, status
from xr_mueller._ops.repair import repair
from xr_mueller._options import thread_limit
from xr_mueller._plot.data import VERDICTS, pooled
from xr_mueller._plot.scales import Scale, over_m00

# ---
# The quantities that the explorer offers.


M00 = "m00"


class Quantity(NamedTuple):
    """`of` takes matrices, their tolerance, and the options `partial` and `reflection`."""

    group: str
    scale: Scale
    of: Callable[..., np.ndarray]
    reflects: bool = False


def _element(i: int, j: int, matrices: np.ndarray, tol: Any, **_: bool) -> np.ndarray:
    return over_m00(matrices, i, j)


def _margin(matrices: np.ndarray, tol: Any, partial: bool, **_: bool) -> np.ndarray:
    return margin(matrices, partial=partial)


def _eigenvalue(k: int, matrices: np.ndarray, tol: Any, **_: bool) -> np.ndarray:
    return eigenvalues(matrices)[..., k]


def _derived(op: Operation, name: str, matrices: np.ndarray, tol: Any, **options: bool) -> np.ndarray:
    return derive(op, matrices, tol, **options)[name]


@cache
def menu() -> dict[str, Quantity]:
    found = {}
    for i, j in product(range(4), repeat=2):
        scale = Scale(f"m{i}{j} / m00", "", SIGNED, 1) if i or j else Scale(M00, "")
        found[f"m{i}{j}"] = Quantity("elements", scale, partial(_element, i, j))
    found[MARGIN.name] = Quantity(
        "eigenvalues", Scale.of(MARGIN)._replace(title="margin, λ min / m00"), _margin
    )
    for k in range(4):
        found[f"eigenvalue {k}"] = Quantity(
            "eigenvalues", Scale(f"eigenvalue {k}", ""), partial(_eigenvalue, k)
        )
    for op in additions().values():
        for output in op.outputs():
            of = partial(_derived, op, output.name)
            found[output.name] = Quantity(op.name, Scale.of(output), of, "reflection" in op.options)
    return found


# ---
# Going through a window tile by tile, for its counts and for as much of a picture as the screen can show.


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


def survey(subject: ExplorerModel, view: View) -> Iterator[Picture | None]:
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
                else [_Found(error=format_error(error))]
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
    counts = count_flags(flags, flags=list(VERDICTS)).ravel()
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


# ---
# All about one matrix.


class Closeup(NamedTuple):
    """`value` is that of the view's quantity. Only a nonphysical matrix differs from the one that is `repaired`."""

    view: View
    matrix: np.ndarray
    verdict: int
    tol: float
    margin: float
    eigenvalues: np.ndarray
    repaired: np.ndarray
    value: float


def closeup(subject: ExplorerModel, view: View) -> Closeup:
    """Of the one pixel in the window."""
    tile, judgement = subject.read(view.judgement, view.place, view.window), view.judgement
    tolerance = subject.tolerance(judgement)
    matrices, tol = tile.matrices.reshape(1, 4, 4), np.reshape(tile.tol(tolerance), 1)
    verdict = verdicts(tile, judgement, tolerance).item()
    return Closeup(
        view,
        matrices[0],
        verdict,
        tol.item(),
        margin(matrices, partial=judgement.partial).item(),
        eigenvalues(matrices)[0],
        repair(matrices, tol=tol)[0] if verdict == NONPHYSICAL else matrices[0],
        view.values_of(matrices, tol).item(),
    )


def nearest_failure(subject: ExplorerModel, view: View, pixel: Place) -> Place:
    """A mark stands for all the pixels of a window, and a click on it is meant for one that has failed."""
    tolerance, failed = subject.tolerance(view.judgement), []
    for window in subject.tiles.cover(view.window):
        flags = verdicts(subject.read(view.judgement, view.place, window), view.judgement, tolerance)
        failed.append(np.argwhere(flags == NONPHYSICAL) + np.array([span.start for span in window.values()]))
    if not len(places := np.concatenate(failed)):
        return pixel
    nearest = places[np.abs(places - list(pixel.values())).sum(1).argmin()]
    return dict(zip(pixel, nearest.tolist(), strict=True))
