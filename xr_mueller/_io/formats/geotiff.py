"""What GDAL reads from a TIFF file: its place on the map, and the names, no-data value and scale of its bands.

GDAL keeps some of that in sidecar files, such as scene.tif.aux.xml. It ignores a sidecar that is damaged, and it does
not share our access to remote files. So this module finds and checks the sidecars, and gives GDAL a copy of them and
of the file's tags in memory. GDAL also reads the pixels of a local GeoTIFF. Other pixels are read by `tiff_pages.py`.
"""

from __future__ import annotations

import io
import os
import posixpath
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from xr_mueller._compat.xarray import SliceKey, key_to_ranges
from xr_mueller._core.grid import Transform
from xr_mueller._errors import MuellerError
from xr_mueller._fs import local
from xr_mueller._fs.path import FsPath
from xr_mueller._io import geo
from xr_mueller._io.arrays import check_not_truncated, wrap_read_errors
from xr_mueller._io.formats.tiff_pages import get_segment_shape
from xr_mueller._io.reader import import_optional
from xr_mueller._io.text.lines import read_text

if TYPE_CHECKING:
    from pyproj import CRS
    from rasterio import DatasetReader
    from tifffile import TiffFile, TiffPage

METADATA_SIDECAR = ".aux.xml"
MASK_SIDECAR = ".msk"
_WORLD_FILE_SUFFIXES = (".tfw", ".tifw", ".tiffw", ".wld")  # each takes the place of the file's own suffix

# ModelPixelScale, ModelTiepoint and ModelTransformation; then the three tags of the GeoTIFF keys.
_TRANSFORM_TAGS = (33550, 33922, 34264)
_GEO_KEY_TAGS = (34735, 34736, 34737)
GDAL_METADATA_TAG = 42112
GDAL_NODATA_TAG = 42113

Sidecars = Mapping[str, FsPath]
"""The sidecar files of a TIFF file, by their suffixes."""


class GdalMetadata(NamedTuple):
    """What GDAL says about the first page of a file. Each list has an item for each band."""

    coords: dict[str, Any]  # those of `geo.build_map_coords`, or none
    descriptions: list[str]
    nodata: float | None
    offsets: list[float]
    scales: list[float]


def find_sidecars(path: FsPath) -> dict[str, FsPath]:
    """Return the files beside a TIFF file that GDAL would read with it. They may also lie beside a link to it."""
    for name in [*_list_links(path), path]:
        candidates = {suffix: name.with_suffix_added(suffix) for suffix in (METADATA_SIDECAR, MASK_SIDECAR)}
        if not name.is_http or "?" not in name.path:
            stem = replace(name, path=_drop_suffix(name.path), display_name=_drop_suffix(name.display_name))
            candidates |= {suffix: stem.with_suffix_added(suffix) for suffix in _WORLD_FILE_SUFFIXES}
        found = {suffix: file for suffix, file in candidates.items() if file.is_visible_file()}
        if found:
            return found
    return {}


def _list_links(path: FsPath) -> list[FsPath]:
    """Return the path as the user gave it, if that is a symbolic link."""
    given = os.path.abspath(os.path.expanduser(path.display_name))
    is_link = path.is_local and os.path.islink(given) and local.is_same_file(given, path.path)
    return [replace(path, path=given)] if is_link and given != path.path else []


def _drop_suffix(name: str) -> str:
    return posixpath.splitext(name)[0]


def has_gdal_metadata(tiff: TiffFile, page: TiffPage, sidecars: Sidecars) -> bool:
    """Return True if a file states something that only GDAL reads. An ImageJ stack names its pages itself."""
    has_band_metadata = GDAL_METADATA_TAG in page.tags and not tiff.is_imagej
    return has_band_metadata or _has_transform_tags(page) or bool(sidecars.keys() - {MASK_SIDECAR})


def _has_transform_tags(page: TiffPage) -> bool:
    return any(code in page.tags for code in _TRANSFORM_TAGS)


def read_gdal_metadata(tiff: TiffFile, page: TiffPage, path: FsPath, sidecars: Sidecars) -> GdalMetadata:
    """Read the metadata of a file whose first page is `page`."""
    rasterio = import_optional("rasterio", f"Reading {path.quoted_name}, a GeoTIFF or another file of GDAL,")
    ElementTree.fromstring(page.tags.valueof(GDAL_METADATA_TAG) or "<none/>")  # raises if it is damaged
    with warnings.catch_warnings(), _open_header(rasterio, tiff, page, sidecars) as open_dataset:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with open_dataset() as dataset:
            if len({str(value) for value in dataset.nodatavals}) > 1:
                raise MuellerError(
                    f"The bands of {path.quoted_name} have different no-data values. Give them one, as with "
                    "gdalwarp -dstnodata nan."
                )
            return GdalMetadata(
                coords=_read_coords(dataset, (page.imagelength, page.imagewidth), path),
                descriptions=[description or "" for description in dataset.descriptions],
                nodata=dataset.nodata,
                offsets=list(dataset.offsets),
                scales=list(dataset.scales),
            )


