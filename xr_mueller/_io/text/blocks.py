"""Read a block of numbers without column names: the image of one element, or a table without a header.

A block may have any of these parts around its numbers::

    Sample 7, element M12       titles
    3,4                         the numbers of rows and columns that follow, in either order
    ,0.0,0.5,1.0                margins: a first row and a first column that hold the coordinates
    0.0,0.11,0.12,0.13,,
    0.5,0.21,0.22,0.23,,
    ,,,,,                       padding: empty rows and columns at the end, as a spreadsheet saves them

`read_block` handles the titles and the sizes. Margins and padding can be told from data only by comparing the
images of all elements, which `find_image_window` does.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xr_mueller._compat.xarray import SliceKey
from xr_mueller._io.arrays import check_sizes
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text.cells import Cells, Rows, select_data_rows
from xr_mueller._io.text.lines import Line, Text
from xr_mueller._io.text.tokenize import (
    count_used_cells,
    find_usual_width,
    is_blank_row,
    is_number,
    split_cells,
    strip_trailing_comment,
)

_MAX_SIZE_DIGITS = 19  # of a stated size


class NumberBlock(NamedTuple):
    """The numbers of a file without column names."""

    values: np.ndarray  # every cell, including the margins and the padding
    shape: tuple[int, int]  # of `values` without the padding
    headings: list[str]  # the cells of the first title that has a cell for each column, or an empty list
    titles: list[Line]  # the lines above the numbers
    first_line: Line  # of the numbers


def read_block(text: Text, options: ReadOptions) -> NumberBlock:
    """Parse all rows below the titles as numbers. Raise for a bad cell, a ragged row, or a wrong stated size."""
    lines, delimiter = select_data_rows(text, text.lines, options)
    filled_lines = [line for line in lines if not is_blank_row(line, delimiter)]
    width = find_usual_width(filled_lines, delimiter) if filled_lines else 0
    titles, lines = _split_off_titles(lines, filled_lines, delimiter, width)
    if filled_lines:  # a few stray delimiters are a blank line, but a full set is a row of empty cells
        lines = [
            line
            for line in lines
            if not is_blank_row(line, delimiter) or line.text.count(delimiter) >= width - 1
        ]
    stated_sizes = _parse_stated_sizes(lines, delimiter, width)
    number_lines = lines[1:] if stated_sizes else lines
    cells = Cells(text, Rows(number_lines, delimiter), options)
    values = cells.read_numbers(range(cells.width))
    shape = _find_unpadded_shape(cells, values)
    if stated_sizes and sorted(shape) != stated_sizes:
        text.fail(
            lines[0].number,
            f"the size is given as {stated_sizes[0]} by {stated_sizes[1]}, but the file has {shape[0]} rows of "
            f"{shape[1]}. Copy it again or, if that line is not a size, start it with #.",
        )
    return NumberBlock(values, shape, _find_headings(titles, delimiter, shape[1]), titles, number_lines[0])


def find_image_window(blocks: Mapping[str, NumberBlock]) -> SliceKey:
    """Return the slices of rows and columns that leave out the margins and the padding of all element images.

    `blocks` has the images by the names of their files. Raise if the sizes of the images differ.
    """
    # An empty last row or column is padding only if it is empty in every file.
    shape = np.max([block.shape for block in blocks.values()], axis=0)
    check_sizes({name: tuple(np.minimum(block.values.shape, shape)) for name, block in blocks.items()})
    height, width = shape
    images = [block.values[:height, :width] for block in blocks.values()]
    top = 1 if _first_row_is_margin(images) else 0
    left = 1 if _first_row_is_margin([image.T for image in images]) else 0
    return slice(top, height), slice(left, width)


def read_margin_coords(block: NumberBlock, window: SliceKey) -> dict[str, np.ndarray]:
    """Return the coordinates `y` and `x` from the margins that `window` leaves out, if there are any."""
    rows, columns = window
    coords = {}
    if columns.start:
        coords["y"] = block.values[rows, 0].copy()
    if rows.start:
        coords["x"] = block.values[0, columns].copy()
    return coords


def is_strictly_monotonic(values: np.ndarray) -> bool:
    """Return True if the values rise throughout or fall throughout, as the values of an axis do."""
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _split_off_titles(
    lines: list[Line], filled_lines: list[Line], delimiter: str, width: int
) -> tuple[list[Line], list[Line]]:
    """Return the titles, and the lines below them. `filled_lines` are the `lines` that are not blank.

    Blank rows after a title are dropped. Without a title they stay, since they can be the top of a masked image.
    """
    titles = []
    for line in filled_lines:
        if not _is_title(line, delimiter, width):
            break
        titles.append(line)
    if not titles:
        return [], lines
    if len(titles) == len(filled_lines):
        return titles, []
    first_row = filled_lines[len(titles)]
    return titles, lines[lines.index(first_row) :]


def _is_title(line: Line, delimiter: str, width: int) -> bool:
    """Return True for a line such as "Exposure: 20 ms" above rows of `width` cells.

    A row with a damaged cell must not count as a title, because dropping it would shift the image.
    """
    cells = [cell for cell in split_cells(strip_trailing_comment(line.text, delimiter), delimiter) if cell]
    word_count = sum(not is_number(cell) for cell in cells)
    if word_count == 0:
        return False
    if word_count == 1 and len(cells) == width and width > 1:  # a whole row with one damaged cell
        return False
    if 2 * word_count > len(cells):
        return True
    starts_like_number = cells[0][0].isdigit() or is_number(cells[0])
    return not starts_like_number


def _find_headings(titles: list[Line], delimiter: str, width: int) -> list[str]:
    """Return the cells of the first title that has at least `width` cells, or an empty list."""
    for title in titles:
        cells = split_cells(title.text, delimiter)
        if count_used_cells(cells) >= width:
            return cells
    return []


def _parse_stated_sizes(lines: list[Line], delimiter: str, width: int) -> list[int]:
    """Return the two sizes that some programs write above an image, the smaller first, or an empty list.

    The first line states the sizes if it has just two whole numbers, and cannot be a row of `width` cells.
    """
    if len(lines) < 2 or width <= 2:
        return []
    first_line = lines[0].text
    words = first_line.replace(delimiter, " ").split()
    if len(words) != 2 or not all(word.isdecimal() and len(word) <= _MAX_SIZE_DIGITS for word in words):
        return []
    if first_line.count(delimiter) == width - 1:  # a row whose other cells are empty
        return []
    return sorted(map(int, words))


def _find_unpadded_shape(cells: Cells, values: np.ndarray) -> tuple[int, int]:
    """Return the shape of `values` without the empty rows and columns at its end. A written "NaN" is not empty.

    A masked image has an empty border on all sides, which is not padding. So the empty rows at the end stay if the
    first row is empty too, and as many empty columns stay at the end as there are at the start.
    """
    height, width = values.shape
    if cells.delimiter == " ":  # blanks cannot separate empty cells
        return height, width
    if not (np.isnan(values[-1]).all() or np.isnan(values[:, -1]).all()):
        return height, width
    used_lengths = [count_used_cells(row.split(cells.delimiter)) for row in cells.row_texts]
    if used_lengths[0]:
        height = max(index + 1 for index, length in enumerate(used_lengths) if length)
    empty_columns_at_start = min(len(row) - len(row.lstrip(cells.delimiter)) for row in cells.row_texts)
    return height, min(width, max(used_lengths) + empty_columns_at_start)


def _first_row_is_margin(images: list[np.ndarray]) -> bool:
    """Return True if the first row of the images only labels the columns, as pandas and spreadsheets write it.

    Such a row rises or falls throughout, after an empty corner cell if there is one. It is the same in all images,
    while the images as a whole differ.
    """
    reference = images[0]
    first_row = reference[0]
    labels = first_row[1:] if np.isnan(first_row[0]) else first_row
    if len(reference) < 2 or len(labels) < 2 or not is_strictly_monotonic(labels):
        return False
    if not all(np.array_equal(image[0], first_row, equal_nan=True) for image in images):
        return False
    return not all(np.array_equal(image, reference, equal_nan=True) for image in images)
