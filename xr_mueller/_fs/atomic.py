"""Write local files atomically and durably.

Atomic: a killed process leaves no half-written file under the final name. See `atomic_write` for one file, and
`atomic_replace_many` for several files that must change together.

Durable: a power cut loses no file that was synced. See `sync_path`, `sync_tree` and `BackgroundSyncer`.
"""

from __future__ import annotations

import errno
import json
import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from xr_mueller._fs import local
from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.threads import get_thread_pool

if TYPE_CHECKING:
    import numpy as np

PARTIAL_SUFFIX = ".partial"  # ends the name of a file that is still being written

_MIN_BACKGROUND_SYNC_BYTES = 2**20  # a `BackgroundSyncer` leaves smaller files to the final sync
_MAX_PENDING_SYNCS = 32  # with this many files in the queue of a `BackgroundSyncer`, the writer has to wait
_BACKGROUND_SYNC_THREADS = 2
_TREE_SYNC_THREADS = 8  # a disk commits all sync requests that wait at the same time in one operation
_TREE_SYNC_BATCH_PATHS = 2048  # `sync_tree` lists this many paths at a time
# Some network file systems answer with these codes when a folder is synced.
_SYNC_UNSUPPORTED_ERRNOS = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)

# Takes a file descriptor: `fsync`, `send_to_drive`, or a `BackgroundSyncer`.
SyncFunction = Callable[[int], None]


def atomic_write(folder: str, name: str, data: bytes | np.ndarray, sync: SyncFunction | None) -> None:
    """Write the file `name` below `folder` completely or not at all. See `atomic_create` for the folders.

    `sync`, if given, is called to send the data to the disk before the file gets its final name.
    """
    with atomic_create(folder, name) as partial_path, open(partial_path, "wb") as file:
        file.write(data)  # type: ignore[arg-type]  # numpy types an array as a buffer only from Python 3.12
        file.flush()
        if sync is not None:
            sync(file.fileno())


@contextmanager
def atomic_create(folder: str, name: str, *, partial_prefix: str = "") -> Iterator[str]:
    """Yield a temporary path to write to. Rename that file to `folder/name` on success, and remove it on failure.

    The temporary file lies directly in `folder`, which keeps its path short. Its name starts with `partial_prefix`.
    Subfolders in `name` are created, but `folder` itself is never created. So a writer whose folder was renamed or
    removed fails, and leaves nothing behind.
    """
    subfolder = folder
    for component in name.split("/")[:-1]:
        subfolder = f"{subfolder}/{component}"
        with suppress(FileExistsError):
            os.mkdir(subfolder)
    partial_path = f"{folder}/{make_partial_name(partial_prefix)}"
    try:
        yield partial_path
        local.replace(partial_path, f"{folder}/{name}")
    except BaseException:
        with suppress(OSError):
            local.remove(partial_path)
        raise


def make_partial_name(prefix: str) -> str:
    """Return a temporary name for a file that is being written. No other writer gets the same name."""
    return f"{prefix}{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}"


def atomic_replace_many(folder: str, work_name: str, files: Mapping[str, bytes]) -> bool:
    """Replace several files below `folder` in one step, so that no reader and no kill finds old and new files mixed.

    `files` has the new content by relative path. `work_name` is an unused name below `folder`, for a work folder.
    Return False, and replace nothing, where symbolic links cannot be used.

    1. The work folder gets the old files in `old/`, the new files in `new/`, and a link `current` to `old`.
    2. Each file is replaced by a link to its copy in `current/`. Readers still see the old content.
    3. One rename points `current` to `new`. This is the commit.
    4. `recover_replace` moves the new files over the links.

    All links stay within `folder`, so after a kill the folder can be read and moved as it is.
    """
    recover_replace(folder, work_name)
    if local.IS_WINDOWS:  # it does not rename anything over a link to a folder
        return False
    work_folder = f"{folder}/{work_name}"
    os.mkdir(work_folder)
    if not _try_create_symlink(f"{work_folder}/current", target="old"):
        local.remove(work_folder)
        return False

    _save_old_and_new_files(folder, work_folder, files)
    _replace_files_by_links([f"{folder}/{name}" for name in files], work_folder)
    _replace_by_link(f"{work_folder}/current", target="new", work_folder=work_folder)
    sync_path(work_folder)
    recover_replace(folder, work_name)
    return True


def recover_replace(folder: str, work_name: str) -> None:
    """Turn the links of an `atomic_replace_many` back into files, and remove its work folder, if there is one.

    Each file keeps the content that readers see now: the old content before the commit, the new content after it.
    """
    work_folder = f"{folder}/{work_name}"
    if not os.path.isdir(work_folder):
        return
    # If the list of names is missing, no file was replaced by a link yet.
    with suppress(*NOT_FOUND_ERRORS), open(f"{work_folder}/names", "rb") as names_file:
        paths = [f"{folder}/{name}" for name in json.load(names_file)]
        for index, path in enumerate(paths):
            link_ending = f"/current/{index}.file"
            if not (os.path.islink(path) and os.readlink(path).endswith(link_ending)):
                continue
            if os.path.exists(path):
                os.replace(work_folder + link_ending, path)
            else:  # the file has no old version, and the commit did not happen
                os.remove(path)
        _sync_parent_folders(paths)
    local.remove(work_folder)


