"""Make a Dataset fit to be written, whatever it was read from."""

import json
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._errors import MuellerError

COMPRESSIONS = ("lz4", "zstd", "zlib", "none")

# xarray moves these CF attributes into the encoding. They say what a variable means, not how it is stored.
_LINKS = ("grid_mapping", "bounds", "climatology", "cell_measures", "formula_terms", "geometry")
_PACKING = ("scale_factor", "add_offset")
_VALUES = (*_PACKING, "dtype", "_FillValue", "missing_value", "_Unsigned", "units", "calendar")
_RANGES = ("valid_range", "valid_min", "valid_max")


def plain(ds: xr.Dataset) -> xr.Dataset:
    """Undo what only pandas can hold, and refuse names that a store would take for paths."""
    stacked = [dim for dim in ds.dims if isinstance(ds.indexes.get(dim), pd.MultiIndex)]
    ds = ds.reset_index(stacked)
    for name, variable in dict(ds.variables).items():
        if not isinstance(name, str) or not name.strip(".") or "/" in name or "\\" in name:
            raise MuellerError(f"A store cannot hold a variable named {name!r}. Rename it in the source.")
        if not isinstance(variable.dtype, np.dtype):
            ds[name] = xr.Variable(variable.dims, np.asarray(variable), variable.attrs)
    return ds


def refresh(variable: xr.Variable, *, as_stored: bool) -> None:
    """Forget the source's chunks and codecs; and its packing, unless the values are still `as_stored`."""
    old = variable.encoding
    new = {key: old[key] for key in _LINKS + _VALUES * as_stored if key in old}
    if "dtype" in new and variable.dtype.kind in "OSTU" and "units" not in new:
        del new["dtype"]  # each format has its own way with text
    if "dtype" in new:
        new["dtype"] = np.dtype(new["dtype"]).newbyteorder("=")
    if "missing_value" in new:  # xarray writes only one mark for what is missing
        new.setdefault("_FillValue", np.ravel(new["missing_value"])[0])
        if not np.array_equal(new["_FillValue"], new["missing_value"]):
            del new["missing_value"]
    if not as_stored and any(key in old for key in _PACKING):
        # These are in packed units. Applied to the unpacked values, they would mask good data.
        variable.attrs = {key: value for key, value in variable.attrs.items() if key not in _RANGES}
    variable.encoding = new


def with_attrs(ds: xr.Dataset, convert: Callable[[Any], Any]) -> xr.Dataset:
    """A copy in which every attribute is converted."""

    def converted(attrs: Mapping[Hashable, Any]) -> dict[Any, Any]:
        return {str(key): convert(value) for key, value in attrs.items()}

    ds = ds.copy()
    ds.attrs = converted(ds.attrs)
    for variable in ds.variables.values():
        variable.attrs = converted(variable.attrs)
    return ds


def json_value(value: Any) -> Any:
    """An attribute as Zarr can hold it. What JSON lacks becomes text.

    >>> json_value({"gain": np.arange(2), "n": 1.5 + 2j})
    {'gain': [0, 1], 'n': '(1.5+2j)'}
    """
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, Mapping):
        return {str(key): json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if value is None or isinstance(value, str | int | float) else str(value)


def netcdf_value(value: Any) -> Any:
    """An attribute as NetCDF can hold it. What is not text or a row of numbers becomes JSON text.

    >>> [netcdf_value(value) for value in (True, None, [1, 2], {"a": 1})]
    ['true', 'null', [1, 2], '{"a": 1}']
    """
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iuf" and value.ndim < 2:
        return value.astype("float32") if value.dtype == "float16" else value
    value = json_value(value)
    kinds = {type(item) for item in (value if isinstance(value, list) else [value])}
    numbers = kinds <= {int, float} and np.asarray(value).dtype.kind != "O"
    return value if numbers or kinds == {str} else json.dumps(value)
