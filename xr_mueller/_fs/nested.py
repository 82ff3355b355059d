"""Whether two places are the same or nested, however each is spelled."""

import json
import os
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from xr_mueller._errors import MuellerError, redact
from xr_mueller._fs.errors import with_retries, wrap_errors
from xr_mueller._fs.path import WRAPPERS, FsPath
from xr_mueller._fs.remote import SESSION_PROTOCOLS, as_session
from xr_mueller._fs.retry import RetryingFile

# ---
# The places that a single file holds or describes.


def open_zip_root(archive: FsPath) -> FsPath:
    """The root of a zip archive."""
    import fsspec

    return FsPath(fsspec.filesystem("zip", fo=_Archive(archive)), "", archive.name)


def open_reference_root(file: FsPath) -> FsPath:
    """The root of what a file of references describes."""
    import fsspec

    references = json.loads(file.read_bytes())
    if references.get("gen"):  # fsspec would run them as Jinja templates
        raise MuellerError(
            f"{file.name!r} generates its references from templates, which could run any code. If you trust it, "
            f"open 'reference://' with storage_options={{'fo': {file.name!r}}}."
        )
    return FsPath(fsspec.filesystem("reference", fo=references, skip_instance_cache=True), "", file.name)


class _Archive:
    """A file as fsspec's archives want it: it opens when it is entered, and travels to any worker."""

    def __init__(self, place: FsPath) -> None:
        self.place, self.files = place, ExitStack()

    def __reduce__(self) -> Any:
        return _Archive, (self.place,)

    def __enter__(self) -> Any:
        place = self.place
        if place.is_local or not place.supports_range_reads():
            return self.files.enter_context(place.open())
        # Not by `Place.open`, which would keep its turn at the file system for good.
        return RetryingFile(self.files.enter_context(with_retries(lambda: place.fs.open(place.path, "rb"))))

    def __exit__(self, *_: object) -> None:
        self.files.close()


# ---
# Whether two places are the same or nested, however each is spelled.


_CACHES = {"simplecache", "filecache", "blockcache", "cached"}


def is_within(inner: FsPath, outer: FsPath) -> bool:
    """Whether `inner` is `outer` or lies in it: through links, caches and archives."""
    outer = unwrap_path(outer)
    return any(_lies_in(holder, outer) for holder in _holders(inner))


def unwrap_path(place: FsPath) -> FsPath:
    """The same place, without the caches and views that its URL puts in front of it."""
    fs, path = place.fs, place.path
    if place.protocols & _CACHES:
        fs = fs.fs
    elif "dir" in place.protocols:
        fs, path = fs.fs, f"{fs.path}/{path}"
    elif place.protocols & WRAPPERS:
        fs = fs.sync_fs
    elif place.protocols & SESSION_PROTOCOLS:
        with wrap_errors(f"Cannot use {place.name!r}", "Check the path."):
            return replace(place, fs=as_session(fs)).resolve_links()
    else:
        return replace(FsPath.from_path(path), name=place.name) if place.is_local else place
    return unwrap_path(FsPath(fs, fs._strip_protocol(path).rstrip("/"), place.name))


def _holders(place: FsPath) -> Iterator[FsPath]:
    """The place, and the files that hold its bytes: an archive, or those that references point into."""
    import fsspec

    yield (place := unwrap_path(place))
    options = place.fs.storage_options
    if isinstance(file := options.get("fo"), str | os.PathLike):
        more = {"protocol": options["target_protocol"]} if options.get("target_protocol") else {}
        fs, path = fsspec.url_to_fs(os.fspath(file), **more, **(options.get("target_options") or {}))
        yield from _holders(FsPath(fs, path, redact(os.fspath(file))))
    if "reference" in place.protocols:
        urls = {target[0] for target in place.fs.references.values() if isinstance(target, list | tuple)}
        yield from (
            FsPath.from_path(url) for url in urls if url and ("://" not in url or url.startswith("file://"))
        )


def _lies_in(inner: FsPath, outer: FsPath) -> bool:
    if not (inner.is_local and outer.is_local):
        paths = [
            posixpath.normpath(f"/{place.path.lstrip('/')}").rstrip("/") + "/" for place in (inner, outer)
        ]
        return bool(inner.protocols & outer.protocols) and paths[0].startswith(paths[1])
    # The file system decides, since it may ignore letter case, or show one folder in two places.
    path = Path(inner.path)
    return outer.exists() and any(p.exists() and p.samefile(outer.path) for p in (path, *path.parents))
