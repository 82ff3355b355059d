"""Classify the errors of files and storage, and wrap each in a `MuellerError` that gives a hint.

`wrap_errors` is the entry point. It asks two questions about an error:

1. Is it a bug of ours, or an error of the user's own function? `must_propagate` decides that from the traceback.
   The type of the error is not enough, because libraries raise any type of error on a damaged file.
2. If not, what can the user do about it? `diagnose_failure` decides that from the error and its causes.
"""

import errno
import pickle
import re
import socket
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from types import FrameType
from typing import NamedTuple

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
from xr_mueller._fs import local
from xr_mueller._fs.retry import get_http_status, is_transient, iter_causes

NOT_FOUND_ERRORS = (FileNotFoundError, NotADirectoryError)  # both mean that nothing exists at a path
RESTORE_HINT = "The data there is damaged or cannot be reached. Restore it, and run again."

# These types mean a bug, unless a library raised them while it parsed a file or used storage.
_BUG_ERRORS = (AttributeError, TypeError, IndexError, KeyError, AssertionError, ZeroDivisionError)
# With these types, a library refuses a value that it was asked to write.
_REFUSED_VALUE_ERRORS = (ValueError, TypeError, AttributeError, OverflowError, NotImplementedError)
_MAX_REFUSED_VALUE_CHARS = 600  # of the library's message, which may quote the whole value

# Packages and modules that parse or write files, or that communicate with storage or with a cluster.
_IO_MODULES = (
    "zarr", "numcodecs", "icechunk", "obstore", "tensorstore", "h5py", "h5netcdf", "netCDF4", "cftime",
    "tifffile", "imagecodecs", "rasterio", "rioxarray", "pyproj", "scipy.io", "openpyxl", "xlrd",
    "python_calamine", "pandas.io", "numpy.lib.format", "numpy.lib._format_impl",
    "fsspec", "s3fs", "gcsfs", "adlfs", "sshfs", "aiohttp", "botocore", "aiobotocore", "azure", "paramiko",
    "filelock", "distributed", "zipfile", "tarfile", "gzip", "bz2", "lzma", "json", "xml", "ftplib",
)  # fmt: skip
# These modules parse files too, but they also call the arrays of a user's own backend.
_XARRAY_IO_MODULES = ("xarray.backends", "xarray.coding", "xarray.conventions")
# The part of dask that reads and writes arrays. Any other part of dask that runs a task runs the user's function.
_DASK_IO_MODULES = ("dask.array.core",)
# An error in one of these packages is blamed on the code that called the package.
_GENERAL_PACKAGES = {"numpy", "pandas", "xarray", *sys.stdlib_module_names}

_LOGIN_HTTP_STATUSES = (401, 403, 407)
# Errors of botocore, paramiko and azure. They are matched by name, because these libraries are optional.
_LOGIN_ERROR_NAMES = {"NoCredentialsError", "AuthenticationException", "ClientAuthenticationError"}
# How numcodecs, Zarr, HDF5, NetCDF and zipfile report that they cannot decompress the data.
_MISSING_CODEC_MESSAGE = re.compile(
    r"codec not available|unknown ?codec|undefined filter|required filter|filter .{0,40}not (registered|available)"
    r"|can't (open|find) (plugin|directory)|compression method is not supported",
    re.IGNORECASE,
)
_MISSING_BUCKET_MESSAGE = re.compile(
    r"NoSuchBucket|ContainerNotFound|specified (bucket|container) does not exist"
)


class VanishedError(OSError):
    """A part of a source no longer exists.

    This is not a `FileNotFoundError`, because Zarr would then treat the part as a chunk that was never written.
    """


class Diagnosis(NamedTuple):
    """How to report one kind of failure."""

    hint: str  # what the user can do, as the last sentences of the message
    error_type: type[MuellerError] = MuellerError  # the type of error to raise


