"""ENVI headers: the layout of a raw image, its missing values, and its place on the map."""

import math
import re
from functools import partial
from typing import Any

from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import Place
from xr_mueller._sources import geocoding
from xr_mueller._sources.text.lines import read_text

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


def read_header(place: Place) -> Header:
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
    crs = geocoding.read_crs(partial(_crs, wkt, fields, unit), name)
    if crs.is_geographic if crs else fields[0].startswith("geographic"):
        transform = [value / _PARTS_OF_A_DEGREE.get(unit, 1) for value in transform]
    return geocoding.map_coords(tuple(transform), shape, crs, wkt)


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
