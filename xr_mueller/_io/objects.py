"""An xarray object as a source: it is treated as a store that is open already."""

from typing import TypeAlias

import xarray as xr

from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io.groups import add_inherited_variables

XarrayObject: TypeAlias = xr.Dataset | xr.DataArray | xr.DataTree

OBJECT_NAME = "the xarray object"  # stands for the name of a file in messages


def to_dataset(obj: XarrayObject, group: str | None) -> xr.Dataset:
    """For a DataTree, return the node that `group` names, or else its only node with data."""
    if isinstance(obj, xr.DataArray):
        return obj.to_dataset(name=MUELLER_OUTPUT.name if obj.name is None else obj.name)
    if isinstance(obj, xr.Dataset):
        return obj

    nodes = {path.strip("./"): node for path, node in obj.subtree_with_keys if node.data_vars}
    if group is None and len(nodes) == 1:
        (group,) = nodes
    if group is None or group.strip("/") not in nodes:
        choices = format_names((path or "/" for path in nodes), "or")
        raise MuellerError(f"A store holds one node of a tree. Choose {choices or 'one'} with group=.")
    all_nodes = {node.path: node for node in obj.root.subtree}

    def open_node(path: str) -> xr.Dataset | None:
        return all_nodes[path].to_dataset() if path in all_nodes else None

    return add_inherited_variables(nodes[group.strip("/")].path, open_node)
