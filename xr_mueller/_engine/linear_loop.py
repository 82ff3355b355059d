"""Emitting the loop that interprets a `Program` on vectors of pixels. `program` describes its code."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from xr_mueller._compat.numba import ArrayStruct, unpack_tuple
from xr_mueller._engine.kernel import Operand
from xr_mueller._engine.lanes import Lanes, emit_phi_nodes, maximum, sqrt, where
from xr_mueller._engine.loop import build_gufunc, for_each_vector
from xr_mueller._engine.memory import Component, InputAccess, OutputAccess, register_bytes
from xr_mueller._engine.program import (
    FLOOR_INDEX,
    GAIN_INDEX,
    MAX_SLOT_BYTES,
    NAN_SLOT,
    RESIDUAL_COUNT_INDEX,
    ROWS_PER_STEP,
    STEP_HEADER_LENGTH,
    UNKNOWNS_SHAPE,
    ZERO_SLOT,
)
from xr_mueller._engine.registers import INT64, to_pointer

# With four registers, each weight is used four times, and eight sums hide each other's latency.
_REGISTERS_PER_VECTOR = 4


class _FitArrays(NamedTuple):
    """The arguments of the gufunc. `linear` describes those that have pixels."""

    value_slots: ArrayStruct  # the slot of each value
    code: ArrayStruct  # of the program
    scratch: ArrayStruct  # the memory for all slots
    values: ArrayStruct
    offset: ArrayStruct
    limit: ArrayStruct
    weights: ArrayStruct
    unknowns: ArrayStruct
    scatter: ArrayStruct | None = None


def compile_fit(
    value_dtype: np.dtype, working: np.dtype, *, with_offset_and_limit: bool, with_scatter: bool
) -> Callable[..., object]:
    """Return a gufunc that interprets any program, and whose arguments are the fields of `_FitArrays`.

    Unless `with_offset_and_limit` is set, the gufunc assumes an offset of zero and an infinite limit.
    """
    inputs = [
        Operand(np.dtype(np.int64), ("p", "q"), per_pixel=False),  # value_slots
        Operand(np.dtype(np.int64), ("c",), per_pixel=False),  # code
        Operand(np.dtype(np.uint8), ("s",), per_pixel=False),  # scratch
        Operand(value_dtype, ("p", "q")),  # values
        Operand(working, ("p", "q")),  # offset
        Operand(working),  # limit
        Operand(working, ("k",)),  # weights
    ]
    outputs = [Operand(working, UNKNOWNS_SHAPE)]
    if with_scatter:
        outputs.append(Operand(working))
    width = _REGISTERS_PER_VECTOR * register_bytes() // working.itemsize

    def emit_loop(builder: ir.IRBuilder, arrays: list[ArrayStruct]) -> None:
        loop = _FitLoop(
            builder,
            _FitArrays(*arrays),
            value_dtype,
            working,
            width,
            with_offset_and_limit=with_offset_and_limit,
        )
        loop.emit()

    return build_gufunc(emit_loop, inputs, outputs, ("fit", with_offset_and_limit, width))


class _FitLoop:
    """Emits the loop over one run of pixels, which interprets the program once for each vector of `width` pixels."""

    # The first pixel of the current vector, and the number of its pixels. `emit` sets them.
    start: ir.Value
    count: ir.Value

    def __init__(
        self,
        builder: ir.IRBuilder,
        arrays: _FitArrays,
        value_dtype: np.dtype,
        working: np.dtype,
        width: int,
        *,
        with_offset_and_limit: bool,
    ) -> None:
        """Emit the code before the loop, which aligns the slots and fills the two constant ones."""
        self.builder = builder
        self.arrays = arrays
        self.value_dtype = value_dtype
        self.working = working
        self.width = width
        self.with_offset_and_limit = with_offset_and_limit

        rounded_up = builder.add(builder.ptrtoint(arrays.scratch.data, INT64), INT64(MAX_SLOT_BYTES - 1))
        self.first_slot_address = builder.and_(rounded_up, INT64(-MAX_SLOT_BYTES))
        self.zero = Lanes(builder, self._input_access(arrays.unknowns, working).vector_type(None))
        self._store_slot(INT64(ZERO_SLOT), self.zero)
        self._store_slot(INT64(NAN_SLOT), self.zero.like(math.nan))

    def emit(self) -> None:
        """Emit the loop. Its vectors are aligned with the plane of the first unknown."""
        run_length = self.builder.extract_value(self.arrays.unknowns.shape, 0)
        first = self._input_access(self.arrays.unknowns, self.working).aligned_loop_start(run_length)
        with for_each_vector(self.builder, first, run_length, self.width) as (self.start, self.count):
            self._emit_fit()

    def _emit_fit(self) -> None:
        """Emit the code for one vector: load the values, run the steps, and store the results."""
        b = self.builder
        arrays = self.arrays
        largest_value = self._load_values_into_slots()
        is_below_limit = largest_value < self._load_pixels(arrays.limit, self.working)

        weights_are_shared = b.icmp_signed("==", b.extract_value(arrays.weights.strides, 0), INT64(0))
        with b.if_else(weights_are_shared) as (if_shared, if_per_pixel):
            with if_shared:
                self._emit_steps(self._load_shared_weight)
            with if_per_pixel:
                self._emit_steps(partial(self._load_pixels, arrays.weights, self.working))

        # Every value enters the first unknown, if only with a weight of zero. So the first unknown is finite only
        # if all values are.
        magnitude = abs(self._load_slot(self._load_code(INT64(0))))
        one_or_nan = where(is_below_limit & (magnitude < math.inf), self.zero.like(1), math.nan)
        self._store_unknowns(one_or_nan)
        if arrays.scatter is not None:
            gain = self._load_pixels(arrays.weights, self.working, INT64(GAIN_INDEX))
            floor = self._load_pixels(arrays.weights, self.working, INT64(FLOOR_INDEX))
            scatter = maximum(sqrt(self._sum_residual_squares(one_or_nan / magnitude)) * gain, floor)
            self._store_pixels(arrays.scatter, where(scatter < math.inf, scatter, math.nan))

    def _load_values_into_slots(self) -> Lanes:
        """Store each value minus its offset in its slot. Return the largest value, or −∞ if there is no limit."""
        b = self.builder
        arrays = self.arrays

        def load_value(i: ir.Value, j: ir.Value, state: list[Lanes]) -> list[Lanes]:
            value = self._load_pixels(arrays.values, self.value_dtype, i, j)
            slot = b.load(to_pointer(b, self._address(arrays.value_slots, i, j, first_axis=0), INT64))
            if not self.with_offset_and_limit:
                self._store_slot(slot, value)
                return state
            self._store_slot(slot, value - self._load_pixels(arrays.offset, self.working, i, j))
            return [maximum(state[0], value)]

        rows, columns = unpack_tuple(b, arrays.value_slots.shape)
        (largest,) = self._fold_2d(rows, columns, [self.zero.like(-math.inf)], load_value)
        return largest

    def _emit_steps(self, load_weight: Callable[[ir.Value], Lanes]) -> None:
        """Emit the loop over the steps of the program. `load_weight` takes the index of a weight."""
        b = self.builder
        residual_count = self._load_code(INT64(RESIDUAL_COUNT_INDEX))
        first_step = b.add(residual_count, INT64(RESIDUAL_COUNT_INDEX + 1))
        entry_block = b.block
        step_block = b.append_basic_block("step")
        exit_block = b.append_basic_block("ran")
        b.branch(step_block)

        b.position_at_end(step_block)
        position = b.phi(INT64)  # of the current step in the code
        position.add_incoming(first_step, entry_block)
        next_position = self._emit_step(position, load_weight)
        position.add_incoming(next_position, b.block)
        has_more = b.icmp_signed("<", next_position, b.extract_value(self.arrays.code.shape, 0))
        b.cbranch(has_more, step_block, exit_block)
        b.position_at_end(exit_block)

    def _emit_step(self, position: ir.Value, load_weight: Callable[[ir.Value], Lanes]) -> ir.Value:
        """Emit the code that runs the step at `position` in the code, and return the position of the next step."""
        b = self.builder
        header = [self._load_code(b.add(position, INT64(k))) for k in range(STEP_HEADER_LENGTH)]
        column_count, first_weight, *slots = header
        start_slots, target_slots = slots[:ROWS_PER_STEP], slots[ROWS_PER_STEP:]
        vector_position = b.add(position, INT64(STEP_HEADER_LENGTH))

        def add_column(k: ir.Value, sums: list[Lanes]) -> list[Lanes]:
            value = self._load_slot(self._load_code(b.add(vector_position, k)))
            column = b.add(first_weight, b.mul(k, INT64(ROWS_PER_STEP)))
            return [total + load_weight(b.add(column, INT64(row))) * value for row, total in enumerate(sums)]

        sums = self._fold(column_count, self._load_initial_sums(start_slots), add_column)
        for slot, total in zip(target_slots, sums, strict=True):
            self._store_slot(slot, total)
        return b.add(vector_position, column_count)

    def _load_initial_sums(self, slots: list[ir.Value]) -> list[Lanes]:
        """Return the values at which the sums of a step start.

        Most sums start at zero. A branch skips those loads, which would take a tenth of the time of a step.
        """
        b = self.builder
        block_if_skipped = b.block
        with b.if_then(b.icmp_signed("!=", slots[0], INT64(ZERO_SLOT))):
            values = [self._load_slot(slot).value for slot in slots]
            block_if_taken = b.block
        zeros = [self.zero.value] * len(slots)
        nodes = emit_phi_nodes(b, [(zeros, block_if_skipped), (values, block_if_taken)])
        return [Lanes(b, node) for node in nodes]

    def _store_unknowns(self, factor: Lanes) -> None:
        """Copy the unknowns from their slots to the output, multiplied by `factor`."""
        b = self.builder
        rows, columns = map(INT64, UNKNOWNS_SHAPE)

        def store_unknown(i: ir.Value, j: ir.Value, state: list[Lanes]) -> list[Lanes]:
            slot = self._load_code(b.add(b.mul(i, columns), j))
            self._store_pixels(self.arrays.unknowns, self._load_slot(slot) * factor, i, j)
            return state

        self._fold_2d(rows, columns, [], store_unknown)

    def _sum_residual_squares(self, scale: Lanes) -> Lanes:
        """Return Σ (residual · scale)². Without the scale, weak or strong signals would underflow or overflow."""

        def add_square(k: ir.Value, state: list[Lanes]) -> list[Lanes]:
            slot = self._load_code(self.builder.add(k, INT64(RESIDUAL_COUNT_INDEX + 1)))
            residual = self._load_slot(slot) * scale
            return [state[0] + residual * residual]

        (total,) = self._fold(self._load_code(INT64(RESIDUAL_COUNT_INDEX)), [self.zero], add_square)
        return total

    def _fold(
        self, count: ir.Value, state: list[Lanes], step: Callable[[ir.Value, list[Lanes]], list[Lanes]]
    ) -> list[Lanes]:
        """Emit ``for k in range(count): state = step(k, state)``, and return the state. `count` is at least 1."""
        b = self.builder
        entry_block = b.block
        body_block = b.append_basic_block("fold")
        exit_block = b.append_basic_block("folded")
        b.branch(body_block)

        b.position_at_end(body_block)
        k, *nodes = emit_phi_nodes(b, [([INT64(0), *(item.value for item in state)], entry_block)])
        new_state = step(k, [Lanes(b, node) for node in nodes])
        next_k = b.add(k, INT64(1))
        k.add_incoming(next_k, b.block)
        for node, new in zip(nodes, new_state, strict=True):
            node.add_incoming(new.value, b.block)
        b.cbranch(b.icmp_signed("<", next_k, count), body_block, exit_block)

        b.position_at_end(exit_block)
        return [Lanes(b, new.value) for new in new_state]

    def _fold_2d(
        self,
        rows: ir.Value,
        columns: ir.Value,
        state: list[Lanes],
        step: Callable[[ir.Value, ir.Value, list[Lanes]], list[Lanes]],
    ) -> list[Lanes]:
        """Emit ``state = step(i, j, state)`` for each row i and column j, and return the state."""

        def fold_row(i: ir.Value, state: list[Lanes]) -> list[Lanes]:
            return self._fold(columns, state, partial(step, i))

        return self._fold(rows, state, fold_row)

    def _load_code(self, index: ir.Value) -> ir.Value:
        return self.builder.load(self.builder.gep(self.arrays.code.data, [index]))

    def _load_slot(self, slot: ir.Value) -> Lanes:
        return Lanes(self.builder, self.builder.load(self._slot_pointer(slot)))

    def _store_slot(self, slot: ir.Value, value: Lanes) -> None:
        self.builder.store(value.value, self._slot_pointer(slot))

    def _slot_pointer(self, slot: ir.Value) -> ir.Value:
        b = self.builder
        address = b.add(self.first_slot_address, b.mul(slot, INT64(self.width * self.working.itemsize)))
        return to_pointer(b, address, self.zero.value.type)

    def _load_pixels(self, array: ArrayStruct, dtype: np.dtype, *core_index: ir.Value) -> Lanes:
        """Return one component of the current pixels from an array of that `dtype`, in the working dtype."""
        b = self.builder
        vector = self._input_access(array, dtype, *core_index).load_scalars(self.start, self.count)
        if dtype.kind != "f":
            convert = b.uitofp if dtype.kind == "u" else b.sitofp
            vector = convert(vector, self.zero.value.type)
        return Lanes(b, vector)

    def _load_shared_weight(self, index: ir.Value) -> Lanes:
        return Lanes(self.builder, self._input_access(self.arrays.weights, self.working, index).load_shared())

    def _store_pixels(self, array: ArrayStruct, value: Lanes, *core_index: ir.Value) -> None:
        """Write one component of the current pixels."""
        component = self._locate_component(array, *core_index)
        access = OutputAccess(self.builder, [component], (), self.working, self.width, compact=True)
        access.store_scalars(self.start, self.count, value.value)
        access.prefetch_next_vector(self.start)

    def _input_access(self, array: ArrayStruct, dtype: np.dtype, *core_index: ir.Value) -> InputAccess:
        component = self._locate_component(array, *core_index)
        return InputAccess(self.builder, [component], (), dtype, self.width, compact=True)

    def _locate_component(self, array: ArrayStruct, *core_index: ir.Value) -> Component:
        address = self._address(array, *core_index, first_axis=1)  # axis 0 is the run
        return Component(address, self.builder.extract_value(array.strides, 0))

    def _address(self, array: ArrayStruct, *index: ir.Value, first_axis: int) -> ir.Value:
        """Return the address of an element. `index` starts at `first_axis`, and is zero along the other axes."""
        b = self.builder
        address = b.ptrtoint(array.data, INT64)
        for axis, k in enumerate(index, first_axis):
            address = b.add(address, b.mul(k, b.extract_value(array.strides, axis)))
        return address
