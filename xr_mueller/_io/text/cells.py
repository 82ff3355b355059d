"""Select the rows of a table, and parse them into columns of numbers or words. Every error names its line."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from xr_mueller._errors import MuellerError, NoMatrixError, quote_path
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text.header import is_column_numbering, warn_if_numbering_could_be_data
from xr_mueller._io.text.lines import Line, Text
from xr_mueller._io.text.summary_rows import select_measurements
from xr_mueller._io.text.summary_statistics import STATISTIC_WORD
from xr_mueller._io.text.tokenize import (
    count_used_cells,
    find_decimal_mark,
    find_delimiter,
    is_ambiguous_number,
    is_blank_row,
    is_number,
    is_semicolon_comment,
    make_csv_reader,
    parse_number,
    sample_lines,
    split_cells,
    strip_trailing_comment,
)

_READ_CSV_OPTIONS: dict[str, object] = {
    "header": None,
    "quoting": csv.QUOTE_NONE,
    "low_memory": False,
    "na_values": ["", "nan", "NaN"],
    "keep_default_na": False,
}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _READ_CSV_OPTIONS["float_precision"] = "round_trip"  # the default parser did not round correctly

_BATCH_CHARS = 2**19  # parsed at a time, so that the parser's buffers stay in the processor's cache
_END_OF_ROW = "7e-307"  # a sentinel: a number that nobody measures
_UNUSED_SEPARATOR = "\x1e"  # tells pandas that each line has one column
_UNQUOTED_DELIMITER = "\x1f"  # used once the quotes are removed, since a cell may contain the delimiter
_NUMERIC_KINDS = "fiu"  # of numpy's dtypes
_NEIGHBOR_CELLS = 8  # to the left of the last cell and above it; they show how long the last cell should be

_NOT_IN_PLAIN_NUMBER = re.compile(r"[^\d.e+\-\n ]")  # finds nothing in "1.5e+02\n-3", and the "n" in "nan"
# Captures "50" and "e+02" in "-1.50e+02". The exponent may be cut off, as in "-1.50e+".
_DECIMALS_AND_EXPONENT = re.compile(r"[-+]?\d+(?:[.,](\d*))?([eEdD][-+]?\d*)?")


class Rows(NamedTuple):
    """Lines that hold data, before they are split into cells."""

    lines: list[Line]
    delimiter: str


def select_data_rows(
    text: Text, lines: Sequence[Line], options: ReadOptions, width: int | None = None
) -> Rows:
    """Leave out the comments and the empty lines among `lines`, and detect the delimiter.

    `width` is the number of columns that the header names, if there is a header. Where tabs separate the cells, a
    line of tabs stays, since it is a row of empty cells.
    """
    lines = [line for line in lines if not line.is_comment]
    delimiter = find_delimiter(text, [line for line in lines if line.text.strip()], options, width)
    lines = [line for line in lines if not is_semicolon_comment(line, delimiter)]
    if delimiter != "\t":
        lines = [line for line in lines if line.text.strip()]
    return Rows(lines, delimiter)


def select_rows_below_header(
    text: Text, header_line: Line, headings: Sequence[str], options: ReadOptions
) -> Rows:
    """Return the measurements below a header, and their delimiter. A row of units is kept too.

    Left out are comments, blank rows, rules such as "-----", summary rows, a row that numbers the columns, and the
    copies of the header that appended runs write.
    """
    below = [line for line in text.lines if line > header_line and line.text != header_line.text]
    lines, delimiter = select_data_rows(text, below, options, len(headings))
    lines = [line for line in lines if not is_blank_row(line, delimiter) and line.text.strip("-=_ \t")]
    measurements = select_measurements(text, lines, delimiter)
    measurements.warn()
    rows = Rows(measurements.lines, delimiter)
    _remove_column_numbering(text, rows)
    _check_heading_count(text, header_line, headings, rows)
    return rows


def _remove_column_numbering(text: Text, rows: Rows) -> None:
    """Remove a row such as "1 2 3" or "(1) (2) (3)" from `rows.lines`, unless it is the last row.

    It may be the first row, or the second, after a row of units.
    """
    lines, delimiter = rows
    for index in range(min(2, len(lines) - 1)):
        cells = split_cells(lines[index].text, delimiter)
        values = [parse_number(cell.strip("()[]"), ".") for cell in cells[: count_used_cells(cells)]]
        if is_column_numbering(values):
            numbering = lines.pop(index)
            warn_if_numbering_could_be_data(text, numbering, lines, delimiter)
            return


def _check_heading_count(text: Text, header_line: Line, headings: Sequence[str], rows: Rows) -> None:
    """Raise if a header that does not use the delimiter of its rows has more headings than the rows have cells.

    Split at blanks, "stage position" gives two headings, which shifts all later columns. A delimiter at the end of
    each row would hide the shift, since it adds an empty cell.
    """
    lines, delimiter = rows
    if not lines or delimiter == " ":
        return
    header_cells = split_cells(header_line.text, delimiter)
    if sum(map(bool, header_cells)) >= sum(map(bool, headings)):
        return
    width = max(count_used_cells(split_cells(line.text, delimiter)) for line in sample_lines(lines))
    if width < len(headings):
        text.fail(
            header_line.number,
            f"the header has {len(headings)} words, but the rows have {width} cells. Separate the "
            "headings as the cells are separated.",
        )


class Cells:
    """The rows of a table, parsed into columns. Columns are counted from 0.

    `width` is the number of columns that the header names, if there is a header. The constructor raises if there
    are no rows, if a row has another length, or if the file looks truncated. A cell that is not a number is an
    error only when its column is read as numbers.
    """

    def __init__(self, text: Text, rows: Rows, options: ReadOptions, width: int | None = None) -> None:
        lines, delimiter = rows
        if not lines:
            _refuse_empty_table(text)
        self.text = text
        self.delimiter = delimiter
        self.line_numbers = [line.number for line in lines]  # of each row
        self.row_texts = [strip_trailing_comment(line.text, delimiter) for line in lines]
        if any('"' in row for row in self.row_texts):
            self._remove_quotes()
        if self.delimiter == options.decimal:
            raise MuellerError(
                f"The comma cannot be both the delimiter and the decimal mark of {quote_path(text.name)}. "
                "Check decimal= and delimiter= (--decimal, --delimiter)."
            )
        self._decimal = options.decimal or find_decimal_mark(self.row_texts, self.delimiter)
        self._decimal_is_certain = options.decimal is not None
        # A blank after the last number shows that the number is whole. Look now, since parsing may remove blanks.
        ends_with_blank = self.row_texts[-1][-1:] in ("", " ", "\t")
        self._frame = self._parse_rows(width)
        self.width = width or self._frame.shape[1]
        if self.line_numbers[-1] == text.unterminated_line and not ends_with_blank:
            self._check_last_number()

    def read_numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return some columns as float64, of shape (rows, columns). Raise if a cell is not a number."""
        kinds = [dtype.kind for dtype in self._frame.dtypes]
        if not all(kinds[column] in _NUMERIC_KINDS for column in columns):
            return np.stack([self._convert_column(column, min_word_share=None) for column in columns], axis=1)
        if columns == range(len(kinds)):  # all columns, as of an image: avoid a copy
            return self._frame.to_numpy(np.float64)
        return self._frame.iloc[:, list(columns)].to_numpy(np.float64)

    def read_numbers_or_words(self, column: int, *, expect_numbers: bool) -> np.ndarray:
        """Return a column as float64 if all its cells are numbers, and otherwise as an array of strings.

        With `expect_numbers`, as for a wavelength, raise if there are words in fewer than half of the cells: they
        are damage. More words make a column of labels, such as dates.
        """
        return self._convert_column(column, min_word_share=0.5 if expect_numbers else 0)

    def read_words(self, column: int) -> list[str]:
        """Return the cells of a column as strings. A missing value is an empty string."""
        # Only NaN differs from itself.
        return [str(cell).strip() if cell == cell else "" for cell in self._frame[column].tolist()]

    def get_first_cell(self) -> str:
        return self._split_row(self.row_texts[0])[0].strip()

    def _split_row(self, row: str) -> list[str]:
        return row.split(None if self.delimiter == " " else self.delimiter)

    def _remove_quotes(self) -> None:
        """Rewrite the rows without quotes. Lines that share a quoted cell become one row."""
        reader = make_csv_reader(self.row_texts, self.delimiter)
        row_texts = []
        line_numbers = []
        start = 0  # the index of the line at which the current row starts
        try:
            for cells in reader:
                if any("\n" in cell for cell in cells):
                    # A quote that is never closed would swallow the next rows. A strict reader raises for it.
                    spanned_lines = self.row_texts[start : reader.line_num]
                    list(make_csv_reader(spanned_lines, self.delimiter, strict=True))
                row_texts.append(_UNQUOTED_DELIMITER.join(cells).replace("\n", " "))
                line_numbers.append(self.line_numbers[start])
                start = reader.line_num
        except csv.Error:
            self.text.fail(self.line_numbers[start], "a quotation mark is not closed. Close or remove it.")
        self.row_texts = row_texts
        self.line_numbers = line_numbers
        self.delimiter = _UNQUOTED_DELIMITER

    def _parse_rows(self, width: int | None) -> pd.DataFrame:
        """Return the columns. Each has a numeric dtype if pandas can parse all its cells, and otherwise strings."""
        numbers = _parse_plain_rows(self.row_texts, self.delimiter, self._decimal)
        if numbers is not None and width in (None, numbers.shape[1]):
            return pd.DataFrame(numbers, copy=False)
        if self.delimiter == " ":
            self.row_texts = [" ".join(row.split()) for row in self.row_texts]
        if not any(self.row_texts):
            _refuse_empty_table(self.text)
        self._equalize_row_lengths(width)
        content = "\n".join([*self.row_texts, ""])
        return _read_csv(content, self._decimal, sep=self.delimiter, skip_blank_lines=False)

    def _equalize_row_lengths(self, width: int | None) -> None:
        """Give all rows the same number of cells, and raise for a ragged row, which pandas would pad silently.

        Some programs end each row with a delimiter, so empty cells at the end may be padding or missing values. A
        row is sound if it is complete without those cells. It is also sound if it has as many delimiters as most
        rows, and only empty cells beyond the last column.
        """
        lengths = [row.count(self.delimiter) + 1 for row in self.row_texts]
        usual_length = _find_most_common(lengths)
        column_count = width or usual_length
        if min(lengths) == max(lengths) == column_count:
            return
        used_lengths = [count_used_cells(self._split_row(row)) for row in self.row_texts]
        complete_length = width or _find_most_common(used_lengths)
        for line_number, length, used in zip(self.line_numbers, lengths, used_lengths, strict=True):
            if used == complete_length or (length == usual_length and used <= column_count <= length):
                continue
            expected = f"the header names {width}" if width else f"the other rows have {complete_length}"
            self.text.fail(
                line_number,
                f"the row has {used} {'cell' if used == 1 else 'cells'}, but {expected}. If the file is "
                "truncated, copy it again. Otherwise correct the row, start it with #, or give the "
                "delimiter with delimiter=, or --delimiter.",
            )
        padding = [""] * column_count
        self.row_texts = [
            self.delimiter.join((self._split_row(row) + padding)[:column_count]) for row in self.row_texts
        ]

    def _check_last_number(self) -> None:
        """Raise if the last number of a file without a final line end is shorter than its neighbors.

        A file that was cut inside its last number still ends in a valid number. Only a fixed format shows the cut.
        """
        *left_cells, last_cell = self._split_row(self.row_texts[-1])
        cells_above = [self._split_row(row)[-1] for row in self.row_texts[-_NEIGHBOR_CELLS - 1 : -1]]
        expected_length = _find_fixed_suffix_length(left_cells[-_NEIGHBOR_CELLS:] + cells_above)
        match = _DECIMALS_AND_EXPONENT.fullmatch(last_cell.strip())
        if match is None or expected_length is None:
            return
        decimals, exponent = match.groups(default="")
        if len(decimals) + len(exponent) < expected_length:
            self.text.fail(
                self.line_numbers[-1],
                f"the file looks truncated: its last number, {last_cell.strip()!r}, has fewer digits than the "
                "others. Copy it again or, if it is whole, end that line with a line break.",
            )

    def _convert_column(self, column: int, *, min_word_share: float | None) -> np.ndarray:
        """Return a column as float64, or raise for its first cell that is not a number.

        Return the column as strings instead, if words fill at least the share `min_word_share` of its filled
        cells. With None, words are never accepted.
        """
        if self._frame[column].dtype.kind in _NUMERIC_KINDS:
            return self._frame[column].to_numpy(np.float64)
        cells = self.read_words(column)
        numbers = _parse_fortran_column(cells, self._decimal)
        if numbers is not None:
            return numbers
        value_by_cell = {
            cell: parse_number(cell, self._decimal, decimal_is_certain=self._decimal_is_certain)
            for cell in dict.fromkeys(cells)
        }
        values = [value_by_cell[cell] for cell in cells]
        if None not in value_by_cell.values():
            return np.array(values, np.float64)
        if min_word_share is not None:
            words = {cell for cell in value_by_cell if cell and not is_number(cell)}
            if sum(cell in words for cell in cells) >= min_word_share * sum(map(bool, cells)):
                return np.array(cells, dtype=object)
        row = values.index(None)
        self._refuse_cell(row, column, cells[row])

    def _refuse_cell(self, row: int, column: int, cell: str) -> NoReturn:
        """Raise an error that says why a cell cannot be read as a number."""
        shown = cell[:40]
        if is_ambiguous_number(cell):
            problem = "could be a fraction, or thousands. Give the decimal mark with decimal=, or --decimal."
        elif is_number(cell):
            problem = (
                f"does not have the decimal mark {self._decimal!r}. Use one mark throughout, and check "
                "decimal=, or --decimal."
            )
        elif STATISTIC_WORD.search(shown) and not cell.startswith("="):  # "=SUM(...)" is a formula
            problem = (
                "is not a number. The row is not left out as a statistic, since its numbers do not follow "
                "from the rows above. Delete the row, or correct it."
            )
        else:
            problem = "is not a number. Correct it, or leave it empty; start a comment line with #."
        self.text.fail(self.line_numbers[row], f"{shown!r} in column {column + 1} {problem}")


