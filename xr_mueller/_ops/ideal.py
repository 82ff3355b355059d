"""The Mueller matrices of ideal optical elements."""

from collections.abc import Callable
from typing import Any, overload

import numpy as np
import xarray as xr

from xr_mueller._core.align import in_degrees, together
from xr_mueller._core.apply import AnyArray, over_pixels
from xr_mueller._core.cube import free_sides, matrix_array
from xr_mueller._core.operation import MUELLER
from xr_mueller._errors import MuellerError, listing
from xr_mueller._math import optics

Angle = float | xr.DataArray


def _element(formula: Callable[..., np.ndarray], **given: Any) -> AnyArray:
    angles = {name: in_degrees(value, name) for name, value in given.items()}
    if bare := [name for name, value in angles.items() if isinstance(value, np.ndarray) and value.ndim]:
        if any(isinstance(value, xr.DataArray) for value in angles.values()):
            raise MuellerError(
                f"{listing(bare)} has no dimension names. Make it a DataArray, as the other is."
            )
        try:
            return formula(*angles.values())
        except ValueError:
            shapes = " and ".join(str(value.shape) for value in angles.values())
            raise MuellerError(
                f"The shapes {shapes} do not broadcast. Give {listing(angles)} one shape."
            ) from None
    ds = together({f"the {name}": xr.DataArray(value) for name, value in angles.items()})
    operands = [(array.variable, ()) for array in ds.data_vars.values()]
    (result,) = over_pixels(formula, formula.__name__, operands, [(free_sides(ds), float)])
    return matrix_array(result, ds, MUELLER.attrs())


@overload
def polarizer(angle: Angle = 0) -> xr.DataArray: ...
@overload
def polarizer(angle: np.ndarray) -> np.ndarray: ...
def polarizer(angle: Angle | np.ndarray = 0) -> AnyArray:
    """An ideal linear polarizer that transmits at `angle` degrees. Its m00 is ½.

    A number gives a 4 × 4 DataArray, and a DataArray one matrix for each of its values. numpy gives numpy.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.polarizer(45).values[0]
    array([0.5, 0. , 0.5, 0. ])
    """
    return _element(optics.polarizer, angle=angle)


@overload
def retarder(retardance: Angle, angle: Angle = 0) -> xr.DataArray: ...
@overload
def retarder(retardance: float | np.ndarray, angle: float | np.ndarray = 0) -> np.ndarray: ...
def retarder(retardance: Angle | np.ndarray, angle: Angle | np.ndarray = 0) -> AnyArray:
    """An ideal linear retarder with its fast axis at `angle`. Both are in degrees, and DataArrays broadcast.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.retarder(90, 45).values @ [1, 1, 0, 0]
    array([1., 0., 0., 1.])
    """
    return _element(optics.retarder, retardance=retardance, angle=angle)


@overload
def rotator(angle: Angle) -> xr.DataArray: ...
@overload
def rotator(angle: np.ndarray) -> np.ndarray: ...
def rotator(angle: Angle | np.ndarray) -> AnyArray:
    """An optical rotator, which turns the plane of polarization by `angle` degrees.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.rotator(45).values @ [1, 1, 0, 0]
    array([1., 0., 1., 0.])
    """
    return _element(optics.rotator, angle=angle)


# A number fits both overloads.
# mypy: disable-error-code="overload-overlap"
