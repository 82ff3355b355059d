"""Handle the types of array that an xarray variable may hold.

We compute on numpy arrays and on chunked arrays (dask, dask-array, cubed). A pint Quantity may wrap either: its
units are removed before the computation and attached to the result. Sparse arrays and arrays on a GPU are refused.
"""

from __future__ import annotations

import hashlib
import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._compat.dask import get_empty_chunk
from xr_mueller._errors import MuellerError, format_names

if TYPE_CHECKING:
    from pint import Quantity, Unit

# A variable with at most this many values is simply read. Avoiding the read would take longer.
_MAX_VALUES_READ_AT_ONCE = 2**12
# DLPack's device types for the main memory: CPU, and the memory that CUDA and ROCm pin.
_DLPACK_HOST_DEVICES = (1, 3, 11)


def is_chunked(array: object) -> bool:
    """Return whether an array is computed on demand, as those of dask and cubed are."""
    return type(array) is not np.ndarray and hasattr(array, "numblocks")


def is_dask(array: object) -> bool:
    return hasattr(array, "__dask_graph__")


def is_in_memory(variable: xr.Variable) -> bool:
    """Return whether a variable holds a numpy array, and not a lazy view of a file. Nothing is read.

    Two slices of a numpy array are views of the same base array. Two slices of a file are not.
    """
    first_base = getattr(strip_units(_get_empty_slice(variable)), "base", None)
    second_base = getattr(strip_units(_get_empty_slice(variable)), "base", None)
    return first_base is not None and first_base is second_base


def get_array_library(array: object) -> str:
    """Return the name of the package that defines the type of an array, such as "dask"."""
    return type(array).__module__.partition(".")[0]


def masked_to_nan(array: object) -> np.ndarray:
    """Return a numpy array with NaN for masked values, so that the values under a mask are never used."""
    if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "iufc":
        return np.ma.filled(array if array.dtype.kind in "fc" else array.astype(float), np.nan)
    return np.asarray(array)


def as_indexable(labels: ArrayLike) -> np.ndarray:
    """Return the labels in a dtype that a pandas Index can hold.

    pandas needs the native byte order, and takes no float16, no long double and no numpy StringDType.
    """
    labels = np.asarray(labels)
    if labels.dtype.kind == "f" and labels.dtype.itemsize not in (4, 8):
        return labels.astype(np.float32 if labels.dtype.itemsize < 4 else np.float64)
    if labels.dtype.kind == "T":
        return labels.astype(object)
    return labels if labels.dtype.isnative else labels.astype(labels.dtype.newbyteorder("="))


def get_values(variable: xr.Variable) -> np.ndarray:
    """Return `variable.values`, without the warning that pint gives when it drops the units."""
    return np.asarray(strip_units(variable.data))


def hash_number_or_array(value: object) -> bytes:
    """Return the SHA-256 digest of a number, or of a DataArray in memory with its labels and units."""
    if not isinstance(value, xr.DataArray):
        return hashlib.sha256(repr(value).encode()).digest()
    labels = [
        (name, get_values(coord).tolist()) for name, coord in value.coords.variables.items() if coord.ndim < 2
    ]
    digest = hashlib.sha256(repr((dict(value.sizes), labels, get_pint_units(value.data))).encode())
    digest.update(np.ascontiguousarray(get_values(value.variable), "float64").data)
    return digest.digest()


def _is_quantity(array: object) -> TypeGuard[Quantity]:
    # There can be no Quantity unless the user has imported pint, so we never import it.
    return "pint" in sys.modules and isinstance(array, sys.modules["pint"].Quantity)


def get_pint_units(array: object) -> Any:
    """Return the units of a pint Quantity, or None for any other object."""
    return array.units if _is_quantity(array) else None


def strip_units(array: object) -> Any:
    """Return the magnitude of a pint Quantity. Return any other object as it is."""
    return array.magnitude if _is_quantity(array) else array


def attach_units(array: object, units: Any) -> Any:
    """Return a pint Quantity with these pint units, or the array itself if `units` is None."""
    if units is None:
        return array
    quantity_class = type(1 * units)  # each unit registry has a class of its own
    return quantity_class(array, units)


def as_plain_ratio(array: object, name: str) -> Any:
    """Convert a dimensionless Quantity to plain numbers, so that 1 % becomes 0.01.

    Return any object without pint units as it is. `name` is the name of the argument, for the error.
    """
    if not _is_quantity(array):
        return array
    if not array.units.dimensionless:
        raise MuellerError(f"{name} is in {array.units}, but it is relative to m00. Divide it by m00.")
    return array.m_as("")


