"""Prepare variables and attributes for writing, in any format. The rules of one format are in its writer."""

import json
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.coding import REFERENCE_ATTRS, RawVariable, get_unpacked_attrs, is_usable_fill
from xr_mueller._core.cube import find_free_name
from xr_mueller._errors import MuellerError

_STORABLE_TYPES = (str, bytes, int, float, date, timedelta, np.number, np.bool_, np.datetime64)


def to_storable_dataset(ds: xr.Dataset) -> xr.Dataset:
    """Convert what only pandas can hold to numpy. Raise for a name that a store would take for a path."""
    stacked_dims = [dim for dim in ds.dims if isinstance(ds.indexes.get(dim), pd.MultiIndex)]
    ds = ds.reset_index(stacked_dims)
    for name, variable in dict(ds.variables).items():
        if not isinstance(name, str) or not name.strip(".") or "/" in name or "\\" in name:
            raise MuellerError(f"A store cannot hold a variable named {name!r}. Rename it in the source.")
        if _holds_intervals(variable):
            ds = _replace_intervals_by_bounds(ds, name)
        elif not isinstance(variable.dtype, np.dtype):
            ds[name] = xr.Variable(variable.dims, _convert_extension_array(name, variable), variable.attrs)
    return ds


def _holds_intervals(variable: xr.Variable) -> bool:
    if variable.ndim != 1 or not variable.size or variable.dtype.kind != "O" or variable.chunks is not None:
        return False
    return all(isinstance(value, pd.Interval) for value in np.asarray(variable))


def _replace_intervals_by_bounds(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Store intervals, such as those of `groupby_bins`, as the CF conventions do: as midpoints and bounds."""
    variable = ds.variables[name]
    intervals = pd.IntervalIndex(np.asarray(variable))
    bounds_name = find_free_name(f"{name}_bounds", ds.variables)
    bounds_dim = "bounds" if ds.sizes.get("bounds", 2) == 2 else find_free_name("bounds", ds.dims)
    midpoints = xr.Variable(variable.dims, intervals.mid.to_numpy(), variable.attrs | {"bounds": bounds_name})
    bounds = xr.Variable(
        (*variable.dims, bounds_dim),
        np.stack([intervals.left, intervals.right], -1),
        {"closed": intervals.closed},
    )
    ds = ds.assign_coords({name: midpoints}) if name in ds.coords else ds.assign({name: midpoints})
    return ds.assign_coords({bounds_name: bounds})


def _convert_extension_array(name: str, variable: xr.Variable) -> np.ndarray:
    """Return the values of one of pandas's own dtypes. Dates with a time zone become UTC."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return variable.to_index().tz_convert(None).to_numpy()
    values = np.asarray(variable)
    if variable.dtype.kind in "iu" and values.dtype.kind == "f" and np.any(np.abs(values) >= 2**53):
        raise make_unstorable_error(name, "both missing values and integers beyond 2**53", "a store")
    return values


def check_storable(name: Hashable, variable: xr.Variable) -> None:
    """Raise if a variable holds Python objects other than text, numbers and dates."""
    if not variable.dtype.hasobject:
        return
    for value in variable.values.flat:
        if isinstance(value, _STORABLE_TYPES) or hasattr(value, "calendar") or pd.isna(value) is True:
            continue
        if isinstance(value, np.ndarray | list):
            raise make_unstorable_error(name, "rows of different lengths", "a store")
        raise make_unstorable_error(name, f"objects of type {type(value).__name__}", "a store")


def make_unstorable_error(name: Hashable, content: str, container: str) -> MuellerError:
    return MuellerError(
        f"Cannot write {name!r}: it holds {content}, which {container} cannot. Open the source with xarray, convert "
        "or drop that variable, and pass the Dataset."
    )


def reset_encoding(variable: xr.Variable) -> None:
    """Forget, in place, how the source stored a decoded variable: its chunks, codecs, packing and epoch."""
    variable.attrs = get_unpacked_attrs(variable)
    # xarray keeps references to other variables in the encoding. It writes "coordinates" anew.
    variable.encoding = {
        k: v for k, v in variable.encoding.items() if k in REFERENCE_ATTRS and k != "coordinates"
    }


def prepare_raw_variable(raw: RawVariable) -> RawVariable:
    """Prepare a raw variable to be written with exactly the values and attributes that it has.

    The result has a `default_fill` only if that value marks missing data. Each writer records it in its own way.
    """
    source = raw.variable
    attrs = dict(source.attrs)
    encoding: dict[str, object] = {}
    if "coordinates" not in attrs:
        encoding["coordinates"] = None  # or xarray would add the attribute
    if "least_significant_digit" in source.encoding:
        attrs["least_significant_digit"] = source.encoding["least_significant_digit"]
    if "fill_value" in source.encoding and source.dtype.kind in "iuf":
        encoding["fill_value"] = source.encoding["fill_value"]
    if get_enum_members(source.encoding.get("dtype")) is not None:
        encoding["dtype"] = source.encoding["dtype"]

    storage = raw.storage
    if is_usable_fill(storage.default_fill) and "_FillValue" not in attrs:
        encoding["fill_value"] = storage.default_fill
    else:
        storage = replace(storage, default_fill=None)
    data = source.data if source.dtype.isnative else source.data.astype(source.dtype.newbyteorder("="))
    return RawVariable(xr.Variable(source.dims, data, attrs, encoding), storage)


def get_enum_members(dtype: object) -> Mapping[str, int] | None:
    """Return the names and values of a NetCDF enum, which xarray keeps in the metadata of the dtype."""
    return (getattr(dtype, "metadata", None) or {}).get("enum")


def convert_attrs(
    ds: xr.Dataset, convert_value: Callable[[object], object], convert_name: Callable[[str], str] = str
) -> xr.Dataset:
    """Return a copy with every attribute converted, except `_FillValue`, which has the type of its variable."""

    def convert(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
        result: dict[Hashable, object] = {}
        for key, value in attrs.items():
            name = convert_name(str(key))
            if name != str(key):
                name = find_free_name(name, {*attrs, *result})
            result[name] = convert_value(value)
        return result

    ds = ds.copy()
    ds.attrs = convert(ds.attrs)
    for variable in ds.variables.values():
        original = variable.attrs
        variable.attrs = convert(original)
        if "_FillValue" in original:
            variable.attrs["_FillValue"] = original["_FillValue"]
    return ds


def to_json_value(value: object) -> Any:
    """Convert a value to strict JSON types. What JSON lacks becomes text.

    NaN and the infinities get the names that Zarr gives them as fill values.

    >>> to_json_value({"gain": np.arange(2), "n": 1.5 + 2j, "range": [np.nan, -np.inf]})
    {'gain': [0, 1], 'n': '(1.5+2j)', 'range': ['NaN', '-Infinity']}
    """
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, Mapping):
        return {to_json_value(str(key)): to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_value(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, str):  # Python keeps an undecodable byte of a file name as a lone surrogate
        return value.encode(errors="backslashreplace").decode()
    return value if value is None or isinstance(value, int | float) else str(value)
