"""A row for each point, the last dimension fastest."""

import re
from collections.abc import Callable, Hashable
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from xr_mueller._core import chunking
from xr_mueller._core.chunking import Tiling, sizes_of, whole
from xr_mueller._errors import warn
from xr_mueller._pipeline.exporting import csv_times
from xr_mueller._pipeline.exporting.csv_times import Precision
from xr_mueller._pipeline.exporting.quantities import Quantities

_CELLS = 2**17  # that are text at one time
_SHEET_ROWS = 2**20
# Spreadsheets skip blanks before a formula, and some take the wide forms of these signs too.
_FORMULA = re.compile(r"[\t\r\n]|[\s\x00-\x1f\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEEDS_QUOTES = re.compile(r"""[",;\s]|^'""")


def cell(text: Any) -> str:
    """Text that stays one cell, and text.

    >>> print(cell("left"), cell("=1+1"), cell('a "b", c'))
    left "'=1+1" "a ""b"", c"
    """
    text = text.decode(errors="backslashreplace") if isinstance(text, bytes) else str(text)
    text = f"'{text}" if _FORMULA.match(text) else text
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def _cells(values: np.ndarray, precision: Precision) -> np.ndarray:
    """A number has the fewest digits that give it back. What is missing is empty. `precision` is for dates."""
    if values.dtype.kind == "m":
        words = csv_times.format_durations(values)
    elif values.dtype.kind == "M":
        words = csv_times.format_dates(values, precision)
    elif values.dtype.kind in "biuf":
        words = (values.astype("u1") if values.dtype.kind == "b" else values).astype(str)
    else:
        words = np.frompyfunc(_of_object, 2, 1)(values.astype(object), precision)
    return np.where(pd.isna(values), "", np.asarray(words, object))


def _of_object(value: Any, precision: Precision) -> str:
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, int | float | np.number):
        return str(value)
    return csv_times.format_date_object(value, precision) if csv_times.is_date(value) else cell(value)


def _date_precision(quantities: Quantities, name: Hashable) -> Precision:
    """That of a whole column, which is read once more for this if it may hold dates."""
    variable = quantities.about.get(str(name), quantities.coords.get(name))
    if variable is None or variable.dtype.kind not in "MO":
        return "s"
    return csv_times.find_precision(quantities.pieces_of(variable))


def write_csv(quantities: Quantities, path: str, advance: Callable[[int], Any]) -> None:
    sizes = quantities.sizes
    if (rows := prod(sizes.values())) >= _SHEET_ROWS:
        warn(
            f"The table has {rows:,} rows, and a spreadsheet takes {_SHEET_ROWS - 1:,}. For one, export a part."
        )
    names = dict.fromkeys(
        [*(n for n in (*sizes, *quantities.coords) if n not in quantities.about), *quantities.about]
    )
    precisions = {name: _date_precision(quantities, name) for name in names}
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(",".join(map(cell, names)) + "\n")
        for region in _in_order(sizes, 2 * chunking.AIM // max(8, quantities.itemsize), quantities.chunks):
            columns = dict(quantities.read(region, coords=True))
            for name in quantities.zones.keys() & columns.keys():
                columns[name] = csv_times.to_zone(columns[name], quantities.zones[name])
            for part in _in_order(sizes_of(region), _CELLS // len(names), {}):
                shape = tuple(sizes_of(part).values()) or (1,)
                cells = (_cells(_at(columns[name], part), precisions[name]) for name in names)
                words = (np.broadcast_to(column, shape).ravel() for column in cells)
                file.writelines(f"""{",".join(row) or '""'}\n""" for row in zip(*words, strict=True))
            advance(quantities.nbytes_of(region))


def _at(values: np.ndarray, part: dict[Any, slice]) -> np.ndarray:
    spans: Any = (
        span if size > 1 else slice(None) for span, size in zip(part.values(), values.shape, strict=True)
    )
    return np.atleast_1d(values[(*spans, ...)])


def _in_order(sizes: dict[Any, int], most: int, chunks: chunking.Shape) -> Tiling:
    """Regions of up to `most` points that follow each other as the rows do: of whole chunks, if that can be."""
    shape = {}
    for dim, size in reversed(sizes.items()):
        count, unit = max(1, min(size, most)), chunks.get(dim, 1)
        shape[dim] = count - count % unit if unit <= count < size else count
        most = most // size if count == size else 1
    return Tiling(whole(sizes), shape)
