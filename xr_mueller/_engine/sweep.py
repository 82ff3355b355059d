"""The one loop over pixels, and the numba gufunc around it."""

import itertools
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
    """An input or output of a formula: `arrays` arrays, each with that `shape` after the pixels."""

    dtype: np.dtype
    shape: tuple[int, ...] = ()
    arrays: int = 1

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

    The result takes all input arrays, then all output arrays. Their last pixel axis is a core dimension,
    the run. With an `identity`, which tells the formula from all others in the package, it is kept on disk.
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

    sides = [[part for each in side for part in each.reals() * each.arrays] for side in (inputs, outputs)]
    operands = list(itertools.chain(*sides))
    types = [numba.types.Array(numba.from_dtype(each.dtype), 1 + len(each.shape), "A") for each in operands]
    before, after = (",".join(_core("n", *each.shape) for each in side) for side in sides)
    # A gufunc's body has a fixed number of arguments, and it learns the size of an axis only from an input.
    sizes = sorted({1, *(size for each in operands for size in each.shape)})
    names = ", ".join(f"a{k}" for k in range(len(types)))
    signature = numba.void(numba.types.Array(numba.uint8, len(sizes), "A"), *types)
    guvectorize = partial(numba.guvectorize, [signature], f"{_core(*sizes)},{before}->{after}", target="cpu")
    facts = identity and (identity, inputs, outputs, width)
    made = reuse.compiled(guvectorize, f"(sizes, {names}): sweep(({names},))", {"sweep": sweep}, facts)
    return partial(made.ufunc, np.zeros(sizes, np.uint8))


def _core(*sizes: int | str) -> str:
    return f"({','.join(f'i{size}' for size in sizes)})"


def _loop(
    builder: Any, formula: Any, inputs: list[Operand], outputs: list[Operand], views: list[Any], width: int
) -> None:
    remaining = iter(views)

    def port(kind: type[Any], operand: Operand) -> Any:
        own = itertools.islice(remaining, operand.arrays)
        components = [c for view in own for c in _components(builder, view, operand.shape)]
        return kind(builder, components, operand.shape, operand.dtype, width)

    sources = [port(Input, operand) for operand in inputs]
    targets = [[port(Output, part) for part in operand.reals()] for operand in outputs]
    length = builder.extract_value(views[0].shape, 0)
    with cgutils.for_range_slice(builder, sources[0].first_index(length), length, INT(width)) as (index, _):
        start = builder.select(builder.icmp_signed("<", index, INT(0)), INT(0), index)
        stop = builder.add(index, INT(width))
        count = builder.sub(builder.select(builder.icmp_signed("<", stop, length), stop, length), start)
        loaded = [Loaded(partial(_load, source, start, count)) for source in sources]
        given = [x if each.shape or each.arrays > 1 else x[0] for x, each in zip(loaded, inputs, strict=True)]
        for parts, result in zip(targets, formula(*given), strict=True):
            for target, values in zip(parts, result if len(parts) > 1 else [result], strict=True):
                values = [values] if isinstance(values, Lanes | Mask) else values
                target.store(start, count, [_stored(value, target.vector) for value in values])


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
