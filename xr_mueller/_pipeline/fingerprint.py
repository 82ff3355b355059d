"""Tell that a source has changed, by the size and modification time of its files.

A `SourceFingerprint` covers a whole source. It lets a run resume, and shows a change during the run.
A file id covers one file. A target records the ids of its files, so that an append need not open them again.
"""

import hashlib
import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, TypeAlias

from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._fs import local
from xr_mueller._fs.errors import NOT_FOUND_ERRORS, wrap_errors
from xr_mueller._fs.path import ZARR_METADATA_FILES, FsPath, is_local_path, map_paths
from xr_mueller._fs.retry import is_transient
from xr_mueller._pipeline.options import FilterOptions, StorageOptions

# By the path of each file: its size, and its modification time or the version that its service gives it.
FileStats: TypeAlias = dict[str, tuple[object, ...]]
PathFilter: TypeAlias = Callable[[str], bool]

# Of a local Zarr store with more files and folders than this, only the metadata is listed before the run.
MAX_LISTED_FILES = 4096
_LOG_SUFFIXES = (".log", ".out", ".err")  # such files in a folder of images may grow during the run
# A file time that is further ahead than this does not come from our clock. FAT rounds a time up to two seconds.
_CLOCK_MARGIN_NS = 2 * 10**9
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


class FileChange(NamedTuple):
    time_ns: int
    path: str


@dataclass(frozen=True)
class SourceFingerprint:
    """The state of a source before it was opened."""

    paths: Sequence[FsPath]  # the sources that may be Zarr stores
    other_paths: Sequence[FsPath]  # image files, and the files that the source links to
    group: str
    taken_at_ns: int
    # None if nothing shows a change: for a web server, and for an xarray object, whose code may have changed.
    stats: FileStats | None
    # The stores of which `stats` has only the metadata. After the run, no chunk of them may be newer than its start.
    large_stores: frozenset[str]
    # The folders of chunks in the other stores. The time of one shows a chunk that was moved away and has come back.
    folders: FileStats

    def digest(self) -> str | None:
        return None if self.stats is None else hash_values(sorted(self.stats.items()))

    def has_digest(self, digest: str | None) -> bool:
        """Return True if a target has recorded this very state. Earlier releases included the folders."""
        if self.stats is None:
            return False
        return digest in (self.digest(), hash_values(sorted((self.stats | self.folders).items())))

    def check_unchanged(self, since_ns: int, is_unread: PathFilter | None = None) -> bool:
        """Raise if the source has changed during this run. Files for which `is_unread` is True may change.

        Return False if it changed before this run but after `since_ns`, so that checkpoints from then are stale.
        """
        if self.stats is None:
            return True
        now = self._list_stats(is_unread) or {}
        since_ns = min(since_ns, self.taken_at_ns)
        # A new file in a store is a new chunk. In a folder of images, it is not part of the source.
        with _wrap_second_look():
            store_prefixes = tuple(f"{path.path}/" for path in self.paths if path.is_zarr())
            for path in [*self.stats, *(path for path in now if path.startswith(store_prefixes))]:
                if self.stats.get(path) != now.get(path):
                    raise _make_change_error(path)
            are_folders_unchanged = self._check_folders_unchanged(since_ns)

        change = self.find_last_chunk_change(since_ns, is_unread)
        if change is not None and change.time_ns >= self.taken_at_ns:
            raise _make_change_error(change.path)
        return change is None and are_folders_unchanged

    def find_last_chunk_change(self, since_ns: int, is_unread: PathFilter | None = None) -> FileChange | None:
        """Return the last change to a file of the large stores, if there was one after `since_ns`."""
        last = FileChange(since_ns, "")
        with _wrap_second_look():
            for store in self.large_stores:
                for path, is_folder in _walk_group(store, self.group, is_unread):
                    with suppress(*NOT_FOUND_ERRORS):  # the time of its folder shows that it has gone
                        change = FileChange(_get_change_time(path), path)
                        if change > last and not (is_folder and _has_new_system_file(path, since_ns)):
                            last = change
        return last if last.path else None

    def _check_folders_unchanged(self, since_ns: int) -> bool:
        """Do what `check_unchanged` does, for `folders`."""
        now = _stat_files(self.folders)
        is_unchanged = True
        for folder, stats in self.folders.items():
            if folder not in now or (now[folder] != stats and not _has_new_system_file(folder, since_ns)):
                raise _make_change_error(folder)
            is_changed_between_runs = since_ns < os.stat(folder).st_mtime_ns < self.taken_at_ns
            if is_changed_between_runs and not _has_new_system_file(folder, since_ns):
                is_unchanged = False
        return is_unchanged

    def _list_stats(self, is_unread: PathFilter | None) -> FileStats | None:
        def list_one(path: FsPath) -> FileStats | None:
            with _wrap_listing(path):
                if path.is_local and path.is_zarr() and path.path not in self.large_stores:
                    entries = _walk_group(path.path, self.group, is_unread)
                    return _stat_files(file for file, is_folder in entries if not is_folder)
                return _stat_without_chunks(path, self.group)

        return _merge_stats(map_paths(list_one, [*self.paths, *self.other_paths]))


