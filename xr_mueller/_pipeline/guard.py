"""Refuse a target that is a source, or may well be one."""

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
from xr_mueller._errors import MuellerError, NoMatrix
from xr_mueller._fs import atomic
from xr_mueller._fs.nested import unwrapped, within
from xr_mueller._fs.path import Place
from xr_mueller._io.formats import detect
from xr_mueller._io.options import Options
from xr_mueller._io.read import opening, read
from xr_mueller._io.reader import Format
from xr_mueller._pipeline.source import Source

if TYPE_CHECKING:
    import zarr

ANOTHER = "Choose another target."

_OUR_HISTORY = re.compile(r"\S+: xr-mueller \S+ (convert|filter)\b.*")


def refuse_overlap(source: Source, target: Place, links: int | None = None) -> None:
    """Refuse a target that is one of the source's files or folders, holds one, or lies in one.

    `links` limits the files of a store that are looked at for leading there.
    """
    doomed = [target, target.unfinished]
    deep = any(place.exists() for place in doomed if place.local)
    for origin in (*source.places, *source.behind):
        parts = chain([origin], _linked(unwrapped(origin), links) if deep else ())
        if any(within(part, place) for part in parts for place in doomed):
            raise MuellerError(
                f"Writing {target.name!r} would destroy the source {origin.name!r}, which is never changed. "
                + ANOTHER
            )
        # A folder of images is no store: other things may lie in it.
        if within(target, origin) and (origin.is_zarr() or origin.is_file()):
            raise MuellerError(
                f"{target.name!r} lies inside the source {origin.name!r}, which is never changed. {ANOTHER}"
            )


def _linked(store: Place, most: int | None) -> Iterator[Place]:
    """Where the links in a Zarr store lead. Its arrays, or single chunks, can be those of another."""
    if store.local and store.is_zarr():
        yield from (
            Place.of(path) for path, _ in islice(atomic.below(store.path), most) if os.path.islink(path)
        )


def refuse_doubt(source: Source, target: Place) -> None:
    """Refuse to replace a store or a NetCDF file that may be read by the run, though we cannot tell for sure."""
    _refuse_origin_of_options(source, target)
    _refuse_lookalike(source.unplaced_arrays, target)
    _refuse_foreign_matrices(source, target)


def _refuse_origin_of_options(source: Source, target: Place) -> None:
    """A tolerance or a dark signal may be read lazily from a file too."""
    for array in source.options.array_options:
        from xr_mueller._pipeline.origins import (
            trace,
        )  # it imports Zarr, which most runs to NetCDF do not need

        origins = trace(xr.Dataset({"option": array.variable}), {}, count_loaded=False)
        _refuse_lookalike(origins.unplaced_arrays, target)
        if any(within(place, target) for place in origins.places):
            raise MuellerError(
                f"{target.name!r} is not replaced: an option of this run is read from it. "
                f"Load that array first, with .load(). Or {ANOTHER.lower()}"
            )


def _refuse_lookalike(arrays: Sequence["zarr.Array"], target: Place) -> None:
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


def _refuse_foreign_matrices(source: Source, target: Place) -> None:
    """Keep a target that holds someone else's matrices."""
    if (
        source.grid
        or (source.known and len(source.named) < 2)
        or not (target.is_zarr() or target.is_netcdf())
    ):
        return
    kind_of = partial(detect, options=Options(encoding=source.options.encoding))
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


def holds_measurements(place: Place, format: Format) -> bool:
    """Whether a file has matrices in some group, or may have, and is not an output of ours."""
    groups = [""]
    try:
        with opening(place):
            store: Any = format.describe(place, Options()) if format.kind == "store" else None
            for path in groups if store else ():
                groups += [f"{path}/{name}".lstrip("/") for name in store.subgroups(path)]
        return any(_is_measured(place, format, group) for group in groups)
    except MuellerError:
        return True


def _is_measured(place: Place, format: Format, group: str) -> bool:
    try:
        with read(place, format, Options(group=group)).dataset as ds:
            return not _is_ours(ds) and bool(find_layout(ds))
    except NoMatrix:
        return False


def _is_ours(ds: xr.Dataset) -> bool:
    last = str(ds.attrs.get("history", "")).rpartition("\n")[2]
    return FORMAT_ATTR in ds.attrs or bool(_OUR_HISTORY.fullmatch(last))
