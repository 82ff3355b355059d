"""Refuse images of different bit depths, whose numbers may be on different scales.

The files do not tell how to bring them to one scale. One program stretches 12 bits to fill 16, and another pads
them. Some choose the significant bits of a PNG file by the brightest pixel of each frame.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, warn

# ---
# The largest sources that are opened. Past these, a header is wrong, or merely opening would exhaust the machine.


PIXELS = 10**15  # 64 PB in float32
STORED_CHUNKS = 10**11  # of one array: a petabyte in chunks of 10 kB
CHUNK_BYTES = 2**34  # of one chunk of a Zarr array, which is read whole
SPARSE_BYTES = 2**28  # of one strip or tile of a TIFF file that leaves some out
TASKS = 10**9  # chunks that dask is given for one array
TASKS_ALONG = 10**7  # the same along one dimension, for which dask keeps a list
LABELS = 10**8  # values of a coordinate that labels a dimension, and so is read at once
LINE = 2**24  # characters
CELLS = 2**18  # in one line
SHEET_CELLS = 10**8  # from the first filled cell of a sheet to the last


def check(what: str, count: int, limit: int, unit: str, cure: str) -> None:
    if count > limit:
        raise MuellerError(f"{what} has {count:,} {unit}, and the limit is {limit:,}. {cure}")


def check_array(
    what: str, shape: Sequence[int], chunks: Sequence[int] | None, *, is_axis: bool = False
) -> None:
    """Of an array as its header describes it. Sixteen values count as a pixel."""
    cure = "If its header is right, split it into several sources."
    check(what, prod(shape) // 16, PIXELS, "pixels", cure)
    if is_axis:
        check(what, prod(shape), LABELS, "labels", cure)
    if chunks:
        count = prod(-(-size // max(1, step)) for size, step in zip(shape, chunks, strict=True))
        check(what, count, STORED_CHUNKS, "chunks", "If its header is right, store it in larger chunks.")


# ---
# Refuse images of different bit depths, whose numbers may be on different scales.
#
# The files do not tell how to bring them to one scale. One program stretches 12 bits to fill 16, and another pads
# them. Some choose the significant bits of a PNG file by the brightest pixel of each frame.


DEPTH_ATTR = "bit_depth"  # of frames that come from PNG or TIFF files with whole numbers
FLOATING_POINT = "floating point"


def describe_depth(dtype: np.dtype, bits: int, significant: int | None = None) -> str:
    """The depth of an image, as messages and the attribute spell it. Images match if these texts are equal.

    >>> describe_depth(np.dtype("u2"), 12), describe_depth(np.dtype("u2"), 16, significant=12)
    ('12 bits', '12 significant bits of 16')
    """
    if dtype.kind in "fc":
        return FLOATING_POINT
    if significant is None or significant == bits:
        return f"{bits} bits"
    return f"{significant} significant bits of {bits}"


def check_depths(depths: Mapping[str, str | None], what: str) -> None:
    """Refuse images of different depths, and name the odd one. None stands for a depth that does not matter."""
    known = {name: depth for name, depth in depths.items() if depth is not None}
    counts = Counter(known.values())
    if len(counts) < 2:
        return
    usual = max(known, key=lambda name: counts[known[name]])
    odd = next(name for name, depth in known.items() if depth != known[usual])
    raise MuellerError(
        f"The {what} differ in bit depth: {odd!r} has {known[odd]}, but {usual!r} has {known[usual]}. Their values "
        "may be on different scales. Save all at one depth, or load and scale them yourself."
    )


def check_element_depths(depths: Mapping[str, str | None]) -> None:
    """As `check_depths`, but the first element may hold counts beside elements in floating point."""
    first, *others = depths
    if depths[first] not in (None, FLOATING_POINT) and {depths[name] for name in others} == {FLOATING_POINT}:
        warn(
            f"{first!r} has {depths[first]}, and the other elements are in floating point. "
            "All are taken to be on one scale."
        )
    else:
        check_depths(depths, "elements")


def check_dark_depth(frames: xr.DataArray, dark: xr.DataArray) -> None:
    """Refuse a dark image of another depth than the frames, if both state their depth."""
    of_frames, of_dark = frames.attrs.get(DEPTH_ATTR), dark.attrs.get(DEPTH_ATTR)
    if of_frames and of_dark and of_frames != of_dark:
        raise MuellerError(
            f"The dark image has {of_dark}, but the frames have {of_frames}. Their values may be on different "
            "scales. Save both at one bit depth. If you have scaled it yourself, give dark.drop_attrs()."
        )
