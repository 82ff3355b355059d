"""A folder with a file for each plane of a radar matrix (T3, C3, T4, C4 or S2), as PolSARpro and SNAP write it.

A plane is a raw image, such as T11.bin or T11.img, or a GeoTIFF file. PolSARpro states the size of the raw images
in config.txt. A raw image may also have an ENVI header, T11.bin.hdr or T11.hdr, with lines of the form
"key = value". That header gives its size, its type, its no-data value and its position on the map. The optional
image mask_valid_pixels marks the pixels that were measured.
"""

from __future__ import annotations

import math
import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xr_mueller._core.coding import RawDataset, RawVariable
from xr_mueller._core.names import MIN_ELEMENTS, parse_element
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, format_names, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io import geo, radar
from xr_mueller._io.arrays import (
    ContiguousArray,
    check_data_size,
    check_sizes,
    to_raw_variable,
    with_nodata_and_calibration,
    wrap_read_errors,
)
from xr_mueller._io.formats import tiff
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Listing, Reader
from xr_mueller._io.text.lines import read_text

if TYPE_CHECKING:
    from pyproj import CRS

# If a plane is there in several forms, the first is taken.
_PLANE_SUFFIXES = (".bin", ".img", ".tif", ".tiff")
_MASK_STEM = "mask_valid_pixels"

# A key, and a value that either is in braces, where it may span lines, or runs to the end of the line.
_ENVI_FIELD = re.compile(r"^([^=\n{}]+)=[ \t]*(?:\{([^{}]*)\}|(.*))", re.MULTILINE)
# By the value of "data type".
_ENVI_REAL_TYPES = {"4": "f4", "5": "f8"}
_ENVI_COMPLEX_TYPES = {"6": "c8", "9": "c16"}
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


class _EnviHeader(NamedTuple):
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


def is_radar_folder(sniffer: FileSniffer) -> bool:
    return sniffer.is_folder and bool(_find_plane_suffixes(sniffer.path))


def open_radar_folder(path: FsPath, options: ReadOptions) -> Listing:
    """List the planes in a folder. Their names show which matrix it is: PolarCase in config.txt can be wrong."""
    suffixes = _find_plane_suffixes(path)
    if not suffixes:
        raise MuellerError(
            f"{path.quoted_name} has no T11.bin, C11.bin or s11.bin, nor those as .img or .tif. Give the folder "
            "that holds them."
        )
    return Listing(list(suffixes), partial(_open_planes, path, suffixes), is_radar=True)


def resolve_snap_folder(path: FsPath) -> FsPath:
    """For SNAP's file NAME.dim, return the folder NAME.data, which has its planes. Return any other path as it is."""
    if not path.basename.endswith(".dim"):
        return path
    folder = replace(
        path, path=_replace_dim_suffix(path.path), display_name=_replace_dim_suffix(path.display_name)
    )
    with wrap_read_errors(path):
        return folder if folder.is_dir() else path


def _replace_dim_suffix(text: str) -> str:
    return ".data".join(text.rsplit(".dim", 1))


def _find_plane_suffixes(folder: FsPath) -> dict[str, str]:
    """Return the suffix of each plane's file, by the name of the plane. Return none if it is no radar folder."""
    files = [posixpath.splitext(name.lower()) for name in folder.listdir()]
    suffixes = {}
    for wanted_suffix in reversed(_PLANE_SUFFIXES):
        for stem, suffix in files:
            if suffix == wanted_suffix and radar.PLANE_NAME.fullmatch(stem):
                suffixes[stem] = suffix
    # TIFF images of Mueller elements may be called S11.tif or T11.tif too, so TIFF files need more evidence.
    has_raw_images = ".bin" in suffixes.values() or ".img" in suffixes.values()
    if has_raw_images or any("_" in stem for stem in suffixes):
        return suffixes
    if sorted(suffixes) != ["s11", "s12", "s21", "s22"]:
        return {}
    named_like_elements = [stem for stem, _ in files if parse_element(stem)]
    return suffixes if len(named_like_elements) < MIN_ELEMENTS else {}


