"""Settings of the whole process: the number of threads, and the folder of the kernel cache."""

import math
import os
import time
from functools import cache
from pathlib import Path
from types import EllipsisType

from xr_mueller._errors import MuellerError, is_positive_int

# The kernel cache compares this with the times of source files, to notice an upgrade under a running process.
IMPORTED_AT = time.time()

_settings: dict[str, int | bool | None] = {"threads": None, "cache": True}


class set_options:
    """Change settings for this process, or within a ``with`` block. Those left out stay as they are.

    Parameters
    ----------
    threads
        The most threads over which an array in memory is split. None, the default, takes one for each core
        that this process may use, within ``OMP_NUM_THREADS``, ``NUMBA_NUM_THREADS`` and a container's quota.
        A dask task always uses one thread, since dask spreads the work.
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
                f"cache is {cache!r}. Give True or False. "
                "To choose the folder, set the environment variable XR_MUELLER_CACHE."
            )
        changes: dict[str, int | bool | None] = {}
        if threads is not ...:
            changes["threads"] = threads
        if cache is not ...:
            changes["cache"] = cache
        self._previous = {name: _settings[name] for name in changes}
        _settings.update(changes)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        _settings.update(self._previous)


def thread_limit() -> int:
    """Return the number of threads from `set_options`, or else the number of usable cores."""
    return int(_settings["threads"] or count_usable_cores())


def cache_folder() -> Path | None:
    """Return the folder of the kernel cache, or None if the cache is off."""
    from_environment = os.environ.get("XR_MUELLER_CACHE")
    if not _settings["cache"] or from_environment == "":
        return None
    if from_environment:
        return Path(from_environment).expanduser().absolute()
    import platformdirs

    folder = platformdirs.user_cache_path("xr-mueller", appauthor=False)
    # For a user without a home folder, the path starts with "~" and would lie in the working folder.
    return folder if folder.is_absolute() else None


def count_usable_cores() -> int:
    """Return the smallest of the CPU affinity, the container's quota and the limits in the environment."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, read_cpu_quota(Path("/")) or cores, *_ENVIRONMENT_THREAD_LIMITS)


@cache
def read_cpu_quota(root: Path) -> int | None:
    """Return the tightest CPU quota of this process's Linux control groups, in whole cores, or None.

    `root` is the folder that holds ``proc`` and ``sys``.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return None
    quotas = []
    for line in lines:  # each is "id:controllers:group"
        controllers, _, group_name = line.partition(":")[2].partition(":")
        if not controllers:  # control groups version 2
            mount = root / "sys/fs/cgroup"
            file_names = ["cpu.max"]
        elif "cpu" in controllers.split(","):  # version 1
            mount = root / "sys/fs/cgroup/cpu"
            file_names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # The parent groups count too. A container may also see its own group at the top, whatever its name.
        group = Path(group_name.lstrip("/"))
        for folder in (group, *group.parents):
            quota = _read_group_quota(mount / folder, file_names)
            if quota is not None:
                quotas.append(quota)
    return min(quotas, default=None)


def _read_group_quota(folder: Path, file_names: list[str]) -> int | None:
    """Return the quota of one control group in whole cores, or None. The files hold the quota and its period."""
    try:
        text = " ".join((folder / name).read_text() for name in file_names)
        quota_us, period_us = map(int, text.split())
    except (OSError, ValueError):  # version 2 writes "max" for no quota
        return None
    if quota_us <= 0 or period_us <= 0:  # version 1 writes -1
        return None
    return math.ceil(quota_us / period_us)


def _read_environment_thread_limits() -> list[int]:
    """Return the positive limits that OpenMP's and numba's variables set. Of a list, the first entry counts."""
    limits = []
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        text = os.environ.get(name, "").partition(",")[0].strip()
        if text.isdecimal() and int(text) > 0:
            limits.append(int(text))
    return limits


# Read at import, as OpenMP and numba do. Reading later would be wrong: a local dask cluster sets
# OMP_NUM_THREADS to 1 in its parent process too, and never resets it.
_ENVIRONMENT_THREAD_LIMITS = _read_environment_thread_limits()
