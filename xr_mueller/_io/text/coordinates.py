"""Find the coordinates of each row of a table: in the columns beside the matrix, and in labels above blocks of rows.

This table has the coordinates `time` and `angle` in columns, and `wavelength` in block labels::

    date        AOI [deg]  M11  ...  M44
    # lambda [um] = 0.4
    2024-01-31  50         1.0  ...  0.7
    2024-01-31  70         1.0  ...  0.6
    # lambda [um] = 0.6
    2024-02-01  50         1.0  ...  0.8
"""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from xr_mueller._core.axes import AXIS_NAMES, look_up_unit, parse_name_and_unit
from xr_mueller._core.names import parse_heading
from xr_mueller._errors import quote_path, warn
from xr_mueller._io.text.cells import Cells
from xr_mueller._io.text.grid import RESERVED_NAMES, Column
from xr_mueller._io.text.lines import Line, Text
from xr_mueller._io.text.tokenize import parse_number_either_mark

_YEAR_FIRST_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d")  # "2024-01-31", "2024/01/31"
# A date with dots has the day first in every country that uses it.
_DATE_FORMATS = (
    "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y",
)  # fmt: skip
_TIME_OF_DAY_FORMATS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")

_MAX_BLOCK_LABEL_CHARS = 300
# In a report, "x = 3" is the size parameter.
_BLOCK_LABEL_AXES = set(AXIS_NAMES) - {
    "x",
    "y",
    "z",
    "row",
    "col",
}
_BLOCK_LABEL_PADDING = ' \t,;|"'
_MAX_UNIT_SYMBOL_CHARS = 3
# "lambda [um] = 0.4", "AOI: 70 deg"
_NAME_VALUE_UNIT = re.compile(
    r"""
    (?P<name>
        [^\W\d] [\w \xa0]{0,40}?               # words
        (?: [(\[] [^()\[\]]{1,20} [)\]] )?     # and a unit in brackets
    )
    \s* [=:] \s*
    (?P<value> [-+]? (?: \d+ (?:[.,]\d+|\.)? | \.\d+ ) (?:[ed][-+]?\d+)? )
    (?! [-:/.]?\d )                            # but not the start of a date or a time of day
    (?:
        \s* (?P<unit> [(\[]? (?:[^\W\d]|°) [\w^-]* [)\]]? )
        (?! [\w^-] | \s* (?: [(\[] [^()\[\]]* [)\]] \s* )? [=:] )    # a whole word, and not the next name
    )?
    """,
    re.VERBOSE | re.IGNORECASE,
)


class _AxisValue(NamedTuple):
    """The value that a block label gives to an axis."""

    line_number: int  # of the label
    axis: str  # one of the `AXIS_NAMES`
    value: float
    unit: str  # empty if the label states none


def read_coordinate_columns(
    cells: Cells, headings: Mapping[int, str], units: Sequence[str] = ()
) -> dict[str, Column]:
    """Return the columns beside the matrix, by the names of their coordinates.

    `headings` has the heading of each column to read, by its index. `units` is the row of units, if the table has
    one; a unit in the heading takes precedence. A name that is taken gets the number of its column as a suffix.
    """
    columns: dict[str, Column] = {}
    for index, heading in headings.items():
        name, unit = parse_heading(heading)
        if not name or name in columns or name in RESERVED_NAMES:
            name = f"{name or 'column'}_{index + 1}"
        values = cells.read_numbers_or_words(index, expect_numbers=name in AXIS_NAMES and name != "sample")
        if values.dtype == object:
            values = _convert_words(values, name, cells.text)
        if not unit and index < len(units):
            unit = look_up_unit(units[index]) or units[index].strip("()[] ")
        columns[name] = Column(values, unit if values.dtype.kind == "f" else "")
    return columns


def read_block_labels(
    text: Text, row_line_numbers: Sequence[int], taken: Collection[str]
) -> dict[str, Column]:
    """Return a column for each axis whose stated value changes from block to block.

    A value holds for the rows below it, down to the next value. The axes in `taken` have a column already, and are
    skipped. An axis is also skipped, with a warning, if the first rows have no value or if its unit changes.
    """
    columns = {}
    for axis, labels in _collect_axis_values(text, row_line_numbers).items():
        if axis in taken:
            continue
        # For each row, the index of the last label above it, or -1.
        label_indices = np.searchsorted([label.line_number for label in labels], row_line_numbers) - 1
        units = {labels[index].unit for index in np.unique(label_indices)}
        values = np.array([label.value for label in labels])[label_indices]
        starts_unlabelled = label_indices[0] < 0
        if starts_unlabelled or len(units) > 1:
            problem = "is not stated for the first rows" if starts_unlabelled else "changes its unit"
            warn(
                f"{quote_path(text.name)}, line {labels[0].line_number}: the {axis} {problem}, so it is not made a "
                "coordinate. State it above each block of rows, in one unit."
            )
        elif (values != values[0]).any():
            columns[axis] = Column(values, units.pop())
    return columns


