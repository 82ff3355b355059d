"""Optical elements in series."""

from collections.abc import Callable
from functools import partial, reduce
from math import prod
from typing import Any, overload

import numpy as np
import xarray as xr

from xr_mueller._core.align import in_degrees, together
from xr_mueller._core.apply import AnyArray, over_pixels
from xr_mueller._core.cube import free_sides, matrix_array
from xr_mueller._core.duck_arrays import get_pint_units, strip_units, with_units
from xr_mueller._core.numpy_arrays import labelled_array
from xr_mueller._core.operation import MUELLER
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._math import optics
from xr_mueller._ops.conversions import to_matrix

# ---
# The Mueller matrices of ideal optical elements.


Angle = float | xr.DataArray


def _element(formula: Callable[..., np.ndarray], **given: Any) -> AnyArray:
    angles = {name: in_degrees(value, name) for name, value in given.items()}
    if bare := [name for name, value in angles.items() if isinstance(value, np.ndarray) and value.ndim]:
        if any(isinstance(value, xr.DataArray) for value in angles.values()):
            raise MuellerError(
                f"{format_names(bare)} has no dimension names. Make it a DataArray, as the other is."
            )
        try:
            return formula(*angles.values())
        except ValueError:
            shapes = " and ".join(str(value.shape) for value in angles.values())
            raise MuellerError(
                f"The shapes {shapes} do not broadcast. Give {format_names(angles)} one shape."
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


# ---
# Optical elements in series.


def _chain(*factors: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Summed term by term: `matmul` rounds differently from one layout to the next."""

    def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return reduce(np.add, (a[..., :, k, None] * b[..., None, k, :] for k in range(4)))

    with np.errstate(invalid="ignore"):
        return reduce(times, [np.array(factor, dtype) for factor in factors])


@overload
def product(*factors: np.ndarray) -> np.ndarray: ...
@overload
def product(*factors: xr.Dataset | xr.DataArray | np.ndarray) -> xr.DataArray: ...
def product(*factors: xr.Dataset | xr.DataArray | np.ndarray) -> AnyArray:
    """The matrix product a · b · …, so that light meets the last factor first.

    The factors may have any layout, and broadcast by the names of their dimensions; the result is lazy if one
    of them is. It is float32 if all are, and single matrices do not count beside many. numpy gives numpy.

    Examples
    --------
    >>> from xr_mueller import polarizer, product
    >>> float(product(polarizer(90), polarizer(45), polarizer(0))[0, 0])
    0.125
    """
    if not factors or any(isinstance(factor, xr.DataTree) for factor in factors):
        raise MuellerError(
            "product takes Mueller matrices. Give one or more: DataArrays, Datasets or arrays."
        )
    matrices: list[Any] = [to_matrix(factor) for factor in factors]
    arrays = [m.data if isinstance(m, xr.DataArray) else m for m in matrices]
    units = [each for each in map(get_pint_units, arrays) if each is not None]
    dtype = working_dtype(array.dtype for array in [a for a in arrays if a.ndim > 2] or arrays)
    chain, quantify = partial(_chain, dtype=dtype), partial(with_units, units=prod(units) if units else None)
    if not any(isinstance(m, xr.DataArray) for m in matrices):
        try:
            return quantify(chain(*map(strip_units, arrays)))
        except ValueError:
            shapes = ", ".join(str(array.shape) for array in arrays)
            raise MuellerError(f"The shapes {shapes} do not broadcast. Give the factors one shape.") from None

    named = {}
    for k, matrix in enumerate(matrices, 1):
        if not isinstance(matrix, xr.DataArray):
            if matrix.ndim > 2:
                raise MuellerError(
                    f"Factor {k} has no dimension names. Make it a DataArray, as the others are."
                )
            matrix = labelled_array(matrix)
        sides = dict(zip(matrix.dims[-2:], (f"rows of {k}", f"columns of {k}"), strict=True))
        named[f"factor {k}"] = matrix.drop_vars(sides, errors="ignore").rename(sides)
    ds = together(named)
    operands = [(xr.Variable(a.dims, strip_units(a.data)), a.dims[-2:]) for a in ds.data_vars.values()]
    ((dims, data),) = over_pixels(chain, "product", operands, [(free_sides(ds), dtype)])
    largest = max(named.values(), key=lambda matrix: matrix.size)
    stated = " ".join(str(m.attrs["units"]) for m in named.values() if m.attrs.get("units", "1") != "1")
    attrs = {**largest.attrs, **MUELLER.attrs(stated or "1")}
    if units:
        del attrs["units"]
    result = matrix_array((dims, quantify(data)), ds, attrs)
    result.encoding = largest.encoding
    return result


# mypy: disable-error-code="overload-overlap"
