"""Find what separates the cells of a file, and its decimal mark."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median_low
from typing import IO, NamedTuple, NoReturn

from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import FsPath
from xr_mueller._io import checks
from xr_mueller._io.options import ReadOptions

# ---
# Bytes to numbered lines: the one place that knows encodings and line ends.


# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Spreadsheets write "#N/A" and the like into cells, and such a cell may come first in its row.
_COMMENT = re.compile(r"""\s*(?:"?\#(?!N/A|NV\b|DIV/0!|NUM!|VALUE!|NAME\?|REF!|NULL!)|%|!|//|```)""", re.I)


class Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.text))


@dataclass(frozen=True)
class Text:
    """The lines of a file that are not empty. `name` is how messages spell the file."""

    name: str
    lines: list[Line]
    unterminated: int  # the number of the last line if no line end follows it, otherwise 0
    guessed: bool  # whether the code page is a guess

    def __str__(self) -> str:
        return "\n".join(line.text for line in self.lines)

    def fail(self, line: int, problem: str) -> NoReturn:
        raise MuellerError(f"{self.name!r}, line {line}: {problem}")


def read_text(place: FsPath, encoding: str | None) -> Text:
    with place.open() as file:
        text = decode(file, encoding, place.name)
    for line in text.lines:
        if "\0" in line.text:
            text.fail(
                line.number,
                "there is a zero byte, so the file is damaged or is no text. Copy or export it again.",
            )
    if not text.lines:
        raise MuellerError(f"{place.name!r} is empty. Copy or export it again.")
    return text


def decode(file: IO[bytes], encoding: str | None, name: str, *, whole: bool = True) -> Text:
    r"""Decode line by line, so that a large file is never in memory twice.

    >>> decode(io.BytesIO("1\r\n\r\n2".encode("utf-16")), None, "a.txt").lines
    [Line(number=1, text='1'), Line(number=3, text='2')]
    """
    encoding = encoding or _wide_encoding(file.read(4096))
    file.seek(0)
    errors = "surrogateescape" if encoding is None else "strict" if whole else "replace"
    lines, unterminated, guessed = [], 0, False
    try:
        with io.TextIOWrapper(file, encoding or "utf-8", errors) as stream:
            for number, line in enumerate(iter(partial(stream.readline, checks.LINE + 1), ""), 1):
                if len(line) > checks.CELLS:
                    _check_length(line, f"{name!r}, line {number}")
                if not line.isascii():
                    # Digits and separators are the same in every code page, so a guess touches only words.
                    western = line.translate(_WESTERN)
                    guessed |= western != line
                    line = unicodedata.normalize("NFC", western).replace("\ufeff", "").replace("\u2212", "-")
                unterminated = 0 if line.endswith("\n") else number
                line = line.rstrip("\n\x1a")  # DOS marks the end of a file
                if line.strip(" \f\v"):
                    lines.append(Line(number, line))
    except UnicodeError as error:
        raise MuellerError(
            f"{name!r} is truncated, or is not {encoding} text ({getattr(error, 'reason', error)}). Copy it "
            "again, or give its encoding with encoding=, or --encoding."
        ) from None
    return Text(name, lines, unterminated, guessed)


def _check_length(line: str, where: str) -> None:
    cure = "Give each row a line of its own, or save the array as .npy."
    if len(line.rstrip("\n")) > checks.LINE:
        raise MuellerError(f"{where} is longer than the limit of {checks.LINE:,} characters. {cure}")
    cells = max(len(line.split(None, checks.CELLS)), *(line.count(mark) for mark in "\t;|,"))
    if cells > checks.CELLS:
        raise MuellerError(f"{where} has more cells than the limit of {checks.CELLS:,}. {cure}")


