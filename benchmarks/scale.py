"""Any number of chunks: the wait for the first block, and memory.

Filters 100,000 chunks from end to end, which takes half an hour, 12 GB and 1,500,000 files and folders.
"""

import json
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import distributed
import numpy as np

import xr_mueller
from benchmarks.cubes import write_series
from benchmarks.measure import Row, peak_memory, python
from xr_mueller._pipeline.write import _PageWriter

FEW, MANY = 1000, 100_000
BLOCK_BYTES = 256  # four matrices in float32


def observed(source: str, target: str, blocks: str, scheduler: str = "") -> None:
    """Print the seconds to the first block that is written, and the peak memory. Ends after so many blocks."""
    how: Any = {"scheduler": scheduler} if scheduler else {"workers": 2}
    xr_mueller.filter_store(Path(source).with_name("warm.zarr"), f"{target}.warm", overwrite=True, **how)
    ends: list[float] = []

    def write_and_count(self: _PageWriter, pages: range) -> None:
        with mock.patch.object(_PageWriter, "_report_task", count_block):
            write(self, pages)

    def count_block(_writer: _PageWriter, _advance: object, nbytes: int) -> None:
        ends.extend([time.perf_counter()] * (nbytes // BLOCK_BYTES))
        if 0 < int(blocks) <= len(ends):
            raise KeyboardInterrupt

    write = _PageWriter.write
    _PageWriter.write = write_and_count
    start = time.perf_counter()
    with suppress(KeyboardInterrupt):
        xr_mueller.filter_store(source, target, chunks={"time": 1}, **how)
    print(json.dumps([ends[0] - start, peak_memory()]))


def run(source: Path, blocks: int, scheduler: str = "", *, fresh: bool = True) -> list[float]:
    target = source.with_name(f"clean-{source.name}")
    for old in source.parent.glob(f"{target.name}*") if fresh else ():
        shutil.rmtree(old)
    return json.loads(python("-m", __name__, str(source), str(target), str(blocks), scheduler))


def compared(
    what: str, few: Iterable[list[float]], many: Iterable[list[float]], memory: str
) -> Iterable[Row]:
    (quick, _), (slow, _) = (np.min(runs, 0) for runs in (few, many))
    detail = f"{slow:.2f} s against {quick:.2f} s"
    yield Row(
        f"100,000 chunks against 1,000, {what}: the wait for the first block",
        slow / quick,
        at_most=3,
        detail=detail,
    )
    (_, small), (_, large) = (np.max(runs, 0) for runs in (few, many))
    detail = f"{large / 1e6:.0f} MB against {small / 1e6:.0f} MB"
    yield Row(f"The same: the client's peak memory, {memory}", large / small, at_most=1.25, detail=detail)


def on_threads(few: Path, many: Path) -> Iterable[Row]:
    begun, resumed = {few: [], many: []}, {few: [], many: []}
    for source, count in ((few, FEW), (many, MANY)):
        begun[source] = [run(source, blocks) for blocks in (1, 1, count * 9 // 10)]
        resumed[source] = [run(source, blocks, fresh=False) for blocks in (1, 1, 0)]
    yield from compared("on two threads", *begun.values(), "up to an interruption at 90 %")
    yield from compared("resuming at 90 %", *resumed.values(), "to the end")


def on_a_cluster(few: Path, many: Path) -> Iterable[Row]:
    spec = {"processes": True, "n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **spec) as cluster:
        address = cluster.scheduler_address
        runs = [[run(source, blocks, address) for blocks in (1, 1, FEW)] for source in (few, many)]
        yield from compared("on two worker processes", *runs, "over 1,000 blocks")


def rows() -> Iterable[Row]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Failed to open")
        write_series(Path(folder, "warm.zarr"), 2)
        few, many = write_series(Path(folder, "few.zarr"), FEW), write_series(Path(folder, "many.zarr"), MANY)
        yield from on_a_cluster(few, many)
        yield from on_threads(few, many)


if __name__ == "__main__":
    observed(*sys.argv[1:])
