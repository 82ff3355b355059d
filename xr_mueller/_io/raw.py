"""Keep beside a decoded variable its twin as it is stored, since decoding rounds large integers and times.

A twin has the axes of its variable in the same order, and for text perhaps one more, along the characters.
"""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import xarray as xr

from xr_mueller._core.coding import MEANING
from xr_mueller._errors import MuellerError

TWIN = "xr_mueller_stored"  # the key in a variable's encoding


def twin_of(variable: xr.Variable) -> xr.Variable | None:
    """The twin, with the names that the variable's dimensions have now."""
    twin = variable.encoding.get(TWIN)
    if twin is None:
        return None
    twin = twin.copy(deep=False)
    twin.dims = (*variable.dims, *twin.dims[variable.ndim :])
    return twin


def alike(variables: Sequence[xr.Variable]) -> list[xr.Variable]:
    """The twins of these variables if a stored number means the same in all of them, else none."""
    twins = [twin for variable in variables if (twin := twin_of(variable)) is not None]
    forms = {
        repr([twin.dtype.str[1:], twin.shape[variables[0].ndim :]])
        + repr([np.asarray(twin.attrs.get(key)).tolist() for key in MEANING])
        for twin in twins
    }
    # The bounds of times say nothing themselves, and have the epoch of those.
    epochs = {repr([variable.encoding.get(key) for key in ("units", "calendar")]) for variable in variables}
    return twins if len(twins) == len(variables) and len(forms) == len(epochs) == 1 else []


def join(joined: xr.Variable, name: Hashable, parts: Sequence[xr.Dataset], dim: Hashable) -> None:
    """Give a variable that was joined along `dim` the twins of its parts, if they can be joined too."""
    variables = [part.variables[name] for part in parts]
    joined.encoding = {key: value for key, value in joined.encoding.items() if key != TWIN}
    twins = alike(variables)
    if twins and dim in joined.dims:
        text = dict(list(twins[0].sizes.items())[variables[0].ndim :])
        pieces = [
            twin.set_dims({d: part.sizes.get(d, 1) for d in joined.dims} | text)
            for twin, part in zip(twins, parts, strict=True)
        ]
        joined.encoding[TWIN] = xr.Variable.concat(pieces, dim)
    elif twins:
        joined.encoding[TWIN] = twins[0]
    else:
        refuse_rounding(joined, name, map(twin_of, variables))


def sliced(ds: xr.Dataset, dim: Hashable, span: slice | np.ndarray) -> xr.Dataset:
    """A part along a dimension, with that part of each twin."""
    if isinstance(span, slice) and span.indices(ds.sizes[dim]) == (0, ds.sizes[dim], 1):
        return ds
    ds = ds.isel({dim: span})
    for variable in ds.variables.values():
        if dim in variable.dims and (twin := twin_of(variable)) is not None:
            variable.encoding = variable.encoding | {TWIN: twin.isel({dim: span})}
    return ds


def refuse_rounding(decoded: xr.Variable, name: Hashable, stored: Iterable[xr.Variable | None]) -> None:
    """For a variable that is written decoded. A lazy one is changed, to refuse when it is computed."""
    if decoded.dtype.kind == "f" and any(map(_is_wide, stored)):
        if decoded.chunks is None:
            _unrounded(decoded.values, name)
        else:
            decoded.data = decoded.data.map_blocks(_unrounded, name, dtype=decoded.dtype)


def _is_wide(twin: xr.Variable | None) -> bool:
    return twin is not None and twin.dtype.str[1:] in ("i8", "u8") and "scale_factor" not in twin.attrs


def _unrounded(values: np.ndarray, name: Hashable) -> np.ndarray:
    if np.any(np.abs(values) >= 2**53):
        raise MuellerError(
            f"Cannot join {name!r} without rounding its integers, since the files store it in different ways. "
            "Give it the same type and _FillValue in all, or process them one by one."
        )
    return values
