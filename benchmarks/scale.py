"""Any number of chunks: the wait for the first block, memory, and what a block costs on a cluster.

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
import psutil
import xarray as xr

import xr_mueller
from benchmarks.measure import Row, peak_memory, python
from xr_mueller._pipeline.write import _PageWriter

FEW, MANY, CLUSTER = 1000, 100_000, 5000
LARGE = {"time": 100, "y": 512, "x": 512}


def store(path: Path, count: int) -> Path:
    """A time series with a file for each frame, which is tiny, so that nothing hides what a block costs."""
    frame = xr_mueller.phantom({"x": 4}).mueller_matrix.compute().expand_dims("time")
    frame.to_dataset().to_zarr(path, encoding={frame.name: {"chunks": frame.shape}}, consolidated=False)
    array = path / "mueller_matrix"
    metadata, chunk = json.loads((array / "zarr.json").read_text()), (array / "c/0/0/0/0").read_bytes()
    for k in range(1, count):
        (array / f"c/{k}/0/0").mkdir(parents=True)
        (array / f"c/{k}/0/0/0").write_bytes(chunk)
    (array / "zarr.json").write_text(json.dumps(metadata | {"shape": [count, *frame.shape[1:]]}))
    xr.Dataset(coords={"time": np.arange(count)}).to_zarr(path, mode="a")
    return path


def observed(source: str, target: str, blocks: str, scheduler: str = "") -> None:
    """Print the seconds to the first block that is written, and the peak memory. Ends after so many blocks."""
    how: Any = {"scheduler": scheduler} if scheduler else {"workers": 2}
    xr_mueller.filter_store(Path(source).with_name("warm.zarr"), f"{target}.warm", overwrite=True, **how)
    ends: list[float] = []

    def write_and_count(self: _PageWriter, pages: range) -> None:
        with mock.patch.object(_PageWriter, "_report_task", count_block):
            write(self, pages)

    def count_block(*_: object) -> None:
        ends.append(time.perf_counter())
        if len(ends) == int(blocks):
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
        # The scheduler lives in this process, the client in a child, and the workers in the others.
        here, spent = psutil.Process(), []
        workers = here.children()
        for blocks in (FEW, FEW + CLUSTER):
            before = _processor_times(here, workers)
            run(many, blocks, address, fresh=False)
            spent.append(_processor_times(here, workers) - before)
        scheduler, client, _ = (spent[1] - spent[0]) / CLUSTER
        xr_mueller.phantom(LARGE)[["mueller_matrix"]].chunk(time=1, y=-1).to_zarr(
            large := few.with_name("large.zarr")
        )
        before = _processor_times(here, workers)
        run(large, 0, address)
        worker = (_processor_times(here, workers) - before)[2] / LARGE["time"]
    yield Row("Processor time of the client for a block", 1e3 * client, "ms")
    yield Row("Processor time of the scheduler for a block", 1e3 * scheduler, "ms")
    yield Row("Processor time of a worker for a block of 16 MiB", 1e3 * worker, "ms")


def _processor_times(here: psutil.Process, workers: list[psutil.Process]) -> np.ndarray:
    own = here.cpu_times()
    return np.array([sum(own[:2]), sum(own[2:4]), sum(sum(worker.cpu_times()[:2]) for worker in workers)])


def rows() -> Iterable[Row]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Failed to open")
        store(Path(folder, "warm.zarr"), 2)
        few, many = store(Path(folder, "few.zarr"), FEW), store(Path(folder, "many.zarr"), MANY)
        yield from on_a_cluster(few, many)
        yield from on_threads(few, many)


if __name__ == "__main__":
    observed(*sys.argv[1:])
