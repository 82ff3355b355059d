"""Arrays of which xarray reads only what is asked for, without dask."""

from typing import Any, Protocol

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

Key = tuple[slice, ...]


class LazyReadable(Protocol):
    """What the readers need of an array; a numpy array has it. Slices step forwards, one for each axis.

    It may also have `chunks`, the shape of the pieces in which it is stored.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, key: Key, /) -> np.ndarray: ...


class _Indexed(BackendArray):
    def __init__(self, array: LazyReadable) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._get)

    def _get(self, key: tuple[Any, ...]) -> np.ndarray:
        slices = tuple(k if isinstance(k, slice) else slice(k, k + 1 or None) for k in key)
        shape = [len(span) for span in spans(slices, self.shape)]
        block = np.asarray(self.array[slices]) if all(shape) else np.empty(shape, self.dtype)
        return block[(*(slice(None) if isinstance(k, slice) else 0 for k in key), ...)]


def as_lazy_array(array: LazyReadable) -> Any:
    """Data for a variable, of which xarray reads only what is asked for."""
    return indexing.LazilyIndexedArray(_Indexed(array))


def spans(key: Key, shape: tuple[int, ...]) -> list[range]:
    return [range(size)[part] for part, size in zip(key, shape, strict=True)]
