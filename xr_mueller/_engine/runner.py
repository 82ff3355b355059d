"""Running a kernel on numpy arrays: compile it once, allocate the results, and share the pixels among threads.

A call on one matrix takes only some microseconds, and every Python operation in `run_kernel` adds to that. This is
why it is one long function, and why it uses `map` and cached helpers.
"""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache, partial
from itertools import repeat
from operator import attrgetter
from types import FrameType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from xr_mueller._engine.kernel import (
    Axes,
    CoreSpec,
    Kernel,
    Operand,
    allocate_result,
    allocate_results,
    resolve_dtype,
    working_dtype,
)
from xr_mueller._engine.runs import Runs, memory_order, split_into_pieces, view_as_runs
from xr_mueller._errors import MuellerError
from xr_mueller._gc import pause_gc
from xr_mueller._options import thread_limit

# About 0.1 ms of work. With less, waking a thread costs more than the thread saves.
_MIN_PIXELS_PER_THREAD = 32768
_MIN_PIXELS_PER_THREAD_IF_HEAVY = 4096
_PIECES_PER_THREAD = 16
_MAX_COPIED_PIXELS = 8192  # at a time, of an input that must be copied
_MAX_POOL_THREADS = 1024  # only a ceiling: a thread starts when it is first needed
# A call stack that has a frame of one of these modules is inside a dask task.
_DASK_MODULE_PREFIXES = ("dask.", "distributed.worker")

_ERROR_MASK = CoreSpec(dtype="bool")

_Piece = TypeVar("_Piece")
_Compiled = TypeVar("_Compiled")

_get_shape = attrgetter("shape")
_get_dtype = attrgetter("dtype")

_compiled: dict[Hashable, Any] = {}
_compile_lock = threading.Lock()
_thread_pool: ThreadPoolExecutor


def run_kernel(
    kernel: Kernel,
    first: Sequence[np.ndarray],
    others: Sequence[ArrayLike] = (),
    out: Sequence[np.ndarray | None] | None = None,
    *,
    disjoint: bool = False,
) -> list[np.ndarray]:
    """Apply a kernel, and return its results. The caller has checked the shapes and the values.

    Parameters
    ----------
    first
        The first input, as one array or as one array for each component. It sets the working dtype.
    others
        The other inputs. The pixel axes of all inputs broadcast against each other.
    out
        For each result, the array to write to, or None to allocate one.
    disjoint
        True if the caller knows that `out` shares no memory with `first`, which saves the check.
    """
    array_count = len(first)
    dtype = working_dtype(map(_get_dtype, first))

    # Broadcast the inputs.
    inputs = list(first)
    for k, value in enumerate(others, 1):
        inputs.append(np.asarray(value, kernel.inputs[k].dtype or dtype))
    pixel_shape, input_shapes = _broadcast_input_shapes(kernel, array_count, *map(_get_shape, inputs))
    inputs = list(map(broadcast_array, inputs, input_shapes))
    if kernel.inputs[0].dtype == "complex":
        inputs[0] = np.asarray(inputs[0], resolve_dtype(kernel.inputs[0], dtype))[..., None].view(dtype)

    # Allocate the results in the memory order of the last component. The first one may be only a constant.
    template = inputs[array_count - 1]
    order = memory_order(template.strides[: len(pixel_shape)])
    results = allocate_results(kernel, array_count, dtype, template, order, out)
    if 0 in pixel_shape:
        return results

    key = kernel, dtype, array_count
    gufunc, all_real = _compiled.get(key) or compile_once(key, partial(_compile_for_arrays, *key))
    outputs = results if all_real else _split_complex_arrays(results)
    if kernel.error_message:
        outputs = [*outputs, allocate_result(_ERROR_MASK, dtype, template, order)]

    # The first input is copied if it has another dtype or is unaligned, and numpy copies it if it is also an
    # output. The work is then done in small pieces, so that the copies stay small.
    copied_count = 0
    for k, array in enumerate(inputs[:array_count]):
        if array.dtype != dtype or not array.flags.aligned:
            copied_count = array_count
        if out and not disjoint and any(map(np.may_share_memory, repeat(array), outputs)):
            copied_count = array_count
            if array.__array_interface__ != outputs[0].__array_interface__ or len(outputs) > 1:
                # Not simply in place: one piece could overwrite what another piece has not read yet.
                inputs[k] = array.copy()

    min_pixels = _MIN_PIXELS_PER_THREAD_IF_HEAVY if kernel.profile.is_heavy else _MIN_PIXELS_PER_THREAD
    for runs in view_as_runs(inputs + outputs, order):
        call_gufunc(gufunc, runs, copied_count, dtype, min_pixels)
    if kernel.error_message and outputs[-1].any():
        raise MuellerError(kernel.error_message)
    return results


