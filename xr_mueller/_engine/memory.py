"""Moving values between arrays and vector registers, in the way that the strides allow.

planar   the pixels of each component are adjacent: one load or store a component
packed   the sixteen elements of each pixel are adjacent, by rows or by columns: transposed in registers
shared   all pixels have the same value, such as a scalar tolerance
other    any strides, and the odd pixels at the ends of a run: value by value

What is not planar passes through a small planar tile, so that a formula meets one layout.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from xr_mueller._compat import numba as reuse
from xr_mueller._engine.kernel import BY_COLUMNS, BY_ROWS, LINE, Axes
from xr_mueller._engine.lanes import DOUBLE, SINGLE, merged
from xr_mueller._engine.registers import ALIGNED, INT, Packed, Planes, pointer, prefetch, shuffle

_FLOATS = {"float32": SINGLE, "float64": DOUBLE}
_AHEAD_BYTES = 1024
_AHEAD_PIXELS = 32  # With a stride of a power of two, more would push each other out of the first cache.

_Way = tuple[ir.Value, Callable[[], Sequence[ir.Value]]]
Pixel = Callable[[ir.Value], ir.Value]
"""Gives the pixel of a lane."""


def register_bytes() -> int:
    """The size of the vectors to compute on."""
    # Where registers hold 16 bytes (ARM, old x86), a pair of them hides each other's latency.
    return 64 if "+avx512f" in reuse.processor()[2].split(",") else 32


class Component(NamedTuple):
    """Where one number of the first pixel lies, and the distance to the next pixel, in bytes."""

    address: ir.Value
    stride: ir.Value


class Port:
    """One input or output of a formula, for one run of pixels. Create it before the loop.

    A `brief` one is for vectors of several registers. Its code is short, and it leaves spare lanes alone.
    """

    def __init__(
        self,
        builder: Any,
        components: list[Component],
        shape: Axes,
        dtype: Any,
        width: int,
        brief: bool = False,
    ) -> None:
        self.builder, self.components, self.shape, self.brief = builder, components, shape, brief
        self.element, self.size, self.width = (
            _FLOATS.get(dtype.name, ir.IntType(8 * dtype.itemsize)),
            dtype.itemsize,
            width,
        )
        self.vector, self.scalar = ir.VectorType(self.element, width), not shape and len(components) == 1
        self.tile = builder.ptrtoint(cgutils.alloca_once(builder, self.vector, len(components)), INT)
        self._addresses, self._strides = map(self._table, zip(*components, strict=True))
        rows = [builder.add(self.tile, INT(k * width * self.size)) for k in range(len(components))]
        self._as_stored = Planes(builder, self.vector, rows.copy)
        self.is_planar = self._strides_are(self.size)
        self.is_packed = self.is_dense = cgutils.false_bit
        if shape == (4, 4):
            by_rows, by_columns = self._lies(BY_ROWS), self._lies(BY_COLUMNS)
            self.is_packed = builder.or_(by_rows, by_columns)
            self.is_dense = builder.and_(by_rows, self._strides_are(16 * self.size))
            # A packed matrix goes into the tile as it lies. The formula finds its rows by this table.
            rows = [builder.select(by_columns, rows[k], row) for k, row in zip(BY_COLUMNS, rows, strict=True)]
        self._in_tile = self._table(rows)

    def dense(self, start: ir.Value) -> Packed:
        return self._packed(start, INT(16 * self.size))

    def planar(self, start: ir.Value) -> Planes:
        addresses = [self._at(first, start, INT(self.size)) for first, _ in self.components]
        return Planes(self.builder, self.vector, lambda: addresses)

    def tiled(self) -> Planes:
        """The tile, row by row. `_as_stored` is the same in the order that a packed pixel has in memory."""
        return self._listed_in(self._in_tile, INT(0), INT(0))

    def _packed(self, start: ir.Value, stride: ir.Value) -> Packed:
        first = self._at(self.components[0].address, start, stride)
        pixels = [self._at(first, INT(lane), stride) for lane in range(self.width)]
        return Packed(self.builder, self.vector, pixels, register_bytes())

    def _listed_in(self, table: ir.Value, first: ir.Value, others: ir.Value) -> Planes:
        """At the addresses in a table, with one offset for the first component and one for the others."""

        def addresses() -> list[ir.Value]:
            found = [self._entry(table, INT(k)) for k in range(len(self.components))]
            return [self.builder.add(at, others if k else first) for k, at in enumerate(found)]

        return Planes(self.builder, self.vector, addresses)

    def _table(self, values: Sequence[ir.Value]) -> ir.Value:
        table = cgutils.alloca_once(self.builder, INT, len(values))
        for k, value in enumerate(values):
            self.builder.store(value, self.builder.gep(table, [INT(k)]))
        return table

    def _entry(self, table: ir.Value, index: ir.Value) -> ir.Value:
        return self.builder.load(self.builder.gep(table, [index]))

    def _strides_are(self, size: int) -> ir.Value:
        return self._all_equal([(stride, INT(size)) for _, stride in self.components])

    def _lies(self, order: Axes) -> ir.Value:
        first = self.components[0].address
        return self._all_equal(
            [(self.components[order[k]].address, self._at(first, INT(k), INT(self.size))) for k in (1, 4)]
        )

    def _all_equal(self, pairs: list[tuple[ir.Value, ir.Value]]) -> ir.Value:
        return reduce(self.builder.and_, [self.builder.icmp_signed("==", a, b) for a, b in pairs])

    def _at(self, address: ir.Value, index: ir.Value, stride: ir.Value) -> ir.Value:
        return self.builder.add(address, self.builder.mul(index, stride))

    def _each_value(
        self, pixel: Pixel, count: ir.Value, move: Callable[[ir.Value, ir.Value], object]
    ) -> None:
        """Call `move` with a pointer into the array and one into the tile. Spare lanes repeat the last pixel."""
        b = self.builder
        last = b.sub(count, INT(1))
        with cgutils.for_range(b, INT(len(self.components))) as outer:
            tables = self._addresses, self._strides, self._in_tile
            address, stride, row = (self._entry(table, outer.index) for table in tables)
            with cgutils.for_range(b, count if self.brief else INT(self.width)) as inner:
                lane = b.select(b.icmp_signed("<", inner.index, last), inner.index, last)
                in_array = pointer(b, self._at(address, pixel(lane), stride), self.element)
                move(in_array, pointer(b, self._at(row, inner.index, INT(self.size)), self.element))

    def _first_that_applies(
        self, count: ir.Value, ways: list[_Way], fallback: Callable[[ir.Value], Sequence[ir.Value]]
    ) -> list[ir.Value]:
        b = self.builder
        full = b.icmp_signed("==", count, INT(self.width))
        if len(self.components) == 1 and not self.brief:
            # Cheap enough to write twice: a full vector needs no care for spare lanes.
            ways = [*ways, (cgutils.true_bit, partial(fallback, INT(self.width)))]
        after, arrivals = b.append_basic_block("moved"), []
        for applies, way in ways:
            with b.if_then(b.and_(full, applies)):
                arrivals.append((way(), b.block))
                b.branch(after)
        arrivals.append((fallback(count), b.block))
        b.branch(after)
        b.position_at_end(after)
        return merged(b, arrivals)


class Input(Port):
    def is_shared(self) -> ir.Value:
        return self._strides_are(0)

    def load(self, start: ir.Value, count: ir.Value) -> ir.Value:
        """Of a scalar port: the vector of `count` pixels from `start` on."""

        def planar() -> list[ir.Value]:
            self._read_ahead(planes := self.planar(start))
            return planes.read()

        def other(count: ir.Value) -> list[ir.Value]:
            self.gather(partial(self.builder.add, start), count)
            return self._as_stored.read()

        ways: list[_Way] = [(self.is_shared(), lambda: [self.shared()]), (self.is_planar, planar)]
        return self._first_that_applies(count, ways, other)[0]

    def fetch(self, start: ir.Value, count: ir.Value) -> Planes:
        """Where `count` pixels from `start` on can be read, as often as need be."""
        b, (first, *rest) = self.builder, self.components
        offset, in_tile = b.mul(start, INT(self.size)), [self._in_tile, INT(0), INT(0)]

        def planar() -> list[ir.Value]:
            self._read_ahead(self._listed_in(self._addresses, offset, offset))
            return [self._addresses, offset, offset]

        def first_shared() -> list[ir.Value]:
            b.store(self.shared(), pointer(b, self.tile, self.vector))
            table, _, others = planar()
            return [table, b.sub(self.tile, first.address), others]

        def packed() -> list[ir.Value]:
            pixels = self._packed(start, first.stride)
            pixels.prefetch(b.mul(first.stride, INT(_AHEAD_PIXELS)), gaps=True)
            self._as_stored.write(pixels.read())
            return in_tile

        def other(count: ir.Value) -> list[ir.Value]:
            self.gather(partial(b.add, start), count)
            return in_tile

        # An m00 that is not stored is shared.
        constant = self._all_equal([(first.stride, INT(0)), *((c.stride, INT(self.size)) for c in rest)])
        second = (self.is_packed, packed) if self.shape == (4, 4) else (constant, first_shared)
        return self._listed_in(*self._first_that_applies(count, [(self.is_planar, planar), second], other))

    def gather(self, pixel: Pixel, count: ir.Value) -> None:
        """Bring any pixels into the tile."""
        b = self.builder
        self._each_value(pixel, count, lambda array, tile: b.store(b.load(array, align=1), tile))

    def shared(self) -> ir.Value:
        """The first value of the first pixel, in every lane."""
        b = self.builder
        value = b.load(pointer(b, self.components[0].address, self.element), align=1)
        vector = b.insert_element(self.vector(ir.Undefined), value, INT(0))
        return shuffle(b, vector, vector, [0] * self.width)

    def first_index(self, length: ir.Value) -> ir.Value:
        """Zero, or a little less: counted from there, the vectors of a long plane do not straddle cache lines."""
        b, (address, stride) = self.builder, self.components[-1]
        past = b.udiv(b.and_(address, INT(self.width * self.size - 1)), INT(self.size))
        worth_it = b.and_(self._all_equal([(stride, INT(self.size))]), b.icmp_signed(">", length, INT(1024)))
        return b.select(worth_it, b.neg(past), INT(0))

    def _read_ahead(self, planes: Planes) -> None:
        """Staggered, since separate arrays start at one place in a page and compete in the cache."""
        for k, address in enumerate(planes.addresses()):
            for line in range(0, 1 if self.brief else self.width * self.size, LINE):
                prefetch(self.builder, address, _AHEAD_BYTES + k * LINE + line, level=2)


class Output(Port):
    def claim_next(self, start: ir.Value) -> None:
        """Fetch the cache lines of the next vector, for a loop that computes long and then writes all at once."""
        span = self.width * self.size
        for address, stride in self.components:
            for line in range(span, 2 * span, LINE):
                prefetch(self.builder, self._at(address, start, stride), line, write=True)

    def store(self, start: ir.Value, count: ir.Value, value: ir.Value) -> None:
        """Of a scalar port: write the first `count` lanes, from pixel `start` on."""

        def planar() -> list[ir.Value]:
            self.planar(start).write([value])
            return []

        def other(count: ir.Value) -> list[ir.Value]:
            self._as_stored.write([value])
            self.scatter(partial(self.builder.add, start), count)
            return []

        self._first_that_applies(count, [(self.is_planar, planar)], other)

    def dense_room(self, start: ir.Value, large: ir.Value) -> Packed:
        """An array that is `large` would not stay in the cache."""
        aligned = self._is_multiple(self.components[0].address, ALIGNED)
        return replace(self.dense(start), past_cache=self.builder.and_(large, aligned))

    @contextmanager
    def room(self, start: ir.Value, count: ir.Value, large: ir.Value) -> Iterator[Planes]:
        """Where to write `count` pixels from `start` on."""
        b, first = self.builder, self.components[0].address
        direct = b.and_(self.is_planar, b.icmp_signed("==", count, INT(self.width)))
        offset = b.select(direct, b.mul(start, INT(self.size)), INT(0))
        planes = self._listed_in(b.select(direct, self._addresses, self._in_tile), offset, offset)
        if self.width * self.size >= LINE:
            # A processor collects few lines at a time. So of sixteen planes, only whole lines go past the cache.
            apart = reduce(b.or_, [b.sub(address, first) for address, _ in self.components])
            whole = self._is_multiple(b.or_(apart, b.add(first, offset)), LINE)
            planes.past_cache = b.and_(b.and_(large, direct), whole)
        yield planes

        def packed() -> list[ir.Value]:
            self._packed(start, self.components[0].stride).write(self._as_stored.read())
            return []

        def other(count: ir.Value) -> list[ir.Value]:
            self.scatter(partial(b.add, start), count)
            return []

        with b.if_then(b.not_(direct)):
            self._first_that_applies(count, [(self.is_packed, packed)] * (self.shape == (4, 4)), other)

    def scatter(self, pixel: Pixel, count: ir.Value) -> None:
        """Write the tile to any pixels. Spare lanes were read from the last pixel, so they write its result again."""
        b = self.builder
        self._each_value(pixel, count, lambda array, tile: b.store(b.load(tile), array, align=1))

    def _is_multiple(self, address: ir.Value, size: int) -> ir.Value:
        return self._all_equal([(self.builder.urem(address, INT(size)), INT(0))])
