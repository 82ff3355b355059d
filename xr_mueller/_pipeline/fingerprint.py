"""The size and time of a source's files, which tell that it has changed."""

import os
import stat
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeAlias

from xr_mueller._errors import MuellerError, format_names
from xr_mueller._fs import atomic
from xr_mueller._fs.errors import NOT_FOUND_ERRORS, is_transient, wrap_errors
from xr_mueller._fs.path import ZARR_METADATA, FsPath, is_local_path, map_paths
from xr_mueller._pipeline.manifest import Note, digest_of, read_note
from xr_mueller._pipeline.options import FilterOptions

# ---
# The size and time of a source's files, which tell that it has changed.


if TYPE_CHECKING:
    from xr_mueller._pipeline.source import Source

Found: TypeAlias = dict[str, tuple[Any, ...]]

MANY = 4096  # files and folders of a Zarr store on a disk, up to which each is noted before the work starts
_LOGS = (".log", ".out", ".err")
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


class Stamps:
    """A source as it is now. To be made before it is opened, so that no later change goes unseen.

    Of a store with more than `many` files, only the metadata is noted. Its chunks are looked at when the work
    is done, and none may be newer than its start. Those that are `unread` do not matter.
    """

    def __init__(self, source: "Source", many: int | None = None) -> None:
        self.source, self.many, self.start = source, MANY if many is None else many, time.time_ns()
        self.group = source.options.group or ""
        self.unread: Callable[[str], bool] | None = None
        self.large: set[str] = set()
        self.found = self._look(first=True) if source.dataset is None else None

    def digest(self) -> str | None:
        """None where nothing vouches for the data. An xarray object may depend on code that has changed."""
        return None if self.found is None else digest_of(sorted(self.found.items()))

    def _look(self, *, first: bool) -> Found | None:
        def of(place: FsPath) -> Found | None:
            with wrap_errors(f"Cannot list {place.name!r}", "Check the path."):
                if not place.is_local:
                    return _remote(place)
                if not place.is_zarr():
                    return _local(_files_of(place))
                if place.path not in self.large:
                    paths = list(islice(self._below(place.path), self.many + 1))
                    if len(paths) <= self.many or not first:
                        return _local(self._below(place.path) if len(paths) > self.many else iter(paths))
                    self.large.add(place.path)
                return _local(_metadata(_group_folders(place.path, self.group)))

        found = map_paths(of, [*self.source.places, *self.source.behind])
        return None if None in found else {path: stamp for each in found for path, stamp in each.items()}

    def _below(self, root: str) -> Iterator[str]:
        for folder in _group_folders(root, self.group):
            for path, is_folder in atomic.walk(folder, self.unread):
                # The time of a folder of chunks shows one that was away, and has come back.
                if not (is_folder and _is_group(path)) and not path.endswith("/.DS_Store"):
                    yield path

    def changed_since(self, moment: int) -> tuple[int, str] | None:
        """When the last change to a chunk of a large store was, and where, if that was after this moment."""
        last = moment, ""
        with wrap_errors("Cannot look at the source again", "Check the path, and run again."):
            for path in (path for root in self.large for path in self._below(root)):
                with suppress(*NOT_FOUND_ERRORS):  # then its folder tells
                    # A program can set the time of the content, but not that of the change. Windows has none.
                    status = os.stat(path)
                    last = max(last, (status.st_mtime_ns if os.name == "nt" else status.st_ctime_ns, path))
        return last if last[1] else None

    def outdates(self, moment: int) -> bool:
        """Whether what was read between that moment and `start` is out of date. A later change is refused."""
        if self.found is None:
            return False
        now = self._look(first=False) or {}
        # A new file in a store is a new chunk. In a folder of images it is someone else's.
        with wrap_errors("Cannot look at the source again", "Check the path, and run again."):
            places = () if self.source.grid else self.source.places
            stores = tuple(f"{place.path}/" for place in places if place.is_zarr())
        watched = [*self.found, *(path for path in now if path.startswith(stores))]
        changed = [path for path in watched if self.found.get(path) != now.get(path)]
        last = None if changed else self.changed_since(min(moment, self.start))
        if changed := [last[1]] if last and last[0] >= self.start else changed:
            raise MuellerError(
                f"The source changed while it was read: {format_names(changed[:1])}. "
                "Wait until it is complete, and run again."
            )
        return last is not None


