"""NumPy's .npy files."""

from math import prod
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from xr_mueller._compat.xarray import Stored
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import Place
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Arrays, Format
from xr_mueller._sources.stored import Raw, Reversed, check_claim, described


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    length: int

    def at(self, place: Place, start: int) -> Stored:
        """The array, where its header stands uncompressed at `start`."""
        raw = Raw(place, start + self.length, self.shape[:: -1 if self.fortran else 1], self.dtype)
        return Reversed(raw) if self.fortran else raw


def read_header(file: IO[bytes], size: int, name: str) -> Header:
    """Read the header, and hold it against the `size` of header and data."""
    reader = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    header = Header(*reader(file), file.tell())
    if min(header.shape, default=0) < 0:
        raise ValueError("its header gives a negative size")
    if not header.dtype.hasobject:
        check_claim(name, prod(header.shape) * header.dtype.itemsize, size - header.length)
    return header


def open_array(place: Place) -> Stored:
    with place.open() as file:
        header = read_header(file, place.size(), place.name)
    if header.dtype.hasobject:
        raise MuellerError(
            f"{place.name!r} holds a pickle, which could run any code. Save it again as an array of numbers."
        )
    return header.at(place, 0)


def open_npy(place: Place, options: Options) -> Arrays:
    return Arrays({"": described(open_array(place))})


NPY = Format("npy", "a NumPy .npy file", open_npy, (b"\x93NUMPY",), "dims", ".npy")
