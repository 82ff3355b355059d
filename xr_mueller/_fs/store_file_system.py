"""A read-only fsspec file system over a Zarr store object. Importing this module imports Zarr."""

import re
from collections.abc import AsyncIterator, Callable
from typing import Any

from fsspec import AbstractFileSystem
from zarr.abc.store import RangeByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import ObjectStore

from xr_mueller._compat.zarr import run_coroutine
from xr_mueller._fs.path import STORE_OBJECT_PROTOCOL, ZARR_METADATA_FILES
from xr_mueller._fs.sessions import FileInfo

# Icechunk raises an error if it is asked for any other key.
_ICECHUNK_KEY = re.compile(r"(.*/)?(zarr\.json|c(/\d+)*)")


class StoreFileSystem(AbstractFileSystem):
    """A path is any one name for the store, followed by a key: "store0/M/zarr.json"."""

    protocol = STORE_OBJECT_PROTOCOL
    cachable = False

    def __init__(self, store: Store) -> None:
        super().__init__()
        self.store = store
        self.is_icechunk = type(store).__module__.startswith("icechunk.")

    def describe(self) -> str:
        """Return a name for messages and for `history`. The store's own `repr` may show credentials."""
        snapshot = self._get_snapshot_id()
        return type(self.store).__name__ + (f"@{snapshot}" if snapshot else "")

    def list_versions(self, path: str) -> dict[str, tuple[object, ...]] | None:
        """Return values that change whenever the content does, or None if the store has none."""
        if isinstance(self.store, ObjectStore):
            return {
                f"{path}/{entry['path']}": (entry["size"], entry["e_tag"], str(entry["last_modified"]))
                for batch in self.store.store.list()
                for entry in batch
            }
        snapshot = self._get_snapshot_id()
        return {path: (snapshot,)} if snapshot else None

    def info(self, path: str, **_: object) -> FileInfo:
        key = _to_key(path)
        if self._may_be_file(key) and run_coroutine(self.store.exists(key)):
            return {"name": path, "type": "file", "size": run_coroutine(self.store.getsize(key))}
        is_metadata = path.rpartition("/")[2] in ZARR_METADATA_FILES
        if not key or (not is_metadata and not key[-1].isdigit() and self.ls(path)):
            return {"name": path, "type": "directory", "size": 0}
        raise FileNotFoundError(path)

    def ls(self, path: str, detail: bool = True, **_: object) -> list[FileInfo]:
        """List a group or an array. A store does not tell what is a folder, so all but metadata counts as one."""
        return [
            {"name": f"{path}/{name}", "type": "file" if name in ZARR_METADATA_FILES else "directory"}
            for name in _collect(self.store.list_dir, _to_key(path))
        ]

    def find(self, path: str, **_: object) -> dict[str, FileInfo]:
        """List the keys below a group or an array, without their sizes."""
        root, prefix = path.partition("/")[0], _to_key(path)
        keys = _collect(self.store.list_prefix, f"{prefix}/" if prefix else "")
        return {f"{root}/{key}": {"type": "file"} for key in keys}

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: object) -> bytes:
        key = _to_key(path)
        byte_range = None if end is None else RangeByteRequest(start or 0, end)
        buffer = None
        if self._may_be_file(key):
            buffer = run_coroutine(self.store.get(key, default_buffer_prototype(), byte_range))
        if buffer is None:
            raise FileNotFoundError(path)
        return buffer.to_bytes()

    def _may_be_file(self, key: str) -> bool:
        return bool(_ICECHUNK_KEY.fullmatch(key) if self.is_icechunk else key)

    def _get_snapshot_id(self) -> str | None:
        """Return the id of the Icechunk snapshot that the store shows. A session with changes shows none."""
        session: Any = getattr(self.store, "session", None) if self.is_icechunk else None
        return None if session is None or session.has_uncommitted_changes else session.snapshot_id


def _to_key(path: str) -> str:
    return path.partition("/")[2]


def _collect(list_names: Callable[[str], AsyncIterator[str]], prefix: str) -> list[str]:
    async def collect() -> list[str]:
        return [name async for name in list_names(prefix)]

    return run_coroutine(collect())
