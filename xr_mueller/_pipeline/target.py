"""Where a run writes, and what it must never write over."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import xarray as xr

from xr_mueller._core.coding import FORMAT_ATTR
from xr_mueller._core.layout import find_layout
from xr_mueller._errors import MuellerError, MuellerFileExistsError, NoMatrixError, format_names
from xr_mueller._fs import atomic
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.nested import is_within, unwrap_path
from xr_mueller._fs.path import STAGING_SUFFIX, ZARR_METADATA, FsPath
from xr_mueller._io.formats import detect_reader
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.read import read, wrap_open_errors
from xr_mueller._io.reader import Reader
from xr_mueller._pipeline.options import ZARR_COMPRESSION, FilterOptions
from xr_mueller._pipeline.source import Source

# ---
# Refuse a target that is a source, or may well be one.


if TYPE_CHECKING:
    import zarr

ANOTHER = "Choose another target."

_OUR_HISTORY = re.compile(r"\S+: xr-mueller \S+ (convert|filter)\b.*")


def refuse_overlap(source: Source, target: FsPath, links: int | None = None) -> None:
    """Refuse a target that is one of the source's files or folders, holds one, or lies in one.

    `links` limits the files of a store that are looked at for leading there.
    """
    doomed = [target, target.staging_path]
    deep = any(place.exists() for place in doomed if place.is_local)
    for origin in (*source.places, *source.behind):
        parts = chain([origin], _linked(unwrap_path(origin), links) if deep else ())
        if any(is_within(part, place) for part in parts for place in doomed):
            raise MuellerError(
                f"Writing {target.name!r} would destroy the source {origin.name!r}, which is never changed. "
                + ANOTHER
            )
        # A folder of images is no store: other things may lie in it.
        if is_within(target, origin) and (origin.is_zarr() or origin.is_file()):
            raise MuellerError(
                f"{target.name!r} lies inside the source {origin.name!r}, which is never changed. {ANOTHER}"
            )


def _linked(store: FsPath, most: int | None) -> Iterator[FsPath]:
    """Where the links in a Zarr store lead. Its arrays, or single chunks, can be those of another."""
    if store.is_local and store.is_zarr():
        yield from (
            FsPath.from_path(path)
            for path, _ in islice(atomic.walk(store.path), most)
            if os.path.islink(path)
        )


def refuse_doubt(source: Source, target: FsPath) -> None:
    """Refuse to replace a store or a NetCDF file that may be read by the run, though we cannot tell for sure."""
    _refuse_origin_of_options(source, target)
    _refuse_lookalike(source.unplaced_arrays, target)
    _refuse_foreign_matrices(source, target)


def _refuse_origin_of_options(source: Source, target: FsPath) -> None:
    """A tolerance or a dark signal may be read lazily from a file too."""
    for array in source.options.array_options:
        from xr_mueller._pipeline.origins import (
            trace,
        )  # it imports Zarr, which most runs to NetCDF do not need

        origins = trace(xr.Dataset({"option": array.variable}), {}, count_loaded=False)
        _refuse_lookalike(origins.unplaced_arrays, target)
        if any(is_within(place, target) for place in origins.places):
            raise MuellerError(
                f"{target.name!r} is not replaced: an option of this run is read from it. "
                f"Load that array first, with .load(). Or {ANOTHER.lower()}"
            )


def _refuse_lookalike(arrays: Sequence["zarr.Array"], target: FsPath) -> None:
    """A store of unknown location may be the target, if that has an array with just the same metadata."""
    if not arrays or not target.is_zarr():
        return
    import zarr

    from xr_mueller._io.formats.zarr_store import CheckedStore

    for array in arrays:
        if (target / array.basename).is_zarr():
            there = zarr.open(CheckedStore(target), path=array.basename, mode="r")
            if _as_json(there.metadata) == _as_json(array.metadata):
                raise MuellerError(
                    f"{target.name!r} is not replaced: the xarray object reads an array {array.basename!r} just "
                    "like the one there, from a store whose location cannot be told. If the target is not that "
                    "store, delete it first. Or give the source by its path."
                )


def _as_json(metadata: Any) -> str:
    return json.dumps(metadata.to_dict(), sort_keys=True, default=str)


def _refuse_foreign_matrices(source: Source, target: FsPath) -> None:
    """Keep a target that holds someone else's matrices."""
    if (
        source.grid
        or (source.known and len(source.named) < 2)
        or not (target.is_zarr() or target.is_netcdf())
    ):
        return
    kind_of = partial(detect_reader, options=ReadOptions(encoding=source.options.encoding))
    kind = kind_of(target)
    if not source.known:
        doubt = "it may be one of the files behind the xarray object, which cannot all be told"
        cure = "If it is none of them, delete it first. Or give the sources by their paths."
    elif any(kind_of(place) == kind for place in source.places):
        doubt = "it is of the same kind as the sources, as if the target had been forgotten after them"
        cure = "Add a target after the last source. Or, if you do mean this one, delete it first."
    else:
        return
    if holds_measurements(target, kind):
        raise MuellerError(
            f"{target.name!r} is not replaced: it holds Mueller matrices that xr-mueller did not write, "
            f"and {doubt}. {cure}"
        )


