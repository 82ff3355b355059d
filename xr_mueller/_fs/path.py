"""`FsPath`: a local path or a URL, with methods to read, list and write what is stored there.

All access to storage goes through `FsPath`, and not directly through fsspec, for two reasons. fsspec's `exists`,
`isfile`, `find` and `glob` report any failure as a missing file. And some of its file systems share one file position
among all threads.
"""

from __future__ import annotations

import errno
import glob
import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote

from xr_mueller._errors import MuellerError, logger, quote_path, redact
from xr_mueller._fs import atomic, local, remote, s3
from xr_mueller._fs.errors import NOT_FOUND_ERRORS, wrap_errors
from xr_mueller._fs.names import is_system_name, is_system_path
from xr_mueller._fs.retry import RetryingFile, is_transient, with_retries

if TYPE_CHECKING:
    import numpy as np
    from fsspec import AbstractFileSystem

    from xr_mueller._fs.sessions import FileInfo

STAGING_SUFFIX = ".unfinished"  # a target is built in a folder that has the target's name and this suffix
# A folder with one of these files is a Zarr group or array.
ZARR_ROOT_FILES = (
    "zarr.json",
    ".zgroup",
    ".zarray",
)
# The names of all metadata files of Zarr 2 and 3.
ZARR_METADATA_FILES = (
    ".zmetadata",
    *ZARR_ROOT_FILES,
    ".zattrs",
)
# The first bytes of a classic NetCDF file, by variant.
NETCDF_CLASSIC_MAGIC = (
    b"CDF\x01",
    b"CDF\x02",
    b"CDF\x05",
)
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"  # the first bytes of an HDF5 or NetCDF-4 file
MAX_CONCURRENT_REQUESTS = 32  # to one remote service
CHECK_URL_HINT = "Check the URL and storage_options=, or --storage-options."
URL_REGEX = re.compile(r"[A-Za-z][\w+.-]+(://|::)")  # matches the start of a URL, but no Windows drive

ASYNC_WRAPPER_PROTOCOLS = {"asyncwrapper", "async_wrapper"}
# These file systems wrap another one. They declare themselves asynchronous, even if the wrapped one is not.
_WRAPPER_PROTOCOLS = {"dir", *ASYNC_WRAPPER_PROTOCOLS}
STORE_OBJECT_PROTOCOL = "zarr-store"  # of our file system over a Zarr store object
_OBJECT_STORE_PROTOCOLS = {"s3", "gs", "abfs", STORE_OBJECT_PROTOCOL}  # these can list a whole tree at once
_TAR_BLOCK_BYTES = 512

# Guards every file system that may not be thread-safe. There is only one lock, because two may read the same file.
_FILE_SYSTEM_LOCK = threading.RLock()

_PathResult = TypeVar("_PathResult")


