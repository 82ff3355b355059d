"""Keep two runs from working on one target: by a lock on a disk, and by a sign of life on an object store."""

import os
import re
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from xr_mueller._errors import MuellerError
from xr_mueller._places.place import Place

NAMES = re.compile(r"lock|claim-[0-9a-f]{32}")
BEAT = 3.0  # seconds between two signs of life
SILENCE = 10.0  # seconds without one, after which a run is taken for dead


class Claim:
    """The right to work in a folder. A lock cannot be lost."""

    def __init__(self, folder: Place, target_name: str) -> None:
        self.folder, self.target_name, self.lost = folder, target_name, False

    def check(self, *, ask: bool = True) -> None:
        """Stop if another run has taken over. Without `ask`, go by what is known already."""
        if self.lost:
            raise MuellerError(
                f"Another run has taken over {self.target_name!r}, so this one has stopped. "
                "Wait for that one, or choose another target."
            )

    def _refusal(self) -> MuellerError:
        return MuellerError(
            f"Another run is writing {self.target_name!r}. Wait for it, or choose another target."
        )


def claimed(folder: Place, target_name: str) -> AbstractContextManager[Claim]:
    return (_Lock if folder.local else _Lease)(folder, target_name).held()


class _Lock(Claim):
    @contextmanager
    def held(self) -> Iterator[Claim]:
        import filelock

        lock = filelock.FileLock((self.folder / "lock").path)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise self._refusal() from None
        try:
            yield self
        finally:
            # Windows refuses to remove a file that is open; there, release() does it.
            with suppress(OSError):
                os.remove(lock.lock_file)
            lock.release()
            with suppress(OSError):
                os.rmdir(self.folder.path)


class _Lease(Claim):
    """Each run has an object of its own, which it rewrites while it lives. No clocks are compared.

    A run writes its claim and then looks for others, so of two that start together at least one sees both.
    Of those, the first by name stays and the others withdraw, so that not all of them give way.
    A claim names those that it has deposed, since a late sign of life can bring a removed one back.
    """

    def __init__(self, folder: Place, target_name: str) -> None:
        super().__init__(folder, target_name)
        self.name = f"claim-{uuid.uuid4().hex}"
        self.deposed: set[str] = set()

    @contextmanager
    def held(self) -> Iterator[Claim]:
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
        return set(filter(NAMES.fullmatch, self.folder.children())) - self.deposed

    def _signs(self) -> dict[str, bytes]:
        signs = {}
        for name in self._claims():
            if (sign := (self.folder / name).read_if_there()) is not None:
                signs[name] = sign
        return signs

    def _beat(self) -> None:
        self.folder.put(self.name, " ".join([uuid.uuid4().hex, *self.deposed]).encode())

    def _acquire(self) -> None:
        self._outwait(claiming=False)
        self._beat()
        while self._claims() - {self.name}:
            if self._outwait(claiming=True):
                self._beat()
        for name in self.deposed:
            (self.folder / name).remove()

    def _outwait(self, *, claiming: bool) -> bool:
        """Wait until the other runs have gone or kept silent; whether any did that. Refuse if one lives."""
        first: dict[str, tuple[bytes, float]] = {}
        while signs := {name: sign for name, sign in self._signs().items() if name != self.name}:
            now = time.monotonic()
            lives = any(first.setdefault(name, (sign, now))[0] != sign for name, sign in signs.items())
            if lives or (claiming and min(signs) < self.name):
                raise self._refusal()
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
        if ask:  # a rival's claim alone proves nothing: it withdraws when it sees ours
            signs = self._signs()
            gone = self.name not in signs and not (self.folder / self.name).exists()
            self.lost |= gone or any(self.name.encode() in sign for sign in signs.values())
        super().check()
