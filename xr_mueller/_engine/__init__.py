"""Formulas on vector registers, over any strides and threads. It knows no optics, and it alone knows LLVM.

A formula is a plain Python function. It runs once, when its kernel is compiled, on `Lanes` values
whose operators write down one vector instruction each. `sweep` puts a loop over pixels around those
instructions; it is imported late, because it imports numba. `runner` applies the result to numpy arrays.
"""

from xr_mueller._engine.control import Loaded, iterate, when
from xr_mueller._engine.kernel import Pace
from xr_mueller._engine.lanes import Lanes, Mask, largest_magnitude, maximum, minimum, sqrt, where

__all__ = [
    "Lanes", "Loaded", "Mask", "Pace", "iterate", "largest_magnitude", "maximum", "minimum", "sqrt", "when", "where",
]  # fmt: skip
