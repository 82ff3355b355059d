"""A table with a column per element, from a text file or a sheet."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mueller._cube import names as elements
from xr_mueller._cube.axes import AXES, known_unit, name_and_unit
from xr_mueller._cube.declare import MUELLER
from xr_mueller._cube.headings import are_foreign
from xr_mueller._cube.names import SEVERAL
from xr_mueller._errors import MuellerError, listing, warn
from xr_mueller._sources.completion import SCATTERING
from xr_mueller._sources.grid import Column, from_rows
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Listing
from xr_mueller._sources.text import dialect, reports
from xr_mueller._sources.text.asides import is_numbering, measurements
from xr_mueller._sources.text.block import read_block, runs_one_way
from xr_mueller._sources.text.cells import Cells, data_lines, rows_below
from xr_mueller._sources.text.header import Header, find_header, headings_of
from xr_mueller._sources.text.lines import Line, Text
from xr_mueller._sources.text.numbers import is_number, to_number
from xr_mueller._sources.text.times import to_times

SIDES = ("mueller_row", "mueller_col")
_RESERVED = (MUELLER.name, *SIDES, "mueller_status", "point")
_PLACES = [{10 * (k // 4) + k % 4 + base for k in range(16)} for base in (0, 11)]
_COUNTED = re.compile(
    r"(?:V|X|Var|Col|Column|Unnamed:)[ _]?(\d{1,2})", re.IGNORECASE
)  # as R, MATLAB and Excel do


def describe(text: Text, options: Options) -> Listing | xr.Dataset:
    header = find_header(text, options)
    if header is None:
        return _read_bare(text, options)
    names, (prefix, family) = header.names, header.family()
    scattering = bool(SCATTERING.fullmatch(prefix))

    def read(wanted: Sequence[str]) -> xr.Dataset:
        cells, units = _read_rows(reports.cut(text, header) if scattering else text, header, options)
        rows = cells.numbers([names.index(name) for name in wanted])
        sets = {n for group in elements.families(names).values() if len(group) >= SEVERAL for n in group}
        taken = sets.union(wanted)
        others = {
            k: heading for k, heading in enumerate(header.headings) if heading and names[k] not in taken
        }
        if scattering and reports.are_ratios(text, header, wanted, rows):
            wanted = [wanted[0], *(f"{name}/{wanted[0]}" for name in wanted[1:])]
        return from_rows(wanted, rows, other_columns(cells, others, units))

    sparse = scattering and reports.is_ddscat(text, header)
    return Listing(family if sparse else names, read, text.lines[header.place].number, sparse)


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


def _read_rows(text: Text, header: Header, options: Options) -> tuple[Cells, list[str]]:
    """The cells below the header, and the row of units if there is one."""
    width, heading = len(header.headings), text.lines[header.place]
    lines, delimiter = rows_below(text, heading, header.headings, options)
    units = dialect.split(lines[0].text, delimiter) if lines else []
    known = any(known_unit(unit) or unit.strip("[]() ") in ("-", "a.u.") for unit in units)
    if not known or any(map(is_number, units)):
        units = []
    cells = Cells(text, lines[bool(units) :], delimiter, options, width)
    # In a column of labels, "#2" is as likely a label as a row that was switched off.
    if (label := cells.first_word()) and not is_number(label):
        for line in text.lines[header.place + 1 :]:
            if line.is_comment and sum(map(is_number, dialect.split(line.text, delimiter))) >= SEVERAL:
                text.fail(line.number, "this could be a row or a comment. Change its label, or delete it.")
    return cells, units


def _read_bare(text: Text, options: Options) -> xr.Dataset:
    """Without names, only one matrix, sixteen columns, or an axis and sixteen columns leave no doubt."""
    lines, delimiter = data_lines(text, text.lines, options)
    axis = "column_1"
    for k, line in enumerate(lines[:20]):  # pandas names its index, and numbers the rest
        first, *rest = [*dialect.split(line.text[:500], delimiter), ""]
        if (
            first
            and not is_number(first)
            and is_numbering([to_number(x, ".") for x in rest[: dialect.filled(rest)]])
        ):
            axis, lines = first, [Line(line.number, line.text.replace(first, "nan", 1)), *lines[k + 1 :]]
            break
    block = read_block(replace(text, lines=measurements(text, lines, delimiter)), options)
    values = block.values[: block.shape[0], : block.shape[1]]
    if block.shape == (4, 4):
        return xr.Dataset({MUELLER.name: (SIDES, values)})
    _refuse_foreign(text, block.shape[1])
    counted = [float(match[1]) if (match := _COUNTED.fullmatch(word)) else np.nan for word in block.headings]
    names, top = list(elements.NAMES), values[0].tolist()
    numbered = len(values) > 1 and (is_numbering(top) or (len(top) > 16 and is_numbering(top[-16:])))
    if len(values) > 1 and set(top[-16:]) in _PLACES:
        names, values = [f"m{place:02.0f}" for place in top[-16:]], values[1:]
    elif numbered:
        values = values[1:]
    if np.isnan((counted or top)[0]) and (numbered or counted) and values.shape[1] in (5, 18):
        values = values[:, 1:]  # the index that pandas and R write
    if values.shape == (4, 4):
        return xr.Dataset({MUELLER.name: (SIDES, values)})
    width, headed = values.shape[1], block.headings and not is_numbering(counted)
    if not headed and width in (16, 17) and _starts_with_axis(values) == (width == 17):
        name, unit = name_and_unit(axis)
        name = name if name and name not in _RESERVED else "column_1"
        return from_rows(names, values[:, -16:], {name: Column(values[:, 0], unit)} if width == 17 else {})
    raise MuellerError(
        f"Cannot tell which of the {block.shape[1]} columns of {text.name!r} hold the Mueller matrix. Add a "
        "header line that names them, M11 to M44. If the file is the image of one element, give its folder."
    )


def _refuse_foreign(text: Text, width: int) -> None:
    """A header, also one in a comment, may say that the columns are something else."""
    for line in text.lines[:20]:
        for headings in (headings_of(line, mark) for mark in dialect.DELIMITERS if len(line.text) < 1000):
            if len(headings) >= width - 1 > 8 and are_foreign(headings):
                text.fail(
                    line.number,
                    f"the columns are {listing(headings, most=4)}, and no Mueller matrix. Export the matrix itself.",
                )


def _starts_with_axis(values: np.ndarray) -> bool:
    """Whether the first column runs one way, and cannot be the first element, which bounds all others."""
    first, rest = values[:, 0], np.abs(np.nan_to_num(values[:, 1:], posinf=0, neginf=0))
    one_way = runs_one_way(first)
    if values.shape[1] == 17:
        return bool(one_way and np.mean(rest[:, 0] >= 0.8 * rest.max(axis=1)) > 0.5)
    return bool(one_way and len(first) > 1 and rest.max() < 2 and np.abs(first).max() > 10)
