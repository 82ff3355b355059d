"""Fitting the five parameters of a dual rotating retarder to frames of air."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.operation import Output
from xr_mueller._engine import runner
from xr_mueller._errors import MuellerError, warn
from xr_mueller._instrument import reduction
from xr_mueller._instrument.inversion import Inversion
from xr_mueller._instrument.states import AXES, ENTRY, PARAMETERS, States, analyzer_of, generator_of, place_of
from xr_mueller._ops.diagnose import evenly

# ---
# What the calibrations share: a fit at each point, and the verdict on it.


DEFAULT_MISFIT = 0.1
MISFIT = Output("misfit", "rms deviation of the calibration from its frames, relative to their level")
STEP = 60.0  # degrees in a step of 1
_STEPS, _CLOSE = 100, 1e-6

Slope = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each point: the cost, and its gradient and curvature, of which only the ratio matters."""
Faults = Mapping[tuple[str, str], np.ndarray]
"""Where each cause, given with its cure, holds."""


def minimised(evaluate: Callable[[np.ndarray, np.ndarray], Slope], start: np.ndarray) -> Slope:
    """Levenberg and Marquardt's method, for many small problems at once. A step of 1 is large, and 1e-6 nothing.

    `evaluate` takes parameters and the numbers of their points. Gives the parameters, their cost, and whether
    they have converged.
    """
    best, active = start.copy(), np.arange(len(start))
    cost, gradient, curvature = evaluate(best, active)
    damping, converged, eye = np.full(len(best), 1e-4), np.zeros(len(best), bool), np.eye(best.shape[1])
    for _ in range(_STEPS):
        active = active[np.isfinite(curvature[active]).all((1, 2)) & np.isfinite(gradient[active]).all(1)]
        size = np.einsum("pii->p", curvature[active]) * (damping[active] + 1e-14) / len(eye) + 1e-300
        step = -np.linalg.solve(curvature[active] + size[:, None, None] * eye, gradient[active, :, None])[
            ..., 0
        ]
        converged[active] = close = abs(step).max(1) < _CLOSE
        best[active[close]] += step[close]
        active, step = active[~close], step[~close]
        if not active.size:
            break
        found = evaluate(trial := best[active] + step, active)
        better = found[0] < cost[active]
        for kept, new in zip((best, cost, gradient, curvature), (trial, *found), strict=True):
            kept[active[better]] = new[better]
        damping[active] = np.where(better, damping[active] / 30, np.maximum(damping[active], 1e-4) * 10)
    return best, cost, converged


def piecewise(
    work: Callable[[np.ndarray], tuple[Any, ...]], known: np.ndarray, size: int
) -> list[np.ndarray]:
    """Do the work for the numbers of the points that are `known`, a few at a time. The others get NaN or False."""
    if not (numbers := np.flatnonzero(known)).size:
        raise MuellerError(
            "No point has all its frames: each has a NaN or a saturated value, or no light. "
            "Check the frames, dark= and saturation=."
        )
    done: dict[int, tuple[Any, ...]] = {}

    def one(start: int) -> None:
        with np.errstate(all="ignore"):
            done[start] = work(numbers[start : start + size])

    runner.share(one, starts := range(0, len(numbers), size), runner.available())
    results = []
    for parts in zip(*(done[start] for start in starts), strict=True):
        blank = np.nan if parts[0].dtype.kind == "f" else False
        results.append(np.full((len(known), *parts[0].shape[1:]), blank))
        results[-1][numbers] = np.concatenate(parts)
    return results


def check_misfit(misfit: Any) -> None:
    if isinstance(misfit, bool) or not (isinstance(misfit, Real) and float(misfit) > 0):
        raise MuellerError(
            f"misfit is {misfit!r}. Give the largest that is acceptable, as a fraction: 0.1, say."
        )


def misfit_fault(found: np.ndarray, most: float, cure: str) -> Faults:
    bad = ~(found <= most)
    typical = np.median(found[found > most]) if (found > most).any() else np.inf
    cause = f"fits badly, with a misfit of about {typical:.2g} where {most:g} is allowed"
    return {(cause, f"{cure} If the frames are that noisy, average them, or raise misfit=."): bad}


