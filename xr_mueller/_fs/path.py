"""A local path or a URL, and what is stored there.

All access to storage goes through `FsPath`. fsspec's own `exists`, `isfile`, `find` and `glob` take any
failure for an absence, and some of its file systems share one file position among all threads.
"""

from __future__ import annotations

import errno
import glob
import os
import re
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from xr_mueller._errors import MuellerError, MuellerImportError, redact
from xr_mueller._fs import atomic
from xr_mueller._fs import remote as azure
from xr_mueller._fs import remote as web
from xr_mueller._fs.errors import NOT_FOUND_ERRORS, is_transient, with_retries, wrap_errors
from xr_mueller._fs.remote import SESSION_PROTOCOLS, Downloads, open_url
from xr_mueller._fs.retry import RetryingFile

STAGING_SUFFIX = ".unfinished"  # appended to a target's name, for the folder in which it is built
ZARR_ROOTS = ("zarr.json", ".zgroup", ".zarray")
ZARR_METADATA = (".zmetadata", *ZARR_ROOTS, ".zattrs")
CLASSIC_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
MAX_CONCURRENT_REQUESTS = 32  # how many go to a remote service at a time

CHECK_URL_HINT = "Check the URL and storage_options=, or --storage-options."

URL_PATTERN = re.compile(r"[A-Za-z][\w+.-]+(://|::)")
_PACKAGES = {
    "s3://": "s3fs",
    "s3a://": "s3fs",
    "http://": "aiohttp requests",
    "https://": "aiohttp requests",
    "sftp://": "paramiko",
    "ssh://": "paramiko",
    "abfs://": "adlfs",
    "az://": "adlfs",
}
_OBJECT_STORES = {"s3", "gs", "abfs"}  # these list a whole tree at once
WRAPPERS = {"asyncwrapper", "async_wrapper"}
_VIEWS = {"dir", *WRAPPERS}  # asynchronous, whatever they show
# One for all file systems, since two of them may lie on one file.
_TURN = threading.RLock()


def is_local_path(name: str) -> bool:
    return name.startswith(("file://", "local://")) or not URL_PATTERN.match(name)


