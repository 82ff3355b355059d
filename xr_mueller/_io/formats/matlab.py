"""MATLAB's .mat files.

A file of version 7.3 is HDF5, and is read lazily by `hdf5.py`. Versions 5 to 7 are read whole, by scipy. They have
a header of 128 bytes, and then a data element for each variable. A data element is a tag, which gives its type and
size, and then its content. The content of a variable is a series of further elements: the flags, the shape, the
name and the values. Version 4 is refused.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import FsPath
from xr_mueller._io.arrays import to_raw_variable
from xr_mueller._io.formats import hdf5
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import Arrays, FileSniffer, Reader, import_optional

_MAT_HEADER_BYTES = 128
_TAG_BYTES = 8

# The last four bytes of the header: the version, and "MI" in the byte order of the file.
_VERSION_5_ENDINGS = (b"\0\1IM", b"\1\0MI")
_VERSION_73_ENDING = b"\0\2IM"

# The types of data elements.
_MATRIX_TYPE = 14  # a variable, a cell or a field
_COMPRESSED_TYPE = 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # numbers and characters

# The classes of variables, which are in the lowest byte of their flags.
_KNOWN_CLASSES = range(1, 18)
_CELL_CLASS = 1
_STRUCT_CLASS = 2
_OBJECT_CLASS = 3
_CHAR_CLASS = 4
_SPARSE_CLASS = 5
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800


class _DataElement(NamedTuple):
    type: int
    content: memoryview


def is_matlab(sniffer: FileSniffer) -> bool:
    # The header starts with free text, and Octave writes its own there.
    has_title = sniffer.head.startswith((b"MATLAB 7.3 MAT-file", b"MATLAB 5.0 MAT-file"))
    ending = sniffer.head[_MAT_HEADER_BYTES - 4 : _MAT_HEADER_BYTES]
    return has_title or ending in (*_VERSION_5_ENDINGS, _VERSION_73_ENDING)


def open_matlab(path: FsPath, options: ReadOptions) -> Arrays:
    """Describe the arrays of a file, also those in structs and in 4 × 4 cell arrays."""
    head = path.read_head(_MAT_HEADER_BYTES)
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head.endswith(_VERSION_73_ENDING):
        return hdf5.open_hdf5(path, options)._replace(has_padded_shapes=True, flattens_by_column=True)
    if _is_version_4(head):
        raise MuellerError(f"{path.quoted_name} is a MATLAB file of version 4. Save it with -v7 or -v7.3.")
    scipy_io = import_optional("scipy.io", f"Reading {path.quoted_name}")
    variables = scipy_io.loadmat(_decompress_and_check(path.read_bytes()), struct_as_record=False)
    arrays = {}
    for name, value in variables.items():
        for array_path, array in _extract_arrays(name, value):
            arrays[array_path] = to_raw_variable(array)
    return Arrays(arrays, has_padded_shapes=True, flattens_by_column=True)


def _is_version_4(head: bytes) -> bool:
    """Recognize a file without a header, which starts with a variable's type, size, complex flag and name length."""
    if len(head) < 20:
        return False
    for byte_order in "<>":
        type_code, _, _, is_complex, name_length = struct.unpack_from(f"{byte_order}5I", head)
        if type_code < 5000 and is_complex < 2 and 1 < name_length <= 64:
            return True
    return False


