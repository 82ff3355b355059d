"""Divide a sum over windows into passes over stacks of images, and each pass into tiles that fit the CPU cache."""

from collections.abc import Mapping
from math import prod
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
    windows = [sizes.get(axis, 1) for axis in range(len(shape))]
    # With two more axes in front, there are always rows and columns.
    padded_shape, windows = [1, 1, *shape], [1, 1, *windows]
    can_pair = kind == "bins" or max(windows[-2:]) <= _MAX_PAIRED_WINDOW
    last_window = (windows[-2] if can_pair and windows[-1] > 1 else 1, windows[-1])
    windows[-2] //= last_window[0]

    passes = []

    def add_pass(image_shape: Pair, window: Pair, axis: int) -> None:
        n_images = prod(padded_shape) // prod(image_shape)
        out_shape = image_shape
        if kind == "bins":
            out_shape = (_count_cells(image_shape[0], window[0]), _count_cells(image_shape[1], window[1]))
            for offset, size in enumerate(window):
                padded_shape[axis + offset] = _count_cells(padded_shape[axis + offset], size)
        tile, scratch_size = (_tile_bins if kind == "bins" else _tile_moving)(out_shape, window, lanes)
        n_tiles = n_images * prod(map(_count_cells, out_shape, tile))
        passes.append(WindowPass(image_shape, window, tile, n_tiles, scratch_size, tuple(padded_shape[2:])))

    for axis, size in enumerate(windows[:-1]):
        if size > 1:
            add_pass((padded_shape[axis], prod(padded_shape[axis + 1 :])), (size, 1), axis)
    if last_window[1] > 1 or not passes:
        n_rows = padded_shape[-2] if last_window[0] > 1 else prod(padded_shape[:-1])
        add_pass((n_rows, padded_shape[-1]), last_window, len(padded_shape) - 2)
    return passes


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


def _count_cells(length: int, size: int) -> int:
    return -(-length // size)
