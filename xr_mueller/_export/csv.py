"""Write quantities as a CSV file: a row for each point of the grid, with the last dimension changing fastest.

The first columns are the dimensions and the other coordinates. A column of dates has one format from its first row to
its last.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from datetime import tzinfo
from math import prod
from typing import Literal, TypeGuard

import numpy as np
import pandas as pd

from xr_mueller._core import chunking
from xr_mueller._core.chunking import ChunkShape, Region, Tiling, full_region, region_sizes
from xr_mueller._errors import warn
from xr_mueller._export.variables import MIN_POINT_BYTES, Quantities

_MAX_TEXT_CELLS = 2**17  # the most cells that are held as text at one time
_MAX_SPREADSHEET_ROWS = 2**20 - 1  # below the header

# The start of text that a spreadsheet would run as a formula. Spreadsheets skip blanks before a formula, and some also
# accept the full-width forms of the four signs.
_FORMULA_START = re.compile(r"[\t\r\n]|[\s\x00-\x1f\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")
_NEEDS_QUOTES = re.compile(r"""[",;\s]|^'""")

DateUnit = Literal["s", "ms", "us", "ns"]
_DATE_UNITS: tuple[DateUnit, ...] = ("s", "ms", "us", "ns")
_ISO_TIMESPECS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def write_csv(quantities: Quantities, path: str, report_progress: Callable[[int], object]) -> None:
    """Write the file. `report_progress` is called with the number of bytes of the source that each region had."""
    n_rows = prod(quantities.sizes.values())
    if n_rows > _MAX_SPREADSHEET_ROWS:
        warn(
            f"The table has {n_rows:,} rows, and a spreadsheet takes {_MAX_SPREADSHEET_ROWS:,}. "
            "To open it in a spreadsheet, export a part."
        )
    names = _list_columns(quantities)
    date_units = {name: _find_column_date_unit(quantities, name) for name in names}
    max_points = 2 * chunking.TARGET_CHUNK_BYTES // max(MIN_POINT_BYTES, quantities.point_bytes)
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(",".join(map(_format_text_cell, names)) + "\n")
        for region in _tile_in_row_order(quantities.sizes, max_points, quantities.chunks):
            columns = _read_columns(quantities, region)
            for part in _tile_in_row_order(region_sizes(region), _MAX_TEXT_CELLS // len(names), chunks={}):
                file.writelines(_format_csv_lines(columns, part, date_units))
            report_progress(quantities.region_bytes(region))


def _list_columns(quantities: Quantities) -> list[Hashable]:
    """Return the names of the dimensions, of the other coordinates, and of the quantities, each once."""
    labels = dict.fromkeys([*quantities.sizes, *quantities.coords])
    return [
        *(name for name in labels if name not in quantities.source_variables),
        *quantities.source_variables,
    ]


def _tile_in_row_order(sizes: ChunkShape, max_points: int, chunks: ChunkShape) -> Tiling:
    """Return regions of up to `max_points` that follow each other as the rows do, in whole chunks where possible.

    So a region spans the last dimensions completely, a part of the dimension before them, and one label of the others.
    """
    shape = {}
    for dim, size in reversed(sizes.items()):
        length = max(1, min(size, max_points))
        if length == size:
            max_points //= size
        else:
            max_points = 1
            chunk = chunks.get(dim, 1)
            if chunk <= length < size:
                length -= length % chunk
        shape[dim] = length
    return Tiling(full_region(sizes), shape)


def _read_columns(quantities: Quantities, region: Region) -> dict[Hashable, np.ndarray]:
    """Return the values of all columns in a region, with dates in their own time zone."""
    columns = dict(quantities.read(region, with_coords=True))
    for name, zone in quantities.time_zones.items():
        if name in columns:
            columns[name] = _convert_to_time_zone(columns[name], zone)
    return columns


def _format_csv_lines(
    columns: Mapping[Hashable, np.ndarray], part: Region, date_units: Mapping[Hashable, DateUnit]
) -> Iterator[str]:
    """Yield the lines for a part of the region that `columns` holds. `date_units` has all columns, in their order."""
    shape = tuple(region_sizes(part).values()) or (1,)
    cells_by_column = []
    for name, date_unit in date_units.items():
        # A value that is repeated along a dimension is formatted once, and broadcast as text.
        cells = _format_cells(_select_part(columns[name], part), date_unit)
        cells_by_column.append(np.broadcast_to(cells, shape).ravel())
    for row in zip(*cells_by_column, strict=True):
        line = ",".join(row)
        yield f"{line}\n" if line else '""\n'  # readers would skip an empty line


def _select_part(values: np.ndarray, part: Region) -> np.ndarray:
    """Index a column with a part of its region. An axis of length 1 is kept, since it broadcasts."""
    spans = [
        span if size > 1 else slice(None) for span, size in zip(part.values(), values.shape, strict=True)
    ]
    return values[tuple(spans)] if spans else values.reshape(1)


def _format_cells(values: np.ndarray, date_unit: DateUnit) -> np.ndarray:
    """Return the text of each value. A number has the fewest digits that give it back. A missing value is empty."""
    kind = values.dtype.kind
    if kind == "m":
        cells = _format_durations(values)
    elif kind == "M":
        cells = np.char.replace(np.datetime_as_string(values, date_unit), "T", " ")
    elif kind == "b":
        cells = values.astype("u1").astype(str)
    elif kind in "iuf":
        cells = values.astype(str)
    else:
        cells = np.frompyfunc(_format_object_cell, 2, 1)(values.astype(object), date_unit)
    return np.where(pd.isna(values), "", np.asarray(cells, object))


def _format_object_cell(value: object, date_unit: DateUnit) -> str:
    """Return the text of any value. A date that has a time zone gets its offset from UTC.

    >>> _format_object_cell(pd.Timestamp("2025-07-01 12:00", tz="CET"), "ms")
    '2025-07-01 12:00:00.000+02:00'
    """
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, int | float | np.number):
        return str(value)
    if _is_date_object(value):
        return value.isoformat(sep=" ", timespec=_ISO_TIMESPECS[date_unit])
    return _format_text_cell(value)


