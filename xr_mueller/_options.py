"""Settings of the whole process."""

import math
import os
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import EllipsisType
from typing import Any

from xr_mueller._errors import MuellerError, is_positive_int

# ---
# How many cores this process is meant to use.


# Read at import, as OpenMP and numba do. A local dask cluster sets the first to 1 for good, in its parent too.
_ASKED = [
    os.environ.get(name, "").partition(",")[0].strip() for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
]
_LIMITS = [int(text) for text in _ASKED if text.isdecimal() and int(text)]


def allowed() -> int:
    """The least of the cores that it may run on, its container's quota, and the limits in its environment."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, quota(Path("/")) or cores, *_LIMITS)


@cache
def quota(root: Path) -> int | None:
    """The tightest CPU quota of the process's Linux control group and those above it, in whole cores."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return None
    found = []
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            mount, names = "", ["cpu.max"]
        elif "cpu" in controllers.split(","):  # version 1
            mount, names = "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # A container may see its own group at the top, whatever it is called.
        for folder in (own := Path(group.lstrip("/")), *own.parents):
            with suppress(OSError, ValueError):  # no quota is "max", or -1
                texts = [(root / "sys/fs/cgroup" / mount / folder / name).read_text() for name in names]
                share, period = map(int, " ".join(texts).split())
                found += [math.ceil(share / period)] if share > 0 and period > 0 else []
    return min(found, default=None)


# ---
# Settings of the whole process.


IMPORTED_AT = time.time()

_settings: dict[str, Any] = {"threads": None, "cache": True}


class set_options:
    """Change settings for this process, or within a ``with`` block. Those left out stay as they are.

    Parameters
    ----------
    threads
        The most threads over which an array in memory is split. None, the default, takes one for each core
        that this process may use: ``OMP_NUM_THREADS``, ``NUMBA_NUM_THREADS`` and a container's quota count.
        Inside a dask task there is always one, since dask spreads the work.
    cache
        False compiles each kernel anew, and neither reads nor writes the cache on disk. True is the default.
        The folder is ``XR_MUELLER_CACHE``, or else the platform's cache folder of the user.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> with xr_mueller.set_options(threads=1):
    ...     bool(xr_mueller.physical_mask(np.eye(4)))
    True
    """

    def __init__(self, *, threads: int | EllipsisType | None = ..., cache: bool | EllipsisType = ...) -> None:
        if threads is not ... and threads is not None and not is_positive_int(threads):
            raise MuellerError(
                f"threads is {threads!r}. Give a whole number from 1 up, or None for all cores."
            )
        if cache not in (..., True, False):
            raise MuellerError(
                f"cache is {cache!r}. Give True or False, and a folder in the environment, as XR_MUELLER_CACHE."
            )
        given = {name: value for name, value in (("threads", threads), ("cache", cache)) if value is not ...}
        self._before = {name: _settings[name] for name in given}
        _settings.update(given)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        _settings.update(self._before)


def thread_limit() -> int:
    return int(_settings["threads"] or allowed())


def cache_folder() -> Path | None:
    """None if the cache is off."""
    named = os.environ.get("XR_MUELLER_CACHE")
    if not _settings["cache"] or named == "":
        return None
    if named:
        return Path(named).expanduser().absolute()
    import platformdirs

    folder = platformdirs.user_cache_path("xr-mueller", appauthor=False)
    return folder if folder.is_absolute() else None  # without a home, it would be "~" in the working folder
