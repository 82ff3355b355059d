"""Moving values between arrays and vector registers, in the way that the strides allow.

planar   the pixels of each component are adjacent: one load or store a component
packed   the sixteen elements of each pixel are adjacent, by rows or by columns: transposed in registers
shared   all pixels have the same value, such as a scalar tolerance
other    any strides, and the odd pixels at the ends of a run: value by value through a small planar tile
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from xr_mueller._engine.lanes import DOUBLE, SINGLE, call
from xr_mueller._engine.runs import BY_COLUMNS, BY_ROWS, Axes

INT = ir.IntType(64)
_FLOATS = {"float32": SINGLE, "float64": DOUBLE}
_LINE = 64
# Packed matrices move in pieces of this many bytes. Joining pieces costs less than shuffling whole registers.
_PIECE = 32
# A processor reads dense matrices ahead by itself. For sixteen planes, or matrices with gaps, it is told to.
_AHEAD_BYTES, _AHEAD_PIXELS = 1024, 64

_Way = tuple[ir.Value, Callable[[], Sequence[ir.Value]]]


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
        self.vector = ir.VectorType(self.element, width)
        self._side = min(width, _PIECE // self.size)
        self.tile = builder.ptrtoint(cgutils.alloca_once(builder, self.vector, len(components)), INT)
        self.table = cgutils.alloca_once(builder, INT, 2 * len(components))
        for k, value in enumerate(value for component in components for value in component):
            builder.store(value, builder.gep(self.table, [INT(k)]))

    def _strides_are(self, size: int) -> ir.Value:
        return self._all_equal([(stride, INT(size)) for _, stride in self.components])

    def _all_equal(self, pairs: list[tuple[ir.Value, ir.Value]]) -> ir.Value:
        return reduce(self.builder.and_, [self.builder.icmp_signed("==", a, b) for a, b in pairs])

    def _packed_ways(self, way: Callable[[Axes, ir.Value], Sequence[ir.Value]]) -> list[_Way]:
        """`way` takes the order of the elements and the stride. A constant stride saves the most time."""
        first, stride = self.components[0]
        if self.shape != (4, 4):
            return []

        def lies(order: Axes) -> ir.Value:
            pairs = [
                (self.components[order[k]].address, self._at(first, INT(k), INT(self.size))) for k in (1, 4)
            ]
            return self._all_equal(pairs)

        dense = self.builder.and_(lies(BY_ROWS), self._strides_are(16 * self.size))
        return [
            (dense, partial(way, BY_ROWS, INT(16 * self.size))),
            *((lies(order), partial(way, order, stride)) for order in (BY_ROWS, BY_COLUMNS)),
        ]

    def _at(self, address: ir.Value, index: ir.Value, stride: ir.Value) -> ir.Value:
        return self.builder.add(address, self.builder.mul(index, stride))

    def _pointer(self, address: ir.Value, kind: ir.Type, offset: int = 0) -> ir.Value:
        return self.builder.inttoptr(self.builder.add(address, INT(offset)), kind.as_pointer())

    def _prefetch(self, address: ir.Value, ahead: int, *, write: bool = False) -> None:
        """A hint, which cannot fault past the end of the array. What is to be read goes to the second level."""
        flags = [ir.IntType(32)(flag) for flag in ((1, 3, 1) if write else (0, 2, 1))]
        pointer = self._pointer(address, ir.IntType(8), ahead)
        call(self.builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, *flags])

    def _tile_rows(self) -> list[ir.Value]:
        step = self.width * self.size
        return [self._pointer(self.tile, self.vector, k * step) for k in range(len(self.components))]

    def _pixels(self, start: ir.Value, stride: ir.Value) -> list[ir.Value]:
        first = self._at(self.components[0].address, start, stride)
        return [self._at(first, INT(lane), stride) for lane in range(self.width)]

    def _each_value(
        self, start: ir.Value, count: ir.Value, move: Callable[[ir.Value, ir.Value], object]
    ) -> None:
        """Call `move` with a pointer into the array and one into the tile. Spare lanes repeat the last pixel."""
        b = self.builder
        last = b.sub(count, INT(1))
        with cgutils.for_range(b, INT(len(self.components))) as outer:
            entry = b.gep(self.table, [b.mul(outer.index, INT(2))])
            address, stride = b.load(entry), b.load(b.gep(entry, [INT(1)]))
            row = self._at(self.tile, outer.index, INT(self.width * self.size))
            with cgutils.for_range(b, count if self.brief else INT(self.width)) as inner:
                lane = b.select(b.icmp_signed("<", inner.index, last), inner.index, last)
                in_array = self._pointer(self._at(address, b.add(start, lane), stride), self.element)
                move(in_array, self._pointer(self._at(row, inner.index, INT(self.size)), self.element))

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
        merged = [b.phi(self.vector) for _ in arrivals[0][0]]
        for values, block in arrivals:
            for node, value in zip(merged, values, strict=True):
                node.add_incoming(value, block)
        return merged

    def _shuffle(self, a: ir.Value, b: ir.Value, picks: Sequence[int]) -> ir.Value:
        return self.builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(picks))(list(picks)))

    def _transpose(self, rows: list[ir.Value]) -> list[ir.Value]:
        """Transpose each square block of as many lanes as there are vectors. Twice gives the vectors back."""
        rows = list(rows)
        for bit in reversed([2**k for k in range(len(rows).bit_length() - 1)]):
            low = [k if not k & bit else self.width + k - bit for k in range(self.width)]
            high = [k + bit for k in low]
            for i in (i for i in range(len(rows)) if not i & bit):
                a, b = rows[i], rows[i + bit]
                rows[i], rows[i + bit] = self._shuffle(a, b, low), self._shuffle(a, b, high)
        return rows


class Input(Port):
    def load(self, start: ir.Value, count: ir.Value) -> list[ir.Value]:
        """A vector for each component, of `count` pixels from `start` on."""
        b, components = self.builder, self.components

        def planar(components: list[Component]) -> list[ir.Value]:
            values = []
            for k, (first, _) in enumerate(components):
                address = self._at(first, start, INT(self.size))
                values.append(b.load(self._pointer(address, self.vector), align=1))
                # After the load, or LLVM would merge the loads of all ways and run out of registers.
                # Staggered, since separate arrays start at one place in a page and compete in the cache.
                self._prefetch(address, _AHEAD_BYTES + k * _LINE)
            return values

        def packed(order: Axes, stride: ir.Value) -> list[ir.Value]:
            pixels = self._pixels(start, stride)
            for pixel in [] if isinstance(stride, ir.Constant) else pixels:
                for line in range(0, 16 * self.size, _LINE):
                    self._prefetch(self._at(pixel, INT(_AHEAD_PIXELS), stride), line)
            values, side = [], self._side
            for first in range(0, 16, side):
                kind = ir.VectorType(self.element, side)
                pieces = [b.load(self._pointer(pixel, kind, first * self.size), align=1) for pixel in pixels]
                values += self._transpose([self._join(pieces[lane::side]) for lane in range(side)])
            return [values[k] for k in order]

        def other(count: ir.Value) -> list[ir.Value]:
            self._each_value(start, count, lambda array, tile: b.store(b.load(array, align=1), tile))
            return [b.load(row) for row in self._tile_rows()]

        first, *rest = components
        ways: list[_Way] = [
            *self._packed_ways(packed),
            (self._strides_are(self.size), partial(planar, components)),
        ]
        if len(ways) == 1:
            # A scalar tolerance, or an m00 that is not stored.
            applies = self._all_equal([(first.stride, INT(0)), *((c.stride, INT(self.size)) for c in rest)])
            ways.insert(1 if rest else 0, (applies, lambda: [self.shared(first), *planar(rest)]))
        return self._first_that_applies(count, ways, other)

    def shared(self, component: Component) -> ir.Value:
        """The value of its first pixel, in every lane."""
        value = self.builder.load(self._pointer(component.address, self.element), align=1)
        vector = self.builder.insert_element(self.vector(ir.Undefined), value, INT(0))
        return self._shuffle(vector, vector, [0] * self.width)

    def _join(self, pieces: list[ir.Value]) -> ir.Value:
        if len(pieces) == 1:
            return pieces[0]
        half = len(pieces) // 2
        picks = range(pieces[0].type.count * len(pieces))
        return self._shuffle(self._join(pieces[:half]), self._join(pieces[half:]), picks)

    def first_index(self, length: ir.Value) -> ir.Value:
        """Zero, or a little less: counted from there, the vectors of a long plane do not straddle cache lines."""
        b, (address, stride) = self.builder, self.components[-1]
        past = b.udiv(b.and_(address, INT(self.width * self.size - 1)), INT(self.size))
        worth_it = b.and_(self._all_equal([(stride, INT(self.size))]), b.icmp_signed(">", length, INT(1024)))
        return b.select(worth_it, b.neg(past), INT(0))


class Output(Port):
    def claim_next(self, start: ir.Value) -> None:
        """Fetch the cache lines of the next vector, for a loop that computes long and then writes all at once."""
        span = self.width * self.size
        for address, stride in self.components:
            for line in range(span, 2 * span, _LINE):
                self._prefetch(self._at(address, start, stride), line, write=True)

    def store(self, start: ir.Value, count: ir.Value, values: list[ir.Value]) -> None:
        """Write the first `count` lanes of a vector for each component, from pixel `start` on."""
        b = self.builder

        def planar() -> list[ir.Value]:
            for (address, _), value in zip(self.components, values, strict=True):
                b.store(value, self._pointer(self._at(address, start, INT(self.size)), self.vector), align=1)
            return []

        def packed(order: Axes, stride: ir.Value) -> list[ir.Value]:
            pixels, side = self._pixels(start, stride), self._side
            for first in range(0, 16, side):
                blocks = self._transpose([values[k] for k in order[first : first + side]])
                for lane, pixel in enumerate(pixels):
                    block, offset = blocks[lane % side], lane - lane % side
                    piece = self._shuffle(block, block, range(offset, offset + side))
                    b.store(piece, self._pointer(pixel, piece.type, first * self.size), align=1)
            return []

        def other(count: ir.Value) -> list[ir.Value]:
            # Spare lanes were loaded from the last pixel, so they write its own result again.
            for value, row in zip(values, self._tile_rows(), strict=True):
                b.store(value, row)
            self._each_value(start, count, lambda array, tile: b.store(b.load(tile), array, align=1))
            return []

        self._first_that_applies(
            count, [*self._packed_ways(packed), (self._strides_are(self.size), planar)], other
        )
