"""Hold off Python's garbage collector, from any number of threads."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LOCK = threading.RLock()
_pauses: list[bool] = []  # the first says whether it was on


@contextmanager
def pause_gc() -> Iterator[None]:
    with _LOCK:
        _pauses.append(gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _LOCK:
            if _pauses.pop() and not _pauses:
                gc.enable()
