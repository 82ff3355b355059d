"""Run dask graphs on local threads or on a cluster."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from xr_mueller._errors import MuellerError, MuellerImportError, check_flag, is_positive_int, warn
from xr_mueller._options import thread_limit

# ---
# A progress bar for people, and none for logs.


def _in_jupyter() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def wanted(progress: bool | None) -> bool:
    """The user's wish, or else whether anyone is watching."""
    if progress is not None:
        return check_flag("progress", progress)
    return _in_jupyter() or bool(sys.stderr and sys.stderr.isatty())


class _Hidden(AbstractContextManager["_Hidden"]):
    disable = True

    def update(self, count: int = 1) -> None:
        pass

    def reset(self, total: int) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        pass


def progress_bar(
    show: bool, unit: str, total: int | None = None, initial: int = 0, label: str | None = None
) -> Any:
    """A tqdm bar with the rate and the time left. In Jupyter it is a widget, if they are installed."""
    if not show:
        return _Hidden()
    import tqdm

    kind: Any = tqdm.tqdm
    if _in_jupyter() and find_spec("ipywidgets"):
        import tqdm.notebook

        kind = tqdm.notebook.tqdm

    class Bar(kind):
        def __del__(self) -> None:
            """`with` closes the bar. Closing one that Ctrl-C left half built would print a traceback."""

    look = {"desc": label, "unit": unit, "unit_scale": unit == "B", "smoothing": 0.05}
    return Bar(total=total, initial=initial, **look)


# ---
# Run dask graphs on local threads or on a cluster.


if TYPE_CHECKING:
    from xr_mueller._pipeline.distributed import Cluster
    from xr_mueller._pipeline.tasks import Batches

_ROUNDS = (
    16  # tasks for each thread in a batch at the least, since the threads wait for each other at its end
)


class Threads:
    """The threads of this process."""

    def __init__(self, count: int | None) -> None:
        self.count = count or thread_limit()

    @contextmanager
    def _pool(self) -> Iterator[ThreadPoolExecutor]:
        """Unlike dask's own pool, this one has stopped writing by the time that an error is seen."""
        pool = ThreadPoolExecutor(self.count)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)

    def run(self, batches: "Batches", advance: Callable[[int], Any]) -> None:
        """Run the tasks that have a weight, and report the weight of each as it ends."""
        from dask.threaded import get

        def after(key: Any, *_: Any) -> None:
            advance(weights.get(key, 0))

        with self._pool() as pool:
            for graph, weights in batches(_ROUNDS * self.count):
                get(graph, list(weights), pool=pool, callbacks=[(None, None, None, after, None)])

    def call(self, function: Callable[..., None], *args: Any) -> None:
        function(*args)

    def compute(self, lazy: tuple[Any, ...], bar: Any) -> tuple[Any, ...]:
        import dask

        def start(_: Any, state: dict[str, Any]) -> None:
            bar.reset(total=len(state["ready"]) + len(state["waiting"]))

        callbacks = [(None, start, None, lambda *_: bar.update(), None)]
        with self._pool() as pool:
            return dask.compute(*lazy, scheduler="threads", pool=pool, callbacks=callbacks)


class Runner:
    """Where the user wants the work done, and whether to show it."""

    def __init__(self, workers: int | None, scheduler: Any, progress: bool | None) -> None:
        if workers is not None and scheduler is not None:
            raise MuellerError(
                "A cluster has its own workers. "
                "Give workers= or scheduler=, --workers or --scheduler, not both."
            )
        if workers is not None and not is_positive_int(workers):
            raise MuellerError(f"workers=, or --workers, must be a whole number above 0, not {workers!r}.")
        self.workers, self.scheduler, self.progress = workers, scheduler, wanted(progress)

    @contextmanager
    def start(self, *, needs_cluster: bool = False) -> Iterator["Threads | Cluster"]:
        """`needs_cluster` says that the data lives on one, or is rearranged in a way that only one can run."""
        scheduler, in_task = self.scheduler, _from_distributed("get_worker") is not None
        if scheduler is None and (needs_cluster or (self.workers is None and not in_task)):
            scheduler = _from_distributed("get_client" if in_task else "default_client")
            if scheduler is not None and self.workers is not None:
                warn("The source depends on the cluster, so that is used instead of workers=.")
        if scheduler is None:
            yield Threads(self.workers or (1 if in_task else None))  # a task has one thread of its worker
            return
        try:
            from xr_mueller._pipeline.distributed import aside, connect
        except ImportError as error:
            raise MuellerImportError(
                "A cluster needs dask.distributed. Run: pip install distributed"
            ) from error
        with aside() if in_task else nullcontext(), connect(scheduler) as cluster:
            yield cluster

    @contextmanager
    def kept(self) -> Iterator["Runner"]:
        """One for many runs, which connects once."""
        with self.start() as machine:
            yield self if isinstance(machine, Threads) else Runner(None, machine.client, self.progress)


def _from_distributed(getter: str) -> Any:
    """The client or the worker that is at hand, if any. Nothing is imported to find that there is none."""
    try:
        return getattr(sys.modules["distributed"], getter)()
    except (KeyError, ValueError):
        return None


def compute(
    *lazy: Any, workers: int | None = None, scheduler: Any = None, progress: bool | None = None
) -> tuple[Any, ...]:
    """Like `dask.compute`, with the workers, the errors and the progress bar of `filter_store`."""
    runner = Runner(workers, scheduler, progress)
    with runner.start() as machine, progress_bar(runner.progress, "task") as bar:
        return machine.compute(lazy, bar)
