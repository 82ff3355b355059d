"""Folders of radar planes, T3, C3, T4, C4 or S2: PolSARpro's, SNAP's, and those of GeoTIFF files."""

import posixpath
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.names import SEVERAL, parse
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, listing
from xr_mueller._fs.path import Place
from xr_mueller._sources import envi, radar
from xr_mueller._sources.formats import tiff
from xr_mueller._sources.geocoding import GRID_MAPPING
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format, Listing, Probe
from xr_mueller._sources.stored import VALID, Raw, check_claim, check_sizes, described, reading, with_marks
from xr_mueller._sources.text.lines import read_text

_DATA_TYPES = {False: {"4": "f4", "5": "f8"}, True: {"6": "c8", "9": "c16"}}  # by whether they are complex
_SUFFIXES = (".bin", ".img", ".tif", ".tiff")  # the first is taken where a plane is there in several forms
_MASK = "mask_valid_pixels"


def data_folder(place: Place) -> Place:
    """SNAP keeps the planes of NAME.dim in NAME.data."""
    if not place.basename.endswith(".dim"):
        return place
    path, name = (".data".join(text.rsplit(".dim", 1)) for text in (place.path, place.name))
    folder = replace(place, path=path, name=name)
    with reading(place):
        return folder if folder.is_folder() else place


def _planes(place: Place) -> dict[str, str]:
    """Their suffixes, by their names. These tell which matrix it is; PolarCase in config.txt can be wrong."""
    parts = [posixpath.splitext(name.lower()) for name in place.children()]
    found = {
        stem: end
        for end in _SUFFIXES[::-1]
        for stem, own in parts
        if own == end and radar.PLANE.fullmatch(stem)
    }
    # Images of Mueller elements may be called S11.tif or T11.tif too.
    if ".bin" in found.values() or ".img" in found.values() or any("_" in stem for stem in found):
        return found
    sinclair = (
        sorted(found) == ["s11", "s12", "s21", "s22"]
        and sum(bool(parse(stem)) for stem, _ in parts) < SEVERAL
    )
    return found if sinclair else {}


def describe(place: Place, options: Options) -> Listing:
    if not (planes := _planes(place)):
        raise MuellerError(
            f"{place.name!r} has no T11.bin, C11.bin or s11.bin, nor those as .img or .tif. Give the folder that "
            "holds them."
        )
    return Listing(list(planes), partial(_read, place, planes), radar=True)


def _read(place: Place, suffixes: dict[str, str], stems: Sequence[str]) -> xr.Dataset:
    files, (kind,) = {child.lower(): place / child for child in place.children()}, radar.kinds(stems)
    suffix = Counter(suffixes[stem] for stem in stems if stem in suffixes).most_common(1)[0][0]
    if missing := [stem + suffix for stem in stems if stem + suffix not in files]:
        spelled = [name if kind == "S2" else name.capitalize() for name in missing]
        raise MuellerFileNotFoundError(
            f"Files are missing from the {kind} folder {place.name!r}: {listing(spelled)}. "
            "Copy them there. Dual-polarisation data does not give a Mueller matrix."
        )
    coords: dict[str, Any] = {}
    names = [*stems, *[_MASK] * (_MASK + suffix in files)]
    if suffix.startswith(".tif"):
        planes = {stem: tiff.open_plane(files[stem + suffix], coords).variable for stem in names}
        check_sizes({files[stem + suffix].name: plane.shape for stem, plane in planes.items()})
    else:
        found = {stem: files.get(f"{stem}{suffix}.hdr") or files.get(f"{stem}.hdr") for stem in names}
        headers = {stem: (file.name, envi.read_header(file)) for stem, file in found.items() if file}
        shape = _shape(files.get("config.txt"), headers.values(), place.name)
        planes = {s: _image(files[s + suffix], *headers.get(s, ("", {})), shape, s[0] == "s") for s in names}
        coords = next(
            filter(None, (envi.map_coords(header, shape, name) for name, header in headers.values())), {}
        )
    if _MASK in planes:
        coords[VALID] = planes.pop(_MASK)
    for stem, plane in planes.items():
        if (plane.dtype.kind == "c") != (kind == "S2"):
            wanted = "complex" if kind == "S2" else "real"
            raise MuellerError(
                f"{files[stem + suffix].name!r} must hold {wanted} numbers, as {kind} has. Export it again."
            )
        plane.attrs |= GRID_MAPPING if "spatial_ref" in coords else {}
    return xr.Dataset(planes, coords, {"source": f"PolSARpro {kind}"})


def _shape(config: Place | None, headers: Iterable[tuple[str, envi.Header]], folder: str) -> tuple[int, int]:
    """The rows and columns, on which config.txt and all headers must agree."""
    stated = {name: (header.get("lines", ""), header.get("samples", "")) for name, header in headers}
    if config:
        words = str(read_text(config, None)).lower().split()
        after = dict(pairwise(words))
        stated = {config.name: (after.get("nrow", ""), after.get("ncol", ""))} | stated
    if not stated:
        raise MuellerFileNotFoundError(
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


def _image(
    file: Place, name: str, header: envi.Header, shape: tuple[int, int], is_complex: bool
) -> xr.Variable:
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
    no_data, gain, zero = (
        envi.number(header, f"data {key}", name) for key in ("ignore value", "gain values", "offset values")
    )
    variable = described(Raw(file, int(offset), shape, dtype), {0: "y", 1: "x"})
    return with_marks(variable, no_data, (zero or 0, 1 if gain is None else gain))


def recognises(probe: Probe) -> bool:
    return probe.is_folder and bool(_planes(probe.place))


POLSARPRO = Format("polsarpro", "a folder of radar planes", describe, recognises, "var", kind="folder")
