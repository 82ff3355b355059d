"""Expand the source that a user gives into a list of paths. The source is a path, a URL, a glob, or a list of these.

A "component" is the text between two slashes of a path or a glob.
"""

import os
import posixpath
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any, TypeAlias
from urllib.parse import quote

from xr_mueller._errors import MuellerError, MuellerFileNotFoundError
from xr_mueller._fs import local
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.names import compose_accents, is_system_name
from xr_mueller._fs.path import FsPath

_WILDCARD = re.compile(r"[*?[]")
_HTTP_WILDCARD = re.compile(r"\*")  # in an HTTP URL, "?" starts the query, and brackets may enclose the host
_HTTP_ADDRESS = re.compile(r"https?://[^?]*")  # an HTTP URL without its query
_FILE_SUFFIX = re.compile(r"(?<=\.)[A-Za-z0-9]+\Z")  # without the dot

PathSource: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def expand_paths(source: PathSource, storage_options: Mapping[str, Any] | None = None) -> list[str]:
    """Return the paths that a source stands for. Raise if a glob matches nothing.

    A list keeps its order. The matches of each glob are in natural order, so "t9" comes before "t10".
    System files are left out of a list too, because the list may be a glob that a shell has expanded.
    """
    paths = []
    for entry in _list_source_entries(source):
        paths += _expand_glob(entry, storage_options)
    return paths


def expand_paths_keeping_failures(source: PathSource, storage_options: Mapping[str, Any] | None) -> list[str]:
    """Return `expand_paths`, but keep a glob that fails as one entry of the result.

    A batch can then process the other paths. The glob fails again when the batch opens it.
    """
    paths = []
    for entry in _list_source_entries(source):
        try:
            paths += _expand_glob(entry, storage_options)
        except MuellerError:
            paths.append(entry)
    return paths


def check_path(source: object, hint: str) -> str:
    """Return one path or URL as a string. For anything else, raise an error that names the type and gives `hint`."""
    if isinstance(source, str | os.PathLike):
        if not os.fspath(source):
            raise MuellerError(f"Cannot open an empty name. {hint}")
        return os.fspath(source)
    if _is_xarray_object(source) or hasattr(source, "ndim"):
        raise MuellerError(
            f"Cannot open {type(source).__name__}: it holds data, and is not a path. {hint} "
            "Data that is already open can be used as it is."
        )
    raise MuellerError(f"Cannot open {type(source).__name__}: it is not a path. {hint}")


def natural_sort_key(name: str) -> tuple[list[int | str], str]:
    """Return a sort key that compares digits as numbers, and ignores letter case except to break a tie.

    >>> sorted(["t10", "T9"], key=natural_sort_key)
    ['T9', 't10']
    """
    pieces = re.split(r"(\d+)", name.casefold())  # text at the even indices, digits at the odd indices
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], name


def _list_source_entries(source: PathSource) -> list[str]:
    """Return the paths and globs of a source as strings, not yet expanded."""
    entries = list(source) if isinstance(source, Iterable) and _may_be_path_list(source) else [source]
    if not entries:
        raise MuellerError("The list of sources is empty. Name at least one file or folder.")
    names = [check_path(entry, "Give a path, a URL, a glob, or a list of them.") for entry in entries]
    return [name for name in names if not _is_system_entry(name)] or names


def _is_system_entry(name: str) -> bool:
    """Return True if the name is that of an existing local system file or system folder."""
    basename = os.path.basename(name)
    if not (is_system_name(basename, is_folder=False) or is_system_name(basename, is_folder=True)):
        return False
    return os.path.exists(name) and is_system_name(basename, is_folder=os.path.isdir(name))


def _may_be_path_list(source: Iterable[object]) -> bool:
    """Return False for an iterable that cannot be a list of paths: text, an open file, data or a mapping."""
    if isinstance(source, str | bytes) or hasattr(source, "read") or _is_xarray_object(source):
        return False
    if hasattr(source, "ndim"):  # a vector of text may be a column of paths from a table
        dtype_kind = getattr(getattr(source, "dtype", None), "kind", None)
        return source.ndim == 1 and dtype_kind in ("U", "T", "O")
    return not hasattr(source, "keys")


def _is_xarray_object(source: object) -> bool:
    return type(source).__module__.startswith("xarray.")


