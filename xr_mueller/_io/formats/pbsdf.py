"""Polarimetric BRDFs in the tensor file of the renderer Mitsuba.

The file starts with a signature, a version and a table of named arrays, called fields. For each field, the table
gives the name, the number of axes, the type, the offset of the values and the shape. All numbers are little-endian.
The field M has the shape (phi_d, theta_d, theta_h, wavelength, 4, 4). Other fields hold its coordinates.
"""

import struct
from math import prod
from typing import IO, Any

import numpy as np

from xr_mueller._core.coding import RawDataset
from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import FsPath
from xr_mueller._io.arrays import ContiguousArray, check_not_truncated, to_raw_variable
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import Reader

_TENSOR_MAGIC = b"tensor_file\0"
_DTYPES_BY_CODE = dict(enumerate(("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"), start=1))
_MAX_FIELD_AXES = 32
# The fields that label the first four axes of M, in the order of those axes, each with our name for the axis.
_DIMS_BY_FIELD = {"phi_d": "phi_d", "theta_d": "theta_d", "theta_h": "theta_h", "wvls": "wavelength"}


def open_pbsdf(path: FsPath, options: ReadOptions) -> RawDataset:
    """Describe the field M, with the coordinates that the file has for it."""
    fields = _read_field_table(path)
    matrix = fields.get("M")
    if matrix is None or matrix.shape[len(_DIMS_BY_FIELD) :] != (4, 4):
        raise MuellerError(
            f"{path.quoted_name} has no field M with four axes and 4 × 4, so it is no polarimetric BRDF."
        )
    coords = {}
    for (name, dim), size in zip(_DIMS_BY_FIELD.items(), matrix.shape, strict=False):
        field = fields.get(name)
        if field is None or 0 in field.shape:
            continue
        count = prod(field.shape)
        if count != size:
            raise ValueError(f"{name} has {count} values, and M has {size} along it")
        values = field[(slice(None),) * len(field.shape)].ravel().astype(float)
        coords[dim] = (dim, values, {"units": "nm" if dim == "wavelength" else "rad"})
    dims = (*_DIMS_BY_FIELD.values(), "mueller_row", "mueller_col")
    return RawDataset.from_variables(
        {MUELLER_OUTPUT.name: to_raw_variable(matrix, dict(enumerate(dims)))}, coords
    )


def _read_field_table(path: FsPath) -> dict[str, ContiguousArray]:
    """Return the fields of a file as lazy arrays, by their names."""
    fields = {}
    file_bytes = path.size()
    with path.open() as file:
        magic, field_count = _read_struct(file, f"<{len(_TENSOR_MAGIC)}s2xI")
        if magic != _TENSOR_MAGIC:
            raise ValueError("it does not start as a tensor file does")
        for _ in range(field_count):
            (name_bytes,) = _read_struct(file, "<H")
            name, ndim, type_code, offset = _read_struct(file, f"<{name_bytes}sHBQ")
            if type_code not in _DTYPES_BY_CODE or ndim > _MAX_FIELD_AXES:
                raise ValueError("its header is garbled")
            shape = _read_struct(file, f"<{ndim}Q")
            dtype = np.dtype(f"<{_DTYPES_BY_CODE[type_code]}")
            check_not_truncated(path.display_name, offset + prod(shape) * dtype.itemsize, file_bytes)
            fields[name.decode(errors="replace")] = ContiguousArray(path, offset, shape, dtype)
    return fields


def _read_struct(file: IO[bytes], layout: str) -> tuple[Any, ...]:
    size = struct.calcsize(layout)
    data = file.read(size)
    if len(data) < size:
        raise EOFError("it ends inside its header")
    return struct.unpack(layout, data)


PBSDF = Reader("pbsdf", "a polarimetric BRDF of Mitsuba", open_pbsdf, (_TENSOR_MAGIC,), suffixes=".pbsdf")