def _parse_plain_rows(rows: Sequence[str], delimiter: str, decimal: str) -> np.ndarray | None:
    """Return the rows as a 2-D array. Return None if their lengths differ, or if pandas cannot parse a cell.

    This is the fast path. pandas has a high cost per column, and an image has thousands of columns. So pandas is
    told that the delimiter ends a line, and reads all cells as one long column. A sentinel after each row shows
    whether a row is ragged.

    >>> _parse_plain_rows(["1 2", " 3  4"], " ", ".").tolist(), _parse_plain_rows(["1 2", "3"], " ", ".")
    ([[1.0, 2.0], [3.0, 4.0]], None)
    """
    width = len(rows[0].split(None if delimiter == " " else delimiter))
    # The second test avoids a huge array if the first row is much longer than the others.
    if not width or len(rows) * (width - 1) > sum(map(len, rows)):
        return None
    values = np.empty((len(rows), width))
    rows_per_batch = 1 + _BATCH_CHARS // (1 + max(map(len, rows)))
    row_end = f"{delimiter}{_END_OF_ROW}{delimiter}"
    for start in range(0, len(rows), rows_per_batch):
        batch = rows[start : start + rows_per_batch]
        try:
            frame = _read_csv(
                row_end.join([*batch, ""]),
                decimal,
                dtype=float,
                sep=_UNUSED_SEPARATOR,
                lineterminator=delimiter,
                skip_blank_lines=delimiter == " ",
            )
            cells = frame.to_numpy().reshape(len(batch), width + 1)
        except ValueError:
            return None
        is_sentinel = cells == float(_END_OF_ROW)
        if frame.shape[1] > 1 or not is_sentinel[:, -1].all() or is_sentinel[:, :-1].any():
            return None
        values[start : start + rows_per_batch] = cells[:, :-1]
    return values


