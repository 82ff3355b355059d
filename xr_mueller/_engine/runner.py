"""Running a kernel on numpy arrays: compile once, allocate the results, sweep."""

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

from xr_mueller._engine.kernel import (
    Axes,
    Kernel,
    KernelProfile,
    Operand,
    Runs,
    allocate,
    as_runs,
    dtype_of,
    joined,
    memory_order,
    pieces,
    working_dtype,
)
from xr_mueller._gc import pause_gc
from xr_mueller._options import thread_limit

# ---
# Sharing the pieces of one array among threads. The gufuncs release the GIL.


Piece = TypeVar("Piece")

_TASK_RUNNERS = ("dask.", "distributed.worker")


def _new_pool() -> None:
    global _pool
    # Threads start only when they are needed, so this is a ceiling, not a count.
    _pool = ThreadPoolExecutor(1024, "xr-mueller")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def available() -> int:
    """How many threads this call may use: one inside a dask task, also in a user's own function there."""
    frame: FrameType | None = sys._getframe()
    while frame:
        if str(frame.f_globals.get("__name__")).startswith(_TASK_RUNNERS):
            return 1
        frame = frame.f_back
    return thread_limit()


def share(work: Callable[[Piece], object], pieces: Iterable[Piece], threads: int) -> None:
    """Each thread, this one included, takes the next piece until none is left."""
    # Pieces that are worked on at one time lie far apart, or the threads would each clear the same new page.
    ordered = list(pieces)
    stretch = -(-len(ordered) // threads)
    queue = deque(piece for first in range(stretch) for piece in ordered[first::stretch])

    def drain() -> None:
        while True:
            try:
                piece = queue.popleft()
            except IndexError:
                return
            work(piece)

    helpers = []
    # A pool takes no more work once the interpreter shuts down; this thread then does all of it.
    with suppress(RuntimeError):
        for _ in range(min(threads, len(queue)) - 1):
            helpers.append(_pool.submit(drain))
    try:
        drain()
    finally:
        queue.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


# ---
# Running a kernel on numpy arrays: compile once, allocate the results, sweep.


# Pixels in about 0.1 ms of work, which is what waking a thread must win back.
_WORTH_A_THREAD, _WORTH_A_THREAD_IF_HEAVY = 32768, 4096
_COPIED_AT_ONCE = 8192
_SHAPE, _DTYPE = attrgetter("shape"), attrgetter("dtype")

_compiled: dict[Hashable, Any] = {}
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


def run(
    kernel: Kernel,
    first: Sequence[np.ndarray],
    others: Sequence[Any] = (),
    out: Sequence[np.ndarray | None] | None = None,
    *,
    disjoint: bool = False,
) -> list[np.ndarray]:
    """Apply a kernel. Its `first` input sets the precision, and is one array or one for each component.

    All inputs broadcast against each other. The caller has checked shapes and values, and sets `disjoint`
    if it knows that `out` shares no memory with the input.
    """
    count = len(first)
    dtype = working_dtype(map(_DTYPE, first))
    if kernel.pace is KernelProfile.NUMPY:
        whole = joined(list(first), kernel.inputs[0].shape, dtype) if count > 1 else first[0]
        with np.errstate(invalid="ignore"):
            return list(kernel.formula(whole, *others))
    inputs = list(first)
    for k, value in enumerate(others, 1):
        inputs.append(np.asarray(value, kernel.inputs[k].dtype or dtype))
    shape, shapes = _shapes(kernel, count, *map(_SHAPE, inputs))
    inputs = list(map(broadcast, inputs, shapes))
    # The first component may be a mere constant; the last one tells how the data lies.
    model = inputs[count - 1]
    order = memory_order(model.strides[: len(shape)])
    results = allocate(kernel, count, dtype, model, order, out)
    if 0 in shape:
        return results

    key = kernel, dtype, count
    gufunc, real = _compiled.get(key) or compiled_once(key, partial(_compile, *key))
    outputs = results if real else [part for array in results for part in _real_parts(array)]
    # Inputs of another type are converted, and numpy copies one that is also an output: piece by piece.
    copied = False
    for k, array in enumerate(inputs[:count]):
        copied |= array.dtype != dtype or not array.flags.aligned
        if out and not disjoint and any(map(np.may_share_memory, repeat(array), outputs)):
            copied = True
            if array.__array_interface__ != outputs[0].__array_interface__ or len(outputs) > 1:
                inputs[k] = array.copy()  # one piece could overwrite what another has yet to read
    least = _WORTH_A_THREAD_IF_HEAVY if kernel.pace.heavy else _WORTH_A_THREAD
    for runs in as_runs(inputs + outputs, order):
        sweep_runs(gufunc, runs, count if copied else 0, dtype, least)
    return results


def _real_parts(array: np.ndarray) -> tuple[np.ndarray, ...]:
    return (array.real, array.imag) if array.dtype.kind == "c" else (array,)


def sweep_runs(gufunc: Callable[..., object], runs: Runs, copied: int, dtype: np.dtype, least: int) -> None:
    """Call the gufunc on the whole, or on pieces if threads or memory gain by it.

    The first `copied` views may need a copy. A thread is worth its while from `least` pixels on.
    """
    count = math.prod(runs.shape)
    workers = available() if count >= 2 * least else 1
    if not copied and workers == 1:
        gufunc(*runs.views)
        return

    def work(piece: tuple[slice, ...]) -> None:
        arrays = [view[piece] for view in runs.views]
        gufunc(*(np.require(array, dtype, "A") for array in arrays[:copied]), *arrays[copied:])

    size = _COPIED_AT_ONCE if copied else max(least, count // (16 * workers))
    share(work, pieces(runs.shape, size), workers)


@lru_cache(256)
def _shapes(kernel: Kernel, count: int, *shapes: Axes) -> tuple[Axes, list[Axes]]:
    """The shape of the pixels that inputs of these shapes broadcast to, and the whole shape of each then."""
    cores = [form.shape for form in kernel.inputs]
    if count > 1:
        cores[:1] = [()] * count
    pixels = np.broadcast_shapes(*(s[: len(s) - len(core)] for s, core in zip(shapes, cores, strict=True)))
    return pixels, [pixels + core for core in cores]


def broadcast(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape == shape:
        return array
    if array.ndim:
        return np.broadcast_to(array, shape)
    # The same, in a fraction of the time.
    return np.ndarray(shape, array.dtype, array, 0, (0,) * len(shape))


def compiled_once(key: Hashable, build: Callable[[], Any]) -> Any:
    """Once in a process, even when threads race. numba makes many objects, and little garbage."""
    if key not in _compiled:
        with _compiling, pause_gc():
            if key not in _compiled:
                _compiled[key] = build()
    return _compiled[key]


def _compile(kernel: Kernel, dtype: np.dtype, count: int) -> tuple[Callable[..., object], bool]:
    """The gufunc, and whether all its results are real."""
    from xr_mueller._engine.loop import compile_gufunc

    inputs = [Operand(dtype_of(form, dtype), form.shape) for form in kernel.inputs]
    outputs = [Operand(dtype_of(form, dtype), form.shape) for form in kernel.results]
    if count > 1:
        inputs[0] = Operand(dtype, arrays=count)
    if kernel.rewrites:
        outputs[0] = inputs[0]
    return compile_gufunc(kernel, inputs, outputs), all(output.dtype.kind != "c" for output in outputs)
