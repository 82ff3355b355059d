"""Fitting the five parameters of a dual rotating retarder to frames of air."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._instrument import descent, matching
from xr_mueller._instrument.inversion import Inversion
from xr_mueller._instrument.rotating import AXES, PARAMETERS, analyzer_of, generator_of
from xr_mueller._instrument.states import ENTRY, States

_UNIT = 60.0  # degrees in a step of 1
_NUDGE = 1e-7
_AT_ONCE = 2**15  # values
_SAMPLE = 32  # points, on which the starts are tried
_SURE = 0.01  # a misfit at which no other start is tried
# Air looks the same with both retarders turned by 90°, so these offsets reach every case.
_OTHER_STARTS = [np.array([0, 0, *offsets]) for offsets in product((0, 45), (0, 45, 90, 135), (0, 60, 120))]
_CHECK = (
    "Check that the frames show air alone, are in the order of the angles, and have their dark signal off."
)

Angles = tuple[np.ndarray, np.ndarray]
Fit = tuple[np.ndarray, np.ndarray, np.ndarray]


def fitted(
    ds: xr.Dataset, states: States, inversion: Inversion, frames: Any, dark: Any, saturation: Any, most: float
) -> xr.Dataset:
    """The `PARAMETERS` and the misfit at each point of the frames. `ds` describes the instrument so far."""
    air = matching.intensities(frames, states.frames, dark, saturation, states.points.dims)
    numbers = matching.numbered(air, states.frames).ravel()
    points = air.isel(dict.fromkeys(states.dims, 0), drop=True)
    table = matching.table_for(states, matching.cube_of(air, states.dims))
    starts = table.set_dims({**points.sizes, ENTRY: 5}).transpose(*points.dims, ENTRY).values.reshape(-1, 5)
    starts = np.where(np.isfinite(starts), starts, np.nanmedian(states.table.values.reshape(-1, 5), 0))
    first, second = (xr.broadcast(ds[name], states.frames)[0].transpose(*states.dims).values for name in AXES)
    angles = first.ravel()[numbers], second.ravel()[numbers]

    values = air.values.reshape(points.size, len(numbers))
    known = np.isfinite(values).all(1) & (values.sum(1) > 0)

    def fit(among: np.ndarray, shifts: list[np.ndarray]) -> tuple[list[np.ndarray], descent.Faults]:
        work = partial(_best_of, angles, values, starts, shifts)
        found = parameters, misfit, converged, _ = descent.piecewise(
            work, among, _AT_ONCE // len(numbers) + 1
        )
        weak = np.zeros(len(among), bool)
        weak[among] = ~inversion.determines(parameters[among]) | ~_is_definite(angles, parameters[among])
        return found, {
            **descent.misfit_fault(misfit, most, _CHECK),
            ("finds a retardance near 0° or 180°, with which the states determine too little", _CHECK): weak,
            ("did not converge", f"Start from values nearer to the true ones. {_CHECK}"): ~converged,
        }

    shifts = _OTHER_STARTS
    if known.sum() > _SAMPLE:
        # Only the starts that help somewhere are tried everywhere, and what is hopeless is refused at once.
        sample = np.zeros_like(known)
        sample[np.flatnonzero(known)[np.linspace(0, known.sum() - 1, _SAMPLE).astype(int)]] = True
        (_, misfit, _, chosen), faults = fit(sample, shifts)
        if np.logical_or.reduce(list(faults.values()))[sample].all():
            descent.accepted(sample, faults, None)
        shifts = [shifts[int(k)] for k in sorted({0, *chosen[misfit <= most]})]
    (parameters, misfit, *_), faults = fit(known, shifts)
    parameters[~descent.accepted(known, faults, points)] = np.nan
    results = dict(zip(PARAMETERS, parameters.T, strict=True)) | {descent.MISFIT.name: misfit}
    return xr.Dataset({k: (points.dims, v.reshape(points.shape)) for k, v in results.items()}, points.coords)


def _best_of(
    angles: Angles, values: np.ndarray, starts: np.ndarray, shifts: list[np.ndarray], numbers: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The parameters, the misfit, whether it converged, and which start gave them."""
    values, starts = values[numbers] / values[numbers].mean(1, keepdims=True), starts[numbers]
    best = starts.copy(), np.full(len(values), np.inf), np.zeros(len(values), bool), np.zeros(len(values))
    for k, shift in enumerate(shifts):
        if not (open_ := np.flatnonzero(~(best[1] <= _SURE))).size:
            break
        evaluate: Callable[..., descent.Slope] = partial(_slope, angles, values[open_])
        found, cost, converged = descent.minimised(evaluate, (starts[open_] + shift) / _UNIT)
        misfit = np.sqrt(cost / values.shape[1])
        better = misfit < 0.99 * best[1][open_]
        for kept, new in zip(best, (found * _UNIT, misfit, converged, np.full(len(found), k)), strict=True):
            kept[open_[better]] = new[better]
    return _nearest_alike(best[0], starts), *best[1:]


def _model(angles: Angles, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """I = a · g, and its derivatives along a last axis."""
    dot = partial(np.einsum, "pki,pki->pk")
    g, a = generator_of(angles[0], parameters), analyzer_of(angles[1], parameters)
    nudged = [
        dot(generator_of(angles[0], moved), a)
        if name.startswith("gen")
        else dot(g, analyzer_of(angles[1], moved))
        for name, moved in zip(PARAMETERS, parameters + _UNIT * _NUDGE * np.eye(5)[:, None], strict=True)
    ]
    return (model := dot(g, a)), (np.stack(nudged, -1) - model[..., None]) / _NUDGE


def _projected(angles: Angles, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same at unit length, since the intensity is free."""
    model, slopes = _model(angles, parameters)
    length = np.linalg.norm(model, axis=1, keepdims=True)
    model, slopes = model / length, slopes / length[..., None]
    return model, slopes - model[..., None] * (model[:, None] @ slopes)


def _slope(angles: Angles, values: np.ndarray, steps: np.ndarray, which: np.ndarray) -> descent.Slope:
    model, slopes = _projected(angles, steps * _UNIT)
    intensity = (model * values[which]).sum(1, keepdims=True)
    residuals, slopes = intensity * model - values[which], intensity[..., None] * slopes
    return (residuals**2).sum(1), (residuals[:, None] @ slopes)[:, 0], slopes.mT @ slopes


def _is_definite(angles: Angles, parameters: np.ndarray) -> np.ndarray:
    """Whether the frames tell all five: a change of 60° in any way must alter them by 1 %."""
    told = []
    for piece in np.array_split(parameters, len(parameters) * len(angles[0]) // _AT_ONCE + 1):
        slopes = np.nan_to_num(_projected(angles, piece)[1])
        told.append(np.linalg.eigvalsh(slopes.mT @ slopes)[:, 0] > 0.01**2)
    return np.concatenate(told)


def _nearest_alike(found: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Of the parameters that air cannot tell apart, those nearest to the start.

    A retarder stays the same if its retardance changes sign and it is turned by 90°. Turning both without that
    swaps left and right, which air does not show.
    """
    periods, changes = np.array([360, 360, 180, 180, 180]), []
    for first, second, both in product((0, 1), repeat=3):
        signs, turns = [1 - 2 * first, 1 - 2 * second, 1, 1, 1], [0, 0, first + both, second + both, 0]
        changes.append((found * signs + 90 * np.array(turns) - start + periods / 2) % periods - periods / 2)
    nearest = ((np.array(changes) / periods) ** 2).sum(-1).argmin(0)
    return start + np.array(changes)[nearest, np.arange(len(found))]
