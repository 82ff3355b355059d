"""A function of numpy blocks, over dask arrays.

``dask="parallelized"`` would do the same, but it copies every block to join it along the core dimensions,
though they are whole already. That copy takes longer than a mask.
"""

from collections.abc import Callable
from itertools import count, islice
from operator import getitem
from typing import Any

import numpy as np

from xr_mueller._cube.kinds import as_dask


def blockwise(
    function: Any, name: str, ranks: list[int], results: list[tuple[Any, Any]], *arrays: Any
) -> Any:
    """Each array ends in as many core axes as its rank. A result has a core shape and a dtype."""
    import dask.array as da

    pixels = list(range(max(array.ndim - rank for array, rank in zip(arrays, ranks, strict=True))))
    inputs: list[Any] = []
    core_axes = count(-1, -1)
    for array, rank in zip(arrays, ranks, strict=True):
        own = pixels[len(pixels) - (array.ndim - rank) :]
        array = as_dask(array)
        if any(blocks > 1 for blocks in array.numblocks[len(own) :]):
            array = array.rechunk(dict.fromkeys(range(len(own), array.ndim), -1))
        # Core axes of their own, since those of two inputs need not have one size.
        inputs += [array, [*own, *islice(core_axes, rank)]]

    def result(shape: tuple[int, ...], dtype: np.dtype, call: Any, *arguments: Any) -> Any:
        new_axes = dict(enumerate(shape, len(pixels)))
        meta = np.empty((0,) * (len(pixels) + len(shape)), dtype)
        return da.blockwise(call, [*pixels, *new_axes], *arguments, new_axes=new_axes, meta=meta, token=name)

    if len(results) == 1:
        return result(*results[0], _call, function, None, *inputs)
    together = result((), np.dtype(object), _call, function, None, *inputs)
    return tuple(result(*each, getitem, together, pixels, k, None) for k, each in enumerate(results))


def _call(function: Callable[..., Any], *blocks: Any) -> Any:
    return function(*map(_only, blocks))


def _only(block: Any) -> Any:
    """dask passes a list of the blocks along each core axis."""
    return _only(block[0]) if isinstance(block, list) else block
