"""Georeferencing: turn an affine transform and a coordinate reference system (CRS) into rioxarray's coordinates."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, quote_path, warn
from xr_mueller._io import checks
from xr_mueller._io.reader import import_optional

if TYPE_CHECKING:
    from pyproj import CRS

CRS_COORD = "spatial_ref"
"""The scalar coordinate whose attributes hold the CRS and the transform."""
GRID_MAPPING_ATTRS = {"grid_mapping": CRS_COORD}
"""The attributes of each array that is georeferenced."""
GRID_SHAPE_ATTR = "GeoTransform_shape"
"""The attribute with the shape of a rotated grid. It reveals a later crop, which makes the transform wrong."""

Transform = tuple[float, ...]
"""GDAL's six numbers: x = t0 + t1 · column + t2 · row, and y = t3 + t4 · column + t5 · row, at a pixel's corner."""


def is_crs_variable(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    """Return True if a variable exists only for its attributes, which state a CRS."""
    has_crs_name = not {"crs_wkt", "grid_mapping_name", CRS_COORD}.isdisjoint({name, *variable.attrs})
    return has_crs_name and variable.ndim < 2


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
    attrs["GeoTransform"] = " ".join(repr(float(number)) for number in transform)

    rows, columns = shape
    x_origin, x_per_column, x_per_row, y_origin, y_per_column, y_per_row = transform
    if x_per_row or y_per_column:
        return {CRS_COORD: ((), 0, attrs | {GRID_SHAPE_ATTR: f"{rows} {columns}"})}
    checks.check_array_size("An axis of the map", [max(shape)], None, is_index=True)
    return {
        CRS_COORD: ((), 0, attrs),
        "y": ("y", y_origin + (np.arange(rows) + 0.5) * y_per_row, axis_attrs.get("Y", {})),
        "x": ("x", x_origin + (np.arange(columns) + 0.5) * x_per_column, axis_attrs.get("X", {})),
    }
