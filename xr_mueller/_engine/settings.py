"""Settings of the whole process."""

import os

from xr_mueller._errors import MuellerError, is_count

_threads: int | None = None


class set_options:
    """Change a setting for this process, or within a ``with`` block.

    Parameters
    ----------
    threads
        The most threads over which an array in memory is split. None, the default, takes one for each core
        that this process may run on. Inside a dask task there is always one, since dask spreads the work.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> with xr_mueller.set_options(threads=1):
    ...     bool(xr_mueller.physical_mask(np.eye(4)))
    True
    """

    def __init__(self, *, threads: int | None) -> None:
        global _threads
        if threads is not None and not is_count(threads):
            raise MuellerError(
                f"threads is {threads!r}. Give a whole number from 1 up, or None for all cores."
            )
        self._before, _threads = _threads, threads

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        global _threads
        _threads = self._before


def thread_limit() -> int:
    if _threads is not None:
        return int(_threads)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
