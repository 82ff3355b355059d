"""Formulas on vector registers, over any strides and threads. It knows no optics, and it alone knows LLVM.

A formula is a plain Python function. It runs once, when its kernel is compiled, on `Lanes` values
whose operators write down one vector instruction each. `loop` puts a loop over pixels around those
instructions, and `sweep` a gufunc; they are imported late, because they import numba.
`runner` applies the result to numpy arrays.
"""

from xr_mueller._engine.kernel import KernelProfile
from xr_mueller._engine.lanes import (
    Blanked,
    Lanes,
    Loaded,
    Mask,
    iterate,
    largest_magnitude,
    maximum,
    minimum,
    sqrt,
    unless,
    when,
    where,
)

__all__ = [
    "Blanked",
    "KernelProfile",
    "Lanes",
    "Loaded",
    "Mask",
    "iterate",
    "largest_magnitude",
    "maximum",
    "minimum",
    "sqrt",
    "unless",
    "when",
    "where",
]  # fmt: skip
