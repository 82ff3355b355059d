"""Open and create NetCDF files at any path. All calls of the NetCDF library by a file name go through this module.

On Windows the library cannot open a path that is not ASCII, as Python passes it. See `_fs/c_paths.py`.
Importing this module imports netCDF4.
"""

import errno
import os
import shutil
import tempfile
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.util import Finalize
from typing import Any, Literal

import netCDF4
import xarray as xr

from xr_mueller._compat.xarray import NetCDFStore, get_netcdf_lock
from xr_mueller._fs import atomic, c_paths, local
from xr_mueller._fs.path import FsPath


@dataclass
class _SharedFile:
    """A file that is open for reading. All who read it in this process use the same handles.

    If a file with strings has two handles and one of them is closed, HDF5 crashes at the next opening.
    """

    is_copy: bool  # whether it is a temporary copy
    handles: dict[Hashable, netCDF4.Dataset] = field(default_factory=dict)  # by the options of `open_netcdf`
    n_users: int = 0

    def close(self) -> None:
        while self.handles:
            self.handles.popitem()[1].close()


_shared_files: dict[Hashable, _SharedFile] = {}  # by the real path, the inode and the time of the last change
_SHARED_FILES_LOCK = threading.RLock()


class _Dataset(netCDF4.Dataset):
    def filepath(self, encoding: str | None = None) -> str:
        """xarray asks for the path without an encoding, and netCDF4 would fail to decode it as UTF-8."""
        return super().filepath(encoding or c_paths.C_PATH_ENCODING)

    def close(self) -> None:  # type: ignore[override]  # only a file in memory returns something
        """Close the file, unless others still read through this handle."""
        if not _release(self) and self.isopen():
            super().close()


def open_netcdf(path: str, mode: Literal["r", "r+", "w"] = "r", **options: Any) -> netCDF4.Dataset:
    """Call `netCDF4.Dataset`. The path must come from `get_readable_path` or from a `NewNetCDFFile`."""
    c_path = c_paths.find_c_path(path)
    if c_path is None:
        raise OSError(errno.EILSEQ, "the NetCDF library cannot open a path with these characters", path)
    open_once = partial(_Dataset, c_path, mode, encoding=c_paths.C_PATH_ENCODING, **options)
    return local.retry_while_in_use(open_once, path)


def get_readable_path(path: FsPath) -> FsPath:
    """Return `path` if the library can open it, and otherwise a temporary copy, which each process makes once."""
    if path.is_local and c_paths.find_c_path(path.path) is not None:
        return path
    return path.temporary_copy()


def open_reading_store(path: FsPath, group: str, **options: Any) -> NetCDFStore:
    """Return xarray's store for one group of a file. It can be pickled. `options` go to `netCDF4.Dataset`."""
    readable = get_readable_path(path)
    status = os.stat(readable.path)
    manager: xr.backends.CachingFileManager[Any] = xr.backends.CachingFileManager(
        _reopen,
        path,
        status.st_size,
        # xarray shares one handle among all who give the same arguments, even if the file has been replaced since.
        (status.st_ino, status.st_mtime_ns),
        mode="r",
        kwargs=options,
        lock=get_netcdf_lock(),
    )
    return NetCDFStore(manager, readable.path, mode="r", group=group or None)


def _reopen(path: FsPath, file_bytes: int, identity: object, **options: Any) -> netCDF4.Dataset:
    """Open a file in whichever process needs it. A copy must still have the size `file_bytes`."""
    readable = get_readable_path(path)
    status = os.stat(readable.path)
    is_copy = readable is not path
    if is_copy and status.st_size != file_bytes:
        raise EOFError("the file has changed since it was opened")
    key = os.path.realpath(readable.path), status.st_ino, status.st_mtime_ns
    options_key = tuple(sorted(options.items()))
    with _SHARED_FILES_LOCK:
        shared = _shared_files.get(key) or _SharedFile(is_copy)
        if options_key not in shared.handles:
            shared.handles[options_key] = open_netcdf(readable.path, **options)
        _shared_files[key] = shared
        shared.n_users += 1
        return shared.handles[options_key]


def _release(handle: netCDF4.Dataset) -> bool:
    """Give up one use of a shared handle, and close its file after the last. Return False for any other handle."""
    with _SHARED_FILES_LOCK:
        for key, shared in list(_shared_files.items()):
            if any(handle is each for each in shared.handles.values()):
                shared.n_users -= 1
                if not shared.n_users:
                    _shared_files.pop(key).close()
                return True
    return False


def _close_copies() -> None:
    for shared in list(_shared_files.values()):
        if shared.is_copy:
            shared.close()


if local.IS_WINDOWS:
    # Temporary copies are removed at exit, with the priority 0. Windows does not remove one that is still open.
    Finalize(None, _close_copies, exitpriority=1)


def create_writing_store(path: str, **options: Any) -> NetCDFStore:
    """Create a file at the path of a `NewNetCDFFile`, and return xarray's store for it."""
    manager: xr.backends.CachingFileManager[Any] = xr.backends.CachingFileManager(
        open_netcdf, path, mode="w", kwargs=options, lock=get_netcdf_lock()
    )
    return NetCDFStore(manager, path, mode="w")


class NewNetCDFFile:
    """The place of a file that is to be written. Write to `path`, close the file, and call `finish`.

    If the library cannot reach `final_path`, then `path` is in a temporary folder.
    """

    def __init__(self, final_path: str) -> None:
        self.final_path = final_path
        self.path = final_path
        self._temp_folder: tempfile.TemporaryDirectory[str] | None = None
        if c_paths.find_c_path(final_path) is None:
            self._temp_folder = tempfile.TemporaryDirectory(
                prefix="xr-mueller-", dir=c_paths.find_temp_folder(), ignore_cleanup_errors=True
            )
            self.path = os.path.join(self._temp_folder.name, "new.nc")

    def finish(self) -> None:
        """Put the file at `final_path`, and wait until it is on the disk."""
        if self._temp_folder is not None:
            shutil.copyfile(self.path, self.final_path)
        atomic.sync_path(self.final_path)

    def close(self) -> None:
        """Remove the temporary folder, if there is one."""
        if self._temp_folder is not None:
            self._temp_folder.cleanup()
