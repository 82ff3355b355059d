"""A program of matrix-vector products, which `linear_loop` interprets at each pixel.

A formula would emit an instruction for each product, and would compile anew for each number of values. A program
is data, so one compiled loop for each dtype runs all programs.

Each number of a pixel has a "slot", like a register of a virtual machine, and a vector is a list of slots. The
matrices are stored in one flat array of "weights": a gain and a floor for the scatter, and then each matrix.

The code of a program is an array of integers:

1. the slots of the sixteen unknowns
2. the number of residuals, and their slots
3. the steps

A step multiplies ROWS_PER_STEP rows of a matrix by a vector. It consists of the number of columns, the index of its
first weight, the slots at which its sums start, the slots for its sums, and the slots of the vector.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

UNKNOWNS_SHAPE = (4, 4)
ROWS_PER_STEP = 2  # their sums are computed side by side
STEP_HEADER_LENGTH = 2 + 2 * ROWS_PER_STEP  # the integers of a step before the slots of the vector
RESIDUAL_COUNT_INDEX = math.prod(UNKNOWNS_SHAPE)  # in the code
GAIN_INDEX, FLOOR_INDEX = range(2)  # in the weights

# The slots that every program has.
ZERO_SLOT = 0  # holds 0
NAN_SLOT = 1  # holds NaN, for an unknown that the values do not determine
_DISCARD_SLOT = 2  # takes the sums of rows that are only padding
MAX_SLOT_BYTES = 256  # a slot holds a vector of pixels, which is four registers of up to 64 bytes

Slots = Sequence[int]


class WeightMatrix(NamedTuple):
    """A matrix in the weights of a program."""

    start: int  # the index of its first weight
    rows: int  # without the padding to a multiple of ROWS_PER_STEP
    columns: int


class Program:
    """A program under construction, for pixels with `value_count` values each.

    Call `add_matrix` and `multiply` as often as needed, and then `finish`.
    """

    code: np.ndarray  # set by `finish`

    def __init__(self, value_count: int) -> None:
        self.slot_count = _DISCARD_SLOT + 1
        self.weight_count = FLOOR_INDEX + 1  # the number of weights so far
        self.value_slots = self._allocate_slots(value_count)  # the slots of the input values
        self._steps: list[int] = []

    def add_matrix(self, rows: int, columns: int) -> WeightMatrix:
        """Reserve the weights for one more matrix. `pack_weights` takes the matrices in the same order."""
        start = self.weight_count
        self.weight_count += (rows + _padding_rows(rows)) * columns
        return WeightMatrix(start, rows, columns)

    def multiply(self, matrix: WeightMatrix, vector: Slots, add_to: Slots | None = None) -> Slots:
        """Add the steps for ``matrix @ vector``, and return the slots of the result.

        With `add_to`, the product is added to those slots in place. Otherwise it gets new slots.
        """
        if add_to is None:
            result: Slots = self._allocate_slots(matrix.rows)
            initial: Slots = []
        else:
            result = initial = add_to
        for row in range(0, matrix.rows, ROWS_PER_STEP):
            first_weight = matrix.start + row * matrix.columns
            starts = _take_step_slots(initial, row, fill=ZERO_SLOT)
            targets = _take_step_slots(result, row, fill=_DISCARD_SLOT)
            self._steps += [matrix.columns, first_weight, *starts, *targets, *vector]
        return result

    def finish(self, unknowns: Slots, residuals: Slots) -> None:
        """Set `code`, given the slots that end up holding the sixteen unknowns and the residuals."""
        self.code = np.array([*unknowns, len(residuals), *residuals, *self._steps], np.int64)

    def _allocate_slots(self, count: int) -> list[int]:
        first = self.slot_count
        self.slot_count += count
        return list(range(first, self.slot_count))


def pack_weights(gain: np.ndarray, floor: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return the weights of a program, along the last axis. All arguments have the same leading axes.

    Each matrix is padded with rows of zeros and cut into steps. Within a step, it is stored column by column.
    """
    parts = [gain[..., None], floor[..., None]]
    for matrix in matrices:
        *leading_shape, rows, columns = matrix.shape
        no_padding = [(0, 0)] * len(leading_shape)
        padded = np.pad(matrix, [*no_padding, (0, _padding_rows(rows)), (0, 0)])
        padded_rows = padded.shape[-2]
        steps = padded.reshape(*leading_shape, padded_rows // ROWS_PER_STEP, ROWS_PER_STEP, columns)
        parts.append(steps.swapaxes(-1, -2).reshape(*leading_shape, padded_rows * columns))
    return np.concatenate(parts, -1)


def _padding_rows(rows: int) -> int:
    """Return how many rows must be added to reach a multiple of ROWS_PER_STEP."""
    return -rows % ROWS_PER_STEP


def _take_step_slots(slots: Slots, first_row: int, *, fill: int) -> list[int]:
    """Return the slots for the rows of one step, with `fill` for the rows that `slots` lacks."""
    taken = list(slots[first_row : first_row + ROWS_PER_STEP])
    return taken + [fill] * (ROWS_PER_STEP - len(taken))
