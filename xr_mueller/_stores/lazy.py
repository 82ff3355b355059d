"""Hand variables to dask, so that a read that fails names the variable and the place."""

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


def chunked(ds: xr.Dataset, chunks: Mapping[Hashable, int], where: str, token: str) -> xr.Dataset:
    """Give dask every variable that it does not have yet. `token` stands for the content of `ds`."""
    import dask.array
    from dask.tokenize import tokenize

    waiting = {name: v for name, v in ds.variables.items() if v.chunks is None and name not in ds.xindexes}
    # Sixteen variables are read side by side, so that they share the room of one chunk.
    alike: Counter[Hashable] = Counter()
    for variable in waiting.values():
        alike[variable.dims] += max(1, variable.dtype.itemsize)
    ds = ds.copy()
    for name, variable in waiting.items():
        if variable.size == 0 or not isinstance(variable.dtype, np.dtype):
            continue
        itemsize = alike[variable.dims]
        unit = _stored_chunks(variable, itemsize) | dict(chunks)
        shape = chunking.join(
            variable.sizes, unit, itemsize, whole=chunking.matrix_like(variable.sizes), fixed=chunks
        )
        ds.variables[name].data = dask.array.from_array(
            Reader(variable, f"{name!r}{where}"),
            chunks=tuple(shape.values()),
            name=f"read-{tokenize(token, name, shape)}",
            meta=np.empty((0,) * variable.ndim, variable.dtype),
            asarray=False,
        )
    return ds


def _stored_chunks(variable: xr.Variable, itemsize: int) -> chunking.Shape:
    """The piece that is best read at once: a shard if that fits in memory, otherwise a chunk."""
    shards = variable.encoding.get("shards") or ()
    regular = len(shards) == variable.ndim and all(isinstance(size, int) for size in shards)
    if shards and regular and prod(shards) * itemsize <= chunking.MOST:
        return dict(zip(variable.dims, shards, strict=True))
    preferred = variable.encoding.get("preferred_chunks", {})
    return {dim: int(np.max(size)) for dim, size in preferred.items()}
