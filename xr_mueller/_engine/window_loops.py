"""The compiled loops of `windows`: sums over bins, and over moving windows, of images of pixels.

All arrays are flat. `values` and `out` have the shape (images, rows, columns, lanes), and the others have no lanes.
A loop does the tiles of the result from `first_tile` to `stop_tile`. It adds in float64, first along the rows, in an
order that depends only on the size of the window. Both loops take the same parameters:

present              1 for each pixel of `values` that counts, and 0 for the others
divisors             what the sums of each pixel of `out` are divided by. If it is empty, they are not divided
scratch              working memory, of the size that the `WindowPass` states
shape, window, tile  as in `WindowPass`
zero                 a vector of zeros, which has the lanes of one pixel
"""

from collections.abc import Callable
from functools import partial

import numba
import numpy as np
from numba.extending import register_jitable

from xr_mueller._engine.cache import FunctionSource, load_or_compile
from xr_mueller._engine.kernel import FLOAT64
from xr_mueller._engine.vectors import Vector, count_lanes, load, prefetch, store, zeros
from xr_mueller._engine.window_plan import SCRATCH_LANES, Pair, WindowKind

# A wide window is put together from sums of 8, 64, ... pixels. So it costs little more than a narrow one.
_RADIX = 8
_PREFETCH_PIXELS = 64

_compile_inline = register_jitable(error_model="numpy", forceinline=True)


def compile_window_loop(
    kind: WindowKind, lanes: int, value_dtype: np.dtype, out_dtype: np.dtype
) -> Callable[..., object]:
    """Return a function that has the parameters of the loops below, except for `zero`."""
    inputs = [_get_array_type(dtype, readonly=True) for dtype in (value_dtype, np.dtype(np.uint8), FLOAT64)]
    arrays = [*inputs, _get_array_type(out_dtype, readonly=False), _get_array_type(FLOAT64, readonly=False)]
    signature = numba.void(*arrays, *[numba.types.UniTuple(numba.int64, 2)] * 3, numba.int64, numba.int64)
    parameters = "values, present, divisors, out, scratch, shape, window, tile, first_tile, stop_tile"
    source = FunctionSource(
        parameters,
        body=f"loop({parameters}, zeros({lanes}))",
        namespace={"loop": _sum_bins if kind == "bins" else _sum_moving_windows, "zeros": zeros},
        make_decorator=partial(numba.njit, signature, nogil=True, error_model="numpy"),
    )
    return load_or_compile(source, (kind, lanes, value_dtype, out_dtype))


def _get_array_type(dtype: np.dtype, *, readonly: bool) -> numba.types.Array:
    return numba.types.Array(numba.from_dtype(dtype), 1, "C", readonly=readonly)


