"""The kinds of array that a variable may hold: those that we run, pint's around them, and those that we refuse."""

import hashlib
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, format_names

_FEW = 2**12  # values that are not worth a look before they are read
_HOST_MEMORY = (1, 3, 11)  # among DLPack's devices


def _nothing_of(variable: xr.Variable) -> Any:
    """An empty array of the kind that it holds. Nothing is read for it."""
    return variable[(slice(0),) * variable.ndim].data


def held(variable: xr.Variable, *, unread: bool = False) -> Any:
    """Its array; or an empty one of that kind, where it may be a file's that is large or to stay `unread`."""
    if (unread or variable.encoding) and variable.size > _FEW:
        return _nothing_of(variable)
    return variable.data


def is_in_memory(variable: xr.Variable) -> bool:
    """Two slices of a numpy array are views of one. Those of a file are not."""
    first, second = (getattr(strip_units(_nothing_of(variable)), "base", None) for _ in range(2))
    return first is second is not None


def is_chunked(array: Any) -> bool:
    """Whether an array is computed on demand: dask's, or cubed's."""
    return type(array) is not np.ndarray and hasattr(array, "numblocks")


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def as_dask(array: Any) -> Any:
    """In its own chunks, or else in one."""
    import dask.array as da

    if isinstance(array, da.Array):
        return array
    return da.from_array(array, array.chunks if is_chunked(array) else -1)


def get_array_library(array: Any) -> str:
    return type(array).__module__.partition(".")[0]


def get_pint_units(array: Any) -> Any:
    """Those of a pint Quantity, and None for any other array."""
    return array.units if "pint" in sys.modules and isinstance(array, sys.modules["pint"].Quantity) else None


def strip_units(array: Any) -> Any:
    return array if get_pint_units(array) is None else array.magnitude


def with_units(array: Any, units: Any) -> Any:
    return array if units is None else type(1 * units)(array, units)


def common_units(of_elements: Sequence[Any]) -> Any:
    """The pint units of a matrix, from those of its variables."""
    if not (stated := [units for units in of_elements if units is not None]):
        return None
    if len(found := {stated[0] ** 0 if units is None else units for units in of_elements}) > 1:
        raise MuellerError(
            f"The elements of the matrix are in {format_names(sorted(str(units) for units in found))}. "
            "Convert them to one unit with .pint.to; if all but m00 are divided by it, multiply them by m00."
        )
    return stated[0]


def require_unscaled(units: Any, reason: str) -> None:
    if units is not None and units.dimensionless and (1 * units).m_as("") != 1:
        raise MuellerError(f'The matrix is in {units}, and {reason}. Convert it: .pint.to("dimensionless").')


def as_number(array: Any, name: str) -> Any:
    """A Quantity that is a ratio, such as 1 %, without its units."""
    if (units := get_pint_units(array)) is None:
        return array
    if not units.dimensionless:
        raise MuellerError(f"{name} is in {units}, but it is relative to m00. Divide it by m00.")
    return array.m_as("")


def masked_to_nan(array: Any) -> np.ndarray:
    """Masked values become NaN, so that what lies under a mask is never used."""
    if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "iufc":
        return np.ma.filled(array if array.dtype.kind in "fc" else array.astype(float), np.nan)
    return np.asarray(array)


def indexable(labels: Any) -> np.ndarray:
    """The same values in a dtype that a pandas Index can hold: in this machine's byte order, and no float16."""
    labels = np.asarray(labels)
    if labels.dtype.kind == "f" and labels.dtype.itemsize not in (4, 8):
        return labels.astype(np.float32 if labels.dtype.itemsize < 4 else np.float64)
    if labels.dtype.kind == "T":
        return labels.astype(object)
    return labels if labels.dtype.isnative else labels.astype(labels.dtype.newbyteorder("="))


def get_values(variable: xr.Variable) -> np.ndarray:
    """As `variable.values`, which warns where it drops units."""
    return np.asarray(strip_units(variable.data))


def fingerprint(value: Any) -> bytes:
    """A digest of a number, or of a DataArray in memory with its labels."""
    if not isinstance(value, xr.DataArray):
        return hashlib.sha256(repr(value).encode()).digest()
    labels = [
        (name, get_values(coord).tolist()) for name, coord in value.coords.variables.items() if coord.ndim < 2
    ]
    digest = hashlib.sha256(repr((dict(value.sizes), labels, get_pint_units(value.data))).encode())
    digest.update(np.ascontiguousarray(get_values(value.variable), "float64").data)
    return digest.digest()


def unwrapped(variable: xr.Variable, where: str, *, unread: bool = False) -> tuple[xr.Variable, Any, Any]:
    """The variable without pint, what `held` gives for that, and its units, if it had any."""
    if type(array := held(variable, unread=unread)) is np.ndarray:
        return variable, array, None
    if (units := get_pint_units(array)) is not None:
        variable = variable.copy(deep=False, data=(array := variable.data.magnitude))
    check_runnable(array, where)
    return variable, array, units


def dequantify(ds: xr.Dataset) -> xr.Dataset:
    """With pint's units as attributes. A variable that we cannot run is refused."""
    changed = {}
    for name, variable in ds.variables.items():
        if isinstance(variable.dtype, np.dtype):
            new, _, units = unwrapped(variable.to_base_variable(), repr(name), unread=True)
            if units is not None:
                changed[name] = xr.Variable(new.dims, new.data, new.attrs | {"units": f"{units:~D}" or "1"})
    coords = {name: changed.pop(name) for name in ds.coords if name in changed}
    return ds.drop_vars(coords).assign_coords(coords).assign(changed) if coords or changed else ds


def check_runnable(array: Any, where: str, *, bare: bool = False) -> None:
    """The kernels read dense arrays in the main memory. Making one of another kind is for the user to decide."""
    densify, fetch = ("a.todense()", "a.get(), or a.cpu()") if bare else ("da.as_numpy()",) * 2
    if is_dask(array) and is_chunked(array):
        if any(map(math.isnan, array.shape)):
            raise MuellerError(
                f"The chunks of {where} are of unknown size. Call compute_chunk_sizes() on the dask array first."
            )
        from dask.array.utils import meta_from_array

        array = meta_from_array(array)
        densify, fetch = (
            f"da.copy(data=da.data.map_blocks(lambda b: b.{how}()))" for how in ("todense", "get")
        )
    if hasattr(array, "todense"):
        raise MuellerError(
            f"The values of {where} are in a sparse array. If there is room, make them dense: {densify}."
        )
    if _is_on_a_gpu(array):
        raise MuellerError(f"The values of {where} are on a GPU. Copy them to the main memory: {fetch}.")


def _is_on_a_gpu(array: Any) -> bool:
    try:
        return array.__dlpack_device__()[0] not in _HOST_MEMORY
    except (AttributeError, BufferError):  # the latter for an array that is spread over several devices
        return hasattr(array, "__cuda_array_interface__")
