"""Compiling formulas to vector instructions, and running them on arrays of any strides, with threads.

This package knows no optics. Apart from `_compat`, it is the only one that uses numba and LLVM.

A formula is a plain Python function for one pixel. It runs only while its kernel is compiled. Its arguments are
then `Lanes`, which hold one number for each pixel of a vector register, and whose operators emit one vector
instruction each. This module exports what is needed to write a formula.

kernel       the description of a kernel, and the allocation of its results
runner       runs a kernel on numpy arrays, with threads
runs         views arrays as a few long rows of pixels, the "runs"
lanes        the values, branches and loops of a formula
loop         emits the loop over a run around a formula, and builds a numba gufunc from it
memory       chooses from the strides how to load and store an operand
registers    emits the loads, stores and shuffles for one vector of pixels
cache        keeps compiled kernels on disk
linear       least squares at each pixel: `linear_loop` emits the loop that interprets a `program`
windows      sums over windows of pixels: `window_loops` has the loops, which follow a `window_plan` and use `vectors`

`loop`, `memory`, `registers`, `cache`, `linear_loop`, `window_loops` and `vectors` import numba, so they are imported
only when the first kernel is needed.
"""

from xr_mueller._engine.kernel import KernelProfile
from xr_mueller._engine.lanes import (
    InputLanes,
    Lanes,
    Mask,
    MaskedCopy,
    iterate,
    largest_magnitude,
    maximum,
    minimum,
    skip_if_any,
    sqrt,
    when,
    where,
)

__all__ = [
    "InputLanes",
    "KernelProfile",
    "Lanes",
    "Mask",
    "MaskedCopy",
    "iterate",
    "largest_magnitude",
    "maximum",
    "minimum",
    "skip_if_any",
    "sqrt",
    "when",
    "where",
]
