"""Leave out the summary rows of a table: rows that are a statistic of the rows above them, such as a mean.

People add such rows in a spreadsheet, or with ``DataFrame.describe``. The label can be in three places::

    sample,M11,M12
    film,1.00,0.20
    glass,1.00,0.40
    Mean,1.00,0.30      in a cell of the row
    # Maximum:          on the line above the row, which is then called a caption
    ,1.00,0.40
    ,2.00,0.60          nowhere, in the last rows of a table whose other rows all have a label

But a label such as "RMS" or "media" may also be the name of a sample. So a label only makes a row a candidate, and
the numbers of the row decide (see `summary_statistics`). The user is warned of every row that is left out.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from xr_mueller._errors import quote_path, warn
from xr_mueller._io.text.header import is_column_numbering
from xr_mueller._io.text.lines import Line, Text
from xr_mueller._io.text.summary_statistics import (
    STATISTIC_WORD,
    ParsedColumns,
    find_statistics,
    parse_number_or_nan,
)
from xr_mueller._io.text.tokenize import (
    count_used_cells,
    is_number,
    sample_lines,
    split_cells,
    strip_trailing_comment,
)

_NUMERIC_ROW_CHARS = '0123456789 \t.,;|+-eE"'  # a row that has only these has no label
_CAPTION_PADDING = ' \t,;|"#%!/:='  # may surround the word of a caption
_MAX_LABEL_CHARS = 40  # a word is looked for in this many characters at the start of a line or cell
_TAIL_ROWS = 12  # in this many rows at the end of a table, the label may be in any column, or be absent
_MAX_TABLE_PASSES = 50  # keeps the time linear in a table whose labels are "1 min", "2 min", and so on
_MIN_ROWS_PER_PASS = 1000  # a shorter table gets more passes
_MAX_ROWS_IN_WARNING = 10


@dataclass(frozen=True)
class Measurements:
    """The rows of a table that are measurements, and the warnings about that choice.

    The warnings are not issued yet, so that a caller can stay silent if the table turns out to hold no matrix.
    """

    lines: list[Line]  # without the summary rows and their captions
    warnings: list[str]  # the messages that `warn` issues

    def warn(self) -> None:
        for message in self.warnings:
            warn(message)


@dataclass(frozen=True)
class _CandidateRow:
    """A row that may be a summary row."""

    index: int  # among the rows of the table
    label: str  # empty if the row lacks the label that the other rows have
    caption: Line | None = None  # the line above the row, if the label is there


def select_measurements(text: Text, lines: Sequence[Line], delimiter: str) -> Measurements:
    """Leave out each row that is labelled as a statistic, if all its numbers follow from the rows above it.

    `lines` are the rows of a table. `text` is the whole file, whose comments can be captions.
    """
    if not lines:
        return Measurements([], [])
    finder = _SummaryFinder(lines, delimiter)
    candidates = finder.find_candidates(text)
    if not candidates:
        return Measurements(list(lines), [])
    summaries = finder.find_summaries(candidates)
    dropped = {summary.index for summary in summaries}
    doubtful = finder.find_doubtful(candidates, dropped)
    warnings = []
    if summaries:
        warnings.append(
            f"{quote_path(text.name)}, {_format_subject(lines, summaries)} left out as a statistic of the rows above. "
            "If such a row is a measurement, give it another label."
        )
    if doubtful:
        warnings.append(
            f"{quote_path(text.name)}, {_format_subject(lines, doubtful)} taken for a measurement, since the "
            "numbers do not show a statistic of the rows above. If such a row is not a measurement, delete it."
        )
    captions = {candidate.caption for candidate in candidates}
    kept = [line for index, line in enumerate(lines) if index not in dropped and line not in captions]
    return Measurements(kept, warnings)


class _SummaryFinder:
    """Finds the summary rows of one table.

    Most tables have no candidate. Then only a few rows are ever split into cells.
    """

    def __init__(self, lines: Sequence[Line], delimiter: str) -> None:
        self.lines = lines
        self.delimiter = delimiter

    @cached_property
    def columns(self) -> ParsedColumns:
        return ParsedColumns([self._split_row(line) for line in self.lines])

    @cached_property
    def typical_row(self) -> list[str]:
        """The cells of a row that is surely a measurement: of a sample of rows, the first with the most numbers."""
        unlabelled = [
            line for line in self.lines if not STATISTIC_WORD.search(line.text, 0, _MAX_LABEL_CHARS)
        ]
        rows = map(self._split_row, reversed(sample_lines(unlabelled or self.lines)))
        return max(rows, key=_count_numbers)

    @cached_property
    def first_measurement(self) -> int:
        """The index of the first measurement. Titles, units and the numbers of the columns may be above it."""
        typical_count = _count_numbers(self.typical_row)
        for index, line in enumerate(self.lines):
            cells = self._split_row(line)
            values = [parse_number_or_nan(cell.strip("()[]")) for cell in cells[: count_used_cells(cells)]]
            if 2 * _count_numbers(cells) > typical_count and not is_column_numbering(values):
                return index
        return len(self.lines)

    def find_candidates(self, text: Text) -> list[_CandidateRow]:
        """Return the rows that are labelled as a statistic, and the last rows if only they lack a label."""
        caption_by_line_number = {
            line.number: above
            for above, line in pairwise(text.lines)
            if STATISTIC_WORD.fullmatch(above.text.strip(_CAPTION_PADDING))
        }
        found: dict[int, _CandidateRow] = {}
        for index, line in enumerate(self.lines):
            caption = caption_by_line_number.get(line.number)
            if caption and all(is_number(cell) for cell in self._split_row(line) if cell):
                if self.lines[index - 1] == caption:  # the caption was taken for a labelled row just before
                    found.pop(index - 1, None)
                found[index] = _CandidateRow(index, caption.text.strip(_CAPTION_PADDING), caption)
                continue
            label = self._find_label(index)
            if label:
                found[index] = _CandidateRow(index, label)
        for index in self._find_unlabelled_tail():
            found.setdefault(index, _CandidateRow(index, ""))
        return [found[index] for index in sorted(found) if index > self.first_measurement]

    def find_summaries(self, candidates: Sequence[_CandidateRow]) -> list[_CandidateRow]:
        """Return the candidates that are a statistic of all rows above, or of the rows since the last subtotal.

        Adjacent candidates, such as mean, min and max, form a run. They usually all summarize the rows above the
        run. But an earlier candidate of the run can be a measurement, so the rows up to the candidate are tried too.
        """
        is_measurement = np.arange(len(self.lines)) >= self.first_measurement
        max_rows_visited = _MAX_TABLE_PASSES * max(len(self.lines), _MIN_ROWS_PER_PASS)
        rows_visited = 0
        summaries: list[_CandidateRow] = []
        run_start = 0  # the first row of the current run; 0 before the first run
        section_start = 0  # the first row after the last summary above that run
        previous_index = 0
        for candidate in candidates:
            index = candidate.index
            after_last_summary = summaries[-1].index + 1 if summaries else 0
            top = index  # the first row that belongs to the candidate
            if candidate.caption == self.lines[index - 1]:
                top = index - 1
                is_measurement[top] = False
            if top != previous_index + 1 or run_start == 0:
                run_start = top
                section_start = after_last_summary
            previous_index = index
            if rows_visited > max_rows_visited and index < len(self.lines) - _TAIL_ROWS:
                continue

            spans = [(section_start, run_start), (after_last_summary, index), (0, run_start), (0, index)]
            groups = [
                start + np.flatnonzero(is_measurement[start:stop]) for start, stop in dict.fromkeys(spans)
            ]
            if summaries:  # a formula over a whole column includes the summary rows above it
                groups.append(np.arange(self.first_measurement, index))
            for group in groups:
                rows_visited += len(group)
                if self._summarizes(candidate, group):
                    summaries.append(candidate)
                    is_measurement[index] = False
                    break
        return summaries

    def find_doubtful(self, candidates: Sequence[_CandidateRow], dropped: set[int]) -> list[_CandidateRow]:
        """Return the labelled candidates that are kept, although they look like summary rows.

        `dropped` has the indices of the summary rows. A candidate is doubtful if it lacks a coordinate, or has a
        caption that is not a comment. At the end of the table, it is also doubtful if it does not fit the columns,
        or if its label is just the word of a statistic, and is not used again as the name of a sample would be.
        """
        candidate_indices = {candidate.index for candidate in candidates}
        last_plain_row = max(set(range(len(self.lines))) - candidate_indices)
        kept = [candidate for candidate in candidates if candidate.label and candidate.index not in dropped]
        label_counts = Counter(candidate.label.casefold() for candidate in kept)
        first_label = self._find_label(self.first_measurement)  # that row is never a candidate
        label_counts[first_label.casefold()] += 1
        doubtful = []
        for candidate in kept:
            cells = self.columns.rows[candidate.index]
            is_bare_word = bool(STATISTIC_WORD.fullmatch(candidate.label.strip(" :=.")))
            is_unique_word = is_bare_word and label_counts[candidate.label.casefold()] == 1
            ends_table = candidate.index > last_plain_row
            is_odd_ending = ends_table and (is_unique_word or self._breaks_columns(cells))
            has_caption = candidate.caption is not None and not candidate.caption.is_comment
            if is_odd_ending or has_caption or self._lacks_coordinate(cells):
                doubtful.append(candidate)
        return doubtful

    def _split_row(self, line: Line) -> list[str]:
        return split_cells(strip_trailing_comment(line.text, self.delimiter), self.delimiter)

    def _find_label(self, index: int) -> str:
        """Return the first cell of a row that has the word of a statistic, or an empty string.

        This runs for every row. So, except in the last rows, the word must be near the start of the line.
        """
        line = self.lines[index]
        start = line.text[:_MAX_LABEL_CHARS]
        is_in_tail = index >= len(self.lines) - _TAIL_ROWS
        if not is_in_tail and not (start.strip(_NUMERIC_ROW_CHARS) and STATISTIC_WORD.search(start)):
            return ""
        for cell in self._split_row(line):
            label = cell[:_MAX_LABEL_CHARS]
            if not cell.startswith("=") and STATISTIC_WORD.search(label):  # "=SUM(...)" is a formula
                return label
        return ""

    def _find_unlabelled_tail(self) -> range:
        """Return the indices of the last rows if their first cell is empty, while that of the other rows is not."""
        earliest_start = max(1, len(self.lines) - _TAIL_ROWS)
        start = len(self.lines)
        while start > earliest_start and self._starts_with_empty_cell(self.lines[start - 1]):
            start -= 1
        rows_above = sample_lines(self.lines[1:start])  # without the first row, which may hold units
        if not rows_above or any(map(self._starts_with_empty_cell, rows_above)):
            return range(0)
        return range(start, len(self.lines))

    def _starts_with_empty_cell(self, line: Line) -> bool:
        return self._split_row(line)[:1] == [""]

    def _summarizes(self, candidate: _CandidateRow, group: np.ndarray) -> bool:
        """Return True if the candidate is a statistic of the rows whose indices are in `group`."""
        cells = self.columns.rows[candidate.index]
        if any(cell.startswith("=") for cell in cells) and not any(map(is_number, cells)):
            return bool(candidate.label)  # formulas of a workbook that were never computed
        statistics = find_statistics(candidate.label)
        stands_out = bool(candidate.label) and (self._breaks_columns(cells) or self._lacks_coordinate(cells))
        for row in self._iter_alignments(cells):
            matches = any(self.columns.is_statistic(row, group, statistic) for statistic in statistics)
            # A row that fits the table, and only repeats equal rows, may just as well be one more measurement.
            if matches and (stands_out or self.columns.has_spread(row, group)):
                return True
        return False

    def _iter_alignments(self, cells: Sequence[str]) -> Iterator[list[str]]:
        """Yield the ways in which the cells of a row could line up with the columns.

        A label can add cells at the start, as "Mean value" does between blanks. And where blanks separate the
        cells, empty cells at the start are lost.
        """
        row = list(cells[: count_used_cells(cells)])
        if self.delimiter == " " and "of" in row[:-1]:  # the number in "Mean of 6" belongs to the label
            row[row.index("of") + 1] = ""
        surplus = len(row) - count_used_cells(self.typical_row)
        yield row
        if surplus < 0 and self.delimiter == " ":
            yield [""] * -surplus + row
        if surplus > 0 and all(math.isnan(parse_number_or_nan(cell)) for cell in row[:surplus]):
            yield row[surplus:]

    def _breaks_columns(self, cells: Sequence[str]) -> bool:
        """Return True if a row has its label where other rows have a number, or if its length differs."""
        for cell, typical in zip(cells, self.typical_row, strict=False):
            if is_number(typical) and STATISTIC_WORD.search(cell[:_MAX_LABEL_CHARS]):
                return True
        return not count_used_cells(self.typical_row) <= len(cells) <= len(self.typical_row)

    def _lacks_coordinate(self, cells: Sequence[str]) -> bool:
        """Return True if one of the first three cells, where coordinates are, is empty in place of a number."""
        pairs = zip(cells[:3], self.typical_row, strict=False)
        return any(is_number(typical) and not cell for cell, typical in pairs)


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(map(is_number, cells))


def _format_subject(lines: Sequence[Line], candidates: Sequence[_CandidateRow]) -> str:
    """Return the subject and the verb of a warning, such as "line 7: 'Mean' is"."""
    items = []
    for candidate in candidates[:_MAX_ROWS_IN_WARNING]:
        label = repr(candidate.label) if candidate.label else "the row without a label"
        items.append(f"line {lines[candidate.index].number}: {label}")
    if len(candidates) > _MAX_ROWS_IN_WARNING:
        items.append(f"{len(candidates) - _MAX_ROWS_IN_WARNING} more")
    if len(items) == 1:
        return f"{items[0]} is"
    return f"{', '.join(items[:-1])} and {items[-1]} are each"
