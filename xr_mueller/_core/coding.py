"""Decode stored numbers: unpack them, and turn the missing ones into NaN.

The same decoder serves a store, a lab's file and data in memory. A reader returns undecoded variables, and for
each a `Storage` with what the file states outside the CF attributes. `decode_dataset` first rewrites a variable so that
its CF attributes say everything, and then calls `xarray.decode_cf`. Every step is lazy.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import SliceKey, as_lazy_array
from xr_mueller._core.matrix_dims import may_be_matrix
from xr_mueller._core.valid_range import Packing, ValidRange, parse_in_stored_type, replace_invalid
from xr_mueller._errors import MuellerError

# The attributes that xarray decodes, each with the value at which it changes nothing.
_PACKING_ATTRS: dict[str, Any] = {"scale_factor": 1, "add_offset": 0, "_Unsigned": None}
_FILL_ATTRS = {"_FillValue": math.nan, "missing_value": math.nan}
CODING_ATTRS = _PACKING_ATTRS | _FILL_ATTRS

RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
"""The attributes that state which stored numbers are valid."""
VALUE_ATTRS = (*CODING_ATTRS, *RANGE_ATTRS, "units", "calendar")
"""All the attributes that say what a stored number stands for."""

LABELLED_REFERENCE_ATTRS = ("cell_measures", "formula_terms")
"""The CF attributes in which a word that ends with a colon is only a label for the variable named next."""
REFERENCE_ATTRS = (
    *LABELLED_REFERENCE_ATTRS, "coordinates", "grid_mapping", "bounds", "climatology", "ancillary_variables",
    "geometry", "node_coordinates", "node_count", "part_node_count", "interior_ring",
)  # fmt: skip
"""All the CF attributes that name other variables."""

FORMAT_ATTR = "xr_mueller_format"
"""Marks a store that `filter_store` wrote. Its valid ranges are ignored: they come from the source, and a
repaired matrix may exceed them."""
OPTIONS_ATTR = "xr_mueller_options"
"""In such a store, JSON text with the options that its other attributes do not state."""

# In the encoding of a variable whose invalid and unwritten values are already masked. This is the only private
# key that we put there. It cannot be an argument, because the user holds the Dataset between `open_mueller` and
# the accessor, which must not apply a range a second time.
_MASKED_KEY = "xr_mueller_masked"

_NETCDF_FLOAT_FILL = 9.969209968386869e36

Calibration = Sequence[float | np.ndarray]
"""The coefficients of a polynomial in the stored number, the constant first. Each is a number, or has all the axes
of the array and broadcasts against it."""


@dataclass(frozen=True)
class Storage:
    """What a file states about how it stores an array, beyond the CF attributes of that array."""

    # The number that the format returns for values that were never written.
    default_fill: np.generic | float | None = None
    # Whether the format, or its usual writer, gives every array a _FillValue: 0, unless one was chosen.
    has_compulsory_fill: bool = False
    # The polynomial that turns a stored number into its value, as ImageJ, GDAL and ENVI state it.
    calibration: Calibration | None = None
    # The shape of the chunks on disk: all ones for a contiguous array. None for an array in memory, and for a
    # variable that xarray has opened, which has its chunks in the usual keys of its encoding.
    chunks: tuple[int, ...] | None = None
    # Whether the first axis varies fastest on disk, as in Fortran and MATLAB.
    is_column_major: bool = False
    # For each dimension that has any, the paths of the arrays that label it, such as HDF5's dimension scales.
    dimension_scales: Mapping[Hashable, Sequence[str]] = field(default_factory=dict)

    def select_band(self, axis: int, index: int) -> "Storage":
        """Return the storage of the slice of the array at `index` along `axis`, which the slice does not have."""
        chunks = None if self.chunks is None else self.chunks[:axis] + self.chunks[axis + 1 :]
        if self.calibration is None:
            return replace(self, chunks=chunks)
        # Along an axis of size 1, "clip" gives the one coefficient that all slices share.
        calibration = [
            coefficient.take(index, axis, mode="clip") if isinstance(coefficient, np.ndarray) else coefficient
            for coefficient in self.calibration
        ]
        return replace(self, chunks=chunks, calibration=calibration)


@dataclass(frozen=True)
class RawVariable:
    """An undecoded variable, with the description of its storage."""

    variable: xr.Variable
    storage: Storage = Storage()


@dataclass(frozen=True)
class RawDataset:
    """Undecoded variables, with the description of their storage."""

    ds: xr.Dataset
    # By the name of the variable. A variable that is not named here has the default `Storage()`.
    storage: Mapping[Hashable, Storage] = field(default_factory=dict)
    # Images that are above 0 at the pixels that were measured. They apply to all data variables.
    masks: Sequence[RawVariable] = ()

    @classmethod
    def from_variables(
        cls,
        variables: Mapping[str, RawVariable],
        coords: Mapping[str, Any] | None = None,
        attrs: Mapping[str, Any] | None = None,
        masks: Sequence[RawVariable] = (),
    ) -> "RawDataset":
        """Build one from its data variables. `coords` and `attrs` are as for `xarray.Dataset`."""
        ds = xr.Dataset({name: raw.variable for name, raw in variables.items()}, coords, attrs)
        return cls(ds, {name: raw.storage for name, raw in variables.items()}, masks)

    def get_storage(self, name: Hashable) -> Storage:
        return self.storage.get(name, Storage())


def decode_dataset(
    raw: xr.Dataset,
    storage: Mapping[Hashable, Storage] = {},
    *,
    conventions: bool = False,
    measured: Iterable[Hashable] | None = None,
) -> xr.Dataset:
    """Return the Dataset unpacked, and with NaN for its missing values. Nothing is read yet.

    With `conventions`, also decode times, text and coordinates by the CF conventions. Valid ranges, default fill
    values and calibrations apply only to the `measured` variables, which by default are all data variables.
    """
    use_ranges = FORMAT_ATTR not in raw.attrs
    changed = {}
    for name in raw.data_vars if measured is None else measured:
        variable = raw.variables[name]
        masked = _mask_and_calibrate(variable, storage.get(name, Storage()), use_ranges=use_ranges)
        if masked is not variable:
            changed[name] = masked
    if changed:
        raw = raw.assign(changed)

    if not conventions:
        if not any(map(_needs_decoding, raw.variables.values())):
            return raw
        return xr.decode_cf(raw, decode_times=False, decode_coords=False, decode_timedelta=False)
    raw = _protect_durations(raw)
    try:
        return xr.decode_cf(raw)
    except (ValueError, OverflowError):
        # Units such as "seconds since start" name no date. Those times stay numbers.
        return xr.decode_cf(raw, decode_times=False)


def decode_measurements(raw: RawDataset) -> xr.Dataset:
    """Decode what a reader has found in a file that is not a store. All its data variables are measurements."""
    drop_compulsory_fills(raw.ds, raw.ds.data_vars, raw.storage)
    return decode_dataset(raw.ds, raw.storage)


def decode_masks(raw: RawDataset) -> list[xr.Variable]:
    """Return the masks of the valid pixels, with NaN for their fill values."""
    masks = []
    for mask in raw.masks:
        alone = RawDataset.from_variables({"mask": mask})
        drop_compulsory_fills(alone.ds, (), alone.storage)
        masks.append(decode_dataset(alone.ds, measured=()).variables["mask"])
    return masks


def decode_labels(raw: xr.Dataset) -> xr.Dataset:
    """Decode only what is needed to find the matrix: which variables are coordinates, and characters as text."""
    return xr.decode_cf(raw.copy(), mask_and_scale=False, decode_times=False, decode_timedelta=False)


def decode_variable(
    variable: xr.Variable, attrs: Mapping[Any, Any] = {}, storage: Storage = Storage()
) -> xr.Variable:
    """Decode one variable of a Dataset that has these `attrs`. We, xarray or the user may have made it.

    If xarray has decoded the variable already, mask what xarray has left. A valid range then applies only while
    the variable is as it came from a file: arithmetic keeps the attributes, but drops the encoding.
    """
    encoding = variable.encoding
    use_ranges = FORMAT_ATTR not in attrs
    try:
        if _needs_decoding(variable):
            alone = xr.Dataset({"m": variable}, attrs={} if use_ranges else attrs)
            return decode_dataset(alone, {"m": storage}).variables["m"]
        if not is_from_file(variable) or _MASKED_KEY in encoding or _is_packed(encoding):
            return variable
        if "source" in encoding and variable.dtype in ("f4", "f8"):
            storage = Storage(default_fill=_find_fill_left_by_xarray(variable))
        return _mask_and_calibrate(variable, storage, use_ranges=use_ranges)
    except (TypeError, ValueError) as error:
        raise MuellerError(
            f"Cannot unpack the matrix by its attributes: {error} Correct or remove them."
        ) from error


def drop_compulsory_fills(
    raw: xr.Dataset, measured: Iterable[Hashable], storage: Mapping[Hashable, Storage] = {}
) -> None:
    """Remove, in place, each _FillValue that is there only because the format requires one.

    A zero in a matrix or on an axis is a number, and must not be masked. Nor must a boolean or a time.
    """
    for name, variable in raw.variables.items():
        stated = storage.get(name, Storage())
        if not stated.has_compulsory_fill or "_FillValue" not in variable.attrs:
            continue
        kind = variable.dtype.kind
        is_packed = stated.calibration is not None or _is_packed(variable.attrs)
        zero_is_data = kind == "c" or name in (*raw.dims, *measured) or may_be_matrix(name, variable.sizes)
        if kind in "bmM" or (zero_is_data and not is_packed and variable.attrs["_FillValue"] == 0):
            del variable.attrs["_FillValue"]


def promote_default_fill(variable: xr.Variable, storage: Storage) -> None:
    """Give an integer variable its format's default fill value as _FillValue, in place, unless it has one.

    xarray then decodes integers of up to 16 bits to float32. Our own masking would give float64.
    """
    if variable.dtype.kind in "iu" and is_usable_fill(storage.default_fill):
        variable.attrs.setdefault("_FillValue", storage.default_fill)


def is_usable_fill(value: object) -> bool:
    """Return True if a default fill value can mark missing data.

    A value from -1 to 1 cannot, since an element of a normalized matrix can have it.
    """
    return isinstance(value, int | float | np.integer | np.floating) and 1 < abs(float(value)) < math.inf


def is_from_file(variable: xr.Variable) -> bool:
    """Return True if xarray or we have decoded the variable, and no arithmetic has dropped its encoding since."""
    return "dtype" in variable.encoding or _MASKED_KEY in variable.encoding


def get_unpacked_attrs(variable: xr.Variable) -> dict[Hashable, Any]:
    """Return the attributes to write with the unpacked values. A valid range in packed units would mask those."""
    was_packed = _is_packed(variable.encoding)
    return {key: value for key, value in variable.attrs.items() if not (was_packed and key in RANGE_ATTRS)}


def _is_packed(attrs_or_encoding: Mapping[Any, Any]) -> bool:
    """Look for the keys of a packing. xarray moves them from the attributes to the encoding when it unpacks."""
    return not _PACKING_ATTRS.keys().isdisjoint(attrs_or_encoding)


def _needs_decoding(variable: xr.Variable) -> bool:
    """Return True if the variable has a packing or a fill value that would change its numbers."""
    attrs = variable.attrs
    if not attrs:
        return False
    for key, neutral in CODING_ATTRS.items():
        # Compared as text, because an attribute may be text, an array or NaN.
        if key in attrs and str(attrs[key]) not in (str(neutral), f"{neutral}.0"):
            return True
    return False


def _find_fill_left_by_xarray(variable: xr.Variable) -> np.generic | None:
    """Return the marker of missing values that xarray does not mask among the floats of a NetCDF file.

    That is a `missing_value` in a wider type than the values, or else NetCDF's default fill value.
    """
    stated = np.ravel(variable.encoding.get("missing_value", []))
    if stated.size == 1 and stated.dtype.kind == "f":
        (rounded,) = parse_in_stored_type(stated, variable.dtype)
        if math.isfinite(rounded) and float(rounded) != float(stated[0]):
            return rounded
    return None if "_FillValue" in variable.encoding else variable.dtype.type(_NETCDF_FLOAT_FILL)


def _mask_and_calibrate(variable: xr.Variable, storage: Storage, *, use_ranges: bool) -> xr.Variable:
    """Return the variable in a form that xarray decodes correctly: each missing value is NaN or a fill value.

    A calibration is applied too. If there is nothing to do, the result is the same object.
    """
    if not _may_need_masking(variable, storage):
        return variable
    stored = variable.dtype
    attrs = _parse_fill_attrs(variable.attrs, stored)
    encoding = dict(variable.encoding)
    fills = [fill for key in _FILL_ATTRS for fill in np.ravel(attrs.get(key, []))]
    valid_range = _find_valid_range(attrs, stored, storage, use_ranges=use_ranges)

    result = variable.to_base_variable().copy(deep=False)
    if storage.calibration is not None:
        attrs = {key: value for key, value in attrs.items() if key not in _FILL_ATTRS}
        result.data = as_lazy_array(_CalibratedArray(variable, storage.calibration, fills))
    elif valid_range is not None:
        replacement = valid_range.choose_replacement(stored, fills, is_packed=_is_packed(attrs))
        if replacement is not None:
            if replacement.dtype.kind != "f" and replacement not in fills:
                attrs["_FillValue"] = replacement
            elif replacement.dtype.kind != stored.kind:  # the integers have become floats
                encoding.pop("dtype", None)
            result.data = replace_invalid(variable, valid_range, replacement)
    result.attrs = attrs
    result.encoding = encoding | {_MASKED_KEY: True}
    return result


def _may_need_masking(variable: xr.Variable, storage: Storage) -> bool:
    if storage.calibration is not None:
        return variable.dtype.kind in "iufc"
    has_marker = storage.default_fill is not None or not {*_FILL_ATTRS, *RANGE_ATTRS}.isdisjoint(
        variable.attrs
    )
    return has_marker and variable.dtype.kind in "iuf"


def _parse_fill_attrs(attrs: Mapping[Hashable, Any], stored: np.dtype) -> dict[Hashable, Any]:
    """Return a copy of the attributes with the fill values as numbers, rounded as the stored values were.

    A fill value that is not a number is left out.
    """
    parsed = dict(attrs)
    for key in _FILL_ATTRS:
        if key in parsed:
            numbers = parse_in_stored_type(parsed.pop(key), stored)
            if numbers.size:
                parsed[key] = numbers[0] if numbers.size == 1 else numbers
    return parsed


def _find_valid_range(
    attrs: Mapping[Hashable, Any], stored: np.dtype, storage: Storage, *, use_ranges: bool
) -> ValidRange | None:
    """Return the range of a variable's valid numbers, or None if all are valid."""
    packing = Packing(_parse_packing_attr(attrs, "scale_factor"), _parse_packing_attr(attrs, "add_offset"))
    is_unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    use_default_fill = "_FillValue" not in attrs and is_usable_fill(storage.default_fill)
    return ValidRange.from_attrs(
        attrs if use_ranges else {},
        dtype=np.dtype(f"u{stored.itemsize}") if is_unsigned else stored,
        packing=None if packing == (1, 0) else packing,
        default_fill=storage.default_fill if use_default_fill else None,
    )


