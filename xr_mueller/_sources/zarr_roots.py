"""Where the keys of a Zarr store are: in a folder, in a zip archive, or behind a file of references."""

import posixpath
import re
from dataclasses import replace

from xr_mueller._fs.nested import referenced, unzipped
from xr_mueller._fs.path import ZARR_ROOTS, Place
from xr_mueller._sources.reader import Probe

_REFERENCES = re.compile(rb'\s*\{.*?"(?:refs|[^"]*\.zgroup|[^"]*\.zarray|zarr\.json)"\s*:', re.DOTALL)


def holds_store(probe: Probe) -> bool:
    return probe.place.is_zarr() or (
        not probe.is_folder and (_zipped(probe) is not None or refers(probe.place))
    )


def _zipped(probe: Probe) -> str | None:
    """The folder of a zip archive that is the root of a store, if there is just one."""
    roots = {posixpath.dirname(name) for name in probe.members if posixpath.basename(name) in ZARR_ROOTS}
    top = min(roots, key=len, default=None)
    return top if top == "" or all(f"{root}/".startswith(f"{top}/") for root in roots) else None


def refers(place: Place) -> bool:
    """Whether it is a JSON file of references, as kerchunk and VirtualiZarr write them."""
    return (
        place.basename.lower().endswith(".json")
        and place.is_file()
        and bool(_REFERENCES.match(place.head(4096)))
    )


def root_of(place: Place) -> Place:
    probe = Probe(place)
    if place.is_zarr() or probe.is_folder:
        return place
    if (folder := _zipped(probe)) is not None:
        return replace(unzipped(place) / folder, name=place.name)
    return referenced(place)
