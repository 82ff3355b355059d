"""Moving values between arrays and vector registers, in the way that the strides allow.

planar   the pixels of each component are adjacent: one load or store a component
packed   the sixteen elements of each pixel are adjacent, by rows or by columns: transposed in registers
other    any strides, and the last few pixels of a run: value by value through a small planar tile
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

from llvmlite import ir
from numba.core import cgutils

from xr_mueller._lanes.values import call

INT = ir.IntType(64)
_LINE = 64
# How far the processor is told to read ahead, in bytes. Its own guess stalls at every page boundary.
_AHEAD_PACKED, _AHEAD_PLANAR = 4096, 512
_BY_COLUMNS = [4 * (k % 4) + k // 4 for k in range(16)]

_Way = tuple[ir.Value, Callable[[], Sequence[ir.Value]]]


class Component(NamedTuple):
    """Where one number of the first pixel lies, and the distance to the next pixel, in bytes."""

    address: ir.Value
    stride: ir.Value


class Port:
    """One input or output of a formula, for one run of pixels. Create it before the loop."""

    def __init__(
        self, builder: ir.IRBuilder, components: list[Component], element: ir.Type, size: int, width: int
    ) -> None:
        self.builder, self.components = builder, components
        self.element, self.size, self.width = element, size, width
        self.vector = ir.VectorType(element, width)
        self.tile = builder.ptrtoint(cgutils.alloca_once(builder, self.vector, len(components)), INT)
        self.table = cgutils.alloca_once(builder, INT, 2 * len(components))
        for k, value in enumerate(value for component in components for value in component):
            builder.store(value, builder.gep(self.table, [INT(k)]))
        self.packed = [self._is_packed(order) for order in self._orders()]

    def _orders(self) -> list[Sequence[int]]:
        """The orders in which a packed matrix may lie, if this port is one array of matrices."""
        one_array = len({id(component.stride) for component in self.components}) == 1
        return [range(16), _BY_COLUMNS] if one_array and len(self.components) == 16 else []

    def _is_packed(self, order: Sequence[int]) -> ir.Value:
        first = self.components[0].address
        return self._all_equal(
            [(self.components[order[k]].address, self.builder.add(first, INT(k * self.size))) for k in (1, 4)]
        )

    def _all_equal(self, pairs: list[tuple[ir.Value, ir.Value]]) -> ir.Value:
        return reduce(self.builder.and_, [self.builder.icmp_signed("==", a, b) for a, b in pairs])

    def _at(self, address: ir.Value, index: ir.Value, stride: ir.Value) -> ir.Value:
        return self.builder.add(address, self.builder.mul(index, stride))

    def _pointer(self, address: ir.Value, kind: ir.Type, offset: int = 0) -> ir.Value:
        return self.builder.inttoptr(self.builder.add(address, INT(offset)), kind.as_pointer())

    def _tile_rows(self) -> list[ir.Value]:
        step = self.width * self.size
        return [self._pointer(self.tile, self.vector, k * step) for k in range(len(self.components))]

    def _pixels(self, start: ir.Value) -> list[ir.Value]:
        address, stride = self.components[0]
        first = self._at(address, start, stride)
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
            with cgutils.for_range(b, INT(self.width)) as inner:
                lane = b.select(b.icmp_signed("<", inner.index, last), inner.index, last)
                in_array = self._pointer(self._at(address, b.add(start, lane), stride), self.element)
                move(in_array, self._pointer(self._at(row, inner.index, INT(self.size)), self.element))

    def _first_that_applies(
        self, count: ir.Value, ways: list[_Way], fallback: Callable[[], Sequence[ir.Value]]
    ) -> list[ir.Value]:
        b = self.builder
        full = b.icmp_signed("==", count, INT(self.width))
        after, arrivals = b.append_basic_block("moved"), []
        for applies, way in ways:
            with b.if_then(b.and_(full, applies), likely=True):
                arrivals.append((way(), b.block))
                b.branch(after)
        arrivals.append((fallback(), b.block))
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
        """Transpose each 4 × 4 block of four vectors. Doing it twice gives the vectors back."""
        rows = list(rows)
        for bit in (1, 2):
            low = [k if not k & bit else self.width + k - bit for k in range(self.width)]
            high = [k + bit for k in low]
            for i in (i for i in range(4) if not i & bit):
                a, b = rows[i], rows[i + bit]
                rows[i], rows[i + bit] = self._shuffle(a, b, low), self._shuffle(a, b, high)
        return rows


class Input(Port):
    def __init__(
        self, builder: ir.IRBuilder, components: list[Component], element: ir.Type, size: int, width: int
    ) -> None:
        super().__init__(builder, components, element, size, width)
        # A component that all pixels share, such as a scalar tolerance, is planar too once it fills a vector.
        self.planes = components if self.packed else [self._spread(each) for each in components]
        strides = [
            builder.select(builder.icmp_signed("==", stride, INT(0)), INT(size), stride)
            for _, stride in components
        ]
        self.planar = self._all_equal(
            [(stride, INT(size)) for stride in ([components[0].stride] if self.packed else strides)]
        )

    def _spread(self, component: Component) -> Component:
        b = self.builder
        value = b.load(self._pointer(component.address, self.element), align=1)
        vector = b.insert_element(self.vector(ir.Undefined), value, INT(0))
        copy = cgutils.alloca_once_value(b, self._shuffle(vector, vector, [0] * self.width))
        shared = b.icmp_signed("==", component.stride, INT(0))
        return Component(b.select(shared, b.ptrtoint(copy, INT), component.address), component.stride)

    def load(self, start: ir.Value, count: ir.Value) -> list[ir.Value]:
        """A vector for each component, of `count` pixels from `start` on."""
        b = self.builder

        def planar() -> list[ir.Value]:
            addresses = [self._at(address, start, stride) for address, stride in self.planes]
            for address in addresses if len(addresses) > 1 else []:
                self._prefetch(address, _AHEAD_PLANAR, self.width * self.size)
            return [b.load(self._pointer(address, self.vector), align=1) for address in addresses]

        def packed(order: Sequence[int]) -> list[ir.Value]:
            pixels = self._pixels(start)
            ahead = b.mul(self.components[0].stride, INT(_AHEAD_PACKED // (16 * self.size)))
            for pixel in pixels:
                self._prefetch(b.add(pixel, ahead), 0, 16 * self.size)
            values = []
            for row in range(4):
                kind, offset = ir.VectorType(self.element, 4), 4 * row * self.size
                fours = [b.load(self._pointer(pixel, kind, offset), align=1) for pixel in pixels]
                values += self._transpose([self._join(fours[lane::4]) for lane in range(4)])
            return [values[k] for k in order]

        def other() -> list[ir.Value]:
            self._each_value(start, count, lambda array, tile: b.store(b.load(array, align=1), tile))
            return [b.load(row) for row in self._tile_rows()]

        ways = [
            (test, partial(packed, order)) for test, order in zip(self.packed, self._orders(), strict=True)
        ]
        return self._first_that_applies(count, [*ways, (self.planar, planar)], other)

    def _join(self, pieces: list[ir.Value]) -> ir.Value:
        if len(pieces) == 1:
            return pieces[0]
        half = len(pieces) // 2
        return self._shuffle(self._join(pieces[:half]), self._join(pieces[half:]), range(4 * len(pieces)))

    def _prefetch(self, address: ir.Value, ahead: int, length: int) -> None:
        """A hint, which cannot fault past the end of the array."""
        read_keep_data = [ir.IntType(32)(flag) for flag in (0, 3, 1)]
        for offset in range(ahead, ahead + length, _LINE):
            pointer = self._pointer(address, ir.IntType(8), offset)
            call(self.builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, *read_keep_data])


class Output(Port):
    def store(self, start: ir.Value, count: ir.Value, values: list[ir.Value]) -> None:
        """Write the first `count` lanes of a vector for each component, from pixel `start` on."""
        b = self.builder

        def planar() -> list[ir.Value]:
            for (address, _), value in zip(self.components, values, strict=True):
                b.store(value, self._pointer(self._at(address, start, INT(self.size)), self.vector), align=1)
            return []

        def packed(order: Sequence[int]) -> list[ir.Value]:
            rows = [self._transpose([values[k] for k in order[row : row + 4]]) for row in range(0, 16, 4)]
            for lane, pixel in enumerate(self._pixels(start)):
                for row in range(4):
                    block = rows[row][lane % 4]
                    four = self._shuffle(block, block, range(lane - lane % 4, lane - lane % 4 + 4))
                    b.store(four, self._pointer(pixel, four.type, 4 * row * self.size), align=1)
            return []

        def other() -> list[ir.Value]:
            # Spare lanes were loaded from the last pixel, so they write its own result again.
            for value, row in zip(values, self._tile_rows(), strict=True):
                b.store(value, row)
            self._each_value(start, count, lambda array, tile: b.store(b.load(tile), array, align=1))
            return []

        ways = [
            (test, partial(packed, order)) for test, order in zip(self.packed, self._orders(), strict=True)
        ]
        adjacent = self._all_equal([(stride, INT(self.size)) for _, stride in self.components])
        self._first_that_applies(count, [*ways, (adjacent, planar)], other)
