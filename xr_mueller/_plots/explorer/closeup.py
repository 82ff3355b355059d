"""All about one matrix."""

from typing import NamedTuple

import numpy as np

from xr_mueller._math.realizability import NONPHYSICAL
from xr_mueller._ops.decompositions import eigenvalues
from xr_mueller._ops.realizability import margin
from xr_mueller._ops.repair import repair
from xr_mueller._plots.explorer.subject import Subject
from xr_mueller._plots.explorer.survey import View, verdicts
from xr_mueller._plots.explorer.tiles import Place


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


def closeup(subject: Subject, view: View) -> Closeup:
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


def nearest_failure(subject: Subject, view: View, pixel: Place) -> Place:
    """A mark stands for all the pixels of a window, and a click on it is meant for one that has failed."""
    tolerance, failed = subject.tolerance(view.judgement), []
    for window in subject.tiles.cover(view.window):
        flags = verdicts(subject.read(view.judgement, view.place, window), view.judgement, tolerance)
        failed.append(np.argwhere(flags == NONPHYSICAL) + np.array([span.start for span in window.values()]))
    if not len(places := np.concatenate(failed)):
        return pixel
    nearest = places[np.abs(places - list(pixel.values())).sum(1).argmin()]
    return dict(zip(pixel, nearest.tolist(), strict=True))
