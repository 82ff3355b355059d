"""The rows of a file as columns of numbers or words. Whatever is wrong is reported with its line."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from xr_mueller._errors import MuellerError, NoMatrixError
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text import tokenize as dialect
from xr_mueller._io.text.header import is_numbering, warn_if_numbering_could_be_data
from xr_mueller._io.text.summary_rows import STATISTIC_WORD, select_measurements
from xr_mueller._io.text.tokenize import Line, Text, is_ambiguous, is_number, to_number

# ---
# Hand rows to the parser of pandas, which is twice as fast as that of numpy.


# Before 3.1, the default parser of pandas does not round correctly.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)
_AS_IS: dict[str, Any] = {"header": None, "quoting": csv.QUOTE_NONE, "low_memory": False}
_AS_IS |= {"na_values": ["", "nan", "NaN"], "keep_default_na": False}
_BATCH = 2**19  # characters, so that the parser's buffers stay in the cache
_END_OF_ROW = "7e-307"


def columns(rows: Sequence[str], delimiter: str, decimal: str) -> pd.DataFrame:
    """Rows of equal length as columns, each of numbers if it can be, and otherwise of words."""
    return _read("\n".join([*rows, ""]), decimal, sep=delimiter, skip_blank_lines=False)


def plain_numbers(rows: Sequence[str], delimiter: str, decimal: str) -> np.ndarray | None:
    """The rows as an array; None unless they are of equal length, and pandas knows every number.

    The cells are read as one long column, since pandas pays dearly for each of the thousands that an image
    has. A number that no one measures marks the ends of the rows, and shows whether one is ragged.

    >>> plain_numbers(["1 2", " 3  4"], " ", ".").tolist(), plain_numbers(["1 2", "3"], " ", ".")
    ([[1.0, 2.0], [3.0, 4.0]], None)
    """
    width = len(rows[0].split(None if delimiter == " " else delimiter))
    if not width or len(rows) * (width - 1) > sum(map(len, rows)):
        return None
    values = np.empty((len(rows), width))
    step, end = 1 + _BATCH // (1 + max(map(len, rows))), f"{delimiter}{_END_OF_ROW}{delimiter}"
    one_column = {"sep": "\x1e", "lineterminator": delimiter, "skip_blank_lines": delimiter == " "}
    for start in range(0, len(rows), step):
        batch = rows[start : start + step]
        try:
            frame = _read(end.join([*batch, ""]), decimal, dtype=float, **one_column)
            cells = frame.to_numpy().reshape(len(batch), width + 1)
        except ValueError:
            return None
        ends = cells == float(_END_OF_ROW)
        if frame.shape[1] > 1 or not ends[:, -1].all() or ends[:, :-1].any():
            return None
        values[start : start + step] = cells[:, :-1]
    return values


def _read(text: str, decimal: str, **layout: Any) -> pd.DataFrame:
    return pd.read_csv(io.BytesIO(text.encode()), decimal=decimal, **_AS_IS, **layout, **_EXACT)


# ---
# The rows of a file as columns of numbers or words. Whatever is wrong is reported with its line.


_UNQUOTED = "\x1f"  # stands for the delimiter once the quotes are gone
_NOT_PLAIN = re.compile(r"[^\d.e+\-\n ]")
_DIGITS = re.compile(r"[-+]?\d+(?:[.,](\d*))?([eEdD][-+]?\d*)?")


class Cells:
    """Rows of equal length. `width` is the number of columns that a header names, if there is one."""

    def __init__(
        self,
        text: Text,
        lines: Sequence[Line],
        delimiter: str,
        options: ReadOptions,
        width: int | None = None,
    ) -> None:
        if not lines:
            _refuse_empty(text)
        self.text, self.delimiter, self.certain = text, delimiter, options.decimal is not None
        self.line_numbers = [line.number for line in lines]
        self.rows = [dialect.without_remark(line.text, delimiter) for line in lines]
        if any('"' in row for row in self.rows):
            self._unquote()
        if self.delimiter == options.decimal:
            raise MuellerError(
                f"The comma cannot be both the delimiter and the decimal mark of {text.name!r}. "
                "Check decimal= and delimiter= (--decimal, --delimiter)."
            )
        self.decimal = options.decimal or dialect.find_decimal(self.rows, self.delimiter)
        closed = self.rows[-1][-1:] in " \t"
        self.frame = self._parse(width)
        self.width = width or self.frame.shape[1]
        if self.line_numbers[-1] == text.unterminated and not closed:
            self._check_end()

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Those columns as float64, of shape (rows, columns)."""
        kinds = [dtype.kind for dtype in self.frame.dtypes]
        if all(kinds[column] in "fiu" for column in columns):
            frame = self.frame if columns == range(len(kinds)) else self.frame.iloc[:, list(columns)]
            return frame.to_numpy(np.float64)
        return np.stack([self._convert(column, None) for column in columns], axis=1)

    def column(self, column: int, *, numeric: bool) -> np.ndarray:
        """A column beside the matrix: numbers, or words. If it is `numeric`, a stray word is an error."""
        return self._convert(column, 0.5 if numeric else 0)

    def words(self, column: int) -> list[str]:
        return [str(cell).strip() if cell == cell else "" for cell in self.frame[column].tolist()]

    def first_word(self) -> str:
        return self._split(self.rows[0])[0].strip()

    def _convert(self, column: int, wordy: float | None) -> np.ndarray:
        """Numbers; or the words, if at least the share `wordy` of the cells are no numbers."""
        if self.frame[column].dtype.kind in "fiu":
            return self.frame[column].to_numpy(np.float64)
        words = self.words(column)
        if (quick := self._convert_plain(words)) is not None:
            return quick
        known = {word: to_number(word, self.decimal, certain=self.certain) for word in dict.fromkeys(words)}
        values = [known[word] for word in words]
        if None not in known.values():
            return np.array(values, np.float64)
        if wordy is not None:
            others = {word for word in known if word and not is_number(word)}
            if sum(word in others for word in words) >= wordy * sum(map(bool, words)):
                return np.array(words, dtype=object)
        row = values.index(None)
        self._refuse(row, column, words[row])

    def _convert_plain(self, words: list[str]) -> np.ndarray | None:
        """The quick way for a column whose only oddity is Fortran's D."""
        joined = "\n".join(words).lower().replace("d", "e")
        if self.decimal == ",":
            joined = joined.replace(".", "?").replace(",", ".")
        try:
            return None if _NOT_PLAIN.search(joined) else np.array(joined.split("\n"), np.float64)
        except ValueError:
            return None

    def _refuse(self, row: int, column: int, word: str) -> NoReturn:
        if is_ambiguous(word):
            problem = "could be a fraction, or thousands. Give the decimal mark with decimal=, or --decimal."
        elif is_number(word):
            problem = (
                f"does not have the decimal mark {self.decimal!r}. Use one mark throughout, and check "
                "decimal=, or --decimal."
            )
        elif STATISTIC_WORD.search(word[:40]) and not word.startswith("="):
            problem = (
                "is not a number. The row is not left out as a statistic, since its numbers do not follow "
                "from the rows above. Delete the row, or correct it."
            )
        else:
            problem = "is not a number. Correct it, or leave it empty; start a comment line with #."
        self.text.fail(self.line_numbers[row], f"{word[:40]!r} in column {column + 1} {problem}")

    def _unquote(self) -> None:
        reader, rows, numbers, start = dialect.records(self.rows, self.delimiter), [], [], 0
        try:
            for cells in reader:
                if any("\n" in cell for cell in cells):  # a quote left open would swallow rows
                    list(dialect.records(self.rows[start : reader.line_num], self.delimiter, strict=True))
                rows.append(_UNQUOTED.join(cells).replace("\n", " "))
                numbers.append(self.line_numbers[start])
                start = reader.line_num
        except csv.Error:
            self.text.fail(self.line_numbers[start], "a quotation mark is not closed. Close or remove it.")
        self.rows, self.line_numbers, self.delimiter = rows, numbers, _UNQUOTED

    def _split(self, row: str) -> list[str]:
        return row.split(None if self.delimiter == " " else self.delimiter)

    def _parse(self, width: int | None) -> pd.DataFrame:
        plain = plain_numbers(self.rows, self.delimiter, self.decimal)
        if plain is not None and width in (None, plain.shape[1]):
            return pd.DataFrame(plain, copy=False)
        if self.delimiter == " ":
            self.rows = [" ".join(row.split()) for row in self.rows]
        if not any(self.rows):
            _refuse_empty(self.text)
        # pandas would fill a short row without a word.
        self._even_out([row.count(self.delimiter) + 1 for row in self.rows], width)
        return columns(self.rows, self.delimiter, self.decimal)

    def _even_out(self, counts: list[int], width: int | None) -> None:
        """Refuse a ragged row. Separators at the end of a row are no cells, if it is whole without them."""
        usual = Counter(counts).most_common(1)[0][0]
        if min(counts) == max(counts) == (width or usual):
            return
        used = [dialect.filled(self._split(row)) for row in self.rows]
        whole = width or Counter(used).most_common(1)[0][0]
        limit = width or usual
        for k, (count, cells) in enumerate(zip(counts, used, strict=True)):
            if not (cells == whole or (count == usual and cells <= limit <= count)):
                expected = f"the header names {width}" if width else f"the other rows have {whole}"
                self.text.fail(
                    self.line_numbers[k],
                    f"the row has {cells} {'cell' if cells == 1 else 'cells'}, but {expected}. If the file is "
                    "truncated, copy it again. Otherwise correct the row, start it with #, or give the "
                    "delimiter with delimiter=, or --delimiter.",
                )
        self.rows = [self.delimiter.join((self._split(row) + [""] * limit)[:limit]) for row in self.rows]

    def _check_end(self) -> None:
        """A file that was cut inside its last number ends in a number. A fixed format gives that away."""
        *before, last = self._split(self.rows[-1])
        others = before[-8:] + [self._split(row)[-1] for row in self.rows[-9:-1]]
        *forms, own = [_DIGITS.fullmatch(cell.strip()) for cell in (*others, last)]
        parts = [(form[1] or "", form[2] or "") for form in forms if form]
        lengths = {(len(fraction), len(exponent)) for fraction, exponent in parts}
        fixed = all(exponent for _, exponent in parts) or any(f[1:].endswith("0") for f, _ in parts)
        if not (own and fixed and len(parts) >= 4 and len(lengths) == 1):
            return
        if len(own[1] or "") + len(own[2] or "") < sum(lengths.pop()):
            self.text.fail(
                self.line_numbers[-1],
                f"the file looks truncated: its last number, {last.strip()!r}, has fewer digits than the "
                "others. Copy it again or, if it is whole, end that line with a line break.",
            )


