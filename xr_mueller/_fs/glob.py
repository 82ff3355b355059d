"""Expand globs and lists into paths."""

import os
import posixpath
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any, TypeAlias
from urllib.parse import quote

from xr_mueller._errors import MuellerError, MuellerFileNotFoundError
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import FsPath

_MAGIC = re.compile(r"[*?[]")
_SUFFIX = re.compile(r"(?<=\.)[A-Za-z0-9]+\Z")

PathSource: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def expand_paths(path: PathSource, storage_options: Mapping[str, Any] | None = None) -> list[str]:
    """The paths that a source stands for: a list in its own order, the matches of a glob in natural order."""
    return [match for entry in _entries(path) for match in _expand(entry, storage_options)]


def expand_paths_keeping_failures(path: PathSource, storage_options: Mapping[str, Any] | None) -> list[str]:
    """`expand_paths`, but a glob that fails stays as it is, to fail again in its turn."""
    paths = []
    for entry in _entries(path):
        try:
            paths += _expand(entry, storage_options)
        except MuellerError:
            paths.append(entry)
    return paths


def _entries(path: PathSource) -> list[str]:
    entries = list(path) if _may_list_paths(path) else [path]  # type: ignore[arg-type]
    if not entries:
        raise MuellerError("The list of sources is empty. Name at least one file or folder.")
    return [check_path(entry, "Give a path, a URL, a glob, or a list of them.") for entry in entries]


def _may_list_paths(source: object) -> bool:
    """Return False for what can be iterated, but is no list of paths: a Dataset, a mapping, an open file."""
    if isinstance(source, str | bytes) or not isinstance(source, Iterable) or hasattr(source, "read"):
        return False
    if _is_xarray_object(source):
        return False
    if hasattr(source, "ndim"):  # a vector of text may be a column of paths from a table
        kind = getattr(getattr(source, "dtype", None), "kind", None)
        return source.ndim == 1 and kind in ("U", "T", "O")
    return not hasattr(source, "keys")


def _is_xarray_object(source: object) -> bool:
    return type(source).__module__.startswith("xarray.")


def check_path(source: object, remedy: str) -> str:
    """Return one path or URL as text. Refuse anything else, and say what it is."""
    if isinstance(source, str | os.PathLike):
        if not os.fspath(source):
            raise MuellerError(f"Cannot open an empty name. {remedy}")
        return os.fspath(source)
    if _is_xarray_object(source) or hasattr(source, "ndim"):
        raise MuellerError(
            f"Cannot open {type(source).__name__}: it holds data, and is not a path. {remedy} "
            "Data that is already open can be used as it is."
        )
    raise MuellerError(f"Cannot open {type(source).__name__}: it is not a path. {remedy}")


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
    place = FsPath.from_path(name, storage_options)
    if place.is_local:
        spelled = path = os.path.expanduser(name.removeprefix("file://")).replace(os.sep, "/")
    else:
        spelled, path = name, place.path
    with wrap_errors(f"Cannot list {place.name!r}", "Check the path."):
        path, mark, query = path.partition("?") if place.is_http else (path, "", "")
        magic = re.search(r"\*", path) if place.is_http else _MAGIC.search(path)
        if not magic or _is_real_name(place):
            return [name]
        start = path.rfind("/", 0, magic.start()) + 1
        folder, pattern = path[:start], path[start:]
        root = (
            FsPath.from_path(folder or ".")
            if place.is_local
            else replace(place, path=folder.rstrip("/") + mark + query)
        )
        before, _, after = spelled.rpartition(pattern)
        matches = {
            before + (quote(match) if place.is_http else match) + after for match in _matches(root, pattern)
        }
    if not matches:
        raise MuellerFileNotFoundError(f"Nothing matches {place.name!r}. Check the path.")
    return sorted(matches, key=lambda match: (natural(match), match))


def _is_real_name(place: FsPath) -> bool:
    """Return True if what looks like a glob is the name of a file or folder. Brackets are common in those."""
    if place.is_local:
        return os.path.lexists(place.path)  # unlike `stat`, this does not fail for a "*" on Windows
    return not place.is_http and place.exists()


