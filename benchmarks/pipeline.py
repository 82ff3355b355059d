"""Stores: what the mask and the pipeline cost beside plain xarray, and how their memory grows.

Needs about 9 GB in the temporary folder.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import dask
import xarray as xr
from zarr.codecs import BloscCodec

import xr_mueller
from benchmarks.cubes import numpy_mask
from benchmarks.measure import Row, best_times
from xr_mueller._fs.atomic import sync_tree

THREADS = 2
SIZES = {"wavelength": 24, "y": 600, "x": 700}  # 645 MB as float32
CHUNKS = {"wavelength": 1, "y": 300, "x": 700}
LZ4 = {"mueller_matrix": {"compressors": [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")]}}

PEAK_MEMORY = """
import sys, xr_mueller
from benchmarks.measure import peak_memory
xr_mueller.filter_store(sys.argv[1], sys.argv[2], workers=int(sys.argv[3]))
print(peak_memory())
"""


def by_hand(source: Path, target: Path) -> None:
    """What a user writes without this package."""

    ds = xr.open_zarr(source)
    mask = xr.apply_ufunc(
        numpy_mask,
        ds.mueller_matrix,
        input_core_dims=[["row", "col"]],
        dask="parallelized",
        output_dtypes=[bool],
    )
    ds.where(mask).to_zarr(target)


def write_times(target: Path, *writers: Callable[[], object], rounds: int) -> list[float]:
    """Like `best_times`, with the target removed, and the disk at rest again, off the clock."""
    best = [float("inf")] * len(writers)
    for _ in range(rounds):
        for k, writer in enumerate(writers):
            shutil.rmtree(target, ignore_errors=True)
            if hasattr(os, "sync"):
                os.sync()
            best[k] = min(best[k], *best_times(writer, rounds=1))
    return best


def megabytes(store: Path) -> float:
    return sum(file.stat().st_size for file in store.rglob("*") if file.is_file()) / 1e6


def repeat(source: Path, target: Path, times: int) -> None:
    """A store with the source's matrices `times` over, as hard links."""
    xr.Dataset().to_zarr(target, consolidated=False)
    old, new = source / "mueller_matrix", target / "mueller_matrix"
    metadata = json.loads((old / "zarr.json").read_text())
    count = metadata["shape"][0]
    metadata["shape"][0] *= times
    for k in range(count * times):
        shutil.copytree(old / f"c/{k % count}", new / f"c/{k}", copy_function=os.link)
    (new / "zarr.json").write_text(json.dumps(metadata))


def peak_memory(source: Path, target: Path) -> float:
    shutil.rmtree(target, ignore_errors=True)
    command = [sys.executable, "-c", PEAK_MEMORY, str(source), str(target), str(THREADS)]
    return int(subprocess.run(command, check=True, capture_output=True).stdout) / 1e9


def summary(source: Path, codec: str) -> Row:
    ds = xr.open_zarr(source)
    ours, floor = best_times(
        lambda: ds.mueller.summary().compute(), lambda: ds.mueller_matrix.max().compute(), rounds=15
    )
    what = f"`summary()` of a 645 MB Zarr store ({codec}), against `max()` in xarray"
    return Row(what, ours / floor, at_most=1.15, detail=f"{ours:.2f} s against {floor:.2f} s")


def speed(source: Path, target: Path) -> Iterable[Row]:
    def filter_store(**options: str) -> Callable[[], object]:
        return lambda: xr_mueller.filter_store(source, target, workers=THREADS, progress=False, **options)

    def copy_store() -> None:
        xr.open_zarr(source).to_zarr(target, encoding=LZ4)

    ours, copy = write_times(target, filter_store(), copy_store, rounds=15)
    what = "`filter_store`, synced, against xarray copying the store with the same codec into the page cache"
    yield Row(what, ours / copy, at_most=1.2, detail=f"{ours:.2f} s against {copy:.2f} s")

    again, synced = write_times(
        target, filter_store(), lambda: (copy_store(), sync_tree(str(target))), rounds=5
    )
    what = "The same, against syncing that copy too"
    yield Row(what, again / synced, detail=f"{again:.2f} s against {synced:.2f} s")

    (usual,) = write_times(target, lambda: by_hand(source, target), rounds=1)
    what = "`filter_store`, faster than `apply_ufunc` with `eigvalsh`, `where` and `to_zarr`"
    yield Row(what, usual / ours, at_least=12, detail=f"{ours:.2f} s against {usual:.1f} s", lead=True)

    for compression, rounds in {"none": 3, "lz4": 3, "zstd": 3, "zlib": 1}.items():
        (seconds,) = write_times(target, filter_store(compression=compression), rounds=rounds)
        yield Row(
            f"`filter_store` with compression `{compression}`",
            seconds,
            "s",
            detail=f"{megabytes(target):.0f} MB",
        )


def memory(source: Path, target: Path) -> Iterable[Row]:
    repeat(source, large := source.with_name("large.zarr"), 10)
    once, tenfold = peak_memory(source, target), peak_memory(large, target)
    yield Row("Peak memory of `filter_store` for 645 MB, on two threads", once, "GB", at_most=1.2, lead=True)
    yield Row(
        "Peak memory of `filter_store` at ten times the data, against that for 645 MB",
        tenfold / once,
        at_most=1.25,
        detail=f"{tenfold:.2f} GB",
    )


def terabyte() -> Row:
    start = time.perf_counter()
    cube = xr_mueller.phantom({"time": 100, "wavelength": 40, "y": 2000, "x": 2000})
    mask = cube.mueller.physical_mask()
    detail = f"{cube.mueller_matrix.nbytes / 1e12:.2f} TB in {mask.data.npartitions:,} chunks"
    return Row(
        "Building a 1 TB phantom and its lazy mask",
        time.perf_counter() - start,
        "s",
        at_most=2,
        detail=detail,
    )


def rows() -> Iterable[Row]:
    found = []
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(scheduler="threads", num_workers=THREADS),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Consolidated metadata")
        source, target = Path(folder, "source.zarr"), Path(folder, "target.zarr")
        xr_mueller.phantom(SIZES, chunks=CHUNKS)[["mueller_matrix"]].to_zarr(source, encoding=LZ4)
        xr.open_zarr(source).drop_encoding().to_zarr(target)
        found += [summary(target, "Zarr's default codec"), summary(source, "LZ4")]
        found += speed(source, target)
        if sys.platform != "win32":
            found += memory(source, target)
    return [*found, terabyte()]
