"""TIFF files: sixteen pages, or one image of a folder."""

import json
import logging
import re
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from math import prod
from typing import Any

import numpy as np

from xr_mueller._errors import MuellerError
from xr_mueller._places.place import Place
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Arrays, Format, optional
from xr_mueller._sources.stored import Key, Raw, Stored, check_claim, check_sizes, described, reading, spans

_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_AXES = {"Y": "y", "X": "x", "T": "time"}


@contextmanager
def _opened(place: Place) -> Iterator[Any]:
    """Open the file. Where tifffile would log the damage and carry on with less, stop.

    The log may be off, so what shows that a file was cut is checked apart from it.
    """
    tifffile = optional("tifffile", f"Reading {place.name!r}")
    thread, complaints = threading.get_ident(), []

    def catch(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            complaints.append(record.getMessage().rpartition("> ")[2])
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(catch)
    try:
        with reading(place), place.open() as file, tifffile.TiffFile(file) as tiff:
            yield tiff
            if complaints:
                raise ValueError(complaints[0])
    finally:
        logger.removeFilter(catch)


class _Pages:
    """Pages of one shape along the axes `lead`. Only the strips or tiles that are asked for are decoded."""

    def __init__(self, place: Place, pages: list[Any], lead: tuple[int, ...]) -> None:
        first = pages[0].keyframe
        self.place, self.numbers = place, np.reshape([page.index for page in pages], lead)
        self.shape = (*lead, *first.shape)
        self.dtype = np.result_type(*{page.keyframe.dtype for page in pages})
        piece = {"Y": first.tilelength or first.rowsperstrip, "X": first.tilewidth or first.imagewidth}
        self.chunks = (1,) * len(lead) + tuple(piece.get(axis, 1) for axis in first.axes)

    def __getitem__(self, key: Key) -> np.ndarray:
        lead = self.numbers.ndim
        numbers = np.asarray(self.numbers[key[:lead]])
        with _opened(self.place) as tiff:
            blocks = [self._read(tiff, tiff.pages[int(number)], key[lead:]) for number in numbers.ravel()]
        return np.stack(blocks).reshape(*numbers.shape, *blocks[0].shape)

    def _read(self, tiff: Any, page: Any, key: Key) -> np.ndarray:
        _check_page(tiff, page, self.place.name)  # it may have been cut since it was opened
        if page.axes != "YX":
            return page.asarray(maxworkers=1)[key]
        ys, xs = spans(key, page.shape)
        height, width = page.tilelength or page.rowsperstrip, page.tilewidth or page.imagewidth
        down, across = (range(s[0] // n, s[-1] // n + 1) for s, n in ((ys, height), (xs, width)))
        block = np.empty((len(down) * height, len(across) * width), page.dtype)
        for (i, row), (j, column) in product(enumerate(down), enumerate(across)):
            index = row * -(-page.imagewidth // width) + column
            tiff.filehandle.seek(page.dataoffsets[index])
            data = tiff.filehandle.read(page.databytecounts[index])
            piece = page.decode(data, index, jpegtables=page.jpegtables)[0][0, :, :, 0]
            block[i * height :, j * width :][: piece.shape[0], : piece.shape[1]] = piece
        return block[ys[0] % height :: ys.step, xs[0] % width :: xs.step][: len(ys), : len(xs)]


def open_array(place: Place) -> tuple[Stored, dict[int, str], list[str]]:
    """All that the file holds as one array, the names of its axes, and the labels of its pages."""
    with _opened(place) as tiff:
        pages = [page for page in tiff.pages if not page.is_reduced]  # without thumbnails and overviews
        if not pages:
            raise ValueError("it has no pages")
        if _directory(tiff, tiff.pages[-1])[1]:
            raise ValueError(f"it ends after page {len(tiff.pages)}, which points to another")
        for page in pages:
            _check_page(tiff, page, place.name)
        check_sizes({f"{place.name}, page {page.index + 1}": page.shape for page in pages})
        labels = [page.tags.valueof("PageName") or page.description for page in pages]
        labels = (tiff.imagej_metadata or {}).get("Labels", labels)
        first, series = pages[0], tiff.series[0]
        lead = (len(pages),) if len(pages) > 1 else ()
        axes = "Q" * len(lead) + first.axes
        array: Stored
        if len(tiff.series) == 1 and series.dataoffset is not None and first.is_final:
            end = series.dataoffset + series.nbytes
            check_claim(place.name, end, min(end, tiff.filehandle.size))
            array = Raw(place, series.dataoffset, series.shape, series.dtype.newbyteorder(tiff.byteorder))
            axes = series.axes
        else:
            if series.size == len(pages) * first.size and series.shape[-first.ndim :] == first.shape:
                lead, axes = series.shape[: -first.ndim], series.axes
            array = _Pages(place, pages, lead)
        _check_codec(tiff, first, place.name)
        if (stated := _stated_size(tiff, first)) > prod(array.shape):
            raise ValueError(f"its header describes {stated // first.size} pages, and there are {len(pages)}")
    return array, {k: _AXES[axis] for k, axis in enumerate(axes) if axis in _AXES}, labels


def _directory(tiff: Any, page: Any) -> tuple[int, int]:
    """How many tags the file states for a page, and the offset of the next page: 0 after the last."""
    file, layout = tiff.filehandle, tiff.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    file.seek(page.offset + layout.tagnosize + count * layout.tagsize)
    return count, struct.unpack(layout.offsetformat, file.read(layout.offsetsize))[0]


def _stated_size(tiff: Any, first: Any) -> int:
    """The number of values that ImageJ, OME or tifffile meant to write to this file."""
    sizes = [(tiff.imagej_metadata or {}).get("images", 0) * first.size]
    if first.is_shaped and first.shaped_description.startswith("{"):
        sizes.append(prod(json.loads(first.shaped_description)["shape"]))
    if tiff.is_ome and len(set(re.findall('FileName="(.*?)"', tiff.ome_metadata))) < 2:
        sizes.append(tiff.series[0].size)
    return max(sizes)


def _check_page(tiff: Any, page: Any, name: str) -> None:
    """tifffile leaves out a tag that it cannot read, and fills with zeros the data that is not there."""
    if len(page.tags) < _directory(tiff, page)[0]:
        raise ValueError(f"page {page.index + 1} lacks some of its tags")
    size, counts = tiff.filehandle.size, page.databytecounts
    if page.dtype is None or len(counts) != prod(page.chunked) or not all((*counts, *page.dataoffsets)):
        raise ValueError(f"page {page.index + 1} lacks data that its header describes")
    end = max(offset + count for offset, count in zip(page.dataoffsets, counts, strict=True))
    check_claim(name, end, min(end, size))
    claimed = max(page.size, prod(page.chunks)) * page.bitspersample // 8
    check_claim(name, claimed, min(claimed, sum(counts)), compressed=page.compression != 1)


def _check_codec(tiff: Any, page: Any, name: str) -> None:
    if page.compression == 1 and page.predictor == 1:
        return
    tiff.filehandle.seek(page.dataoffsets[0])
    try:
        page.decode(tiff.filehandle.read(page.databytecounts[0]), 0, jpegtables=page.jpegtables)
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error) and not isinstance(error, ImportError):
            raise
        raise MuellerError(
            f"The compression of {name!r} needs imagecodecs. Install it: pip install imagecodecs"
        ) from error


def describe(place: Place, options: Options) -> Arrays:
    array, dims, labels = open_array(place)
    shape = array.shape
    lead, plain = shape[:-2], dims.get(len(shape) - 1) == "x"  # plain: one sample in a pixel
    others = [size for axis, size in enumerate(shape) if axis not in dims]
    if plain and lead in ((16,), (4, 4)):  # ImageJ may call the pages times
        dims = {len(lead): "y", len(lead) + 1: "x"}
    elif 16 not in others and others.count(4) < 2:
        # tifffile takes the last axes of any array for those of an image, so they may hold the matrix.
        if plain and shape[-2:] != (4, 4) and (shape[-1] != 16 or not lead) and options.dims is None:
            raise MuellerError(
                f"{place.name!r} has {prod(lead)} pages of {shape[-2]} × {shape[-1]}, and a Mueller image "
                "has 16. If it is truncated, copy it again. If it shows one element, give its folder."
            )
        dims = {}
    return Arrays({"": described(array, dims), "labels": described(np.array(labels, str))})


FORMAT = Format("tiff", "a TIFF file with sixteen pages", describe, _MARKS, "dims", ".tif .tiff")
