"""The pixels of a TIFF file, checked where tifffile would read on through damage."""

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
from typing import Any, NamedTuple

import numpy as np

from xr_mueller._compat.xarray import Key, LazyReadable, spans
from xr_mueller._errors import MuellerImportError, is_positive_int
from xr_mueller._fs.path import FsPath
from xr_mueller._io import checks
from xr_mueller._io.arrays import Raw, check_claim, check_sizes, wrap_read_errors
from xr_mueller._io.reader import import_optional


@contextmanager
def opened(place: FsPath) -> Iterator[Any]:
    """Open the file. Where tifffile would log the damage and carry on with less, stop.

    The log may be off, so what shows that a file was cut is checked apart from it.
    """
    tifffile = import_optional("tifffile", f"Reading {place.name!r}")
    thread, complaints = threading.get_ident(), []

    def catch(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            complaints.append(record.getMessage().rpartition("> ")[2])
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(catch)
    try:
        with wrap_read_errors(place), place.open() as file, tifffile.TiffFile(file) as tiff:
            yield tiff
            if complaints:
                raise ValueError(complaints[0])
    finally:
        logger.removeFilter(catch)


class Pages:
    """Pages of one shape along the axes `lead`. Only the strips or tiles that are asked for are decoded."""

    def __init__(self, place: FsPath, pages: list[Any], lead: tuple[int, ...]) -> None:
        first = pages[0].keyframe
        self.place, self.numbers = place, np.reshape([page.index for page in pages], lead)
        self.shape = (*lead, *first.shape)
        self.dtype = np.result_type(*{page.keyframe.dtype for page in pages})
        piece = {"Y": first.tilelength or first.rowsperstrip, "X": first.tilewidth or first.imagewidth}
        self.chunks = (1,) * len(lead) + tuple(piece.get(axis, 1) for axis in first.axes)

    def __getitem__(self, key: Key) -> np.ndarray:
        lead = self.numbers.ndim
        numbers = np.asarray(self.numbers[key[:lead]])
        with opened(self.place) as tiff:
            blocks = [self._read(tiff, tiff.pages[int(number)], key[lead:]) for number in numbers.ravel()]
        return np.stack(blocks).reshape(*numbers.shape, *blocks[0].shape)

    def _read(self, tiff: Any, page: Any, key: Key) -> np.ndarray:
        _check_page(tiff, page, self.place.name)  # it may have been cut since it was opened
        if page.axes == "YX":
            return self._window(tiff, page, key, 0)[..., 0]
        if page.axes == "YXS":
            return self._window(tiff, page, key[:2], 0)[..., key[2]]
        if page.axes == "SYX":
            return np.stack(
                [self._window(tiff, page, key[1:], k)[..., 0] for k in range(page.shape[0])[key[0]]]
            )
        return page.asarray(maxworkers=1)[key]

    def _window(self, tiff: Any, page: Any, key: Key, plane: int) -> np.ndarray:
        """Those rows and columns, with the samples that are stored together."""
        ys, xs = spans(key, (page.imagelength, page.imagewidth))
        height, width = page.tilelength or page.rowsperstrip, page.tilewidth or page.imagewidth
        down, across = (range(s[0] // n, s[-1] // n + 1) for s, n in ((ys, height), (xs, width)))
        block = np.empty((len(down) * height, len(across) * width, page.shaped[-1]), page.dtype)
        for (i, row), (j, column) in product(enumerate(down), enumerate(across)):
            index = (plane * -(-page.imagelength // height) + row) * -(-page.imagewidth // width) + column
            if not page.databytecounts[index]:  # GDAL leaves out a piece that has no data
                block[i * height :, j * width :][:height, :width] = page.nodata
                continue
            tiff.filehandle.seek(page.dataoffsets[index])
            data = tiff.filehandle.read(page.databytecounts[index])
            piece = page.decode(data, index, jpegtables=page.jpegtables)[0][0]
            block[i * height :, j * width :][: piece.shape[0], : piece.shape[1]] = piece
        return block[ys[0] % height :: ys.step, xs[0] % width :: xs.step][: len(ys), : len(xs)]


class Image(NamedTuple):
    """All the `pages` of a file as one array, in the order that its description gives. `axes` are tifffile's."""

    array: LazyReadable
    axes: str
    pages: list[Any]
    mask: LazyReadable | None  # GDAL's, which is 0 where there is no data


def image_of(tiff: Any, place: FsPath) -> Image:
    every = [page for page in _list_pages(tiff) if not page.is_reduced]  # without thumbnails and overviews
    pages = [page for page in every if not page.is_mask]
    if not pages:
        raise ValueError("it has no pages")
    if _directory(tiff, tiff.pages[-1])[1]:
        raise ValueError(f"it ends after page {len(tiff.pages)}, which points to another")
    for page in every:
        _check_page(tiff, page, place.name)
    shapes = {f"{place.name}, page {page.index + 1}": page.shape for page in pages}
    check_sizes(
        shapes, "pages", "A Mueller image or a stack of frames has pages of one size. Save only those."
    )
    if not tiff.series or not all(map(is_positive_int, tiff.series[0].shape)):
        raise ValueError("its description gives no valid shape")
    first, series = pages[0], tiff.series[0]
    if (stated := _stated_size(tiff, first)) > max(
        len(pages) * first.size, series.size * _is_raw(tiff, pages)
    ):
        raise ValueError(f"its header describes {stated // first.size} pages, and there are {len(pages)}")
    if tiff.is_ome and len(series.pages) == len(pages):
        mapped = list(series.pages)
        by_index = {page.index: page for page in pages}
        if None in mapped or {page.index for page in mapped} != by_index.keys():
            raise ValueError("its OME description does not give each plane a page")
        pages = [by_index[page.index] for page in mapped]
    array: LazyReadable
    if _is_raw(tiff, pages):
        end = series.dataoffset + series.nbytes
        check_claim(place.name, end, min(end, tiff.filehandle.size))
        array = Raw(place, series.dataoffset, series.shape, series.dtype.newbyteorder(tiff.byteorder))
        axes = series.axes
    elif series.size == len(pages) * first.size and series.shape[-first.ndim :] == first.shape:
        array, axes = Pages(place, pages, series.shape[: -first.ndim]), series.axes
    else:
        lead = (len(pages),) if len(pages) > 1 else ()
        array, axes = Pages(place, pages, lead), "Q" * len(lead) + first.axes
    _check_codec(tiff, first, place.name)
    masks = [page for page in every if page.is_mask and page.shape == (first.imagelength, first.imagewidth)]
    return Image(array, axes, pages, Pages(place, masks, ()) if len(masks) == 1 else None)


def _list_pages(tiff: Any) -> list[Any]:
    """Each page points to the next. tifffile would follow a circle of them for ever."""
    by_offset: dict[int, Any] = {}
    for page in tiff.pages:
        if page.offset in by_offset:
            raise ValueError(f"page {len(by_offset)} points back to an earlier page")
        by_offset[page.offset] = page
    return list(by_offset.values())


def _is_raw(tiff: Any, pages: list[Any]) -> bool:
    """Whether the values lie one after another, as numpy has them."""
    in_order = all(a.index < b.index for a, b in pairwise(pages)) and all(pages[0].databytecounts)
    return len(tiff.series) == 1 and in_order and tiff.series[0].dataoffset is not None and pages[0].is_final


def _directory(tiff: Any, page: Any) -> tuple[int, int]:
    """How many tags the file states for a page, and the offset of the next page: 0 after the last."""
    file, layout = tiff.filehandle, tiff.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    file.seek(page.offset + layout.tagnosize + count * layout.tagsize)
    return count, struct.unpack(layout.offsetformat, file.read(layout.offsetsize))[0]


def _stated_size(tiff: Any, first: Any) -> int:
    """The number of values that ImageJ, OME or tifffile meant to write to this file."""
    images = (tiff.imagej_metadata or {}).get("images", 0)
    if not isinstance(images, int | float):
        raise ValueError("its description gives no valid number of images")
    sizes = [images * first.size]
    if first.is_shaped and first.shaped_description.startswith("{"):
        shape = json.loads(first.shaped_description).get("shape")
        if not isinstance(shape, list) or not all(map(is_positive_int, shape)):
            raise ValueError("its description gives no valid shape")
        sizes.append(prod(shape))
    if tiff.is_ome and len(set(re.findall('FileName="(.*?)"', tiff.ome_metadata))) < 2:
        sizes.append(tiff.series[0].size)
    return max(sizes)


def _check_page(tiff: Any, page: Any, name: str) -> None:
    """tifffile leaves out a tag that it cannot read, and fills with zeros the data that is not there."""
    if len(page.tags) < _directory(tiff, page)[0]:
        raise ValueError(f"page {page.index + 1} lacks some of its tags")
    _check_layout_tags(page)
    size, counts = tiff.filehandle.size, page.databytecounts
    # A piece that was left out on purpose has neither a place nor a length.
    whole = all(bool(offset) == bool(count) for offset, count in zip(page.dataoffsets, counts, strict=True))
    if page.dtype is None or len(counts) != prod(page.chunked) or not whole:
        raise ValueError(f"page {page.index + 1} lacks data that its header describes")
    end = max(offset + count for offset, count in zip(page.dataoffsets, counts, strict=True))
    check_claim(name, end, min(end, size))
    claimed = max(page.size, prod(page.chunks)) * page.bitspersample // 8
    if all(counts):
        check_claim(name, claimed, min(claimed, sum(counts)), compressed=page.compression != 1)
    else:
        piece = prod(page.chunks) * page.bitspersample // 8
        checks.check(
            f"A strip or tile of {name!r}", piece, checks.SPARSE_BYTES, "bytes", "Save it in smaller ones."
        )


def _check_layout_tags(page: Any) -> None:
    """tifffile passes on a tag of the wrong type or count as text, a float or a tuple."""
    sizes = (page.imagelength, page.imagewidth, page.imagedepth, page.samplesperpixel, page.bitspersample)
    piece = (page.tilelength or page.rowsperstrip, page.tilewidth or page.imagewidth)
    if not all(map(is_positive_int, (*sizes, *piece))):
        raise ValueError(f"page {page.index + 1} gives no valid size or bit depth")
    offsets, counts = page.dataoffsets, page.databytecounts
    if not len(offsets) == len(counts) > 0 or not all(
        isinstance(tag[0], Integral) for tag in (offsets, counts)
    ):
        raise ValueError(f"page {page.index + 1} does not say where its data is")


def _check_codec(tiff: Any, page: Any, name: str) -> None:
    index = next((k for k, count in enumerate(page.databytecounts) if count), None)
    if index is None or (page.compression == 1 and page.predictor == 1):
        return
    tiff.filehandle.seek(page.dataoffsets[index])
    try:
        page.decode(tiff.filehandle.read(page.databytecounts[index]), index, jpegtables=page.jpegtables)
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error) and not isinstance(error, ImportError):
            raise
        raise MuellerImportError(
            f"The compression of {name!r} needs imagecodecs. Install it: pip install imagecodecs"
        ) from error
