"""NumPy's .npy files and .npz archives.

A .npy file has a header with the shape, the order and the dtype of one array, and then the uncompressed values.
A .npz file is a zip archive of .npy files, each of which may be compressed. Arrays of Python objects are stored as
pickles, and are never loaded.
"""

import struct
import threading
import weakref
import zipfile
from math import prod
from typing import IO, ClassVar, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from xr_mueller._compat.xarray import LazyReadable, SliceKey, key_to_ranges
from xr_mueller._errors import MuellerError
from xr_mueller._fs.names import is_system_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io.arrays import (
    ColumnMajorArray,
    ContiguousArray,
    check_data_size,
    to_raw_variable,
    wrap_read_errors,
)
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import ZIP_MAGIC, Arrays, Reader

_EMPTY_ZIP_MAGIC = b"PK\5\6"
_ZIP_LOCAL_HEADER_BYTES = 30
# An uncompressed member up to this size is read whole, so that its checksum is tested.
_MAX_CHECKSUMMED_BYTES = 2**22
_MAX_FIRST_ROWS_BYTES = 2**20
_MAX_CACHED_ARCHIVES = 2


class NpyHeader(NamedTuple):
    """The header of a .npy file."""

    shape: tuple[int, ...]
    is_column_major: bool
    dtype: np.dtype
    # The size of the header itself. The values follow it.
    header_bytes: int


def open_npy(path: FsPath, options: ReadOptions) -> Arrays:
    return Arrays({"": to_raw_variable(open_npy_array(path))})


def open_npy_array(path: FsPath) -> LazyReadable:
    """Return the array of a .npy file, of which only the header is read now."""
    with path.open() as file:
        header = read_npy_header(file, path.size(), path.display_name)
    if header.dtype.hasobject:
        raise MuellerError(
            f"{path.quoted_name} holds a pickle, which could run any code. Save it again as an array of numbers."
        )
    return _open_uncompressed(path, header, header_offset=0)


def open_npz(path: FsPath, options: ReadOptions) -> Arrays:
    """Describe the arrays of an archive. Pickles and members that are not .npy files are left out."""
    arrays = {}
    cache = _MemberCache()
    archive_bytes = path.size()
    with path.open() as file, zipfile.ZipFile(file) as archive:
        for info in archive.infolist():
            if not info.filename.endswith(".npy") or is_system_path(info.filename):
                continue
            name = f"{path.display_name}:{info.filename}"
            stored_bytes = min(info.compress_size, archive_bytes)
            check_data_size(name, info.file_size, stored_bytes, compressed=bool(info.compress_type))
            with archive.open(info) as member:
                header = read_npy_header(member, info.file_size, name)
            array: LazyReadable
            if info.compress_type == zipfile.ZIP_STORED and info.file_size > _MAX_CHECKSUMMED_BYTES:
                array = _open_uncompressed(path, header, _find_member_offset(file, info))
            else:
                array = _ZipMember(path, info.filename, header, cache)
            if not header.dtype.hasobject:
                arrays[info.filename.removesuffix(".npy")] = to_raw_variable(array)
    if not arrays and not any(name.endswith(".npy") for name in archive.namelist()):
        raise MuellerError(
            f"{path.quoted_name} is a zip archive without NumPy arrays. Give a file or a folder in it, as in "
            f"'zip://NAME::{path.display_name}'."
        )
    return Arrays(arrays)


def read_npy_header(file: IO[bytes], file_bytes: int, name: str) -> NpyHeader:
    """Read the header of a .npy file. Raise unless the header and its array take up exactly `file_bytes`."""
    if npy_format.read_magic(file) == (1, 0):
        shape, is_column_major, dtype = npy_format.read_array_header_1_0(file)
    else:
        shape, is_column_major, dtype = npy_format.read_array_header_2_0(file)
    header_bytes = file.tell()
    if min(shape, default=0) < 0:
        raise ValueError("its header gives a negative size")
    if not dtype.hasobject:
        check_data_size(name, prod(shape) * dtype.itemsize, file_bytes - header_bytes)
    return NpyHeader(shape, is_column_major, dtype, header_bytes)