def get_common_units(element_units: Sequence[Unit | None]) -> Any:
    """Return the pint units that all variables of a matrix share, or None if no variable has any.

    A variable without units counts as dimensionless. Raise if the units differ.
    """
    stated = [units for units in element_units if units is not None]
    if not stated:
        return None
    distinct = {stated[0] ** 0 if units is None else units for units in element_units}
    if len(distinct) > 1:
        raise MuellerError(
            f"The elements of the matrix are in {format_names(sorted(str(units) for units in distinct))}. "
            "Convert them to one unit with .pint.to; if all but m00 are divided by it, multiply them by m00."
        )
    return stated[0]


def check_unscaled(units: Unit | None, reason: str) -> None:
    """Raise if the units are a scaled ratio, such as percent. `reason` says why the scale matters."""
    if units is not None and units.dimensionless and (1 * units).m_as("") != 1:
        raise MuellerError(f'The matrix is in {units}, and {reason}. Convert it: .pint.to("dimensionless").')


def dequantify(ds: xr.Dataset) -> xr.Dataset:
    """Move pint's units into the `units` attributes. Raise if a variable holds an array that we cannot run.

    Return `ds` itself if it has no pint units.
    """
    changed = {}
    for name, variable in ds.variables.items():
        if not isinstance(variable.dtype, np.dtype):  # an extension array of pandas
            continue
        plain, _, units = unwrap_variable(variable.to_base_variable(), repr(name), avoid_reading=True)
        if units is not None:
            attrs = plain.attrs | {"units": f"{units:~D}" or "1"}
            changed[name] = xr.Variable(plain.dims, plain.data, attrs)
    if not changed:
        return ds
    coords = {name: changed[name] for name in ds.coords if name in changed}
    data_vars = {name: variable for name, variable in changed.items() if name not in coords}
    return ds.drop_vars(coords).assign_coords(coords).assign(data_vars)


def unwrap_variable(
    variable: xr.Variable, where: str, *, avoid_reading: bool = False
) -> tuple[xr.Variable, Any, Any]:
    """Return the variable without pint, an array that shows the type of its data, and its pint units or None.

    Raise if we cannot run that type of array. `where` names the variable in the error.

    A large variable that may still be in a file is not read: the returned array is then empty. An encoding is the
    sign of a file. With `avoid_reading`, a variable without an encoding is treated in the same way.
    """
    may_be_in_file = (avoid_reading or variable.encoding) and variable.size > _MAX_VALUES_READ_AT_ONCE
    must_not_read = may_be_in_file and variable.chunks is None  # the data of a chunked variable stays lazy
    array = _get_empty_slice(variable) if must_not_read else variable.data
    if type(array) is np.ndarray:
        return variable, array, None
    units = get_pint_units(array)
    if units is not None:
        array = variable.data.magnitude
        variable = variable.copy(deep=False, data=array)
    check_runnable(array, where)
    return variable, array, units


def _get_empty_slice(variable: xr.Variable) -> Any:
    """Return an empty array of the type that the variable holds. Nothing is read."""
    return variable[(slice(0),) * variable.ndim].data


def check_runnable(array: Any, where: str, *, is_bare: bool = False) -> None:
    """Raise unless the kernels can read an array: it, or each of its chunks, must be dense and in the main memory.

    We do not convert other arrays, because that may need much memory and is for the user to decide. `where` names
    the array in the error. `is_bare` says that the user gave the array itself, and not an xarray object.
    """
    if is_dask(array) and is_chunked(array):
        if any(map(math.isnan, array.shape)):
            raise MuellerError(
                f"The chunks of {where} are of unknown size. Call compute_chunk_sizes() on the dask array first."
            )
        array = get_empty_chunk(array)
        sparse_hint = "da.copy(data=da.data.map_blocks(lambda b: b.todense()))"
        gpu_hint = "da.copy(data=da.data.map_blocks(lambda b: b.get()))"
    elif is_bare:
        sparse_hint = "a.todense()"
        gpu_hint = "a.get(), or a.cpu()"
    else:
        sparse_hint = gpu_hint = "da.as_numpy()"

    if hasattr(array, "todense"):
        raise MuellerError(
            f"The values of {where} are in a sparse array. If they fit in memory, make them dense: {sparse_hint}."
        )
    if _is_on_gpu(array):
        raise MuellerError(f"The values of {where} are on a GPU. Copy them to the main memory: {gpu_hint}.")


def _is_on_gpu(array: Any) -> bool:
    try:
        return array.__dlpack_device__()[0] not in _DLPACK_HOST_DEVICES
    except (AttributeError, BufferError):  # BufferError: the array is spread over several devices
        return hasattr(array, "__cuda_array_interface__")
