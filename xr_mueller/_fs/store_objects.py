"""Give a Zarr store object an `FsPath`, so that it is read and checked like a store at a path.

Where a store tells its location, the path is that location. Any other store, such as Icechunk's, is read through a
small file system of its own: see `store_file_system`.
"""

import sys
from typing import Any

from xr_mueller._errors import MuellerError, redact
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.nested import unwrap_path
from xr_mueller._fs.path import FsPath


def find_store_paths(source: object) -> list[FsPath]:
    """Return a path for each store, if the source is a store object or a list of them. Else return no paths."""
    entries = list(source) if isinstance(source, list | tuple) else [source]
    for entry in entries:
        if _get_package(entry) == "icechunk" and not is_store_object(entry):
            raise MuellerError(
                f"Cannot open Icechunk's {type(entry).__name__}. "
                "Give the store of a session: repo.readonly_session('main').store."
            )
    if not all(map(is_store_object, entries)):
        return []
    return [_open_store(store, position) for position, store in enumerate(entries)]


def is_store_object(obj: object) -> bool:
    """Return True for a store of Zarr's, or for one of obstore's. Nothing is imported to find that out."""
    zarr_stores = sys.modules.get("zarr.abc.store")
    if zarr_stores is not None and isinstance(obj, zarr_stores.Store):
        return True
    return _get_package(obj) == "obstore" and hasattr(obj, "list_with_delimiter")


def locate_store(store: Any) -> FsPath | None:
    """Return where a store keeps its files, if it tells. A subclass may read them in its own way, and so gets None."""
    from zarr.storage import FsspecStore, LocalStore, ObjectStore, ZipStore

    if type(store) is LocalStore:
        return FsPath.from_path(store.root)
    if type(store) is ZipStore and store.read_only:
        return FsPath.from_path(store.path)
    if type(store) is ObjectStore and type(store.store).__name__ == "LocalStore" and store.store.prefix:
        return FsPath.from_path(store.store.prefix)
    if type(store) is not FsspecStore:
        return None
    fs = getattr(store.fs, "sync_fs", store.fs)
    if getattr(fs, "asynchronous", False):
        fs = type(fs)(*fs.storage_args, **fs.storage_options | {"asynchronous": False})
    path = FsPath(fs, store.path.rstrip("/"), redact(fs.unstrip_protocol(store.path)))
    return unwrap_path(path) if path.is_local else path


def _open_store(store: Any, position: int) -> FsPath:
    from zarr.storage import ObjectStore

    from xr_mueller._fs.store_file_system import StoreFileSystem

    if _get_package(store) == "obstore":
        store = ObjectStore(store, read_only=True)
    path = locate_store(store)
    if path is not None:
        return path
    fs = StoreFileSystem(store)
    path = FsPath(fs, f"store{position}", fs.describe())
    with wrap_errors(f"Cannot open {path.quoted_name}", "Check the store, and that you may read it."):
        if not path.is_zarr():
            raise MuellerError(
                f"{path.quoted_name} has no Zarr group at its root. Check its prefix or its branch."
            )
    return path


def _get_package(obj: object) -> str:
    return type(obj).__module__.partition(".")[0]
