"""What a run reads, and how to tell that it has changed."""

import os
from collections.abc import Iterator, Mapping
from math import prod
from typing import Any, TypeAlias

import xarray as xr

from xr_mueller import _readers
from xr_mueller._errors import MuellerError, listing
from xr_mueller._readers.paths import Source as Paths
from xr_mueller._stores import chunking
from xr_mueller._stores.lazy import stored_chunks
from xr_mueller._stores.place import Place, explained

AnySource: TypeAlias = Paths | xr.Dataset | xr.DataArray | xr.DataTree
Stamps: TypeAlias = dict[str, tuple[Any, ...]]

_LOGS = (".log", ".out", ".err")
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


class Source:
    """Paths with the options to open them, or an xarray object.

    With `keep_layout`, a store opens as it is, and the caller applies `var` and `dims`.
    """

    def __init__(
        self,
        given: AnySource,
        storage_options: Mapping[str, Any] | None,
        *,
        keep_layout: bool = False,
        **options: Any,
    ) -> None:
        known = ("var", "dims", "group", "format", "concat_dim", *_readers.TEXT_OPTIONS)
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"Unknown keyword argument {listing(unknown)}.")
        self.options = {name: value for name, value in options.items() if value is not None}
        self.storage_options = storage_options
        self.dataset: xr.Dataset | None = None
        if isinstance(given, xr.Dataset | xr.DataArray | xr.DataTree):
            self.dataset = _as_dataset(given, self.options.get("group"))
            encodings = [given.encoding, *(v.encoding for v in self.dataset.variables.values())]
            origins = {encoding.get("source") for encoding in encodings}
            self.paths = [path for path in origins if isinstance(path, str) and os.path.exists(path)]
        else:
            self.paths = _readers.source_paths(given, storage_options)
        self.places = [Place.of(path, storage_options) for path in self.paths]
        chosen = "var" in self.options or "dims" in self.options
        self.keeps_layout = self.dataset is not None or (keep_layout and chosen and self._is_store())

    def _is_store(self) -> bool:
        format, encoding = self.options.get("format"), self.options.get("encoding")
        kind = _readers.detect_format(self.paths[0], format, self.storage_options, encoding)
        return kind in ("zarr", "netcdf")

    def open(self, chunks: Any) -> xr.Dataset:
        """The data, to be closed by the caller. `chunks` are those of the target."""
        if self.dataset is not None:
            ds = self.dataset.copy()
            ds.set_close(None)
            return ds
        ds = self._open("auto" if chunks is None else chunks)
        asked = chunking.check_chunks(chunks, ds.sizes)
        if (wider := _uncut(ds, asked)) != asked:
            ds.close()
            ds = self._open(wider)
        return ds

    def _open(self, chunks: Any) -> xr.Dataset:
        options = self.options | ({"var": None, "dims": None} if self.keeps_layout else {})
        return _readers.open_mueller(
            self.paths, chunks=chunks, storage_options=self.storage_options, **options
        )

    def stamps(self) -> Stamps | None:
        """The size and time of every file; None where that does not vouch for the data.

        An xarray object has none: it may depend on files, or on code, that cannot be seen from here.
        """
        if self.dataset is not None:
            return None
        stamps: Stamps = {}
        for place in self.places:
            if place.local:
                with explained(f"Cannot list {place.name!r}", "Check the path."):
                    stamps.update(_local_stamps(place, self.options.get("group", "")))
            elif remote := _remote_stamps(place):
                stamps.update(remote)
            else:
                return None
        return stamps

    def refuse_change(self, before: Stamps | None) -> None:
        """End a run whose source was written to while it was read."""
        if before is None:
            return
        now = self.stamps() or {}
        # A new file in a store is a new chunk. In a folder of images it is someone else's.
        stores = tuple(f"{place.path}/" for place in self.places if place.is_zarr())
        watched = [*before, *(path for path in now if path.startswith(stores))]
        if changed := [path for path in watched if before.get(path) != now.get(path)]:
            raise MuellerError(
                f"The source changed while it was read: {listing(changed[:1])}. "
                "Wait until it is complete, and run again."
            )


def _as_dataset(given: xr.Dataset | xr.DataArray | xr.DataTree, group: str | None) -> xr.Dataset:
    if isinstance(given, xr.DataArray):
        return given.to_dataset(name="mueller_matrix" if given.name is None else given.name)
    if isinstance(given, xr.Dataset):
        return given
    nodes = {path.strip("./"): node for path, node in given.subtree_with_keys if node.data_vars}
    if group is None and len(nodes) == 1:
        (group,) = nodes
    if group is None or group.strip("/") not in nodes:
        choices = listing((path or "/" for path in nodes), "or")
        raise MuellerError(f"A store holds one node of a tree. Choose {choices or 'one'} with group=.")
    return nodes[group.strip("/")].to_dataset()


def _uncut(ds: xr.Dataset, asked: chunking.Shape) -> chunking.Shape:
    """Round chunk sizes up to whole stored chunks, so that none is read twice, if memory allows."""
    if not asked or not ds.data_vars:
        return asked
    largest = max((array.variable for array in ds.data_vars.values()), key=lambda variable: variable.nbytes)
    itemsize = largest.dtype.itemsize
    stored = stored_chunks(largest, itemsize)
    wider = {dim: min(size + -size % stored.get(dim, 1), ds.sizes[dim]) for dim, size in asked.items()}
    piece = prod(size for dim, size in (stored | wider).items() if dim in largest.dims)
    return wider if piece <= max(chunking.MOST // itemsize, prod(stored.values())) else asked


def _local_stamps(place: Place, group: str) -> Iterator[tuple[str, tuple[Any, ...]]]:
    if place.is_zarr():
        # Other groups may grow meanwhile, but the coordinates of this one can lie in those above it.
        paths = _group_files(place.path, [step for step in group.split("/") if step])
    elif os.path.isdir(place.path):
        paths = (f"{place.path}/{name}" for name in os.listdir(place.path) if not name.endswith(_LOGS))
    else:
        paths = iter([place.path])
    for path in filter(os.path.isfile, paths):
        status = os.stat(path)
        yield path, (status.st_size, status.st_mtime_ns)


def _group_files(root: str, steps: list[str]) -> Iterator[str]:
    import zarr

    for folder, _, names in os.walk("/".join([root, *steps]), followlinks=True):
        yield from (f"{folder}/{name}" for name in names if name != ".DS_Store")
    for depth in range(len(steps)):
        parent = "/".join([root, *steps[:depth]])
        if os.path.isdir(parent):
            for name in zarr.open_group(parent, mode="r", use_consolidated=False).array_keys():
                yield from _group_files(f"{parent}/{name}", [])


def _remote_stamps(place: Place) -> Stamps | None:
    try:
        found = place.fs.find(place.path, detail=True)
    except Exception:  # a web server, or a bucket that may be read but not listed
        return None
    stamps = {
        path: (info.get("size"), *(str(info[key]) for key in _VERSION_KEYS if key in info))
        for path, info in found.items()
    }
    return stamps if all(len(stamp) > 1 for stamp in stamps.values()) else None
