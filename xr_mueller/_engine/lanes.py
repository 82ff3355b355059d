"""Numbers and truth values, one for each pixel in a vector register."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

from llvmlite import ir

# ---
# Numbers and truth values, one for each pixel in a vector register.


SINGLE, DOUBLE = ir.FloatType(), ir.DoubleType()


class _Vector:
    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value

    def __bool__(self) -> bool:
        raise TypeError("Lanes differ from pixel to pixel: use where() or when() in place of `if`.")

    def _vector_of(self, element: ir.Type) -> ir.VectorType:
        return ir.VectorType(element, self.value.type.count)


class Mask(_Vector):
    """A truth value for each pixel."""

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.and_(self.value, other.value))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.builder, self.builder.or_(self.value, other.value))

    def __invert__(self) -> Mask:
        return Mask(self.builder, self.builder.not_(self.value))

    def never(self) -> Mask:
        """False in every lane."""
        return Mask(self.builder, self.value.type(None))

    def bits(self) -> ir.Value:
        """As one integer, with the first lane in its lowest bit."""
        return self.builder.bitcast(self.value, ir.IntType(self.value.type.count))

    def any(self) -> ir.Value:
        bits = self.bits()
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))


class Lanes(_Vector):
    """A floating-point number for each pixel.

    Arithmetic is IEEE 754, so NaN fails every comparison. A product that is added to something becomes a
    fused multiply-add here and not at the optimiser's whim, so that all layouts round alike. The integers
    0 and 1 are structural: multiplying by them or adding them writes no instruction.
    """

    def __init__(
        self, builder: ir.IRBuilder, value: ir.Value, factors: tuple[Lanes, Lanes] | None = None
    ) -> None:
        super().__init__(builder, value)
        self._factors = factors

    @property
    def single(self) -> bool:
        return bool(self.value.type.element == SINGLE)

    @property
    def epsilon(self) -> float:
        """The distance from 1 to the next number."""
        return 2.0**-23 if self.single else 2.0**-52

    def like(self, other: Lanes | float) -> Lanes:
        """`other` in the precision of this value."""
        kind = self.value.type
        if not isinstance(other, Lanes):
            return Lanes(self.builder, kind([float(other)] * kind.count))
        if other.single == self.single:
            return other
        convert = self.builder.fptrunc if self.single else self.builder.fpext
        return Lanes(self.builder, convert(other.value, kind))

    def first(self) -> Lanes:
        """The first lane alone."""
        pick = ir.VectorType(ir.IntType(32), 1)([0])
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, pick))

    def to_float64(self) -> Lanes:
        """This value in double precision."""
        return Lanes(self.builder, self._vector_of(DOUBLE)(None)).like(self)

    def narrow(self) -> Lanes:
        """This value in single precision."""
        return Lanes(self.builder, self._vector_of(SINGLE)(None)).like(self)

    def __add__(self, other: Lanes | float) -> Lanes:
        if _is(other, 0):
            return self
        other = self._operand(other)
        if other._factors:
            return self._call("fmuladd", *other._factors, self)
        if self._factors:
            return self._call("fmuladd", *self._factors, other)
        return Lanes(self.builder, self.builder.fadd(self.value, other.value))

    def __mul__(self, other: Lanes | float) -> Any:
        if _is(other, 0) or _is(other, 1):
            return self if other else 0
        other = self._operand(other)
        return Lanes(self.builder, self.builder.fmul(self.value, other.value), (self, other))

    def __truediv__(self, other: Lanes | float) -> Lanes:
        if not isinstance(other, Lanes):
            return self * (1 / other)
        return Lanes(self.builder, self.builder.fdiv(self.value, other.value))

    def __neg__(self) -> Lanes:
        factors = self._factors and (
            Lanes(self.builder, self.builder.fneg(self._factors[0].value)),
            self._factors[1],
        )
        return Lanes(self.builder, self.builder.fneg(self.value), factors)

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self + -other

    def __rsub__(self, other: float) -> Lanes:
        return -self + other

    def __rtruediv__(self, other: float) -> Lanes:
        return self.like(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def __pow__(self, exponent: int) -> Lanes:
        return self if exponent == 1 else self ** (exponent // 2) * self ** (exponent - exponent // 2)

    def __abs__(self) -> Lanes:
        return self._call("fabs", self)

    def __lt__(self, other: Lanes | float) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Lanes | float) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Lanes | float) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Lanes | float) -> Mask:
        return self._compare(">=", other)

    def binade(self) -> Lanes:
        """The power of two at or below the magnitude. Scaling by it rounds nothing."""
        bits, (field, least) = (
            self._bits(),
            (0xFF << 23, 2.0**-126) if self.single else (0x7FF << 52, 2.0**-1022),
        )
        power = self.builder.and_(bits, bits.type([field] * bits.type.count))
        return maximum(Lanes(self.builder, self.builder.bitcast(power, self.value.type)), least)

    def exponent(self) -> Lanes:
        """The base-two logarithm of a positive double, rounded down."""
        bits = self._bits()
        field = self.builder.lshr(bits, bits.type([52] * bits.type.count))
        # Few processors convert 64-bit integers in vectors.
        field = self.builder.trunc(field, self._vector_of(ir.IntType(32)))
        return Lanes(self.builder, self.builder.sitofp(field, self.value.type)) - 1023

    def _bits(self) -> ir.Value:
        return self.builder.bitcast(self.value, self._vector_of(ir.IntType(32 if self.single else 64)))

    def _operand(self, other: Lanes | float) -> Lanes:
        # Two precisions never meet silently: LLVM refuses them.
        return other if isinstance(other, Lanes) else self.like(other)

    def _compare(self, relation: str, other: Lanes | float) -> Mask:
        return Mask(self.builder, self.builder.fcmp_ordered(relation, self.value, self._operand(other).value))

    def _call(self, intrinsic: str, *arguments: Lanes) -> Lanes:
        kind = self.value.type
        name = f"llvm.{intrinsic}.v{kind.count}f{32 if self.single else 64}"
        return Lanes(self.builder, call(self.builder, name, kind, [each.value for each in arguments]))


def _is(value: object, integer: int) -> bool:
    return isinstance(value, int) and value == integer


def call(builder: ir.IRBuilder, name: str, result: ir.Type, arguments: list[ir.Value]) -> ir.Value:
    """Call one of LLVM's portable intrinsics."""
    function = builder.module.globals.get(name)
    if function is None:
        function = ir.Function(builder.module, ir.FunctionType(result, [a.type for a in arguments]), name)
    return builder.call(function, arguments)


