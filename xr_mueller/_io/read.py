"""From what a reader describes to a Dataset: decoded, and with the matrix found."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import xarray as xr

from xr_mueller._core.coding import decode, drop_compulsory_fills
from xr_mueller._core.layout import Finder, split_variables
from xr_mueller._core.names import Gaps, arrange
from xr_mueller._errors import MuellerError
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import CHECK_URL_HINT, FsPath
from xr_mueller._gc import pause_gc
from xr_mueller._io import radar
from xr_mueller._io.arrays import wrap_read_errors
from xr_mueller._io.assemble import in_our_layout
from xr_mueller._io.groups import find_group, open_group
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.raw import SourceData
from xr_mueller._io.reader import Arrays, FileSniffer, Listing, Reader
from xr_mueller._io.stores import decode_store
from xr_mueller._io.unlabeled import UnlabeledArrays

FRAMES_FROM = (
    "With an instrument, give the frames by a pattern such as 'scan/{g}_{a}.png', in a Zarr or NetCDF store, or as "
    "a DataArray."
)


def read(place: FsPath, format: Reader, options: ReadOptions) -> SourceData:
    """One source, without dask. A store keeps its own layout; any other is given ours."""
    if format.kind == "store":
        with wrap_open_errors(place):
            store = format.open(place, options)
            group = find_group(store, place.name, options.group)
            if loose := store.loose(group):
                _refuse_as_frames(place, options, "a store without names for its dimensions")
                return SourceData(of_description(loose, place.name, options))
            return decode_store(open_group(store, place.name, group), place.name, options)
    _refuse_as_frames(place, options, format.description)
    with wrap_read_errors(place):
        if (folder := FileSniffer(place).is_folder) != (format.kind == "folder"):
            raise MuellerError(
                f"{place.name!r} is a {'folder' if folder else 'file'}, and the format {format.name!r} is "
                f"{format.description}. Check the path, or leave out format=, or --format."
            )
        for option in ("group", "dims"):
            if getattr(options, option) and option not in format.takes:
                raise MuellerError(
                    f"{place.name!r} is {format.description}, to which {option}= and --{option} do not apply. "
                    "Leave that out."
                )
        if "var" not in format.takes:  # it holds one matrix, whatever that is called
            options = replace(options, var=None)
        # Text makes an object for each line, all of which the collector would visit again and again.
        with pause_gc() if format.kind == "text" else nullcontext():
            return SourceData(of_description(format.open(place, options), place.name, options))


def _refuse_as_frames(place: FsPath, options: ReadOptions, description: str) -> None:
    if options.frame_dims:
        raise MuellerError(f"{place.name!r} is {description}. {FRAMES_FROM}")


def wrap_open_errors(place: FsPath) -> AbstractContextManager[None]:
    cure = "It is damaged or not readable." if place.is_local else CHECK_URL_HINT
    return wrap_errors(f"Cannot open {place.name!r}", cure)


def of_description(described: Any, file: str, options: ReadOptions) -> xr.Dataset:
    """Of a Dataset, `Arrays` or a `Listing`. Only the arrays that are wanted are read and decoded."""
    sparse, dims = isinstance(described, Listing) and described.sparse, None
    gaps: Gaps = "any" if sparse else "planned"
    if isinstance(described, Arrays):
        loose = UnlabeledArrays(described, file, options)
        if planes := radar.wanted(loose.data, loose.labels, options, file):
            return radar.in_our_layout(unpacked(loose.of_planes(planes)))
        raw, dims = loose.gathered()
    elif not isinstance(described, Listing):
        raw = described
    elif described.radar:
        return radar.in_our_layout(unpacked(described.read(radar.choose(described.names, options.var, file))))
    else:
        names = described.names
        if not sparse:
            chosen = set(Finder(dict.fromkeys(names), {}, options.var, None, file, gaps).choose())
            names = [name for name in names if name in chosen]
        where = f"{file!r}, line {described.line}" if described.line else repr(file)
        raw = described.read([name for name in arrange(names, where, gaps) if name])
    ds = unpacked(raw)
    layout = Finder(*split_variables(ds), None, dims, file, gaps).layout(tuple(ds.data_vars))
    ds = in_our_layout(ds, layout, file, sparse=sparse)
    if isinstance(described, Arrays) and described.padded:
        ds = ds.squeeze([dim for dim, size in ds.sizes.items() if size == 1 and dim not in ds.coords])
    return ds


def unpacked(raw: xr.Dataset) -> xr.Dataset:
    drop_compulsory_fills(raw, raw.data_vars)
    return decode(raw)
