"""A decoded Dataset, together with the raw variables from which it was decoded.

Decoding rounds large integers and times. So the pipeline tests the decoded matrices, and copies all other
variables to the target in their raw form.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xr_mueller._core.coding import VALUE_ATTRS, RawVariable
from xr_mueller._core.order import Dims, Sizes
from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._io.lazy import chunk_dataset, get_chunk_shape, to_dask_array

_MAX_EXACT_INTEGER = 2**53  # in float64


class FileExtent(NamedTuple):
    """The share of one file in a cube that was joined from several."""

    file_index: int  # in the list of paths that was opened
    length: int  # along the dimension of the join


@dataclass(frozen=True)
class SourceData:
    """An opened source."""

    # The decoded variables. Closing this Dataset closes the files.
    ds: xr.Dataset
    # The raw form of the variables that are unchanged from a store. A raw variable has the dimensions of the
    # decoded one in the same order. Raw text may have one more at the end, along its characters.
    raw: Mapping[Hashable, RawVariable] = field(default_factory=dict)
    # Whether it is a Zarr or NetCDF store, which keeps its own layout and all its variables.
    is_store: bool = False
    # Whether the options `var` and `dims` have yet to be applied, to choose the matrix.
    needs_layout: bool = False
    # For files that were joined along the append dimension: their extents, in the order of the join.
    extents: Sequence[FileExtent] = ()

    def drop_raw_except(self, names: Iterable[Hashable]) -> Self:
        """Return a copy that has the raw form of these variables only."""
        return replace(self, raw={name: self.raw[name] for name in names if name in self.raw})

    def rename(self, new_names: Mapping[Hashable, Hashable]) -> Self:
        """Rename variables and dimensions, in both forms."""
        raw = {}
        for name, old in self.raw.items():
            variable = old.variable.copy(deep=False)
            variable.dims = tuple(new_names.get(dim, dim) for dim in variable.dims)
            raw[new_names.get(name, name)] = replace(old, variable=variable)
        return replace(self, ds=self.ds.rename(new_names), raw=raw)

    def isel(self, dim: Hashable, indexer: int | slice | np.ndarray) -> Self:
        """Select positions along one dimension, in both forms."""
        size = self.ds.sizes[dim]
        if isinstance(indexer, slice) and indexer.indices(size) == (0, size, 1):
            return self
        raw = {
            name: replace(old, variable=old.variable.isel({dim: indexer}, missing_dims="ignore"))
            for name, old in self.raw.items()
        }
        return replace(self, ds=self.ds.isel({dim: indexer}), raw=raw)

    def chunk(
        self,
        chunks: Mapping[Hashable, int],
        file: str,
        *,
        include_coords: bool = True,
        merge_first: Dims = (),
        bins: Sizes | None = None,
    ) -> Self:
        """Hand the variables to dask, as `chunk_dataset` does. Both forms get the same chunks.

        `file` is the name by which errors refer to the source.
        """
        origin = f" of {quote_path(file)}"
        ds = chunk_dataset(
            self.ds, chunks, origin, include_coords=include_coords, merge_first=merge_first, bins=bins
        )
        raw = dict(self.raw)
        for name, old in self.raw.items():
            decoded = ds.variables[name]
            if decoded.chunks is not None and old.variable.chunks is None:
                array = to_dask_array(old.variable, get_chunk_shape(decoded), f"{name!r}{origin}")
                raw[name] = replace(old, variable=old.variable.copy(deep=False, data=array))
        return replace(self, ds=ds, raw=raw)


def get_compatible_raw(parts: Sequence[SourceData], name: Hashable) -> list[RawVariable]:
    """Return the raw form of a variable in each part, if a stored number means the same in all of them.

    Otherwise, return an empty list.
    """
    if not all(name in part.raw for part in parts):
        return []
    codings = {_describe_coding(part.raw[name].variable, part.ds.variables[name]) for part in parts}
    return [part.raw[name] for part in parts] if len(codings) == 1 else []


def _describe_coding(raw: xr.Variable, decoded: xr.Variable) -> str:
    """Return text that is equal for two variables if their stored numbers have the same meaning."""
    dtype = raw.dtype.str[1:]  # without the byte order
    text_length = raw.shape[decoded.ndim :]
    attrs = [np.asarray(raw.attrs.get(key)).tolist() for key in VALUE_ATTRS]
    # The bounds of a time coordinate have no attributes. xarray puts the epoch into their encoding.
    epoch = [decoded.encoding.get(key) for key in ("units", "calendar")]
    return repr([dtype, text_length, attrs, epoch])


def guard_against_rounding(decoded: xr.Variable, name: Hashable, raw: Iterable[xr.Variable]) -> None:
    """Raise if a variable has to be written in decoded form, and decoding has rounded its 64-bit integers.

    A lazy variable is changed in place, so that it raises when it is computed.
    """
    if decoded.dtype.kind != "f" or not any(map(_holds_64_bit_integers, raw)):
        return
    if decoded.chunks is None:
        _check_exact(decoded.values, name)
    else:
        decoded.data = decoded.data.map_blocks(_check_exact, name, dtype=decoded.dtype)


def _holds_64_bit_integers(raw: xr.Variable) -> bool:
    return raw.dtype.str[1:] in ("i8", "u8") and "scale_factor" not in raw.attrs


def _check_exact(values: np.ndarray, name: Hashable) -> np.ndarray:
    if np.any(np.abs(values) >= _MAX_EXACT_INTEGER):
        raise MuellerError(
            f"Cannot join {name!r} without rounding its integers, since the files store it in different ways. "
            "Give it the same type and _FillValue in all, or process them one by one."
        )
    return values
