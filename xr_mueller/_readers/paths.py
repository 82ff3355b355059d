"""Expand globs and lists into paths."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from xr_mueller._errors import MuellerError
from xr_mueller._stores.place import Place, explained

Source: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def source_paths(path: Source, storage_options: Mapping[str, Any] | None = None) -> list[str]:
    """The paths that a source stands for: a list in its own order, the matches of a glob in natural order."""
    entries = list(path) if isinstance(path, Iterable) and not isinstance(path, str | bytes) else [path]
    if not entries:
        raise MuellerError("The list of sources is empty. Name at least one file or folder.")
    if hasattr(path, "read") or not all(isinstance(entry, str | os.PathLike) and entry for entry in entries):
        given = "an empty name" if "" in [e for e in entries if isinstance(e, str)] else type(path).__name__
        raise MuellerError(f"Cannot open {given}. Give a path, a URL, a glob, or a list of them.")
    return [match for entry in entries for match in _expand(os.fspath(entry), storage_options)]  # type: ignore[arg-type]


def natural(name: str) -> list[int | str]:
    """A sort key that reads digits as numbers.

    >>> sorted(["t10", "T9"], key=natural)
    ['T9', 't10']
    """
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name.casefold()))]


def _expand(name: str, storage_options: Mapping[str, Any] | None) -> list[str]:
    # In a web address, "?" starts the query.
    if not re.search(r"[*?[]", name) or name.startswith(("http://", "https://")):
        return [name]
    place = Place.of(name, storage_options)
    with explained(f"Cannot list {name!r}", "Check the path."):
        if place.exists():  # brackets are common in real names
            return [name]
        if place.local:
            matches = glob.glob(os.path.expanduser(name.removeprefix("file://")), recursive=True)
        else:
            matches = [place.fs.unstrip_protocol(match) for match in place.fs.glob(place.path)]
    if not matches:
        raise MuellerError(f"Nothing matches {name!r}. Check the path.")
    return sorted(matches, key=lambda match: (natural(match), match))
