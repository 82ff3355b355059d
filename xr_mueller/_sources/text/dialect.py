"""Find what separates the cells of a file, and its decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from statistics import median_low

from xr_mueller._sources.options import Options
from xr_mueller._sources.text.lines import Line, Text
from xr_mueller._sources.text.numbers import is_number, to_number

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


def find_delimiter(text: Text, lines: Sequence[Line], options: Options, width: int | None = None) -> str:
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
