"""Apply an operation to plain numpy input: check the arrays and `out=`, and run the kernel."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import (
    attach_units,
    check_runnable,
    get_array_library,
    get_pint_units,
    is_chunked,
    is_dask,
    masked_to_nan,
    strip_units,
)
from xr_mueller._core.layout import check_real
from xr_mueller._core.operation import MATRIX_INPUT, MUELLER_OUTPUT, BoundOperation, Input, Operation
from xr_mueller._engine.kernel import Axes, resolve_dtype, working_dtype
from xr_mueller._engine.runner import run_kernel
from xr_mueller._errors import MuellerError, format_names, quote_path

# What `out=` accepts. Other subclasses, such as masked arrays, have state that a kernel would not update.
_OUT_TYPES = (np.ndarray, np.memmap)


def apply_to_array(
    op: Operation,
    obj: object,
    others: Sequence[object],
    var: object,
    dims: object,
    out: object,
    options: Mapping[str, object],
) -> Any:
    """Run an operation on input that is not an xarray object. The arguments are those of `apply`.

    Return one array, or a dict of arrays by name if the operation has several outputs.
    """
    if op.inputs[0] is MATRIX_INPUT:
        array = as_matrices(obj, var, dims)
        core_shape = array.shape[-2:]
    else:
        array = as_numpy_input(obj, var, dims)
        check_numeric_input(op, array.dtype)
        core_shape = get_core_shape(op.inputs[0], array)
    bound = op.bind((core_shape, *map(get_core_shape, op.inputs[1:], others)), options)

    pixel_shape = array.shape[: array.ndim - len(core_shape)]
    other_values = []
    for position, other in enumerate(others, 1):
        spec = op.inputs[position]
        value = spec.check(other)
        other_values.append(value)
        if type(value) is not float:
            pixel_shape = _broadcast_pixels(pixel_shape, spec, value.shape, may_grow=not bound.rewrites_input)

    units = None if array is obj else get_pint_units(obj)
    if units is not None:
        bound.check_units(units)
        out = _strip_out_units(out)
    out_arrays = None
    if out is not None:
        result_specs = _get_result_specs(bound, pixel_shape, array.dtype)
        out_arrays = resolve_out(result_specs, out, is_single=len(result_specs) == 1)

    results = run_kernel(bound, [array], other_values, out_arrays)
    if not pixel_shape and out is None:
        results = [result[()] for result in results]  # a single matrix gives numpy scalars
    if units is not None:
        results = [
            attach_units(result, output.pint_units(units))
            for output, result in zip(bound.outputs, results, strict=True)
        ]
    if len(results) == 1:
        return results[0]
    return {output.name: result for output, result in zip(bound.outputs, results, strict=True)}


def as_numpy_input(obj: object, var: object, dims: object) -> np.ndarray:
    """Return input that is not an xarray object as a numpy array. Raise if `var` or `dims` is given with it."""
    array = obj if type(obj) is np.ndarray else _convert_to_numpy(obj)
    if var is not None or dims is not None:
        raise MuellerError(
            "A numpy array has no names for var or dims. Put the matrix last with np.moveaxis."
        )
    return array


def as_matrices(obj: object, var: object = None, dims: object = None) -> np.ndarray:
    """Return input that is not an xarray object as a numpy array. Raise unless it is real, of shape (..., 4, 4)."""
    array = as_numpy_input(obj, var, dims)
    if array.shape[-2:] != (4, 4):
        raise MuellerError(
            f"A Mueller matrix is 4 × 4, but the array has shape {array.shape}. Give the shape (..., 4, 4), with "
            "np.moveaxis or reshape if needed; from_jones and from_coherency take 2 × 2 and 3 × 3."
        )
    check_real(array.dtype, "the array")
    return array


def wrap_numpy_matrices(obj: object, var: object = None, dims: object = None) -> xr.DataArray:
    """Return numpy matrices as a DataArray in our layout. Its pixel dimensions are dim_0, dim_1 and so on."""
    matrices = as_matrices(obj, var, dims)
    pixel_dims = [f"dim_{axis}" for axis in range(matrices.ndim - 2)]
    return xr.DataArray(matrices, dims=[*pixel_dims, "row", "col"], name=MUELLER_OUTPUT.name)


def check_numeric_input(op: Operation, dtype: np.dtype) -> None:
    """Raise unless the first input of an operation may have this dtype."""
    is_complex = op.inputs[0].dtype == "complex"
    if dtype.kind not in ("iufc" if is_complex else "iuf"):
        target = "complex" if is_complex else "float"
        raise MuellerError(f"{op.name} takes numbers, not {dtype} values. Convert with .astype({target}).")


def get_core_shape(spec: Input, value: Any) -> Axes:
    """Return the shape of the core axes, which are the last axes of the value. Raise unless `spec` allows it."""
    if not spec.core_ndim:
        return ()
    shape = np.shape(value)
    core_shape = shape[-spec.core_ndim :]
    if not spec.fits(core_shape):
        raise MuellerError(
            f"{spec.name} has shape {shape}. Give {spec.format_shapes()} in its last axes, with np.moveaxis."
        )
    return core_shape


def resolve_out(
    specs: Mapping[str, tuple[Axes, np.dtype]], out: object, *, is_single: bool
) -> list[np.ndarray | None]:
    """Check the user's `out`, and return its array for each result, or None for a result that it lacks.

    `specs` holds the shape and the dtype of each result, by name. With `is_single`, `out` is the array for the only
    result. Otherwise it is a dict of arrays by name.
    """
    arrays: Mapping[str, Any]
    if is_single:
        arrays = dict.fromkeys(specs, out)
    elif isinstance(out, Mapping) and out.keys() <= specs.keys():
        arrays = out
    else:
        raise MuellerError(
            f"out must be a dict of arrays with keys among {format_names(specs)}. Pass what an earlier call returned."
        )
    for name, array in arrays.items():
        check_out_array(name, array, *specs[name])
    return list(map(arrays.get, specs))


def check_out_array(name: str, array: object, shape: Axes, dtype: np.dtype) -> None:
    """Raise unless the result `name`, which has this shape and dtype, can be written into the array."""
    if (
        not isinstance(array, np.ndarray)
        or type(array) not in _OUT_TYPES
        or (array.shape, array.dtype) != (shape, dtype)
        or not array.flags.writeable
    ):
        raise MuellerError(
            f"out cannot take {name!r}, which needs a writeable numpy array of shape {shape} and "
            f"dtype {dtype}. Pass what an earlier call returned."
        )


def _convert_to_numpy(obj: object) -> np.ndarray:
    """Return an array-like as a numpy array, without units and with NaN for masked values.

    Raise on a lazy array, on one that we cannot run, and on a path.
    """
    obj = strip_units(obj)
    if is_dask(obj) or is_chunked(obj):
        raise MuellerError(
            f"A bare {get_array_library(obj)} array would be loaded whole. "
            'Keep it lazy: xr.DataArray(a, dims=("y", "x", "row", "col")).'
        )
    check_runnable(obj, "the array", is_bare=True)
    if isinstance(obj, str) or hasattr(obj, "__fspath__"):
        raise MuellerError(
            f"{quote_path(obj):.200} is a path, not data. Open it first: xr_mueller.open_mueller(path)."
        )
    try:
        return masked_to_nan(obj)
    except ValueError as error:
        raise MuellerError(f"The input is no array: {error} Give matrices of one shape.") from error


def _broadcast_pixels(pixel_shape: Axes, spec: Input, shape: Axes, *, may_grow: bool) -> Axes:
    """Return the shape of the pixels, broadcast against a further input of this `shape`.

    Unless the pixels `may_grow`, the input must broadcast to their present shape.
    """
    input_pixels = shape[: len(shape) - spec.core_ndim]
    fits = may_grow or len(input_pixels) <= len(pixel_shape)
    for size, input_size in zip(reversed(pixel_shape), reversed(input_pixels), strict=False):
        if input_size not in (size, 1) and not (may_grow and size == 1):
            fits = False
    if not fits:
        raise MuellerError(
            f"{spec.name} has shape {shape}. Give one for all, or a shape that broadcasts to the pixels' {pixel_shape}."
        )
    return np.broadcast_shapes(pixel_shape, input_pixels)


def _strip_out_units(out: object) -> object:
    if isinstance(out, Mapping):
        return {name: strip_units(array) for name, array in out.items()}
    return strip_units(out)


@lru_cache(64)
def _get_result_specs(
    bound: BoundOperation, pixel_shape: Axes, input_dtype: np.dtype
) -> dict[str, tuple[Axes, np.dtype]]:
    """Return the shape and the dtype of each result, by name."""
    dtype = working_dtype([input_dtype])
    return {
        output.name: (pixel_shape + spec.shape, resolve_dtype(spec, dtype))
        for output, spec in zip(bound.outputs, bound.results, strict=True)
    }
