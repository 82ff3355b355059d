"""Count in each block of some variables, and add up the tables of counts. It is lazy if the first variable is.

That takes one small task for each chunk, and not one for each comparison and sum. In both functions, `axes` are the
axes to sum over. The result has the remaining axes, followed by those of the table.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._core.chunked_arrays import as_dask, get_dask_module
from xr_mueller._engine.kernel import Axes

# One task adds up this many tables of counts. The tables are small, so a task costs more than the addition.
_TABLES_PER_TASK = 256
_SPARSE_TABLES_PER_TASK = 16  # these may have an entry for each region
# Up to this many counters for each pixel, it is quicker to use all counters than to sort the pixels.
_MAX_COUNTERS_PER_PIXEL = 4


def sum_block_counts(
    function: Callable[..., ArrayLike], shape: Axes, axes: Axes, *variables: xr.Variable
) -> Any:
    """Add up small tables of this `shape`.

    `function` takes a block of each variable. It returns a table for each position along the remaining axes.
    """
    count_block = partial(_count_block, function, shape, axes)
    first = variables[0]
    if first.chunks is None:
        return count_block(*map(np.asarray, _get_arrays(variables))).sum(axes)
    tables = _map_blocks(count_block, variables, axes, shape, np.dtype(np.int64))
    return tables.sum(axes, split_every=_choose_fan_in(tables.numblocks, axes, _TABLES_PER_TASK))


def sum_block_tallies(
    function: Callable[..., np.ndarray], shape: Axes, axes: Axes, *variables: xr.Variable
) -> Any:
    """Count pixels in a table of this `shape`, which may be much larger than a block.

    `function` takes a block of each variable. It returns for each pixel the flat position of its counter in the
    table, or −1 for none. A block keeps only the counters that it has used.
    """
    tally_block = partial(_tally_block, function, shape, axes)
    first = variables[0]
    if first.chunks is None:
        return _expand_tally(tally_block(*map(np.asarray, _get_arrays(variables))))

    tallies = _map_blocks(tally_block, variables, range(first.ndim), (), np.dtype(object))
    da = get_dask_module(tallies)
    kept_axes = [axis for axis in range(first.ndim) if axis not in axes]
    if axes:
        tallies = da.reduction(
            tallies,
            _merge_tallies,
            _merge_tallies,
            axes,
            dtype=object,
            split_every=_choose_fan_in(tallies.numblocks, axes, _SPARSE_TABLES_PER_TASK),
            meta=np.empty((0,) * len(kept_axes), object),
        )
    chunks = _unify_chunks(variables)
    table_axes = dict(enumerate(shape, first.ndim))
    return da.blockwise(
        _expand_tally,
        (*kept_axes, *table_axes),
        tallies,
        kept_axes,
        new_axes=table_axes,
        adjust_chunks={axis: chunks[axis] for axis in kept_axes},
        meta=np.empty((0,) * (len(kept_axes) + len(shape)), np.int64),
    )


def collapse_axes(shape: Axes, axes: Sequence[int]) -> list[int]:
    """Return the shape with a length of 1 along `axes`."""
    return [1 if axis in axes else size for axis, size in enumerate(shape)]


def _choose_fan_in(numblocks: Axes, axes: Axes, max_blocks: int) -> dict[int, int]:
    """Return by axis how many blocks one task of a reduction takes. dask would give each axis an equal share."""
    fan_in = {}
    for axis in sorted(axes, key=numblocks.__getitem__):
        fan_in[axis] = max(2, min(numblocks[axis], max_blocks))
        max_blocks //= max(1, min(numblocks[axis], fan_in[axis]))
    return fan_in


def _get_arrays(variables: Sequence[xr.Variable]) -> list[Any]:
    """Return the data of each variable, with an axis for each dimension of the first."""
    first, *others = variables
    return [first.data, *(variable.set_dims(first.dims).data for variable in others)]


def _list_blockwise_arguments(variables: Sequence[xr.Variable]) -> list[Any]:
    arrays = _get_arrays(variables)
    da = get_dask_module(*arrays)
    return [item for array in arrays for item in (as_dask(array, da), tuple(range(array.ndim)))]


def _unify_chunks(variables: Sequence[xr.Variable]) -> dict[int, tuple[int, ...]]:
    """Return by axis the chunks into which `_map_blocks` cuts the variables."""
    arguments = _list_blockwise_arguments(variables)
    return get_dask_module(*arguments).unify_chunks(*arguments)[0]


def _map_blocks(
    function: Callable[..., np.ndarray],
    variables: Sequence[xr.Variable],
    collapsed_axes: Sequence[int],
    new_shape: Axes,
    dtype: np.dtype,
) -> Any:
    """Apply a function lazily. Its result has a length of 1 along `collapsed_axes`, and ends in `new_shape`."""
    arguments = _list_blockwise_arguments(variables)
    ndim = variables[0].ndim
    new_axes = dict(enumerate(new_shape, ndim))
    return get_dask_module(*arguments).blockwise(
        function,
        (*range(ndim), *new_axes),
        *arguments,
        new_axes=new_axes,
        adjust_chunks=dict.fromkeys(collapsed_axes, 1),
        meta=np.empty((0,) * (ndim + len(new_shape)), dtype),
    )


def _count_block(
    function: Callable[..., ArrayLike], table_shape: Axes, axes: Axes, *blocks: np.ndarray
) -> np.ndarray:
    """Return the counts of one block, with a length of 1 along `axes`, followed by the axes of the table."""
    outer_shape = collapse_axes(blocks[0].shape, axes)
    return np.asarray(function(*blocks), np.int64).reshape(*outer_shape, *table_shape)


@dataclass(frozen=True)
class _Tally:
    """The counts that are not zero, of an array with this `shape`. In a graph, it is the one item of a chunk."""

    shape: Axes
    positions: np.ndarray  # flat
    counts: np.ndarray


def _tally_block(
    function: Callable[..., np.ndarray], table_shape: Axes, axes: Axes, *blocks: np.ndarray
) -> np.ndarray:
    """Return a chunk with the `_Tally` of one block."""
    pixel_shape = blocks[0].shape
    outer_shape = collapse_axes(pixel_shape, axes)
    shape = (*(size for axis, size in enumerate(pixel_shape) if axis not in axes), *table_shape)
    counters = np.asarray(function(*blocks))
    table_starts = np.arange(prod(outer_shape)).reshape(outer_shape) * prod(table_shape)
    used = np.asarray(counters + table_starts)[counters >= 0]
    if prod(shape) <= _MAX_COUNTERS_PER_PIXEL * used.size:
        all_counts = np.bincount(used)
        positions = np.flatnonzero(all_counts)
        counts = all_counts[positions]
    else:
        positions, counts = np.unique(used, return_counts=True)
    return np.full((1,) * len(pixel_shape), _Tally(shape, positions, counts), object)


def _merge_tallies(chunk: np.ndarray, axis: Axes, keepdims: bool) -> np.ndarray:
    """Add up all tallies of an array, as dask calls the function of a reduction. Its other axes have a length of 1."""
    tallies = chunk.ravel().tolist()
    merged = tallies[0]
    if len(tallies) > 1:
        all_positions = np.concatenate([tally.positions for tally in tallies])
        positions, inverse = np.unique(all_positions, return_inverse=True)
        counts = np.zeros(len(positions), np.int64)
        np.add.at(counts, inverse, np.concatenate([tally.counts for tally in tallies]))
        merged = _Tally(merged.shape, positions, counts)
    return np.full((1,) * (chunk.ndim if keepdims else chunk.ndim - len(axis)), merged, object)


def _expand_tally(chunk: np.ndarray) -> np.ndarray:
    tally = chunk.item()
    table = np.zeros(prod(tally.shape), np.int64)
    table[tally.positions] = tally.counts
    return table.reshape(tally.shape)