@_compile_inline
def _sum_bins(
    values: np.ndarray,
    present: np.ndarray,
    divisors: np.ndarray,
    out: np.ndarray,
    scratch: np.ndarray,
    shape: Pair,
    window: Pair,
    tile: Pair,
    first_tile: int,
    stop_tile: int,
    zero: Vector,
) -> None:
    """For each row of bins in a tile, add up its rows of pixels, and then the columns of each bin."""
    lanes = count_lanes(zero)
    n_rows, n_columns = shape
    bin_rows, bin_columns = window
    out_shape = (-(-n_rows // bin_rows), -(-n_columns // bin_columns))
    bin_sums = tile[1] * bin_columns * lanes  # where they start in the scratch, behind the sums of the rows
    for number in range(first_tile, stop_tile):
        image, top, left, height, width = _locate_tile(number, out_shape, tile)
        n_pixels = min(width * bin_columns, n_columns - left * bin_columns)
        for out_row in range(top, top + height):
            first_row = out_row * bin_rows
            first = (image * n_rows + first_row) * n_columns + left * bin_columns
            _copy_pixels(values, present, first, n_pixels, scratch, 0, zero)
            _clear(scratch, n_pixels * lanes, width * bin_columns * lanes)
            for row in range(1, min(bin_rows, n_rows - first_row)):
                for k in range(n_pixels):
                    pixel = _load_if_present(values, present, first + row * n_columns + k, zero)
                    store(scratch, k * lanes, load(scratch, k * lanes, zero) + pixel)

            if bin_columns == 2:  # with a constant, LLVM removes the inner loop
                _add_bins(scratch, bin_sums, width, 2, zero)
            else:
                _add_bins(scratch, bin_sums, width, bin_columns, zero)
            first = (image * out_shape[0] + out_row) * out_shape[1] + left
            _store_results(scratch, bin_sums, 1, divisors, out, first, width, zero)


@_compile_inline
def _sum_moving_windows(
    values: np.ndarray,
    present: np.ndarray,
    divisors: np.ndarray,
    out: np.ndarray,
    scratch: np.ndarray,
    shape: Pair,
    window: Pair,
    tile: Pair,
    first_tile: int,
    stop_tile: int,
    zero: Vector,
) -> None:
    """Copy each tile with its margin to the scratch, with zeros beyond the image. Then sum along each axis."""
    lanes = count_lanes(zero)
    n_rows, n_columns = shape
    row_margin, column_margin = window[0] // 2, window[1] // 2
    for number in range(first_tile, stop_tile):
        image, top, left, height, width = _locate_tile(number, shape, tile)
        pitch = (width + 2 * column_margin) * lanes + SCRATCH_LANES  # from one row to the next
        first_column = max(0, left - column_margin)
        n_pixels = min(n_columns, left + width + column_margin) - first_column
        indent = (first_column - (left - column_margin)) * lanes
        for k in range(height + 2 * row_margin):
            row = top - row_margin + k
            n_loaded = n_pixels if 0 <= row < n_rows else 0
            first = (image * n_rows + row) * n_columns + first_column
            start = k * pitch + indent
            _clear(scratch, k * pitch, start)
            _copy_pixels(values, present, first, n_loaded, scratch, start, zero)
            _clear(scratch, start + n_loaded * lanes, (k + 1) * pitch)

        # Both sums overwrite their terms, so that they stay in the CPU cache. Only a wide window needs `spare`.
        spare = (height + 2 * row_margin + 1) * pitch
        _sum_in_place(scratch, 0, height * pitch, pitch, window[0], spare)
        for k in range(height):
            first = (image * n_rows + top + k) * n_columns + left
            if lanes > 1 and window[1] < 2 * _RADIX:  # the additions then hide the time of the division
                _store_results(scratch, k * pitch, window[1], divisors, out, first, width, zero)
            else:
                _sum_in_place(scratch, k * pitch, width * lanes, lanes, window[1], spare)
                _store_results(scratch, k * pitch, 1, divisors, out, first, width, zero)


@_compile_inline
def _locate_tile(number: int, shape: Pair, tile: Pair) -> tuple[int, int, int, int, int]:
    """Return the image, the first row, the first column, the height and the width of a tile."""
    tile_row, tile_column = divmod(number, -(-shape[1] // tile[1]))
    image, tile_row = divmod(tile_row, -(-shape[0] // tile[0]))
    top, left = tile_row * tile[0], tile_column * tile[1]
    return image, top, left, min(tile[0], shape[0] - top), min(tile[1], shape[1] - left)


@_compile_inline
def _copy_pixels(
    values: np.ndarray,
    present: np.ndarray,
    first: int,
    count: int,
    scratch: np.ndarray,
    start: int,
    zero: Vector,
) -> None:
    """Copy `count` pixels from `first` on to the scratch. Those that are not present become zero."""
    for k in range(count):
        store(scratch, start + k * count_lanes(zero), _load_if_present(values, present, first + k, zero))


@_compile_inline
def _load_if_present(values: np.ndarray, present: np.ndarray, pixel: int, zero: Vector) -> Vector:
    lanes = count_lanes(zero)
    if lanes > 1:  # LLVM does not vectorize a loop that prefetches
        prefetch(values, (pixel + _PREFETCH_PIXELS) * lanes)
    value = load(values, pixel * lanes, zero)
    return value if load(present, pixel, 0.0) > 0 else zero


@_compile_inline
def _clear(scratch: np.ndarray, start: int, stop: int) -> None:
    for index in range(start, stop):
        store(scratch, index, 0.0)


@_compile_inline
def _add_bins(scratch: np.ndarray, target: int, n_bins: int, bin_size: int, zero: Vector) -> None:
    """Add up the pixels at the start of the scratch in bins, and write the sums from `target` on."""
    lanes = count_lanes(zero)
    for number in range(n_bins):
        store(
            scratch, target + number * lanes, _add_pixels(scratch, number * bin_size * lanes, bin_size, zero)
        )


@_compile_inline
def _add_pixels(scratch: np.ndarray, start: int, count: int, zero: Vector) -> Vector:
    """Return the sum of `count` consecutive pixels."""
    total = load(scratch, start, zero)
    for k in range(1, count):
        total = total + load(scratch, start + k * count_lanes(zero), zero)
    return total


@register_jitable
def _sum_in_place(scratch: np.ndarray, start: int, length: int, step: int, n_terms: int, spare: int) -> None:
    """Replace `length` values by the sums of `n_terms` values each, which lie `step` apart and start at that value.

    The values behind them may be overwritten, and so may `length` values from `spare` on.
    """
    if n_terms < 2 * _RADIX:
        if n_terms > 1:
            _add_terms(scratch, start, start, start + step, length, step, n_terms - 1)
        return
    _clear(scratch, spare, spare + length)
    source = start
    while n_terms >= 2 * _RADIX:
        n_terms, n_single = divmod(n_terms, _RADIX)
        _add_terms(scratch, spare, spare, source, length, step, n_single)
        source += n_single * step
        n_sums = length + (n_terms - 1) * _RADIX * step
        _add_terms(scratch, source, source, source + step, n_sums, step, _RADIX - 1)
        step *= _RADIX
    _add_terms(scratch, start, spare, source, length, step, n_terms)


@register_jitable
def _add_terms(
    scratch: np.ndarray, target: int, first: int, others: int, length: int, step: int, n_others: int
) -> None:
    """Set ``scratch[target + i] = scratch[first + i] + scratch[others + i] + scratch[others + step + i] + ...``.

    The `length` is rounded up to a multiple of SCRATCH_LANES.
    """
    like = zeros(SCRATCH_LANES)
    for i in range(0, length, SCRATCH_LANES):
        total = load(scratch, first + i, like)
        for k in range(n_others):
            total = total + load(scratch, others + k * step + i, like)
        store(scratch, target + i, total)


@_compile_inline
def _store_results(
    scratch: np.ndarray,
    start: int,
    n_terms: int,
    divisors: np.ndarray,
    out: np.ndarray,
    first: int,
    count: int,
    zero: Vector,
) -> None:
    """Write `count` pixels of `out` from `first` on, each the sum of `n_terms` neighbours in the scratch.

    The sums are divided, unless there are no `divisors`.
    """
    lanes = count_lanes(zero)
    if divisors.size:
        for k in range(count):
            total = _add_pixels(scratch, start + k * lanes, n_terms, zero)
            store(out, (first + k) * lanes, total / load(divisors, first + k, 0.0))
    else:
        for k in range(count):
            store(out, (first + k) * lanes, _add_pixels(scratch, start + k * lanes, n_terms, zero))
