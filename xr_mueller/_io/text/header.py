"""Find the line of a table that names the elements."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xr_mueller._core import names as elements
from xr_mueller._core.names import FEW, SEVERAL, unadorned
from xr_mueller._errors import warn
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text import tokenize as dialect
from xr_mueller._io.text.tokenize import Line, Text, is_number, with_either_mark

# ---
# Find the line of a table that names the elements.


_WITHIN = 1000  # lines; in the report of a scattering code it may stand anywhere
_MOST_CHARACTERS = 2**16
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^()\[\]]{0,40}[)\]](?!\S))?')  # "Wavelength (nm)" is one
_NAMED = re.compile(r"(?<![\d.][eEdD])(?<=[^\W\d])[-_ (\[.]{0,2}[0-4](?:_|, ?|\]\[)?[0-4](?!\d)")
_PLACE = re.compile(r"(?<![\w.+-])(?:[0-4][0-4](?:[.,]0+)?|[1-4][.,][0-4]0*[eE]\+?0*1)(?![\w.])")
_WORDY = re.compile(r'[\s",;|]*(?:[^\W\d]|[#%!/])')
_ORDERS = ("n", "l", "s", "w", "order")  # the first heading of a table of expansion coefficients
EXPANSION = re.compile(r"expansion coef|coef\w* of the expansion", re.IGNORECASE)


class Header(NamedTuple):
    place: int  # among the lines of the text
    headings: list[str]

    @property
    def names(self) -> list[str]:
        return [unadorned(heading) for heading in self.headings]

    def family(self) -> tuple[str, list[str]]:
        """The largest set of elements, with its prefix."""
        return max(elements.families(self.names).items(), key=lambda item: len(item[1]), default=("", []))


def find_header(text: Text, options: ReadOptions) -> Header | None:
    """One with many names; or with few, or with bare places such as 12, if rows of its width follow."""
    named = _with_many_names(text, options)
    if named and _heads_coefficients(text, named):
        named = None
    if named:
        prefix, family = named.family()
        # A report may go on to other tables, of a11 and the like.
        if len(family) >= 15 or elements.is_meant(prefix, family[: SEVERAL - 1]):
            return named
    headers = _with_few_names(text, named.place if named else len(text.lines), options)
    return next((header for header in headers if not _heads_coefficients(text, header)), named)


def _heads_coefficients(text: Text, header: Header) -> bool:
    return lists_coefficients(header.headings, text.lines[header.place - 1] if header.place else None)


def lists_coefficients(headings: Sequence[str], title: Line | None) -> bool:
    """Return True if a header is that of expansion coefficients, which are named like elements but are none."""
    if not headings or headings[0].lower() not in _ORDERS:
        return False
    has_order_of_mstm = list(headings[1:5]) == ["11", "44", "12", "34"]
    return has_order_of_mstm or (title is not None and bool(EXPANSION.search(title.text)))


def _with_many_names(text: Text, options: ReadOptions) -> Header | None:
    """The last line that names a matrix before the numbers start. A title may name the elements too."""
    found = None
    for place, line in enumerate(text.lines[:_WITHIN]):
        if len(_NAMED.findall(line.text[:_MOST_CHARACTERS])) >= SEVERAL:
            headings = max(_splits(line, options), key=_count_elements)
            if _count_elements(headings) >= SEVERAL:
                if not (found and line.is_comment and not text.lines[found.place].is_comment):
                    found = Header(place, headings)
                continue
        if found and not line.is_comment and len(re.findall(r"\d+", line.text)) >= SEVERAL:
            break
    return found


def _with_few_names(text: Text, end: int, options: ReadOptions) -> Iterator[Header]:
    for place, line in enumerate(text.lines[:end]):
        if (place >= 20 and not _WORDY.match(line.text)) or len(line.text) > _MOST_CHARACTERS:
            continue
        if len(_NAMED.findall(line.text)) < FEW and len(_PLACE.findall(line.text)) < 6:
            continue
        for words in _splits(line, options):
            headings = list(map(_as_place, words))
            header = Header(place, headings)
            prefix, family = header.family()
            meant = elements.is_meant(prefix, family) if prefix else _are_places(headings, family)
            if meant and any(
                is_row(row, len(headings), options) for row in text.lines[place + 1 : place + 4]
            ):
                yield Header(place, [headings[0] or "column_1", *headings[1:]]) if not prefix else header


def _as_place(heading: str) -> str:
    """A spreadsheet makes 1 of "01", and a script 11.0 of "11"."""
    number = with_either_mark(heading)
    return f"{number:02.0f}" if number in range(45) else heading


def _are_places(headings: list[str], family: list[str]) -> bool:
    """Whether all its numbers are places in the matrix, each once, with some of the diagonal."""
    numbers = [heading for heading in headings if is_number(heading)]
    diagonal = sum(name[0] == name[-1] for name in family)
    return (
        numbers == family and len(set(family)) == len(family) >= 6 and diagonal >= 2 + (len(family) < SEVERAL)
    )


def is_row(line: Line, width: int, options: ReadOptions) -> bool:
    """Return True if some delimiter splits the line into `width` cells, most of them numbers."""
    splits = (dialect.split(line.text, mark) for mark in options.delimiter or dialect.DELIMITERS)
    return not line.is_comment and any(
        dialect.filled(cells) <= width <= len(cells) and 2 * sum(map(is_number, cells)) > width
        for cells in splits
    )


def _count_elements(headings: list[str]) -> int:
    return len(Header(0, [heading for heading in headings if not is_number(heading)]).family()[1])


def _splits(line: Line, options: ReadOptions) -> list[list[str]]:
    return [headings_of(line, mark) for mark in (options.delimiter or "") + dialect.DELIMITERS]


def headings_of(line: Line, delimiter: str) -> list[str]:
    words = re.sub(r"^ *(?:[#%!]+|//) *" if delimiter == ";" else r"^ *(?:[#%!;]+|//) *", "", line.text)
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(words)]
    if delimiter == "," and '"' not in words:  # the comma of "M(1,2)" separates nothing
        cells = re.split(r",(?! ?[0-4][)\]])", words)
    else:
        cells = dialect.split(words, delimiter)
    return [cell.strip() for cell in cells[: dialect.filled(cells)]]


# ---
# Rows of numbers at the top of a table that are no measurement: the numbers of its columns, and titles.


_FRACTION = re.compile(r"\d[.,]\d")


def is_numbering(values: Sequence[float | None]) -> bool:
    """Whether a row numbers the columns from 0 or from 1, perhaps but for the first, which then has no number."""
    numbers = list(values[1:] if values and values[0] != values[0] else values)
    return len(numbers) > 3 and any(numbers == list(range(base, base + len(numbers))) for base in (0, 1))


def warn_if_numbering_could_be_data(text: Text, line: Line, below: Sequence[Line], delimiter: str) -> None:
    """Warn about a row that numbers the columns, unless whole numbers above fractions show it to be a heading."""

    def has_fraction(row: Line) -> bool:
        return any(_FRACTION.search(cell) for cell in dialect.split(row.text, delimiter))

    if has_fraction(line) or not any(map(has_fraction, dialect.sample(below))):
        warn(
            f"{text.name!r}, line {line.number}: this row counts up by one, so it is taken for the numbers of "
            "the columns and is left out. If it is a measurement, move it further down."
        )


def warn_of_skipped_rows(text: Text, titles: Sequence[Line], delimiter: str, width: int) -> None:
    """Warn if a line above a table of `width` columns is skipped as a title, but looks like a row of it."""
    for line in titles:
        cells = dialect.split(line.text, delimiter)
        if line.is_comment or abs(dialect.filled(cells) - width) > 1:
            continue
        numbers = [cell for cell in cells if is_number(cell)]
        if len(numbers) >= SEVERAL and any(map(_FRACTION.search, numbers)):
            warn(
                f"{text.name!r}, line {line.number}: this row of numbers stands above the table, and is left "
                "out. If it is a measurement, move it into the table. Otherwise start the line with #."
            )
            return
