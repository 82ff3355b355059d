"""Two cores, and live frames."""

import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, best_times
from xr_mueller._engine.memory import register_bytes


def _on(call: Callable[[], object], threads: int) -> None:
    with xr_mueller.set_options(threads=threads):
        call()


def _sines(threads: int) -> None:
    def spin(x: np.ndarray) -> None:
        for _ in range(100):
            np.sin(x, out=x)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(spin, np.ones((8, 20_000))))


def _against_sines(what: str, call: Callable[[int], object]) -> Row:
    """What a second thread gives changes from moment to moment on a shared machine, so the two take turns."""
    rounds = [
        best_times(*(partial(f, n) for f in (call, _sines) for n in (1, 2)), rounds=1) for _ in range(41)
    ]
    ours, sines = (statistics.median(times[k + 1] / times[k] for times in rounds) for k in (0, 2))
    detail = f"{1 / ours:.2f} × as fast as one, where `numpy.sin` is {1 / sines:.2f} ×"
    return Row(
        f"{what}, two threads over one, against the same for `numpy.sin`",
        ours / sines,
        at_most=1.05,
        detail=detail,
    )


def _scaling() -> Iterator[Row]:
    import dask

    def persist(lazy: object, threads: int) -> None:
        """Not compute(), which ends by joining the chunks on one thread."""
        dask.persist(lazy, scheduler="threads", num_workers=threads)

    m = cubes.tissue("float64")
    for name, data in (("eigenvalues", m), ("repair", cubes.nonphysical(m[:4])), ("lu_chipman", m)):
        cube = cubes.packed(data)
        yield _against_sines(f"`{name}`", partial(_on, getattr(cube.mueller, name)))
        lazy = getattr(cube.chunk(wavelength=1, y=600 if len(data) > 4 else 200).persist().mueller, name)()
        yield _against_sines(f"`{name}` under dask", partial(persist, lazy))
    single = cubes.packed(cubes.tissue("float32"))
    yield _against_sines("`lu_chipman` of float32", partial(_on, single.mueller.lu_chipman))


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

    floor, t = best_times(frame.max, partial(_on, ours, 1), rounds=100)
    what = "Mask, repair and Lu–Chipman of a float32 frame, against `max()` of it"
    limit = 10 if register_bytes() == 64 else 18
    yield Row(
        what, t / floor, at_most=limit, detail=f"{1e3 * t:.1f} ms, or {1 / t:.0f} frames a second", lead=True
    )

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