def call_gufunc(
    gufunc: Callable[..., object], runs: Runs, copied_count: int, dtype: np.dtype, min_pixels_per_thread: int
) -> None:
    """Call a gufunc on all the runs at once, or piece by piece if that allows threads or saves memory.

    The first `copied_count` views may need a copy. Each piece of them is made an aligned array of `dtype`.
    """
    pixel_count = math.prod(runs.shape)
    threads = available_threads() if pixel_count >= 2 * min_pixels_per_thread else 1
    if not copied_count and threads == 1:
        gufunc(*runs.views)
        return

    def call_on_piece(piece: tuple[slice, ...]) -> None:
        arrays = [view[piece] for view in runs.views]
        converted = [np.require(array, dtype, "A") for array in arrays[:copied_count]]
        gufunc(*converted, *arrays[copied_count:])

    if copied_count:
        piece_pixels = _MAX_COPIED_PIXELS
    else:
        piece_pixels = max(min_pixels_per_thread, pixel_count // (_PIECES_PER_THREAD * threads))
    run_in_threads(call_on_piece, split_into_pieces(runs.shape, piece_pixels), threads)


def available_threads() -> int:
    """Return how many threads this call may use: 1 inside a dask task, even within a user's own function."""
    frame: FrameType | None = sys._getframe()
    while frame:
        if str(frame.f_globals.get("__name__")).startswith(_DASK_MODULE_PREFIXES):
            return 1
        frame = frame.f_back
    return thread_limit()


def run_in_threads(work: Callable[[_Piece], object], pieces: Iterable[_Piece], threads: int) -> None:
    """Call `work` on every piece, in up to `threads` threads, which include the calling thread.

    Each thread takes the next piece until none is left. An error in any thread is raised here. `work` should
    release the GIL, as the gufuncs do.
    """
    # Interleave the pieces, so that those in progress lie far apart. Otherwise several threads would touch the
    # same newly allocated page, and each would clear it.
    in_order = list(pieces)
    pieces_per_thread = math.ceil(len(in_order) / threads)
    queue: deque[_Piece] = deque()
    for first in range(pieces_per_thread):
        queue.extend(in_order[first::pieces_per_thread])

    def drain_queue() -> None:
        while True:
            try:
                piece = queue.popleft()
            except IndexError:
                return
            work(piece)

    futures = []
    # The pool refuses new work once the interpreter is shutting down. The calling thread then does all of it.
    with suppress(RuntimeError):
        for _ in range(min(threads, len(queue)) - 1):
            futures.append(_thread_pool.submit(drain_queue))
    try:
        drain_queue()
    finally:
        queue.clear()
        for future in futures:
            if not future.cancel():
                future.result()


def broadcast_array(array: np.ndarray, shape: Axes) -> np.ndarray:
    """Return ``np.broadcast_to(array, shape)``, in a fraction of the time for a scalar or an equal shape."""
    if array.shape == shape:
        return array
    if array.ndim:
        return np.broadcast_to(array, shape)
    return np.ndarray(shape, array.dtype, array, 0, (0,) * len(shape))  # all strides are zero


def compile_once(key: Hashable, build: Callable[[], _Compiled]) -> _Compiled:
    """Return the result of `build`, which is called once in a process for each `key`, even when threads race."""
    if key not in _compiled:
        # numba creates many objects and little garbage, so collecting would only cost time.
        with _compile_lock, pause_gc():
            if key not in _compiled:
                _compiled[key] = build()
    return _compiled[key]


def _compile_for_arrays(
    kernel: Kernel, working: np.dtype, array_count: int
) -> tuple[Callable[..., object], bool]:
    """Return the gufunc for a first input of `array_count` arrays, and whether all its results are real."""
    from xr_mueller._engine.loop import compile_kernel

    inputs = [Operand(resolve_dtype(spec, working), spec.shape) for spec in kernel.inputs]
    results = [*kernel.results, _ERROR_MASK] if kernel.error_message else kernel.results
    outputs = [Operand(resolve_dtype(spec, working), spec.shape) for spec in results]
    if kernel.inputs[0].dtype == "complex":
        inputs[0] = Operand(working, (*inputs[0].shape, 2))
    if array_count > 1:
        inputs[0] = Operand(working, array_count=array_count)
    if kernel.rewrites_input:
        outputs[0] = inputs[0]
    all_real = all(output.dtype.kind != "c" for output in outputs)
    return compile_kernel(kernel, inputs, outputs), all_real


@lru_cache(256)
def _broadcast_input_shapes(kernel: Kernel, array_count: int, *shapes: Axes) -> tuple[Axes, list[Axes]]:
    """Return the pixel shape that input arrays of these shapes broadcast to, and the new shape of each array."""
    cores = [spec.shape for spec in kernel.inputs]
    if array_count > 1:  # each array of the first input is one component, without core axes
        cores[:1] = [()] * array_count
    pixel_shapes = [shape[: len(shape) - len(core)] for shape, core in zip(shapes, cores, strict=True)]
    pixel_shape = np.broadcast_shapes(*pixel_shapes)
    return pixel_shape, [pixel_shape + core for core in cores]


def _split_complex_arrays(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Return the arrays, with views of the real and the imaginary part in place of each complex one."""
    parts = []
    for array in arrays:
        parts += [array.real, array.imag] if array.dtype.kind == "c" else [array]
    return parts


def _create_thread_pool() -> None:
    global _thread_pool
    _thread_pool = ThreadPoolExecutor(_MAX_POOL_THREADS, "xr-mueller")


_create_thread_pool()
if hasattr(os, "register_at_fork"):
    # A forked child has none of its parent's threads. It needs a new pool, and a lock that no thread holds.
    os.register_at_fork(after_in_child=_create_thread_pool)
    os.register_at_fork(
        before=_compile_lock.acquire,
        after_in_parent=_compile_lock.release,
        after_in_child=_compile_lock.release,
    )
