"""The table of a scattering code, which stands inside a longer report."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xr_mueller._cube.names import terms
from xr_mueller._sources.text.header import Header
from xr_mueller._sources.text.lines import Line, Text

_CELL = re.compile(r'[^\s,;|"]+')
_NUMBER = re.compile(r"[-+.\d]|nan|inf|\*{3}", re.IGNORECASE)
_NORMALIZED = re.compile(r"normali[sz]ed\W+(?:w|with|by|to)\W+(?:respect to )?[SFPZ]_?11", re.IGNORECASE)
_MSTM = re.compile(r"scattering matrix|mstm|(?:total|diffuse) scattering", re.IGNORECASE)


def cut(text: Text, header: Header) -> Text:
    """Without what follows the table, up to where the same header comes again."""
    before = text.lines[header.place]
    lines, headings, inside = text.lines[: header.place + 2], _cells(before), True
    for line in text.lines[header.place + 2 :]:
        cells = _cells(line)
        if cells == headings:
            inside = True
        elif line.is_comment:
            lines += [line] if inside else []
        elif _is_prose(cells):
            inside = False
        elif inside:
            lines.append(line)
        elif (
            not before.is_comment
            and _is_prose(above := _cells(before))
            and len(above) != len(cells) == len(headings)
        ):
            text.fail(
                before.number, "this stands between rows of the table. If it is a remark, start it with #."
            )
        before = before if line.is_comment else line
    return replace(text, lines=lines)


def _cells(line: Line) -> list[str]:
    return _CELL.findall(line.text)


def _is_prose(cells: list[str]) -> bool:
    words = sum(not _NUMBER.match(cell) and any(map(str.isalpha, cell)) for cell in cells)
    return 2 * words >= len(cells) > 0


def are_ratios(text: Text, header: Header, names: Sequence[str], rows: np.ndarray) -> bool:
    """Whether the report says, or as MSTM's implies, that the other columns are divided by the first element."""
    first, *others = terms(names).values()
    if first.place not in ((0, 0), (1, 1)) or first.sign < 0 or any(term.relative for term in others):
        return False
    above = [line.text for line in text.lines[: header.place]]
    said = any(map(_NORMALIZED.search, above)) or (not first.element.prefix and any(map(_MSTM.search, above)))
    return said and not np.any(np.abs(rows[:, 1:]) > 1.05)


def is_ddscat(text: Text, header: Header) -> bool:
    """It writes whichever elements were asked for, and assumes no symmetry."""
    return "Pol." in header.headings or any("DDSCAT" in line.text for line in text.lines[: header.place])
