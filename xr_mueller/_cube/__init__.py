"""Where xarray meets the engine: the one finder, decoder and counter. It knows no operation and no format.

What the file of an operation needs is gathered here.
"""

from xr_mueller._cube.applying import apply
from xr_mueller._cube.declare import AS_INPUT, COMPONENT, MATRIX, MUELLER, SIDES, Input, Output, operation
from xr_mueller._cube.find import DimsOption, Var
from xr_mueller._cube.signatures import Matrices, Out, Outs, gives_array, gives_dataset, gives_same

__all__ = [
    "AS_INPUT", "COMPONENT", "MATRIX", "MUELLER", "SIDES", "DimsOption", "Input", "Matrices", "Out", "Output",
    "Outs", "Var", "apply", "gives_array", "gives_dataset", "gives_same", "operation",
]  # fmt: skip
