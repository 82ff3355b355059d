"""Write local files so that a kill leaves no half of one, and a power cut loses none that was synced."""

import errno
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import Any

PARTIAL = ".partial"  # ends the name of a file that is being written

Sync = Callable[[int], None]  # takes the descriptor of a file

_LARGE = 2**20  # bytes
_BEHIND = 32  # files by which a Syncer may lag
_TOGETHER = 8  # a disk commits requests that wait together in one go
_AT_A_TIME = 2048  # paths that are listed for that
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # as some network file systems say of folders


def partial_name(name: str) -> str:
    """A name for a file while it is being written, which no other writer has."""
    return f"{name}.{uuid.uuid4().hex[:12]}{PARTIAL}"


@contextmanager
def new_file(folder: str, name: str) -> Iterator[str]:
    """A private name under which to write a file. It gets its real name when it is whole.

    `folder` is never made. So a writer whose folder was taken away fails, and leaves nothing.
    """
    path = folder
    for step in name.split("/")[:-1]:
        with suppress(FileExistsError):
            os.mkdir(path := f"{path}/{step}")
    private = partial_name(f"{folder}/{name}")
    try:
        yield private
        os.replace(private, f"{folder}/{name}")
    except BaseException:
        with suppress(OSError):
            os.remove(private)
        raise


def write(folder: str, name: str, data: Any, then: Sync | None) -> None:
    """Write a file whole or not at all, and `then` send it to the disk: with `fsync`, or a `Syncer`."""
    with new_file(folder, name) as private, open(private, "wb") as file:
        file.write(data)
        file.flush()
        if then:
            then(file.fileno())


class Syncer:
    """Sends large files to the disk while the work goes on, so that `sync` finds little left to wait for."""

    def __init__(self) -> None:
        self.pool, self.room = ThreadPoolExecutor(2), threading.Semaphore(_BEHIND)
        self.errors: list[OSError] = []

    def __call__(self, descriptor: int) -> None:
        # Windows does not rename a file that is open.
        if os.name != "nt" and os.fstat(descriptor).st_size >= _LARGE:
            _uncache(descriptor)
            copy = os.dup(descriptor)
            self.room.acquire()
            self.pool.submit(self._sync, copy)

    def _sync(self, descriptor: int) -> None:
        try:
            with open(descriptor, "rb", buffering=0):
                fsync(descriptor)
                _uncache(descriptor)
        except OSError as error:
            self.errors.append(error)
        finally:
            self.room.release()

    def close(self) -> None:
        self.pool.shutdown()

    def finish(self) -> None:
        """Wait, and raise what went wrong. The system reports a failed write only once."""
        self.close()
        if self.errors:
            raise self.errors[0]


def _uncache(descriptor: int) -> None:
    """Linux starts writing the file out at once, and frees the pages that are written, for the next file."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def sync(path: str) -> None:
    """Wait until a file, or the list of names in a folder, is on the disk."""
    if os.name == "nt" and os.path.isdir(path):  # Windows opens no folder, and keeps a journal of names
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_tree(path: str) -> None:
    """`sync` a folder with all that is in it."""

    def share(paths: list[str]) -> None:
        for each in paths:
            sync(each)

    waiting = chain((each for each, _ in below(path)), [path])
    with ThreadPoolExecutor(_TOGETHER) as pool:
        while paths := list(islice(waiting, _AT_A_TIME)):
            list(pool.map(share, (paths[first::_TOGETHER] for first in range(_TOGETHER))))


def below(path: str, skip: Callable[[str], bool] | None = None) -> Iterator[tuple[str, bool]]:
    """Each path below a folder, through links, and whether it is a folder. What cannot be listed is an error.

    No listing is kept, so the first come at once. What is to `skip` is left out with all that is in it.
    """
    if os.path.isdir(path):
        with os.scandir(path) as entries:
            for entry in entries:
                inner = f"{path.rstrip('/')}/{entry.name}"
                if not (skip and skip(inner)):
                    yield inner, (is_folder := _is_folder(entry))
                    yield from below(inner, skip) if is_folder else ()


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link that leads in a circle
        return False


def fsync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
