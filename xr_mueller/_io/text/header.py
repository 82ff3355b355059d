"""Find the header of a table: the line that names the elements. Also judge the rows of numbers around it.

Each of these lines is a header::

    Wavelength (nm), M11, M12, ..., M44
    # t_s m[0][0] m[0][1] ... m[3][3]           a comment, as numpy.savetxt writes it
    theta  S11  -S12/S11  S33/S11  S34/S11      only a few elements, from a scattering code
    theta  11  12  22  33  34  44               bare indices, as the scattering code MSTM writes them
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from xr_mueller._core.names import (
    MIN_ELEMENTS,
    MIN_PREFIXED_ELEMENTS,
    clean_element_name,
    group_families,
    is_matrix_family,
)
from xr_mueller._errors import quote_path, warn
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text.lines import Line, Text
from xr_mueller._io.text.tokenize import (
    DELIMITERS,
    count_used_cells,
    is_number,
    parse_number_either_mark,
    sample_lines,
    split_cells,
)

_MAX_FULL_HEADER_LINES = 1000  # searched for a full header. A short header may be anywhere in a long report
_MAX_NUMERIC_HEADER_LINES = 20  # searched for a short header that starts with a number
_MAX_HEADER_CHARS = 2**16
_MIN_BARE_INDICES = 6  # a mirror-symmetric ensemble of particles has six independent elements

# The indices in the name of an element: the "12" of "M12", the "_1_2" of "S_1_2", the "[1][2" of "m[1][2]".
_INDICES_AFTER_LETTER = re.compile(
    r"""
    (?<![\d.][eEdD]) (?<=[^\W\d])    # after a letter, but not after the "e" of "1.5e-03"
    [-_ (\[.]{0,2}
    [0-4] (?: _ | ,[ ]? | \]\[ )? [0-4]    # the row and the column
    (?!\d)
    """,
    re.VERBOSE,
)
# The indices of an element without a letter.
_BARE_INDICES = re.compile(
    r"""
    (?<![\w.+-])
    (?:
        [0-4][0-4] (?:[.,]0+)?               # "12" or "12.0"
      | [1-4][.,][0-4]0* [eE]\+?0*1          # "1.20e+01"
    )
    (?![\w.])
    """,
    re.VERBOSE,
)
# One heading in a line that blanks separate.
_HEADING_BETWEEN_BLANKS = re.compile(
    r"""
      "[^"]*"                                          # "stage position", with the quotes
    | \S+ (?: \s+ [(\[] [^()\[\]]{0,40} [)\]] (?!\S) )?    # a word, with its unit: Wavelength (nm)
    """,
    re.VERBOSE,
)
_COMMA_BETWEEN_HEADINGS = re.compile(r",(?! ?[0-4][)\]])")  # any comma but the one in "M(1,2)"
_COMMENT_PREFIX = re.compile(r"^ *(?:[#%!;]+|//) *")  # the "# " of "# nm M11"
_COMMENT_PREFIX_EXCEPT_SEMICOLON = re.compile(r"^ *(?:[#%!]+|//) *")  # leaves ";M11;M12" as it is
_STARTS_WITH_WORD_OR_COMMENT = re.compile(r'[\s",;|]*(?:[^\W\d]|[#%!/])')  # "theta 11 12", "# 11 12"
_DIGIT_RUN = re.compile(r"\d+")  # "400"; "0.5" has two
_MARK_BETWEEN_DIGITS = re.compile(r"\d[.,]\d")  # in "0.5" and "0,5"

# "scattering matrix expansion coefficients", "Coefficients of the expansion"
EXPANSION_TITLE = re.compile(r"expansion coef|coef\w* of the expansion", re.IGNORECASE)
_EXPANSION_ORDER_HEADINGS = ("n", "l", "s", "w", "order")  # one is the first heading of such a table
_MSTM_EXPANSION_HEADINGS = ["11", "44", "12", "34"]  # the next four headings, as MSTM writes them


class ElementFamily(NamedTuple):
    """Names of elements that have the same prefix."""

    prefix: str  # in lower case: "m" for "M12", and "" for "12"
    names: list[str]


@dataclass(frozen=True)
class TableHeader:
    """The line of a table that names the elements."""

    index: int  # of that line in `Text.lines`
    headings: list[str]  # one for each column, also for the columns beside the matrix

    @cached_property
    def names(self) -> list[str]:
        """The headings without their units: "M12" for "M12 (a.u.)"."""
        return [clean_element_name(heading) for heading in self.headings]

    @cached_property
    def family(self) -> ElementFamily:
        """The largest family of elements among the names."""
        return _find_largest_family(self.names)


def find_header(text: Text, options: ReadOptions) -> TableHeader | None:
    """Return the header of a table, or None if no line names the elements.

    A full header names at least `MIN_ELEMENTS` elements, which is evidence enough. A short header names fewer, or gives
    bare indices such as 12, and counts only if rows of its width follow.
    """
    full_header = _find_full_header(text, options)
    if full_header and _heads_expansion_table(text, full_header):
        full_header = None
    if full_header:
        prefix, names = full_header.family
        # Accept a whole matrix, or a prefix such as "M" that would convince with fewer names too. Otherwise the
        # line may head a later table of a report, of a11 and the like, and a short header above it comes first.
        if len(names) >= 15 or is_matrix_family(prefix, names[: MIN_ELEMENTS - 1]):
            return full_header
    stop = full_header.index if full_header else len(text.lines)
    for header in _find_short_headers(text, stop, options):
        if not _heads_expansion_table(text, header):
            return header
    return full_header


def split_headings(line: Line, delimiter: str) -> list[str]:
    """Return the headings of a line, which may be a comment. Empty headings at the end are left out.

    >>> split_headings(Line(1, "# Wavelength (nm) M11"), " "), split_headings(Line(1, "M(1,1),M(1,2),"), ",")
    (['Wavelength (nm)', 'M11'], ['M(1,1)', 'M(1,2)'])
    """
    comment_prefix = _COMMENT_PREFIX_EXCEPT_SEMICOLON if delimiter == ";" else _COMMENT_PREFIX
    content = comment_prefix.sub("", line.text)
    if delimiter == " ":
        return [heading.strip('"') for heading in _HEADING_BETWEEN_BLANKS.findall(content)]
    if delimiter == "," and '"' not in content:
        cells = _COMMA_BETWEEN_HEADINGS.split(content)
    else:
        cells = split_cells(content, delimiter)
    return [cell.strip() for cell in cells[: count_used_cells(cells)]]


def is_data_row(line: Line, width: int, options: ReadOptions) -> bool:
    """Return True if some delimiter splits the line into `width` cells, and most of the cells are numbers."""
    if line.is_comment:
        return False
    for delimiter in options.delimiter or DELIMITERS:
        cells = split_cells(line.text, delimiter)
        if count_used_cells(cells) <= width <= len(cells) and 2 * sum(map(is_number, cells)) > width:
            return True
    return False


def are_expansion_headings(headings: Sequence[str], line_above: Line | None) -> bool:
    """Return True for the headings of expansion coefficients, such as ``n 11 44 12 34``.

    Scattering codes list these coefficients beside the matrix, and name them like elements. The first column is
    the order of the expansion. Beyond that, either the order of the columns or the title must show what they are.
    """
    if not headings or headings[0].lower() not in _EXPANSION_ORDER_HEADINGS:
        return False
    if list(headings[1:5]) == _MSTM_EXPANSION_HEADINGS:
        return True
    return line_above is not None and bool(EXPANSION_TITLE.search(line_above.text))


def is_column_numbering(values: Sequence[float | None]) -> bool:
    """Return True if a row numbers at least four columns, from 0 or from 1, as pandas and spreadsheets do.

    The first value may be NaN, since a column of row labels has no number.

    >>> is_column_numbering([math.nan, 0, 1, 2, 3]), is_column_numbering([2, 3, 4, 5])
    (True, False)
    """
    numbers = list(values)
    if numbers and numbers[0] is not None and math.isnan(numbers[0]):
        del numbers[0]
    return len(numbers) > 3 and any(numbers == list(range(base, base + len(numbers))) for base in (0, 1))


def warn_if_numbering_could_be_data(text: Text, line: Line, below: Sequence[Line], delimiter: str) -> None:
    """Warn that `line` was left out because it numbers the columns, if it is printed like the rows `below` it.

    Whole numbers above rows of fractions are clearly headings, and need no warning.
    """

    def has_fraction(row: Line) -> bool:
        return any(_MARK_BETWEEN_DIGITS.search(cell) for cell in split_cells(row.text, delimiter))

    if has_fraction(line) or not any(map(has_fraction, sample_lines(below))):
        warn(
            f"{quote_path(text.name)}, line {line.number}: this row counts up by one, so it is taken for the "
            "numbers of the columns and is left out. If it is a measurement, move it further down."
        )


def warn_if_title_could_be_data(text: Text, titles: Sequence[Line], delimiter: str, width: int) -> None:
    """Warn about the first of the skipped `titles` that looks like a row of the table, which has `width` columns.

    That happens if a measurement was pasted above the header, or if the first row starts with a word.
    """
    for line in titles:
        cells = split_cells(line.text, delimiter)
        if line.is_comment or abs(count_used_cells(cells) - width) > 1:
            continue
        numbers = [cell for cell in cells if is_number(cell)]
        if len(numbers) >= MIN_ELEMENTS and any(map(_MARK_BETWEEN_DIGITS.search, numbers)):
            warn(
                f"{quote_path(text.name)}, line {line.number}: this row of numbers stands above the table, and is left "
                "out. If it is a measurement, move it into the table. Otherwise start the line with #."
            )
            return


def _find_full_header(text: Text, options: ReadOptions) -> TableHeader | None:
    """Return the last line before the numbers that names at least `MIN_ELEMENTS` elements.

    The last line wins because a title may list the elements too. But a comment never replaces a header that is
    not a comment.
    """
    header = None
    for index, line in enumerate(text.lines[:_MAX_FULL_HEADER_LINES]):
        if len(_INDICES_AFTER_LETTER.findall(line.text[:_MAX_HEADER_CHARS])) >= MIN_ELEMENTS:
            headings = max(_split_with_each_delimiter(line, options), key=_count_named_elements)
            if _count_named_elements(headings) >= MIN_ELEMENTS:
                if header is None or not line.is_comment or text.lines[header.index].is_comment:
                    header = TableHeader(index, headings)
                continue
        if header and not line.is_comment and len(_DIGIT_RUN.findall(line.text)) >= MIN_ELEMENTS:
            break  # the numbers have started
    return header


def _find_short_headers(text: Text, stop: int, options: ReadOptions) -> Iterator[TableHeader]:
    """Yield the headers above the index `stop` that name a few elements, or that give bare indices.

    One of the next three lines must be a row of the same width. A line of units or dashes may come between.
    """
    for index, line in enumerate(text.lines[:stop]):
        # These cheap tests skip nearly all lines of a large file.
        if index >= _MAX_NUMERIC_HEADER_LINES and not _STARTS_WITH_WORD_OR_COMMENT.match(line.text):
            continue
        if len(line.text) > _MAX_HEADER_CHARS:
            continue
        if (
            len(_INDICES_AFTER_LETTER.findall(line.text)) < MIN_PREFIXED_ELEMENTS
            and len(_BARE_INDICES.findall(line.text)) < _MIN_BARE_INDICES
        ):
            continue
        for cells in _split_with_each_delimiter(line, options):
            header = TableHeader(index, [_normalize_bare_indices(cell) for cell in cells])
            if not _names_matrix(header):
                continue
            next_lines = text.lines[index + 1 : index + 4]
            if not any(is_data_row(row, len(cells), options) for row in next_lines):
                continue
            if not header.family.prefix and not header.headings[0]:  # an index column without a heading
                header = TableHeader(index, ["column_1", *header.headings[1:]])
            yield header


def _normalize_bare_indices(heading: str) -> str:
    """Spell bare indices with two digits. A spreadsheet turns "01" into "1", and a script turns "11" into "11.0"."""
    number = parse_number_either_mark(heading)
    return f"{number:02.0f}" if number in range(45) else heading


def _names_matrix(header: TableHeader) -> bool:
    """Return True if the few names or the bare indices of a header are meant as a Mueller matrix.

    Bare indices could be a row of whole numbers. So every number in the line must be the index of an element, no
    index may occur twice, and some must lie on the diagonal.
    """
    prefix, names = header.family
    if prefix:
        return is_matrix_family(prefix, names)
    numbers = [heading for heading in header.headings if is_number(heading)]
    if numbers != names or len(set(names)) != len(names) or len(names) < _MIN_BARE_INDICES:
        return False
    diagonal_count = sum(name[0] == name[-1] for name in names)
    min_diagonal_count = 3 if len(names) < MIN_ELEMENTS else 2
    return diagonal_count >= min_diagonal_count


def _heads_expansion_table(text: Text, header: TableHeader) -> bool:
    line_above = text.lines[header.index - 1] if header.index else None
    return are_expansion_headings(header.headings, line_above)


def _split_with_each_delimiter(line: Line, options: ReadOptions) -> list[list[str]]:
    """Return the headings for each delimiter, the user's first. A header need not use the delimiter of its rows."""
    delimiters = (options.delimiter or "") + DELIMITERS
    return [split_headings(line, delimiter) for delimiter in delimiters]


def _count_named_elements(headings: list[str]) -> int:
    """Return the size of the largest family of elements, not counting bare indices."""
    names = [clean_element_name(heading) for heading in headings if not is_number(heading)]
    return len(_find_largest_family(names).names)


def _find_largest_family(names: list[str]) -> ElementFamily:
    """Return the family with the most elements. It is empty if no name is that of an element."""
    candidates = [ElementFamily(prefix, members) for prefix, members in group_families(names).items()]
    return max(candidates, key=lambda family: len(family.names), default=ElementFamily("", []))