def _expand_glob(glob: str, storage_options: Mapping[str, Any] | None) -> list[str]:
    """Return the matches of one glob in natural order. A path that is not a glob is returned as it is."""
    if not _has_wildcard(glob):
        return [glob]
    path = FsPath.from_path(glob, storage_options)
    with wrap_errors(f"Cannot list {path.quoted_name}", "Check the path."):
        matches = _find_matches(glob, path)
    if not matches:
        raise MuellerFileNotFoundError(f"Nothing matches {path.quoted_name}. Check the path.")
    return sorted(matches, key=natural_sort_key)


def _has_wildcard(glob: str) -> bool:
    """Return True if a path or a possibly chained URL has a wildcard. This does not access the storage."""
    address = _HTTP_ADDRESS.search(glob)
    if address is None:
        return bool(_WILDCARD.search(glob, _count_drive_chars(glob)))
    before_address = glob[: address.start()]  # such as "zip://*.npy::"
    return bool(_HTTP_WILDCARD.search(address[0]) or _WILDCARD.search(before_address))


def _count_drive_chars(path: str) -> int:
    """Return the length of the drive that starts a path of Windows. The "?" in "//?/C:" is no wildcard."""
    drive = os.path.splitdrive(path)[0]
    return 0 if "*" in drive else len(drive)


def _find_matches(glob: str, path: FsPath) -> set[str]:
    """Return the matches of a glob, each spelled as the user spelled the glob. `path` is the glob's `FsPath`."""
    if path.is_local:
        user_spelling = os.path.expanduser(glob.removeprefix("file://")).replace(os.sep, "/")
        path_text = user_spelling
    else:
        user_spelling = glob
        path_text = path.path
    query = ""
    if path.is_http:
        path_text, question_mark, parameters = path_text.partition("?")
        query = question_mark + parameters

    drive_chars = _count_drive_chars(path_text) if path.is_local else 0
    wildcard = (_HTTP_WILDCARD if path.is_http else _WILDCARD).search(path_text, drive_chars)
    if wildcard is None or _exists_literally(path):
        return {glob}

    # Search from the deepest folder that has no wildcard in its path.
    pattern_start = max(drive_chars, path_text.rfind("/", 0, wildcard.start()) + 1)
    folder = path_text[:pattern_start]
    pattern = path_text[pattern_start:]
    root = (
        FsPath.from_path(folder or ".") if path.is_local else replace(path, path=folder.rstrip("/") + query)
    )
    matches = _match_below(root, pattern)

    if path.is_http:
        matches = [quote(match) for match in matches]
    before_pattern, _, after_pattern = user_spelling.rpartition(pattern)
    separator = os.sep if path.is_local and "/" not in glob else "/"
    return {(before_pattern + match + after_pattern).replace("/", separator) for match in matches}


def _exists_literally(path: FsPath) -> bool:
    """Return True if what looks like a glob is the name of a file or folder. Brackets are common in such names."""
    if path.is_local:
        return os.path.lexists(path.path)
    return not path.is_http and path.exists()


def _match_below(root: FsPath, pattern: str) -> list[str]:
    """Return the relative paths below `root` that match a pattern. The rules are those of Python's `glob`, except:

    - A folder that cannot be listed is an error.
    - A component of the pattern that is the name of a file or folder matches only that name.
    - The file suffix matches in any letter case. On Windows the whole local path does.
    - System files, such as Thumbs.db, match no wildcard.
    """
    components = [component for component in pattern.split("/") if component]
    only_folders = pattern.endswith("/")
    paths = [""]
    for index, component in enumerate(components):
        if component == "**":
            paths = _match_recursively(root, paths, components[index:], only_folders=only_folders)
            break
        is_last = index == len(components) - 1
        paths = _match_component(root, paths, component, is_last=is_last)
        if is_last and only_folders:
            paths = [path for path in paths if (root / path).is_dir()]
    paths = _prefer_exact_suffix(paths, components[-1])
    return [f"{path}/" for path in paths] if only_folders else paths


