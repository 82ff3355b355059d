"""The loop that runs a `linear.Program` on vectors of pixels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from xr_mueller._engine.kernel import Operand
from xr_mueller._engine.lanes import Lanes, maximum, merged, sqrt, where
from xr_mueller._engine.linear import ROWS, SLOT_BYTES, UNKNOWN, UNKNOWNS, ZERO
from xr_mueller._engine.loop import gufunc_around, vectors
from xr_mueller._engine.memory import Component, Input, Output, register_bytes
from xr_mueller._engine.registers import INT

_RESIDUALS = math.prod(UNKNOWNS.shape)  # where their number stands in the code. The steps follow them
_HEAD = 2 + 2 * ROWS  # of a step: its number of terms, its first weight, its starts and its targets


def compile_fit(read: np.dtype, working: np.dtype, plain: bool, scatter: bool) -> Any:
    """It takes the slots of the values, the code and room for all slots, and then what `linear.fit` takes.

    A `plain` one looks at neither the offset nor the limit.
    """
    fixed = [("int64", "p", "q"), ("int64", "c"), ("uint8", "s")]
    inputs = [Operand(np.dtype(dtype), tuple(shape), per_pixel=False) for dtype, *shape in fixed]
    inputs += [Operand(read, ("p", "q")), *(Operand(working, shape) for shape in [("p", "q"), (), ("k",)])]
    outputs = [Operand(working, UNKNOWNS.shape), *[Operand(working)] * scatter]
    # Four registers: each weight then serves four times, and eight sums hide each other's latency.
    width = 4 * register_bytes() // working.itemsize
    return gufunc_around(partial(_Fit, read, working, plain, width), inputs, outputs, ("fit", plain, width))


class _Fit:
    """Writes the loop as it is made."""

    def __init__(
        self, read: np.dtype, working: np.dtype, plain: bool, width: int, builder: Any, views: list[Any]
    ) -> None:
        self.read, self.working, self.plain, self.width, self.builder = read, working, plain, width, builder
        self.slots, self.code, room, self.values, self.offset, self.limit, self.weights, *results = views
        address = builder.add(builder.ptrtoint(room.data, INT), INT(SLOT_BYTES - 1))
        self.room = builder.and_(address, INT(-SLOT_BYTES))
        self.zero = Lanes(builder, self._port(Input, results[0], working).vector(None))
        self._put(INT(ZERO), self.zero)
        self._put(INT(UNKNOWN), self.zero.like(math.nan))
        length = builder.extract_value(results[0].shape, 0)
        first = self._port(Input, results[0], working).first_index(length)
        with vectors(builder, first, length, width) as self.span:
            self._solve(*results)

    def _solve(self, unknowns: Any, scatter: Any = None) -> None:
        b, top = self.builder, self._stage()
        below = top < self._load(self.limit, self.working)
        with b.if_else(b.icmp_signed("==", b.extract_value(self.weights.strides, 0), INT(0))) as (same, own):
            with same:
                self._run(self._shared_weight)
            with own:
                self._run(partial(self._load, self.weights, self.working))
        # Every value goes into the first unknown, if only times zero. So that shows one that is not finite.
        size = abs(self._get(self._code(INT(0))))
        one = where(below & (size < math.inf), self.zero.like(1), math.nan)

        def store(i: ir.Value, j: ir.Value, _: object) -> list[Lanes]:
            slot = self._code(b.add(b.mul(i, columns), j))
            self._store(unknowns, self._get(slot) * one, i, j)
            return []

        rows, columns = map(INT, UNKNOWNS.shape)
        self._over(rows, columns, [], store)
        if scatter is not None:
            gain, floor = (self._load(self.weights, self.working, INT(k)) for k in range(2))
            found = maximum(sqrt(self._squares(one / size)) * gain, floor)
            self._store(scatter, where(found < math.inf, found, math.nan))

    def _stage(self) -> Lanes:
        """Put the values less their offsets into their slots. Gives the largest value."""
        b = self.builder

        def one(i: ir.Value, j: ir.Value, state: list[Lanes]) -> list[Lanes]:
            value = self._load(self.values, self.read, i, j)
            slot = b.load(b.inttoptr(self._address(self.slots, 0, i, j), INT.as_pointer()))
            self._put(slot, value if self.plain else value - self._load(self.offset, self.working, i, j))
            return state if self.plain else [maximum(state[0], value)]

        rows, columns = cgutils.unpack_tuple(b, self.slots.shape)
        return self._over(rows, columns, [self.zero.like(-math.inf)], one)[0]

    def _run(self, weight: Callable[[ir.Value], Lanes]) -> None:
        b = self.builder
        begin = b.add(self._code(INT(_RESIDUALS)), INT(_RESIDUALS + 1))
        before, step, after = b.block, b.append_basic_block("step"), b.append_basic_block("ran")
        b.branch(step)
        b.position_at_end(step)
        at = b.phi(INT)
        at.add_incoming(begin, before)
        count, first, *slots = (self._code(b.add(at, INT(k))) for k in range(_HEAD))
        sources = b.add(at, INT(_HEAD))

        def term(k: ir.Value, sums: list[Lanes]) -> list[Lanes]:
            value, column = self._get(self._code(b.add(sources, k))), b.add(first, b.mul(k, INT(ROWS)))
            return [total + weight(b.add(column, INT(row))) * value for row, total in enumerate(sums)]

        sums = self._fold(count, self._starts(slots[:ROWS]), term)
        for slot, total in zip(slots[ROWS:], sums, strict=True):
            self._put(slot, total)
        at.add_incoming(following := b.add(sources, count), b.block)
        b.cbranch(b.icmp_signed("<", following, b.extract_value(self.code.shape, 0)), step, after)
        b.position_at_end(after)

    def _starts(self, slots: list[ir.Value]) -> list[Lanes]:
        """Most sums start at zero, and loading that would take a tenth of their time."""
        b, skipped = self.builder, self.builder.block
        with b.if_then(b.icmp_signed("!=", slots[0], INT(ZERO))):
            loaded, taken = list(map(self._get, slots)), b.block
        nodes = merged(b, [([self.zero.value] * len(slots), skipped), ([x.value for x in loaded], taken)])
        return [Lanes(b, node) for node in nodes]

    def _squares(self, scale: Lanes) -> Lanes:
        """Of the residuals. They are scaled first, or those of weak or strong signals would leave the range."""

        def add(k: ir.Value, state: list[Lanes]) -> list[Lanes]:
            residual = self._get(self._code(self.builder.add(k, INT(_RESIDUALS + 1)))) * scale
            return [state[0] + residual * residual]

        return self._fold(self._code(INT(_RESIDUALS)), [self.zero], add)[0]

    def _over(self, rows: ir.Value, columns: ir.Value, state: list[Lanes], step: Any) -> list[Lanes]:
        return self._fold(rows, state, lambda i, state: self._fold(columns, state, partial(step, i)))

    def _fold(self, count: ir.Value, state: list[Lanes], step: Callable[..., list[Lanes]]) -> list[Lanes]:
        """``state = step(k, state)`` for each k below `count`, which is at least 1."""
        b = self.builder
        before, body, after = b.block, b.append_basic_block("fold"), b.append_basic_block("folded")
        b.branch(body)
        b.position_at_end(body)
        k, *old = nodes = [b.phi(INT), *(b.phi(value.value.type) for value in state)]
        new = [value.value for value in step(k, [Lanes(b, node) for node in old])]
        following = b.add(k, INT(1))
        for node, first, then in zip(
            nodes, [INT(0), *(s.value for s in state)], [following, *new], strict=True
        ):
            node.add_incoming(first, before)
            node.add_incoming(then, b.block)
        b.cbranch(b.icmp_signed("<", following, count), body, after)
        b.position_at_end(after)
        return [Lanes(b, value) for value in new]

    def _code(self, index: ir.Value) -> ir.Value:
        return self.builder.load(self.builder.gep(self.code.data, [index]))

    def _slot(self, slot: ir.Value) -> ir.Value:
        b = self.builder
        address = b.add(self.room, b.mul(slot, INT(self.width * self.working.itemsize)))
        return b.inttoptr(address, self.zero.value.type.as_pointer())

    def _get(self, slot: ir.Value) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._slot(slot)))

    def _put(self, slot: ir.Value, value: Lanes) -> None:
        self.builder.store(value.value, self._slot(slot))

    def _address(self, view: Any, first_axis: int, *index: ir.Value) -> ir.Value:
        b, address = self.builder, self.builder.ptrtoint(view.data, INT)
        for axis, k in enumerate(index, first_axis):
            address = b.add(address, b.mul(k, b.extract_value(view.strides, axis)))
        return address

    def _port(self, kind: type[Any], view: Any, dtype: np.dtype, *index: ir.Value) -> Any:
        component = Component(self._address(view, 1, *index), self.builder.extract_value(view.strides, 0))
        return kind(self.builder, [component], (), dtype, self.width, brief=True)

    def _store(self, view: Any, value: Lanes, *index: ir.Value) -> None:
        port = self._port(Output, view, self.working, *index)
        port.store(*self.span, value.value)
        port.claim_next(self.span[0])

    def _load(self, view: Any, dtype: np.dtype, *index: ir.Value) -> Lanes:
        """One number of each pixel, in the working precision."""
        b, value = self.builder, self._port(Input, view, dtype, *index).load(*self.span)
        if dtype.kind != "f":
            value = (b.uitofp if dtype.kind == "u" else b.sitofp)(value, self.zero.value.type)
        return Lanes(b, value)

    def _shared_weight(self, index: ir.Value) -> Lanes:
        return Lanes(self.builder, self._port(Input, self.weights, self.working, index).shared())
