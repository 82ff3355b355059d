"""Read a table with a column for each element, from a text file or from a sheet of a workbook.

Only the header and the rows are required::

    Film 7                          titles
    Lambda;AOI;M11;M12;...;M44      the header
    nm;deg;-;-;...;-                a row of units
    400;70;1,00;0,21;...;0,52       a row for each matrix
    500;70;1,00;0,23;...;0,54

This module calls the stages of `xr_mueller._io.text` in turn. That package's docstring explains them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import xarray as xr

from xr_mueller._core.axes import look_up_unit
from xr_mueller._core.names import MIN_ELEMENTS, MIN_PREFIXED_ELEMENTS, group_families
from xr_mueller._errors import NoMatrixError, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io.assemble import SCATTERING_PREFIX
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Listing, Reader
from xr_mueller._io.text.cells import Cells, Rows, select_rows_below_header
from xr_mueller._io.text.coordinates import is_block_label, read_block_labels, read_coordinate_columns
from xr_mueller._io.text.grid import build_dataset, is_row_counter
from xr_mueller._io.text.header import TableHeader, find_header, warn_if_title_could_be_data
from xr_mueller._io.text.headerless import read_headerless_table
from xr_mueller._io.text.lines import Text, read_text
from xr_mueller._io.text.reports import Report, is_ddscat_report
from xr_mueller._io.text.tokenize import count_used_cells, is_number, split_cells

_DIMENSIONLESS_UNITS = ("-", "a.u.")


def could_be_table(sniffer: FileSniffer) -> bool:
    """Accept every file. A table has no signature, so this reader is asked last."""
    return True


def open_table(path: FsPath, options: ReadOptions) -> Listing | xr.Dataset:
    return parse_table(read_text(path, options.encoding), options)


def parse_table(text: Text, options: ReadOptions) -> Listing | xr.Dataset:
    """Return the names of the columns, with a function that reads the chosen elements.

    A table without a header has no names to choose from, and is returned as a Dataset.
    """
    header = find_header(text, options)
    if header is None:
        return read_headerless_table(text, options)
    read = partial(_read_elements, text, header, options)
    line_number = text.lines[header.index].number
    if _is_from_scattering_code(header) and is_ddscat_report(text, header):
        return Listing(header.family.names, read, line_number, is_sparse=True)
    return Listing(header.names, read, line_number)


def _is_from_scattering_code(header: TableHeader) -> bool:
    """Return True for names such as S11 or F11, and for bare indices."""
    return bool(SCATTERING_PREFIX.fullmatch(header.family.prefix))


def _read_elements(text: Text, header: TableHeader, options: ReadOptions, names: Sequence[str]) -> xr.Dataset:
    """Return a Dataset with a variable for each of the elements in `names`, and the other columns as coordinates."""
    report = Report(text, header, options) if _is_from_scattering_code(header) else None
    table_text = report.join_tables() if report else text
    cells, units = _parse_cells(table_text, header, options)
    values = cells.read_numbers([header.names.index(name) for name in names])
    columns = read_coordinate_columns(cells, _select_coordinate_headings(header, names, cells), units)
    columns |= read_block_labels(text, cells.line_numbers, taken=columns)
    if report:
        report.check_row_counts(cells.line_numbers)
        columns |= report.label_rows(cells.line_numbers)
        if report.holds_ratios(names, values):
            # The caller multiplies a variable named "S12/S11" by S11.
            first, *others = names
            names = [first, *(f"{name}/{first}" for name in others)]
    return build_dataset(names, values, columns)


def _parse_cells(text: Text, header: TableHeader, options: ReadOptions) -> tuple[Cells, list[str]]:
    """Return the cells of the measurements, and the row of units. That is empty if the table has none."""
    header_line = text.lines[header.index]
    width = len(header.headings)
    lines = [line for line in text.lines if line <= header_line or not is_block_label(line)]
    rows = select_rows_below_header(replace(text, lines=lines), header_line, header.headings, options)
    warn_if_title_could_be_data(text, text.lines[: header.index], rows.delimiter, width)
    if rows.lines and not _has_data_row(rows, width):
        raise NoMatrixError(
            f"Found no Mueller matrix in {quote_path(text.name)}: line {header_line.number} names its elements, but no "
            "rows of numbers follow. Check the path, and delimiter= (--delimiter) if you gave it."
        )
    units = _parse_row_of_units(rows)
    if units:
        rows = Rows(rows.lines[1:], rows.delimiter)
    cells = Cells(text, rows, options, width)
    first_cell = cells.get_first_cell()
    if first_cell and not is_number(first_cell):
        _refuse_rows_in_comments(text, header, rows.delimiter)
    return cells, units


def _has_data_row(rows: Rows, width: int) -> bool:
    """Return True if some line has `width` cells or a few numbers. Notes that mention the elements have neither."""
    for line in rows.lines:
        cells = split_cells(line.text, rows.delimiter)
        if count_used_cells(cells) == width or sum(map(is_number, cells)) >= MIN_PREFIXED_ELEMENTS:
            return True
    return False


def _parse_row_of_units(rows: Rows) -> list[str]:
    """Return the cells of the first row if it has a known unit and no number, and otherwise an empty list."""
    if not rows.lines:
        return []
    cells = split_cells(rows.lines[0].text, rows.delimiter)
    has_unit = any(look_up_unit(cell) or cell.strip("[]() ") in _DIMENSIONLESS_UNITS for cell in cells)
    return cells if has_unit and not any(map(is_number, cells)) else []


def _refuse_rows_in_comments(text: Text, header: TableHeader, delimiter: str) -> None:
    """Raise if a comment below the header has as many numbers as a row. Call this if the rows start with a label.

    In such a table, a line that starts with "#2" may be the sample "#2", or a row that was commented out.
    """
    min_numbers = min(MIN_ELEMENTS, len(header.family.names))
    for line in text.lines[header.index + 1 :]:
        if line.is_comment and sum(map(is_number, split_cells(line.text, delimiter))) >= min_numbers:
            text.fail(line.number, "this could be a row or a comment. Change its label, or delete it.")


def _select_coordinate_headings(
    header: TableHeader, element_names: Sequence[str], cells: Cells
) -> dict[int, str]:
    """Return the headings of the columns that become coordinates, by their index.

    Left out are the chosen elements, every other large family of elements, such as error bars, and a column without
    a heading that is empty or only counts the rows.
    """
    excluded = set(element_names)
    for family in group_families(header.names).values():
        if len(family) >= MIN_ELEMENTS:
            excluded.update(family)
    headings = {}
    for index, (heading, name) in enumerate(zip(header.headings, header.names, strict=True)):
        if name not in excluded and (heading or _holds_labels(cells, index)):
            headings[index] = heading
    return headings


def _holds_labels(cells: Cells, column: int) -> bool:
    """Return True if a column is not empty, and does more than count the rows."""
    if not any(cells.read_words(column)):
        return False
    return not is_row_counter(cells.read_numbers_or_words(column, expect_numbers=False))


TABLE = Reader("table", "a table with a column per element", open_table, could_be_table, "var", kind="text")
