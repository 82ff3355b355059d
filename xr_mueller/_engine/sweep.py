"""The numba gufunc around a loop over pixels."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from xr_mueller._engine import reuse
from xr_mueller._engine.kernel import Kernel, Operand
from xr_mueller._engine.loop import Loop
from xr_mueller._engine.memory import register_bytes


def compile_gufunc(kernel: Kernel, inputs: list[Operand], outputs: list[Operand]) -> Any:
    """With an `identity`, which tells the kernel from all others in the package, it is kept on disk."""
    width = register_bytes() // (kernel.pace.lane_bytes or inputs[0].dtype.itemsize)
    loop = partial(Loop, kernel, inputs, outputs, width)
    return gufunc_around(loop, inputs, outputs, kernel.identity and (kernel.identity, width))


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
