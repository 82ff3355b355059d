"""Optical elements in series."""

from functools import partial, reduce
from math import prod
from typing import Any, overload

import numpy as np
import xarray as xr

from xr_mueller._core.align import together
from xr_mueller._core.apply import AnyArray, over_pixels
from xr_mueller._core.cube import free_sides, matrix_array
from xr_mueller._core.duck_arrays import plain, units_of, with_units
from xr_mueller._core.numpy_arrays import labelled_array
from xr_mueller._core.operation import MUELLER
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._errors import MuellerError
from xr_mueller._ops.to_matrix import to_matrix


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
    units = [each for each in map(units_of, arrays) if each is not None]
    dtype = working_dtype(array.dtype for array in [a for a in arrays if a.ndim > 2] or arrays)
    chain, quantify = partial(_chain, dtype=dtype), partial(with_units, units=prod(units) if units else None)
    if not any(isinstance(m, xr.DataArray) for m in matrices):
        try:
            return quantify(chain(*map(plain, arrays)))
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
    operands = [(xr.Variable(a.dims, plain(a.data)), a.dims[-2:]) for a in ds.data_vars.values()]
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
