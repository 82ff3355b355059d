"""From store to store: `summary` and `filter_store` against loops that only run the codec, on two threads."""

import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import dask
import numcodecs
import numpy as np
import tensorstore
import xarray as xr

import xr_mueller
from benchmarks.measure import Row, best_times
from benchmarks.pipeline import CHUNKS, LZ4, SIZES, THREADS, repeat
from xr_mueller._fs.atomic import BackgroundSyncer, sync_tree

SMALL = (1, 60, 70, 4, 4)
LARGE = (*CHUNKS.values(), 4, 4)
# The storage of each source, and its target.
LAYOUTS = {
    "chunks of 13 MB": ({"chunks": LARGE}, 0.9),
    "chunks of 270 kB": ({"chunks": SMALL}, 1.5),
    "those in shards of 13 MB": ({"chunks": SMALL, "shards": LARGE}, 1.5),
}


def read_with_tensorstore(source: Path) -> float:
    """Read 13 MB at a time. That is over twice as fast as one read of the whole array."""
    limits = {name: {"limit": THREADS} for name in ("data_copy_concurrency", "file_io_concurrency")}
    spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": str(source / "mueller_matrix")}}
    array = tensorstore.open(spec, context=tensorstore.Context(limits)).result()
    rows = CHUNKS["y"]
    keys = [np.s_[k, y : y + rows] for k in range(SIZES["wavelength"]) for y in range(0, SIZES["y"], rows)]
    with ThreadPoolExecutor(THREADS) as pool:
        return max(pool.map(lambda key: array[key].read().result().max(), keys))


def copy_with_bare_loop(source: Path, target: Path) -> None:
    """Decode and encode each chunk, write it, and sync it in the background, as `filter_store` does."""
    codec, syncer = numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE), BackgroundSyncer()

    def copy_chunk(path: Path) -> None:
        values = np.frombuffer(codec.decode(path.read_bytes()), np.float32)
        new_path = target / path.relative_to(source)
        new_path.parent.mkdir(parents=True, exist_ok=True)
        with new_path.open("wb") as file:
            file.write(codec.encode(values))
            file.flush()
            syncer(file.fileno())

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(copy_chunk, source.glob("mueller_matrix/c/*/*/*/*/*")))
    syncer.finish()
    sync_tree(str(target))


def median_write_times(target: Path, *writers: Callable[[], object], turns: int) -> np.ndarray:
    """Return for each writer its time by the clock, and its processor time. The writers take turns."""
    times = np.empty((turns, len(writers), 2))
    for turn, k in np.ndindex(times.shape[:2]):
        shutil.rmtree(target, ignore_errors=True)
        if hasattr(os, "sync"):
            os.sync()
        start = np.array([time.perf_counter(), time.process_time()])
        writers[k]()
        times[turn, k] = [time.perf_counter(), time.process_time()] - start
    return np.median(times, 0)


def measure_summary(source: Path, layout: str, at_most: float) -> Row:
    ours, theirs = best_times(
        lambda: xr_mueller.open_mueller(source).mueller.summary().compute(),
        lambda: read_with_tensorstore(source),
        rounds=31,
    )
    return Row(
        f"Opening a store and its `summary()`, against tensorstore's read and `max()`: {layout}",
        ours / theirs,
        at_most=at_most,
        detail=f"{1e3 * ours:.0f} ms against {1e3 * theirs:.0f} ms",
        lead=layout == "chunks of 13 MB",
    )


def measure_filter(source: Path, target: Path, turns: int) -> list[Row]:
    """Return the ratios by the clock, and in processor time."""
    ours, bare = median_write_times(
        target,
        lambda: xr_mueller.filter_store(source, target, workers=THREADS, progress=False),
        lambda: copy_with_bare_loop(source, target),
        turns=turns,
    )
    names = [
        "`filter_store` against a loop that decodes, encodes, writes and syncs",
        "The same, in processor time",
    ]
    return [
        Row(name, ours[k] / bare[k], at_most=at_most, detail=f"{ours[k]:.2f} s against {bare[k]:.2f} s")
        for k, (name, at_most) in enumerate(zip(names, [1.2, 1.3], strict=True))
    ]


def rows() -> Iterator[Row]:
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(scheduler="threads", num_workers=THREADS),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Consolidated metadata")
        cube: xr.Dataset = xr_mueller.phantom(SIZES, chunks=CHUNKS)[["mueller_matrix"]].persist()
        sources = [Path(folder, f"{number}.zarr") for number in range(len(LAYOUTS))]
        for source, (storage, _) in zip(sources, LAYOUTS.values(), strict=True):
            cube.to_zarr(source, encoding={"mueller_matrix": LZ4["mueller_matrix"] | storage})
        del cube
        if hasattr(os, "sync"):
            os.sync()
        for source, (layout, (_, at_most)) in zip(sources, LAYOUTS.items(), strict=True):
            yield measure_summary(source, layout, at_most)
        target, larger = Path(folder, "target.zarr"), Path(folder, "larger.zarr")
        yield from measure_filter(sources[0], target, turns=21)
        repeat(sources[0], larger, 5)
        warnings.filterwarnings("ignore", "Failed to open")
        by_clock, _ = measure_filter(larger, target, turns=7)
        yield replace(by_clock, what="The same by the clock, for five times the data", at_most=None)
