"""The attributes that speak of packed values, and are wrong for the values that these stand for."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

RANGES = ("valid_range", "valid_min", "valid_max")

_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def unpacked_attrs(variable: xr.Variable) -> dict[Hashable, Any]:
    """The attributes for its values once they are stored unpacked. A range in packed units would mask them."""
    packed = any(key in variable.encoding for key in _PACKING)
    return {key: value for key, value in variable.attrs.items() if not (packed and key in RANGES)}