def _extract_arrays(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays of numbers or text in a variable that scipy has loaded, each with its path.

    A field of a struct has the path "name/field". The cells of a 4 × 4 cell array are "name11" to "name44".
    """
    if not isinstance(value, np.ndarray) or name.startswith("__"):
        return
    if value.dtype.kind in "iu":  # MATLAB stores a double in the narrowest type that holds its values
        yield name, value.astype(float)
    elif value.dtype.kind in "fcU":
        yield name, value
    elif 4 < value.size <= 16 and all(np.asarray(cell).dtype.kind == "U" for cell in value.flat):
        yield name, np.array(["".join(np.ravel(cell)) for cell in value.flat])  # may name the elements
    elif value.dtype == object and value.shape == (4, 4):
        for (row, column), cell in np.ndenumerate(value):
            yield from _extract_arrays(f"{name}{row + 1}{column + 1}", cell)
    elif value.dtype == object and value.size == 1:
        for field in getattr(value.item(), "_fieldnames", ()):
            yield from _extract_arrays(f"{name}/{field}", getattr(value.item(), field))


def _decompress_and_check(data: bytes) -> io.BytesIO:
    """Return a copy of a file with its variables decompressed. Raise if any size or type in it is invalid.

    scipy trusts the sizes and types. It allocates whatever size is stated, and an unknown type crashes Python.
    """
    byte_order = {b"IM": "<", b"MI": ">"}.get(data[_MAT_HEADER_BYTES - 2 : _MAT_HEADER_BYTES])
    if byte_order is None:
        raise ValueError("it has no header of MATLAB 5 or later; save it with -v7 or -v7.3")
    out = io.BytesIO()
    out.write(data[:_MAT_HEADER_BYTES])
    for element in _iter_top_level_elements(memoryview(data)[_MAT_HEADER_BYTES:], byte_order):
        if element.type != _MATRIX_TYPE:
            raise ValueError("it holds something that is no variable")
        _check_variable(element.content, byte_order)
        out.write(struct.pack(f"{byte_order}II", _MATRIX_TYPE, len(element.content)))
        out.write(element.content)
    out.seek(0)
    return out


def _iter_top_level_elements(data: memoryview, byte_order: str) -> Iterator[_DataElement]:
    """Yield the data elements of a file, with the content of each compressed element in place of that element."""
    for element in _iter_elements(data, byte_order):
        if element.type == _COMPRESSED_TYPE:
            yield from _iter_elements(memoryview(zlib.decompress(element.content)), byte_order)
        else:
            yield element


def _iter_elements(data: memoryview, byte_order: str) -> Iterator[_DataElement]:
    """Yield the data elements that follow each other in `data`. Raise if one reaches past the end."""
    offset = 0
    while offset < len(data):
        if offset + _TAG_BYTES > len(data):
            raise ValueError("it ends inside a variable")
        element_type, size = struct.unpack_from(f"{byte_order}II", data, offset)
        if element_type >> 16:
            # In a small element, the size and the type share four bytes, and the content has the other four.
            size = element_type >> 16
            element_type &= 0xFFFF
            start = offset + 4
            next_offset = offset + _TAG_BYTES
        else:
            padding = 0 if element_type == _COMPRESSED_TYPE else -size % 8
            start = offset + _TAG_BYTES
            next_offset = start + size + padding
        if start + size > min(len(data), next_offset):
            raise ValueError(f"a variable claims {size:,} bytes, and there are {len(data) - start:,}")
        yield _DataElement(element_type, data[start : start + size])
        offset = next_offset


def _check_variable(data: memoryview, byte_order: str) -> None:
    """Raise if a variable, or one nested in it, has an unknown type or class, or a shape that its data cannot fill."""
    elements = list(_iter_elements(data, byte_order))
    for element in elements:
        if element.type == _MATRIX_TYPE:
            _check_variable(element.content, byte_order)
        elif element.type not in _VALUE_TYPES:
            raise ValueError(f"a variable has the unknown type {element.type}")
    if not elements:
        return
    if len(elements) < 2:
        raise ValueError("a variable is garbled")

    (flags,) = struct.unpack_from(f"{byte_order}I", elements[0].content)
    array_class = flags & 0xFF
    if array_class not in _KNOWN_CLASSES:
        raise ValueError(f"a variable has the unknown class {array_class}")
    if array_class in (*_NUMERIC_CLASSES, _CHAR_CLASS, _SPARSE_CLASS):
        expected_count = 4  # the flags, the shape, the name and the values
        if array_class == _SPARSE_CLASS:
            expected_count += 2  # the indices of the rows and of the columns
        if flags & _COMPLEX_FLAG:
            expected_count += 1  # the imaginary parts
        if len(elements) != expected_count or any(element.type == _MATRIX_TYPE for element in elements):
            raise ValueError("a variable is garbled")
    if array_class in (*_NUMERIC_CLASSES, _CELL_CLASS, _STRUCT_CLASS, _OBJECT_CLASS):
        shape = np.frombuffer(elements[1].content, f"{byte_order}i4").tolist()
        if min(shape, default=-1) < 0 or prod(shape) > len(data):
            raise ValueError(f"a variable claims the size {tuple(shape)}, and has {len(data):,} bytes")


MATLAB = Reader(
    "matlab",
    "a MATLAB file",
    open_matlab,
    is_matlab,
    supported_options="var group dims keep",
    suffixes=".mat",
)
