"""What the readers of binary formats share: lazy arrays on disk, and checks of their sizes.

These arrays hold a path and no open file, so they can be pickled and sent to any worker.
"""

import io
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import LazyReadable, SliceKey, as_lazy_array, key_to_ranges
from xr_mueller._core.coding import Calibration, RawVariable, Storage
from xr_mueller._core.matrix_dims import UnnamedDim
from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import FsPath

_CHEAP_READ_BYTES = 2**20  # reading this much costs no more than skipping it
_MAX_COMPRESSION_RATIO = 100_000  # no codec shrinks a measurement that much
_ALWAYS_PLAUSIBLE_BYTES = 2**28  # compressed data of any size may unpack to this much


@dataclass(frozen=True)
class ContiguousArray:
    """A lazy array of uncompressed numbers that lie in one stretch of a file, in C order."""

    path: FsPath
    # The position of the first number in the file, in bytes.
    offset: int
    shape: tuple[int, ...]
    # With the byte order of the file.
    dtype: np.dtype

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        ranges = key_to_ranges(key, self.shape)
        out = np.empty([len(indices) for indices in ranges], self.dtype)
        if out.size:
            with wrap_read_errors(self.path), self.path.open(cache_type="none") as file:
                self._read_into(file, out, ranges)
        return out

    def _read_into(self, file: io.BufferedIOBase, out: np.ndarray, ranges: list[range]) -> None:
        """Read the values at `ranges`, which has the indices along each axis, into `out`.

        One read runs from the first wanted byte to the last. If most of those bytes are not wanted, the
        selection is split in two.
        """
        itemsize = self.dtype.itemsize
        strides = [itemsize * prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        first = sum(indices[0] * stride for indices, stride in zip(ranges, strides, strict=True))
        last = sum(indices[-1] * stride for indices, stride in zip(ranges, strides, strict=True))
        length = last - first + itemsize
        if length > max(_CHEAP_READ_BYTES, 2 * out.nbytes):
            self._read_in_halves(file, out, ranges)
            return

        is_direct = length == out.nbytes and out.flags.c_contiguous
        buffer = out.reshape(-1).view(np.uint8) if is_direct else np.empty(length, np.uint8)
        file.seek(self.offset + first)
        if file.readinto(buffer.data) < length:
            raise EOFError("it has become shorter since it was opened")
        if not is_direct:
            steps = [indices.step * stride for indices, stride in zip(ranges, strides, strict=True)]
            out[...] = np.ndarray(out.shape, self.dtype, buffer.data, strides=steps)

    def _read_in_halves(self, file: io.BufferedIOBase, out: np.ndarray, ranges: list[range]) -> None:
        """Split the selection along the slowest axis that has several indices, and read each half."""
        axis = next(axis for axis, indices in enumerate(ranges) if len(indices) > 1)
        middle = len(ranges[axis]) // 2
        for half in (slice(middle), slice(middle, None)):
            half_ranges = list(ranges)
            half_ranges[axis] = ranges[axis][half]
            self._read_into(file, out[(slice(None),) * axis + (half,)], half_ranges)


class ColumnMajorArray:
    """The transpose of a lazy array. Fortran and MATLAB store the axes of an array in reverse order."""

    def __init__(self, stored: LazyReadable) -> None:
        self.stored = stored
        self.shape = stored.shape[::-1]
        self.dtype = stored.dtype
        self.chunks = _get_chunks(stored)[::-1]

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        return np.asarray(self.stored[key[::-1]]).T


def to_raw_variable(
    array: LazyReadable,
    dims: Mapping[int, str] = {},
    attrs: Mapping[str, Any] | None = None,
    default_fill: np.generic | float | None = None,
) -> RawVariable:
    """Wrap an array as an undecoded variable, without reading it.

    `dims` has the names that the file gives to axes, by axis number. An axis without a name, or with the name of
    another axis, gets a placeholder such as "dim_0". For `default_fill`, see `Storage`.
    """
    given = list(dims.values())
    names = []
    for axis in range(len(array.shape)):
        has_own_name = axis in dims and given.count(dims[axis]) == 1
        names.append(dims[axis] if has_own_name else UnnamedDim(f"dim_{axis}"))
    if isinstance(array, np.ndarray):
        return RawVariable(xr.Variable(names, array, attrs), Storage(default_fill))
    storage = Storage(
        default_fill, chunks=_get_chunks(array), is_column_major=isinstance(array, ColumnMajorArray)
    )
    return RawVariable(xr.Variable(names, as_lazy_array(array), attrs), storage)


def _get_chunks(array: LazyReadable) -> tuple[int, ...]:
    return tuple(getattr(array, "chunks", None) or (1,) * len(array.shape))


def with_dimension_scales(raw: RawVariable, scales: Mapping[Any, list[str]]) -> RawVariable:
    """Return the variable with these `Storage.dimension_scales`."""
    return RawVariable(raw.variable, replace(raw.storage, dimension_scales=scales))


def with_nodata_and_calibration(
    raw: RawVariable, nodata: float | None, calibration: Calibration | None
) -> RawVariable:
    """Return the variable with the no-data value and the calibration that GDAL, ENVI or ImageJ states for it."""
    variable, storage = raw.variable, raw.storage
    if nodata is not None:
        variable = variable.copy(deep=False)
        variable.attrs["_FillValue"] = nodata
        storage = replace(storage, has_compulsory_fill=True)
    if calibration is not None and not _is_identity(calibration):
        storage = replace(storage, calibration=calibration)
    return RawVariable(variable, storage)


def _is_identity(calibration: Calibration) -> bool:
    return bool(len(calibration) == 2 and np.all(calibration[0] == 0) and np.all(calibration[1] == 1))


@contextmanager
def wrap_read_errors(path: FsPath) -> Iterator[None]:
    """Turn whatever a library raises about a file into a MuellerError that names the file."""
    with wrap_errors(
        f"Cannot read {path.quoted_name}", "If the file is truncated or damaged, copy it again."
    ):
        yield


def check_sizes(
    shapes: Mapping[str, tuple[int, ...]],
    what: str = "elements",
    hint: str = "If one is truncated, copy it again.",
) -> None:
    """Raise if the named shapes differ, and name one that is not the most common. `what` is a plural noun."""
    counts = Counter(shapes.values())
    usual = max(shapes, key=lambda name: counts[shapes[name]])
    for name, shape in shapes.items():
        if shape != shapes[usual]:
            raise MuellerError(
                f"The {what} differ in size: {quote_path(name)} is {_format_shape(shape)}, but {quote_path(usual)} is "
                f"{_format_shape(shapes[usual])}. {hint}"
            )


def _format_shape(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) or "one number"


def check_data_size(name: str, stated_bytes: int, actual_bytes: int, *, compressed: bool = False) -> None:
    """Raise if a header states another size than the data has. Call this before memory is allocated for the data.

    If the data is `compressed`, raise only if no codec could have shrunk the stated size to the actual one.
    """
    if compressed:
        is_plausible = stated_bytes <= actual_bytes * _MAX_COMPRESSION_RATIO + _ALWAYS_PLAUSIBLE_BYTES
    else:
        is_plausible = stated_bytes == actual_bytes
    if not is_plausible:
        problem = "truncated" if stated_bytes > actual_bytes else "too long"
        raise MuellerError(
            f"{quote_path(name)} is {problem}, or its header is wrong: the header describes {stated_bytes:,} "
            f"bytes, and there are {actual_bytes:,}. Copy the file again, or correct the header."
        )


def check_not_truncated(name: str, needed_bytes: int, actual_bytes: int) -> None:
    """Raise if there are fewer bytes than a header describes. There may be more."""
    check_data_size(name, needed_bytes, min(needed_bytes, actual_bytes))
