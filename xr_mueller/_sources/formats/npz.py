"""NumPy's .npz archives."""

import struct
import zipfile
from functools import cached_property

import numpy as np

from xr_mueller._compat.xarray import Key, Stored
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import Place
from xr_mueller._sources.formats.npy import Header, read_header
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Arrays, Format
from xr_mueller._sources.stored import check_claim, described, reading

_CHECKED = 2**22  # bytes up to which a member is read whole, so that its checksum is tested


class _Member:
    """A member that is read whole, once, when it is first needed: compressed data allows nothing else."""

    def __init__(self, place: Place, name: str, header: Header) -> None:
        self.place, self.name, self.shape, self.dtype = place, name, header.shape, header.dtype
        self.chunks = header.shape  # lest each worker unpack all of it for its own part

    @cached_property
    def _values(self) -> np.ndarray:
        with reading(self.place), self.place.open() as file, zipfile.ZipFile(file).open(self.name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def __getitem__(self, key: Key) -> np.ndarray:
        return self._values[key]


def open_npz(place: Place, options: Options) -> Arrays:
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
            array: Stored = _Member(place, info.filename, header)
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


NPZ = Format("npz", "a NumPy .npz archive", open_npz, (b"PK\3\4", b"PK\5\6"), "var dims", ".npz")
