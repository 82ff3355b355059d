"""Leave out the rows of a table that are statistics of the rows above them, such as a mean.

A label such as "RMS" or "media" may as well name a sample. So a label only makes a row a candidate, and its
numbers decide.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xr_mueller._errors import warn
from xr_mueller._io.text import tokenize as dialect
from xr_mueller._io.text.header import is_numbering
from xr_mueller._io.text.tokenize import Line, Text, is_number, to_number, with_either_mark

# ---
# Check whether the numbers of a row are a statistic of other rows, within the rounding of the printed digits.


_DECIMAL = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?", re.ASCII)
_WHOLE = re.compile(r"[-+]?\d+(?:\.0)?")
_FORMAT_SAMPLE = 32  # cells that show with how many digits a column is printed
_ARITHMETIC_ERROR = 1e-6  # relative; the statistic may have been computed in float32


def _largest_error(values: np.ndarray, errors: np.ndarray) -> float:
    return errors.max()


def _deviation_error(values: np.ndarray, errors: np.ndarray) -> float:
    return math.sqrt(2) * errors.max()


def _variance_error(values: np.ndarray, errors: np.ndarray) -> float:
    error = _deviation_error(values, errors)
    return error * (2 * _deviation(values, 1) + error)


def _deviation(values: np.ndarray, ddof: int) -> float:
    return values.std(ddof=ddof) if len(values) > ddof else 0.0


def _variance(values: np.ndarray, ddof: int) -> float:
    return np.square(_deviation(values, ddof))


def _standard_error(values: np.ndarray, ddof: int) -> float:
    return _deviation(values, ddof) / math.sqrt(len(values))


class Statistic(NamedTuple):
    """A function of a column, and a bound on how far the rounding errors of the column can move its result."""

    compute: Callable[[np.ndarray], float]
    error_bound: Callable[[np.ndarray, np.ndarray], float] = _largest_error


MEAN = Statistic(np.mean)
SUM = Statistic(np.sum, lambda values, errors: errors.sum())
DEVIATIONS = [Statistic(partial(_deviation, ddof=ddof), _deviation_error) for ddof in (1, 0)]

# The words that label a statistic, as patterns, and what each can mean.
_BY_WORD = {
    "means?|averages?|avg|mittel(?:wert)?|durchschnitt|moyenne|media|promedio|среднее|平均值?": [MEAN],
    "(?:sub)?totals?|sum|summe|gesamt(?:ergebnis)?|somme|suma|итого|合[计計]": [SUM, MEAN],
    "min(?:imum|ima)?": [Statistic(np.min)],
    "max(?:imum|ima)?": [Statistic(np.max)],
    "median|50%": [Statistic(np.median)],
    "25%": [Statistic(partial(np.quantile, q=0.25))],
    "75%": [Statistic(partial(np.quantile, q=0.75))],
    r"(?:std?|standard)[ ._]*dev(?:iation)?|sd|stdv?|stabw": DEVIATIONS,
    "variance": [Statistic(partial(_variance, ddof=ddof), _variance_error) for ddof in (1, 0)],
    "sem": [Statistic(partial(_standard_error, ddof=ddof)) for ddof in (1, 0)],
    "rms": [Statistic(lambda values: np.sqrt(np.mean(values**2))), *DEVIATIONS],
    "count": [Statistic(len, lambda values, errors: 0.0)],
}
STATISTIC_WORD = re.compile(rf"(?<![^\W_])(?:{'|'.join(_BY_WORD)})(?![^\W_])", re.IGNORECASE)


def find_statistics(label: str) -> list[Statistic]:
    """Return the statistics that the words of a label can mean."""
    words = STATISTIC_WORD.findall(label)
    return [
        statistic
        for pattern, statistics in _BY_WORD.items()
        if any(re.fullmatch(pattern, word, re.IGNORECASE) for word in words)
        for statistic in statistics
    ]


def parse_cell(cell: str) -> float:
    """Return the value of a cell with either decimal mark, or NaN if it holds no number."""
    try:
        return float(cell)
    except ValueError:
        readings = (with_either_mark(cell), to_number(cell, "."), to_number(cell, ","))
        return next((value for value in readings if value is not None), math.nan)


def estimate_rounding(values: np.ndarray, cells: Sequence[str]) -> np.ndarray:
    """Return half a unit of the last digit of each value, if it is printed in the same format as `cells`.

    Many programs leave out zeros at the end, so the longest cells show the format. That is a number of
    decimals or of significant digits, and the coarser of the two counts. Small whole numbers are exact.

    >>> estimate_rounding(np.array([0.5, 0.125]), ["0.5", "0.125"]).tolist()
    [0.0005, 0.0005]
    """
    spelled = (cell.lower().replace(",", ".").replace("d", "e").replace("\u2212", "-") for cell in cells)
    numbers = [cell for cell in spelled if _DECIMAL.fullmatch(cell)]
    if all(map(_WHOLE.fullmatch, numbers)):
        return np.where(np.abs(values) >= 10, 0.5, 0.0)
    printed = [Decimal(number).as_tuple() for number in numbers]
    finest_place = min(int(number.exponent) for number in printed)
    most_digits = max(len(number.digits) for number in printed)
    with np.errstate(all="ignore"):
        first_place = np.floor(np.log10(np.abs(values)))
        return 0.5 * 10.0 ** np.maximum(finest_place, first_place - most_digits + 1)


class ParsedColumns:
    """The cells of a table. A column is parsed when it is first needed, since most checks fail early."""

    def __init__(self, rows: Sequence[Sequence[str]]) -> None:
        self.rows = rows
        self._values: dict[int, np.ndarray] = {}

    def is_statistic(self, row: Sequence[str], group: np.ndarray, statistic: Statistic) -> bool:
        """Return True if `row` has numbers, and each is that statistic of its column in the rows `group`."""
        stated = np.array([parse_cell(cell) for cell in row])
        columns = np.flatnonzero(~np.isnan(stated)).tolist()
        own_errors = estimate_rounding(stated, row)
        for column in columns:
            values, errors = self._read(column, group)
            if not len(values):
                return False
            with np.errstate(all="ignore"):
                expected = statistic.compute(values)
                # The full bound needs two ties that round apart. It would admit a whole unit of the last digit.
                tolerance = own_errors[column] + 0.99 * statistic.error_bound(values, errors)
                tolerance += _ARITHMETIC_ERROR * max(abs(expected), np.abs(values).max())
                if not abs(stated[column] - expected) <= tolerance < math.inf:
                    return False
        return len(columns) > 0

    def has_spread(self, row: Sequence[str], group: np.ndarray) -> bool:
        """Return True if the rows `group` differ by more than rounding, in a column in which `row` has a number."""
        for column, cell in enumerate(row):
            if not math.isnan(parse_cell(cell)):
                values, errors = self._read(column, group)
                if len(values) and values.max() / 2 - values.min() / 2 > 1.5 * errors.max():
                    return True
        return False

    def _read(self, column: int, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the finite values of a column in the rows `group`, and their rounding errors."""
        if column not in self._values:
            cells = (row[column] if column < len(row) else "" for row in self.rows)
            self._values[column] = np.array([parse_cell(cell) for cell in cells])
        filled = group[np.isfinite(self._values[column][group])]
        values = self._values[column][filled]
        return values, estimate_rounding(values, [self.rows[k][column] for k in filled[-_FORMAT_SAMPLE:]])


