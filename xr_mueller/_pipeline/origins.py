"""Find the files behind an xarray object, by walking all that it holds as pickle would."""

import io
import os
import pickle
import types
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ZipStore

from xr_mueller._core.graphs import is_tied_to_workers
from xr_mueller._errors import redact
from xr_mueller._fs.errors import RESTORE_HINT, wrap_errors
from xr_mueller._fs.nested import unwrap_path
from xr_mueller._fs.path import URL_PATTERN, FsPath
from xr_mueller._io.formats.zarr_store import CheckedStore

# These read no file but by a name that they hold. Of other code we cannot tell.
_PLAIN = {
    "builtins", "_operator", "operator", "functools", "itertools", "collections", "copyreg", "enum", "datetime",
    "uuid", "numpy", "pandas", "cftime", "dask", "toolz", "cytoolz", "xarray", "zarr", "numcodecs", "netCDF4",
    "h5netcdf", "xr_mueller",
}  # fmt: skip
_ATOMS = {int, float, bool, bytes, tuple, list, dict, set, frozenset, slice, type(None)}
_CODE = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType, np.ufunc)


@dataclass(frozen=True)
class Origins:
    """Where the data of an object is. It is `known` if all of it is in memory or in the `places`.

    `dataset` is the object, reading its Zarr stores as ours are read. `unplaced_arrays` are the Zarr arrays that
    it reads from stores whose location we cannot tell.
    """

    dataset: xr.Dataset
    places: list[FsPath]
    known: bool
    needs_cluster: bool
    unplaced_arrays: list[zarr.Array]


def trace(ds: xr.Dataset, encoding: dict[Any, Any], *, count_loaded: bool = True) -> Origins:
    """`encoding` is that of the object of which `ds` was made.

    With `count_loaded`, the places include the files from which data was loaded into memory.
    """
    lazy = {
        name: _bare(variable)
        for name, variable in ds.variables.items()
        if name not in ds.xindexes and isinstance(variable.dtype, np.dtype)  # pandas holds the others
    }
    walk = _Walk(pickled := io.BytesIO())
    try:
        walk.dump(lazy)
    except (pickle.PicklingError, TypeError, AttributeError, NotImplementedError, RecursionError):
        walk.known, walk.stores = False, {}
    ds = ds.copy()
    if walk.stores:
        pickled.seek(0)
        for name, variable in _Copy(pickled, walk.held).load().items():
            variable.attrs, variable.encoding = ds[name].attrs, ds[name].encoding
            (ds.coords if name in ds.coords else ds)[name] = variable
    encodings = [encoding, *(variable.encoding for variable in ds.variables.values())]
    named = {each.get("source") for each in encodings} if count_loaded else set()
    paths = {path for path in named | walk.words if isinstance(path, str) and os.path.exists(path)}
    places = [*walk.places, *map(FsPath.from_path, sorted(paths))]
    places = list({(id(place.fs), place.path): place for place in places}.values())
    known = walk.known and not _outgrown(ds, encoding.get("source"))
    needs_cluster = walk.needs_cluster or any(
        is_tied_to_workers(variable.data) for variable in lazy.values() if variable.chunks is not None
    )
    return Origins(ds, places, known, needs_cluster, walk.unplaced_arrays)


def _bare(variable: xr.Variable) -> xr.Variable:
    variable = variable.to_base_variable().copy(deep=False)
    variable.attrs, variable.encoding = {}, {}
    return variable


def _outgrown(ds: xr.Dataset, source: Any) -> bool:
    """Without dask, `xr.concat` loads the files and names only the first, which then is too small."""
    in_zarr = isinstance(source, str) and os.path.isdir(source)
    for name, variable in ds.data_vars.variables.items():
        if variable.chunks is not None:
            continue
        shape = variable.encoding.get("original_shape")
        if shape is None and in_zarr and "chunks" in variable.encoding:
            with suppress(OSError, ValueError):
                shape = zarr.open_array(source, path=str(name), mode="r").shape
        if shape is not None and variable.size > np.prod(shape):
            return True
    return False


