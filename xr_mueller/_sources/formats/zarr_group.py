"""Zarr stores. The library is imported with the first."""

import posixpath
from typing import Any

import xarray as xr

from xr_mueller._cube.decode import COMPULSORY_FILL
from xr_mueller._cube.dimensions import may_be_matrix
from xr_mueller._errors import MuellerError, warn
from xr_mueller._places.place import Place
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format


class _Store:
    def __init__(self, place: Place, options: Options) -> None:
        import zarr

        from xr_mueller._sources.zarr_store import CheckedStore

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
        for name in arrays.keys() & ds.variables.keys():
            # Older xarray leaves out the fill value of version 3.
            fill = {COMPULSORY_FILL: True} if version_2 else {"fill_value": arrays[name].fill_value}
            ds.variables[name].encoding.update(fill)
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
            named = any(key == "_ARRAY_DIMENSIONS" or key.lower().startswith("_nc") for key in array.attrs)
        if not named:
            raise MuellerError(
                f"{name!r} of {self.name!r} does not name its dimensions. Write the store with xarray, or "
                "open the array with dask.array.from_zarr and wrap it in a DataArray."
            )

    def _miss_nothing(self, path: str, arrays: dict[str, Any]) -> None:
        """Consolidated metadata remembers an array that has gone. A user may have deleted it on purpose."""
        import zarr

        try:
            listed = zarr.open_group(self.store, mode="r", use_consolidated=True).members(max_depth=None)
        except (ValueError, TypeError, LookupError):  # there is none, or it is of no use
            return
        known = {name: node for name, node in listed if posixpath.dirname(name) == path}
        for name, node in known.items():
            if isinstance(node, zarr.Array) and node.basename not in arrays:
                news = f"The array {name!r} of {self.name!r} has gone. Restore it. If it was deleted on purpose, "
                news += "bring the store's list up to date with zarr.consolidate_metadata."
                if may_be_matrix(node.basename, dict(enumerate(node.shape))):
                    raise MuellerError(news)
                warn(news)


FORMAT = Format("zarr", "a Zarr store", _Store, lambda p: p.place.is_zarr(), "var group dims", kind="store")