def _wide_encoding(data: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each digit.
    even, odd = data[:4096:2], data[1:4096:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 20 * others.count(0) < len(others):
            return encoding
    return None


# ---
# One cell to one number, in every spelling that leaves no doubt.


_MISSING = re.compile(
    r"[-+]?(?:nanq?(?:\(\w*\))?|1[.,]#(?:ind|[qs]nan)0*)|n/?a|null|none|indeterminate|"
    r"#(?:n/a|nv|div/0!|num!|value!|name\?|ref!|null!)|"
)
_INFINITE = re.compile(r"[-+]?(?:inf(?:inity)?|∞|1[.,]#inf0*)")
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_PLAIN = {
    mark: re.compile(
        rf"([-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+))(?:[ed]([-+]?\d+)|(?<=[{mark}\d]\d)([-+]\d\d\d))?"
    )
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}'\u00a0\u202f])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?")
    for mark, other in (".,", ",.")
}
_THOUSAND_OR_FRACTION = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def to_number(cell: str, decimal: str, *, certain: bool = True) -> float | None:
    """The value of a cell, NaN if it is empty, or None if it is no number.

    Unless the decimal mark is `certain`, the other mark is not taken for a separator of thousands
    where it could be a decimal mark too.

    >>> to_number("-1,5D+02", ","), to_number("1,234", "."), to_number("1,234", ".", certain=False)
    (-150.0, 1234.0, None)
    """
    cell = cell.strip().lower().replace("\u2212", "-")
    if not cell.isascii() and not _GROUPED[decimal].fullmatch(cell):
        cell = "".join(unicodedata.normalize("NFKC", c) if "\uff00" < c < "\uff5f" else c for c in cell)
    if match := _PLAIN[decimal].fullmatch(cell):
        if match[3] and decimal not in cell:
            return None
        return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    if _MISSING.fullmatch(cell):
        return math.nan
    if _INFINITE.fullmatch(cell):
        return -math.inf if cell[0] == "-" else math.inf
    if (match := _GROUPED[decimal].fullmatch(cell)) and (certain or not is_ambiguous(cell)):
        return float(cell.replace(match[1], "").replace(",", "."))
    return None


def with_either_mark(cell: str) -> float | None:
    """`to_number` where a comma can only be a decimal mark, as in a heading or a tag."""
    return to_number(cell.replace(",", "."), ".")


def is_number(cell: str) -> bool:
    """Whether a cell is filled, and is a number with either decimal mark."""
    return bool(cell.strip()) and any(to_number(cell, mark) is not None for mark in ".,")


def is_ambiguous(cell: str) -> bool:
    """Whether a cell reads as a fraction with one decimal mark, and as thousands with the other."""
    return bool(_THOUSAND_OR_FRACTION.fullmatch(cell.strip()))


# ---
# Find what separates the cells of a file, and its decimal mark.


DELIMITERS = "\t;|, "  # the first wins a tie; a blank stands for any run of blanks and tabs

_SAMPLE_LINES, _SAMPLE_CELLS = 12, 20
_REMARK = re.compile(r"(?<=[\d.])\s+[#!%]\s")
_STARTS_AS_NUMBER = re.compile(r'[\s",;|]*(?:[-+.\d]|nan|inf)', re.IGNORECASE)
_WORDS_AFTER_SEMICOLON = re.compile(r"\s*;+\s*[^\W\d]")


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line.

    >>> split('1, "a,b",', ","), split(" 1\\t 2 ", " ")
    (['1', 'a,b', ''], ['1', '2'])
    """
    if '"' in line:
        try:
            return next(records([line], delimiter))
        except csv.Error:
            pass
    return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]


def records(lines: Sequence[str], delimiter: str, *, strict: bool = False) -> "csv.Reader":  # type: ignore[name-defined]
    """Reads lines with quotes in them. A quoted cell may span several."""
    tidy = (" ".join(line.split()) if delimiter == " " else line for line in lines)
    return csv.reader(
        (f"{line}\n" for line in tidy), delimiter=delimiter, skipinitialspace=True, strict=strict
    )


def filled(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def sample(lines: Sequence[Line]) -> Sequence[Line]:
    """A few lines from all over the file, but for the start, where titles stand."""
    return lines[:: -max(1, len(lines) // _SAMPLE_LINES)][:_SAMPLE_LINES]


def find_delimiter(text: Text, lines: Sequence[Line], options: ReadOptions, width: int | None = None) -> str:
    """The delimiter that gives `width` cells, and the greatest share of numbers among them."""
    if options.delimiter:
        return options.delimiter
    # Titles have no vote. Under a header there are none, and rows may start with a label.
    rows = sample([line for line in lines if width or _STARTS_AS_NUMBER.match(line.text)] or lines)
    scores = {mark: _score(rows, mark, width, options.decimal) for mark in DELIMITERS}
    best = max(scores, key=lambda mark: scores[mark])
    numeric = [row for row in rows if is_number(row.text)]
    if best == "," and not (width or options.decimal) and scores[" "] == scores[","] and numeric:
        text.fail(
            numeric[-1].number,
            f"{numeric[-1].text.strip()!r} could be two numbers, or one with a decimal comma. Say which with "
            "delimiter=',' or decimal=',' (--delimiter, --decimal).",
        )
    return best


def _score(rows: Sequence[Line], mark: str, width: int | None, decimal: str | None) -> tuple[bool, float]:
    if mark != " " and not any(mark in row.text.strip(" ") for row in rows):
        return False, -1
    fits, good, seen = 0, 0, 0
    for row in rows:
        cells = split(without_remark(row.text, mark), mark)
        fits += width is not None and filled(cells) <= width <= len(cells)
        some = [cell for cell in cells[:_SAMPLE_CELLS] if cell]
        good, seen = good + sum(map(is_number, some)), seen + len(some)
    share = good / seen if seen else 0
    if mark == decimal:
        share -= 0.01
    return 2 * fits > len(rows), share


def without_remark(line: str, delimiter: str) -> str:
    """Cut off a comment that follows the numbers of a line."""
    match = ("#" in line or "!" in line or "%" in line) and _REMARK.search(line)
    if match and (delimiter == " " or delimiter not in line[match.end() :]):
        return line[: match.start()]
    return line


def is_remark(line: Line, delimiter: str) -> bool:
    """Whether a line is a comment in the style of Sentech and IDL, and not a row whose first cell is empty."""
    if not line.text.lstrip().startswith(";"):
        return False
    if delimiter != ";":
        return True
    return bool(_WORDS_AFTER_SEMICOLON.match(line.text)) and not any(map(is_number, split(line.text, ";")))


def find_decimal(rows: list[str], delimiter: str) -> str:
    """The mark that most numbers need. Only a file that settles nothing is read to its end."""
    if not any("," in row for row in rows) or delimiter == ",":
        return "."
    step = max(1, len(rows) // _SAMPLE_LINES)
    votes: Counter[str] = Counter()
    for some, most in ((rows[::step], _SAMPLE_CELLS), (rows, None)):
        for row in some:
            for cell in split(row, delimiter)[:most]:
                marks = [mark for mark in ".," if to_number(cell, mark) is not None]
                votes.update(marks if len(marks) == 1 else ())
            if votes and most is None:
                break
        if votes:
            return "," if votes[","] > votes["."] else "."
    return "."


def usual_width(lines: Sequence[Line], delimiter: str) -> int:
    """The number of filled cells in most lines."""
    return median_low(filled(split(line.text, delimiter)) for line in sample(lines))
