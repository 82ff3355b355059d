"""Folders of radar planes, T3, C3, T4, C4 or S2: PolSARpro's, SNAP's, and those of GeoTIFF files."""

import math
import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.names import SEVERAL, parse
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, format_names
from xr_mueller._fs.path import FsPath
from xr_mueller._io import geo, radar
from xr_mueller._io.arrays import (
    VALID,
    Raw,
    check_claim,
    check_sizes,
    described,
    with_marks,
    wrap_read_errors,
)
from xr_mueller._io.formats import tiff
from xr_mueller._io.geo import GRID_MAPPING
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Listing, Reader
from xr_mueller._io.text.tokenize import read_text

# ---
# ENVI headers: the layout of a raw image, its missing values, and its place on the map.


Header = dict[str, str]

_FIELD = re.compile(r"^([^=\n{}]+)=[ \t]*(?:\{([^{}]*)\}|(.*))", re.MULTILINE)
_DATUMS = {
    "wgs84": 4326,
    "wgs72": 4322,
    "northamerica1983": 4269,
    "northamerica1927": 4267,
    "european1950": 4230,
}
_METRES = {
    "meters": 1,
    "km": 1000,
    "feet": 0.3048,
    "yards": 0.9144,
    "miles": 1609.344,
    "nautical miles": 1852,
}
_PARTS_OF_A_DEGREE = {"minutes": 60, "seconds": 3600}


def read_header(place: FsPath) -> Header:
    text = str(read_text(place, None))
    return {" ".join(key.lower().split()): (a or b).strip() for key, a, b in _FIELD.findall(text)}


def number(header: Header, key: str, name: str) -> float | None:
    """The value of a field, if it is there."""
    try:
        return float(header[key]) if header.get(key) else None
    except ValueError:
        raise MuellerError(f"{name!r} says {key} = {header[key][:40]}. Correct it to one number.") from None


def map_coords(header: Header, shape: tuple[int, int], name: str) -> dict[str, Any]:
    """Those of `geocoding.map_coords`, or nothing. The scene lies where GDAL puts it."""
    if "map info" not in header:
        return {}
    fields = [field.strip().lower() for field in header["map info"].split(",")]
    named = {
        key.strip(): value.strip() for key, _, value in (field.partition("=") for field in fields) if value
    }
    try:
        column, row, east, north, width, height = map(float, fields[1:7])
        turn = float(named.get("rotation", 0))
        if not (width and height and math.isfinite(column + row + east + north + width + height + turn)):
            raise ValueError
    except ValueError:
        raise MuellerError(f"The map info in {name!r} is damaged. Correct or remove that line.") from None
    if (east, north, width, height) == (0, 0, 1, 1):  # what PolSARpro writes for a scene that is not geocoded
        return {}
    # The reference pixel counts from 1, at the outer corner of the first pixel.
    west, top = east - (column - 1) * width, north + (row - 1) * height
    cos, sin = math.cos(math.radians(turn)), math.sin(math.radians(turn))
    transform = [west, cos * width, sin * width, top, sin * height, -cos * height]
    if abs(turn) == 180:  # how GDAL writes a scene with south up, and east still to the right
        transform = [west, width, 0, top, 0, height]
    wkt, unit = header.get("coordinate system string"), named.get("units", "")
    crs = geo.read_crs(partial(_crs, wkt, fields, unit), name)
    if crs.is_geographic if crs else fields[0].startswith("geographic"):
        transform = [value / _PARTS_OF_A_DEGREE.get(unit, 1) for value in transform]
    return geo.map_coords(tuple(transform), shape, crs, wkt)


def _crs(wkt: str | None, fields: list[str], unit: str, pyproj: Any) -> Any:
    if (crs := pyproj.CRS(wkt) if wkt else _from_map_info(fields, pyproj)) is None:
        return None
    kind, size = (
        ("AngularUnit", {"radians": 1}.get(unit)) if crs.is_geographic else ("LinearUnit", _METRES.get(unit))
    )
    if size and crs.axis_info and not math.isclose(crs.axis_info[0].unit_conversion_factor, size):
        tree = crs.to_json_dict()
        own = tree.get("source_crs", tree)
        own.pop("id", None)
        for axis in own.get("coordinate_system", {}).get("axis", [])[:2]:
            axis["unit"] = {"type": kind, "name": unit, "conversion_factor": size}
        return pyproj.CRS.from_json_dict(tree)
    return crs