def is_block_label(line: Line) -> bool:
    """Return True for a line such as "Wavelength: 0.4 µm", which is a block label although it is not a comment.

    The line must give a value to an axis, and have nothing but names with their values and units.
    """
    if not _NAME_VALUE_UNIT.match(line.text.lstrip(_BLOCK_LABEL_PADDING)):
        return False
    if not _parse_axis_values(line):
        return False
    return not _NAME_VALUE_UNIT.sub("", line.text).strip(_BLOCK_LABEL_PADDING)


def _convert_words(words: np.ndarray, name: str, text: Text) -> np.ndarray:
    """Return the column `name` as times if it holds dates. Else return the words, and warn if they may be garbled."""
    if name == "time":
        times = _parse_times(words, text.name)
        if times is not None:
            return times
    if text.encoding_is_guessed:
        example = next((word for word in words if not word.isascii()), None)
        if example:
            warn(
                f"{quote_path(text.name)} is not UTF-8, so its labels are read as Windows-1252. If {example!r} "
                "is wrong, give the encoding with encoding=, or --encoding."
            )
    return words


def _parse_times(words: np.ndarray, file_name: str) -> np.ndarray | None:
    """Return dates as datetime64, in UTC if they name a zone. Return None unless one format fits all words.

    Also return None, with a warning, if all dates are valid both with the day first and with the month first.
    """
    first = words[0]
    if _YEAR_FIRST_DATE.match(first):
        formats = ["ISO8601"]
    else:
        all_formats = (date + time for date, time in product(_DATE_FORMATS, _TIME_OF_DAY_FORMATS))
        formats = [fmt for fmt in all_formats if pd.notna(pd.to_datetime(first, format=fmt, errors="coerce"))]
    attempts = (pd.to_datetime(words, format=fmt, errors="coerce", utc=True) for fmt in formats)
    readings = [times for times in attempts if not times.hasnans]
    if not readings:
        return None
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        warn(
            f"The dates of {quote_path(file_name)} stay text: in {first!r}, the day or the month could be first. "
            "Write them as 2024-01-31."
        )
        return None
    return readings[0].tz_localize(None).to_numpy()


def _collect_axis_values(text: Text, row_line_numbers: Sequence[int]) -> dict[str, list[_AxisValue]]:
    """Return the values that the lines above and between the rows state, by axis and from top to bottom."""
    rows = set(row_line_numbers)
    last_row = row_line_numbers[-1]
    values_by_axis: dict[str, list[_AxisValue]] = {}
    for line in text.lines:
        if line.number < last_row and line.number not in rows:
            for value in _parse_axis_values(line):
                values_by_axis.setdefault(value.axis, []).append(value)
    return values_by_axis


def _parse_axis_values(line: Line) -> list[_AxisValue]:
    """Return the values that a line gives to axes. Other names are ignored.

    >>> for value in _parse_axis_values(Line(3, "# lambda [um] = 0.4, AOI: 70 deg, gain = 2")):
    ...     print(value)
    _AxisValue(line_number=3, axis='wavelength', value=0.4, unit='um')
    _AxisValue(line_number=3, axis='angle', value=70.0, unit='degree')
    """
    if ("=" not in line.text and ":" not in line.text) or len(line.text) > _MAX_BLOCK_LABEL_CHARS:
        return []
    values = []
    for match in _NAME_VALUE_UNIT.finditer(line.text):
        axis, unit = parse_name_and_unit(match["name"])
        value = parse_number_either_mark(match["value"])
        if axis in _BLOCK_LABEL_AXES and value is not None:
            unit = unit or _parse_unit_after_value(match["unit"] or "")
            values.append(_AxisValue(line.number, axis, value, unit))
    return values


def _parse_unit_after_value(word: str) -> str:
    """Return the unit that a word names, or an empty string. An unknown word counts if it is as short as a symbol."""
    symbol = word.strip("()[]")
    unit = look_up_unit(symbol)
    if unit:
        return unit
    return symbol if len(symbol) <= _MAX_UNIT_SYMBOL_CHARS else ""
