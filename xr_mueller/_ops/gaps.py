"""Say why the decomposition of partial matrices is empty."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import apply
from xr_mueller._core.duck_arrays import is_chunked, strip_units
from xr_mueller._core.names import ELEMENT_NAMES, MISSING_ELEMENTS_ATTR
from xr_mueller._core.operation import Operation
from xr_mueller._errors import warn
from xr_mueller._ops.conversions import to_matrix


def decompose(op: Operation, obj: Any, *others: object, var: Any, dims: Any, **options: object) -> Any:
    """Apply an operation that needs all sixteen elements. Warn if some were not measured.

    Of lazy matrices, only the attribute that names those elements can tell that.
    """
    result = apply(op, obj, *others, var=var, dims=dims, **options)
    missing = str(getattr(obj, "attrs", {}).get(MISSING_ELEMENTS_ATTR, "")).split()
    if not missing and _is_all_nan(next(iter(result.values())) if isinstance(result, Mapping) else result):
        matrices = to_matrix(obj, var=var, dims=dims)
        missing = list_unmeasured(
            np.asarray(strip_units(matrices.data if isinstance(matrices, xr.DataArray) else matrices))
        )
    if missing:
        warn_of_unmeasured(op.name, missing)
    return result


def _is_all_nan(result: Any) -> bool:
    """Return True for an array in memory that has only NaN. The first value usually decides."""
    values = strip_units(result.data if isinstance(result, xr.DataArray) else result)
    if is_chunked(values) or not np.size(values):
        return False
    values = np.asarray(values)
    return bool(values.flat[0] != values.flat[0] and np.isnan(values).all())


def list_unmeasured(matrices: np.ndarray) -> list[str]:
    """Return the names of the elements that are finite in no matrix. Return none if that is all, or all but m00."""
    is_present = np.isfinite(matrices).reshape(-1, 16).any(axis=0)
    if not is_present[1:].any():
        return []
    return [name for name, present in zip(ELEMENT_NAMES, is_present, strict=True) if not present]


def warn_of_unmeasured(operation_name: str, elements: list[str]) -> None:
    warn(
        f"{operation_name} needs all sixteen elements, and {', '.join(elements)} were not measured. So its results "
        "are NaN. For a pure sample, fill them in first with complete(), or --complete."
    )
