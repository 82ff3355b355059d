"""Sharing the pieces of one array among threads. The gufuncs release the GIL."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import FrameType
from typing import TypeVar

from xr_mueller._options import thread_limit

Piece = TypeVar("Piece")

_TASK_RUNNERS = ("dask.", "distributed.worker")


def _new_pool() -> None:
    global _pool
    # Threads start only when they are needed, so this is a ceiling, not a count.
    _pool = ThreadPoolExecutor(1024, "xr-mueller")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def available() -> int:
    """How many threads this call may use: one inside a dask task, also in a user's own function there."""
    frame: FrameType | None = sys._getframe()
    while frame:
        if str(frame.f_globals.get("__name__")).startswith(_TASK_RUNNERS):
            return 1
        frame = frame.f_back
    return thread_limit()


def share(work: Callable[[Piece], object], pieces: Iterable[Piece], threads: int) -> None:
    """Each thread, this one included, takes the next piece until none is left."""
    # Pieces that are worked on at one time lie far apart, or the threads would each clear the same new page.
    ordered = list(pieces)
    stretch = -(-len(ordered) // threads)
    queue = deque(piece for first in range(stretch) for piece in ordered[first::stretch])

    def drain() -> None:
        while True:
            try:
                piece = queue.popleft()
            except IndexError:
                return
            work(piece)

    helpers = []
    # A pool takes no more work once the interpreter shuts down; this thread then does all of it.
    with suppress(RuntimeError):
        for _ in range(min(threads, len(queue)) - 1):
            helpers.append(_pool.submit(drain))
    try:
        drain()
    finally:
        queue.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
