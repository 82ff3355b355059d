"""Refuse images of different bit depths, whose numbers may be on different scales.

The files do not tell how to bring them to one scale. One program stretches 12 bits to fill 16, and another pads
them. Some choose the significant bits of a PNG file by the brightest pixel of each frame.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, warn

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