def glance(place: FsPath, group: str) -> Found | None:
    """Stamps that change when a file does, or a store grows. None if there are none."""
    if not place.is_local:
        return _remote(place)
    is_store = os.path.isdir(place.path) and place.is_zarr()
    return _local(_metadata(_group_folders(place.path, group)) if is_store else _files_of(place)) or None


def _local(paths: Iterator[str]) -> Found:
    found = {}
    for path in paths:
        with suppress(*NOT_FOUND_ERRORS):
            status = os.stat(path)
            found[path] = status.st_size, status.st_mtime_ns
    return found  # type: ignore[return-value]


def _files_of(place: FsPath) -> Iterator[str]:
    if not os.path.isdir(place.path):
        return iter([place.path])
    return filter(
        os.path.isfile, (f"{place.path}/{name}" for name in place.listdir() if not name.endswith(_LOGS))
    )


def _is_group(folder: str) -> bool:
    return os.path.exists(f"{folder}/zarr.json") or os.path.exists(f"{folder}/.zgroup")


def _group_folders(root: str, group: str) -> Iterator[str]:
    """Other groups may grow meanwhile, but the coordinates of this one can lie in those above it."""
    steps = [step for step in group.split("/") if step]
    yield "/".join([root, *steps])
    for depth in range(len(steps)):
        if os.path.isdir(parent := "/".join([root, *steps[:depth]])):
            import zarr

            arrays = zarr.open_group(parent, mode="r", use_consolidated=False).array_keys()
            yield from (f"{parent}/{name}" for name in arrays)


def _metadata(folders: Iterator[str]) -> Iterator[str]:
    for folder in filter(os.path.isdir, folders):
        is_array = os.path.exists(f"{folder}/.zarray")  # of version 2, whose chunks lie beside its metadata
        for node in [folder, *([] if is_array else (f"{folder}/{name}" for name in os.listdir(folder)))]:
            yield from (f"{node}/{name}" for name in ZARR_METADATA)


def _remote(place: FsPath) -> Found | None:
    if place.is_http:
        return None
    try:
        found = {f"{place.path}/{name}": info for name, info in place.list_file_info().items()}
        found = found or {place.path: place.info()}
    except Exception as error:
        if is_transient(error) or isinstance(error, AttributeError | TypeError):  # the latter are no refusals
            raise
        return None  # a bucket that may be read but not listed
    stamps = {
        path: (info.get("size"), *(str(info[key]) for key in _VERSION_KEYS if key in info))
        for path, info in found.items()
    }
    return stamps if all(len(stamp) > 1 for stamp in stamps.values()) else None


# ---
# Marks of source files, by which a target knows those that it holds already. They need not be opened again.


def marks_of(names: Sequence[str], storage_options: Any, options: FilterOptions) -> list[str | None]:
    """For each file, a short digest of its path, its stamps, and the options for reading it."""
    reading = FilterOptions(**options.reading).to_form()
    how, here = digest_of(sorted(reading.items())), os.getcwd()

    def of_place(place: FsPath) -> Any:
        with wrap_errors(f"Cannot list {place.name!r}", "Check the path."):
            return sorted((glance(place, options.group or "") or {}).items())

    stamps: dict[str, Any] = {}
    for name in filter(is_local_path, names):  # a thousand plain files take milliseconds this way
        with suppress(OSError):
            if stat.S_ISREG((status := os.stat(name)).st_mode):
                stamps[name] = os.path.normpath(os.path.join(here, name)), status.st_size, status.st_mtime_ns
    others = [name for name in names if name not in stamps]
    stamps.update(
        zip(
            others,
            map_paths(of_place, [FsPath.from_path(name, storage_options) for name in others]),
            strict=True,
        )
    )
    return [digest_of(stamps[name], how)[:16] if stamps[name] else None for name in names]


def read_current_note(target: FsPath) -> Note:
    """The note of a target. If the store was edited since, it no longer says which frames the store holds."""
    with wrap_errors(f"Cannot use {target.name!r}", "Check the path."):
        note = read_note(target)
        return note if note.is_current(target) else Note(records_options=note.records_options)
