"""The values, branches and loops that a formula is written with.

A lane is the place of one pixel in a vector register. The operators and functions here compute nothing: they emit
LLVM instructions that work on all lanes at once. The result for a pixel must never depend on the other lanes,
because it would then depend on the chunks of the array.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

from llvmlite import ir

IR_FLOAT32 = ir.FloatType()
IR_FLOAT64 = ir.DoubleType()
IR_INT32 = ir.IntType(32)

_Selectable: TypeAlias = "Lanes | Mask | float | Sequence[_Selectable]"


class _LaneValue:
    """An LLVM vector, with the builder that emits the instructions on it."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    def __bool__(self) -> bool:
        raise TypeError("Lanes differ from pixel to pixel: use where() or when() in place of `if`.")

    def _vector_type(self, element: ir.Type) -> ir.VectorType:
        """Return the type of a vector with as many lanes as this one, and with another type of element."""
        return ir.VectorType(element, self.value.type.count)


class Mask(_LaneValue):
    """A truth value for each pixel. Combine masks with ``&``, ``|`` and ``~``."""

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.and_(self.value, other.value))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.or_(self.value, other.value))

    def __invert__(self) -> Mask:
        return Mask(self.builder, self.builder.not_(self.value))

    def all_false(self) -> Mask:
        """Return a mask with as many lanes, which is False in all of them."""
        return Mask(self.builder, self.value.type(None))

    def to_bits(self) -> ir.Value:
        """Return the mask as one integer, with the first lane in the lowest bit."""
        return self.builder.bitcast(self.value, ir.IntType(self.value.type.count))

    def any(self) -> ir.Value:
        """Return one truth value for a branch: whether any lane is True."""
        bits = self.to_bits()
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))


