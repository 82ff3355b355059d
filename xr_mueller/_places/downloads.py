"""Local copies of remote files that cannot be read in parts. They last as long as what was opened from them."""

import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any


class Downloads:
    """Those of one opening of a source. A worker that it is sent to fetches each file once, for itself."""

    def __init__(self, token: str = "") -> None:
        self.token, self.lock = token or uuid.uuid4().hex, threading.RLock()
        self.copies: dict[str, str] = {}
        self.answers: dict[str, bool] = {}

    def __reduce__(self) -> Any:
        return _shared, (self.token,)

    def remembered(self, path: str, question: Callable[[], bool]) -> bool:
        if path not in self.answers:
            self.answers[path] = question()
        return self.answers[path]

    def copy_of(self, path: str, fetch: Callable[[str], Any], turn: AbstractContextManager[Any]) -> str:
        """`fetch` writes the file to the path that it is given, during a `turn` at its file system."""
        from multiprocessing.util import Finalize

        with turn, self.lock:
            if path not in self.copies:
                folder = tempfile.mkdtemp(prefix="xr-mueller-")
                # Unlike weakref.finalize, this also runs when a worker process ends, and not in a forked one.
                _removals.add(Finalize(self, shutil.rmtree, (folder, True), exitpriority=0))
                fetch(copy := os.path.join(folder, "copy"))
                self.copies[path] = copy
            return self.copies[path]


_alive: "weakref.WeakValueDictionary[str, Downloads]" = weakref.WeakValueDictionary()
_removals: "weakref.WeakSet[Any]" = weakref.WeakSet()


def remove_copies() -> None:
    """For a process that is about to end abruptly."""
    for remove in list(_removals):
        remove()


@lru_cache(32)  # keeps the latest alive between the tasks of a worker
def _shared(token: str) -> Downloads:
    return _alive.setdefault(token, Downloads(token))
