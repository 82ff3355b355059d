"""Read an Excel workbook, .xlsx or .xls.

A workbook holds its matrices in one of two ways::

    sheets "notes", "film"              one sheet has a table, anywhere on it; see `formats.table`
    sheets "M11", "M12", ..., "M44"     each sheet is the image of the element that it is named after

Each sheet is converted to a `Text` with tabs between its cells, and is then parsed like a text file.
"""

import io
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import date, time
from functools import partial
from typing import TYPE_CHECKING

import xarray as xr

from xr_mueller._core.names import group_families, is_matrix_family
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, quote_path, warn
from xr_mueller._fs.path import FsPath
from xr_mueller._io import checks
from xr_mueller._io.formats.table import parse_table
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Listing, Reader, import_optional
from xr_mueller._io.text.blocks import find_image_window, read_block, read_margin_coords
from xr_mueller._io.text.lines import Line, Text

if TYPE_CHECKING:
    from xlrd.sheet import Cell

_OLE2_MAGIC = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"  # starts an .xls file, and any workbook with a password
_XLSX_MAGIC = b"PK"  # an .xlsx file is a zip archive
_MAX_SHEET_ROWS = 2**20  # the limit of Excel
_EMPTY_CELL_VALUES = (None, "")

# The rows of a sheet that are not empty, by their numbers from 1. Each row ends with its last filled cell.
_Sheet = dict[int, list[object]]


def is_workbook(sniffer: FileSniffer) -> bool:
    return sniffer.head.startswith(_OLE2_MAGIC) or "xl/workbook.xml" in sniffer.zip_members


def open_workbook(path: FsPath, options: ReadOptions) -> Listing | xr.Dataset:
    """Open the sheets that are named like elements, or else the one sheet that has a table of matrices.

    `options.group` chooses a sheet.
    """
    sheets = _read_sheets(path)
    texts = {
        name: _convert_to_text(sheet, f"{path.display_name}:{name}")
        for name, sheet in sheets.items()
        if sheet
    }
    options = replace(options, delimiter="\t")
    if options.group is not None:
        if options.group not in texts:
            raise MuellerError(
                f"{path.quoted_name} has no sheet {options.group!r}. Choose {format_names(texts, 'or')}."
            )
        texts = {options.group: texts[options.group]}
    if any(is_matrix_family(prefix, names) for prefix, names in group_families(texts).items()):
        return Listing(list(texts), partial(_read_image_sheets, texts, options))
    return _find_table_sheet(path.display_name, texts, options)


def _find_table_sheet(
    file_name: str, texts: Mapping[str, Text], options: ReadOptions
) -> Listing | xr.Dataset:
    """Parse the one sheet that holds matrices. Warn of other sheets that look like damaged matrices.

    If no sheet can be parsed, raise the error of the longest damaged sheet, or else that of the longest sheet.
    """
    if not texts:
        raise NoMatrixError(
            f"{quote_path(file_name)} is empty, so it holds no Mueller matrix. Export it again."
        )
    tables = {}
    errors = {}
    for name, text in texts.items():
        try:
            tables[name] = parse_table(text, options)
        except MuellerError as error:
            errors[name] = error
    if len(tables) > 1:
        raise MuellerError(
            f"{quote_path(file_name)} has matrices on several sheets: {format_names(tables)}. Choose one with "
            "group=, or --group."
        )
    damaged = [name for name, error in errors.items() if not isinstance(error, NoMatrixError)]
    if not tables:
        longest = max(damaged or errors, key=lambda name: len(texts[name].lines))
        raise errors[longest]
    for name in damaged:
        warn(f"The sheet {name!r} may hold matrices too, but is left out. {errors[name]}")
    (table,) = tables.values()
    return table


def _read_image_sheets(texts: Mapping[str, Text], options: ReadOptions, names: Sequence[str]) -> xr.Dataset:
    """Return a Dataset with an image for each of the sheets in `names`."""
    blocks = {name: read_block(texts[name], options) for name in names}
    window = find_image_window({texts[name].name: block for name, block in blocks.items()})
    images = {name: (("y", "x"), block.values[window]) for name, block in blocks.items()}
    return xr.Dataset(images, read_margin_coords(blocks[names[0]], window))


def _read_sheets(path: FsPath) -> dict[str, _Sheet]:
    """Return all sheets by their names. The content of the file tells its format, and not the suffix."""
    data = path.read_bytes()
    if data.startswith(_OLE2_MAGIC):
        return _read_xls(data, path.display_name)
    if data.startswith(_XLSX_MAGIC):
        return _read_xlsx(data, path.display_name)
    raise MuellerError(
        f"{path.quoted_name} is no workbook. Save it again as one; if it is text, open it with format='table', or "
        "--format table."
    )


