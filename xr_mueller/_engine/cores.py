"""How many cores this process is meant to use."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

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
