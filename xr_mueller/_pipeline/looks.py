"""Warn if a run would write the entropy of single looks, which is zero whatever the scene shows."""

import numpy as np

from xr_mueller._errors import warn
from xr_mueller._ops.diagnose import sample_matrices
from xr_mueller._ops.noise import ComputeArrays
from xr_mueller._pipeline.plan import FilterStep

_NEED_SEVERAL_LOOKS = {"radar_entropy", "anisotropy"}
_MAX_IMPURITY = 1e-3  # it allows for mantissas that were cut. Two looks are far beyond it


def warn_of_single_looks(step: FilterStep, compute: ComputeArrays) -> None:
    """Warn if the run adds the entropy without averaging, and a sample of the source has only pure matrices.

    The values decide, since single looks also come as T3 or as Mueller matrices. Usually one chunk is read.
    """
    recipe = step.recipe
    added = {name for call in recipe.options.operation_calls for name in call.quantities}
    windows = [*recipe.averaging.coarsen.values(), *recipe.averaging.smooth.values()]
    if added.isdisjoint(_NEED_SEVERAL_LOOKS) or max(windows, default=1) > 1:
        return
    if 0 in step.cube.pixel_sizes().values():
        return
    for part in sample_matrices(step.cube, by_chunk=True):
        (matrices,) = compute(part)
        elements = np.asarray(matrices, float).reshape(-1, 16)
        elements = elements[np.isfinite(elements).all(1) & (elements[:, 0] > 0)]
        if len(elements):
            # The squares of the elements of a pure matrix add up to 4 m00².
            impurity = 1 - np.square(elements / elements[:, :1]).sum(1) / 4
            if np.abs(impurity).max() < _MAX_IMPURITY:
                warn(
                    "The source seems to hold single looks: its matrices are pure, so their entropy is 0 and their "
                    "anisotropy has no meaning. Average them first, as with --coarsen y=4,x=4, or coarsen=."
                )
            return
