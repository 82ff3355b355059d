"""Open, rename, remove and list local files, with the same result on every system.

Windows differs from Linux and macOS in ways that matter here:

- It does not rename, replace or remove a file that is open, nor rename a folder that holds one. Virus scanners, the
  search index and OneDrive open each new file for a moment.
- It does not replace or remove a read-only file.
- By default, it reports a path of 260 characters or more as missing.
"""

import errno
import io
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import BinaryIO, TypeVar

from xr_mueller._errors import logger, quote_path
from xr_mueller._fs.names import is_system_name

IS_WINDOWS = os.name == "nt"
IN_USE_TIMEOUT_S = 3.0  # how long to wait for another program to close a file
WINDOWS_MAX_PATH_CHARS = 259

_READ_FLAGS = os.O_RDONLY | getattr(os, "O_BINARY", 0)
_MAX_READ_BYTES = 2**30  # in one system call
_FIRST_IN_USE_DELAY_S = 0.01  # each further delay is twice as long
_MAX_IN_USE_DELAY_S = 0.1  # a scanner goes from file to file, so a folder is free only for moments
_ERROR_ACCESS_DENIED = 5  # also for a read-only file, and for missing permissions
_ERROR_SHARING_VIOLATION = 32
_ERROR_LOCK_VIOLATION = 33
_ERROR_INVALID_NAME = 123
_IO_REPARSE_TAG_MOUNT_POINT = 0xA0000003  # marks a junction, which is a link to a folder

_Result = TypeVar("_Result")


def may_be_in_use(error: BaseException) -> bool:
    """Return True for an error that Windows gives while a program has the file open."""
    winerror = getattr(error, "winerror", None)
    if winerror is None:  # `open` goes through the C library, which keeps only the errno
        return IS_WINDOWS and isinstance(error, PermissionError) and error.errno == errno.EACCES
    return winerror in (_ERROR_ACCESS_DENIED, _ERROR_SHARING_VIOLATION, _ERROR_LOCK_VIOLATION)


def is_invalid_name_error(error: BaseException) -> bool:
    """Return True if Windows has refused a name that it does not allow, such as one with a "*"."""
    return getattr(error, "winerror", None) == _ERROR_INVALID_NAME


def may_be_too_long(error: BaseException) -> bool:
    """Return True for an error that Windows gives for a path beyond its limit, if the error has such a path."""
    if not (IS_WINDOWS and isinstance(error, OSError) and error.errno in (errno.ENOENT, errno.ENAMETOOLONG)):
        return False
    return any(len(str(path)) > WINDOWS_MAX_PATH_CHARS for path in (error.filename, error.filename2))


def retry_while_in_use(action: Callable[[], _Result], path: str) -> _Result:
    """Call `action`, and repeat it for a short time while it fails because `path` is open elsewhere."""
    deadline = time.monotonic() + IN_USE_TIMEOUT_S
    delay = _FIRST_IN_USE_DELAY_S
    while True:
        try:
            return action()
        except OSError as error:
            remaining = deadline - time.monotonic()
            if not may_be_in_use(error) or remaining <= 0:
                raise
        if delay == _FIRST_IN_USE_DELAY_S:
            logger.info("Waiting, because %s may be open in another program", quote_path(path))
        time.sleep(min(delay, _MAX_IN_USE_DELAY_S, remaining))
        delay *= 2


def open_for_reading(path: str) -> BinaryIO:
    """Open a file in binary mode."""

    def open_once() -> BinaryIO:
        try:
            return open(path, "rb")
        except PermissionError:
            if os.path.isdir(path):  # Windows does not tell these two errors apart
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path) from None
            raise
        except FileNotFoundError:
            check_not_hidden_by_length(path)
            raise

    return retry_while_in_use(open_once, path)


def read_once(path: str, max_bytes: int) -> bytes:
    """Return the start of a file, by the fewest system calls. It may be shorter than both the file and `max_bytes`."""
    descriptor = os.open(path, _READ_FLAGS)
    try:
        return os.read(descriptor, max_bytes)
    finally:
        os.close(descriptor)


class OpenFile:
    """A file from which one thread reads ranges. Close it after use.

    It makes fewer system calls than Python's files. Each call hands the GIL to another thread, which takes longer
    than reading a small chunk.
    """

    def __init__(self, path: str) -> None:
        self._descriptor = os.open(path, _READ_FLAGS)
        self._position = 0
        try:
            status = os.fstat(self._descriptor)
            if stat.S_ISDIR(status.st_mode):
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)
        except OSError:
            self.close()
            raise
        self.size = status.st_size

    def read(self, start: int, count: int) -> bytes:
        """Return `count` bytes, or fewer if the file ends before."""
        count = max(0, min(count, self.size - start))
        self._seek(start)
        part = os.read(self._descriptor, min(count, _MAX_READ_BYTES))
        parts, n_read = [part], len(part)
        while part and n_read < count:
            part = os.read(self._descriptor, min(count - n_read, _MAX_READ_BYTES))
            parts.append(part)
            n_read += len(part)
        self._position = start + n_read
        return b"".join(parts)

    def read_into(self, start: int, buffer: memoryview) -> bool:
        """Fill a buffer of bytes. Return False if the file ends before."""
        self._seek(start)
        while buffer:
            count = self._raw_file.readinto(buffer)
            if not count:
                return False
            self._position += count
            buffer = buffer[count:]
        return True

    @cached_property
    def _raw_file(self) -> io.FileIO:
        return io.FileIO(self._descriptor, closefd=False)

    def _seek(self, position: int) -> None:
        if position != self._position:
            self._position = os.lseek(self._descriptor, position, os.SEEK_SET)

    def close(self) -> None:
        os.close(self._descriptor)


