"""Boxes of neighbouring matrices, from which the noise is estimated. The choice does not depend on the chunks.

A *triple* is three neighbours with data. It *varies* if none of the three repeats a matrix within two places of it,
as the constant background of a masked image does.
"""

import math
import random
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import over_pixels
from xr_mueller._core.chunking import Region, Tiling, whole
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import as_dask
from xr_mueller._ops.averaging import bin_sums
from xr_mueller._ops.to_matrix import matrix_of

Compute = Callable[..., tuple[Any, ...]]
"""Like `dask.compute`: it takes lazy arrays, and returns a numpy array for each."""

NO_TRIPLE, CONSTANT, VARYING = 0, 1, 2
_BOXES, _BOX = 64, 2048  # the boxes in a sample, and the matrices in a box
_REACH = 4  # the kind of a triple depends on matrices up to this far from its first


def compute_checksums(matrices: np.ndarray) -> np.ndarray:
    """A number for each matrix, which is equal for equal ratios. NaN where there is no data."""
    matrices = np.asarray(matrices)
    m00 = matrices[..., 0, 0].astype(np.float64)
    checksums, has_data = np.zeros(m00.shape), np.zeros(m00.shape, bool)
    with np.errstate(all="ignore"):
        for k in range(1, 16):
            ratio = matrices[..., k // 4, k % 4] / m00
            finite = np.isfinite(ratio)
            # With such weights, the changes of several elements do not cancel.
            checksums += np.where(finite, ratio * math.exp(k / 16), 0)
            has_data |= finite
    return np.where(has_data & (m00 > 0) & (m00 < math.inf), checksums, math.nan)


def classify_triples(checksums: np.ndarray) -> np.ndarray:
    """The kind of the triple that starts at each place along the last axis."""
    repeats = np.zeros(checksums.shape, bool)
    for distance in (1, 2):
        equal = checksums[..., distance:] == checksums[..., :-distance]
        repeats[..., distance:] |= equal
        repeats[..., :-distance] |= equal
    single = np.select([np.isnan(checksums), repeats], [NO_TRIPLE, CONSTANT], VARYING)
    kinds = np.full(checksums.shape, NO_TRIPLE, np.uint8)
    kinds[..., :-2] = np.minimum.reduce([single[..., :-2], single[..., 1:-1], single[..., 2:]])
    return kinds


class Neighbours:
    """The matrices of a cube, cut into boxes that hold triples along one dimension. A small cube is one box."""

    def __init__(self, cube: Cube, along: Hashable) -> None:
        self.along, self.lazy, self.sizes = along, cube.lazy, cube.pixel_sizes()
        self._ds = xr.Dataset(dict(zip(cube.layout.names, cube.variables, strict=True)))
        self._layout = cube.layout
        self.boxes = Tiling(whole(self.sizes), self._box_shape())

    def __dask_tokenize__(self) -> tuple[object, ...]:
        """dask would otherwise hash all values that the graph holds."""
        names = [getattr(variable.data, "name", variable.data) for variable in self._ds.variables.values()]
        return names, self._layout, self.along

    def _box_shape(self) -> dict[Hashable, int]:
        if math.prod(self.sizes.values()) <= _BOXES * _BOX:
            return self.sizes
        # Filled from the last dimension, as chunks are. A box that is long in time would cross a chunk a frame.
        return self._grown(dict.fromkeys(self.sizes, 1) | {self.along: 3}, _BOX)

    def _grown(self, shape: dict[Hashable, int], most: int) -> dict[Hashable, int]:
        """The shape, extended from its last dimension on until it holds about `most` matrices."""
        shape = dict(shape)
        for dim in reversed(self.sizes):
            shape[dim] = min(self.sizes[dim], most * shape[dim] // math.prod(shape.values()))
        return shape

    def random_sample(self) -> list[Any]:
        """The matrices of some boxes, lazy if the cube is. The cost does not grow with the cube."""
        count = len(self.boxes)
        chosen = random.Random(0).sample(range(count), min(count, _BOXES))
        return [self._matrices(self.boxes[number]).data for number in chosen]

    def search_sample(self, compute: Compute) -> list[np.ndarray]:
        """The matrices of some boxes that hold triples, varying ones if there are any. This reads the whole cube."""
        varying, with_data = self._count_lazily(compute) if self.lazy else self._count_by_tiles()
        counts = np.ravel(varying if varying.any() else with_data)
        (candidates,) = np.nonzero(counts)
        if len(candidates) > _BOXES:
            chances = counts[candidates] / counts.sum()
            candidates = np.random.default_rng(0).choice(candidates, _BOXES, replace=False, p=chances)
        # A triple belongs to the box in which it starts.
        parts = [self._matrices(self._widened(self.boxes[int(number)], 0, 2)).data for number in candidates]
        return list(compute(*parts)) if self.lazy else parts

    def _count_lazily(self, compute: Compute) -> tuple[np.ndarray, ...]:
        matrices = self._matrices({})
        ((dims, checksums),) = over_pixels(
            compute_checksums, "checksums", [(matrices, matrices.dims[-2:])], [({}, float)]
        )
        depth = {len(dims) - 1: min(_REACH, self.sizes[self.along])}
        meta = np.empty((0,) * len(dims), np.uint8)
        kinds = as_dask(checksums).map_overlap(classify_triples, depth, "none", meta=meta)
        return compute(*(counts.data for counts in self._count_in_boxes(xr.Variable(dims, kinds))))

    def _count_by_tiles(self) -> tuple[np.ndarray, ...]:
        """A few boxes at a time, since the cube may be a memory map or a file that was opened without chunks."""
        sides = dict(self.boxes.shape)
        largest = self._grown(sides, _BOXES * _BOX)
        shape = {dim: max(1, largest[dim] // side) * side for dim, side in sides.items()}
        totals = np.zeros((2, *self.boxes.counts.values()))
        for tile in Tiling(whole(self.sizes), shape):
            widened = self._widened(tile, _REACH, _REACH)
            matrices = self._matrices(widened)
            kinds = xr.Variable(matrices.dims[:-2], classify_triples(compute_checksums(matrices.values)))
            span, offset = tile[self.along], widened[self.along].start
            counts = self._count_in_boxes(kinds[..., span.start - offset : span.stop - offset])
            boxes = [
                slice(tile[dim].start // side, -(-tile[dim].stop // side)) for dim, side in sides.items()
            ]
            totals[(slice(None), *boxes)] = [each.values for each in counts]
        return tuple(totals)

    def _count_in_boxes(self, kinds: xr.Variable) -> list[xr.Variable]:
        """How many triples vary in each box, and how many there are."""
        windows = {dim: side for dim, side in self.boxes.shape.items() if side > 1}
        return [bin_sums(kinds >= least, windows).transpose(*self.sizes) for least in (VARYING, CONSTANT)]

    def _widened(self, region: Region, before: int, after: int) -> Region:
        span = region[self.along]
        return region | {self.along: slice(max(0, span.start - before), span.stop + after)}

    def _matrices(self, region: Region) -> xr.Variable:
        """With the neighbours along the last dimension of the pixels."""
        matrices = matrix_of(Cube(self._ds.isel(region), layout=self._layout)).variable
        return matrices.transpose(..., self.along, *matrices.dims[-2:])
