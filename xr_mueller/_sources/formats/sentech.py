"""Sentech SpectraRay: ``; WAVELENGTH``, then sixteen columns for each angle of incidence."""

import re

import xarray as xr

from xr_mueller._core.axes import unit_attrs
from xr_mueller._core.operation import MUELLER
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import Place
from xr_mueller._sources.grid import SIDES
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format, Probe
from xr_mueller._sources.tabular import other_columns
from xr_mueller._sources.text import dialect
from xr_mueller._sources.text.cells import Cells, rows_below
from xr_mueller._sources.text.lines import read_text
from xr_mueller._sources.text.numbers import is_number, with_either_mark

_START = re.compile(r'[\s"]*;[\s";,|]*wavelength"?(?=[\s;,|])', re.IGNORECASE)


def is_sentech(probe: Probe) -> bool:
    return any(map(_tokens, probe.lines))


def _tokens(line: str) -> list[str]:
    """The headings after the wavelength, if the line is the header: one in which some are angles."""
    if not (start := _START.match(line)):
        return []
    rest = line[start.end() :]
    splits = [[cell for cell in dialect.split(rest, mark) if cell] for mark in "\t;| ,"]
    tokens = max(splits, key=lambda cells: sum(map(is_number, cells)) / max(1, len(cells)))
    return tokens if any(map(is_number, tokens)) else []


def open_sentech(place: Place, options: Options) -> xr.Dataset:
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


SENTECH = Format("sentech", "a Sentech SpectraRay export", open_sentech, is_sentech, kind="text")
