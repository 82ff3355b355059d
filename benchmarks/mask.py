"""The mask on one core, through the accessor, against one read of the same bytes."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, best_times, in_new_process

PAPER_MS = {"cholesky": 49.6, "sylvester": 34.6, "charpoly": 26.8, "pauli": 13.1, "eigenvalues": 561.3}
_START = """
import time, numpy, xarray
cube = xarray.DataArray(numpy.ones((600, 700, 4, 4)), dims=("y", "x", "row", "col"))
start = time.perf_counter()
import xr_mueller
imported = time.perf_counter()
cube.mueller.physical_mask()
print([imported - start, time.perf_counter() - imported])
"""


def _default(dtype: str) -> Iterator[Row]:
    limits = {"float64": (1.15, 1.25, 1.25), "float32": (1.3, 1.3, 1.7)}[dtype]
    for (name, obj), limit in zip(cubes.layouts(cubes.tissue(dtype)).items(), limits, strict=True):
        arrays = [v.values for v in obj.values()] if name == "sixteen variables" else [obj.values]
        floor, t = best_times(partial(_maxima, arrays), obj.mueller.physical_mask, rounds=80)
        what, detail = (
            f"Default mask, {dtype}, {name}, against `max()`",
            f"{1e3 * t:.1f} ms against {1e3 * floor:.1f} ms",
        )
        yield Row(what, t / floor, at_most=limit, detail=detail, lead=name == "packed")


def _arithmetic_alone() -> Iterator[Row]:
    """The same few matrices again and again, so that the kernel never waits for memory."""
    for method, dtype in (("cholesky", "float32"), ("pauli", "float64")):
        m = cubes.tissue(dtype)
        cached = np.broadcast_to(m.reshape(-1, 4, 4)[:2400], (1750, 2400, 4, 4))
        floor, t = best_times(m.max, partial(xr_mueller.physical_mask, cached, method), rounds=60)
        what = f"`{method}`, {dtype}, from the cache, against `max()` from memory"
        yield Row(what, t / floor, detail="what the arithmetic alone takes")


def _maxima(arrays: list[np.ndarray]) -> list[float]:
    return [array.max() for array in arrays]


def _methods() -> Iterator[Row]:
    m = cubes.tissue("float64")
    cube, frame = cubes.packed(m), cubes.packed(m[4])
    quick = list(PAPER_MS)[1:4]
    floor, *times = best_times(m.max, *(partial(cube.mueller.physical_mask, k) for k in quick), rounds=60)
    for method, t in zip(quick, times, strict=True):
        yield Row(f"`{method}`, float64, against `max()`", t / floor, at_most=1.4, detail=f"{1e3 * t:.1f} ms")

    ours = partial(cube.mueller.physical_mask, "eigenvalues")
    # Frame by frame, which is numpy's faster way.
    theirs, *times = best_times(lambda: [cubes.numpy_mask(f) for f in m], ours, ours, ours, rounds=1)
    detail = f"{1e3 * min(times):.0f} ms against {theirs:.1f} s"
    yield Row(
        "`eigenvalues` criterion, speed-up on numpy `einsum` + `eigvalsh`",
        theirs / min(times),
        at_least=35,
        detail=detail,
    )

    floor, *times = best_times(
        m[4].max, *(partial(frame.mueller.physical_mask, k) for k in PAPER_MS), rounds=30
    )
    for (method, paper), t in zip(PAPER_MS.items(), times, strict=True):
        detail = f"{t / floor:.2f} × `max()`; the paper's C++ takes {paper} ms on its own machine"
        what = f"Mask of a float64 frame of 600 × 700, by `{method}`"
        yield Row(what, 1e3 * t, "ms", detail=detail, lead=method == "cholesky")


def _memory() -> Iterator[Row]:
    m, worst = cubes.tissue("float32"), 0.0
    for obj in cubes.layouts(m).values():
        tracemalloc.start()
        mask = obj.mueller.physical_mask()
        worst = max(worst, tracemalloc.get_traced_memory()[1] - mask.nbytes)
        tracemalloc.stop()
    yield Row(
        "Memory beyond input and output",
        100 * worst / m.nbytes,
        "% of input",
        at_most=5,
        detail="worst layout",
    )


def _cliffs(dtype: str) -> Iterator[Row]:
    m = cubes.tissue(dtype)
    cases = {
        "all pure": (lambda: cubes.pure(m), 2),
        "all NaN": (lambda: np.full_like(m, np.nan), 2),
        "all nonphysical": (lambda: cubes.nonphysical(m), 2),
        "an m00 near 1e-20": (lambda: m * 1e-20, 2),
        "a cropped view": (lambda: m[:, 50:-50, 50:-50], 3),
        "Fortran order": (lambda: np.asfortranarray(m), 3),
        "shape (y, x, 3, 4, 4)": (lambda: m.reshape(2000, 700, 3, 4, 4), 3),
        "the same as a view, 3 of 4": (lambda: m.reshape(1500, 700, 4, 4, 4)[:, :, :3], 3),
    }
    for name, (make, limit) in cases.items():
        other = make()
        usual, t = best_times(*(cubes.packed(x).mueller.physical_mask for x in (m, other)), rounds=12)
        yield Row(
            f"{dtype}, {name}, against tissue",
            t / other.size / (usual / m.size),
            at_most=limit,
            detail="per matrix",
        )


def rows() -> Iterator[Row]:
    with xr_mueller.set_options(threads=1):
        yield from _default("float64")
        yield from _default("float32")
        yield from _methods()
        yield from _arithmetic_alone()
        yield from _memory()
        yield from _cliffs("float64")
        yield from _cliffs("float32")

    imported, first = np.min([in_new_process(_START) for _ in range(3)], axis=0)
    yield Row("`import xr_mueller` after xarray", imported, "s", at_most=0.1)
    yield Row("First mask in a new process, without the cache", first, "s", at_most=3, lead=True)
