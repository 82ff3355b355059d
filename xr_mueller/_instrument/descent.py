"""What the calibrations share: a fit at each point, and the verdict on it."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.operation import Output
from xr_mueller._engine import runner
from xr_mueller._errors import MuellerError, warn
from xr_mueller._instrument.states import place_of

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
