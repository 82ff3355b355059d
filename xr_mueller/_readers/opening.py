"""`open_mueller`."""

from typing import Any

import xarray as xr

from xr_mueller._readers.paths import Source, source_paths
from xr_mueller._stores import open_stores


def open_mueller(
    path: Source,
    *,
    format: str | None = None,
    var: str | None = None,
    dims: Any = None,
    group: str | None = None,
    chunks: Any = "auto",
    concat_dim: str | None = None,
    storage_options: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
) -> xr.Dataset:
    """Open Mueller matrices."""
    paths = source_paths(path, storage_options)
    return open_stores(
        paths, group=group, storage_options=storage_options, concat_dim=concat_dim, chunks=chunks
    )
