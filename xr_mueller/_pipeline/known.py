"""The files that a target holds already. Of a long list, only those after them are opened."""

import os
import stat
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from xr_mueller._pipeline.notes import FILES, LABELLED, digest_of, read_note
from xr_mueller._pipeline.stamps import glance
from xr_mueller._places.faults import explained
from xr_mueller._places.place import Place, at_each, is_local


def marks_of(names: Sequence[str], storage_options: Any, reading: Mapping[str, Any]) -> list[str | None]:
    """For each file, a short digest of its path, its stamps, and how it is read."""
    how, here = digest_of(sorted(reading.items())), os.getcwd()

    def of_place(place: Place) -> Any:
        with explained(f"Cannot list {place.name!r}", "Check the path."):
            return sorted((glance(place, reading.get("group", "")) or {}).items())

    stamps: dict[str, Any] = {}
    for name in filter(is_local, names):  # a thousand plain files take milliseconds this way
        with suppress(OSError):
            if stat.S_ISREG((status := os.stat(name)).st_mode):
                stamps[name] = os.path.normpath(os.path.join(here, name)), status.st_size, status.st_mtime_ns
    others = [name for name in names if name not in stamps]
    stamps.update(
        zip(others, at_each(of_place, [Place.of(name, storage_options) for name in others]), strict=True)
    )
    return [digest_of(stamps[name], how)[:16] if stamps[name] else None for name in names]


def known_marks(target: Place, dim: str) -> list[str]:
    """None count along a dimension without labels, where its place in the list is all that a file has."""
    with explained(f"Cannot use {target.name!r}", "Check the path."):
        note = read_note(target, FILES)
    return note.facts[FILES] if note and note.intact and dim in note.facts[LABELLED] else []


def leading(marks: Sequence[str | None], known: Sequence[str]) -> int:
    """How many at the start of the list are known. The last is always opened, to be held against the target."""
    held = set(known)
    return next((k for k, mark in enumerate(marks[:-1]) if mark not in held), len(marks) - 1)
