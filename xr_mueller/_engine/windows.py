"""Sums and means over windows of pixels, for numpy arrays.

The sums are in float64, along one axis after the other. The order of their additions depends only on the sizes of the
windows. So a result depends neither on the strides, nor on the threads, nor on how much of the array lies around it.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from xr_mueller._engine.kernel import CACHE_LINE_BYTES, FLOAT64, working_dtype
from xr_mueller._engine.runner import available_threads, compile_once, run_in_threads
from xr_mueller._engine.window_plan import WindowKind, WindowPass, get_result_shape, plan_passes

_MIN_VALUES_PER_THREAD = 2**19
_PIECES_PER_THREAD = 8
_NO_DIVISORS = np.empty(0)


def count_in_windows(kind: WindowKind, present: np.ndarray, sizes: Mapping[int, int]) -> np.ndarray:
    """Return as float64 how many values of a boolean array are True in each window. `sizes` are by axis."""
    flags = np.ascontiguousarray(present, bool).view(np.uint8)
    return _sum_windows(kind, flags, flags, sizes, _NO_DIVISORS, FLOAT64)


def average_windows(
    kind: WindowKind, values: np.ndarray, present: np.ndarray, sizes: Mapping[int, int], counts: np.ndarray
) -> np.ndarray:
    """Return the mean of the pixels that are `present` in each window, or NaN if there is none.

    `values` has the axes of `present`, and then any axes of one pixel. `counts` comes from `count_in_windows`. The
    result has the working dtype of the values.
    """
    dtype = working_dtype([values.dtype])
    flags = np.ascontiguousarray(present, bool).view(np.uint8)
    core_shape = values.shape[present.ndim :]
    if not _is_planar(values, present.ndim):
        return _sum_windows(kind, np.require(values, dtype, ["C", "A"]), flags, sizes, counts.ravel(), dtype)
    means = np.empty(core_shape + counts.shape, dtype)
    for index in np.ndindex(core_shape):
        plane = np.require(values[(..., *index)], dtype, ["C", "A"])
        _sum_windows(kind, plane, flags, sizes, counts.ravel(), dtype, out=means[index])
    return np.moveaxis(means, range(len(core_shape)), range(-len(core_shape), 0))


def _is_planar(values: np.ndarray, pixel_ndim: int) -> bool:
    """Return True if the values of a pixel lie further apart than its neighbours."""
    steps = [
        abs(stride) if size > 1 else 0 for size, stride in zip(values.shape, values.strides, strict=True)
    ]
    pixel_steps = [step for step in steps[:pixel_ndim] if step]
    return bool(pixel_steps) and min(pixel_steps) < max(steps[pixel_ndim:], default=0)


def _sum_windows(
    kind: WindowKind,
    values: np.ndarray,
    present: np.ndarray,
    sizes: Mapping[int, int],
    divisors: np.ndarray,
    dtype: np.dtype,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Run all passes on contiguous arrays. The last one divides by the `divisors`, and rounds to `dtype`."""
    if out is None:
        out = np.empty(get_result_shape(kind, values.shape, sizes), dtype)
    if not values.size:
        return out
    core_shape = values.shape[present.ndim :]
    lanes = math.prod(core_shape)
    *first_passes, last_pass = plan_passes(kind, present.shape, sizes, lanes)
    for each in first_passes:
        values = _run_pass(kind, each, values, present, _NO_DIVISORS, np.empty(each.out_shape + core_shape))
        present = np.ones(each.out_shape, np.uint8)
    return _run_pass(kind, last_pass, values, present, divisors, out)


def _run_pass(
    kind: WindowKind,
    plan: WindowPass,
    values: np.ndarray,
    present: np.ndarray,
    divisors: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Fill `out`, and return it. Threads share the tiles."""
    key = kind, values.size // present.size, values.dtype, out.dtype
    loop = compile_once(key, partial(_compile_loop, *key))
    arrays = values.ravel(), present.ravel(), divisors, out.ravel()

    def run_tiles(tiles: range) -> None:
        scratch = _allocate_scratch(plan.scratch_size)
        loop(*arrays, scratch, plan.shape, plan.window, plan.tile, tiles.start, tiles.stop)

    threads = available_threads() if values.size >= 2 * _MIN_VALUES_PER_THREAD else 1
    if threads == 1:
        run_tiles(range(plan.n_tiles))
    else:
        n_pieces = min(_PIECES_PER_THREAD * threads, values.size // _MIN_VALUES_PER_THREAD)
        step = math.ceil(plan.n_tiles / n_pieces)
        pieces = [range(plan.n_tiles)[first : first + step] for first in range(0, plan.n_tiles, step)]
        run_in_threads(run_tiles, pieces, threads)
    return out


def _allocate_scratch(size: int) -> np.ndarray:
    """Return zeros that start on a cache line. Arbitrary bits could be subnormal numbers, which are slow."""
    scratch = np.zeros(size + CACHE_LINE_BYTES // FLOAT64.itemsize)
    return scratch[-scratch.ctypes.data % CACHE_LINE_BYTES // FLOAT64.itemsize :]


def _compile_loop(
    kind: WindowKind, lanes: int, value_dtype: np.dtype, out_dtype: np.dtype
) -> Callable[..., object]:
    from xr_mueller._engine.window_loops import compile_window_loop

    return compile_window_loop(kind, lanes, value_dtype, out_dtype)
