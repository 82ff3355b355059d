"""Which stored numbers are packed or missing, and what they stand for: in a store, a lab's file or memory."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.dimensions import may_be_matrix
from xr_mueller._cube.unread import Key, lazily
from xr_mueller._cube.validity import RANGES, Validity, in_stored_type
from xr_mueller._errors import MuellerError

# Each attribute with the value at which it changes nothing.
_PACKING: dict[str, Any] = {"scale_factor": 1, "add_offset": 0, "_Unsigned": None}
_FILLS = {"_FillValue": math.nan, "missing_value": math.nan}
CODING = _PACKING | _FILLS
MEANING = (*CODING, *RANGES, "units", "calendar")
"""All the attributes that say what a stored number stands for."""

FORMAT_ATTR = "xr_mueller_format"
"""Marks a store that `filter_store` wrote. A range in it is that of its source, and a repair may exceed it."""

# What a reader may say in the encoding of a variable.
COMPULSORY_FILL = "xr_mueller_compulsory_fill"
"""Its format, or the usual writer, gives every array a _FillValue: 0, unless one was chosen."""
UNWRITTEN = "xr_mueller_unwritten"
"""The number that its format gives for what was never written."""
CALIBRATION = "xr_mueller_calibration"
"""The coefficients of a polynomial in the stored number, the constant first. Each broadcasts against the array."""

NETCDF_FLOAT_FILL = 9.969209968386869e36
_SIFTED = "xr_mueller_sifted"  # in the encoding: its ranges and its unwritten values have been dealt with

# The attributes of the CF conventions that name other variables. In some, "word:" labels the name that follows.
LABELLED_REFERENCES = ("cell_measures", "formula_terms")
REFERENCES = (
    *LABELLED_REFERENCES, "coordinates", "grid_mapping", "bounds", "climatology", "ancillary_variables",
    "geometry", "node_coordinates", "node_count", "part_node_count", "interior_ring",
)  # fmt: skip


def decode(
    raw: xr.Dataset, *, conventions: bool = False, measured: Iterable[Hashable] | None = None
) -> xr.Dataset:
    """Values as they are meant, still lazy. With the CF `conventions`, also times, text and coordinates.

    Ranges and unwritten values count only in the `measured` variables, which by default are all data variables.
    """
    ranged = FORMAT_ATTR not in raw.attrs
    sifted = {
        name: _sifted(raw.variables[name], ranged)
        for name in (raw.data_vars if measured is None else measured)
    }
    if changed := {name: new for name, new in sifted.items() if new is not raw.variables[name]}:
        raw = raw.assign(changed)
    if not conventions:
        if not any(map(_is_coded, raw.variables.values())):
            return raw
        return xr.decode_cf(raw, decode_times=False, decode_coords=False, decode_timedelta=False)
    try:
        return xr.decode_cf(raw)
    except (ValueError, OverflowError):
        # Units such as "seconds since start" name no date. Those times stay numbers.
        return xr.decode_cf(raw, decode_times=False)


def with_labels(raw: xr.Dataset) -> xr.Dataset:
    """Only what it takes to find the matrix: coordinates told from variables, and text from characters."""
    return xr.decode_cf(raw.copy(), mask_and_scale=False, decode_times=False, decode_timedelta=False)


def decoded(variable: xr.Variable, attrs: Any = ()) -> xr.Variable:
    """`decode` for one variable of a Dataset with these `attrs`, whoever has opened or made it.

    Its range counts only while it is as it came from a file: arithmetic keeps attributes, and drops the encoding.
    """
    encoding, ranged = variable.encoding, FORMAT_ATTR not in attrs
    try:
        if _is_coded(variable):
            return decode(xr.Dataset({"m": variable}, attrs={} if ranged else attrs)).variables["m"]
        if not is_from_file(variable) or _SIFTED in encoding or not _PACKING.keys().isdisjoint(encoding):
            return variable
        if "source" in encoding and "_FillValue" not in encoding and variable.dtype in ("f4", "f8"):
            variable = variable.copy(deep=False)
            variable.encoding[UNWRITTEN] = variable.dtype.type(NETCDF_FLOAT_FILL)  # which xarray lets through
        return _sifted(variable, ranged)
    except (TypeError, ValueError) as error:
        raise MuellerError(
            f"Cannot unpack the matrix by its attributes: {error} Correct or remove them."
        ) from error


def is_from_file(variable: xr.Variable) -> bool:
    return "dtype" in variable.encoding or _SIFTED in variable.encoding


def marks_unwritten(value: Any) -> bool:
    """Whether the `UNWRITTEN` value tells. One that an element of a normalized matrix can have is taken as that."""
    return isinstance(value, int | float | np.integer | np.floating) and 1 < abs(float(value)) < math.inf


def _is_coded(variable: xr.Variable) -> bool:
    attrs = variable.attrs
    return bool(attrs) and any(
        str(attrs[k]) not in (str(v), f"{v}.0") for k, v in CODING.items() if k in attrs
    )


def _sifted(variable: xr.Variable, ranged: bool) -> xr.Variable:
    """The variable in a form that xarray decodes right: each missing value is NaN, or equals a fill value."""
    stored, attrs, encoding = variable.dtype, dict(variable.attrs), dict(variable.encoding)
    unwritten, calibration = encoding.pop(UNWRITTEN, None), encoding.pop(CALIBRATION, None)
    told = unwritten is not None or calibration is not None or not attrs.keys().isdisjoint((*_FILLS, *RANGES))
    if not told or stored.kind not in ("iuf" if calibration is None else "iufc"):
        return variable
    for key in _FILLS.keys() & attrs.keys():
        if (numbers := in_stored_type(attrs.pop(key), stored)).size:
            attrs[key] = numbers[0] if numbers.size == 1 else numbers
    if "_FillValue" in attrs or not marks_unwritten(unwritten):
        unwritten = None
    packed = not _PACKING.keys().isdisjoint(attrs)
    packing = tuple(
        float(np.ravel(attrs.get(key, _PACKING[key]))[0]) for key in ("scale_factor", "add_offset")
    )
    unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    meant = np.dtype(f"u{stored.itemsize}") if unsigned else stored
    validity = Validity.of(attrs if ranged else {}, meant, None if packing == (1, 0) else packing, unwritten)  # type: ignore[arg-type]
    new = variable.to_base_variable().copy(deep=False)
    if calibration is not None:
        fills = [fill for key in _FILLS if key in attrs for fill in np.ravel(attrs.pop(key))]
        new.data = lazily(_Calibrated(variable, calibration, fills))
    elif validity and (blank := _blank(attrs, stored, validity, packed)) is not None:
        sieve = _Sieve(variable, validity, blank)
        if blank.dtype.kind != "f":
            attrs[
                "_FillValue" if "missing_value" not in attrs or "_FillValue" in attrs else "missing_value"
            ] = blank
        elif stored.kind != "f":
            encoding.pop("dtype", None)
        new.data = lazily(sieve) if variable.chunks is None else sieve.over(variable.data)
    new.attrs, new.encoding = attrs, encoding | {_SIFTED: True}
    return new


def _blank(attrs: dict[Any, Any], stored: np.dtype, validity: Validity, packed: bool) -> Any:
    """What takes the place of an invalid number: NaN, or for integers that xarray will decode, an invalid one."""
    native = stored.newbyteorder("=")
    fills = [fill for key in _FILLS for fill in np.ravel(attrs.get(key, []))]
    if stored.kind == "f" or not (packed or fills):
        return native.type(np.nan) if stored.kind == "f" else np.float64(np.nan)
    limits = np.iinfo(native)
    usable = [int(fill) for fill in fills if limits.min <= fill <= limits.max and fill == int(fill)]
    others = np.array([validity.unwritten or 0, limits.min, limits.max, 0, limits.min and -1], native)
    return next(map(native.type, [*usable, *others[validity.absent(others)]]), None)


class _Sieve:
    """A variable with `blank` in place of its invalid numbers."""

    def __init__(self, variable: xr.Variable, validity: Validity, blank: Any) -> None:
        self.variable, self.validity, self.blank = variable, validity, blank
        self.shape, self.dtype = variable.shape, blank.dtype

    def __getitem__(self, key: Key) -> np.ndarray:
        return _blanked(self.variable[key].values, self.validity, self.blank)

    def over(self, chunked: Any) -> Any:
        return chunked.map_blocks(_blanked, self.validity, self.blank, dtype=self.dtype)


def _blanked(values: np.ndarray, validity: Validity, blank: Any) -> np.ndarray:
    absent = validity.absent(values)
    return (np.where(absent, blank, values) if absent.any() else values).astype(blank.dtype, copy=False)


class _Calibrated:
    """A variable under a `CALIBRATION`, with NaN for its `fills`. It is as precise as a lab file's plain values."""

    def __init__(self, variable: xr.Variable, coefficients: Any, fills: list[Any]) -> None:
        self.variable, self.coefficients, self.fills = variable, coefficients, fills
        self.shape, self.dtype = variable.shape, np.result_type(variable.dtype, np.float32)

    def __getitem__(self, key: Key) -> np.ndarray:
        stored = self.variable[key].values
        values: Any = np.zeros(stored.shape)
        with np.errstate(all="ignore"):
            for coefficient in reversed(self.coefficients):
                values = values * stored + np.broadcast_to(coefficient, self.shape)[key]
            return np.where(np.isin(stored, self.fills), np.nan, values).astype(self.dtype)


def drop_compulsory_fills(raw: xr.Dataset, measured: Iterable[Hashable] = ()) -> None:
    """Remove those that mark nothing as missing. A zero in a matrix or on an axis is a number."""
    for name, variable in raw.variables.items():
        if variable.encoding.pop(COMPULSORY_FILL, False) and "_FillValue" in variable.attrs:
            kind = variable.dtype.kind
            packed = CALIBRATION in variable.encoding or not _PACKING.keys().isdisjoint(variable.attrs)
            numbers = kind == "c" or name in (*raw.dims, *measured) or may_be_matrix(name, variable.sizes)
            if kind in "bmM" or (numbers and not packed and variable.attrs["_FillValue"] == 0):
                del variable.attrs["_FillValue"]


def unpacked_attrs(variable: xr.Variable) -> dict[Hashable, Any]:
    """The attributes for its values once they are stored unpacked. A range in packed units would mask them."""
    packed = any(key in variable.encoding for key in _PACKING)
    return {key: value for key, value in variable.attrs.items() if not (packed and key in RANGES)}
