"""The manifest, `.xr-mueller.json`, in which a Zarr target remembers the runs that wrote it.

It lies in the folder of an array, where Zarr does not look. It is a file and not an attribute, because attributes
are copied into whatever is made from the store. Without it, a later run takes longer, asks for `overwrite`, or
warns about what it cannot check. The names of the fields below are the keys of the file.
"""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from xr_mueller._fs import atomic
from xr_mueller._fs.errors import NOT_FOUND_ERRORS, wrap_errors
from xr_mueller._fs.path import ZARR_METADATA_FILES, FsPath
from xr_mueller._pipeline.fingerprint import hash_values
from xr_mueller._pipeline.recipe import STATUS

MANIFEST_NAME = ".xr-mueller.json"
MANIFEST_VERSION = 2


@dataclass(frozen=True)
class RunRecord:
    """What `each` needs to tell that a source was done already."""

    order: str | None  # the request digest: of the command, the source's paths and the options
    stamps: str | None  # the digest of the source's fingerprint
    since: int  # when that fingerprint was taken, in nanoseconds
    counts: dict[str, Any]  # the result of the run


@dataclass(frozen=True)
class Manifest:
    """The content of the file. Version 1 lacks `records_options` and `last_frame`, and has another `run.order`."""

    files: list[str] = field(default_factory=list)  # the ids of the source files that the target holds
    labelled: list[str] = field(default_factory=list)  # the dimensions of the target that have labels
    run: RunRecord | None = None
    # True if the target's attributes state every option that differs from its default.
    records_options: bool = False
    last_frame: dict[str, list[float]] = field(default_factory=dict)  # by dimension: a sample of its matrices
    root: str | None = None  # `hash_root_metadata` of the store when this was written
    version: int = MANIFEST_VERSION

    def is_current(self, store: FsPath) -> bool:
        """Return True if the metadata of the store is unchanged since this was written."""
        return self.root == hash_root_metadata(store)


def hash_root_metadata(store: FsPath) -> str | None:
    """Return a digest of the consolidated metadata, which changes with that of any array."""
    for name in ("zarr.json", ".zmetadata"):
        metadata = (store / name).read_bytes_if_exists()
        if metadata is not None:
            return hash_values(metadata)
    return None


def write_manifest(store: FsPath, manifest: Manifest) -> None:
    """Write the manifest into the folder of the store's first array."""
    arrays = _list_arrays(store)
    if not arrays:
        return
    # Facts about frames hold only as long as nobody edits the store.
    describes_frames = manifest.files or manifest.run or manifest.last_frame
    content = asdict(manifest) | {"root": hash_root_metadata(store) if describes_frames else None}
    store.write_child(f"{arrays[0]}/{MANIFEST_NAME}", json.dumps(content).encode(), atomic.fsync)
    if store.is_local:
        atomic.sync_path((store / arrays[0]).path)


def read_manifest(store: FsPath) -> Manifest:
    """Return the manifest of a store. It is empty if the file is absent, damaged or of a later version."""
    for array in _list_arrays(store):
        with suppress(*NOT_FOUND_ERRORS, ValueError, LookupError, TypeError):
            content = json.loads((store / array / MANIFEST_NAME).read_bytes())
            if content["version"] in (1, MANIFEST_VERSION):
                run = RunRecord(**content["run"]) if content.get("run") else None
                return Manifest(**content | {"run": run})
    return Manifest()


def read_current_manifest(store: FsPath, root_digest: str | None = None) -> Manifest:
    """Return the manifest, without its facts about frames if the store was edited after it was written.

    `root_digest` is that of `hash_root_metadata`, if the caller has it already.
    """
    with wrap_errors(f"Cannot use {store.quoted_name}", "Check the path."):
        manifest = read_manifest(store)
        is_current = manifest.is_current(store) if root_digest is None else manifest.root == root_digest
        return manifest if is_current else Manifest(records_options=manifest.records_options)


def _list_arrays(store: FsPath) -> list[str]:
    """Return the folders that may hold the manifest. That of the status variable comes first."""
    names = [name for name in store.listdir() if name not in ZARR_METADATA_FILES]
    return sorted(names, key=lambda name: name != STATUS)