def _read_xlsx(data: bytes, file_name: str) -> dict[str, _Sheet]:
    """Return the sheets of an .xlsx file. A formula is replaced by the value that Excel has saved for it.

    A script saves a formula without a value, which openpyxl would give as an empty cell. That must not pass as a
    missing value, so such a cell keeps its formula.
    """
    sheets = _load_xlsx(data, file_name, saved_values=False)
    if not any(map(_has_formula, sheets.values())):
        return sheets
    for name, saved_sheet in _load_xlsx(data, file_name, saved_values=True).items():
        for number, row in sheets[name].items():
            for column, value in enumerate(saved_sheet.get(number, ())):
                if value is not None:
                    row[column] = value
    return sheets


def _load_xlsx(data: bytes, file_name: str, *, saved_values: bool) -> dict[str, _Sheet]:
    """Read the sheets with openpyxl, which gives either the formulas or their `saved_values`, but not both."""
    openpyxl = import_optional("openpyxl", f"Reading {quote_path(file_name)}")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # openpyxl warns about styles
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=saved_values, keep_links=False
        )
        with closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # many writers state a wrong size
            return {sheet.title: _collect_rows(sheet.values, file_name) for sheet in book.worksheets}


def _has_formula(sheet: _Sheet) -> bool:
    return any(_is_formula(cell) for row in sheet.values() for cell in row)


def _is_formula(cell: object) -> bool:
    """Return True for a string such as "=B2/2", and for openpyxl's `ArrayFormula` and `DataTableFormula`."""
    if isinstance(cell, str):
        return cell.startswith("=")
    return type(cell).__name__.endswith("Formula")


def _read_xls(data: bytes, file_name: str) -> dict[str, _Sheet]:
    """Return the sheets of an .xls file. Raise for a workbook with a password, which has the same container."""
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise MuellerError(f"{quote_path(file_name)} has a password. Save a copy without one.")
    xlrd = import_optional("xlrd", f"Reading {quote_path(file_name)}")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def convert_cell(cell: "Cell") -> object:
        """Return the value of a cell. xlrd gives dates and errors such as #DIV/0! as plain numbers."""
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return cell.value

    sheets = {}
    for sheet in book.sheets():
        rows = (map(convert_cell, row) for row in sheet.get_rows())
        sheets[sheet.name] = _collect_rows(rows, file_name)
    return sheets


def _collect_rows(rows: Iterable[Iterable[object]], file_name: str) -> _Sheet:
    """Number the rows of a sheet. Leave out the empty rows, and the empty cells at the end of each row."""
    sheet = {}
    subject = f"A sheet of {quote_path(file_name)}"
    for number, cells in enumerate(rows, 1):
        checks.check_limit(subject, number, _MAX_SHEET_ROWS, "rows", "It is damaged: save it again.")
        row = list(cells)
        while row and row[-1] in _EMPTY_CELL_VALUES:
            row.pop()
        if row:
            sheet[number] = row
    return sheet


def _convert_to_text(sheet: _Sheet, name: str) -> Text:
    """Return a sheet as if it were saved with tabs, without the empty columns to the left of its table.

    A title in the first column does not count as a part of the table. `name` is the name of the sheet in messages.
    """
    table_rows = [row for row in sheet.values() if len(row) > 1] or list(sheet.values())
    indent = min(map(_find_first_filled_column, table_rows))
    width = max(map(len, table_rows))
    first_row, last_row = min(sheet), max(sheet)
    checks.check_limit(
        quote_path(name), (last_row - first_row) * width, checks.MAX_SHEET_CELLS, "cells", "Save it as CSV."
    )
    lines = []
    for number in range(first_row, last_row + 1):  # including the empty rows, which can be rows of an image
        row = sheet.get(number, [])
        cells = list(map(_format_cell, row)) + [""] * (width - len(row))
        if not any(cells[:indent]):
            cells = cells[indent:]
        lines.append(Line(number, "\t".join(cells)))
    return Text(name, lines)


def _find_first_filled_column(row: list[object]) -> int:
    return next(column for column, cell in enumerate(row) if cell not in _EMPTY_CELL_VALUES)


def _format_cell(cell: object) -> str:
    """Return a cell as text. Tabs, line ends and double quotes are replaced, since they would split the row."""
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))  # as Excel shows it; an .xls file has only floats
    if cell is None:
        return ""
    content = str(getattr(cell, "text", cell))  # an array formula has its source in `text`
    return " ".join(content.replace('"', "'").split())


EXCEL = Reader("excel", "an Excel workbook", open_workbook, is_workbook, "var group", ".xlsx .xlsm")
