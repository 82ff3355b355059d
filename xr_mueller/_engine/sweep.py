"""The one loop over pixels, and the numba gufunc around it."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from xr_mueller._engine import reuse
from xr_mueller._engine.control import Loaded
from xr_mueller._engine.lanes import Lanes, Mask
from xr_mueller._engine.memory import INT, Component, Input, Output


class Operand(NamedTuple):
    """An input or output of a formula: `arrays` arrays, each with that `shape` after the pixels.

    A letter in the shape stands for a size that is known only at the call.
    """

    dtype: np.dtype
    shape: tuple[Any, ...] = ()
    arrays: int = 1
    per_pixel: bool = True

    def axes(self) -> tuple[int | str, ...]:
        return ("n", *self.shape) if self.per_pixel else self.shape

    def reals(self) -> list["Operand"]:
        """Complex numbers are written as two real arrays."""
        return [self._replace(dtype=np.finfo(self.dtype).dtype)] * 2 if self.dtype.kind == "c" else [self]


def register_bytes() -> int:
    """The size of the vectors to compute on."""
    # Where registers hold 16 bytes (ARM, old x86), a pair of them hides each other's latency.
    return 64 if "+avx512f" in reuse.processor()[2].split(",") else 32


def compile_gufunc(
    formula: Any, inputs: list[Operand], outputs: list[Operand], itemsize: int, identity: str | None
) -> Any:
    """Compile a formula, with as many lanes as a register has room for numbers of `itemsize` bytes.

    With an `identity`, which tells the formula from all others in the package, it is kept on disk.
    """
    width = register_bytes() // itemsize
    loop = partial(_loop, formula, inputs, outputs, width)
    return gufunc_around(loop, inputs, outputs, identity and (identity, width))


def gufunc_around(
    loop: Callable[[Any, list[Any]], object], inputs: list[Operand], outputs: list[Operand], identity: object
) -> Any:
    """`loop` writes the instructions, given a builder and a view of each array.

    The result takes all input arrays, then all output arrays. Their last pixel axis is a core dimension, the run.
    """

    @intrinsic
    def sweep(typing_context: Any, arrays: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[0])
            views = [
                context.make_array(kind)(context, builder, v) for kind, v in zip(arrays, values, strict=True)
            ]
            loop(builder, views)
            return context.get_dummy_value()

        return numba.void(arrays), generate

    sides = [[part for each in side for part in each.reals() * each.arrays] for side in (inputs, outputs)]
    operands = list(itertools.chain(*sides))
    types = [numba.types.Array(numba.from_dtype(each.dtype), len(each.axes()), "A") for each in operands]
    before, after = (",".join(_core(*each.axes()) for each in side) for side in sides)
    # A gufunc's body has a fixed number of arguments, and it learns the size of an axis only from an input.
    sizes = sorted({1, *(size for each in operands for size in each.shape if isinstance(size, int))})
    names = ", ".join(f"a{k}" for k in range(len(types)))
    signature = numba.void(numba.types.Array(numba.uint8, len(sizes), "A"), *types)
    guvectorize = partial(numba.guvectorize, [signature], f"{_core(*sizes)},{before}->{after}", target="cpu")
    facts = identity and (identity, inputs, outputs)
    made = reuse.compiled(guvectorize, f"(sizes, {names}): sweep(({names},))", {"sweep": sweep}, facts)
    # Lanes that hold NaN, or whose result is thrown away, raise the processor's flags.
    return np.errstate(all="ignore")(partial(made.ufunc, np.zeros(sizes, np.uint8)))


def _core(*sizes: int | str) -> str:
    return f"({','.join(f'i{size}' for size in sizes)})"


def _loop(
    formula: Any, inputs: list[Operand], outputs: list[Operand], width: int, builder: Any, views: list[Any]
) -> None:
    remaining = iter(views)

    def port(kind: type[Any], operand: Operand) -> Any:
        own = itertools.islice(remaining, operand.arrays)
        components = [c for view in own for c in _components(builder, view, operand.shape)]
        return kind(builder, components, operand.shape, operand.dtype, width)

    sources = [port(Input, operand) for operand in inputs]
    targets = [[port(Output, part) for part in operand.reals()] for operand in outputs]
    with vectors(sources[0], views[0]) as (start, count):
        loaded = [Loaded(partial(_load, source, start, count)) for source in sources]
        given = [x if each.shape or each.arrays > 1 else x[0] for x, each in zip(loaded, inputs, strict=True)]
        for parts, result in zip(targets, formula(*given), strict=True):
            for target, values in zip(parts, result if len(parts) > 1 else [result], strict=True):
                values = [values] if isinstance(values, Lanes | Mask) else values
                target.store(start, count, [_stored(value, target.vector) for value in values])


@contextmanager
def vectors(leader: Input, view: Any) -> Iterator[tuple[ir.Value, ir.Value]]:
    """A loop over the run of a view. Gives the first pixel of each vector, and how many it has."""
    builder, width = leader.builder, INT(leader.width)
    length = builder.extract_value(view.shape, 0)
    with cgutils.for_range_slice(builder, leader.first_index(length), length, width) as (index, _):
        start = builder.select(builder.icmp_signed("<", index, INT(0)), INT(0), index)
        stop = builder.add(index, width)
        yield start, builder.sub(builder.select(builder.icmp_signed("<", stop, length), stop, length), start)


def _load(source: Input, start: ir.Value, count: ir.Value) -> list[Lanes]:
    return [Lanes(source.builder, value) for value in source.load(start, count)]


def _components(builder: ir.IRBuilder, view: Any, shape: tuple[int, ...]) -> list[Component]:
    stride, *inner = cgutils.unpack_tuple(builder, view.strides)
    addresses = [builder.ptrtoint(view.data, INT)]
    for step, size in zip(inner, shape, strict=True):
        addresses = [
            builder.add(address, builder.mul(step, INT(k))) for address in addresses for k in range(size)
        ]
    return [Component(address, stride) for address in addresses]


def _stored(value: Lanes | Mask, kind: ir.VectorType) -> ir.Value:
    if isinstance(value, Mask):
        return value.builder.zext(value.value, kind)
    if isinstance(kind.element, ir.IntType):
        return value.builder.fptosi(value.value, kind)
    return Lanes(value.builder, kind(None)).like(value).value
