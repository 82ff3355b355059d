"""Find the matrices in a table in which no line names the elements.

Only three shapes leave no doubt. In each, the elements run row by row, unless the option `order` says otherwise::

    1.0 0.0 0.0 0.0         1.0 0.0 ... 0.7         400 1.0 0.0 ... 0.7
    0.0 0.8 0.0 0.0         1.0 0.1 ... 0.6         500 1.0 0.1 ... 0.6
    0.0 0.0 0.8 0.0
    0.0 0.0 0.0 0.7
    one matrix              sixteen columns         an axis and sixteen columns

pandas, R and spreadsheets may add a row that numbers the columns, and an index column.

Every text file that no other reader accepts ends here. So this module also explains why a file holds no matrix,
and takes care not to call a sound file of another kind damaged.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.axes import AXIS_NAMES
from xr_mueller._core.names import (
    MIN_ELEMENTS,
    are_other_quantities,
    clean_element_name,
    group_families,
    parse_heading,
)
from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, quote_path
from xr_mueller._io.element_order import list_names_in_order, make_order_attrs
from xr_mueller._io.options import ElementOrder, ReadOptions
from xr_mueller._io.text.blocks import NumberBlock, is_strictly_monotonic, read_block
from xr_mueller._io.text.cells import select_data_rows
from xr_mueller._io.text.grid import READER_MATRIX_DIMS, RESERVED_NAMES, Column, build_dataset, is_row_counter
from xr_mueller._io.text.header import (
    EXPANSION_TITLE,
    is_column_numbering,
    split_headings,
    warn_if_numbering_could_be_data,
    warn_if_title_could_be_data,
)
from xr_mueller._io.text.lines import Line, Text
from xr_mueller._io.text.summary_rows import select_measurements
from xr_mueller._io.text.tokenize import (
    DELIMITERS,
    count_used_cells,
    is_number,
    parse_number,
    sample_lines,
    split_cells,
)

_MAX_TITLE_LINES = 20  # searched for headings that do not name elements
_MAX_SHORT_FILE_LINES = 40  # a file with one matrix has no more, including its titles
_MAX_EXAMINED_CHARS = 1000  # of a line; enough for a row of one matrix
_MAX_NUMBERING_CHARS = 500  # of a line that may number the columns
_UNNAMED_AXIS = "column_1"

# The bare indices of all sixteen elements as numbers: 00 to 33, and 11 to 44.
_BARE_INDEX_SETS = [
    {10 * row + column for row in digits for column in digits} for digits in ((0, 1, 2, 3), (1, 2, 3, 4))
]
# A heading that R, MATLAB, Excel or pandas makes up: "V1", "Var12", "Column 3", "Unnamed: 0".
_DEFAULT_HEADING = re.compile(r"(?:V|X|Var|Col|Column|Unnamed:)[ _]?(\d{1,2})", re.IGNORECASE)
_FIRST_CELL = re.compile(r'[\s"]*([^\s",;|]{0,40})')  # with any delimiter: captures "M11" in "M11;0.5"

_ADD_HEADER_HINT = (
    "Add a header line that names them, M11 to M44. If the file is the image of one element, give its folder."
)


class _Matrices(NamedTuple):
    """The matrices that were found in a block."""

    dataset: xr.Dataset
    has_numbering: bool  # whether the first row was left out because it numbers the columns


def read_headerless_table(text: Text, options: ReadOptions) -> xr.Dataset:
    """Read a table of one of the three shapes. Raise `NoMatrixError` if the file holds something else."""
    try:
        lines, delimiter = select_data_rows(text, text.lines, options)
        axis_heading, lines = _extract_index_heading(lines, delimiter)
        measurements = select_measurements(text, lines, delimiter)
        block = read_block(replace(text, lines=measurements.lines), options)
    except MuellerError as error:
        raise _explain_parse_error(text, options, error) from None
    matrices = _find_matrices(text, block, axis_heading, options.order)
    if options.order == "column" and MUELLER_OUTPUT.name in matrices.dataset:
        raise MuellerError(
            f"{quote_path(text.name)} has one matrix of 4 × 4, and order= is for sixteen values in a row. "
            "Leave that out."
        )
    measurements.warn()
    warn_if_title_could_be_data(text, block.titles, delimiter, block.shape[1])
    if matrices.has_numbering:
        below = [line for line in measurements.lines if line > block.first_line]
        warn_if_numbering_could_be_data(text, block.first_line, below, delimiter)
    return matrices.dataset


def _extract_index_heading(lines: list[Line], delimiter: str) -> tuple[str, list[Line]]:
    """Return the heading of the first column, and the lines of the table without that heading.

    For a named index and unnamed columns, pandas writes "Lambda (nm),0,1,2,...". That line becomes
    "nan,0,1,2,...", as if the index had no name, and the lines above it are dropped.
    """
    for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
        cells = split_cells(line.text[:_MAX_NUMBERING_CHARS], delimiter)
        if not cells or not cells[0] or is_number(cells[0]):
            continue
        heading, *others = cells
        if is_column_numbering([parse_number(cell, ".") for cell in others[: count_used_cells(others)]]):
            numbering = Line(line.number, line.text.replace(heading, "nan", 1))
            return heading, [numbering, *lines[index + 1 :]]
    return _UNNAMED_AXIS, lines


def _find_matrices(
    text: Text, block: NumberBlock, axis_heading: str, order: ElementOrder | None
) -> _Matrices:
    """Remove a numbering row and an index column from a block, and read the rest as one of the three shapes."""
    height, width = block.shape
    values = block.values[:height, :width]
    if block.shape == (4, 4):
        _refuse_table_with_axis(text, block.headings, values)
        return _Matrices(xr.Dataset({MUELLER_OUTPUT.name: (READER_MATRIX_DIMS, values)}), has_numbering=False)
    _refuse_other_quantities(text, width)
    if not values.size:
        raise _explain_missing_matrix(text)

    # The first row may give the bare indices of the elements, or number the columns.
    names, attrs = list_names_in_order(order), make_order_attrs(order)
    first_row = values[0].tolist()
    has_numbering = height > 1 and _numbers_columns(first_row)
    if height > 1 and set(first_row[-16:]) in _BARE_INDEX_SETS:
        names, attrs = [f"m{indices:02.0f}" for indices in first_row[-16:]], {}
        values = values[1:]
    elif has_numbering:
        values = values[1:]

    # pandas and R write an index column first, and do not number it.
    columns = {}
    heading_numbers = [_parse_default_heading(heading) for heading in block.headings]
    column_numbers = heading_numbers or first_row
    if (has_numbering or heading_numbers) and np.isnan(column_numbers[0]) and width in (5, 18):
        index = values[:, 0]
        values = values[:, 1:]
        if not is_row_counter(index):
            columns["index"] = Column(index)

    if values.shape == (4, 4):
        return _Matrices(xr.Dataset({MUELLER_OUTPUT.name: (READER_MATRIX_DIMS, values)}), has_numbering)
    # Headings that someone has chosen, and that name no elements, suggest other quantities.
    has_own_headings = bool(block.headings) and not is_column_numbering(heading_numbers)
    if has_own_headings or not _has_matrix_per_row(values):
        if values.shape[1] < MIN_ELEMENTS:
            raise _explain_missing_matrix(text)
        raise NoMatrixError(
            f"Cannot tell which of the {width} columns of {quote_path(text.name)} hold the Mueller matrix. "
            f"{_ADD_HEADER_HINT}"
        )
    if values.shape[1] == 17:
        name, unit = parse_heading(axis_heading)
        if not name or name in RESERVED_NAMES:
            name = _UNNAMED_AXIS
        columns[name] = Column(values[:, 0], unit)
    return _Matrices(build_dataset(names, values[:, -16:], columns).assign_attrs(attrs), has_numbering)


def _numbers_columns(row: list[float]) -> bool:
    """Return True if a row numbers all columns, or the last sixteen."""
    return is_column_numbering(row) or (len(row) > 16 and is_column_numbering(row[-16:]))


def _parse_default_heading(heading: str) -> float:
    """Return the number in a made-up heading such as "V12", or NaN for any other heading."""
    match = _DEFAULT_HEADING.fullmatch(heading)
    return float(match[1]) if match else np.nan


def _has_matrix_per_row(values: np.ndarray) -> bool:
    """Return True for sixteen elements in each row, alone or after an axis.

    This rejects two similar tables: an axis and the fifteen elements of a normalized matrix, and sixteen elements
    with the axis last. An axis rises or falls throughout, and the first element bounds all other elements.
    """
    width = values.shape[1]
    if width not in (16, 17):
        return False
    first_column = values[:, 0]
    magnitudes = np.abs(np.nan_to_num(values[:, 1:], posinf=0, neginf=0))  # of the other columns
    if not is_strictly_monotonic(first_column):
        return width == 16
    if width == 17:  # in most rows, the second column must be about the largest
        return bool(np.mean(magnitudes[:, 0] >= 0.8 * magnitudes.max(axis=1)) > 0.5)
    starts_with_axis = len(first_column) > 1 and magnitudes.max() < 2 and np.abs(first_column).max() > 10
    return not starts_with_axis


def _refuse_table_with_axis(text: Text, headings: list[str], values: np.ndarray) -> None:
    """Raise for a table that has four rows and four columns by chance, such as "Wavelength (nm),n,k,R".

    Its first column is named like an axis, and rises or falls throughout. The names "sample", "row" and "col" do
    not count, since they can also be above a matrix.
    """
    if count_used_cells(headings) != 4 or any(map(is_number, headings)):
        return
    name, _ = parse_heading(headings[0])
    if name in AXIS_NAMES and name not in ("sample", "row", "col") and is_strictly_monotonic(values[:, 0]):
        raise NoMatrixError(
            f"The columns of {quote_path(text.name)} are {format_names(headings[:4])}, so it holds no Mueller "
            "matrix. If its 4 × 4 numbers are a Mueller matrix, start the line above them with #."
        )


def _refuse_other_quantities(text: Text, width: int) -> None:
    """Raise if a title or a comment names the columns as something else, such as Psi and Delta at eight angles."""
    if width <= MIN_ELEMENTS:
        return
    for line in text.lines[:_MAX_TITLE_LINES]:
        if len(line.text) >= _MAX_EXAMINED_CHARS:
            continue
        for delimiter in DELIMITERS:
            headings = split_headings(line, delimiter)
            if len(headings) >= width - 1 and are_other_quantities(headings):  # one column may lack a heading
                raise NoMatrixError(
                    f"{quote_path(text.name)}, line {line.number}: the columns are "
                    f"{format_names(headings, max_items=4)}, so the file holds no Mueller matrix. Export the "
                    "matrix itself."
                )


def _explain_parse_error(text: Text, options: ReadOptions, error: MuellerError) -> MuellerError:
    """Return the error to raise for a file that is not a block of numbers.

    `error` names a bad line. That helps only if the file is shaped like matrices. Any other file, such as JSON or a
    log, is not damaged: it just holds no matrix.
    """
    if not _is_shaped_like_matrices(text, options) or _is_transposed_table(text):
        return _explain_missing_matrix(text)
    return MuellerError(f"{error} If the file has more than Mueller matrices, name their columns M11 to M44.")


def _explain_missing_matrix(text: Text) -> NoMatrixError:
    """Return the error to raise for a file without a matrix, with a hint that fits its content."""
    start = f"Found no Mueller matrix in {quote_path(text.name)}"
    if _is_transposed_table(text):
        return NoMatrixError(
            f"{start}: it has a row for each element. Transpose it, so that each has a column."
        )
    if any(EXPANSION_TITLE.search(line.text) for line in text.lines):
        return NoMatrixError(
            f"{start}: expansion coefficients are not matrix elements. Export the table against the angle too."
        )
    return NoMatrixError(
        f"{start}: no line names its elements, and the file is neither 4 × 4 numbers nor rows of sixteen. "
        f"Are the elements among its columns? {_ADD_HEADER_HINT}"
    )


def _is_shaped_like_matrices(text: Text, options: ReadOptions) -> bool:
    """Return True if most rows have 16 to 18 numbers, or if a short file has about four rows of four numbers."""
    lines = [line for line in text.lines if not line.is_comment]
    is_short = len(lines) <= _MAX_SHORT_FILE_LINES
    examined_lines = lines if is_short else sample_lines(lines)
    for delimiter in options.delimiter or DELIMITERS:
        counts = []  # of the numbers in each line that starts with a number
        for line in examined_lines:
            cells = [cell for cell in split_cells(line.text[:_MAX_EXAMINED_CHARS], delimiter) if cell]
            if cells and is_number(cells[0]):
                counts.append(sum(map(is_number, cells)))
        if 2 * sum(count in (16, 17, 18) for count in counts) > len(counts):
            return True
        if is_short and counts.count(4) >= 3 and len(counts) <= 4:
            return True
    return False


def _is_transposed_table(text: Text) -> bool:
    """Return True if names such as M11 or MM11 run down the first column."""
    matches = (_FIRST_CELL.match(line.text) for line in text.lines[:_MAX_SHORT_FILE_LINES])
    names_by_prefix = group_families(clean_element_name(match[1]) for match in matches if match)
    return any(len(names_by_prefix.get(prefix, [])) >= MIN_ELEMENTS for prefix in ("m", "mm"))
