"""Run tasks on a dask.distributed cluster, and explain its failures."""

import asyncio
import os
import pkgutil
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import cloudpickle
import dask
import distributed

from xr_mueller._core.graphs import has_annotations
from xr_mueller._errors import MuellerError, MuellerImportError, format_error, logger, quote_path, warn
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._pipeline.batch import BatchFactory
from xr_mueller._pipeline.bundles import MAX_BUNDLE_BLOCKS, bundle_blocks
from xr_mueller._pipeline.progress import show_progress
from xr_mueller._version import __version__, hash_source_code

CONNECT_TIMEOUT_S = 5
# The scheduler is given another batch when it has fewer blocks than this, or fewer tasks for each of its threads.
_MIN_QUEUED_BLOCKS = 256
_MIN_QUEUED_TASKS_PER_THREAD = 4
# Bundles shrink towards the end of a run, so that this many tasks are left: in all, and for each thread.
_MIN_TASKS_LEFT = 64
_MIN_TASKS_LEFT_PER_THREAD = 8
_MAX_PROGRESS_STEPS = 500
_POLL_INTERVAL_S = 0.01

_INSTALL_HINT = "Install the same version on the scheduler and on every worker."


@contextmanager
def secede_from_worker() -> Iterator[None]:
    """Secede from the worker's thread pool, so that waiting for subtasks cannot deadlock."""
    distributed.secede()
    try:
        yield
    finally:
        distributed.rejoin()


@contextmanager
def connect(scheduler: object) -> Iterator["DistributedExecutor"]:
    """Use the caller's Client. For an address or a cluster object, make a Client and close it afterwards."""
    if isinstance(scheduler, distributed.Client):
        yield DistributedExecutor(scheduler)
        return
    hint = "Give the address that `dask scheduler` prints to scheduler=, or --scheduler."
    with wrap_errors(f"No dask scheduler answers at {scheduler!r}", hint):
        if isinstance(scheduler, str):
            with ThreadPoolExecutor(1) as thread:  # in Jupyter, this thread has an event loop already
                thread.submit(asyncio.run, _check_handshake(scheduler)).result()
        client = distributed.Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    try:
        yield DistributedExecutor(client)
    finally:
        with suppress(OSError):
            client.close(timeout=CONNECT_TIMEOUT_S)


async def _check_handshake(address: str) -> None:
    """Raise unless dask answers there. A Client waits for ever on a port that accepts and then stays silent."""
    security = distributed.Security().get_connection_args("client")
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            comm = await distributed.comm.connect(address, timeout=2 * CONNECT_TIMEOUT_S, **security)
    except TimeoutError:
        raise OSError(f"no reply within {CONNECT_TIMEOUT_S} seconds") from None
    except MemoryError:  # dask has read the reply of another service as the length of a message
        raise OSError("something else does") from None
    comm.abort()


