"""`xr.map_blocks` learns what a function gives by calling it with every dimension empty, those of the matrix too."""

from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.axes import FLAT, is_pixel_name, partners, words
from xr_mueller._cube.declare import MATRIX, Input
from xr_mueller._cube.dimensions import with_positions
from xr_mueller._cube.find import as_dims, split_variables
from xr_mueller._cube.order import Dims
from xr_mueller._errors import MuellerError, listing


def stand_in(obj: Any, dims: Any, wanted: Input = MATRIX) -> Any:
    """For such a probe, zeros in which the matrix has its size again. Any other object stays as it is."""
    if any((sizes := obj.sizes).values()) or not sizes or not wanted.rank:
        return obj
    data, coords = split_variables(obj)
    core = [size or 1 for size in wanted.shapes[0]]
    grown: dict[Any, int] = {}
    for own in {variable.dims for variable in data.values()}:
        for group in [with_positions(as_dims(dims), own)] if dims is not None else _by_names(own):
            grown |= dict(zip(group, core if len(group) == len(core) else [int(np.prod(core))], strict=False))
    if not grown and len(data) == 1:
        raise MuellerError(
            f"Every dimension is empty, as when map_blocks tries a function, and the names {listing(sizes)} "
            "do not tell which hold the matrix. Name them with dims=, or give map_blocks a template."
        )

    def filled(name: Any, old: xr.Variable) -> xr.Variable:
        shape = [grown.get(dim, 0) for dim in old.dims]
        values = np.arange(*shape) if old.dims == (name,) else np.zeros_like(old.data, shape=shape)
        return xr.Variable(old.dims, values, old.attrs, old.encoding) if any(shape) else old

    data, coords = ({name: filled(name, old) for name, old in part.items()} for part in (data, coords))
    if isinstance(obj, xr.DataArray):
        return xr.DataArray(data[obj.name], coords, name=obj.name)
    return xr.Dataset(data, coords, obj.attrs)


def _by_names(dims: Dims) -> list[Dims]:
    """Those that say so, or else the one or two that are no dimensions of pixels."""
    named: list[Dims] = [(a, b) for a in dims for b in dims if partners(a, b)]
    named += [
        (dim,) for dim in dims if not FLAT.isdisjoint(words(dim)) and not any(dim in pair for pair in named)
    ]
    others = tuple(dim for dim in dims if not is_pixel_name(dim))
    return named or [others] * (len(others) in (1, 2))
