"""ENVI headers: the layout of a raw image, and its place on the map."""

import math
import re
from typing import Any

import numpy as np

from xr_mueller._errors import MuellerError, warn
from xr_mueller._places.place import Place
from xr_mueller._sources.reader import optional
from xr_mueller._sources.text.lines import read_text

Header = dict[str, str]

_FIELD = re.compile(r"^([^=\n{}]+)=[ \t]*(?:\{([^{}]*)\}|(.*))", re.MULTILINE)
_DATUMS = {"wgs84": "WGS84", "northamerica1983": "NAD83", "northamerica1927": "NAD27"}


def read_header(place: Place) -> Header:
    text = str(read_text(place, None))
    return {" ".join(key.lower().split()): (a or b).strip() for key, a, b in _FIELD.findall(text)}


def map_coords(header: Header, shape: tuple[int, int], name: str) -> dict[str, Any]:
    """`x` and `y` at the centres of the pixels, and `spatial_ref`, as rioxarray has them; or nothing."""
    if "map info" not in header:
        return {}
    fields = [field.strip().lower() for field in header["map info"].split(",")]
    named = {key.strip(): value for key, _, value in (field.partition("=") for field in fields) if value}
    try:
        column, row, east, north, width, height = map(float, fields[1:7])
        turn = math.radians(float(named.get("rotation", 0)))
        if not (width and height and math.isfinite(column + row + east + north + width + height + turn)):
            raise ValueError
    except ValueError:
        raise MuellerError(f"The map info in {name!r} is damaged. Correct or remove that line.") from None
    if (east, north, width, height) == (0, 0, 1, 1):  # what PolSARpro writes for a scene that is not geocoded
        return {}
    # The reference pixel counts from 1, at the outer corner of the first pixel.
    west, top = east - (column - 1) * width, north + (row - 1) * height
    cos, sin = math.cos(turn), math.sin(turn)
    transform = (west, cos * width, sin * width, top, sin * height, -cos * height)
    attrs, axes = _crs(header, fields, name)
    coords: dict[str, Any] = {
        "spatial_ref": ((), 0, attrs | {"GeoTransform": " ".join(map(repr, transform))})
    }
    if not turn:  # a rotated grid has no axes of its own
        coords["y"] = ("y", top - (np.arange(shape[0]) + 0.5) * height, axes.get("Y", {}))
        coords["x"] = ("x", west + (np.arange(shape[1]) + 0.5) * width, axes.get("X", {}))
    return coords


def _crs(header: Header, fields: list[str], name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The CF attributes of the coordinate reference system, and those of its axes."""
    wkt = header.get("coordinate system string")
    try:
        pyproj = optional("pyproj", f"The coordinate reference system of {name!r}")
    except MuellerError as error:
        warn(str(error))
        return {"crs_wkt": wkt, "spatial_ref": wkt} if wkt else {}, {}
    if not (source := wkt or _from_map_info(fields)):
        warn(f"{name!r} has map coordinates, but no known reference system. Set it with ds.rio.write_crs.")
        return {}, {}
    try:
        crs = pyproj.CRS(source)
    except pyproj.exceptions.CRSError:
        raise MuellerError(f"The coordinate system in {name!r} is damaged. Correct that line.") from None
    if not wkt and (code := crs.to_epsg()):
        crs = pyproj.CRS.from_epsg(code)
    attrs = {key: value for key, value in crs.to_cf().items() if isinstance(value, str | int | float)}
    return attrs | {"spatial_ref": attrs["crs_wkt"]}, {axis.get("axis"): axis for axis in crs.cs_to_cf()}


def _from_map_info(fields: list[str]) -> str | None:
    words = [re.sub(r"[\W_]", "", field) for field in fields[7:]]
    datum = next((_DATUMS[word] for word in words if word in _DATUMS), None)
    if datum and fields[0].startswith("geographic"):
        return f"+proj=longlat +datum={datum}"
    if datum and fields[0] == "utm" and words[0].isdecimal():
        return f"+proj=utm +zone={words[0]} +datum={datum}" + " +south" * ("south" in words)
    return None
