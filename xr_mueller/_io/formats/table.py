"""A table with a column per element, from a text file or a sheet."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core import names as elements
from xr_mueller._core.axes import AXES, known_unit
from xr_mueller._core.names import FEW, SEVERAL, parse_heading
from xr_mueller._errors import NoMatrixError, warn
from xr_mueller._fs.path import FsPath
from xr_mueller._io.assemble import SCATTERING
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import Listing, Reader
from xr_mueller._io.text import tokenize as dialect
from xr_mueller._io.text.blocks import read_bare_table
from xr_mueller._io.text.cells import Cells, rows_below
from xr_mueller._io.text.grid import RESERVED, Column, from_rows, is_row_counter
from xr_mueller._io.text.header import Header, find_header, warn_of_skipped_rows
from xr_mueller._io.text.reports import Report, is_block_label, is_ddscat, read_block_labels
from xr_mueller._io.text.tokenize import Text, is_number, read_text

# ---
# A column of words as dates, where only one reading is possible.


# Dates with dots have the day first wherever they are used.
_DATES = ("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def to_times(words: np.ndarray, name: str) -> np.ndarray | None:
    """The times, in UTC if they name a zone; None if they are no dates, or are in doubt."""
    first = words[0]
    if re.match(r"\d{4}[-/]\d\d[-/]\d\d", first):
        forms = ["ISO8601"]
    else:
        forms = [date + clock for date, clock in product(_DATES, _CLOCKS)]
        forms = [form for form in forms if pd.notna(pd.to_datetime(first, format=form, errors="coerce"))]
    readings = [pd.to_datetime(words, format=form, errors="coerce", utc=True) for form in forms]
    readings = [times for times in readings if not times.hasnans]
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        warn(
            f"The dates of {name!r} stay text: in {first!r}, the day or the month could be first. "
            "Write them as 2024-01-31."
        )
        return None
    return readings[0].tz_localize(None).to_numpy() if readings else None


# ---
# A table with a column per element, from a text file or a sheet.


def parse_table(text: Text, options: ReadOptions) -> Listing | xr.Dataset:
    header = find_header(text, options)
    if header is None:
        return read_bare_table(text, options)
    names, (prefix, family) = header.names, header.family()
    scattering = bool(SCATTERING.fullmatch(prefix))

    def read(wanted: Sequence[str]) -> xr.Dataset:
        report = Report(text, header, options) if scattering else None
        cells, units = _read_rows(report.cut() if report else text, header, options)
        rows = cells.numbers([names.index(name) for name in wanted])
        sets = {n for group in elements.families(names).values() if len(group) >= SEVERAL for n in group}
        taken = sets.union(wanted)
        others = {
            k: heading
            for k, heading in enumerate(header.headings)
            if names[k] not in taken and (heading or _holds_labels(cells, k))
        }
        columns = other_columns(cells, others, units)
        columns |= read_block_labels(text, cells.line_numbers, columns)
        if report:
            report.check_row_counts(cells.line_numbers)
            columns |= report.label_rows(cells.line_numbers)
            if report.holds_ratios(wanted, rows):
                wanted = [wanted[0], *(f"{name}/{wanted[0]}" for name in wanted[1:])]
        return from_rows(wanted, rows, columns)

    sparse = scattering and is_ddscat(text, header)
    return Listing(family if sparse else names, read, text.lines[header.place].number, sparse)


def _holds_labels(cells: Cells, column: int) -> bool:
    """Return True if a column without a heading is worth a coordinate: it is not empty, and no row counter."""
    return any(cells.words(column)) and not is_row_counter(cells.column(column, numeric=False))


def other_columns(cells: Cells, headings: dict[int, str], units: list[str]) -> dict[str, Column]:
    """The columns beside the matrix, under names that are all different."""
    columns: dict[str, Column] = {}
    for k, heading in headings.items():
        name, unit = parse_heading(heading)
        if not name or name in columns or name in RESERVED:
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


def _read_rows(text: Text, header: Header, options: ReadOptions) -> tuple[Cells, list[str]]:
    """The cells below the header, and the row of units if there is one."""
    width, heading = len(header.headings), text.lines[header.place]
    without_labels = [line for line in text.lines if line <= heading or not is_block_label(line)]
    lines, delimiter = rows_below(replace(text, lines=without_labels), heading, header.headings, options)
    warn_of_skipped_rows(text, text.lines[: header.place], delimiter, width)
    rows = (dialect.split(line.text, delimiter) for line in lines)
    if lines and not any(dialect.filled(row) == width or sum(map(is_number, row)) >= FEW for row in rows):
        raise NoMatrixError(
            f"Found no Mueller matrix in {text.name!r}: line {heading.number} names its elements, but no rows of "
            "numbers follow. Check the path, and delimiter= (--delimiter) if you gave it."
        )
    units = dialect.split(lines[0].text, delimiter) if lines else []
    known = any(known_unit(unit) or unit.strip("[]() ") in ("-", "a.u.") for unit in units)
    if not known or any(map(is_number, units)):
        units = []
    cells = Cells(text, lines[bool(units) :], delimiter, options, width)
    # In a column of labels, "#2" is as likely a label as a row that was switched off.
    if (label := cells.first_word()) and not is_number(label):
        least = min(SEVERAL, len(header.family()[1]))
        for line in text.lines[header.place + 1 :]:
            if line.is_comment and sum(map(is_number, dialect.split(line.text, delimiter))) >= least:
                text.fail(line.number, "this could be a row or a comment. Change its label, or delete it.")
    return cells, units


# ---
# Text tables with a column per element.


def open_table(place: FsPath, options: ReadOptions) -> Listing | xr.Dataset:
    return parse_table(read_text(place, options.encoding), options)


TABLE = Reader("table", "a table with a column per element", open_table, lambda _: True, "var", kind="text")
