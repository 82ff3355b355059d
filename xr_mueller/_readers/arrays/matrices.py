"""See stored arrays as one lazy array of shape (..., 4, 4)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xr_mueller._errors import MuellerError
from xr_mueller._readers import result
from xr_mueller._readers.arrays.stored import Key, Reversed, Stored, chunks_of, spans
from xr_mueller._stores import chunking

CHUNK_BYTES = 32 * 2**20


class Matrices(BackendArray):
    """A subclass says how to `read` a block of pixels. `like` shows how its pixel `axes` are stored."""

    def __init__(self, like: Stored, axes: Sequence[int], dtype: np.dtype) -> None:
        self.shape = (*(like.shape[axis] for axis in axes), 4, 4)
        self.dtype = dtype
        self._unit = [chunks_of(like)[axis] for axis in axes]
        self._reversed = isinstance(like, Reversed)

    def read(self, pixels: Key) -> np.ndarray:
        raise NotImplementedError

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._get)

    def _get(self, key: tuple[Any, ...]) -> np.ndarray:
        pixels = tuple(k if isinstance(k, slice) else slice(k, k + 1 or None) for k in key[:-2])
        shape = [len(span) for span in spans(pixels, self.shape[:-2])]
        block = self.read(pixels) if all(shape) else np.empty((*shape, 4, 4))
        rest = (*(slice(None) if isinstance(k, slice) else 0 for k in key[:-2]), *key[-2:], ...)
        return block[rest].astype(self.dtype, copy=False)

    def to_dataset(self, dims: Sequence[str], coords: Mapping[str, Any] | None = None) -> xr.Dataset:
        if 0 in self.shape:
            return result.dataset(np.empty(self.shape, self.dtype), dims, coords)
        ds = result.dataset(indexing.LazilyIndexedArray(self), dims, coords)
        # Cut across the axis that is stored slowest, so that a chunk is one stretch of the file.
        sizes = list(zip(dims, self.shape, strict=False))[:: -1 if self._reversed else 1]
        weight = max(1, 16 * self.dtype.itemsize * chunking.AIM // CHUNK_BYTES)
        chunks = chunking.join(dict(sizes), dict(zip(dims, self._unit, strict=True)), weight)
        matrix = ds.variables[result.MATRIX]
        matrix.encoding["preferred_chunks"] = chunks | dict.fromkeys(matrix.dims[-2:], 4)
        return ds


class Packed(Matrices):
    """One array with the matrix along `axes`: row and column, or one axis of sixteen in the given `order`."""

    def __init__(self, array: Stored, axes: Sequence[int], name: str, order: list[int] | None = None) -> None:
        self.array, self.axes, self.order = array, tuple(axes), order
        pixel_axes = [axis for axis in range(len(array.shape)) if axis not in axes]
        super().__init__(array, pixel_axes, _float_type({name: array}))

    def read(self, pixels: Key) -> np.ndarray:
        key = list(pixels)
        for axis in sorted(self.axes):
            key.insert(axis, slice(None))
        block = np.moveaxis(self.array[tuple(key)], self.axes, range(-len(self.axes), 0))
        if self.order:
            block = block[..., self.order]
        return block.reshape(*block.shape[: len(pixels)], 4, 4)


class Planes(Matrices):
    """An array for each element. `order` names them row by row; the first may be None, and is then 1."""

    def __init__(self, arrays: Mapping[str, Stored], order: Sequence[str | None]) -> None:
        present = {name: arrays[name] for name in order if name}
        check_sizes({name: array.shape for name, array in present.items()})
        self.planes = [arrays[name] if name else None for name in order]
        like = next(iter(present.values()))
        super().__init__(like, range(len(like.shape)), _float_type(present))

    def read(self, pixels: Key) -> np.ndarray:
        shape = [len(span) for span in spans(pixels, self.shape[:-2])]
        block = np.empty((16, *shape), self.dtype)
        for k, plane in enumerate(self.planes):
            block[k] = 1 if plane is None else plane[pixels]
        return np.moveaxis(block.reshape(4, 4, *shape), (0, 1), (-2, -1))

    def gather(self) -> Matrices:
        """Move planes that are in memory into one array, one by one, so that a chunk is a view and no copy."""
        if not all(plane is None or isinstance(plane, np.ndarray) for plane in self.planes):
            return self
        cube = np.empty((16, *self.shape[:-2]), self.dtype)
        for k in range(16):
            plane = self.planes.pop(0)
            cube[k] = 1 if plane is None else plane
        return Packed(cube, (0,), "the elements")

    def check_first(self, where: str) -> None:
        """Look at a line through the middle, to see whether an absent first element can be 1."""
        if self.planes[0] is None and 0 not in self.shape:
            middle = [slice(size // 2, size // 2 + 1) for size in self.shape[:-3]]
            line = self.read((*middle, slice(4096))[: len(self.shape) - 2])
            result.warn_unless_normalized(line.reshape(-1, 16).T, where)


def check_sizes(shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse elements of different sizes, and name the odd one."""
    usual = max(shapes, key=lambda name: list(shapes.values()).count(shapes[name]))
    for name, shape in shapes.items():
        if shape != shapes[usual]:
            odd, common = (" × ".join(map(str, s)) or "one number" for s in (shape, shapes[usual]))
            raise MuellerError(
                f"The elements differ in size: {name!r} is {odd}, but {usual!r} is {common}. "
                "If one is truncated, copy it again."
            )


def _float_type(arrays: Mapping[str, Stored]) -> np.dtype:
    """float32 if that holds every value, otherwise float64."""
    for name, array in arrays.items():
        if array.dtype.kind not in "fiu":
            cure = (
                "xr_mueller.from_jones converts Jones matrices" if array.dtype.kind == "c" else "Save numbers"
            )
            raise MuellerError(f"{name!r} holds {array.dtype} values, and a Mueller matrix is real. {cure}.")
    narrow = all(np.can_cast(array.dtype, np.float32) for array in arrays.values())
    return np.dtype(np.float32 if narrow else np.float64)