# ---
# Leave out the rows of a table that are statistics of the rows above them, such as a mean.
#
# A label such as "RMS" or "media" may as well name a sample. So a label only makes a row a candidate, and its
# numbers decide.


_NUMERIC = '0123456789 \t.,;|+-eE"'
_AROUND_CAPTION = ' \t,;|"#%!/:='
_LABEL_LENGTH = 40  # characters at the start of a line or cell in which a word is looked for
_LAST_ROWS = 12  # at the end of a table; their label may stand in any column, or be absent
_MAX_PASSES = 50  # over the table, so that the time stays linear where most labels have a word such as "min"
_MAX_LISTED = 10  # rows that a warning names


@dataclass(frozen=True)
class Candidate:
    """A row that may be a statistic."""

    index: int  # among the rows
    label: str  # empty if the row lacks the label that the others have
    caption: Line | None = None  # the line above the row, if the label stands there


@dataclass(frozen=True)
class Selection:
    """The rows that are measurements, and what the user must be told about that choice."""

    lines: list[Line]
    warnings: list[str]

    def warn(self) -> None:
        for message in self.warnings:
            warn(message)


def select_measurements(text: Text, lines: Sequence[Line], delimiter: str) -> Selection:
    """Leave out each row of `lines` that is labelled as a statistic, and whose numbers all follow from above."""
    if not lines:
        return Selection([], [])
    table = _Table(lines, delimiter)
    candidates = table.find_candidates(text)
    if not candidates:
        return Selection(list(lines), [])
    summaries = table.find_summaries(candidates)
    dropped = {each.index for each in summaries}
    doubtful = table.find_doubtful(candidates, dropped)
    warnings = []
    if summaries:
        warnings.append(
            f"{text.name!r}, {_format_rows(lines, summaries)} left out as a statistic of the rows above. "
            "If such a row is a measurement, give it another label."
        )
    if doubtful:
        warnings.append(
            f"{text.name!r}, {_format_rows(lines, doubtful)} taken for a measurement, since the numbers do not "
            "show a statistic of the rows above. If such a row is no measurement, delete it."
        )
    captions = {each.caption for each in candidates}
    kept = [line for k, line in enumerate(lines) if k not in dropped and line not in captions]
    return Selection(kept, warnings)


