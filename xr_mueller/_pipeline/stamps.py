"""The size and time of a source's files, which tell that it has changed."""

import os
from collections.abc import Iterator
from typing import Any, TypeAlias

from xr_mueller._errors import MuellerError, listing
from xr_mueller._pipeline.source import Source
from xr_mueller._places import disk
from xr_mueller._places.faults import explained, may_pass
from xr_mueller._places.place import Place, at_each

Stamps: TypeAlias = dict[str, tuple[Any, ...]]

_LOGS = (".log", ".out", ".err")
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


def stamps_of(source: Source) -> Stamps | None:
    """None where nothing vouches for the data. An xarray object may depend on code that has changed."""
    if source.dataset is not None:
        return None

    def of(place: Place) -> Stamps | None:
        with explained(f"Cannot list {place.name!r}", "Check the path."):
            if place.local:
                return dict(_local_stamps(place, source.options.get("group", "")))
            return _remote_stamps(place) or None

    found = at_each(of, [*source.places, *source.behind])
    return None if None in found else {path: stamp for each in found for path, stamp in each.items()}


def refuse_change(source: Source, before: Stamps | None) -> None:
    """End a run whose source was written to while it was read."""
    if before is None:
        return
    now = stamps_of(source) or {}
    # A new file in a store is a new chunk. In a folder of images it is someone else's.
    with explained("Cannot look at the source again", "Check the path, and run again."):
        stores = tuple(f"{place.path}/" for place in source.places if not source.grid and place.is_zarr())
    watched = [*before, *(path for path in now if path.startswith(stores))]
    if changed := [path for path in watched if before.get(path) != now.get(path)]:
        raise MuellerError(
            f"The source changed while it was read: {listing(changed[:1])}. "
            "Wait until it is complete, and run again."
        )


def _local_stamps(place: Place, group: str) -> Iterator[tuple[str, tuple[Any, ...]]]:
    if place.is_zarr():
        # Other groups may grow meanwhile, but the coordinates of this one can lie in those above it.
        paths = _group_files(place.path, [step for step in group.split("/") if step])
    elif place.is_folder():
        inside = (f"{place.path}/{name}" for name in place.children() if not name.endswith(_LOGS))
        paths = filter(os.path.isfile, inside)
    else:
        paths = iter([place.path])
    for path in filter(os.path.exists, paths):
        status = os.stat(path)
        yield path, (status.st_size, status.st_mtime_ns)


def _group_files(root: str, steps: list[str]) -> Iterator[str]:
    import zarr

    for folder, names in disk.walk("/".join([root, *steps])):
        yield from (f"{folder}/{name}" for name in names if name != ".DS_Store")
        if "zarr.json" not in names and ".zgroup" not in names:
            yield folder  # its time shows a chunk that was away, and has come back
    for depth in range(len(steps)):
        parent = "/".join([root, *steps[:depth]])
        if os.path.isdir(parent):
            for name in zarr.open_group(parent, mode="r", use_consolidated=False).array_keys():
                yield from _group_files(f"{parent}/{name}", [])


def _remote_stamps(place: Place) -> Stamps | None:
    if place.on_web:
        return None
    try:
        found = {f"{place.path}/{name}": info for name, info in place.files().items()}
        found = found or {place.path: place.info()}
    except Exception as error:
        if may_pass(error):
            raise
        return None  # a bucket that may be read but not listed
    stamps = {
        path: (info.get("size"), *(str(info[key]) for key in _VERSION_KEYS if key in info))
        for path, info in found.items()
    }
    return stamps if all(len(stamp) > 1 for stamp in stamps.values()) else None