class _Walk(pickle.Pickler):
    """Notes what it meets. Data, code and all that is foreign are set aside in `held`, and not copied."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.held: dict[int, Any] = {}
        self.stores: dict[int, CheckedStore] = {}
        self.places: list[FsPath] = []
        self.unplaced_arrays: list[zarr.Array] = []
        self.words: set[str] = set()
        self.known, self.needs_cluster = True, False

    def persistent_id(self, obj: Any) -> int | None:
        if type(obj) in _ATOMS:
            return None
        if isinstance(obj, str):
            self._note(obj)
            return None
        if isinstance(obj, zarr.Array) and (store := self._checked(obj.store)):
            with _reading(store.place):
                store.watch([obj])
            return None
        if store := self._checked(obj):
            return self._hold(store)
        if isinstance(obj, zarr.Array) and not _is_transparent(obj.store):
            self.unplaced_arrays.append(obj)
        elif isinstance(obj, Store) and not _is_transparent(obj):
            self.known = False
        if isinstance(obj, FsPath):
            self.places.append(obj)
        elif isinstance(obj, os.PathLike):
            self.words.add(os.path.abspath(obj))
        elif isinstance(obj, np.ndarray):
            self._note_owner(obj)
        elif not isinstance(obj, MemoryStore):
            package = _package(obj)
            self.needs_cluster |= package == "distributed"
            self.known &= package in _PLAIN
            if package in _PLAIN and not isinstance(obj, _CODE):
                return None
        return self._hold(obj)

    def _note(self, word: str) -> None:
        if word.startswith("from-value-") or URL_PATTERN.match(word):  # `dask.delayed` may call anything
            self.known = False
        elif word.strip("./") and ("." in word or os.sep in word):
            self.words.add(word)

    def _note_owner(self, array: np.ndarray) -> None:
        """An array may be a view of a mapped file, or of some buffer that we cannot look behind."""
        owner: object = array
        while owner is not None and not isinstance(owner, bytes | bytearray):
            if isinstance(owner, np.memmap) and owner.filename:
                self.words.add(os.path.abspath(owner.filename))
                return
            if isinstance(owner, memoryview):
                owner = owner.obj
            elif hasattr(owner, "base"):
                owner = owner.base
            else:
                self.known = False
                return

    def _hold(self, obj: Any) -> int:
        self.held[id(obj)] = obj
        return id(obj)

    def _checked(self, store: Any) -> CheckedStore | None:
        """Our store in place of one of Zarr's, which would read a store that has gone as "no data"."""
        if type(store) not in (LocalStore, FsspecStore):
            return None
        if id(store) not in self.stores:
            self.places.append(place := _place_of(store))
            self.stores[id(store)] = _NamedStore(place)
        return self.stores[id(store)]


def _is_transparent(store: Store) -> bool:
    """Whether the walk sees where this store has its data. Others may hide that, as obstore's does in bytes."""
    return type(store) in (LocalStore, FsspecStore, MemoryStore, ZipStore) or isinstance(store, CheckedStore)


def _package(obj: Any) -> str:
    """The one that holds the code of a function or a class, or of an object's class."""
    owner = obj if isinstance(obj, _CODE) and not isinstance(obj, np.ufunc) else type(obj)
    return str(getattr(owner, "__module__", None) or getattr(owner, "__name__", "")).partition(".")[0]


class _NamedStore(CheckedStore):
    """Says which store it is, since no reader of ours stands in front of it."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with _reading(self.place):
            return await super().get(key, prototype, byte_range)


def _reading(place: FsPath) -> AbstractContextManager[None]:
    return wrap_errors(f"Cannot read {place.name!r}", RESTORE_HINT)


def _place_of(store: Any) -> FsPath:
    if isinstance(store, LocalStore):
        return FsPath.from_path(store.root)
    fs = getattr(store.fs, "sync_fs", store.fs)
    if getattr(fs, "asynchronous", False):
        fs = type(fs)(*fs.storage_args, **fs.storage_options | {"asynchronous": False})
    place = FsPath(fs, store.path.rstrip("/"), redact(fs.unstrip_protocol(store.path)))
    return unwrap_path(place) if place.is_local else place


class _Copy(pickle.Unpickler):
    """Reads back what `_Walk` has just written, with our stores in it."""

    def __init__(self, file: io.BytesIO, held: dict[int, Any]) -> None:
        super().__init__(file)
        self.held = held

    def persistent_load(self, key: int) -> Any:
        return self.held[key]