def _refuse_empty(text: Text) -> NoReturn:
    raise NoMatrixError(
        f"{text.name!r} has no rows of numbers, and so no Mueller matrix. Copy or export it again."
    )


def data_lines(
    text: Text, lines: Sequence[Line], options: ReadOptions, width: int | None = None
) -> tuple[list[Line], str]:
    """The lines that are no comments, and their delimiter."""
    lines = [line for line in lines if not line.is_comment]
    delimiter = dialect.find_delimiter(text, [x for x in lines if x.text.strip()], options, width)
    lines = [line for line in lines if not dialect.is_remark(line, delimiter)]
    return [line for line in lines if delimiter == "\t" or line.text.strip()], delimiter


def rows_below(
    text: Text, header: Line, headings: Sequence[str], options: ReadOptions
) -> tuple[list[Line], str]:
    """The rows of a table that are measurements, and their delimiter. Appended runs repeat the header."""
    below = [line for line in text.lines if line > header and line.text != header.text]
    lines, delimiter = data_lines(text, below, options, len(headings))
    lines = [line for line in lines if not is_blank(line, delimiter) and line.text.strip("-=_ \t")]
    measurements = select_measurements(text, lines, delimiter)
    measurements.warn()
    lines = measurements.lines
    for k, line in enumerate(lines[: min(2, len(lines) - 1)]):  # before or after a row of units
        cells = dialect.split(line.text, delimiter)
        if is_numbering([to_number(cell.strip("()[]"), ".") for cell in cells[: dialect.filled(cells)]]):
            del lines[k]
            warn_if_numbering_could_be_data(text, line, lines, delimiter)
            break
    # Headings that had to be split at blanks may be one too many, which a separator at the end would hide.
    if sum(map(bool, dialect.split(header.text, delimiter))) < sum(map(bool, headings)) and lines:
        most = max(dialect.filled(dialect.split(line.text, delimiter)) for line in dialect.sample(lines))
        if most < len(headings) and delimiter != " ":
            text.fail(
                header.number,
                f"the header has {len(headings)} words, but the rows have {most} cells. Separate the "
                "headings as the cells are separated.",
            )
    return lines, delimiter


def is_blank(line: Line, delimiter: str) -> bool:
    """Whether a line holds nothing but separators."""
    return not line.text.strip(f' \t"{delimiter}')
