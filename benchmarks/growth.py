"""What grows: appending a frame to a long series, and many small sources in one process."""

import shutil
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import xr_mueller
from benchmarks.measure import Row, best_times, python

SHORT, LONG, ROUNDS, SAMPLES = 10, 1000, 9, 50
SIZES = {"y": 60, "x": 70}
CHUNKS = {"time": 4}  # so that the last chunk is mostly part full


class Series:
    """A source with a target that holds all of it. It `grows` as a file for each frame, or as one store."""

    def __init__(self, folder: Path, count: int, grows: str) -> None:
        folder.mkdir()
        self.folder, self.count, self.grows = folder, 0, grows
        self.frame = xr_mueller.phantom(SIZES)[["mueller_matrix"]].compute()
        self.source = folder / ("t*.nc" if grows == "files" else "scan.zarr")
        self.gain(count)
        xr_mueller.filter_store(self.source, folder / "lapse.zarr", chunks=CHUNKS)

    def gain(self, count: int) -> None:
        places = np.arange(self.count, self.count + count)
        new = self.frame.expand_dims(
            time=np.datetime64("2025-01-01T22", "ns") + places * np.timedelta64(1, "D")
        )
        if self.grows == "files":
            for k, place in enumerate(places):
                new.isel(time=k).to_netcdf(self.folder / f"t{place}.nc")
        else:
            new.chunk(time=1).to_zarr(self.source, **({"append_dim": "time"} if self.count else {}))
        self.count += count

    def seconds(self) -> float:
        def append() -> None:
            assert (
                xr_mueller.filter_store(self.source, self.folder / "lapse.zarr", append="time").appended == 1
            )

        self.gain(1)
        return best_times(append, rounds=1)[0]


def appending(folder: Path, grows: str, source: str) -> Row:
    pair = [Series(folder / f"{grows}{count}", count, grows) for count in (LONG, SHORT)]
    long, short = np.median([[series.seconds() for series in pair] for _ in range(ROUNDS)], 0)
    what = f"Appending one frame to 1,000, against appending it to 10, from {source}"
    return Row(what, long / short, at_most=1.5, detail=f"{long:.2f} s against {short:.2f} s, in one process")


def each(folder: Path) -> Iterable[Row]:
    for seed in range(SAMPLES):
        xr_mueller.phantom(SIZES, seed=seed).to_netcdf(folder / f"sample{seed}.nc")
    everything, one, out = str(folder / "sample*.nc"), str(folder / "sample0.nc"), folder / "out"

    def command(*words: str, fresh: bool = True) -> None:
        shutil.rmtree(out, ignore_errors=True) if fresh else None
        python("-m", "xr_mueller", *words, XR_MUELLER_CACHE=str(folder / "cache"))

    for name, target in (("filter", [str(out)]), ("convert", [str(out)]), ("check", [])):
        batch, alone = best_times(
            lambda: command(name, "--each", everything, *target),  # noqa: B023
            lambda: command(name, one, *(f"{each}/sample0.zarr" for each in target)),  # noqa: B023
            rounds=3,
        )
        what = f"`xr-mueller {name} --each` on 50 files of 60 × 70, against one of them alone"
        yield Row(what, batch / alone, at_most=5, detail=f"{batch:.1f} s against {alone:.1f} s")


def rows() -> Iterable[Row]:
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield appending(Path(name), "files", "a glob of all files")
        yield appending(Path(name), "store", "a store of all frames")
        yield from each(Path(name))
