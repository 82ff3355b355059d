"""Make a Dataset fit to be written, whatever it was read from."""

import json
import math
import re
from collections.abc import Callable, Hashable, Mapping
from datetime import date, timedelta
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.coding import REFERENCES, UNWRITTEN, get_unpacked_attrs, is_usable_fill
from xr_mueller._core.cube import find_free_name
from xr_mueller._errors import MuellerError

Compression = Literal["lz4", "zstd", "zlib", "none"]
COMPRESSIONS = get_args(Compression)

AS_STORED = "xr_mueller_as_stored"  # marks in its encoding a variable that is written just as it is

_STORABLE = (str, bytes, int, float, date, timedelta, np.number, np.bool_, np.datetime64)
# NetCDF takes no "/" or control character in a name, and keeps some names of attributes for itself.
_NOT_IN_A_NAME = re.compile(r"[/\x00-\x1f\x7f\ud800-\udfff]|^[^\w\x80-\U0010ffff]|\s$")
_NETCDF_OWN = re.compile(
    r"_NC.*|_Netcdf4.*|_IsNetcdf4|_SuperblockVersion|_Format|_Codecs|_ARRAY_DIMENSIONS|_nc.*|CLASS|NAME|DIMENSION_LIST|REFERENCE_LIST"
)


def plain(ds: xr.Dataset) -> xr.Dataset:
    """Undo what only pandas can hold, and refuse names that a store would take for paths."""
    stacked = [dim for dim in ds.dims if isinstance(ds.indexes.get(dim), pd.MultiIndex)]
    ds = ds.reset_index(stacked)
    for name, variable in dict(ds.variables).items():
        if not isinstance(name, str) or not name.strip(".") or "/" in name or "\\" in name:
            raise MuellerError(f"A store cannot hold a variable named {name!r}. Rename it in the source.")
        if variable.ndim == 1 and variable.size and (bins := _bins(variable)) is not None:
            ds = _with_bounds(ds, name, bins)
        elif not isinstance(variable.dtype, np.dtype):
            ds[name] = xr.Variable(variable.dims, _to_numpy(name, variable), variable.attrs)
    return ds


def _to_numpy(name: str, variable: xr.Variable) -> np.ndarray:
    """The values of one of pandas's own dtypes. Dates with a time zone become UTC."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return variable.to_index().tz_convert(None).to_numpy()
    values = np.asarray(variable)
    if variable.dtype.kind in "iu" and values.dtype.kind == "f" and np.any(np.abs(values) >= 2**53):
        raise unstorable(name, "both missing values and integers beyond 2**53", "a store")
    return values


def _bins(variable: xr.Variable) -> pd.IntervalIndex | None:
    values = np.asarray(variable) if variable.dtype.kind == "O" and variable.chunks is None else ()
    return (
        pd.IntervalIndex(values) if len(values) and all(isinstance(x, pd.Interval) for x in values) else None
    )


def _with_bounds(ds: xr.Dataset, name: str, bins: pd.IntervalIndex) -> xr.Dataset:
    """Intervals, as `groupby_bins` leaves them, in the way of the CF conventions: their middles, and their bounds."""
    variable, bounds = ds.variables[name], find_free_name(f"{name}_bounds", ds.variables)
    ends = (*variable.dims, "bounds" if ds.sizes.get("bounds", 2) == 2 else find_free_name("bounds", ds.dims))
    middles = xr.Variable(variable.dims, bins.mid.to_numpy(), variable.attrs | {"bounds": bounds})
    ds = ds.assign_coords({name: middles}) if name in ds.coords else ds.assign({name: middles})
    return ds.assign_coords({bounds: (ends, np.stack([bins.left, bins.right], -1), {"closed": bins.closed})})


def check_storable(name: Hashable, variable: xr.Variable) -> None:
    """Refuse, by its name, a variable of Python objects other than text and dates."""
    for value in variable.values.flat if variable.dtype.hasobject else ():
        if not (isinstance(value, _STORABLE) or hasattr(value, "calendar") or pd.isna(value) is True):
            ragged = isinstance(value, np.ndarray | list)
            raise unstorable(
                name,
                "rows of different lengths" if ragged else f"objects of type {type(value).__name__}",
                "a store",
            )


def unstorable(name: Hashable, held: str, holder: str) -> MuellerError:
    return MuellerError(
        f"Cannot write {name!r}: it holds {held}, which {holder} cannot. Open the source with xarray, convert or "
        "drop that variable, and pass the Dataset."
    )


def refresh(variable: xr.Variable) -> None:
    """Forget how the source stored these values: its chunks and codecs, its packing and its epoch."""
    variable.attrs = get_unpacked_attrs(variable)
    # xarray moves references into the encoding, and writes "coordinates" anew.
    variable.encoding = {k: v for k, v in variable.encoding.items() if k in REFERENCES and k != "coordinates"}


def as_stored(twin: xr.Variable) -> xr.Variable:
    """An undecoded variable, to be written with the values and the attributes that it has."""
    old, attrs = twin.encoding, dict(twin.attrs)
    new: dict[str, Any] = {AS_STORED: True} | ({} if "coordinates" in attrs else {"coordinates": None})
    if "least_significant_digit" in old:
        attrs["least_significant_digit"] = old["least_significant_digit"]
    if "fill_value" in old and twin.dtype.kind in "iuf":
        new["fill_value"] = old["fill_value"]
    if is_usable_fill(old.get(UNWRITTEN)) and "_FillValue" not in attrs:
        new["fill_value"] = new[UNWRITTEN] = old[UNWRITTEN]  # each sink says so in its own way
    if "enum" in (getattr(old.get("dtype"), "metadata", None) or ()):
        new["dtype"] = old["dtype"]
    data = twin.data if twin.dtype.isnative else twin.data.astype(twin.dtype.newbyteorder("="))
    return xr.Variable(twin.dims, data, attrs, new)


def with_attrs(
    ds: xr.Dataset, convert: Callable[[Any], Any], spell: Callable[[str], str] = str
) -> xr.Dataset:
    """A copy in which every attribute is converted, but for the fill value, which has its variable's type."""

    def converted(attrs: Mapping[Hashable, Any]) -> dict[Any, Any]:
        new: dict[str, Any] = {}
        for key, value in attrs.items():
            name = spell(str(key))
            new[name if name == str(key) else find_free_name(name, {*attrs, *new})] = convert(value)
        return new

    ds = ds.copy()
    ds.attrs = converted(ds.attrs)
    for variable in ds.variables.values():
        fill = {key: value for key, value in variable.attrs.items() if key == "_FillValue"}
        variable.attrs = converted(variable.attrs) | fill
    return ds