def _read_csv(content: str, decimal: str, **options: object) -> pd.DataFrame:
    """Parse text with the parser of pandas, which is twice as fast as the parser of numpy."""
    return pd.read_csv(io.BytesIO(content.encode()), decimal=decimal, **_READ_CSV_OPTIONS, **options)


def _parse_fortran_column(cells: list[str], decimal: str) -> np.ndarray | None:
    """Parse a column at once if its only unusual spelling is Fortran's exponent, as in "1.5D+02". Else give None."""
    content = "\n".join(cells).lower().replace("d", "e")
    if decimal == ",":
        content = content.replace(".", "?").replace(",", ".")  # a point must not pass as the decimal mark
    if _NOT_IN_PLAIN_NUMBER.search(content):
        return None
    try:
        return np.array(content.split("\n"), np.float64)
    except ValueError:
        return None


def _find_fixed_suffix_length(cells: Sequence[str]) -> int | None:
    """Return the length of the decimals plus the exponent, if the numbers among `cells` have a fixed format.

    At least four numbers must agree in both lengths. That could be chance, so they must also show a format: all
    have an exponent, or one has a zero at the end that a free format would leave out.

    >>> _find_fixed_suffix_length(["0.50", "1.25", "3.75", "12.25"]), _find_fixed_suffix_length(["0.25"] * 4)
    (2, None)
    """
    matches = (_DECIMALS_AND_EXPONENT.fullmatch(cell.strip()) for cell in cells)
    suffixes = [match.groups(default="") for match in matches if match]
    lengths = {(len(decimals), len(exponent)) for decimals, exponent in suffixes}
    if len(suffixes) < 4 or len(lengths) != 1:
        return None
    all_have_exponent = all(exponent for _, exponent in suffixes)
    has_padding_zero = any(decimals[1:].endswith("0") for decimals, _ in suffixes)  # "1.0" does not count
    return sum(lengths.pop()) if all_have_exponent or has_padding_zero else None


def _find_most_common(counts: Sequence[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def _refuse_empty_table(text: Text) -> NoReturn:
    raise NoMatrixError(
        f"{quote_path(text.name)} has no rows of numbers, and so no Mueller matrix. Copy or export it again."
    )
