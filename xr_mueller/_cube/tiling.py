"""A region cut into equal tiles, which are counted and found without being listed."""

import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from math import prod
from typing import TypeAlias

from xr_mueller._cube.order import Sizes

Region: TypeAlias = dict[Hashable, slice]


def whole(sizes: Sizes) -> Region:
    return {dim: slice(0, size) for dim, size in sizes.items()}


def sizes_of(region: Mapping[Hashable, slice]) -> dict[Hashable, int]:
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
