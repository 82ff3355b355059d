"""The one loop over pixels, and the numba gufunc around it."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from xr_mueller._lanes.control import Loaded
from xr_mueller._lanes.memory import INT, Component, Input, Output
from xr_mueller._lanes.values import DOUBLE, SINGLE, Lanes, Mask

_ELEMENTS = {"float32": SINGLE, "float64": DOUBLE, "uint8": ir.IntType(8), "bool": ir.IntType(8)}
_FOUR = np.zeros(4, np.uint8)


class Operand(NamedTuple):
    """An input or output of a formula: `arrays` arrays, each with `rank` axes of length 4 after the pixels."""

    dtype: np.dtype
    rank: int = 0
    arrays: int = 1


def register_bytes() -> int:
    """The size of the vectors to compute on, for the processor that numba compiles for."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    # Where registers hold 16 bytes (ARM, old x86), a pair of them hides each other's latency.
    return 64 if "+avx512f" in features else 32


def compile_gufunc(
    formula: Callable[..., Sequence[Sequence[Lanes | Mask]]],
    inputs: Sequence[Operand],
    outputs: Sequence[Operand],
    itemsize: int,
) -> Callable[..., object]:
    """Compile a formula, with as many lanes as a register has room for numbers of `itemsize` bytes.

    The formula takes a flat list of values for each input, and returns one for each output. The result
    takes all input arrays, then all output arrays. Their last pixel axis is a core dimension, the run.
    """
    width = register_bytes() // itemsize

    @intrinsic
    def sweep(typing_context: Any, arrays: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[0])
            views = [
                context.make_array(kind)(context, builder, v) for kind, v in zip(arrays, values, strict=True)
            ]
            _loop(builder, formula, inputs, outputs, views, width)
            return context.get_dummy_value()

        return numba.void(arrays), generate

    sides = [[each for each in side for _ in range(each.arrays)] for side in (inputs, outputs)]
    types = [
        numba.types.Array(numba.from_dtype(each.dtype), 1 + each.rank, "A")
        for each in itertools.chain(*sides)
    ]
    before, after = (",".join(f"(n{',i' * each.rank})" for each in side) for side in sides)
    # A gufunc's body has a fixed number of arguments, and learns the size of i only from an input.
    names = ", ".join(f"a{k}" for k in range(len(types)))
    scope: dict[str, Any] = {"sweep": sweep, "__name__": __name__}
    exec(f"def mueller_kernel(four, {names}): sweep(({names},))", scope)
    signature = numba.void(numba.uint8[:], *types)
    gufunc = numba.guvectorize([signature], f"(i),{before}->{after}", target="cpu")(scope["mueller_kernel"])
    return partial(gufunc.ufunc, _FOUR)


def _loop(
    builder: ir.IRBuilder,
    formula: Callable[..., Sequence[Sequence[Lanes | Mask]]],
    inputs: Sequence[Operand],
    outputs: Sequence[Operand],
    views: list[Any],
    width: int,
) -> None:
    remaining = iter(views)

    def port(kind: type[Any], operand: Operand) -> Any:
        components = [
            c for view in itertools.islice(remaining, operand.arrays) for c in _components(builder, view)
        ]
        return kind(builder, components, _ELEMENTS[operand.dtype.name], operand.dtype.itemsize, width)

    sources = [port(Input, operand) for operand in inputs]
    targets = [port(Output, operand) for operand in outputs]
    length = builder.extract_value(views[0].shape, 0)
    with cgutils.for_range_slice(builder, sources[0].first_index(length), length, INT(width)) as (index, _):
        start = builder.select(builder.icmp_signed("<", index, INT(0)), INT(0), index)
        stop = builder.add(index, INT(width))
        count = builder.sub(builder.select(builder.icmp_signed("<", stop, length), stop, length), start)
        results = formula(*(Loaded(partial(_load, source, start, count)) for source in sources))
        for target, values in zip(targets, results, strict=True):
            target.store(start, count, [_stored(value, target.vector) for value in values])


def _load(source: Input, start: ir.Value, count: ir.Value) -> list[Lanes]:
    return [Lanes(source.builder, value) for value in source.load(start, count)]


def _components(builder: ir.IRBuilder, view: Any) -> list[Component]:
    stride, *inner = cgutils.unpack_tuple(builder, view.strides)
    addresses = [builder.ptrtoint(view.data, INT)]
    for step in inner:
        addresses = [
            builder.add(address, builder.mul(step, INT(k))) for address in addresses for k in range(4)
        ]
    return [Component(address, stride) for address in addresses]


def _stored(value: Lanes | Mask, kind: ir.VectorType) -> ir.Value:
    if isinstance(value, Mask):
        return value.builder.zext(value.value, kind)
    if isinstance(kind.element, ir.IntType):
        return value.builder.fptosi(value.value, kind)
    return Lanes(value.builder, kind(None)).like(value).value
