"""TIFF files: a Mueller image in sixteen pages or bands, or one image that is an element, a plane or a frame.

`tiff_pages.py` reads the pixels. This module reads what the pixels mean. ImageJ, OME, GDAL and tifffile each have
their own way to label the pages or bands, and ImageJ and GDAL can state a calibration. `geotiff.py` asks GDAL.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import inf, prod
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from xr_mueller._compat.xarray import LazyReadable
from xr_mueller._core.coding import Calibration, RawVariable
from xr_mueller._core.grid import CRS_COORD
from xr_mueller._core.names import are_other_quantities
from xr_mueller._core.order import as_element_names
from xr_mueller._core.radar_names import MAX_PLANES, are_plane_names
from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io import geo
from xr_mueller._io.arrays import (
    ContiguousArray,
    to_raw_variable,
    with_dimension_scales,
    with_nodata_and_calibration,
)
from xr_mueller._io.checks import check_depths, check_element_depths, describe_depth
from xr_mueller._io.formats import geotiff
from xr_mueller._io.formats.geotiff import GdalMetadata
from xr_mueller._io.formats.tiff_pages import (
    PageStack,
    TiffImage,
    name_page,
    open_tifffile,
    read_image_layout,
)
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.pixel_size import make_position_coord
from xr_mueller._io.reader import Arrays, Reader
from xr_mueller._io.text.tokenize import parse_number_either_mark

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # TIFF and BigTIFF, in both byte orders
_NO_LENGTH_UNITS = ("", "pixel", "pixels", "reference frame")
_DIMS_BY_AXIS_LETTER = {"Y": "y", "X": "x", "T": "time"}
# The codes of ImageJ's calibration functions that are polynomials.
_IMAGEJ_POLYNOMIALS = (0, 1, 2, 3, 17, 18, 19)


@dataclass
class SharedGrid:
    """What all images of one scene share. It is filled as the images are opened."""

    # The coordinates of the first image that has any: those of a map, or those from the size of a pixel.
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
        image, gdal = _open_image(tiff, path, geotiff.find_sidecars(path))
        image, labelled = _find_labelled_axis(tiff, image, gdal, path.display_name)
        dims = _name_known_axes(image, _DIMS_BY_AXIS_LETTER)
        if labelled is None:
            dims = _name_unlabelled_axes(image.array.shape, dims, path.display_name, options)
        else:
            dims.pop(labelled.axis, None)
        raw = _describe_image(tiff, image, gdal, dims, path, grid)
        check_element_depths(_describe_page_depths(image, path))

    arrays = {"": raw}
    if labelled is not None:
        arrays[""] = with_dimension_scales(raw, {raw.variable.dims[labelled.axis]: ["labels"]})
        arrays["labels"] = to_raw_variable(np.array(labelled.labels))
    return Arrays(arrays, coords=grid.coords, masks=grid.masks)


def open_single_image(path: FsPath, grid: SharedGrid, sample_dim: str = "") -> tuple[RawVariable, str | None]:
    """Describe a file that holds an element, a plane or frames. Add its map coordinates and its mask to `grid`.

    `sample_dim` is a name for the axis of the colours of camera frames, which have no sidecars. The second result is
    the bit depth, or None if the file has a calibration, which then sets the scale of the values.
    """
    dims_by_letter = dict(_DIMS_BY_AXIS_LETTER)
    if sample_dim:
        dims_by_letter["S"] = sample_dim
    with open_tifffile(path) as tiff:
        image, gdal = _open_image(tiff, path, {} if sample_dim else geotiff.find_sidecars(path))
        depths = _describe_page_depths(image, path)
        check_depths(depths, "pages")
        raw = _describe_image(tiff, image, gdal, _name_known_axes(image, dims_by_letter), path, grid)
    depth = next(iter(depths.values())) if raw.storage.calibration is None else None
    return raw, depth


def _open_image(
    tiff: TiffFile, path: FsPath, sidecars: geotiff.Sidecars
) -> tuple[TiffImage, GdalMetadata | None]:
    """Return the image of a file, and what GDAL says about it, if the file needs GDAL."""
    image = read_image_layout(tiff, path)
    page = min(image.pages, key=lambda each: each.index)
    if geotiff.MASK_SIDECAR in sidecars:
        image = image._replace(mask=_open_mask_file(sidecars[geotiff.MASK_SIDECAR], page))
    if not geotiff.has_gdal_metadata(tiff, page, sidecars):
        return image, None

    gdal = geotiff.read_gdal_metadata(tiff, page, path, sidecars)
    is_one_image = len(image.pages) == 1 and image.array.shape == page.shape and page.imagedepth == 1
    if is_one_image and geotiff.can_read_pixels(page, path, gdal):
        image = image._replace(array=geotiff.GdalBands.from_page(path, page))
    return image, gdal


def _open_mask_file(path: FsPath, page: TiffPage) -> LazyReadable:
    """Return the mask of the image in `page`, which GDAL has stored in a TIFF file of its own."""
    with open_tifffile(path) as tiff:
        mask = read_image_layout(tiff, path).array
    if mask.shape != (page.imagelength, page.imagewidth):
        raise MuellerError(
            f"{path.quoted_name} is not one mask of the size of its image. Make it again, or remove it."
        )
    return mask


def _describe_image(
    tiff: TiffFile,
    image: TiffImage,
    gdal: GdalMetadata | None,
    dims: dict[int, str],
    path: FsPath,
    grid: SharedGrid,
) -> RawVariable:
    """Describe an image with its no-data value and its calibration. Add its map coordinates and mask to `grid`."""
    raw = to_raw_variable(image.array, dims)
    if {"y", "x"} <= set(raw.variable.dims):
        if gdal is not None and not grid.coords:
            grid.coords = gdal.coords
        if CRS_COORD in grid.coords:
            raw.variable.attrs.update(geo.GRID_MAPPING_ATTRS)
        grid.coords = grid.coords or _read_positions(tiff, image.pages[0])
        if image.mask is not None:
            grid.masks.append(to_raw_variable(image.mask, {0: "y", 1: "x"}))
    nodata = _read_nodata(image.pages[0]) if gdal is None else gdal.nodata
    return with_nodata_and_calibration(raw, nodata, _read_calibration(tiff, image, gdal, path.display_name))


def _read_positions(tiff: TiffFile, page: TiffPage) -> dict[str, Any]:
    """Return the coordinates y and x, if OME or ImageJ states the size of a pixel with its unit."""
    stated: dict[str, tuple[float, str]] = {}
    if tiff.is_ome:
        root = ElementTree.fromstring(tiff.ome_metadata or "")
        pixels = next((node.attrib for node in root.iter() if node.tag.endswith("}Pixels")), {})
        for dim in "yx":
            key = f"PhysicalSize{dim.upper()}"
            stated[dim] = float(pixels.get(key, 0)), pixels.get(f"{key}Unit", "um")
    elif tiff.is_imagej and "XResolution" in page.tags:
        metadata = tiff.imagej_metadata or {}
        x_unit = str(metadata.get("unit", ""))
        units = {"x": x_unit, "y": str(metadata.get("yunit", x_unit))}
        for dim, pixels_per_unit in zip("xy", page.get_resolution(), strict=True):
            # ImageJ writes "µm" as "\u00B5m".
            unit = re.sub(r"\\+u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), units[dim])
            stated[dim] = 1 / pixels_per_unit if pixels_per_unit else 0, unit
    if not stated or not all(
        0 < size < inf and unit not in _NO_LENGTH_UNITS for size, unit in stated.values()
    ):
        return {}
    counts = {"y": page.imagelength, "x": page.imagewidth}
    return {dim: make_position_coord(dim, counts[dim], *stated[dim]) for dim in "yx"}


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
    tiff: TiffFile, image: TiffImage, gdal: GdalMetadata | None, file: str
) -> tuple[TiffImage, _LabelledAxis | None]:
    """Return the image, and the axis whose labels say what its pages or bands hold, if it has such an axis.

    If those labels run along several axes, the image is returned with these axes merged into one.
    """
    for labels in _read_label_sets(tiff, image, gdal):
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


def _read_label_sets(tiff: TiffFile, image: TiffImage, gdal: GdalMetadata | None) -> list[np.ndarray]:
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
    if gdal is not None:
        found += _fit_labels(gdal.descriptions, shape, [_find_band_axis(image)])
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


def _find_band_axis(image: TiffImage) -> int:
    """Return the axis of an image along which the bands of a page lie, or -1 if a page has one band."""
    if image.pages[0].axes == "SYX" and image.array.shape[-3:] == image.pages[0].shape:
        return len(image.axes) - 3  # tifffile's description may give it another letter
    return image.axes.find("S")


def _read_nodata(page: TiffPage) -> float | None:
    """Return the no-data value of a file that does not need GDAL. Many programs write GDAL's tag for it."""
    text = page.tags.valueof("GDAL_NODATA", "")
    if not isinstance(text, str):
        raise ValueError("its tag GDAL_NODATA holds no text")
    return parse_number_either_mark(text.strip()) if text.strip() else None


def _read_calibration(
    tiff: TiffFile, image: TiffImage, gdal: GdalMetadata | None, file: str
) -> Calibration | None:
    """Return ImageJ's calibration function, or else GDAL's offset and scale of each band."""
    imagej = tiff.imagej_metadata or {}
    dtype = image.array.dtype
    if "cf" in imagej and dtype.kind in "iu" and dtype.itemsize < 4:  # ImageJ calibrates no other types
        return _parse_imagej_calibration(imagej, dtype, file)
    if gdal is None or (not any(gdal.offsets) and set(gdal.scales) == {1}):
        return None
    band_axis = _find_band_axis(image)
    shape = [size if axis == band_axis else 1 for axis, size in enumerate(image.array.shape)]
    return np.reshape(gdal.offsets, shape), np.reshape(gdal.scales, shape)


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


TIFF = Reader(
    "tiff",
    "a TIFF file with sixteen pages",
    open_tiff,
    _TIFF_MAGICS,
    supported_options="dims",
    suffixes=".tif .tiff",
)
