"""Find the files behind an xarray object, so that a run never overwrites them.

No API lists those files. So the lazy variables are pickled, and every object that the pickler meets is inspected.
The pickle never leaves this process.
"""

import io
import os
import pickle
import types
from collections.abc import Hashable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ZipStore

from xr_mueller._core.graphs import is_tied_to_workers
from xr_mueller._fs.errors import RESTORE_HINT, wrap_errors
from xr_mueller._fs.path import URL_REGEX, FsPath
from xr_mueller._fs.store_objects import locate_store
from xr_mueller._io.formats.zarr_store import CheckedStore

# Objects of these packages read a file only by a name that they hold. Other code may read anything.
_TRANSPARENT_PACKAGES = {
    "builtins", "_operator", "operator", "functools", "itertools", "collections", "copyreg", "enum", "datetime",
    "uuid", "numpy", "pandas", "cftime", "dask", "toolz", "cytoolz", "xarray", "zarr", "numcodecs", "netCDF4",
    "h5netcdf", "xr_mueller",
}  # fmt: skip
_BUILTIN_TYPES = {int, float, bool, bytes, tuple, list, dict, set, frozenset, slice, type(None)}
_CODE_TYPES = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType, np.ufunc)


@dataclass(frozen=True)
class Origins:
    """Where the data of an xarray object is."""

    # The object. It reads its Zarr stores through `CheckedStore`, so that a store that has gone is an error.
    dataset: xr.Dataset
    paths: list[FsPath]
    # Whether all its data is in memory or in `paths`.
    is_complete: bool
    needs_cluster: bool
    # The Zarr arrays that it reads from stores whose location cannot be found.
    unlocated_arrays: list[zarr.Array]


def find_origins(ds: xr.Dataset, encoding: Mapping[Any, Any], *, include_loaded: bool = True) -> Origins:
    """`encoding` is that of the object from which `ds` was made.

    With `include_loaded`, the paths include the files from which data was loaded into memory.
    """
    variables = {
        name: _strip_metadata(variable)
        for name, variable in ds.variables.items()
        if name not in ds.xindexes
        and isinstance(variable.dtype, np.dtype)  # the others are in memory, in pandas
    }
    buffer = io.BytesIO()
    inspector = _InspectingPickler(buffer)
    try:
        inspector.dump(variables)
    except (pickle.PicklingError, TypeError, AttributeError, NotImplementedError, RecursionError):
        inspector.is_complete = False
        inspector.checked_stores = {}

    ds = ds.copy()
    if inspector.checked_stores:
        buffer.seek(0)
        _replace_data(ds, _RestoringUnpickler(buffer, inspector.references).load())

    candidates = set(inspector.possible_paths)
    if include_loaded:
        encodings = [encoding, *(variable.encoding for variable in ds.variables.values())]
        candidates.update(each["source"] for each in encodings if isinstance(each.get("source"), str))
    paths = [
        *inspector.paths,
        *(FsPath.from_path(name) for name in sorted(candidates) if os.path.exists(name)),
    ]
    unique_paths = {(id(path.fs), path.path): path for path in paths}

    has_pinned_tasks = any(is_tied_to_workers(v.data) for v in variables.values() if v.chunks is not None)
    return Origins(
        dataset=ds,
        paths=list(unique_paths.values()),
        is_complete=inspector.is_complete and not _is_larger_than_its_file(ds, encoding.get("source")),
        needs_cluster=inspector.needs_cluster or has_pinned_tasks,
        unlocated_arrays=inspector.unlocated_arrays,
    )


def _strip_metadata(variable: xr.Variable) -> xr.Variable:
    variable = variable.to_base_variable().copy(deep=False)
    variable.attrs = {}
    variable.encoding = {}
    return variable


def _replace_data(ds: xr.Dataset, variables: Mapping[Hashable, xr.Variable]) -> None:
    for name, variable in variables.items():
        variable.attrs = ds[name].attrs
        variable.encoding = ds[name].encoding
        if name in ds.coords:
            ds.coords[name] = variable
        else:
            ds[name] = variable


def _is_larger_than_its_file(ds: xr.Dataset, source: object) -> bool:
    """Detect `xr.concat` without dask. It loads all files, and names only the first one in the encoding."""
    for name, variable in ds.data_vars.variables.items():
        if variable.chunks is not None:
            continue
        shape = variable.encoding.get("original_shape")
        if (
            shape is None
            and "chunks" in variable.encoding
            and isinstance(source, str)
            and os.path.isdir(source)
        ):
            with suppress(OSError, ValueError):
                shape = zarr.open_array(source, path=str(name), mode="r").shape
        if shape is not None and variable.size > np.prod(shape):
            return True
    return False


