"""NumPy's .npz archives."""

import struct
import zipfile
from functools import cached_property
from math import prod
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from xr_mueller._compat.xarray import Key, LazyReadable
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import FsPath
from xr_mueller._io.arrays import Raw, Reversed, check_claim, described, wrap_read_errors
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import Arrays, Reader

# ---
# NumPy's .npy files.


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    length: int

    def at(self, place: FsPath, start: int) -> LazyReadable:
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


def open_array(place: FsPath) -> LazyReadable:
    with place.open() as file:
        header = read_header(file, place.size(), place.name)
    if header.dtype.hasobject:
        raise MuellerError(
            f"{place.name!r} holds a pickle, which could run any code. Save it again as an array of numbers."
        )
    return header.at(place, 0)


def open_npy(place: FsPath, options: ReadOptions) -> Arrays:
    return Arrays({"": described(open_array(place))})


NPY = Reader("npy", "a NumPy .npy file", open_npy, (b"\x93NUMPY",), "dims", ".npy")


# ---
# NumPy's .npz archives.


_CHECKED = 2**22  # bytes up to which a member is read whole, so that its checksum is tested


class _Member:
    """A member that is read whole, once, when it is first needed: compressed data allows nothing else."""

    def __init__(self, place: FsPath, name: str, header: Header) -> None:
        self.place, self.name, self.shape, self.dtype = place, name, header.shape, header.dtype
        self.chunks = header.shape  # lest each worker unpack all of it for its own part

    @cached_property
    def _values(self) -> np.ndarray:
        with (
            wrap_read_errors(self.place),
            self.place.open() as file,
            zipfile.ZipFile(file).open(self.name) as member,
        ):
            return np.lib.format.read_array(member, allow_pickle=False)

    def __getitem__(self, key: Key) -> np.ndarray:
        return self._values[key]


def open_npz(place: FsPath, options: ReadOptions) -> Arrays:
    arrays = {}
    size = place.size()
    with place.open() as file, zipfile.ZipFile(file) as archive:
        for info in archive.infolist():
            if not info.filename.endswith(".npy") or info.filename.startswith("__MACOSX"):
                continue
            name = f"{place.name}:{info.filename}"
            held = min(info.compress_size, size)
            check_claim(name, info.file_size, held, compressed=bool(info.compress_type))
            with archive.open(info) as member:
                header = read_header(member, info.file_size, name)
            array: LazyReadable = _Member(place, info.filename, header)
            if info.compress_type == zipfile.ZIP_STORED and info.file_size > _CHECKED:
                # The data follows a local header of 30 bytes, which ends with the lengths of two more fields.
                file.seek(info.header_offset + 26)
                array = header.at(place, info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))
            if not header.dtype.hasobject:
                arrays[info.filename.removesuffix(".npy")] = described(array)
    if not arrays and not any(name.endswith(".npy") for name in archive.namelist()):
        raise MuellerError(
            f"{place.name!r} is a zip archive without NumPy arrays. Give a file or a folder in it, as in "
            f"'zip://NAME::{place.name}'."
        )
    return Arrays(arrays)


NPZ = Reader("npz", "a NumPy .npz archive", open_npz, (b"PK\3\4", b"PK\5\6"), "var dims", ".npz")