class Lanes(_LaneValue):
    """A floating-point number for each pixel.

    - Arithmetic follows IEEE 754, so NaN fails every comparison.
    - A product that is added to something becomes a fused multiply-add. That is decided here and not by LLVM's
      optimiser, so that all memory layouts round alike.
    - Adding the integer 0, or multiplying by the integer 0 or 1, emits no instruction. So the zeros and ones of a
      constant matrix cost nothing.
    - float32 and float64 are never mixed silently: LLVM refuses the instruction. Convert with `like`.
    """

    def __init__(
        self, builder: ir.IRBuilder, value: ir.Value, factors: tuple[Lanes, Lanes] | None = None
    ) -> None:
        super().__init__(builder, value)
        self._factors = factors  # of a product, which a later addition fuses

    @property
    def is_float32(self) -> bool:
        """Whether the numbers are float32. Otherwise they are float64."""
        return bool(self.value.type.element == IR_FLOAT32)

    @property
    def epsilon(self) -> float:
        """The machine epsilon: the distance from 1 to the next number in this precision."""
        return 2.0**-23 if self.is_float32 else 2.0**-52

    def like(self, other: Lanes | float) -> Lanes:
        """Return `other`, which may be a constant, as lanes in the precision of this value."""
        vector_type = self.value.type
        if not isinstance(other, Lanes):
            return Lanes(self.builder, vector_type([float(other)] * vector_type.count))
        if other.is_float32 == self.is_float32:
            return other
        convert = self.builder.fptrunc if self.is_float32 else self.builder.fpext
        return Lanes(self.builder, convert(other.value, vector_type))

    def to_float32(self) -> Lanes:
        return Lanes(self.builder, self._vector_type(IR_FLOAT32)(None)).like(self)

    def to_float64(self) -> Lanes:
        return Lanes(self.builder, self._vector_type(IR_FLOAT64)(None)).like(self)

    def first_lane(self) -> Lanes:
        """Return a vector that has only the first lane."""
        indices = ir.VectorType(IR_INT32, 1)([0])
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, indices))

    def floor_power_of_two(self) -> Lanes:
        """Return the largest power of two that does not exceed the magnitude. Scaling by it is exact.

        Zero and subnormal numbers give the smallest normal number.
        """
        exponent_mask = 0xFF << 23 if self.is_float32 else 0x7FF << 52
        smallest_normal = 2.0**-126 if self.is_float32 else 2.0**-1022
        bits = self._view_as_integers()
        power = self.builder.and_(bits, bits.type([exponent_mask] * bits.type.count))
        return maximum(Lanes(self.builder, self.builder.bitcast(power, self.value.type)), smallest_normal)

    def floor_log2(self) -> Lanes:
        """Return the base-two logarithm, rounded down. The value must be a positive float64."""
        bits = self._view_as_integers()
        biased_exponent = self.builder.lshr(bits, bits.type([52] * bits.type.count))
        # Few processors can convert vectors of 64-bit integers to floats.
        biased_exponent = self.builder.trunc(biased_exponent, self._vector_type(IR_INT32))
        return Lanes(self.builder, self.builder.sitofp(biased_exponent, self.value.type)) - 1023

    def __add__(self, other: Lanes | float) -> Lanes:
        if _is_integer_constant(other, 0):
            return self
        other = self._as_operand(other)
        if other._factors:
            return self._call_float_intrinsic("fmuladd", *other._factors, self)
        if self._factors:
            return self._call_float_intrinsic("fmuladd", *self._factors, other)
        return Lanes(self.builder, self.builder.fadd(self.value, other.value))

    def __mul__(self, other: Lanes | float) -> Any:
        """Return the product as lanes, or the integer 0 if `other` is the integer 0."""
        if _is_integer_constant(other, 0):
            return 0
        if _is_integer_constant(other, 1):
            return self
        other = self._as_operand(other)
        return Lanes(self.builder, self.builder.fmul(self.value, other.value), (self, other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Lanes:
        factors = None
        if self._factors:  # -(a b) = (-a) b, so that subtracting a product is fused too
            first, second = self._factors
            factors = Lanes(self.builder, self.builder.fneg(first.value)), second
        return Lanes(self.builder, self.builder.fneg(self.value), factors)

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self + -other

    def __rsub__(self, other: float) -> Lanes:
        return -self + other

    def __truediv__(self, other: Lanes | float) -> Lanes:
        if not isinstance(other, Lanes):
            return self * (1 / other)
        return Lanes(self.builder, self.builder.fdiv(self.value, other.value))

    def __rtruediv__(self, other: float) -> Lanes:
        return self.like(other) / self

    def __pow__(self, exponent: int) -> Lanes:
        """Return the power by multiplication. The exponent must be at least 1."""
        if exponent == 1:
            return self
        half = exponent // 2
        return self**half * self ** (exponent - half)

    def __abs__(self) -> Lanes:
        return self._call_float_intrinsic("fabs", self)

    def __lt__(self, other: Lanes | float) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Lanes | float) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Lanes | float) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Lanes | float) -> Mask:
        return self._compare(">=", other)

    def _compare(self, relation: str, other: Lanes | float) -> Mask:
        other = self._as_operand(other)
        return Mask(self.builder, self.builder.fcmp_ordered(relation, self.value, other.value))

    def _as_operand(self, other: Lanes | float) -> Lanes:
        """Return a constant as lanes in the precision of this value. Lanes keep their own precision."""
        return other if isinstance(other, Lanes) else self.like(other)

    def _view_as_integers(self) -> ir.Value:
        return self.builder.bitcast(self.value, self._vector_type(ir.IntType(32 if self.is_float32 else 64)))

    def _call_float_intrinsic(self, operation: str, *arguments: Lanes) -> Lanes:
        vector_type = self.value.type
        name = f"llvm.{operation}.v{vector_type.count}f{32 if self.is_float32 else 64}"
        values = [argument.value for argument in arguments]
        return Lanes(self.builder, call_intrinsic(self.builder, name, vector_type, values))


class ReadablePixels(Protocol):
    """The memory of one vector of pixels. `registers` has the implementations."""

    def read(self, *, as_float32: bool = False) -> list[ir.Value]:
        """Emit the loads, and return a vector for each component."""


