"""The place of a scene on the map, as the coordinates that rioxarray expects."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xr_mueller._errors import MuellerError, warn
from xr_mueller._io import checks
from xr_mueller._io.reader import import_optional

GRID_MAPPING = {"grid_mapping": "spatial_ref"}  # the attribute of each array that lies on the map
GRID_SHAPE = "GeoTransform_shape"  # of a rotated grid, by which a crop of it is noticed
Transform = tuple[float, ...]
"""GDAL's six numbers: x = t0 + t1 · column + t2 · row, and y = t3 + t4 · column + t5 · row, at a pixel's corner."""


def is_crs(name: Any, variable: Any) -> bool:
    """Whether a variable is there only for its attributes, which tell the reference system."""
    return (
        bool({"crs_wkt", "grid_mapping_name", "spatial_ref"} & {name, *variable.attrs}) and variable.ndim < 2
    )


def read_crs(make: Callable[[Any], Any], name: str) -> Any:
    """The pyproj.CRS that `make` gives when it is handed pyproj; None, with a warning, if there is none."""
    try:
        pyproj = import_optional("pyproj", f"The coordinate reference system of {name!r}")
    except MuellerError as error:
        warn(str(error))
        return None
    try:
        crs = make(pyproj)
    except pyproj.exceptions.CRSError:
        raise MuellerError(f"The coordinate system in {name!r} is damaged. Correct it.") from None
    if crs is None:
        warn(f"{name!r} has map coordinates, but no known reference system. Set it with ds.rio.write_crs.")
    return crs


def map_coords(
    transform: Transform, shape: tuple[int, ...], crs: Any, wkt: str | None = None
) -> dict[str, Any]:
    """`x` and `y` at the centres of the pixels, and `spatial_ref`. Without a `crs`, that has the bare `wkt`."""
    attrs: dict[str, Any] = {"crs_wkt": wkt} if wkt else {}
    axes = {}
    if crs is not None:
        attrs = {key: value for key, value in crs.to_cf().items() if isinstance(value, str | int | float)}
        axes = {axis.get("axis"): axis for axis in crs.cs_to_cf()}
    attrs |= {"spatial_ref": attrs["crs_wkt"]} if attrs else {}
    numbers = " ".join(repr(float(number)) for number in transform)
    coords: dict[str, Any] = {"spatial_ref": ((), 0, attrs | {"GeoTransform": numbers})}
    if not (transform[2] or transform[4]):  # a rotated grid has no axes of its own
        checks.check_array("An axis of the map", [max(shape)], None, is_axis=True)
        coords["y"] = ("y", transform[3] + (np.arange(shape[0]) + 0.5) * transform[5], axes.get("Y", {}))
        coords["x"] = ("x", transform[0] + (np.arange(shape[1]) + 0.5) * transform[1], axes.get("X", {}))
    else:
        coords["spatial_ref"][2][GRID_SHAPE] = f"{shape[0]} {shape[1]}"
    return coords