def json_value(value: Any) -> Any:
    """An attribute as Zarr can hold it. What strict JSON lacks becomes text.

    NaN and the infinities get the names that Zarr gives them as fill values.

    >>> json_value({"gain": np.arange(2), "n": 1.5 + 2j, "range": [np.nan, -np.inf]})
    {'gain': [0, 1], 'n': '(1.5+2j)', 'range': ['NaN', '-Infinity']}
    """
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, Mapping):
        return {json_value(str(key)): json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, str):  # Python keeps an undecodable byte of a file name as a lone surrogate
        return value.encode(errors="backslashreplace").decode()
    return value if value is None or isinstance(value, int | float) else str(value)


def make_missing_value_finite(variable: xr.Variable) -> None:
    """Remove from `missing_value` the numbers that JSON lacks. As text, they would mark no value as missing.

    NaN is missing without saying so. An infinity becomes the `_FillValue`, for which Zarr has a notation, and
    the former `_FillValue` moves to `missing_value`.
    """
    attrs = variable.attrs
    marks = np.ravel(attrs.get("missing_value", []))
    if marks.dtype.kind != "f" or np.isfinite(marks).all():
        return
    kept = marks[np.isfinite(marks)].tolist()
    if variable.dtype.kind == "f" and np.isinf(marks).any():
        infinity, *others = marks[np.isinf(marks)].tolist()
        others.append(float(attrs.get("_FillValue", math.nan)))
        kept += [mark for mark in others if mark != infinity and not math.isnan(mark)]
        attrs["_FillValue"] = variable.dtype.type(infinity)
    del attrs["missing_value"]
    if kept:
        attrs["missing_value"] = kept if len(kept) > 1 else kept[0]


def strict_metadata(document: Any, key: str = "") -> Any:
    """Parsed Zarr metadata with `json_value` applied. Earlier releases and xarray write NaN as a bare word.

    An infinite `missing_value` stays as it is, since the stored values are missing only by this number.

    >>> strict_metadata({"attributes": {"offset": math.nan, "missing_value": [math.nan, -1.0]}})
    {'attributes': {'offset': 'NaN', 'missing_value': [-1.0]}}
    """
    if isinstance(document, dict):
        return {
            name: strict_metadata(value, name)
            for name, value in document.items()
            if not (name == "missing_value" and _is_nan(value))
        }
    if key != "missing_value":
        return json_value(document)
    return [mark for mark in document if not _is_nan(mark)] if isinstance(document, list) else document


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)


def omit_fill_of_coordinates(ds: xr.Dataset) -> None:
    """Keep xarray from adding a `_FillValue` to coordinates and bounds that have no gaps, as CF 2.5.1 asks."""
    bounds = {str(v.attrs.get("bounds", v.encoding.get("bounds"))) for v in ds.variables.values()}
    for name, variable in ds.variables.items():
        is_coordinate = name in ds.coords or name in bounds
        if is_coordinate and variable.dtype.kind == "f" and "_FillValue" not in variable.attrs:
            may_have_gaps = variable.chunks is not None or np.isnan(variable.values).any()
            if name in ds.dims or not may_have_gaps:
                variable.encoding["_FillValue"] = None


def is_netcdf_name(name: str) -> bool:
    return not _NOT_IN_A_NAME.search(name) and 0 < len(name.encode()) <= 256


def netcdf_name(name: str) -> str:
    """A name as NetCDF can hold it.

    >>> netcdf_name("gain [e-/ADU]"), netcdf_name("%RH"), netcdf_name("NAME")
    ('gain [e-_ADU]', '_RH', 'source_NAME')
    """
    name = _NOT_IN_A_NAME.sub("_", name).encode()[:240].decode(errors="ignore").rstrip() or "_"
    return f"source_{name}" if _NETCDF_OWN.fullmatch(name) else name


def netcdf_value(value: Any) -> Any:
    """An attribute as NetCDF can hold it. What is not text or a row of numbers becomes JSON text.

    >>> [netcdf_value(value) for value in (True, None, [1, 2], {"a": 1})]
    ['true', 'null', [1, 2], '{"a": 1}']
    """
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iuf" and value.ndim < 2:
        return value.astype("float32") if value.dtype == "float16" else value
    row = value if isinstance(value, list | tuple) else [value]
    if all(
        isinstance(item, int | float | np.integer | np.floating) and not isinstance(item, bool)
        for item in row
    ):
        numbers = np.asarray(value)
        if numbers.dtype.kind in "iuf" and numbers.dtype.itemsize <= 8:
            return numbers.tolist()
    value = json_value(value)
    is_text = all(isinstance(item, str) for item in (value if isinstance(value, list) else [value]))
    return value if is_text else json.dumps(value)
