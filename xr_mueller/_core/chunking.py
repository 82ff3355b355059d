"""Choose chunk shapes, and cut a region into tiles.

A good chunk is large enough to be worth a task, fits in memory, and cuts no stored chunk.
"""

import itertools
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import TypeAlias

import numpy as np

from xr_mueller._core.order import Sizes
from xr_mueller._errors import MuellerError, format_names, is_positive_int

TARGET_CHUNK_BYTES = 16 * 2**20  # small chunks are merged up to this size
MAX_CHUNK_BYTES = 128 * 2**20  # larger chunks are split, where that is possible

ChunkShape = dict[Hashable, int]
"""The size of a chunk along each dimension."""

Region: TypeAlias = dict[Hashable, slice]
"""A rectangular part of an array. Each slice has a start and a stop, and no step."""


def merge_chunks(
    sizes: Sizes,
    base_shape: Sizes,
    itemsize: int,
    *,
    whole_dims: Collection[Hashable] = (),
    fixed_dims: Collection[Hashable] = (),
) -> ChunkShape:
    """Return a chunk shape of about `TARGET_CHUNK_BYTES`, made by merging chunks of the shape `base_shape`.

    `sizes` are those of the array. The dimensions in `whole_dims` are merged first and entirely, unless that exceeds
    `MAX_CHUNK_BYTES`. The other dimensions follow, from the last to the first. Those in `fixed_dims` are never merged.

    >>> merge_chunks({"t": 100, "y": 512, "x": 512}, {"t": 1, "y": 16, "x": 16}, 16)
    {'t': 4, 'y': 512, 'x': 512}
    """
    shape = {dim: max(1, min(base_shape.get(dim, 1), size)) for dim, size in sizes.items()}
    with_entire_dims = shape | {dim: sizes[dim] for dim in whole_dims if dim not in fixed_dims}
    if prod(with_entire_dims.values()) * itemsize <= MAX_CHUNK_BYTES:
        shape = with_entire_dims
    for dim in reversed([dim for dim in sizes if dim not in fixed_dims]):
        max_factor = TARGET_CHUNK_BYTES // (prod(shape.values()) * itemsize)
        if max_factor > 1 and sizes[dim] > shape[dim]:
            n_chunks = ceil_divide(sizes[dim], shape[dim])
            shape[dim] = min(sizes[dim], shape[dim] * _even_piece_size(n_chunks, max_factor))
    return shape


