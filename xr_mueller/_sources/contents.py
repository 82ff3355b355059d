"""From what a reader describes to a Dataset: decoded, and with the matrix found."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import xarray as xr

from xr_mueller._cube.decode import decode, drop_compulsory_fills
from xr_mueller._cube.find import Finder, split_variables
from xr_mueller._cube.names import Gaps, arrange
from xr_mueller._errors import MuellerError
from xr_mueller._places.faults import explained
from xr_mueller._places.place import CHECK_URL, Place
from xr_mueller._sources import radar
from xr_mueller._sources.groups import open_group
from xr_mueller._sources.lazy import LABELS
from xr_mueller._sources.matrices import in_our_layout
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Arrays, Format, Listing, Probe
from xr_mueller._sources.stored import reading
from xr_mueller._sources.twins import TWIN
from xr_mueller._sources.vectors import gathered


def read(place: Place, format: Format, options: Options) -> xr.Dataset:
    """One source, without dask. A store keeps its own layout; any other is given ours."""
    if format.kind == "store":
        with opening(place):
            return _of_store(open_group(format.describe(place, options), place.name, options.group), options)
    with reading(place):
        if (folder := Probe(place).is_folder) != (format.kind == "folder"):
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
        return of_description(format.describe(place, options), place.name, options)


def opening(place: Place) -> AbstractContextManager[None]:
    cure = "It is damaged or not readable." if place.local else CHECK_URL
    return explained(f"Cannot open {place.name!r}", cure)


def _of_store(raw: xr.Dataset, options: Options) -> xr.Dataset:
    drop_compulsory_fills(raw)
    ds = decode(raw.copy(), conventions=True)
    ds.set_close(raw.close)
    for name, variable in ds.variables.items():
        if at_once := name in ds.xindexes or (name in ds.coords and variable.size <= LABELS):
            variable.load()
        if options.verbatim:
            twin = raw.variables[name].to_base_variable()
            variable.encoding[TWIN] = twin.load() if at_once else twin
    return ds


def of_description(described: Any, file: str, options: Options) -> xr.Dataset:
    """Of a Dataset, `Arrays` or a `Listing`. Only the arrays that are wanted are read and decoded."""
    gaps: Gaps = "edge"
    dims = None
    if isinstance(described, Arrays):
        raw, dims = gathered(described, file, options)
    elif not isinstance(described, Listing):
        raw = described
    elif described.radar:
        return radar.in_our_layout(decode(described.read(radar.choose(described.names, options.var, file))))
    else:
        names = described.names
        if described.sparse:
            gaps = "any"
        else:
            chosen = Finder(dict.fromkeys(names), {}, options.var, None, file).choose()
            names = [name for name in names if name in chosen]
        where = f"{file!r}, line {described.line}" if described.line else repr(file)
        raw = described.read([name for name in arrange(names, where, gaps) if name])
    ds = decode(raw)
    layout = Finder(*split_variables(ds), None, dims, file).layout(tuple(ds.data_vars), gaps)
    ds = in_our_layout(ds, layout, file)
    if getattr(described, "padded", False):
        ds = ds.squeeze([dim for dim, size in ds.sizes.items() if size == 1 and dim not in ds.coords])
    return ds