def where(condition: Mask, yes: Any, no: Any) -> Any:
    """Choose lane by lane, between two masks, two numbers (one may be a constant) or two lists of them."""
    if isinstance(yes, list | tuple):
        return [where(condition, a, b) for a, b in zip(yes, no, strict=True)]
    model = yes if isinstance(yes, _Vector) else no
    if isinstance(model, Lanes):
        yes, no = model._operand(yes), model._operand(no)
    return type(model)(condition.builder, condition.builder.select(condition.value, yes.value, no.value))


def sqrt(x: Lanes) -> Lanes:
    return x._call("sqrt", x)


def maximum(x: Lanes, *others: Lanes | float) -> Lanes:
    """The largest value. A NaN in first place is kept; one elsewhere is passed over."""
    return reduce(lambda a, b: where(a < b, b, a), others, x)


def minimum(x: Lanes, *others: Lanes | float) -> Lanes:
    """The smallest value. A NaN in first place is kept; one elsewhere is passed over."""
    return reduce(lambda a, b: where(a > b, b, a), others, x)


def largest_magnitude(values: Iterable[Lanes]) -> Lanes:
    """The largest absolute value, or NaN if there is one: read as integers, NaNs lie above infinity."""
    first, *rest = (abs(value) for value in values)
    builder, top = first.builder, first._bits()
    for value in rest:
        bits = value._bits()
        top = builder.select(builder.icmp_signed(">", bits, top), bits, top)
    return Lanes(builder, builder.bitcast(top, first.value.type))


# ---
# Branches and loops across lanes. A pixel's result never depends on its neighbours in the register.