class InputLanes(list[Lanes]):
    """The components of an input of a formula: a list of lanes that can also be read again from memory.

    `pixels` is the memory of the components. `record_deferred` records the lanes of a mask for the second pass
    of `defer_lanes`. In the second pass itself, it is None.
    """

    def __init__(
        self, builder: ir.IRBuilder, pixels: ReadablePixels, record_deferred: Callable[[Mask], None] | None
    ) -> None:
        self.pixels = pixels
        self._builder = builder
        self._record_deferred = record_deferred
        super().__init__(Lanes(builder, value) for value in pixels.read())

    def reload(self) -> InputLanes:
        """Return the same values, read again from memory.

        Use this in a rare branch. The values then need not stay in registers that the common path needs.
        """
        self.force_new_loads()
        return InputLanes(self._builder, self.pixels, self._record_deferred)

    def read_float32(self) -> list[Lanes]:
        """Return the values read again as float32, which is faster than rounding them one by one."""
        return [Lanes(self._builder, value) for value in self.pixels.read(as_float32=True)]

    def force_new_loads(self) -> None:
        """Stop LLVM from reusing the values that it has loaded so far, in place of the loads that follow."""
        # In the second pass, the barrier would only keep code alive whose result is known already.
        if self._record_deferred is not None:
            emit_compiler_barrier(self._builder)

    def masked_copy(self, condition: Mask) -> MaskedCopy:
        """Return this input as a result, with NaN where `condition` holds. It is copied without any shuffle."""
        return MaskedCopy(self, condition)

    def defer_lanes(self, condition: Mask, compute: Callable[[], object], otherwise: object) -> Any:
        """Return ``where(condition, compute(), otherwise)``, for work that is long, rare and in float64.

        The first pass returns `otherwise`, and records the pixels for which `condition` holds. When they fill a
        register, a second pass runs the whole formula on them alone. That pass returns ``compute()``, and its
        results overwrite those of the first pass.

        A formula may call this once, and only if its `KernelProfile` is heavy.
        """
        if self._record_deferred is None:
            return compute()
        self._record_deferred(condition)
        return otherwise


class MaskedCopy(NamedTuple):
    """A result of a formula that is a copy of an input, with NaN for some pixels."""

    source: InputLanes
    condition: Mask  # True for the pixels that become NaN


def sqrt(x: Lanes) -> Lanes:
    return x._call_float_intrinsic("sqrt", x)


def maximum(x: Lanes, *others: Lanes | float) -> Lanes:
    """Return the largest value in each lane. A NaN in `x` is kept, and a NaN in `others` is ignored."""
    for other in others:
        x = where(x < other, other, x)
    return x


def minimum(x: Lanes, *others: Lanes | float) -> Lanes:
    """Return the smallest value in each lane. A NaN in `x` is kept, and a NaN in `others` is ignored."""
    for other in others:
        x = where(x > other, other, x)
    return x


def largest_magnitude(values: Iterable[Lanes]) -> Lanes:
    """Return the largest absolute value in each lane, or NaN if any value is NaN."""
    first, *rest = (abs(value) for value in values)
    builder = first.builder
    # Compare the bits as integers, in which order NaN lies above infinity.
    largest = first._view_as_integers()
    for value in rest:
        bits = value._view_as_integers()
        largest = builder.select(builder.icmp_signed(">", bits, largest), bits, largest)
    return Lanes(builder, builder.bitcast(largest, first.value.type))


def where(condition: Mask, yes: _Selectable, no: _Selectable) -> Any:
    """Return `yes` in the lanes where `condition` holds, and `no` in the others.

    The choice is between two masks, two numbers (of which one may be a constant), or two lists of such values.
    """
    if isinstance(yes, Sequence) and isinstance(no, Sequence):
        return [where(condition, a, b) for a, b in zip(yes, no, strict=True)]
    if isinstance(yes, Lanes) and not isinstance(no, Mask | Sequence):
        no = yes._as_operand(no)
    elif isinstance(no, Lanes) and not isinstance(yes, Mask | Sequence):
        yes = no._as_operand(yes)
    elif not (isinstance(yes, Mask) and isinstance(no, Mask)):
        raise TypeError(
            f"where() cannot choose between {type(yes).__name__} and {type(no).__name__}. "
            "Give two masks, two lists, or two numbers of which at least one is Lanes."
        )
    return type(yes)(condition.builder, condition.builder.select(condition.value, yes.value, no.value))


def when(condition: Mask, compute: Callable[[], _Selectable], otherwise: Lanes | Mask | list[Any]) -> Any:
    """Return ``where(condition, compute(), otherwise)``, and skip the work of `compute` if no lane needs it."""
    if not isinstance(otherwise, list):
        return when(condition, lambda: [compute()], [otherwise])[0]
    return _emit_branch(
        condition.any(), lambda: where(condition, compute(), otherwise), otherwise, likely=False
    )