def _from_map_info(fields: list[str], pyproj: Any) -> Any:
    words = [re.sub(r"[\W_]", "", field) for field in fields[7:]]
    datum = next((pyproj.CRS.from_epsg(_DATUMS[word]) for word in words if word in _DATUMS), None)
    if datum and fields[0] == "utm" and words[0].isdecimal():
        zone = pyproj.crs.coordinate_operation.UTMConversion(words[0], "S" if "south" in words else "N")
        crs = pyproj.crs.ProjectedCRS(zone, geodetic_crs=datum)
        return pyproj.CRS(crs.to_epsg() or crs.to_wkt())
    return datum if fields[0].startswith("geographic") else None


# ---
# Folders of radar planes, T3, C3, T4, C4 or S2: PolSARpro's, SNAP's, and those of GeoTIFF files.


_DATA_TYPES = {False: {"4": "f4", "5": "f8"}, True: {"6": "c8", "9": "c16"}}  # by whether they are complex
_SUFFIXES = (".bin", ".img", ".tif", ".tiff")  # the first is taken where a plane is there in several forms
_MASK = "mask_valid_pixels"


def data_folder(place: FsPath) -> FsPath:
    """SNAP keeps the planes of NAME.dim in NAME.data."""
    if not place.basename.endswith(".dim"):
        return place
    path, name = (".data".join(text.rsplit(".dim", 1)) for text in (place.path, place.name))
    folder = replace(place, path=path, name=name)
    with wrap_read_errors(place):
        return folder if folder.is_dir() else place


def _planes(place: FsPath) -> dict[str, str]:
    """Their suffixes, by their names. These tell which matrix it is; PolarCase in config.txt can be wrong."""
    parts = [posixpath.splitext(name.lower()) for name in place.listdir()]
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


def describe(place: FsPath, options: ReadOptions) -> Listing:
    if not (planes := _planes(place)):
        raise MuellerError(
            f"{place.name!r} has no T11.bin, C11.bin or s11.bin, nor those as .img or .tif. Give the folder that "
            "holds them."
        )
    return Listing(list(planes), partial(_read, place, planes), radar=True)


def _read(place: FsPath, suffixes: dict[str, str], stems: Sequence[str]) -> xr.Dataset:
    files, (kind,) = {child.lower(): place / child for child in place.listdir()}, radar.kinds(stems)
    suffix = Counter(suffixes[stem] for stem in stems if stem in suffixes).most_common(1)[0][0]
    if missing := [stem + suffix for stem in stems if stem + suffix not in files]:
        spelled = [name if kind == "S2" else name.capitalize() for name in missing]
        raise MuellerFileNotFoundError(
            f"Files are missing from the {kind} folder {place.name!r}: {format_names(spelled)}. "
            "Copy them there. Dual-polarisation data does not give a Mueller matrix."
        )
    coords: dict[str, Any] = {}
    names = [*stems, *[_MASK] * (_MASK + suffix in files)]
    if suffix.startswith(".tif"):
        planes = {stem: tiff.open_plane(files[stem + suffix], coords).variable for stem in names}
        check_sizes({files[stem + suffix].name: plane.shape for stem, plane in planes.items()})
    else:
        found = {stem: files.get(f"{stem}{suffix}.hdr") or files.get(f"{stem}.hdr") for stem in names}
        headers = {stem: (file.name, read_header(file)) for stem, file in found.items() if file}
        shape = _shape(files.get("config.txt"), headers.values(), place.name)
        planes = {s: _image(files[s + suffix], *headers.get(s, ("", {})), shape, s[0] == "s") for s in names}
        coords = next(
            filter(None, (map_coords(header, shape, name) for name, header in headers.values())), {}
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


def _shape(config: FsPath | None, headers: Iterable[tuple[str, Header]], folder: str) -> tuple[int, int]:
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


def _image(file: FsPath, name: str, header: Header, shape: tuple[int, int], is_complex: bool) -> xr.Variable:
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
        number(header, f"data {key}", name) for key in ("ignore value", "gain values", "offset values")
    )
    variable = described(Raw(file, int(offset), shape, dtype), {0: "y", 1: "x"})
    return with_marks(variable, no_data, (zero or 0, 1 if gain is None else gain))


def recognises(probe: FileSniffer) -> bool:
    return probe.is_folder and bool(_planes(probe.place))


POLSARPRO = Reader("polsarpro", "a folder of radar planes", describe, recognises, "var", kind="folder")
