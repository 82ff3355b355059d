"""Hand variables to dask, in chunks that suit their storage. A failed read names the variable and the region."""

from __future__ import annotations

import uuid
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import find_zarr_reader
from xr_mueller._core import chunking
from xr_mueller._core.chunking import ChunkShape
from xr_mueller._core.matrix_dims import find_matrix_sized_dims
from xr_mueller._core.order import Dims, Sizes
from xr_mueller._fs.errors import RESTORE_HINT, wrap_errors
from xr_mueller._io import checks

if TYPE_CHECKING:
    from distributed import Client

# A coordinate with at most this many values may label the matrix. It is read at once, and not by dask.
MAX_LABEL_SIZE = 16


class VariableReader:
    """Wraps a variable that is not in memory, for `dask.array.from_array`. `label` names it in errors."""

    def __init__(self, variable: xr.Variable, label: str) -> None:
        self.variable = variable
        self.label = label
        self.shape = variable.shape
        self.ndim = variable.ndim
        self.dtype = variable.dtype
        self.zarr_reader = find_zarr_reader(variable)

    def __getitem__(self, key: tuple[slice | int, ...]) -> np.ndarray:
        with wrap_errors(f"Cannot read {self.label}{self._describe_region(key)}", RESTORE_HINT):
            slices = tuple(
                each for each in np.index_exp[key] if isinstance(each, slice) and each.step in (None, 1)
            )
            if self.zarr_reader is not None and len(slices) == self.ndim:
                return self.zarr_reader[slices]
            values = self.variable[key].to_numpy()
        if self.dtype.kind in "SU":
            # A single string comes back only as wide as it is, and dask would cut all others to that width.
            return values.astype(self.dtype, copy=False)
        return values

    def _describe_region(self, key: tuple[slice | int, ...]) -> str:
        parts = []
        for dim, size, index in zip(self.variable.dims, self.shape, np.index_exp[key], strict=False):
            if isinstance(index, slice):
                start, stop, _ = index.indices(size)
                parts.append(f"{dim}={start}:{stop}")
            else:
                parts.append(f"{dim}={index}")
        return f" at {', '.join(parts)}" if parts else ""


def chunk_dataset(
    ds: xr.Dataset,
    chunks: Mapping[Hashable, int],
    origin: str = "",
    *,
    min_bytes: int = 0,
    include_coords: bool = True,
    merge_first: Dims = (),
    bins: Sizes | None = None,
) -> xr.Dataset:
    """Return a copy in which dask has every variable of more than `min_bytes` bytes.

    `chunks` are the sizes that the user asks for. Along other dimensions, stored chunks are merged up to a good
    size, first along `merge_first`: by default, the dimensions that may hold a matrix. Errors name a variable,
    followed by `origin`. Indexes and labels stay as they are, and so do all coordinates unless `include_coords` is set.

    `bins` are the sizes of the bins that will be averaged. The chunks of one bin then fit in memory together.
    """

    def needs_dask(name: Hashable, variable: xr.Variable) -> bool:
        if variable.chunks is not None or name in ds.xindexes or not isinstance(variable.dtype, np.dtype):
            return False
        if name in ds.coords and not (include_coords and variable.size > MAX_LABEL_SIZE):
            return False
        return variable.nbytes > min_bytes

    variables = {name: variable for name, variable in ds.variables.items() if needs_dask(name, variable)}
    # Variables with the same dimensions, such as sixteen elements, are read side by side. So they share the
    # bytes of one chunk.
    itemsizes: Counter[Hashable] = Counter()
    for variable in variables.values():
        itemsizes[variable.dims] += max(1, variable.dtype.itemsize)

    result = ds.copy()
    for name, variable in variables.items():
        shape = _choose_chunks(variable, chunks, itemsizes[variable.dims], merge_first, bins or {})
        result.variables[name].data = to_dask_array(variable, shape, f"{name!r}{origin}")
    return result


