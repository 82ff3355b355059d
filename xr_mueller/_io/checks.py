"""Checks that refuse a source when it is opened: limits on its size, and images of different bit depths.

Beyond the limits, either a header is wrong, or merely opening the source would exhaust the machine.

Images of different bit depths may be on different scales, and the files do not say how to bring them to one scale.
One program stretches 12 bits to fill 16, and another pads them with zeros. Some programs choose the significant
bits of a PNG file by the brightest pixel of each frame.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, quote_path, warn

MAX_PIXELS = 10**15  # 64 PB in float32
MAX_STORED_CHUNKS = 10**11  # of one array: a petabyte in chunks of 10 kB
MAX_ZARR_CHUNK_BYTES = 2**34  # a chunk is read whole
MAX_SPARSE_TILE_BYTES = 2**28  # of a strip or tile, in a TIFF file that leaves some of them out
MAX_INDEX_LABELS = 10**8  # the coordinate of a dimension is read when the source is opened
MAX_DASK_CHUNKS = 10**9  # dask chunks of one array
MAX_DASK_CHUNKS_PER_DIM = 10**7  # dask chunks along one dimension, for which dask keeps a list
MAX_LINE_CHARACTERS = 2**24  # characters in one line of text
MAX_LINE_CELLS = 2**18  # cells in one line of text
MAX_SHEET_CELLS = 10**8  # from the first filled cell of a worksheet to the last

DEPTH_ATTR = "bit_depth"
"""The attribute of frames that come from PNG or TIFF files with integers."""
FLOATING_POINT = "floating point"
"""The depth of an image that does not hold integers."""


def check_limit(what: str, count: int, limit: int, unit: str, hint: str) -> None:
    """Raise if `what` has more than `limit` of something. `unit` is the plural noun for what is counted."""
    if count > limit:
        raise MuellerError(f"{what} has {count:,} {unit}, and the limit is {limit:,}. {hint}")


def check_array_size(
    what: str, shape: Sequence[int], chunks: Sequence[int] | None, *, is_index: bool = False
) -> None:
    """Raise if a header describes an array that is too large, or has too many chunks.

    Sixteen values count as a pixel. `is_index` says that the array labels a dimension, and so will be read whole.
    """
    hint = "If its header is right, split it into several sources."
    check_limit(what, prod(shape) // 16, MAX_PIXELS, "pixels", hint)
    if is_index:
        check_limit(what, prod(shape), MAX_INDEX_LABELS, "labels", hint)
    if chunks:
        count = prod(count_chunks(shape, chunks))
        check_limit(
            what, count, MAX_STORED_CHUNKS, "chunks", "If its header is right, store it in larger chunks."
        )


def count_chunks(shape: Sequence[int], chunks: Sequence[int]) -> list[int]:
    """Return the number of chunks along each axis. A chunk size of 0 counts as 1.

    >>> count_chunks((10, 4), (3, 4))
    [4, 1]
    """
    return [-(-size // max(1, chunk_size)) for size, chunk_size in zip(shape, chunks, strict=True)]


def describe_depth(dtype: np.dtype, bits: int, significant: int | None = None) -> str:
    """Return the depth of an image as text, for messages and `DEPTH_ATTR`. Images match if these texts are equal.

    >>> describe_depth(np.dtype("u2"), 12), describe_depth(np.dtype("u2"), 16, significant=12)
    ('12 bits', '12 significant bits of 16')
    """
    if dtype.kind in "fc":
        return FLOATING_POINT
    if significant is None or significant == bits:
        return f"{bits} bits"
    return f"{significant} significant bits of {bits}"


def check_depths(depths: Mapping[str, str | None], what: str) -> None:
    """Raise if the named images differ in depth, and name one that differs from most.

    An image with the depth None is not compared. `what` is a plural noun for the images.
    """
    known = {name: depth for name, depth in depths.items() if depth is not None}
    counts = Counter(known.values())
    if len(counts) < 2:
        return
    usual = max(known, key=lambda name: counts[known[name]])
    odd = next(name for name, depth in known.items() if depth != known[usual])
    raise MuellerError(
        f"The {what} differ in bit depth: {quote_path(odd)} has {known[odd]}, but {quote_path(usual)} has "
        f"{known[usual]}. Their values may be on different scales. Save all at one depth, or load and scale "
        "them yourself."
    )


def check_element_depths(depths: Mapping[str, str | None]) -> None:
    """Raise if the images of the elements differ in depth.

    Only warn if the first element holds integers, which may be camera counts, and all others hold floats.
    """
    first, *others = depths
    first_has_integers = depths[first] not in (None, FLOATING_POINT)
    if first_has_integers and {depths[name] for name in others} == {FLOATING_POINT}:
        warn(
            f"{quote_path(first)} has {depths[first]}, and the other elements are in floating point. "
            "All are taken to be on one scale."
        )
    else:
        check_depths(depths, "elements")


def check_dark_depth(frames: xr.DataArray, dark: xr.DataArray) -> None:
    """Raise if a dark image has another depth than the frames, and both state their depth."""
    frames_depth = frames.attrs.get(DEPTH_ATTR)
    dark_depth = dark.attrs.get(DEPTH_ATTR)
    if frames_depth and dark_depth and frames_depth != dark_depth:
        raise MuellerError(
            f"The dark image has {dark_depth}, but the frames have {frames_depth}. Their values may be on different "
            "scales. Save both at one bit depth. If you have scaled it yourself, give dark.drop_attrs()."
        )
