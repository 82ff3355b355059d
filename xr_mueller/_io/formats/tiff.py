"""TIFF files: sixteen pages or bands, or one image of a folder."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from xr_mueller._core.coding import CALIBRATION
from xr_mueller._core.names import are_foreign
from xr_mueller._core.order import as_elements
from xr_mueller._errors import MuellerError, warn
from xr_mueller._fs.path import FsPath
from xr_mueller._io import geo
from xr_mueller._io.arrays import SCALES, VALID, Raw, described, with_marks
from xr_mueller._io.checks import check_depths, check_element_depths, describe_depth
from xr_mueller._io.formats.tiff_pages import Image, Pages, image_of, opened
from xr_mueller._io.geo import GRID_MAPPING
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.radar import MOST_PLANES, are_planes
from xr_mueller._io.reader import Arrays, Reader, import_optional
from xr_mueller._io.text.tokenize import with_either_mark

# ---
# What ImageJ, OME and GDAL say in a TIFF file about its numbers: names, calibration, and the place on the map.


_POLYNOMIALS = (0, 1, 2, 3, 17, 18, 19)  # among ImageJ's calibration functions
USER_DEFINED = 32767  # in place of an EPSG code
SCALE, TIE, MATRIX = 33550, 33922, 34264  # the tags that place an image on the map


def read_labels(tiff: Any, image: Image) -> list[np.ndarray]:
    """Sets of names. Each has the axes of the image, with size 1 for those along which it does not run."""
    shape, axes, pages = image.array.shape, image.axes, image.pages

    def along(words: Any, *where: int) -> list[np.ndarray]:
        sizes = [size if k in where else 1 for k, size in enumerate(shape)]
        fits = isinstance(words, list) and len(words) == prod(sizes) > 1 and any(words)
        return [np.array([str(word or "") for word in words]).reshape(sizes)] if fits else []

    lead = range(len(shape) - pages[0].ndim)
    found = along((tiff.imagej_metadata or {}).get("Labels"), *lead)
    if tiff.is_ome:
        nodes = list(ElementTree.fromstring(tiff.ome_metadata).iter())
        names = {
            tag: [node.get("Name") for node in nodes if node.tag.endswith(f"}}{tag}")]
            for tag in ("Channel", "Image")
        }
        found += along(names["Channel"], axes.find("C")) or along(names["Channel"], *lead)
        found += along(names["Image"], *lead)
    found += along([page.tags.valueof("PageName") or page.description for page in pages], *lead)
    found += along(_of_bands(pages[0], "description"), axes.find("S"))
    for value in tiff.shaped_metadata[0].values() if tiff.shaped_metadata else ():
        if (
            isinstance(value, list)
            and shape.count(len(value)) == 1
            and all(isinstance(x, str) for x in value)
        ):
            found += along(value, shape.index(len(value)))
    return found


def _read_text_tag(page: Any, name: str) -> str:
    """The text of a tag, or "" if the page lacks it."""
    value = page.tags.valueof(name, "")
    if not isinstance(value, str):
        raise ValueError(f"its tag {name} holds no text")
    return value


def _read_number_tag(page: Any, code: int, fewest: int) -> np.ndarray | None:
    """The numbers of a tag, of which there must be at least `fewest`, or None if the page lacks it."""
    value = page.tags.valueof(code)
    if value is None:
        return None
    numbers = np.ravel(value)
    if numbers.dtype.kind not in "iuf" or numbers.size < fewest:
        raise ValueError(f"its tag {code} holds fewer than {fewest} numbers")
    return numbers


def _of_bands(page: Any, role: str) -> list[str]:
    """What GDAL has noted for each band."""
    text = _read_text_tag(page, "GDAL_METADATA")
    items = (
        {item.get("sample"): item.text for item in ElementTree.fromstring(text) if item.get("role") == role}
        if text
        else {}
    )
    return [items.get(str(band)) or "" for band in range(page.samplesperpixel)]


def no_data(image: Image) -> float | None:
    text = _read_text_tag(image.pages[0], "GDAL_NODATA").strip()
    return with_either_mark(text) if text else None


def calibration(tiff: Any, image: Image, name: str) -> Any:
    """See `decode.CALIBRATION`."""
    imagej, dtype = tiff.imagej_metadata or {}, image.array.dtype
    if "cf" in imagej and dtype.kind in "iu" and dtype.itemsize < 4:  # ImageJ calibrates no other
        if imagej["cf"] not in _POLYNOMIALS:
            raise MuellerError(
                f"{name!r} has a calibration function of ImageJ that is no polynomial. In ImageJ, choose "
                "Image > Type > 32-bit, which applies it, and save the file again."
            )
        terms = np.polynomial.Polynomial([float(imagej[f"c{k}"]) for k in range(9) if f"c{k}" in imagej])
        # ImageJ holds signed values as unsigned ones, and the calibration is of those.
        return tuple(terms(np.polynomial.Polynomial([2**15 * (dtype.kind == "i"), 1])).coef)
    shape = [size if axis == "S" else 1 for axis, size in zip(image.axes, image.array.shape, strict=True)]
    stated = {role: _of_bands(image.pages[0], role) for role in ("offset", "scale")}
    if not any(map(any, stated.values())):
        return None
    return tuple(
        np.reshape([float(word or k) for word in words], shape) for k, words in enumerate(stated.values())
    )


def map_coords(image: Image, place: FsPath) -> dict[str, Any]:
    """Those of `geocoding.map_coords`, or nothing."""
    page = image.pages[0]
    keys = page.geotiff_tags or {}
    tie, scale, m = (_read_number_tag(page, *tag) for tag in ((TIE, 0), (SCALE, 2), (MATRIX, 8)))
    if m is not None:
        west, t1, t2, top, t4, t5 = m[3], m[0], m[1], m[7], m[4], m[5]
    elif scale is not None and tie is not None and len(tie) == 6:
        t1, t2, t4, t5 = scale[0], 0, 0, -abs(scale[1])
        west, top = tie[3] - tie[0] * t1, tie[4] - tie[1] * t5
    else:
        return {}
    if keys.get("GTRasterTypeGeoKey") == 2:  # the place is that of a pixel's centre
        west, top = west - (t1 + t2) / 2, top - (t4 + t5) / 2
    crs = geo.read_crs(partial(_crs, keys, place), place.name)
    return geo.map_coords((west, t1, t2, top, t4, t5), (page.imagelength, page.imagewidth), crs)


def _crs(keys: dict[str, Any], place: FsPath, pyproj: Any) -> Any:
    code = keys.get(
        "GeographicTypeGeoKey" if keys.get("GTModelTypeGeoKey") == 2 else "ProjectedCSTypeGeoKey", 0
    )
    if not isinstance(code, int | float):
        raise ValueError("the code of its coordinate reference system is no number")
    if code and code != USER_DEFINED:
        return pyproj.CRS.from_epsg(int(code))
    if not keys.get("GTModelTypeGeoKey"):
        return None
    try:
        rasterio = import_optional(
            "rasterio", f"The coordinate reference system of {place.name!r}, which has no EPSG code,"
        )
    except MuellerError as error:
        warn(str(error))
        return None
    with rasterio.open(place.local_copy().path, driver="GTiff") as file:
        return file.crs and pyproj.CRS(file.crs.to_wkt())


# ---
# TIFF files: sixteen pages or bands, or one image of a folder.


_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_AXES = {"Y": "y", "X": "x", "T": "time"}


class Plane(NamedTuple):
    """One image of a folder. Its `depth` is None if the file gives a calibration, which sets the scale."""

    variable: xr.Variable
    depth: str | None


def open_plane(place: FsPath, coords: dict[str, Any], samples: str = "") -> Plane:
    """One image of a folder. Its map and its mask go into the `coords` that all share.

    `samples` is a name for the axis of its colours.
    """
    with opened(place) as tiff:
        image, names = image_of(tiff, place), _AXES | ({"S": samples} if samples else {})
        depths = _page_depths(image, place)
        check_depths(depths, "pages")
        variable = _variable(
            tiff, image, {k: names[a] for k, a in enumerate(image.axes) if a in names}, place, coords
        )
    return Plane(variable, None if CALIBRATION in variable.encoding else next(iter(depths.values())))


def _page_depths(image: Image, place: FsPath) -> dict[str, str]:
    return {
        f"{place.name}, page {page.index + 1}": describe_depth(page.dtype, page.keyframe.bitspersample)
        for page in image.pages
    }


def _variable(
    tiff: Any, image: Image, dims: dict[int, str], place: FsPath, coords: dict[str, Any]
) -> xr.Variable:
    variable = described(image.array, dims)
    if {"y", "x"} <= set(variable.dims):
        if "spatial_ref" not in coords:
            coords |= map_coords(image, place)
        variable.attrs |= GRID_MAPPING if "spatial_ref" in coords else {}
        if image.mask is not None:
            coords[f"{VALID}_{len(coords)}"] = described(image.mask, {0: "y", 1: "x"})
    return with_marks(variable, no_data(image), calibration(tiff, image, place.name))


def describe(place: FsPath, options: ReadOptions) -> Arrays:
    with opened(place) as tiff:
        image, axis, labels = _labelled(image_of(tiff, place), tiff, place.name)
        dims = {k: _AXES[letter] for k, letter in enumerate(image.axes) if letter in _AXES and k != axis}
        coords: dict[str, Any] = {}
        variable = _variable(
            tiff, image, dims if labels else _unlabelled(image, dims, place, options), place, coords
        )
        check_element_depths(_page_depths(image, place))
    if labels:
        variable.encoding[SCALES] = {variable.dims[axis]: ["labels"]}
    return Arrays({"": variable} | ({"labels": described(np.array(labels))} if labels else {}), coords=coords)


def _labelled(image: Image, tiff: Any, name: str) -> tuple[Image, int, list[str]]:
    """The axis whose labels say what the planes are, with those labels. Two axes that share them become one."""
    for labels in read_labels(tiff, image):
        axes = [k for k, size in enumerate(labels.shape) if size > 1]
        for axis in axes:
            rows = np.moveaxis(labels, axis, -1).reshape(-1, labels.shape[axis]).tolist()
            if labels.shape[axis] > 4 and _tell(rows[0]):
                if len({tuple(x[-2:] for x in as_elements(row) or ()) for row in rows}) > 1:
                    raise MuellerError(
                        f"The labels of {name!r} give the elements another order in each frame. Correct them."
                    )
                return image, axis, rows[0]
        if labels.size <= 16 and _tell(flat := labels.ravel().tolist()):
            return (_flattened(image, axes[-1] + 1), 0, flat) if len(axes) > 1 else (image, axes[0], flat)
    return image, -1, []


def _tell(labels: list[str]) -> bool:
    return len(labels) <= MOST_PLANES and bool(
        as_elements(labels) or are_foreign(labels) or are_planes(labels)
    )


def _flattened(image: Image, lead: int) -> Image:
    array, count = image.array, prod(image.array.shape[:lead])
    if isinstance(array, Raw):
        return image._replace(
            array=replace(array, shape=(count, *array.shape[lead:])), axes="Q" + image.axes[lead:]
        )
    assert isinstance(array, Pages)
    return image._replace(array=Pages(array.place, image.pages, (count,)), axes="Q" + image.pages[0].axes)


def _unlabelled(image: Image, dims: dict[int, str], place: FsPath, options: ReadOptions) -> dict[int, str]:
    """The names of the axes, where the sizes alone must tell which hold the matrix."""
    shape = image.array.shape
    lead, plain = shape[:-2], dims.get(len(shape) - 1) == "x"  # plain: one sample in a pixel
    others = [size for axis, size in enumerate(shape) if axis not in dims]
    if plain and lead in ((16,), (4, 4)):  # ImageJ may call the pages times
        return {len(lead): "y", len(lead) + 1: "x"}
    if (
        16 in others
        or others.count(4) >= 2
        or (plain and lead in ((3, 4), (4, 3)) and shape[-1] not in (4, 16))
    ):
        return dims
    # tifffile takes the last axes of any array for those of an image, so they may hold the matrix.
    square = shape[-2:] == (4, 4) or (len(lead) > 1 and shape[-2:] in ((3, 4), (4, 3)))
    if plain and not square and (shape[-1] != 16 or not lead) and options.dims is None:
        pages = "1 page" if prod(lead) == 1 else f"{prod(lead)} pages"
        raise MuellerError(
            f"Found no Mueller matrix in {place.name!r}: it has {pages} of {shape[-2]} × {shape[-1]}, and a "
            "Mueller image has 16. If it shows one element, give its folder. If it shows some, label its pages "
            "with their names."
        )
    return {}


TIFF = Reader("tiff", "a TIFF file with sixteen pages", describe, _MARKS, "dims", ".tif .tiff")