def _format_rows(lines: Sequence[Line], rows: Sequence[Candidate]) -> str:
    """Return the subject and verb of a warning, such as "line 7: 'Mean' is"."""
    named = [
        f"line {lines[row.index].number}: {repr(row.label) if row.label else 'the row without a label'}"
        for row in rows[:_MAX_LISTED]
    ]
    if len(rows) > _MAX_LISTED:
        named.append(f"{len(rows) - _MAX_LISTED} more")
    if len(named) == 1:
        return f"{named[0]} is"
    return f"{', '.join(named[:-1])} and {named[-1]} are each"


def _is_bare_word(label: str) -> bool:
    return bool(STATISTIC_WORD.fullmatch(label.strip(" :=.")))


class _Table:
    """The rows of a table. Most tables have no candidate, and then only a few rows are split into cells."""

    def __init__(self, lines: Sequence[Line], delimiter: str) -> None:
        self.lines, self.delimiter = lines, delimiter

    def split(self, line: Line) -> list[str]:
        return dialect.split(dialect.without_remark(line.text, self.delimiter), self.delimiter)

    @cached_property
    def columns(self) -> ParsedColumns:
        return ParsedColumns([self.split(line) for line in self.lines])

    @cached_property
    def usual_row(self) -> list[str]:
        """The cells of a row that is surely a measurement."""
        unlabelled = [line for line in self.lines if not STATISTIC_WORD.search(line.text, 0, _LABEL_LENGTH)]
        rows = map(self.split, reversed(dialect.sample(unlabelled or self.lines)))
        return max(rows, key=lambda row: sum(map(is_number, row)))

    @cached_property
    def first_row(self) -> int:
        """The index of the first measurement. Titles, units and the numbers of the columns may stand above it."""
        usual_count = sum(map(is_number, self.usual_row))
        for index, line in enumerate(self.lines):
            cells = self.split(line)
            values = [parse_cell(cell.strip("()[]")) for cell in cells[: dialect.filled(cells)]]
            if 2 * sum(map(is_number, cells)) > usual_count and not is_numbering(values):
                return index
        return len(self.lines)

    def find_candidates(self, text: Text) -> list[Candidate]:
        """Return the rows that have the name of a statistic, and the last rows if they lack a label."""
        captions = {
            line.number: above
            for above, line in pairwise(text.lines)
            if STATISTIC_WORD.fullmatch(above.text.strip(_AROUND_CAPTION))
        }
        found: dict[int, Candidate] = {}
        for index, line in enumerate(self.lines):
            caption = captions.get(line.number)
            if caption and all(is_number(cell) for cell in self.split(line) if cell):
                if self.lines[index - 1] == caption:  # the caption is no row of its own
                    found.pop(index - 1, None)
                found[index] = Candidate(index, caption.text.strip(_AROUND_CAPTION), caption)
                continue
            label = self._find_label(index)
            if label:
                found[index] = Candidate(index, label)
        for index in self._find_unlabelled_end():
            found.setdefault(index, Candidate(index, ""))
        return [found[index] for index in sorted(found) if index > self.first_row]

    def _find_label(self, index: int) -> str:
        """Return the cell of a row that names a statistic, or an empty text."""
        line = self.lines[index]
        start = line.text[:_LABEL_LENGTH]
        is_at_end = index >= len(self.lines) - _LAST_ROWS
        if not is_at_end and not (start.strip(_NUMERIC) and STATISTIC_WORD.search(start)):
            return ""
        words = [cell[:_LABEL_LENGTH] for cell in self.split(line) if not cell.startswith("=")]
        labels = [word for word in words if STATISTIC_WORD.search(word)]
        return labels[0] if labels else ""

    def _find_unlabelled_end(self) -> range:
        """Return the indices of the last rows, if their first cell is empty and that of the others is not."""
        start = len(self.lines)
        while start > max(1, len(self.lines) - _LAST_ROWS) and self.split(self.lines[start - 1])[:1] == [""]:
            start -= 1
        above = dialect.sample(self.lines[1:start])  # the first row may be one of units
        if not above or any(self.split(line)[:1] == [""] for line in above):
            return range(0)
        return range(start, len(self.lines))

    def find_summaries(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        """Return the candidates that are a statistic of all rows above, or of those since the last subtotal."""
        is_measured = np.arange(len(self.lines)) >= self.first_row
        summaries: list[Candidate] = []
        group_start = block_start = previous = rows_visited = 0
        for candidate in candidates:
            index = candidate.index
            after_last_summary = summaries[-1].index + 1 if summaries else 0
            top = index
            if candidate.caption == self.lines[index - 1]:
                top = index - 1
                is_measured[top] = False
            if top != previous + 1 or not block_start:  # a new block of candidates, such as mean, min and max
                group_start, block_start = after_last_summary, top
            previous = index
            if (
                rows_visited > _MAX_PASSES * max(len(self.lines), 1000)
                and index < len(self.lines) - _LAST_ROWS
            ):
                continue
            spans = [(group_start, block_start), (after_last_summary, index), (0, block_start), (0, index)]
            groups = [start + np.flatnonzero(is_measured[start:stop]) for start, stop in dict.fromkeys(spans)]
            if summaries:  # a formula over a whole column takes in the other statistics too
                groups.append(np.arange(self.first_row, index))
            for group in groups:
                rows_visited += len(group)
                if self._is_summary(candidate, group):
                    summaries.append(candidate)
                    is_measured[index] = False
                    break
        return summaries

    def _is_summary(self, candidate: Candidate, group: np.ndarray) -> bool:
        cells = self.columns.rows[candidate.index]
        if any(cell.startswith("=") for cell in cells) and not any(map(is_number, cells)):
            return bool(candidate.label)  # formulas of a workbook that were never computed
        statistics = find_statistics(candidate.label) or [MEAN, SUM, *DEVIATIONS]
        is_odd = bool(candidate.label) and (self._displaces_number(cells) or self._has_gap(cells))
        for row in self._align(cells):
            follows = any(self.columns.is_statistic(row, group, statistic) for statistic in statistics)
            # A row that fits the table, and only repeats equal rows, is as likely one more measurement.
            if follows and (is_odd or self.columns.has_spread(row, group)):
                return True
        return False

    def _align(self, cells: Sequence[str]) -> Iterator[list[str]]:
        """Yield the ways to put the cells under the columns. A label may add cells, and blanks hide empty ones."""
        width = dialect.filled(self.usual_row)
        row = list(cells[: dialect.filled(list(cells))])
        if self.delimiter == " " and "of" in row[:-1]:  # the number in "Mean of 6" belongs to the label
            row[row.index("of") + 1] = ""
        yield row
        surplus = len(row) - width
        if surplus < 0 and self.delimiter == " ":
            yield [""] * -surplus + row
        if surplus > 0 and all(math.isnan(parse_cell(cell)) for cell in row[:surplus]):
            yield row[surplus:]

    def _displaces_number(self, cells: Sequence[str]) -> bool:
        """Return True if the row has a word where the others have a number, or has another length."""
        pairs = zip(cells, self.usual_row, strict=False)
        if any(is_number(usual) and STATISTIC_WORD.search(cell[:_LABEL_LENGTH]) for cell, usual in pairs):
            return True
        return not dialect.filled(self.usual_row) <= len(cells) <= len(self.usual_row)

    def _has_gap(self, cells: Sequence[str]) -> bool:
        """Return True if one of the first cells, where the coordinates stand, is empty in place of a number."""
        return any(
            is_number(usual) and not cell for cell, usual in zip(cells[:3], self.usual_row, strict=False)
        )

    def find_doubtful(self, candidates: Sequence[Candidate], dropped: set[int]) -> list[Candidate]:
        """Return the candidates that stay, although their label and their place suggest a statistic."""
        indices = {each.index for each in candidates}
        last_plain_row = max(set(range(len(self.lines))) - indices)
        kept = [each for each in candidates if each.label and each.index not in dropped]
        uses = Counter(each.label.casefold() for each in kept)
        uses[self._find_label(self.first_row).casefold()] += 1
        doubtful = []
        for candidate in kept:
            cells = self.columns.rows[candidate.index]
            is_lone_word = _is_bare_word(candidate.label) and uses[candidate.label.casefold()] == 1
            ends_table = candidate.index > last_plain_row and (is_lone_word or self._displaces_number(cells))
            has_caption = candidate.caption is not None and not candidate.caption.is_comment
            if ends_table or has_caption or self._has_gap(cells):
                doubtful.append(candidate)
        return doubtful
