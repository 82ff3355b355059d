"""Plain numpy input: checking it, and `out=`."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import (
    check_runnable,
    get_array_library,
    get_pint_units,
    is_chunked,
    is_dask,
    masked_to_nan,
    strip_units,
    with_units,
)
from xr_mueller._core.layout import check_real
from xr_mueller._core.operation import MATRIX, MUELLER, BoundOperation, Input, Operation
from xr_mueller._engine.kernel import Axes, dtype_of, working_dtype
from xr_mueller._engine.runner import run
from xr_mueller._errors import MuellerError, format_names

_PLAIN = (np.ndarray, np.memmap)


def _as_array(obj: Any) -> np.ndarray:
    if type(obj) is np.ndarray:
        return obj
    if is_dask(obj := strip_units(obj)) or is_chunked(obj):
        raise MuellerError(
            f"A bare {get_array_library(obj)} array would be loaded whole. "
            'Keep it lazy: xr.DataArray(a, dims=("y", "x", "row", "col")).'
        )
    check_runnable(obj, "the array", bare=True)
    if isinstance(obj, str) or hasattr(obj, "__fspath__"):
        raise MuellerError(
            f"{str(obj)!r:.200} is a path, not data. Open it first: xr_mueller.open_mueller(path)."
        )
    try:
        return masked_to_nan(obj)
    except ValueError as error:
        raise MuellerError(f"The input is no array: {error} Give matrices of one shape.") from error


def without_names(obj: Any, var: object, dims: object) -> np.ndarray:
    array = _as_array(obj)
    if var is not None or dims is not None:
        raise MuellerError(
            "A numpy array has no names for var or dims. Put the matrix last with np.moveaxis."
        )
    return array


def as_matrices(obj: Any, var: object = None, dims: object = None) -> np.ndarray:
    array = without_names(obj, var, dims)
    if array.shape[-2:] != (4, 4):
        raise MuellerError(
            f"A Mueller matrix is 4 × 4, but the array has shape {array.shape}. Give the shape (..., 4, 4), with "
            "np.moveaxis or reshape if need be; from_jones and from_coherency take 2 × 2 and 3 × 3."
        )
    check_real(array.dtype, "the array")
    return array


def labelled_array(obj: Any, var: object = None, dims: object = None) -> xr.DataArray:
    """In our layout, with the dimensions dim_0, dim_1 and so on."""
    matrices = as_matrices(obj, var, dims)
    names = [*(f"dim_{k}" for k in range(matrices.ndim - 2)), "row", "col"]
    return xr.DataArray(matrices, dims=names, name=MUELLER.name)


def check_numbers(op: Operation, dtype: np.dtype) -> None:
    kinds, cure = ("iufc", "complex") if op.inputs[0].dtype == "complex" else ("iuf", "float")
    if dtype.kind not in kinds:
        raise MuellerError(f"{op.name} takes numbers, not {dtype} values. Convert with .astype({cure}).")


def core_of(wanted: Input, value: Any) -> Axes:
    """The shape of the last axes, if it is one that the input may have."""
    if not wanted.rank:
        return ()
    if not wanted.fits(core := np.shape(value)[-wanted.rank :]):
        raise MuellerError(
            f"{wanted.name} has shape {np.shape(value)}. Give {wanted.spans()} in its last axes, with np.moveaxis."
        )
    return core


def apply_to_array(
    op: Operation, obj: Any, others: Sequence[Any], var: Any, dims: Any, out: Any, options: Mapping[str, Any]
) -> Any:
    """One array, or a dict of them if the operation has several outputs."""
    if op.inputs[0] is MATRIX:
        array = as_matrices(obj, var, dims)
        core = array.shape[-2:]
    else:
        check_numbers(op, (array := without_names(obj, var, dims)).dtype)
        core = core_of(op.inputs[0], array)
    job = op.job((core, *map(core_of, op.inputs[1:], others)), options)
    shape, values = array.shape[: array.ndim - len(core)], []
    for k, value in enumerate(others, 1):
        values.append(value := op.inputs[k].check(value))
        if type(value) is not float:
            shape = _joint_shape(shape, op.inputs[k], value.shape, job.rewrites)
    if (units := None if array is obj else get_pint_units(obj)) is not None:
        job.check_units(units)
        out = (
            {name: strip_units(each) for name, each in out.items()}
            if isinstance(out, Mapping)
            else strip_units(out)
        )
    if out is not None:
        forms = _forms(job, shape, array.dtype)
        out = checked_out(forms, out, lone=len(forms) == 1)
    results = run(job, [array], values, out)
    if not shape and out is None:
        results = [result[()] for result in results]
    if units is not None:
        results = [with_units(a, o.pint_units(units)) for o, a in zip(job.outputs, results, strict=True)]
    return results[0] if len(results) == 1 else {o.name: a for o, a in zip(job.outputs, results, strict=True)}


def _joint_shape(pixels: Axes, wanted: Input, shape: Axes, fixed: bool) -> Axes:
    own = shape[: len(shape) - wanted.rank]
    fits = all(b in (a, 1) or (a == 1 and not fixed) for a, b in zip(pixels[::-1], own[::-1], strict=False))
    if not fits or (fixed and len(own) > len(pixels)):
        raise MuellerError(
            f"{wanted.name} has shape {shape}. Give one for all, or a shape that broadcasts to the pixels' {pixels}."
        )
    return np.broadcast_shapes(pixels, own)


def checked_out(
    forms: Mapping[str, tuple[Axes, np.dtype]], out: Any, *, lone: bool
) -> list[np.ndarray | None]:
    """What `out` has for each result of these shapes and dtypes. A `lone` result may come without a dict."""
    if lone:
        out = dict.fromkeys(forms, out)
    elif not (isinstance(out, Mapping) and out.keys() <= forms.keys()):
        raise MuellerError(
            f"out must be a dict of arrays with keys among {format_names(forms)}. Pass what an earlier call returned."
        )
    for name, array in out.items():
        check_out(name, array, *forms[name])
    return list(map(out.get, forms))


def check_out(name: str, array: Any, shape: Axes, dtype: np.dtype) -> None:
    if type(array) not in _PLAIN or (array.shape, array.dtype) != (shape, dtype) or not array.flags.writeable:
        raise MuellerError(
            f"out cannot take {name!r}, which needs a writeable numpy array of shape {shape} and "
            f"dtype {dtype}. Pass what an earlier call returned."
        )


@lru_cache(64)
def _forms(job: BoundOperation, shape: Axes, dtype: np.dtype) -> dict[str, tuple[Axes, np.dtype]]:
    """The shape and dtype of each result."""
    forms = zip(job.outputs, job.results, strict=True)
    return {o.name: (shape + form.shape, dtype_of(form, working_dtype([dtype]))) for o, form in forms}
