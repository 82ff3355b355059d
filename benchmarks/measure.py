"""What every benchmark shares: the row of a table, and timing side by side."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Row:
    """One measured figure beside its target. One that should `lead` stands in the first table of the page.

    On a processor with AVX-512, `avx2` is the same row with our kernels compiled without it.
    """

    what: str
    value: float
    unit: str = "×"
    at_most: float | None = None
    at_least: float | None = None
    detail: str = ""
    lead: bool = False
    avx2: "Row | None" = None

    @property
    def holds(self) -> bool:
        return (self.at_most is None or self.value <= self.at_most) and (
            self.at_least is None or self.value >= self.at_least
        )


def best_times(*calls: Callable[[], object], rounds: int = 9) -> list[float]:
    """The shortest time of each call in seconds. The calls take turns, so that all meet the same machine."""
    best = [float("inf")] * len(calls)
    for _ in range(rounds):
        for k, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[k] = min(best[k], time.perf_counter() - start)
    return best


def speed_up(
    what: str, theirs: Callable[[], object], ours: Callable[[], object], at_least: float, lead: bool = False
) -> Row:
    slow, *times = best_times(theirs, *[ours] * 5, rounds=5)
    return Row(
        what,
        slow / min(times),
        at_least=at_least,
        detail=f"{1e3 * min(times):.1f} ms against {1e3 * slow:.0f} ms",
        lead=lead,
    )


def peak_memory() -> int:
    """Of this process, in bytes. On Linux, getrusage would report that of the parent, if that is higher."""
    import resource

    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def python(*arguments: str, **environment: str) -> bytes:
    """What a new process prints. It compiles its kernels, unless it is given a cache."""
    environment = os.environ | {"XR_MUELLER_CACHE": ""} | environment
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.decode(errors="replace"))
    return done.stdout


def in_new_process(code: str, **environment: str) -> list:
    return json.loads(python("-c", code, **environment))
