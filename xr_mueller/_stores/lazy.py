"""Hand variables to dask, so that a read that fails names the variable and the place."""

import uuid
from collections import Counter
from collections.abc import Hashable, Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._stores import chunking
from xr_mueller._stores.place import explained


class Reader:
    """A variable that is not yet in memory, as dask's `from_array` wants it."""

    def __init__(self, variable: xr.Variable, label: str) -> None:
        self.variable, self.label = variable, label
        self.shape, self.ndim, self.dtype = variable.shape, variable.ndim, variable.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        with explained(
            f"Cannot read {self.label}{self._place(key)}",
            "The data there is damaged or out of reach. Restore it, and run again.",
        ):
            return self.variable[key].to_numpy()

    def _place(self, key: Any) -> str:
        parts = zip(self.variable.dims, self.shape, np.index_exp[key], strict=False)
        spans = [
            "{}={}:{}".format(dim, *part.indices(size)) if isinstance(part, slice) else f"{dim}={part}"
            for dim, size, part in parts
        ]
        return f" at {', '.join(spans)}" if spans else ""


def chunked(ds: xr.Dataset, chunks: Mapping[Hashable, int], where: str = "", least: int = 0) -> xr.Dataset:
    """Give dask every variable of more than `least` bytes that it does not have yet."""
    import dask.array

    waiting = {
        name: variable
        for name, variable in ds.variables.items()
        if variable.chunks is None and name not in ds.xindexes and isinstance(variable.dtype, np.dtype)
        if variable.nbytes > least
    }
    # Sixteen variables are read side by side, so that they share the room of one chunk.
    alike: Counter[Hashable] = Counter()
    for variable in waiting.values():
        alike[variable.dims] += max(1, variable.dtype.itemsize)
    ds = ds.copy()
    for name, variable in waiting.items():
        itemsize, whole = alike[variable.dims], chunking.matrix_like(variable.sizes)
        stored = stored_chunks(variable, itemsize)
        shape = chunking.join(variable.sizes, stored | dict(chunks), itemsize, whole=whole, fixed=chunks)
        if any(size > stored.get(dim, 1) for dim, size in chunks.items() if dim in variable.dims):
            # The user's chunks run across the stored ones. Reading those twice beats running out of memory.
            shape = chunking.cut(shape, itemsize, fixed=[*chunks, *whole])
        ds.variables[name].data = dask.array.from_array(
            Reader(variable, f"{name!r}{where}"),
            chunks=tuple(shape.values()),
            name=f"read-{uuid.uuid4().hex}",  # the same path may hold other data the next time
            meta=np.empty((0,) * variable.ndim, variable.dtype),
            asarray=False,
        )
    return ds


def stored_chunks(variable: xr.Variable, itemsize: int) -> chunking.Shape:
    """The piece that is best read at once: a shard if that fits in memory, otherwise a chunk."""
    shards = variable.encoding.get("shards") or ()
    regular = len(shards) == variable.ndim and all(isinstance(size, int) for size in shards)
    if shards and regular and prod(shards) * itemsize <= chunking.MOST:
        return dict(zip(variable.dims, shards, strict=True))
    preferred = variable.encoding.get("preferred_chunks", {})
    return {dim: int(np.max(size)) for dim, size in preferred.items()}
