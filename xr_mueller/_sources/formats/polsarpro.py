"""PolSARpro folders: T3, C3, T4, C4 and S2."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, listing
from xr_mueller._places.place import Place
from xr_mueller._sources import envi, radar
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format, Listing, Probe
from xr_mueller._sources.stored import Raw, check_claim, described
from xr_mueller._sources.text.lines import read_text

_DATA_TYPES = {False: {"4": "f4", "5": "f8"}, True: {"6": "c8", "9": "c16"}}  # by whether they are complex


def _planes(place: Place) -> list[str]:
    """The file names tell which matrix it is; PolarCase in config.txt can be wrong."""
    stems = [name.removesuffix(".bin") for name in map(str.lower, place.children()) if name.endswith(".bin")]
    return list(filter(radar.PLANE.fullmatch, stems))


def describe(place: Place, options: Options) -> Listing:
    if not (planes := _planes(place)):
        raise MuellerError(
            f"{place.name!r} has no T11.bin, C11.bin or s11.bin. Give the folder that holds them."
        )
    return Listing(planes, partial(_read, place), radar=True)


def _read(place: Place, stems: Sequence[str]) -> xr.Dataset:
    files, (kind,) = {child.lower(): place / child for child in place.children()}, radar.kinds(stems)
    if missing := [f"{stem}.bin" for stem in stems if f"{stem}.bin" not in files]:
        spelled = [name if kind == "S2" else name.capitalize() for name in missing]
        raise MuellerError(
            f"Files are missing from the {kind} folder {place.name!r}: {listing(spelled)}. "
            "Copy them there. Dual-polarisation data does not give a Mueller matrix."
        )
    found = {stem: files.get(f"{stem}.bin.hdr") or files.get(f"{stem}.hdr") for stem in stems}
    headers = {stem: (file.name, envi.read_header(file)) for stem, file in found.items() if file}
    shape = _shape(files.get("config.txt"), headers.values(), place.name)
    images = {s: _image(files[f"{s}.bin"], *headers.get(s, ("", {})), shape, kind == "S2") for s in stems}
    maps = (envi.map_coords(header, shape, name) for name, header in headers.values())
    coords = next(filter(None, maps), {})
    attrs = {"grid_mapping": "spatial_ref"} if coords else {}
    planes = {stem: described(image, {0: "y", 1: "x"}, attrs) for stem, image in images.items()}
    return xr.Dataset(planes, coords, {"source": f"PolSARpro {kind}"})


def _shape(config: Place | None, headers: Iterable[tuple[str, envi.Header]], folder: str) -> tuple[int, int]:
    """The rows and columns, on which config.txt and all headers must agree."""
    stated = {name: (header.get("lines", ""), header.get("samples", "")) for name, header in headers}
    if config:
        words = str(read_text(config, None)).lower().split()
        after = dict(pairwise(words))
        stated = {config.name: (after.get("nrow", ""), after.get("ncol", ""))} | stated
    if not stated:
        raise MuellerError(
            f"{folder!r} has neither config.txt nor ENVI headers to give its size. Copy them there."
        )
    shapes: dict[tuple[int, int], str] = {}
    for name, (rows, columns) in stated.items():
        if not (rows.isdecimal() and columns.isdecimal()):
            raise MuellerError(f"{name!r} does not give the numbers of rows and columns. Copy it again.")
        shapes.setdefault((int(rows), int(columns)), name)
    if len(shapes) > 1:
        claims = ", but ".join(f"{name!r} says {rows} × {cols}" for (rows, cols), name in shapes.items())
        raise MuellerError(f"The size of the scene is in doubt: {claims}. Correct the one that is wrong.")
    return next(iter(shapes))


def _image(file: Place, name: str, header: envi.Header, shape: tuple[int, int], is_complex: bool) -> Raw:
    types = _DATA_TYPES[is_complex]
    allowed = {"data type": list(types), "byte order": ["0", "1"], "bands": ["1"]}
    given = {key: header.get(key, values[0]) for key, values in allowed.items()}
    for key, values in allowed.items():
        if given[key] not in values:
            raise MuellerError(f"{name!r} says {key} = {given[key]}. Correct it to {' or '.join(values)}.")
    offset = header.get("header offset", "0")
    if not offset.isdecimal():
        raise MuellerError(f"{name!r} says header offset = {offset}. Correct it to a number of bytes.")
    dtype = np.dtype("<>"[int(given["byte order"])] + types[given["data type"]])
    check_claim(file.name, int(offset) + shape[0] * shape[1] * dtype.itemsize, file.size())
    return Raw(file, int(offset), shape, dtype)


def recognises(probe: Probe) -> bool:
    return probe.is_folder and bool(_planes(probe.place))


FORMAT = Format("polsarpro", "a PolSARpro folder", describe, recognises, "var", kind="folder")
