"""Choose the blocks in which a target is written, and the chunks and shards in which it is stored.

A block is one file of each variable: a chunk, or else a shard with all its chunks. So no two tasks write one file.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import isqrt, prod
from numbers import Integral
from typing import NamedTuple, Self

import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.chunking import ChunkShape, ceil_divide
from xr_mueller._core.order import Sizes
from xr_mueller._errors import MuellerError, format_names, is_positive_int
from xr_mueller._io.lazy import get_chunk_shape
from xr_mueller._pipeline.windows import Averaging

MAX_SHARD_BYTES = 2**32  # of the data that one task reads for a shard
MAX_CHUNKS_PER_SHARD = 2**20  # each takes 16 bytes of the shard's index
_INNER_CHUNK_BYTES = 2**20  # a shard is divided into chunks of up to this size, unless the user chooses them
_GROWING_CHUNK_BYTES = 2**15  # of a small variable along the append dimension

_SMALLER_SHARDS_HINT = "Choose smaller shards=, or --shards"


class StoredShapes(NamedTuple):
    """How an array is divided, along each of its axes."""

    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None = None


@dataclass(frozen=True)
class ChunkRequest:
    """The sizes that the user asks for, along some dimensions of the target."""

    chunks: ChunkShape
    shards: ChunkShape
    # Along these, one shard holds the whole array for good. So it may reach beyond the array's end.
    single_shard_dims: Collection[Hashable]

    @classmethod
    def check(
        cls,
        chunks: Mapping[str, int] | None,
        shards: Sizes | None,
        sizes: Sizes,
        growing_dim: str | None = None,
    ) -> Self:
        """Check the options for a target of these sizes. Only along `growing_dim` may they exceed the target."""
        for dim in shards or {}:
            if dim not in sizes:
                raise MuellerError(
                    f"Cannot shard {dim!r}: the dimensions are {format_names(sizes) or 'none'}."
                )
        chunk_sizes, shard_sizes = chunking.check_chunks(chunks, sizes), chunking.check_chunks(shards, sizes)
        for checked, given in ((chunk_sizes, chunks), (shard_sizes, shards)):
            if given and growing_dim is not None and growing_dim in checked:
                checked[growing_dim] = max(checked[growing_dim], int(given[growing_dim]))
        single_shard_dims = [
            dim for dim, size in shard_sizes.items() if size >= sizes[dim] and dim != growing_dim
        ]
        return cls(chunk_sizes, shard_sizes, single_shard_dims)

    @property
    def block_sizes(self) -> ChunkShape:
        return self.chunks | self.shards

    def choose_block_shape(
        self, variables: Sequence[xr.Variable], whole_dims: Collection[Hashable], averaging: Averaging
    ) -> ChunkShape:
        """Return a regular shape of the target, in which variables of the source are processed side by side.

        It is close to their own chunks. The `whole_dims` are never split.
        """
        requested = self.block_sizes
        sizes = averaging.to_target_shape({dim: size for v in variables for dim, size in v.sizes.items()})
        pixel_sizes = {dim: size for dim, size in sizes.items() if dim not in whole_dims}
        itemsize = max(1, _count_bytes_per_pixel(variables, whole_dims)) * averaging.pixels_per_bin

        unit = averaging.to_target_shape(get_chunk_shape(max(variables, key=lambda variable: variable.size)))
        for dim, window in averaging.smooth.items():  # or most of what a block reads would be its margin
            size = max(1, unit.get(dim, 1))
            unit[dim] = size * ceil_divide(window, size)
        shape = chunking.merge_chunks(pixel_sizes, unit | requested, itemsize, fixed_dims=requested)
        shape = chunking.split_chunks(shape, itemsize, fixed_dims=requested)
        if self.shards and prod(shape.values()) * itemsize > MAX_SHARD_BYTES:
            raise MuellerError(
                f"One task writes a whole shard, and would read {prod(shape.values()) * itemsize / 2**30:.1f} GiB "
                f"for it. The limit is {MAX_SHARD_BYTES // 2**30} GiB. {_SMALLER_SHARDS_HINT}."
            )
        return {dim: shape.get(dim, max(1, size)) for dim, size in sizes.items()}

    def choose_shapes(
        self, block_shape: Sizes, variables: Mapping[Hashable, xr.Variable]
    ) -> dict[Hashable, StoredShapes]:
        """Return the chunks and the shards of variables that are written together, in blocks of this shape."""
        whole = {dim: max(1, size) for variable in variables.values() for dim, size in variable.sizes.items()}
        file_shape = {**whole, **block_shape, **self.block_sizes}
        largest = max(variables.values(), key=lambda variable: variable.nbytes)
        chunk_shape = file_shape | self.chunks
        chunk_shape |= self._divide_shard(
            {dim: chunk_shape[dim] for dim in largest.dims}, largest.dtype.itemsize
        )
        for dim in self.shards:
            if dim in self.single_shard_dims:
                file_shape[dim] = ceil_divide(file_shape[dim], chunk_shape[dim]) * chunk_shape[dim]
            _check_whole_chunks(dim, file_shape[dim], chunk_shape[dim])

        shapes = {}
        for name, variable in variables.items():
            chunks = tuple(chunk_shape[dim] for dim in variable.dims)
            shards = tuple(file_shape[dim] for dim in variable.dims)
            if prod(shards) // prod(chunks) > MAX_CHUNKS_PER_SHARD:
                raise MuellerError(
                    f"A shard would hold {prod(shards) // prod(chunks):,} chunks, and the limit is "
                    f"{MAX_CHUNKS_PER_SHARD:,}. {_SMALLER_SHARDS_HINT}, or larger chunks."
                )
            shapes[name] = StoredShapes(
                chunks, None if self.shards.keys().isdisjoint(variable.dims) else shards
            )
        return shapes

    def _divide_shard(self, shape: ChunkShape, itemsize: int) -> ChunkShape:
        """Return a small chunk that divides `shape`, along the sharded dimensions for which the user gave no chunks."""
        shape = dict(shape)
        free_dims = [dim for dim in shape if dim in self.shards and dim not in self.chunks]
        while prod(shape.values()) * itemsize > _INNER_CHUNK_BYTES and any(
            shape[dim] > 1 for dim in free_dims
        ):
            dim = max(free_dims, key=shape.__getitem__)
            n_parts = 2 if dim in self.single_shard_dims else _find_smallest_factor(shape[dim])
            shape[dim] = ceil_divide(shape[dim], n_parts)
        return shape


def parse_shards(shards: object, chunks: object) -> dict[Hashable, int] | None:
    """Check the value of `shards` as far as that needs no source. Return None if it is empty."""
    if shards is None:
        return None
    if not isinstance(shards, Mapping):
        raise MuellerError(
            f"shards must map dimensions to sizes, as in {{'y': 2048}}, not be {shards!r:.60}."
        )
    for dim, size in shards.items():
        if is_positive_int(size):
            if isinstance(chunks, Mapping) and is_positive_int(chunks.get(dim)):
                _check_whole_chunks(dim, size, chunks[dim])
        elif not (isinstance(size, Integral) and size == -1):
            raise MuellerError(
                f"The shard size of {dim!r} is {size!r}. Give a whole number above 0, or -1 for all of it."
            )
    return {dim: int(size) for dim, size in shards.items()} or None


def choose_growing_chunks(variable: xr.Variable, dim: Hashable) -> StoredShapes:
    """Return chunks that hold many frames of a small variable, so that it has few files however long it grows."""
    shape = {name: max(1, size) for name, size in variable.sizes.items()}
    shape[dim] = 1
    frame_bytes = max(1, variable.dtype.itemsize) * prod(shape.values())
    shape[dim] = max(1, _GROWING_CHUNK_BYTES // frame_bytes)
    return StoredShapes(tuple(shape.values()))


def _count_bytes_per_pixel(variables: Sequence[xr.Variable], whole_dims: Collection[Hashable]) -> int:
    return sum(v.dtype.itemsize * prod(v.sizes.get(dim, 1) for dim in whole_dims) for v in variables)


def _check_whole_chunks(dim: Hashable, shard_size: int, chunk_size: int) -> None:
    if shard_size % chunk_size:
        raise MuellerError(
            f"A shard holds whole chunks, but along {dim!r} it is {shard_size} and a chunk is {chunk_size}. "
            f"Give a multiple, such as {ceil_divide(shard_size, chunk_size) * chunk_size}, in shards=, or --shards."
        )


def _find_smallest_factor(number: int) -> int:
    return next((factor for factor in range(2, isqrt(number) + 1) if number % factor == 0), number)
