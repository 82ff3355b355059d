"""Divide a sum over windows into passes over stacks of images, and each pass into tiles that fit the CPU cache."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from xr_mueller._engine.kernel import Axes

WindowKind = Literal["bins", "moving"]
"""Windows that lie side by side, or a centred window at each pixel. Both are cut off at the end of an axis."""

Pair = tuple[int, int]  # a number for the rows, and one for the columns

SCRATCH_LANES = 32
"""The moving sums add this many values at a time, so they may touch as many beyond the end of a row."""

_TILE_VALUES = 2**15  # as float64, with the margin, they fit the second-level cache
_MIN_TILE_ROWS = 32
_BIN_ROW_VALUES = 2**10  # these fit the first-level cache
# Two windows that are larger get a pass each. A tile with both margins would need too much memory.
_MAX_PAIRED_WINDOW = 33


class WindowPass(NamedTuple):
    """One call of a compiled loop, which sums along one axis or along the last two."""

    shape: Pair  # of each image
    window: Pair
    tile: Pair  # in pixels of the result
    n_tiles: int  # in all images
    scratch_size: int
    out_shape: Axes  # of all pixels


def plan_passes(kind: WindowKind, shape: Axes, sizes: Mapping[int, int], lanes: int) -> list[WindowPass]:
    """Return the passes for pixels of this shape, which have `lanes` values each. `sizes` has the windows by axis."""
    passes = []
    for windows in _group_windows(kind, len(shape), sizes):
        passes.append(_plan_pass(kind, shape, windows, lanes))
        shape = passes[-1].out_shape
    return passes


def get_result_shape(kind: WindowKind, shape: Axes, sizes: Mapping[int, int]) -> Axes:
    if kind == "moving":
        return shape
    return tuple(math.ceil(length / sizes.get(axis, 1)) for axis, length in enumerate(shape))


def _group_windows(kind: WindowKind, ndim: int, sizes: Mapping[int, int]) -> list[dict[int, int]]:
    """Return the windows of each pass, by axis. Only the last two axes can share a pass. There is at least one."""
    windows = {axis: size for axis, size in sorted(sizes.items()) if size > 1}
    pair = {axis: windows[axis] for axis in (ndim - 2, ndim - 1) if axis in windows}
    if len(pair) == 2 and (kind == "bins" or max(pair.values()) <= _MAX_PAIRED_WINDOW):
        return [*({axis: size} for axis, size in windows.items() if axis not in pair), pair]
    return [{axis: size} for axis, size in windows.items()] or [{}]


def _plan_pass(kind: WindowKind, shape: Axes, windows: Mapping[int, int], lanes: int) -> WindowPass:
    """View the pixels as a stack of images, with a window along their rows, their columns, or both."""
    last_axis = len(shape) - 1
    first_axis = min(windows, default=last_axis)
    if first_axis == last_axis:
        image = (math.prod(shape[:-1]), shape[-1])
        window = (1, windows.get(last_axis, 1))
    else:
        image = (shape[first_axis], math.prod(shape[first_axis + 1 :]))
        window = (windows[first_axis], windows.get(last_axis, 1))

    n_rows, n_columns = get_result_shape(kind, image, dict(enumerate(window)))
    tile, scratch_size = (_tile_bins if kind == "bins" else _tile_moving)((n_rows, n_columns), window, lanes)
    n_images = math.prod(shape) // math.prod(image)
    n_tiles = n_images * math.ceil(n_rows / tile[0]) * math.ceil(n_columns / tile[1])
    return WindowPass(image, window, tile, n_tiles, scratch_size, get_result_shape(kind, shape, windows))


def _tile_bins(out_shape: Pair, window: Pair, lanes: int) -> tuple[Pair, int]:
    """Return the shape of a tile, and the size of its scratch: one row of pixels, and one row of bins."""
    width = min(out_shape[1], max(1, _BIN_ROW_VALUES // (window[1] * lanes)))
    height = max(1, _BIN_ROW_VALUES // (width * window[1] * lanes))
    return (height, width), width * (window[1] + 1) * lanes


def _tile_moving(shape: Pair, window: Pair, lanes: int) -> tuple[Pair, int]:
    """Return the shape of a tile, and the size of its scratch: twice the tile with its margins."""
    min_height = max(_MIN_TILE_ROWS, 2 * window[0]) if window[0] > 1 else 1
    width = min(shape[1], max(2 * window[1], _TILE_VALUES // (min(min_height, shape[0]) * lanes)))
    height = min(shape[0], max(min_height, _TILE_VALUES // (width * lanes + SCRATCH_LANES)))
    pitch = (width + window[1] - 1) * lanes + SCRATCH_LANES
    return (height, width), (2 * height + window[0] + 1) * pitch
