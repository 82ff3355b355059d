"""Viewing arrays of any strides as few long runs of pixels, without a copy."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

Axes = tuple[int, ...]
# The two orders of a 4 × 4 block that strides can express.
BY_ROWS, BY_COLUMNS = tuple(range(16)), tuple(4 * (k % 4) + k // 4 for k in range(16))

# Below this, a run spends more time starting and ending than in full registers.
_SHORT = 48
# Runs across a short last axis pass over the same memory several times. This many pixels stay in the cache.
_BLOCK = 48
_STRIDES = attrgetter("strides")


class Runs(NamedTuple):
    """Views of all the operands, and the shape of their pixel axes. The last of these is the run."""

    views: list[np.ndarray]
    shape: Axes


@lru_cache(256)
def memory_order(strides: Axes) -> Axes:
    """The axes, from the slowest in memory to the fastest."""
    return tuple(sorted(range(len(strides)), key=lambda axis: -(abs(strides[axis]) or math.inf)))


def as_runs(arrays: list[np.ndarray], order: Axes) -> list[Runs]:
    """Merge the pixel axes that follow each other in all the arrays, and put a long one last."""
    ndim, shape = len(order), arrays[0].shape
    merged, in_order = _merged(shape, order, *map(_STRIDES, arrays))
    if not in_order:
        arrays = [array.transpose(*order, *range(ndim, array.ndim)) for array in arrays]
    if merged != arrays[0].shape[:ndim]:
        arrays = [
            array.reshape(merged + array.shape[ndim:] if array.ndim > ndim else merged) for array in arrays
        ]
    if merged[-1] >= _SHORT or merged[-1] == max(merged):
        return [Runs(arrays, merged)]

    axis = max(range(len(merged)), key=lambda axis: (min(merged[axis], _SHORT), axis))
    whole = merged[axis] - merged[axis] % _BLOCK
    parts = []
    for span, length in ((slice(whole), _BLOCK), (slice(whole, None), merged[axis] - whole)):
        views = [array[(slice(None),) * axis + (span,)] for array in arrays]
        if views[0].size:
            views = [v.reshape(*v.shape[:axis], -1, length, *v.shape[axis + 1 :]) for v in views]
            views = [np.moveaxis(view, axis + 1, len(merged)) for view in views]
            parts.append(Runs(views, views[0].shape[: len(merged) + 1]))
    return parts


@lru_cache(256)
def _merged(shape: Axes, order: Axes, *all_strides: Axes) -> tuple[Axes, bool]:
    """The merged shape, and whether the axes are in their `order` already."""
    merged: list[int] = []
    outer = None
    for axis in (axis for axis in order if shape[axis] > 1):
        if outer is not None and all(s[outer] == s[axis] * shape[axis] for s in all_strides):
            merged[-1] *= shape[axis]
        else:
            merged.append(shape[axis])
        outer = axis
    return tuple(merged) or (1,), list(order) == sorted(order)


def pieces(shape: tuple[int, ...], pixels: int) -> Iterator[tuple[slice, ...]]:
    """Indices that cut a shape into blocks of at most about that many pixels."""
    axis = 0
    while math.prod(shape[axis + 1 :]) > pixels:
        axis += 1
    step = pixels // math.prod(shape[axis + 1 :])
    if axis == len(shape) - 1:
        step += -step % 64
    for *outer, start in product(*map(range, shape[:axis]), range(0, shape[axis], step)):
        yield (*(slice(k, k + 1) for k in outer), slice(start, start + step))
