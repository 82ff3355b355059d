"""What we use of xarray's internals: its lazy indexing, and the way in which it writes to a store."""

import inspect
import math
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from xarray.backends import AbstractDataStore, BackendArray
from xarray.backends.zarr import ZarrArrayWrapper
from xarray.conventions import encode_cf_variable
from xarray.core import indexing

SliceKey = tuple[slice, ...]

_MAX_SPAN_BYTES = 2**24  # that are read in one piece to pick a few positions from them


class LazyReadable(Protocol):
    """An array that is read on demand. A key has one slice for each axis, with a positive step.

    A numpy array is one. It may also have `chunks`, the shape of the pieces in which it is stored.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, key: SliceKey, /) -> np.ndarray: ...


def as_lazy_array(array: LazyReadable) -> Any:
    """Return data for a Variable, of which xarray reads only what is indexed, without dask.

    xarray's guide for backends prescribes `xarray.core.indexing` for this, although that module is not public.
    """
    return indexing.LazilyIndexedArray(_SlicedBackendArray(array))


def key_to_ranges(key: SliceKey, shape: tuple[int, ...]) -> list[range]:
    """Return the indices that a key selects along each axis."""
    return [range(size)[part] for part, size in zip(key, shape, strict=True)]


class _SlicedBackendArray(BackendArray):
    """Turns any of xarray's indexers into slices."""

    def __init__(self, array: LazyReadable) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read_positions)

    def _read_positions(self, key: tuple[Any, ...]) -> np.ndarray:
        """Read the slice that covers each list of sorted positions. Read far-apart positions in several parts."""
        lists = {axis: each for axis, each in enumerate(key) if isinstance(each, np.ndarray)}
        if not lists:
            return self._read(key)
        spans = list(key)
        for axis, positions in lists.items():
            spans[axis] = (
                slice(int(positions.min()), int(positions.max()) + 1) if positions.size else slice(0)
            )
        kept_axes = [axis for axis, span in enumerate(spans) if isinstance(span, slice)]
        shape = {axis: len(range(self.shape[axis])[spans[axis]]) for axis in kept_axes}

        widest = max(lists, key=lambda axis: shape[axis] - lists[axis].size)
        has_gaps = shape[widest] > lists[widest].size
        if has_gaps and math.prod(shape.values()) * self.dtype.itemsize > _MAX_SPAN_BYTES:
            halves = np.array_split(lists[widest], 2)
            parts = [self._read_positions((*key[:widest], half, *key[widest + 1 :])) for half in halves]
            return np.concatenate(parts, kept_axes.index(widest))
        block = self._read(tuple(spans))
        for axis, positions in lists.items():
            block = block.take(positions - (spans[axis].start or 0), kept_axes.index(axis))
        return block

    def _read(self, key: tuple[slice | int, ...]) -> np.ndarray:
        # The index -1 becomes slice(-1, None).
        slices = tuple(k if isinstance(k, slice) else slice(k, k + 1 or None) for k in key)
        shape = [len(indices) for indices in key_to_ranges(slices, self.shape)]
        block = np.asarray(self.array[slices]) if all(shape) else np.empty(shape, self.dtype)
        without_integer_axes = tuple(slice(None) if isinstance(k, slice) else 0 for k in key)
        return block[(*without_integer_axes, ...)]


class _ZarrArrayWithReader(ZarrArrayWrapper):
    """xarray's wrapper of a Zarr array. It reads slices from `reader`, and leaves lists of positions to Zarr."""

    def __init__(self, array: Any, reader: LazyReadable) -> None:
        super().__init__(array)
        self.reader = reader
        self.sliced = _SlicedBackendArray(reader)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        has_positions = any(isinstance(each, np.ndarray) for each in key.tuple)
        return super().__getitem__(key) if has_positions else self.sliced[key]


class ZarrStoreWithReaders(xr.backends.ZarrStore):
    """xarray's Zarr store for reading. The values of an array come from its entry in `readers`, if it has one."""

    readers: Mapping[str, LazyReadable | None] = {}

    def open_store_variable(self, name: str) -> xr.Variable:
        variable = super().open_store_variable(name)
        reader = self.readers.get(name)
        if reader is None:
            return variable
        array = _ZarrArrayWithReader(self.members[name], reader)
        return xr.Variable(
            variable.dims, indexing.LazilyIndexedArray(array), variable.attrs, variable.encoding
        )


def find_zarr_reader(variable: xr.Variable) -> LazyReadable | None:
    """Return the reader of `ZarrStoreWithReaders` whose values are exactly those of the variable, or else None.

    This is an optimisation. On None, the caller indexes the variable, through several of xarray's wrappers.
    """
    array: Any = getattr(variable, "_data", None)
    while type(array) in (indexing.CopyOnWriteArray, indexing.LazilyIndexedArray):
        if isinstance(array, indexing.LazilyIndexedArray):
            is_forward = all(isinstance(each, slice) and (each.step or 1) == 1 for each in array.key.tuple)
            if not is_forward or array.shape != array.array.shape:
                return None
        array = array.array
    return array.reader if isinstance(array, _ZarrArrayWithReader) else None


