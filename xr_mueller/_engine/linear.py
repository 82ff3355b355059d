"""Linear least squares at each pixel, for any number of values: running a `Program` on numpy arrays."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from xr_mueller._engine.kernel import FLOAT32, FLOAT64, CoreSpec, allocate_result
from xr_mueller._engine.program import MAX_SLOT_BYTES, UNKNOWNS_SHAPE, Program
from xr_mueller._engine.runner import broadcast_array, call_gufunc, compile_once
from xr_mueller._engine.runs import memory_order, view_as_runs

_MIN_FIT_PIXELS_PER_THREAD = 8192
_RESULT_SPECS = (CoreSpec(UNKNOWNS_SHAPE), CoreSpec())  # the unknowns and the scatter


def fit_pixels(
    program: Program,
    slots: np.ndarray,
    values: np.ndarray,
    offset: np.ndarray,
    limit: np.ndarray,
    weights: np.ndarray,
    out: Sequence[np.ndarray | None],
) -> list[np.ndarray]:
    """Run a program on ``values - offset`` at each pixel. Return the unknowns and, if asked for, the scatter.

    The scatter is ``gain * |residuals| / |first unknown|``, and at least the floor. The results are NaN for a pixel
    that has a value that is not finite, or not below the `limit`.

    Parameters
    ----------
    slots
        A two-dimensional array with the slot of each value of a pixel.
    values
        The pixel axes, and then the two axes of `slots`.
    offset, limit, weights
        Their pixel axes broadcast to those of `values`. `offset` ends in the two axes of `slots`, and `weights` in
        the axis that `pack_weights` makes.
    out
        One entry for the unknowns, and a second entry if the scatter is wanted. Each is the array to write to, or
        None to allocate one.
    """
    working = choose_fit_dtype(values.dtype)
    pixel_shape = values.shape[:-2]
    order = memory_order(values.strides[:-2])
    results = [
        allocate_result(spec, working, values, order) if given is None else given
        for spec, given in zip(_RESULT_SPECS, out, strict=False)
    ]
    if 0 in pixel_shape:
        return results
    for given in out:
        if given is not None and np.may_share_memory(given, values):
            values = values.copy()
        if given is not None and np.may_share_memory(given, offset):
            offset = offset.copy()

    # The loop reads integers and floats as they are stored, but not float16 or a foreign byte order.
    value_dtype = FLOAT32 if values.dtype.char == "e" else values.dtype.newbyteorder("=")
    copied_count = 1 if values.dtype != value_dtype or not values.flags.aligned else 0
    are_neutral = offset.size == limit.size == 1 and offset.item() == 0 and limit.item() == math.inf
    gufunc = _get_fit_gufunc(
        value_dtype, with_offset_and_limit=not are_neutral, with_scatter=len(results) > 1
    )

    def call_with_scratch(*views: np.ndarray) -> None:
        # Each call needs its own memory for the slots. One more slot leaves room to align them.
        scratch = np.empty((program.slot_count + 1) * MAX_SLOT_BYTES, np.uint8)
        gufunc(slots, program.code, scratch, *views)

    inputs = [
        values,
        broadcast_array(np.asarray(offset, working), pixel_shape + slots.shape),
        broadcast_array(np.asarray(limit, working), pixel_shape),
        broadcast_array(np.asarray(weights, working), (*pixel_shape, program.weight_count)),
    ]
    for runs in view_as_runs(inputs + results, order):
        call_gufunc(call_with_scratch, runs, copied_count, value_dtype, _MIN_FIT_PIXELS_PER_THREAD)
    return results


def choose_fit_dtype(dtype: np.dtype) -> np.dtype:
    """Return the working dtype of a fit: float32 if it holds every value of `dtype` exactly, else float64."""
    max_itemsize = 4 if dtype.kind == "f" else 2
    return FLOAT32 if dtype.itemsize <= max_itemsize else FLOAT64


def _get_fit_gufunc(
    value_dtype: np.dtype, *, with_offset_and_limit: bool, with_scatter: bool
) -> Callable[..., object]:
    """Return the gufunc that interprets programs, and compile it on first use."""

    def build() -> Callable[..., object]:
        from xr_mueller._engine.linear_loop import compile_fit

        working = choose_fit_dtype(value_dtype)
        return compile_fit(
            value_dtype, working, with_offset_and_limit=with_offset_and_limit, with_scatter=with_scatter
        )

    return compile_once(("fit", value_dtype, with_offset_and_limit, with_scatter), build)
