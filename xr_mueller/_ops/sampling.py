"""A sample of a cube's matrices, at a cost that does not grow with the cube."""

import math
import random
from collections.abc import Hashable, Mapping
from itertools import accumulate

import numpy as np
import xarray as xr

from xr_mueller._cube.find import find_layout
from xr_mueller._ops.to_matrix import to_matrix

_MATRICES, _CHUNKS = 2**16, 32


def sample(ds: xr.Dataset) -> list[xr.DataArray]:
    """Lazy matrices on an even grid: over the whole cube, or within some chunks if it has many."""
    layout = find_layout(ds)
    ds = ds[list(layout.names)].drop_vars(layout.pixel_dims, errors="ignore")
    stored = ds[layout.names[-1]].chunksizes
    chunks = {dim: stored.get(dim, (ds.sizes[dim],)) for dim in layout.pixel_dims}
    if (count := math.prod(grid := [len(sizes) for sizes in chunks.values()])) <= _CHUNKS:
        chunks, count, grid = {dim: (ds.sizes[dim],) for dim in chunks}, 1, [1] * len(grid)
    # At random, since every n-th chunk could always be of one wavelength; and seeded, for one answer.
    chosen = random.Random(0).sample(range(count), min(count, _CHUNKS))
    steps = _steps({dim: max(sizes) for dim, sizes in chunks.items()}, _MATRICES // len(chosen))
    edges = {dim: [0, *accumulate(sizes)] for dim, sizes in chunks.items()}
    regions = [
        {
            dim: slice(edges[dim][k] + steps[dim] // 2, edges[dim][k + 1], steps[dim])
            for dim, k in zip(chunks, np.unravel_index(number, grid), strict=True)
        }
        for number in chosen
    ]
    return [to_matrix(ds.isel(region), dims=layout.matrix_dims or None) for region in regions]


def _steps(sizes: Mapping[Hashable, int], room: int) -> dict[Hashable, int]:
    """Strides that leave at most `room` places. Short dimensions are taken whole.

    >>> _steps({"y": 1000, "x": 1000, "wavelength": 3}, 300)
    {'wavelength': 1, 'y': 100, 'x': 100}
    """
    steps = {}
    for k, dim in enumerate(sorted(sizes, key=sizes.__getitem__)):
        steps[dim] = -(-sizes[dim] // int(room ** (1 / (len(sizes) - k))))
        room //= -(-sizes[dim] // steps[dim])
    return steps
