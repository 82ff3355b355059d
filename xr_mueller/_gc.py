"""Pausing Python's garbage collector, safely from any number of threads."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_PAUSE_LOCK = threading.RLock()
# One entry for each pause in progress: whether the collector was enabled when that pause began.
_enabled_before_pause: list[bool] = []


@contextmanager
def pause_gc() -> Iterator[None]:
    """Disable the garbage collector within a ``with`` block.

    Pauses may nest and overlap. When the last one ends, the collector is enabled again, provided that it was
    enabled before the first one.
    """
    with _PAUSE_LOCK:
        _enabled_before_pause.append(gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _PAUSE_LOCK:
            was_enabled = _enabled_before_pause.pop()
            if was_enabled and not _enabled_before_pause:
                gc.enable()
