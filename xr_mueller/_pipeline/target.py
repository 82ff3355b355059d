"""Where a run writes, and the checks that keep it from overwriting a source or anything else of value."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from xr_mueller._core.coding import FORMAT_ATTR
from xr_mueller._core.layout import find_layout
from xr_mueller._errors import MuellerError, MuellerFileExistsError, NoMatrixError, format_names
from xr_mueller._fs import local
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.names import explain_windows_refusal
from xr_mueller._fs.nested import is_within, unwrap_path
from xr_mueller._fs.path import STAGING_SUFFIX, ZARR_METADATA_FILES, FsPath
from xr_mueller._fs.store_objects import is_store_object
from xr_mueller._io.formats import detect_reader
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.read import read_source, wrap_open_errors
from xr_mueller._io.reader import Reader
from xr_mueller._pipeline.options import PathLike, StorageOptions
from xr_mueller._pipeline.source import Source
from xr_mueller._pipeline.writers import TargetFormat, find_target_format

if TYPE_CHECKING:
    import zarr

OTHER_TARGET_HINT = "Choose another target."

# Before a run, this many files of a source are searched for links into the target. The commit searches all.
_MAX_FILES_SEARCHED = 4096
_OUR_HISTORY_ENTRY = re.compile(r"\S+: xr-mueller \S+ (convert|filter)\b.*")


@dataclass(frozen=True)
class Target:
    """The store to write."""

    path: FsPath
    format: TargetFormat
    compression: str
    zarr_format: int
    overwrite: bool


def parse_target_path(path: PathLike | FsPath, storage_options: StorageOptions) -> FsPath:
    if is_store_object(path):
        raise MuellerError(
            f"The target must be a path or a URL, not a {type(path).__name__}. To get the result into such a store, "
            "open the target with xarray, and write it with to_zarr, or with icechunk.xarray.to_icechunk."
        )
    if not isinstance(path, FsPath) and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
        raise MuellerError(f"The target must be a path or a URL, such as 'clean.zarr', not {path!r}.")
    target = unwrap_path(FsPath.from_path(path, storage_options))  # a cache would hide what is really there
    if local.IS_WINDOWS and target.is_local:
        _check_windows_path(target)
    return target


def _check_windows_path(path: FsPath) -> None:
    """Raise for a name that Windows forbids. It would take "nul.csv" for a device, and "a:b.csv" for a stream."""
    # The resolved path lacks the name of a device. Windows has dropped the dots and spaces at its end.
    given_name = os.path.basename(path.display_name).rstrip(". ")
    for name in (*Path(path.path).parts[1:], given_name):
        refusal = explain_windows_refusal(name)
        if refusal is not None:
            raise MuellerError(f"Cannot write {path.quoted_name}: {refusal}. {OTHER_TARGET_HINT}")


def resolve_target(path: FsPath, source: Source, *, overwrite: bool) -> Target:
    """Choose the format by the name. Raise if the options do not suit it, or if the target overlaps the source."""
    options = source.options
    target_format = find_target_format(path.display_name)
    compression = options.compression or target_format.default_compression
    if options.append and not target_format.supports_append:
        raise MuellerError(
            f"A {target_format.title} file cannot grow safely, so nothing is appended to {path.quoted_name}. "
            "Name a Zarr target. If it holds results, make one of it with 'xr-mueller convert'."
        )
    if options.shards and not target_format.supports_shards:
        raise MuellerError(
            f"A {target_format.title} file has no shards. Leave out shards=, or --shards, or name a Zarr target."
        )
    if compression not in target_format.compressions:
        raise MuellerError(
            f"Not every {target_format.title} library reads {compression!r}. "
            "Use compression='zlib', or --compression zlib, or write Zarr."
        )
    if not path.is_local and not target_format.supports_urls:
        raise MuellerError(f"Only Zarr is written by URL. Write {path.quoted_name} to a disk, or as Zarr.")

    with wrap_errors(f"Cannot use {path.quoted_name}", "Check the path."):
        _check_target_name(path)
        check_no_overlap(source, path, max_files=0 if options.append else _MAX_FILES_SEARCHED)
        if overwrite:
            _check_not_read_by_options(source, path)
            _check_no_identical_array(source.origins.unlocated_arrays if source.origins else [], path)
            _check_no_identical_store(source, path)
            _check_no_foreign_matrices(source, path)
    return Target(path, target_format, compression, int(options.zarr_format), overwrite)


def check_replaceable(target: Target) -> None:
    """Raise unless the target is absent, an empty folder, or a store that the user wants replaced."""
    path = target.path
    if not path.exists():
        return
    children = path.listdir()
    if not children and not path.is_file():
        if not path.is_dir():
            raise MuellerFileExistsError(
                f"{path.quoted_name} is neither a file nor a folder. {OTHER_TARGET_HINT}"
            )
        return
    if not path.is_zarr() and not path.is_netcdf():
        raise MuellerFileExistsError(
            f"{path.quoted_name} exists and is no Zarr store or NetCDF file, so it is never replaced. "
            f"{OTHER_TARGET_HINT}"
        )
    if not target.overwrite:
        raise MuellerFileExistsError(
            f"{path.quoted_name} exists. To replace it, use overwrite=True, or --overwrite."
        )
    others = [name for name in children if name not in ZARR_METADATA_FILES and not (path / name).is_zarr()]
    if others:
        raise MuellerFileExistsError(
            f"{path.quoted_name} holds more than a Zarr store: {format_names(others)}. "
            f"Move that away, or {OTHER_TARGET_HINT.lower()}"
        )


def check_no_overlap(source: Source, target: FsPath, *, max_files: int | None = None) -> None:
    """Raise if the target is a file or folder of the source, contains one, or lies inside one.

    The arrays or chunks of a store may be links into the target. `max_files` limits the search for those.
    """
    replaced = [target, target.staging_path]
    search_links = any(path.exists() for path in replaced if path.is_local)
    for path in (*source.paths, *source.linked_paths):
        links = _find_link_targets(unwrap_path(path), max_files) if search_links else ()
        if any(is_within(part, each) for part in chain([path], links) for each in replaced):
            raise MuellerError(
                f"Writing {target.quoted_name} would destroy the source {path.quoted_name}, which is never "
                f"changed. {OTHER_TARGET_HINT}"
            )
        # A folder of images is not a store, so the target may lie inside it.
        if is_within(target, path) and (path.is_zarr() or path.is_file()):
            raise MuellerError(
                f"{target.quoted_name} lies inside the source {path.quoted_name}, which is never changed. "
                f"{OTHER_TARGET_HINT}"
            )


def _find_link_targets(store: FsPath, max_files: int | None) -> Iterator[FsPath]:
    if store.is_local and store.is_zarr():
        for path, _ in islice(local.walk(store.path), max_files):
            if local.is_link(path):
                yield FsPath.from_path(path)


def _check_target_name(path: FsPath) -> None:
    """Raise for a path at which a target cannot be built and replaced safely."""
    if path.path.endswith(STAGING_SUFFIX):
        raise MuellerError(
            f"A name that ends in {STAGING_SUFFIX!r} is kept for work in progress. {OTHER_TARGET_HINT}"
        )
    if not path.is_local and any(char in path.path for char in "*?["):  # fsspec would remove all that matches
        raise MuellerError(f"{path.quoted_name} reads as a pattern. Choose a URL without '*', '?' and '['.")
    # The store is built beside its final place, and then moved there.
    is_root = os.path.ismount(path.path) if path.is_local else "/" not in path.path
    if is_root:
        raise MuellerError(
            f"{path.quoted_name} is the top of a disk or a bucket. "
            f"Name a store inside it, such as {(path / 'clean.zarr').quoted_name}."
        )


def _check_not_read_by_options(source: Source, target: FsPath) -> None:
    """Raise if a tolerance or a dark signal is read lazily from the target."""
    for array in source.options.array_options.values():
        from xr_mueller._pipeline.origins import find_origins  # it imports Zarr

        origins = find_origins(xr.Dataset({"option": array.variable}), {}, include_loaded=False)
        _check_no_identical_array(origins.unlocated_arrays, target)
        if any(is_within(path, target) for path in origins.paths):
            raise MuellerError(
                f"{target.quoted_name} is not replaced: an option of this run is read from it. "
                f"Load that array first, with .load(). Or {OTHER_TARGET_HINT.lower()}"
            )


def _check_no_identical_array(unlocated_arrays: Sequence[zarr.Array], target: FsPath) -> None:
    """Raise if the target has an array with the same metadata as one that is read from an unknown location."""
    if not unlocated_arrays or not target.is_zarr():
        return
    import zarr

    from xr_mueller._io.formats.zarr_store import CheckedStore

    for array in unlocated_arrays:
        if not (target / array.basename).is_zarr():
            continue
        in_target = zarr.open(CheckedStore(target), path=array.basename, mode="r")
        if _dump_metadata(in_target) == _dump_metadata(array):
            raise MuellerError(
                f"{target.quoted_name} is not replaced: the xarray object reads an array {array.basename!r} just "
                "like the one there, from a store whose location cannot be told. If the target is not that "
                "store, delete it first. Or give the source by its path."
            )


def _check_no_identical_store(source: Source, target: FsPath) -> None:
    """Raise if the target has the same root metadata as a store object, which may then be that very store."""

    def read_root_metadata(store: FsPath) -> list[bytes | None]:
        return [(store / name).read_bytes_if_exists() for name in ZARR_METADATA_FILES]

    for path in source.given_paths:
        if (
            path.is_store_object
            and target.is_zarr()
            and read_root_metadata(path) == read_root_metadata(target)
        ):
            raise MuellerError(
                f"{target.quoted_name} is not replaced: it has the same metadata as the source "
                f"{path.quoted_name}, whose location cannot be told. If it is another store, delete it first."
            )


def _dump_metadata(node: zarr.Array | zarr.Group) -> str:
    return json.dumps(node.metadata.to_dict(), sort_keys=True, default=str)


def _check_no_foreign_matrices(source: Source, target: FsPath) -> None:
    """Raise if the target holds matrices that we did not write, and may well be one of the sources."""
    has_one_known_path = not source.has_unknown_paths and len(source.given_paths) < 2
    if source.grid or has_one_known_path or not (target.is_zarr() or target.is_netcdf()):
        return
    read_options = ReadOptions(encoding=source.options.encoding)
    reader = detect_reader(target, read_options)
    if source.has_unknown_paths:
        cause = "it may be one of the files behind the source, which cannot all be told"
        hint = "If it is none of them, delete it first. Or give the sources by their paths."
    elif any(detect_reader(path, read_options) == reader for path in source.paths):
        cause = "it is of the same kind as the sources, as if the target had been forgotten after them"
        hint = "Add a target after the last source. Or, if you do mean this one, delete it first."
    else:
        return
    if may_hold_measurements(target, reader):
        raise MuellerError(
            f"{target.quoted_name} is not replaced: it holds Mueller matrices that xr-mueller did not write, "
            f"and {cause}. {hint}"
        )


def may_hold_measurements(path: FsPath, reader: Reader) -> bool:
    """Return True if a file has matrices in any group and is not our output, or if it cannot be read."""
    try:
        return any(_group_holds_measurements(path, reader, group) for group in _list_groups(path, reader))
    except MuellerError:
        return True


def _list_groups(path: FsPath, reader: Reader) -> list[str]:
    groups = [""]
    if reader.kind == "store":
        with wrap_open_errors(path):
            store = reader.open_store(path, ReadOptions())
            for group in groups:  # the list grows during the loop
                groups += [f"{group}/{name}".lstrip("/") for name in store.list_subgroups(group)]
    return groups


def _group_holds_measurements(path: FsPath, reader: Reader, group: str) -> bool:
    try:
        with read_source(path, reader, ReadOptions(group=group)).ds as ds:
            return not _is_our_output(ds) and bool(find_layout(ds))
    except NoMatrixError:
        return False


def _is_our_output(ds: xr.Dataset) -> bool:
    last_entry = str(ds.attrs.get("history", "")).rpartition("\n")[2]
    return FORMAT_ATTR in ds.attrs or bool(_OUR_HISTORY_ENTRY.fullmatch(last_entry))
