"""Rows of numbers at the top of a table that are no measurement: the numbers of its columns, and titles."""

import re
from collections.abc import Sequence

from xr_mueller._core.names import SEVERAL
from xr_mueller._errors import warn
from xr_mueller._sources.text import dialect
from xr_mueller._sources.text.lines import Line, Text
from xr_mueller._sources.text.numbers import is_number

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
