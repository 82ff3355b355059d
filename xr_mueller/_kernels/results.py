"""The arrays that a kernel returns: their types, and how they lie in memory."""

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import repeat
from operator import is_

import numpy as np

from xr_mueller._kernels.runs import Axes
from xr_mueller._kernels.table import SAME_LAYOUT, Kernel, Result

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def working_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    """float32 if all are floats of that size or less, and otherwise float64."""
    for dtype in dtypes:
        if dtype.char not in "ef":
            return DOUBLE
    return SINGLE


@cache
def result_dtype(result: Result, working: np.dtype) -> np.dtype:
    if result.dtype == "complex":
        return np.result_type(working, np.complex64)
    return np.dtype(result.dtype) if result.dtype else working


def allocate(
    kernel: Kernel,
    separate: bool,
    working: np.dtype,
    model: np.ndarray,
    order: Axes,
    out: Sequence[np.ndarray | None] | None,
) -> list[np.ndarray]:
    """New arrays for the results that `out` lacks, with their pixels in the `order` of the input `model`."""
    if out and not any(map(is_, out, repeat(None))):
        return list(out)  # type: ignore[arg-type]
    if separate and kernel.results[0] is SAME_LAYOUT:
        # Planes of one array, a little apart: sixteen arrays would all compete for one place in the cache.
        planes = np.empty((16, model.size + 16), working)[:, : model.size]
        shape, back = [model.shape[axis] for axis in order], [order.index(axis) for axis in range(len(order))]
        fresh = [plane.reshape(shape).transpose(back) for plane in planes]
        return [new if given is None else given for new, given in zip(fresh, out or [None] * 16, strict=True)]
    return [
        _empty(result, result_dtype(result, working), model, order) if given is None else given
        for result, given in zip(kernel.results, out or [None] * len(kernel.results), strict=True)
    ]


def _empty(result: Result, dtype: np.dtype, model: np.ndarray, order: Axes) -> np.ndarray:
    """Components lie plane by plane, which is fastest to write."""
    if result is SAME_LAYOUT:
        return np.empty_like(model, dtype)
    rank, ndim = result.rank, len(order)
    if not rank and order == tuple(range(ndim)):
        return np.empty(model.shape[:ndim], dtype)
    array = np.empty((4,) * rank + tuple(model.shape[axis] for axis in order), dtype)
    return array.transpose(*(rank + order.index(axis) for axis in range(ndim)), *range(rank))
