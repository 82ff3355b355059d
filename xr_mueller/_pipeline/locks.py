"""Keep two runs from writing one target.

Every run holds a lease: a file in the staging folder that it rewrites as a heartbeat. On a disk it also holds a file
lock, which is quicker to check. The lock alone is not enough, since another machine may mount the same disk without
locks, or with locks that only it can see.
"""

import errno
import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Self

from xr_mueller._errors import MuellerError, logger, quote_path
from xr_mueller._fs.atomic import PARTIAL_SUFFIX
from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.path import FsPath
from xr_mueller._pipeline.fingerprint import hash_values

HEARTBEAT_S = 3.0
LEASE_TIMEOUT_S = 10.0  # a run without a heartbeat for this long is taken for dead

_LOCK_FILE = "lock"
_LEASE_FILE = re.compile(r"claim-[0-9a-f]{32}")
# A lease or a run.json that is being written. On a local disk its name has only the random part.
_PARTIAL_FILE = re.compile(rf"((?:{_LEASE_FILE.pattern}|run\.json)\.\w+|[0-9a-f]{{12}}){PARTIAL_SUFFIX}")
LOCK_FILE_NAMES = re.compile(rf"{_LOCK_FILE}|{_LEASE_FILE.pattern}|{_PARTIAL_FILE.pattern}")

_KERNEL_ENOTSUPP = 524  # internal to Linux, but some cluster file systems return it
_LOCKS_UNSUPPORTED = {
    errno.ENOLCK,
    errno.EOPNOTSUPP,
    errno.ENOTSUP,
    errno.ENOSYS,
    errno.EINVAL,
    _KERNEL_ENOTSUPP,
}


@contextmanager
def lock_target(folder: FsPath, target_name: str) -> Iterator["TargetLock"]:
    """Make the staging folder, and keep other runs out of it. It is removed afterwards if it is empty."""
    with ExitStack() as stack:
        # A heartbeat must not wait behind a transfer.
        folder = stack.enter_context(folder.use_own_connection())
        folder.makedirs()
        stack.callback(_remove_if_empty, folder)
        file_lock_id = stack.enter_context(_hold_file_lock(folder, target_name)) if folder.is_local else None
        lock = stack.enter_context(TargetLock(folder, target_name, file_lock_id).hold())
        if folder.is_local and file_lock_id is None:
            stack.callback(_remove_lock_file, folder)  # even a failed attempt to lock leaves the file
        yield lock