def _open_uncompressed(path: FsPath, header: NpyHeader, header_offset: int) -> LazyReadable:
    """Return the lazy array that follows a header. The header starts at `header_offset` in the file."""
    offset = header_offset + header.header_bytes
    if header.is_column_major:
        return ColumnMajorArray(ContiguousArray(path, offset, header.shape[::-1], header.dtype))
    return ContiguousArray(path, offset, header.shape, header.dtype)


def _find_member_offset(file: IO[bytes], info: zipfile.ZipInfo) -> int:
    """Return the position in a zip archive at which the content of a member starts."""
    # The local header ends with the lengths of the two fields that lie between it and the content.
    header_end = info.header_offset + _ZIP_LOCAL_HEADER_BYTES
    file.seek(header_end - 4)
    name_bytes, extra_bytes = struct.unpack("<HH", file.read(4))
    return header_end + name_bytes + extra_bytes


class _MemberCache:
    """The members of one archive that have been decompressed.

    Only the archives that were read last keep theirs, so that the memory does not grow with a study.
    """

    _recent: ClassVar[list["weakref.ref[_MemberCache]"]] = []
    _lock = threading.Lock()

    def __init__(self) -> None:
        self.values: dict[str, np.ndarray] = {}

    def __reduce__(self) -> tuple[type["_MemberCache"], tuple[()]]:
        return type(self), ()

    def store(self, name: str, values: np.ndarray) -> None:
        with self._lock:
            self.values[name] = values
            others = [ref for ref in self._recent if ref() not in (None, self)]
            self._recent[:] = [*others, weakref.ref(self)]
            while len(self._recent) > _MAX_CACHED_ARCHIVES:
                oldest = self._recent.pop(0)()
                if oldest is not None:
                    oldest.values = {}


class _ZipMember:
    """A lazy array in a .npz archive. Compressed data cannot be read in parts, so it is read whole and kept."""

    def __init__(self, path: FsPath, name: str, header: NpyHeader, cache: _MemberCache) -> None:
        self.path = path
        self.name = name
        self.header = header
        self.cache = cache
        self.shape = header.shape
        self.dtype = header.dtype
        self.chunks = header.shape  # with smaller chunks, each worker would decompress all of it for its part

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        values = self.cache.values.get(self.name)
        if values is not None:
            return values[key]
        with (
            wrap_read_errors(self.path),
            self.path.open() as file,
            zipfile.ZipFile(file).open(self.name) as member,
        ):
            first_rows = self._read_first_rows(member, key)
            if first_rows is not None:
                return first_rows[key]
            values = npy_format.read_array(member, allow_pickle=False)
        self.cache.store(self.name, values)
        return values[key]

    def _read_first_rows(self, member: IO[bytes], key: SliceKey) -> np.ndarray | None:
        """Return the rows up to the last that `key` needs, if those are only the start of a large array."""
        rows = key_to_ranges(key, self.shape)[0] if self.shape else range(0)
        if not rows or self.header.is_column_major:
            return None
        row_bytes = prod(self.shape[1:]) * self.dtype.itemsize
        n_bytes = (rows[-1] + 1) * row_bytes
        if not n_bytes <= _MAX_FIRST_ROWS_BYTES < self.shape[0] * row_bytes:
            return None
        content = member.read(self.header.header_bytes + n_bytes)[self.header.header_bytes :]
        return np.frombuffer(bytearray(content), self.dtype).reshape(rows[-1] + 1, *self.shape[1:])


NPY = Reader("npy", "a NumPy .npy file", open_npy, (b"\x93NUMPY",), supported_options="dims", suffixes=".npy")
NPZ = Reader(
    "npz",
    "a NumPy .npz archive",
    open_npz,
    (ZIP_MAGIC, _EMPTY_ZIP_MAGIC),
    supported_options="var dims keep",
    suffixes=".npz",
)
