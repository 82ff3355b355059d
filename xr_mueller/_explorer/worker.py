"""Run the explorer's computations in a background thread, so that the page and the notebook stay responsive."""

import asyncio
import math
import threading
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

from xr_mueller._errors import format_error, logger

MAX_NOTEBOOK_WAIT_S = 3  # how long a cell waits for a whole result. The rest follows once the page is shown
_THREAD_NAME = "xr-mueller explorer"

PageUpdate: TypeAlias = Callable[[], None]

Dispatcher: TypeAlias = Callable[[PageUpdate], object]
"""Takes an update of the page from any thread, and runs it on the thread where that is safe."""


class WorkResult(Protocol):
    @property
    def is_complete(self) -> bool:
        """False for a partial result, which others will follow."""


_ResultT = TypeVar("_ResultT", bound=WorkResult)


class _Step(NamedTuple):
    """One step of some work."""

    update: PageUpdate | None  # shows its result or its error, if it has one
    is_last: bool


class _PendingWork(NamedTuple):
    """Work that waits for the background thread."""

    steps: Generator[_Step, None, None] | None  # None only interrupts the work that is running
    dispatch: Dispatcher | None = None


class LatestOnlyWorker(Generic[_ResultT]):
    """Runs one request at a time. A new request interrupts the running one, and replaces any that waits.

    Parameters
    ----------
    on_result
        Shows each result.
    on_error
        Shows the message of an error.
    get_dispatcher
        Is called for each request. It returns None if no browser shows the page. The work then runs at once, in
        the calling thread.
    """

    def __init__(
        self,
        on_result: Callable[[_ResultT], None],
        on_error: Callable[[str], None],
        get_dispatcher: Callable[[], Dispatcher | None],
    ) -> None:
        self._on_result = on_result
        self._on_error = on_error
        self._get_dispatcher = get_dispatcher
        self._last_request: object = None
        self._lock = threading.Lock()  # guards the next two
        self._pending: _PendingWork | None = None
        self._is_running = False

    def is_new(self, request: object) -> bool:
        return request != self._last_request

    def submit(self, request: object, work: Callable[[], Iterable[_ResultT | None]]) -> None:
        """Run `work`, unless the last request was equal. `work` yields results, or None as a chance to stop it."""
        if not self.is_new(request):
            return
        self._last_request = request
        dispatch = self._get_dispatcher()
        if dispatch is None:
            self._run_in_this_thread(self._generate_steps(work))
            return
        with self._lock:
            self._pending = _PendingWork(self._generate_steps(work), dispatch)
            if not self._is_running:
                self._is_running = True
                threading.Thread(target=self._run_pending_work, name=_THREAD_NAME, daemon=True).start()

    def cancel(self) -> None:
        """Interrupt the running work, and forget the last request."""
        with self._lock:
            self._last_request = None
            self._pending = _PendingWork(steps=None) if self._is_running else None

    def _generate_steps(self, work: Callable[[], Iterable[_ResultT | None]]) -> Generator[_Step, None, None]:
        """Run the work step by step. An error in the work ends it, and is shown on the page."""
        try:
            for result in work():
                if result is None:
                    yield _Step(update=None, is_last=False)
                else:
                    yield _Step(partial(self._show_result, result), is_last=result.is_complete)
        except Exception as error:
            yield _Step(partial(self._on_error, format_error(error)), is_last=True)

    def _show_result(self, result: _ResultT) -> None:
        """Show a result. If that fails, show the error: the page would otherwise wait for ever."""
        try:
            self._on_result(result)
        except Exception as error:
            logger.info("The explorer could not show a result", exc_info=True)
            self._on_error(format_error(error))

    def _run_in_this_thread(self, steps: Generator[_Step, None, None]) -> None:
        """Run the work to its end. In a notebook, stop at the first partial result after `MAX_NOTEBOOK_WAIT_S`."""
        deadline = time.monotonic() + (MAX_NOTEBOOK_WAIT_S if get_event_loop_if_running() else math.inf)
        with closing(steps):
            for step in steps:
                if step.update is None:
                    continue
                step.update()
                if not step.is_last and time.monotonic() > deadline:
                    self._last_request = None  # so that the same request runs again once the page is shown
                    return

    def _run_pending_work(self) -> None:
        """Run in the background thread until no work is pending."""
        while True:
            with self._lock:
                pending = self._pending
                self._pending = None
                if pending is None:
                    self._is_running = False
                    return
            if pending.steps is not None and pending.dispatch is not None:
                try:
                    self._run_until_interrupted(pending.steps, pending.dispatch)
                except Exception:
                    # Usually the page or the kernel has gone. Forget the request, so that a page
                    # that is still there can ask for the same result again.
                    logger.info("The explorer could not deliver a result", exc_info=True)
                    self._last_request = None

    def _run_until_interrupted(self, steps: Generator[_Step, None, None], dispatch: Dispatcher) -> None:
        with closing(steps):
            for step in steps:
                if step.update is not None:
                    dispatch(step.update)
                if not step.is_last and self._pending is not None:
                    return


def get_event_loop_if_running() -> asyncio.AbstractEventLoop | None:
    """Return the running event loop. A notebook has one, and a script has none."""
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def wait_for_workers(timeout: float) -> bool:
    """Wait up to `timeout` seconds for the threads of all workers. Return whether they have ended."""
    deadline = time.monotonic() + timeout
    threads = [thread for thread in threading.enumerate() if thread.name == _THREAD_NAME]
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))
    return not any(thread.is_alive() for thread in threads)
