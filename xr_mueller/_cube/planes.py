"""The sixteen elements of a cube as separate variables, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.labelled import Cube
from xr_mueller._cube.order import Dims, Order
from xr_mueller._engine.kernel import BY_COLUMNS, BY_ROWS, working_dtype


def planes(cube: Cube) -> list[xr.Variable]:
    """One variable for each stored element, in the stored order. They are views, or lazy."""
    layout = cube.layout
    if not layout.matrix_dims:
        return bounded(cube.variables) if cube.lazy else cube.variables
    (variable,) = cube.variables
    places = np.ndindex(*(variable.sizes[dim] for dim in layout.matrix_dims))
    return bounded([variable.isel(dict(zip(layout.matrix_dims, place, strict=True))) for place in places])


def in_order(cube: Cube) -> list[xr.Variable]:
    """m00 to m33, all with the same dimensions."""
    stored = planes(cube)
    sizes = {dim: size for plane in stored for dim, size in plane.sizes.items()}
    full = [plane.set_dims({dim: sizes[dim] for dim in cube.layout.pixel_dims}) for plane in stored]
    absent: Any = [xr.ones_like, lambda like: xr.full_like(like, np.nan, working_dtype([like.dtype]))]
    return [absent[k > 0](full[0]) if at is None else full[at] for k, at in enumerate(cube.layout.order)]


def stacked(elements: Sequence[xr.Variable], dims: Dims) -> xr.Variable:
    """Variables of one shape, along one new leading dimension, or row by row along two."""
    data: Any = [element.data for element in elements]
    if len(dims) == 2:
        data = [np.stack(data[k : k + 4]) for k in range(0, 16, 4)]
    return xr.Variable((*dims, *elements[0].dims), np.stack(data))


def row_by_row(stored: list[np.ndarray], order: Order, axes: int, dtype: Any) -> list[Any]:
    """Views of the elements: one of shape (..., 4, 4) if strides can express their order, or else sixteen.

    They are in the last `axes` axes of one array, or in an array each. Without a `dtype`, an absent one is None.
    """
    if axes:
        (array,) = stored
        if order in (BY_ROWS, BY_COLUMNS):
            square = array if axes == 2 else array.reshape(*array.shape[:-1], 4, 4)
            return [square if order == BY_ROWS else square.swapaxes(-1, -2)]
        stored = [array[(..., *place)] for place in np.ndindex(array.shape[-axes:])]
    one, nan = (np.array(1, dtype), np.array(np.nan, dtype)) if dtype is not None else (None, None)
    return [(nan if k else one) if place is None else stored[place] for k, place in enumerate(order)]


def is_split(cube: Cube) -> bool:
    """Whether the elements of one variable's matrices lie in different chunks."""
    variable = cube.variables[0]
    return cube.lazy and any(len(variable.chunksizes[dim]) > 1 for dim in cube.layout.matrix_dims)


def bounded(elements: list[xr.Variable]) -> list[xr.Variable]:
    """Cut lazy planes, if a task that takes one chunk of each would pass dask's limit on a chunk."""
    model = elements[-1]
    if model.chunks is None:
        return elements
    import dask

    limit = dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
    chunks = {dim: max(sizes) for dim, sizes in model.chunksizes.items()}
    cut: dict[Any, int] = {}
    for dim, size in chunks.items():
        parts = math.ceil(len(elements) * model.dtype.itemsize * math.prod((chunks | cut).values()) / limit)
        if parts > 1:
            # Equal parts keep the chunks regular, which Zarr needs, and within the old ones.
            parts = next((n for n in range(parts, 2 * parts) if size % n == 0), parts)
            cut[dim] = max(1, size // parts)
    return [e.chunk({dim: cut[dim] for dim in e.dims if dim in cut}) for e in elements] if cut else elements
