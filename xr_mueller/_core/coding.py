"""Which stored numbers are packed or missing, and what they stand for: in a store, a lab's file or memory."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key, as_lazy_array
from xr_mueller._core.matrix_dims import may_be_matrix
from xr_mueller._errors import MuellerError

# ---
# Stored numbers that are no measurement, though no fill value says so: out of range, or never written.


RANGES = ("valid_range", "valid_min", "valid_max")
_FEWEST_STEPS = 100  # a packing has more; a plain range in whole numbers, such as -2 to 2, rarely does


def in_stored_type(value: Any, dtype: np.dtype) -> np.ndarray:
    """The numbers of an attribute, also if it is text. For floats, rounded as the stored ones were.

    >>> in_stored_type("-9999.9", np.dtype("f4")) == np.float32(-9999.9), in_stored_type("none", np.dtype("f4")).size
    (array([ True]), 0)
    """
    numbers = _numbers(value)
    with np.errstate(over="ignore"):
        return numbers.astype(dtype.newbyteorder("=")) if dtype.kind == "f" else numbers


def _numbers(value: Any) -> np.ndarray:
    numbers = np.ravel(value)
    if numbers.dtype.kind in "iuf":
        return numbers
    try:
        return np.array(" ".join(numbers.astype(str)).strip("[]{}() ").replace(",", " ").split(), float)
    except ValueError:
        return np.empty(0)


@dataclass(frozen=True)
class Validity:
    """Valid are the numbers from `low` to `high`, but for `unwritten`. They are compared as `dtype`."""

    dtype: np.dtype
    low: Any
    high: Any
    unwritten: Any

    @classmethod
    def of(
        cls, attrs: Mapping[Any, Any], dtype: np.dtype, packing: tuple[Any, Any] | None, unwritten: Any
    ) -> "Validity | None":
        """None if all are valid. `packing` is the scale and the offset, if the numbers have them."""
        given = [*_numbers(attrs.get("valid_range", []))]
        if len(given) != 2:
            given = [next(iter(_numbers(attrs.get(key, []))), None) for key in RANGES[1:]]
        stated = [bound for bound in given if bound is not None]
        whole = all(bound.dtype.kind in "iu" for bound in stated)
        if dtype.kind == "f" and whole and any(b.itemsize < 4 or abs(int(b)) > _FEWEST_STEPS for b in stated):
            given = stated = []  # left over from the integers in which the values were once packed
        if not stated and unwritten is None:
            return None
        low, high = -math.inf, math.inf
        if stated:
            low, high = (
                end if x is None else _bound(x, dtype) for x, end in zip(given, (low, high), strict=True)
            )
        if low > high:
            low, high = -math.inf, math.inf
        if packing and packing[0] and not whole:
            # Some writers state the range of the unpacked values. Only what lies outside both is missing.
            ends = sorted((float(end) - packing[1]) / packing[0] for end in (low, high))
            slack = 0.5 * (dtype.kind != "f")
            low, high = min(low, ends[0] - slack), max(high, ends[1] + slack)
        return cls(dtype, low, high, unwritten)

    def absent(self, values: np.ndarray) -> np.ndarray:
        found = np.zeros(values.shape, bool) if self.unwritten is None else values == self.unwritten
        if (self.low, self.high) != (-math.inf, math.inf):
            values = values.astype(self.dtype, copy=False)
            found = found | (values < self.low) | (values > self.high)
        return found


def _bound(number: Any, dtype: np.dtype) -> Any:
    if dtype.kind == "u" and number.dtype.kind == "i" and number.itemsize == dtype.itemsize:
        return number.astype(dtype).item()  # signed like the values, for want of an unsigned type
    return in_stored_type(number, dtype)[0].item()


# ---
# The decoder's steps that xarray has none for, as lazy as its own.


def blank_for(fills: list[Any], stored: np.dtype, validity: Validity, packed: bool) -> Any:
    """What takes the place of an invalid number: NaN, or for integers that xarray will decode, an invalid one."""
    native = stored.newbyteorder("=")
    if stored.kind == "f" or not (packed or fills):
        return native.type(np.nan) if stored.kind == "f" else np.float64(np.nan)
    limits = np.iinfo(native)
    usable = [int(fill) for fill in fills if limits.min <= fill <= limits.max and fill == int(fill)]
    others = np.array([validity.unwritten or 0, limits.min, limits.max, 0, limits.min and -1], native)
    return next(map(native.type, [*usable, *others[validity.absent(others)]]), None)


class ValidRangeMask:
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


class Calibrated:
    """A variable under a `decode.CALIBRATION`, with NaN for its `fills`, as precise as its plain values would be."""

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


# ---
# Which stored numbers are packed or missing, and what they stand for: in a store, a lab's file or memory.


# Each attribute with the value at which it changes nothing.
_PACKING: dict[str, Any] = {"scale_factor": 1, "add_offset": 0, "_Unsigned": None}
_FILLS = {"_FillValue": math.nan, "missing_value": math.nan}
CODING = _PACKING | _FILLS
MEANING = (*CODING, *RANGES, "units", "calendar")
"""All the attributes that say what a stored number stands for."""

FORMAT_ATTR = "xr_mueller_format"
"""Marks a store that `filter_store` wrote. A range in it is that of its source, and a repair may exceed it."""
OPTIONS_ATTR = "xr_mueller_options"
"""In such a store, JSON text: the options that its other attributes do not state."""

# What a reader may say in the encoding of a variable.
COMPULSORY_FILL = "xr_mueller_compulsory_fill"
"""Its format, or the usual writer, gives every array a _FillValue: 0, unless one was chosen."""
UNWRITTEN = "xr_mueller_unwritten"
"""The number that its format gives for what was never written."""
CALIBRATION = "xr_mueller_calibration"
"""The coefficients of a polynomial in the stored number, the constant first. Each broadcasts against the array."""

_NETCDF_FLOAT_FILL = 9.969209968386869e36
_SIFTED = "xr_mueller_sifted"  # in the encoding: its ranges and its unwritten values have been dealt with

# The attributes of the CF conventions that name other variables. In some, "word:" labels the name that follows.
LABELLED_REFERENCES = ("cell_measures", "formula_terms")
REFERENCES = (
    *LABELLED_REFERENCES, "coordinates", "grid_mapping", "bounds", "climatology", "ancillary_variables",
    "geometry", "node_coordinates", "node_count", "part_node_count", "interior_ring",
)  # fmt: skip


@dataclass(frozen=True)
class Storage:
    """What a file states about how it stores an array, beyond the CF attributes of that array."""

    # The number that the format returns for values that were never written.
    default_fill: np.generic | float | None = None
    # Whether the format, or its usual writer, gives every array a _FillValue: 0, unless one was chosen.
    has_compulsory_fill: bool = False


@dataclass(frozen=True)
class RawVariable:
    """An undecoded variable, with the description of its storage."""

    variable: xr.Variable
    storage: Storage = Storage()


@dataclass(frozen=True)
class RawDataset:
    """Undecoded variables. Those that `storage` does not name have the default `Storage()`."""

    ds: xr.Dataset
    storage: Mapping[Hashable, Storage] = field(default_factory=dict)

    def get_storage(self, name: Hashable) -> Storage:
        return self.storage.get(name, Storage())


def decode(
    raw: xr.Dataset,
    storage: Mapping[Hashable, Storage] = {},
    *,
    conventions: bool = False,
    measured: Iterable[Hashable] | None = None,
) -> xr.Dataset:
    """Values as they are meant, still lazy. With the CF `conventions`, also times, text and coordinates.

    Ranges and unwritten values count only in the `measured` variables, which by default are all data variables.
    """
    ranged = FORMAT_ATTR not in raw.attrs
    sifted = {
        name: _sifted(raw.variables[name], ranged, storage.get(name, Storage()))
        for name in (raw.data_vars if measured is None else measured)
    }
    if changed := {name: new for name, new in sifted.items() if new is not raw.variables[name]}:
        raw = raw.assign(changed)
    if not conventions:
        if not any(map(_is_coded, raw.variables.values())):
            return raw
        return xr.decode_cf(raw, decode_times=False, decode_coords=False, decode_timedelta=False)
    raw = _protect_durations(raw)
    try:
        return xr.decode_cf(raw)
    except (ValueError, OverflowError):
        # Units such as "seconds since start" name no date. Those times stay numbers.
        return xr.decode_cf(raw, decode_times=False)


class _CopyOnRead:
    """A variable of which each read gives a new array."""

    def __init__(self, variable: xr.Variable) -> None:
        self.variable, self.shape, self.dtype = variable.to_base_variable(), variable.shape, variable.dtype

    def __getitem__(self, key: Key) -> np.ndarray:
        return self.variable[key].to_numpy().copy()


def _protect_durations(raw: xr.Dataset) -> xr.Dataset:
    """Give xarray copies of durations that are stored as floats, since it decodes those in place.

    It would multiply the stored numbers by 1,000, or fail where they are read-only, as those of an index are.
    """
    copies = {}
    for name, variable in raw.variables.items():
        if variable.dtype.kind == "f" and str(variable.attrs.get("dtype")).startswith("timedelta64"):
            if variable.chunks is None:
                data = as_lazy_array(_CopyOnRead(variable))
            else:
                data = variable.data.map_blocks(np.copy, dtype=variable.dtype)
            copies[name] = xr.Variable(variable.dims, data, variable.attrs, variable.encoding)
    if not copies:
        return raw
    coords = {name: copies.pop(name) for name in raw.coords if name in copies}
    return raw.assign_coords(xr.Coordinates(coords, indexes={})).assign(copies)


def decode_labels(raw: xr.Dataset) -> xr.Dataset:
    """Only what it takes to find the matrix: coordinates told from variables, and text from characters."""
    return xr.decode_cf(raw.copy(), mask_and_scale=False, decode_times=False, decode_timedelta=False)


def decode_variable(variable: xr.Variable, attrs: Any = ()) -> xr.Variable:
    """`decode` for one variable of a Dataset with these `attrs`, whoever has opened or made it.

    Its range counts only while it is as it came from a file: arithmetic keeps attributes, and drops the encoding.
    """
    encoding, ranged = variable.encoding, FORMAT_ATTR not in attrs
    try:
        if _is_coded(variable):
            return decode(xr.Dataset({"m": variable}, attrs={} if ranged else attrs)).variables["m"]
        if not is_from_file(variable) or _SIFTED in encoding or _is_packed(encoding):
            return variable
        if (
            "source" in encoding
            and variable.dtype in ("f4", "f8")
            and (passed := _let_through(variable)) is not None
        ):
            variable = variable.copy(deep=False)
            variable.encoding[UNWRITTEN] = passed
        return _sifted(variable, ranged)
    except (TypeError, ValueError) as error:
        raise MuellerError(
            f"Cannot unpack the matrix by its attributes: {error} Correct or remove them."
        ) from error


def _let_through(variable: xr.Variable) -> Any:
    """The mark that xarray has left among the floats of a NetCDF file: one in a wider type, or the default."""
    stated = np.ravel(variable.encoding.get("missing_value", []))
    if stated.size == 1 and stated.dtype.kind == "f":
        (rounded,) = in_stored_type(stated, variable.dtype)
        if math.isfinite(rounded) and float(rounded) != float(stated[0]):
            return rounded
    return None if "_FillValue" in variable.encoding else variable.dtype.type(_NETCDF_FLOAT_FILL)


def is_from_file(variable: xr.Variable) -> bool:
    return "dtype" in variable.encoding or _SIFTED in variable.encoding


def is_usable_fill(value: Any) -> bool:
    """Whether the `UNWRITTEN` value tells. One that an element of a normalized matrix can have is taken as that."""
    return isinstance(value, int | float | np.integer | np.floating) and 1 < abs(float(value)) < math.inf


def unwritten_as_fill(variable: xr.Variable, storage: Storage) -> None:
    """So that integers of up to 16 bits decode to float32, and not to float64."""
    if variable.dtype.kind in "iu" and is_usable_fill(value := storage.default_fill):
        variable.attrs.setdefault("_FillValue", value)


def _is_packed(marks: Mapping[Any, Any]) -> bool:
    """By a variable's attributes or, once xarray has unpacked it, by its encoding."""
    return not _PACKING.keys().isdisjoint(marks)


