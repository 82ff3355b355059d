"""A table in which no line names the elements: one 4 × 4 matrix, or a row of sixteen numbers for each matrix."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key
from xr_mueller._core import names as elements
from xr_mueller._core.axes import AXES
from xr_mueller._core.names import are_foreign, parse_heading, unadorned
from xr_mueller._core.operation import MUELLER
from xr_mueller._errors import MuellerError, NoMatrixError, format_names
from xr_mueller._io.arrays import check_sizes
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text import tokenize as dialect
from xr_mueller._io.text.cells import Cells, data_lines, is_blank
from xr_mueller._io.text.grid import RESERVED, SIDES, Column, from_rows, is_row_counter
from xr_mueller._io.text.header import (
    EXPANSION,
    headings_of,
    is_numbering,
    warn_if_numbering_could_be_data,
    warn_of_skipped_rows,
)
from xr_mueller._io.text.summary_rows import select_measurements
from xr_mueller._io.text.tokenize import Line, Text, is_number, to_number

# ---
# A block of numbers without column names: an image, or a bare table.


class Block(NamedTuple):
    """`values` has every cell. `shape` leaves out the empty rows and columns that pad its end."""

    values: np.ndarray
    shape: tuple[int, int]
    headings: list[str]  # of a title that has as many words as there are columns
    titles: list[Line]  # the lines above the numbers
    first_line: Line  # of the numbers


def read_block(text: Text, options: ReadOptions) -> Block:
    lines, delimiter = data_lines(text, text.lines, options)
    filled = [line for line in lines if not is_blank(line, delimiter)]
    width = dialect.usual_width(filled, delimiter) if filled else 0
    titles = []
    for line in filled:
        if not _is_title(line, delimiter, width):
            break
        titles.append(line)
    if titles:
        lines = [line for line in lines if len(titles) < len(filled) and line >= filled[len(titles)]]
    if filled:  # a few stray tabs are a blank line, but a full set is a row of empty cells
        lines = [x for x in lines if not is_blank(x, delimiter) or x.text.count(delimiter) >= width - 1]
    stated = _stated_size(lines, delimiter, width)
    cells = Cells(text, lines[1:] if stated else lines, delimiter, options)
    values = cells.numbers(range(cells.width))
    shape = _without_padding(cells, values)
    if stated and sorted(shape) != stated:
        text.fail(
            lines[0].number,
            f"the size is given as {stated[0]} by {stated[1]}, but the file has {shape[0]} rows of {shape[1]}. "
            "Copy it again or, if that line is no size, start it with #.",
        )
    splits = [dialect.split(title.text, delimiter) for title in titles]
    headings = next((words for words in splits if dialect.filled(words) >= shape[1]), [])
    return Block(values, shape, headings, titles, lines[1] if stated else lines[0])


def window_of(blocks: Mapping[str, Block]) -> Key:
    """The part of each block that is the image."""
    # An empty last row or column is padding only if it is so in every file.
    shape = np.max([block.shape for block in blocks.values()], axis=0)
    check_sizes({name: tuple(np.minimum(block.values.shape, shape)) for name, block in blocks.items()})
    images = [block.values[: shape[0], : shape[1]] for block in blocks.values()]
    return slice(_labelled(images), shape[0]), slice(_labelled([image.T for image in images]), shape[1])


def _labelled(images: list[np.ndarray]) -> int:
    """1 if the first row only labels the columns, as pandas and spreadsheets do, otherwise 0.

    Such a row rises or falls throughout, and is the same in all files, which otherwise differ.
    """
    first = images[0][0]
    labels = first[1:] if np.isnan(first[0]) else first
    if len(images[0]) < 2 or len(labels) < 2 or not runs_one_way(labels):
        return 0
    same = [[np.array_equal(x[part], images[0][part], equal_nan=True) for x in images] for part in (0, ...)]
    return int(all(same[0]) and not all(same[1]))


def margins(block: Block, window: Key) -> dict[str, np.ndarray]:
    """The coordinates that stand beside that part."""
    ys, xs = window
    coords = {"y": block.values[ys, 0].copy()} if xs.start else {}
    return coords | ({"x": block.values[0, xs].copy()} if ys.start else {})


def runs_one_way(values: np.ndarray) -> bool:
    """Whether numbers rise or fall throughout, as those of an axis do."""
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _is_title(line: Line, delimiter: str, width: int) -> bool:
    """A row with a damaged cell is no title: dropping it would shift the image."""
    words = [cell for cell in dialect.split(dialect.without_remark(line.text, delimiter), delimiter) if cell]
    others = sum(not is_number(word) for word in words)
    if not others or (len(words) == width and others == 1 < width):
        return False
    return not words[0][0].isdigit() and not is_number(words[0]) if 2 * others <= len(words) else True


def _stated_size(lines: list[Line], delimiter: str, width: int) -> list[int]:
    """Some programs write the two sizes of an image before its rows."""
    first = lines[0].text.replace(delimiter, " ").split() if len(lines) > 1 else []
    sizes = len(first) == 2 < width and all(word.isdecimal() and len(word) < 20 for word in first)
    return sorted(map(int, first)) if sizes and lines[0].text.count(delimiter) != width - 1 else []


def _without_padding(cells: Cells, values: np.ndarray) -> tuple[int, int]:
    rows, columns = values.shape
    if cells.delimiter == " " or not (np.isnan(values[-1]).all() or np.isnan(values[:, -1]).all()):
        return rows, columns
    used = [dialect.filled(row.split(cells.delimiter)) for row in cells.rows]
    # Where the start is empty as well, the end is no padding, but the other side of a masked border.
    if used[0]:
        rows = max(k + 1 for k, count in enumerate(used) if count)
    margin = min(len(row) - len(row.lstrip(cells.delimiter)) for row in cells.rows)
    return rows, min(columns, max(used) + margin)


# ---
# A table in which no line names the elements: one 4 × 4 matrix, or a row of sixteen numbers for each matrix.


_PLACES = [{10 * (k // 4) + k % 4 + base for k in range(16)} for base in (0, 11)]
_COUNTED = re.compile(
    r"(?:V|X|Var|Col|Column|Unnamed:)[ _]?(\d{1,2})", re.IGNORECASE
)  # as R, MATLAB and Excel do
_FIRST_CELL = re.compile(r'[\s"]*([^\s",;|]{0,40})')
_FEW_LINES = 40  # a file with one matrix has no more, with all its titles
_REMEDY = (
    "Add a header line that names them, M11 to M44. If the file is the image of one element, give its folder."
)


def read_bare_table(text: Text, options: ReadOptions) -> xr.Dataset:
    """Without names, only one matrix, sixteen columns, or an axis and sixteen columns leave no doubt."""
    try:
        lines, delimiter = data_lines(text, text.lines, options)
        axis, lines = _take_index_name(lines, delimiter)
        measurements = select_measurements(text, lines, delimiter)
        block = read_block(replace(text, lines=measurements.lines), options)
    except MuellerError as error:
        raise _explain_failure(text, options, error) from None
    ds, is_numbered = _find_matrices(text, block, axis)
    measurements.warn()
    warn_of_skipped_rows(text, block.titles, delimiter, block.shape[1])
    if is_numbered:
        below = [line for line in measurements.lines if line > block.first_line]
        warn_if_numbering_could_be_data(text, block.first_line, below, delimiter)
    return ds


def _take_index_name(lines: list[Line], delimiter: str) -> tuple[str, list[Line]]:
    """Return the name of the first column, and the lines without it. pandas names its index, and numbers the rest."""
    for k, line in enumerate(lines[:20]):
        first, *rest = [*dialect.split(line.text[:500], delimiter), ""]
        if (
            first
            and not is_number(first)
            and is_numbering([to_number(x, ".") for x in rest[: dialect.filled(rest)]])
        ):
            return first, [Line(line.number, line.text.replace(first, "nan", 1)), *lines[k + 1 :]]
    return "column_1", lines


def _find_matrices(text: Text, block: Block, axis: str) -> tuple[xr.Dataset, bool]:
    """Return the matrices, and whether the first row was left out because it numbers the columns."""
    values = block.values[: block.shape[0], : block.shape[1]]
    if block.shape == (4, 4):
        _refuse_four_columns(text, block.headings, values)
        return xr.Dataset({MUELLER.name: (SIDES, values)}), False
    _refuse_foreign(text, block.shape[1])
    if not values.size:
        raise _describe_absence(text)
    counted = [float(match[1]) if (match := _COUNTED.fullmatch(word)) else np.nan for word in block.headings]
    names, top = list(elements.NAMES), values[0].tolist()
    numbered = len(values) > 1 and (is_numbering(top) or (len(top) > 16 and is_numbering(top[-16:])))
    if len(values) > 1 and set(top[-16:]) in _PLACES:
        names, values = [f"m{place:02.0f}" for place in top[-16:]], values[1:]
    elif numbered:
        values = values[1:]
    columns = {}
    if np.isnan((counted or top)[0]) and (numbered or counted) and values.shape[1] in (5, 18):
        index, values = values[:, 0], values[:, 1:]  # as pandas and R write it
        if not is_row_counter(index):
            columns["index"] = Column(index)
    if values.shape == (4, 4):
        return xr.Dataset({MUELLER.name: (SIDES, values)}), numbered
    width, headed = values.shape[1], block.headings and not is_numbering(counted)
    if not headed and width in (16, 17) and _starts_with_axis(values) == (width == 17):
        if width == 17:
            name, unit = parse_heading(axis)
            columns[name if name and name not in RESERVED else "column_1"] = Column(values[:, 0], unit)
        return from_rows(names, values[:, -16:], columns), numbered
    if width < elements.SEVERAL:
        raise _describe_absence(text)
    raise NoMatrixError(
        f"Cannot tell which of the {block.shape[1]} columns of {text.name!r} hold the Mueller matrix. {_REMEDY}"
    )


def _explain_failure(text: Text, options: ReadOptions, error: MuellerError) -> MuellerError:
    """Return the error for a file that is no block of numbers. Only one that is shaped like matrices is damaged."""
    if not _is_shaped_like_matrices(text, options) or _names_elements_by_row(text):
        return _describe_absence(text)
    return MuellerError(f"{error} If the file has more than Mueller matrices, name their columns M11 to M44.")


def _is_shaped_like_matrices(text: Text, options: ReadOptions) -> bool:
    """Return True if most lines are about sixteen numbers, or if the file is about four lines of four."""
    lines = [line for line in text.lines if not line.is_comment]
    is_short = len(lines) <= _FEW_LINES
    for delimiter in options.delimiter or dialect.DELIMITERS:
        counts = []
        for line in lines if is_short else dialect.sample(lines):
            cells = [cell for cell in dialect.split(line.text[:1000], delimiter) if cell]
            if cells and is_number(cells[0]):
                counts.append(sum(map(is_number, cells)))
        if 2 * sum(count in (16, 17, 18) for count in counts) > len(counts):
            return True
        if is_short and counts.count(4) >= 3 and len(counts) <= 4:
            return True
    return False


def _names_elements_by_row(text: Text) -> bool:
    """Return True if the table is transposed: the names of the elements run down its first column."""
    matches = (_FIRST_CELL.match(line.text) for line in text.lines[:_FEW_LINES])
    families = elements.families(unadorned(match[1]) for match in matches if match)
    return any(prefix in ("m", "mm") and len(names) >= elements.SEVERAL for prefix, names in families.items())


def _describe_absence(text: Text) -> NoMatrixError:
    start = f"Found no Mueller matrix in {text.name!r}"
    if _names_elements_by_row(text):
        return NoMatrixError(
            f"{start}: it has a row for each element. Transpose it, so that each has a column."
        )
    if any(EXPANSION.search(line.text) for line in text.lines):
        return NoMatrixError(
            f"{start}: expansion coefficients are none. Export the table against the angle too."
        )
    return NoMatrixError(
        f"{start}: no line names its elements, and the file is neither 4 × 4 numbers nor rows of sixteen. "
        f"Are the elements among its columns? {_REMEDY}"
    )


def _refuse_four_columns(text: Text, headings: list[str], values: np.ndarray) -> None:
    """Refuse a table that has four rows and columns by chance, as its first column shows by being an axis."""
    if dialect.filled(headings) != 4 or any(map(is_number, headings)):
        return
    is_axis = parse_heading(headings[0])[0] in set(AXES) - {"sample", "row", "col"}
    if is_axis and runs_one_way(values[:, 0]):
        raise NoMatrixError(
            f"The columns of {text.name!r} are {format_names(headings[:4])}, and no Mueller matrix. If its 4 × 4 "
            "numbers are one, start the line above them with #."
        )


def _refuse_foreign(text: Text, width: int) -> None:
    """A header, also one in a comment, may say that the columns are something else."""
    for line in text.lines[:20]:
        for headings in (headings_of(line, mark) for mark in dialect.DELIMITERS if len(line.text) < 1000):
            if len(headings) >= width - 1 > 8 and are_foreign(headings):
                raise NoMatrixError(
                    f"{text.name!r}, line {line.number}: the columns are {format_names(headings, most=4)}, and no "
                    "Mueller matrix. Export the matrix itself."
                )


def _starts_with_axis(values: np.ndarray) -> bool:
    """Whether the first column runs one way, and cannot be the first element, which bounds all others."""
    first, rest = values[:, 0], np.abs(np.nan_to_num(values[:, 1:], posinf=0, neginf=0))
    one_way = runs_one_way(first)
    if values.shape[1] == 17:
        return bool(one_way and np.mean(rest[:, 0] >= 0.8 * rest.max(axis=1)) > 0.5)
    return bool(one_way and len(first) > 1 and rest.max() < 2 and np.abs(first).max() > 10)
