"""Matrices that lack their whole last row, their last column, or both."""

from functools import reduce
from operator import or_
from typing import NamedTuple

from xr_mueller._engine import Lanes, Mask, where
from xr_mueller._math.algebra import Matrix, flat, rows, transposed


class Part(NamedTuple):
    """`elements` are doubles, with zeros in the last row or column where that is lacking."""

    lacks_row: Mask
    lacks_column: Mask
    elements: list[Lanes]

    def is_partial(self) -> Mask:
        return self.lacks_row | self.lacks_column

    def three_rows(self) -> Matrix:
        """All that was measured: of the transpose, where only the column is lacking."""
        columns = flat(transposed(rows(self.elements, 4)))
        return rows(where(self.lacks_row, self.elements[:12], columns[:12]), 4)


def part_of(m: list[Lanes]) -> Part:
    row, column = (~reduce(or_, [abs(value) >= 0 for value in line]) for line in (m[12:], m[3::4]))
    elements = [value.wide() for value in m]
    elements[12:] = where(row, [0] * 4, elements[12:])
    elements[3::4] = where(column, [0] * 4, elements[3::4])
    return Part(row, column, elements)
