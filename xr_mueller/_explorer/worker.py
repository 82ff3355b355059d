"""Work that runs aside, so that the page and the notebook stay responsive. Only the latest request counts."""

import asyncio
import math
import operator
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from functools import partial
from typing import Any

from xr_mueller._errors import format_error

_THREAD = "xr-mueller explorer"
_PATIENCE = 3  # seconds that a notebook's cell waits for a picture. The rest follows once it is shown

Courier = Callable[[Callable[[], None]], Any]
"""Takes a change of the page from another thread, and has it made where that is safe."""


def running_loop() -> asyncio.AbstractEventLoop | None:
    """A notebook has one, and a script has none."""
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def have_ended(within: float) -> bool:
    """Wait so many seconds for all errands."""
    deadline = time.monotonic() + within
    ours = [each for each in threading.enumerate() if each.name == _THREAD]
    for thread in ours:
        thread.join(max(0, deadline - time.monotonic()))
    return not any(thread.is_alive() for thread in ours)


class LatestOnlyWorker:
    """`show` gets each result of the work, and `fail` the text of an error. `courier` is asked at each request."""

    def __init__(
        self, show: Callable[[Any], None], fail: Callable[[str], None], courier: Callable[[], Courier | None]
    ) -> None:
        self._show, self._fail, self._courier = show, fail, courier
        self._lock, self._running = threading.Lock(), False
        self._waiting: tuple[Callable[[], Iterable[Any]], Courier] | None = None
        self._asked: Any = None

    def ask(self, request: Any, work: Callable[[], Iterable[Any]]) -> None:
        """Unless the last request was the same. The work gives results, and None where it may be stopped."""
        if request == self._asked:
            return
        self._asked = request
        if (courier := self._courier()) is None:
            deadline = time.monotonic() + (_PATIENCE if running_loop() else math.inf)
            if not self._do(work, operator.call, lambda shown: shown and time.monotonic() > deadline):
                self._asked = None
            return
        with self._lock:
            self._waiting = work, courier
            if not self._running:
                self._running = True
                threading.Thread(target=self._serve, name=_THREAD, daemon=True).start()

    def stop(self) -> None:
        with self._lock:
            self._asked, self._waiting = None, (tuple, lambda _: None) if self._running else None

    def _serve(self) -> None:
        while True:
            with self._lock:
                waiting, self._waiting = self._waiting, None
                if waiting is None:
                    self._running = False
                    return
            with suppress(RuntimeError, AttributeError):  # from the courier: the page or the kernel has gone
                self._do(*waiting, lambda _: self._waiting is not None)

    def _do(
        self, work: Callable[[], Iterable[Any]], courier: Courier, enough: Callable[[bool], bool]
    ) -> bool:
        """Whether it came to its end. `enough` is told whether something was shown just now."""
        with closing(_guarded(work)) as results:
            for result in results:
                if result is not None:
                    courier(partial(self._fail if isinstance(result, str) else self._show, result))
                if not getattr(result, "whole", result is not None) and enough(result is not None):
                    return False
        return True


def _guarded(work: Callable[[], Iterable[Any]]) -> Any:
    try:
        yield from work()
    except Exception as error:
        yield format_error(error)
