"""A row for each point, the last dimension fastest."""

import re
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from xr_mueller._cube.tiling import Tiling, sizes_of, whole
from xr_mueller._errors import warn
from xr_mueller._pipeline.exporting.quantities import Quantities
from xr_mueller._sources import chunking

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


def _cells(values: np.ndarray) -> np.ndarray:
    """A number has the fewest digits that give it back. What is missing is empty."""
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    if values.dtype.kind == "M":
        words = np.char.replace(np.datetime_as_string(values, _unit_of(values)), "T", " ")
    elif values.dtype.kind in "biuf":
        words = (values.astype("u1") if values.dtype.kind == "b" else values).astype(str)
    else:
        words = np.frompyfunc(_of_object, 1, 1)(values.astype(object))
    return np.where(pd.isna(values), "", np.asarray(words, object))


def _of_object(value: Any) -> str:
    return str(value) if isinstance(value, int | float | np.number) else cell(value)


def _unit_of(dates: np.ndarray) -> Any:
    """Seconds, unless one has a fraction of one."""
    known = dates[~np.isnat(dates)]
    return next((unit for unit in ("s", "ms", "us") if (known == known.astype(f"M8[{unit}]")).all()), None)


def write_csv(quantities: Quantities, path: str, advance: Callable[[int], Any]) -> None:
    sizes = quantities.sizes
    if (rows := prod(sizes.values())) >= _SHEET_ROWS:
        warn(
            f"The table has {rows:,} rows, and a spreadsheet takes {_SHEET_ROWS - 1:,}. For one, export a part."
        )
    names = dict.fromkeys(
        [*(n for n in (*sizes, *quantities.coords) if n not in quantities.about), *quantities.about]
    )
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(",".join(map(cell, names)) + "\n")
        for region in _in_order(sizes, 2 * chunking.AIM // max(8, quantities.itemsize), quantities.chunks):
            columns = dict(quantities.read(region, coords=True))
            for part in _in_order(sizes_of(region), _CELLS // len(names), {}):
                shape = tuple(sizes_of(part).values()) or (1,)
                words = (np.broadcast_to(_cells(_at(columns[name], part)), shape).ravel() for name in names)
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
