"""What `coarsen` and `smooth` share: their windows, and the mean over the matrices that have data."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import apply_to_cube, refuse_out
from xr_mueller._core.cube import Cube, Result
from xr_mueller._core.duck_arrays import as_dask, is_chunked, plain, units_of, with_units
from xr_mueller._core.matrix_dims import with_positions
from xr_mueller._core.numpy_arrays import check_out, labelled_array
from xr_mueller._core.operation import MUELLER, Output, operation
from xr_mueller._engine import Lanes, Mask, Pace, largest_magnitude
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._errors import MuellerError, is_count, listing
from xr_mueller._math.realizability import has_data

# ---
# Sums over windows of pixels. The order of the additions depends on neither the chunks nor the strides.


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


# ---
# What `coarsen` and `smooth` share: their windows, and the mean over the matrices that have data.


Sums = Callable[[xr.Variable, Windows], xr.Variable]
MEAN = MUELLER._replace(rewrites=True)


@operation(Output("present", "has data", dtype="bool"), pace=Pace.COPY)
def _averaging(m: list[Lanes]) -> Mask:
    return has_data(largest_magnitude(m))


def means(cube: Cube, sums: Sums, windows: Windows) -> list[Result]:
    """Of each variable of the matrix."""
    present = apply_to_cube(_averaging, cube).variable
    counts = sums(present, windows)
    counts, found = counts.where(counts > 0), []
    for variable in cube.variables:
        mean = sums(variable.where(present, 0), windows) / counts
        found.append((mean.dims, mean.astype(working_dtype([variable.dtype]), copy=False).data))
    return found


def joined_windows(name: str, windows: Any, named: Any) -> dict[Any, int]:
    if not isinstance(windows, Mapping | None):
        raise MuellerError(
            f"Give each window with its dimension: {name}(y=3, x=3), or for numpy {{0: 3, 1: 3}}."
        )
    return {**(windows or {}), **named}


def averaged(
    average: Callable[[Cube, Windows], Any],
    name: str,
    obj: Any,
    windows: Any,
    named: Any,
    var: Any,
    dims: Any,
    out: Any,
) -> Any:
    """Check the windows, and call `average`. A numpy array goes there with its axes for dimensions."""
    windows = joined_windows(name, windows, named)
    if isinstance(obj, xr.Dataset | xr.DataArray):
        refuse_out(out)
        cube = Cube(obj, var, dims)
        return average(cube, _checked(windows, cube, name))
    cube = Cube(labelled_array(obj, var, dims))
    windows = dict(zip(with_positions(tuple(windows), cube.layout.pixel_dims), windows.values(), strict=True))
    result = average(cube, _checked(windows, cube, name)).data
    if out is not None:
        check_out(MEAN.name, out := plain(out), result.shape, result.dtype)
        out[...], result = result, out
    return with_units(result, units_of(obj))


def _checked(windows: Mapping[Hashable, Any], cube: Cube, name: str) -> Windows:
    sizes = cube.pixel_sizes()
    if not windows or not windows.keys() <= sizes.keys():
        cause = (
            f"The pixels have no dimension {listing(windows.keys() - sizes, 'or')}"
            if windows
            else "No window"
        )
        if not sizes:
            raise MuellerError(f"There is one matrix, and so nothing to {name}. Give several.")
        raise MuellerError(f"{cause}. Choose among {listing(sizes)}, as in {name}({list(sizes)[-1]}=3).")
    for dim, size in windows.items():
        if not is_count(size) or size > (sizes[dim] or np.inf):
            raise MuellerError(
                f"The window along {dim!r} is {size!r}. Give a whole number from 1 to {sizes[dim]}."
            )
    return {dim: int(windows[dim]) for dim in sizes if dim in windows}