@contextmanager
def _open_header(rasterio: ModuleType, tiff: TiffFile, page: TiffPage, sidecars: Sidecars) -> Iterator[Any]:
    """Put a file of one pixel with the tags of `page` into GDAL's memory, and the sidecars beside it.

    Yield the function that opens it.
    """
    import tifffile

    header = io.BytesIO()
    tifffile.imwrite(
        header,
        np.zeros((page.samplesperpixel, 1, 1), page.dtype),
        byteorder=tiff.byteorder,
        photometric="minisblack",
        planarconfig="separate" if page.samplesperpixel > 1 else None,
        metadata=None,
        extratags=copy_gdal_tags(page),
    )
    files = {"scene.tif": header.getvalue()}
    for suffix, sidecar in sidecars.items():
        if suffix != MASK_SIDECAR:
            files[f"scene.tif{suffix}" if suffix == METADATA_SIDECAR else "scene.tfw"] = _read_sidecar(
                sidecar
            )

    folder = uuid.uuid4().hex
    with rasterio.Env(GDAL_PAM_ENABLED=True, GDAL_DISABLE_READDIR_ON_OPEN=False), ExitStack() as stack:
        in_memory = [
            stack.enter_context(rasterio.MemoryFile(content, dirname=folder, filename=name))
            for name, content in files.items()
        ]
        yield partial(rasterio.open, in_memory[0].name, driver="GTiff")


def copy_gdal_tags(page: TiffPage) -> list[Any]:
    """Return the tags with the place of a page and with GDAL's metadata, as `extratags` for every page."""
    codes = (*_TRANSFORM_TAGS, *_GEO_KEY_TAGS, GDAL_METADATA_TAG, GDAL_NODATA_TAG)
    return [(*page.tags[code].astuple()[:4], False) for code in codes if code in page.tags]


def _read_sidecar(path: FsPath) -> bytes:
    """Return the content of a metadata file or a world file. Raise if it is damaged."""
    with wrap_read_errors(path):
        # GDAL reads only UTF-8, and an editor may have saved the file otherwise.
        text = str(read_text(path, None))
        if path.basename.endswith(METADATA_SIDECAR):
            return ElementTree.tostring(ElementTree.fromstring(text), encoding="unicode").encode()
        words = text.replace(",", ".").split()
        if len(words) < 6:
            raise ValueError("a world file has six numbers")
        return "\n".join(repr(float(word)) for word in words[:6]).encode()


def _read_coords(dataset: DatasetReader, shape: tuple[int, int], path: FsPath) -> dict[str, Any]:
    """Return the coordinates of `geo.build_map_coords`, or none if the file has no transform."""
    if dataset.transform.is_identity:
        return {}
    wkt = dataset.crs.to_wkt() if dataset.crs else None
    crs = geo.read_crs(partial(_parse_crs, wkt), path.display_name)
    return geo.build_map_coords(Transform(*dataset.transform.to_gdal()), shape, crs, wkt)


def _parse_crs(wkt: str | None, pyproj: ModuleType) -> CRS | None:
    """Return the CRS. If it states an EPSG code, return the full definition of that code."""
    if wkt is None:
        return None
    crs = pyproj.CRS(wkt)
    identifier = crs.to_json_dict().get("id", {})
    return pyproj.CRS.from_epsg(identifier["code"]) if identifier.get("authority") == "EPSG" else crs


def can_read_pixels(page: TiffPage, path: FsPath, metadata: GdalMetadata) -> bool:
    """Return True if `GdalBands` can read a file of one page: a georeferenced one, by a path that GDAL can open."""
    is_utf8 = path.path == path.path.encode(errors="replace").decode()
    return path.is_local and is_utf8 and bool(metadata.coords) and _has_transform_tags(page)


@dataclass(frozen=True)
class GdalBands:
    """The bands of a GeoTIFF file as a lazy array. The file is open only during a read."""

    path: FsPath
    axes: str  # tifffile's letters: "YX", "SYX" or "YXS"
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    end_of_data: int  # the offset behind its last strip or tile

    @classmethod
    def from_page(cls, path: FsPath, page: TiffPage) -> GdalBands:
        assert page.dtype is not None
        segment_sizes = dict(zip("YX", get_segment_shape(page), strict=True))
        chunks = tuple(segment_sizes.get(axis, 1) for axis in page.axes)
        end = max(offset + count for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True))
        return cls(path, page.axes, page.shape, np.dtype(page.dtype), chunks, end)

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        rasterio = import_optional("rasterio", f"Reading {self.path.quoted_name}")
        ranges = dict(zip(self.axes, key_to_ranges(key, self.shape), strict=True))
        rows, columns, bands = ranges["Y"], ranges["X"], ranges.get("S", range(1))
        if not (rows and columns and bands):
            return np.empty([len(indices) for indices in ranges.values()], self.dtype)
        window = ((rows[0], rows[-1] + 1), (columns[0], columns[-1] + 1))
        # Without the option, GDAL would list the folder at each read.
        with wrap_read_errors(self.path), rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            check_not_truncated(self.path.display_name, self.end_of_data, self.path.size())
            with rasterio.open(Path(self.path.path), driver="GTiff") as dataset:
                values = dataset.read([band + 1 for band in bands], window=window)
        values = values[:, :: rows.step, :: columns.step].astype(self.dtype, copy=False)
        if self.axes == "YX":
            return values[0]
        return values if self.axes == "SYX" else np.moveaxis(values, 0, -1)
