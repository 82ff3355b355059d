"""Hand variables to dask, so that a read that fails names the variable and the place."""

import uuid
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.matrix_dims import matrix_like
from xr_mueller._core.order import Dims
from xr_mueller._fs.errors import RESTORE_HINT, wrap_errors
from xr_mueller._io import checks
from xr_mueller._io.raw import TWIN, twin_of

MAX_LABEL_SIZE = (
    16  # values up to which a coordinate may label the matrix. It is read at once, and kept from dask
)


class VariableReader:
    """A variable that is not yet in memory, as dask's `from_array` wants it."""

    def __init__(self, variable: xr.Variable, label: str) -> None:
        self.variable, self.label = variable, label
        self.shape, self.ndim, self.dtype = variable.shape, variable.ndim, variable.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        with wrap_errors(f"Cannot read {self.label}{self._place(key)}", RESTORE_HINT):
            values = self.variable[key].to_numpy()
        # A single text comes back only as wide as it is, and dask would cut all others to the width of the first.
        return values.astype(self.dtype, copy=False) if self.dtype.kind in "SU" else values

    def _place(self, key: Any) -> str:
        parts = zip(self.variable.dims, self.shape, np.index_exp[key], strict=False)
        spans = [
            "{}={}:{}".format(dim, *part.indices(size)) if isinstance(part, slice) else f"{dim}={part}"
            for dim, size, part in parts
        ]
        return f" at {', '.join(spans)}" if spans else ""


def chunk_dataset(
    ds: xr.Dataset,
    chunks: Mapping[Hashable, int],
    where: str = "",
    least: int = 0,
    coords: bool = True,
    together: Dims = (),
) -> xr.Dataset:
    """Give dask every variable of more than `least` bytes that it does not have yet.

    The first dimensions to be joined are those needed `together`, by default those that may hold a matrix.
    """
    waiting = {
        name: variable
        for name, variable in ds.variables.items()
        if variable.chunks is None and name not in ds.xindexes and isinstance(variable.dtype, np.dtype)
        if variable.nbytes > least and (name not in ds.coords or (coords and variable.size > MAX_LABEL_SIZE))
    }
    # Sixteen variables are read side by side, so that they share the room of one chunk.
    alike: Counter[Hashable] = Counter()
    for variable in waiting.values():
        alike[variable.dims] += max(1, variable.dtype.itemsize)
    ds = ds.copy()
    for name, variable in waiting.items():
        itemsize, whole = alike[variable.dims], [dim for dim in together if dim in variable.dims]
        whole = whole or list(matrix_like(variable.sizes))
        stored = _stored_chunks(variable, itemsize)
        shape = chunking.merge_chunks(
            variable.sizes, stored | dict(chunks), itemsize, whole=whole, fixed=chunks
        )
        if any(size > stored.get(dim, 1) for dim, size in chunks.items() if dim in variable.dims):
            # The user's chunks run across the stored ones. Reading those twice beats running out of memory.
            shape = chunking.split_chunks(shape, itemsize, fixed=[*chunks, *whole])
        label = f"{name!r}{where}"
        ds.variables[name].data = _from_array(variable, shape, label)
        if (twin := twin_of(variable)) is not None:
            ds.variables[name].encoding[TWIN] = twin.copy(deep=False, data=_from_array(twin, shape, label))
    return ds


def align_to_stored_chunks(ds: xr.Dataset, asked: chunking.ChunkShape) -> chunking.ChunkShape:
    """Round chunk sizes up to whole stored chunks, so that none is read twice, if memory allows."""
    if not asked or not ds.data_vars:
        return asked
    largest = max((array.variable for array in ds.data_vars.values()), key=lambda variable: variable.nbytes)
    itemsize = largest.dtype.itemsize
    stored = _stored_chunks(largest, itemsize)
    wider = {dim: min(size + -size % stored.get(dim, 1), ds.sizes[dim]) for dim, size in asked.items()}
    piece = prod(size for dim, size in (stored | wider).items() if dim in largest.dims)
    return wider if piece <= max(chunking.MAX_CHUNK_BYTES // itemsize, prod(stored.values())) else asked


def _from_array(variable: xr.Variable, shape: chunking.ChunkShape, label: str) -> Any:
    import dask.array

    counts = [-(-size // max(1, shape.get(dim, size))) for dim, size in variable.sizes.items()]
    cure = "Ask for larger chunks, or split it into several sources."
    checks.check(label, prod(counts), checks.TASKS, "chunks", cure)
    checks.check(label, max(counts, default=0), checks.TASKS_ALONG, "chunks along one dimension", cure)
    return dask.array.from_array(
        VariableReader(variable, label),
        chunks=tuple(shape.get(dim, -1) for dim in variable.dims),
        name=f"read-{uuid.uuid4().hex}",  # the same path may hold other data the next time
        meta=np.empty((0,) * variable.ndim, variable.dtype),
        asarray=False,
    )


def rechunk(variable: xr.Variable, chunks: Mapping[Hashable, int], *, anywhere: bool = True) -> Any:
    """Its dask array in other chunks. With a Client about, dask may choose a way that only a cluster can run."""
    sizes = {axis: chunks[dim] for axis, dim in enumerate(variable.dims) if dim in chunks}
    return variable.data.rechunk(sizes, method="tasks" if anywhere else None)


def load_variable(variable: xr.Variable, scheduler: Any = "synchronous") -> xr.Variable:
    """Read here and now. On a cluster's worker, waiting for the cluster could be waiting for oneself."""
    return variable.to_base_variable().compute(scheduler=scheduler)


def close_all(datasets: Iterable[xr.Dataset]) -> None:
    for ds in datasets:
        ds.close()


def _stored_chunks(variable: xr.Variable, itemsize: int) -> chunking.ChunkShape:
    """The piece that is best read at once: a shard if that fits in memory, otherwise a chunk."""
    shards = variable.encoding.get("shards") or ()
    regular = len(shards) == variable.ndim and all(isinstance(size, int) for size in shards)
    if shards and regular and prod(shards) * itemsize <= chunking.MAX_CHUNK_BYTES:
        return dict(zip(variable.dims, shards, strict=True))
    return preferred_chunks(variable)


def chunk_shape(variable: xr.Variable) -> chunking.ChunkShape:
    """The largest of its dask chunks along each dimension."""
    return {dim: max(chunks) for dim, chunks in variable.chunksizes.items()}


def preferred_chunks(variable: xr.Variable) -> chunking.ChunkShape:
    return {dim: int(np.max(size)) for dim, size in variable.encoding.get("preferred_chunks", {}).items()}