@dataclass(frozen=True)
class FsPath:
    """A path on an fsspec file system. Create one with `FsPath.from_path`.

    A remote request is repeated after a transient error. A path that cannot be reached raises an error, and never
    counts as missing. Most errors are those of the file system, so use `wrap_errors` around the calls.
    """

    fs: AbstractFileSystem = field(repr=False)  # the file system, which holds the credentials
    path: str = field(repr=False)  # the path on `fs`. For HTTP this is the whole URL, with any secrets
    display_name: str  # for messages: the path or URL as the user gave it, without secrets
    # The local copies of remote files. All paths that are derived from this path share the cache.
    downloads: remote.DownloadCache = field(default_factory=remote.DownloadCache, repr=False, compare=False)

    # Construction

    @classmethod
    def from_path(
        cls, path: str | os.PathLike[str] | FsPath, storage_options: Mapping[str, Any] | None = None
    ) -> FsPath:
        """Return the `FsPath` for a local path or a URL. An `FsPath` is returned unchanged.

        A local path is made absolute and its links are resolved, so that it means the same to every worker.
        """
        import fsspec

        if isinstance(path, FsPath):
            return path
        name = os.fspath(path)
        if is_local_path(name):
            fs = fsspec.filesystem("file")
            # On Windows, "C:" is the current folder of that drive. fsspec would take it for the top.
            is_on_drive = bool(os.path.splitdrive(name)[0])
            real_path = os.path.realpath(fs._strip_protocol(os.path.abspath(name) if is_on_drive else name))
            return cls(fs, fs._strip_protocol(real_path), name)
        with wrap_errors(f"Cannot use {quote_path(redact(name))}", CHECK_URL_HINT):
            fs, path_on_fs = remote.open_url(name, storage_options or {})
            result = cls(fs, path_on_fs.rstrip("/"), redact(name))
            if "tar" in result.protocols:
                result._check_tar_is_complete()
            return result

    def __truediv__(self, child: str) -> FsPath:
        """Return the path of `child`, which is a name or a relative path with "/" between its components."""
        if not child:
            return self
        display_name = self._join(self.display_name, child)
        if local.IS_WINDOWS and self.is_local and "/" not in self.display_name:
            display_name = self.display_name.rstrip("\\") + "\\" + child.replace("/", "\\")
        return replace(self, path=self._join(self.path, child), display_name=display_name)

    @property
    def parent(self) -> FsPath:
        """The folder that holds this path."""
        folder = os.path.dirname(self.path) if self.is_local else self.path.rpartition("/")[0]
        return replace(self, path=folder or "/", display_name=f"the folder of {self.display_name}")

    def with_suffix_added(self, suffix: str) -> FsPath:
        """Return the path beside this one whose name has one more suffix."""
        path = remote.append_to_url_path(self.path, suffix) if self.is_http else self.path + suffix
        return replace(self, path=path, display_name=self.display_name.rstrip("/\\") + suffix)

    @property
    def staging_path(self) -> FsPath:
        """The folder beside this path in which a target is built, before it is moved to this path."""
        return self.with_suffix_added(STAGING_SUFFIX)

    def resolve_links(self) -> FsPath:
        """Return this path with the links on an SFTP server resolved. `from_path` has resolved local links already."""
        if not self.is_ftp_or_sftp:
            return self
        real_path = self._request("resolve", self.fs.resolve_links, self.path)
        return replace(self, path=real_path.rstrip("/"))

    @contextmanager
    def use_own_connection(self) -> Iterator[FsPath]:
        """Yield this path on a separate FTP or SFTP connection, for requests that must not wait for long transfers.

        On any other file system, yield the path unchanged.
        """
        if not self.is_ftp_or_sftp:
            yield self
            return
        fs = self.fs.with_own_connection()
        try:
            yield replace(self, fs=fs)
        finally:
            fs.disconnect()

    # Properties. None of them accesses the storage.

    @property
    def quoted_name(self) -> str:
        """The `display_name` in quotes."""
        return quote_path(self.display_name)

    @property
    def basename(self) -> str:
        """The last component of the path, without the query of an HTTP URL. A link keeps its own name."""
        if self.is_http:
            return remote.url_basename(self.path)
        unresolved_path = self.display_name.replace("\\", "/") if self.is_local else self.path
        return unresolved_path.rstrip("/").rpartition("/")[2]

    @property
    def protocols(self) -> set[str]:
        """All names of the file system's protocol, such as {"s3", "s3a"}. In a chained URL, the first part counts."""
        protocol = type(self.fs).protocol
        return {protocol} if isinstance(protocol, str) else set(protocol)

    @property
    def is_local(self) -> bool:
        """Whether the path is on a local disk, so that `open` and `os` can use it."""
        return "file" in self.protocols

    @property
    def is_http(self) -> bool:
        """Whether the path is on a web server. This also holds behind a cache, which uses the server's paths."""
        return self.path.startswith(("http://", "https://"))

    @property
    def is_ftp_or_sftp(self) -> bool:
        """Whether the path is on an FTP or SFTP server, and is reached through our own `SessionFileSystem`."""
        return bool(self.protocols & remote.SESSION_PROTOCOLS) and hasattr(self.fs, "with_own_connection")

    @property
    def is_s3(self) -> bool:
        return "s3" in self.protocols

    @property
    def is_store_object(self) -> bool:
        """Whether the path lies in a Zarr store object whose location is unknown."""
        return STORE_OBJECT_PROTOCOL in self.protocols

    @property
    def has_directories(self) -> bool:
        """Whether folders really exist and can be renamed. On an object store, a folder is only a prefix of keys."""
        return self.is_local or self.is_ftp_or_sftp

    @property
    def can_rename_or_copy(self) -> bool:
        """Whether a finished result can be moved to this path: by a rename, or by a copy within the service."""
        from fsspec import AbstractFileSystem

        fs_type = type(self.fs)
        can_copy = fs_type.async_impl or fs_type.cp_file is not AbstractFileSystem.cp_file
        return self.has_directories or (can_copy and not self.is_http)

    # Reading metadata

    def info(self) -> FileInfo:
        """Return fsspec's `info`, or {} if nothing exists here. Raise for a broken link or an unreachable path."""
        try:
            info = dict(self._request("look up", self.fs.info, self.path))
            if info.get("mimetype") == "text/html":
                return self._classify_html_page(info)
            return info
        except NOT_FOUND_ERRORS:
            if self.is_local:
                local.check_not_hidden_by_length(self.path)
                _check_no_broken_link(Path(self.path))
            return {}
        except OSError as error:
            if local.is_invalid_name_error(error):  # such as a glob or a pattern
                return {}
            raise

    def exists(self) -> bool:
        """Return True if a file or a folder exists here."""
        return bool(self.info())

    def is_file(self) -> bool:
        """Return True if a file exists here."""
        if self.is_s3:
            return self._request("look up", s3.is_object, self.fs, self.path)
        return self.info().get("type") == "file"

    def is_dir(self) -> bool:
        """Return True if a folder exists here."""
        return self.info().get("type") == "directory"

    def is_zarr(self) -> bool:
        """Return True if this is the folder of a Zarr group or array."""
        if self.is_local and os.path.isfile(self.path):
            return False
        return any((self / name).is_visible_file() for name in ZARR_ROOT_FILES)

    def is_visible_file(self) -> bool:
        """Return True if a file exists here. A remote file that the user may not see counts as missing.

        Many services answer "forbidden" for a missing file, if the user may not list the folder.
        """
        try:
            return self.is_file()
        except Exception as error:
            if self.is_local or is_transient(error):
                raise
            return False

    def is_netcdf(self) -> bool:
        """Return True if this is a file that starts as a NetCDF file does. Any HDF5 file counts too."""
        return self.is_file() and self.read_head(8).startswith((*NETCDF_CLASSIC_MAGIC, HDF5_MAGIC))

    def size(self) -> int:
        """Return the size of the file in bytes. If a web server does not report the size, download the file."""
        size = self._request("look up", self.fs.size, self.path)
        return self.local_copy().size() if size is None else size

    def supports_range_reads(self) -> bool:
        """Return True if a part of the file can be read without the rest. Many web servers send only whole files."""
        if not self.is_http:
            return True
        range_support = self.downloads.range_support
        if self.path not in range_support:
            range_support[self.path] = self._try_range_read()
        return range_support[self.path]

    # Reading content

    def read_bytes(self, start: int = 0, end: int | None = None) -> bytes:
        """Return the bytes `[start:end]` of the file. With a negative `start` and no `end`, return the last bytes."""
        if self.is_local:
            with local.open_for_reading(self.path) as file:
                size = os.fstat(file.fileno()).st_size
                start, end, _ = slice(start, end).indices(size)
                file.seek(start)
                return file.read(max(0, end - start))
        if not start and end is None:
            read = partial(s3.read_object, self.fs) if self.is_s3 else self.fs.cat_file
            return bytes(self._request("read", read, self.path))
        if end is None:
            start, end, _ = slice(start, end).indices(self.size())
        data = bytes(self._request("read", self.fs.cat_file, self.path, start=start, end=end))
        is_whole_file = len(data) > end - start  # some web servers ignore the range
        return data[start:end] if is_whole_file else data

    def read_bytes_if_exists(self) -> bytes | None:
        """Return the content of the file, or None if the file does not exist."""
        try:
            return self.read_bytes()
        except NOT_FOUND_ERRORS:
            return None

    def read_head(self, count: int) -> bytes:
        """Return the first `count` bytes of the file, or the whole file if it is shorter."""
        if self.supports_range_reads():
            return self.read_bytes(0, min(count, self.size()))
        return self.local_copy().read_bytes(0, count)

    @contextmanager
    def open(self, **options: object) -> Iterator[Any]:
        """Yield a seekable binary file, which only the calling thread may read.

        `options` go to fsspec's `open`. They are ignored for a local file, and for a file that must be downloaded.
        """
        if self.is_local or not self.supports_range_reads():
            with local.open_for_reading(self.local_copy().path) as file:
                yield file
        else:
            with self._open_remote(**options) as remote_file:
                yield remote_file

    def local_copy(self) -> FsPath:
        """Return this path if it is local, or else its `temporary_copy`."""
        return self if self.is_local else self.temporary_copy()

    def temporary_copy(self) -> FsPath:
        """Return a copy of the file in the temporary folder. Each process makes the copy once."""
        local_path = self.downloads.get_or_download(self.path, self._download, self._get_lock())
        return replace(FsPath.from_path(local_path), display_name=self.display_name)

    # Listing. System files, such as .DS_Store and Thumbs.db, are always left out.

    def listdir(self) -> list[str]:
        """Return the sorted names in this folder. Return an empty list if the path is not a folder."""
        if self.is_local:
            return local.listdir(self.path) if self.is_dir() else []
        if not self.is_ftp_or_sftp:
            children = self._list_child_info().items()
            return sorted(
                name
                for name, info in children
                if not is_system_name(name, is_folder=info["type"] == "directory")
            )
        try:
            # On FTP and SFTP, the details can cost one request for each name.
            paths = self._request("list", self.fs.ls, self.path, detail=False)
        except NOT_FOUND_ERRORS:
            return []
        names = (path.rpartition("/")[2] for path in paths)
        return sorted(name for name in names if not self._is_system_child(name))

    def list_files(self) -> list[str]:
        """Return the relative path of every file below this folder, at any depth."""
        if not self.is_local:
            return list(self.list_file_info())
        prefix_length = len(self.path.rstrip("/")) + 1
        return [path[prefix_length:] for path, is_folder in local.walk(self.path) if not is_folder]

    def list_file_info(self) -> dict[str, FileInfo]:
        """Return the `info` of every file below this folder, at any depth, by relative path."""
        if not self.is_local:
            return {
                path: info for path, info in self._list_remote_files().items() if not is_system_path(path)
            }
        files = {}
        for relative_path in self.list_files():
            info = (self / relative_path).info()
            if info:  # empty if the file was removed after the listing
                files[relative_path] = info
        return files

    # Writing

    def makedirs(self) -> None:
        """Create this folder and its parents, where they are missing. Do nothing unless `has_directories`."""
        if self.is_local:
            local.makedirs(self.path)
        elif self.is_ftp_or_sftp:
            self._request("create", self.fs.makedirs, self.path)

    def write_child(
        self, name: str, data: bytes | np.ndarray, sync: atomic.SyncFunction | None = None
    ) -> None:
        """Write the file `name` below this folder, completely or not at all.

        If the file system `has_directories`, this folder must exist. Subfolders in `name` are created.
        `sync` sends a local file to the disk: see `atomic.atomic_write`.
        """
        if self.is_local:
            atomic.atomic_write(self.path, name, data, sync)
            return
        child = self / name
        if self.is_ftp_or_sftp:
            child._request("write", self.fs.write_atomically, self.path, name, bytes(data))
        else:
            child._request("write", self.fs.pipe_file, child.path, bytes(data))

    def rename(self, destination: FsPath) -> None:
        """Move this file or folder in one step. A file replaces an existing file. Requires `has_directories`."""
        if self.is_local:
            local.replace(self.path, destination.path)
        else:
            self._request("rename", self.fs.mv, self.path, destination.path)

    def copy_files(self, names: Sequence[str], destination: FsPath) -> None:
        """Copy the files with these relative paths from this folder to the folder `destination`.

        An object store copies them within the service. On return every copy is complete, so the originals may be
        deleted.
        """
        with ThreadPoolExecutor(MAX_CONCURRENT_REQUESTS) as pool:
            list(pool.map(partial(self._copy_file, destination=destination), names))

    def rmdir(self) -> None:
        """Remove this folder, which must be empty. Do nothing unless `has_directories`."""
        if self.is_local:
            local.remove_empty_folder(self.path)
        elif self.is_ftp_or_sftp:
            self._request("remove", self.fs.rmdir, self.path)

    def remove_file(self) -> None:
        """Do what `remove_tree` does, for a path that is no folder. On S3, that is a single request."""
        if self.is_s3:
            with suppress(*NOT_FOUND_ERRORS):
                self._request("remove", self.fs.rm_file, self.path)
        else:
            self.remove_tree()

    def remove_tree(self) -> None:
        """Remove this file, or this folder with all its content. Do nothing if the path does not exist."""
        if self.is_local:
            local.remove(self.path)
        elif self.is_ftp_or_sftp:
            self._request("remove", self.fs.remove_tree, self.path)
        else:
            info = self.info()
            if info:
                self._request("remove", self._remove_objects, is_file=info["type"] == "file")

    # Private helpers

    def _request(self, verb: str, function: Callable[..., Any], *args: object, **kwargs: object) -> Any:
        """Call a function of the file system. Unless the path is local, hold the lock and retry transient errors.

        `verb` says in the log what is done to this path, such as "read".
        """
        if self.is_local:
            return function(*args, **kwargs)
        try:
            with self._get_lock():
                return with_retries(partial(function, *args, **kwargs), f"{verb} {self.quoted_name}")
        except KeyError as error:
            if self.protocols & {"zip", "tar"}:
                # How older versions of fsspec report a missing archive member.
                raise FileNotFoundError(self.display_name) from error
            raise

    def _get_lock(self) -> AbstractContextManager[object]:
        """Return the lock to hold during a request: a real lock unless the file system is known to be thread-safe.

        Archives and caches are examples of file systems that need the lock.
        """
        is_thread_safe = (
            self.has_directories
            or self.is_store_object
            or (type(self.fs).async_impl and not self.protocols & _WRAPPER_PROTOCOLS)
        )
        return nullcontext() if is_thread_safe else _FILE_SYSTEM_LOCK

    def _join(self, folder: str, child: str) -> str:
        """Append `child` to `folder`, which is either this path or its name."""
        if self.is_http:
            return remote.append_to_url_path(folder, f"/{quote(child)}")
        return f"{folder.rstrip('/')}/{child}" if folder else child

    def _check_tar_is_complete(self) -> None:
        """Raise if the tar archive lacks its end marker. An archive cut between two members would seem valid."""
        with self._get_lock():
            archive = self.fs.tar
            archive.fileobj.seek(archive.offset)
            if archive.fileobj.read(_TAR_BLOCK_BYTES) != bytes(_TAR_BLOCK_BYTES):
                raise MuellerError(
                    f"The archive of {self.quoted_name} is truncated or damaged. Copy it again."
                )

    def _classify_html_page(self, info: FileInfo) -> FileInfo:
        """Return the `info` of an HTML page, as a folder if the page links to children. fsspec sees only files there.

        Raise if the server has redirected to a page with another name.
        """
        final_name = remote.url_basename(info.get("url", self.path))
        if final_name != self.basename and not final_name.startswith("index."):
            raise OSError("it redirects to another web page, which usually means that a login is wanted")
        if self._list_child_info():
            return info | {"type": "directory"}
        return info

    def _try_range_read(self) -> bool:
        """Return True if the web server sends the second byte of the file on its own."""
        size = self._request("look up", self.fs.size, self.path)
        if size is None or size < 2:
            return False
        try:
            with self._open_remote(cache_type="none") as file:
                file.seek(1)
                return len(file.read(1)) == 1
        except ValueError:  # how fsspec reports that the server ignores ranges
            return False

    @contextmanager
    def _open_remote(self, **options: object) -> Iterator[RetryingFile]:
        """Yield the remote file, and hold the file system's lock until the file is closed."""
        if "blockcache" in self.protocols:  # that file system chooses its own options
            options = {}
        with self._get_lock(), self._request("open", self.fs.open, self.path, "rb", **options) as file:
            yield RetryingFile(file, self.display_name)

    def _download(self, local_path: str) -> None:
        verb = "Copying" if self.is_local else "Downloading"
        logger.info("%s %s to the temporary file %s", verb, self.quoted_name, quote_path(local_path))
        self._request("download", self.fs.get_file, self.path, local_path)

    def _is_system_child(self, name: str) -> bool:
        """Apply `is_system_name`, and ask the server for the type of the child only if the answer depends on it."""
        may_be_system = is_system_name(name, is_folder=False) or is_system_name(name, is_folder=True)
        return may_be_system and is_system_name(name, is_folder=(self / name).is_dir())

    def _list_remote_files(self) -> dict[str, FileInfo]:
        """Return `list_file_info` for a remote folder, with the system files."""
        if self.protocols & _OBJECT_STORE_PROTOCOLS:
            return self._list_object_info()
        files = {}
        for name, info in self._list_child_info().items():
            if info["type"] == "directory":
                for relative_path, file_info in (self / name)._list_remote_files().items():
                    files[f"{name}/{relative_path}"] = file_info
            else:
                files[name] = info
        return files

    def _list_child_info(self) -> dict[str, FileInfo]:
        """Return the `info` of each direct child of this remote folder, by name."""
        try:
            if self.is_s3 and self.path:
                listing = self._request("list", s3.list_children, self.fs, self.path)
            else:
                listing = self._request("list", self.fs.ls, self.path, detail=True)
        except NOT_FOUND_ERRORS:
            return {}
        if self.is_http:
            return remote.parse_http_listing(self.path, listing)
        children = {}
        for info in listing:
            path = info["name"].rstrip("/")
            if path != self.path:  # the listing of a file has the file itself
                children[path.rpartition("/")[2]] = info
        return children

    def _list_object_info(self) -> dict[str, FileInfo]:
        """Return the files of an object store, from one listing of all keys below this path."""
        try:
            listing = self._request("list", self.fs.find, self.path, detail=True)
        except NOT_FOUND_ERRORS:
            return {}
        if isinstance(listing, list):  # if the path is a file, adlfs returns only its name
            return {}
        prefix_length = len(self.path.rstrip("/")) + 1
        files = {}
        for key, info in listing.items():
            relative_path = key[prefix_length:]
            if relative_path and not key.endswith("/"):  # a key that ends in a slash only marks a folder
                files[relative_path] = info
        return files

    def _copy_file(self, name: str, destination: FsPath) -> None:
        """Copy one file for `copy_files`, and wait until the copy is complete."""
        original = self / name
        copy = destination / name
        is_azure = "abfs" in self.protocols
        if is_azure and copy.exists():
            # Azure would empty the old blob when the copy starts, and leave it empty if the copy fails.
            destination.write_child(name, original.read_bytes())
            return
        copy_file = partial(s3.copy_object, self.fs) if self.is_s3 else self.fs.cp_file
        original._request("copy", copy_file, original.path, copy.path)
        if is_azure:
            remote.wait_for_azure_copy(self.fs, copy.path, copy.display_name)

    def _remove_objects(self, *, is_file: bool) -> None:
        """Remove this path from a file system without real folders. Raise a transient error if any file remains."""
        with suppress(*NOT_FOUND_ERRORS):
            if is_file:
                self.fs.rm_file(self.path)
            elif glob.has_magic(self.path):  # `rm` would treat "T[K]" as a glob, and remove "TK"
                for name in self._list_remote_files():
                    self.fs.rm_file((self / name).path)
            else:
                self.fs.rm(self.path, recursive=True)
        # S3 answers a request to delete many keys with success, even if it lists keys that it did not delete.
        remaining_files = self.list_files() if self.listdir() else []
        if remaining_files or (is_file and self.is_file()):
            example = self / remaining_files[0] if remaining_files else self
            raise OSError(errno.EBUSY, f"{example.quoted_name} could not be deleted")


def is_local_path(name: str) -> bool:
    """Return True for a plain path or a "file://" URL, and False for any other URL."""
    return name.startswith(("file://", "local://")) or not URL_REGEX.match(name)


def map_paths(function: Callable[[FsPath], _PathResult], paths: Sequence[FsPath]) -> list[_PathResult]:
    """Return `function(path)` for each path, in order. If any path is remote, make the calls in several threads."""
    if len(paths) < 2 or all(path.is_local for path in paths):
        return [function(path) for path in paths]
    with ThreadPoolExecutor(MAX_CONCURRENT_REQUESTS) as pool:
        return list(pool.map(function, paths))


def _check_no_broken_link(path: Path) -> None:
    """Raise if a local path, or a folder above it, is a symbolic link whose target does not exist."""
    for candidate in (path, *path.parents):
        if candidate.is_symlink() and not candidate.exists():
            raise OSError(f"the link {quote_path(candidate)} leads to nothing") from None
