"""Parse a cell as a number, split a line into cells, and detect the delimiter and the decimal mark of a file."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from statistics import median_low
from typing import NamedTuple, Protocol, Self

from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text.lines import Line, Text

# The delimiters that are detected. The first wins a tie. A blank stands for any run of blanks and tabs.
DELIMITERS = "\t;|, "
_DECIMAL_MARKS = ".,"
_SAMPLE_LINES = 12  # a file is judged by this many lines,
_SAMPLE_CELLS = 20  # and by this many cells at the start of each

# The next four patterns see cells in lower case.

# For each decimal mark, a number without thousands separators: "-1.5", ".5", "1.5d+02", "1.25-101".
_PLAIN_NUMBER = {
    mark: re.compile(
        rf"""
        ( [-+]? (?: \d+ (?:[{mark}]\d*)? | [{mark}]\d+ ) )    # the mantissa
        (?:
            [ed] ([-+]?\d+)                   # the exponent; Fortran writes D for E
          | (?<=[{mark}\d]\d) ([-+]\d\d\d)    # Fortran drops the letter before an exponent of three digits
        )?
        """,
        re.VERBOSE,
    )
    for mark in _DECIMAL_MARKS
}
# For each decimal mark, a number with thousands separators: "1,234.5", "1'234'567".
_GROUPED_NUMBER = {
    mark: re.compile(
        rf"""
        [-+]? [1-9]\d{{0,2}}
        ([{other_mark}'\u00a0\u202f]) \d{{3}}    # the separator: the other mark, ', or a no-break space
        (?: \1\d{{3}} )*
        (?: [{mark}]\d+ )?
        """,
        re.VERBOSE,
    )
    for mark, other_mark in {".": ",", ",": "."}.items()
}
_MISSING_VALUE = re.compile(
    r"""
      [-+]? (?: nanq? (?:\(\w*\))? | 1[.,]\#(?:ind|[qs]nan)0* )    # C libraries: "-nan(ind)", "-1.#ind00"
    | n/?a | null | none | indeterminate
    | \# (?: n/a | nv | div/0! | num! | value! | name\? | ref! | null! )    # the error values of spreadsheets
    |    # an empty cell
    """,
    re.VERBOSE,
)
_INFINITY = re.compile(r"[-+]?(?:inf(?:inity)?|∞|1[.,]#inf0*)")  # "-inf", "infinity", "1.#inf00"

_FRACTION_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # "1,250", but not "0,250" or "1,25"
_TRAILING_COMMENT_START = re.compile(r"(?<=[\d.])\s+[#!%]\s")  # the " # " in "0.5 # lamp changed"
_STARTS_WITH_NUMBER = re.compile(r'[\s",;|]*(?:[-+.\d]|nan|inf)', re.IGNORECASE)  # ";-0.5;1", "NaN 0.5"
_SEMICOLON_THEN_WORD = re.compile(r"\s*;+\s*[^\W\d]")  # "; Film 7", but not ";0.5"


class _CsvReader(Protocol):
    """The result of `csv.reader`, whose type has no public name."""

    @property
    def line_num(self) -> int: ...
    def __iter__(self) -> Self: ...
    def __next__(self) -> list[str]: ...


class _DelimiterScore(NamedTuple):
    """How well a delimiter splits some rows. A greater score is better, and the first field counts most."""

    fits_header: bool  # whether most rows get as many cells as the header names
    number_share: float  # the share of numbers among the filled cells; -1 if the delimiter does not occur


def parse_number(cell: str, decimal: str, *, decimal_is_certain: bool = True) -> float | None:
    """Return the value of a cell, NaN if the value is missing, or None if the cell is not a number.

    `decimal` is the decimal mark, and the other mark may separate thousands. If the decimal mark was only detected,
    pass ``decimal_is_certain=False``. Then a cell that would also be a fraction with the other mark gives None.

    >>> parse_number("-1,5D+02", ","), parse_number("1,234", ".")
    (-150.0, 1234.0)
    >>> print(parse_number("1,234", ".", decimal_is_certain=False))
    None
    """
    cell = cell.strip().lower().replace("\u2212", "-")
    if not cell.isascii() and not _GROUPED_NUMBER[decimal].fullmatch(cell):
        # East Asian keyboards type full-width digits and signs.
        cell = "".join(unicodedata.normalize("NFKC", c) if "\uff00" < c < "\uff5f" else c for c in cell)
    plain = _PLAIN_NUMBER[decimal].fullmatch(cell)
    if plain:
        mantissa, exponent, letterless_exponent = plain.groups()
        if letterless_exponent and decimal not in cell:  # Fortran does not write "12-100"
            return None
        return float(f"{mantissa.replace(',', '.')}e{exponent or letterless_exponent or 0}")
    if _MISSING_VALUE.fullmatch(cell):
        return math.nan
    if _INFINITY.fullmatch(cell):
        return -math.inf if cell[0] == "-" else math.inf
    grouped = _GROUPED_NUMBER[decimal].fullmatch(cell)
    if grouped and (decimal_is_certain or not is_ambiguous_number(cell)):
        separator = grouped[1]
        return float(cell.replace(separator, "").replace(",", "."))
    return None


def parse_number_either_mark(cell: str) -> float | None:
    """Like `parse_number`, but take both a point and a comma as the decimal mark.

    Use this where thousands are never separated, as in a heading or a tag.
    """
    return parse_number(cell.replace(",", "."), ".")


def is_number(cell: str) -> bool:
    """Return True if a cell is a number with either decimal mark. "NaN" is a number, and an empty cell is not."""
    return bool(cell.strip()) and any(parse_number(cell, mark) is not None for mark in _DECIMAL_MARKS)


def is_ambiguous_number(cell: str) -> bool:
    """Return True for a cell such as "1,250": a fraction with one decimal mark, and thousands with the other."""
    return bool(_FRACTION_OR_THOUSANDS.fullmatch(cell.strip()))


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line. A delimiter between quotes is part of its cell.

    >>> split_cells('1, "a,b",', ","), split_cells(" 1\\t 2 ", " ")
    (['1', 'a,b', ''], ['1', '2'])
    """
    if '"' in line:
        try:
            return next(make_csv_reader([line], delimiter))
        except csv.Error:
            pass  # split the line as if the quotes were ordinary characters
    if delimiter == " ":
        return line.split()
    return [cell.strip() for cell in line.split(delimiter)]


def make_csv_reader(lines: Sequence[str], delimiter: str, *, strict: bool = False) -> _CsvReader:
    """Return a `csv.reader` for lines that contain quotes. A quoted cell may span several lines."""
    normalized = (" ".join(line.split()) if delimiter == " " else line for line in lines)
    terminated = (f"{line}\n" for line in normalized)
    return csv.reader(terminated, delimiter=delimiter, skipinitialspace=True, strict=strict)


def count_used_cells(cells: Sequence[str]) -> int:
    """Return the number of cells, not counting the empty cells at the end of the row."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def is_blank_row(line: Line, delimiter: str) -> bool:
    """Return True if a line has nothing but delimiters, blanks and quotes."""
    return not line.text.strip(f' \t"{delimiter}')


def strip_trailing_comment(line: str, delimiter: str) -> str:
    """Remove a comment that follows the numbers of a line. If more cells follow, it is not a comment.

    >>> strip_trailing_comment("1,2 # lamp changed", ","), strip_trailing_comment("5 % glucose,1,2", ",")
    ('1,2', '5 % glucose,1,2')
    """
    if "#" not in line and "!" not in line and "%" not in line:  # much faster than the search
        return line
    match = _TRAILING_COMMENT_START.search(line)
    if match and (delimiter == " " or delimiter not in line[match.end() :]):
        return line[: match.start()]
    return line


def is_semicolon_comment(line: Line, delimiter: str) -> bool:
    """Return True for a comment that starts with a semicolon, as Sentech and IDL write it.

    Where semicolons also separate the cells, such a line can be a row whose first cell is empty. There, a comment
    must start with a word, and none of its cells may be a number.
    """
    if not line.text.lstrip().startswith(";"):
        return False
    if delimiter != ";":
        return True
    if not _SEMICOLON_THEN_WORD.match(line.text):
        return False
    return not any(map(is_number, split_cells(line.text, ";")))


def sample_lines(lines: Sequence[Line]) -> Sequence[Line]:
    """Return a few evenly spaced lines, from the last line upwards. That avoids the titles at the top."""
    step = max(1, len(lines) // _SAMPLE_LINES)
    return lines[::-step][:_SAMPLE_LINES]


def find_usual_width(lines: Sequence[Line], delimiter: str) -> int:
    """Return the number of cells that a typical line uses."""
    return median_low(count_used_cells(split_cells(line.text, delimiter)) for line in sample_lines(lines))


def find_delimiter(text: Text, lines: Sequence[Line], options: ReadOptions, width: int | None = None) -> str:
    """Return the delimiter of `lines`: the one in `options`, or else the one that splits them best.

    `width` is the number of columns that the header names, if there is a header. The best delimiter gives that
    many cells, and then the greatest share of numbers. Raise for rows such as "1,5" without a header, which
    could be one column or two.
    """
    if options.delimiter:
        return options.delimiter
    if not width:
        # Ignore the titles. Below a header there are no titles, and a row may start with a label.
        lines = [line for line in lines if _STARTS_WITH_NUMBER.match(line.text)] or lines
    rows = sample_lines(lines)
    scores = {
        delimiter: _score_delimiter(rows, delimiter, width, options.decimal) for delimiter in DELIMITERS
    }
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if best == "," and scores[" "] == scores[","] and not width and not options.decimal:
        single_numbers = [row for row in rows if is_number(row.text)]
        if single_numbers:
            topmost = single_numbers[-1]
            text.fail(
                topmost.number,
                f"{topmost.text.strip()!r} could be two numbers, or one with a decimal comma. Say which with "
                "delimiter=',' or decimal=',' (--delimiter, --decimal).",
            )
    return best


def _score_delimiter(
    rows: Sequence[Line], delimiter: str, width: int | None, decimal: str | None
) -> _DelimiterScore:
    """Rate a delimiter. `width` comes from the header and `decimal` from the user; either may be None."""
    if delimiter != " " and not any(delimiter in row.text.strip(" ") for row in rows):
        return _DelimiterScore(fits_header=False, number_share=-1)
    fitting_rows = number_count = cell_count = 0
    for row in rows:
        cells = split_cells(strip_trailing_comment(row.text, delimiter), delimiter)
        if width is not None and count_used_cells(cells) <= width <= len(cells):
            fitting_rows += 1
        filled_cells = [cell for cell in cells[:_SAMPLE_CELLS] if cell]
        number_count += sum(map(is_number, filled_cells))
        cell_count += len(filled_cells)
    number_share = number_count / cell_count if cell_count else 0
    if delimiter == decimal:  # the user's decimal mark loses a tie
        number_share -= 0.01
    return _DelimiterScore(fits_header=2 * fitting_rows > len(rows), number_share=number_share)


def find_decimal_mark(rows: list[str], delimiter: str) -> str:
    """Return the decimal mark that most numbers need. The point wins a tie.

    A sample of the rows decides. If the sample has only cells that fit both marks, such as "400" and "1,250", the
    first row of the file that needs a mark decides. So only a file without such a row is read to its end.
    """
    if delimiter == "," or not any("," in row for row in rows):
        return "."
    votes: Counter[str] = Counter()
    step = max(1, len(rows) // _SAMPLE_LINES)
    for row in rows[::step]:
        votes.update(_list_needed_marks(split_cells(row, delimiter)[:_SAMPLE_CELLS]))
    for row in rows:
        if votes:
            break
        votes.update(_list_needed_marks(split_cells(row, delimiter)))
    return "," if votes[","] > votes["."] else "."


def _list_needed_marks(cells: Sequence[str]) -> list[str]:
    """Return a decimal mark for each cell that is a number with that mark only."""
    needed = []
    for cell in cells:
        marks = [mark for mark in _DECIMAL_MARKS if parse_number(cell, mark) is not None]
        if len(marks) == 1:
            needed.append(marks[0])
    return needed