class DistributedExecutor:
    """An `Executor` on a cluster. Creating it checks that every machine runs the same xr-mueller."""

    def __init__(self, client: distributed.Client) -> None:
        self.client = client
        with _explain_cluster_errors():
            n_workers = self._check_versions()
        logger.info("Running on a cluster with %d workers", n_workers)
        if not n_workers:
            warn("The cluster has no workers yet. Waiting for them.")

    def _check_versions(self) -> int:
        """Raise if a machine lacks xr-mueller, or has other code. Return the number of workers."""
        # This asks with a function of the standard library: one of ours could not be unpickled where ours is missing.
        versions = self._call_everywhere(pkgutil.resolve_name, "xr_mueller:__version__")
        for machine, version in versions.items():
            if isinstance(version, Exception):
                raise MuellerImportError(f"{machine} cannot import xr_mueller: {version}. {_INSTALL_HINT}")
            if version != __version__:
                raise MuellerError(
                    f"{machine} has xr-mueller {version}, and this is {__version__}. {_INSTALL_HINT}"
                )
        for machine, digest in self._call_everywhere(hash_source_code).items():
            if digest != hash_source_code():
                raise MuellerError(
                    f"{machine} has xr-mueller {__version__} too, but its source code differs. {_INSTALL_HINT}"
                )
        return len(versions) - 1

    def _call_everywhere(self, function: Callable[..., object], *args: object) -> dict[str, object]:
        """Return the result or the error of each worker and of the scheduler, by a name for messages."""
        by_address = self.client.run(function, *args, on_error="return")
        results = {f"The worker {address}": result for address, result in by_address.items()}
        try:
            results["The scheduler"] = self.client.run_on_scheduler(function, *args)
        except (ImportError, AttributeError) as error:
            results["The scheduler"] = error
        return results

    def check_paths_visible(self, paths: Sequence[str]) -> None:
        with _explain_cluster_errors():
            missing_by_worker = self.client.run(_find_missing_paths, paths, on_error="ignore")
        for address, missing in missing_by_worker.items():
            if missing:
                raise MuellerError(
                    f"The worker {address} cannot see {quote_path(missing[0])}. "
                    "Use a file system that all machines share, under one path, or a URL."
                )

    def run(self, make_batches: BatchFactory, on_done: Callable[[int], object]) -> None:
        """Submit another batch whenever the scheduler runs short of tasks, for the workers that it has by then."""
        batches = make_batches(1)
        weights: dict[distributed.Future, int] = {}  # of the tasks that have not ended
        completed = distributed.as_completed(loop=self.client.loop)

        def submit_batches() -> int | None:
            """Return the number of tasks at which to submit more, or None if no batch is left."""
            n_threads = sum(self.client.nthreads().values())
            min_tasks_left = max(_MIN_TASKS_LEFT, _MIN_TASKS_LEFT_PER_THREAD * n_threads)
            for batch in batches:
                n_blocks_left = len(batch.weights) + batch.n_later_tasks
                bundle_size = min(MAX_BUNDLE_BLOCKS, n_blocks_left // min_tasks_left)
                bundled = bundle_blocks(batch, bundle_size)
                min_tasks = _MIN_QUEUED_BLOCKS * len(bundled.weights) // len(batch.weights)
                threshold = max(min_tasks, _MIN_QUEUED_TASKS_PER_THREAD * n_threads)
                futures = self.client.get(bundled.graph, list(bundled.weights), sync=False)
                weights.update(zip(futures, bundled.weights.values(), strict=True))
                completed.update(futures)
                if len(weights) > threshold:
                    return threshold
            return None

        with _explain_cluster_errors(), warnings.catch_warnings():
            # dask's advice in this warning is for graphs that hold data.
            warnings.filterwarnings("ignore", "Sending large graph")
            try:
                threshold = submit_batches()
                for future in self._wait_for_each(completed):
                    _raise_if_failed(future)
                    on_done(weights.pop(future))
                    future.release()  # or the block would be written again if its worker died
                    if threshold is not None and len(weights) <= threshold:
                        threshold = submit_batches()
            finally:
                for future in weights:
                    future.release()

    def _wait_for_each(self, completed: distributed.as_completed) -> Iterator[distributed.Future]:
        """Yield the futures as they end. Raise `CancelledError` if the client has lost its scheduler.

        dask cancels only the futures that exist at that moment. Waiting for a later one could take for ever.
        """
        while not completed.is_empty():
            if completed.has_ready():
                yield next(completed)
            elif self.client.status != "running":
                raise CancelledError
            else:
                time.sleep(_POLL_INTERVAL_S)

    def compute(self, *collections: object, progress: bool = False) -> tuple[Any, ...]:
        # dask's optimizer drops the annotations of the tasks that it fuses.
        may_optimize = not any(map(has_annotations, collections))
        with _explain_cluster_errors():
            if progress and may_optimize:
                return dask.compute(*collections, scheduler=self._get_with_progress)
            return tuple(self.client.compute(list(collections), optimize_graph=may_optimize, sync=True))

    def _get_with_progress(self, graph: Any, keys: list[Any], **_: object) -> object:
        """A scheduler for `dask.compute`. It follows an even sample of the tasks, since the results all come last."""
        tasks = graph if isinstance(graph, Mapping) else graph.__dask_graph__()
        sample = list(tasks)[:: len(tasks) // _MAX_PROGRESS_STEPS + 1]
        results, sampled = self.client.get(tasks, [keys, sample], sync=False)
        completed = distributed.as_completed(sampled, loop=self.client.loop)
        del sampled  # so that each intermediate result is freed as soon as it has been counted
        with show_progress(True, total=len(sample), unit="task") as advance:
            for future in self._wait_for_each(completed):
                _raise_if_failed(future)
                advance(1)
        return self.client.gather(results)

    def call(self, function: Callable[..., Any], *args: object) -> Any:
        with _explain_cluster_errors():
            # As arguments of a task, a Dataset or a tuple would be searched for keys of other tasks.
            return self.client.submit(
                partial(function, *args), key=f"mueller-call-{uuid.uuid4().hex}"
            ).result()


def check_picklable(obj: object, name: str, hint: str) -> None:
    try:
        cloudpickle.dumps(obj)
    except Exception as error:
        cause = format_error(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        raise MuellerError(f"Cannot send {name} to the cluster: {cause}. {hint}") from error


def _raise_if_failed(future: distributed.Future) -> None:
    if future.status not in ("finished", "lost"):  # a lost task has ended well, and then its worker has died
        future.result()


def _find_missing_paths(paths: Sequence[str]) -> list[str]:
    return [path for path in paths if not os.path.exists(path)]


@contextmanager
def _explain_cluster_errors() -> Iterator[None]:
    """Turn a failure of the cluster itself into a `MuellerError` with a remedy."""
    try:
        yield
    except distributed.KilledWorker as error:
        raise MuellerError(
            "Several workers died on the same block, most likely because they ran out of memory. "
            "Give them more, or use smaller chunks=, or --chunks."
        ) from error
    except ImportError as error:
        raise MuellerImportError(
            f"A machine of the cluster lacks a package: {error}. {_INSTALL_HINT}"
        ) from error
    except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError) as error:
        raise MuellerError(
            "The scheduler went away, or cancelled the work. Check it, and run again."
        ) from error
