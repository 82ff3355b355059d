"""The pixels of a TIFF file as one lazy array, with checks for the damage that tifffile would read past.

A TIFF file is a chain of pages. Each page has a directory of tags, which ends with the offset of the next page.
Its pixels are stored in segments: strips of rows, or tiles. tifffile names each axis by a letter: Y and X for the
rows and columns, S for the samples of a pixel, and Q for an axis of unknown meaning.
"""

from __future__ import annotations

import json
import logging
import re
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise, product
from math import prod
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from xr_mueller._compat.xarray import LazyReadable, SliceKey, key_to_ranges
from xr_mueller._errors import MuellerImportError, is_positive_int, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io import checks
from xr_mueller._io.arrays import (
    ContiguousArray,
    check_data_size,
    check_not_truncated,
    check_sizes,
    wrap_read_errors,
)
from xr_mueller._io.reader import import_optional

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffFrame, TiffPage

# The values of the tags Compression and Predictor that mean "none".
_NO_COMPRESSION = 1
_NO_PREDICTOR = 1
_LERC_COMPRESSION = 34887
# The tags of a page may refer to values anywhere in the file. fsspec's default cache holds only one stretch of a
# remote file, and would fetch megabytes again for each page. This cache keeps the last 32 blocks.
_REMOTE_CACHE_OPTIONS = {"cache_type": "blockcache", "block_size": 2**21}


class TiffImage(NamedTuple):
    """All the pages of a file as one array, in the order that the file's description gives."""

    array: LazyReadable
    # tifffile's letter for each axis of `array`.
    axes: str
    # In the order of `array`, without thumbnails, overviews and masks.
    pages: list[TiffPage]
    # GDAL's mask, which is 0 where there is no data.
    mask: LazyReadable | None


@contextmanager
def open_tifffile(path: FsPath) -> Iterator[TiffFile]:
    """Open a file with tifffile. If tifffile logs an error and continues with less data, raise after the block.

    Logging may be turned off, so `read_image_layout` also checks for a truncated file by itself.
    """
    tifffile = import_optional("tifffile", f"Reading {path.quoted_name}")
    this_thread = threading.get_ident()
    errors = []

    def intercept(record: logging.LogRecord) -> bool:
        """Keep the errors of this thread, and let only the records of other threads through."""
        if record.thread != this_thread:
            return True
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage().rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        with (
            wrap_read_errors(path),
            path.open(**_REMOTE_CACHE_OPTIONS) as file,
            tifffile.TiffFile(file) as tiff,
        ):
            yield tiff
            if errors:
                raise ValueError(errors[0])
    finally:
        logger.removeFilter(intercept)


def read_image_layout(tiff: TiffFile, path: FsPath) -> TiffImage:
    """Check all pages of a file, and return them as one lazy array."""
    full_size_pages = [page for page in _list_pages(tiff) if not page.is_reduced]
    pages = [page for page in full_size_pages if not page.is_mask]
    if not pages:
        raise ValueError("it has no pages")
    if _read_directory(tiff, tiff.pages[-1]).next_offset:
        raise ValueError(f"it ends after page {len(tiff.pages)}, which points to another")
    for page in full_size_pages:
        _check_page(tiff, page, path.display_name)
    shapes = {name_page(path, page): page.shape for page in pages}
    check_sizes(
        shapes, "pages", "A Mueller image or a stack of frames has pages of one size. Save only those."
    )
    _check_description(tiff, pages)

    first = pages[0]
    if tiff.is_ome:
        pages = _sort_by_ome_description(tiff, pages)
    array, axes = _combine_pages(tiff, path, pages, first)
    _check_codec(tiff, first, path.display_name)

    image_shape = (first.imagelength, first.imagewidth)
    masks = [page for page in full_size_pages if page.is_mask and page.shape == image_shape]
    return TiffImage(array, axes, pages, PageStack(path, masks, ()) if len(masks) == 1 else None)


def name_page(path: FsPath, page: TiffPage) -> str:
    """Return the name of a page for messages."""
    return f"{path.display_name}, page {page.index + 1}"


