"""Write quantities that lie on a map as the named bands of a GeoTIFF file, with rasterio.

The bands are stored one after the other. If there are further dimensions, such as the time, each of their labels gets
a page with these bands. So tifffile gives the array that it gives for an ImageJ hyperstack.
"""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from xr_mueller._core.grid import Transform, find_grid_mapping, find_transform, is_transform_stale
from xr_mueller._errors import MuellerError, warn
from xr_mueller._export.stack import SIZE_HINT, SOFTWARE, ImageStack, write_images_at
from xr_mueller._fs.path import FsPath
from xr_mueller._io import checks
from xr_mueller._io.formats.geotiff import GDAL_METADATA_TAG, copy_gdal_tags
from xr_mueller._io.formats.tiff_pages import open_tifffile, read_image_layout
from xr_mueller._io.geo import read_crs
from xr_mueller._io.reader import import_optional

_MAX_BANDS = 2**16 - 1
_TILE_SIZE = 256  # a wider image is stored in tiles, which a GIS can read one at a time
_CACHE_BYTES = 2**26  # GDAL's default is a twentieth of the memory

Labels = Sequence[tuple[str, str]]
"""The name and the units of each band."""


class Georeference(NamedTuple):
    """Where an image lies. At least one of the two is known."""

    crs_wkt: str | None
    transform: Transform | None


def find_georeference(stack: ImageStack) -> Georeference | None:
    """Return where the images lie, or None if they are no map. Warn if the source does not say that exactly."""
    ds = stack.quantities.ds
    name = find_grid_mapping(ds.variables, next(iter(stack.quantities.source_variables.values())))
    if name is None:
        return None
    grid_mapping = ds.variables[name].attrs
    transform = find_transform(ds, stack.image_dims, grid_mapping)
    if transform is None:
        y, x = stack.image_dims
        warn(
            f"{x!r} and {y!r} are not evenly spaced, so the TIFF does not say where it lies. Resample the scene."
        )
    elif is_transform_stale(grid_mapping, stack.shape[-2:]):
        warn(
            "This rotated scene has been cropped or thinned since it was read, and the TIFF is placed by the "
            f"attribute GeoTransform of {name}. Unless you have updated that, select with filter_store(isel=...)."
        )
    wkt = _get_crs_wkt(grid_mapping)
    return Georeference(wkt, transform) if wkt or transform else None


def _get_crs_wkt(grid_mapping: Mapping[Any, Any]) -> str | None:
    wkt = grid_mapping.get("crs_wkt") or grid_mapping.get("spatial_ref")
    if not wkt and "grid_mapping_name" not in grid_mapping:
        return None
    crs = read_crs(lambda pyproj: pyproj.CRS(wkt) if wkt else pyproj.CRS.from_cf(grid_mapping), "the source")
    if crs is None:  # pyproj is not installed
        return wkt
    # A GIS shows the EPSG code. Only an exact match is taken, since a looser one can have another datum.
    code = crs.to_epsg(min_confidence=100)
    return f"EPSG:{code}" if code else wkt or crs.to_wkt()


def write_geotiff(
    stack: ImageStack, place: Georeference, path: str, report_progress: Callable[[int], object]
) -> None:
    """Write the file. GDAL puts a CRS that GeoTIFF cannot state into a sidecar file beside it."""
    rasterio = import_optional("rasterio", "A GeoTIFF file")
    sizes = dict(zip("TZCYX", stack.hyperstack_shape(), strict=True))
    sizes = {
        axis: size for axis, size in sizes.items() if size > 1 or axis in "YX"
    }  # as tifffile squeezes them
    labels = list(zip(stack.image_labels(), stack.image_units(), strict=True))
    n_bands = len(labels) if len(sizes) <= 3 else sizes.get("C", 1)
    checks.check_limit("The GeoTIFF", n_bands, _MAX_BANDS, "bands", SIZE_HINT)

    profile = {
        "driver": "GTiff",
        "count": n_bands,
        "dtype": stack.dtype.name,
        "nodata": np.nan if stack.dtype.kind == "f" else None,
        "crs": place.crs_wkt,
        "transform": None if place.transform is None else rasterio.Affine.from_gdal(*place.transform),
        "interleave": "band",
        "photometric": "minisblack",  # GDAL would take three or four bands of bytes for colors
        "endianness": "little",
    }
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=True), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        if n_bands == len(labels):
            _write_one_page(rasterio, path, profile, labels, stack, report_progress)
        else:
            data_offset = _create_empty_pages(rasterio, path, profile, labels, stack, sizes)
            write_images_at(path, data_offset, stack, report_progress)


