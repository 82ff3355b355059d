"""The file `.xr-mueller.json`, in which a Zarr target remembers the runs that wrote it.

It lies in the folder of an array, where Zarr does not look. Without it, a later run takes longer, asks for
`overwrite`, or warns of what it cannot check.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from xr_mueller._fs import atomic
from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.path import ZARR_METADATA, FsPath
from xr_mueller._pipeline.recipe import STATUS

NOTE = ".xr-mueller.json"
VERSION = 2


@dataclass(frozen=True)
class RunRecord:
    """What `each` needs to tell that a source was done already."""

    order: str | None  # a digest of the paths of the source and of the options
    stamps: str | None  # a digest of the sizes and times of the source's files
    since: int  # when those were taken, in nanoseconds
    counts: dict[str, Any]


@dataclass(frozen=True)
class Note:
    """The content of the file. Version 1 lacks `records_options` and `last_frame`, and has another `order`."""

    files: list[str] = field(default_factory=list)  # the marks of the files that the target holds
    labelled: list[str] = field(default_factory=list)  # its dimensions that have labels
    run: RunRecord | None = None
    records_options: bool = False  # an option that the target's attributes do not state had its default
    last_frame: dict[str, list[float]] = field(default_factory=dict)  # by dimension: a sample of its matrices
    root: str | None = None  # the `root_digest` of the store when this was written
    version: int = VERSION

    def is_current(self, store: FsPath) -> bool:
        """Whether the metadata of the store is unchanged since this was written."""
        return self.root == root_digest(store)


def digest_of(*things: Any) -> str:
    """A digest of numbers, text and containers of them. Pass no object of ours: its repr may change."""
    return hashlib.sha256(repr(things).encode()).hexdigest()


def root_digest(store: FsPath) -> str | None:
    """It changes with the metadata of any array, since that is consolidated."""
    for name in ("zarr.json", ".zmetadata"):
        if (metadata := (store / name).read_bytes_if_exists()) is not None:
            return digest_of(metadata)
    return None


def _arrays(store: FsPath) -> list[str]:
    return sorted((name for name in store.listdir() if name not in ZARR_METADATA), key=STATUS.__ne__)


def write_note(store: FsPath, note: Note) -> None:
    describes_frames = bool(
        note.files or note.run or note.last_frame
    )  # these hold only while the store is unedited
    content = asdict(note) | {"root": root_digest(store) if describes_frames else None}
    for array in _arrays(store)[:1]:
        store.write_bytes(f"{array}/{NOTE}", json.dumps(content).encode(), atomic.fsync)
        if store.is_local:
            atomic.sync_path((store / array).path)


def read_note(store: FsPath) -> Note:
    """The note of a store. It is empty if there is none, or if it is damaged or of a later version."""
    for array in _arrays(store):
        with suppress(*NOT_FOUND_ERRORS, ValueError, LookupError, TypeError):
            content = json.loads((store / array / NOTE).read_bytes())
            if content["version"] in (1, VERSION):
                run = RunRecord(**content["run"]) if content.get("run") else None
                return Note(**content | {"run": run})
    return Note()
