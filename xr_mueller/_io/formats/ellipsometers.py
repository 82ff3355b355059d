"""Woollam WVASE and CompleteEASE: a row for each element and point, tagged ``mm12`` to ``mm44``."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.axes import known_unit, name_and_unit, unit_attrs
from xr_mueller._core.operation import MUELLER
from xr_mueller._errors import MuellerError, NoMatrixError
from xr_mueller._fs.path import FsPath
from xr_mueller._io.formats import table as tabular
from xr_mueller._io.formats.table import other_columns
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Listing, Reader
from xr_mueller._io.text import tokenize as dialect
from xr_mueller._io.text.cells import Cells, data_lines, rows_below
from xr_mueller._io.text.grid import SIDES, Column, from_rows
from xr_mueller._io.text.header import find_header
from xr_mueller._io.text.tokenize import Line, Text, is_number, read_text, to_number, with_either_mark

# ---
# Woollam WVASE and CompleteEASE: a row for each element and point, tagged ``mm12`` to ``mm44``.


_METHOD = re.compile(r'[\s"]*VASEmethod\[', re.IGNORECASE)
_TAG = re.compile(r'[\s"]*mm[1-4][1-4][\s",;|]+[+\d.]', re.IGNORECASE)
_PADDING = ' \t",;|'


def is_woollam(probe: FileSniffer) -> bool:
    return any(_METHOD.match(line) or _TAG.match(line) for line in probe.lines)


def open_woollam(place: FsPath, options: ReadOptions) -> Listing:
    text = read_text(place, options.encoding)
    method = next((line for line in text.lines if _METHOD.match(line.text)), Line(0, ""))
    tagged = [line for line in text.lines if line > method and _TAG.match(line.text)]
    if not tagged:
        raise NoMatrixError(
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


WOOLLAM = Reader("woollam", "a Woollam WVASE or CompleteEASE export", open_woollam, is_woollam, kind="text")


# ---
# Horiba DeltaPsi: sections headed by ``#``. In each spectrum, only ``# DATA:`` holds measurements.


_HEADING = re.compile(r'[\s"]*#{1,2} ?([A-Z][A-Z ]{2,40}?) *(?::|[\s",;|]*$)')
_ANGLES = {"INCIDENCE ANGLE": "angle", "THETA ANGLE": "azimuth"}
Sections = dict[str, list[Line]]  # each starts with its heading


def is_horiba(probe: FileSniffer) -> bool:
    names = {match[1] for match in map(_HEADING.match, probe.lines) if match}
    return "SPECTRUM TYPE" in names or {"SPECTRUM", "DATA"} <= names


def open_horiba(place: FsPath, options: ReadOptions) -> Listing:
    text = read_text(place, options.encoding)
    spectra = _spectra(text)
    tables = [replace(text, lines=spectrum.get("DATA", [])[1:]) for spectrum in spectra]
    headers = [find_header(table, options) for table in tables]
    if tables and all(len(table.lines) > 1 for table in tables) and not any(headers):
        raise NoMatrixError(
            f"Found no Mueller matrix in {text.name!r}: it has no columns Mueller11 to Mueller44. Export the "
            "matrix, not Psi and Delta alone."
        )
    if (
        not headers
        or (header := headers[0]) is None
        or any(not h or h.headings != header.headings for h in headers)
    ):
        raise MuellerError(
            f"{text.name!r} does not have the columns Mueller11 to Mueller44 under each '# DATA:', or not the same "
            "ones. Export the Mueller matrix, not Psi and Delta alone; if it is truncated, copy it again."
        )
    heading = tables[0].lines[header.place]
    parts = [
        rows_below(table, table.lines[h.place], h.headings, options)
        for table, h in zip(tables, headers, strict=True)
        if h
    ]
    counts = [len(rows) for rows, _ in parts]
    for spectrum, count in zip(spectra, counts, strict=True):
        _check_count(text, spectrum, "NUMBER OF POINTS", count)
    cells = Cells(
        text, [row for rows, _ in parts for row in rows], parts[0][1], options, len(header.headings)
    )

    def read(wanted: Sequence[str]) -> xr.Dataset:
        others = {k: name for k, name in enumerate(header.headings) if name not in wanted}
        columns = tabular.other_columns(cells, others, [])
        angles = {axis: [_number(each, name) for each in spectra] for name, axis in _ANGLES.items()}
        for axis, values in angles.items():
            if None not in values:
                columns[axis] = Column(np.array(values).repeat(counts), "degree")
        if repeats := len(set(zip(*angles.values(), strict=True))) < len(spectra):
            columns["sample"] = Column(np.repeat(np.arange(len(spectra)) + 1, counts))
        ds = from_rows(wanted, cells.numbers([header.headings.index(name) for name in wanted]), columns)
        return ds.rename(sample="spectrum") if repeats else ds

    return Listing(header.headings, read, heading.number)


def _spectra(text: Text) -> list[Sections]:
    parts: list[Sections] = [{}]
    section: list[Line] = []
    for line in text.lines:
        if match := _HEADING.match(line.text):
            parts += [{}] * (match[1] == "SPECTRUM")
            section = parts[-1][match[1]] = []
        section.append(line)
    _check_count(text, parts[0], "NUMBER OF SPECTRUM", len(parts) - 1)
    return parts[1:]


def _number(sections: Sections, name: str) -> float | None:
    """The one that follows a heading, on its line or on the next."""
    words = " ".join(line.text for line in sections.get(name, [])[:2]).partition(":")[2]
    match = re.search(r"[-+]?\d+(?:[.,]\d+)?", words)
    return match and with_either_mark(match[0])


def _check_count(text: Text, sections: Sections, name: str, count: int) -> None:
    if (stated := _number(sections, name)) not in (None, count):
        text.fail(
            sections[name][0].number,
            f"the {name.lower()} is given as {stated:g}, but there are {count}. If the file is truncated, copy it "
            "again. If you removed some, correct that number.",
        )


HORIBA = Reader("horiba", "a Horiba DeltaPsi export", open_horiba, is_horiba, kind="text")


# ---
# Sentech SpectraRay: ``; WAVELENGTH``, then sixteen columns for each angle of incidence.


_START = re.compile(r'[\s"]*;[\s";,|]*wavelength"?(?=[\s;,|])', re.IGNORECASE)


def is_sentech(probe: FileSniffer) -> bool:
    return any(map(_tokens, probe.lines))


def _tokens(line: str) -> list[str]:
    """The headings after the wavelength, if the line is the header: one in which some are angles."""
    if not (start := _START.match(line)):
        return []
    rest = line[start.end() :]
    splits = [[cell for cell in dialect.split(rest, mark) if cell] for mark in "\t;| ,"]
    tokens = max(splits, key=lambda cells: sum(map(is_number, cells)) / max(1, len(cells)))
    return tokens if any(map(is_number, tokens)) else []


def open_sentech(place: FsPath, options: ReadOptions) -> xr.Dataset:
    text = read_text(place, options.encoding)
    header = next((line for line in text.lines if _tokens(line.text)), None)
    if header is None:
        raise MuellerError(
            f"{text.name!r} has no line '; WAVELENGTH' with angles, so it is no SpectraRay export. "
            "Leave out format=, or --format."
        )
    named, angles = {0: "wavelength (nm)"}, dict[float | None, list[int]]()
    tokens = _tokens(header.text)
    for column, token in enumerate(tokens, 1):
        if is_number(token):
            angles.setdefault(with_either_mark(token), []).append(column)
        else:
            named[column] = token
    for angle, columns in angles.items():
        if len(columns) != 16 or angle is None:
            text.fail(
                header.number,
                f"{len(columns)} columns are headed by the angle {tokens[columns[0] - 1]}, and a Mueller "
                "matrix has 16. Export the whole matrix, and nothing else under that angle.",
            )
    headings = ["WAVELENGTH", *tokens]
    cells = Cells(text, *rows_below(text, header, headings, options), options, len(headings))
    cells.numbers([0])  # refuses a wavelength that is no number
    coords = {
        name: ("wavelength", values, unit_attrs(unit))
        for name, (values, unit) in other_columns(cells, named, []).items()
    }
    matrices = cells.numbers([column for columns in angles.values() for column in columns])
    ds = xr.Dataset(
        {
            MUELLER.name: (
                ("angle", "wavelength", *SIDES),
                matrices.reshape(-1, len(angles), 4, 4).swapaxes(0, 1),
            )
        },
        coords | {"angle": ("angle", list(angles), {"units": "degree"})},
    )
    return ds.squeeze("angle") if len(angles) == 1 else ds


SENTECH = Reader("sentech", "a Sentech SpectraRay export", open_sentech, is_sentech, kind="text")