class BackgroundSyncer:
    """A `SyncFunction` that sends large files to the disk in background threads, while the work continues.

    It skips small files, so a final `sync_path` or `sync_tree` is still needed. That call then has little to wait for.
    """

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(_BACKGROUND_SYNC_THREADS)
        self._free_slots = threading.Semaphore(_MAX_PENDING_SYNCS)
        self._errors: list[OSError] = []

    def __call__(self, descriptor: int) -> None:
        """Start to sync an open file. The caller may close and rename the file at once."""
        if local.IS_WINDOWS:  # Windows does not rename a file that is still open
            return
        if os.fstat(descriptor).st_size >= _MIN_BACKGROUND_SYNC_BYTES:
            _drop_page_cache(descriptor)
            duplicate = os.dup(descriptor)
            self._free_slots.acquire()
            self._pool.submit(self._sync_and_close, duplicate)

    def finish(self) -> None:
        """Wait for the pending syncs, and raise the first error that any sync had.

        The operating system reports a failed write only once, so the final sync would not report the error again.
        """
        self.close()
        if self._errors:
            raise self._errors[0]

    def close(self) -> None:
        """Wait for the pending syncs, and ignore their errors."""
        self._pool.shutdown()

    def _sync_and_close(self, descriptor: int) -> None:
        """Sync one file in a background thread, and keep any error for `finish`."""
        try:
            with open(descriptor, "rb", buffering=0):  # only to close the descriptor afterwards
                send_to_drive(descriptor)
                _drop_page_cache(descriptor)
        except OSError as error:
            self._errors.append(error)
        finally:
            self._free_slots.release()


def fsync(descriptor: int) -> None:
    """Wait until a file is on the disk, and with it all that `send_to_drive` has sent to the same drive."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # network disks do not support this request
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    send_to_drive(descriptor)


def send_to_drive(descriptor: int) -> None:
    """Call `os.fsync`. Do nothing if the file system does not support syncing.

    On macOS the data may then still be in the drive's cache. Emptying that cache is slow, so many calls of this
    function are followed by one `fsync`.
    """
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _SYNC_UNSUPPORTED_ERRNOS:
            raise


def sync_path(path: str, sync: SyncFunction = fsync) -> None:
    """Wait until the content of a file, or the list of names in a folder, is on the disk."""
    if local.IS_WINDOWS and os.path.isdir(path):
        # Windows cannot open a folder, and it keeps a journal of the names.
        return
    flags = os.O_RDONLY
    if sys.platform == "win32":
        # It syncs only a file that is open for writing. In text mode, it would cut off a last byte of 0x1A.
        flags = os.O_RDWR | os.O_BINARY
    descriptor = local.retry_while_in_use(partial(os.open, path, flags), path)
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)


def sync_tree(folder: str) -> None:
    """Wait until a folder and everything below it is on the disk."""
    remaining = (path for path, _ in local.walk(folder))
    pool = get_thread_pool("sync", _TREE_SYNC_THREADS)
    while True:
        batch = list(islice(remaining, _TREE_SYNC_BATCH_PATHS))
        if not batch:
            break
        shares = [batch[first::_TREE_SYNC_THREADS] for first in range(_TREE_SYNC_THREADS)]
        futures = [pool.submit(_sync_paths, share, send_to_drive) for share in shares]
        wait(futures)  # also after an error, since Windows cannot remove a file that is still open
        for future in futures:
            future.result()
    sync_path(folder)


def _save_old_and_new_files(folder: str, work_folder: str, files: Mapping[str, bytes]) -> None:
    """Write and sync both versions of each file as `<index>.file`, and the list of their real names as `names`."""
    os.mkdir(f"{work_folder}/old")
    os.mkdir(f"{work_folder}/new")
    for index, (name, data) in enumerate(files.items()):
        atomic_write(work_folder, f"new/{index}.file", data, fsync)
        with suppress(*NOT_FOUND_ERRORS), open(f"{folder}/{name}", "rb") as old_file:
            atomic_write(work_folder, f"old/{index}.file", old_file.read(), fsync)
    atomic_write(work_folder, "names", json.dumps(list(files)).encode(), fsync)
    _sync_paths([f"{work_folder}/old", f"{work_folder}/new", work_folder])
    _sync_parent_folders([work_folder])


def _replace_files_by_links(paths: list[str], work_folder: str) -> None:
    """Replace each file by a relative link to its copy in `current/`, and sync the links."""
    for index, path in enumerate(paths):
        parent = os.path.dirname(path)
        os.makedirs(parent, exist_ok=True)
        relative_work_folder = os.path.relpath(os.path.realpath(work_folder), os.path.realpath(parent))
        _replace_by_link(path, target=f"{relative_work_folder}/current/{index}.file", work_folder=work_folder)
    _sync_parent_folders(paths)


def _replace_by_link(path: str, *, target: str, work_folder: str) -> None:
    """Replace `path` atomically by a symbolic link to `target`. The link is first created in `work_folder`."""
    os.symlink(target, f"{work_folder}/link")
    os.replace(f"{work_folder}/link", path)


def _try_create_symlink(path: str, *, target: str) -> bool:
    """Create a symbolic link to a folder. Return False if the disk has no links."""
    try:
        os.symlink(target, path)
    except OSError:
        return False
    return True


def _sync_paths(paths: Iterable[str], sync: SyncFunction = fsync) -> None:
    for path in paths:
        sync_path(path, sync)


def _sync_parent_folders(paths: Iterable[str]) -> None:
    """Sync once each existing folder that holds one of these paths."""
    parents = dict.fromkeys(os.path.dirname(path) for path in paths)
    _sync_paths(parent for parent in parents if os.path.isdir(parent))


def _drop_page_cache(descriptor: int) -> None:
    """Make Linux start to write a file out at once, and free the written pages for the next file."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
