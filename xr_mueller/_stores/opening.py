"""Open Zarr stores and NetCDF files as one lazy Dataset."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any, Protocol

import xarray as xr

from xr_mueller._errors import MuellerError, listing
from xr_mueller._labelled.find import NoMatrix
from xr_mueller._stores.chunking import check_chunks
from xr_mueller._stores.combine import combine
from xr_mueller._stores.faults import explained
from xr_mueller._stores.groups import with_inherited
from xr_mueller._stores.lazy import LABELS, chunked, close_all, rechunk
from xr_mueller._stores.netcdf_source import NetcdfSource
from xr_mueller._stores.place import CHECK_URL, UNFINISHED, Place
from xr_mueller._stores.stored import TWIN


class _Source(Protocol):
    def subgroups(self, path: str) -> list[str]: ...
    def open(self, path: str) -> xr.Dataset: ...


def open_stores(
    paths: Sequence[str | os.PathLike[str] | Place],
    *,
    group: str | None = None,
    concat_dim: str | None = None,
    chunks: Any = "auto",
    twins: bool = False,
) -> xr.Dataset:
    """Open Zarr stores or NetCDF files lazily; several as one cube, joined along `concat_dim`.

    `chunks` maps dimensions to sizes. Those it leaves out are whole multiples of the stored chunks.
    With `twins`, each variable also keeps its values as they are stored: see `stored`.
    """
    if not paths:
        raise MuellerError("The list of sources is empty. Name at least one Zarr store or NetCDF file.")
    places = [Place.of(path) for path in paths]
    parts = [_open_one(place, group, twins) for place in places]
    # The dimension along which the parts are joined may not exist yet.
    own = chunks
    if isinstance(chunks, Mapping) and len(parts) > 1:
        own = {dim: size for dim, size in chunks.items() if dim in parts[0].dims}
    lazy = [
        chunked(part, check_chunks(own, part.sizes), f" of {place.name!r}")
        for part, place in zip(parts, places, strict=True)
    ]
    if len(lazy) == 1:
        ds = lazy[0]
    else:
        ds = combine(lazy, [place.name for place in places], concat_dim)
        if asked := check_chunks(chunks, ds.sizes):
            for variable in ds.variables.values():
                if variable.chunks is not None:
                    variable.data = rechunk(variable, asked)
    ds.encoding["source"] = places[0].path if places[0].local else places[0].name
    ds.set_close(partial(close_all, parts))
    return ds


def _open_one(place: Place, group: str | None, twins: bool) -> xr.Dataset:
    with _opening(place):
        source, opened = _source(place), []

        def open_group(path: str) -> xr.Dataset | None:
            try:
                path = _group_path(source, place.name, path)
            except MuellerError:  # an attribute names a group that is not there
                return None
            opened.append(source.open(path))
            return opened[-1]

        path = _group_path(source, place.name, group)
        raw = with_inherited(path, open_group)
        ds = _decoded(raw.copy())
        ds.set_close(partial(close_all, opened))
        own = [name for name in ds.data_vars if name in opened[0].variables]
        if not own and (inner := source.subgroups(path)):
            groups = listing(f"{path}/{name}".lstrip("/") for name in inner)
            raise NoMatrix(
                f"{place.name!r} keeps its data in groups: {groups}. Choose one with group=, or --group."
            )
        for name, variable in ds.variables.items():
            at_once = name in ds.xindexes or (name in ds.coords and variable.size <= LABELS)
            if at_once:
                variable.load()
            if twins:
                twin = raw.variables[name].to_base_variable()
                variable.encoding[TWIN] = twin.load() if at_once else twin
        return ds


def groups_of(place: Place) -> list[str]:
    """The paths of all groups of a store, with "" for its root."""
    with _opening(place):
        source, paths = _source(place), [""]
        for path in paths:
            paths += [f"{path}/{name}".lstrip("/") for name in source.subgroups(path)]
        return paths


def _opening(place: Place) -> AbstractContextManager[None]:
    return explained(
        f"Cannot open {place.name!r}", "It is damaged or not readable." if place.local else CHECK_URL
    )


def _source(place: Place) -> _Source:
    if place.is_zarr():
        from xr_mueller._stores.zarr_source import ZarrSource

        return ZarrSource(place)
    if place.is_netcdf():
        return NetcdfSource(place)
    refuse_unfinished(place)
    if not place.exists():
        raise MuellerError(f"{place.name!r} does not exist. Check the path.")
    raise MuellerError(
        f"{place.name!r} is neither a Zarr store nor a NetCDF file. "
        "Give the folder that holds zarr.json or .zgroup, or name its format with format=, or --format."
    )


def refuse_unfinished(place: Place) -> None:
    """Explain a path that is no store because the run that writes it has not ended."""
    unfinished = place.path.endswith(UNFINISHED)
    with suppress(Exception):  # the right to read a place need not reach to what lies beside it
        unfinished = unfinished or place.unfinished.exists()
    if unfinished:
        raise MuellerError(
            f"{place.name!r} is unfinished: the run that writes it is still going, or was interrupted. "
            "Wait for it, or run the same command again to complete it."
        )


def _group_path(source: _Source, name: str, group: str | None) -> str:
    """The path of a group that exists, without slashes at its ends."""
    path = ""
    for step in filter(None, (group or "").split("/")):
        if step not in (known := source.subgroups(path)):
            there = f"Choose {listing(known, 'or')}" if known else "It has no groups"
            within = f" in {path!r}" if path else ""
            raise MuellerError(f"{name!r} has no group {group!r}. {there}{within}.")
        path = f"{path}/{step}".lstrip("/")
    return path


def _decoded(raw: xr.Dataset) -> xr.Dataset:
    try:
        return xr.decode_cf(raw)
    except (ValueError, OverflowError):
        # Units such as "seconds since start" name no date. Those times stay numbers.
        return xr.decode_cf(raw, decode_times=False)
