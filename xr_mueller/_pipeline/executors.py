"""Run dask graphs on local threads or on a cluster."""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from xr_mueller._core.workers import get_from_distributed
from xr_mueller._errors import MuellerError, MuellerImportError, check_flag, is_positive_int, logger, warn
from xr_mueller._options import thread_limit
from xr_mueller._pipeline.batch import BatchFactory
from xr_mueller._pipeline.progress import load_tqdm

if TYPE_CHECKING:
    from distributed import Client

# The threads wait for each other at the end of a batch, so a batch has at least this many tasks for each thread.
_MIN_TASKS_PER_THREAD = 16


class Executor(Protocol):
    """Local threads, or a cluster."""

    @property
    def client(self) -> Client | None: ...

    def run(self, make_batches: BatchFactory, on_done: Callable[[int], object]) -> None:
        """Run the batches. Call `on_done` with the weight of each task when it has ended."""

    def compute(self, *collections: object, progress: bool = False) -> tuple[Any, ...]:
        """Do what `dask.compute` does."""

    def call(self, function: Callable[..., Any], *args: object) -> Any:
        """Call a function where the tasks run, and return its result."""

    def check_paths_visible(self, paths: Sequence[str]) -> None:
        """Raise if a worker cannot see one of these local paths."""


class ThreadsExecutor:
    """An `Executor` on the threads of this process."""

    client = None

    def __init__(self, n_threads: int | None) -> None:
        self.n_threads = n_threads or thread_limit()

    def run(self, make_batches: BatchFactory, on_done: Callable[[int], object]) -> None:
        """Run one batch of tasks after the other. Call `on_done` with the weight of each finished task."""
        from dask.threaded import get

        def after_task(weights: Mapping[Hashable, int], key: Hashable, *_: object) -> None:
            on_done(weights.get(key, 0))

        with self._start_pool() as pool:
            for graph, weights, _ in make_batches(_MIN_TASKS_PER_THREAD * self.n_threads):
                # In dask's order: start, start_state, pretask, posttask, finish.
                callbacks = (None, None, None, partial(after_task, weights), None)
                get(graph, list(weights), pool=pool, callbacks=[callbacks])

    def compute(self, *collections: object, progress: bool = False) -> tuple[Any, ...]:
        """Call `dask.compute` on our threads, with a progress bar if asked for."""
        import dask

        with self._start_pool() as pool:
            if not progress:
                return dask.compute(*collections, scheduler="threads", pool=pool, callbacks=[])
            from tqdm.dask import TqdmCallback

            with TqdmCallback(tqdm_class=load_tqdm(), unit="task"):
                return dask.compute(*collections, scheduler="threads", pool=pool)

    def call(self, function: Callable[..., Any], *args: object) -> Any:
        return function(*args)

    def check_paths_visible(self, paths: Sequence[str]) -> None:
        """Threads see what this process sees."""

    @contextmanager
    def _start_pool(self) -> Iterator[ThreadPoolExecutor]:
        """Unlike dask's own pool, this one has stopped writing by the time that the caller sees an error."""
        pool = ThreadPoolExecutor(self.n_threads)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


@dataclass(frozen=True)
class ExecutorOptions:
    """Where the user wants the work done, and whether to show it. These are keywords of `filter_store`."""

    workers: int | None = None
    scheduler: object = None  # an address, a Client or a cluster
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise MuellerError(
                "A cluster has its own workers. Give workers= or scheduler=, --workers or --scheduler, not both."
            )
        if self.workers is not None and not is_positive_int(self.workers):
            raise MuellerError(
                f"workers=, or --workers, must be a whole number above 0, not {self.workers!r}."
            )
        check_flag("progress", self.progress)

    @property
    def shows_progress(self) -> bool:
        """The user's choice. By default, progress is shown on a terminal and in Jupyter."""
        if self.progress is not None:
            return bool(self.progress)
        ipython = sys.modules.get("IPython")
        in_jupyter = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
        return in_jupyter or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def start_executor(options: ExecutorOptions, *, needs_cluster: bool = False) -> Iterator[Executor]:
    """Use the scheduler that was given, or else the active Client, or else local threads.

    `workers` chooses threads even if a Client is active, unless the source `needs_cluster`.
    """
    in_task = get_from_distributed("get_worker") is not None
    scheduler = options.scheduler
    if scheduler is None and (needs_cluster or (options.workers is None and not in_task)):
        scheduler = get_from_distributed("get_client" if in_task else "default_client")
        if scheduler is not None and options.workers is not None:
            warn("The source depends on the cluster, so that is used instead of workers=.")

    if scheduler is None:
        # A task on a cluster has been given one thread of its worker.
        threads = ThreadsExecutor(options.workers or (1 if in_task else None))
        logger.info("Running on %d local threads", threads.n_threads)
        yield threads
        return
    try:
        from xr_mueller._pipeline.distributed import connect, secede_from_worker
    except ImportError as error:
        raise MuellerImportError("A cluster needs dask.distributed. Run: pip install distributed") from error
    with secede_from_worker() if in_task else nullcontext(), connect(scheduler) as cluster:
        yield cluster


@contextmanager
def share_connection(options: ExecutorOptions) -> Iterator[ExecutorOptions]:
    """Connect to a cluster once, and yield options with which many runs use that connection."""
    with start_executor(options) as executor:
        yield options if executor.client is None else ExecutorOptions(None, executor.client, options.progress)
