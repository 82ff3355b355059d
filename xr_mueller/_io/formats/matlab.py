"""MATLAB files. Version 7.3 is HDF5; the earlier ones are read whole, by scipy."""

import io
import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import FsPath
from xr_mueller._io.arrays import described
from xr_mueller._io.formats import hdf5
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import Arrays, FileSniffer, Reader, import_optional

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800


def recognises(probe: FileSniffer) -> bool:
    # The text before the version is free, and Octave has its own.
    titled = probe.head.startswith((b"MATLAB 7.3 MAT-file", b"MATLAB 5.0 MAT-file"))
    return titled or probe.head[124:_HEADER] in (b"\0\1IM", b"\1\0MI", b"\0\2IM")


def describe(place: FsPath, options: ReadOptions) -> Arrays:
    head = place.read_head(_HEADER)
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head.endswith(b"\0\2IM"):
        return hdf5.open_hdf5(place, options)._replace(padded=True)
    if _is_version_4(head):
        raise MuellerError(f"{place.name!r} is a MATLAB file of version 4. Save it with -v7 or -v7.3.")
    scipy_io = import_optional("scipy.io", f"Reading {place.name!r}")
    content = scipy_io.loadmat(_checked(place.read_bytes()), struct_as_record=False)
    arrays = {key: described(array) for name in content for key, array in _arrays(name, content[name])}
    return Arrays(arrays, padded=True)


def _is_version_4(head: bytes) -> bool:
    """Such a file has no header. It starts with the type, size, complex flag and name length of a variable."""
    if len(head) < 20:
        return False
    for order in "<>":
        kind, _, _, is_complex, name_length = struct.unpack_from(f"{order}5I", head)
        if kind < 5000 and is_complex < 2 and 1 < name_length <= 64:
            return True
    return False


def _arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays of numbers in a variable, also inside structs and in a 4 × 4 cell array."""
    if not isinstance(value, np.ndarray) or name.startswith("__"):
        return
    if value.dtype.kind in "iu":  # MATLAB stores a double in the narrowest type that holds its values
        yield name, value.astype(float)
    elif value.dtype.kind in "fcU":
        yield name, value
    elif 4 < value.size <= 16 and all(np.asarray(cell).dtype.kind == "U" for cell in value.flat):
        yield name, np.array(["".join(np.ravel(cell)) for cell in value.flat])  # may name the elements
    elif value.dtype == object and value.shape == (4, 4):
        for (i, j), cell in np.ndenumerate(value):
            yield from _arrays(f"{name}{i + 1}{j + 1}", cell)
    elif value.dtype == object and value.size == 1:
        for field in getattr(value.item(), "_fieldnames", ()):
            yield from _arrays(f"{name}/{field}", getattr(value.item(), field))


def _checked(data: bytes) -> io.BytesIO:
    """The file with its variables unpacked, once every size and type in it has been checked.

    scipy trusts them: it allocates what they claim, and an unknown type crashes the interpreter.
    """
    order = {b"IM": "<", b"MI": ">"}.get(data[126:_HEADER])
    if order is None:
        raise ValueError("it has no header of MATLAB 5 or later; save it with -v7 or -v7.3")
    out = io.BytesIO()
    out.write(data[:_HEADER])
    for kind, body in _elements_of(memoryview(data)[_HEADER:], order):
        packed = kind == _COMPRESSED
        parts = _elements_of(memoryview(zlib.decompress(body)), order) if packed else [(kind, body)]
        for inner, matrix in parts:
            if inner != _MATRIX:
                raise ValueError("it holds something that is no variable")
            _check_matrix(matrix, order)
            out.write(struct.pack(f"{order}II", _MATRIX, len(matrix)))
            out.write(matrix)
    out.seek(0)
    return out


def _elements_of(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        if at + 8 > len(data):
            raise ValueError("it ends inside a variable")
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start, step = at + 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes share eight with their tag
            kind, size, start, step = kind & 0xFFFF, kind >> 16, at + 4, 8
        if start + size > min(len(data), at + step):
            raise ValueError(f"a variable claims {size:,} bytes, and there are {len(data) - start:,}")
        yield kind, data[start : start + size]
        at += step


def _check_matrix(data: memoryview, order: str) -> None:
    parts = list(_elements_of(data, order))
    for kind, body in parts:
        if kind == _MATRIX:
            _check_matrix(body, order)
        elif kind not in _DATA_TYPES:
            raise ValueError(f"a variable has the unknown type {kind}")
    if not parts:
        return
    if len(parts) < 2:
        raise ValueError("a variable is garbled")
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    if not 0 < (category := flags & 0xFF) < 18:
        raise ValueError(f"a variable has the unknown class {category}")
    if category in (*_NUMERIC, _CHAR, 5):  # 5 is sparse: indices, then values
        expected = 4 + 2 * (category == 5) + bool(flags & _COMPLEX)
        if len(parts) != expected or any(kind == _MATRIX for kind, _ in parts):
            raise ValueError("a variable is garbled")
    if category in (*_NUMERIC, _CELL, _STRUCT, 3):  # 3 is an object
        shape = np.frombuffer(parts[1][1], f"{order}i4").tolist()
        if min(shape, default=-1) < 0 or prod(shape) > len(data):
            raise ValueError(f"a variable claims the size {tuple(shape)}, and has {len(data):,} bytes")


MATLAB = Reader("matlab", "a MATLAB file", describe, recognises, "var group dims", ".mat")