def _format_text_cell(value: object) -> str:
    """Quote text so that it stays in one cell, and so that a spreadsheet does not run it as a formula.

    >>> print(_format_text_cell("left"), _format_text_cell("=1+1"), _format_text_cell('a "b", c'))
    left "'=1+1" "a ""b"", c"
    """
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    if _FORMULA_START.match(text):
        text = f"'{text}"
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def _format_durations(durations: np.ndarray) -> np.ndarray:
    """Return durations in seconds, with every digit. A float would round the nanoseconds of a long duration.

    >>> _format_durations(np.array([-90_000_000_000, 1, 10**17 + 1], "m8[ns]")).tolist()
    ['-90.0', '0.000000001', '100000000.000000001']
    """
    zero = np.timedelta64(0, "s")
    lengths = np.where(np.isnat(durations), zero, abs(durations))
    seconds = lengths.astype("m8[s]")
    nanoseconds = (lengths - seconds).astype("m8[ns]").astype(np.int64)
    decimals = np.char.rstrip(np.char.zfill(nanoseconds.astype(str), 9), "0")
    signs = np.where(durations < zero, "-", "").astype(object)
    return signs + seconds.astype(np.int64).astype(str) + "." + np.where(nanoseconds, decimals, "0")


def _is_date_object(value: object) -> TypeGuard[pd.Timestamp]:
    """Return True for a date with a time of day: that of pandas, or the similar ones of Python and of cftime."""
    return value is not pd.NaT and hasattr(value, "microsecond") and hasattr(value, "year")


def _convert_to_time_zone(dates_in_utc: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Return the dates as objects, since numpy has no dates with a zone."""
    dates = pd.DatetimeIndex(dates_in_utc.ravel(), tz="UTC").tz_convert(zone)
    return dates.to_numpy(object).reshape(dates_in_utc.shape)


def _find_column_date_unit(quantities: Quantities, name: Hashable) -> DateUnit:
    """Return the unit for the dates of a column. A column that may hold dates is read an extra time for this."""
    variable = quantities.source_variables.get(str(name), quantities.coords.get(name))
    if variable is None or variable.dtype.kind not in "MO":
        return "s"
    return _find_date_unit(quantities.read_flat_pieces(variable))


def _find_date_unit(pieces: Iterable[np.ndarray]) -> DateUnit:
    """Return the coarsest unit that shows all dates exactly. Stop reading at a piece that holds other objects."""
    unit_index = 0
    for values in pieces:
        dates = values[~pd.isna(values)]
        # `nanoseconds` is the fraction of a second of each date.
        if dates.dtype.kind == "M":
            nanoseconds = (dates - dates.astype("M8[s]")).astype("m8[ns]").astype(np.int64)
        elif all(map(_is_date_object, dates)):
            nanoseconds = np.array(
                [1000 * date.microsecond + getattr(date, "nanosecond", 0) for date in dates]
            )
        else:
            break
        while (nanoseconds % 1000 ** (3 - unit_index)).any():
            unit_index += 1
    return _DATE_UNITS[unit_index]
