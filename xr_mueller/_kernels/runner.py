"""Running a kernel on numpy arrays: compile once, allocate the results, sweep."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from xr_mueller._kernels import threads
from xr_mueller._kernels.runs import Runs, as_runs, memory_order, pieces
from xr_mueller._kernels.table import SAME_LAYOUT, Kernel, Result

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
# Pixels in about 0.1 ms of work, which is what waking a thread must win back.
_WORTH_A_THREAD = {False: 32768, True: 4096}
_COPIED_AT_ONCE = 8192

_compiled: dict[tuple[Kernel, np.dtype, bool], Callable[..., object]] = {}
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


def working_dtype(dtypes: Sequence[np.dtype]) -> np.dtype:
    """float32 if all are floats of that size or less, and otherwise float64."""
    return _SINGLE if all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes) else _DOUBLE


def results_of(kernel: Kernel, separate: bool) -> Sequence[Result]:
    """One entry for each array that `run` returns."""
    return [Result("element")] * 16 if separate and kernel.results[0] is SAME_LAYOUT else kernel.results


@cache
def result_dtype(result: Result, working: np.dtype) -> np.dtype:
    if result.dtype == "complex":
        return np.result_type(working, np.complex64)
    return np.dtype(result.dtype) if result.dtype else working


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
    core = () if separate else (4, 4)
    tols = [np.asarray(tol, _DOUBLE)] if kernel.tolerant else []
    shapes = {array.shape[: array.ndim - len(core)] for array in matrix} | {t.shape for t in tols if t.ndim}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    inputs = [_broadcast(array, shape + core) for array in matrix] + [_broadcast(t, shape) for t in tols]

    # The first element may be a mere constant; the last one tells how the data lies.
    model = inputs[len(matrix) - 1]
    order = memory_order(model.strides[: len(shape)])
    wanted = results_of(kernel, separate)
    results = [
        _allocate(result, result_dtype(result, dtype), model, order) if given is None else given
        for result, given in zip(wanted, out or [None] * len(wanted), strict=True)
    ]
    if math.prod(shape):
        outputs = [r for r in results if r.dtype.kind != "c"] or [results[0].real, results[0].imag]
        # Inputs of another type are converted, and numpy copies one that is also an output: piece by piece.
        copied = any(array.dtype != dtype or not array.flags.aligned for array in matrix)
        for k, output in product(range(len(matrix)), outputs) if out and not disjoint else ():
            if np.may_share_memory(inputs[k], output):
                copied = True
                if inputs[k].__array_interface__ != output.__array_interface__:
                    inputs[k] = inputs[k].copy()  # one piece could overwrite what another has yet to read
        gufunc = _compiled.get((kernel, dtype, separate)) or _compile(kernel, dtype, separate)
        for runs in as_runs(inputs + outputs, order):
            _sweep(gufunc, runs, len(matrix) if copied else 0, dtype, _WORTH_A_THREAD[kernel.heavy])
    return results


def _sweep(gufunc: Callable[..., object], runs: Runs, copied: int, dtype: np.dtype, least: int) -> None:
    """Call the gufunc on the whole, or on pieces if threads or memory gain by it.

    The first `copied` views may need a copy. A thread is worth its while from `least` pixels on.
    """

    def work(piece: tuple[slice, ...]) -> None:
        arrays = [view[piece] for view in runs.views] if piece else runs.views
        converted = [np.require(array, dtype, "A") for array in arrays[:copied]]
        # Lanes that hold NaN, or whose result is thrown away, raise the processor's flags.
        with np.errstate(all="ignore"):
            gufunc(*converted, *arrays[copied:])

    count = math.prod(runs.shape)
    workers = threads.available() if count >= 2 * least else 1
    if copied or workers > 1:
        size = _COPIED_AT_ONCE if copied else max(least, count // (16 * workers))
        threads.share(work, pieces(runs.shape, size), workers)
    else:
        work(())


def _broadcast(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape == shape:
        return array
    if array.ndim:
        return np.broadcast_to(array, shape)
    # The same, in a fraction of the time.
    return np.ndarray(shape, array.dtype, array, 0, (0,) * len(shape))


def _allocate(result: Result, dtype: np.dtype, model: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """Pixels lie in the order of the input's. Components lie plane by plane, which is fastest to write."""
    if result is SAME_LAYOUT:
        return np.empty_like(model, dtype)
    rank = result.rank
    if not rank and order == tuple(range(len(order))):
        return np.empty(model.shape[: len(order)], dtype)
    array = np.empty((4,) * rank + tuple(model.shape[axis] for axis in order), dtype)
    return array.transpose(*(rank + order.index(axis) for axis in range(len(order))), *range(rank))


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
            _compiled[key] = compile_gufunc(
                lambda m, tol=(): kernel.formula(m, *tol),
                [matrix, Operand(_DOUBLE)] if kernel.tolerant else [matrix],
                outputs,
                dtype.itemsize if kernel.single else 8,
            )
        return _compiled[key]
