"""The dual rotating retarder: a polarizer, a turning retarder, the sample, another such retarder, a polarizer."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.align import in_degrees, together
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, listing
from xr_mueller._instrument.states import (
    ENTRY,
    IMPLIED,
    SIDES,
    STOKES,
    Pair,
    States,
    as_names,
    distinct,
    lasting,
)
from xr_mueller._io.frames import FRAME
from xr_mueller._math.optics import cos_sin, linear_retarder, vector_of

AXES = ("generator_axis", "analyzer_axis")  # the angles as given. Frames may have coordinates of their names
PARAMETERS = (
    "generator_retardance", "analyzer_retardance", "generator_offset", "analyzer_offset", "polarizer_offset",
)  # fmt: skip


def generator_of(angles: np.ndarray, table: np.ndarray) -> np.ndarray:
    """L(δ1, θ1 + ε1) · (1, 1, 0, 0), for each row of `PARAMETERS` and each angle."""
    turn = linear_retarder(*cos_sin(2 * (angles + table[..., 2:3])), *cos_sin(table[..., 0:1]))
    return vector_of([1, *(row[0] for row in turn)])


def analyzer_of(angles: np.ndarray, table: np.ndarray) -> np.ndarray:
    """½ (1, cos 2ε3, sin 2ε3, 0) · L(δ2, θ2 + ε2)"""
    turn = linear_retarder(*cos_sin(2 * (angles + table[..., 3:4])), *cos_sin(table[..., 1:2]))
    cos, sin = cos_sin(2 * table[..., 4:5])
    return vector_of([1, *(cos * first + sin * second for first, second in zip(*turn[:2], strict=True))]) / 2


def _both(angles: list[np.ndarray], table: np.ndarray) -> Pair:
    return generator_of(angles[0], table), analyzer_of(angles[1], table)


def described(angles: tuple[Any, Any], parameters: Mapping[str, Any]) -> tuple[xr.Dataset, Dims]:
    """The arguments of `rotating_retarders`, checked, and the dimensions of the states."""
    arrays = {}
    for side, value in zip(SIDES, angles, strict=True):
        angle = in_degrees(value, name := f"{side}_angle")
        if not isinstance(angle, xr.DataArray) and angle.ndim > 1:
            raise MuellerError(
                f"{name} has shape {angle.shape}. Give one angle for each frame, or a DataArray."
            )
        angle = angle if isinstance(angle, xr.DataArray) else xr.DataArray(angle, dims=[FRAME][: angle.ndim])
        if not np.isfinite(angle).all():
            raise MuellerError(f"{name} holds NaN or an infinity. Leave out the frames without an angle.")
        arrays[f"the {side}'s angles"] = angle
    if not (dims := tuple(dict.fromkeys(dim for angle in arrays.values() for dim in angle.dims))):
        raise MuellerError("Both angles are single numbers. Give the angles of all frames.")
    for name, value in parameters.items():
        parameter = in_degrees(value, name)
        if parameter.ndim and not isinstance(parameter, xr.DataArray):
            raise MuellerError(
                f'{name} is an array without dimension names. Name them: xr.DataArray({name}, dims="wavelength").'
            )
        arrays[f"the {name}"] = parameter = xr.DataArray(parameter)
        if shared := [dim for dim in parameter.dims if dim in dims]:
            raise MuellerError(
                f"{name} changes from frame to frame, along {listing(shared)}. Add an offset to the angles "
                "instead, or give the states themselves to Polarimeter."
            )
    names = [*AXES, *PARAMETERS]
    ds = lasting(together(arrays), as_names(dims)).rename(dict(zip(arrays, names, strict=True)))
    for name in names:
        ds[name].attrs = {"long_name": name.replace("_", " "), "units": "degree"}
    return ds, dims


def modelled(ds: xr.Dataset, dims: Dims) -> States:
    """Of a Dataset with the `AXES` and the `PARAMETERS`."""
    points = {dim: size for name in PARAMETERS for dim, size in ds[name].sizes.items()}
    table = np.stack(
        [ds.variables[name].set_dims(points).transpose(*points).values for name in PARAMETERS], -1
    )
    angles, picks = [], []
    for axis in (ds.variables[name] for name in AXES):
        firsts, pick = distinct(axis.values.ravel() % 180)
        angles.append(axis.values.ravel()[firsts])
        picks.append(xr.Variable(axis.dims, pick.reshape(axis.shape)))
    states = States.of(ds, dims, xr.Variable((*points, ENTRY), table), partial(_both, angles), picks)
    first, second = (ds.variables[name] for name in AXES)
    if {*first.dims}.isdisjoint(second.dims):
        states.frames.attrs[IMPLIED] = {
            axis.dims[0]: axis.values for axis in (first, second) if axis.ndim == 1
        }
    return states


def vectors(ds: xr.Dataset, states: States, side: int) -> xr.DataArray:
    """Those of the generator or the analyzer, along the dimensions of its angles."""
    axis, points = ds[AXES[side]], states.points
    values = (generator_of, analyzer_of)[side](axis.values.ravel(), states.table.values)
    attrs = {"long_name": f"Stokes vector of the {SIDES[side]}", "units": "1"}
    dims, shape = (*points.dims, *axis.dims, STOKES), (*points.shape, *axis.shape, 4)
    return xr.DataArray(values.reshape(shape), {**points.coords, **axis.coords}, dims, SIDES[side], attrs)