def _is_coded(variable: xr.Variable) -> bool:
    attrs = variable.attrs
    return bool(attrs) and any(
        str(attrs[k]) not in (str(v), f"{v}.0") for k, v in CODING.items() if k in attrs
    )


def _sifted(variable: xr.Variable, ranged: bool, storage: Storage = Storage()) -> xr.Variable:
    """The variable in a form that xarray decodes right: each missing value is NaN, or equals a fill value."""
    stored, attrs, encoding = variable.dtype, dict(variable.attrs), dict(variable.encoding)
    unwritten, calibration = encoding.pop(UNWRITTEN, storage.default_fill), encoding.pop(CALIBRATION, None)
    told = unwritten is not None or calibration is not None or not attrs.keys().isdisjoint((*_FILLS, *RANGES))
    if not told or stored.kind not in ("iuf" if calibration is None else "iufc"):
        return variable
    for key in _FILLS.keys() & attrs.keys():
        if (numbers := in_stored_type(attrs.pop(key), stored)).size:
            attrs[key] = numbers[0] if numbers.size == 1 else numbers
    if "_FillValue" in attrs or not is_usable_fill(unwritten):
        unwritten = None
    packed, validity = _is_packed(attrs), _validity(attrs, stored, unwritten, ranged)
    fills = [fill for key in _FILLS for fill in np.ravel(attrs.get(key, []))]
    new = variable.to_base_variable().copy(deep=False)
    if calibration is not None:
        attrs = {key: value for key, value in attrs.items() if key not in _FILLS}
        new.data = as_lazy_array(Calibrated(variable, calibration, fills))
    elif validity and (blank := blank_for(fills, stored, validity, packed)) is not None:
        if blank.dtype.kind != "f" and blank not in fills:
            attrs["_FillValue"] = blank
        elif blank.dtype.kind != stored.kind:
            encoding.pop("dtype", None)
        sieve = ValidRangeMask(variable, validity, blank)
        new.data = as_lazy_array(sieve) if variable.chunks is None else sieve.over(variable.data)
    new.attrs, new.encoding = attrs, encoding | {_SIFTED: True}
    return new