def skip_if_any(rare: Mask, compute: Callable[[], list[Any]], otherwise: list[Any]) -> list[Any]:
    """Return ``compute()``, but return `otherwise` in all lanes if `rare` holds in any lane.

    One pixel thus decides for the others. So use this only to choose between two ways to the same final result.
    """
    return _emit_branch(rare.builder.not_(rare.any()), compute, otherwise, likely=True)


def iterate(
    step: Callable[[list[Lanes]], list[Any]],
    state: list[Any],
    is_unfinished: Callable[[list[Lanes]], Mask],
    max_steps: int,
) -> list[Lanes]:
    """Repeat ``state = step(state)`` in each lane while ``is_unfinished(state)``, and return the final state.

    The loop ends after `max_steps` steps at the latest. A lane that has finished keeps its state while the others go
    on. The first value of the initial `state` must be lanes, and the other values may be constants.
    """
    first = state[0]
    builder = first.builder
    entry_block = builder.block
    test_block = builder.append_basic_block("test")
    step_block = builder.append_basic_block("step")
    exit_block = builder.append_basic_block("finished")
    builder.branch(test_block)

    builder.position_at_end(test_block)
    initial_values = [first.like(value).value for value in state]
    step_count, *nodes = emit_phi_nodes(builder, [([IR_INT32(0), *initial_values], entry_block)])
    state = [Lanes(builder, node) for node in nodes]
    active = is_unfinished(state)
    keep_going = builder.and_(active.any(), builder.icmp_signed("<", step_count, IR_INT32(max_steps)))
    builder.cbranch(keep_going, step_block, exit_block)

    builder.position_at_end(step_block)
    new_state = where(active, step(state), state)
    for node, new in zip(nodes, new_state, strict=True):
        node.add_incoming(new.value, builder.block)
    step_count.add_incoming(builder.add(step_count, IR_INT32(1)), builder.block)
    builder.branch(test_block)

    builder.position_at_end(exit_block)
    return state


def call_intrinsic(
    builder: ir.IRBuilder, name: str, result_type: ir.Type, arguments: list[ir.Value]
) -> ir.Value:
    """Emit a call of one of LLVM's portable intrinsics, and declare the intrinsic on its first use."""
    function = builder.module.globals.get(name)
    if function is None:
        function_type = ir.FunctionType(result_type, [argument.type for argument in arguments])
        function = ir.Function(builder.module, function_type, name)
    return builder.call(function, arguments)


def emit_compiler_barrier(builder: ir.IRBuilder) -> None:
    """Stop LLVM from moving any memory access across this point. The barrier costs no machine instruction."""
    builder.fence("acquire", "singlethread")


def emit_phi_nodes(
    builder: ir.IRBuilder, incoming: Sequence[tuple[Sequence[ir.Value], ir.Block]]
) -> list[ir.Value]:
    """At the start of a block, return the values of whichever block control came from.

    `incoming` has a list of values for each of those blocks, paired with the block.
    """
    first_values, _ = incoming[0]
    nodes = [builder.phi(value.type) for value in first_values]
    for values, block in incoming:
        for node, value in zip(nodes, values, strict=True):
            node.add_incoming(value, block)
    return nodes


def _emit_branch(
    condition: ir.Value, compute: Callable[[], list[Any]], otherwise: list[Any], *, likely: bool
) -> list[Any]:
    """Emit ``compute() if condition else otherwise``, for a `condition` that is one truth value for all lanes."""
    builder = otherwise[0].builder
    block_if_skipped = builder.block
    with builder.if_then(condition, likely=likely):
        computed = compute()
        block_if_taken = builder.block
    incoming = [
        ([item.value for item in otherwise], block_if_skipped),
        ([item.value for item in computed], block_if_taken),
    ]
    nodes = emit_phi_nodes(builder, incoming)
    return [type(item)(builder, node) for item, node in zip(otherwise, nodes, strict=True)]


def _is_integer_constant(value: object, constant: int) -> bool:
    return isinstance(value, int) and value == constant
