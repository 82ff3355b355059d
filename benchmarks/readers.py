"""Sixteen text images against numpy.loadtxt, and how time and memory grow with the size of text."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks.measure import Row, best_times
from xr_mueller import open_mueller

_SMALL, _LARGE = (600, 700), (2000, 2100)

# In a process of its own, since a peak cannot be reset. A first, tiny folder pays for the imports.
_PEAK = """
import sys, threading, time, psutil
from xr_mueller import open_mueller
open_mueller(sys.argv[1]).load()
process = psutil.Process()
before = peak = process.memory_info().rss
reader = threading.Thread(target=lambda: open_mueller(sys.argv[2]).load(scheduler="synchronous"))
reader.start()
while reader.is_alive():
    peak = max(peak, process.memory_info().rss)
    time.sleep(0.002)
print(peak - before)
"""


def _write(folder: Path, shape: tuple[int, int]) -> Path:
    folder.mkdir()
    first, *others = (folder / f"MM_{i}{j}.dat" for i in "1234" for j in "1234")
    np.savetxt(first, np.random.default_rng(0).normal(size=shape), fmt="%.4e")
    for path in others:
        (os.link if os.name == "posix" else shutil.copy)(first, path)
    return folder


def _write_table(path: Path, rows: int) -> Path:
    values = np.column_stack([np.arange(rows), np.random.default_rng(0).normal(size=(rows, 16))])
    header = ",".join(["wavelength", *(f"M{i}{j}" for i in "1234" for j in "1234")])
    np.savetxt(path, values, fmt=["%d"] + ["%.4e"] * 16, delimiter=",", header=header, comments="")
    return path


def _load(folder: Path) -> None:
    open_mueller(folder).load(scheduler="synchronous")


def _peak(warm_up: Path, folder: Path) -> int:
    return int(subprocess.check_output([sys.executable, "-c", _PEAK, warm_up, folder]))


def rows() -> Iterable[Row]:
    with tempfile.TemporaryDirectory() as root:
        tiny, small, large = (_write(Path(root, str(shape[0])), shape) for shape in ((3, 5), _SMALL, _LARGE))
        _load(tiny)
        ours, theirs = best_times(
            lambda: _load(small), lambda: [np.loadtxt(path) for path in small.iterdir()], rounds=5
        )
        yield Row(
            "Sixteen 600 × 700 text files, against `numpy.loadtxt`",
            ours / theirs,
            at_most=1,
            detail=f"{ours:.2f} s and {theirs:.2f} s, one thread",
        )
        once, tenfold = best_times(lambda: _load(small), lambda: _load(large), rounds=3)
        yield Row(
            "Text files of ten times that size: time", tenfold / once, at_most=12, detail=f"{tenfold:.1f} s"
        )
        low, high = _peak(tiny, small), _peak(tiny, large)
        yield Row(
            "Text files of ten times that size: peak memory",
            high / low,
            at_most=12,
            detail=f"{high / 1e6:.0f} MB, for a result of {np.prod(_LARGE) * 128 / 1e6:.0f} MB",
        )
        short, long = (_write_table(Path(root, f"{rows}.csv"), rows) for rows in (100_000, 1_000_000))
        once, tenfold = best_times(lambda: _load(short), lambda: _load(long), rounds=3)
        yield Row(
            "A table of a million rows, against a tenth of it: time",
            tenfold / once,
            at_most=12,
            detail=f"{tenfold:.1f} s",
        )