def _packing_number(attrs: Mapping[Any, Any], key: str) -> float:
    value = attrs.get(key, _PACKING[key])
    try:
        return float(np.ravel(value)[0])
    except (IndexError, TypeError, ValueError):
        raise ValueError(f"{key} is {value!r:.40}, and not a number.") from None


def _validity(attrs: dict[Any, Any], stored: np.dtype, unwritten: Any, ranged: bool) -> Validity | None:
    scale, offset = (_packing_number(attrs, key) for key in ("scale_factor", "add_offset"))
    unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    meant = np.dtype(f"u{stored.itemsize}") if unsigned else stored
    return Validity.of(
        attrs if ranged else {}, meant, None if (scale, offset) == (1, 0) else (scale, offset), unwritten
    )


def drop_compulsory_fills(
    raw: xr.Dataset, measured: Iterable[Hashable], storage: Mapping[Hashable, Storage] = {}
) -> None:
    """Remove those that mark nothing as missing. A zero in a matrix or on an axis is a number."""
    for name, variable in raw.variables.items():
        if (
            variable.encoding.pop(COMPULSORY_FILL, storage.get(name, Storage()).has_compulsory_fill)
            and "_FillValue" in variable.attrs
        ):
            kind = variable.dtype.kind
            packed = CALIBRATION in variable.encoding or _is_packed(variable.attrs)
            numbers = kind == "c" or name in (*raw.dims, *measured) or may_be_matrix(name, variable.sizes)
            if kind in "bmM" or (numbers and not packed and variable.attrs["_FillValue"] == 0):
                del variable.attrs["_FillValue"]


def get_unpacked_attrs(variable: xr.Variable) -> dict[Hashable, Any]:
    """The attributes for its values once they are stored unpacked. A range in packed units would mask them."""
    packed = _is_packed(variable.encoding)
    return {key: value for key, value in variable.attrs.items() if not (packed and key in RANGES)}
