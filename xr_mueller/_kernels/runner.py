"""Running a kernel on numpy arrays: compile once, allocate the results, sweep."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from xr_mueller._kernels import threads
from xr_mueller._kernels.results import DOUBLE, allocate, result_dtype, working_dtype
from xr_mueller._kernels.runs import Axes, Runs, as_runs, memory_order, pieces
from xr_mueller._kernels.table import SAME_LAYOUT, Kernel

# Pixels in about 0.1 ms of work, which is what waking a thread must win back.
_WORTH_A_THREAD = {False: 32768, True: 4096}
_COPIED_AT_ONCE = 8192

_compiled: dict[tuple[Kernel, np.dtype, bool], Callable[..., object]] = {}
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


def run(
    kernel: Kernel,
    matrix: Sequence[np.ndarray],
    tol: Any = None,
    out: Sequence[np.ndarray | None] | None = None,
    *,
    disjoint: bool = False,
) -> list[np.ndarray]:
    """Apply a kernel to one array of shape (..., 4, 4), or to sixteen arrays of elements.

    The elements and `tol` broadcast against each other. The caller has checked shapes and values, and
    sets `disjoint` if it knows that `out` shares no memory with the input.
    """
    separate = len(matrix) > 1
    dtype = working_dtype([array.dtype for array in matrix])
    inputs, shape = _broadcast_inputs(matrix, np.asarray(tol, DOUBLE) if kernel.tolerant else None)
    # The first element may be a mere constant; the last one tells how the data lies.
    model = inputs[len(matrix) - 1]
    order = memory_order(model.strides[: len(shape)])
    results = allocate(kernel, separate, dtype, model, order, out)
    if 0 in shape:
        return results

    outputs = [results[0].real, results[0].imag] if kernel.results[0].dtype == "complex" else results
    # Inputs of another type are converted, and numpy copies one that is also an output: piece by piece.
    copied = False
    for k, array in enumerate(inputs[: len(matrix)]):
        copied |= array.dtype != dtype or not array.flags.aligned
        if out and not disjoint and any(map(np.may_share_memory, repeat(array), outputs)):
            copied = True
            if array.__array_interface__ != outputs[0].__array_interface__ or len(outputs) > 1:
                inputs[k] = array.copy()  # one piece could overwrite what another has yet to read
    gufunc = _compiled.get((kernel, dtype, separate)) or _compile(kernel, dtype, separate)
    for runs in as_runs(inputs + outputs, order):
        _sweep(gufunc, runs, len(matrix) if copied else 0, dtype, _WORTH_A_THREAD[kernel.heavy])
    return results


def _sweep(gufunc: Callable[..., object], runs: Runs, copied: int, dtype: np.dtype, least: int) -> None:
    """Call the gufunc on the whole, or on pieces if threads or memory gain by it.

    The first `copied` views may need a copy. A thread is worth its while from `least` pixels on.
    """
    count = math.prod(runs.shape)
    workers = threads.available() if count >= 2 * least else 1
    if not copied and workers == 1:
        gufunc(*runs.views)
        return

    def work(piece: tuple[slice, ...]) -> None:
        arrays = [view[piece] for view in runs.views]
        gufunc(*(np.require(array, dtype, "A") for array in arrays[:copied]), *arrays[copied:])

    size = _COPIED_AT_ONCE if copied else max(least, count // (16 * workers))
    threads.share(work, pieces(runs.shape, size), workers)


def _broadcast_inputs(matrix: Sequence[np.ndarray], tol: np.ndarray | None) -> tuple[list[np.ndarray], Axes]:
    """The inputs with one shape of pixels, and that shape."""
    if len(matrix) == 1 and (tol is None or not tol.ndim):
        inputs, shape = list(matrix), matrix[0].shape[:-2]
    else:
        core = (4, 4) if len(matrix) == 1 else ()
        shapes = {array.shape[: array.ndim - len(core)] for array in matrix}
        shape = np.broadcast_shapes(*shapes, () if tol is None else tol.shape)
        inputs = [_broadcast(array, shape + core) for array in matrix]
    return inputs if tol is None else [*inputs, _broadcast(tol, shape)], shape


def _broadcast(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape == shape:
        return array
    if array.ndim:
        return np.broadcast_to(array, shape)
    # The same, in a fraction of the time.
    return np.ndarray(shape, array.dtype, array, 0, (0,) * len(shape))


def _compile(kernel: Kernel, dtype: np.dtype, separate: bool) -> Callable[..., object]:
    """Once in a process, even when threads race. There is no disk cache, since workers would race on it."""
    with _compiling:
        if (key := (kernel, dtype, separate)) not in _compiled:
            from xr_mueller._lanes.sweep import Operand, compile_gufunc

            matrix = Operand(dtype, arrays=16) if separate else Operand(dtype, rank=2)
            outputs = []
            for result in kernel.results:
                if result.dtype == "complex":
                    outputs += [Operand(dtype, result.rank)] * 2
                else:
                    outputs.append(
                        matrix if result is SAME_LAYOUT else Operand(result_dtype(result, dtype), result.rank)
                    )
            gufunc = compile_gufunc(
                lambda m, tol=(): kernel.formula(m, *tol),
                [matrix, Operand(DOUBLE)] if kernel.tolerant else [matrix],
                outputs,
                dtype.itemsize if kernel.single else 8,
            )
            # Lanes that hold NaN, or whose result is thrown away, raise the processor's flags.
            _compiled[key] = np.errstate(all="ignore")(gufunc)
        return _compiled[key]
