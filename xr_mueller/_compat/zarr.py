"""What we use of Zarr's internals. Importing this module imports Zarr."""

from collections.abc import Coroutine, Mapping
from dataclasses import replace
from typing import Any

import zarr
from zarr.abc.store import Store


def with_known_arrays(group: zarr.Group, arrays: Mapping[str, zarr.Array]) -> zarr.Group:
    """Return the group with the metadata of its arrays attached, as if it were consolidated.

    xarray would otherwise list the group and read the metadata of each array again, which costs a request for
    each. Zarr has no public way to attach metadata that is already in memory. Without its internal one, the
    group is returned as it is: opening is then slower, and needs a store that can be listed.
    """
    try:
        from zarr.core.group import ConsolidatedMetadata

        known = ConsolidatedMetadata({name: array.metadata for name, array in arrays.items()})
        metadata = replace(group.metadata, consolidated_metadata=known)
        return zarr.Group(zarr.AsyncGroup(metadata, group.store_path))
    except (ImportError, AttributeError, TypeError):
        return group


def open_array_writing_empty_chunks(store: Store, path: str) -> zarr.Array:
    """Open an array for writing, so that it also stores the chunks that equal its fill value.

    `zarr.open_array` ignores `config` for an array that exists, and `zarr.config` is shared by all threads.
    So the array is built from its metadata.
    """
    array = zarr.open_array(store, path=path, mode="r+")
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))  # type: ignore[call-overload]


def run_coroutine(coroutine: Coroutine[Any, Any, Any]) -> Any:
    """Wait for a method of a store, which is asynchronous.

    It must run on Zarr's own event loop, since a store may hold connections that belong to that loop. Zarr has no
    public way to reach the loop.
    """
    from zarr.core.sync import sync

    return sync(coroutine)
