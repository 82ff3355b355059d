"""A table with a column per element, from a text file or a sheet."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mueller._core import names as elements
from xr_mueller._core.axes import AXES, known_unit
from xr_mueller._core.names import FEW, SEVERAL, parse_heading
from xr_mueller._errors import NoMatrix, warn
from xr_mueller._sources.bare_table import read_bare_table
from xr_mueller._sources.completion import SCATTERING
from xr_mueller._sources.grid import RESERVED, Column, from_rows, is_row_counter
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Listing
from xr_mueller._sources.text import dialect
from xr_mueller._sources.text.asides import warn_of_skipped_rows
from xr_mueller._sources.text.block_labels import is_block_label, read_block_labels
from xr_mueller._sources.text.cells import Cells, rows_below
from xr_mueller._sources.text.header import Header, find_header
from xr_mueller._sources.text.lines import Text
from xr_mueller._sources.text.numbers import is_number
from xr_mueller._sources.text.reports import Report, is_ddscat
from xr_mueller._sources.text.times import to_times


def parse_table(text: Text, options: Options) -> Listing | xr.Dataset:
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


def _read_rows(text: Text, header: Header, options: Options) -> tuple[Cells, list[str]]:
    """The cells below the header, and the row of units if there is one."""
    width, heading = len(header.headings), text.lines[header.place]
    without_labels = [line for line in text.lines if line <= heading or not is_block_label(line)]
    lines, delimiter = rows_below(replace(text, lines=without_labels), heading, header.headings, options)
    warn_of_skipped_rows(text, text.lines[: header.place], delimiter, width)
    rows = (dialect.split(line.text, delimiter) for line in lines)
    if lines and not any(dialect.filled(row) == width or sum(map(is_number, row)) >= FEW for row in rows):
        raise NoMatrix(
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
