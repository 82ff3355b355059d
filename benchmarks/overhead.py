"""What a run and a block cost whatever their size, against the commit `REFERENCE`. It needs the git history.

Each version is measured in processes of its own, by the functions that this module runs as a script.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import distributed
import numpy as np
import psutil

import xr_mueller
from benchmarks.cubes import write_series
from benchmarks.measure import Row, python

REFERENCE = "76b7a1c"
CHECKOUT = Path(__file__).parents[1]
N_BLOCKS = 8000
LARGE = {"time": 100, "y": 512, "x": 512}

_CLIENT = """
import sys, xr_mueller
xr_mueller.filter_store(*sys.argv[1:3], scheduler=sys.argv[3], chunks={"time": 1}, overwrite=True)
"""


def time_small_runs(source: str) -> list[float]:
    times = []
    for _ in range(40):
        shutil.rmtree(f"{source}.out", ignore_errors=True)
        start = time.perf_counter()
        xr_mueller.filter_store(source, f"{source}.out", progress=False)
        times.append(time.perf_counter() - start)
    return [min(times)]


def time_cluster(warm_up: str, source: str) -> list[float]:
    """Return the processor time of the scheduler, of the client and of the workers, beyond that of a tiny run."""
    spec = {"processes": True, "n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **spec) as cluster:
        # The scheduler lives in this process, the client in a child, and the workers in the others.
        here, spent = psutil.Process(), []
        workers = here.children()
        for path in (warm_up, warm_up, source):
            shutil.rmtree(f"{path}.out", ignore_errors=True)
            before = _get_processor_times(here, workers)
            python("-c", _CLIENT, path, f"{path}.out", cluster.scheduler_address)
            spent.append(_get_processor_times(here, workers) - before)
    return (spent[2] - spent[1]).tolist()


def _get_processor_times(here: psutil.Process, workers: list[psutil.Process]) -> np.ndarray:
    own = here.cpu_times()
    return np.array([sum(own[:2]), sum(own[2:4]), sum(sum(worker.cpu_times()[:2]) for worker in workers)])


def _measure(version: Path, function: str, *paths: Path) -> list[float]:
    """Call a function of this module in a new process, which imports xr_mueller from the folder `version`."""
    command = [sys.executable, "-m", "benchmarks.overhead", function, *map(str, paths)]
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
    done = subprocess.run(command, cwd=version, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def _compare(what: str, ours: float, reference: float, at_most: float | None = None) -> Row:
    detail = f"{1e3 * ours:.3g} ms against {1e3 * reference:.3g} ms"
    return Row(f"{what}, against {REFERENCE}", ours / reference, at_most=at_most, detail=detail)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Failed to open")
        folder = Path(name)
        command = ["git", "archive", REFERENCE, "xr_mueller"]
        archive = subprocess.run(command, cwd=CHECKOUT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "reference", filter="data")
        versions = [CHECKOUT, folder / "reference"]

        xr_mueller.phantom({"y": 4, "x": 4})[["mueller_matrix"]].to_zarr(folder / "image.zarr")
        times = [
            [_measure(each, "time_small_runs", folder / "image.zarr")[0] for each in versions]
            for _ in range(5)
        ]
        yield _compare("`filter_store` of a 4 × 4 image", *np.min(times, 0), at_most=0.5)

        warm_up, series = (
            write_series(folder / "warm.zarr", 2),
            write_series(folder / "series.zarr", N_BLOCKS),
        )
        ours, reference = (
            np.divide(_measure(each, "time_cluster", warm_up, series), N_BLOCKS) for each in versions
        )
        yield _compare("Processor time of the scheduler for a block", ours[0], reference[0], at_most=0.25)
        yield _compare("Processor time of the client for a block", ours[1], reference[1])
        xr_mueller.phantom(LARGE)[["mueller_matrix"]].chunk(time=1, y=-1).to_zarr(folder / "large.zarr")
        *_, worker = _measure(CHECKOUT, "time_cluster", warm_up, folder / "large.zarr")
        yield Row("Processor time of a worker for a block of 16 MiB", 1e3 * worker / LARGE["time"], "ms")


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
