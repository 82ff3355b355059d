"""Warn before a run if its additions will have no meaning: for partial matrices, and the entropy of single looks."""

from collections.abc import Iterator

import numpy as np

from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._errors import warn
from xr_mueller._ops.diagnose import sample_matrices
from xr_mueller._ops.gaps import list_unmeasured, warn_of_unmeasured
from xr_mueller._ops.noise import ComputeArrays
from xr_mueller._pipeline.plan import FilterStep

_NEED_SEVERAL_LOOKS = {"radar_entropy", "anisotropy"}
_TAKE_PARTIAL_MATRICES = {"mmt"}  # without being told
_MAX_IMPURITY = 1e-3  # it allows for mantissas that were cut. Two looks are far beyond it


def warn_of_empty_additions(step: FilterStep, compute: ComputeArrays) -> None:
    """Warn of both cases. If the values must decide, usually one chunk of the source is read."""
    _warn_of_partial_matrices(step, compute)
    _warn_of_single_looks(step, compute)


def _warn_of_partial_matrices(step: FilterStep, compute: ComputeArrays) -> None:
    options = step.recipe.options
    names = [
        call.operation.name
        for call in options.operation_calls
        if "partial" not in call.operation.options and call.operation.name not in _TAKE_PARTIAL_MATRICES
    ]
    if not names or options.complete:
        return
    missing = str(step.cube.obj.attrs.get(MISSING_ELEMENTS_ATTR, "")).split()
    if not missing and options.partial:
        samples = (sample for sample in _read_samples(step, compute) if np.isfinite(sample).any())
        missing = list_unmeasured(next(samples, np.empty((0, 16))))
    if missing:
        warn_of_unmeasured(names[0], missing)


def _warn_of_single_looks(step: FilterStep, compute: ComputeArrays) -> None:
    """Warn if the run adds the entropy without averaging, and a sample of the source has only pure matrices.

    The values decide, since single looks also come as T3 or as Mueller matrices.
    """
    recipe = step.recipe
    added = {name for call in recipe.options.operation_calls for name in call.quantities}
    windows = [*recipe.averaging.coarsen.values(), *recipe.averaging.smooth.values()]
    if added.isdisjoint(_NEED_SEVERAL_LOOKS) or max(windows, default=1) > 1:
        return
    for sample in _read_samples(step, compute):
        elements = sample[np.isfinite(sample).all(1) & (sample[:, 0] > 0)]
        if len(elements):
            # The squares of the elements of a pure matrix add up to 4 m00².
            impurity = 1 - np.square(elements / elements[:, :1]).sum(1) / 4
            if np.abs(impurity).max() < _MAX_IMPURITY:
                warn(
                    "The source seems to hold single looks: its matrices are pure, so their entropy is 0 and their "
                    "anisotropy has no meaning. Average them first, as with --coarsen y=4,x=4, or coarsen=."
                )
            return


def _read_samples(step: FilterStep, compute: ComputeArrays) -> Iterator[np.ndarray]:
    """Yield some matrices of one chunk after the other, with the shape (n, 16)."""
    for part in sample_matrices(step.cube, by_chunk=True):
        (matrices,) = compute(part)
        yield np.asarray(matrices, float).reshape(-1, 16)
