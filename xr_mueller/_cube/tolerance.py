"""The tolerance, as an input of operations."""

import math
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.declare import MATRIX, Input, Output, register_results
from xr_mueller._cube.kinds import as_number, unmasked
from xr_mueller._errors import MuellerError

DEFAULT_TOL = 1e-6
Tolerance = float | np.ndarray | xr.DataArray


def checked(value: Any, name: str = "tol") -> Any:
    """A number or a numpy array of them, finite and not negative. In an array, NaN stands for no data."""
    if type(value) is float and 0 <= value < math.inf:
        return value
    value = as_number(value, name)
    values = unmasked(float(value) if isinstance(value, Real) and not isinstance(value, bool) else value)
    if values.dtype.kind not in "iuf":
        raise MuellerError(f"{name} is {value!r:.60}. Give a number, or a DataArray of numbers.")
    if values.size and not (values.min() >= 0 and values.max() < math.inf):
        bad = values[(values < 0) | (values == math.inf) | isinstance(value, Real)]
        if bad.size:
            raise MuellerError(
                f"{name} {'holds' if values.ndim else 'is'} {bad.flat[0]}. "
                "It is relative to m00: give finite numbers from 0 up."
            )
    return values if values.ndim else float(values)


def numbers_of(tol: Any) -> Any:
    """Without labels or units; lazy, if it is."""
    return as_number(tol.data if isinstance(tol, xr.DataArray) else tol, "tol")


TOL = Input("tol", dtype="float64", check=checked)
TESTED = (MATRIX, TOL)
"""The inputs of an operation that tests the matrices."""
TOL_VARIABLE = Output("tol", "tolerance on the smallest eigenvalue over m00")
register_results(TOL_VARIABLE)
