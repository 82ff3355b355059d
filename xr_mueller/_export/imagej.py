"""Write quantities as a TIFF file that is an ImageJ hyperstack.

There is a page for each quantity, and for each label of the dimensions beside the image. tifffile first writes a file
with all tags and empty pages. The pages lie uncompressed one after the other, so each region of the source is then
written to its offset as soon as it has been read.
"""

import re
import warnings
from collections.abc import Callable
from math import prod
from types import ModuleType
from typing import NamedTuple
from xml.sax.saxutils import escape

from xr_mueller._core.formatting import format_units
from xr_mueller._errors import warn
from xr_mueller._export.stack import SOFTWARE, ImageStack, write_images_at
from xr_mueller._io.formats.geotiff import GDAL_METADATA_TAG, GDAL_NODATA_TAG
from xr_mueller._io.reader import import_optional

_MAX_IMAGEJ_PAGE_BYTES = 2**31

# The codes of TIFF tags.
_IMAGE_DESCRIPTION_TAG = 270
_PAGE_NAME_TAG = 285


class _ExtraTag(NamedTuple):
    """A tag in the form that tifffile takes."""

    code: int
    dtype: str  # "s" for text
    n_values: int  # 0 for text
    value: object
    first_page_only: bool = False


class _PixelSize(NamedTuple):
    """The scale of an image."""

    resolution: list[float]  # pixels per unit, along x and along y
    unit: str  # as ImageJ spells it, with other characters than ASCII escaped


def write_hyperstack(stack: ImageStack, path: str, report_progress: Callable[[int], object]) -> None:
    tifffile = import_optional("tifffile", "A TIFF file")
    data_offset = _create_empty_tiff(tifffile, path, stack)
    write_images_at(path, data_offset, stack, report_progress)


def _create_empty_tiff(tifffile: ModuleType, path: str, stack: ImageStack) -> int:
    """Write a file with all tags and with empty pages. Return the offset of the first page's pixels."""
    labels = stack.image_labels()
    pixel_size = _find_pixel_size(stack)

    # Above 4 GB, ImageJ writes a "truncated" file: only the first page has tags, and ImageJ finds the others behind
    # it. A file whose pages are too large for ImageJ anyway becomes a BigTIFF.
    page_bytes = prod(stack.shape[-2:]) * stack.dtype.itemsize
    is_bigtiff = stack.is_large and page_bytes >= _MAX_IMAGEJ_PAGE_BYTES
    is_truncated = stack.is_large and not is_bigtiff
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
    tags = [_ExtraTag(code, "s", 0, text) for code, text in name_tags.items()]
    if stack.dtype.kind == "f":
        tags.append(_ExtraTag(GDAL_NODATA_TAG, "s", 0, "nan"))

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
            rowsperstrip=stack.rows_per_strip,
            resolution=None if pixel_size is None else pixel_size.resolution,
            metadata=metadata,
            software=SOFTWARE,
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
        GDAL_METADATA_TAG: f"<GDALMetadata>{item}</GDALMetadata>".encode(),
    }


def _find_pixel_size(stack: ImageStack) -> _PixelSize | None:
    """Return the scale of the image, if both axes are evenly spaced and have the same unit, which is one word."""
    ds, (y, x) = stack.quantities.ds, stack.image_dims
    resolution = []
    for size in map(stack.find_pixel_size, (x, y)):
        if size is None or not 1e-6 < size < 1e6:
            return None
        resolution.append(1 / size)
    unit = format_units(ds[x].attrs)
    if unit != format_units(ds[y].attrs) or not re.fullmatch(r"\w+", unit):
        return None
    return _PixelSize(resolution, unit.encode("unicode_escape").decode().replace("\\x", "\\u00"))
