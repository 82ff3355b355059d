"""A dask.distributed cluster, with its failures explained."""

import asyncio
import os
import pkgutil
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import distributed

from xr_mueller._core.graphs import has_annotations
from xr_mueller._errors import MuellerError, MuellerImportError, warn
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._version import __version__

if TYPE_CHECKING:
    from xr_mueller._pipeline.tasks import Batches

PATIENCE = 5  # seconds for a scheduler to answer
_GLANCE = 0.2  # seconds between two looks at the progress
_AHEAD, _ROUNDS = 256, 4  # tasks that the scheduler holds at the least: in all, and for each thread
_NOT_DONE = ("waiting", "queued", "no-worker", "processing")

_INSTALL = "Install the same version on the scheduler and on every worker."
_SHARE = "Use a file system that all machines share, under one path, or a URL."


@contextmanager
def aside() -> Iterator[None]:
    """In a task, leave its place on the worker to the tasks that it waits for."""
    distributed.secede()
    try:
        yield
    finally:
        distributed.rejoin()


@contextmanager
def connect(scheduler: Any) -> Iterator["Cluster"]:
    """Use the caller's Client, or one of our own for an address or a cluster object."""
    if isinstance(scheduler, distributed.Client):
        yield Cluster(scheduler)
        return
    cure = "Give the address that `dask scheduler` prints to scheduler=, or --scheduler."
    with wrap_errors(f"No dask scheduler answers at {scheduler!r}", cure):
        if isinstance(scheduler, str):
            with ThreadPoolExecutor(1) as thread:  # in Jupyter, this thread has an event loop already
                thread.submit(asyncio.run, _greet(scheduler)).result()
        client = distributed.Client(scheduler, timeout=PATIENCE, set_as_default=False)
    try:
        yield Cluster(client)
    finally:
        with suppress(OSError):
            client.close(timeout=PATIENCE)


async def _greet(address: str) -> None:
    """A Client waits for ever on a port that accepts the connection and then says nothing."""
    security = distributed.Security().get_connection_args("client")
    try:
        async with asyncio.timeout(PATIENCE):
            comm = await distributed.comm.connect(address, timeout=2 * PATIENCE, **security)
    except TimeoutError:
        raise OSError(f"no reply within {PATIENCE} seconds") from None
    except MemoryError:  # its reply, read as the length of a message
        raise OSError("something else does") from None
    comm.abort()


class Cluster:
    """A cluster whose machines are known to have this package."""

    def __init__(self, client: distributed.Client) -> None:
        self.client = client
        # A function of the standard library, since one of ours could not be unpickled where it matters.
        question = (pkgutil.resolve_name, "xr_mueller:__version__")
        with _failures():
            answers = client.run(*question, on_error="return")
            versions = {f"The worker {address}": answer for address, answer in answers.items()}
            try:
                versions["The scheduler"] = client.run_on_scheduler(*question)
            except (ImportError, AttributeError) as error:
                versions["The scheduler"] = error
        for who, version in versions.items():
            if isinstance(version, Exception):
                raise MuellerImportError(f"{who} cannot import xr_mueller: {version}. {_INSTALL}")
            if version != __version__:
                raise MuellerError(f"{who} has xr-mueller {version}, and this is {__version__}. {_INSTALL}")
        if not answers:
            warn("The cluster has no workers yet. Waiting for them.")

    def require(self, paths: list[str]) -> None:
        """Refuse workers that would read, or write, on a disk of their own."""
        with _failures():
            absent = self.client.run(_absent, paths, on_error="ignore")
        for address, missing in absent.items():
            if missing:
                raise MuellerError(f"The worker {address} cannot see {missing[0]!r}. {_SHARE}")

    def run(self, batches: "Batches", advance: Callable[[int], Any]) -> None:
        """Run the tasks that have a weight, and report the weight of each as it ends.

        The scheduler is given a batch whenever it runs short, for the workers that it has by then.
        """
        waiting, weights = batches(1), dict[distributed.Future, int]()
        ended = distributed.as_completed(loop=self.client.loop)

        def refill() -> int:
            """Returns how many tasks the scheduler should have at the least."""
            wanted = max(_AHEAD, _ROUNDS * sum(self.client.nthreads().values()))
            while len(weights) <= wanted:
                if (batch := next(waiting, None)) is None:
                    return -1
                futures = self.client.get(batch.graph, list(batch.weights), sync=False)
                weights.update(zip(futures, batch.weights.values(), strict=True))
                ended.update(futures)
            return wanted

        with _failures(), warnings.catch_warnings():
            # The tasks hold no data, so the advice that comes with this does not apply.
            warnings.filterwarnings("ignore", "Sending large graph")
            try:
                room = refill()
                for future in ended:
                    if future.status not in ("finished", "lost"):
                        future.result()
                    advance(weights.pop(future))
                    future.release()  # or the block would be written again if its worker died
                    if len(weights) <= room:
                        room = refill()
            finally:
                for future in weights:
                    future.release()

    def call(self, function: Callable[..., None], *args: Any) -> None:
        """Have one of the workers call a function."""
        with _failures():
            self.client.submit(function, *args, key=f"mueller-finish-{uuid.uuid4().hex}").result()

    def compute(self, lazy: tuple[Any, ...], bar: Any) -> tuple[Any, ...]:
        with _failures():
            # dask's optimizer drops the annotations of the tasks that it fuses.
            results = self.client.compute(list(lazy), optimize_graph=not any(map(has_annotations, lazy)))
            futures = [result for result in results if isinstance(result, distributed.Future)]
            if not bar.disable:
                self._watch(futures, bar)
            return tuple(r.result() if isinstance(r, distributed.Future) else r for r in results)

    def _watch(self, futures: list[distributed.Future], bar: Any) -> None:
        """Until all are done, or one has failed."""
        left, keys = futures, [future.key for future in futures]
        while left and not any(future.status == "error" for future in futures):
            with suppress(TimeoutError):
                left[0].exception(_GLANCE)
            left = [future for future in futures if future.status in ("pending", "lost")]
            done, bar.total = self.client.run_on_scheduler(_progress, keys)
            bar.update(done - bar.n)


def _absent(paths: list[str]) -> list[str]:
    return [path for path in paths if not os.path.exists(path)]


def _progress(keys: list[Any], dask_scheduler: Any) -> tuple[int, int]:
    """How many of the tasks behind these are done, and how many there are. The scheduler counts them by group."""
    groups, new = set[Any](), {dask_scheduler.tasks[key].group for key in keys if key in dask_scheduler.tasks}
    while new:
        groups |= new
        new = {needed for group in new for needed in group.dependencies} - groups
    total = sum(sum(group.states.values()) for group in groups)
    return total - sum(group.states[state] for group in groups for state in _NOT_DONE), total


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except distributed.KilledWorker as error:
        raise MuellerError(
            "Several workers died on the same block, most likely for want of memory. "
            "Give them more, or use smaller chunks=, or --chunks."
        ) from error
    except ImportError as error:
        raise MuellerImportError(f"A machine of the cluster lacks a package: {error}. {_INSTALL}") from error
    except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError) as error:
        raise MuellerError(
            "The scheduler went away, or cancelled the work. Check it, and run again."
        ) from error