class Loaded(list[Lanes]):
    """An input of a formula, which can be read more than once.

    `memory` has the values. `postpone` takes note of pixels for a second pass, and is None in that pass.
    """

    def __init__(self, builder: ir.IRBuilder, memory: Any, postpone: Callable[[Mask], None] | None) -> None:
        self._builder, self.memory, self._postpone = builder, memory, postpone
        super().__init__(self._read(False))

    def reload(self) -> Loaded:
        """The same values, read anew. A rare branch asks for these, so as not to keep registers from the rest."""
        self.forget()
        return Loaded(self._builder, self.memory, self._postpone)

    def forget(self) -> None:
        """Without this, LLVM would keep the values that it has read, in place of reading them again."""
        if self._postpone:  # In the second pass, it would only keep code alive whose result is known.
            stay_in_order(self._builder)

    def single(self) -> list[Lanes]:
        """The values read anew as float32, for less than it takes to round them one by one."""
        return self._read(True)

    def blanked(self, condition: Mask) -> Blanked:
        """A result that takes their place: a copy, with NaN where the condition holds."""
        return Blanked(self, condition)

    def defer_lanes(self, condition: Mask, compute: Callable[[], Any], otherwise: Any) -> Any:
        """``where(condition, compute(), otherwise)`` for work that is long, rare and in float64. Once in a formula.

        The pixels that need it are gathered until they fill a register. The formula then runs again on them alone,
        and its results replace the first.
        """
        if not self._postpone:
            return compute()
        self._postpone(condition)
        return otherwise

    def _read(self, single: bool) -> list[Lanes]:
        return [Lanes(self._builder, value) for value in self.memory.read(single)]


class Blanked(NamedTuple):
    given: Loaded
    condition: Mask


def when(condition: Mask, compute: Callable[[], Any], otherwise: Any) -> Any:
    """``where(condition, compute(), otherwise)``, which skips `compute` if no lane needs it."""
    if not isinstance(otherwise, list):
        return when(condition, lambda: [compute()], [otherwise])[0]
    return _branch(condition.any(), False, lambda: where(condition, compute(), otherwise), otherwise)


def unless(rare: Mask, compute: Callable[[], list[Any]], otherwise: list[Any]) -> list[Any]:
    """`otherwise` in all lanes if any is `rare`. So this is only for a choice that no result depends on."""
    return _branch(rare.builder.not_(rare.any()), True, compute, otherwise)


def _branch(condition: ir.Value, likely: bool, compute: Callable[[], Any], otherwise: list[Any]) -> list[Any]:
    builder = otherwise[0].builder
    skipped = builder.block
    with builder.if_then(condition, likely=likely):
        chosen = compute()
        taken = builder.block
    arrivals = [
        ([each.value for each in values], block) for values, block in ((otherwise, skipped), (chosen, taken))
    ]
    return [
        type(each)(builder, node) for each, node in zip(otherwise, merged(builder, arrivals), strict=True)
    ]


def stay_in_order(builder: ir.IRBuilder) -> None:
    """LLVM moves no access to memory across this. It costs no instruction."""
    builder.fence("acquire", "singlethread")


def merged(builder: ir.IRBuilder, arrivals: Sequence[tuple[Sequence[ir.Value], ir.Block]]) -> list[ir.Value]:
    """At the start of a block: the values of whichever block it was reached from."""
    nodes = [builder.phi(value.type) for value in arrivals[0][0]]
    for values, block in arrivals:
        for node, value in zip(nodes, values, strict=True):
            node.add_incoming(value, block)
    return nodes


def iterate(
    step: Callable[[list[Lanes]], list[Any]],
    state: list[Any],
    unfinished: Callable[[list[Lanes]], Mask],
    most: int,
) -> list[Lanes]:
    """Apply `step` to each lane while it is unfinished, `most` times at the most.

    All but the first value of a state may be constants.
    """
    builder, model = state[0].builder, state[0]
    before = builder.block
    head, body, after = (builder.append_basic_block(name) for name in ("test", "step", "finished"))
    builder.branch(head)

    builder.position_at_end(head)
    count, *nodes = merged(builder, [([ir.IntType(32)(0), *(model.like(x).value for x in state)], before)])
    state = [Lanes(builder, node) for node in nodes]
    active = unfinished(state)
    builder.cbranch(
        builder.and_(active.any(), builder.icmp_signed("<", count, count.type(most))), body, after
    )

    builder.position_at_end(body)
    for old, new in zip(state, where(active, step(state), state), strict=True):
        old.value.add_incoming(new.value, builder.block)
    count.add_incoming(builder.add(count, count.type(1)), builder.block)
    builder.branch(head)

    builder.position_at_end(after)
    return state
