"""Excel workbooks. A sheet is a table, or the image of the element that it is named after."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import date, time
from typing import Any

import xarray as xr

from xr_mueller._core.names import families, is_meant
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, warn
from xr_mueller._fs.path import FsPath
from xr_mueller._io import checks
from xr_mueller._io.formats import table as tabular
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Listing, Reader, import_optional
from xr_mueller._io.text.blocks import margins, read_block, window_of
from xr_mueller._io.text.tokenize import Line, Text

_OLD = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"  # the container of .xls, and of a workbook with a password
_ROWS = 2**20  # Excel has no more
Sheets = dict[str, list[tuple[int, list[Any]]]]  # the rows that are not empty, with their numbers


def recognises(probe: FileSniffer) -> bool:
    return probe.head.startswith(_OLD) or "xl/workbook.xml" in probe.members


def describe(place: FsPath, options: ReadOptions) -> Listing | xr.Dataset:
    data = place.read_bytes()
    if not data.startswith((_OLD, b"PK")):
        raise MuellerError(
            f"{place.name!r} is no workbook. Save it again as one; if it is text, open it with format='table', or "
            "--format table."
        )
    sheets = _old(data, place.name) if data.startswith(_OLD) else _new(data, place.name)
    texts = {name: _text(f"{place.name}:{name}", rows) for name, rows in sheets.items() if rows}
    options = replace(options, delimiter="\t")
    if options.group is not None:
        if options.group not in texts:
            raise MuellerError(
                f"{place.name!r} has no sheet {options.group!r}. Choose {format_names(texts, 'or')}."
            )
        texts = {options.group: texts[options.group]}
    if any(is_meant(prefix, family) for prefix, family in families(texts).items()):
        return Listing(list(texts), lambda wanted: _images({name: texts[name] for name in wanted}, options))
    return _find_table(place.name, texts, options)


def _find_table(file: str, texts: dict[str, Text], options: ReadOptions) -> Listing | xr.Dataset:
    """Describe the one sheet that holds matrices."""
    tables, refusals = {}, {}
    for name, text in texts.items():
        try:
            tables[name] = tabular.parse_table(text, options)
        except MuellerError as error:
            refusals[name] = error
    if len(tables) > 1:
        raise MuellerError(
            f"{file!r} has matrices on several sheets: {format_names(tables)}. Choose one with group=, or --group."
        )
    if not texts:
        raise NoMatrixError(f"{file!r} is empty, so it holds no Mueller matrix. Export it again.")
    damaged = [name for name, error in refusals.items() if not isinstance(error, NoMatrixError)]
    if not tables:
        raise refusals[max(damaged or refusals, key=lambda name: len(texts[name].lines))]
    for name in damaged:
        warn(f"The sheet {name!r} may hold matrices too, but is left out. {refusals[name]}")
    return next(iter(tables.values()))


def _images(texts: dict[str, Text], options: ReadOptions) -> xr.Dataset:
    blocks = {text.name: read_block(text, options) for text in texts.values()}
    window = window_of(blocks)
    images = {name: (("y", "x"), blocks[text.name].values[window]) for name, text in texts.items()}
    return xr.Dataset(images, margins(next(iter(blocks.values())), window))


def _new(data: bytes, name: str) -> Sheets:
    openpyxl = import_optional("openpyxl", f"Reading {name!r}")

    def read(*, values: bool) -> Sheets:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=values, keep_links=False
            )
            with closing(book):
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # many writers state a wrong size
                return {sheet.title: list(_filled(sheet.values, name)) for sheet in book.worksheets}

    # A script stores a formula without its value. That must not pass for an empty cell.
    sheets = read(values=False)
    if any(_is_formula(cell) for rows in sheets.values() for _, row in rows for cell in row):
        for title, computed in read(values=True).items():
            known = dict(computed)
            for number, row in sheets[title]:
                for k, value in enumerate(known.get(number, ())):
                    row[k] = row[k] if value is None else value
    return sheets


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _old(data: bytes, name: str) -> Sheets:
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise MuellerError(f"{name!r} has a password. Save a copy without one.")
    xlrd = import_optional("xlrd", f"Reading {name!r}")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    return {s.name: list(_filled((map(value, row) for row in s.get_rows()), name)) for s in book.sheets()}


def _filled(rows: Iterable[Iterable[Any]], name: str) -> Iterator[tuple[int, list[Any]]]:
    for number, cells in enumerate(rows, 1):
        checks.check(f"A sheet of {name!r}", number, _ROWS, "rows", "It is damaged: save it again.")
        row = list(cells)
        while row and row[-1] in (None, ""):
            row.pop()
        if row:
            yield number, row


def _text(name: str, rows: Sequence[tuple[int, list[Any]]]) -> Text:
    """The sheet as if it were saved with tabs, without the empty columns at its left."""
    wide = [row for _, row in rows if len(row) > 1] or [row for _, row in rows]
    left = min(next(k for k, cell in enumerate(row) if cell not in (None, "")) for row in wide)
    width, cells = max(map(len, wide)), dict(rows)
    checks.check(
        repr(name), (rows[-1][0] - rows[0][0]) * width, checks.SHEET_CELLS, "cells", "Save it as CSV."
    )
    lines = []
    for number in range(rows[0][0], rows[-1][0] + 1):  # an empty row of an image is a row
        row = cells.get(number, [])
        words = [*map(_word, row), *[""] * (width - len(row))]
        lines.append(Line(number, "\t".join(words if any(words[:left]) else words[left:])))
    return Text(name, lines, 0, False)


def _word(cell: Any) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return "" if cell is None else " ".join(str(getattr(cell, "text", cell)).replace('"', "'").split())


EXCEL = Reader("excel", "an Excel workbook", describe, recognises, "var group", ".xlsx .xlsm")
