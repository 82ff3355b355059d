"""Arrays that stay on disk. They hold no open file, so they travel to any worker."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key, LazyReadable, as_lazy_array, spans
from xr_mueller._core.coding import CALIBRATION, COMPULSORY_FILL
from xr_mueller._core.matrix_dims import Unnamed
from xr_mueller._errors import MuellerError
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import FsPath

# In the encoding of a variable: the shape of the pieces in which it lies on disk, whether its axes are stored
# in reverse, and for each dimension the paths of the arrays that label it.
UNIT, REVERSED, SCALES = "stored_unit", "stored_reversed", "scales"
VALID = "xr_mueller_valid"  # starts the name of a coordinate that is above 0 where a pixel was measured

_WORTH_A_READ = 2**20  # bytes that cost no more to read than to skip
_MOST_COMPRESSION = 100_000  # no codec shrinks a measurement that much


def described(
    array: LazyReadable, dims: Mapping[int, str] = {}, attrs: Mapping[str, Any] | None = None
) -> xr.Variable:
    """An array with what its file says about it. `dims` are the names that it gives to axes."""
    given, axes = list(dims.values()), range(len(array.shape))
    names = [dims[k] if given.count(dims.get(k, "")) == 1 else Unnamed(f"dim_{k}") for k in axes]
    if isinstance(array, np.ndarray):
        return xr.Variable(names, array, attrs)
    encoding = {UNIT: _chunks_of(array), REVERSED: isinstance(array, Reversed)}
    return xr.Variable(names, as_lazy_array(array), attrs, encoding)


def with_marks(variable: xr.Variable, no_data: Any, calibration: Any) -> xr.Variable:
    """Note what GDAL's and ENVI's no-data value, and a `decode.CALIBRATION`, say about an array."""
    if no_data is not None:
        variable.attrs["_FillValue"], variable.encoding[COMPULSORY_FILL] = no_data, True
    if calibration is not None and not (
        len(calibration) == 2 and np.all(calibration[0] == 0) and np.all(calibration[1] == 1)
    ):
        variable.encoding[CALIBRATION] = calibration
    return variable


def check_sizes(
    shapes: Mapping[str, tuple[int, ...]],
    what: str = "elements",
    remedy: str = "If one is truncated, copy it again.",
) -> None:
    """Refuse arrays of different sizes, and name the odd one."""
    counts = Counter(shapes.values())
    usual = max(shapes, key=lambda name: counts[shapes[name]])
    for name, shape in shapes.items():
        if shape != shapes[usual]:
            odd, common = (" × ".join(map(str, s)) or "one number" for s in (shape, shapes[usual]))
            raise MuellerError(
                f"The {what} differ in size: {name!r} is {odd}, but {usual!r} is {common}. {remedy}"
            )


@contextmanager
def wrap_read_errors(place: FsPath) -> Iterator[None]:
    """Name the file in whatever a library raises about it."""
    with wrap_errors(f"Cannot read {place.name!r}", "If the file is truncated or damaged, copy it again."):
        yield


def check_claim(name: str, claimed: int, held: int, *, compressed: bool = False) -> None:
    """Refuse a header that disagrees with the size of the data, before anything is allocated."""
    if claimed > held * _MOST_COMPRESSION + 2**28 if compressed else claimed != held:
        raise MuellerError(
            f"{name!r} is {'truncated' if claimed > held else 'too long'}, or its header is wrong: the header "
            f"describes {claimed:,} bytes, and there are {held:,}. Copy the file again, or correct the header."
        )


@dataclass(frozen=True)
class Raw:
    """Uncompressed numbers at an offset in a file, the last axis fastest."""

    place: FsPath
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Key) -> np.ndarray:
        wanted = spans(key, self.shape)
        out = np.empty([len(span) for span in wanted], self.dtype)
        if out.size:
            with wrap_read_errors(self.place), self.place.open(cache_type="none") as file:
                self._fill(file, out, wanted)
        return out

    def _fill(self, file: BinaryIO, out: np.ndarray, wanted: list[range]) -> None:
        """Read from the first wanted byte to the last, or in halves if most of that is not wanted."""
        strides = [self.dtype.itemsize * prod(self.shape[k + 1 :]) for k in range(len(self.shape))]
        first, last = (sum(s[end] * n for s, n in zip(wanted, strides, strict=True)) for end in (0, -1))
        length = last - first + self.dtype.itemsize
        if length > max(_WORTH_A_READ, 2 * out.nbytes):
            axis = next(k for k, span in enumerate(wanted) if len(span) > 1)
            half = len(wanted[axis]) // 2
            for part in (slice(half), slice(half, None)):
                parts = [span[part] if k == axis else span for k, span in enumerate(wanted)]
                self._fill(file, out[(slice(None),) * axis + (part,)], parts)
            return
        direct = length == out.nbytes and out.flags.c_contiguous
        buffer = out.reshape(-1).view(np.uint8) if direct else np.empty(length, np.uint8)
        file.seek(self.offset + first)
        if file.readinto(buffer.data) < length:  # type: ignore[attr-defined]
            raise EOFError("it has become shorter since it was opened")
        if not direct:
            steps = [span.step * stride for span, stride in zip(wanted, strides, strict=True)]
            out[...] = np.ndarray(out.shape, self.dtype, buffer.data, strides=steps)


class Reversed:
    """An array that is stored with its axes in reverse, as Fortran and MATLAB do."""

    def __init__(self, stored: LazyReadable) -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype
        self.chunks = _chunks_of(stored)[::-1]

    def __getitem__(self, key: Key) -> np.ndarray:
        return np.asarray(self.stored[key[::-1]]).T


def _chunks_of(array: Any) -> tuple[int, ...]:
    return tuple(getattr(array, "chunks", None) or (1,) * len(array.shape))