@dataclass(frozen=True)
class FsPath:
    """A path on an fsspec file system. `name` is how messages spell it: as given, without secrets."""

    fs: Any = field(repr=False)
    path: str = field(repr=False)
    name: str
    downloads: Downloads = field(default_factory=Downloads, repr=False, compare=False)

    @classmethod
    def from_path(
        cls, path: str | os.PathLike[str] | FsPath, storage_options: Mapping[str, Any] | None = None
    ) -> FsPath:
        """A local path becomes absolute and loses its links, so that it means the same to every worker."""
        import fsspec

        if isinstance(path, FsPath):
            return path
        name = os.fspath(path)
        if is_local_path(name):
            fs = fsspec.filesystem("file")
            return cls(fs, fs._strip_protocol(os.path.realpath(fs._strip_protocol(name))), name)
        with wrap_errors(f"Cannot use {redact(name)!r}", CHECK_URL_HINT):
            try:
                fs, inner = with_retries(partial(open_url, name, storage_options or {}))
            except ImportError as error:
                known = (package for start, package in _PACKAGES.items() if start in name)
                package = next(known, "PACKAGE, with the package that it names")
                raise MuellerImportError(
                    f"Cannot use {name!r}: {error}. Run: pip install {package}"
                ) from error
            place = cls(fs, inner.rstrip("/"), redact(name))
            if "tar" in place.protocols:
                place._check_tar()
            return place

    def _check_tar(self) -> None:
        """A tar file that was cut between two members just seems to have fewer."""
        with self._turn():
            self.fs.tar.fileobj.seek(self.fs.tar.offset)
            if self.fs.tar.fileobj.read(512) != bytes(512):
                raise MuellerError(f"The archive of {self.name!r} is truncated or damaged. Copy it again.")

    def __truediv__(self, child: str) -> FsPath:
        def below(text: str) -> str:
            if self.is_http:
                return web.extended(text, f"/{quote(child)}")
            return f"{text.rstrip('/')}/{child}" if text else child

        return replace(self, path=below(self.path), name=below(self.name)) if child else self

    @property
    def parent(self) -> FsPath:
        return replace(self, path=self.path.rpartition("/")[0] or "/", name=f"the folder of {self.name}")

    @property
    def is_http(self) -> bool:
        """Also behind a cache, whose paths are those of the server."""
        return self.path.startswith(("http://", "https://"))

    @property
    def basename(self) -> str:
        """The last part of the path, without the query of a web address. That of a link is its own."""
        if self.is_http:
            return web.url_basename(self.path)
        return (self.name.replace("\\", "/") if self.is_local else self.path).rstrip("/").rpartition("/")[2]

    @property
    def protocols(self) -> set[str]:
        protocol = type(self.fs).protocol
        return {protocol} if isinstance(protocol, str) else set(protocol)

    @property
    def is_local(self) -> bool:
        return "file" in self.protocols

    @property
    def is_session(self) -> bool:
        """Whether it is on an FTP or SFTP server, through a `sessions.SessionFileSystem`."""
        return bool(self.protocols & SESSION_PROTOCOLS) and hasattr(self.fs, "with_own_connection")

    @property
    def has_directories(self) -> bool:
        """Whether folders are real, and can be renamed. On an object store they are only parts of keys."""
        return self.is_local or self.is_session

    @property
    def can_hold_target(self) -> bool:
        """Whether a finished result can be put in its place: by renaming it, or by a copy within the service."""
        from fsspec import AbstractFileSystem

        can_copy = type(self.fs).async_impl or type(self.fs).cp_file is not AbstractFileSystem.cp_file
        return self.has_directories or (can_copy and not self.is_http)

    @contextmanager
    def with_own_connection(self) -> Iterator[FsPath]:
        """The same place, for requests that must not wait behind long transfers."""
        if not self.is_session:
            yield self
            return
        fs = self.fs.with_own_connection()
        try:
            yield replace(self, fs=fs)
        finally:
            fs.disconnect()

    @property
    def staging_path(self) -> FsPath:
        path = web.extended(self.path, STAGING_SUFFIX) if self.is_http else self.path + STAGING_SUFFIX
        return replace(self, path=path, name=self.name.rstrip("/\\") + STAGING_SUFFIX)

    def _turn(self) -> AbstractContextManager[Any]:
        """Threads take turns at archives, caches, and all else that is not known to keep them apart."""
        apart = self.has_directories or (type(self.fs).async_impl and not self.protocols & _VIEWS)
        return nullcontext() if apart else _TURN

    def _ask(self, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        if self.is_local:
            return function(*args, **options)
        try:
            with self._turn():
                return with_retries(partial(function, *args, **options))
        except KeyError as error:
            if self.protocols & {"zip", "tar"}:  # how older fsspec says that an archive has no such member
                raise FileNotFoundError(self.name) from error
            raise

    def info(self) -> dict[str, Any]:
        """What the file system tells of the place: nothing if it is absent, an error if it is out of reach."""
        try:
            info = dict(self._ask(self.fs.info, self.path))
            return self._of_page(info) if info.get("mimetype") == "text/html" else info
        except NOT_FOUND_ERRORS:
            for path in (Path(self.path), *Path(self.path).parents) if self.is_local else ():
                if path.is_symlink() and not path.exists():
                    raise OSError(f"the link {str(path)!r} leads to nothing") from None
            return {}

    def _of_page(self, info: dict[str, Any]) -> dict[str, Any]:
        """To fsspec, a web server has only files. A folder there is a page with links to what lies in it."""
        reached = web.url_basename(info.get("url", self.path))
        if reached != self.basename and not reached.startswith("index."):
            raise OSError("it leads to another web page, as it does where a login is wanted")
        return info | {"type": "directory"} if self._entries() else info

    def exists(self) -> bool:
        return bool(self.info())

    def is_file(self) -> bool:
        return self.info().get("type") == "file"

    def is_dir(self) -> bool:
        return self.info().get("type") == "directory"

    def size(self) -> int:
        size = self._ask(self.fs.size, self.path)
        return self.local_copy().size() if size is None else size

    def local_copy(self) -> FsPath:
        """The file on a local disk: itself, or a copy that this process fetches once."""
        if self.is_local:
            return self
        path = self.downloads.copy_of(
            self.path, partial(self._ask, self.fs.get_file, self.path), self._turn()
        )
        return replace(FsPath.from_path(path), name=self.name)

    def supports_range_reads(self) -> bool:
        """Whether a part of the file can be had without all of it. Many web servers send only whole files."""

        def probe() -> bool:
            if (self._ask(self.fs.size, self.path) or 0) < 2:
                return False
            try:
                with self._remote(cache_type="none") as file:
                    file.seek(1)
                    return len(file.read(1)) == 1
            except ValueError:
                return False

        return not self.is_http or self.downloads.remembered(self.path, probe)

    def read_bytes(self, start: int = 0, end: int | None = None) -> bytes:
        """The bytes of a file, or a slice of them. With a negative `start`, its last ones."""
        if self.is_local:
            with open(self.path, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                start, end, _ = slice(start, end).indices(size)
                file.seek(start)
                return file.read(max(0, end - start))
        if not start and end is None:
            return bytes(self._ask(self.fs.cat_file, self.path))
        if end is None:
            start, end, _ = slice(start, end).indices(self.size())
        data = bytes(self._ask(self.fs.cat_file, self.path, start=start, end=end))
        return data[start:end] if len(data) > end - start else data  # some web servers send it all

    def read_bytes_if_exists(self) -> bytes | None:
        with suppress(*NOT_FOUND_ERRORS):
            return self.read_bytes()
        return None

    def read_head(self, count: int) -> bytes:
        """The first bytes of a file, which may have fewer."""
        return (
            self.read_bytes(0, min(count, self.size()))
            if self.supports_range_reads()
            else self.local_copy().read_bytes(0, count)
        )

    @contextmanager
    def open(self, **options: Any) -> Iterator[Any]:
        """A binary file for this thread to read. `options` are fsspec's, for one that is not local."""
        if self.is_local or not self.supports_range_reads():
            with open(self.local_copy().path, "rb") as file:
                yield file
        else:
            with self._remote(**options) as file:
                yield file

    @contextmanager
    def _remote(self, **options: Any) -> Iterator[Any]:
        options = {} if "blockcache" in self.protocols else options  # it makes those choices itself
        with self._turn(), self._ask(self.fs.open, self.path, "rb", **options) as file:
            yield RetryingFile(file)

    def _entries(self) -> dict[str, dict[str, Any]]:
        try:
            found = self._ask(self.fs.ls, self.path, detail=True)
        except NOT_FOUND_ERRORS:
            return {}
        if self.is_http:
            return web.entries(self.path, found)
        paths = {info["name"].rstrip("/"): info for info in found}
        return {path.rpartition("/")[2]: info for path, info in paths.items() if path != self.path}

    def listdir(self) -> list[str]:
        """The names in a folder; none if it is no folder."""
        if self.is_local:
            return sorted(os.listdir(self.path)) if self.is_dir() else []
        if self.is_session:  # the details can cost a request for each name
            with suppress(*NOT_FOUND_ERRORS):
                return sorted(
                    path.rpartition("/")[2] for path in self._ask(self.fs.ls, self.path, detail=False)
                )
            return []
        return sorted(self._entries())

    def list_files(self) -> list[str]:
        """The relative path of every file below."""
        if not self.is_local:
            return list(self.list_file_info())
        start = len(self.path.rstrip("/")) + 1
        return [path[start:] for path, is_folder in atomic.walk(self.path) if not is_folder]

    def list_file_info(self) -> dict[str, dict[str, Any]]:
        """What the file system tells of every file below, by relative path."""
        if self.is_local:
            return {path: info for path in self.list_files() if (info := (self / path).info())}
        found: dict[str, dict[str, Any]] = {}
        if not self.protocols & _OBJECT_STORES:
            for name, info in self._entries().items():
                if info["type"] == "directory":
                    found |= {f"{name}/{path}": each for path, each in (self / name).list_file_info().items()}
                else:
                    found[name] = info
            return found
        with suppress(*NOT_FOUND_ERRORS):
            found = self._ask(self.fs.find, self.path, detail=True)
        if isinstance(found, list):  # adlfs answers for a file with its name alone
            return {}
        start = len(self.path.rstrip("/")) + 1
        # A key that ends in a slash only stands for a folder.
        return {path[start:]: info for path, info in found.items() if path[start:] and path[-1] != "/"}

    def mkdir(self) -> None:
        if self.is_local:
            os.makedirs(self.path, exist_ok=True)
        elif self.is_session:
            self._ask(self.fs.makedirs, self.path)

    def rmdir(self) -> None:
        if self.is_local:
            os.rmdir(self.path)
        elif self.is_session:
            self._ask(self.fs.rmdir, self.path)

    def rename(self, other: FsPath) -> None:
        """Move it in one step, where the file system `has_directories`. A file replaces a file."""
        if self.is_local:
            os.replace(self.path, other.path)
        else:
            self._ask(self.fs.mv, self.path, other.path)

    def write_bytes(self, name: str, data: Any, then: atomic.SyncFunction | None = None) -> None:
        """Write a file below, whole or not at all. A real folder must exist; `then` is that of `disk.write`."""
        if self.is_local:
            atomic.atomic_write(self.path, name, data, then)
        elif self.is_session:
            self._ask(self.fs.write_below, self.path, name, bytes(data))
        else:
            self._ask(self.fs.pipe_file, (self / name).path, bytes(data))

    def copy_files(self, names: Sequence[str], other: FsPath) -> None:
        """Copy files from below here to below `other`. An object store does that without sending them.

        On return, every copy is complete, so the originals may be deleted.
        """

        def one(name: str) -> None:
            original, copy = self / name, other / name
            on_azure = "abfs" in self.protocols
            if on_azure and copy.exists():
                # Azure would empty the old blob when the copy starts, and leave it empty if the copy fails.
                other.write_bytes(name, original.read_bytes())
                return
            self._ask(self.fs.cp_file, original.path, copy.path)
            if on_azure:
                azure.wait_for_copy(self.fs, copy.path)

        with ThreadPoolExecutor(MAX_CONCURRENT_REQUESTS) as pool:
            list(pool.map(one, names))

    def remove(self) -> None:
        """Remove the file or the folder, if there is one."""
        if self.is_session:
            self._ask(self.fs.remove_tree, self.path)
        elif not self.is_local:
            if self.exists():
                self._ask(self._remove_remote)
        elif os.path.isdir(self.path):
            shutil.rmtree(self.path)
        else:
            with suppress(*NOT_FOUND_ERRORS):
                os.remove(self.path)

    def _remove_remote(self) -> None:
        """S3 answers a request to delete many keys with success, and a list of those that it has kept."""
        with suppress(*NOT_FOUND_ERRORS):
            if self.fs.info(self.path)["type"] == "file":
                self.fs.rm_file(self.path)
            elif glob.has_magic(self.path):  # `rm` would remove all that matches, as "TK" does for "T[K]"
                for name in self.list_files():
                    self.fs.rm_file((self / name).path)
            else:
                self.fs.rm(self.path, recursive=True)
        if kept := self.list_files() or [""] * self.is_file():
            raise OSError(errno.EBUSY, f"{(self / kept[0]).name!r} could not be deleted")

    def resolve_links(self) -> FsPath:
        """The same place by its real path on an SFTP server. `Place.of` has resolved a local path already."""
        if not self.is_session:
            return self
        return replace(self, path=self._ask(self.fs.resolve_links, self.path).rstrip("/"))

    def is_zarr(self) -> bool:
        for name in () if self.is_local and os.path.isfile(self.path) else ZARR_ROOTS:
            try:
                if (self / name).is_file():
                    return True
            except Exception as error:
                # To those who may not list, many services say "forbidden" of whatever is not there.
                if self.is_local or is_transient(error):
                    raise
        return False

    def is_netcdf(self) -> bool:
        return self.is_file() and self.read_head(8).startswith((*CLASSIC_MAGIC, HDF5_MAGIC))


def map_paths(function: Callable[[FsPath], Any], places: Sequence[FsPath]) -> list[Any]:
    """Its result for each. A remote service is asked about several at a time."""
    if len(places) < 2 or all(place.is_local for place in places):
        return list(map(function, places))
    with ThreadPoolExecutor(MAX_CONCURRENT_REQUESTS) as pool:
        return list(pool.map(function, places))