class PageStack:
    """A lazy array of pages of one shape, arranged along leading axes of shape `stack_shape`.

    A read decodes only the strips or tiles that it needs.
    """

    def __init__(self, path: FsPath, pages: list[TiffPage], stack_shape: tuple[int, ...]) -> None:
        first = pages[0].keyframe
        self.path = path
        self.page_indices = np.reshape([page.index for page in pages], stack_shape)
        self.shape = (*stack_shape, *first.shape)
        self.dtype = np.result_type(*{page.keyframe.dtype for page in pages})
        segment_sizes = dict(zip("YX", get_segment_shape(first), strict=True))
        self.chunks = (1,) * len(stack_shape) + tuple(segment_sizes.get(axis, 1) for axis in first.axes)

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        stack_ndim = self.page_indices.ndim
        indices = np.asarray(self.page_indices[key[:stack_ndim]])
        blocks = []
        with open_tifffile(self.path) as tiff:
            for index in indices.ravel():
                page = cast("TiffPage", tiff.pages[int(index)])
                # The file may have been truncated since it was opened.
                _check_page(tiff, page, self.path.display_name)
                blocks.append(_read_from_page(tiff, page, key[stack_ndim:]))
        return np.stack(blocks).reshape(*indices.shape, *blocks[0].shape)


def get_segment_shape(page: TiffPage) -> tuple[int, int]:
    """Return the rows and columns of one tile or strip."""
    return page.tilelength or page.rowsperstrip, page.tilewidth or page.imagewidth


def _read_from_page(tiff: TiffFile, page: TiffPage, key: SliceKey) -> np.ndarray:
    """Read part of a page. `key` has a slice for each of `page.axes`."""
    if page.axes == "YX":
        return _read_window(tiff, page, key, plane=0)[..., 0]
    if page.axes == "YXS":
        return _read_window(tiff, page, key[:2], plane=0)[..., key[2]]
    if page.axes == "SYX":
        planes = range(page.shape[0])[key[0]]
        return np.stack([_read_window(tiff, page, key[1:], plane)[..., 0] for plane in planes])
    return page.asarray(maxworkers=1)[key]


