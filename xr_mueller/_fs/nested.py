"""Paths that lie inside other paths.

- Open a zip archive, or a kerchunk reference file, as a folder.
- Test whether one path lies within another, however each is spelled. This keeps a target from overwriting its source.
"""

import errno
import json
import os
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from io import BufferedReader, IOBase, RawIOBase
from pathlib import Path
from typing import TYPE_CHECKING

from xr_mueller._errors import MuellerError, redact
from xr_mueller._fs import local
from xr_mueller._fs.errors import VanishedError, wrap_errors
from xr_mueller._fs.path import ASYNC_WRAPPER_PROTOCOLS, FsPath
from xr_mueller._fs.remote import SESSION_PROTOCOLS, to_session_file_system
from xr_mueller._fs.retry import RetryingFile, with_retries

if TYPE_CHECKING:
    from typing_extensions import Buffer

_CACHE_PROTOCOLS = {"simplecache", "filecache", "blockcache", "cached"}


class _UnheldFile(RawIOBase):
    """A local file that is open only during each read, so that Windows lets the user move or delete it."""

    def __init__(self, path: FsPath) -> None:
        self._path = path
        self._size = path.size()
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        if origin + offset < 0:
            raise OSError(errno.EINVAL, "cannot seek before the start of the file")
        self._position = origin + offset
        return self._position

    def readinto(self, buffer: "Buffer") -> int:
        try:
            with self._path.open() as file:
                file.seek(self._position)
                count: int = file.readinto(buffer)
        except FileNotFoundError:
            raise VanishedError("the archive has gone") from None
        self._position += count
        return count


class _ArchiveOpener:
    """An archive file in the form that fsspec's zip file system needs: a context manager that opens the file.

    Unlike an open file, it can be pickled and sent to any worker.
    """

    def __init__(self, archive: FsPath) -> None:
        self._archive = archive
        self._open_files = ExitStack()

    def __reduce__(self) -> tuple[type["_ArchiveOpener"], tuple[FsPath]]:
        return _ArchiveOpener, (self._archive,)

    def __enter__(self) -> IOBase:
        archive = self._archive
        if archive.is_local and local.IS_WINDOWS:
            return BufferedReader(_UnheldFile(archive))
        if archive.is_local or not archive.supports_range_reads():
            return self._open_files.enter_context(archive.open())
        # `FsPath.open` would hold the file system's lock for as long as the archive stays open.
        file = with_retries(partial(archive.fs.open, archive.path, "rb"), f"open {archive.quoted_name}")
        return RetryingFile(self._open_files.enter_context(file), archive.display_name)

    def __exit__(self, *_: object) -> None:
        self._open_files.close()


def open_zip_root(archive: FsPath) -> FsPath:
    """Return the root folder inside a zip archive."""
    import fsspec

    fs = fsspec.filesystem("zip", fo=_ArchiveOpener(archive))
    return FsPath(fs, "", archive.display_name)


def open_reference_root(file: FsPath) -> FsPath:
    """Return the root folder of the store that a kerchunk reference file describes."""
    import fsspec

    references = json.loads(file.read_bytes())
    if references.get("gen"):  # fsspec would run these entries as Jinja templates
        raise MuellerError(
            f"{file.quoted_name} generates its references from templates, which could run any code. If you "
            f"trust it, open 'reference://' with storage_options={{'fo': {file.display_name!r}}}."
        )
    fs = fsspec.filesystem("reference", fo=references, skip_instance_cache=True)
    return FsPath(fs, "", file.display_name)


def is_within(inner: FsPath, outer: FsPath) -> bool:
    """Return True if `inner` is `outer` or lies below `outer`, also by way of a link, a cache or an archive."""
    outer = unwrap_path(outer)
    return any(_is_same_or_below(path, outer) for path in _iter_backing_paths(inner))


def unwrap_path(path: FsPath) -> FsPath:
    """Return the same location on the innermost file system, without caches, wrappers and symbolic links."""
    if path.protocols & _CACHE_PROTOCOLS:
        inner_fs = path.fs.fs
        inner_path = path.path
    elif "dir" in path.protocols:
        inner_fs = path.fs.fs
        inner_path = f"{path.fs.path}/{path.path}"
    elif path.protocols & ASYNC_WRAPPER_PROTOCOLS:
        inner_fs = path.fs.sync_fs
        inner_path = path.path
    else:
        return _resolve_all_links(path)
    return unwrap_path(FsPath(inner_fs, inner_fs._strip_protocol(inner_path).rstrip("/"), path.display_name))


def _resolve_all_links(path: FsPath) -> FsPath:
    """Return the path without symbolic links, even if fsspec and not `FsPath.from_path` created its file system."""
    if path.protocols & SESSION_PROTOCOLS:
        with wrap_errors(f"Cannot use {path.quoted_name}", "Check the path."):
            return replace(path, fs=to_session_file_system(path.fs)).resolve_links()
    if path.is_local:
        return replace(FsPath.from_path(path.path), display_name=path.display_name)
    return path


def _iter_backing_paths(path: FsPath) -> Iterator[FsPath]:
    """Yield the unwrapped path, and the files that store its bytes: an archive, or the local targets of references."""
    path = unwrap_path(path)
    yield path
    container = _find_container_file(path)
    if container is not None:
        yield from _iter_backing_paths(container)
    if "reference" in path.protocols:
        # A reference is either inline data, or a list that starts with the URL of a file.
        urls = {
            reference[0] for reference in path.fs.references.values() if isinstance(reference, list | tuple)
        }
        for url in urls:
            if url and ("://" not in url or url.startswith("file://")):
                yield FsPath.from_path(url)


def _find_container_file(path: FsPath) -> FsPath | None:
    """Return the archive or reference file that a path's file system was opened on by name, or None."""
    import fsspec

    options = path.fs.storage_options
    container = options.get("fo")
    if not isinstance(container, str | os.PathLike):
        return None
    url = os.fspath(container)
    protocol_option = {"protocol": options["target_protocol"]} if options.get("target_protocol") else {}
    container_options = options.get("target_options") or {}
    fs, path_on_fs = fsspec.url_to_fs(url, **protocol_option, **container_options)
    return FsPath(fs, path_on_fs, redact(url))


def _is_same_or_below(inner: FsPath, outer: FsPath) -> bool:
    """Return True if `inner` is `outer` or lies below `outer`. Both paths must be unwrapped."""
    if inner.is_local and outer.is_local:
        # Ask the operating system, because a disk may ignore letter case, or show one folder at two paths.
        if not outer.exists():
            return False
        candidates = map(str, (inner.path, *Path(inner.path).parents))
        return any(os.path.exists(path) and local.is_same_file(path, outer.path) for path in candidates)
    if not inner.protocols & outer.protocols:
        return False
    return _normalize_as_prefix(inner.path).startswith(_normalize_as_prefix(outer.path))


def _normalize_as_prefix(path: str) -> str:
    """Return a path in normal form, with one slash at each end.

    >>> _normalize_as_prefix("lab/old/../scan")
    '/lab/scan/'
    """
    return posixpath.normpath(f"/{path.lstrip('/')}").rstrip("/") + "/"
