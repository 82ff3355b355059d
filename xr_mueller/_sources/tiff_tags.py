"""What ImageJ, OME and GDAL say in a TIFF file about its numbers: names, calibration, and the place on the map."""

from functools import partial
from math import prod
from typing import Any
from xml.etree import ElementTree

import numpy as np

from xr_mueller._errors import MuellerError, warn
from xr_mueller._fs.path import Place
from xr_mueller._sources import geocoding
from xr_mueller._sources.reader import optional
from xr_mueller._sources.text.numbers import with_either_mark
from xr_mueller._sources.tiff_pages import Image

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


def map_coords(image: Image, place: Place) -> dict[str, Any]:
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
    crs = geocoding.read_crs(partial(_crs, keys, place), place.name)
    return geocoding.map_coords((west, t1, t2, top, t4, t5), (page.imagelength, page.imagewidth), crs)


def _crs(keys: dict[str, Any], place: Place, pyproj: Any) -> Any:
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
        rasterio = optional(
            "rasterio", f"The coordinate reference system of {place.name!r}, which has no EPSG code,"
        )
    except MuellerError as error:
        warn(str(error))
        return None
    with rasterio.open(place.on_disk().path, driver="GTiff") as file:
        return file.crs and pyproj.CRS(file.crs.to_wkt())
