"""Sums over windows of pixels. The order of the additions depends on neither the chunks nor the strides."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.kinds import as_dask, is_chunked

Windows = Mapping[Hashable, int]


def bin_sums(variable: xr.Variable, windows: Windows) -> xr.Variable:
    """In float64. The last bin along a dimension takes what is left."""
    data, sizes = variable.data, _by_axis(variable, windows)
    if not is_chunked(data):
        return xr.Variable(variable.dims, _binned(np.asarray(data), sizes))
    data = as_dask(data)
    data = data.rechunk({axis: _whole_bins(data.chunks[axis], size) for axis, size in sizes.items()})
    chunks = [tuple(-(-n // sizes.get(axis, 1)) for n in own) for axis, own in enumerate(data.chunks)]
    return xr.Variable(
        variable.dims, data.map_blocks(partial(_binned, sizes=sizes), chunks=chunks, meta=_meta(data))
    )


def moving_sums(variable: xr.Variable, windows: Windows) -> xr.Variable:
    """In float64, over centred windows, which end where the data ends."""
    data, sizes = variable.data, _by_axis(variable, windows)
    if not is_chunked(data):
        return xr.Variable(variable.dims, _moving(np.asarray(data), sizes))
    data, depth = as_dask(data), {axis: size // 2 for axis, size in sizes.items()}
    sums = data.map_overlap(partial(_moving, sizes=sizes), depth, "none", meta=_meta(data))
    return xr.Variable(variable.dims, sums.rechunk(data.chunks))


def _by_axis(variable: xr.Variable, windows: Windows) -> dict[int, int]:
    return {variable.dims.index(dim): size for dim, size in windows.items() if dim in variable.dims}


def _meta(data: Any) -> np.ndarray:
    return np.empty((0,) * data.ndim)


def _whole_bins(chunks: tuple[int, ...], size: int) -> tuple[int, ...]:
    """Regular ones, so that the result can go to Zarr."""
    length = size * max(1, round(max(chunks) / size))
    count, rest = divmod(sum(chunks), length)
    return (length,) * count + (rest,) * bool(rest or not count)


def _binned(array: np.ndarray, sizes: Mapping[int, int]) -> np.ndarray:
    for axis, size in sizes.items():
        values = np.moveaxis(array, axis, 0)
        sums = values[::size].astype(np.float64)
        for k in range(1, size):
            sums[: len(values[k::size])] += values[k::size]
        array = np.moveaxis(sums, 0, axis)
    return np.asarray(array, np.float64)


def _moving(array: np.ndarray, sizes: Mapping[int, int]) -> np.ndarray:
    """A window is made of runs of 1, 2, 4, ... pixels, so that a wide one costs little more than a narrow one."""
    for axis, size in sizes.items():
        shape = [n + (size - 1) * (k == axis) for k, n in enumerate(array.shape)]
        runs, length = np.moveaxis(np.zeros_like(array, np.float64, shape=shape), axis, 0), array.shape[axis]
        runs[size // 2 :][:length] = np.moveaxis(array, axis, 0)
        sums, start = runs[:length].copy("K"), 1
        for bit in range(1, size.bit_length()):
            runs = runs[: -(2 ** (bit - 1))] + runs[2 ** (bit - 1) :]
            if size >> bit & 1:
                sums += runs[start:][:length]
                start += 2**bit
        array = np.moveaxis(sums, 0, axis)
    return np.asarray(array, np.float64)
