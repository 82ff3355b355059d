"""The eigenvalue calibration of Compain, Poirier and Drévillon (1999), which needs no model of the instrument.

The frames of a sample are B = A M W, and those of air B0 = A W. So C = B0⁻¹ B = W⁻¹ M W has the eigenvalues of M,
which tell a reference but for its angle. W then solves M W − W C = 0 for all references.
"""

import math
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.align import together
from xr_mueller._core.operation import Output
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError
from xr_mueller._instrument import calibration as descent
from xr_mueller._instrument import reduction
from xr_mueller._instrument.calibration import STEP
from xr_mueller._instrument.states import STOKES
from xr_mueller._math import optics

REFERENCE = "reference"
FOUND = (
    Output("angle", "angle of the reference", "degree"),
    Output("retardance", "retardance of the reference", "degree"),
    Output("transmittance", "m00 of the reference"),
)
_ROUGH = 25.0  # degrees by which a key may be off
_WORST_AIR = 1e3  # condition number
_WORST_RATIO = 0.1  # of the smallest eigenvalue to the next
_LEAST = 1e-4  # of that next one, and of the curvature by the angles, to the largest
_TURN = np.radians(2 * STEP) * np.array([[0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
_CHOOSE = "Use polarizers near 0° and 90°, and a retarder of 30° to 150° with its axis near 30°."
_CHECK = "Check that each reference is what it is given as, and that the instrument was the same for all."


class _Reference(NamedTuple):
    kind: str
    angle: float
    frames: Any

    @property
    def name(self) -> str:
        return f"{self.kind} {self.angle:g}"


class _System(NamedTuple):
    """The equations at some angles, solved. `values` are the eigenvalues of their normal matrix."""

    matrices: np.ndarray
    generator: np.ndarray
    values: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


def calibrated(
    air: Any, polarizers: Any, retarders: Any, dims: Dims, dark: Any, saturation: Any, most: float
) -> xr.Dataset:
    """The generator, the analyzer, what was `FOUND` of the references, and the misfit, at each point."""
    references = _listed(polarizers, "polarizer") + _listed(retarders, "retarder")
    frames = _gathered(air, references, dims, dark, saturation)
    points = frames.isel(dict.fromkeys((REFERENCE, *dims), 0), drop=True)
    values = frames.values.reshape(points.size, *frames.shape[-3:])
    known = np.isfinite(values).all((1, 2, 3)) & (values.sum((2, 3)) > 0).all(1)
    work = partial(_solved, values, references)
    generator, analyzer, found, misfit, ratio, *flags = descent.piecewise(work, known, 256)
    enough, definite, converged = flags

    astray = abs(found[..., 0] - [each.angle for each in references])
    worst = int((astray > _ROUGH).sum(0).argmax())
    there = found[(astray[:, worst] > _ROUGH).argmax(), worst, 0]
    faults = {
        (
            "finds states that determine too little: the frames of air have no rank 4",
            "Give each side four independent states, a circular one among them.",
        ): ~enough,
        ("has references that determine too little", _CHOOSE): ~definite,
        **descent.misfit_fault(misfit, most, _CHECK),
        ("has no clear solution", f"{_CHOOSE} {_CHECK}"): ~(ratio <= _WORST_RATIO),
        ("did not converge", f"Give the angles more closely. {_CHECK}"): ~converged,
        (
            f"finds the {references[worst].name} at {there:.0f}°",
            f"If it is there, give that angle as its key. {_CHECK}",
        ): (astray > _ROUGH).any(1),
    }
    good = descent.accepted(known, faults, points)
    generator[~good] = analyzer[~good] = found[~good] = np.nan

    def spread(array: np.ndarray, *core: Any, attrs: Any = None) -> xr.Variable:
        return xr.Variable((*points.dims, *core), array.reshape(points.shape + array.shape[1:]), attrs)

    results = {
        "generator": spread(generator, dims[1], STOKES),
        "analyzer": spread(analyzer, dims[0], STOKES),
        **{o.name: spread(found[..., k], REFERENCE, attrs=o.attrs()) for k, o in enumerate(FOUND)},
        descent.MISFIT.name: spread(misfit),
    }
    return xr.Dataset(results, frames.coords).assign_coords({REFERENCE: [each.name for each in references]})


def _listed(given: Any, kind: str) -> list[_Reference]:
    if not (
        isinstance(given, Mapping) and given and all(isinstance(k, Real) and math.isfinite(k) for k in given)
    ):
        example = "{0: frames, 90: frames}" if kind == "polarizer" else "{30: frames}"
        raise MuellerError(
            f"The calibration takes at least one {kind}, by its rough angle in degrees. Give {kind}s={example}."
        )
    return [_Reference(kind, float(angle), frames) for angle, frames in given.items()]


def _gathered(air: Any, references: list[_Reference], dims: Dims, dark: Any, saturation: Any) -> xr.DataArray:
    """Air and the references along `REFERENCE`, before the analyzer's and the generator's dimension."""
    if len(dims) != 2:
        raise MuellerError(
            f"dims is {dims!r}. Name two dimensions: the analyzer's, and then the generator's."
        )
    labelled = isinstance(air, xr.DataArray | xr.Dataset)
    shape = [reduction.cube_of(air, dims).obj.sizes[dim] for dim in dims] if labelled else np.shape(air)[:2]
    if len(shape) < 2 or min(shape) < 4:
        raise MuellerError(
            f"The states determine too little: air has {' × '.join(map(str, shape)) or 'one'} frames. "
            "The calibration takes four states or more on each side."
        )
    states = xr.DataArray(np.arange(math.prod(shape)).reshape(shape), dims=dims)
    arrays = {"the frames of air": (first := reduction.intensities(air, states, dark, saturation))}
    states = states.assign_coords({k: c for k, c in first.coords.items() if c.dims and {*c.dims} <= {*dims}})
    for reference in references:
        try:
            own = reduction.intensities(reference.frames, states, dark, saturation)
            order = np.argsort(reduction.numbered(own, states, "air").ravel())
        except MuellerError as error:
            raise MuellerError(f"The {reference.name}: {error}") from None
        values = own.values.reshape(*own.shape[:-2], states.size)[..., order].reshape(own.shape)
        labels = {key: coord for key, coord in own.coords.items() if {*coord.dims}.isdisjoint(dims)}
        arrays[f"those of the {reference.name}"] = xr.DataArray(values, labels, own.dims)
    if REFERENCE in (ds := together(arrays)).dims or REFERENCE in ds.coords:
        raise MuellerError(f"The frames have {REFERENCE!r}, a name that the result needs. Rename it.")
    return ds.to_dataarray(REFERENCE).drop_vars(REFERENCE).transpose(..., REFERENCE, *dims)


def _solved(frames: np.ndarray, references: list[_Reference], numbers: np.ndarray) -> tuple[np.ndarray, ...]:
    air, others = frames[numbers, 0], frames[numbers, 1:]
    # With more than four states, the frames are taken in the four directions that those of air span.
    left, sizes, right = np.linalg.svd(air, full_matrices=False)
    left, sizes, right = left[..., :4], sizes[:, :4], right[:, :4]
    enough = sizes[:, 3] * _WORST_AIR > sizes[:, 0]
    sizes = np.where(enough[:, None], sizes, sizes[:, :1])
    c = (left.mT / sizes[..., None])[:, None] @ others @ right.mT[:, None]

    is_retarder = np.array([each.kind == "retarder" for each in references])
    rough = np.array([each.angle for each in references])
    level, half, retardance = _from_eigenvalues(c, is_retarder)
    steps = np.tile(rough[1:] / STEP, (len(c), 1))
    # Which axis of a retarder transmits more shows only once there is a solution.
    split = np.where(is_retarder, 0, half)
    for _ in range(2):
        upright = _upright(level, split, retardance)
        steps, _, converged = descent.minimised(partial(_slope, c, upright, rough[0]), steps)
        system = _system(c, upright, rough[0], steps)
        angles = np.column_stack([np.full(len(c), rough[0]), steps * STEP])
        generator = system.generator
        inverse = np.linalg.pinv(generator)
        measured = generator[:, None] @ c @ inverse[:, None]
        turned = optics.rotator(-angles) @ measured @ optics.rotator(angles)
        split = np.where(is_retarder, np.copysign(half, turned[..., 0, 1] + turned[..., 1, 0]), half)

    misfit = (np.sqrt(((measured - system.matrices) ** 2).mean((2, 3))) / abs(level)).max(1)
    least = _LEAST * system.values[:, -1]
    definite = (system.values[:, 1] > least) & (
        np.linalg.eigvalsh(np.nan_to_num(system.curvature))[:, 0] > least
    )
    scale = (generator[:, :1] @ right).mean(-1, keepdims=True)  # so that the generator's mean intensity is 1
    angles = rough + (angles - rough + 90) % 180 - 90
    found = np.stack([angles, np.where(is_retarder, retardance, np.nan), level], -1)
    analyzer = (left * sizes[:, None]) @ inverse * scale
    ratio = system.values[:, 0] / system.values[:, 1]
    return (generator @ right / scale).mT, analyzer, found, misfit, ratio, enough, definite, converged


def _from_eigenvalues(c: np.ndarray, is_retarder: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean of the two transmittances, half their difference, and the retardance.

    A polarizer has one eigenvalue. A retarder has t1 and t2, and √(t1 t2) exp(±iδ).
    """
    values = np.linalg.eigvals(c).astype(complex)
    values = np.take_along_axis(values, np.argsort(abs(np.angle(values))), -1)
    first = np.where(is_retarder, values[..., 0].real, np.trace(c, axis1=2, axis2=3))
    second = np.where(is_retarder, values[..., 1].real, 0)
    return (first + second) / 2, abs(first - second) / 2, abs(np.angle(values[..., 2:], deg=True)).mean(-1)


def _upright(level: np.ndarray, split: np.ndarray, retardance: np.ndarray) -> np.ndarray:
    """The matrices of the references at 0°."""
    matrices = optics.retarder(retardance, 0) * np.sqrt(np.maximum(level**2 - split**2, 0))[..., None, None]
    matrices[..., 0, 0] = matrices[..., 1, 1] = level
    matrices[..., 0, 1] = matrices[..., 1, 0] = split
    return matrices


def _system(c: np.ndarray, upright: np.ndarray, zero: float, steps: np.ndarray) -> _System:
    turn = optics.rotator(np.column_stack([np.full(len(c), zero), np.nan_to_num(steps) * STEP]))
    matrices, eye, (count, kinds) = turn @ upright @ turn.mT, np.eye(4), c.shape[:2]
    equations = np.einsum("pkac,bd->pkabcd", matrices, eye) - np.einsum("ac,pkdb->pkabcd", eye, c)
    equations = equations.reshape(count, kinds, 16, 16)
    values, vectors = np.linalg.eigh((equations.mT @ equations).sum(1))
    images = equations @ vectors[:, None]
    values[:, 0] = (images[..., 0] ** 2).sum((1, 2))  # which has all its digits, also near zero
    values = np.maximum(values, 1e-30)
    # How the equations for the two smallest eigenvalues change with each angle.
    slopes = (_TURN @ matrices - matrices @ _TURN)[:, 1:]
    moved = [(slopes @ vectors[:, None, :, k].reshape(count, 1, 4, 4)).reshape(count, -1, 16) for k in (0, 1)]
    smallest, next_ = ((images[:, 1:, :, k] * moved[k]).sum(-1) for k in (0, 1))
    # W follows the angles, which takes this much from the curvature.
    followed = (moved[0][:, :, None] @ images[:, 1:, :, 1:])[:, :, 0] / np.sqrt(values[:, None, 1:])
    curvature = (moved[0] ** 2).sum(-1)[..., None] * np.eye(kinds - 1) - followed @ followed.mT
    gradient = smallest - (values[:, :1] / values[:, 1:2]) * next_
    return _System(matrices, vectors[..., 0].reshape(count, 4, 4), values, gradient, curvature)


def _slope(
    c: np.ndarray, upright: np.ndarray, zero: float, steps: np.ndarray, which: np.ndarray
) -> descent.Slope:
    system = _system(c[which], upright[which], zero, steps)
    return system.values[:, 0] / system.values[:, 1], system.gradient, system.curvature
