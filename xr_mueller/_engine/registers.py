"""The loads, stores and shuffles that move one vector of pixels between memory and registers.

In registers, each component (such as one element of the matrix) is a vector with one lane for each pixel.
`PlanarPixels` have that layout in memory too, and `PackedPixels` must be transposed. Addresses are 64-bit integers,
and are cast to pointers only for an access.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from llvmlite import ir

from xr_mueller._compat.numba import define_constant
from xr_mueller._engine.kernel import CACHE_LINE_BYTES
from xr_mueller._engine.lanes import (
    IR_FLOAT32,
    IR_INT32,
    Mask,
    call_intrinsic,
    emit_compiler_barrier,
    emit_phi_nodes,
)

INT64 = ir.IntType(64)
IR_BOOL = ir.IntType(1)
IR_FALSE = IR_BOOL(0)
IR_TRUE = IR_BOOL(1)
NONTEMPORAL_ALIGN_BYTES = 16  # what a non-temporal store needs, and what numpy's own arrays have


@dataclass
class PlanarPixels:
    """A vector of pixels in which the values of each component are adjacent: one load or store for a component."""

    builder: ir.IRBuilder
    vector_type: ir.VectorType  # of one component
    # Returns the address of each component. Each call may emit the instructions that compute the addresses.
    emit_addresses: Callable[[], list[ir.Value]]
    nontemporal: ir.Value = IR_FALSE  # whether `copy_from` bypasses the CPU cache

    def read(self, *, as_float32: bool = False) -> list[ir.Value]:
        """Return a vector for each component."""
        vectors = []
        for address in self.emit_addresses():
            vector = _load_unaligned(self.builder, address, self.vector_type)
            vectors.append(_round_to_float32(self.builder, vector) if as_float32 else vector)
        return vectors

    def write(self, vectors: Sequence[ir.Value]) -> None:
        """Store a vector for each component."""
        for address, vector in zip(self.emit_addresses(), vectors, strict=True):
            self.builder.store(vector, to_pointer(self.builder, address, self.vector_type), align=1)

    def copy_from(self, source: "PlanarPixels", set_to_nan: Mask) -> None:
        """Copy the pixels of `source`, and write NaN for those in the mask.

        Each component is stored before the next is loaded, so that no value waits in a register.
        """
        b = self.builder
        nan = self.vector_type([math.nan] * self.vector_type.count)

        def emit_loads() -> Iterator[tuple[ir.Value, ir.Value]]:
            for address, target in zip(source.emit_addresses(), self.emit_addresses(), strict=True):
                vector = _load_unaligned(b, address, self.vector_type)
                yield b.select(set_to_nan.value, nan, vector), target

        _emit_stores(b, self.nontemporal, emit_loads)


@dataclass
class PackedPixels:
    """A vector of pixels in which the components of each pixel are adjacent.

    The pixels are transposed in registers, in square blocks of half a register. Each register is filled by two
    loads, one for each half. That avoids shuffles across the halves, which are the slow ones.
    """

    builder: ir.IRBuilder
    vector_type: ir.VectorType  # of one component
    addresses: list[ir.Value]  # of each pixel
    register_bytes: int  # the size of the processor's vectors
    n_components: int  # at least 8. To be written or copied, the pixels must have 16
    nontemporal: ir.Value = IR_FALSE  # whether `copy_from` bypasses the CPU cache
    # If set, the first read as float32 prefetches the pixels this many bytes ahead, a few lines between its loads.
    prefetch_distance: ir.Value | None = None

    @property
    def itemsize(self) -> int:
        return 4 if self.vector_type.element == IR_FLOAT32 else 8

    def read(self, *, as_float32: bool = False) -> list[ir.Value]:
        """Return a vector for each component.

        With `as_float32`, the values are rounded before they are transposed, which halves the shuffles.
        """
        b = self.builder
        side = self._block_side(4 if as_float32 else self.itemsize)
        piece_type = ir.VectorType(self.vector_type.element, side)
        lines = []
        if as_float32 and self.prefetch_distance is not None:
            lines = self._cache_lines_ahead(self.prefetch_distance)
            self.prefetch_distance = None

        vectors: list[ir.Value] = []
        while len(vectors) < self.n_components:
            first = min(len(vectors), self.n_components - side)  # the last block may overlap the one before
            if lines:
                emit_compiler_barrier(b)
                for line in lines[first * len(lines) // 16 : (first + side) * len(lines) // 16]:
                    emit_prefetch(b, line)
                emit_compiler_barrier(b)
            pieces = [
                _load_unaligned(b, pixel, piece_type, first * self.itemsize) for pixel in self.addresses
            ]
            if as_float32:
                pieces = [_round_to_float32(b, piece) for piece in pieces]
            rows = [self._concatenate(pieces[lane::side]) for lane in range(side)]
            vectors[first:] = self._transpose_blocks(rows)
        return vectors

    def write(self, vectors: Sequence[ir.Value]) -> None:
        """Store a vector for each of the sixteen elements."""
        b = self.builder
        side = self._block_side(self.itemsize)
        groups = [self._transpose_blocks(vectors[first : first + side]) for first in range(0, 16, side)]
        for lane, pixel in enumerate(self.addresses):
            block_start = lane - lane % side
            for k, rows in enumerate(groups):
                row = rows[lane % side]
                piece = shuffle_lanes(b, row, row, range(block_start, block_start + side))
                b.store(piece, to_pointer(b, pixel, piece.type, k * side * self.itemsize), align=1)

    def copy_from(self, source: "PackedPixels", set_to_nan: Mask) -> None:
        """Copy the pixels of `source` without any shuffle. Those in the mask are copied from a matrix of NaN."""
        b = self.builder
        element_type = self.vector_type.element
        piece_type = ir.VectorType(element_type, NONTEMPORAL_ALIGN_BYTES // self.itemsize)
        nan_matrix = define_constant(b, "blank", ir.ArrayType(element_type, 16)([math.nan] * 16))

        # A branch, so that the processor can start to copy before the mask has been computed.
        block_if_skipped = b.block
        bits = set_to_nan.to_bits()
        with b.if_then(set_to_nan.any(), likely=False):
            flags = [b.trunc(b.lshr(bits, bits.type(lane)), IR_BOOL) for lane in range(len(self.addresses))]
            redirected = [
                b.select(is_nan, b.ptrtoint(nan_matrix, INT64), address)
                for is_nan, address in zip(flags, source.addresses, strict=True)
            ]
            block_if_taken = b.block
        addresses = emit_phi_nodes(b, [(source.addresses, block_if_skipped), (redirected, block_if_taken)])

        def emit_loads() -> Iterator[tuple[ir.Value, ir.Value]]:
            for address, target in zip(addresses, self.addresses, strict=True):
                for offset in range(0, 16 * self.itemsize, NONTEMPORAL_ALIGN_BYTES):
                    yield _load_unaligned(b, address, piece_type, offset), b.add(target, INT64(offset))

        _emit_stores(b, self.nontemporal, emit_loads)

    def prefetch(self, distance: ir.Value, *, may_have_gaps: bool = False) -> None:
        """Prefetch the pixels that lie `distance` bytes ahead.

        Transposing reads memory out of order, which stops some processors from prefetching by themselves.
        """
        for line in self._cache_lines_ahead(distance, may_have_gaps=may_have_gaps):
            emit_prefetch(self.builder, line)

    def _cache_lines_ahead(self, distance: ir.Value, *, may_have_gaps: bool = False) -> list[ir.Value]:
        """Return an address in each cache line of the pixels that lie `distance` bytes ahead."""
        b = self.builder
        pixel_bytes = self.n_components * self.itemsize
        offsets = list(range(0, pixel_bytes, CACHE_LINE_BYTES))
        if may_have_gaps:
            # A pixel usually ends in one more line. Without gaps, that is the first line of the next pixel.
            offsets.append(pixel_bytes - 1)
        return [
            b.add(pixel, b.add(distance, INT64(offset))) for pixel in self.addresses for offset in offsets
        ]

    def _block_side(self, itemsize: int) -> int:
        """Return the side of the square blocks that are transposed: the number of values in half a register."""
        return min(len(self.addresses), self.register_bytes // 2 // itemsize)

    def _concatenate(self, pieces: list[ir.Value]) -> ir.Value:
        if len(pieces) == 1:
            return pieces[0]
        half = len(pieces) // 2
        left, right = self._concatenate(pieces[:half]), self._concatenate(pieces[half:])
        return shuffle_lanes(self.builder, left, right, range(pieces[0].type.count * len(pieces)))

    def _transpose_blocks(self, rows: Sequence[ir.Value]) -> list[ir.Value]:
        """Transpose each square block of ``len(rows)`` lanes, by interleaving the rows log2(side) times."""
        side = len(rows)
        width = len(self.addresses)
        # Within each block, `low` interleaves the first halves of two rows, and `high` the second halves.
        low = []
        for lane in range(width):
            block, position = divmod(lane, side)
            row_start = width if lane % 2 else 0
            low.append(row_start + block * side + position // 2)
        high = [index + side // 2 for index in low]

        for _ in range(side.bit_length() - 1):
            pairs = zip(rows[: side // 2], rows[side // 2 :], strict=True)
            rows = [shuffle_lanes(self.builder, a, b, indices) for a, b in pairs for indices in (low, high)]
        return list(rows)


def to_pointer(builder: ir.IRBuilder, address: ir.Value, pointee: ir.Type, offset: int = 0) -> ir.Value:
    """Return a pointer to the value of type `pointee` that lies `offset` bytes after `address`."""
    if offset:
        address = builder.add(address, INT64(offset))
    return builder.inttoptr(address, pointee.as_pointer())


def load_every_other(builder: ir.IRBuilder, address: ir.Value, vector_type: ir.VectorType) -> ir.Value:
    """Return a vector of every other value from `address` on. Nothing behind the last of them is read."""
    width = vector_type.count
    itemsize = 4 if vector_type.element == IR_FLOAT32 else 8
    first_half = _load_unaligned(builder, address, vector_type)
    second_half = _load_unaligned(builder, address, vector_type, (width - 1) * itemsize)
    return shuffle_lanes(
        builder, first_half, second_half, [*range(0, width, 2), *range(width + 1, 2 * width, 2)]
    )


def emit_prefetch(
    builder: ir.IRBuilder, address: ir.Value, offset: int = 0, *, level: int = 1, for_writing: bool = False
) -> None:
    """Emit a hint to fetch a line into that `level` of the CPU cache. It is harmless past the end of an array."""
    pointer = to_pointer(builder, address, ir.IntType(8), offset)
    access = IR_INT32(int(for_writing))
    locality = IR_INT32(4 - level)
    data_cache = IR_INT32(1)
    call_intrinsic(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, access, locality, data_cache])


def shuffle_lanes(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, indices: Sequence[int]) -> ir.Value:
    """Return the lanes at `indices` of the concatenation of `a` and `b`."""
    return builder.shuffle_vector(a, b, ir.VectorType(IR_INT32, len(indices))(list(indices)))


def _load_unaligned(builder: ir.IRBuilder, address: ir.Value, pointee: ir.Type, offset: int = 0) -> ir.Value:
    return builder.load(to_pointer(builder, address, pointee, offset), align=1)


def _round_to_float32(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    float32_type = ir.VectorType(IR_FLOAT32, vector.type.count)
    return vector if vector.type == float32_type else builder.fptrunc(vector, float32_type)


def _emit_stores(
    builder: ir.IRBuilder,
    nontemporal: ir.Value,
    emit_loads: Callable[[], Iterable[tuple[ir.Value, ir.Value]]],
) -> None:
    """Store each pair of a value and an address that `emit_loads` yields. Each kind of store has its own branch.

    A `nontemporal` store bypasses the CPU cache. A plain store first reads the line that it overwrites.
    """
    with builder.if_else(nontemporal) as (if_nontemporal, if_plain):
        with if_nontemporal:
            for value, address in emit_loads():
                store = builder.store(
                    value, to_pointer(builder, address, value.type), NONTEMPORAL_ALIGN_BYTES
                )
                store.set_metadata("nontemporal", builder.module.add_metadata([IR_INT32(1)]))
        with if_plain:
            for value, address in emit_loads():
                builder.store(value, to_pointer(builder, address, value.type), align=1)
