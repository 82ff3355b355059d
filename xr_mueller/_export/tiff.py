"""A page for each quantity, as a hyperstack of ImageJ that is a GeoTIFF too.

The pages lie uncompressed one after the other, so each region is written to its place as it is read.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from math import prod
from typing import Any, BinaryIO
from xml.sax.saxutils import escape

import numpy as np
import xarray as xr

from xr_mueller._core.axes import is_time, named_image
from xr_mueller._core.chunking import Region
from xr_mueller._core.formatting import escape_control_chars, setting, units_of
from xr_mueller._errors import MuellerError, format_names, warn
from xr_mueller._export.variables import Quantities
from xr_mueller._io import checks
from xr_mueller._io.formats.tiff import MATRIX, SCALE, TIE, USER_DEFINED
from xr_mueller._io.geo import GRID_SHAPE, Transform, is_crs, read_crs
from xr_mueller._io.lazy import load_variable
from xr_mueller._io.reader import import_optional

# ---
# The tags of a TIFF file that say where an image lies: GeoTIFF for a map, and else the size of a pixel.


# As tifffile takes one: code, type, count, value, only on the first page.
Tag = tuple[int, str, int, Any, bool]

_KEYS, _TEXTS = 34735, 34737
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _CITATION = 1024, 1025, 2048, 3072, 3073
_EVEN = 0.01  # of a pixel, by which a label may miss its place


def axis_of(ds: xr.Dataset, dim: Hashable) -> tuple[float, float | None] | None:
    """The first label and the step, which one label does not have. None unless they are evenly spaced numbers."""
    if dim not in ds.coords or ds[dim].dtype.kind not in "iuf" or not ds.sizes[dim]:
        return None
    labels = load_variable(ds.variables[dim]).values
    if len(labels) == 1:
        return float(labels[0]), None
    even, step = np.linspace(float(labels[0]), float(labels[-1]), len(labels), retstep=True)
    slack = _EVEN * abs(step) + 2 * np.spacing(np.abs(labels).max())
    return (float(labels[0]), float(step)) if step and (np.abs(labels - even) <= slack).all() else None


def map_tags(ds: xr.Dataset, y: Hashable, x: Hashable, about: xr.Variable) -> list[Tag]:
    """None if the image is no map. `about` is one of its quantities."""
    named = str(about.attrs.get("grid_mapping", about.encoding.get("grid_mapping"))).partition(":")[0]
    mappings = {name: variable.attrs for name, variable in ds.variables.items() if is_crs(name, variable)}
    if (attrs := mappings.get(named, next(iter(mappings.values()), None))) is None:
        return []
    tags = _crs_tags(attrs)
    if (t := _transform(ds, y, x, attrs)) is None:
        warn(
            f"{x!r} and {y!r} are not evenly spaced, so the TIFF does not say where it lies. Resample the scene."
        )
    elif t[2] or t[4] or t[5] > 0 or t[1] < 0:
        tags.append((MATRIX, "d", 16, (t[1], t[2], 0, t[0], t[4], t[5], 0, t[3], *[0] * 7, 1), False))
    else:
        tags += [(SCALE, "d", 3, (t[1], -t[5], 0), False), (TIE, "d", 6, (0, 0, 0, t[0], t[3], 0), False)]
    return tags


def _transform(ds: xr.Dataset, y: Hashable, x: Hashable, attrs: Any) -> Transform | None:
    """By the coordinates, since cropping leaves the attribute as it was. A turned grid has only that."""
    try:
        stated = tuple(map(float, str(attrs.get("GeoTransform", "")).split()))
    except ValueError:
        stated = ()
    if len(stated) == 6 and x not in ds.coords and y not in ds.coords:
        if attrs.get(GRID_SHAPE, shape := f"{ds.sizes[y]} {ds.sizes[x]}") != shape:
            warn(
                "This rotated scene has been cropped or thinned since it was read, and the TIFF is placed by the "
                "attribute GeoTransform of spatial_ref. Unless you have updated that, export the whole scene."
            )
        return stated
    if (across := axis_of(ds, x)) is None or (down := axis_of(ds, y)) is None:
        return None
    width, height = (step or (len(stated) == 6 and stated[k]) for (_, step), k in ((across, 1), (down, 5)))
    return (across[0] - width / 2, width, 0, down[0] - height / 2, 0, height) if width and height else None


def _crs_tags(attrs: Any) -> list[Tag]:
    """By its EPSG code, or else as WKT, in the way that GDAL and ArcGIS have for what the keys cannot say."""
    wkt = attrs.get("crs_wkt") or attrs.get("spatial_ref")
    if not wkt and "grid_mapping_name" not in attrs:
        return []
    crs = read_crs(lambda pyproj: pyproj.CRS(wkt) if wkt else pyproj.CRS.from_cf(attrs), "the source")
    code, tags = crs and crs.to_epsg(min_confidence=100 if crs.is_compound else 70), list[Tag]()
    if code and code < USER_DEFINED and len(crs.axis_info) == 2 and (crs.is_projected or crs.is_geographic):
        keys = [
            (_MODEL, 0, 1, 2 if crs.is_geographic else 1),
            (_GEOGRAPHIC if crs.is_geographic else _PROJECTED, 0, 1, code),
        ]
    elif wkt := wkt or (crs and crs.to_wkt()):
        text = f"ESRI PE String = {wkt.replace('|', ' ')}|".encode()
        keys = [(_MODEL, 0, 1, USER_DEFINED), (_CITATION, _TEXTS, len(text), 0)]
        tags.append((_TEXTS, "s", 0, text, False))
    else:
        return []
    keys = sorted([*keys, (_RASTER, 0, 1, 1)])
    directory = (1, 1, 0, len(keys), *(number for key in keys for number in key))
    return [(_KEYS, "H", len(directory), directory, False), *tags]


# ---
# A page for each quantity, as a hyperstack of ImageJ that is a GeoTIFF too.
#
# The pages lie uncompressed one after the other, so each region is written to its place as it is read.


PAGES = 100_000
_SOFTWARE = "xr-mueller"
_CLASSIC = 2**32 - 2**26  # bytes of pages that fit into a TIFF file with all their tags
_IMAGEJ_PAGE = 2**31  # bytes
_STRIP = 2**18  # bytes
_DESCRIPTION, _PAGE_NAME, _GDAL_METADATA, _GDAL_NODATA = 270, 285, 42112, 42113


class _Stack:
    """Its pages run along `outer`, time first, and then along the quantities."""

    def __init__(self, quantities: Quantities) -> None:
        self.quantities, sizes = quantities, quantities.sizes
        if len(sizes) < 2 or not all(sizes.values()):
            along = ", ".join(f"{dim}: {size}" for dim, size in sizes.items()) or "one point"
            raise MuellerError(f"The quantities are no images ({along}). Export them to CSV.")
        self.image = named_image(quantities.ds, sizes) or tuple(sizes)[-2:]
        self.outer = sorted(
            (dim for dim in sizes if dim not in self.image), key=lambda dim: not is_time(quantities.ds, dim)
        )
        self.shape = [
            *(sizes[dim] for dim in self.outer),
            len(quantities.about),
            *(sizes[d] for d in self.image),
        ]
        cure = "Choose fewer quantities with var=, or --var, or export a part."
        checks.check("The TIFF", prod(self.shape[:-2]), PAGES, "pages", cure)
        common = np.result_type(np.uint8, *(variable.dtype for variable in quantities.about.values()))
        self.dtype = np.dtype(common if common in (np.uint8, np.uint16) else np.float32).newbyteorder("<")
        self.rounded: set[str] = set()

    def hyperstack(self) -> list[int]:
        """Frames, slices and channels: ImageJ has no further dimensions."""
        outer = self.shape[:-3]
        frames = outer[0] if len(outer) > 1 or (outer and is_time(self.quantities.ds, self.outer[0])) else 1
        return [frames, prod(outer) // frames, *self.shape[-3:]]

    def labels(self) -> Iterator[str]:
        coords = [load_variable(self.quantities.ds[dim].variable) for dim in self.outer]
        settings = [
            [setting(dim, label) for label in coord] for dim, coord in zip(self.outer, coords, strict=True)
        ]
        for *place, name in itertools.product(*settings, self.quantities.about):
            yield escape_control_chars(", ".join([name, *place]))

    def scale(self) -> tuple[Any, str]:
        """Pixels to the unit, across and down, and that unit as ImageJ spells it, if the coordinates tell."""
        ds = self.quantities.ds
        steps = [axis and axis[1] for axis in (axis_of(ds, dim) for dim in reversed(self.image))]
        (unit, *others) = {units_of(ds[dim].attrs) for dim in self.image}
        if (
            others
            or not re.fullmatch(r"\w+", unit)
            or not all(step and 1e-6 < abs(step) < 1e6 for step in steps)
        ):
            return None, ""
        escaped = unit.encode("unicode_escape").decode().replace("\\x", "\\u00")
        return [1 / abs(step or 1) for step in steps], escaped

    def fill(self, file: BinaryIO, start: int, region: Region) -> None:
        dims = list(self.quantities.sizes)
        order = [dims.index(dim) for dim in (*self.outer, *self.image)]
        spans = [region[dim] for dim in (*self.outer, *self.image)]
        shape = [span.stop - span.start for span in spans]
        for channel, (name, values) in enumerate(self.quantities.read(region)):
            pages = np.broadcast_to(self._converted(name, values).transpose(order), shape)
            for index in np.ndindex(*shape[:-2]):
                place = [span.start + k for span, k in zip(spans, index, strict=False)]
                first = int(
                    np.ravel_multi_index([*place, channel, spans[-2].start, spans[-1].start], self.shape)
                )
                page = np.ascontiguousarray(pages[index])
                for k, row in enumerate([page] if shape[-1] == self.shape[-1] else page):
                    file.seek(start + (first + k * self.shape[-1]) * self.dtype.itemsize)
                    file.write(row.data)

    def _converted(self, name: str, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            converted = values.astype(self.dtype, copy=False)
        if values.dtype.itemsize > 2 and values.dtype != self.dtype:
            changed = (
                converted != values if values.dtype.kind in "iu" else np.isinf(converted) != np.isinf(values)
            )
            if changed.any():
                self.rounded.add(name)
        return converted


def is_our_tiff(path: str) -> bool:
    """Whether `write_tiff` wrote this file."""
    tifffile = import_optional("tifffile", "A TIFF file")
    with suppress(tifffile.TiffFileError), tifffile.TiffFile(path) as tiff:
        return bool(tiff.pages) and tiff.pages.first.software == _SOFTWARE
    return False


def write_tiff(quantities: Quantities, path: str, advance: Callable[[int], Any]) -> None:
    tifffile, stack = import_optional("tifffile", "A TIFF file"), _Stack(quantities)
    labels, page = list(stack.labels()), prod(stack.shape[-2:]) * stack.dtype.itemsize
    on_map = map_tags(quantities.ds, stack.image[0], stack.image[1], next(iter(quantities.about.values())))
    resolution, unit = (None, "") if on_map else stack.scale()
    metadata = {"axes": "TZCYXS", "Labels": labels, "mode": "grayscale"}
    # ImageJ reads "\u00b5m" as µm. Some versions of tifffile escape such a backslash again, and others refuse
    # the µ. So tifffile writes a placeholder of the same length, which is replaced below.
    placeholder = "x" * len(unit)
    if unit:
        metadata["unit"] = placeholder
    # Past 4 GB, ImageJ describes the first page alone, and finds the others behind it. A GIS does not.
    large = len(labels) * (page + 2048) > _CLASSIC
    big = large and (bool(on_map) or page >= _IMAGEJ_PAGE)
    if big:
        warn(
            "The file is a BigTIFF, since it has over 4 GB. Fiji opens that with Bio-Formats, and ImageJ does not."
        )
    truncated = large and not big
    # All pages start with the same tags, and would share a value that is too long to lie within its tag. So they
    # are named afterwards. That puts the names at the end of the file, which a truncated file cannot address.
    names = _names(labels[0]) if truncated else dict.fromkeys(_names(""), b"-")
    tags = [*on_map, *((code, "s", 0, text, False) for code, text in names.items())]
    tags += [(_GDAL_NODATA, "s", 0, "nan", False)] * (stack.dtype.kind == "f")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nonconformant BigTIFF")
        start, _ = tifffile.imwrite(
            path,
            shape=[*stack.hyperstack(), 1],  # or tifffile would take a width of 1 for the samples of a pixel
            dtype=stack.dtype,
            byteorder="<",
            imagej=True,
            bigtiff=big,
            truncate=truncated,
            photometric="minisblack",
            rowsperstrip=max(1, _STRIP // (stack.shape[-1] * stack.dtype.itemsize)),
            resolution=resolution,
            metadata=metadata,
            software=_SOFTWARE,
            extratags=tags,
            returnoffset=True,
        )
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        if unit:
            description = tiff.pages.first.tags[_DESCRIPTION]
            description.overwrite(description.value.replace(f"unit={placeholder}", f"unit={unit}"))
        for each, label in zip(tiff.pages, [] if truncated else labels, strict=False):
            for code, text in _names(label).items():
                each.tags[code].overwrite(text)
    with open(path, "r+b") as file:
        for region in quantities.tiles():
            stack.fill(file, start, region)
            advance(quantities.nbytes_of(region))
    if stack.rounded:
        warn(
            f"As float32, the widest type of ImageJ, values of {format_names(sorted(stack.rounded))} change. "
            "CSV keeps them."
        )


def _names(label: str) -> dict[int, bytes]:
    """The tags in which other programs look for the name of a page. GDAL unescapes its text twice."""
    item = f'<Item name="DESCRIPTION" sample="0" role="description">{escape(escape(label))}</Item>'
    return {_PAGE_NAME: label.encode(), _GDAL_METADATA: f"<GDALMetadata>{item}</GDALMetadata>".encode()}
