"""The tables of a scattering code, which stand inside a longer report."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xr_mueller._core.axes import AXES, known_unit, name_and_unit
from xr_mueller._core.names import FEW, families, terms
from xr_mueller._errors import warn
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text.grid import Column
from xr_mueller._io.text.header import EXPANSION, Header, is_row, lists_coefficients
from xr_mueller._io.text.tokenize import Line, Text, with_either_mark

# ---
# Coordinates that are stated above each block of rows, such as ``# lambda [um] = 0.4``.


_MAX_LENGTH = 300  # characters of a line that is searched
_AXES = set(AXES) - {"x", "y", "z", "row", "col"}  # in a report, "x = 3" is a size parameter
_PADDING = ' \t,;|"'
_SETTING = re.compile(
    r"""
    (?P<name>[^\W\d][\w \xa0]{0,40}? (?:[(\[][^()\[\]]{1,20}[)\]])?) \s*[=:]\s*
    (?P<value>[-+]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[ed][-+]?\d+)?) (?![-:/.]?\d)
    (?:\s*(?P<unit>[(\[]?(?:[^\W\d]|°)[\w^-]*[)\]]?) (?![\w^-]|\s*(?:[(\[][^()\[\]]*[)\]]\s*)?[=:]))?
    """,
    re.VERBOSE | re.IGNORECASE,
)


class Setting(NamedTuple):
    """The value that a line gives to an axis."""

    line: int
    axis: str
    value: float
    unit: str


def parse_settings(line: Line) -> list[Setting]:
    """Return the values that a line gives to axes.

    >>> parse_settings(Line(3, "# lambda [um] = 0.4, AOI: 70 deg, gain = 2"))
    [Setting(line=3, axis='wavelength', value=0.4, unit='um'), Setting(line=3, axis='angle', value=70.0, unit='degree')]
    """
    if ("=" not in line.text and ":" not in line.text) or len(line.text) > _MAX_LENGTH:
        return []
    settings = []
    for match in _SETTING.finditer(line.text):
        axis, unit = name_and_unit(match["name"])
        value = with_either_mark(match["value"])
        if axis in _AXES and value is not None:
            settings.append(Setting(line.number, axis, value, unit or _parse_unit(match["unit"] or "")))
    return settings


def _parse_unit(word: str) -> str:
    """Return the unit in the word after a value. An unknown word is one only if it is as short as a symbol."""
    symbol = word.strip("()[]")
    return known_unit(symbol) or (symbol if len(symbol) <= 3 else "")


def is_block_label(line: Line) -> bool:
    """Return True if a line gives a value to an axis, and holds nothing but such settings."""
    if not _SETTING.match(line.text.lstrip(_PADDING)):
        return False
    return bool(parse_settings(line)) and not _SETTING.sub("", line.text).strip(_PADDING)


def read_block_labels(text: Text, row_lines: Sequence[int], taken: Collection[str]) -> dict[str, Column]:
    """Return a column for each axis whose stated value changes from block to block.

    A value holds for the rows below it, down to the next value. `row_lines` are the line numbers of the rows.
    The axes in `taken` have a column already.
    """
    rows = set(row_lines)
    by_axis: dict[str, list[Setting]] = {}
    for line in text.lines:
        if line.number < row_lines[-1] and line.number not in rows:
            for setting in parse_settings(line):
                by_axis.setdefault(setting.axis, []).append(setting)
    columns = {}
    for axis, settings in by_axis.items():
        if axis in taken:
            continue
        of_row = np.searchsorted([setting.line for setting in settings], row_lines) - 1
        units = {settings[k].unit for k in np.unique(of_row)}
        values = np.array([setting.value for setting in settings])[of_row]
        if of_row[0] < 0 or len(units) > 1:
            problem = "is not stated for the first rows" if of_row[0] < 0 else "changes its unit"
            warn(
                f"{text.name!r}, line {settings[0].line}: the {axis} {problem}, so it is not made a "
                "coordinate. State it above each block of rows, in one unit."
            )
        elif (values != values[0]).any():
            columns[axis] = Column(values, units.pop())
    return columns


# ---
# The tables of a scattering code, which stand inside a longer report.


_CELL = re.compile(r'[^\s,;|"]+')
_NUMBER = re.compile(r"[-+.\d]|nan|inf|\*{3}", re.IGNORECASE)
_RULE = re.compile(r'[\s"]*[-*=_]{3,}[-*=_\s",;|]*')
_NORMALIZED = re.compile(r"(?<!not )\bnormali[sz]ed\W+(?:w|with|by|to)\W+(?:respect to )?[SFPZ]_?11", re.I)
_MSTM = re.compile(r"scattering matrix|mstm|(?:total|diffuse) scattering", re.IGNORECASE)
# Titles that only MSTM 4 writes. Where it does not state the size of a table, it writes one of these.
_MSTM_4 = re.compile(r"(?:backward|forward) hemisphere scattering|diffuse scattering matrix", re.IGNORECASE)
_MSTM_DIRECTIONS = (["theta"], ["theta", "phi"], ["kx", "ky"])
_PART = re.compile(r'[\s"#]*(diffuse|reflection|transmission|backward|forward)\b', re.IGNORECASE)
_LARGEST_RATIO = 1.05  # no element exceeds the first, but for noise
_HOW_TO_STATE = (
    "To state it, write 'normalized with S11' above the header if they are ratios, or name the columns "
    "S11, S12 and so on if they are not."
)


@dataclass
class Table:
    """One appearance of the header in a report, with the lines above it and the rows below it."""

    header: Line
    above: list[Line]  # back to the last row of the table before
    lines: list[Line] = field(default_factory=list)  # the rows, and the comments among them

    def stated_rows(self, element_count: int) -> int | None:
        """The number of rows, if the line above the header gives it beside that of the elements, as in MSTM 4."""
        cells = _split(self.above[-1]) if self.above else []
        if len(cells) == 2 and re.fullmatch("[0-9]{1,9}", cells[0]) and cells[1] == str(element_count):
            return int(cells[0])
        return None

    def part(self) -> str:
        """The part of the scattered light that MSTM names in the title, such as "diffuse"."""
        matches = (_PART.match(line.text) for line in reversed(self.above[-3:]))
        return next((match[1].lower() for match in matches if match), "total")


class Report:
    """A text whose `header` names the elements as scattering codes do. The header may come again."""

    def __init__(self, text: Text, header: Header, options: ReadOptions) -> None:
        self.text, self.header, self.options = text, header, options
        self.prefix, self.family = header.family()
        directions = [name.lower() for name in header.names if name not in self.family]
        self.has_mstm_header = not self.prefix and directions in _MSTM_DIRECTIONS
        self.tables = self._find_tables()

    def cut(self) -> Text:
        """Return the text up to the header, and then only the rows of the tables."""
        rows = [line for table in self.tables for line in table.lines]
        return replace(self.text, lines=[*self.text.lines[: self.header.place + 1], *rows])

    def _find_tables(self) -> list[Table]:
        lines, place = self.text.lines, self.header.place
        headings = list(map(str.lower, _split(lines[place])))
        tables = [Table(lines[place], lines[:place])]
        between: list[Line] = []  # what has come since the end of the last table
        for line in lines[place + 1 :]:
            cells = _split(line)
            if list(map(str.lower, cells)) == headings:
                self._check_left_out(between)
                tables.append(Table(line, between))
                between = []
            elif between or (tables[-1].lines and self._ends_table(line, cells)):
                between.append(line)
            elif not _RULE.fullmatch(line.text):
                tables[-1].lines.append(line)
        self._check_left_out(between)
        return tables

    def _ends_table(self, line: Line, cells: list[str]) -> bool:
        if line.is_comment:
            return self._names_columns(cells)
        if all(map(_NUMBER.match, cells)) or is_block_label(line):
            return False
        if self._names_columns(cells):
            return True
        return _is_prose(cells) and not is_row(line, len(self.header.headings), self.options)

    def _names_columns(self, cells: list[str]) -> bool:
        """Return True if the cells are a header: of elements like ours, or of expansion coefficients."""
        names = cells[1:] if cells[:1] == ["#"] else cells
        family = families(names).get(self.prefix, [])
        if len(set(family)) <= FEW or len(names) > len(family) + 4:
            return False
        # Bare places look like a row of whole numbers. In a header, no other cell is a number.
        return not any(re.fullmatch(r"[-+.\deE]*\d", name) for name in names if name not in family)

    def _check_left_out(self, between: Sequence[Line]) -> None:
        """Refuse or report what follows a table and may hold matrices too, so that none is lost in silence."""
        lines = [x for x in between if not _RULE.fullmatch(x.text) and _split(x)]
        width = len(self.header.headings)
        title = None  # of the numbers that come next, unless it is known what they are
        follows_table = True  # whether only words have come since the last row
        for k, line in enumerate(lines):
            cells, above = _split(line), lines[k - 1] if k else None
            if self._names_columns(cells):
                title = None
                if not lists_coefficients(cells[1:] if cells[0] == "#" else cells, above):
                    self._warn_of_other_table(line)
            elif line.is_comment:
                continue
            elif _is_prose(cells):
                is_expansion = any(EXPANSION.search(x.text) for x in lines[max(0, k - 1) : k + 1])
                title = None if is_expansion else line
            else:
                if title is not None and len(cells) == width:
                    if follows_table and len(_split(title)) != width:
                        self.text.fail(
                            title.number,
                            "this stands between rows of the table. If it is a remark, start it with #.",
                        )
                    # A report has many single lines of numbers, of any width.
                    if follows_table or (above != title and len(_split(lines[k - 1])) == width):
                        self._warn_of_other_table(title)
                        title = None
                follows_table = False

    def _warn_of_other_table(self, line: Line) -> None:
        warn(
            f"{self.text.name!r}, line {line.number}: the rows below this line are left out, since it is not "
            "the header of the first table. To read them, save them in a file of their own. If the line is a "
            "remark, start it with #."
        )

    def _locate(self, row_lines: Sequence[int]) -> np.ndarray:
        """Return the index of the table of each row, from the line numbers of the rows."""
        return np.searchsorted([table.header.number for table in self.tables], row_lines) - 1

    def check_row_counts(self, row_lines: Sequence[int]) -> None:
        """Refuse a table of MSTM that does not have the number of rows that the report states."""
        counts = np.bincount(self._locate(row_lines), minlength=len(self.tables))
        for table, count in zip(self.tables, counts, strict=True):
            stated = table.stated_rows(len(self.family))
            if self.has_mstm_header and stated not in (None, count):
                self.text.fail(
                    table.above[-1].number,
                    f"the number of directions is given as {stated}, but the table has {count} rows. If the "
                    "file is truncated, copy it again. If you removed rows, correct that number.",
                )

    def label_rows(self, row_lines: Sequence[int]) -> dict[str, Column]:
        """Return the columns `run` and `part` of an MSTM report, each only if it tells tables apart."""
        if not self.has_mstm_header:
            return {}
        parts = np.array([table.part() for table in self.tables], dtype=object)
        runs = np.cumsum(parts == parts[0])
        of_row = self._locate(row_lines)
        labels = {"run": runs, "part": parts}
        return {name: Column(values[of_row]) for name, values in labels.items() if len(set(values)) > 1}

    def holds_ratios(self, names: Sequence[str], rows: np.ndarray) -> bool:
        """Return True if the columns after the first element are divided by it. Warn where that is assumed.

        `rows` has a column for each of the `names`.
        """
        first, *others = terms(names).values()
        if first.place not in ((0, 0), (1, 1)) or first.sign < 0 or any(term.relative for term in others):
            return False
        if (rows[:, 0] == 1).all():  # both readings give the same matrices
            return False
        titles = self.tables[0].above
        if self._is_mstm_4():
            return True
        largest = np.abs(np.nan_to_num(rows[:, 1:])).max(axis=1, initial=0)
        against_ratios = int(np.sum(largest > _LARGEST_RATIO))
        against_elements = int(np.sum(largest / _LARGEST_RATIO > rows[:, 0]))
        where = f"{self.text.name!r}, line {self.tables[0].header.number}"
        if any(_NORMALIZED.search(line.text) for line in titles):
            if against_ratios <= against_elements or 2 * against_ratios < len(rows):
                return True
            warn(
                f"{where}: the file calls the columns normalized, but most rows have values above 1. They are "
                "taken as the elements themselves. If that is right, remove the remark."
            )
            return False
        if not self.has_mstm_header:
            if not against_ratios and 4 * against_elements > len(rows):
                warn(
                    f"{where}: the columns are taken as the elements themselves, although they often exceed "
                    f"{names[0]!r}. If they are divided by it, write 'normalized with S11' above the header."
                )
            return False
        if against_ratios and against_ratios >= against_elements:
            return False
        if against_elements or any(_MSTM.search(line.text) for line in titles):
            assumed = f"as ratios, as MSTM writes them, and are multiplied by {names[0]!r}"
            ratios = True
        else:
            assumed = "as the elements themselves, although MSTM writes ratios under such a header"
            ratios = False
        warn(
            f"{where}: the file does not say whether the columns are divided by {names[0]!r}. They are taken "
            f"{assumed}. {_HOW_TO_STATE}"
        )
        return ratios

    def _is_mstm_4(self) -> bool:
        """Return True for a report of MSTM 4, which always writes ratios. Earlier versions have an option."""
        table = self.tables[0]
        has_its_title = any(_MSTM_4.search(line.text) for line in table.above[-3:])
        return self.has_mstm_header and (has_its_title or table.stated_rows(len(self.family)) is not None)


def _split(line: Line) -> list[str]:
    return _CELL.findall(line.text)


def _is_prose(cells: list[str]) -> bool:
    words = sum(not _NUMBER.match(cell) and any(map(str.isalpha, cell)) for cell in cells)
    return 2 * words >= len(cells) > 0


def is_ddscat(text: Text, header: Header) -> bool:
    """It writes whichever elements were asked for, and assumes no symmetry."""
    return "Pol." in header.headings or any("DDSCAT" in line.text for line in text.lines[: header.place])