def _match_component(root: FsPath, folders: list[str], component: str, *, is_last: bool) -> list[str]:
    """Return the children of these folders whose name matches one component. All paths are relative to `root`."""
    listings = {folder: _list_candidates(root / folder, component, is_last=is_last) for folder in folders}
    component = _escape_if_existing(root, component, (name for names in listings.values() for name in names))
    includes_hidden = component.startswith(".")
    name_pattern = _normalize(root, _ignore_suffix_case(component) if is_last else component)
    matches = []
    for folder, names in listings.items():
        for name in names:
            if name.startswith(".") and not includes_hidden:
                continue
            if fnmatchcase(_normalize(root, name), name_pattern):
                matches.append(posixpath.join(folder, name))
    return matches


def _list_candidates(folder: FsPath, component: str, *, is_last: bool) -> list[str]:
    """Return the names in a folder that a component could match. List the folder only if that is needed."""
    if _WILDCARD.search(component):
        return folder.listdir()
    if (folder / component).exists():
        return [component]
    suffix_may_differ_in_case = is_last and _FILE_SUFFIX.search(component) and folder.is_dir()
    return folder.listdir() if suffix_may_differ_in_case else []


def _match_recursively(
    root: FsPath, folders: list[str], components: list[str], *, only_folders: bool
) -> list[str]:
    """Return the paths below these folders that match `components`, of which the first is "**".

    All files below each folder are listed at once, because an object store is slow to walk folder by folder.
    """
    from fsspec.utils import glob_translate

    listings = {folder: (root / folder).list_files() for folder in folders}
    existing_names: set[str] = set()
    for files in listings.values():
        for file in files:
            existing_names.update(file.split("/"))
    components = [_escape_if_existing(root, component, existing_names) for component in components]
    pattern = "/".join([*components[:-1], _ignore_suffix_case(components[-1])])
    regex = re.compile(glob_translate(_normalize(root, pattern)))
    includes_hidden = "/." in pattern

    matches = []
    for folder, files in listings.items():
        for file in files:
            # The listing has only files, so each folder on the way to a file is tested too.
            names = file.split("/")[:-1] if only_folders else file.split("/")
            visible_depth = len(names) if includes_hidden else _count_until_hidden(names)
            for depth in range(1, visible_depth + 1):
                candidate = "/".join(names[:depth])
                if regex.match(_normalize(root, candidate)):
                    matches.append(posixpath.join(folder, candidate))
            if root.is_local and visible_depth == len(names):
                # This raises for a broken link, which may stand for a folder of matches.
                (root / folder / file).info()
    return matches


def _normalize(root: FsPath, text: str) -> str:
    """Return a name or a pattern in the form in which it is compared."""
    if not root.is_local:
        return text
    return text.lower() if local.IS_WINDOWS else compose_accents(text)


def _count_until_hidden(names: list[str]) -> int:
    """Return how many names come before the first name that starts with a dot."""
    for index, name in enumerate(names):
        if name.startswith("."):
            return index
    return len(names)


def _escape_if_existing(root: FsPath, component: str, existing_names: Iterable[str]) -> str:
    """If a component is one of the existing names, return a glob that matches only that name. Else return it as is."""
    normalized_names = {_normalize(root, name) for name in existing_names}
    unescaped = component.replace("[[]", "[")
    for literal in (component, unescaped):
        if component != "**" and _normalize(root, literal) in normalized_names:
            return _WILDCARD.sub(r"[\g<0>]", literal)
    return component


def _ignore_suffix_case(component: str) -> str:
    """Return a glob whose file suffix matches in upper and in lower case.

    >>> _ignore_suffix_case("t*.h5")
    't*.[hH][55]'
    """

    def allow_both_cases(suffix: re.Match[str]) -> str:
        return "".join(f"[{letter.lower()}{letter.upper()}]" for letter in suffix[0])

    return _FILE_SUFFIX.sub(allow_both_cases, component)


def _prefer_exact_suffix(paths: list[str], last_component: str) -> list[str]:
    """Drop each path that also exists with its suffix in the letter case of the pattern.

    >>> _prefer_exact_suffix(["0.tif", "0.TIF", "1.TIF"], "*.tif")
    ['0.tif', '1.TIF']
    """
    suffix_match = _FILE_SUFFIX.search(last_component)
    if suffix_match is None:
        return paths
    suffix = suffix_match[0]
    all_paths = set(paths)
    preferred = []
    for path in paths:
        with_exact_suffix = path[: -len(suffix)] + suffix
        if with_exact_suffix == path or with_exact_suffix not in all_paths:
            preferred.append(path)
    return preferred
