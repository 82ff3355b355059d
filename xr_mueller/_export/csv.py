"""A row for each point, the last dimension fastest."""

import re
from collections.abc import Callable, Hashable, Iterable
from datetime import tzinfo
from math import prod
from typing import Any, Literal

import numpy as np
import pandas as pd

from xr_mueller._core import chunking
from xr_mueller._core.chunking import Tiling, full_region, region_sizes
from xr_mueller._errors import warn
from xr_mueller._export.variables import Quantities

# ---
# Dates and durations as the cells of a CSV file. A column has one format, from its first row to its last.


Precision = Literal["s", "ms", "us", "ns"]
_PRECISIONS: tuple[Precision, ...] = ("s", "ms", "us", "ns")
_TIMESPECS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def is_date(value: object) -> bool:
    """Whether an object is a date with a time of day: Python's, that of pandas, or that of cftime."""
    return value is not pd.NaT and hasattr(value, "microsecond") and hasattr(value, "year")


def find_precision(pieces: Iterable[np.ndarray]) -> Precision:
    """The coarsest unit that shows all dates of a column exactly. A column of other objects is not read to its end."""
    finest = 0
    for values in pieces:
        known = values[~pd.isna(values)]
        if known.dtype.kind == "M":
            nanoseconds = (known - known.astype("M8[s]")).astype("m8[ns]").astype(np.int64)
        elif all(map(is_date, known)):
            nanoseconds = np.array(
                [1000 * date.microsecond + getattr(date, "nanosecond", 0) for date in known]
            )
        else:
            break
        while (nanoseconds % 1000 ** (3 - finest)).any():
            finest += 1
    return _PRECISIONS[finest]


def to_zone(dates_in_utc: np.ndarray, zone: tzinfo) -> np.ndarray:
    """As objects, since numpy has no dates with a zone."""
    dates = pd.DatetimeIndex(dates_in_utc.ravel(), tz="UTC").tz_convert(zone)
    return dates.to_numpy(object).reshape(dates_in_utc.shape)


def format_dates(dates: np.ndarray, precision: Precision) -> np.ndarray:
    return np.char.replace(np.datetime_as_string(dates, precision), "T", " ")


def format_date_object(date: pd.Timestamp, precision: Precision) -> str:
    """With its offset from UTC, if it has a zone. It may be any object that `is_date`.

    >>> format_date_object(pd.Timestamp("2025-07-01 12:00", tz="CET"), "ms")
    '2025-07-01 12:00:00.000+02:00'
    """
    return date.isoformat(sep=" ", timespec=_TIMESPECS[precision])


def format_durations(durations: np.ndarray) -> np.ndarray:
    """In seconds, with every digit. A float would round the nanoseconds of a long duration.

    >>> format_durations(np.array([-90_000_000_000, 1, 10**17 + 1], "m8[ns]")).tolist()
    ['-90.0', '0.000000001', '100000000.000000001']
    """
    lengths = np.where(np.isnat(durations), np.timedelta64(0, "s"), abs(durations))
    seconds = lengths.astype("m8[s]")
    nanoseconds = (lengths - seconds).astype("m8[ns]").astype(np.int64)
    fractions = np.char.rstrip(np.char.zfill(nanoseconds.astype(str), 9), "0")
    signs = np.where(durations < np.timedelta64(0, "s"), "-", "").astype(object)
    return signs + seconds.astype(np.int64).astype(str) + "." + np.where(nanoseconds, fractions, "0")


# ---
# A row for each point, the last dimension fastest.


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
        words = format_durations(values)
    elif values.dtype.kind == "M":
        words = format_dates(values, precision)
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
    return format_date_object(value, precision) if is_date(value) else cell(value)


def _date_precision(quantities: Quantities, name: Hashable) -> Precision:
    """That of a whole column, which is read once more for this if it may hold dates."""
    variable = quantities.about.get(str(name), quantities.coords.get(name))
    if variable is None or variable.dtype.kind not in "MO":
        return "s"
    return find_precision(quantities.pieces_of(variable))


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
        for region in _in_order(
            sizes, 2 * chunking.TARGET_CHUNK_BYTES // max(8, quantities.itemsize), quantities.chunks
        ):
            columns = dict(quantities.read(region, coords=True))
            for name in quantities.zones.keys() & columns.keys():
                columns[name] = to_zone(columns[name], quantities.zones[name])
            for part in _in_order(region_sizes(region), _CELLS // len(names), {}):
                shape = tuple(region_sizes(part).values()) or (1,)
                cells = (_cells(_at(columns[name], part), precisions[name]) for name in names)
                words = (np.broadcast_to(column, shape).ravel() for column in cells)
                file.writelines(f"""{",".join(row) or '""'}\n""" for row in zip(*words, strict=True))
            advance(quantities.nbytes_of(region))


def _at(values: np.ndarray, part: dict[Any, slice]) -> np.ndarray:
    spans: Any = (
        span if size > 1 else slice(None) for span, size in zip(part.values(), values.shape, strict=True)
    )
    return np.atleast_1d(values[(*spans, ...)])


def _in_order(sizes: dict[Any, int], most: int, chunks: chunking.ChunkShape) -> Tiling:
    """Regions of up to `most` points that follow each other as the rows do: of whole chunks, if that can be."""
    shape = {}
    for dim, size in reversed(sizes.items()):
        count, unit = max(1, min(size, most)), chunks.get(dim, 1)
        shape[dim] = count - count % unit if unit <= count < size else count
        most = most // size if count == size else 1
    return Tiling(full_region(sizes), shape)
