"""Raw images with an ENVI header.

The header of T11.bin is T11.bin.hdr or T11.hdr, with lines of the form "key = value". It gives the size of the image,
its type, its no-data value and its position on the map.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xr_mueller._core.coding import RawVariable
from xr_mueller._core.grid import Transform
from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io import geo
from xr_mueller._io.arrays import (
    ContiguousArray,
    check_data_size,
    to_raw_variable,
    with_nodata_and_calibration,
)
from xr_mueller._io.text.lines import read_text

if TYPE_CHECKING:
    from pyproj import CRS

# A key, and a value that either is in braces, where it may span lines, or runs to the end of the line.
_ENVI_FIELD = re.compile(r"^([^=\n{}]+)=[ \t]*(?:\{([^{}]*)\}|(.*))", re.MULTILINE)
# By the value of "data type". The first of each is the default.
FLOAT_TYPES = {"4": "f4", "5": "f8"}
INTEGER_TYPES = {"2": "i2", "3": "i4"}
COMPLEX_TYPES = {"6": "c8", "9": "c16"}
# By the value of "byte order".
_ENVI_BYTE_ORDERS = {"0": "<", "1": ">"}

_EPSG_BY_DATUM = {
    "wgs84": 4326,
    "wgs72": 4322,
    "northamerica1983": 4269,
    "northamerica1927": 4267,
    "european1950": 4230,
}
_METRES_PER_UNIT = {
    "meters": 1,
    "km": 1000,
    "feet": 0.3048,
    "yards": 0.9144,
    "miles": 1609.344,
    "nautical miles": 1852,
}
_RADIANS_PER_UNIT: dict[str, float] = {"radians": 1}
_UNITS_PER_DEGREE = {"minutes": 60, "seconds": 3600}


class EnviHeader(NamedTuple):
    """The ENVI header of one raw image."""

    # The name of its file, for messages.
    name: str
    # The values as text, by their keys in lower case.
    fields: Mapping[str, str]

    def parse_number(self, key: str) -> float | None:
        """Return the number in a field, or None if the field is absent or empty."""
        text = self.fields.get(key)
        try:
            return float(text) if text else None
        except ValueError:
            raise MuellerError(
                f"{quote_path(self.name)} says {key} = {text:.40}. Correct it to one number."
            ) from None

    def parse_choice(self, key: str, choices: Sequence[str]) -> str:
        """Return the value of a field, which must be one of the `choices`. The first is the default."""
        value = self.fields.get(key, choices[0])
        if value not in choices:
            raise MuellerError(
                f"{quote_path(self.name)} says {key} = {value}. Correct it to {' or '.join(choices)}."
            )
        return value


def read_envi_header(path: FsPath) -> EnviHeader:
    fields = {}
    for key, in_braces, plain in _ENVI_FIELD.findall(str(read_text(path, None))):
        fields[" ".join(key.lower().split())] = (in_braces or plain).strip()
    return EnviHeader(path.display_name, fields)


def open_raw_image(
    path: FsPath, header: EnviHeader, shape: tuple[int, int], types: Mapping[str, str]
) -> RawVariable:
    """Describe a raw image of one of these `types`. What its header does not state is as PolSARpro writes it.

    That is little-endian, with the first of the types.
    """
    data_type = header.parse_choice("data type", list(types))
    byte_order = header.parse_choice("byte order", list(_ENVI_BYTE_ORDERS))
    header.parse_choice("bands", ["1"])
    offset = header.fields.get("header offset", "0")
    if not offset.isdecimal():
        raise MuellerError(
            f"{quote_path(header.name)} says header offset = {offset}. Correct it to a number of bytes."
        )
    dtype = np.dtype(_ENVI_BYTE_ORDERS[byte_order] + types[data_type])
    check_data_size(path.display_name, int(offset) + math.prod(shape) * dtype.itemsize, path.size())

    nodata = header.parse_number("data ignore value")
    gain = header.parse_number("data gain values")
    value_offset = header.parse_number("data offset values")
    calibration = (value_offset or 0, 1 if gain is None else gain)
    raw = to_raw_variable(ContiguousArray(path, int(offset), shape, dtype), {0: "y", 1: "x"})
    return with_nodata_and_calibration(raw, nodata, calibration)


def read_envi_coords(header: EnviHeader, shape: tuple[int, int]) -> dict[str, Any]:
    """Return the coordinates of `geo.build_map_coords`, or none if the scene is not georeferenced.

    The field "map info" is a list: the projection, six numbers for the transform, then words such as the zone
    and the datum, and options of the form "key=value".
    """
    if "map info" not in header.fields:
        return {}
    items = [item.strip().lower() for item in header.fields["map info"].split(",")]
    map_options = {}
    for item in items:
        key, _, value = item.partition("=")
        if value:
            map_options[key.strip()] = value.strip()
    transform = _parse_envi_transform(items[1:7], map_options.get("rotation", "0"), header.name)
    if transform is None:
        return {}

    wkt = header.fields.get("coordinate system string")
    unit = map_options.get("units", "")
    crs = geo.read_crs(partial(_make_envi_crs, wkt, items, unit), header.name)
    is_geographic = items[0].startswith("geographic") if crs is None else crs.is_geographic
    if is_geographic:
        transform = Transform(*(value / _UNITS_PER_DEGREE.get(unit, 1) for value in transform))
    return geo.build_map_coords(transform, shape, crs, wkt)


def _parse_envi_transform(numbers: Sequence[str], rotation: str, file: str) -> Transform | None:
    """Return the transform that GDAL makes of the six numbers of "map info", or None if they are placeholders."""
    try:
        column, row, east, north, width, height = map(float, numbers)
        degrees = float(rotation)
        is_valid = width and height and math.isfinite(column + row + east + north + width + height + degrees)
    except ValueError:
        is_valid = False
    if not is_valid:
        raise MuellerError(f"The map info in {quote_path(file)} is damaged. Correct or remove that line.")
    if (east, north, width, height) == (0, 0, 1, 1):  # what PolSARpro writes for a scene that is not geocoded
        return None

    # (east, north) is the position of (column, row), where (1, 1) is the outer corner of the first pixel.
    x_origin = east - (column - 1) * width
    y_origin = north + (row - 1) * height
    if abs(degrees) == 180:  # how GDAL writes a scene with south up, and east still to the right
        return Transform(x_origin, width, 0, y_origin, 0, height)
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return Transform(x_origin, cos * width, sin * width, y_origin, sin * height, -cos * height)


def _make_envi_crs(wkt: str | None, map_info: list[str], unit: str, pyproj: ModuleType) -> CRS | None:
    """Return the CRS that `wkt` states, or else the one that "map info" names, with its axes in `unit`."""
    crs = pyproj.CRS(wkt) if wkt else _make_named_crs(map_info, pyproj)
    if crs is None:
        return None
    if crs.is_geographic:
        unit_type, factor = "AngularUnit", _RADIANS_PER_UNIT.get(unit)
    else:
        unit_type, factor = "LinearUnit", _METRES_PER_UNIT.get(unit)
    if not factor or not crs.axis_info or math.isclose(crs.axis_info[0].unit_conversion_factor, factor):
        return crs

    definition = crs.to_json_dict()
    base = definition.get("source_crs", definition)
    base.pop("id", None)  # with another unit, the EPSG code no longer applies
    for axis in base.get("coordinate_system", {}).get("axis", [])[:2]:
        axis["unit"] = {"type": unit_type, "name": unit, "conversion_factor": factor}
    return pyproj.CRS.from_json_dict(definition)


def _make_named_crs(map_info: list[str], pyproj: ModuleType) -> CRS | None:
    """Return the UTM or geographic CRS that "map info" names. Return None for another projection or datum."""
    projection = map_info[0]
    words = [re.sub(r"[\W_]", "", item) for item in map_info[7:]]
    datum_codes = [_EPSG_BY_DATUM[word] for word in words if word in _EPSG_BY_DATUM]
    if not datum_codes:
        return None
    geographic = pyproj.CRS.from_epsg(datum_codes[0])
    if projection == "utm" and words[0].isdecimal():
        conversion = pyproj.crs.coordinate_operation.UTMConversion(words[0], "S" if "south" in words else "N")
        projected = pyproj.crs.ProjectedCRS(conversion, geodetic_crs=geographic)
        return pyproj.CRS(projected.to_epsg() or projected.to_wkt())
    return geographic if projection.startswith("geographic") else None