class TargetLock:
    """The lease of one run on a staging folder.

    No clocks are compared: a run is alive if the content of its lease file changes. A run writes its own lease and
    then looks for others, so of two runs that start together at least one sees both. The first by name stays, and
    the others give up.

    A lease file lists the leases that its run has declared expired, since a late heartbeat can bring a removed one
    back. It also names its file lock, so that the next holder of that lock knows at once that this run is dead.
    """

    def __init__(self, folder: FsPath, target_name: str, file_lock_id: str | None) -> None:
        self.folder = folder
        self.target_name = target_name
        self.file_lock_id = file_lock_id
        self.name = f"claim-{uuid.uuid4().hex}"
        self.expired: set[str] = set()
        self.is_lost = False
        # Windows cannot replace a file while another thread reads it.
        self._file_access: AbstractContextManager[object] = (
            threading.Lock() if folder.is_local else nullcontext()
        )

    @contextmanager
    def hold(self) -> Iterator[Self]:
        """Take the lease, renew it in a background thread during the ``with`` block, and remove it afterwards."""
        stop = threading.Event()
        heartbeat = threading.Thread(target=self._run_heartbeat, args=(stop,), daemon=True)
        try:
            self._acquire()
            heartbeat.start()
            yield self
        finally:
            stop.set()
            if heartbeat.is_alive():
                heartbeat.join()
            with suppress(Exception):  # then the next run waits until the lease has expired
                (self.folder / self.name).remove_file()

    def check(self) -> None:
        """Read the lease files, and raise if another run has taken over."""
        # Another lease alone proves nothing: its run gives up when it sees ours.
        names = self._list_leases()
        is_deleted = self.name not in names and not (self.folder / self.name).is_file()
        is_declared_expired = any(
            self.name.encode() in content for content in self._read_leases(names).values()
        )
        if is_deleted or is_declared_expired:
            self.is_lost = True
        self.raise_if_lost()

    def raise_if_lost(self) -> None:
        """Raise if an earlier check has found that another run has taken over. This reads no file."""
        if self.is_lost:
            raise MuellerError(
                f"Another run has taken over {quote_path(self.target_name)}, or {self.folder.quoted_name} was "
                "deleted, so this one has stopped. Wait for that run if there is one, and run again."
            )

    def _acquire(self) -> None:
        """Write our lease once no other run holds one, and remove the leases that have expired."""
        if self.file_lock_id is not None:  # whoever held our file lock before is dead
            lock_id = self.file_lock_id.encode()
            self.expired = {
                name for name, content in self._read_leases(self._list_leases()).items() if lock_id in content
            }
        self._wait_for_other_leases(has_own_lease=False)
        self._write_first_lease()
        while self._list_leases() - {self.name}:
            if self._wait_for_other_leases(has_own_lease=True):
                self._write_lease()  # to list the leases that have just expired

        stale_files = list(self.expired)
        if self.folder.has_directories:
            stale_files += filter(_PARTIAL_FILE.fullmatch, self.folder.listdir())
        for name in stale_files:
            (self.folder / name).remove_file()
        if self.folder.is_ftp_or_sftp:
            self._write_lease()  # a server that cannot replace a file fails now, and not when the work is done

    def _wait_for_other_leases(self, *, has_own_lease: bool) -> bool:
        """Wait until the other leases have gone or expired. Return True if any expired. Raise if a run is alive."""
        # The content of each lease, and when it was first read.
        first_seen: dict[str, tuple[bytes, float]] = {}
        while True:
            others = self._read_leases(self._list_leases())
            if not others:
                return False
            if not first_seen:
                logger.info("Waiting to see whether another run still writes %s", self.target_name)
            now = time.monotonic()
            for name, content in others.items():
                first_seen.setdefault(name, (content, now))
            is_alive = any(first_seen[name][0] != content for name, content in others.items())
            if is_alive or (has_own_lease and min(others) < self.name):
                raise _make_busy_error(self.target_name)
            if all(now - first_seen[name][1] >= LEASE_TIMEOUT_S for name in others):
                self.expired.update(others)
                return True
            time.sleep(HEARTBEAT_S / 6)

    def _run_heartbeat(self, stop: threading.Event) -> None:
        while not stop.wait(HEARTBEAT_S) and not self.is_lost:
            with suppress(Exception):  # the run itself meets the same fault, and reports it
                self.check()
                self._write_lease()

    def _write_first_lease(self) -> None:
        try:
            self._write_lease()
        except NOT_FOUND_ERRORS:
            if not self.folder.has_directories:
                raise
            # Another run has just removed the folder as it ended, or our partial file as it began.
            raise _make_busy_error(self.target_name) from None

    def _write_lease(self) -> None:
        content = " ".join([uuid.uuid4().hex, *self.expired, self.file_lock_id or ""])
        with self._file_access:
            self.folder.write_child(self.name, content.encode())

    def _list_leases(self) -> set[str]:
        return set(filter(_LEASE_FILE.fullmatch, self.folder.listdir())) - self.expired

    def _read_leases(self, names: set[str]) -> dict[str, bytes]:
        """Return the content of those of these leases that belong to other runs."""
        leases = {}
        for name in names - {self.name}:
            with self._file_access:
                content = (self.folder / name).read_bytes_if_exists()
            if content is not None:
                leases[name] = content
        return leases


@contextmanager
def _hold_file_lock(folder: FsPath, target_name: str) -> Iterator[str | None]:
    """Hold the file lock, and yield a word that identifies it on this machine. Yield None if the disk has no locks."""
    import filelock

    # filelock's own fallback is a marker file, which would outlive a run that was killed on another machine.
    lock = filelock.FileLock((folder / _LOCK_FILE).path, fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise _make_busy_error(target_name) from None
    except OSError as error:
        if error.errno not in _LOCKS_UNSUPPORTED:
            raise
    if not lock.is_locked:
        yield None
        return
    try:
        yield f"lock-{hash_values(socket.gethostname(), os.stat(lock.lock_file).st_ino)}"
    finally:
        _remove_lock_file(folder)  # Windows cannot remove a file that is open; there, release() removes it
        lock.release()


def _make_busy_error(target_name: str) -> MuellerError:
    return MuellerError(
        f"Another run is writing {quote_path(target_name)}. Wait for it, or choose another target."
    )


def _remove_if_empty(folder: FsPath) -> None:
    with suppress(OSError):
        folder.rmdir()


def _remove_lock_file(folder: FsPath) -> None:
    with suppress(OSError):
        os.remove((folder / _LOCK_FILE).path)
