"""TIFF files: sixteen pages or bands, or one image of a folder."""

from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.coding import CALIBRATION
from xr_mueller._core.names import are_foreign
from xr_mueller._core.order import as_elements
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import Place
from xr_mueller._sources import tiff_tags
from xr_mueller._sources.depth import check_depths, check_element_depths, describe_depth
from xr_mueller._sources.geocoding import GRID_MAPPING
from xr_mueller._sources.options import Options
from xr_mueller._sources.radar import MOST_PLANES, are_planes
from xr_mueller._sources.reader import Arrays, Format
from xr_mueller._sources.stored import SCALES, VALID, Raw, described, with_marks
from xr_mueller._sources.tiff_pages import Image, Pages, image_of, opened

_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_AXES = {"Y": "y", "X": "x", "T": "time"}


class Plane(NamedTuple):
    """One image of a folder. Its `depth` is None if the file gives a calibration, which sets the scale."""

    variable: xr.Variable
    depth: str | None


def open_plane(place: Place, coords: dict[str, Any], samples: str = "") -> Plane:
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


def _page_depths(image: Image, place: Place) -> dict[str, str]:
    return {
        f"{place.name}, page {page.index + 1}": describe_depth(page.dtype, page.keyframe.bitspersample)
        for page in image.pages
    }


def _variable(
    tiff: Any, image: Image, dims: dict[int, str], place: Place, coords: dict[str, Any]
) -> xr.Variable:
    variable = described(image.array, dims)
    if {"y", "x"} <= set(variable.dims):
        if "spatial_ref" not in coords:
            coords |= tiff_tags.map_coords(image, place)
        variable.attrs |= GRID_MAPPING if "spatial_ref" in coords else {}
        if image.mask is not None:
            coords[f"{VALID}_{len(coords)}"] = described(image.mask, {0: "y", 1: "x"})
    return with_marks(variable, tiff_tags.no_data(image), tiff_tags.calibration(tiff, image, place.name))


def describe(place: Place, options: Options) -> Arrays:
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
    for labels in tiff_tags.read_labels(tiff, image):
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


def _unlabelled(image: Image, dims: dict[int, str], place: Place, options: Options) -> dict[int, str]:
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


TIFF = Format("tiff", "a TIFF file with sixteen pages", describe, _MARKS, "dims", ".tif .tiff")