def _matches(root: FsPath, pattern: str) -> list[str]:
    """The paths below `root` that match, as `glob` finds them, with three differences.

    A folder that cannot be listed is an error. A step of the pattern that is the name of a file or folder stands
    for that name alone. The suffix matches in any case, as it does on Windows.
    """
    steps = [step for step in pattern.split("/") if step]
    only_folders = pattern.endswith("/")
    paths = [""]
    for k, step in enumerate(steps):
        if step == "**":
            paths = _deep_matches(root, paths, steps[k:], only_folders)
            break
        is_last = k == len(steps) - 1
        paths = _match_step(root, paths, step, is_last)
        if is_last and only_folders:
            paths = [path for path in paths if (root / path).is_dir()]
    paths = _prefer_exact_suffix(paths, steps[-1])
    return [f"{path}/" for path in paths] if only_folders else paths


def _match_step(root: FsPath, folders: list[str], step: str, is_last: bool) -> list[str]:
    """The paths in these folders whose last name matches one step of a pattern."""
    listings = {folder: _candidates(root / folder, step, is_last) for folder in folders}
    step = _escape_if_real(step, (name for names in listings.values() for name in names))
    wanted = os.path.normcase(_with_any_suffix_case(step) if is_last else step)
    return [
        posixpath.join(folder, name)
        for folder, names in listings.items()
        for name in names
        if step.startswith(".") or not name.startswith(".")
        if fnmatchcase(os.path.normcase(name), wanted)
    ]


def _candidates(folder: FsPath, step: str, is_last: bool) -> list[str]:
    """The names in a folder that a step could match. The folder is listed only if that is needed."""
    if _MAGIC.search(step):
        return folder.listdir()
    if (folder / step).exists():
        return [step]
    may_differ_in_case = is_last and _SUFFIX.search(step) and folder.is_dir()
    return folder.listdir() if may_differ_in_case else []


def _escape_if_real(step: str, names: Iterable[str]) -> str:
    """If a step is one of these names, return the glob that matches only that name."""
    real_names = set(map(os.path.normcase, names))
    for literal in (step, step.replace("[[]", "[")):
        if step != "**" and os.path.normcase(literal) in real_names:
            return _MAGIC.sub(r"[\g<0>]", literal)
    return step


def _with_any_suffix_case(step: str) -> str:
    """Return a glob whose suffix matches in upper and in lower case.

    >>> _with_any_suffix_case("t*.h5")
    't*.[hH][55]'
    """

    def in_both_cases(suffix: re.Match[str]) -> str:
        return "".join(f"[{letter.lower()}{letter.upper()}]" for letter in suffix[0])

    return _SUFFIX.sub(in_both_cases, step)


def _prefer_exact_suffix(paths: list[str], last_step: str) -> list[str]:
    """Of paths that differ only in the case of their suffix, keep the one that the pattern spells."""
    suffix = _SUFFIX.search(last_step)
    if suffix is None:
        return paths
    found = set(paths)
    exact = {path: path[: -len(suffix[0])] + suffix[0] for path in paths}
    return [path for path in paths if exact[path] == path or exact[path] not in found]


def _deep_matches(root: FsPath, folders: list[str], steps: list[str], only_folders: bool) -> list[str]:
    """Match steps that start with "**". Each folder is listed at once, since an object store is slow to walk."""
    from fsspec.utils import glob_translate

    listings = {folder: (root / folder).list_files() for folder in folders}
    names = {name for paths in listings.values() for path in paths for name in path.split("/")}
    steps = [_escape_if_real(step, names) for step in steps]
    pattern = "/".join([*steps[:-1], _with_any_suffix_case(steps[-1])])
    wanted = re.compile(glob_translate(pattern))
    matches = []
    for folder, paths in listings.items():
        for path in paths:
            parts = path.split("/")
            for depth, name in enumerate(parts[:-1] if only_folders else parts, 1):
                if name.startswith(".") and "/." not in pattern:
                    break
                match = "/".join(parts[:depth])
                if wanted.match(match):
                    matches.append(posixpath.join(folder, match))
            else:
                if root.is_local:
                    (root / folder / path).info()  # refuses a broken link, which may stand for a folder
    return matches
