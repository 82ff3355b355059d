"""A sample of a cube's matrices, at a cost that does not grow with the cube."""

import math
import random
from collections.abc import Hashable, Mapping
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.cube import Cube
from xr_mueller._ops.to_matrix import matrix_of

_MATRICES, _CHUNKS = 2**16, 32


def sample_matrices(cube: Cube) -> list[Any]:
    """Lazy matrices on an even grid: over the whole cube, or within some chunks if it has many."""
    sizes, stored = cube.obj.sizes, cube.variables[-1].chunksizes
    chunks = {dim: stored.get(dim, (sizes[dim],)) for dim in cube.layout.pixel_dims}
    if (count := math.prod(grid := [len(own) for own in chunks.values()])) <= _CHUNKS:
        chunks, count, grid = {dim: (sizes[dim],) for dim in chunks}, 1, [1] * len(grid)
    # At random, since every n-th chunk could always be of one wavelength; and seeded, for one answer.
    chosen = random.Random(0).sample(range(count), min(count, _CHUNKS))
    steps = _steps({dim: max(own) for dim, own in chunks.items()}, _MATRICES // len(chosen))
    edges = {dim: [0, *accumulate(own)] for dim, own in chunks.items()}
    regions = [
        {
            dim: slice(edges[dim][k] + steps[dim] // 2, edges[dim][k + 1], steps[dim])
            for dim, k in zip(chunks, np.unravel_index(number, grid), strict=True)
        }
        for number in chosen
    ]
    return [each.data for each in _matrices(cube, regions)]


def _matrices(cube: Cube, regions: list[dict[Hashable, slice]]) -> list[xr.Variable]:
    alone = xr.Dataset(dict(zip(cube.layout.names, cube.variables, strict=True)))
    return [matrix_of(Cube(alone.isel(region), layout=cube.layout)).variable for region in regions]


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


def evenly(count: int, most: int) -> np.ndarray:
    """The places of that many items: all of them, or `most` from the first to the last."""
    return np.linspace(0, count - 1, min(most, count)).round().astype(int)
