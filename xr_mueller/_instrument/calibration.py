"""What both calibrations use: an optimizer for many points at once, and the test that accepts or refuses a result.

Each point is calibrated on its own. Here the points lie along the first axis of every array.
"""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.operation import Output
from xr_mueller._engine import runner
from xr_mueller._errors import MuellerError, warn
from xr_mueller._instrument.states import format_point

DEFAULT_MISFIT = 0.1
CALIBRATION_MISFIT = Output(
    "misfit", "rms deviation of the calibration from its frames, relative to their level"
)

# The optimizer takes angles in units of this many degrees, so that a change of 1 is large and 1e-6 is negligible.
ANGLE_SCALE_DEG = 60.0
_MAX_ITERATIONS = 100
_CONVERGED_STEP = 1e-6  # a point has converged when no parameter changes by this much
_INITIAL_DAMPING = 1e-4  # relative to the mean diagonal element of the curvature


class QuadraticModel(NamedTuple):
    """The cost at each point, and its derivatives by the parameters. These two may have any common factor."""

    cost: np.ndarray  # (points,)
    gradient: np.ndarray  # (points, parameters)
    curvature: np.ndarray  # (points, parameters, parameters)


class Minimum(NamedTuple):
    """The result of `levenberg_marquardt`."""

    parameters: np.ndarray  # (points, parameters)
    cost: np.ndarray  # (points,)
    converged: np.ndarray  # (points,), bool


class Fault(NamedTuple):
    """One reason to refuse the calibration at a point."""

    cause: str  # completes the sentence "The calibration ..."
    hint: str  # the remedy, in whole sentences
    mask: np.ndarray  # True at the points that have this fault


def levenberg_marquardt(
    evaluate: Callable[[np.ndarray, np.ndarray], QuadraticModel], start: np.ndarray
) -> Minimum:
    """Minimize many small, independent problems at once, from `start` of shape (points, parameters).

    `evaluate(parameters, point_indices)` is called for the points that are still being worked on. The parameters must
    be scaled as `ANGLE_SCALE_DEG` describes. A point whose derivatives are not finite stops, and has not converged.
    """
    n_points, n_parameters = start.shape
    identity = np.eye(n_parameters)
    parameters = start.copy()
    active = np.arange(n_points)
    cost, gradient, curvature = evaluate(parameters, active)
    damping = np.full(n_points, _INITIAL_DAMPING)
    converged = np.zeros(n_points, bool)
    for _ in range(_MAX_ITERATIONS):
        active = active[np.isfinite(curvature[active]).all((1, 2)) & np.isfinite(gradient[active]).all(1)]
        trace = np.einsum("pii->p", curvature[active])
        # The two small constants keep the system regular when the damping or the curvature goes to zero.
        ridge = trace * (damping[active] + 1e-14) / n_parameters + 1e-300
        damped_curvature = curvature[active] + ridge[:, None, None] * identity
        step = -np.linalg.solve(damped_curvature, gradient[active, :, None])[..., 0]

        is_last_step = abs(step).max(1) < _CONVERGED_STEP
        converged[active] = is_last_step
        parameters[active[is_last_step]] += step[is_last_step]
        active = active[~is_last_step]
        if not active.size:
            break

        trial_parameters = parameters[active] + step[~is_last_step]
        trial = evaluate(trial_parameters, active)
        is_better = trial.cost < cost[active]
        improved = active[is_better]
        parameters[improved] = trial_parameters[is_better]
        cost[improved] = trial.cost[is_better]
        gradient[improved] = trial.gradient[is_better]
        curvature[improved] = trial.curvature[is_better]
        less_damping = damping[active] / 30
        more_damping = np.maximum(damping[active], _INITIAL_DAMPING) * 10
        damping[active] = np.where(is_better, less_damping, more_damping)
    return Minimum(parameters, cost, converged)


def calibrate_in_batches(
    calibrate_batch: Callable[[np.ndarray], tuple[np.ndarray, ...]], selected: np.ndarray, batch_size: int
) -> list[np.ndarray]:
    """Call `calibrate_batch(point_indices)` for the points in the mask `selected`, in batches that the threads share.

    Return each of its results for all points. A point that is not selected gets NaN, or False in a result of bools.
    """
    indices = np.flatnonzero(selected)
    if not indices.size:
        raise MuellerError(
            "No point has all its frames: each has a NaN or a saturated value, or no light. "
            "Check the frames, dark= and saturation=."
        )
    starts = range(0, len(indices), batch_size)
    batches: dict[int, tuple[np.ndarray, ...]] = {}

    def run_batch(start: int) -> None:
        with np.errstate(all="ignore"):
            batches[start] = calibrate_batch(indices[start : start + batch_size])

    runner.run_in_threads(run_batch, starts, runner.available_threads())
    results = []
    for parts in zip(*(batches[start] for start in starts), strict=True):
        fill_value = np.nan if parts[0].dtype.kind == "f" else False
        result = np.full((len(selected), *parts[0].shape[1:]), fill_value)
        result[indices] = np.concatenate(parts)
        results.append(result)
    return results


def check_max_misfit(misfit: object) -> None:
    """Raise unless the argument `misfit` is a positive number."""
    if isinstance(misfit, bool) or not (isinstance(misfit, Real) and float(misfit) > 0):
        raise MuellerError(
            f"misfit is {misfit!r}. Give the largest that is acceptable, as a fraction: 0.1, say."
        )


def find_misfit_fault(misfit: np.ndarray, max_misfit: float, hint: str) -> Fault:
    """Return the fault of the points whose misfit is too large, or NaN."""
    too_large = misfit[misfit > max_misfit]
    typical = np.median(too_large) if too_large.size else np.inf
    return Fault(
        cause=f"fits badly, with a misfit of about {typical:.2g} where {max_misfit:g} is allowed",
        hint=f"{hint} If the frames are that noisy, average them, or raise misfit=.",
        mask=~(misfit <= max_misfit),
    )


def accept_points(has_data: np.ndarray, faults: Sequence[Fault], points: xr.DataArray | None) -> np.ndarray:
    """Return the mask of the points that have data and no fault.

    Raise if at least half of the points with data have a fault, and warn if fewer do. The message names the most common
    fault; each point counts for the first of the `faults` that it has.

    `points` has the dimensions and labels for the message. Give None if `has_data` is only a sample of the points.
    Then no point is named, and there is no warning.
    """
    is_good = has_data.copy()
    failures = []
    for fault in faults:
        failures.append((fault, np.flatnonzero(is_good & fault.mask)))
        is_good &= ~fault.mask
    n_with_data = int(has_data.sum())
    n_failed = n_with_data - int(is_good.sum())
    if not n_failed:
        return is_good

    fault, failed_points = max(failures, key=lambda failure: len(failure[1]))
    is_refused = 2 * n_failed >= n_with_data
    if points is None or not points.ndim:
        message = f"The calibration {fault.cause}. {fault.hint}"
    else:
        consequence = "" if is_refused else ", which give no data"
        message = (
            f"The calibration fails at {n_failed:,} of {n_with_data:,} points{consequence}. For example, the "
            f"calibration{format_point(points, failed_points[0])} {fault.cause}. {fault.hint}"
        )
    if is_refused:
        raise MuellerError(message)
    if points is not None:
        warn(message)
    return is_good
