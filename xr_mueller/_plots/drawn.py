"""The one Dataset that a figure draws, of whatever kind of object it is given."""

from collections.abc import Callable, Mapping

import xarray as xr

from xr_mueller._errors import MuellerError, listing


def one_dataset(
    obj: xr.Dataset | xr.DataArray | xr.DataTree,
    name: str,
    held: str,
    nodes_of: Callable[[xr.DataTree], Mapping[str, xr.Dataset]],
) -> xr.Dataset:
    """An array without a name of its own gets `name`. `nodes_of` gives the nodes in which something is `held`."""
    if isinstance(obj, xr.Dataset):
        return obj
    if isinstance(obj, xr.DataArray):
        return obj.to_dataset(name=name if obj.name in (None, *obj.coords) else obj.name)
    nodes = nodes_of(obj)
    if len(nodes) > 1:
        raise MuellerError(
            f"A figure shows one node, and {listing(nodes)} hold {held}. "
            f"Select one: tree[{next(iter(nodes))!r}].to_dataset().mueller.plot."
        )
    return next(iter(nodes.values()), xr.Dataset())
