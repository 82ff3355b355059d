"""Moving the values of an operand between its arrays and vector registers, in the fastest way for its strides.

The strides are known only at run time. So the emitted code tests for these layouts:

planar   the pixels of each component are adjacent: one load or store for a component
paired   each component takes every other place, as the real parts of a complex plane do: two loads for a component
packed   the sixteen elements of each pixel are adjacent, by rows or by columns: transposed in registers. A complex
         matrix, which has a last axis for its two parts, is packed only by rows
dense    packed by rows, without gaps between the pixels, as in a C-contiguous array
shared   all pixels have the same value, as for a scalar tolerance
other    any other strides, and the incomplete vectors at the ends of a run: value by value

Data that is not planar passes through the "tile", a planar buffer on the stack for one vector of pixels. So the
code of a formula meets only one layout.

`start` is always the index of the first pixel of a vector in its run, and `count` the number of its pixels. Lanes
beyond `count` are "spare".
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from xr_mueller._compat import numba as numba_compat
from xr_mueller._compat.numba import allocate_on_stack, for_range
from xr_mueller._engine.kernel import CACHE_LINE_BYTES, COLUMN_MAJOR, ROW_MAJOR, Axes
from xr_mueller._engine.lanes import IR_FLOAT32, IR_FLOAT64, emit_phi_nodes
from xr_mueller._engine.registers import (
    INT64,
    IR_FALSE,
    IR_TRUE,
    NONTEMPORAL_ALIGN_BYTES,
    PackedPixels,
    PlanarPixels,
    emit_prefetch,
    load_every_other,
    shuffle_lanes,
    to_pointer,
)

_IR_FLOAT_TYPES = {"float32": IR_FLOAT32, "float64": IR_FLOAT64}
_PLANAR_PREFETCH_BYTES = 1024
# If the stride is a power of two, more pixels would evict each other from the first-level cache.
_PACKED_PREFETCH_PIXELS = 32
_MAX_UNALIGNED_RUN_PIXELS = 1024  # in a longer run, it pays to align the vectors with the cache lines

_PixelIndex = Callable[[ir.Value], ir.Value]  # takes a lane, and returns the index of its pixel in the run


class Component(NamedTuple):
    """Where one number of each pixel lies in memory."""

    address: ir.Value  # in the first pixel
    stride: ir.Value  # from one pixel to the next, in bytes


class _FastPath(NamedTuple):
    """The code that moves a full vector in one layout."""

    applies: ir.Value  # whether the operand has that layout
    emit: Callable[[], Sequence[ir.Value]]  # emits the code, and returns its results


def register_bytes() -> int:
    """Return the size of the vectors to compute on: 64 bytes with AVX-512, and otherwise 32."""
    # Where a register holds 16 bytes (ARM, old x86), a vector takes two, which hide each other's latency.
    return 64 if "+avx512f" in numba_compat.processor().features.split(",") else 32


class OperandAccess:
    """Access to one input or output, for one run of pixels.

    The constructor emits the tests of the layout, so call it before the loop. `shape` is the core shape, and
    `width` the number of lanes. Set `compact` for vectors that span several registers: the code is then shorter,
    and does not touch spare lanes.
    """

    def __init__(
        self,
        builder: ir.IRBuilder,
        components: list[Component],
        shape: Axes,
        dtype: np.dtype,
        width: int,
        *,
        compact: bool = False,
    ) -> None:
        self.builder = builder
        self.components = components
        self.shape = shape
        self.width = width
        self.compact = compact
        self.itemsize = dtype.itemsize
        self.element_type = _IR_FLOAT_TYPES.get(dtype.name, ir.IntType(8 * dtype.itemsize))
        self.vector_type = ir.VectorType(self.element_type, width)
        self.is_scalar = not shape and len(components) == 1
        self.is_complex_matrix = len(shape) == 3

        self._tile = builder.ptrtoint(allocate_on_stack(builder, self.vector_type, len(components)), INT64)
        self._address_table = self._store_table([component.address for component in components])
        self._stride_table = self._store_table([component.stride for component in components])
        vector_bytes = width * self.itemsize
        tile_addresses = [builder.add(self._tile, INT64(k * vector_bytes)) for k in range(len(components))]
        # The tile with its components in the order that a packed pixel has in memory.
        self._tile_in_memory_order = PlanarPixels(builder, self.vector_type, tile_addresses.copy)

        self.is_planar = self._all_strides_equal(self.itemsize)
        self.is_packed = self.is_dense = IR_FALSE
        if shape == (4, 4):
            by_rows = self._is_packed_in_order(ROW_MAJOR)
            by_columns = self._is_packed_in_order(COLUMN_MAJOR)
            self.is_packed = builder.or_(by_rows, by_columns)
            self.is_dense = builder.and_(by_rows, self._all_strides_equal(16 * self.itemsize))
            # A matrix that is packed by columns enters the tile in that order, so its table is transposed.
            tile_addresses = [
                builder.select(by_columns, tile_addresses[k], address)
                for k, address in zip(COLUMN_MAJOR, tile_addresses, strict=True)
            ]
        elif self.is_complex_matrix:
            first = components[0].address
            expected = [self._advance(first, INT64(k), INT64(self.itemsize)) for k in range(len(components))]
            self.is_packed = self._all_equal(
                [(c.address, e) for c, e in zip(components, expected, strict=True)]
            )
        self._tile_table = self._store_table(tile_addresses)

    def dense_pixels(self, start: ir.Value) -> PackedPixels:
        """Return a full vector of an operand that is dense."""
        return self._packed_pixels(start, INT64(16 * self.itemsize))

    def planar_pixels(self, start: ir.Value) -> PlanarPixels:
        """Return a full vector of an operand that is planar."""
        addresses = [self._advance(address, start, INT64(self.itemsize)) for address, _ in self.components]
        return PlanarPixels(self.builder, self.vector_type, lambda: addresses)

    def tile_pixels(self) -> PlanarPixels:
        """Return the tile, with its components in the order of the formula: row by row."""
        return self._pixels_from_table(self._tile_table, INT64(0), INT64(0))

    def _packed_pixels(self, start: ir.Value, stride: ir.Value) -> PackedPixels:
        first = self._advance(self.components[0].address, start, stride)
        addresses = [self._advance(first, INT64(lane), stride) for lane in range(self.width)]
        return PackedPixels(self.builder, self.vector_type, addresses, register_bytes(), len(self.components))

    def _pixels_from_table(self, table: ir.Value, first_offset: ir.Value, offset: ir.Value) -> PlanarPixels:
        """Return the planar pixels at the addresses in a table plus `offset`. The first component has its own."""

        def emit_addresses() -> list[ir.Value]:
            first, *others = (self._load_entry(table, INT64(k)) for k in range(len(self.components)))
            return [
                self.builder.add(first, first_offset),
                *(self.builder.add(other, offset) for other in others),
            ]

        return PlanarPixels(self.builder, self.vector_type, emit_addresses)

    def _store_table(self, values: Sequence[ir.Value]) -> ir.Value:
        """Store integers on the stack, where they can be indexed at run time. Return a pointer to the first."""
        table = allocate_on_stack(self.builder, INT64, len(values))
        for k, value in enumerate(values):
            self.builder.store(value, self.builder.gep(table, [INT64(k)]))
        return table

    def _load_entry(self, table: ir.Value, index: ir.Value) -> ir.Value:
        return self.builder.load(self.builder.gep(table, [index]))

    def _advance(self, address: ir.Value, steps: ir.Value, stride: ir.Value) -> ir.Value:
        """Return ``address + steps * stride``."""
        return self.builder.add(address, self.builder.mul(steps, stride))

    def _all_equal(self, pairs: list[tuple[ir.Value, ir.Value]]) -> ir.Value:
        return reduce(self.builder.and_, [self.builder.icmp_signed("==", a, b) for a, b in pairs])

    def _all_strides_equal(self, stride_bytes: int) -> ir.Value:
        return self._all_equal([(component.stride, INT64(stride_bytes)) for component in self.components])

    def _is_packed_in_order(self, order: Axes) -> ir.Value:
        """Return whether the elements of a matrix are adjacent in that order. Two elements show both strides."""
        first = self.components[0].address
        pairs = []
        for position in (1, 4):
            expected = self._advance(first, INT64(position), INT64(self.itemsize))
            pairs.append((self.components[order[position]].address, expected))
        return self._all_equal(pairs)

    @contextmanager
    def _for_each_value(
        self, pixel_index: _PixelIndex, count: ir.Value
    ) -> Iterator[tuple[ir.Value, ir.Value]]:
        """Emit a loop over the components and lanes. Yield pointers to one value in the array and in the tile.

        Spare lanes repeat the last pixel, unless the access is compact.
        """
        b = self.builder
        last_lane = b.sub(count, INT64(1))
        with for_range(b, INT64(len(self.components))) as component:
            address = self._load_entry(self._address_table, component)
            stride = self._load_entry(self._stride_table, component)
            tile_address = self._load_entry(self._tile_table, component)
            with for_range(b, count if self.compact else INT64(self.width)) as lane:
                used_lane = b.select(b.icmp_signed("<", lane, last_lane), lane, last_lane)
                in_array = to_pointer(
                    b, self._advance(address, pixel_index(used_lane), stride), self.element_type
                )
                in_tile = to_pointer(
                    b, self._advance(tile_address, lane, INT64(self.itemsize)), self.element_type
                )
                yield in_array, in_tile

    def _dispatch(
        self,
        count: ir.Value,
        fast_paths: list[_FastPath],
        emit_general: Callable[[ir.Value], Sequence[ir.Value]],
    ) -> list[ir.Value]:
        """Emit code that takes the first fast path that applies, and return the results of the path taken.

        If none applies, or if the vector is not full, the code of ``emit_general(count)`` runs.
        """
        b = self.builder
        is_full = b.icmp_signed("==", count, INT64(self.width))
        if len(self.components) == 1 and not self.compact:
            # The general path is then short enough to emit twice. For a full vector, it needs no spare lanes.
            fast_paths = [*fast_paths, _FastPath(IR_TRUE, partial(emit_general, INT64(self.width)))]
        exit_block = b.append_basic_block("moved")
        incoming = []
        for path in fast_paths:
            with b.if_then(b.and_(is_full, path.applies)):
                incoming.append((path.emit(), b.block))
                b.branch(exit_block)
        incoming.append((emit_general(count), b.block))
        b.branch(exit_block)
        b.position_at_end(exit_block)
        return emit_phi_nodes(b, incoming)


class InputAccess(OperandAccess):
    """Reads one input."""

    def is_shared(self) -> ir.Value:
        return self._all_strides_equal(0)

    def load_shared(self) -> ir.Value:
        """Return a vector with the first value of the first pixel in every lane."""
        b = self.builder
        value = b.load(to_pointer(b, self.components[0].address, self.element_type), align=1)
        vector = b.insert_element(self.vector_type(ir.Undefined), value, INT64(0))
        return shuffle_lanes(b, vector, vector, [0] * self.width)

    def load_scalars(self, start: ir.Value, count: ir.Value) -> ir.Value:
        """Return one vector of an input that has one number for each pixel, in any layout."""

        def load_planar() -> list[ir.Value]:
            pixels = self.planar_pixels(start)
            self._prefetch_planes(pixels)
            return pixels.read()

        def load_general(count: ir.Value) -> list[ir.Value]:
            self.gather(partial(self.builder.add, start), count)
            return self._tile_in_memory_order.read()

        fast_paths = [
            _FastPath(self.is_shared(), lambda: [self.load_shared()]),
            _FastPath(self.is_planar, load_planar),
        ]
        return self._dispatch(count, fast_paths, load_general)[0]

    def stage_pixels(self, start: ir.Value, count: ir.Value) -> PlanarPixels:
        """Return one vector of an input with several components, in a form that can be read many times.

        A planar input is read in place. Any other is first copied to the tile.
        """
        b = self.builder
        first, *others = self.components
        offset = b.mul(start, INT64(self.itemsize))
        # Each path returns the three arguments of `_pixels_from_table`.
        from_tile = [self._tile_table, INT64(0), INT64(0)]

        def stage_planar() -> list[ir.Value]:
            self._prefetch_planes(self._pixels_from_table(self._address_table, offset, offset))
            return [self._address_table, offset, offset]

        def stage_planar_with_shared_first() -> list[ir.Value]:
            b.store(self.load_shared(), to_pointer(b, self._tile, self.vector_type))
            stage_planar()
            first_to_tile = b.sub(self._tile, first.address)
            return [self._address_table, first_to_tile, offset]

        def stage_packed() -> list[ir.Value]:
            pixels = self._packed_pixels(start, first.stride)
            pixels.prefetch(b.mul(first.stride, INT64(_PACKED_PREFETCH_PIXELS)), may_have_gaps=True)
            self._tile_in_memory_order.write(pixels.read())
            return from_tile

        def stage_paired() -> list[ir.Value]:
            with for_range(b, INT64(len(self.components))) as component:
                address = self._advance(self._load_entry(self._address_table, component), start, first.stride)
                in_tile = to_pointer(b, self._load_entry(self._tile_table, component), self.vector_type)
                b.store(load_every_other(b, address, self.vector_type), in_tile, align=1)
            return from_tile

        def stage_general(count: ir.Value) -> list[ir.Value]:
            self.gather(partial(b.add, start), count)
            return from_tile

        # Separate planes with a shared first component occur for data that does not store m00.
        others_are_planar = [(other.stride, INT64(self.itemsize)) for other in others]
        has_shared_first = self._all_equal([(first.stride, INT64(0)), *others_are_planar])
        fast_paths = [_FastPath(self.is_planar, stage_planar)]
        if self.shape == (4, 4) or self.is_complex_matrix:
            fast_paths.append(_FastPath(self.is_packed, stage_packed))
        else:
            fast_paths.append(_FastPath(has_shared_first, stage_planar_with_shared_first))
        if self.shape != (4, 4):
            fast_paths.append(_FastPath(self._all_strides_equal(2 * self.itemsize), stage_paired))
        return self._pixels_from_table(*self._dispatch(count, fast_paths, stage_general))

    def gather(self, pixel_index: _PixelIndex, count: ir.Value) -> None:
        """Copy any `count` pixels to the tile, value by value."""
        with self._for_each_value(pixel_index, count) as (in_array, in_tile):
            self.builder.store(self.builder.load(in_array, align=1), in_tile)

    def aligned_loop_start(self, run_length: ir.Value) -> ir.Value:
        """Return the index at which the loop over a run starts: zero, or a little less.

        In a long planar run, the first vector is shortened, so that the other vectors do not straddle cache lines.
        """
        b = self.builder
        address, stride = self.components[-1]
        misaligned_bytes = b.and_(address, INT64(self.width * self.itemsize - 1))
        misaligned_pixels = b.udiv(misaligned_bytes, INT64(self.itemsize))
        is_planar = b.icmp_signed("==", stride, INT64(self.itemsize))
        is_long = b.icmp_signed(">", run_length, INT64(_MAX_UNALIGNED_RUN_PIXELS))
        return b.select(b.and_(is_planar, is_long), b.neg(misaligned_pixels), INT64(0))

    def _prefetch_planes(self, pixels: PlanarPixels) -> None:
        """Prefetch the planes, each one cache line further ahead than the one before.

        Separate arrays start at the same offset in a page, so equal distances would compete for one cache set.
        """
        line_offsets = [0] if self.compact else range(0, self.width * self.itemsize, CACHE_LINE_BYTES)
        for k, address in enumerate(pixels.emit_addresses()):
            distance = _PLANAR_PREFETCH_BYTES + k * CACHE_LINE_BYTES
            for offset in line_offsets:
                emit_prefetch(self.builder, address, distance + offset, level=2)


class OutputAccess(OperandAccess):
    """Writes one output. `is_large` always says whether the array is too large to stay in the CPU cache."""

    def store_scalars(self, start: ir.Value, count: ir.Value, vector: ir.Value) -> None:
        """Write one vector of an output that has one number for each pixel, in any layout."""

        def store_planar() -> list[ir.Value]:
            self.planar_pixels(start).write([vector])
            return []

        def store_general(count: ir.Value) -> list[ir.Value]:
            self._tile_in_memory_order.write([vector])
            self.scatter(partial(self.builder.add, start), count)
            return []

        self._dispatch(count, [_FastPath(self.is_planar, store_planar)], store_general)

    def dense_target(self, start: ir.Value, is_large: ir.Value) -> PackedPixels:
        """Return the place for a full vector of an output that is dense."""
        is_aligned = self._is_multiple(self.components[0].address, NONTEMPORAL_ALIGN_BYTES)
        return replace(self.dense_pixels(start), nontemporal=self.builder.and_(is_large, is_aligned))

    @contextmanager
    def open_target(self, start: ir.Value, count: ir.Value, is_large: ir.Value) -> Iterator[PlanarPixels]:
        """Yield the place for one vector of an output with several components, in any layout.

        A full vector of a planar output is written in place. Any other goes to the tile, which is copied to the
        array after the ``with`` block.
        """
        b = self.builder
        first = self.components[0]
        in_place = b.and_(self.is_planar, b.icmp_signed("==", count, INT64(self.width)))
        offset = b.select(in_place, b.mul(start, INT64(self.itemsize)), INT64(0))
        table = b.select(in_place, self._address_table, self._tile_table)
        target = self._pixels_from_table(table, offset, offset)
        if self.width * self.itemsize >= CACHE_LINE_BYTES:
            # A processor combines non-temporal stores for only a few cache lines at a time. With sixteen planes,
            # each store must therefore fill whole lines.
            distance_bits = reduce(b.or_, [b.sub(address, first.address) for address, _ in self.components])
            address_bits = b.or_(distance_bits, b.add(first.address, offset))
            fills_whole_lines = self._is_multiple(address_bits, CACHE_LINE_BYTES)
            target.nontemporal = b.and_(b.and_(is_large, in_place), fills_whole_lines)
        yield target
        with b.if_then(b.not_(in_place)):
            self._flush_tile(start, count)

    def scatter(self, pixel_index: _PixelIndex, count: ir.Value) -> None:
        """Copy the tile to any `count` pixels, value by value.

        Spare lanes were read from the last pixel, so they only write the result of that pixel again.
        """
        with self._for_each_value(pixel_index, count) as (in_array, in_tile):
            self.builder.store(self.builder.load(in_tile), in_array, align=1)

    def prefetch_next_vector(self, start: ir.Value) -> None:
        """Fetch the next vector's cache lines, for a loop that computes for long and then writes all at once."""
        vector_bytes = self.width * self.itemsize
        for address, stride in self.components:
            for offset in range(vector_bytes, 2 * vector_bytes, CACHE_LINE_BYTES):
                emit_prefetch(self.builder, self._advance(address, start, stride), offset, for_writing=True)

    def _flush_tile(self, start: ir.Value, count: ir.Value) -> None:
        """Copy the tile to `count` consecutive pixels of the array."""

        def flush_packed() -> list[ir.Value]:
            pixels = self._packed_pixels(start, self.components[0].stride)
            pixels.write(self._tile_in_memory_order.read())
            return []

        def flush_general(count: ir.Value) -> list[ir.Value]:
            self.scatter(partial(self.builder.add, start), count)
            return []

        fast_paths = [_FastPath(self.is_packed, flush_packed)] if self.shape == (4, 4) else []
        self._dispatch(count, fast_paths, flush_general)

    def _is_multiple(self, address: ir.Value, size: int) -> ir.Value:
        return self.builder.icmp_signed("==", self.builder.urem(address, INT64(size)), INT64(0))
