"""Write local files so that a kill leaves no half of one, and a power cut loses none that was synced."""

import errno
import os
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

PARTIAL = ".partial"  # ends the name of a file that is being written

_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # as some network file systems say of folders


@contextmanager
def new_file(folder: str, name: str) -> Iterator[str]:
    """A private name under which to write a file. It gets its real name when it is whole.

    `folder` is never made. So a writer whose folder was taken away fails, and leaves nothing.
    """
    path = folder
    for step in name.split("/")[:-1]:
        with suppress(FileExistsError):
            os.mkdir(path := f"{path}/{step}")
    private = f"{folder}/{name}.{uuid.uuid4().hex[:12]}{PARTIAL}"
    try:
        yield private
        os.replace(private, f"{folder}/{name}")
    except BaseException:
        with suppress(OSError):
            os.remove(private)
        raise


def write(folder: str, name: str, data: Any, *, wait: bool) -> None:
    """Write a file whole or not at all, and send it to the disk: at once with `wait`, else meanwhile."""
    with new_file(folder, name) as private, open(private, "wb") as file:
        file.write(data)
        file.flush()
        if wait:
            _fsync(file.fileno())
        else:
            start_sync(file.fileno())


def start_sync(descriptor: int) -> None:
    """Have Linux start writing a file out, so that `sync` finds little left to wait for."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def sync(path: str) -> None:
    """Wait until a file, or the list of names in a folder, is on the disk."""
    if os.name == "nt" and os.path.isdir(path):  # Windows opens no folder, and keeps a journal of names
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        _fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_tree(path: str) -> None:
    """`sync` a file, or a folder with all that is in it."""
    paths = [f"{folder}/{name}" for folder, names in walk(path) for name in (*names, "")]
    with ThreadPoolExecutor(8) as pool:  # a disk commits requests that wait together in one go
        list(pool.map(sync, paths or [path]))


def walk(path: str) -> Iterator[tuple[str, list[str]]]:
    """A folder and those below it, through links, with the files in each. What cannot be listed is an error."""

    def fail(error: OSError) -> NoReturn:
        raise error

    if os.path.isdir(path):
        for folder, _, names in os.walk(path, onerror=fail, followlinks=True):
            yield folder.replace(os.sep, "/"), names


def _fsync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