def split_chunks(
    shape: Sizes, itemsize: int, *, fixed_dims: Collection[Hashable] = (), keep_large: bool = False
) -> ChunkShape:
    """Cut a chunk shape down to about `TARGET_CHUNK_BYTES`, if it exceeds `MAX_CHUNK_BYTES`.

    The dimensions are cut from the first to the last. Those in `fixed_dims` are never cut. With `keep_large`, the
    shape is cut only down to `MAX_CHUNK_BYTES`.

    >>> split_chunks({"t": 10, "y": 4000, "x": 1000}, 64)
    {'t': 1, 'y': 250, 'x': 1000}
    """
    shape = dict(shape)
    if prod(shape.values()) * itemsize <= MAX_CHUNK_BYTES:
        return shape
    new_bytes = MAX_CHUNK_BYTES if keep_large else TARGET_CHUNK_BYTES
    for dim in shape:
        if dim not in fixed_dims:
            bytes_per_index = prod(shape.values()) // shape[dim] * itemsize
            shape[dim] = _even_piece_size(shape[dim], max(1, new_bytes // bytes_per_index))
    return shape


def check_chunks(chunks: object, sizes: Sizes) -> ChunkShape:
    """Check the user's `chunks` argument, and return the chunk sizes that it asks for.

    -1 becomes the size of the whole dimension. A dimension that is "auto" or not named is left out.
    """
    if chunks is None or _is_auto(chunks):
        return {}
    if not isinstance(chunks, Mapping):
        raise MuellerError(f"chunks must map dimensions to sizes, as in {{'y': 512}}, not be {chunks!r}.")
    shape = {}
    for dim, size in chunks.items():
        if dim not in sizes:
            raise MuellerError(f"Cannot chunk {dim!r}: the dimensions are {format_names(sizes) or 'none'}.")
        if _is_auto(size):
            continue
        if isinstance(size, Integral) and size == -1:
            shape[dim] = max(1, sizes[dim])
        elif is_positive_int(size):
            shape[dim] = max(1, min(int(size), sizes[dim]))
        else:
            raise MuellerError(
                f"The chunk size of {dim!r} is {size!r}. Give a whole number above 0, or -1 for all of it."
            )
    return shape


def full_region(sizes: Sizes) -> Region:
    return {dim: slice(0, size) for dim, size in sizes.items()}


def region_sizes(region: Mapping[Hashable, slice]) -> dict[Hashable, int]:
    return {dim: span.stop - span.start for dim, span in region.items()}


@dataclass(frozen=True)
class Tiling:
    """A region cut into equal tiles. The tiles are counted and looked up without being listed.

    The tiles lie on a grid that starts at 0, and are clipped to the region. They are numbered with the last
    dimension fastest.

    >>> tiles = Tiling({"t": slice(3, 9)}, {"t": 4})
    >>> len(tiles), [(tile["t"].start, tile["t"].stop) for tile in tiles]
    (3, [(3, 4), (4, 8), (8, 9)])
    """

    region: Region  # what the tiles cover
    shape: Sizes  # of a tile that is not clipped

    @property
    def tile_counts(self) -> dict[Hashable, int]:
        """The number of tiles along each dimension."""
        return {dim: len(self._grid_indices(dim)) for dim in self.region}

    def __len__(self) -> int:
        return prod(self.tile_counts.values())

    def __iter__(self) -> Iterator[Region]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, number: int) -> Region:
        tile = {}
        for dim in reversed(self.region):
            indices = self._grid_indices(dim)
            number, position = divmod(number, len(indices))
            tile[dim] = self._tile_span(dim, indices[position])
        return dict(reversed(tile.items()))

    def starting_in(self, part: Mapping[Hashable, slice]) -> Iterator[tuple[int, Region]]:
        """Yield the number and the region of each tile whose first corner lies in a `part` of the region.

        A dimension that `part` does not name is taken whole.
        """
        offsets_by_dim = []  # what a position along each dimension adds to the number of a tile
        spans_by_dim = []
        stride = len(self)
        for dim in self.region:
            all_indices = self._grid_indices(dim)
            stride //= max(1, len(all_indices))
            indices = self._grid_indices_starting_in(dim, part)
            offsets_by_dim.append([(index - all_indices.start) * stride for index in indices])
            spans_by_dim.append([self._tile_span(dim, index) for index in indices])
        numbers = map(sum, itertools.product(*offsets_by_dim))
        for number, spans in zip(numbers, itertools.product(*spans_by_dim), strict=True):
            yield number, dict(zip(self.region, spans, strict=True))

    def get_covered_region(self, part: Mapping[Hashable, slice]) -> Region:
        """Return the region that is covered by the tiles whose first corner lies in `part`."""
        covered = {}
        for dim in self.region:
            indices = self._grid_indices_starting_in(dim, part)
            if indices:
                first, last = self._tile_span(dim, indices[0]), self._tile_span(dim, indices[-1])
                covered[dim] = slice(first.start, last.stop)
            else:
                covered[dim] = slice(0, 0)
        return covered

    def _grid_indices(self, dim: Hashable) -> range:
        """Return the positions on the grid of all tiles along a dimension."""
        span = self.region[dim]
        if span.stop <= span.start:
            return range(0)
        size = self.shape[dim]
        return range(span.start // size, ceil_divide(span.stop, size))

    def _grid_indices_starting_in(self, dim: Hashable, part: Mapping[Hashable, slice]) -> range:
        """Return the positions on the grid of those tiles along a dimension that start in `part`."""
        indices = self._grid_indices(dim)
        size = self.shape[dim]
        span = part.get(dim, self.region[dim])
        # The first tile may be clipped. It then starts where the region starts, and not on the grid.
        first = indices.start if span.start <= self.region[dim].start else ceil_divide(span.start, size)
        return range(first, min(indices.stop, ceil_divide(span.stop, size)))

    def _tile_span(self, dim: Hashable, grid_index: int) -> slice:
        span = self.region[dim]
        size = self.shape[dim]
        return slice(max(span.start, grid_index * size), min(span.stop, (grid_index + 1) * size))


def spread_indices(length: int, max_count: int) -> np.ndarray:
    """Return all indices below `length`, or `max_count` evenly spaced ones that include the first and the last."""
    return np.linspace(0, length - 1, min(max_count, length)).round().astype(int)


def _even_piece_size(total: int, max_size: int) -> int:
    """Return the size of the fewest, nearly equal pieces of at most `max_size` that cover `total`."""
    n_pieces = ceil_divide(total, max_size)
    return ceil_divide(total, n_pieces)


def ceil_divide(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"
