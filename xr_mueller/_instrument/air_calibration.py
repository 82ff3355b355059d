"""Fit the five parameters of a dual rotating retarder to frames of air.

Air has M = 1, so a frame records I = s · a · g. The intensity s of the source is unknown, and is eliminated: for any
parameters, the best s follows from a projection. The cost has local minima. So the fit starts from the instrument's
present parameters, and if that fits badly, also from those with shifted offsets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.chunking import spread_indices
from xr_mueller._instrument import matching
from xr_mueller._instrument.calibration import (
    ANGLE_SCALE_DEG,
    CALIBRATION_MISFIT,
    Fault,
    QuadraticModel,
    accept_points,
    calibrate_in_batches,
    find_misfit_fault,
    levenberg_marquardt,
)
from xr_mueller._instrument.inversion import Inversion
from xr_mueller._instrument.matching import CameraLevels, Frames
from xr_mueller._instrument.states import (
    ENTRY_DIM,
    RETARDER_AXES,
    RETARDER_PARAMETERS,
    SidePair,
    States,
    analyzer_vectors,
    generator_vectors,
)

_N_PARAMETERS = len(RETARDER_PARAMETERS)
_PARAMETER_PERIODS_DEG = np.array([360, 360, 180, 180, 180])
_FINITE_DIFFERENCE_STEP = 1e-7  # in units of `ANGLE_SCALE_DEG`
_BATCH_FRAME_VALUES = 2**15  # of all points that are fitted together
_MAX_PILOT_POINTS = 32  # on which all starts are tried first
_MAX_RETRIED_POINTS = 256  # of the other points that fit badly, on which all starts are tried at the end
_GOOD_RESIDUAL = 0.01  # if the first start reaches this, no other start is tried
_MIN_SENSITIVITY = 0.01  # by which any change of the parameters by `ANGLE_SCALE_DEG` must alter the frames

# What is added to the parameters for each start. The first adds nothing. Air looks the same with both retarders
# turned by 90°, so these offsets of the generator, the analyzer and the polarizer reach every case.
_START_SHIFTS = [np.array([0, 0, *offsets]) for offsets in product((0, 45), (0, 45, 90, 135), (0, 60, 120))]

_CHECK_AIR_HINT = (
    "Check that the frames show air alone and are in the order of the angles, and give their dark signal."
)


class _Attempt(NamedTuple):
    """The fit from one start, at each point."""

    parameters: np.ndarray  # the `RETARDER_PARAMETERS` in degrees, along the last axis
    residual: np.ndarray  # the rms residual over the mean of the frames; infinite if the fit has failed
    converged: np.ndarray  # bool


class _AirFit(NamedTuple):
    """The best fit from several starts, at each point."""

    parameters: np.ndarray  # the `RETARDER_PARAMETERS` in degrees, along the last axis
    # The index of the start that gave the parameters. It is a float, and NaN at a point without a fit.
    start_index: np.ndarray
    misfit: np.ndarray  # as `Polarimeter.calibrate_air` defines it
    # True if the frames leave a parameter open, or the states determine too little.
    is_underdetermined: np.ndarray
    converged: np.ndarray  # bool

    def update(self, selected: np.ndarray, other: "_AirFit") -> None:
        """Take the results of the other fit at the points in the mask `selected`."""
        for array, other_array in zip(self, other, strict=True):
            array[selected] = other_array[selected]

    def find_faults(self, max_misfit: float) -> list[Fault]:
        """Return the reasons to refuse a point, in the order in which they are checked."""
        return [
            find_misfit_fault(self.misfit, max_misfit, _CHECK_AIR_HINT),
            Fault(
                "finds a retardance near 0° or 180°, or has frames that determine too little",
                _CHECK_AIR_HINT,
                self.is_underdetermined,
            ),
            Fault(
                "did not converge",
                f"Start from values nearer to the true ones. {_CHECK_AIR_HINT}",
                ~self.converged,
            ),
        ]


@dataclass(frozen=True)
class _AirProblem:
    """The data of the fit at all points."""

    angles: SidePair  # of the two retarders in each frame, in degrees
    frames: np.ndarray  # (points, frames), in the order of the angles
    starts: np.ndarray  # (points, parameters): the instrument's present parameters
    inversion: Inversion  # reduces the frames with the fitted parameters

    def fit(self, selected: np.ndarray, shifts: Sequence[np.ndarray]) -> _AirFit:
        """Fit the points in the mask `selected`, from the starts that these `_START_SHIFTS` give."""
        batch_size = _BATCH_FRAME_VALUES // self.frames.shape[1] + 1
        return _AirFit(*calibrate_in_batches(partial(self._fit_batch, shifts), selected, batch_size))

    def _fit_batch(self, shifts: Sequence[np.ndarray], indices: np.ndarray) -> _AirFit:
        """Fit the points with these indices, and measure how good the result is."""
        frames = self.frames[indices]
        starts = self.starts[indices]
        best, start_index = _try_starts(self.angles, frames, starts, shifts)
        parameters = _find_nearest_equivalent(best.parameters, starts)
        # Some errors, such as stray light, leave small residuals. They show in the matrix that air then reduces to.
        m = self.inversion.solve_in_numpy(parameters, frames)
        matrix_error = np.sqrt(((m / m[:, :1, :1] - np.eye(*self.inversion.shape)) ** 2).mean((1, 2)))
        is_underdetermined = np.isnan(matrix_error) | ~_determines_all_parameters(self.angles, parameters)
        misfit = np.fmax(best.residual, matrix_error)
        return _AirFit(parameters, start_index, misfit, is_underdetermined, best.converged)


def calibrate_on_air(
    ds: xr.Dataset,
    states: States,
    inversion: Inversion,
    frames: Frames,
    levels: CameraLevels,
    max_misfit: float,
) -> xr.Dataset:
    """Return the `RETARDER_PARAMETERS` and the misfit at each point of the frames.

    `ds`, `states` and `inversion` are those of the instrument before the calibration. The parameters are NaN at a
    point that has no data or is not accepted.
    """
    air = matching.load_intensities(frames, states.frame_numbers, levels, states.points.dims)
    frame_numbers = matching.match_frames(air, states.frame_numbers).ravel()
    points = air.isel(dict.fromkeys(states.dims, 0), drop=True)
    values = air.values.reshape(points.size, len(frame_numbers))[:, np.argsort(frame_numbers)]
    problem = _AirProblem(_get_frame_angles(ds, states), values, _find_starts(states, air, points), inversion)
    has_data = np.isfinite(values).all(1) & (values.sum(1) > 0)

    fit = _fit_all_points(problem, has_data, max_misfit)
    is_accepted = accept_points(has_data, fit.find_faults(max_misfit), points)
    fit.parameters[~is_accepted] = np.nan
    results = dict(zip(RETARDER_PARAMETERS, fit.parameters.T, strict=True)) | {
        CALIBRATION_MISFIT.name: fit.misfit
    }
    variables = {name: (points.dims, result.reshape(points.shape)) for name, result in results.items()}
    return xr.Dataset(variables, points.coords)


def _get_frame_angles(ds: xr.Dataset, states: States) -> SidePair:
    """Return the angle of each retarder in each frame, in the order of the frame numbers."""
    angles = []
    for name in RETARDER_AXES:
        axis, _ = xr.broadcast(ds[name], states.frame_numbers)
        angles.append(axis.transpose(*states.dims).values.ravel())
    return SidePair(*angles)


def _find_starts(states: States, air: xr.DataArray, points: xr.DataArray) -> np.ndarray:
    """Return the instrument's parameters at each of the `points` of the frames, of shape (points, parameters).

    A parameter that is NaN, as after a calibration that failed there, is replaced by its median.
    """
    table = matching.align_table(states, matching.make_frames_cube(air, states.dims))
    table = table.set_dims({**points.sizes, ENTRY_DIM: _N_PARAMETERS}).transpose(*points.dims, ENTRY_DIM)
    starts = table.values.reshape(-1, _N_PARAMETERS)
    medians = np.nanmedian(states.table.values.reshape(-1, _N_PARAMETERS), 0)
    return np.where(np.isfinite(starts), starts, medians)


def _fit_all_points(problem: _AirProblem, has_data: np.ndarray, max_misfit: float) -> _AirFit:
    """Fit all points with data, without trying every start at every point.

    All starts are tried on a pilot sample. If no point of the pilot fits, the calibration is refused at once. The other
    points get only the starts that helped in the pilot, and some of those that then fit badly get all starts.
    """
    pilot = _subsample_mask(has_data, _MAX_PILOT_POINTS)
    fit = problem.fit(pilot, _START_SHIFTS)
    rest = has_data & ~pilot
    if not rest.any():
        return fit

    fits_well = fit.misfit <= max_misfit
    if not fits_well.any():
        accept_points(pilot, fit.find_faults(max_misfit), points=None)  # raises
    useful_starts = sorted({0, *fit.start_index[fits_well]})
    fit.update(rest, problem.fit(rest, [_START_SHIFTS[int(k)] for k in useful_starts]))

    retried = _subsample_mask(rest & ~(fit.misfit <= max_misfit), _MAX_RETRIED_POINTS)
    if retried.any():
        fit.update(retried, problem.fit(retried, _START_SHIFTS))
    return fit


def _subsample_mask(mask: np.ndarray, max_count: int) -> np.ndarray:
    """Return a mask with at most `max_count` of the True values of `mask`, evenly spread."""
    subsample = np.zeros_like(mask)
    subsample[np.flatnonzero(mask)[spread_indices(mask.sum(), max_count)]] = True
    return subsample


def _try_starts(
    angles: SidePair, frames: np.ndarray, starts: np.ndarray, shifts: Sequence[np.ndarray]
) -> tuple[_Attempt, np.ndarray]:
    """Return the best attempt at each point, and the index of the shift that gave it. `shifts[0]` must be zero."""
    frames = frames / frames.mean(1, keepdims=True)
    best = _fit_from_start(angles, frames, starts)
    start_index = np.zeros(len(frames))
    other_shifts = shifts[1:]
    poor = np.flatnonzero(~(best.residual <= _GOOD_RESIDUAL))
    if not other_shifts or not poor.size:
        return best, start_index

    # The other starts of all poorly fitted points are fitted in one call, one shift after the other.
    other_starts = np.concatenate([starts[poor] + shift for shift in other_shifts])
    attempts = _fit_from_start(angles, np.tile(frames[poor], (len(other_shifts), 1)), other_starts)
    for k in range(len(other_shifts)):
        rows = slice(k * len(poor), (k + 1) * len(poor))
        is_better = attempts.residual[rows] < 0.99 * best.residual[poor]
        improved = poor[is_better]
        best.parameters[improved] = attempts.parameters[rows][is_better]
        best.residual[improved] = attempts.residual[rows][is_better]
        best.converged[improved] = attempts.converged[rows][is_better]
        start_index[improved] = k + 1
    return best, start_index


def _fit_from_start(angles: SidePair, frames: np.ndarray, starts: np.ndarray) -> _Attempt:
    """Find the local minimum for each row of `frames`, which has a mean of 1."""
    minimum = levenberg_marquardt(partial(_evaluate_residuals, angles, frames), starts / ANGLE_SCALE_DEG)
    residual = np.nan_to_num(np.sqrt(minimum.cost / frames.shape[1]), nan=np.inf)
    return _Attempt(minimum.parameters * ANGLE_SCALE_DEG, residual, minimum.converged)


def _evaluate_residuals(
    angles: SidePair, frames: np.ndarray, scaled_parameters: np.ndarray, indices: np.ndarray
) -> QuadraticModel:
    """Return the sum of squared residuals at the points with these indices, with its Gauss-Newton derivatives."""
    measured = frames[indices]
    unit_frames, jacobian = _predict_unit_frames(angles, scaled_parameters * ANGLE_SCALE_DEG)
    intensity = (unit_frames * measured).sum(1, keepdims=True)
    residuals = intensity * unit_frames - measured
    jacobian = intensity[..., None] * jacobian
    return QuadraticModel(
        cost=(residuals**2).sum(1),
        gradient=(residuals[:, None] @ jacobian)[:, 0],
        curvature=jacobian.mT @ jacobian,
    )


def _predict_unit_frames(angles: SidePair, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the result of `_predict_frames` for frames that are scaled to unit length, since the intensity is free."""
    frames, jacobian = _predict_frames(angles, parameters)
    length = np.linalg.norm(frames, axis=1, keepdims=True)
    frames = frames / length
    jacobian = jacobian / length[..., None]
    # A change along the frames themselves only changes the intensity, so it is projected out.
    return frames, jacobian - frames[..., None] * (frames[:, None] @ jacobian)


