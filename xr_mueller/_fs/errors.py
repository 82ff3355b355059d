"""Tell what is absent from what is out of reach, retry what may pass, and explain the rest."""

import errno
import pickle
import random
import re
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from types import FrameType
from typing import Any, NamedTuple, TypeVar

from xr_mueller._errors import (
    REDACTED,
    MuellerError,
    MuellerFileExistsError,
    MuellerFileNotFoundError,
    MuellerImportError,
    MuellerPermissionError,
    get_frame_module,
    get_frame_package,
    redact,
)

# ---
# Tell by its traceback whose error it is: ours, a file or storage library's, or the user's.
#
# Libraries raise any type of error on a damaged file, so the type alone does not tell damage from a bug.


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
    callers = [k for k, frame in enumerate(frames) if get_frame_package(frame) in ("xr_mueller", "dask")]
    if not callers:
        return _Origin.OUR_CODE
    caller, called = frames[callers[-1]], frames[callers[-1] + 1 :]
    in_lazy_source = get_frame_package(caller) == "dask"
    if in_lazy_source and not _is_in(caller, ("dask.array.core",)):  # that module reads and writes arrays
        return _Origin.USER_CODE

    origin = _Origin.USER_CODE if in_lazy_source else _Origin.OUR_CODE
    for frame in called:
        if _is_in(frame, _IO_LIBRARIES):
            return _Origin.IO_LIBRARY
        if get_frame_package(frame) not in _GENERAL_PACKAGES:
            return _Origin.USER_CODE if in_lazy_source else _Origin.OUR_CODE
        if get_frame_package(frame) == "xarray":
            in_lazy_source = True
        if _is_in(frame, _XARRAY_IO):
            origin = _Origin.IO_LIBRARY
    return origin


def _is_in(frame: FrameType, modules: tuple[str, ...]) -> bool:
    """Return True if the frame runs code of one of these modules, or of a module below them."""
    name = get_frame_module(frame)
    return any(name == module or name.startswith(f"{module}.") for module in modules)


# ---
# Tell what is absent from what is out of reach, retry what may pass, and explain the rest.


T = TypeVar("T")

NOT_FOUND_ERRORS = (FileNotFoundError, NotADirectoryError)
RESTORE_HINT = "The data there is damaged or out of reach. Restore it, and run again."
TRIES = 5
FIRST_RETRY_DELAY_S = 0.2  # seconds; each further pause is twice as long
LONGEST = 20  # seconds after which no third try starts: a file system that takes so long has retried itself

_PASSING_STATUS = (408, 429, 500, 502, 503, 504)
# By name, since these libraries are optional: aiohttp, botocore, azure and fsspec.
_PASSING_TYPES = {
    "TimeoutError", "ConnectionError", "ClientConnectionError", "ClientPayloadError", "HTTPClientError",
    "IncompleteReadError", "ServiceRequestError", "ServiceResponseError", "FSTimeoutError",
}  # fmt: skip
_LOGIN_TYPES = {"NoCredentialsError", "AuthenticationException", "ClientAuthenticationError"}
# How numcodecs, Zarr, HDF5, NetCDF and zipfile say that they lack a way to decompress.
_NO_CODEC = re.compile(
    r"codec not available|unknown ?codec|undefined filter|required filter|filter .{0,40}not (registered|available)"
    r"|can't (open|find) (plugin|directory)|compression method is not supported",
    re.IGNORECASE,
)
_NO_BUCKET = re.compile(r"NoSuchBucket|ContainerNotFound|specified (bucket|container) does not exist")


class VanishedError(OSError):
    """A part of a source is gone. This is no `FileNotFoundError`, which Zarr would take for an unwritten key."""


class Diagnosis(NamedTuple):
    """What the user can do about a failure, and the type of error that reports it."""

    remedy: str
    error_type: type[MuellerError] = MuellerError


