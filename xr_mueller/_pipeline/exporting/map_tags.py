"""The tags of a TIFF file that say where an image lies: GeoTIFF for a map, and else the size of a pixel."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._errors import warn
from xr_mueller._io.formats.tiff import MATRIX, SCALE, TIE, USER_DEFINED
from xr_mueller._io.geo import GRID_SHAPE, Transform, is_crs, read_crs
from xr_mueller._io.lazy import loaded

# As tifffile takes one: code, type, count, value, only on the first page.
Tag = tuple[int, str, int, Any, bool]

_KEYS, _TEXTS = 34735, 34737
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _CITATION = 1024, 1025, 2048, 3072, 3073
_EVEN = 0.01  # of a pixel, by which a label may miss its place


def axis_of(ds: xr.Dataset, dim: Hashable) -> tuple[float, float | None] | None:
    """The first label and the step, which one label does not have. None unless they are evenly spaced numbers."""
    if dim not in ds.coords or ds[dim].dtype.kind not in "iuf" or not ds.sizes[dim]:
        return None
    labels = loaded(ds.variables[dim]).values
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
