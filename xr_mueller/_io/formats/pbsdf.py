"""Polarimetric BRDFs in Mitsuba's tensor file: a table of named arrays, and then their values."""

import struct
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.operation import MUELLER
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import FsPath
from xr_mueller._io.arrays import Raw, check_claim, described
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import Reader
from xr_mueller._io.text.grid import SIDES

_MARK = b"tensor_file\0"
_TYPES = dict(enumerate(("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"), 1))
_AXES = {"phi_d": "phi_d", "theta_d": "theta_d", "theta_h": "theta_h", "wvls": "wavelength"}


def describe(place: FsPath, options: ReadOptions) -> xr.Dataset:
    fields = _fields(place)
    if (matrix := fields.get("M")) is None or matrix.shape[len(_AXES) :] != (4, 4):
        raise MuellerError(
            f"{place.name!r} has no field M with four axes and 4 × 4, so it is no polarimetric BRDF."
        )
    coords = {}
    for (field, dim), size in zip(_AXES.items(), matrix.shape, strict=False):
        if (axis := fields.get(field)) and (count := prod(axis.shape)):
            if count != size:
                raise ValueError(f"{field} has {count} values, and M has {size} along it")
            values = axis[(slice(None),) * len(axis.shape)].ravel().astype(float)
            coords[dim] = (dim, values, {"units": "nm" if dim == "wavelength" else "rad"})
    return xr.Dataset({MUELLER.name: described(matrix, dict(enumerate((*_AXES.values(), *SIDES))))}, coords)


def _fields(place: FsPath) -> dict[str, Raw]:
    fields, size = {}, place.size()
    with place.open() as file:

        def take(layout: str) -> tuple[Any, ...]:
            if len(data := file.read(length := struct.calcsize(f"<{layout}"))) < length:
                raise EOFError("it ends inside its header")
            return struct.unpack(f"<{layout}", data)

        mark, count = take(f"{len(_MARK)}s2xI")
        if mark != _MARK:
            raise ValueError("it does not start as a tensor file does")
        for _ in range(count):
            name, axes, kind, offset = take(f"{take('H')[0]}sHBQ")
            if kind not in _TYPES or axes > 32:
                raise ValueError("its header is garbled")
            field = Raw(place, offset, take(f"{axes}Q"), np.dtype(f"<{_TYPES[kind]}"))
            end = offset + prod(field.shape) * field.dtype.itemsize
            check_claim(place.name, end, min(end, size))
            fields[name.decode(errors="replace")] = field
    return fields


PBSDF = Reader("pbsdf", "a polarimetric BRDF of Mitsuba", describe, (_MARK,), suffixes=".pbsdf")
