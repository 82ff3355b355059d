"""Two cores, and live frames."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, best_times, median_ratio


def _on(threads: int, call: Callable[[], object]) -> None:
    with xr_mueller.set_options(threads=threads):
        call()


def _sines(threads: int) -> None:
    def spin(x: np.ndarray) -> None:
        for _ in range(100):
            np.sin(x, out=x)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(spin, np.ones((8, 20_000))))


def _scaling() -> Iterator[Row]:
    import dask

    gain = median_ratio(partial(_sines, 1), partial(_sines, 2))
    yield Row("`numpy.sin` within the cache, two threads against one", gain, detail="what this machine gives")
    m = cubes.tissue("float64")
    for name, data in (("eigenvalues", m), ("repair", cubes.nonphysical(m[:4])), ("lu_chipman", m)):
        cube = cubes.packed(data)
        gain = median_ratio(*(partial(_on, n, getattr(cube.mueller, name)) for n in (1, 2)))
        yield Row(f"`{name}`, two threads against one", gain, at_least=1.8)
        # Persisted, since compute() ends by joining the chunks on one thread.
        lazy = getattr(cube.chunk(wavelength=1, y=600 if len(data) > 4 else 200).persist().mueller, name)()
        gain = median_ratio(
            *(partial(dask.persist, lazy, scheduler="threads", num_workers=n) for n in (1, 2))
        )
        yield Row(f"`{name}` under dask, two threads against one", gain, at_least=1.8)


def _frame() -> Iterator[Row]:
    frame = cubes.tissue("float32")[4]
    mask, repaired = xr_mueller.physical_mask(frame), xr_mueller.repair(frame)
    maps = xr_mueller.lu_chipman(repaired)

    def ours() -> None:
        xr_mueller.physical_mask(frame, out=mask)
        xr_mueller.lu_chipman(xr_mueller.repair(frame, out=repaired), out=maps)

    def theirs(part: np.ndarray) -> None:
        bad, part = ~cubes.numpy_mask(part), part.copy()
        part[bad] = cubes.numpy_repair(part[bad])
        cubes.muellerkit_lu_chipman(part)

    for threads, cores in ((1, "one core"), (2, "two cores")):
        with ThreadPoolExecutor(threads) as pool, xr_mueller.set_options(threads=threads):
            parts = np.array_split(frame, threads)
            slow, *times = best_times(lambda: list(pool.map(theirs, parts)), *[ours] * 10, rounds=3)  # noqa: B023
        detail = f"{1 / min(times):.0f} frames a second, against {1 / slow:.2f}"
        what = f"Mask, repair and Lu–Chipman of a frame on {cores}, speed-up on numpy and muellerkit"
        yield Row(what, slow / min(times), at_least=100, detail=detail)


def rows() -> Iterator[Row]:
    yield from _scaling()
    yield from _frame()