_REFUSED_LOGIN = Diagnosis(
    "The service refused the login, or wants one. Check the URL, and give valid credentials with "
    "storage_options=, or --storage-options; for a target, with target_options=.",
    MuellerPermissionError,
)
_MISSING_CODEC = Diagnosis(
    "A codec that it needs is missing. Install the package that has it, such as hdf5plugin or "
    "imagecodecs, or save the data again with zlib.",
    MuellerImportError,
)
_MISSING_PACKAGE = Diagnosis("Install the package that is missing.", MuellerImportError)
_MISSING_BUCKET = Diagnosis("Check the name of the bucket, or create it first.", MuellerFileNotFoundError)
_MISSING_PATH = Diagnosis(
    "Check the path, and that its folder exists. Restore what was moved or deleted.", MuellerFileNotFoundError
)
_NO_RIGHT = Diagnosis("Check that you have the right to do that.", MuellerPermissionError)
_IN_USE = Diagnosis("Another program may have it open. Close it there, and run again.")
_NAME_TOO_LONG = Diagnosis("Choose a shorter name or path.")
_TOO_MANY_FILES = Diagnosis("Raise the limit on open files (ulimit -n), or use fewer workers.")
_NO_CONNECTION = Diagnosis(
    "The connection failed, or the service is busy. Check the address and the network, and run again."
)
_BY_ERRNO = {
    errno.ENOENT: _MISSING_PATH,
    errno.EEXIST: Diagnosis(
        "A file or folder of that name is in the way. Move it, or choose another path.",
        MuellerFileExistsError,
    ),
    errno.ENOTDIR: Diagnosis("A part of the path is a file, and not a folder. Choose another path."),
    errno.EISDIR: Diagnosis("A folder is in the place of a file. Move it, or choose another path."),
    errno.ELOOP: Diagnosis("A link in the path leads back to itself. Correct the link."),
    errno.ENAMETOOLONG: _NAME_TOO_LONG,
    errno.EACCES: _NO_RIGHT,
    errno.EPERM: _NO_RIGHT,
    errno.EROFS: Diagnosis("The disk is read-only. Write to another disk.", MuellerPermissionError),
    errno.ENOSPC: Diagnosis("Check the free space on that disk, and run again."),
    errno.EDQUOT: Diagnosis("Check the free space that your quota leaves, and run again."),
    errno.EFBIG: Diagnosis("Check the free space and the limit on the size of a file, and run again."),
    errno.EMFILE: _TOO_MANY_FILES,
    errno.ENFILE: _TOO_MANY_FILES,
    errno.EBUSY: _IN_USE,
    errno.EAGAIN: _IN_USE,  # HDF5 finds the file locked
    errno.EIO: Diagnosis("The storage reports a fault. Check the disk or its connection, and run again."),
    errno.ESTALE: _NO_CONNECTION,
    errno.ENOTCONN: _NO_CONNECTION,
    errno.ENETDOWN: _NO_CONNECTION,
    errno.ENETUNREACH: _NO_CONNECTION,
    errno.EHOSTDOWN: _NO_CONNECTION,
    errno.EHOSTUNREACH: _NO_CONNECTION,
}
# Python gives these errors of Windows an errno that points to another cause.
_BY_WINERROR = {
    32: _IN_USE,  # ERROR_SHARING_VIOLATION
    33: _IN_USE,  # ERROR_LOCK_VIOLATION
    53: _NO_CONNECTION,  # ERROR_BAD_NETPATH
    64: _NO_CONNECTION,  # ERROR_NETNAME_DELETED
    206: _NAME_TOO_LONG,  # ERROR_FILENAME_EXCED_RANGE
}
# fsspec raises these without an errno. Zarr's subclasses of them are about the content of a store.
_BY_EXACT_TYPE: dict[type[BaseException], Diagnosis] = {
    VanishedError: _MISSING_PATH,
    FileNotFoundError: _MISSING_PATH,
    FileExistsError: _BY_ERRNO[errno.EEXIST],
    NotADirectoryError: _BY_ERRNO[errno.ENOTDIR],
    IsADirectoryError: _BY_ERRNO[errno.EISDIR],
    PermissionError: _NO_RIGHT,
    socket.gaierror: _NO_CONNECTION,
}


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> Any:
    """The HTTP status, wherever the library keeps it."""
    if isinstance(response := getattr(error, "response", None), dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    codes = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next((code for code in codes if isinstance(code, int)), None)


def is_transient(error: BaseException) -> bool:
    """Whether this is a time-out, a lost connection, or a service that is busy."""
    return any(
        _status(cause) in _PASSING_STATUS
        or getattr(cause, "errno", None) == errno.EBUSY
        or any(kind.__name__ in _PASSING_TYPES for kind in type(cause).__mro__)
        for cause in _causes(error)
    )


def _unmasked(function: Callable[[], T]) -> T:
    """fsspec reports every failure of a web server as a file that was not found."""
    try:
        return function()
    except FileNotFoundError as error:
        cause = error.__cause__
        if cause is None or _status(cause) in (404, 410):
            raise
        if not (is_transient(cause) or _status(cause) or type(cause).__module__.startswith("aiohttp")):
            raise
    raise cause


def with_retries(function: Callable[[], T]) -> T:
    """Call a function that asks a remote service, a few times if its failure may pass."""
    start = time.monotonic()
    for failures in range(TRIES - 1):
        try:
            return _unmasked(function)
        except Exception as error:
            if not is_transient(error) or (failures and time.monotonic() - start > LONGEST):
                raise
        time.sleep(FIRST_RETRY_DELAY_S * 2**failures * random.SystemRandom().uniform(1, 1.25))
    return _unmasked(function)


def _is_refusal(error: BaseException) -> bool:
    """Whether a service has turned down the login, or wants one."""
    is_ftp_refusal = type(error).__name__ == "error_perm" and str(error).startswith("530")
    return is_ftp_refusal or _status(error) in (401, 403, 407) or type(error).__name__ in _LOGIN_TYPES


def diagnose_failure(error: BaseException, fallback: str) -> Diagnosis:
    """Choose the remedy and the type of error by the true cause. `fallback` is the remedy if that is unknown."""
    causes = list(_causes(error))
    text = "\n".join(f"{type(cause).__name__} {cause}" for cause in causes)
    if any(map(_is_refusal, causes)):
        return _REFUSED_LOGIN
    if _NO_CODEC.search(text):
        return _MISSING_CODEC
    if _NO_BUCKET.search(text):
        return _MISSING_BUCKET
    if isinstance(error, ImportError):
        return _MISSING_PACKAGE
    # The first cause knows best: fsspec reports a lost connection as a file that was not found.
    for cause in reversed(causes):
        diagnosis = _diagnose_system_error(cause)
        if diagnosis is not None:
            return diagnosis
    return Diagnosis(fallback)


def _diagnose_system_error(error: BaseException) -> Diagnosis | None:
    windows_code = getattr(error, "winerror", None)
    if windows_code in _BY_WINERROR:
        return _BY_WINERROR[windows_code]
    if isinstance(error, OSError) and error.errno in _BY_ERRNO:
        return _BY_ERRNO[error.errno]
    if is_transient(error):
        return _NO_CONNECTION
    return _BY_EXACT_TYPE.get(type(error))


@contextmanager
def wrap_errors(failure: str, hint: str, value_hint: str = "") -> Iterator[None]:
    """Turn a failure of a file or of storage into a MuellerError. Programming errors pass unchanged.

    `hint` is the remedy for a cause that `diagnose_failure` does not know. `value_hint` is the remedy where it is
    not the storage that fails, but a library that will not take a value.
    """
    try:
        yield
    except (MuellerError, MemoryError, Warning):
        raise
    except Exception as error:
        first = error
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        if must_propagate(first):
            raise
        cause = " ".join(str(getattr(first, "strerror", None) or first).split()) or type(first).__name__
        if value_hint and isinstance(
            first, ValueError | TypeError | AttributeError | OverflowError | NotImplementedError
        ):
            cause, hint = " ".join([cause, *getattr(first, "__notes__", ())[:1]])[:600], value_hint
        remedy, error_type = diagnose_failure(first, hint)
        secret = REDACTED in failure
        told = error_type(f"{failure}: {redact(cause, bare=secret).rstrip('.')}. {remedy}")
        try:
            raise told from error
        finally:
            if secret or not _may_travel(error):
                told.__cause__ = told.__context__ = None


def _may_travel(error: BaseException) -> bool:
    """Whether a cause can come back from a worker, and shows no secret, such as a redirect to a signed URL."""
    try:
        pickle.dumps(list(_causes(error)))
    except Exception:
        return False
    text = "".join(traceback.format_exception(error, limit=0))
    return redact(text) == text
