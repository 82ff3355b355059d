"""Georeferencing: turn an affine transform and a coordinate reference system (CRS) into rioxarray's coordinates."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from xr_mueller._core.grid import CRS_COORD, GRID_SHAPE_ATTR, TRANSFORM_ATTR, Transform, format_grid_shape
from xr_mueller._errors import MuellerError, quote_path, warn
from xr_mueller._io import checks
from xr_mueller._io.reader import import_optional

if TYPE_CHECKING:
    from pyproj import CRS

GRID_MAPPING_ATTRS = {"grid_mapping": CRS_COORD}
"""The attributes of each array that is georeferenced."""


def read_crs(make_crs: Callable[[ModuleType], CRS | None], name: str) -> CRS | None:
    """Import pyproj, and return the CRS that `make_crs` makes with that module for the source `name`.

    Warn and return None if pyproj is not installed, or if `make_crs` returns None.
    """
    try:
        pyproj = import_optional("pyproj", f"The coordinate reference system of {quote_path(name)}")
    except MuellerError as error:
        warn(str(error))
        return None
    try:
        crs = make_crs(pyproj)
    except pyproj.exceptions.CRSError:
        raise MuellerError(f"The coordinate system in {quote_path(name)} is damaged. Correct it.") from None
    if crs is None:
        warn(
            f"{quote_path(name)} has map coordinates, but no known reference system. Set it with ds.rio.write_crs."
        )
    return crs


def are_same_crs(wkt: object, other_wkt: object) -> bool:
    """Return True if two texts state the same CRS. Each version of GDAL and PROJ words it differently."""
    if str(wkt) == str(other_wkt):
        return True
    with suppress(ImportError, RuntimeError):  # pyproj's error for a damaged text is a RuntimeError
        import pyproj

        return bool(wkt and other_wkt) and pyproj.CRS(wkt).equals(other_wkt, ignore_axis_order=True)
    return False


def build_map_coords(
    transform: Transform, shape: tuple[int, int], crs: CRS | None, wkt: str | None = None
) -> dict[str, Any]:
    """Return `CRS_COORD`, and `y` and `x` at the centres of the pixels, for a grid of `shape` (rows, columns).

    A rotated grid gets no `y` and `x`, as they would not be vectors. If `crs` is None, `wkt` is recorded unparsed.
    """
    attrs: dict[str, Any] = {"crs_wkt": wkt} if wkt else {}
    axis_attrs = {}
    if crs is not None:
        attrs = {key: value for key, value in crs.to_cf().items() if isinstance(value, str | int | float)}
        axis_attrs = {axis.get("axis"): axis for axis in crs.cs_to_cf()}
    if attrs:
        attrs["spatial_ref"] = attrs["crs_wkt"]  # GDAL's name for it
    attrs[TRANSFORM_ATTR] = transform.to_text()

    rows, columns = shape
    if transform.is_rotated:
        return {CRS_COORD: ((), 0, attrs | {GRID_SHAPE_ATTR: format_grid_shape(shape)})}
    checks.check_array_size("An axis of the map", [max(shape)], None, is_index=True)
    return {
        CRS_COORD: ((), 0, attrs),
        "y": (
            "y",
            transform.y_origin + (np.arange(rows) + 0.5) * transform.y_per_row,
            axis_attrs.get("Y", {}),
        ),
        "x": (
            "x",
            transform.x_origin + (np.arange(columns) + 0.5) * transform.x_per_column,
            axis_attrs.get("X", {}),
        ),
    }