def _parse_packing_attr(attrs: Mapping[Hashable, Any], key: str) -> float:
    value = attrs.get(key, _PACKING_ATTRS[key])
    try:
        return float(np.ravel(value)[0])
    except (IndexError, TypeError, ValueError):
        raise ValueError(f"{key} is {value!r:.40}, and not a number.") from None


class _CalibratedArray:
    """A lazy array that applies a calibration to a variable, and has NaN for the variable's `fills`.

    Its dtype is the smallest float that holds the stored numbers exactly.
    """

    def __init__(self, variable: xr.Variable, calibration: Calibration, fills: list[np.number]) -> None:
        self.variable = variable
        self.calibration = calibration
        self.fills = fills
        self.shape = variable.shape
        self.dtype = np.result_type(variable.dtype, np.float32)

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        stored = self.variable[key].values
        values: np.ndarray = np.zeros(stored.shape)
        with np.errstate(all="ignore"):
            for coefficient in reversed(self.calibration):  # Horner's method
                values = values * stored + np.broadcast_to(coefficient, self.shape)[key]
            return np.where(np.isin(stored, self.fills), np.nan, values).astype(self.dtype)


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


class _CopyOnRead:
    """A lazy array that returns a new copy of a variable's values for each read."""

    def __init__(self, variable: xr.Variable) -> None:
        self.variable = variable.to_base_variable()
        self.shape = variable.shape
        self.dtype = variable.dtype

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        return self.variable[key].to_numpy().copy()
