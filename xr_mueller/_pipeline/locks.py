"""Keep two runs from working on one target: by a sign of life, and on a disk also by a lock.

A run that has the lock gives signs of life too, since another machine may mount the same disk without locks, or
with locks that only it can see.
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

from xr_mueller._errors import MuellerError
from xr_mueller._fs.atomic import PARTIAL_SUFFIX
from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.path import FsPath
from xr_mueller._pipeline.manifest import digest_of

_LOCK = "lock"
_CLAIM = re.compile(r"claim-[0-9a-f]{32}")
_PARTIAL_CLAIM = re.compile(rf"{_CLAIM.pattern}\.\w+{PARTIAL_SUFFIX}")
NAMES = re.compile(rf"{_LOCK}|{_CLAIM.pattern}|{_PARTIAL_CLAIM.pattern}")
BEAT = 3.0  # seconds between two signs of life
SILENCE = 10.0  # seconds without one, after which a run is taken for dead

_KERNEL_ENOTSUPP = 524  # internal to Linux, but some cluster file systems let it out
_NO_LOCKS = {errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL, _KERNEL_ENOTSUPP}


@contextmanager
def claimed(folder: FsPath, target_name: str) -> Iterator["Claim"]:
    """Make the folder, and keep other runs out of it. It is removed afterwards if it is empty."""
    with ExitStack() as stack:
        folder = stack.enter_context(folder.with_own_connection())
        folder.mkdir()
        stack.callback(_remove_if_empty, folder)
        lock_id = stack.enter_context(_hold_lock(folder, target_name)) if folder.is_local else None
        claim = stack.enter_context(Claim(folder, target_name, lock_id).held())
        if folder.is_local and lock_id is None:
            stack.callback(_remove_lock_file, folder)  # every attempt to lock leaves one
        yield claim


def _refusal(target_name: str) -> MuellerError:
    return MuellerError(f"Another run is writing {target_name!r}. Wait for it, or choose another target.")


def _remove_if_empty(folder: FsPath) -> None:
    with suppress(OSError):
        folder.rmdir()


def _remove_lock_file(folder: FsPath) -> None:
    with suppress(OSError):
        os.remove((folder / _LOCK).path)


@contextmanager
def _hold_lock(folder: FsPath, target_name: str) -> Iterator[str | None]:
    """Hold the lock, and give a word that identifies it on this machine. None if the disk has no locks."""
    import filelock

    # filelock's own fallback is a marker file, which outlives a run that was killed on another machine.
    lock = filelock.FileLock((folder / _LOCK).path, fallback_to_soft=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise _refusal(target_name) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    if not lock.is_locked:
        yield None
        return
    try:
        yield f"lock-{digest_of(socket.gethostname(), os.stat(lock.lock_file).st_ino)}"
    finally:
        _remove_lock_file(folder)  # Windows refuses to remove a file that is open; there, release() does it
        lock.release()


class Claim:
    """The right to work in a folder. Each run has a file there, which it rewrites while it lives.

    No clocks are compared. A run writes its claim and then looks for others, so of two that start together at least
    one sees both. Of those, the first by name stays and the others withdraw, so that not all of them give way.
    A claim names those that it has deposed, since a late sign of life can bring a removed one back.
    It also names its lock, so that the next holder of that lock need not wait to learn that this run is dead.
    """

    def __init__(self, folder: FsPath, target_name: str, lock_id: str | None) -> None:
        self.folder, self.target_name, self.lock_id = folder, target_name, lock_id
        self.name = f"claim-{uuid.uuid4().hex}"
        self.deposed: set[str] = set()
        self.lost = False
        # Windows does not replace a file while another thread reads it.
        self._file_in_use: AbstractContextManager[object] = (
            threading.Lock() if folder.is_local else nullcontext()
        )

    @contextmanager
    def held(self) -> Iterator["Claim"]:
        ended = threading.Event()
        heart = threading.Thread(target=self._live, args=(ended,), daemon=True)
        try:
            self._acquire()
            heart.start()
            yield self
        finally:
            ended.set()
            if heart.is_alive():
                heart.join()
            with suppress(Exception):  # then the next run waits out the silence
                (self.folder / self.name).remove()

    def _claims(self) -> set[str]:
        return set(filter(_CLAIM.fullmatch, self.folder.listdir())) - self.deposed

    def _signs(self) -> dict[str, bytes]:
        signs = {}
        for name in self._claims():
            with self._file_in_use:
                sign = (self.folder / name).read_bytes_if_exists()
            if sign is not None:
                signs[name] = sign
        return signs

    def _beat(self) -> None:
        sign = " ".join([uuid.uuid4().hex, *self.deposed, self.lock_id or ""])
        with self._file_in_use:
            self.folder.write_bytes(self.name, sign.encode())

    def _acquire(self) -> None:
        if self.lock_id is not None:
            self.deposed = {name for name, sign in self._signs().items() if self.lock_id.encode() in sign}
        self._outwait(claiming=False)
        self._first_beat()
        while self._claims() - {self.name}:
            if self._outwait(claiming=True):
                self._beat()
        partial = (
            filter(_PARTIAL_CLAIM.fullmatch, self.folder.listdir()) if self.folder.has_directories else ()
        )
        for name in (*self.deposed, *partial):
            (self.folder / name).remove()
        if self.folder.is_session:
            self._beat()  # a server that cannot replace a file is refused now, and not when the work is done

    def _first_beat(self) -> None:
        try:
            self._beat()
        except NOT_FOUND_ERRORS:
            if not self.folder.has_directories:
                raise
            # Another run has just removed the folder as it ended, or our partial file as it began.
            raise _refusal(self.target_name) from None

    def _outwait(self, *, claiming: bool) -> bool:
        """Wait until the other runs have gone or kept silent; whether any did that. Refuse if one lives."""
        first: dict[str, tuple[bytes, float]] = {}
        while signs := {name: sign for name, sign in self._signs().items() if name != self.name}:
            now = time.monotonic()
            lives = any(first.setdefault(name, (sign, now))[0] != sign for name, sign in signs.items())
            if lives or (claiming and min(signs) < self.name):
                raise _refusal(self.target_name)
            if all(now - first[name][1] >= SILENCE for name in signs):
                self.deposed.update(signs)
                return True
            time.sleep(BEAT / 6)
        return False

    def _live(self, ended: threading.Event) -> None:
        while not ended.wait(BEAT) and not self.lost:
            with suppress(Exception):  # the run itself meets the fault, and explains it
                self.check()
                self._beat()

    def check(self, *, ask: bool = True) -> None:
        """Stop if another run has taken over. Without `ask`, go by what is known already."""
        if ask:  # a rival's claim alone proves nothing: it withdraws when it sees ours
            signs = self._signs()
            gone = self.name not in signs and not (self.folder / self.name).exists()
            self.lost |= gone or any(self.name.encode() in sign for sign in signs.values())
        if self.lost:
            raise MuellerError(
                f"Another run has taken over {self.target_name!r}, or {self.folder.name!r} was deleted, so this one "
                "has stopped. Wait for that run if there is one, and run again."
            )
