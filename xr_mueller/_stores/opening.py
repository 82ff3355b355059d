"""Open Zarr stores and NetCDF files as one lazy Dataset."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import xarray as xr

from xr_mueller._errors import MuellerError, listing
from xr_mueller._stores.chunking import check_chunks
from xr_mueller._stores.combine import combine
from xr_mueller._stores.lazy import chunked
from xr_mueller._stores.netcdf_source import NetcdfSource
from xr_mueller._stores.place import CHECK_URL, UNFINISHED, Place, explained


class _Source(Protocol):
    def subgroups(self, path: str) -> list[str]: ...
    def open(self, path: str) -> xr.Dataset: ...


def open_stores(
    paths: Sequence[str | os.PathLike[str]],
    *,
    group: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    concat_dim: str | None = None,
    chunks: Any = "auto",
) -> xr.Dataset:
    """Open Zarr stores or NetCDF files lazily; several as one cube, joined along `concat_dim`.

    `chunks` maps dimensions to sizes. Those it leaves out are whole multiples of the stored chunks.
    """
    if not paths:
        raise MuellerError("The list of sources is empty. Name at least one Zarr store or NetCDF file.")
    places = [Place.of(path, storage_options) for path in paths]
    parts = [_open_one(place, group) for place in places]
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
            ds = ds.chunk(asked)
    ds.encoding["source"] = places[0].path if places[0].local else places[0].name
    ds.set_close(partial(_close, parts))
    return ds


def _close(parts: list[xr.Dataset]) -> None:
    for part in parts:
        part.close()


def _open_one(place: Place, group: str | None) -> xr.Dataset:
    cure = "It is damaged or not readable." if place.local else CHECK_URL
    with explained(f"Cannot open {place.name!r}", cure):
        source = _source(place)
        *parents, path = _lineage(source, place.name, group)
        ds = _decoded(source.open(path))
        if not ds.data_vars and (inner := source.subgroups(path)):
            groups = listing(f"{path}/{name}".lstrip("/") for name in inner)
            raise MuellerError(
                f"{place.name!r} keeps its data in groups: {groups}. Choose one with group=, or --group."
            )
        # A tree keeps the coordinates that its groups share further up.
        for parent in reversed(parents):
            with _decoded(source.open(parent)) as above:
                for name, coord in above.coords.items():
                    if name not in ds.variables and coord.sizes.items() <= ds.sizes.items():
                        ds.coords[name] = coord.variable
        return ds


def _source(place: Place) -> _Source:
    if place.is_zarr():
        from xr_mueller._stores.zarr_source import ZarrSource

        return ZarrSource(place)
    if place.is_netcdf():
        return NetcdfSource(place)
    refuse_unfinished(place)
    if not place.local:
        place.fs.info(place.path)  # unlike exists(), this tells a refusal from an absence
    if not place.exists():
        raise MuellerError(f"{place.name!r} does not exist. Check the path.")
    raise MuellerError(
        f"{place.name!r} is neither a Zarr store nor a NetCDF file. "
        "Give the folder that holds zarr.json or .zgroup, or name its format with format=, or --format."
    )


def refuse_unfinished(place: Place) -> None:
    """Explain a path that is no store because the run that writes it has not ended."""
    if place.path.endswith(UNFINISHED) or place.unfinished.exists():
        raise MuellerError(
            f"{place.name!r} is unfinished: the run that writes it is still going, or was interrupted. "
            "Wait for it, or run the same command again to complete it."
        )


def _lineage(source: _Source, name: str, group: str | None) -> list[str]:
    """The paths from the root down to the group."""
    paths = [""]
    for step in filter(None, (group or "").split("/")):
        if step not in (known := source.subgroups(paths[-1])):
            there = f"Choose {listing(known, 'or')}" if known else "It has no groups"
            within = f" in {paths[-1]!r}" if paths[-1] else ""
            raise MuellerError(f"{name!r} has no group {group!r}. {there}{within}.")
        paths.append(f"{paths[-1]}/{step}".lstrip("/"))
    return paths


def _decoded(raw: xr.Dataset) -> xr.Dataset:
    try:
        return xr.decode_cf(raw)
    except (ValueError, OverflowError):
        # Units such as "seconds since start" name no date. Those times stay numbers.
        return xr.decode_cf(raw, decode_times=False)
