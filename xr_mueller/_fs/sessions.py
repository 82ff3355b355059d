"""The base class of our FTP and SFTP file systems. Both have real folders, and a stateful connection: the session.

We use fsspec's classes for these protocols only to log in. Those classes do not reconnect after the server has closed
an idle connection, and they write files in place. Its FTP class also reports most failures as a missing file.
"""

import os
import posixpath
import threading
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, Generic, Self, TypeAlias, TypeVar

import fsspec
from fsspec.utils import infer_storage_options

from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._fs.atomic import make_partial_name
from xr_mueller._fs.errors import NOT_FOUND_ERRORS

FileInfo: TypeAlias = dict[str, Any]  # the result of fsspec's `info`: "name", "type", "size" and other keys
_Client = TypeVar("_Client")  # `ftplib.FTP` or `paramiko.SFTPClient`


class SessionFileSystem(fsspec.AbstractFileSystem, Generic[_Client]):
    """A file system with one connection, which is opened on demand and used by one thread at a time.

    A lost connection raises `ConnectionError`, so that `FsPath` repeats the request on a new connection.
    A subclass implements the abstract methods, and fsspec's `info`, `ls`, `cat_file`, `mv`, `rm_file` and `rmdir`.
    """

    root_marker = "/"

    def __init__(self, **login_options: object) -> None:
        super().__init__(use_listings_cache=False)
        self.login_options = login_options  # the arguments for fsspec's class
        self._lock = threading.RLock()
        # While connected: the file system of fsspec that has logged in. Its attribute `ftp` is the client.
        self._connection: fsspec.AbstractFileSystem | None = None
        self._owner_pid = os.getpid()

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        """Return the absolute path on the server, for a URL or a path."""
        if path.startswith(("ftp://", "sftp://", "ssh://")):
            path = infer_storage_options(path)["path"]
        return "/" + path.strip("/")

    # What a subclass implements

    @abstractmethod
    def _log_in(self) -> fsspec.AbstractFileSystem:
        """Connect with `login_options`, and return the file system of fsspec that holds the new connection."""

    @abstractmethod
    def _log_out(self, connection: fsspec.AbstractFileSystem) -> None:
        """Close a connection that `_log_in` has returned."""

    @abstractmethod
    def _is_connection_lost(self, error: Exception) -> bool:
        """Return True if the connection cannot be used after this error, and a new connection may help."""

    @abstractmethod
    def _download(self, path: str, file: BinaryIO) -> None:
        """Write the content of a remote file to `file`."""

    @abstractmethod
    def _upload(self, path: str, data: bytes) -> None:
        """Write a remote file in place. Its folder must exist."""

    @abstractmethod
    def _create_folder(self, path: str) -> None:
        """Create one folder. Raise `OSError` if it exists, or if its parent does not."""

    # The connection

    def connect(self) -> None:
        """Log in, unless the connection is open already."""
        with self._use_client():
            pass

    def disconnect(self) -> None:
        """Close the connection, if it is open. The next request opens a new connection."""
        with self._lock:
            connection = self._connection
            self._connection = None
            if connection is not None:
                with suppress(OSError, EOFError):
                    self._log_out(connection)

    def with_own_connection(self) -> Self:
        """Return a new file system for the same server, which does not share this connection."""
        return type(self)(**self.login_options, skip_instance_cache=True)

    @contextmanager
    def _use_client(self) -> Iterator[_Client]:
        """Yield the connected client to this thread alone. Raise `ConnectionError` if the connection is lost."""
        if self._owner_pid != os.getpid():  # a forked process must not use the connection of its parent
            self._lock = threading.RLock()
            self._connection = None
            self._owner_pid = os.getpid()
        with self._lock:
            try:
                if self._connection is None:
                    self._connection = self._log_in()
                yield self._connection.ftp
            except Exception as error:
                if not self._is_connection_lost(error):
                    raise
                self.disconnect()
                raise ConnectionError(str(error) or "the server has closed the connection") from error
            except BaseException:  # Ctrl-C may leave a reply unread, which the next request would receive
                self.disconnect()
                raise

    # Files and folders

    def resolve_links(self, path: str) -> str:
        """Return the normalized path. A subclass also resolves symbolic links, if its protocol can."""
        return posixpath.normpath(self._strip_protocol(path))

    def get_file(self, rpath: str, lpath: str, **_: object) -> None:
        """Download the remote file `rpath` to the local file `lpath`."""
        with open(lpath, "wb") as file:
            self._download(self._strip_protocol(rpath), file)

    def makedirs(self, path: str, exist_ok: bool = True) -> None:
        """Create a folder and its missing parents. An existing folder is no error, whatever `exist_ok` says."""
        path = self._strip_protocol(path)
        if not self._path_exists(path):
            self.makedirs(posixpath.dirname(path))
            self._create_folder_if_missing(path)

    def write_atomically(self, folder: str, name: str, data: bytes) -> None:
        """Write the file `name` below `folder` completely or not at all, by an upload and a rename.

        As in `atomic.atomic_create`, subfolders in `name` are created, but `folder` itself is never created.
        """
        folder = self._strip_protocol(folder)
        partial_name = make_partial_name(f"{name}.")
        partial_path = posixpath.join(folder, partial_name)
        try:
            self._upload_with_subfolders(folder, partial_name, data)
            self._replace_file(partial_path, posixpath.join(folder, name))
        except Exception:
            with suppress(OSError):
                self.rm_file(partial_path)
            raise

    def remove_tree(self, path: str) -> None:
        """Remove a file, a link, or a folder with its content, if the path exists. Links are not followed."""
        with suppress(*NOT_FOUND_ERRORS):
            try:
                # Try this first, because an FTP listing may show a link as the folder that the link points to.
                self.rm_file(path)
            except OSError:
                info = self.info(path)
                if info["type"] != "directory" or info.get("islink"):
                    raise
                for child in self.ls(path, detail=False):
                    self.remove_tree(child)
                self.rmdir(path)

    def _path_exists(self, path: str) -> bool:
        """Return True if the path exists. Unlike fsspec's `exists`, raise if the request fails."""
        try:
            self.info(path)
        except NOT_FOUND_ERRORS:
            return False
        return True

    def _create_folder_if_missing(self, path: str) -> None:
        try:
            self._create_folder(path)
        except OSError:
            if not self._path_exists(path):  # servers have no common reply for "the folder exists"
                raise

    def _upload_with_subfolders(self, folder: str, name: str, data: bytes) -> None:
        """Upload a file. If that fails, create the subfolders in `name` and upload the file again."""
        path = posixpath.join(folder, name)
        try:
            self._upload(path, data)
        except OSError as error:  # any OSError, because not every server says that a folder is missing
            subfolders = name.split("/")[:-1]
            if not subfolders or isinstance(error, ConnectionError):
                raise
            for depth in range(1, len(subfolders) + 1):
                self._create_folder_if_missing(posixpath.join(folder, *subfolders[:depth]))
            self._upload(path, data)

    def _replace_file(self, source: str, destination: str) -> None:
        """Rename a file. Raise a `MuellerError` if the server refuses because `destination` exists."""
        try:
            self.mv(source, destination)
        except (ConnectionError, *NOT_FOUND_ERRORS):
            raise
        except OSError as error:
            if not self._path_exists(destination):
                raise
            raise MuellerError(
                f"The server does not rename a file over an existing one, such as {quote_path(destination)}: {error}. "
                "Without that, an interrupted run could lose data. Write to a disk, and copy the result to the server."
            ) from error
