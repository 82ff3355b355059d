"""The common part of our FTP and SFTP file systems: real folders, behind a connection that has a state.

fsspec's own classes for these protocols only log in for us. They do not connect again when the server has closed an
idle connection, they write files in place, and the one for FTP reports most failures as a missing file.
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

from xr_mueller._errors import MuellerError
from xr_mueller._fs.atomic import partial_name
from xr_mueller._fs.errors import NOT_FOUND_ERRORS

Client = TypeVar("Client")
Info: TypeAlias = dict[str, Any]  # what fsspec's `info` returns


class SessionFileSystem(fsspec.AbstractFileSystem, Generic[Client]):
    """Threads take turns at one connection, which is opened when it is needed.

    A lost connection raises ConnectionError, so that `Place` repeats the request on a new one.
    """

    root_marker = "/"

    def __init__(self, **login_options: Any) -> None:
        super().__init__(use_listings_cache=False)
        self.login_options = login_options
        self._lock = threading.RLock()
        self._login: Any = None  # fsspec's file system, whose attribute `ftp` is the client
        self._process = os.getpid()

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        if path.startswith(("ftp://", "sftp://", "ssh://")):
            path = infer_storage_options(path)["path"]
        return "/" + path.strip("/")

    def with_own_connection(self) -> Self:
        return type(self)(**self.login_options, skip_instance_cache=True)

    def connect(self) -> None:
        with self._session():
            pass

    def disconnect(self) -> None:
        with self._lock:
            login, self._login = self._login, None
            if login is not None:
                with suppress(OSError, EOFError):
                    self._log_out(login)

    @contextmanager
    def _session(self) -> Iterator[Client]:
        """The client, for this thread alone."""
        if self._process != os.getpid():  # a forked process must not talk on the connection of its parent
            self._lock, self._login, self._process = threading.RLock(), None, os.getpid()
        with self._lock:
            try:
                if self._login is None:
                    self._login = self._log_in()
                yield self._login.ftp
            except Exception as error:
                if not self._is_connection_lost(error):
                    raise
                self.disconnect()
                raise ConnectionError(str(error) or "the server has closed the connection") from error
            except BaseException:  # Ctrl-C, which may leave a reply unread
                self.disconnect()
                raise

    @abstractmethod
    def _log_in(self) -> fsspec.AbstractFileSystem: ...

    @abstractmethod
    def _log_out(self, login: fsspec.AbstractFileSystem) -> None: ...

    @abstractmethod
    def _is_connection_lost(self, error: Exception) -> bool: ...

    @abstractmethod
    def _download(self, path: str, file: BinaryIO) -> None: ...

    @abstractmethod
    def _upload(self, path: str, data: bytes) -> None: ...

    @abstractmethod
    def _make_folder(self, path: str) -> None: ...

    def resolve_links(self, path: str) -> str:
        """The path without symbolic links, if the protocol can tell."""
        return posixpath.normpath(self._strip_protocol(path))

    def get_file(self, rpath: str, lpath: str, **_: Any) -> None:
        with open(lpath, "wb") as file:
            self._download(self._strip_protocol(rpath), file)

    def makedirs(self, path: str, exist_ok: bool = True) -> None:
        path = self._strip_protocol(path)
        if not self._is_there(path):
            self.makedirs(posixpath.dirname(path))
            self._ensure_folder(path)

    def _is_there(self, path: str) -> bool:
        """Unlike fsspec's `exists`, this does not take a failure for an absence."""
        try:
            self.info(path)
        except NOT_FOUND_ERRORS:
            return False
        return True

    def _ensure_folder(self, path: str) -> None:
        try:
            self._make_folder(path)
        except OSError:
            if not self._is_there(path):  # servers have no common way to say that it exists
                raise

    def write_below(self, folder: str, name: str, data: bytes) -> None:
        """Write a file whole or not at all. As with `disk.new_file`, `folder` itself is never made."""
        folder, partial = self._strip_protocol(folder), partial_name(name)
        try:
            self._upload_below(folder, partial, data)
            self._replace_file(posixpath.join(folder, partial), posixpath.join(folder, name))
        except Exception:
            with suppress(OSError):
                self.rm_file(posixpath.join(folder, partial))
            raise

    def _upload_below(self, folder: str, name: str, data: bytes) -> None:
        try:
            self._upload(posixpath.join(folder, name), data)
        except OSError as error:  # not every server says that a folder is missing
            *steps, _ = name.split("/")
            if not steps or isinstance(error, ConnectionError):
                raise
            for count in range(1, len(steps) + 1):
                self._ensure_folder(posixpath.join(folder, *steps[:count]))
            self._upload(posixpath.join(folder, name), data)

    def _replace_file(self, new: str, path: str) -> None:
        try:
            self.mv(new, path)
        except (ConnectionError, *NOT_FOUND_ERRORS):
            raise
        except OSError as error:
            if not self._is_there(path):
                raise
            raise MuellerError(
                f"The server does not rename a file over an existing one, such as {path!r}: {error}. Without that, "
                "an interrupted run could lose data. Write to a disk, and copy the result to the server."
            ) from error

    def remove_tree(self, path: str) -> None:
        """Remove a file, a link, or a folder with its content. Links are not followed."""
        with suppress(*NOT_FOUND_ERRORS):
            try:
                self.rm_file(path)  # first, since an FTP listing may show a link as the folder behind it
            except OSError:
                info = self.info(path)
                if info["type"] != "directory" or info.get("islink"):
                    raise
                for child in self.ls(path, detail=False):
                    self.remove_tree(child)
                self.rmdir(path)
