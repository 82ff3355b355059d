"""The eigenvalue calibration of Compain, Poirier and Drévillon (1999), which needs no model of the instrument.

The frames of a sample form the matrix B = A M W, with the analyzer's vectors as the rows of A and the generator's as
the columns of W. Air gives B0 = A W.

1. For each reference k, C_k = B0⁻¹ B_k = W⁻¹ M_k W has the eigenvalues of M_k. They give M_k, except for its angle.
2. M_k W − W C_k = 0 is linear in W. Summed over the references, its normal matrix is 16 × 16, and W is its null vector.
3. The angles are those that minimize the ratio of the smallest eigenvalue of that matrix to the next. Then A = B0 W⁻¹.

In the numpy arrays here, the first axis is the points, and the second is the references where there is one.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.align import merge_aligned
from xr_mueller._core.operation import Output
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError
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
from xr_mueller._instrument.matching import CameraLevels, Frames
from xr_mueller._instrument.states import STOKES_DIM
from xr_mueller._math import optics

_REFERENCE_DIM = "reference"
_REFERENCE_PROPERTIES = (
    Output("angle", "angle of the reference", "degree"),
    Output("retardance", "retardance of the reference", "degree"),
    Output("transmittance", "m00 of the reference"),
)
_BATCH_POINTS = 256
_MAX_ANGLE_ERROR_DEG = 25.0  # between the angle that the user gives for a reference and the fitted one
_MAX_AIR_CONDITION_NUMBER = 1e3  # of B0
_MAX_EIGENVALUE_RATIO = 0.1  # of the normal matrix: its smallest eigenvalue over the next
# Both that next eigenvalue and the curvature by the angles must exceed this share of the largest eigenvalue.
_MIN_RELATIVE_EIGENVALUE = 1e-4
# G in dQ/dψ = G Q, for the rotator Q and its angle ψ in units of `ANGLE_SCALE_DEG`.
_ROTATOR_DERIVATIVE = np.radians(2 * ANGLE_SCALE_DEG) * np.array(
    [[0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 0]]
)

_CHOOSE_REFERENCES_HINT = (
    "Use polarizers near 0° and 90°, and a retarder of 30° to 150° with its axis near 30°."
)
_CHECK_REFERENCES_HINT = (
    "Check the kind and the angle of each reference, and that the instrument was the same for all."
)


class ReferenceSample(NamedTuple):
    """A polarizer or a retarder that the user has measured."""

    kind: str  # "polarizer" or "retarder"
    angle: float  # roughly, in degrees
    frames: Frames  # as the user gave them

    @property
    def name(self) -> str:
        return f"{self.kind} {self.angle:g}"


class _EigenvalueFit(NamedTuple):
    """The calibration at each point."""

    generator: np.ndarray  # (points, states, 4)
    analyzer: np.ndarray  # (points, states, 4)
    properties: np.ndarray  # (points, references, 3): the `_REFERENCE_PROPERTIES`
    misfit: np.ndarray  # the rms error of the elements of the worst reference, over its m00
    eigenvalue_ratio: np.ndarray  # of the normal matrix: its smallest eigenvalue over the next
    has_full_rank: np.ndarray  # True if the frames of air have rank 4
    is_determined: np.ndarray  # True if the references determine W and their own angles
    converged: np.ndarray  # bool


class _NullSpaceSolution(NamedTuple):
    """The solution of M_k W − W C_k = 0 for given angles of the references."""

    m: np.ndarray  # (points, references, 4, 4): M_k at those angles
    w: np.ndarray  # (points, 4, 4): W, of unit norm
    eigenvalues: np.ndarray  # (points, 16): those of the normal matrix, in ascending order
    gradient: np.ndarray  # of the eigenvalue ratio by the free angles, up to a factor
    curvature: np.ndarray  # the Gauss-Newton curvature that goes with the gradient


def parse_references(frames_by_angle: Mapping[float, Frames], kind: str) -> list[ReferenceSample]:
    """Check the argument `polarizers` or `retarders`, and return its references."""
    is_valid = (
        isinstance(frames_by_angle, Mapping)
        and len(frames_by_angle) > 0
        and all(isinstance(angle, Real) and math.isfinite(angle) for angle in frames_by_angle)
    )
    if not is_valid:
        example = "{0: frames, 90: frames}" if kind == "polarizer" else "{30: frames}"
        raise MuellerError(
            f"The calibration takes at least one {kind}, by its rough angle in degrees. Give {kind}s={example}."
        )
    return [ReferenceSample(kind, float(angle), frames) for angle, frames in frames_by_angle.items()]


def calibrate_on_references(
    air: Frames, references: Sequence[ReferenceSample], dims: Dims, levels: CameraLevels, max_misfit: float
) -> xr.Dataset:
    """Return the generator, the analyzer, the properties of the references and the misfit, at each point.

    `dims` are the analyzer's dimension and the generator's. The first reference is taken to be exactly at its angle.
    All results but the misfit are NaN at a point that is not accepted.
    """
    frames = _load_all_frames(air, references, dims, levels)
    points = frames.isel(dict.fromkeys((_REFERENCE_DIM, *dims), 0), drop=True)
    values = frames.values.reshape(points.size, *frames.shape[-3:])
    has_data = np.isfinite(values).all((1, 2, 3)) & (values.sum((2, 3)) > 0).all(1)

    calibrate_batch = partial(_calibrate_batch, values, references)
    fit = _EigenvalueFit(*calibrate_in_batches(calibrate_batch, has_data, _BATCH_POINTS))
    is_accepted = accept_points(has_data, _find_reference_faults(fit, references, max_misfit), points)
    for result in (fit.generator, fit.analyzer, fit.properties):
        result[~is_accepted] = np.nan

    def to_variable(result: np.ndarray, *core_dims: Hashable) -> xr.Variable:
        return xr.Variable((*points.dims, *core_dims), result.reshape(points.shape + result.shape[1:]))

    analyzer_dim, generator_dim = dims
    variables = {
        "generator": to_variable(fit.generator, generator_dim, STOKES_DIM),
        "analyzer": to_variable(fit.analyzer, analyzer_dim, STOKES_DIM),
    }
    for k, output in enumerate(_REFERENCE_PROPERTIES):
        variables[output.name] = to_variable(fit.properties[..., k], _REFERENCE_DIM)
        variables[output.name].attrs = output.attrs()
    variables[CALIBRATION_MISFIT.name] = to_variable(fit.misfit)
    names = [reference.name for reference in references]
    return xr.Dataset(variables, frames.coords).assign_coords({_REFERENCE_DIM: names})


def _load_all_frames(
    air: Frames, references: Sequence[ReferenceSample], dims: Dims, levels: CameraLevels
) -> xr.DataArray:
    """Return air and then the references, with the dimensions (*points, reference, analyzer, generator).

    The frames of each reference are put into the order of the frames of air.
    """
    shape = _find_state_shape(air, dims)
    frame_numbers = xr.DataArray(np.arange(math.prod(shape)).reshape(shape), dims=dims)
    air_frames = matching.load_intensities(air, frame_numbers, levels)
    state_coords = {
        name: coord
        for name, coord in air_frames.coords.items()
        if coord.dims and set(coord.dims) <= set(dims)
    }
    frame_numbers = frame_numbers.assign_coords(state_coords)

    # The keys are how the error messages of `merge_aligned` refer to the arrays.
    arrays = {"the frames of air": air_frames}
    for reference in references:
        arrays[f"those of the {reference.name}"] = _load_reference(reference, frame_numbers, levels)
    ds = merge_aligned(arrays)
    if _REFERENCE_DIM in ds.dims or _REFERENCE_DIM in ds.coords:
        raise MuellerError(f"The frames have {_REFERENCE_DIM!r}, a name that the result needs. Rename it.")
    return ds.to_dataarray(_REFERENCE_DIM).drop_vars(_REFERENCE_DIM).transpose(..., _REFERENCE_DIM, *dims)


def _find_state_shape(air: Frames, dims: Dims) -> tuple[int, ...]:
    """Return the numbers of states of the analyzer and of the generator. Raise unless each has at least four."""
    if len(dims) != 2:
        raise MuellerError(
            f"dims is {dims!r}. Name two dimensions: the analyzer's, and then the generator's."
        )
    if isinstance(air, xr.DataArray | xr.Dataset):
        sizes = matching.make_frames_cube(air, dims).obj.sizes
        shape = tuple(sizes[dim] for dim in dims)
    else:
        shape = np.shape(air)[:2]
    if len(shape) < 2 or min(shape) < 4:
        raise MuellerError(
            f"The states determine too little: air has {' × '.join(map(str, shape)) or 'one'} frames. "
            "The calibration takes four states or more on each side."
        )
    return shape


def _load_reference(
    reference: ReferenceSample, frame_numbers: xr.DataArray, levels: CameraLevels
) -> xr.DataArray:
    """Return the frames of a reference in the order of `frame_numbers`, without the coordinates of the states."""
    try:
        frames = matching.load_intensities(reference.frames, frame_numbers, levels)
        order = np.argsort(matching.match_frames(frames, frame_numbers, owner="air").ravel())
    except MuellerError as error:
        raise MuellerError(f"The {reference.name}: {error}") from None
    values = frames.values.reshape(*frames.shape[:-2], frame_numbers.size)[..., order].reshape(frames.shape)
    point_coords = {
        name: coord for name, coord in frames.coords.items() if set(coord.dims).isdisjoint(frame_numbers.dims)
    }
    return xr.DataArray(values, point_coords, frames.dims)


def _find_reference_faults(
    fit: _EigenvalueFit, references: Sequence[ReferenceSample], max_misfit: float
) -> list[Fault]:
    """Return the reasons to refuse a point, in the order in which they are checked."""
    angles = fit.properties[..., 0]
    is_misplaced = abs(angles - [reference.angle for reference in references]) > _MAX_ANGLE_ERROR_DEG
    # The message names the reference that is misplaced most often, with its angle at the first such point.
    worst = int(is_misplaced.sum(0).argmax())
    worst_angle = angles[is_misplaced[:, worst].argmax(), worst]
    return [
        Fault(
            "finds states that determine too little: the frames of air have no rank 4",
            "Give each side four independent states, a circular one among them.",
            ~fit.has_full_rank,
        ),
        Fault("has references that determine too little", _CHOOSE_REFERENCES_HINT, ~fit.is_determined),
        find_misfit_fault(fit.misfit, max_misfit, _CHECK_REFERENCES_HINT),
        Fault(
            "has no clear solution",
            f"{_CHOOSE_REFERENCES_HINT} {_CHECK_REFERENCES_HINT}",
            ~(fit.eigenvalue_ratio <= _MAX_EIGENVALUE_RATIO),
        ),
        Fault("did not converge", f"Give the angles more closely. {_CHECK_REFERENCES_HINT}", ~fit.converged),
        Fault(
            f"finds the {references[worst].name} at {worst_angle:.0f}°",
            f"If it is there, give that angle as its key. {_CHECK_REFERENCES_HINT}",
            is_misplaced.any(1),
        ),
    ]


def _calibrate_batch(
    frames: np.ndarray, references: Sequence[ReferenceSample], indices: np.ndarray
) -> _EigenvalueFit:
    """Calibrate the points with these indices. `frames` has the shape (points, 1 + references, analyzer, generator)."""
    b0 = frames[indices, 0]
    b = frames[indices, 1:]
    is_retarder = np.array([reference.kind == "retarder" for reference in references])
    rough_angles = np.array([reference.angle for reference in references])
    first_angle = rough_angles[0]

    # Step 1. With B0 = U S Vᵀ cut to rank 4, C = S⁻¹ Uᵀ B V. So with more than four states, the frames are taken in
    # the four directions that the frames of air span. The W that belongs to this C is the true W times V.
    u, s, vt = np.linalg.svd(b0, full_matrices=False)
    u, s, vt = u[..., :4], s[:, :4], vt[:, :4]
    has_full_rank = s[:, 3] * _MAX_AIR_CONDITION_NUMBER > s[:, 0]
    s = np.where(has_full_rank[:, None], s, s[:, :1])  # keeps the points that will be refused finite
    c = (u.mT / s[..., None])[:, None] @ b @ vt.mT[:, None]
    m00, abs_m01, retardance = _infer_references(c, is_retarder)

    # Steps 2 and 3. Which axis of a retarder transmits more, the sign of its m01, shows only once there is a solution.
    # So the first pass takes that m01 to be 0, and the second pass has the sign from the first.
    scaled_angles = np.tile(rough_angles[1:] / ANGLE_SCALE_DEG, (len(c), 1))
    m01 = np.where(is_retarder, 0, abs_m01)
    for _ in range(2):
        unrotated = _make_unrotated_references(m00, m01, retardance)
        evaluate = partial(_evaluate_eigenvalue_ratio, c, unrotated, first_angle)
        scaled_angles, _, converged = levenberg_marquardt(evaluate, scaled_angles)
        solution = _solve_null_space(c, unrotated, first_angle, scaled_angles)
        angles = _join_angles(first_angle, scaled_angles)
        w_inverse = np.linalg.pinv(solution.w)
        measured = solution.w[:, None] @ c @ w_inverse[:, None]
        rotated_back = optics.ideal_rotator(-angles) @ measured @ optics.ideal_rotator(angles)
        signed_m01 = np.copysign(abs_m01, rotated_back[..., 0, 1] + rotated_back[..., 1, 0])
        m01 = np.where(is_retarder, signed_m01, abs_m01)

    scale = (solution.w[:, :1] @ vt).mean(-1, keepdims=True)  # makes the generator's mean intensity 1
    angles = rough_angles + (angles - rough_angles + 90) % 180 - 90  # within 90° of the rough angles
    return _EigenvalueFit(
        generator=(solution.w @ vt / scale).mT,
        analyzer=(u * s[:, None]) @ w_inverse * scale,
        properties=np.stack([angles, np.where(is_retarder, retardance, np.nan), m00], -1),
        misfit=(np.sqrt(((measured - solution.m) ** 2).mean((2, 3))) / abs(m00)).max(1),
        eigenvalue_ratio=solution.eigenvalues[:, 0] / solution.eigenvalues[:, 1],
        has_full_rank=has_full_rank,
        is_determined=_is_unique_solution(solution),
        converged=converged,
    )


def _infer_references(c: np.ndarray, is_retarder: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return m00 = (t1 + t2) / 2, |m01| = |t1 − t2| / 2 and the retardance δ of each reference at 0°.

    A polarizer has one eigenvalue, t1, which is the trace of C, and has t2 = 0. A retarder has two real eigenvalues,
    its transmittances t1 and t2, and the pair √(t1 t2) exp(±iδ).
    """
    eigenvalues = np.linalg.eigvals(c).astype(complex)
    real_ones_first = np.argsort(abs(np.angle(eigenvalues)))
    eigenvalues = np.take_along_axis(eigenvalues, real_ones_first, -1)
    t1 = np.where(is_retarder, eigenvalues[..., 0].real, np.trace(c, axis1=2, axis2=3))
    t2 = np.where(is_retarder, eigenvalues[..., 1].real, 0)
    retardance = abs(np.angle(eigenvalues[..., 2:], deg=True)).mean(-1)
    return (t1 + t2) / 2, abs(t1 - t2) / 2, retardance


