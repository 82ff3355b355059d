"""Write quantities as a TIFF file that is an ImageJ hyperstack, and also a GeoTIFF if the image lies on a map.

There is a page for each quantity, and for each label of the dimensions beside the image. tifffile first writes a file
with all tags and empty pages. The pages lie uncompressed one after the other, so each region of the source is then
written to its offset as soon as it has been read.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from math import prod
from types import ModuleType
from typing import BinaryIO, NamedTuple
from xml.sax.saxutils import escape

import numpy as np
import xarray as xr

from xr_mueller._core.axes import find_image_dims, is_time
from xr_mueller._core.chunking import Region
from xr_mueller._core.formatting import escape_control_chars, format_scalar_coord, format_units
from xr_mueller._errors import MuellerError, format_names, warn
from xr_mueller._export.variables import Quantities
from xr_mueller._fs import local
from xr_mueller._io import checks
from xr_mueller._io.formats.tiff import PIXEL_SCALE_TAG, TIE_POINT_TAG, TRANSFORMATION_TAG, USER_DEFINED_CRS
from xr_mueller._io.geo import GRID_SHAPE_ATTR, Transform, is_crs_variable, read_crs
from xr_mueller._io.lazy import load_variable
from xr_mueller._io.reader import import_optional

_SOFTWARE = "xr-mueller"  # the value of the tag Software, by which we recognize our own files
_MAX_EXPORTED_PAGES = 100_000
_MAX_CLASSIC_TIFF_BYTES = 2**32 - 2**26  # of the pages of a file with 32-bit offsets
_TAG_BYTES_PER_PAGE = 2048  # an estimate
_MAX_IMAGEJ_PAGE_BYTES = 2**31
_STRIP_BYTES = 2**18
_MAX_LABEL_ERROR_PIXELS = 0.01  # by which evenly spaced labels may miss their positions

# The codes of TIFF tags.
_IMAGE_DESCRIPTION_TAG = 270
_PAGE_NAME_TAG = 285
_GEO_KEY_DIRECTORY_TAG = 34735
_GEO_ASCII_PARAMS_TAG = 34737
_GDAL_METADATA_TAG = 42112
_GDAL_NODATA_TAG = 42113

# The IDs of GeoTIFF keys, and the values of the first two.
_MODEL_TYPE_KEY = 1024
_RASTER_TYPE_KEY = 1025
_GEOGRAPHIC_CRS_KEY = 2048
_PROJECTED_CRS_KEY = 3072
_PROJECTED_CITATION_KEY = 3073
_MODEL_PROJECTED = 1
_MODEL_GEOGRAPHIC = 2
_RASTER_PIXEL_IS_AREA = 1


class _ExtraTag(NamedTuple):
    """A tag in the form that tifffile takes."""

    code: int
    dtype: str  # "d" for doubles, "H" for 16-bit integers, "s" for text
    n_values: int  # 0 for text
    value: object
    first_page_only: bool = False


class _GeoKey(NamedTuple):
    """An entry of the GeoTIFF key directory."""

    key_id: int
    value: int  # the value itself; or its offset in the tag that holds it
    location: int = 0  # the code of that tag, or 0
    n_values: int = 1


class _EvenAxis(NamedTuple):
    """Evenly spaced labels."""

    first: float
    step: float | None  # None if there is only one label


class _PixelSize(NamedTuple):
    """The scale of an image that does not lie on a map."""

    resolution: list[float]  # pixels per unit, along x and along y
    unit: str  # as ImageJ spells it, with other characters than ASCII escaped


def write_tiff(quantities: Quantities, path: str, report_progress: Callable[[int], object]) -> None:
    """Write the file. `report_progress` is called with the number of bytes of the source that each region had."""
    tifffile = import_optional("tifffile", "A TIFF file")
    stack = _PageStack(quantities)
    data_offset = _create_empty_tiff(tifffile, path, stack)
    with local.retry_while_in_use(lambda: open(path, "r+b"), path) as file:
        for region in quantities.tiles():
            stack.write_region(file, data_offset, region)
            report_progress(quantities.region_bytes(region))
    if stack.changed_quantities:
        warn(
            f"As float32, the widest type of ImageJ, values of {format_names(sorted(stack.changed_quantities))} "
            "change. CSV keeps them."
        )


def is_our_tiff(path: str) -> bool:
    """Return True if `write_tiff` wrote this file."""
    tifffile = import_optional("tifffile", "A TIFF file")
    with suppress(tifffile.TiffFileError), tifffile.TiffFile(path) as tiff:
        return bool(tiff.pages) and tiff.pages.first.software == _SOFTWARE
    return False


class _PageStack:
    """How the quantities are arranged as pages.

    Attributes
    ----------
    image_dims
        The vertical and the horizontal dimension of a page.
    outer_dims
        The other dimensions of the grid, time first.
    shape, dtype
        Those of all pixel data in the file. The axes are (*outer_dims, quantities, *image_dims).
    changed_quantities
        The names of the quantities that `dtype` has not been able to hold, in the regions written so far.
    """

    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        sizes = quantities.sizes
        if len(sizes) < 2 or not all(sizes.values()):
            grid = ", ".join(f"{dim}: {size}" for dim, size in sizes.items()) or "one point"
            raise MuellerError(f"The quantities are no images ({grid}). Export them to CSV.")
        self.image_dims = find_image_dims(quantities.ds, sizes) or tuple(sizes)[-2:]
        other_dims = [dim for dim in sizes if dim not in self.image_dims]
        self.outer_dims = sorted(other_dims, key=lambda dim: not is_time(quantities.ds, dim))
        outer_shape = [sizes[dim] for dim in self.outer_dims]
        image_shape = [sizes[dim] for dim in self.image_dims]
        self.shape = [*outer_shape, len(quantities.source_variables), *image_shape]
        hint = "Choose fewer quantities with var=, or --var, or export a part."
        checks.check_limit("The TIFF", prod(self.shape[:-2]), _MAX_EXPORTED_PAGES, "pages", hint)

        common_dtype = np.result_type(
            np.uint8, *(variable.dtype for variable in quantities.source_variables.values())
        )
        imagej_dtype = common_dtype if common_dtype in (np.uint8, np.uint16) else np.float32
        self.dtype = np.dtype(imagej_dtype).newbyteorder("<")
        self.changed_quantities: set[str] = set()

    def hyperstack_shape(self) -> list[int]:
        """Return the sizes of ImageJ's only axes: frames, slices, channels, height and width.

        The first outer dimension gives the frames, if it is the time or if there are more. All others give the slices.
        """
        outer_shape = self.shape[:-3]
        starts_with_time = bool(outer_shape) and is_time(self.quantities.ds, self.outer_dims[0])
        n_frames = outer_shape[0] if starts_with_time or len(outer_shape) > 1 else 1
        return [n_frames, prod(outer_shape) // n_frames, *self.shape[-3:]]

    def page_labels(self) -> list[str]:
        """Return a label for each page, such as "m12, wavelength = 550 nm"."""
        settings_by_dim = []
        for dim in self.outer_dims:
            coord = load_variable(self.quantities.ds[dim].variable)
            settings_by_dim.append([format_scalar_coord(dim, label) for label in coord])
        return [
            escape_control_chars(", ".join([name, *settings]))
            for *settings, name in itertools.product(*settings_by_dim, self.quantities.source_variables)
        ]

    def write_region(self, file: BinaryIO, data_offset: int, region: Region) -> None:
        """Read a region of the grid, and write it into all pages that it touches. They start at `data_offset`."""
        file_dims = (*self.outer_dims, *self.image_dims)
        grid_dims = list(self.quantities.sizes)
        axis_order = [grid_dims.index(dim) for dim in file_dims]
        region_shape = [region[dim].stop - region[dim].start for dim in file_dims]
        *outer_starts, top, left = (region[dim].start for dim in file_dims)
        for channel, (name, values) in enumerate(self.quantities.read(region)):
            patches = np.broadcast_to(self._cast(str(name), values).transpose(axis_order), region_shape)
            for index in np.ndindex(*region_shape[:-2]):
                outer_index = [start + k for start, k in zip(outer_starts, index, strict=True)]
                first_pixel = int(np.ravel_multi_index([*outer_index, channel, top, left], self.shape))
                self._write_patch(file, data_offset + first_pixel * self.dtype.itemsize, patches[index])

    def _write_patch(self, file: BinaryIO, offset: int, patch: np.ndarray) -> None:
        """Write a rectangle of one page: at once if it has the full width, and otherwise row by row."""
        patch = np.ascontiguousarray(patch)
        page_width = self.shape[-1]
        contiguous_runs = [patch] if patch.shape[-1] == page_width else patch
        for k, run in enumerate(contiguous_runs):
            file.seek(offset + k * page_width * self.dtype.itemsize)
            file.write(run.data)

    def _cast(self, name: str, values: np.ndarray) -> np.ndarray:
        """Convert values to the file's dtype. Add the quantity to `changed_quantities` if that changes them."""
        with np.errstate(over="ignore"):
            converted = values.astype(self.dtype, copy=False)
        if _cast_changed_values(values, converted):
            self.changed_quantities.add(name)
        return converted


