"""Running a kernel on numpy arrays: compile once, allocate the results, sweep."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product, starmap
from typing import Any

import numpy as np

from xr_mueller._kernels import threads
from xr_mueller._kernels.runs import as_runs, memory_order, pieces
from xr_mueller._kernels.table import SAME_LAYOUT, Kernel, Result

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
# Pixels in about 0.1 ms of work, which is what waking a thread must win back.
_WORTH_A_THREAD = {False: 32768, True: 4096}
_CONVERTED_AT_ONCE = 8192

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
    if count := math.prod(shape):
        outputs = [r for r in results if r.dtype.kind != "c"] or [results[0].real, results[0].imag]
        least = _WORTH_A_THREAD[kernel.heavy]
        # Pieces of an output that lies over its input could overwrite what another piece has yet to read.
        if (
            count > least
            and out
            and not disjoint
            and any(starmap(np.may_share_memory, product(inputs, outputs)))
        ):
            least = count
        views, runs = as_runs(inputs + outputs, order)
        gufunc = _compiled.get((kernel, dtype, separate)) or _compile(kernel, dtype, separate)
        _sweep(gufunc, views, len(matrix), dtype, runs, least)
    return results


def _sweep(
    gufunc: Callable[..., object],
    views: list[np.ndarray],
    matrices: int,
    dtype: np.dtype,
    runs: tuple[int, ...],
    least: int,
) -> None:
    """Call the gufunc on the whole, or on pieces of `least` pixels and more if threads or memory gain by it."""

    def work(piece: tuple[slice, ...]) -> None:
        arrays = [view[piece] for view in views] if piece else list(views)
        if convert:
            arrays[:matrices] = [np.require(array, dtype, "A") for array in arrays[:matrices]]
        # Lanes that hold NaN, or whose result is thrown away, raise the processor's flags.
        with np.errstate(all="ignore"):
            gufunc(*arrays)

    count = math.prod(runs)
    convert = any(view.dtype != dtype or not view.flags.aligned for view in views[:matrices])
    workers = threads.available() if count >= 2 * least else 1
    if convert and count > least:
        threads.share(work, pieces(runs, _CONVERTED_AT_ONCE), workers)
    elif workers > 1:
        threads.share(work, pieces(runs, max(least, count // (16 * workers))), workers)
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