def accepted(known: np.ndarray, faults: Faults, points: xr.DataArray | None) -> np.ndarray:
    """Where the calibration is good. If that is not most of the `known` points, it is refused.

    Without `points` they are a sample, and nothing is said unless it is refused.
    """
    good, counts = known.copy(), {}
    for fault, holds in faults.items():
        counts[fault] = np.flatnonzero(good & holds)
        good &= ~holds
    (cause, cure), places = max(counts.items(), key=lambda item: len(item[1]))
    if not (failed := int(known.sum() - good.sum())):
        return good
    refused, count = 2 * failed >= known.sum(), f"{failed:,} of {known.sum():,} points"
    if points is None or not points.ndim:
        told = f"The calibration {cause}. {cure}"
    else:
        lost = "" if refused else ", which give no data"
        told = f"The calibration fails at {count}{lost}. That{place_of(points, places[0])} {cause}. {cure}"
    if refused:
        raise MuellerError(told)
    if points is not None:
        warn(told)
    return good


# ---
# Fitting the five parameters of a dual rotating retarder to frames of air.


_NUDGE = 1e-7
_AT_ONCE = 2**15  # values
_SAMPLE, _RETRIED = 32, 256  # points on which all starts are tried: at first, and of those that fail
_SURE = 0.01  # a residual at which no other start is tried
# Air looks the same with both retarders turned by 90°, so these offsets reach every case.
_OTHER_STARTS = [np.array([0, 0, *offsets]) for offsets in product((0, 45), (0, 45, 90, 135), (0, 60, 120))]
_CHECK = (
    "Check that the frames show air alone and are in the order of the angles, and give their dark signal."
)

Angles = tuple[np.ndarray, np.ndarray]


