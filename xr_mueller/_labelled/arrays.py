"""Plain numpy input: checking it, and `out=`."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from xr_mueller._errors import MuellerError, listing
from xr_mueller._kernels.results import result_dtype, working_dtype
from xr_mueller._kernels.runner import run
from xr_mueller._kernels.table import SAME_LAYOUT, Kernel
from xr_mueller._labelled.find import check_real
from xr_mueller._labelled.tolerance import checked

Out = np.ndarray | Mapping[str, np.ndarray] | None
_PLAIN = (np.ndarray, np.memmap)


def as_array(obj: Any) -> np.ndarray:
    """Masked values become NaN, so that what lies under a mask is never judged."""
    if type(obj) is np.ndarray:
        return obj
    if isinstance(obj, np.ma.MaskedArray) and obj.dtype.kind in "iufc":
        return np.ma.filled(obj if obj.dtype.kind in "fc" else obj.astype(float), np.nan)
    if hasattr(obj, "__dask_graph__"):
        raise MuellerError(
            'A bare dask array would be loaded whole. Keep it lazy: xr.DataArray(a, dims=("y", "x", "row", "col")).'
        )
    if isinstance(obj, str) or hasattr(obj, "__fspath__"):
        raise MuellerError(
            f"{str(obj)!r:.200} is a path, not data. Open it first: xr_mueller.open_mueller(path)."
        )
    try:
        return np.asarray(obj)
    except ValueError as error:
        raise MuellerError(
            f"The input is no array: {error} Give matrices that all have one shape."
        ) from error


def as_matrices(obj: Any, var: object = None, dims: object = None) -> np.ndarray:
    array = as_array(obj)
    if var is not None or dims is not None:
        raise MuellerError(
            "A numpy array has no names for var or dims. Put the matrix axes last with np.moveaxis."
        )
    if array.shape[-2:] != (4, 4):
        raise MuellerError(
            f"A Mueller matrix is 4 × 4, but the array has shape {array.shape}. Give the shape (..., 4, 4), with "
            "np.moveaxis or reshape if need be; from_jones and from_coherency take 2 × 2 and 3 × 3."
        )
    check_real(array.dtype, "the array")
    return array


def apply_to_array(kernel: Kernel, matrices: np.ndarray, tol: Any, out: Out) -> Any:
    """One array, or a dict of them if the kernel has several results."""
    shape = matrices.shape[:-2]
    if kernel.tolerant and not isinstance(tol := checked(tol), float):
        shape = _joint_shape(shape, tol.shape, kernel.results[0] is SAME_LAYOUT)
    results = run(
        kernel, [matrices], tol, None if out is None else _checked_out(kernel, out, shape, matrices.dtype)
    )
    if not shape and out is None:
        results = [result[()] for result in results]
    return (
        results[0] if len(results) == 1 else {r.name: a for r, a in zip(kernel.results, results, strict=True)}
    )


def _joint_shape(pixels: tuple[int, ...], tol: tuple[int, ...], fixed: bool) -> tuple[int, ...]:
    fits = all(
        a == b or b == 1 or (a == 1 and not fixed) for a, b in zip(pixels[::-1], tol[::-1], strict=False)
    )
    if not fits or (fixed and len(tol) > len(pixels)):
        raise MuellerError(
            f"tol has shape {tol}. Give a number, or a shape that broadcasts to the pixels' {pixels}."
        )
    return np.broadcast_shapes(pixels, tol)


def _checked_out(
    kernel: Kernel, out: Any, shape: tuple[int, ...], dtype: np.dtype
) -> list[np.ndarray | None]:
    forms = _forms(kernel, shape, dtype)
    if len(forms) == 1:
        out = dict.fromkeys(forms, out)
    elif not (isinstance(out, Mapping) and out.keys() <= forms.keys()):
        raise MuellerError(
            f"out must be a dict of arrays with keys among {listing(forms)}. Pass what an earlier call returned."
        )
    for name, array in out.items():
        if not (
            type(array) in _PLAIN and (array.shape, array.dtype) == forms[name] and array.flags.writeable
        ):
            raise MuellerError(
                f"out cannot take {name!r}, which needs a writeable numpy array of shape {forms[name][0]} and "
                f"dtype {forms[name][1]}. Pass what an earlier call returned."
            )
    return list(map(out.get, forms))


@lru_cache(64)
def _forms(kernel: Kernel, shape: tuple[int, ...], dtype: np.dtype) -> dict[str, tuple[Any, np.dtype]]:
    """The shape and dtype of each result."""
    return {r.name: (shape + (4,) * r.rank, result_dtype(r, working_dtype([dtype]))) for r in kernel.results}
