"""TIFF files: a Mueller image in sixteen pages or bands, or one image that is an element, a plane or a frame.

`tiff_pages.py` reads the pixels. This module reads what the pixels mean. ImageJ, OME, GDAL and tifffile each have
their own way to label the pages or bands. ImageJ and GDAL can state a calibration, and GDAL a no-data value. The
GeoTIFF tags place the image on a map.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from xr_mueller._core.coding import Calibration, RawVariable
from xr_mueller._core.names import are_other_quantities
from xr_mueller._core.order import as_element_names
from xr_mueller._errors import MuellerError, quote_path, warn
from xr_mueller._fs.path import FsPath
from xr_mueller._io import geo
from xr_mueller._io.arrays import (
    ContiguousArray,
    to_raw_variable,
    with_dimension_scales,
    with_nodata_and_calibration,
)
from xr_mueller._io.checks import check_depths, check_element_depths, describe_depth
from xr_mueller._io.formats.tiff_pages import (
    PageStack,
    TiffImage,
    name_page,
    open_tifffile,
    read_image_layout,
)
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.radar import MAX_PLANES, are_plane_names
from xr_mueller._io.reader import Arrays, Reader, import_optional
from xr_mueller._io.text.tokenize import parse_number_either_mark

if TYPE_CHECKING:
    from pyproj import CRS
    from tifffile import TiffFile, TiffPage

# The GeoTIFF tags that place an image on the map: ModelPixelScale, ModelTiepoint and ModelTransformation.
PIXEL_SCALE_TAG = 33550
TIE_POINT_TAG = 33922
TRANSFORMATION_TAG = 34264
USER_DEFINED_CRS = 32767  # GeoTIFF's value in place of an EPSG code

_PIXEL_IS_POINT = 2  # a value of GTRasterTypeGeoKey
_GEOGRAPHIC_MODEL = 2  # a value of GTModelTypeGeoKey

_TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # TIFF and BigTIFF, in both byte orders
_DIMS_BY_AXIS_LETTER = {"Y": "y", "X": "x", "T": "time"}
# The codes of ImageJ's calibration functions that are polynomials.
_IMAGEJ_POLYNOMIALS = (0, 1, 2, 3, 17, 18, 19)


@dataclass
class SharedGrid:
    """What all images of one scene share. It is filled as the images are opened."""

    # The map coordinates of the first image that has any.
    coords: dict[str, Any] = field(default_factory=dict)
    # The mask of each image that has one, as for `RawDataset.masks`.
    masks: list[RawVariable] = field(default_factory=list)


class _LabelledAxis(NamedTuple):
    """The axis of an image whose labels say what the pages or bands hold."""

    axis: int
    labels: list[str]


def open_tiff(path: FsPath, options: ReadOptions) -> Arrays:
    """Describe a file that holds a whole matrix, with the labels of its pages or bands."""
    grid = SharedGrid()
    with open_tifffile(path) as tiff:
        image, labelled = _find_labelled_axis(tiff, read_image_layout(tiff, path), path.display_name)
        dims = _name_known_axes(image, _DIMS_BY_AXIS_LETTER)
        if labelled is None:
            dims = _name_unlabelled_axes(image.array.shape, dims, path.display_name, options)
        else:
            dims.pop(labelled.axis, None)
        raw = _describe_image(tiff, image, dims, path, grid)
        check_element_depths(_describe_page_depths(image, path))

    arrays = {"": raw}
    if labelled is not None:
        arrays[""] = with_dimension_scales(raw, {raw.variable.dims[labelled.axis]: ["labels"]})
        arrays["labels"] = to_raw_variable(np.array(labelled.labels))
    return Arrays(arrays, coords=grid.coords, masks=grid.masks)


def open_single_image(path: FsPath, grid: SharedGrid, sample_dim: str = "") -> tuple[RawVariable, str | None]:
    """Describe a file that holds an element, a plane or frames. Add its map coordinates and its mask to `grid`.

    `sample_dim` is a name for the axis of its colours. The second result is its bit depth, or None if it has a
    calibration, which then sets the scale of the values.
    """
    dims_by_letter = dict(_DIMS_BY_AXIS_LETTER)
    if sample_dim:
        dims_by_letter["S"] = sample_dim
    with open_tifffile(path) as tiff:
        image = read_image_layout(tiff, path)
        depths = _describe_page_depths(image, path)
        check_depths(depths, "pages")
        raw = _describe_image(tiff, image, _name_known_axes(image, dims_by_letter), path, grid)
    depth = next(iter(depths.values())) if raw.storage.calibration is None else None
    return raw, depth


def _describe_image(
    tiff: TiffFile, image: TiffImage, dims: dict[int, str], path: FsPath, grid: SharedGrid
) -> RawVariable:
    """Describe an image with its no-data value and its calibration. Add its map coordinates and mask to `grid`."""
    raw = to_raw_variable(image.array, dims)
    if {"y", "x"} <= set(raw.variable.dims):
        if not grid.coords:
            grid.coords = _read_geotiff_coords(image.pages[0], path)
        if grid.coords:
            raw.variable.attrs.update(geo.GRID_MAPPING_ATTRS)
        if image.mask is not None:
            grid.masks.append(to_raw_variable(image.mask, {0: "y", 1: "x"}))
    nodata = _read_nodata(image.pages[0])
    return with_nodata_and_calibration(raw, nodata, _read_calibration(tiff, image, path.display_name))


def _describe_page_depths(image: TiffImage, path: FsPath) -> dict[str, str]:
    depths = {}
    for page in image.pages:
        assert page.dtype is not None  # `read_image_layout` has checked that
        depths[name_page(path, page)] = describe_depth(page.dtype, page.keyframe.bitspersample)
    return depths


def _name_known_axes(image: TiffImage, dims_by_letter: dict[str, str]) -> dict[int, str]:
    return {
        axis: dims_by_letter[letter] for axis, letter in enumerate(image.axes) if letter in dims_by_letter
    }


def _name_unlabelled_axes(
    shape: tuple[int, ...], dims: dict[int, str], file: str, options: ReadOptions
) -> dict[int, str]:
    """Return the axis names to keep for an image without labels, where only the sizes can show the matrix.

    `dims` has the names that tifffile's letters suggest. Raise for a plain stack with the wrong number of pages.
    """
    stack_shape = shape[:-2]
    has_one_sample = dims.get(len(shape) - 1) == "x"
    if has_one_sample and stack_shape in ((16,), (4, 4)):  # ImageJ may call these pages times
        return {len(stack_shape): "y", len(stack_shape) + 1: "x"}

    partial_shapes = ((3, 4), (4, 3))
    unnamed_sizes = [size for axis, size in enumerate(shape) if axis not in dims]
    has_partial_pages = has_one_sample and stack_shape in partial_shapes and shape[-1] not in (4, 16)
    if 16 in unnamed_sizes or unnamed_sizes.count(4) >= 2 or has_partial_pages:
        return dims

    # tifffile takes the last two axes of any array for those of an image, so they may hold the matrix.
    ends_with_matrix = (
        shape[-2:] == (4, 4)
        or (len(stack_shape) > 1 and shape[-2:] in partial_shapes)
        or (len(stack_shape) > 0 and shape[-1] == 16)
    )
    if has_one_sample and not ends_with_matrix and options.dims is None:
        pages = "1 page" if prod(stack_shape) == 1 else f"{prod(stack_shape)} pages"
        raise MuellerError(
            f"Found no Mueller matrix in {quote_path(file)}: it has {pages} of {shape[-2]} × {shape[-1]}, and a "
            "Mueller image has 16. If it shows one element, give its folder. If it shows some, label its pages "
            "with their names."
        )
    return {}


def _find_labelled_axis(
    tiff: TiffFile, image: TiffImage, file: str
) -> tuple[TiffImage, _LabelledAxis | None]:
    """Return the image, and the axis whose labels say what its pages or bands hold, if it has such an axis.

    If those labels run along several axes, the image is returned with these axes merged into one.
    """
    for labels in _read_label_sets(tiff, image):
        axes = [axis for axis, size in enumerate(labels.shape) if size > 1]
        for axis in axes:
            # The labels along this axis, for each position on the other axes.
            rows = np.moveaxis(labels, axis, -1).reshape(-1, labels.shape[axis]).tolist()
            if labels.shape[axis] > 4 and _are_meaningful(rows[0]):
                _check_same_element_order(rows, file)
                return image, _LabelledAxis(axis, rows[0])
        flat = labels.ravel().tolist()
        if labels.size <= 16 and _are_meaningful(flat):
            if len(axes) > 1:
                return _merge_leading_axes(image, axes[-1] + 1), _LabelledAxis(0, flat)
            return image, _LabelledAxis(axes[0], flat)
    return image, None


def _are_meaningful(labels: list[str]) -> bool:
    """Return True if labels name elements, radar planes, or quantities that are known not to be elements."""
    return len(labels) <= MAX_PLANES and bool(
        as_element_names(labels) or are_other_quantities(labels) or are_plane_names(labels)
    )


def _check_same_element_order(label_rows: list[list[str]], file: str) -> None:
    orders = set()
    for labels in label_rows:
        element_names = as_element_names(labels) or []
        orders.add(tuple(name[-2:] for name in element_names))
    if len(orders) > 1:
        raise MuellerError(
            f"The labels of {quote_path(file)} give the elements another order in each frame. Correct them."
        )


def _merge_leading_axes(image: TiffImage, count: int) -> TiffImage:
    """Return the image with its first `count` axes merged into one."""
    array = image.array
    size = prod(array.shape[:count])
    if isinstance(array, ContiguousArray):
        merged = replace(array, shape=(size, *array.shape[count:]))
        return image._replace(array=merged, axes="Q" + image.axes[count:])
    assert isinstance(array, PageStack)
    return image._replace(array=PageStack(array.path, image.pages, (size,)), axes="Q" + image.pages[0].axes)


def _read_label_sets(tiff: TiffFile, image: TiffImage) -> list[np.ndarray]:
    """Return all sets of labels that a file has for its pages or bands, in the order in which to try them.

    Each set has the axes of the image, with size 1 for the axes along which it does not run.
    """
    shape, pages = image.array.shape, image.pages
    page_axes = range(len(shape) - pages[0].ndim)

    found = _fit_labels((tiff.imagej_metadata or {}).get("Labels"), shape, page_axes)
    if tiff.is_ome:
        root = ElementTree.fromstring(tiff.ome_metadata or "")
        channels = _read_ome_names(root, "Channel")
        along_channels = _fit_labels(channels, shape, [image.axes.find("C")])
        found += along_channels or _fit_labels(channels, shape, page_axes)
        found += _fit_labels(_read_ome_names(root, "Image"), shape, page_axes)
    page_names = [page.tags.valueof("PageName") or page.description for page in pages]
    found += _fit_labels(page_names, shape, page_axes)
    found += _fit_labels(_read_gdal_band_items(pages[0], "description"), shape, [image.axes.find("S")])
    if tiff.shaped_metadata:  # tifffile's own JSON description, in which any list of text may be labels
        for value in tiff.shaped_metadata[0].values():
            is_text_list = isinstance(value, list) and all(isinstance(item, str) for item in value)
            if is_text_list and shape.count(len(value)) == 1:
                found += _fit_labels(value, shape, [shape.index(len(value))])
    return found


def _fit_labels(labels: object, shape: tuple[int, ...], axes: Sequence[int]) -> list[np.ndarray]:
    """Return a list with the labels reshaped to run along those axes of `shape`, or an empty list if they do not."""
    sizes = [size if axis in axes else 1 for axis, size in enumerate(shape)]
    if not (isinstance(labels, list) and len(labels) == prod(sizes) > 1 and any(labels)):
        return []
    return [np.array([str(label or "") for label in labels]).reshape(sizes)]


def _read_ome_names(root: ElementTree.Element, tag: str) -> list[str | None]:
    # ElementTree writes a tag as "{namespace}tag".
    return [node.get("Name") for node in root.iter() if node.tag.endswith("}" + tag)]


def _read_text_tag(page: TiffPage, name: str) -> str:
    """Return the text of a tag, or "" if the page lacks it."""
    value = page.tags.valueof(name, "")
    if not isinstance(value, str):
        raise ValueError(f"its tag {name} holds no text")
    return value


def _read_number_tag(page: TiffPage, code: int, min_count: int) -> np.ndarray | None:
    """Return the numbers of a tag, of which there must be at least `min_count`, or None if the page lacks it."""
    value = page.tags.valueof(code)
    if value is None:
        return None
    numbers = np.ravel(value)
    if numbers.dtype.kind not in "iuf" or numbers.size < min_count:
        raise ValueError(f"its tag {code} holds fewer than {min_count} numbers")
    return numbers


def _read_gdal_band_items(page: TiffPage, role: str) -> list[str]:
    """Return GDAL's "description", "offset" or "scale" of each band, with "" for a band that has none."""
    xml = _read_text_tag(page, "GDAL_METADATA")
    by_band = {}
    if xml:
        by_band = {
            item.get("sample"): item.text for item in ElementTree.fromstring(xml) if item.get("role") == role
        }
    return [by_band.get(str(band)) or "" for band in range(page.samplesperpixel)]


