"""Expand globs and lists into paths."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any, TypeAlias
from urllib.parse import quote

from xr_mueller._errors import MuellerError, MuellerFileNotFoundError
from xr_mueller._places.faults import explained
from xr_mueller._places.place import Place

_MAGIC = re.compile(r"[*?[]")

Source: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def source_paths(path: Source, storage_options: Mapping[str, Any] | None = None) -> list[str]:
    """The paths that a source stands for: a list in its own order, the matches of a glob in natural order."""
    return [match for entry in _entries(path) for match in _expand(entry, storage_options)]


def each_path(path: Source, storage_options: Mapping[str, Any] | None) -> list[str]:
    """`source_paths`, but a glob that fails stays as it is, to fail again in its turn."""
    paths = []
    for entry in _entries(path):
        try:
            paths += _expand(entry, storage_options)
        except MuellerError:
            paths.append(entry)
    return paths


def _entries(path: Source) -> list[str]:
    entries = list(path) if isinstance(path, Iterable) and not isinstance(path, str | bytes) else [path]
    if not entries:
        raise MuellerError("The list of sources is empty. Name at least one file or folder.")
    if hasattr(path, "read") or not all(isinstance(entry, str | os.PathLike) and entry for entry in entries):
        given = "an empty name" if "" in [e for e in entries if isinstance(e, str)] else type(path).__name__
        raise MuellerError(f"Cannot open {given}. Give a path, a URL, a glob, or a list of them.")
    return [os.fspath(entry) for entry in entries]  # type: ignore[arg-type]


def natural(name: str) -> list[int | str]:
    """A sort key that reads digits as numbers.

    >>> sorted(["t10", "T9"], key=natural)
    ['T9', 't10']
    """
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name.casefold()))]


def _expand(name: str, storage_options: Mapping[str, Any] | None) -> list[str]:
    # In a web address, "?" starts the query, and brackets may hold the host.
    web = re.search("https?://[^?]*", name)
    if not _MAGIC.search(name) or (web and "*" not in web[0] and not _MAGIC.search(name[: web.start()])):
        return [name]
    place = Place.of(name, storage_options)
    if place.local:
        spelled = path = os.path.expanduser(name.removeprefix("file://")).replace(os.sep, "/")
    else:
        spelled, path = name, place.path
    with explained(f"Cannot list {place.name!r}", "Check the path."):
        path, mark, query = path.partition("?") if place.on_web else (path, "", "")
        magic = re.search(r"\*", path) if place.on_web else _MAGIC.search(path)
        if not magic or (not place.on_web and place.exists()):  # brackets are common in real names
            return [name]
        start = path.rfind("/", 0, magic.start()) + 1
        folder, pattern = path[:start], path[start:]
        root = (
            Place.of(folder or ".") if place.local else replace(place, path=folder.rstrip("/") + mark + query)
        )
        before, _, after = spelled.rpartition(pattern)
        matches = {
            before + (quote(match) if place.on_web else match) + after for match in _matches(root, pattern)
        }
    if not matches:
        raise MuellerFileNotFoundError(f"Nothing matches {place.name!r}. Check the path.")
    return sorted(matches, key=lambda match: (natural(match), match))


def _matches(folder: Place, pattern: str) -> Iterator[str]:
    """As `glob` does, but a folder that cannot be listed is an error, and not one without matches."""
    step, slash, rest = pattern.partition("/")
    if step == "**":
        yield from _deep_matches(folder, pattern)
        return
    if _MAGIC.search(step):
        shown = (name for name in folder.children() if step.startswith(".") or not name.startswith("."))
        names = [name for name in shown if fnmatchcase(os.path.normcase(name), os.path.normcase(step))]
    else:
        names = [step] if (folder / step).exists() else []
    for name in names:
        if rest:
            yield from (f"{name}/{match}" for match in _matches(folder / name, rest))
        elif not slash or (folder / name).is_folder():
            yield name + slash


def _deep_matches(folder: Place, pattern: str) -> Iterator[str]:
    """One listing of all that lies below, since an object store answers slowly for each folder."""
    from fsspec.utils import glob_translate

    wanted, slash = re.compile(glob_translate(pattern.rstrip("/"))), "/" * pattern.endswith("/")
    for path in folder.paths():
        steps = path.split("/")
        for depth, step in enumerate(steps[: -1 if slash else None], 1):
            if step.startswith(".") and "/." not in pattern:
                break
            if wanted.match(match := "/".join(steps[:depth])):
                yield match + slash
        else:
            if folder.local:
                (folder / path).info()  # refuses a broken link, which may stand for a folder
