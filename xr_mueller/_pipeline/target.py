"""Where a run writes, and what it must never write over."""

import os
from typing import Any

from xr_mueller._errors import MuellerError, check_choice, listing
from xr_mueller._pipeline.encoding import COMPRESSIONS
from xr_mueller._pipeline.guard import ANOTHER, refuse_doubt, refuse_overlap
from xr_mueller._pipeline.source import Source
from xr_mueller._places.faults import explained
from xr_mueller._places.overlap import unwrapped
from xr_mueller._places.place import UNFINISHED, ZARR_METADATA, Place

_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


class Target:
    """The store to write, and how."""

    def __init__(
        self, path: Any, source: Source, options: Any, compression: Any, zarr_format: int, overwrite: bool
    ) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise MuellerError(f"The target must be a path or a URL, such as 'clean.zarr', not {path!r}.")
        options = source.options_for(os.fspath(path)) if options is None else options
        place = unwrapped(Place.of(path, options))  # a cache would only hide what is there
        netcdf = place.name.rstrip("/\\").lower().endswith(".nc")
        if compression is None:
            compression = "none" if netcdf else "lz4"
        check_choice("compression", compression, COMPRESSIONS)
        if zarr_format not in (2, 3):
            raise MuellerError(
                f"Unknown Zarr version {zarr_format!r}. Give zarr_format=, or --zarr-format, 3 or 2."
            )
        if netcdf and compression not in ("zlib", "none"):
            raise MuellerError(
                f"Not every NetCDF library reads {compression!r}. "
                "Use compression='zlib', or --compression zlib, or write Zarr."
            )
        if netcdf and not place.local:
            raise MuellerError(f"Only Zarr is written by URL. Write {place.name!r} to a disk, or as Zarr.")
        with explained(f"Cannot use {place.name!r}", "Check the path."):
            _refuse_name(place)
            refuse_overlap(source, place)
            if overwrite:
                refuse_doubt(source, place)
        self.place, self.netcdf, self.compression = place, netcdf, compression
        self.zarr_format, self.overwrite = int(zarr_format), overwrite

    def refuse_loss(self) -> None:
        """Refuse what lies at the target, unless it is nothing, or a store that the user wants replaced."""
        place = self.place
        if not place.exists():
            return
        children = [name for name in place.children() if name not in _LITTER]
        if not children and not place.is_file():
            if not place.is_folder():
                raise MuellerError(f"{place.name!r} is neither a file nor a folder. {ANOTHER}")
            return
        if not place.is_zarr() and not place.is_netcdf():
            raise MuellerError(
                f"{place.name!r} exists and is no Zarr store or NetCDF file, so it is never replaced. "
                + ANOTHER
            )
        if not self.overwrite:
            raise MuellerError(f"{place.name!r} exists. To replace it, use overwrite=True, or --overwrite.")
        if others := [
            name for name in children if name not in ZARR_METADATA and not (place / name).is_zarr()
        ]:
            raise MuellerError(
                f"{place.name!r} holds more than a Zarr store: {listing(others)}. "
                f"Move that away, or {ANOTHER.lower()}"
            )


def _refuse_name(place: Place) -> None:
    if place.path.endswith(UNFINISHED):
        raise MuellerError(f"A name that ends in {UNFINISHED!r} is kept for work in progress. {ANOTHER}")
    if not place.local and any(mark in place.path for mark in "*?["):  # fsspec would remove all that matches
        raise MuellerError(f"{place.name!r} reads as a pattern. Choose a URL without '*', '?' and '['.")
    # The store is built beside its place, and then moved there.
    if os.path.ismount(place.path) if place.local else "/" not in place.path:
        raise MuellerError(
            f"{place.name!r} is the top of a disk or a bucket. "
            f"Name a store inside it, such as {(place / 'clean.zarr').name!r}."
        )