def fitted(
    ds: xr.Dataset, states: States, inversion: Inversion, frames: Any, dark: Any, saturation: Any, most: float
) -> xr.Dataset:
    """The `PARAMETERS` and the misfit at each point of the frames. `ds` describes the instrument so far."""
    air = reduction.intensities(frames, states.frames, dark, saturation, states.points.dims)
    numbers = reduction.numbered(air, states.frames).ravel()
    points = air.isel(dict.fromkeys(states.dims, 0), drop=True)
    table = reduction.table_for(states, reduction.cube_of(air, states.dims))
    starts = table.set_dims({**points.sizes, ENTRY: 5}).transpose(*points.dims, ENTRY).values.reshape(-1, 5)
    starts = np.where(np.isfinite(starts), starts, np.nanmedian(states.table.values.reshape(-1, 5), 0))
    first, second = (xr.broadcast(ds[name], states.frames)[0].transpose(*states.dims).values for name in AXES)
    angles = first.ravel(), second.ravel()
    values = air.values.reshape(points.size, len(numbers))[:, np.argsort(numbers)]
    known = np.isfinite(values).all(1) & (values.sum(1) > 0)

    def fit(among: np.ndarray, shifts: list[np.ndarray]) -> list[np.ndarray]:
        def work(piece: np.ndarray) -> tuple[np.ndarray, ...]:
            parameters, residual, converged, chosen = _best_of(angles, values[piece], starts[piece], shifts)
            # Stray light, say, leaves small residuals: it shows in the matrix that air then has.
            m = inversion.solved(parameters, values[piece])
            distance = np.sqrt(((m / m[:, :1, :1] - np.eye(*inversion.shape)) ** 2).mean((1, 2)))
            weak = np.isnan(distance) | ~_is_definite(angles, parameters)
            return parameters, chosen, np.fmax(residual, distance), weak, converged

        return piecewise(work, among, _AT_ONCE // len(numbers) + 1)

    # Only the starts that help in a sample are tried everywhere, and what is hopeless is refused at once.
    found = fit(sample := _some(known, _SAMPLE), _OTHER_STARTS)
    if (rest := known & ~sample).any():
        if not (found[2] <= most).any():
            accepted(sample, _faults(most, *found[2:]), None)
        helped = [_OTHER_STARTS[int(k)] for k in sorted({0, *found[1][found[2] <= most]})]
        _update(found, rest, fit(rest, helped))
        if (again := _some(rest & ~(found[2] <= most), _RETRIED)).any():
            _update(found, again, fit(again, _OTHER_STARTS))
    parameters, _, misfit, *_ = found
    parameters[~accepted(known, _faults(most, *found[2:]), points)] = np.nan
    results = dict(zip(PARAMETERS, parameters.T, strict=True)) | {MISFIT.name: misfit}
    return xr.Dataset({k: (points.dims, v.reshape(points.shape)) for k, v in results.items()}, points.coords)


def _some(among: np.ndarray, most: int) -> np.ndarray:
    chosen = np.zeros_like(among)
    chosen[np.flatnonzero(among)[evenly(among.sum(), most)]] = True
    return chosen


def _update(found: list[np.ndarray], among: np.ndarray, new: list[np.ndarray]) -> None:
    for old, better in zip(found, new, strict=True):
        old[among] = better[among]


def _faults(most: float, misfit: np.ndarray, weak: np.ndarray, converged: np.ndarray) -> Faults:
    return {
        **misfit_fault(misfit, most, _CHECK),
        ("finds a retardance near 0° or 180°, or has frames that determine too little", _CHECK): weak,
        ("did not converge", f"Start from values nearer to the true ones. {_CHECK}"): ~converged,
    }


def _best_of(
    angles: Angles, values: np.ndarray, starts: np.ndarray, shifts: list[np.ndarray]
) -> tuple[Any, ...]:
    """The parameters, the rms residual over the mean, whether it converged, and which start gave them."""
    values = values / values.mean(1, keepdims=True)
    best = [*_descended(angles, values, starts), np.zeros(len(values))]
    if len(shifts) > 1 and (unsure := np.flatnonzero(~(best[1] <= _SURE))).size:
        others = np.concatenate([starts[unsure] + shift for shift in shifts[1:]])
        tried = _descended(angles, np.tile(values[unsure], (len(shifts) - 1, 1)), others)
        for k, found in enumerate(zip(*(np.split(each, len(shifts) - 1) for each in tried), strict=True), 1):
            better = found[1] < 0.99 * best[1][unsure]
            for kept, new in zip(best, (*found, np.full(len(unsure), k)), strict=True):
                kept[unsure[better]] = new[better]
    return _nearest_alike(best[0], starts), *best[1:]


def _descended(angles: Angles, values: np.ndarray, starts: np.ndarray) -> Slope:
    found, cost, converged = minimised(partial(_slope, angles, values), starts / STEP)
    return found * STEP, np.nan_to_num(np.sqrt(cost / values.shape[1]), nan=np.inf), converged


def _model(angles: Angles, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """I = a · g, and its derivatives along a last axis."""
    dot = partial(np.einsum, "pki,pki->pk")
    g, a = generator_of(angles[0], parameters), analyzer_of(angles[1], parameters)
    nudged = [
        dot(generator_of(angles[0], moved), a)
        if name.startswith("gen")
        else dot(g, analyzer_of(angles[1], moved))
        for name, moved in zip(PARAMETERS, parameters + STEP * _NUDGE * np.eye(5)[:, None], strict=True)
    ]
    return (model := dot(g, a)), (np.stack(nudged, -1) - model[..., None]) / _NUDGE


def _projected(angles: Angles, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same at unit length, since the intensity is free."""
    model, slopes = _model(angles, parameters)
    length = np.linalg.norm(model, axis=1, keepdims=True)
    model, slopes = model / length, slopes / length[..., None]
    return model, slopes - model[..., None] * (model[:, None] @ slopes)


def _slope(angles: Angles, values: np.ndarray, steps: np.ndarray, which: np.ndarray) -> Slope:
    model, slopes = _projected(angles, steps * STEP)
    intensity = (model * values[which]).sum(1, keepdims=True)
    residuals, slopes = intensity * model - values[which], intensity[..., None] * slopes
    return (residuals**2).sum(1), (residuals[:, None] @ slopes)[:, 0], slopes.mT @ slopes


def _is_definite(angles: Angles, parameters: np.ndarray) -> np.ndarray:
    """Whether the frames tell all five: a change of 60° in any way must alter them by 1 %."""
    slopes = np.nan_to_num(_projected(angles, parameters)[1])
    return np.linalg.eigvalsh(slopes.mT @ slopes)[:, 0] > 0.01**2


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
