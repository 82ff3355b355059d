"""Zarr and NetCDF as sources: always lazy, sensibly chunked, several as one cube."""

from xr_mueller._stores.opening import open_stores

__all__ = ["open_stores"]
