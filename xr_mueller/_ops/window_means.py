"""The means over windows of pixels for `coarsen` and `smooth`, in any layout, and lazily if the input is chunked.

One task averages all elements of a block. `_engine/windows.py` adds in a fixed order, so the results depend neither
on the chunks nor on the layout.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.blockwise import apply_blockwise
from xr_mueller._core.chunked_arrays import as_dask, get_dask_module
from xr_mueller._core.chunking import ceil_divide
from xr_mueller._core.cube import (
    Cube,
    DimsAndArray,
    get_kernel_variables,
    join_kernel_results,
    view_row_by_row,
)
from xr_mueller._core.duck_arrays import is_chunked
from xr_mueller._core.operation import Output, operation
from xr_mueller._core.order import Dims, Order
from xr_mueller._core.overlap import apply_with_margin
from xr_mueller._engine import KernelProfile, Lanes, Mask, largest_magnitude
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._engine.runner import run_kernel
from xr_mueller._engine.window_plan import WindowKind
from xr_mueller._engine.windows import average_windows, count_in_windows
from xr_mueller._math.realizability import has_data

Windows = Mapping[Hashable, int]
"""The size of a window in pixels, by dimension."""

BlockFunction = Callable[..., tuple[np.ndarray, ...]]  # takes a block of each array, and returns its means

_TASK_NAMES = {"bins": "coarsen", "moving": "smooth"}


def average_matrices(
    kind: WindowKind, cube: Cube, windows: Windows, *, fill: bool = True
) -> list[DimsAndArray]:
    """Return the means of each variable that holds matrix elements. A window without data gives NaN.

    Without `fill`, so does a moving window whose centre has no data.
    """
    variables, core_dims = get_kernel_variables(cube)
    pixel_sizes = cube.pixel_sizes()
    core_sizes = {dim: variables[0].sizes[dim] for dim in core_dims}
    dims = (*pixel_sizes, *core_dims)
    arrays = [_broadcast(variable, pixel_sizes | core_sizes) for variable in variables]
    sizes = _get_sizes_by_axis(dims, windows)
    function = partial(_average_matrix_block, kind, sizes, cube.layout.order, len(core_dims), fill=fill)
    means = apply_to_blocks(kind, function, sizes, len(core_dims), arrays)
    return join_kernel_results(cube, [(dims, mean) for mean in means])


def average_in_bins(variable: xr.Variable, windows: Windows) -> xr.Variable:
    """Return the mean of the real numbers in each bin. NaN is skipped.

    The sums are taken in the order of the `windows`. That order must not change, since an append compares binned
    coordinates with those of the target to the last bit.
    """
    binned_dims = (dim for dim in windows if dim in variable.dims)
    dims = tuple(next(binned_dims) if dim in windows else dim for dim in variable.dims)
    sizes = _get_sizes_by_axis(dims, windows)
    data = variable.transpose(*dims).data
    (mean,) = apply_to_blocks("bins", partial(_average_number_block, sizes), sizes, 0, [data])
    return xr.Variable(dims, mean).transpose(*variable.dims)


def _broadcast(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> Any:
    """Return the data of a variable with all these dimensions. An element may be constant along some."""
    has_all_dims = variable.ndim == len(sizes)
    return (variable.transpose(*sizes) if has_all_dims else variable.set_dims(sizes)).data


def _get_sizes_by_axis(dims: Dims, windows: Windows) -> dict[int, int]:
    return {axis: windows[dim] for axis, dim in enumerate(dims) if dim in windows}


def apply_to_blocks(
    kind: WindowKind,
    function: BlockFunction,
    sizes: Mapping[int, int],
    core_ndim: int,
    arrays: Sequence[Any],
) -> Sequence[Any]:
    """Call a function that returns the means of each array, on the whole arrays or lazily on each block."""
    if not any(map(is_chunked, arrays)):
        return function(*arrays)
    name = _TASK_NAMES[kind]
    results = [(array.shape[array.ndim - core_ndim :], working_dtype([array.dtype])) for array in arrays]
    if kind == "moving":
        depths = {axis: size // 2 for axis, size in sizes.items()}
        return apply_with_margin(function, name, core_ndim, depths, results, *arrays)

    lazy = [array for array in arrays if is_chunked(array)]
    finest = {axis: max((array.chunks[axis] for array in lazy), key=len) for axis in sizes}
    aligned = {axis: _align_chunks_to_bins(finest[axis], size) for axis, size in sizes.items()}
    da = get_dask_module(*arrays)
    means = apply_blockwise(
        function if len(arrays) > 1 else partial(_get_only_result, function),
        name,
        [core_ndim] * len(arrays),
        results,
        *(as_dask(array, da).rechunk(aligned) for array in arrays),
        new_chunks={axis: tuple(ceil_divide(n, size) for n in aligned[axis]) for axis, size in sizes.items()},
    )
    return means if len(arrays) > 1 else [means]


def _get_only_result(function: BlockFunction, *blocks: np.ndarray) -> np.ndarray:
    (result,) = function(*blocks)
    return result


def _align_chunks_to_bins(chunks: tuple[int, ...], bin_size: int) -> tuple[int, ...]:
    """Return chunks of about the same size that hold whole bins. They are regular, as Zarr requires."""
    chunk_size = bin_size * max(1, round(max(chunks) / bin_size))
    n_full_chunks, remainder = divmod(sum(chunks), chunk_size)
    aligned = [chunk_size] * n_full_chunks
    if remainder or not aligned:  # an empty dimension has one chunk of size 0
        aligned.append(remainder)
    return tuple(aligned)


@operation(Output("present", "has data", dtype="bool"), profile=KernelProfile.COPY)
def _takes_part_in_average(m: list[Lanes]) -> Mask:
    """Test whether a matrix has data, and so takes part in an average."""
    return has_data(largest_magnitude(m))


def _average_matrix_block(
    kind: WindowKind, sizes: Mapping[int, int], order: Order, core_ndim: int, *blocks: Any, fill: bool
) -> tuple[np.ndarray, ...]:
    """Return the means of one array that ends in `core_ndim` matrix axes, or else of an array for each element."""
    stored = [np.asarray(block) for block in blocks]
    elements = view_row_by_row(stored, order, core_ndim, working_dtype([array.dtype for array in stored]))
    (present,) = run_kernel(_takes_part_in_average.bind(((4, 4),), {}), elements)
    present = np.ascontiguousarray(present)
    average = partial(
        average_windows, kind, present=present, sizes=sizes, counts=count_in_windows(kind, present, sizes)
    )
    means = tuple(map(average, stored))
    if not fill:
        for mean in means:
            mean[~present] = np.nan
    return means


def _average_number_block(sizes: Mapping[int, int], block: Any) -> tuple[np.ndarray]:
    values = np.asarray(block)
    present = ~np.isnan(values)
    return (average_windows("bins", values, present, sizes, count_in_windows("bins", present, sizes)),)
