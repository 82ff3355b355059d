"""Tell by its traceback whose error it is: ours, a file or storage library's, or the user's.

Libraries raise any type of error on a damaged file, so the type alone does not tell damage from a bug.
"""

import sys
import traceback
from enum import Enum, auto
from types import FrameType

from xr_mueller._errors import module_of_frame, package_of_frame

# These mean a bug, unless a library raised them while it parsed a file or talked to storage.
_BUG_TYPES = (AttributeError, TypeError, IndexError, KeyError, AssertionError, ZeroDivisionError)

# Packages and modules that parse or write files, or talk to storage or to a cluster.
_IO_LIBRARIES = (
    "zarr", "numcodecs", "icechunk", "obstore", "tensorstore", "h5py", "h5netcdf", "netCDF4", "cftime",
    "tifffile", "imagecodecs", "rasterio", "rioxarray", "pyproj", "scipy.io", "openpyxl", "xlrd",
    "python_calamine", "pandas.io", "numpy.lib.format", "numpy.lib._format_impl",
    "fsspec", "s3fs", "gcsfs", "adlfs", "sshfs", "aiohttp", "botocore", "aiobotocore", "azure", "paramiko",
    "filelock", "distributed", "zipfile", "tarfile", "gzip", "bz2", "lzma", "json", "xml", "ftplib",
)  # fmt: skip
# These parse files too, but they also call the arrays of a user's own backend.
_XARRAY_IO = ("xarray.backends", "xarray.coding", "xarray.conventions")
# An error in one of these belongs to whoever called it.
_GENERAL_PACKAGES = {"numpy", "pandas", "xarray", *sys.stdlib_module_names}


class _Origin(Enum):
    OUR_CODE = auto()
    IO_LIBRARY = auto()
    USER_CODE = auto()


def must_propagate(error: BaseException) -> bool:
    """Return True for a programming error, and for any error of a user's function in a lazy source.

    Neither says anything about a file, so neither may be explained as damage or passed over.
    """
    if isinstance(error, NameError):
        return True
    origin = _find_origin(error)
    if origin is _Origin.OUR_CODE:
        return isinstance(error, _BUG_TYPES)
    return origin is _Origin.USER_CODE


def _find_origin(error: BaseException) -> _Origin:
    """Look at what our code, or dask, called last."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    callers = [k for k, frame in enumerate(frames) if package_of_frame(frame) in ("xr_mueller", "dask")]
    if not callers:
        return _Origin.OUR_CODE
    caller, called = frames[callers[-1]], frames[callers[-1] + 1 :]
    in_lazy_source = package_of_frame(caller) == "dask"
    if in_lazy_source and not _is_in(caller, ("dask.array.core",)):  # that module reads and writes arrays
        return _Origin.USER_CODE

    origin = _Origin.USER_CODE if in_lazy_source else _Origin.OUR_CODE
    for frame in called:
        if _is_in(frame, _IO_LIBRARIES):
            return _Origin.IO_LIBRARY
        if package_of_frame(frame) not in _GENERAL_PACKAGES:
            return _Origin.USER_CODE if in_lazy_source else _Origin.OUR_CODE
        if package_of_frame(frame) == "xarray":
            in_lazy_source = True
        if _is_in(frame, _XARRAY_IO):
            origin = _Origin.IO_LIBRARY
    return origin


def _is_in(frame: FrameType, modules: tuple[str, ...]) -> bool:
    """Return True if the frame runs code of one of these modules, or of a module below them."""
    name = module_of_frame(frame)
    return any(name == module or name.startswith(f"{module}.") for module in modules)