class _InspectingPickler(pickle.Pickler):
    """Records the paths and stores among the objects that it pickles.

    Arrays, code and objects of unknown packages are not copied: the pickle refers to them in `references`.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.references: dict[int, object] = {}
        self.checked_stores: dict[int, CheckedStore] = {}  # by the id of the store that each replaces
        self.paths: list[FsPath] = []
        self.possible_paths: set[str] = set()  # strings that are paths if such a file exists
        self.unlocated_arrays: list[zarr.Array] = []
        self.is_complete = True
        self.needs_cluster = False

    def persistent_id(self, obj: object) -> int | None:
        """Inspect an object. Return None to let pickle descend into it, or a key of `references`."""
        if type(obj) in _BUILTIN_TYPES:
            return None
        if isinstance(obj, str):
            self._inspect_string(obj)
            return None
        if isinstance(obj, zarr.Array):
            self._inspect_zarr_array(obj)
            return None
        if _is_replaceable(obj):
            return self._add_reference(self._get_checked_store(obj))
        if isinstance(obj, Store) and not _is_transparent_store(obj):
            self.is_complete = False

        if isinstance(obj, FsPath):
            self.paths.append(obj)
        elif isinstance(obj, os.PathLike):
            self.possible_paths.add(os.path.abspath(obj))
        elif isinstance(obj, np.ndarray):
            self._inspect_buffer(obj)
        elif not isinstance(obj, MemoryStore):
            package = _get_package(obj)
            if package == "distributed":
                self.needs_cluster = True
            if package not in _TRANSPARENT_PACKAGES:
                self.is_complete = False
            elif not isinstance(obj, _CODE_TYPES):
                return None
        return self._add_reference(obj)

    def _inspect_string(self, text: str) -> None:
        # "from-value-" names an array from `dask.delayed`, which may call anything.
        if text.startswith("from-value-") or URL_REGEX.match(text):
            self.is_complete = False
        elif text.strip("./") and ("." in text or os.sep in text):
            self.possible_paths.add(text)

    def _inspect_zarr_array(self, array: zarr.Array) -> None:
        if _is_replaceable(array.store):
            store = self._get_checked_store(array.store)
            with _name_store_in_errors(store.fs_path):
                store.watch([array])
        elif not _is_transparent_store(array.store):
            self.unlocated_arrays.append(array)

    def _inspect_buffer(self, array: np.ndarray) -> None:
        """An array may be a view of a memory-mapped file, or of a buffer whose origin is unknown."""
        owner: object = array
        while owner is not None and not isinstance(owner, bytes | bytearray):
            if isinstance(owner, np.memmap) and owner.filename:
                self.possible_paths.add(os.path.abspath(owner.filename))
                return
            if isinstance(owner, memoryview):
                owner = owner.obj
            elif hasattr(owner, "base"):
                owner = owner.base
            else:
                self.is_complete = False
                return

    def _add_reference(self, obj: object) -> int:
        self.references[id(obj)] = obj
        return id(obj)

    def _get_checked_store(self, store: LocalStore | FsspecStore) -> CheckedStore:
        if id(store) not in self.checked_stores:
            path = locate_store(store)
            assert path is not None
            self.paths.append(path)
            self.checked_stores[id(store)] = _NamedStore(path)
        return self.checked_stores[id(store)]


class _RestoringUnpickler(pickle.Unpickler):
    """Rebuilds what `_InspectingPickler` has just written, with checked stores in place of Zarr's own."""

    def __init__(self, file: io.BytesIO, references: Mapping[int, object]) -> None:
        super().__init__(file)
        self.references = references

    def persistent_load(self, key: int) -> object:
        return self.references[key]


class _NamedStore(CheckedStore):
    """A checked store that names itself in errors. Elsewhere, the reader in front of the store does that."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        with _name_store_in_errors(self.fs_path):
            return await super().get(key, prototype, byte_range)


def _name_store_in_errors(path: FsPath) -> AbstractContextManager[None]:
    return wrap_errors(f"Cannot read {path.quoted_name}", RESTORE_HINT)


def _is_replaceable(obj: object) -> TypeGuard[LocalStore | FsspecStore]:
    """Return True for those of Zarr's stores that read a vanished store as fill values. A subclass is left alone."""
    return type(obj) in (LocalStore, FsspecStore)


def _is_transparent_store(store: Store) -> bool:
    """Return True if the pickler sees where a store has its data. Others may hide that, as obstore's does in bytes."""
    return type(store) in (LocalStore, FsspecStore, MemoryStore, ZipStore) or isinstance(store, CheckedStore)


def _get_package(obj: object) -> str:
    """Return the package that defines a function, a class or a module, or else the class of the object."""
    owner = obj if isinstance(obj, _CODE_TYPES) and not isinstance(obj, np.ufunc) else type(obj)
    return str(getattr(owner, "__module__", None) or getattr(owner, "__name__", "")).partition(".")[0]