def _read_nodata(page: TiffPage) -> float | None:
    text = _read_text_tag(page, "GDAL_NODATA").strip()
    return parse_number_either_mark(text) if text else None


def _read_calibration(tiff: TiffFile, image: TiffImage, file: str) -> Calibration | None:
    """Return ImageJ's calibration function, or else GDAL's offset and scale of each band."""
    imagej = tiff.imagej_metadata or {}
    dtype = image.array.dtype
    if "cf" in imagej and dtype.kind in "iu" and dtype.itemsize < 4:  # ImageJ calibrates no other types
        return _parse_imagej_calibration(imagej, dtype, file)

    offsets = _read_gdal_band_items(image.pages[0], "offset")
    scales = _read_gdal_band_items(image.pages[0], "scale")
    if not any(offsets) and not any(scales):
        return None
    shape = [size if letter == "S" else 1 for letter, size in zip(image.axes, image.array.shape, strict=True)]
    return (
        np.reshape([float(offset or 0) for offset in offsets], shape),
        np.reshape([float(scale or 1) for scale in scales], shape),
    )


def _parse_imagej_calibration(metadata: dict[str, Any], dtype: np.dtype, file: str) -> Calibration:
    """Return the polynomial that ImageJ states by the code "cf" and the coefficients "c0" to "c8"."""
    if metadata["cf"] not in _IMAGEJ_POLYNOMIALS:
        raise MuellerError(
            f"{quote_path(file)} has a calibration function of ImageJ that is no polynomial. In ImageJ, choose "
            "Image > Type > 32-bit, which applies it, and save the file again."
        )
    keys = [f"c{power}" for power in range(9)]
    polynomial = np.polynomial.Polynomial([float(metadata[key]) for key in keys if key in metadata])
    # ImageJ shifts signed values to hold them as unsigned ones, and its calibration applies to the shifted values.
    shift = 2**15 if dtype.kind == "i" else 0
    return tuple(polynomial(np.polynomial.Polynomial([shift, 1])).coef)


