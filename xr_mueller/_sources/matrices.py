"""Decoded variables as one lazy array in our layout, of which a chunk is one read."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.declare import MUELLER, SIDES
from xr_mueller._cube.find import Layout
from xr_mueller._cube.labelled import free_dims
from xr_mueller._cube.names import MISSING, NAMES, missing
from xr_mueller._cube.order import Dims
from xr_mueller._cube.planes import row_by_row
from xr_mueller._engine.kernel import joined
from xr_mueller._errors import warn
from xr_mueller._sources import chunking
from xr_mueller._sources.stored import REVERSED, UNIT, Key, lazily

Convert = Callable[[Any], np.ndarray]
CHUNK_BYTES = 32 * 2**20


class Matrices:
    """`convert` makes a block of shape (..., 4, 4) from those of the variables, with their `sides` last."""

    def __init__(self, variables: list[xr.Variable], sides: Dims, dtype: Any, convert: Convert) -> None:
        self.variables, self.sides, self.dtype, self.convert = variables, sides, dtype, convert
        self.pixel_dims = tuple(dim for dim in variables[0].dims if dim not in sides)
        self.shape = (*(variables[0].sizes[dim] for dim in self.pixel_dims), 4, 4)

    def __getitem__(self, key: Key) -> np.ndarray:
        pixels, dims = dict(zip(self.pixel_dims, key, strict=False)), (*self.pixel_dims, *self.sides)
        blocks = [each[pixels].values.transpose(each.get_axis_num(dims)) for each in self.variables]
        return self.convert(blocks)[..., key[-2], key[-1]].astype(self.dtype, copy=False)

    def in_place_of(self, ds: xr.Dataset) -> xr.Dataset:
        """A Dataset with the attributes of `ds`, and the coordinates of its pixels."""
        like = self.variables[0]
        coords = {name: c.variable for name, c in ds.coords.items() if {*c.dims} <= {*self.pixel_dims}}
        sides = list(free_dims(SIDES, {*self.pixel_dims, *coords}).values())
        matrix = xr.Variable((*self.pixel_dims, *sides), lazily(self), {"long_name": MUELLER.long_name})
        matrix.attrs |= {key: like.attrs[key] for key in ("units", "grid_mapping") if key in like.attrs}
        # Cut across the axis that is stored slowest, so that a chunk is one stretch of the file.
        sizes = {dim: like.sizes[dim] for dim in self.pixel_dims[:: -1 if like.encoding.get(REVERSED) else 1]}
        weight = max(1, 16 * self.dtype.itemsize * chunking.AIM // CHUNK_BYTES)
        chunks = chunking.join(sizes, dict(zip(like.dims, like.encoding.get(UNIT, ()), strict=False)), weight)
        matrix.encoding["preferred_chunks"] = chunks | dict.fromkeys(sides, 4)
        return xr.Dataset({MUELLER.name: matrix}, coords | dict.fromkeys(sides, np.arange(4)), ds.attrs)


def in_our_layout(ds: xr.Dataset, layout: Layout, file: str) -> xr.Dataset:
    """Elements that are in memory are moved out of `ds`, into one array, so that a chunk is a view."""
    names, sides, order = layout.names, layout.matrix_dims, layout.order
    narrow = all(np.can_cast(ds.variables[name].dtype, np.float32) for name in names)
    dtype = np.dtype(np.float32 if narrow else np.float64)
    if sides or any(UNIT in ds.variables[name].encoding for name in names):
        convert: Any = partial(_square, order=order, axes=len(sides), dtype=dtype)
        variables = [ds.variables[name] for name in names]
    else:
        attrs, sides = ds.variables[names[0]].attrs, ("mueller_row", "mueller_col")
        whole = joined(row_by_row([_taken(ds, name) for name in names], order, 0, dtype), (4, 4), dtype)
        variables, convert = [xr.Variable((*layout.pixel_dims, *sides), whole, attrs)], itemgetter(0)
    matrices = Matrices(variables, sides, dtype, convert)
    result = matrices.in_place_of(ds)
    if None in order[1:]:
        labelled = layout.matrix_dims
        spelled = [k if k is None else NAMES[n] if labelled else names[k] for n, k in enumerate(order)]
        result.attrs[MISSING] = " ".join("".join(name.split()) for name in missing(spelled))
    if order[0] is None and 0 not in matrices.shape:
        _warn_unless_normalized(matrices, file)
    return result


def _taken(ds: xr.Dataset, name: str) -> np.ndarray:
    values = ds.variables[name].values
    del ds[name]
    return values


def _square(blocks: list[np.ndarray], order: Any, axes: int, dtype: Any) -> np.ndarray:
    views = row_by_row(blocks, order, axes, dtype)
    return views[0] if len(views) == 1 else joined(views, (4, 4), dtype)


def _warn_unless_normalized(matrices: Matrices, file: str) -> None:
    """An absent first element is 1 by convention. Where the others dwarf that, it was more likely lost."""
    middle = [slice(size // 2, size // 2 + 1) for size in matrices.shape[:-3]]
    line = matrices[(*middle, slice(4096), slice(None), slice(None))].reshape(-1, 16).T
    finite = [np.abs(values[np.isfinite(values)].astype(float)) for values in line]
    if (typical := max((float(np.median(values)) for values in finite if values.size), default=0)) > 2:
        warn(
            f"The first element is absent from {file!r} and is taken as 1, but others are around "
            f"{typical:.3g}. Add it, unless the matrices are divided by it."
        )