def check_not_hidden_by_length(path: str) -> None:
    """Raise if a path that seems to be missing does exist, and is only too long for Windows.

    Without this check, a chunk at such a path would count as never written.
    """
    if IS_WINDOWS and len(path) > WINDOWS_MAX_PATH_CHARS and os.path.lexists(_to_extended_path(path)):
        raise OSError(errno.ENAMETOOLONG, f"a path has {len(path)} characters", path) from None


def _to_extended_path(path: str) -> str:
    """Return an absolute path of Windows in the form that has no limit on its length."""
    path = path.replace("/", "\\")
    if path.startswith("\\\\?\\"):
        return path
    if path.startswith("\\\\"):
        return "\\\\?\\UNC\\" + path.removeprefix("\\\\")
    return "\\\\?\\" + path


def makedirs(path: str) -> None:
    """Create a folder and its parents, where they are missing."""
    try:
        os.makedirs(path, exist_ok=True)
    except FileNotFoundError:
        # Windows reports a file in the place of a parent as a missing folder.
        for parent in Path(path).parents:
            if parent.is_file():
                raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), str(parent)) from None
        raise


def replace(old_path: str, new_path: str) -> None:
    """Rename a file or a folder in one step. A file replaces an existing file."""
    _force(partial(os.replace, old_path, new_path), new_path)


def remove(path: str) -> None:
    """Remove a file, a link, or a folder with all its content. Do nothing if the path does not exist."""
    if not os.path.isdir(path) or is_link(path):
        _remove_entry(os.remove, path)
        return

    def recover(function: Callable[..., object], failed_path: str, error: BaseException) -> None:
        if isinstance(error, FileNotFoundError):  # macOS removes "._name" together with "name"
            check_not_hidden_by_length(failed_path)
        elif may_be_in_use(error) and function in (os.unlink, os.rmdir):
            _remove_entry(function, failed_path)
        else:
            raise error

    if sys.version_info >= (3, 12):
        shutil.rmtree(path, onexc=recover)
    else:
        shutil.rmtree(
            path, onerror=lambda function, failed_path, info: recover(function, failed_path, info[1])
        )


def remove_empty_folder(path: str) -> None:
    """Remove a folder that holds nothing but system files."""
    if not listdir(path):
        for name in list_system_files(path):
            remove(f"{path}/{name}")
    _force(partial(os.rmdir, path), path)


def _remove_entry(function: Callable[[str], object], path: str) -> None:
    with suppress(FileNotFoundError, NotADirectoryError):
        _force(partial(function, path), path)


def _force(action: Callable[[], object], path: str) -> None:
    """Call `action`, which removes or replaces `path`. Wait if the path is in use, and ignore its read-only flag."""
    try:
        action()
        return
    except OSError as error:
        if not may_be_in_use(error):
            raise

    is_read_only = os.path.exists(path) and not is_link(path) and not os.stat(path).st_mode & stat.S_IWRITE
    if is_read_only:
        os.chmod(path, os.stat(path).st_mode | stat.S_IWRITE)
    try:
        retry_while_in_use(action, path)
    except OSError:
        if is_read_only:
            os.chmod(path, os.stat(path).st_mode & ~stat.S_IWRITE)
        raise


def is_link(path: str) -> bool:
    """Return True for a symbolic link, and for a junction of Windows."""
    try:
        status = os.lstat(path)
    except OSError:
        return False
    return stat.S_ISLNK(status.st_mode) or getattr(status, "st_reparse_tag", 0) == _IO_REPARSE_TAG_MOUNT_POINT


def is_same_file(path: str, other_path: str) -> bool:
    """Return True if two existing, absolute paths without links lead to one file or folder."""
    status = os.stat(path)
    if status.st_ino == 0:  # some network and cloud drives of Windows give this number to every file
        return os.path.normcase(path) == os.path.normcase(other_path)
    return os.path.samestat(status, os.stat(other_path))


def listdir(folder: str) -> list[str]:
    """Return the sorted names in a folder, without system files and system folders."""
    with os.scandir(folder) as entries:
        return sorted(entry.name for entry in entries if not _is_system_entry(entry))


def list_system_files(folder: str) -> list[str]:
    """Return the names that `listdir` leaves out."""
    with os.scandir(folder) as entries:
        return [entry.name for entry in entries if _is_system_entry(entry)]


def walk(folder: str, skip: Callable[[str], bool] | None = None) -> Iterator[tuple[str, bool]]:
    """Yield `(path, is_folder)` for everything below a folder. Follow links. Raise if a folder cannot be listed.

    System files are left out. So is a path for which `skip` returns True, with everything below it. No listing is
    held in memory, so the first paths come at once. If `folder` is not a folder, yield nothing.
    """
    if not os.path.isdir(folder):
        return
    prefix = folder.rstrip("/")
    with os.scandir(folder) as entries:
        for entry in entries:
            path = f"{prefix}/{entry.name}"
            if _is_system_entry(entry) or (skip is not None and skip(path)):
                continue
            is_folder = _is_folder_entry(entry)
            yield path, is_folder
            if is_folder:
                yield from walk(path, skip)


def _is_system_entry(entry: os.DirEntry[str]) -> bool:
    return is_system_name(entry.name, is_folder=_is_folder_entry(entry))


def _is_folder_entry(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a loop of links
        return False
