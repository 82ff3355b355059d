"""Turn the size of a pixel, as a microscope's file states it, into coordinates."""

import math

import numpy as np
import xarray as xr

from xr_mueller._core.axes import look_up_unit

_MARKER_ATTRS = {"comment": "from the size of a pixel"}


def make_position_coord(dim: str, count: int, size: float, unit: str, origin: float = 0) -> xr.Variable:
    """Return the centres of `count` pixels, of which the first is at `origin`."""
    if not (size and math.isfinite(size + origin)):
        raise ValueError(f"the size of its pixels is {size}")
    attrs = {"units": look_up_unit(unit) or unit, **_MARKER_ATTRS}
    return xr.Variable((dim,), origin + size * np.arange(count), attrs)


def is_position_coord(variable: xr.Variable) -> bool:
    """Return True for a result of `make_position_coord`."""
    return all(str(variable.attrs.get(key)) == value for key, value in _MARKER_ATTRS.items())
