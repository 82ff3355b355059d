"""Tell the format of a source from its content, and from its suffix where that is all that is left."""

import importlib.util
import io
import os
import posixpath
from collections.abc import Mapping
from typing import Any

from xr_mueller._errors import MuellerError, check_choice
from xr_mueller._readers.formats import FORMATS
from xr_mueller._stores.faults import explained
from xr_mueller._stores.opening import refuse_unfinished
from xr_mueller._stores.place import CLASSIC_MAGIC, HDF5_MAGIC, Place

_HEAD = 2**16
_MAGIC = {
    "netcdf": CLASSIC_MAGIC,
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04", b"PK\x05\x06"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "matlab": (b"MATLAB 7.3 MAT-file", b"MATLAB 5.0 MAT-file"),
}
# A file with such a suffix and without the mark of its format is damaged, and its reader says how.
_SUFFIXES = {
    **{".nc": "netcdf", ".nc4": "netcdf", ".npy": "npy", ".npz": "npz", ".mat": "matlab"},
    **{".h5": "hdf5", ".hdf5": "hdf5", ".tif": "tiff", ".tiff": "tiff"},
}


def detect_format(
    path: str | os.PathLike[str] | Place,
    format: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    encoding: str | None = None,
) -> str:
    """The name in `FORMATS` of what is at one path; `format` itself if that is given."""
    if format is not None:
        check_choice("format", format, FORMATS)
        return format
    place = Place.of(path, storage_options)
    with explained(f"Cannot open {place.name!r}", "Check the path, and that you may read it."):
        if place.is_zarr():
            return "zarr"
        if is_folder(place):
            from xr_mueller._readers import polsarpro

            return "polsarpro" if polsarpro.recognizes(place.children()) else "images"
        suffix = posixpath.splitext(place.path)[1].lower()
        if suffix in (".xlsx", ".xls", ".ods"):
            raise MuellerError(f"{place.name!r} is a spreadsheet. Save the sheet as CSV, and open that.")
        return binary_format(place) or _SUFFIXES.get(suffix) or _text_format(place, encoding)


def is_folder(place: Place) -> bool:
    """Whether this is a folder or a file. If it is neither, say why."""
    info = place.info()
    if info.get("type") == "file":
        return False
    refuse_unfinished(place)
    if not info:
        raise MuellerError(f"{place.name!r} does not exist. Check the path.")
    if info["type"] != "directory":
        raise MuellerError(f"{place.name!r} is neither a file nor a folder. Save its content to a file.")
    return True


def _head(place: Place) -> bytes:
    return place.read(0, min(_HEAD, place.size()))


def binary_format(place: Place) -> str | None:
    """The format whose mark a file bears."""
    head = _head(place)
    for name, marks in _MAGIC.items():
        if head.startswith(marks):
            return name
    if head[124:128] in (
        b"\0\1IM",
        b"\1\0MI",
        b"\0\2IM",
    ):  # the text before this is free, and Octave has its own
        return "matlab"
    if not any(head.startswith(HDF5_MAGIC, at) for at in (0, 512, 1024, 2048, 4096)):
        return None
    if b"_NCProperties" in head:
        return "netcdf"
    named = place.path.lower().endswith((".nc", ".nc4"))
    if importlib.util.find_spec("h5py") is None:
        return "netcdf" if named or b"_Netcdf4" in head else "hdf5"
    from xr_mueller._readers import hdf5

    return "netcdf" if hdf5.is_netcdf(place) else "hdf5"


def _text_format(place: Place, encoding: str | None) -> str:
    from xr_mueller._readers import sentech, woollam
    from xr_mueller._readers.text.lines import decode

    lines = [line.text for line in decode(io.BytesIO(_head(place)), encoding, place.name, whole=False).lines]
    if any("\0" in line for line in lines[:3]):
        raise MuellerError(
            f"{place.name!r} has zero bytes in it: it is damaged, or is neither text nor in a known binary "
            "format. Copy it again, or export it as text. If it belongs to a folder, give the folder."
        )
    return "woollam" if woollam.recognizes(lines) else "sentech" if sentech.recognizes(lines) else "table"