def _predict_frames(angles: SidePair, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return I = a · g of shape (points, frames), and its Jacobian of shape (points, frames, parameters).

    The parameters are in degrees. The Jacobian is by finite differences, per `ANGLE_SCALE_DEG`.
    """
    dot = partial(np.einsum, "pki,pki->pk")
    g = generator_vectors(angles.generator, parameters)
    a = analyzer_vectors(angles.analyzer, parameters)
    frames = dot(g, a)
    steps = ANGLE_SCALE_DEG * _FINITE_DIFFERENCE_STEP * np.eye(_N_PARAMETERS)
    stepped_frames = []
    for name, step in zip(RETARDER_PARAMETERS, steps, strict=True):
        if name.startswith("generator"):
            stepped_frames.append(dot(generator_vectors(angles.generator, parameters + step), a))
        else:
            stepped_frames.append(dot(g, analyzer_vectors(angles.analyzer, parameters + step)))
    return frames, (np.stack(stepped_frames, -1) - frames[..., None]) / _FINITE_DIFFERENCE_STEP


def _determines_all_parameters(angles: SidePair, parameters: np.ndarray) -> np.ndarray:
    """Return True at the points where the smallest singular value of the Jacobian is above `_MIN_SENSITIVITY`."""
    _, jacobian = _predict_unit_frames(angles, parameters)
    jacobian = np.nan_to_num(jacobian)
    return np.linalg.eigvalsh(jacobian.mT @ jacobian)[:, 0] > _MIN_SENSITIVITY**2


def _find_nearest_equivalent(parameters: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Of all parameters that give the same frames of air as these, return those that are nearest to the start.

    Each parameter is periodic. A retarder stays the same if its retardance changes sign and it is turned by 90°.
    Turning both retarders by 90° without that swaps left and right circular light, which air does not show.
    """
    periods = _PARAMETER_PERIODS_DEG
    candidates = []
    for flip_generator, flip_analyzer, turn_both in product((0, 1), repeat=3):
        signs = [(-1) ** flip_generator, (-1) ** flip_analyzer, 1, 1, 1]
        quarter_turns = np.array([0, 0, flip_generator + turn_both, flip_analyzer + turn_both, 0])
        equivalent = parameters * signs + 90 * quarter_turns
        candidates.append((equivalent - starts + periods / 2) % periods - periods / 2)
    differences = np.array(candidates)  # (candidates, points, parameters), each within half a period
    nearest = ((differences / periods) ** 2).sum(-1).argmin(0)
    return starts + differences[nearest, np.arange(len(parameters))]
