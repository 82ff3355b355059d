"""Coordinates that are stated above each block of rows, such as ``# lambda [um] = 0.4``."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from xr_mueller._core.axes import AXES, known_unit, name_and_unit
from xr_mueller._errors import warn
from xr_mueller._sources.grid import Column
from xr_mueller._sources.text.lines import Line, Text
from xr_mueller._sources.text.numbers import with_either_mark

_MAX_LENGTH = 300  # characters of a line that is searched
_AXES = set(AXES) - {"x", "y", "z", "row", "col"}  # in a report, "x = 3" is a size parameter
_PADDING = ' \t,;|"'
_SETTING = re.compile(
    r"""
    (?P<name>[^\W\d][\w \xa0]{0,40}? (?:[(\[][^()\[\]]{1,20}[)\]])?) \s*[=:]\s*
    (?P<value>[-+]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[ed][-+]?\d+)?) (?![-:/.]?\d)
    (?:\s*(?P<unit>[(\[]?(?:[^\W\d]|°)[\w^-]*[)\]]?) (?![\w^-]|\s*(?:[(\[][^()\[\]]*[)\]]\s*)?[=:]))?
    """,
    re.VERBOSE | re.IGNORECASE,
)


class Setting(NamedTuple):
    """The value that a line gives to an axis."""

    line: int
    axis: str
    value: float
    unit: str


def parse_settings(line: Line) -> list[Setting]:
    """Return the values that a line gives to axes.

    >>> parse_settings(Line(3, "# lambda [um] = 0.4, AOI: 70 deg, gain = 2"))
    [Setting(line=3, axis='wavelength', value=0.4, unit='um'), Setting(line=3, axis='angle', value=70.0, unit='degree')]
    """
    if ("=" not in line.text and ":" not in line.text) or len(line.text) > _MAX_LENGTH:
        return []
    settings = []
    for match in _SETTING.finditer(line.text):
        axis, unit = name_and_unit(match["name"])
        value = with_either_mark(match["value"])
        if axis in _AXES and value is not None:
            settings.append(Setting(line.number, axis, value, unit or _parse_unit(match["unit"] or "")))
    return settings


def _parse_unit(word: str) -> str:
    """Return the unit in the word after a value. An unknown word is one only if it is as short as a symbol."""
    symbol = word.strip("()[]")
    return known_unit(symbol) or (symbol if len(symbol) <= 3 else "")


def is_block_label(line: Line) -> bool:
    """Return True if a line gives a value to an axis, and holds nothing but such settings."""
    if not _SETTING.match(line.text.lstrip(_PADDING)):
        return False
    return bool(parse_settings(line)) and not _SETTING.sub("", line.text).strip(_PADDING)


def read_block_labels(text: Text, row_lines: Sequence[int], taken: Collection[str]) -> dict[str, Column]:
    """Return a column for each axis whose stated value changes from block to block.

    A value holds for the rows below it, down to the next value. `row_lines` are the line numbers of the rows.
    The axes in `taken` have a column already.
    """
    rows = set(row_lines)
    by_axis: dict[str, list[Setting]] = {}
    for line in text.lines:
        if line.number < row_lines[-1] and line.number not in rows:
            for setting in parse_settings(line):
                by_axis.setdefault(setting.axis, []).append(setting)
    columns = {}
    for axis, settings in by_axis.items():
        if axis in taken:
            continue
        of_row = np.searchsorted([setting.line for setting in settings], row_lines) - 1
        units = {settings[k].unit for k in np.unique(of_row)}
        values = np.array([setting.value for setting in settings])[of_row]
        if of_row[0] < 0 or len(units) > 1:
            problem = "is not stated for the first rows" if of_row[0] < 0 else "changes its unit"
            warn(
                f"{text.name!r}, line {settings[0].line}: the {axis} {problem}, so it is not made a "
                "coordinate. State it above each block of rows, in one unit."
            )
        elif (values != values[0]).any():
            columns[axis] = Column(values, units.pop())
    return columns
