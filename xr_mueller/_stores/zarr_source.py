"""Open one Zarr store, undecoded."""

import posixpath
import warnings
from typing import Any

import xarray as xr
import zarr

from xr_mueller import _elements
from xr_mueller._errors import MuellerError
from xr_mueller._stores.chunking import matrix_like
from xr_mueller._stores.place import Place
from xr_mueller._stores.zarr_store import CheckedStore


class ZarrSource:
    """The groups of a Zarr store."""

    def __init__(self, place: Place) -> None:
        self.place, self.name, self.store = place, place.name, CheckedStore(place)
        # Consolidated metadata can be out of date, and saves nothing on a local disk.
        root = zarr.open(self.store, mode="r") if place.local else None
        if isinstance(root, zarr.Array):
            raise MuellerError(
                f"{place.name!r} is a single Zarr array. Give the store that holds it, or open it with "
                "dask.array.from_zarr and wrap it in a DataArray."
            )
        self.root = zarr.open_group(self.store, mode="r", use_consolidated=False if place.local else None)

    def _group(self, path: str) -> Any:
        return self.root[path] if path else self.root

    def subgroups(self, path: str) -> list[str]:
        return sorted(self._group(path).group_keys())

    def open(self, path: str) -> xr.Dataset:
        group = self._group(path)
        arrays = dict(group.arrays())
        for name, array in arrays.items():
            self._inspect(name, array)
        self.store.watch(arrays.values())
        if self.place.local:
            self._miss_nothing(path, arrays)
        version_2 = group.metadata.zarr_format == 2
        backend = xr.backends.ZarrStore(group, mode="r", use_zarr_fill_value_as_mask=version_2)
        ds = xr.open_dataset(backend, engine="store", decode_cf=False, cache=False)
        if version_2:
            _keep_zeros(ds)
        else:  # older xarray leaves the fill value out
            for name in arrays.keys() & ds.variables.keys():
                ds.variables[name].encoding["fill_value"] = arrays[name].fill_value
        return ds

    def _inspect(self, name: str, array: Any) -> None:
        codecs = [type(codec).__name__ for codec in (*array.filters, *array.compressors)]
        if "Pickle" in codecs:
            raise MuellerError(
                f"{name!r} of {self.name!r} is stored as a pickle, which could run any code. "
                "If you trust it, open it with xarray and pass the Dataset."
            )
        if array.metadata.zarr_format == 3:
            named = array.metadata.dimension_names is not None or array.ndim == 0
        else:
            named = "_ARRAY_DIMENSIONS" in array.attrs or any(
                a.lower().startswith("_nc") for a in array.attrs
            )
        if not named:
            raise MuellerError(
                f"{name!r} of {self.name!r} does not name its dimensions. Write the store with xarray, or "
                "open the array with dask.array.from_zarr and wrap it in a DataArray."
            )

    def _miss_nothing(self, path: str, arrays: dict[str, Any]) -> None:
        """Consolidated metadata remembers an array that has gone. A user may have deleted it on purpose."""
        try:
            listed = zarr.open_group(self.store, mode="r", use_consolidated=True).members(max_depth=None)
        except (ValueError, TypeError, LookupError):  # there is none, or it is of no use
            return
        known = {name: node for name, node in listed if posixpath.dirname(name) == path}
        for name, node in known.items():
            if isinstance(node, zarr.Array) and node.basename not in arrays:
                measured = _elements.parse(node.basename) or matrix_like(dict(enumerate(node.shape)))
                news = f"The array {name!r} of {self.name!r} has gone. Restore it. If it was deleted on purpose, "
                news += "bring the store's list up to date with zarr.consolidate_metadata."
                if measured:
                    raise MuellerError(news)
                warnings.warn(news, stacklevel=2)


def _keep_zeros(ds: xr.Dataset) -> None:
    """Version 2 has one fill value, 0 unless the writer chose another, and xarray takes it for "missing".

    A zero in a matrix or on an axis is a number.
    """
    for name, variable in ds.variables.items():
        numbers = name in ds.dims or _elements.parse(name) or matrix_like(variable.sizes)
        packed = "scale_factor" in variable.attrs or "add_offset" in variable.attrs
        if numbers and not packed and variable.attrs.get("_FillValue") == 0:
            del variable.attrs["_FillValue"]