def _write_one_page(
    rasterio: ModuleType,
    path: str,
    profile: Mapping[str, Any],
    labels: Labels,
    stack: ImageStack,
    report_progress: Callable[[int], object],
) -> None:
    height, width = stack.shape[-2:]
    is_tiled = min(height, width) > _TILE_SIZE
    tiles = {"tiled": True, "blockxsize": _TILE_SIZE, "blockysize": _TILE_SIZE} if is_tiled else {}
    with rasterio.open(Path(path), "w", height=height, width=width, **profile, **tiles) as dataset:
        _label_bands(dataset, labels)
        dataset.update_tags(TIFFTAG_SOFTWARE=SOFTWARE)
        for image, top, left, values in stack.read_patches(report_progress):
            window = ((top, top + values.shape[0]), (left, left + values.shape[1]))
            dataset.write(values, image + 1, window=window)

    # rasterio only logs an error that occurs while it closes a file.
    file = FsPath.from_path(path)
    with suppress(MuellerError), open_tifffile(file) as tiff:
        if all(read_image_layout(tiff, file).pages[0].databytecounts):
            return
    raise OSError("GDAL has written only a part of it, perhaps because the disk is full")


def _label_bands(dataset: Any, labels: Labels) -> None:
    dataset.descriptions = [name for name, _ in labels]
    dataset.units = [units for _, units in labels]


def _create_empty_pages(
    rasterio: ModuleType,
    path: str,
    profile: Mapping[str, Any],
    labels: Labels,
    stack: ImageStack,
    sizes: Mapping[str, int],
) -> int:
    """Write a file of several empty pages, and return the offset of the first page's pixels.

    GDAL can fill only the last page of a file, and the source is read in another order. So GDAL makes the tags of
    each page, for an image of one pixel, and tifffile writes them.
    """
    import tifffile

    n_bands = profile["count"]
    rasterio.open(Path(path), "w", height=1, width=1, **profile).close()  # for the sidecar, if it needs one

    def make_template(page: int) -> tifffile.TiffFile:
        with rasterio.MemoryFile() as file:
            with file.open(height=1, width=1, **profile) as dataset:
                _label_bands(dataset, labels[page * n_bands : (page + 1) * n_bands])
            return tifffile.TiffFile(io.BytesIO(file.read()))

    # Pages would share a long value of a tag. So they get a short placeholder now, and their band names afterwards.
    with make_template(0) as template:
        tags = [tag for tag in copy_gdal_tags(template.pages.first) if tag[0] != GDAL_METADATA_TAG]
    position = tifffile.imwrite(
        path,
        shape=list(sizes.values()),
        dtype=stack.dtype,
        byteorder="<",
        bigtiff=stack.is_large,
        photometric="minisblack",
        planarconfig="separate" if n_bands > 1 else None,
        rowsperstrip=stack.rows_per_strip,
        metadata={"axes": "".join(sizes).replace("C", "S")},
        software=SOFTWARE,
        extratags=[*tags, (GDAL_METADATA_TAG, "s", 0, "-", False)],
        returnoffset=True,
    )
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for index in range(len(tiff.pages)):
            with make_template(index) as template:
                band_metadata = template.pages.first.tags[GDAL_METADATA_TAG].value
            tiff.pages.get(index).aspage().tags[GDAL_METADATA_TAG].overwrite(band_metadata.encode())
    assert position is not None
    return position[0]
