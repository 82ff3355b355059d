"""Apply a function of numpy blocks to chunked arrays, lazily, with one task for each block."""

from collections.abc import Callable, Mapping, Sequence
from operator import getitem
from typing import Any

import numpy as np

from xr_mueller._core.chunked_arrays import as_dask, get_dask_module, restore_array_kind
from xr_mueller._engine.kernel import Axes

ResultSpec = tuple[Axes, np.dtype]
"""The core shape and the dtype of a result. dask needs them before anything is computed."""

OBJECT_RESULT: ResultSpec = ((), np.dtype(object))
"""Describes a result that is no array, such as a tuple. Its lazy array has the chunks of the pixels."""


def apply_blockwise(
    function: Callable[..., object],
    name: str,
    ranks: list[int],
    results: Sequence[ResultSpec],
    *arrays: object,
    new_chunks: Mapping[int, tuple[int, ...]] | None = None,
) -> Any:
    """Apply a function of numpy blocks to arrays, lazily. Return a chunked array, or a tuple of them.

    Each array ends in as many core axes as `ranks` says, and its other axes are broadcast. `results` describes what
    the function returns. The tasks are called `name`. Where the function changes the length of a block, `new_chunks`
    has the new lengths along that axis.

    xarray's ``dask="parallelized"`` does the same, but it copies every block to join it along the core dimensions,
    although they have one chunk already. That copy takes longer than computing a mask.
    """
    da = get_dask_module(*arrays)
    dask_arrays = [as_dask(array, da) for array in arrays]
    n_pixel_axes = max(array.ndim - rank for array, rank in zip(dask_arrays, ranks, strict=True))
    pixel_axes = list(range(n_pixel_axes))
    arguments: list[object] = [function, None]  # to dask, an index of None marks a constant
    core_axes: list[int] = []
    for array, rank in zip(dask_arrays, ranks, strict=True):
        first_core_axis = array.ndim - rank
        if any(n_blocks > 1 for n_blocks in array.numblocks[first_core_axis:]):
            array = array.rechunk(dict.fromkeys(range(first_core_axis, array.ndim), -1))
        # Each core axis gets an index of its own, because those of two inputs may differ in size.
        own_axes = [n_pixel_axes + len(core_axes) + axis for axis in range(rank)]
        core_axes += own_axes
        arguments += [array, [*pixel_axes[n_pixel_axes - first_core_axis :], *own_axes]]

    # A result takes over the indices of the inputs' core axes as far as it can. If it has all of them, dask fuses the
    # task with the one that reads the block. That halves the scheduler's work.
    core_shape, dtype = results[0] if len(results) == 1 else OBJECT_RESULT
    core_sizes = dict(enumerate(core_shape, n_pixel_axes))
    result = da.blockwise(
        _call_on_blocks,
        [*pixel_axes, *core_sizes],
        *arguments,
        new_axes={axis: size for axis, size in core_sizes.items() if axis not in core_axes},
        adjust_chunks={axis: size for axis, size in core_sizes.items() if axis in core_axes}
        | dict(new_chunks or {}),
        meta=np.empty((0,) * (n_pixel_axes + len(core_shape)), dtype),
        token=name,
    )
    if len(results) == 1:
        return restore_array_kind(result, *arrays)
    return tuple(restore_array_kind(array, *arrays) for array in unpack_results(result, name, results))


def unpack_results(tuples: Any, name: str, results: Sequence[ResultSpec]) -> list[Any]:
    """Return a lazy array for each result, from a lazy array whose blocks are tuples of all results."""
    pixel_axes = list(range(tuples.ndim))
    da = get_dask_module(tuples)
    unpacked = []
    for position, (core_shape, dtype) in enumerate(results):
        new_axes = dict(enumerate(core_shape, tuples.ndim))
        array = da.blockwise(
            getitem,
            [*pixel_axes, *new_axes],
            *(tuples, pixel_axes, position, None),
            new_axes=new_axes,
            # These are the same chunks. Unless they are stated, the package dask-array tries to slice the tuples.
            adjust_chunks=dict(enumerate(tuples.chunks)),
            meta=np.empty((0,) * (tuples.ndim + len(core_shape)), dtype),
            token=name,
        )
        unpacked.append(array)
    return unpacked


def _call_on_blocks(function: Callable[..., object], *blocks: object) -> object:
    return function(*map(_unnest_block, blocks))


def _unnest_block(block: object) -> object:
    """Return a block without the lists around it. dask adds a list of one item for each axis that a result lacks."""
    while isinstance(block, list):
        block = block[0]
    return block
