"""Linear least squares at each pixel, for any number of values.

A formula would write down an instruction for each product, and compile anew for each number of values. Here the
products of matrices with vectors are a `Program`, which is data, and one loop for each dtype runs them all.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xr_mueller._engine.kernel import DOUBLE, SINGLE, CoreSpec, as_runs, empty, memory_order
from xr_mueller._engine.runner import broadcast, compiled_once, sweep_runs

ROWS = 2  # of a matrix, which are summed side by side
UNKNOWNS = CoreSpec((4, 4))
# Slots that every program has: two constants, and one for what is not wanted.
ZERO, UNKNOWN, WASTE = range(3)
SLOT_BYTES = 256  # of the widest vectors
_WORTH_A_THREAD = 8192  # pixels

Slots = Sequence[int]


class Matrix(NamedTuple):
    """Where a matrix starts among the weights."""

    start: int
    rows: int
    columns: int


class Program:
    """Products of matrices with vectors. Each number of a pixel has a slot, and a vector is a list of slots.

    The weights start with a gain and a floor for the scatter. The `matrices` follow.
    """

    def __init__(self, count: int) -> None:
        self.slots, self.weights = WASTE + 1, 2
        self.values = self._new(count)
        self._steps: list[int] = []

    def _new(self, count: int) -> list[int]:
        self.slots += count
        return list(range(self.slots - count, self.slots))

    def matrix(self, rows: int, columns: int) -> Matrix:
        """Make room for the next one."""
        start = self.weights
        self.weights += (rows + -rows % ROWS) * columns
        return Matrix(start, rows, columns)

    def times(self, matrix: Matrix, vector: Slots, onto: Slots | None = None) -> Slots:
        """The product, in new slots, or added `onto` those."""
        result = self._new(matrix.rows) if onto is None else onto
        for row in range(0, matrix.rows, ROWS):
            starts = [*(onto[row : row + ROWS] if onto is not None else ()), *[ZERO] * ROWS][:ROWS]
            targets = [*result[row : row + ROWS], *[WASTE] * ROWS][:ROWS]
            self._steps += [matrix.columns, matrix.start + row * matrix.columns, *starts, *targets, *vector]
        return result

    def finish(self, unknowns: Slots, residuals: Slots) -> None:
        """Name the slots of the sixteen unknowns, and of the residuals."""
        self.code = np.array([*unknowns, len(residuals), *residuals, *self._steps], np.int64)


def packed(gain: np.ndarray, floor: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """The weights of a program, along the last axis, from its matrices in their order."""
    parts = [gain[..., None], floor[..., None]]
    for matrix in matrices:
        *points, rows, columns = matrix.shape
        padded = np.pad(matrix, [*[(0, 0)] * len(points), (0, -rows % ROWS), (0, 0)])
        size = padded.shape[-2]
        blocks = padded.reshape(*points, size // ROWS, ROWS, columns).swapaxes(-1, -2)
        parts.append(blocks.reshape(*points, size * columns))
    return np.concatenate(parts, -1)


def precision_for(dtype: np.dtype) -> np.dtype:
    """float32 where that holds every value, and otherwise float64."""
    return SINGLE if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else DOUBLE


def fit(
    program: Program,
    slots: np.ndarray,
    values: np.ndarray,
    offset: np.ndarray,
    limit: np.ndarray,
    weights: np.ndarray,
    out: Sequence[np.ndarray | None],
) -> list[np.ndarray]:
    """The unknowns and, if `out` has a second entry, the scatter, from `values` less `offset`.

    Both end in the two axes of `slots`, which tells where each value goes. All else broadcasts to their pixels.
    The scatter is the length of the residuals over the first unknown, times the gain. A pixel with a value that is
    not finite, or not below its `limit`, is NaN.
    """
    working, pixels = precision_for(values.dtype), values.shape[:-2]
    order = memory_order(values.strides[:-2])
    results = [
        empty(form, working, values, order) if given is None else given
        for form, given in zip((UNKNOWNS, CoreSpec()), out, strict=False)
    ]
    if 0 in pixels:
        return results
    for given in (given for given in out if given is not None):
        values, offset = (a.copy() if np.may_share_memory(given, a) else a for a in (values, offset))
    read = SINGLE if values.dtype.char == "e" else values.dtype.newbyteorder("=")
    plain = offset.size == limit.size == 1 and (offset.item(), limit.item()) == (0, math.inf)
    choices = read, plain, len(results) > 1
    gufunc = compiled_once(("fit", *choices), partial(_compile, *choices))
    others = zip((offset, limit, weights), (slots.shape, (), (program.weights,)), strict=True)
    inputs = [values, *(broadcast(np.asarray(array, working), pixels + core) for array, core in others)]

    def call(*views: np.ndarray) -> None:
        gufunc(slots, program.code, np.empty((program.slots + 1) * SLOT_BYTES, np.uint8), *views)

    for runs in as_runs(inputs + results, order):
        sweep_runs(call, runs, int(values.dtype != read or not values.flags.aligned), read, _WORTH_A_THREAD)
    return results


def _compile(read: np.dtype, plain: bool, scatter: bool) -> Any:
    from xr_mueller._engine.linear_loop import compile_fit

    return compile_fit(read, precision_for(read), plain, scatter)