def get_netcdf_lock() -> Any:
    """Return the lock that xarray holds while it calls the NetCDF library, which is not thread-safe.

    Our writer calls that library too, and must exclude xarray's reads in other threads. The lock has no public
    name, but it is the default argument of a public class.
    """
    return inspect.signature(xr.backends.NetCDF4DataStore).parameters["lock"].default


def encode_variable(variable: xr.Variable) -> xr.Variable:
    """Apply a variable's encoding by the CF conventions. xarray's public functions only decode, or write a file."""
    return encode_cf_variable(variable)


class _VerbatimMixin:
    """Lets some variables bypass the encoders of an xarray store.

    xarray encodes whatever it writes, also a variable that was never decoded. That would add fill values, and
    join characters into strings.
    """

    verbatim_names: Collection[Hashable] = ()
    verbatim_kinds: str  # the kinds of dtype that the format stores as they are

    def encode(
        self, variables: Mapping[Hashable, xr.Variable], attributes: Mapping[Hashable, Any]
    ) -> tuple[dict[Hashable, xr.Variable], Mapping[Hashable, Any]]:
        to_encode = {name: each for name, each in variables.items() if not self._is_verbatim(name, each)}
        encoded, attributes = super().encode(to_encode, attributes)  # type: ignore[misc]
        return {name: encoded.get(name, each) for name, each in variables.items()}, attributes

    def _is_verbatim(self, name: Hashable, variable: xr.Variable) -> bool:
        is_storable = variable.dtype.kind in self.verbatim_kinds or variable.dtype == "S1"
        return name in self.verbatim_names and is_storable


class NewArray(NamedTuple):
    """A Zarr array that xarray is about to create."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fill_value: Any
    encoding: Mapping[str, Any]  # further keywords for Zarr
    attrs: Mapping[str, Any]


class VerbatimZarrStore(_VerbatimMixin, xr.backends.ZarrStore):
    """xarray's Zarr store, for `create_variables`.

    `create_array` may make an array in a quicker way than Zarr, or return None. This is an optimisation: xarray has
    no public hook for it, and if its private one is renamed, Zarr makes all arrays.
    """

    verbatim_kinds = "biufcmM"
    create_array: Callable[[NewArray], Any] | None = None

    def _create_new_array(self, **arguments: Any) -> Any:
        array = None
        if self.create_array is not None and arguments.keys() == set(NewArray._fields):
            array = self.create_array(NewArray(**arguments))
        return super()._create_new_array(**arguments) if array is None else array


class NetCDFStore(_VerbatimMixin, xr.backends.NetCDF4DataStore):
    """xarray's NetCDF store, for reading and for `create_variables`. `path` becomes the encoding "source"."""

    verbatim_kinds = "iuf"

    def __init__(
        self, manager: xr.backends.FileManager[Any], path: str, *, mode: str, group: str | None = None
    ) -> None:
        # xarray asks the group for the path of its file. netCDF4 fails to answer unless the path is in UTF-8.
        super().__init__(manager, mode=mode)
        self._group = group
        self._filename = path


class PendingWrite(NamedTuple):
    """Values that xarray has encoded, but not written."""

    values: Any  # a numpy or a dask array
    array: Any  # where they belong: a zarr.Array, or xarray's wrapper of a NetCDF variable


class _WriteRecorder:
    """Takes the place of xarray's ArrayWriter, to which a store hands the values of each variable."""

    def __init__(self) -> None:
        self.writes: list[PendingWrite] = []

    def add(self, source: object, target: object, region: object = None) -> None:
        self.writes.append(PendingWrite(source, target))


def create_variables(
    template: xr.Dataset,
    store: AbstractDataStore,
    *,
    verbatim: Collection[Hashable] = (),
    unlimited_dims: Collection[Hashable] = (),
) -> list[PendingWrite]:
    """Let xarray write the metadata of a Dataset, but none of its values. Return the values that are to be written.

    `store` is a `VerbatimZarrStore` or a `NetCDFStore`, and `verbatim` names the variables that are
    encoded already. ``to_zarr(compute=False)`` would not do: it keeps the encoded arrays to itself, and builds
    a graph with a task for every chunk.
    """
    assert isinstance(store, _VerbatimMixin)
    store.verbatim_names = verbatim
    recorder = _WriteRecorder()
    template.dump_to_store(store, writer=recorder, unlimited_dims=list(unlimited_dims) or None)
    return recorder.writes
