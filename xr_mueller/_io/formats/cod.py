"""The .cod files of the HORAO project: sixteen frames, or a calibration matrix for each pixel.

A file is bare little-endian float32, and does not state its size. The sixteen values of a pixel run column by
column. The instrument writes a header, and then the axes (x, y, 16). The library libmpMuelMat writes no header, and
the axes (y, x, 16).
"""

from math import prod

import numpy as np

from xr_mueller._compat.xarray import SliceKey
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import FsPath
from xr_mueller._io.arrays import ContiguousArray

COD_DIMS = ("a", "g", "y", "x")
"""For frames, the states of the analyzer and of the generator. For a calibration, the row and the column."""

# This is no multiple of the bytes of a pixel, so the size of a file shows whether it has a header.
_HEADER_BYTES = 560
_PIXEL_BYTES = 16 * 4
# The rows and columns of that project's cameras. No two have the same number of pixels.
_KNOWN_SHAPES = ((388, 516), (600, 800), (768, 1024), (384, 512), (384, 1024), (128, 128))


def is_cod_file(path: FsPath) -> bool:
    """Only the suffix tells, since the content has no signature."""
    return path.basename.lower().endswith(".cod")


class CodArray:
    """A file as a lazy array along `COD_DIMS`. Without `shape`, its size must be that of a known camera."""

    dtype = np.dtype("<f4")

    def __init__(self, path: FsPath, shape: tuple[int, int] | None) -> None:
        file_bytes = path.size()
        self.has_header = file_bytes % _PIXEL_BYTES == _HEADER_BYTES % _PIXEL_BYTES
        offset = _HEADER_BYTES if self.has_header else 0
        n_pixels, remainder = divmod(file_bytes - offset, _PIXEL_BYTES)
        if remainder or n_pixels < 1:
            raise MuellerError(
                f"{path.quoted_name} has {file_bytes:,} bytes, which are no whole number of pixels with sixteen "
                "values. If it is truncated, copy it again."
            )
        candidates = _KNOWN_SHAPES if shape is None else [shape]
        fitting = [each for each in candidates if prod(each) == n_pixels]
        if not fitting:
            cause = "no known camera has" if shape is None else f"shape={shape} does not have"
            raise MuellerError(
                f"{path.quoted_name} has {n_pixels:,} pixels, which {cause}. Give its rows and columns with shape=, "
                "or --shape. If it is truncated, copy it again."
            )
        rows, columns = fitting[0]
        self.shape = (4, 4, rows, columns)
        self.chunks = (4, 4, rows, 1) if self.has_header else (4, 4, 1, columns)
        stored_shape = (columns, rows) if self.has_header else (rows, columns)
        self.stored = ContiguousArray(path, offset, (*stored_shape, 4, 4), self.dtype)

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        a, g, y, x = key
        if self.has_header:
            return self.stored[x, y, g, a].transpose(3, 2, 1, 0)
        return self.stored[y, x, g, a].transpose(3, 2, 0, 1)
