"""The one table of formats."""

import importlib
from types import ModuleType
from typing import NamedTuple

from xr_mueller._errors import MuellerError


class Format(NamedTuple):
    """A kind of source. Its module has `read(place, options) -> Dataset`; stores have no module here."""

    description: str
    module: str | None = None
    folder: bool = False
    takes: tuple[str, ...] = ()  # which of the options "group" and "dims" mean something to it


FORMATS = {
    "zarr": Format("a Zarr store", folder=True, takes=("group", "dims")),
    "netcdf": Format("a NetCDF file", takes=("group", "dims")),
    "images": Format("a folder of sixteen element images", "images", folder=True),
    "table": Format("a text table with a column per element", "table"),
    "sentech": Format("a Sentech SpectraRay export", "sentech"),
    "woollam": Format("a Woollam WVASE or CompleteEASE export", "woollam"),
    "npy": Format("a NumPy .npy file", "npy", takes=("dims",)),
    "npz": Format("a NumPy .npz archive", "npz", takes=("dims",)),
    "matlab": Format("a MATLAB file", "matlab", takes=("group", "dims")),
    "hdf5": Format("an HDF5 file", "hdf5", takes=("group", "dims")),
    "tiff": Format("a TIFF file with sixteen pages", "tiff", takes=("dims",)),
    "polsarpro": Format("a PolSARpro folder", "polsarpro", folder=True),
}


def optional(library: str, purpose: str) -> ModuleType:
    """Import a library that only some formats need."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        package = library.partition(".")[0]
        raise MuellerError(f"{purpose} needs {package}. Install it: pip install {package}") from error