def _cast_changed_values(original: np.ndarray, converted: np.ndarray) -> bool:
    """Return True if an integer was rounded or a float overflowed. The rounding of a float does not count."""
    if original.dtype.itemsize <= 2 or original.dtype == converted.dtype:
        return False
    if original.dtype.kind in "iu":
        return bool((converted != original).any())
    return bool((np.isinf(converted) != np.isinf(original)).any())


def _create_empty_tiff(tifffile: ModuleType, path: str, stack: _PageStack) -> int:
    """Write a file with all tags and with empty pages. Return the offset of the first page's pixels."""
    ds = stack.quantities.ds
    labels = stack.page_labels()
    y, x = stack.image_dims
    geo_tags = _make_geo_tags(ds, y, x, next(iter(stack.quantities.source_variables.values())))
    pixel_size = None if geo_tags else _find_pixel_size(ds, y, x)

    # Above 4 GB, ImageJ writes a "truncated" file: only the first page has tags, and ImageJ finds the others behind
    # it. A GIS does not, so a map becomes a BigTIFF. So does a file whose pages are too large for ImageJ anyway.
    page_bytes = prod(stack.shape[-2:]) * stack.dtype.itemsize
    is_large = len(labels) * (page_bytes + _TAG_BYTES_PER_PAGE) > _MAX_CLASSIC_TIFF_BYTES
    is_bigtiff = is_large and (bool(geo_tags) or page_bytes >= _MAX_IMAGEJ_PAGE_BYTES)
    is_truncated = is_large and not is_bigtiff
    if is_bigtiff:
        warn(
            "The file is a BigTIFF, since it has over 4 GB. Fiji opens that with Bio-Formats, and ImageJ does not."
        )

    # tifffile gives all pages the same tags, and they would share a value that is too long to lie within its tag. So
    # the pages get a short placeholder now, and their names afterwards. That puts the names at the end of the file,
    # which a truncated file cannot address. Its single page gets its name at once.
    name_tags = _make_page_name_tags(labels[0])
    if not is_truncated:
        name_tags = dict.fromkeys(name_tags, b"-")
    tags = [*geo_tags, *(_ExtraTag(code, "s", 0, text) for code, text in name_tags.items())]
    if stack.dtype.kind == "f":
        tags.append(_ExtraTag(_GDAL_NODATA_TAG, "s", 0, "nan"))

    # ImageJ reads "\u00b5m" as µm. Some versions of tifffile escape such a backslash again, and others refuse
    # the µ. So tifffile writes a placeholder of the same length, which is replaced below.
    unit = "" if pixel_size is None else pixel_size.unit
    unit_placeholder = "x" * len(unit)
    metadata = {"axes": "TZCYXS", "Labels": labels, "mode": "grayscale"}
    if unit:
        metadata["unit"] = unit_placeholder

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nonconformant BigTIFF")
        data_offset, _ = tifffile.imwrite(
            path,
            # Without the last axis, tifffile would take a width of 1 for the samples of a pixel.
            shape=[*stack.hyperstack_shape(), 1],
            dtype=stack.dtype,
            byteorder="<",
            imagej=True,
            bigtiff=is_bigtiff,
            truncate=is_truncated,
            photometric="minisblack",
            rowsperstrip=max(1, _STRIP_BYTES // (stack.shape[-1] * stack.dtype.itemsize)),
            resolution=None if pixel_size is None else pixel_size.resolution,
            metadata=metadata,
            software=_SOFTWARE,
            extratags=tags,
            returnoffset=True,
        )
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        if unit:
            description = tiff.pages.first.tags[_IMAGE_DESCRIPTION_TAG]
            description.overwrite(description.value.replace(f"unit={unit_placeholder}", f"unit={unit}"))
        if not is_truncated:
            for page, label in zip(tiff.pages, labels, strict=False):
                for code, text in _make_page_name_tags(label).items():
                    page.tags[code].overwrite(text)
    return data_offset


def _make_page_name_tags(label: str) -> dict[int, bytes]:
    """Return the tags in which other programs look for the name of a page. GDAL unescapes its text twice."""
    item = f'<Item name="DESCRIPTION" sample="0" role="description">{escape(escape(label))}</Item>'
    return {
        _PAGE_NAME_TAG: label.encode(),
        _GDAL_METADATA_TAG: f"<GDALMetadata>{item}</GDALMetadata>".encode(),
    }


def _find_pixel_size(ds: xr.Dataset, y: Hashable, x: Hashable) -> _PixelSize | None:
    """Return the scale of the image, if both axes are evenly spaced and have the same unit, which is one word."""
    resolution = []
    for dim in (x, y):
        axis = _find_even_axis(ds, dim)
        if axis is None or axis.step is None or not 1e-6 < abs(axis.step) < 1e6:
            return None
        resolution.append(1 / abs(axis.step))
    unit = format_units(ds[x].attrs)
    if unit != format_units(ds[y].attrs) or not re.fullmatch(r"\w+", unit):
        return None
    return _PixelSize(resolution, unit.encode("unicode_escape").decode().replace("\\x", "\\u00"))


def _find_even_axis(ds: xr.Dataset, dim: Hashable) -> _EvenAxis | None:
    """Return the first label and the step of a dimension, or None unless its labels are evenly spaced numbers."""
    if dim not in ds.coords or ds[dim].dtype.kind not in "iuf" or not ds.sizes[dim]:
        return None
    labels = load_variable(ds.variables[dim]).values
    first = float(labels[0])
    if len(labels) == 1:
        return _EvenAxis(first, None)
    even_labels, step = np.linspace(first, float(labels[-1]), len(labels), retstep=True)
    tolerance = _MAX_LABEL_ERROR_PIXELS * abs(step) + 2 * np.spacing(np.abs(labels).max())
    if step and (np.abs(labels - even_labels) <= tolerance).all():
        return _EvenAxis(first, float(step))
    return None


def _make_geo_tags(ds: xr.Dataset, y: Hashable, x: Hashable, quantity: xr.Variable) -> list[_ExtraTag]:
    """Return the GeoTIFF tags for the reference system and the position. There are none if the image is no map.

    The grid mapping is the one that `quantity` names, or else the first one of the Dataset.
    """
    grid_mappings = {
        name: variable.attrs for name, variable in ds.variables.items() if is_crs_variable(name, variable)
    }
    if not grid_mappings:
        return []
    reference = quantity.attrs.get("grid_mapping", quantity.encoding.get("grid_mapping"))
    name = str(reference).partition(":")[0]  # CF also allows "name: x y"
    grid_mapping = grid_mappings.get(name, next(iter(grid_mappings.values())))

    crs_tags = _make_crs_tags(grid_mapping)
    transform = _find_geo_transform(ds, y, x, grid_mapping)
    if transform is None:
        warn(
            f"{x!r} and {y!r} are not evenly spaced, so the TIFF does not say where it lies. Resample the scene."
        )
        return crs_tags
    return [*crs_tags, *_make_transform_tags(transform)]


def _make_transform_tags(transform: Transform) -> list[_ExtraTag]:
    """Return a pixel scale and a tie point for an image with north up and east right, and otherwise a matrix."""
    x0, x_per_column, x_per_row, y0, y_per_column, y_per_row = transform
    is_rotated = x_per_row or y_per_column
    if is_rotated or y_per_row > 0 or x_per_column < 0:
        matrix = (
            x_per_column, x_per_row, 0, x0,
            y_per_column, y_per_row, 0, y0,
            0, 0, 0, 0,
            0, 0, 0, 1,
        )  # fmt: skip
        return [_ExtraTag(TRANSFORMATION_TAG, "d", 16, matrix)]
    return [
        _ExtraTag(PIXEL_SCALE_TAG, "d", 3, (x_per_column, -y_per_row, 0)),
        _ExtraTag(TIE_POINT_TAG, "d", 6, (0, 0, 0, x0, y0, 0)),
    ]


def _find_geo_transform(
    ds: xr.Dataset, y: Hashable, x: Hashable, grid_mapping: Mapping[str, object]
) -> Transform | None:
    """Return the position of the image, or None if its coordinates do not give one.

    The coordinates decide, because cropping does not update the attribute GeoTransform. That attribute is used for a
    rotated grid, which has no coordinates, and for the step of an axis that has only one label.
    """
    stated = _parse_geo_transform(grid_mapping)
    if stated is not None and x not in ds.coords and y not in ds.coords:
        shape = f"{ds.sizes[y]} {ds.sizes[x]}"
        if grid_mapping.get(GRID_SHAPE_ATTR, shape) != shape:
            warn(
                "This rotated scene has been cropped or thinned since it was read, and the TIFF is placed by the "
                "attribute GeoTransform of spatial_ref. Unless you have updated that, export the whole scene."
            )
        return stated

    x_axis = _find_even_axis(ds, x)
    y_axis = _find_even_axis(ds, y)
    if x_axis is None or y_axis is None:
        return None
    x_step, y_step = x_axis.step, y_axis.step
    if stated is not None:
        x_step = x_step or stated[1]
        y_step = y_step or stated[5]
    if not x_step or not y_step:
        return None
    # The labels are at the centres of the pixels, and the transform starts at a corner.
    return (x_axis.first - x_step / 2, x_step, 0, y_axis.first - y_step / 2, 0, y_step)


def _parse_geo_transform(grid_mapping: Mapping[str, object]) -> Transform | None:
    """Return the attribute GeoTransform, or None unless it consists of six numbers."""
    try:
        numbers = tuple(map(float, str(grid_mapping.get("GeoTransform", "")).split()))
    except ValueError:
        return None
    return numbers if len(numbers) == 6 else None


def _make_crs_tags(grid_mapping: Mapping[str, str]) -> list[_ExtraTag]:
    """Return the tags for the reference system, or none if the grid mapping states no system.

    The system is given by its EPSG code if it has one. Otherwise it is given as WKT in a citation, which is how GDAL
    and ArcGIS store a system that the keys cannot describe.
    """
    wkt = grid_mapping.get("crs_wkt") or grid_mapping.get("spatial_ref")
    if not wkt and "grid_mapping_name" not in grid_mapping:
        return []
    crs = read_crs(lambda pyproj: pyproj.CRS(wkt) if wkt else pyproj.CRS.from_cf(grid_mapping), "the source")
    if crs is not None:  # it is None without pyproj
        code = crs.to_epsg(min_confidence=100 if crs.is_compound else 70)
        if code and code < USER_DEFINED_CRS and len(crs.axis_info) == 2:
            if crs.is_geographic:
                keys = [_GeoKey(_MODEL_TYPE_KEY, _MODEL_GEOGRAPHIC), _GeoKey(_GEOGRAPHIC_CRS_KEY, code)]
                return [_make_key_directory(keys)]
            if crs.is_projected:
                keys = [_GeoKey(_MODEL_TYPE_KEY, _MODEL_PROJECTED), _GeoKey(_PROJECTED_CRS_KEY, code)]
                return [_make_key_directory(keys)]
        wkt = wkt or crs.to_wkt()
    if not wkt:
        return []
    citation = f"ESRI PE String = {wkt.replace('|', ' ')}|".encode()  # "|" ends a text in that tag
    keys = [
        _GeoKey(_MODEL_TYPE_KEY, USER_DEFINED_CRS),
        _GeoKey(_PROJECTED_CITATION_KEY, 0, location=_GEO_ASCII_PARAMS_TAG, n_values=len(citation)),
    ]
    return [_make_key_directory(keys), _ExtraTag(_GEO_ASCII_PARAMS_TAG, "s", 0, citation)]


def _make_key_directory(crs_keys: Sequence[_GeoKey]) -> _ExtraTag:
    """Return the tag that lists these keys and the raster type, sorted by their IDs."""
    keys = sorted([*crs_keys, _GeoKey(_RASTER_TYPE_KEY, _RASTER_PIXEL_IS_AREA)])
    directory = [1, 1, 0, len(keys)]  # the header: version 1, revision 1.0
    for key in keys:
        directory += [key.key_id, key.location, key.n_values, key.value]
    return _ExtraTag(_GEO_KEY_DIRECTORY_TAG, "H", len(directory), tuple(directory))
