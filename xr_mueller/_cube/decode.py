"""Which stored numbers are packed or missing, and what they stand for: in a store, a lab's file or memory."""

import math
from collections.abc import Hashable
from typing import Any

import xarray as xr

from xr_mueller._cube.dimensions import may_be_matrix
from xr_mueller._errors import MuellerError

# Each attribute with the value at which it changes nothing.
_PACKING = {"scale_factor": 1, "add_offset": 0, "_Unsigned": None}
CODING = _PACKING | {"_FillValue": math.nan, "missing_value": math.nan}
RANGES = ("valid_range", "valid_min", "valid_max")
MEANING = (*CODING, "units", "calendar")
"""All the attributes that say what a stored number stands for."""

COMPULSORY_FILL = "xr_mueller_compulsory_fill"
"""Marks in its encoding a variable whose format gives every array a _FillValue: 0, unless one was chosen."""

# The attributes of the CF conventions that name other variables. In some, "word:" labels the name that follows.
LABELLED_REFERENCES = ("cell_measures", "formula_terms")
REFERENCES = (
    *LABELLED_REFERENCES, "coordinates", "grid_mapping", "bounds", "climatology", "ancillary_variables",
    "geometry", "node_coordinates", "node_count", "part_node_count", "interior_ring",
)  # fmt: skip


def decode(raw: xr.Dataset, *, conventions: bool = False) -> xr.Dataset:
    """Values as they are meant, still lazy. With the CF `conventions`, also times, text and coordinates."""
    if not conventions:
        if not any(map(_is_coded, raw.variables.values())):
            return raw
        return xr.decode_cf(raw, decode_times=False, decode_coords=False, decode_timedelta=False)
    try:
        return xr.decode_cf(raw)
    except (ValueError, OverflowError):
        # Units such as "seconds since start" name no date. Those times stay numbers.
        return xr.decode_cf(raw, decode_times=False)


def decoded(variable: xr.Variable) -> xr.Variable:
    """`decode` for one variable. If it was opened without decoding, its fill value is still a number."""
    try:
        return decode(xr.Dataset({"m": variable})).variables["m"] if _is_coded(variable) else variable
    except (TypeError, ValueError) as error:
        raise MuellerError(
            f"Cannot unpack the matrix by its attributes: {error} Correct or remove them."
        ) from error


def _is_coded(variable: xr.Variable) -> bool:
    attrs = variable.attrs
    return bool(attrs) and any(
        str(attrs[k]) not in (str(v), f"{v}.0") for k, v in CODING.items() if k in attrs
    )


def drop_compulsory_fills(raw: xr.Dataset) -> None:
    """Remove those that mark nothing as missing. A zero in a matrix or on an axis is a number."""
    for name, variable in raw.variables.items():
        if variable.encoding.pop(COMPULSORY_FILL, False) and "_FillValue" in variable.attrs:
            kind, packed = variable.dtype.kind, not _PACKING.keys().isdisjoint(variable.attrs)
            numbers = kind == "c" or name in raw.dims or may_be_matrix(name, variable.sizes)
            if kind in "bmM" or (numbers and not packed and variable.attrs["_FillValue"] == 0):
                del variable.attrs["_FillValue"]


def unpacked_attrs(variable: xr.Variable) -> dict[Hashable, Any]:
    """The attributes for its values once they are stored unpacked. A range in packed units would mask them."""
    packed = any(key in variable.encoding for key in _PACKING)
    return {key: value for key, value in variable.attrs.items() if not (packed and key in RANGES)}