def take_fingerprint(
    paths: Sequence[FsPath], other_paths: Sequence[FsPath], group: str, *, list_chunks: bool = True
) -> SourceFingerprint:
    """Record the state of a source. Call this before it is opened, so that no later change goes unseen.

    Without `list_chunks`, every local store counts as large.
    """
    taken_at_ns = time.time_ns()
    large_stores = set()
    folders: FileStats = {}

    def list_one(path: FsPath) -> FileStats | None:
        with _wrap_listing(path):
            if path.is_local and path.is_zarr():
                entries = _list_small_store(path.path, group) if list_chunks else None
                if entries is not None:
                    folders.update(_stat_files(folder for folder, is_folder in entries if is_folder))
                    return _stat_files(file for file, is_folder in entries if not is_folder)
                large_stores.add(path.path)
            return _stat_without_chunks(path, group)

    all_paths = [*paths, *other_paths]
    stats = _merge_stats(map_paths(list_one, all_paths)) if all_paths else None
    return SourceFingerprint(paths, other_paths, group, taken_at_ns, stats, frozenset(large_stores), folders)


def _list_small_store(store: str, group: str) -> list[tuple[str, bool]] | None:
    """Return all of `_walk_group`, or None if the store is so large that only the times of its files are checked.

    A store whose metadata is dated in the future is always listed, since our clock says nothing about its files.
    """
    remaining = _walk_group(store, group)
    entries = list(islice(remaining, MAX_LISTED_FILES + 1))
    if len(entries) <= MAX_LISTED_FILES:
        return entries
    metadata_files = filter(os.path.exists, _list_metadata_files(store, group))
    if any(_is_in_future(time_ns) for file in metadata_files for time_ns in _get_file_times(file)):
        return [*entries, *remaining]
    return None


def _get_file_times(path: str) -> tuple[int, ...]:
    """Return the times that show when a file was changed or put in its place."""
    status = os.stat(path)
    # A program can set the mtime, but not the ctime. On Windows, the ctime is only the time of creation.
    return (status.st_mtime_ns, status.st_ctime_ns) if local.IS_WINDOWS else (status.st_ctime_ns,)


def _get_change_time(path: str) -> int:
    """Return when a file was last changed. Times in the future come from another machine's clock, and do not count."""
    return max((time_ns for time_ns in _get_file_times(path) if not _is_in_future(time_ns)), default=0)


def _is_in_future(time_ns: int) -> bool:
    return time_ns > time.time_ns() + _CLOCK_MARGIN_NS


def _has_new_system_file(folder: str, since_ns: int) -> bool:
    """Return True if a file such as .DS_Store explains why the time of a folder has changed since `since_ns`."""
    earliest_ns = min(since_ns, os.stat(folder).st_mtime_ns)
    for name in local.list_system_files(folder):
        with suppress(FileNotFoundError):
            if max(_get_file_times(f"{folder}/{name}")) >= earliest_ns:
                return True
    return False


def _merge_stats(parts: Iterable[FileStats | None]) -> FileStats | None:
    merged: FileStats = {}
    for part in parts:
        if part is None:
            return None
        merged |= part
    return merged


def quick_fingerprint(path: FsPath, group: str) -> FileStats | None:
    """Return stats that change when a file changes or a store grows. Return None if there are none."""
    return _stat_without_chunks(path, group) or None


def compute_file_ids(
    names: Sequence[str], storage_options: StorageOptions, options: FilterOptions
) -> list[str | None]:
    """Return for each file a short digest of its path, its stats, and the options for reading it.

    A file without stats gets None. Targets store these ids, so their form must not change.
    """
    read_options = FilterOptions(**options.read_keywords).to_canonical()
    options_digest = hash_values(sorted(read_options.items()))

    stats: dict[str, object] = {}
    working_dir = os.getcwd()
    for name in filter(is_local_path, names):  # without FsPath, a thousand plain files take milliseconds
        with suppress(OSError):
            status = os.stat(name)
            if stat.S_ISREG(status.st_mode):
                stats[name] = (
                    os.path.normpath(os.path.join(working_dir, name)),
                    status.st_size,
                    status.st_mtime_ns,
                )

    def list_stats(path: FsPath) -> list[tuple[str, tuple[object, ...]]]:
        with _wrap_listing(path):
            return sorted((quick_fingerprint(path, options.group or "") or {}).items())

    others = [name for name in names if name not in stats]
    other_paths = [FsPath.from_path(name, storage_options) for name in others]
    stats.update(zip(others, map_paths(list_stats, other_paths), strict=True))
    return [hash_values(stats[name], options_digest)[:16] if stats[name] else None for name in names]


