"""Viewing arrays of any strides as a few long runs of pixels, without a copy.

A run is a row of pixels with a constant stride. The compiled loop handles one run, and numpy's gufunc machinery
repeats it over the other pixel axes. In every array, the pixel axes come first and the core axes last.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

# A shorter run spends more time starting and ending than in full registers.
_MIN_RUN_PIXELS = 48
# Runs across a short last axis pass over the same memory several times. This many pixels stay in the CPU cache.
_CROSSING_RUN_PIXELS = 48
_get_strides = attrgetter("strides")


class Runs(NamedTuple):
    """The operands for one call of a gufunc."""

    views: list[np.ndarray]  # one for each operand
    shape: tuple[int, ...]  # of the pixel axes. The last of them is the run


@lru_cache(256)
def memory_order(strides: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axes from the slowest in memory to the fastest. A broadcast axis counts as the slowest."""
    steps = [abs(stride) or math.inf for stride in strides]
    return tuple(sorted(range(len(steps)), key=steps.__getitem__, reverse=True))


def view_as_runs(arrays: list[np.ndarray], order: tuple[int, ...]) -> list[Runs]:
    """Return views of the arrays with as few pixel axes as possible, and with a long one last.

    All arrays have the same pixel shape, and `order` is the `memory_order` of the pixel axes. The items of the
    result together cover each pixel once.
    """
    ndim = len(order)
    shape, is_in_order = _merge_axes(arrays[0].shape, order, *map(_get_strides, arrays))
    if not is_in_order:
        arrays = [array.transpose(*order, *range(ndim, array.ndim)) for array in arrays]
    if shape != arrays[0].shape[:ndim]:
        arrays = [
            array.reshape(shape + array.shape[ndim:] if array.ndim > ndim else shape) for array in arrays
        ]
    if shape[-1] >= _MIN_RUN_PIXELS or shape[-1] == max(shape):
        return [Runs(arrays, shape)]
    return _run_along_longer_axis(arrays, shape)


def split_into_pieces(shape: tuple[int, ...], max_pixels: int) -> Iterator[tuple[slice, ...]]:
    """Yield indices that cut a shape into pieces of at most about `max_pixels` pixels.

    Along the last axis, the length of a piece is rounded up to a multiple of 64.
    """
    axis = 0
    while math.prod(shape[axis + 1 :]) > max_pixels:
        axis += 1
    step = max_pixels // math.prod(shape[axis + 1 :])
    if axis == len(shape) - 1:
        step += -step % 64
    for *outer, start in product(*map(range, shape[:axis]), range(0, shape[axis], step)):
        yield (*(slice(k, k + 1) for k in outer), slice(start, start + step))


@lru_cache(256)
def _merge_axes(
    shape: tuple[int, ...], order: tuple[int, ...], *all_strides: tuple[int, ...]
) -> tuple[tuple[int, ...], bool]:
    """Return the merged pixel shape, and whether the axes are in their `order` already.

    Two axes merge if they are contiguous with each other in every array. Axes of length 1 are dropped.
    """
    merged: list[int] = []
    outer = None
    for axis in order:
        if shape[axis] <= 1:
            continue
        if outer is not None and all(steps[outer] == steps[axis] * shape[axis] for steps in all_strides):
            merged[-1] *= shape[axis]
        else:
            merged.append(shape[axis])
        outer = axis
    return tuple(merged) or (1,), list(order) == sorted(order)


def _run_along_longer_axis(arrays: list[np.ndarray], shape: tuple[int, ...]) -> list[Runs]:
    """Take the runs from another axis than the last, which is too short.

    That axis is cut into runs of _CROSSING_RUN_PIXELS. The remainder is a second item of the result.
    """
    # The innermost axis that is long enough, or else the longest.
    axis = max(range(len(shape)), key=lambda k: (min(shape[k], _MIN_RUN_PIXELS), k))
    remainder = shape[axis] % _CROSSING_RUN_PIXELS
    cut = shape[axis] - remainder
    all_runs = []
    for span, run_length in ((slice(cut), _CROSSING_RUN_PIXELS), (slice(cut, None), remainder)):
        index = (slice(None),) * axis + (span,)
        views = [array[index] for array in arrays]
        if views[0].size:
            views = [v.reshape(*v.shape[:axis], -1, run_length, *v.shape[axis + 1 :]) for v in views]
            views = [np.moveaxis(view, axis + 1, len(shape)) for view in views]
            all_runs.append(Runs(views, views[0].shape[: len(shape) + 1]))
    return all_runs
