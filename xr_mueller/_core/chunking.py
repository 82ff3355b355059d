"""A region cut into equal tiles, which are counted and found without being listed."""

import itertools
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import Any, TypeAlias

from xr_mueller._core.order import Sizes
from xr_mueller._errors import MuellerError, format_names, is_positive_int

# ---
# Choose chunks that are worth a task, fit in memory, and cut no stored chunk.


TARGET_CHUNK_BYTES = 16 * 2**20  # bytes to which small chunks are joined
MAX_CHUNK_BYTES = 128 * 2**20  # bytes above which a chunk is cut, where it can be

ChunkShape = dict[Hashable, int]
Names = Collection[Hashable]


def merge_chunks(
    sizes: Sizes, unit: Sizes, itemsize: int, *, whole: Names = (), fixed: Names = ()
) -> ChunkShape:
    """Join chunks of shape `unit` up to about `TARGET_CHUNK_BYTES`: along `whole` first, then the last dimension first.

    >>> merge_chunks({"t": 100, "y": 512, "x": 512}, {"t": 1, "y": 16, "x": 16}, 16)
    {'t': 4, 'y': 512, 'x': 512}
    """
    shape = {dim: max(1, min(unit.get(dim, 1), size)) for dim, size in sizes.items()}
    joined = shape | {dim: sizes[dim] for dim in whole if dim not in fixed}
    if prod(joined.values()) * itemsize <= MAX_CHUNK_BYTES:
        shape = joined
    for dim in reversed([dim for dim in sizes if dim not in fixed]):
        room = TARGET_CHUNK_BYTES // (prod(shape.values()) * itemsize)
        if room > 1 and sizes[dim] > shape[dim]:
            shape[dim] = min(sizes[dim], shape[dim] * _even(-(-sizes[dim] // shape[dim]), room))
    return shape


def split_chunks(shape: Sizes, itemsize: int, *, fixed: Names = ()) -> ChunkShape:
    """Cut a chunk larger than `MAX_CHUNK_BYTES` down to about `TARGET_CHUNK_BYTES`, the first dimension first.

    >>> split_chunks({"t": 10, "y": 4000, "x": 1000}, 64)
    {'t': 1, 'y': 250, 'x': 1000}
    """
    shape = dict(shape)
    if prod(shape.values()) * itemsize > MAX_CHUNK_BYTES:
        for dim in shape:
            if dim not in fixed:
                slab = prod(shape.values()) // shape[dim] * itemsize
                shape[dim] = _even(shape[dim], max(1, TARGET_CHUNK_BYTES // slab))
    return shape


def _even(total: int, most: int) -> int:
    """The size of the fewest, nearly equal pieces of at most `most` that cover `total`."""
    pieces = -(-total // most)
    return -(-total // pieces)


def check_chunks(chunks: Any, sizes: Sizes) -> ChunkShape:
    """The chunk sizes that the user asks for, with -1 for a whole dimension resolved."""
    if chunks is None or (isinstance(chunks, str) and chunks == "auto"):
        return {}
    if not isinstance(chunks, Mapping):
        raise MuellerError(f"chunks must map dimensions to sizes, as in {{'y': 512}}, not be {chunks!r}.")
    shape = {}
    for dim, size in chunks.items():
        if dim not in sizes:
            raise MuellerError(f"Cannot chunk {dim!r}: the dimensions are {format_names(sizes) or 'none'}.")
        if isinstance(size, str) and size == "auto":
            continue
        if not (is_positive_int(size) or (isinstance(size, Integral) and size == -1)):
            raise MuellerError(
                f"The chunk size of {dim!r} is {size!r}. Give a whole number above 0, or -1 for all of it."
            )
        shape[dim] = max(1, sizes[dim] if size == -1 else min(int(size), sizes[dim]))
    return shape


# ---
# A region cut into equal tiles, which are counted and found without being listed.


Region: TypeAlias = dict[Hashable, slice]


def full_region(sizes: Sizes) -> Region:
    return {dim: slice(0, size) for dim, size in sizes.items()}


def region_sizes(region: Mapping[Hashable, slice]) -> dict[Hashable, int]:
    return {dim: span.stop - span.start for dim, span in region.items()}


@dataclass(frozen=True)
class Tiling:
    """The tiles lie on a grid that starts at 0, and are cut off at the edges of the region.

    They are numbered with the last dimension fastest.

    >>> tiles = Tiling({"t": slice(3, 9)}, {"t": 4})
    >>> len(tiles), [(tile["t"].start, tile["t"].stop) for tile in tiles]
    (3, [(3, 4), (4, 8), (8, 9)])
    """

    region: Region
    shape: Sizes

    def _indices(self, dim: Hashable) -> range:
        span, size = self.region[dim], self.shape[dim]
        return range(span.start // size, -(-span.stop // size)) if span.stop > span.start else range(0)

    def _span(self, dim: Hashable, index: int) -> slice:
        span, size = self.region[dim], self.shape[dim]
        return slice(max(span.start, index * size), min(span.stop, (index + 1) * size))

    @property
    def counts(self) -> dict[Hashable, int]:
        return {dim: len(self._indices(dim)) for dim in self.region}

    def __len__(self) -> int:
        return prod(self.counts.values())

    def __iter__(self) -> Iterator[Region]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, number: int) -> Region:
        tile = {}
        for dim in reversed(self.region):
            indices = self._indices(dim)
            number, place = divmod(number, len(indices))
            tile[dim] = self._span(dim, indices[place])
        return dict(reversed(tile.items()))

    def _starting_in(self, dim: Hashable, part: Mapping[Hashable, slice]) -> range:
        indices, size, span = self._indices(dim), self.shape[dim], part.get(dim, self.region[dim])
        first = indices.start if span.start <= self.region[dim].start else -(-span.start // size)
        return range(first, min(indices.stop, -(-span.stop // size)))

    def covered_from(self, part: Mapping[Hashable, slice]) -> Region:
        """All that the tiles of `starting_in` cover."""
        ranges = {dim: self._starting_in(dim, part) for dim in self.region}
        return {
            dim: slice(self._span(dim, each[0]).start, self._span(dim, each[-1]).stop)
            if each
            else slice(0, 0)
            for dim, each in ranges.items()
        }

    def starting_in(self, part: Mapping[Hashable, slice]) -> Iterator[tuple[int, Region]]:
        """The tiles whose first corner lies in a part of the region, each with its number."""
        axes, stride = [], len(self)
        for dim in self.region:
            indices = self._indices(dim)
            stride //= max(1, len(indices))
            axes.append(
                [((k - indices.start) * stride, self._span(dim, k)) for k in self._starting_in(dim, part)]
            )
        for tile in itertools.product(*axes):
            yield (
                sum(k for k, _ in tile),
                {dim: span for dim, (_, span) in zip(self.region, tile, strict=True)},
            )