def _make_unrotated_references(m00: np.ndarray, m01: np.ndarray, retardance: np.ndarray) -> np.ndarray:
    """Return the matrices of diattenuating retarders at 0°. A polarizer is the case m01 = m00."""
    geometric_mean = np.sqrt(np.maximum(m00**2 - m01**2, 0))  # √(t1 t2)
    matrices = optics.ideal_retarder(retardance, 0) * geometric_mean[..., None, None]
    matrices[..., 0, 0] = matrices[..., 1, 1] = m00
    matrices[..., 0, 1] = matrices[..., 1, 0] = m01
    return matrices


def _join_angles(first_angle: float, scaled_angles: np.ndarray) -> np.ndarray:
    """Return the angles of all references in degrees: the fixed first one, and the optimizer's free ones."""
    return np.column_stack([np.full(len(scaled_angles), first_angle), scaled_angles * ANGLE_SCALE_DEG])


def _evaluate_eigenvalue_ratio(
    c: np.ndarray, unrotated: np.ndarray, first_angle: float, scaled_angles: np.ndarray, indices: np.ndarray
) -> QuadraticModel:
    """Return the cost of step 3 at the points with these indices."""
    solution = _solve_null_space(c[indices], unrotated[indices], first_angle, scaled_angles)
    ratio = solution.eigenvalues[:, 0] / solution.eigenvalues[:, 1]
    return QuadraticModel(ratio, solution.gradient, solution.curvature)


