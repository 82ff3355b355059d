"""Read the text exports of three makers of spectroscopic ellipsometers.

Woollam WVASE and CompleteEASE write a row for each element and point. A row has the tag of the element, the
wavelength, the angle of incidence, the value, three cells that are not read, and perhaps the azimuth::

    Film 7
    VASEmethod[EllipsometerType=4, Revs=100]
    nm
    400.5  65.0  12.5  140.25  0.01  0.02           Psi and Delta: skipped, as are rows with other tags
    mm12   400.5  65.0  -0.91  -0.91  0.01  0.01
    mm13   400.5  65.0   0.02   0.02  0.01  0.01

Horiba DeltaPsi writes sections. Those from ``# SPECTRUM:`` on are repeated for each spectrum::

    ## NUMBER OF SPECTRUM:
    1
    # SPECTRUM:
    # INCIDENCE ANGLE:
    65.00 °
    # NUMBER OF POINTS:
    181
    # DATA:
    nm     Psi   Mueller11  ...  Mueller44
    400.5  30.0  1.0        ...  0.7
    # MINIMA:                                       only the section DATA holds measurements

Sentech SpectraRay writes sixteen columns for each angle of incidence, and heads each with that angle::

    ; WAVELENGTH  PSI   70.0  70.0   ...  70.0
    400.5         20.5  1.0   -0.91  ...  0.7
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.axes import look_up_unit, make_unit_attrs, parse_name_and_unit
from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._errors import MuellerError, NoMatrixError, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Listing, Reader
from xr_mueller._io.text.cells import Cells, Rows, select_data_rows, select_rows_below_header
from xr_mueller._io.text.coordinates import read_coordinate_columns
from xr_mueller._io.text.grid import READER_MATRIX_DIMS, Column, build_dataset
from xr_mueller._io.text.header import TableHeader, find_header
from xr_mueller._io.text.lines import Line, Text, read_text
from xr_mueller._io.text.tokenize import (
    count_used_cells,
    is_number,
    parse_number,
    parse_number_either_mark,
    sample_lines,
    split_cells,
)

# All patterns accept the quotes and delimiters that a spreadsheet adds when it saves an export again.
_WOOLLAM_METHOD_LINE = re.compile(r'[\s"]*VASEmethod\[', re.IGNORECASE)  # "VASEmethod[Revs=100]"
_WOOLLAM_ELEMENT_ROW = re.compile(r'[\s"]*mm[1-4][1-4][\s",;|]+[+\d.]', re.IGNORECASE)  # "mm12 400.5 ..."
_WOOLLAM_LINE_PADDING = ' \t",;|'
_WOOLLAM_TAG_COLUMN = 0
_WOOLLAM_SPECTRAL_COLUMN = 1
_WOOLLAM_ANGLE_COLUMN = 2
_WOOLLAM_VALUE_COLUMN = 3
_WOOLLAM_AZIMUTH_COLUMN = 7

# "# DATA:", "## NUMBER OF SPECTRUM:", "# END SPECTRUM"
_HORIBA_SECTION_HEADING = re.compile(
    r"""
    [\s"]* \#{1,2} [ ]?
    ( [A-Z] [A-Z ]{2,40}? )     # the name of the section
    [ ]* (?: : | [\s",;|]*$ )   # a colon, or the end of the line
    """,
    re.VERBOSE,
)
_HORIBA_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d+)?")  # the "65,00" in "65,00 °"
_HORIBA_ANGLE_SECTIONS = {"angle": "INCIDENCE ANGLE", "azimuth": "THETA ANGLE"}
# The lines of each section, by its name. The first line is the heading of the section.
_HoribaSections = dict[str, list[Line]]

# The start of "; WAVELENGTH 70.0 70.0"
_SENTECH_HEADER_START = re.compile(r'[\s"]*;[\s";,|]*wavelength"?(?=[\s;,|])', re.IGNORECASE)
_SENTECH_DELIMITERS = "\t;| ,"  # the first wins a tie. The comma is last, since "70,2" is one angle


def is_woollam(sniffer: FileSniffer) -> bool:
    return any(_WOOLLAM_METHOD_LINE.match(line) or _WOOLLAM_ELEMENT_ROW.match(line) for line in sniffer.lines)


def open_woollam(path: FsPath, options: ReadOptions) -> Listing:
    """Open a Woollam export. It may have any of the elements, grouped by element or by wavelength."""
    text = read_text(path, options.encoding)
    top_of_file = Line(0, "")
    method_line = next((line for line in text.lines if _WOOLLAM_METHOD_LINE.match(line.text)), top_of_file)
    tagged = [line for line in text.lines if line > method_line and _WOOLLAM_ELEMENT_ROW.match(line.text)]
    if not tagged:
        raise NoMatrixError(
            f"{quote_path(text.name)} has no rows tagged mm12 to mm44. Export the Mueller matrix data, not Psi "
            "and Delta."
        )
    cells, has_azimuth = _parse_woollam_cells(text, tagged, options)

    axis, unit = _find_woollam_spectral_axis([line for line in text.lines if method_line < line < tagged[0]])
    coord_columns = [_WOOLLAM_SPECTRAL_COLUMN, _WOOLLAM_ANGLE_COLUMN]
    coord_units = {axis: unit, "angle": "degree"}
    if has_azimuth:
        coord_columns.append(_WOOLLAM_AZIMUTH_COLUMN)
        coord_units["azimuth"] = "degree"
    names, values, point_coords = _pivot_woollam_rows(cells, coord_columns)
    columns = {name: Column(point_coords[:, k], unit) for k, (name, unit) in enumerate(coord_units.items())}

    ds = build_dataset(names, values, columns)
    title = _find_woollam_title(text, method_line)
    if title:
        ds.attrs["title"] = title
    return Listing(names, lambda chosen_names: ds, is_sparse=True)


def _parse_woollam_cells(text: Text, tagged: list[Line], options: ReadOptions) -> tuple[Cells, bool]:
    """Return the cells of the rows that hold elements, and whether the rows end with an azimuth."""
    lines, delimiter = select_data_rows(text, tagged, options)
    _check_woollam_last_line(text, lines[-1], delimiter)
    lines = _drop_woollam_intensity(lines, delimiter)
    cells = Cells(text, Rows(lines, delimiter), options)
    width = max(count_used_cells(split_cells(line.text, delimiter)) for line in sample_lines(lines))
    if width not in (7, 8):
        text.fail(
            lines[0].number,
            f"the rows have {width} cells, and those of a Woollam export have 7 or 8. Export it again.",
        )
    return cells, width == 8


def _check_woollam_last_line(text: Text, last_element_row: Line, delimiter: str) -> None:
    """Raise if the file ends with a cut row such as "mm", which would be skipped like a row with another tag."""
    last_line = text.lines[-1]
    if last_line <= last_element_row or last_line.number != text.unterminated_line or last_line.is_comment:
        return
    if count_used_cells(split_cells(last_line.text, delimiter)) in (1, 2):
        text.fail(last_line.number, "the last row is truncated. Copy the file again.")


def _drop_woollam_intensity(lines: list[Line], delimiter: str) -> list[Line]:
    """Leave out the rows tagged mm11 if they are CompleteEASE's raw intensity.

    The other elements are already divided by that intensity. Its rows have no error bars: they have five cells, or
    an error of Infinity.
    """
    mm11_rows = [line for line in lines if "mm11" in line.text[:40].lower()]
    for line in sample_lines(mm11_rows):
        cells = split_cells(line.text, delimiter)
        has_infinite_error = any(parse_number(cell, ".") == math.inf for cell in cells[4:])
        if count_used_cells(cells) != 5 and not has_infinite_error:
            return lines
    dropped = {line.number for line in mm11_rows}
    return [line for line in lines if line.number not in dropped]


def _find_woollam_spectral_axis(header_lines: list[Line]) -> tuple[str, str]:
    """Return the name and the unit of the spectral axis, from the first line that is just a unit, such as "eV"."""
    for line in header_lines:
        unit = look_up_unit(line.text.strip(_WOOLLAM_LINE_PADDING))
        if unit:
            return parse_name_and_unit(unit)
    return "wavelength", ""


def _find_woollam_title(text: Text, method_line: Line) -> str:
    """Return the last line above the method line that is not a comment, or an empty string."""
    title = ""
    for line in text.lines:
        if line >= method_line:
            break
        if not line.is_comment:
            title = line.text.strip(_WOOLLAM_LINE_PADDING) or title
    return title


def _pivot_woollam_rows(cells: Cells, coord_columns: list[int]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Turn a row for each element and point into a row for each point.

    Return the names of the elements, their values with the shape (points, elements), and the coordinates with the
    shape (points, ``len(coord_columns)``).
    """
    row_coords = cells.read_numbers(coord_columns)
    tags = np.array([tag.lower() for tag in cells.read_words(_WOOLLAM_TAG_COLUMN)])
    point_indices = _number_woollam_points(tags, row_coords)
    _check_woollam_points(cells, tags, row_coords, point_indices)
    names, element_indices = np.unique(tags, return_inverse=True)
    values = np.full((point_indices.max() + 1, len(names)), np.nan)
    values[point_indices, element_indices] = cells.read_numbers([_WOOLLAM_VALUE_COLUMN])[:, 0]
    _, first_rows = np.unique(point_indices, return_index=True)
    return names.tolist(), values, row_coords[first_rows]


def _number_woollam_points(tags: np.ndarray, row_coords: np.ndarray) -> np.ndarray:
    """Return the index of the point at which each row was measured. A repeated measurement is a new point."""
    frame = pd.DataFrame(row_coords)
    position = frame.groupby(list(frame), sort=False, dropna=False).ngroup()
    repetition = position.groupby([position, tags]).cumcount()  # earlier rows with that position and tag
    point_indices, _ = pd.factorize(position * (repetition.max() + 1) + repetition)
    return point_indices


def _check_woollam_points(
    cells: Cells, tags: np.ndarray, row_coords: np.ndarray, point_indices: np.ndarray
) -> None:
    """Raise if a point lacks an element that other points have."""
    all_tags = set(tags.tolist())
    is_incomplete = np.bincount(point_indices)[point_indices] < len(all_tags)
    if not is_incomplete.any():
        return
    row = int(is_incomplete.argmax())
    tags_at_point = set(tags[point_indices == point_indices[row]].tolist())
    missing_tag = min(all_tags - tags_at_point)
    cells.text.fail(
        cells.line_numbers[row],
        f"{tags[row]} at {row_coords[row, 0]:g} and {row_coords[row, 1]:g}° has no {missing_tag} to go with it. "
        "The file is truncated, or a row is lost or doubled. Copy or export it again.",
    )


def is_horiba(sniffer: FileSniffer) -> bool:
    sections = {match[1] for match in map(_HORIBA_SECTION_HEADING.match, sniffer.lines) if match}
    return "SPECTRUM TYPE" in sections or {"SPECTRUM", "DATA"} <= sections


def open_horiba(path: FsPath, options: ReadOptions) -> Listing:
    """Open a Horiba export. Raise if it does not have the stated numbers of spectra and points."""
    text = read_text(path, options.encoding)
    spectra = _split_horiba_spectra(text)
    tables = [replace(text, lines=spectrum.get("DATA", [])[1:]) for spectrum in spectra]
    headers = _find_horiba_headers(text, tables, options)
    headings = headers[0].headings
    rows_by_spectrum = [
        select_rows_below_header(table, table.lines[header.index], headings, options)
        for table, header in zip(tables, headers, strict=True)
    ]
    point_counts = [len(rows.lines) for rows in rows_by_spectrum]
    for spectrum, count in zip(spectra, point_counts, strict=True):
        _check_horiba_count(text, spectrum, "NUMBER OF POINTS", count)
    all_lines = [line for rows in rows_by_spectrum for line in rows.lines]
    cells = Cells(text, Rows(all_lines, rows_by_spectrum[0].delimiter), options, len(headings))
    read = partial(_read_horiba_elements, cells, headings, spectra, point_counts)
    return Listing(headings, read, tables[0].lines[headers[0].index].number)


def _split_horiba_spectra(text: Text) -> list[_HoribaSections]:
    """Return the sections of each spectrum. Raise if the file states another number of spectra."""
    preamble: _HoribaSections = {}
    spectra = []
    current_sections = preamble
    current_lines: list[Line] = []
    for line in text.lines:
        heading = _HORIBA_SECTION_HEADING.match(line.text)
        if heading:
            name = heading[1]
            if name == "SPECTRUM":
                current_sections = {}
                spectra.append(current_sections)
            current_lines = []
            current_sections[name] = current_lines
        current_lines.append(line)
    _check_horiba_count(text, preamble, "NUMBER OF SPECTRUM", len(spectra))
    return spectra


def _find_horiba_headers(text: Text, tables: list[Text], options: ReadOptions) -> list[TableHeader]:
    """Return the header of each DATA section. Raise unless all sections have the same columns of elements."""
    results = [find_header(table, options) for table in tables]
    headers = [header for header in results if header is not None]
    if tables and not headers and all(len(table.lines) > 1 for table in tables):
        # Every section has rows, so the file is sound, and holds other quantities.
        raise NoMatrixError(
            f"Found no Mueller matrix in {quote_path(text.name)}: it has no columns Mueller11 to Mueller44. Export the "
            "matrix, not Psi and Delta alone."
        )
    distinct_headings = {tuple(header.headings) for header in headers}
    if len(headers) < len(tables) or len(distinct_headings) != 1:
        raise MuellerError(
            f"{quote_path(text.name)} does not have the columns Mueller11 to Mueller44 under each '# DATA:', or "
            "not the same ones. Export the Mueller matrix, not Psi and Delta alone; if it is truncated, copy "
            "it again."
        )
    return headers


def _read_horiba_elements(
    cells: Cells,
    headings: list[str],
    spectra: list[_HoribaSections],
    point_counts: list[int],
    names: Sequence[str],
) -> xr.Dataset:
    """Return the elements in `names`. The other columns and the angles of each spectrum become coordinates.

    `cells` has the rows of all spectra, and `point_counts` has the number of rows of each. If the angles do not
    tell the spectra apart, the spectra are numbered along `spectrum`.
    """
    other_headings = {index: heading for index, heading in enumerate(headings) if heading not in names}
    columns = read_coordinate_columns(cells, other_headings)
    angles_by_axis = {}
    for axis, section in _HORIBA_ANGLE_SECTIONS.items():
        angles = [_parse_horiba_number(spectrum, section) for spectrum in spectra]
        angles_by_axis[axis] = angles
        if None not in angles:
            columns[axis] = Column(np.array(angles).repeat(point_counts), "degree")
    distinct_geometries = set(zip(*angles_by_axis.values(), strict=True))
    needs_numbering = len(distinct_geometries) < len(spectra)
    if needs_numbering:  # under the name of an axis at first, so that the numbers can become a dimension
        columns["sample"] = Column(np.repeat(np.arange(len(spectra)) + 1, point_counts))
    ds = build_dataset(names, cells.read_numbers([headings.index(name) for name in names]), columns)
    return ds.rename(sample="spectrum") if needs_numbering else ds


def _parse_horiba_number(sections: _HoribaSections, name: str) -> float | None:
    """Return the number after the heading of a section, on the same line or on the next. None if there is none."""
    first_lines = " ".join(line.text for line in sections.get(name, [])[:2])
    match = _HORIBA_NUMBER.search(first_lines.partition(":")[2])
    return parse_number_either_mark(match[0]) if match else None


def _check_horiba_count(text: Text, sections: _HoribaSections, name: str, count: int) -> None:
    """Raise if the section `name` states another number than `count`."""
    stated = _parse_horiba_number(sections, name)
    if stated is not None and stated != count:
        text.fail(
            sections[name][0].number,
            f"the {name.lower()} is given as {stated:g}, but there are {count}. If the file is truncated, copy it "
            "again. If you removed some, correct that number.",
        )


def is_sentech(sniffer: FileSniffer) -> bool:
    return any(map(_parse_sentech_header, sniffer.lines))


def open_sentech(path: FsPath, options: ReadOptions) -> xr.Dataset:
    """Open a Sentech export. `angle` is a dimension if there are several angles, and otherwise a scalar."""
    text = read_text(path, options.encoding)
    header_line = next((line for line in text.lines if _parse_sentech_header(line.text)), None)
    if header_line is None:
        raise MuellerError(
            f"{quote_path(text.name)} has no line '; WAVELENGTH' with angles, so it is not a SpectraRay export. "
            "Leave out format=, or --format."
        )
    headings = ["wavelength (nm)", *_parse_sentech_header(header_line.text)]
    columns_by_angle = _group_sentech_columns(text, header_line, headings)
    rows = select_rows_below_header(text, header_line, headings, options)
    cells = Cells(text, rows, options, len(headings))
    cells.read_numbers([0])  # raises if a wavelength is not a number

    named_columns = {index: heading for index, heading in enumerate(headings) if not is_number(heading)}
    coords = {
        name: xr.Variable("wavelength", column.values, make_unit_attrs(column.unit))
        for name, column in read_coordinate_columns(cells, named_columns).items()
    }
    angles = list(columns_by_angle)
    coords["angle"] = xr.Variable("angle", angles, {"units": "degree"})
    values = cells.read_numbers([column for columns in columns_by_angle.values() for column in columns])
    matrices = values.reshape(-1, len(angles), 4, 4).swapaxes(0, 1)
    ds = xr.Dataset({MUELLER_OUTPUT.name: (("angle", "wavelength", *READER_MATRIX_DIMS), matrices)}, coords)
    return ds.squeeze("angle") if len(angles) == 1 else ds


def _parse_sentech_header(line: str) -> list[str]:
    """Return the headings after "; WAVELENGTH" if some of them are angles. For any other line, return an empty list.

    >>> _parse_sentech_header("; WAVELENGTH PSI 70,2 70,2"), _parse_sentech_header("; Wavelength in nm")
    (['PSI', '70,2', '70,2'], [])
    """
    start = _SENTECH_HEADER_START.match(line)
    if not start:
        return []
    rest = line[start.end() :]
    splits = [list(filter(None, split_cells(rest, delimiter))) for delimiter in _SENTECH_DELIMITERS]
    headings = max(splits, key=_number_share)
    return headings if any(map(is_number, headings)) else []


def _number_share(cells: list[str]) -> float:
    return sum(map(is_number, cells)) / max(1, len(cells))


def _group_sentech_columns(
    text: Text, header_line: Line, headings: list[str]
) -> dict[float | None, list[int]]:
    """Return the indices of the columns under each angle. Raise unless each angle heads sixteen columns."""
    columns_by_angle: dict[float | None, list[int]] = {}
    for index, heading in enumerate(headings):
        if is_number(heading):
            columns_by_angle.setdefault(parse_number_either_mark(heading), []).append(index)
    for angle, columns in columns_by_angle.items():
        if len(columns) != 16 or angle is None:  # None stands for a number with thousands separators
            text.fail(
                header_line.number,
                f"{len(columns)} columns are headed by the angle {headings[columns[0]]}, and a Mueller "
                "matrix has 16. Export the whole matrix, and nothing else under that angle.",
            )
    return columns_by_angle


WOOLLAM = Reader("woollam", "a Woollam WVASE or CompleteEASE export", open_woollam, is_woollam, kind="text")
HORIBA = Reader("horiba", "a Horiba DeltaPsi export", open_horiba, is_horiba, kind="text")
SENTECH = Reader("sentech", "a Sentech SpectraRay export", open_sentech, is_sentech, kind="text")
