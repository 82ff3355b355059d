"""Matching a further input, such as a tolerance, to the pixels of a cube."""

from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.declare import Input
from xr_mueller._cube.labelled import Cube
from xr_mueller._errors import MuellerError, listing


def aligned(value: Any, wanted: Input, cube: Cube, may_add_dims: bool) -> Any:
    """One value for all pixels, or a variable in the order of the cube's labels, with its core dimensions last.

    A lazy one is checked as it is computed.
    """
    name = wanted.name
    if not isinstance(value, xr.DataArray):
        if np.ndim(value := wanted.check(value)) > wanted.rank:
            raise MuellerError(
                f"{name} is an array without dimension names, which could be matched to the wrong axis. "
                f'Name them: xr.DataArray({name}, dims="wavelength"), say.'
            )
        return value
    obj, pixel_dims, own = cube.obj, cube.layout.pixel_dims, value.dims[: value.ndim - wanted.rank]
    extra = [dim for dim in own if dim not in pixel_dims]
    if refused := [dim for dim in extra if dim in obj.dims or not may_add_dims]:
        raise MuellerError(
            f"{name} varies along {listing(refused)}, and the matrices do not. "
            f"Select one value there, or rename it to a dimension of theirs: {listing(pixel_dims, 'or')}."
        )
    for dim in set(own) - set(extra):
        if dim in value.indexes and dim in obj.indexes and not value.indexes[dim].equals(obj.indexes[dim]):
            have, labels = value.indexes[dim], obj.indexes[dim]
            if not have.is_unique or (places := have.get_indexer(labels)).min(initial=0) < 0:
                raise MuellerError(
                    f"{name} does not have exactly one value for each label on {dim!r}. "
                    f'Match them with {name}.interp_like(ds), or {name}.reindex_like(ds, method="nearest").'
                )
            value = value.isel({dim: places})
        if (size := value.sizes[dim]) != obj.sizes[dim]:
            raise MuellerError(
                f"{name} has {size} values along {dim!r}, and the data {obj.sizes[dim]}. Give one for each."
            )
    cube.extra_coords |= {dim: value[dim] for dim in extra if dim in value.coords}
    if value.chunks is None:
        wanted.check(value.values)
    return value.variable
