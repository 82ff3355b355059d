"""Horiba DeltaPsi: sections headed by ``#``. In each spectrum, only ``# DATA:`` holds measurements."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, NoMatrix
from xr_mueller._fs.path import Place
from xr_mueller._sources import tabular
from xr_mueller._sources.grid import Column, from_rows
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format, Listing, Probe
from xr_mueller._sources.text.cells import Cells, rows_below
from xr_mueller._sources.text.header import find_header
from xr_mueller._sources.text.lines import Line, Text, read_text
from xr_mueller._sources.text.numbers import with_either_mark

_HEADING = re.compile(r'[\s"]*#{1,2} ?([A-Z][A-Z ]{2,40}?) *(?::|[\s",;|]*$)')
_ANGLES = {"INCIDENCE ANGLE": "angle", "THETA ANGLE": "azimuth"}
Sections = dict[str, list[Line]]  # each starts with its heading


def is_horiba(probe: Probe) -> bool:
    names = {match[1] for match in map(_HEADING.match, probe.lines) if match}
    return "SPECTRUM TYPE" in names or {"SPECTRUM", "DATA"} <= names


def open_horiba(place: Place, options: Options) -> Listing:
    text = read_text(place, options.encoding)
    spectra = _spectra(text)
    tables = [replace(text, lines=spectrum.get("DATA", [])[1:]) for spectrum in spectra]
    headers = [find_header(table, options) for table in tables]
    if tables and all(len(table.lines) > 1 for table in tables) and not any(headers):
        raise NoMatrix(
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


HORIBA = Format("horiba", "a Horiba DeltaPsi export", open_horiba, is_horiba, kind="text")