def _open_planes(folder: FsPath, suffixes: Mapping[str, str], stems: Sequence[str]) -> RawDataset:
    """Open all planes of one matrix, which `stems` names, in the form that most of them have."""
    files = {name.lower(): folder / name for name in folder.listdir()}
    (kind,) = radar.find_matrix_kinds(stems)
    ((suffix, _),) = Counter(suffixes[stem] for stem in stems if stem in suffixes).most_common(1)
    missing = [stem + suffix for stem in stems if stem + suffix not in files]
    if missing:
        if kind != "S2":
            missing = [name.capitalize() for name in missing]
        raise MuellerFileNotFoundError(
            f"Files are missing from the {kind} folder {folder.quoted_name}: {format_names(missing)}. "
            "Copy them there. Dual-polarisation data does not give a Mueller matrix."
        )

    paths = {stem: files[stem + suffix] for stem in (*stems, _MASK_STEM) if stem + suffix in files}
    grid = tiff.SharedGrid()
    if suffix.startswith(".tif"):
        planes = {stem: tiff.open_single_image(path, grid)[0] for stem, path in paths.items()}
        check_sizes({paths[stem].display_name: raw.variable.shape for stem, raw in planes.items()})
    else:
        headers = _read_envi_headers(files, paths, suffix)
        shape = _read_scene_shape(files.get("config.txt"), headers.values(), folder.display_name)
        planes = {
            stem: _open_raw_plane(
                path, headers.get(stem, _EnviHeader("", {})), shape, is_complex=stem[0] == "s"
            )
            for stem, path in paths.items()
        }
        for header in headers.values():
            grid.coords = _read_envi_coords(header, shape)
            if grid.coords:
                break
    if _MASK_STEM in planes:
        grid.masks.append(planes.pop(_MASK_STEM))

    for stem, raw in planes.items():
        _check_real_or_complex(raw, kind, paths[stem].display_name)
        if grid.coords:
            raw.variable.attrs.update(geo.GRID_MAPPING_ATTRS)
    return RawDataset.from_variables(planes, grid.coords, {"source": f"PolSARpro {kind}"}, grid.masks)


def _check_real_or_complex(plane: RawVariable, kind: str, file: str) -> None:
    must_be_complex = kind == "S2"
    if (plane.variable.dtype.kind == "c") != must_be_complex:
        expected = "complex" if must_be_complex else "real"
        raise MuellerError(
            f"{quote_path(file)} must hold {expected} numbers, as {kind} has. Export it again."
        )


def _read_envi_headers(
    files: Mapping[str, FsPath], stems: Iterable[str], suffix: str
) -> dict[str, _EnviHeader]:
    """Return the header of each plane that has one. `files` are those of the folder, by their lower-case names."""
    headers = {}
    for stem in stems:
        path = files.get(f"{stem}{suffix}.hdr") or files.get(f"{stem}.hdr")
        if path is not None:
            fields = {}
            for key, in_braces, plain in _ENVI_FIELD.findall(str(read_text(path, None))):
                fields[" ".join(key.lower().split())] = (in_braces or plain).strip()
            headers[stem] = _EnviHeader(path.display_name, fields)
    return headers


def _read_scene_shape(config: FsPath | None, headers: Iterable[_EnviHeader], folder: str) -> tuple[int, int]:
    """Return the numbers of rows and columns, on which config.txt and all headers must agree."""
    stated = {}
    if config is not None:  # it has each value on the line after its key
        next_word = dict(pairwise(str(read_text(config, None)).lower().split()))
        stated[config.display_name] = (next_word.get("nrow", ""), next_word.get("ncol", ""))
    for header in headers:
        stated[header.name] = (header.fields.get("lines", ""), header.fields.get("samples", ""))
    if not stated:
        raise MuellerFileNotFoundError(
            f"{quote_path(folder)} has neither config.txt nor ENVI headers to give its size. Copy them there."
        )

    file_by_shape: dict[tuple[int, int], str] = {}
    for name, (rows, columns) in stated.items():
        if not (rows.isdecimal() and columns.isdecimal()):
            raise MuellerError(
                f"{quote_path(name)} does not give the numbers of rows and columns. Copy it again."
            )
        file_by_shape.setdefault((int(rows), int(columns)), name)
    if len(file_by_shape) > 1:
        claims = ", but ".join(
            f"{quote_path(name)} says {shape[0]} × {shape[1]}" for shape, name in file_by_shape.items()
        )
        raise MuellerError(f"The size of the scene is in doubt: {claims}. Correct the one that is wrong.")
    return next(iter(file_by_shape))


def _open_raw_plane(
    path: FsPath, header: _EnviHeader, shape: tuple[int, int], *, is_complex: bool
) -> RawVariable:
    """Describe a raw image. What its header does not state is as PolSARpro writes it: little-endian, 32 bits."""
    types = _ENVI_COMPLEX_TYPES if is_complex else _ENVI_REAL_TYPES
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


def _read_envi_coords(header: _EnviHeader, shape: tuple[int, int]) -> dict[str, Any]:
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
        transform = tuple(value / _UNITS_PER_DEGREE.get(unit, 1) for value in transform)
    return geo.build_map_coords(transform, shape, crs, wkt)


def _parse_envi_transform(numbers: Sequence[str], rotation: str, file: str) -> geo.Transform | None:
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
        return (x_origin, width, 0, y_origin, 0, height)
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return (x_origin, cos * width, sin * width, y_origin, sin * height, -cos * height)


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


POLSARPRO = Reader(
    "polsarpro",
    "a folder of radar planes",
    open_radar_folder,
    is_radar_folder,
    supported_options="var",
    kind="folder",
)
