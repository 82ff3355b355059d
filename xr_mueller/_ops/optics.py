"""The Mueller matrices of ideal optical elements, and the product of elements in series.

The arithmetic of the elements is in `_math.optics`. This module adds labels, broadcasting and units.
"""

# A number fits both overloads of an element, and a numpy array fits both overloads of `product`.
# mypy: disable-error-code="overload-overlap"

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, overload

import numpy as np
import xarray as xr

from xr_mueller._core.align import as_degrees, merge_aligned
from xr_mueller._core.apply import apply_over_pixels
from xr_mueller._core.cube import make_matrix_array, make_matrix_sizes
from xr_mueller._core.duck_arrays import attach_units, get_pint_units, strip_units
from xr_mueller._core.numpy_arrays import wrap_numpy_matrices
from xr_mueller._core.operation import MATRIX_INPUT, MUELLER_OUTPUT, PACKED_MUELLER_OUTPUT, Input, operation
from xr_mueller._core.signatures import AnyArray
from xr_mueller._engine import KernelProfile, Lanes
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._engine.runner import run_kernel
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._math import optics
from xr_mueller._math.algebra import flatten, multiply, to_rows
from xr_mueller._ops.conversions import to_matrix

Angle = float | xr.DataArray


@overload
def polarizer(angle: Angle = 0) -> xr.DataArray: ...
@overload
def polarizer(angle: np.ndarray) -> np.ndarray: ...
def polarizer(angle: Angle | np.ndarray = 0) -> AnyArray:
    """An ideal linear polarizer that transmits at `angle` degrees. Its m00 is ½.

    A number gives a 4 × 4 DataArray, and a DataArray one matrix for each of its values. A numpy array gives a
    numpy array.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.polarizer(45).values[0]
    array([0.5, 0. , 0.5, 0. ])
    """
    return _make_element(optics.ideal_polarizer, angle=angle)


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
    return _make_element(optics.ideal_retarder, retardance=retardance, angle=angle)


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
    return _make_element(optics.ideal_rotator, angle=angle)


def _make_element(formula: Callable[..., np.ndarray], **arguments: Angle | np.ndarray) -> AnyArray:
    """Return the matrices of an optical element, with one matrix for each combination of its angles.

    `arguments` are the angles in the order in which `formula` takes them. Their names appear in error messages.
    The result is a DataArray, unless an angle is a numpy array with at least one axis.
    """
    angles = {name: as_degrees(value, name) for name, value in arguments.items()}
    unlabelled = [name for name, value in angles.items() if isinstance(value, np.ndarray) and value.ndim]
    if not unlabelled:
        ds = merge_aligned({f"the {name}": xr.DataArray(value) for name, value in angles.items()})
        operands = [(array.variable, ()) for array in ds.data_vars.values()]
        (result,) = apply_over_pixels(formula, formula.__name__, operands, [(make_matrix_sizes(ds), float)])
        return make_matrix_array(result, ds, MUELLER_OUTPUT.attrs())

    if any(isinstance(value, xr.DataArray) for value in angles.values()):
        raise MuellerError(
            f"{format_names(unlabelled)} has no dimension names. Make it a DataArray, as the other is."
        )
    try:
        return formula(*angles.values())
    except ValueError:
        shapes = " and ".join(str(value.shape) for value in angles.values())
        raise MuellerError(
            f"The shapes {shapes} do not broadcast. Give {format_names(angles)} one shape."
        ) from None


@overload
def product(*factors: np.ndarray) -> np.ndarray: ...
@overload
def product(*factors: xr.Dataset | xr.DataArray | np.ndarray) -> xr.DataArray: ...
def product(*factors: xr.Dataset | xr.DataArray | np.ndarray) -> AnyArray:
    """The matrix product a · b · …, so that light meets the last factor first.

    The factors may have any layout, and broadcast by the names of their dimensions; the result is lazy if one
    of them is. It is float32 if all factors are. The dtype of a single 4 × 4 matrix is ignored if another factor
    holds many matrices. numpy arrays give a numpy array.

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
    matrices: list[AnyArray] = [to_matrix(factor) for factor in factors]
    arrays = [m.data if isinstance(m, xr.DataArray) else m for m in matrices]

    factor_units = [units for units in map(get_pint_units, arrays) if units is not None]
    pint_units = prod(factor_units) if factor_units else None
    stacks = [array for array in arrays if array.ndim > 2]
    dtype = working_dtype(array.dtype for array in stacks or arrays)

    if any(isinstance(m, xr.DataArray) for m in matrices):
        return _multiply_labelled(matrices, dtype, pint_units)
    try:
        return attach_units(_multiply_arrays(*map(strip_units, arrays), dtype=dtype), pint_units)
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise MuellerError(f"The shapes {shapes} do not broadcast. Give the factors one shape.") from None


def _multiply_labelled(matrices: list[AnyArray], dtype: np.dtype, pint_units: Any) -> xr.DataArray:
    """Return the product of factors (..., 4, 4) that broadcast by the names of their dimensions.

    `pint_units` are the units of the product, or None if no factor is a pint Quantity. The result takes its
    other attributes and its encoding from the largest factor.
    """
    factors = {f"factor {number}": _label_factor(m, number) for number, m in enumerate(matrices, 1)}
    ds = merge_aligned(factors)
    operands = [
        (xr.Variable(factor.dims, strip_units(factor.data)), factor.dims[-2:])
        for factor in ds.data_vars.values()
    ]
    multiply = partial(_multiply_arrays, dtype=dtype)
    ((dims, data),) = apply_over_pixels(multiply, "product", operands, [(make_matrix_sizes(ds), dtype)])

    largest = max(factors.values(), key=lambda factor: factor.size)
    stated_units = [factor.attrs.get("units", "1") for factor in factors.values()]
    units_attr = " ".join(str(units) for units in stated_units if units != "1")
    attrs = {**largest.attrs, **MUELLER_OUTPUT.attrs(units_attr or "1")}
    if pint_units is not None:  # the array carries the units
        del attrs["units"]
    result = make_matrix_array((dims, attach_units(data, pint_units)), ds, attrs)
    result.encoding = largest.encoding
    return result


def _label_factor(matrix: AnyArray, number: int) -> xr.DataArray:
    """Return a factor as a DataArray whose two matrix dimensions have names that no other factor has."""
    if not isinstance(matrix, xr.DataArray):
        if matrix.ndim > 2:
            raise MuellerError(
                f"Factor {number} has no dimension names. Make it a DataArray, as the others are."
            )
        matrix = wrap_numpy_matrices(matrix)
    row_dim, col_dim = matrix.dims[-2:]
    new_names = {row_dim: f"rows of {number}", col_dim: f"columns of {number}"}
    return matrix.drop_vars(new_names, errors="ignore").rename(new_names)


def _multiply_arrays(*factors: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the matrix product of numpy arrays (..., 4, 4), computed in `dtype`."""
    result, *others = (np.asarray(factor, dtype) for factor in factors)
    if not others:
        return result.copy()
    kernel = _multiply.bind(((4, 4), (4, 4)), {})
    for other in others:
        (result,) = run_kernel(kernel, [result], [other])
    return result


@operation(PACKED_MUELLER_OUTPUT, (MATRIX_INPUT, Input("other", ((4, 4),))), KernelProfile.LIGHT_INPUT_DTYPE)
def _multiply(a: list[Lanes], b: list[Lanes]) -> list[Lanes]:
    """Compute the product of two matrices."""
    return flatten(multiply(to_rows(a, 4), to_rows(b, 4)))
