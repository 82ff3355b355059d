"""Marks of source files, by which a target knows those that it holds already. They need not be opened again."""

import os
import stat
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from xr_mueller._fs.errors import explained
from xr_mueller._fs.path import Place, at_each, is_local
from xr_mueller._pipeline.filter_options import FilterOptions
from xr_mueller._pipeline.notes import Note, digest_of, read_note
from xr_mueller._pipeline.stamps import glance


def marks_of(names: Sequence[str], storage_options: Any, options: FilterOptions) -> list[str | None]:
    """For each file, a short digest of its path, its stamps, and the options for reading it."""
    reading = FilterOptions(**options.reading).to_form()
    how, here = digest_of(sorted(reading.items())), os.getcwd()

    def of_place(place: Place) -> Any:
        with explained(f"Cannot list {place.name!r}", "Check the path."):
            return sorted((glance(place, options.group or "") or {}).items())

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


def read_current_note(target: Place) -> Note:
    """The note of a target. If the store was edited since, it no longer says which frames the store holds."""
    with explained(f"Cannot use {target.name!r}", "Check the path."):
        note = read_note(target)
        return note if note.is_current(target) else Note(records_options=note.records_options)