def _read_geotiff_coords(page: TiffPage, path: FsPath) -> dict[str, Any]:
    """Return the coordinates of `geo.build_map_coords`, or none if the page is not georeferenced."""
    geo_keys = page.geotiff_tags or {}
    tie_point = _read_number_tag(page, TIE_POINT_TAG, min_count=0)
    scale = _read_number_tag(page, PIXEL_SCALE_TAG, min_count=2)
    matrix = _read_number_tag(page, TRANSFORMATION_TAG, min_count=8)
    if matrix is not None:  # the rows of a 4 × 4 matrix that maps (column, row, z, 1) to (x, y, z, 1)
        x_per_column, x_per_row, _, x_origin = matrix[:4]
        y_per_column, y_per_row, _, y_origin = matrix[4:8]
    elif scale is not None and tie_point is not None and len(tie_point) == 6:
        column, row, _, x, y, _ = tie_point
        x_per_column, x_per_row = scale[0], 0
        y_per_column, y_per_row = 0, -abs(scale[1])
        x_origin = x - column * x_per_column
        y_origin = y - row * y_per_row
    else:
        return {}
    # The origin is a pixel's centre, not its corner.
    if geo_keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT:
        x_origin = x_origin - (x_per_column + x_per_row) / 2
        y_origin = y_origin - (y_per_column + y_per_row) / 2
    transform = (x_origin, x_per_column, x_per_row, y_origin, y_per_column, y_per_row)
    crs = geo.read_crs(partial(_make_geotiff_crs, geo_keys, path), path.display_name)
    return geo.build_map_coords(transform, (page.imagelength, page.imagewidth), crs)


def _make_geotiff_crs(geo_keys: dict[str, Any], path: FsPath, pyproj: ModuleType) -> CRS | None:
    """Return the CRS of a file by its EPSG code. Without a code, ask rasterio, or warn if that is not installed."""
    model = geo_keys.get("GTModelTypeGeoKey")
    code = geo_keys.get("GeographicTypeGeoKey" if model == _GEOGRAPHIC_MODEL else "ProjectedCSTypeGeoKey", 0)
    if not isinstance(code, int | float):
        raise ValueError("the code of its coordinate reference system is no number")
    if code and code != USER_DEFINED_CRS:
        return pyproj.CRS.from_epsg(int(code))
    if not model:
        return None
    try:
        purpose = f"The coordinate reference system of {path.quoted_name}, which has no EPSG code,"
        rasterio = import_optional("rasterio", purpose)
    except MuellerError as error:
        warn(str(error))
        return None
    with rasterio.open(path.local_copy().path, driver="GTiff") as file:
        return pyproj.CRS(file.crs.to_wkt()) if file.crs else None


TIFF = Reader(
    "tiff",
    "a TIFF file with sixteen pages",
    open_tiff,
    _TIFF_MAGICS,
    supported_options="dims",
    suffixes=".tif .tiff",
)
