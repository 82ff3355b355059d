"""Text tables with a column per element."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._cube import names as elements
from xr_mueller._cube.axes import AXES, known_unit, name_and_unit, split_unit
from xr_mueller._cube.declare import MUELLER
from xr_mueller._cube.names import SEVERAL
from xr_mueller._errors import MuellerError, warn
from xr_mueller._places.place import Place
from xr_mueller._sources.grid import Column, from_rows
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format, Listing
from xr_mueller._sources.text import dialect
from xr_mueller._sources.text.block import read_block, runs_one_way
from xr_mueller._sources.text.cells import Cells, rows_below
from xr_mueller._sources.text.lines import Line, Text, read_text
from xr_mueller._sources.text.numbers import is_number
from xr_mueller._sources.text.times import to_times

_HEADER_WITHIN = 1000  # lines
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^()\[\]]{0,40}[)\]](?!\S))?')  # "Wavelength (nm)" is one
_NAMED = re.compile(r"(?<![\d.][eEdD])(?<=[^\W\d])[-_ (\[.]{0,2}[0-4](?:_|, ?|\]\[)?[0-4](?!\d)")
# Headers that are numbers: those of pandas, and the bare places of the elements.
_NUMBERED = [list(range(16)), *([10 * (k // 4) + k % 4 + base for k in range(16)] for base in (0, 11))]
SIDES = ("mueller_row", "mueller_col")
_RESERVED = (MUELLER.name, *SIDES, "mueller_status", "point")


class _Header(NamedTuple):
    place: int  # among the lines of the text
    headings: list[str]


def describe(place: Place, options: Options) -> Listing | xr.Dataset:
    text = read_text(place, options.encoding)
    header = _find_header(text, options)
    if header is None:
        return _read_bare(text, options)
    names = [_element_name(heading) for heading in header.headings]

    def read(wanted: Sequence[str]) -> xr.Dataset:
        cells, units = _read_rows(text, header, options)
        rows = cells.numbers([names.index(name) for name in wanted])
        sets = {n for group in elements.families(names).values() if len(group) >= SEVERAL for n in group}
        others = {k: heading for k, heading in enumerate(header.headings) if heading and names[k] not in sets}
        return from_rows(wanted, rows, other_columns(cells, others, units))

    return Listing(names, read, text.lines[header.place].number)


def other_columns(cells: Cells, headings: dict[int, str], units: list[str]) -> dict[str, Column]:
    """The columns beside the matrix, under names that are all different."""
    columns: dict[str, Column] = {}
    for k, heading in headings.items():
        name, unit = name_and_unit(heading)
        if not name or name in columns or name in _RESERVED:
            name = f"{name or 'column'}_{k + 1}"
        values = cells.column(k, numeric=name in AXES and name != "sample")
        if values.dtype == object:
            values = _times_or_words(values, name, cells.text)
        if k < len(units) and not unit:
            unit = known_unit(units[k]) or units[k].strip("()[] ")
        columns[name] = Column(values, unit if values.dtype.kind == "f" else "")
    return columns


def _times_or_words(words: np.ndarray, name: str, text: Text) -> np.ndarray:
    if name == "time" and (times := to_times(words, text.name)) is not None:
        return times
    if text.guessed and (odd := next((word for word in words if not word.isascii()), None)):
        warn(
            f"{text.name!r} is not UTF-8, so its labels are read as Windows-1252. If {odd!r} is wrong, give "
            "the encoding with encoding=, or --encoding."
        )
    return words


def _element_name(heading: str) -> str:
    """A heading as the name of an element, if it is one.

    >>> [_element_name(heading) for heading in ("M12 (a.u.)", "M12/M11", "m[1][2]", "M(1,2)")]
    ['M12', 'M12', 'm[1,2]', 'M(1,2)']
    """
    name = re.sub(r"(?<=\d)\]\[(?=\d\])|(?<=\d), (?=\d[)\]])", ",", heading[:200])
    name = re.sub(r"(?<=\d) ?/ ?[A-Za-z_]+(11|00)$", "", name)
    return name if elements.parse(name) else split_unit(name)[0]


def _find_header(text: Text, options: Options) -> _Header | None:
    """The last line that names a matrix before the numbers start. A title may name the elements too."""
    found = None
    for place, line in enumerate(text.lines[:_HEADER_WITHIN]):
        if len(_NAMED.findall(line.text)) >= SEVERAL:
            splits = [_headings(line, mark) for mark in (options.delimiter or "") + dialect.DELIMITERS]
            headings = max(splits, key=_count_elements)
            if _count_elements(headings) >= SEVERAL:
                if not (found and line.is_comment and not text.lines[found.place].is_comment):
                    found = _Header(place, headings)
                continue
        if found and not line.is_comment and len(re.findall(r"\d+", line.text)) >= SEVERAL:
            break
    return found


def _count_elements(headings: list[str]) -> int:
    names = [_element_name(heading) for heading in headings if not is_number(heading)]
    return max(map(len, elements.families(names).values()), default=0)


def _headings(line: Line, delimiter: str) -> list[str]:
    words = re.sub(r"^ *(?:[#%!]+|//) *" if delimiter == ";" else r"^ *(?:[#%!;]+|//) *", "", line.text)
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(words)]
    if delimiter == "," and '"' not in words:  # the comma of "M(1,2)" separates nothing
        cells = re.split(r",(?! ?[0-4][)\]])", words)
    else:
        cells = dialect.split(words, delimiter)
    return [cell.strip() for cell in cells[: dialect.filled(cells)]]


def _read_rows(text: Text, header: _Header, options: Options) -> tuple[Cells, list[str]]:
    """The cells below the header, and the row of units if there is one."""
    width, heading = len(header.headings), text.lines[header.place]
    lines, delimiter = rows_below(text, heading, header.headings, options)
    units = dialect.split(lines[0].text, delimiter) if lines else []
    known = any(known_unit(unit) or unit.strip("[]() ") in ("-", "a.u.") for unit in units)
    if not known or any(map(is_number, units)):
        units = []
    cells = Cells(text, lines[bool(units) :], delimiter, options, width)
    # In a column of labels, "#2" is as likely a label as a row that was switched off.
    if any(word and not is_number(word) for word in cells.words(0)[:1]):
        for line in text.lines[header.place + 1 :]:
            if line.is_comment and sum(map(is_number, dialect.split(line.text, delimiter))) >= SEVERAL:
                text.fail(line.number, "this could be a row or a comment. Change its label, or delete it.")
    return cells, units


def _read_bare(text: Text, options: Options) -> xr.Dataset:
    """Without names, only one matrix, sixteen columns, or an axis and sixteen columns leave no doubt."""
    block = read_block(text, options)
    values = block.values[: block.shape[0], : block.shape[1]]
    if block.shape == (4, 4):
        return xr.Dataset({MUELLER.name: (SIDES, values)})
    if len(values) > 1 and values[0, -16:].tolist() in _NUMBERED:
        values = values[1:]
    width = block.shape[1]
    if not block.headed and width in (16, 17) and _starts_with_axis(values) == (width == 17):
        axis = {"column_1": Column(values[:, 0])} if width == 17 else {}
        return from_rows(elements.NAMES, values[:, -16:], axis)
    raise MuellerError(
        f"Cannot tell which of the {width} columns of {text.name!r} hold the Mueller matrix. Add a "
        "header line that names them, M11 to M44. If the file is the image of one element, give its folder."
    )


def _starts_with_axis(values: np.ndarray) -> bool:
    """Whether the first column runs one way, and cannot be the first element, which bounds all others."""
    first, rest = values[:, 0], np.abs(np.nan_to_num(values[:, 1:], posinf=0, neginf=0))
    one_way = runs_one_way(first)
    if values.shape[1] == 17:
        return bool(one_way and np.mean(rest[:, 0] >= 0.8 * rest.max(axis=1)) > 0.5)
    return bool(one_way and len(first) > 1 and rest.max() < 2 and np.abs(first).max() > 10)


FORMAT = Format("table", "a table with a column per element", describe, lambda _: True, "var", kind="text")
