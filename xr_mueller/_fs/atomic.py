"""Write local files so that a kill leaves no half of one, and a power cut loses none that was synced."""

import errno
import json
import os
import shutil
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import Any

from xr_mueller._fs.errors import NOT_FOUND_ERRORS

# ---
# Write local files so that a kill leaves no half of one, and a power cut loses none that was synced.


PARTIAL_SUFFIX = ".partial"  # ends the name of a file that is being written

SyncFunction = Callable[[int], None]  # takes the descriptor of a file

_LARGE = 2**20  # bytes
_BEHIND = 32  # files by which a Syncer may lag
_TOGETHER = 8  # a disk commits requests that wait together in one go
_AT_A_TIME = 2048  # paths that are listed for that
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # as some network file systems say of folders


def partial_name(name: str) -> str:
    """A name for a file while it is being written, which no other writer has."""
    return f"{name}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}"


@contextmanager
def atomic_create(folder: str, name: str) -> Iterator[str]:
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


def atomic_write(folder: str, name: str, data: Any, then: SyncFunction | None) -> None:
    """Write a file whole or not at all, and `then` send it to the disk: with `fsync`, or a `BackgroundSyncer`."""
    with atomic_create(folder, name) as private, open(private, "wb") as file:
        file.write(data)
        file.flush()
        if then:
            then(file.fileno())


class BackgroundSyncer:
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


def sync_path(path: str) -> None:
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
            sync_path(each)

    waiting = chain((each for each, _ in walk(path)), [path])
    with ThreadPoolExecutor(_TOGETHER) as pool:
        while paths := list(islice(waiting, _AT_A_TIME)):
            list(pool.map(share, (paths[first::_TOGETHER] for first in range(_TOGETHER))))


def walk(path: str, skip: Callable[[str], bool] | None = None) -> Iterator[tuple[str, bool]]:
    """Each path below a folder, through links, and whether it is a folder. What cannot be listed is an error.

    No listing is kept, so the first come at once. What is to `skip` is left out with all that is in it.
    """
    if os.path.isdir(path):
        with os.scandir(path) as entries:
            for entry in entries:
                inner = f"{path.rstrip('/')}/{entry.name}"
                if not (skip and skip(inner)):
                    yield inner, (is_folder := _is_folder(entry))
                    yield from walk(inner, skip) if is_folder else ()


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


# ---
# Replace several files of a local folder in one step, so that no reader and no kill finds a mixture.
#
# Each file first becomes a link, through `current`, to a copy of itself. One rename then turns `current` from the
# old files to the new, and these take the place of the links. All of it lies within the folder, so what a kill
# leaves can be read and moved as it is.


def atomic_replace_many(folder: str, home: str, files: Mapping[str, bytes]) -> bool:
    """`home` is a name below the folder that is free for this. Returns False where there are no links."""
    recover_replace(folder, home)
    os.mkdir(home := f"{folder}/{home}")
    if not _linked("old", f"{home}/current"):
        os.rmdir(home)
        return False
    paths = [f"{folder}/{name}" for name in files]
    for state in ("old", "new"):
        os.mkdir(f"{home}/{state}")
    for k, (path, data) in enumerate(zip(paths, files.values(), strict=True)):
        atomic_write(home, f"new/{k}.file", data, fsync)
        with suppress(*NOT_FOUND_ERRORS), open(path, "rb") as old:
            atomic_write(home, f"old/{k}.file", old.read(), fsync)
    atomic_write(home, "names", json.dumps(list(files)).encode(), fsync)
    _sync_folders([f"{home}/old/", f"{home}/new/", f"{home}/", home])
    for k, path in enumerate(paths):
        os.makedirs(parent := os.path.dirname(path), exist_ok=True)
        way = os.path.relpath(os.path.realpath(home), os.path.realpath(parent))
        _replace_by_link(path, f"{way}/current/{k}.file", home)
    _sync_folders(paths)
    _replace_by_link(f"{home}/current", "new", home)
    sync_path(home)
    recover_replace(folder, home.removeprefix(f"{folder}/"))
    return True


def recover_replace(folder: str, home: str) -> None:
    """Put files in the place of the links that a switch has made, whether it has turned or not."""
    if not os.path.isdir(home := f"{folder}/{home}"):
        return
    with suppress(*NOT_FOUND_ERRORS), open(f"{home}/names", "rb") as file:
        paths = [f"{folder}/{name}" for name in json.load(file)]
        for k, path in enumerate(paths):
            if os.path.islink(path) and os.readlink(path).endswith(f"/current/{k}.file"):
                if os.path.exists(path):
                    os.replace(f"{home}/current/{k}.file", path)
                else:
                    os.remove(path)
        _sync_folders(paths)
    shutil.rmtree(home)


def _linked(way: str, path: str) -> bool:
    if os.name == "nt":  # it renames nothing over a link to a folder
        return False
    try:
        os.symlink(way, path)
    except OSError:
        return False
    return True


def _replace_by_link(path: str, way: str, home: str) -> None:
    os.symlink(way, f"{home}/link")
    os.replace(f"{home}/link", path)


def _sync_folders(paths: Iterable[str]) -> None:
    for folder in filter(os.path.isdir, dict.fromkeys(map(os.path.dirname, paths))):
        sync_path(folder)
