"""Shrinking arrays to what a figure can show. What is lazy stays lazy, and is reduced chunk by chunk."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xr_mueller._core import counts as counting
from xr_mueller._math.realizability import NO_DATA, NONPHYSICAL, PHYSICAL
from xr_mueller._options import thread_limit

Steps = Mapping[Hashable, int]

VERDICTS = {PHYSICAL: "physical", NO_DATA: "no data", NONPHYSICAL: "nonphysical"}
"""From the best to the worst. A verdict's place here is its severity."""

_SEVERITY = np.zeros(max(VERDICTS) + 1, np.uint8)
_SEVERITY[list(VERDICTS)] = range(len(VERDICTS))

_IMAGE_SIDE, _CURVE_POINTS = 1024, 20_000

# Fixed bins need no first pass to find the range: twenty a decade, on either side of zero.
_MAGNITUDES = 10.0 ** (np.arange(-340, 61) / 20)
EDGES = np.concatenate([-_MAGNITUDES[::-1], [0], _MAGNITUDES])


def steps_for(sizes: Mapping[Hashable, int], dims: tuple[Hashable, ...]) -> Steps:
    """How many pixels along each of `dims` make one cell of an image, or one point of a curve."""
    most = _IMAGE_SIDE if len(dims) > 1 else _CURVE_POINTS
    return {dim: -(-sizes[dim] // most) for dim in dims}


def worst(status: xr.Variable, steps: Steps) -> xr.Variable:
    """The severity of the worst verdict in each cell."""
    data, along = status.data, tuple(steps.get(dim, 1) for dim in status.dims)
    if status.chunks is None:
        return xr.Variable(status.dims, _worst(data, along))
    data = data.rechunk({k: -(-data.chunksize[k] // n) * n for k, n in enumerate(along) if n > 1})
    chunks = [tuple(-(-size // n) for size in sizes) for sizes, n in zip(data.chunks, along, strict=True)]
    return xr.Variable(
        status.dims, data.map_blocks(_worst, along, chunks=chunks, meta=np.empty((0,) * data.ndim, np.uint8))
    )


def _worst(status: np.ndarray, steps: tuple[int, ...]) -> np.ndarray:
    return pooled(status, [np.arange(0, size, step) for size, step in zip(status.shape, steps, strict=True)])


def pooled(status: np.ndarray, starts: Sequence[np.ndarray]) -> np.ndarray:
    """The same for cells that start at these indices along each axis."""
    severity = _SEVERITY[status]
    for axis, indices in enumerate(starts):
        if len(indices) < severity.shape[axis]:
            severity = np.maximum.reduceat(severity, indices, axis)
    return severity


def tally(status: xr.Variable, along: Hashable | None = None, windows: int = 1) -> xr.Variable:
    """The counts of the verdicts, from the best to the worst; with `along`, in that many windows of it."""
    if along is None:
        return _summed(partial(_tally, 1), (len(VERDICTS), 1), status, xr.Variable((), 0))[:, 0]
    size = status.sizes[along]
    places = dask.array.arange(size, chunks=(status.chunksizes[along],)) if status.chunks else np.arange(size)
    window = xr.Variable((along,), places * windows // size)
    return _summed(partial(_tally, windows), (len(VERDICTS), windows), status, window)


def _tally(windows: int, status: np.ndarray, window: np.ndarray) -> Any:
    counts = counting.tally(
        status, tuple(k for k, size in enumerate(window.shape) if size == 1), list(VERDICTS)
    )
    return [np.bincount(window.ravel(), count, windows) for count in counts.reshape(-1, len(VERDICTS)).T]


def histogram(margin: xr.Variable, status: xr.Variable) -> xr.Variable:
    """The counts between `EDGES` of the physical matrices, and of the nonphysical ones."""
    return _summed(_histogram, (2, len(EDGES) - 1), status, margin)


def _histogram(status: np.ndarray, margin: np.ndarray) -> Any:
    inside = np.clip(np.asarray(margin, np.float64), EDGES[0], EDGES[-1])
    return [np.histogram(inside[status == flag], EDGES)[0] for flag in (PHYSICAL, NONPHYSICAL)]


def _summed(count: Any, shape: tuple[int, int], status: xr.Variable, other: xr.Variable) -> xr.Variable:
    return xr.Variable(
        ("verdict", "bin"), counting.summed(count, shape, tuple(range(status.ndim)), status, other)
    )


def computed(*arrays: Any) -> tuple[Any, ...]:
    """As `dask.compute`. Unless the user has told dask how many threads to use, our limit holds."""
    return dask.compute(*arrays, num_workers=dask.config.get("num_workers", None) or thread_limit())


def loaded(lazy: Mapping[Any, xr.Variable], compute: Any = computed) -> dict[Any, np.ndarray]:
    """Compute side by side, so that each chunk of the source is read once."""
    # As bare arrays: of a Dataset, dask.compute loses a variable that another one is derived from.
    results = compute(*(variable.data for variable in lazy.values()))
    return {name: np.asarray(result) for name, result in zip(lazy, results, strict=True)}