def _choose_chunks(
    variable: xr.Variable, requested: Mapping[Hashable, int], itemsize: int, merge_first: Dims, bins: Sizes
) -> ChunkShape:
    """Return the chunk shape: as requested, and along the other dimensions a multiple of the stored chunks."""
    first = [dim for dim in merge_first if dim in variable.dims] or list(
        find_matrix_sized_dims(variable.sizes)
    )
    stored = _get_read_unit(variable, itemsize)
    unit = dict(stored)
    for dim, size in bins.items():
        if dim in variable.dims:
            unit[dim] = size + -size % stored.get(dim, 1)
        # A bin may span several files.
        itemsize *= chunking.ceil_divide(size, max(1, variable.sizes.get(dim, 1)))
    unit |= requested
    shape = chunking.merge_chunks(variable.sizes, unit, itemsize, whole_dims=first, fixed_dims=requested)
    if bins or any(size > stored.get(dim, 1) for dim, size in requested.items() if dim in variable.dims):
        # The requested chunks span several stored ones. Reading those twice is better than running out of memory.
        long_bins = [
            dim for dim, size in bins.items() if size > stored.get(dim, 1) and unit.get(dim) == shape.get(dim)
        ]
        shape = chunking.split_chunks(
            shape, itemsize, fixed_dims=[*requested, *first, *long_bins], keep_large=bool(bins)
        )
    return shape


def to_dask_array(variable: xr.Variable, shape: ChunkShape, label: str) -> Any:
    """Return a dask array that reads the variable. A dimension that `shape` lacks gets one chunk."""
    import dask.array

    counts = [-(-size // max(1, shape.get(dim, size))) for dim, size in variable.sizes.items()]
    hint = "Ask for larger chunks, or split it into several sources."
    checks.check_limit(label, prod(counts), checks.MAX_DASK_CHUNKS, "chunks", hint)
    checks.check_limit(
        label, max(counts, default=0), checks.MAX_DASK_CHUNKS_PER_DIM, "chunks along one dimension", hint
    )
    return dask.array.from_array(
        VariableReader(variable, label),
        chunks=tuple(shape.get(dim, -1) for dim in variable.dims),
        name=f"read-{uuid.uuid4().hex}",  # the same path may hold other data the next time
        meta=np.empty((0,) * variable.ndim, variable.dtype),
        asarray=False,
    )


def align_to_stored_chunks(ds: xr.Dataset, requested: ChunkShape) -> ChunkShape:
    """Round chunk sizes up to whole stored chunks, so that none is read twice, unless that takes too much memory."""
    if not requested or not ds.data_vars:
        return requested
    largest = max(ds.data_vars.variables.values(), key=lambda variable: variable.nbytes)
    itemsize = largest.dtype.itemsize
    stored = _get_read_unit(largest, itemsize)
    aligned = {dim: min(size + -size % stored.get(dim, 1), ds.sizes[dim]) for dim, size in requested.items()}
    n_values = prod(size for dim, size in (stored | aligned).items() if dim in largest.dims)
    limit = max(chunking.MAX_CHUNK_BYTES // itemsize, prod(stored.values()))
    return aligned if n_values <= limit else requested


def _get_read_unit(variable: xr.Variable, itemsize: int) -> ChunkShape:
    """Return the shape that is best read at once: a shard if that fits in memory, and otherwise a chunk."""
    shards = variable.encoding.get("shards") or ()
    is_regular = len(shards) == variable.ndim and all(isinstance(size, int) for size in shards)
    if shards and is_regular and prod(shards) * itemsize <= chunking.MAX_CHUNK_BYTES:
        return dict(zip(variable.dims, shards, strict=True))
    return get_preferred_chunks(variable)


def get_preferred_chunks(variable: xr.Variable) -> ChunkShape:
    """Return the size of the stored chunks along each dimension, as xarray's backends state it."""
    return {dim: int(np.max(size)) for dim, size in variable.encoding.get("preferred_chunks", {}).items()}


def get_chunk_shape(variable: xr.Variable) -> ChunkShape:
    """Return the size of the largest dask chunk along each dimension."""
    return {dim: max(chunks) for dim, chunks in variable.chunksizes.items()}


def rechunk(variable: xr.Variable, chunks: Mapping[Hashable, int], *, force_tasks: bool = True) -> Any:
    """Return the variable's dask array in other chunks.

    While a Client is active, dask may choose peer-to-peer rechunking, which only a cluster can run. `force_tasks`
    prevents that.
    """
    sizes = {axis: chunks[dim] for axis, dim in enumerate(variable.dims) if dim in chunks}
    return variable.data.rechunk(sizes, method="tasks" if force_tasks else None)


def load_variable(variable: xr.Variable, scheduler: str | Client = "synchronous") -> xr.Variable:
    """Return the variable in memory.

    By default it is read in this thread. On a worker, waiting for the cluster could be a deadlock.
    """
    return variable.to_base_variable().compute(scheduler=scheduler)


def close_all(datasets: Iterable[xr.Dataset]) -> None:
    for ds in datasets:
        ds.close()