class _ErrorOrigin(Enum):
    """The code that is responsible for an error."""

    OUR_CODE = auto()
    IO_LIBRARY = auto()  # a library, while it parsed a file or used storage
    USER_CODE = auto()  # a function or a backend array of the user, inside a lazy source


_LOGIN_REFUSED = Diagnosis(
    "The service refused the login, or requires a login. Check the URL, and give valid credentials with "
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
_PERMISSION_DENIED = Diagnosis("Check that you have the right permissions.", MuellerPermissionError)
_FILE_IN_USE = Diagnosis("Another program may have it open. Close it there, and run again.")
_IN_USE_ON_WINDOWS = Diagnosis(
    "It may be open in another program, such as Excel, or in Python. Close it there, and run again. "
    "If nothing is left to close, check that you have the right permissions.",
    MuellerPermissionError,
)
_NAME_TOO_LONG = Diagnosis("Choose a shorter name or path.")
_PATH_TOO_LONG_FOR_WINDOWS = Diagnosis(
    f"Windows allows {local.WINDOWS_MAX_PATH_CHARS} characters in a path. Use a folder with a shorter path, "
    "or turn on the Windows setting LongPathsEnabled."
)
_NAME_INVALID_ON_WINDOWS = Diagnosis('Windows allows none of < > : " | ? * in a name. Correct the path.')
_TOO_MANY_OPEN_FILES = Diagnosis("Raise the limit on open files (ulimit -n), or use fewer workers.")
_CONNECTION_FAILED = Diagnosis(
    "The connection failed, or the service is busy. Check the address and the network, and run again."
)

_DIAGNOSIS_BY_ERRNO = {
    errno.ENOENT: _MISSING_PATH,
    errno.EEXIST: Diagnosis(
        "A file or folder of that name is in the way. Move it, or choose another path.",
        MuellerFileExistsError,
    ),
    errno.ENOTDIR: Diagnosis("A part of the path is a file, and not a folder. Choose another path."),
    errno.EISDIR: Diagnosis("The path is a folder, and not a file. Move the folder, or choose another path."),
    errno.ELOOP: Diagnosis("A link in the path leads back to itself. Correct the link."),
    errno.ENAMETOOLONG: _NAME_TOO_LONG,
    errno.EACCES: _PERMISSION_DENIED,
    errno.EPERM: _PERMISSION_DENIED,
    errno.EROFS: Diagnosis("The disk is read-only. Write to another disk.", MuellerPermissionError),
    errno.ENOSPC: Diagnosis("Check the free space on that disk, and run again."),
    errno.EDQUOT: Diagnosis("Check the free space in your disk quota, and run again."),
    errno.EFBIG: Diagnosis("Check the free space and the limit on the size of a file, and run again."),
    errno.EMFILE: _TOO_MANY_OPEN_FILES,
    errno.ENFILE: _TOO_MANY_OPEN_FILES,
    errno.EBUSY: _FILE_IN_USE,
    errno.EAGAIN: _FILE_IN_USE,  # HDF5 found the file locked
    errno.EIO: Diagnosis("The storage reports a fault. Check the disk or its connection, and run again."),
    errno.ESTALE: _CONNECTION_FAILED,
    errno.ENOTCONN: _CONNECTION_FAILED,
    errno.ENETDOWN: _CONNECTION_FAILED,
    errno.ENETUNREACH: _CONNECTION_FAILED,
    errno.EHOSTDOWN: _CONNECTION_FAILED,
    errno.EHOSTUNREACH: _CONNECTION_FAILED,
}
# Python gives these Windows errors an errno that suggests another cause, so this table is searched first.
_DIAGNOSIS_BY_WINERROR = {
    53: _CONNECTION_FAILED,  # ERROR_BAD_NETPATH
    64: _CONNECTION_FAILED,  # ERROR_NETNAME_DELETED
    206: _PATH_TOO_LONG_FOR_WINDOWS,  # ERROR_FILENAME_EXCED_RANGE
}
# fsspec raises these types without an errno. Subclasses do not match: Zarr's are about the content of a store.
_DIAGNOSIS_BY_EXACT_TYPE: dict[type[BaseException], Diagnosis] = {
    VanishedError: _MISSING_PATH,
    FileNotFoundError: _MISSING_PATH,
    FileExistsError: _DIAGNOSIS_BY_ERRNO[errno.EEXIST],
    NotADirectoryError: _DIAGNOSIS_BY_ERRNO[errno.ENOTDIR],
    IsADirectoryError: _DIAGNOSIS_BY_ERRNO[errno.EISDIR],
    PermissionError: _PERMISSION_DENIED,
    socket.gaierror: _CONNECTION_FAILED,
}


@contextmanager
def wrap_errors(failure: str, hint: str, value_hint: str = "") -> Iterator[None]:
    """Turn a failure of a file or of storage into a `MuellerError` with the message "<failure>: <reason>. <hint>".

    Bugs and errors of the user's own code pass unchanged: see `must_propagate`.

    `failure` says what could not be done, such as "Cannot read 'a.nc'". Any URL in it must be redacted already.
    `hint` is used if `diagnose_failure` does not know the cause.
    `value_hint`, if given, replaces `hint` where the storage works but a library refuses a value.
    """
    try:
        yield
    except (MuellerError, MemoryError, Warning):
        raise
    except Exception as error:
        first_error = _get_first_error(error)
        if must_propagate(first_error):
            raise
        wrapped = _build_mueller_error(first_error, failure, hint, value_hint)
        try:
            raise wrapped from error
        finally:
            # `raise` sets the context, so the original error can only be detached afterwards.
            url_has_secret = REDACTED in failure
            if url_has_secret or not _is_safe_to_chain(error):
                wrapped.__cause__ = None
                wrapped.__context__ = None


def must_propagate(error: BaseException) -> bool:
    """Return True for a programming error, and for any error of a user's function in a lazy source.

    Such an error says nothing about a file, so the caller must not ignore it or report it as damage.
    """
    if isinstance(error, NameError):
        return True
    origin = _find_error_origin(error)
    if origin is _ErrorOrigin.OUR_CODE:
        return isinstance(error, _BUG_ERRORS)
    return origin is _ErrorOrigin.USER_CODE


def diagnose_failure(error: BaseException, default_hint: str) -> Diagnosis:
    """Return the hint and the error type that fit the cause of a failure, or `default_hint` for an unknown cause."""
    causes = list(iter_causes(error))
    messages = "\n".join(f"{type(cause).__name__} {cause}" for cause in causes)
    if any(_is_login_error(cause) for cause in causes):
        return _LOGIN_REFUSED
    if _MISSING_CODEC_MESSAGE.search(messages):
        return _MISSING_CODEC
    if _MISSING_BUCKET_MESSAGE.search(messages):
        return _MISSING_BUCKET
    if isinstance(error, ImportError):
        return _MISSING_PACKAGE
    # Start at the root cause, because fsspec wraps a lost connection in a FileNotFoundError.
    for cause in reversed(causes):
        diagnosis = _diagnose_system_error(cause)
        if diagnosis is not None:
            return diagnosis
    return Diagnosis(default_hint)


def _get_first_error(error: Exception) -> Exception:
    """Return the first error of a possibly nested `ExceptionGroup`, or else the error itself."""
    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    return error


def _build_mueller_error(error: Exception, failure: str, hint: str, value_hint: str) -> MuellerError:
    """Return the `MuellerError` that reports `error`. The other arguments are those of `wrap_errors`."""
    message = str(getattr(error, "strerror", None) or error)
    reason = " ".join(message.split()) or type(error).__name__
    if value_hint and isinstance(error, _REFUSED_VALUE_ERRORS):
        notes = getattr(error, "__notes__", ())  # xarray names the variable in a note
        reason = " ".join([reason, *notes[:1]])[:_MAX_REFUSED_VALUE_CHARS]
        hint = value_hint
    # If the URL has a secret, the file system may have put that secret into its message without the scheme.
    reason = redact(reason, without_scheme=REDACTED in failure).rstrip(".")
    diagnosis = diagnose_failure(error, hint)
    return diagnosis.error_type(f"{failure}: {reason}. {diagnosis.hint}")


def _is_safe_to_chain(error: BaseException) -> bool:
    """Return True if the error may stay attached to our error as the cause.

    It must be picklable, so that a worker can send it back. It must also show no secret, such as the signed URL to
    which a server has redirected.
    """
    try:
        pickle.dumps(list(iter_causes(error)))
    except Exception:
        return False
    text = "".join(traceback.format_exception(error, limit=0))
    return redact(text) == text


def _find_error_origin(error: BaseException) -> _ErrorOrigin:
    """Return whose error this is, from the frames that follow the last frame of our package or of dask."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for index in reversed(range(len(frames))):
        caller = frames[index]
        package = get_frame_package(caller)
        if package == "xr_mueller":
            return _classify_called_frames(frames[index + 1 :], in_lazy_source=False)
        if package == "dask":
            if not _is_frame_in(caller, _DASK_IO_MODULES):
                return _ErrorOrigin.USER_CODE
            return _classify_called_frames(frames[index + 1 :], in_lazy_source=True)
    return _ErrorOrigin.OUR_CODE


def _classify_called_frames(frames: list[FrameType], *, in_lazy_source: bool) -> _ErrorOrigin:
    """Return whose error it is, given the frames that our code or dask called, the outermost frame first.

    The first frame outside the general packages decides. An unknown package is the user's code if dask or xarray
    called it, because they evaluate the user's lazy source. `in_lazy_source` says whether dask is the caller.
    """
    origin = _ErrorOrigin.USER_CODE if in_lazy_source else _ErrorOrigin.OUR_CODE
    for frame in frames:
        if _is_frame_in(frame, _IO_MODULES):
            return _ErrorOrigin.IO_LIBRARY
        package = get_frame_package(frame)
        if package not in _GENERAL_PACKAGES:
            return _ErrorOrigin.USER_CODE if in_lazy_source else _ErrorOrigin.OUR_CODE
        if package == "xarray":
            in_lazy_source = True
        if _is_frame_in(frame, _XARRAY_IO_MODULES):
            origin = _ErrorOrigin.IO_LIBRARY  # unless a later frame belongs to the user's backend
    return origin


def _is_frame_in(frame: FrameType, modules: tuple[str, ...]) -> bool:
    """Return True if the frame runs code of one of these modules, or of one of their submodules."""
    name = get_frame_module(frame)
    return any(name == module or name.startswith(f"{module}.") for module in modules)


def _is_login_error(error: BaseException) -> bool:
    """Return True if a service has refused the login, or requires a login."""
    type_name = type(error).__name__
    if type_name == "error_perm" and str(error).startswith("530"):  # ftplib, with the reply "not logged in"
        return True
    return get_http_status(error) in _LOGIN_HTTP_STATUSES or type_name in _LOGIN_ERROR_NAMES


def _diagnose_system_error(error: BaseException) -> Diagnosis | None:
    """Return the diagnosis for an error of the operating system or the network, or None for any other error."""
    if local.may_be_in_use(error):
        return _IN_USE_ON_WINDOWS
    if local.is_invalid_name_error(error):
        return _NAME_INVALID_ON_WINDOWS
    if local.may_be_too_long(error):
        return _PATH_TOO_LONG_FOR_WINDOWS
    winerror = getattr(error, "winerror", None)
    if winerror in _DIAGNOSIS_BY_WINERROR:
        return _DIAGNOSIS_BY_WINERROR[winerror]
    if isinstance(error, OSError) and error.errno in _DIAGNOSIS_BY_ERRNO:
        return _DIAGNOSIS_BY_ERRNO[error.errno]
    if is_transient(error):
        return _CONNECTION_FAILED
    return _DIAGNOSIS_BY_EXACT_TYPE.get(type(error))