def _solve_null_space(
    c: np.ndarray, unrotated: np.ndarray, first_angle: float, scaled_angles: np.ndarray
) -> _NullSpaceSolution:
    """Do step 2 for given angles, and find the derivatives that step 3 needs.

    E_k is the 16 × 16 matrix that maps W, row by row, to M_k W − W C_k. The normal matrix Σ E_kᵀ E_k has the
    eigenvalues λ_j and the eigenvectors v_j, and W is v_0.
    """
    n_points, n_references = c.shape[:2]
    rotators = optics.ideal_rotator(_join_angles(first_angle, np.nan_to_num(scaled_angles)))
    m = rotators @ unrotated @ rotators.mT
    identity = np.eye(4)
    e = np.einsum("pkac,bd->pkabcd", m, identity) - np.einsum("ac,pkdb->pkabcd", identity, c)
    e = e.reshape(n_points, n_references, 16, 16)
    eigenvalues, v = np.linalg.eigh((e.mT @ e).sum(1))
    ev = e @ v[:, None]  # E_k v_j, with j along the last axis
    eigenvalues[:, 0] = (ev[..., 0] ** 2).sum((1, 2))  # unlike eigh's λ_0, this has all its digits near zero
    eigenvalues = np.maximum(eigenvalues, 1e-30)

    # The derivatives are by the angles of all references but the first. The angle of reference k changes only E_k.
    free_ev = ev[:, 1:]
    dm = (_ROTATOR_DERIVATIVE @ m - m @ _ROTATOR_DERIVATIVE)[:, 1:]
    de_v0 = (dm @ v[:, None, :, 0].reshape(n_points, 1, 4, 4)).reshape(n_points, -1, 16)
    de_v1 = (dm @ v[:, None, :, 1].reshape(n_points, 1, 4, 4)).reshape(n_points, -1, 16)
    half_dlambda0 = (free_ev[..., 0] * de_v0).sum(-1)
    half_dlambda1 = (free_ev[..., 1] * de_v1).sum(-1)
    # The gradient of λ_0 / λ_1, multiplied by λ_1 / 2.
    gradient = half_dlambda0 - (eigenvalues[:, :1] / eigenvalues[:, 1:2]) * half_dlambda1

    # W adapts to a change of the angles by mixing in the other eigenvectors, which lowers the curvature.
    curvature_at_fixed_w = (de_v0**2).sum(-1)[..., None] * np.eye(n_references - 1)
    mixing = (de_v0[:, :, None] @ free_ev[..., 1:])[:, :, 0] / np.sqrt(eigenvalues[:, None, 1:])
    curvature = curvature_at_fixed_w - mixing @ mixing.mT
    return _NullSpaceSolution(m, v[..., 0].reshape(n_points, 4, 4), eigenvalues, gradient, curvature)


def _is_unique_solution(solution: _NullSpaceSolution) -> np.ndarray:
    """Return True at the points where the null space has one dimension, and any change of the angles costs enough."""
    threshold = _MIN_RELATIVE_EIGENVALUE * solution.eigenvalues[:, -1]
    least_curvature = np.linalg.eigvalsh(np.nan_to_num(solution.curvature))[:, 0]
    return (solution.eigenvalues[:, 1] > threshold) & (least_curvature > threshold)