def _read_window(tiff: TiffFile, page: TiffPage, key: SliceKey, plane: int) -> np.ndarray:
    """Read the rows and columns in `key`. The result has a third axis, for the samples that are stored together.

    If each sample is stored in a plane of its own, `plane` is the sample to read.
    """
    image_shape = (page.imagelength, page.imagewidth)
    rows, columns = key_to_ranges(key, image_shape)
    height, width = get_segment_shape(page)
    segments_down, segments_across = checks.count_chunks(image_shape, (height, width))
    segment_rows = range(rows[0] // height, rows[-1] // height + 1)
    segment_columns = range(columns[0] // width, columns[-1] // width + 1)

    block = np.empty((len(segment_rows) * height, len(segment_columns) * width, page.shaped[-1]), page.dtype)
    for (i, segment_row), (j, segment_column) in product(enumerate(segment_rows), enumerate(segment_columns)):
        index = (plane * segments_down + segment_row) * segments_across + segment_column
        target = block[i * height :, j * width :]
        if page.databytecounts[index]:
            segment = _decode_segment(tiff, page, index)[0]
            target[: segment.shape[0], : segment.shape[1]] = segment
        else:  # GDAL leaves out a segment that has no data
            target[:height, :width] = page.nodata
    window = block[rows[0] % height :: rows.step, columns[0] % width :: columns.step]
    return window[: len(rows), : len(columns)]


def _decode_segment(tiff: TiffFile, page: TiffPage, index: int) -> np.ndarray:
    """Read one strip or tile. The result has the axes (depth, rows, columns, samples)."""
    tiff.filehandle.seek(page.dataoffsets[index])
    data = tiff.filehandle.read(page.databytecounts[index])
    segment, _, _ = page.decode(data, index, jpegtables=page.jpegtables)
    assert segment is not None  # it is None only if no data is passed
    if page.compression == _LERC_COMPRESSION and segment.dtype.kind == "f":
        return _decode_lerc(data).reshape(segment.shape)
    return segment


def _decode_lerc(data: bytes) -> np.ndarray:
    """Decode floats with their NaN. LERC keeps those in masks, which tifffile does not apply."""
    import imagecodecs

    values, is_valid = imagecodecs.lerc_decode(data, masks=True)
    if is_valid is None:
        return values
    if is_valid.ndim == 3:  # each sample has its own mask, and is then stored as an image of its own
        return np.moveaxis(np.where(is_valid, values, np.nan), 0, -1)
    return np.where(is_valid[..., np.newaxis] if values.ndim == 3 else is_valid, values, np.nan)


def _list_pages(tiff: TiffFile) -> list[TiffPage]:
    """Return all pages. Raise if their chain forms a loop, which tifffile would follow for ever."""
    by_offset: dict[int, TiffPage] = {}
    for page in tiff.pages:
        if page.offset in by_offset:
            raise ValueError(f"page {len(by_offset)} points back to an earlier page")
        by_offset[page.offset] = cast("TiffPage", page)
    return list(by_offset.values())


def _sort_by_ome_description(tiff: TiffFile, pages: list[TiffPage]) -> list[TiffPage]:
    """Return the pages in the order of the planes of an OME image, if there are as many pages as planes."""
    series_pages = tiff.series[0].pages
    if len(series_pages) != len(pages):
        return pages
    indices = [None if page is None else page.index for page in series_pages]
    by_index: dict[int | None, TiffPage] = {page.index: page for page in pages}
    if set(indices) != by_index.keys():
        raise ValueError("its OME description does not give each plane a page")
    return [by_index[index] for index in indices]


def _combine_pages(
    tiff: TiffFile, path: FsPath, pages: list[TiffPage], first: TiffPage
) -> tuple[LazyReadable, str]:
    """Return the pages as one lazy array, and the letters of its axes. `first` comes first in the file."""
    series = tiff.series[0]
    if _is_contiguous(tiff, pages):
        assert series.dataoffset is not None
        check_not_truncated(path.display_name, series.dataoffset + series.nbytes, tiff.filehandle.size)
        return ContiguousArray(
            path, series.dataoffset, series.shape, series.dtype.newbyteorder(tiff.byteorder)
        ), series.axes
    if series.size == len(pages) * first.size and series.shape[-first.ndim :] == first.shape:
        return PageStack(path, pages, series.shape[: -first.ndim]), series.axes
    # The description does not cover all pages, so they form a plain stack.
    if len(pages) > 1:
        return PageStack(path, pages, (len(pages),)), "Q" + first.axes
    return PageStack(path, pages, ()), first.axes


def _is_contiguous(tiff: TiffFile, pages: list[TiffPage]) -> bool:
    """Return True if the values of all pages lie one after another, uncompressed, as in a numpy array."""
    is_in_order = all(earlier.index < later.index for earlier, later in pairwise(pages))
    return (
        is_in_order
        and all(pages[0].databytecounts)
        and len(tiff.series) == 1
        and tiff.series[0].dataoffset is not None
        and pages[0].is_final
    )


class _Directory(NamedTuple):
    """What a file states about the directory of a page."""

    tag_count: int
    # The offset of the next page, or 0 after the last page.
    next_offset: int


def _read_directory(tiff: TiffFile, page: TiffPage | TiffFrame) -> _Directory:
    file, layout = tiff.filehandle, tiff.tiff
    file.seek(page.offset)
    (tag_count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    file.seek(page.offset + layout.tagnosize + tag_count * layout.tagsize)
    (next_offset,) = struct.unpack(layout.offsetformat, file.read(layout.offsetsize))
    return _Directory(tag_count, next_offset)


def _check_description(tiff: TiffFile, pages: list[TiffPage]) -> None:
    """Raise if the file's description has no valid shape, or describes more values than the file has."""
    if not tiff.series or not all(map(is_positive_int, tiff.series[0].shape)):
        raise ValueError("its description gives no valid shape")
    first = pages[0]
    stated_size = _count_stated_values(tiff, first)
    actual_size = len(pages) * first.size
    if _is_contiguous(tiff, pages):  # such a file may have a directory for only its first page
        actual_size = max(actual_size, tiff.series[0].size)
    if stated_size > actual_size:
        raise ValueError(
            f"its header describes {stated_size // first.size} pages, and there are {len(pages)}"
        )


def _count_stated_values(tiff: TiffFile, first: TiffPage) -> float:
    """Return the number of values that ImageJ, OME or tifffile meant to write to this file."""
    image_count = (tiff.imagej_metadata or {}).get("images", 0)
    if not isinstance(image_count, int | float):
        raise ValueError("its description gives no valid number of images")
    sizes = [image_count * first.size]
    description = first.shaped_description  # tifffile's own
    if description and description.startswith("{"):
        shape = json.loads(description).get("shape")
        if not isinstance(shape, list) or not all(map(is_positive_int, shape)):
            raise ValueError("its description gives no valid shape")
        sizes.append(prod(shape))
    if tiff.is_ome:
        file_names = set(re.findall('FileName="(.*?)"', tiff.ome_metadata or ""))
        if len(file_names) < 2:  # otherwise some planes are in other files
            sizes.append(tiff.series[0].size)
    return max(sizes)


def _check_page(tiff: TiffFile, page: TiffPage, name: str) -> None:
    """Raise if a page lacks tags or data. tifffile drops a tag that it cannot read, and takes missing data as 0."""
    if len(page.tags) < _read_directory(tiff, page).tag_count:
        raise ValueError(f"page {page.index + 1} lacks some of its tags")
    _check_layout_tags(page)
    counts = page.databytecounts
    segments = list(zip(page.dataoffsets, counts, strict=True))
    # A segment that was left out on purpose has neither an offset nor a size.
    are_consistent = all(bool(offset) == bool(count) for offset, count in segments)
    if page.dtype is None or len(counts) != prod(page.chunked) or not are_consistent:
        raise ValueError(f"page {page.index + 1} lacks data that its header describes")
    check_not_truncated(name, max(offset + count for offset, count in segments), tiff.filehandle.size)

    if all(counts):
        stated_bytes = max(page.size, prod(page.chunks)) * page.bitspersample // 8
        is_compressed = page.compression != _NO_COMPRESSION
        check_data_size(name, stated_bytes, min(stated_bytes, sum(counts)), compressed=is_compressed)
    else:
        segment_bytes = prod(page.chunks) * page.bitspersample // 8
        hint = "Save it in smaller ones."
        checks.check_limit(
            f"A strip or tile of {quote_path(name)}",
            segment_bytes,
            checks.MAX_SPARSE_TILE_BYTES,
            "bytes",
            hint,
        )


def _check_layout_tags(page: TiffPage) -> None:
    """Raise if a tag has the wrong type or count. tifffile passes such a tag on as text, a float or a tuple."""
    sizes = (page.imagelength, page.imagewidth, page.imagedepth, page.samplesperpixel, page.bitspersample)
    if not all(map(is_positive_int, (*sizes, *get_segment_shape(page)))):
        raise ValueError(f"page {page.index + 1} gives no valid size or bit depth")
    offsets, counts = page.dataoffsets, page.databytecounts
    has_segments = len(offsets) == len(counts) > 0
    if not (has_segments and isinstance(offsets[0], Integral) and isinstance(counts[0], Integral)):
        raise ValueError(f"page {page.index + 1} does not say where its data is")


def _check_codec(tiff: TiffFile, page: TiffPage, name: str) -> None:
    """Decode one segment of a compressed page, so that a missing codec is reported when the file is opened."""
    index = next((index for index, count in enumerate(page.databytecounts) if count), None)
    if index is None or (page.compression == _NO_COMPRESSION and page.predictor == _NO_PREDICTOR):
        return
    try:
        _decode_segment(tiff, page, index)
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error) and not isinstance(error, ImportError):
            raise
        raise MuellerImportError(
            f"The compression of {quote_path(name)} needs imagecodecs. Install it: pip install imagecodecs"
        ) from error
