"""Where a run writes, and what it must never write over."""

import os
from typing import Any

from xr_mueller._errors import MuellerError, MuellerFileExistsError, listing
from xr_mueller._fs.errors import explained
from xr_mueller._fs.nested import unwrapped
from xr_mueller._fs.path import UNFINISHED, ZARR_METADATA, Place
from xr_mueller._pipeline.filter_options import ZARR_COMPRESSION, FilterOptions
from xr_mueller._pipeline.guard import ANOTHER, refuse_doubt, refuse_overlap
from xr_mueller._pipeline.source import Source

_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")
_LINKS = 4096  # files of a source among which links are looked for before the work starts


def place_of(path: Any, options: Any) -> Place:
    if not isinstance(path, Place) and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
        raise MuellerError(f"The target must be a path or a URL, such as 'clean.zarr', not {path!r}.")
    return unwrapped(Place.of(path, options))  # a cache would only hide what is there


class Target:
    """The store to write, and how."""

    def __init__(self, place: Place, source: Source, options: FilterOptions, *, overwrite: bool) -> None:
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
        if netcdf and not place.local:
            raise MuellerError(f"Only Zarr is written by URL. Write {place.name!r} to a disk, or as Zarr.")
        with explained(f"Cannot use {place.name!r}", "Check the path."):
            _refuse_name(place)
            refuse_overlap(source, place, links=0 if options.append else _LINKS)
            if overwrite:
                refuse_doubt(source, place)
        self.place, self.source, self.netcdf, self.append = place, source, netcdf, options.append
        self.compression, self.asked_compression = compression, options.compression
        self.zarr_format, self.overwrite = int(options.zarr_format), overwrite

    def holds_store(self) -> bool:
        with explained(f"Cannot use {self.place.name!r}", "Check the path."):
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
        children = [name for name in place.children() if name not in _LITTER]
        if not children and not place.is_file():
            if not place.is_folder():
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
