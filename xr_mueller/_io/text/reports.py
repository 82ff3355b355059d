"""Cut the tables of matrices out of the report of a light-scattering code, such as MSTM or DDSCAT.

A report mixes words and numbers, and its table may occur several times. This is the layout of MSTM 4::

    calculation results for run 1
    number directions, number SM elements:
         7     6                                     the size of the table
    theta     11      12      22    33    34    44   the header
     0.00   40.0   0.001   0.704   ...               all elements but the first are divided by the first
    ...
    diffuse scattering matrix                        the title of another part of the scattered light
    theta     11      12      22    33    34    44   the same header again
    ...
    scattering matrix expansion coefficients
    n         11      44      12    34   22p   22m   not a matrix

Other codes write the elements themselves and not their ratios, and few files say which they hold.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xr_mueller._core.names import MIN_PREFIXED_ELEMENTS, group_families, parse_terms
from xr_mueller._errors import quote_path, warn
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text.coordinates import is_block_label
from xr_mueller._io.text.grid import Column
from xr_mueller._io.text.header import EXPANSION_TITLE, TableHeader, are_expansion_headings, is_data_row
from xr_mueller._io.text.lines import Line, Text

_CELL_WITH_ANY_DELIMITER = re.compile(r'[^\s,;|"]+')  # "theta" and "11" in "theta, 11"
# The start of "-0.5" or "NaN", or the stars that Fortran prints for a number that is too wide.
_NUMBER_START = re.compile(r"[-+.\d]|nan|inf|\*{3}", re.IGNORECASE)
_WHOLE_CELL_NUMBER = re.compile(r"[-+.\deE]*\d")  # "30" and "1.5E-02", but not "22p"
_ROW_COUNT = re.compile("[0-9]{1,9}")  # "181"
_HORIZONTAL_RULE = re.compile(r'[\s"]*[-*=_]{3,}[-*=_\s",;|]*')  # "*****", "--- --- ---"
# "normalized with S11", "normalised (w/ respect to F_11)"
_NORMALIZED_REMARK = re.compile(
    r"""
    (?<!not[ ]) \b normali[sz]ed
    \W+ (?: w | with | by | to )
    \W+ (?: respect[ ]to[ ] )?
    [SFPZ] _? 11
    """,
    re.VERBOSE | re.IGNORECASE,
)
# Words that suggest a report of MSTM, in any version: "scattering matrix elements".
_MSTM_TITLE = re.compile(r"scattering matrix|mstm|(?:total|diffuse) scattering", re.IGNORECASE)
# Titles that only MSTM 4 writes: "forward hemisphere scattering". Each of its tables has one, or states its size.
_MSTM_4_TITLE = re.compile(
    r"(?:backward|forward) hemisphere scattering|diffuse scattering matrix", re.IGNORECASE
)
# Captures "diffuse" in " diffuse scattering matrix".
_PART_TITLE = re.compile(r'[\s"#]*(diffuse|reflection|transmission|backward|forward)\b', re.IGNORECASE)

_MSTM_DIRECTION_HEADINGS = (["theta"], ["theta", "phi"], ["kx", "ky"])
_TITLE_LINES = 3  # the title of a table is in this many lines above its header
_MAX_COLUMNS_BESIDE_ELEMENTS = 4  # in the header of a later table
_MAX_ELEMENT_RATIO = 1.05  # no element exceeds the first, except by noise


@dataclass
class _ReportTable:
    """One occurrence of the header in a report, with the lines above it and the rows below it."""

    header_line: Line
    lines_above: list[Line]  # back to the last row of the previous table
    rows: list[Line] = field(default_factory=list)  # including the comments and block labels among them

    def parse_stated_row_count(self, element_count: int) -> int | None:
        """Return the number of rows, if the line above the header gives it and `element_count`, as in MSTM 4."""
        cells = _split_line(self.lines_above[-1]) if self.lines_above else []
        if len(cells) == 2 and _ROW_COUNT.fullmatch(cells[0]) and cells[1] == str(element_count):
            return int(cells[0])
        return None

    def parse_part(self) -> str:
        """Return the part of the scattered light that MSTM names in the title, such as "diffuse", or else "total"."""
        for line in reversed(self.lines_above[-_TITLE_LINES:]):
            match = _PART_TITLE.match(line.text)
            if match:
                return match[1].lower()
        return "total"


class _RatioEvidence(NamedTuple):
    """How many rows of a table contradict each of the two ways to read its columns."""

    row_count: int  # of the whole table
    against_ratios: int  # rows with a value above 1, which a ratio cannot have
    against_elements: int  # rows with a value above the first element, which an element cannot have


class Report:
    """A text whose `header` names the elements as scattering codes do. The header may occur again.

    The constructor finds the tables. It raises or warns if it has to leave out rows that may hold matrices.
    """

    def __init__(self, text: Text, header: TableHeader, options: ReadOptions) -> None:
        self._text = text
        self._header = header
        self._options = options
        prefix, element_names = header.family
        other_names = [name.lower() for name in header.names if name not in element_names]
        self._has_mstm_header = not prefix and other_names in _MSTM_DIRECTION_HEADINGS
        self._tables = self._find_tables()

    def join_tables(self) -> Text:
        """Return the text down to the first header, followed by only the rows of all tables."""
        top = self._text.lines[: self._header.index + 1]
        rows = [line for table in self._tables for line in table.rows]
        return replace(self._text, lines=top + rows)

    def check_row_counts(self, row_line_numbers: Sequence[int]) -> None:
        """Raise if a table of MSTM does not have the number of rows that the report states."""
        if not self._has_mstm_header:
            return
        counts = np.bincount(self._find_table_indices(row_line_numbers), minlength=len(self._tables))
        for table, count in zip(self._tables, counts, strict=True):
            stated = table.parse_stated_row_count(len(self._header.family.names))
            if stated not in (None, count):
                self._text.fail(
                    table.lines_above[-1].number,
                    f"the number of directions is given as {stated}, but the table has {count} rows. If the "
                    "file is truncated, copy it again. If you removed rows, correct that number.",
                )

    def label_rows(self, row_line_numbers: Sequence[int]) -> dict[str, Column]:
        """Return the columns `run` and `part` of an MSTM report, each only if it differs between tables."""
        if not self._has_mstm_header:
            return {}
        parts = np.array([table.parse_part() for table in self._tables], dtype=object)
        runs = np.cumsum(parts == parts[0])  # each run starts with the same part
        table_indices = self._find_table_indices(row_line_numbers)
        columns = {}
        for name, labels in {"run": runs, "part": parts}.items():
            if len(set(labels)) > 1:
                columns[name] = Column(labels[table_indices])
        return columns

    def holds_ratios(self, names: Sequence[str], rows: np.ndarray) -> bool:
        """Return True if the columns after the first element are divided by it. Warn if that is an assumption.

        `rows` has a column for each of the `names`. The rules are listed under "Scattering codes" in
        docs/formats.md.
        """
        first, *others = parse_terms(names).values()
        if first.row_col not in ((0, 0), (1, 1)) or first.sign < 0:  # there is no first element to divide by
            return False
        if any(term.is_ratio for term in others):  # names such as "S12/S11" already say which are ratios
            return False
        if (rows[:, 0] == 1).all():  # both readings give the same matrices
            return False
        if self._is_mstm_4():
            return True
        evidence = _count_ratio_evidence(rows)
        if self._has_title(_NORMALIZED_REMARK):
            return self._confirm_stated_ratios(evidence)
        if self._has_mstm_header:
            return self._guess_mstm_ratios(evidence, names[0])
        # Named elements are never multiplied on a suspicion.
        if not evidence.against_ratios and 4 * evidence.against_elements > evidence.row_count:
            self._warn_at_header(
                f"the columns are taken as the elements themselves, although they often exceed {names[0]!r}. "
                "If they are divided by it, write 'normalized with S11' above the header."
            )
        return False

    def _find_tables(self) -> list[_ReportTable]:
        """Split the report at each copy of the header, and find where the rows below each copy end."""
        lines = self._text.lines
        header_index = self._header.index
        header_cells = list(map(str.lower, _split_line(lines[header_index])))
        tables = [_ReportTable(lines[header_index], lines[:header_index])]
        skipped: list[Line] = []  # the lines since the end of the last table
        for line in lines[header_index + 1 :]:
            cells = _split_line(line)
            if list(map(str.lower, cells)) == header_cells:
                self._check_skipped_lines(skipped)
                tables.append(_ReportTable(line, skipped))
                skipped = []
            elif skipped or (tables[-1].rows and self._ends_table(line, cells)):
                skipped.append(line)
            elif not _HORIZONTAL_RULE.fullmatch(line.text):
                tables[-1].rows.append(line)
        self._check_skipped_lines(skipped)
        return tables

    def _ends_table(self, line: Line, cells: list[str]) -> bool:
        """Return True if a line below some rows is another header or prose. A damaged row does not end the table."""
        if line.is_comment:
            return self._is_header(cells)
        if all(map(_NUMBER_START.match, cells)) or is_block_label(line):
            return False
        if self._is_header(cells):
            return True
        return _is_prose(cells) and not is_data_row(line, len(self._header.headings), self._options)

    def _is_header(self, cells: list[str]) -> bool:
        """Return True if the cells name elements, or expansion coefficients, with the prefix of the first header."""
        headings = _drop_comment_mark(cells)
        element_names = group_families(headings).get(self._header.family.prefix, [])
        if (
            len(set(element_names)) <= MIN_PREFIXED_ELEMENTS
            or len(headings) > len(element_names) + _MAX_COLUMNS_BESIDE_ELEMENTS
        ):
            return False
        # Bare indices look like a row of whole numbers. In a header, no other cell is a number.
        other_headings = [heading for heading in headings if heading not in element_names]
        return not any(map(_WHOLE_CELL_NUMBER.fullmatch, other_headings))

    def _check_skipped_lines(self, skipped: Sequence[Line]) -> None:
        """Raise or warn if the lines after a table may hold matrices too, so that no matrix is lost silently.

        Warn of a table with another header, and of rows of our width below a line of prose. Raise if that prose
        directly interrupts the table, and is not wide enough to be a header. Expansion coefficients are ignored.
        """
        lines = [line for line in skipped if not _HORIZONTAL_RULE.fullmatch(line.text) and _split_line(line)]
        width = len(self._header.headings)
        title = None  # the prose above the next numbers; None if those numbers are already accounted for
        follows_table = True  # whether no numbers have come since the last row of the table
        for index, line in enumerate(lines):
            cells = _split_line(line)
            previous = lines[index - 1] if index else None
            if self._is_header(cells):
                title = None
                if not are_expansion_headings(_drop_comment_mark(cells), previous):
                    self._warn_of_other_table(line)
            elif line.is_comment:
                continue
            elif _is_prose(cells):
                last_two = lines[max(0, index - 1) : index + 1]
                is_expansion = any(EXPANSION_TITLE.search(recent.text) for recent in last_two)
                title = None if is_expansion else line
            else:
                if title is not None and len(cells) == width:
                    if follows_table and len(_split_line(title)) != width:
                        self._text.fail(
                            title.number,
                            "this stands between rows of the table. If it is a remark, start it with #.",
                        )
                    # A report has many single lines of numbers, of any width. So further down it takes two rows.
                    is_second_row = previous != title and len(_split_line(lines[index - 1])) == width
                    if follows_table or is_second_row:
                        self._warn_of_other_table(title)
                        title = None
                follows_table = False

    def _warn_of_other_table(self, line: Line) -> None:
        warn(
            f"{quote_path(self._text.name)}, line {line.number}: the rows below this line are left out, since "
            "it is not the header of the first table. To read them, save them in a file of their own. If the "
            "line is a remark, start it with #."
        )

    def _find_table_indices(self, row_line_numbers: Sequence[int]) -> np.ndarray:
        """Return the index of the table to which each row belongs."""
        return np.searchsorted([table.header_line.number for table in self._tables], row_line_numbers) - 1

    def _is_mstm_4(self) -> bool:
        """Return True for a report of MSTM 4, which always writes ratios. Earlier versions have an option."""
        if not self._has_mstm_header:
            return False
        table = self._tables[0]
        if any(_MSTM_4_TITLE.search(line.text) for line in table.lines_above[-_TITLE_LINES:]):
            return True
        return table.parse_stated_row_count(len(self._header.family.names)) is not None

    def _has_title(self, pattern: re.Pattern[str]) -> bool:
        """Return True if any line above the first header contains the pattern."""
        return any(pattern.search(line.text) for line in self._tables[0].lines_above)

    def _confirm_stated_ratios(self, evidence: _RatioEvidence) -> bool:
        """Believe a remark that the columns are normalized, unless most rows contradict it. Then warn."""
        if evidence.against_ratios <= evidence.against_elements:
            return True
        if 2 * evidence.against_ratios < evidence.row_count:
            return True
        self._warn_at_header(
            "the file calls the columns normalized, but most rows have values above 1. They are "
            "taken as the elements themselves. If that is right, remove the remark."
        )
        return False

    def _guess_mstm_ratios(self, evidence: _RatioEvidence, first_name: str) -> bool:
        """Decide for a table with MSTM's header that was cut from its report, or that an earlier version wrote.

        Values above 1 prove that the columns are the elements. In all other cases, warn of what is assumed.
        """
        if evidence.against_ratios and evidence.against_ratios >= evidence.against_elements:
            return False
        are_ratios = evidence.against_elements > 0 or self._has_title(_MSTM_TITLE)
        if are_ratios:
            assumption = f"as ratios, as MSTM writes them, and are multiplied by {first_name!r}"
        else:
            assumption = "as the elements themselves, although MSTM writes ratios under such a header"
        self._warn_at_header(
            f"the file does not say whether the columns are divided by {first_name!r}. They are taken "
            f"{assumption}. To state it, write 'normalized with S11' above the header if they are ratios, or "
            "name the columns S11, S12 and so on if they are not."
        )
        return are_ratios

    def _warn_at_header(self, message: str) -> None:
        warn(f"{quote_path(self._text.name)}, line {self._tables[0].header_line.number}: {message}")


def is_ddscat_report(text: Text, header: TableHeader) -> bool:
    """Return True for the output of DDSCAT, which lists any elements that the user chose, and assumes no symmetry."""
    return "Pol." in header.headings or any("DDSCAT" in line.text for line in text.lines[: header.index])


def _count_ratio_evidence(rows: np.ndarray) -> _RatioEvidence:
    """Count the rows that contradict each reading. The first column of `rows` is the first element."""
    largest = np.abs(np.nan_to_num(rows[:, 1:])).max(axis=1, initial=0)
    return _RatioEvidence(
        row_count=len(rows),
        against_ratios=int(np.sum(largest > _MAX_ELEMENT_RATIO)),
        against_elements=int(np.sum(largest / _MAX_ELEMENT_RATIO > rows[:, 0])),
    )


def _split_line(line: Line) -> list[str]:
    """Return the filled cells of a line. The delimiter is not known yet, so every usual delimiter splits."""
    return _CELL_WITH_ANY_DELIMITER.findall(line.text)


def _drop_comment_mark(cells: list[str]) -> list[str]:
    return cells[1:] if cells[:1] == ["#"] else cells


def _is_prose(cells: list[str]) -> bool:
    """Return True if there are cells, and at least half of them are words."""
    word_count = sum(not _NUMBER_START.match(cell) and any(map(str.isalpha, cell)) for cell in cells)
    return len(cells) > 0 and 2 * word_count >= len(cells)
