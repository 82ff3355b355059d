"""Woollam WVASE and CompleteEASE: a row for each element and point, tagged ``mm12`` to ``mm44``."""

import math
import re

import numpy as np
import pandas as pd

from xr_mueller._core.axes import known_unit, name_and_unit
from xr_mueller._errors import NoMatrix
from xr_mueller._fs.path import Place
from xr_mueller._sources.grid import Column, from_rows
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format, Listing, Probe
from xr_mueller._sources.text import dialect
from xr_mueller._sources.text.cells import Cells, data_lines
from xr_mueller._sources.text.lines import Line, Text, read_text
from xr_mueller._sources.text.numbers import to_number

_METHOD = re.compile(r'[\s"]*VASEmethod\[', re.IGNORECASE)
_TAG = re.compile(r'[\s"]*mm[1-4][1-4][\s",;|]+[+\d.]', re.IGNORECASE)
_PADDING = ' \t",;|'


def is_woollam(probe: Probe) -> bool:
    return any(_METHOD.match(line) or _TAG.match(line) for line in probe.lines)


def open_woollam(place: Place, options: Options) -> Listing:
    text = read_text(place, options.encoding)
    method = next((line for line in text.lines if _METHOD.match(line.text)), Line(0, ""))
    tagged = [line for line in text.lines if line > method and _TAG.match(line.text)]
    if not tagged:
        raise NoMatrix(
            f"{text.name!r} has no rows tagged mm12 to mm44. Export the Mueller matrix data, not Psi and Delta."
        )
    lines, delimiter = data_lines(text, tagged, options)
    _check_end(text, lines[-1], delimiter)
    lines = _without_intensity(lines, delimiter)
    cells = Cells(text, lines, delimiter, options)
    width = max(dialect.filled(dialect.split(line.text, delimiter)) for line in dialect.sample(lines))
    if width not in (7, 8):
        text.fail(
            lines[0].number,
            f"the rows have {width} cells, and those of a Woollam export have 7 or 8. Export it again.",
        )
    axis, unit = _spectral_axis([line for line in text.lines if method < line < tagged[0]])
    keys = {axis: (1, unit), "angle": (2, "degree")} | ({"azimuth": (7, "degree")} if width == 8 else {})
    where = cells.numbers([column for column, _ in keys.values()])
    tags = np.array([tag.lower() for tag in cells.words(0)])
    points = _points(cells, tags, where)
    names, places = np.unique(tags, return_inverse=True)
    rows = np.full((points.max() + 1, len(names)), np.nan)
    rows[points, places] = cells.numbers([3])[:, 0]
    firsts = where[np.unique(points, return_index=True)[1]]
    columns = {name: Column(firsts[:, k], unit) for k, (name, (_, unit)) in enumerate(keys.items())}
    titles = [line.text.strip(_PADDING) for line in text.lines if line < method and not line.is_comment]
    title = next(filter(None, reversed(titles)), None)
    ds = from_rows(names.tolist(), rows, columns).assign_attrs({"title": title} if title else {})
    return Listing(names.tolist(), lambda wanted: ds, sparse=True)


def _without_intensity(lines: list[Line], delimiter: str) -> list[Line]:
    """CompleteEASE tags a raw intensity mm11, and gives it no error. The elements are divided by it already."""
    firsts = {line.number: line for line in lines if "mm11" in line.text[:40].lower()}
    for cells in (dialect.split(line.text, delimiter) for line in dialect.sample(list(firsts.values()))):
        if dialect.filled(cells) != 5 and not any(to_number(cell, ".") == math.inf for cell in cells[4:]):
            return lines
    return [line for line in lines if line.number not in firsts]


def _spectral_axis(header: list[Line]) -> tuple[str, str]:
    units = (known_unit(line.text.strip(_PADDING)) for line in header)
    return name_and_unit(next(filter(None, units), "wavelength"))


def _check_end(text: Text, last: Line, delimiter: str) -> None:
    """Rows with other tags are skipped, and the stump of a row must not pass for one."""
    end = text.lines[-1]
    skipped = end > last and end.number == text.unterminated and not end.is_comment
    if skipped and 0 < dialect.filled(dialect.split(end.text, delimiter)) < 3:
        text.fail(end.number, "the last row is truncated. Copy the file again.")


def _points(cells: Cells, tags: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Number the points at which the rows were measured, and insist on every element at each of them."""
    keys = pd.DataFrame(where)
    spot = keys.groupby(list(keys), sort=False, dropna=False).ngroup()
    # A point that was measured twice counts as two.
    repeat = spot.groupby([spot, tags]).cumcount()
    points = pd.factorize(spot * (repeat.max() + 1) + repeat)[0]
    everywhere = set(tags.tolist())
    lacking = np.bincount(points)[points] < len(everywhere)
    if lacking.any():
        row = int(lacking.argmax())
        absent = min(everywhere - set(tags[points == points[row]].tolist()))
        cells.text.fail(
            cells.line_numbers[row],
            f"{tags[row]} at {where[row, 0]:g} and {where[row, 1]:g}° has no {absent} to go with it. The file "
            "is truncated, or a row is lost or doubled. Copy or export it again.",
        )
    return points


WOOLLAM = Format("woollam", "a Woollam WVASE or CompleteEASE export", open_woollam, is_woollam, kind="text")
