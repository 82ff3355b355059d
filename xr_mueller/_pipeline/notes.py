"""What a Zarr target remembers of its sources, so that a later run need not open them.

It is a file in the folder of an array, where Zarr does not look. Without it, a run only takes longer, or
asks for `overwrite`.
"""

import hashlib
import json
from contextlib import suppress
from typing import Any, NamedTuple

from xr_mueller._pipeline.recipe import STATUS
from xr_mueller._places import disk
from xr_mueller._places.faults import ABSENT
from xr_mueller._places.place import ZARR_METADATA, Place

NOTE = ".xr-mueller.json"
FILES, LABELLED = "files", "labelled"  # the marks of the files that it holds, and its dimensions with labels
RUN = "run"  # what was asked for, of which state of the source, and what came of it
_VERSION = 1


class Note(NamedTuple):
    """`intact` says that the metadata of the store is still what was written with these facts."""

    facts: dict[str, Any]
    intact: bool


def digest_of(*things: Any) -> str:
    return hashlib.sha256(repr(things).encode()).hexdigest()


def root_digest(store: Place) -> str | None:
    """It changes with the metadata of any array, since that is consolidated."""
    for name in ("zarr.json", ".zmetadata"):
        if (metadata := (store / name).read_if_there()) is not None:
            return digest_of(metadata)
    return None


def _arrays(store: Place) -> list[str]:
    return sorted((name for name in store.children() if name not in ZARR_METADATA), key=STATUS.__ne__)


def write_note(store: Place, facts: dict[str, Any]) -> None:
    note = {"version": _VERSION, "root": root_digest(store), **facts}
    for array in _arrays(store)[:1]:
        store.put(f"{array}/{NOTE}", json.dumps(note).encode(), disk.fsync)
        if store.local:
            disk.sync((store / array).path)


def read_note(store: Place, has: str) -> Note | None:
    """The note of a store, if there is one that has this fact."""
    for array in _arrays(store):
        with suppress(*ABSENT, ValueError, LookupError, TypeError):
            facts = json.loads((store / array / NOTE).read())
            if facts["version"] == _VERSION and has in facts:
                return Note(facts, facts["root"] == root_digest(store))
    return None