def holds_measurements(place: FsPath, format: Reader) -> bool:
    """Whether a file has matrices in some group, or may have, and is not an output of ours."""
    groups = [""]
    try:
        with wrap_open_errors(place):
            store: Any = format.open(place, ReadOptions()) if format.kind == "store" else None
            for path in groups if store else ():
                groups += [f"{path}/{name}".lstrip("/") for name in store.subgroups(path)]
        return any(_is_measured(place, format, group) for group in groups)
    except MuellerError:
        return True


def _is_measured(place: FsPath, format: Reader, group: str) -> bool:
    try:
        with read(place, format, ReadOptions(group=group)).dataset as ds:
            return not _is_ours(ds) and bool(find_layout(ds))
    except NoMatrixError:
        return False


def _is_ours(ds: xr.Dataset) -> bool:
    last = str(ds.attrs.get("history", "")).rpartition("\n")[2]
    return FORMAT_ATTR in ds.attrs or bool(_OUR_HISTORY.fullmatch(last))


# ---
# Where a run writes, and what it must never write over.


_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_LINKS = 4096  # files of a source among which links are looked for before the work starts


def place_of(path: Any, options: Any) -> FsPath:
    if not isinstance(path, FsPath) and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
        raise MuellerError(f"The target must be a path or a URL, such as 'clean.zarr', not {path!r}.")
    return unwrap_path(FsPath.from_path(path, options))  # a cache would only hide what is there


class Target:
    """The store to write, and how."""

    def __init__(self, place: FsPath, source: Source, options: FilterOptions, *, overwrite: bool) -> None:
        netcdf = place.name.rstrip("/\\").lower().endswith(".nc")
        compression = options.compression or ("none" if netcdf else ZARR_COMPRESSION)
        if netcdf and options.append:
            raise MuellerError(
                f"A NetCDF file cannot grow safely, so nothing is appended to {place.name!r}. Name a Zarr target. "
                "If it holds results, make one of it with 'xr-mueller convert'."
            )
        if netcdf and compression not in ("zlib", "none"):
            raise MuellerError(
                f"Not every NetCDF library reads {compression!r}. "
                "Use compression='zlib', or --compression zlib, or write Zarr."
            )
        if netcdf and not place.is_local:
            raise MuellerError(f"Only Zarr is written by URL. Write {place.name!r} to a disk, or as Zarr.")
        with wrap_errors(f"Cannot use {place.name!r}", "Check the path."):
            _refuse_name(place)
            refuse_overlap(source, place, links=0 if options.append else _LINKS)
            if overwrite:
                refuse_doubt(source, place)
        self.place, self.source, self.netcdf, self.append = place, source, netcdf, options.append
        self.compression, self.asked_compression = compression, options.compression
        self.zarr_format, self.overwrite = int(options.zarr_format), overwrite

    def holds_store(self) -> bool:
        with wrap_errors(f"Cannot use {self.place.name!r}", "Check the path."):
            return self.place.is_zarr()

    def refuse_loss(self, *, thoroughly: bool = False) -> None:
        """Refuse what lies at the target, unless it is nothing, or a store that the user wants replaced.

        `thoroughly` follows every link of the source, which in a large store takes long.
        """
        place = self.place
        if not place.exists():
            return
        if thoroughly:
            refuse_overlap(self.source, place)
        children = [name for name in place.listdir() if name not in _LITTER]
        if not children and not place.is_file():
            if not place.is_dir():
                raise MuellerFileExistsError(f"{place.name!r} is neither a file nor a folder. {ANOTHER}")
            return
        if not place.is_zarr() and not place.is_netcdf():
            raise MuellerFileExistsError(
                f"{place.name!r} exists and is no Zarr store or NetCDF file, so it is never replaced. "
                + ANOTHER
            )
        if not self.overwrite:
            raise MuellerFileExistsError(
                f"{place.name!r} exists. To replace it, use overwrite=True, or --overwrite."
            )
        if others := [
            name for name in children if name not in ZARR_METADATA and not (place / name).is_zarr()
        ]:
            raise MuellerFileExistsError(
                f"{place.name!r} holds more than a Zarr store: {format_names(others)}. "
                f"Move that away, or {ANOTHER.lower()}"
            )


def _refuse_name(place: FsPath) -> None:
    if place.path.endswith(STAGING_SUFFIX):
        raise MuellerError(f"A name that ends in {STAGING_SUFFIX!r} is kept for work in progress. {ANOTHER}")
    if not place.is_local and any(
        mark in place.path for mark in "*?["
    ):  # fsspec would remove all that matches
        raise MuellerError(f"{place.name!r} reads as a pattern. Choose a URL without '*', '?' and '['.")
    # The store is built beside its place, and then moved there.
    if os.path.ismount(place.path) if place.is_local else "/" not in place.path:
        raise MuellerError(
            f"{place.name!r} is the top of a disk or a bucket. "
            f"Name a store inside it, such as {(place / 'clean.zarr').name!r}."
        )
