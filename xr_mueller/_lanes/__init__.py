"""Several pixels in one vector register. This is the only layer that knows LLVM.

A formula is a plain Python function. It runs once, when its kernel is compiled, on `Lanes` values
whose operators write down one vector instruction each. `sweep.compile_gufunc` puts a loop over pixels
around those instructions; it is not imported here because it imports numba.
"""

from xr_mueller._lanes.control import Loaded, iterate, when
from xr_mueller._lanes.values import Lanes, Mask, largest_magnitude, maximum, minimum, sqrt, where

__all__ = [
    "Lanes",
    "Loaded",
    "Mask",
    "iterate",
    "largest_magnitude",
    "maximum",
    "minimum",
    "sqrt",
    "when",
    "where",
]
