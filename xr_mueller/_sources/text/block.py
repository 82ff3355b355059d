"""A block of numbers without column names: an image, or a bare table."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xr_mueller._compat.xarray import Key
from xr_mueller._sources.options import Options
from xr_mueller._sources.stored import check_sizes
from xr_mueller._sources.text import dialect
from xr_mueller._sources.text.cells import Cells, data_lines, is_blank
from xr_mueller._sources.text.lines import Line, Text
from xr_mueller._sources.text.numbers import is_number


class Block(NamedTuple):
    """`values` has every cell. `shape` leaves out the empty rows and columns that pad its end."""

    values: np.ndarray
    shape: tuple[int, int]
    headings: list[str]  # of a title that has as many words as there are columns
    titles: list[Line]  # the lines above the numbers
    first_line: Line  # of the numbers


def read_block(text: Text, options: Options) -> Block:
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
