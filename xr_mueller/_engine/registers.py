"""One register's worth of pixels in memory, and the instructions that read and write it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from xr_mueller._engine.kernel import LINE
from xr_mueller._engine.lanes import SINGLE, Mask, call, merged, stay_in_order

INT = ir.IntType(64)
ALIGNED = 16  # what numpy's arrays are, and what a store past the cache needs
_NO = ir.IntType(1)(0)


def pointer(builder: Any, address: ir.Value, kind: ir.Type, offset: int = 0) -> ir.Value:
    return builder.inttoptr(builder.add(address, INT(offset)) if offset else address, kind.as_pointer())


def prefetch(builder: Any, address: ir.Value, ahead: int = 0, *, level: int = 1, write: bool = False) -> None:
    """A hint to bring a line into that `level` of the cache. It cannot fault past the end of the array."""
    flags = [ir.IntType(32)(flag) for flag in (int(write), 4 - level, 1)]
    call(
        builder, "llvm.prefetch.p0", ir.VoidType(), [pointer(builder, address, ir.IntType(8), ahead), *flags]
    )


def shuffle(builder: Any, a: ir.Value, b: ir.Value, picks: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(picks))(list(picks)))


def _rounded(builder: Any, value: ir.Value, single: bool) -> ir.Value:
    kind = ir.VectorType(SINGLE, value.type.count)
    return builder.fptrunc(value, kind) if single and value.type != kind else value


def _stream(builder: Any, past_cache: ir.Value, values: Callable[[], Iterable[Any]]) -> None:
    """Store `values`, each a pair with its address. Going `past_cache` spares reading what is overwritten."""
    with builder.if_else(past_cache) as branches:
        for branch, past in zip(branches, (True, False), strict=True):
            with branch:
                for value, address in values():
                    store = builder.store(
                        value, pointer(builder, address, value.type), ALIGNED if past else 1
                    )
                    if past:
                        store.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))


@dataclass
class Planes:
    """Each component is one vector. `addresses` writes the instructions that find them, each time anew."""

    builder: Any
    kind: ir.VectorType
    addresses: Callable[[], list[ir.Value]]
    past_cache: ir.Value = _NO

    def read(self, single: bool = False) -> list[ir.Value]:
        """A vector for each component, rounded to float32 if `single`."""
        b = self.builder
        return [_rounded(b, b.load(pointer(b, at, self.kind), align=1), single) for at in self.addresses()]

    def write(self, values: Sequence[ir.Value]) -> None:
        for at, value in zip(self.addresses(), values, strict=True):
            self.builder.store(value, pointer(self.builder, at, self.kind), align=1)

    def copy(self, source: "Planes", blank: Mask) -> None:
        """With NaN for the pixels that are `blank`. Component by component, so that no value waits in a register."""
        b, nan = self.builder, self.kind([math.nan] * self.kind.count)

        def values() -> Iterator[tuple[ir.Value, ir.Value]]:
            for at, to in zip(source.addresses(), self.addresses(), strict=True):
                yield b.select(blank.value, nan, b.load(pointer(b, at, self.kind), align=1)), to

        _stream(b, self.past_cache, values)


@dataclass
class Packed:
    """The sixteen elements of each pixel are adjacent. They are transposed in registers.

    A register is joined from two loads, which is free of shuffles across its halves: those are the slow ones.
    With `ahead`, the first read in float32 prefetches what lies that far on, a few lines between its loads.
    """

    builder: Any
    kind: ir.VectorType
    pixels: list[ir.Value]
    register: int
    past_cache: ir.Value = _NO
    ahead: ir.Value | None = None

    @property
    def size(self) -> int:
        return 4 if self.kind.element == SINGLE else 8

    def read(self, single: bool = False) -> list[ir.Value]:
        """Doubles are rounded before they are transposed, when half as many shuffles will do."""
        b, side = self.builder, self._side(4 if single else self.size)
        kind, values = ir.VectorType(self.kind.element, side), []
        wanted = []
        if single and self.ahead is not None:
            wanted, self.ahead = self._lines(self.ahead), None
        for first in range(0, 16, side):
            if wanted:
                stay_in_order(b)
                for line in wanted[first * len(wanted) // 16 : (first + side) * len(wanted) // 16]:
                    prefetch(b, line)
                stay_in_order(b)
            pieces = [b.load(pointer(b, pixel, kind, first * self.size), align=1) for pixel in self.pixels]
            pieces = [_rounded(b, piece, single) for piece in pieces]
            values += self._transposed([self._joined(pieces[lane::side]) for lane in range(side)])
        return values

    def write(self, values: Sequence[ir.Value]) -> None:
        b, side = self.builder, self._side(self.size)
        blocks = [self._transposed(values[first : first + side]) for first in range(0, 16, side)]
        for lane, pixel in enumerate(self.pixels):
            for k, block in enumerate(blocks):
                whole, offset = block[lane % side], lane - lane % side
                piece = shuffle(b, whole, whole, range(offset, offset + side))
                b.store(piece, pointer(b, pixel, piece.type, k * side * self.size), align=1)

    def copy(self, source: "Packed", blank: Mask) -> None:
        """As they lie, without any shuffle. A pixel that is `blank` is copied from a matrix of NaN."""
        b, kind = self.builder, ir.VectorType(self.kind.element, ALIGNED // self.size)
        nans = cgutils.global_constant(b, "blank", ir.ArrayType(self.kind.element, 16)([math.nan] * 16))
        skipped, bits = b.block, blank.bits()
        # A branch, so that the copy need not wait for the verdict.
        with b.if_then(blank.any(), likely=False):
            flags = [b.trunc(b.lshr(bits, bits.type(lane)), _NO.type) for lane in range(len(self.pixels))]
            chosen = [
                b.select(flag, b.ptrtoint(nans, INT), at)
                for flag, at in zip(flags, source.pixels, strict=True)
            ]
            taken = b.block
        pixels = merged(b, [(source.pixels, skipped), (chosen, taken)])

        def values() -> Iterator[tuple[ir.Value, ir.Value]]:
            for at, to in zip(pixels, self.pixels, strict=True):
                for offset in range(0, 16 * self.size, ALIGNED):
                    yield b.load(pointer(b, at, kind, offset), align=1), b.add(to, INT(offset))

        _stream(b, self.past_cache, values)

    def prefetch(self, ahead: ir.Value, *, gaps: bool = False) -> None:
        """Transposing reads out of order, which stops some processors from reading ahead by themselves.

        A pixel mostly ends in a further line. With `gaps` between the pixels, no neighbour fetches that one.
        """
        for line in self._lines(ahead, gaps):
            prefetch(self.builder, line)

    def _lines(self, ahead: ir.Value, gaps: bool = False) -> list[ir.Value]:
        b, offsets = self.builder, [*range(0, 16 * self.size, LINE), *[16 * self.size - 1] * gaps]
        return [b.add(pixel, b.add(ahead, INT(offset))) for pixel in self.pixels for offset in offsets]

    def _side(self, size: int) -> int:
        return min(len(self.pixels), self.register // 2 // size)

    def _joined(self, pieces: list[ir.Value]) -> ir.Value:
        if len(pieces) == 1:
            return pieces[0]
        half, picks = len(pieces) // 2, range(pieces[0].type.count * len(pieces))
        return shuffle(self.builder, self._joined(pieces[:half]), self._joined(pieces[half:]), picks)

    def _transposed(self, rows: Sequence[ir.Value]) -> list[ir.Value]:
        """Transpose each square block of as many lanes as there are vectors, by interleaving them again and again."""
        side, width = len(rows), len(self.pixels)
        low = [k - k % side + k % side // 2 + k % 2 * width for k in range(width)]
        high = [k + side // 2 for k in low]
        for _ in range(side.bit_length() - 1):
            pairs = zip(rows[: side // 2], rows[side // 2 :], strict=True)
            rows = [shuffle(self.builder, a, b, picks) for a, b in pairs for picks in (low, high)]
        return list(rows)