def hash_values(*values: object) -> str:
    """Return a digest of numbers, text and containers of them. Pass no object of ours: its repr may change."""
    return hashlib.sha256(repr(values).encode()).hexdigest()


def _wrap_listing(path: FsPath) -> AbstractContextManager[None]:
    return wrap_errors(f"Cannot list {path.quoted_name}", "Check the path.")


def _wrap_second_look() -> AbstractContextManager[None]:
    return wrap_errors("Cannot look at the source again", "Check the path, and run again.")


def _make_change_error(path: str) -> MuellerError:
    return MuellerError(
        f"The source changed while it was read: {quote_path(path)}. Wait until it is complete, and run again."
    )


def _stat_without_chunks(path: FsPath, group: str) -> FileStats | None:
    """Return the stats of a file, of the files in a folder, of a local store's metadata, or of a remote tree."""
    if not path.is_local:
        return _stat_remote(path)
    if not os.path.isdir(path.path):
        return _stat_files([path.path])
    if path.is_zarr():
        return _stat_files(_list_metadata_files(path.path, group))
    files = (f"{path.path}/{name}" for name in path.listdir() if not name.endswith(_LOG_SUFFIXES))
    return _stat_files(filter(os.path.isfile, files))


def _stat_files(paths: Iterable[str]) -> FileStats:
    stats: FileStats = {}
    for path in paths:
        with suppress(*NOT_FOUND_ERRORS):
            status = os.stat(path)
            stats[path] = status.st_size, status.st_mtime_ns
    return stats


def _stat_remote(path: FsPath) -> FileStats | None:
    """Return the size and the version of each remote file, or None if the service does not report them."""
    if path.is_http:
        return None
    try:
        if path.is_store_object:
            return path.fs.list_versions(path.path)
        infos = {f"{path.path}/{name}": info for name, info in path.list_file_info().items()}
        infos = infos or {path.path: path.info()}
    except Exception as error:
        if is_transient(error) or isinstance(error, AttributeError | TypeError):  # the last two are bugs
            raise
        return None  # a bucket that may be read but not listed

    stats: FileStats = {}
    for name, info in infos.items():
        versions = [str(info[key]) for key in _VERSION_KEYS if key in info]
        if not versions:
            return None
        stats[name] = (info.get("size"), *versions)
    return stats


def _walk_group(store: str, group: str, is_unread: PathFilter | None = None) -> Iterator[tuple[str, bool]]:
    """Yield `(path, is_folder)` for the files that a group is read from, and for their folders of chunks."""
    for folder in _list_group_folders(store, group):
        for path, is_folder in local.walk(folder, is_unread):
            if not (is_folder and _has_node_metadata(path)):
                yield path, is_folder


def _has_node_metadata(folder: str) -> bool:
    return os.path.exists(f"{folder}/zarr.json") or os.path.exists(f"{folder}/.zgroup")


def _list_group_folders(store: str, group: str) -> Iterator[str]:
    """Yield the folder of a group, and those of the arrays above it, which may be its coordinates.

    Other groups may change during a run.
    """
    steps = [step for step in group.split("/") if step]
    yield "/".join([store, *steps])
    for depth in range(len(steps)):
        parent = "/".join([store, *steps[:depth]])
        if os.path.isdir(parent):
            import zarr

            array_names = zarr.open_group(parent, mode="r", use_consolidated=False).array_keys()
            yield from (f"{parent}/{name}" for name in array_names)


def _list_metadata_files(store: str, group: str) -> Iterator[str]:
    """Yield every path at which the group or one of its arrays may have metadata."""
    for folder in filter(os.path.isdir, _list_group_folders(store, group)):
        nodes = [folder]
        if not os.path.exists(f"{folder}/.zarray"):  # the folder of a Zarr 2 array holds all its chunks
            nodes += [f"{folder}/{name}" for name in local.listdir(folder)]
        for node in nodes:
            yield from (f"{node}/{name}" for name in ZARR_METADATA_FILES)
