"""Our file system for SFTP servers. `sessions` explains why fsspec's own is not enough.

Importing this module requires paramiko, which is optional.
"""

import io
import posixpath
import stat
from contextlib import suppress
from typing import BinaryIO

import fsspec
import paramiko
from fsspec.implementations.sftp import SFTPFileSystem

from xr_mueller._errors import quote_path
from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.sessions import FileInfo, SessionFileSystem

_REPLY_TIMEOUT_S = 30  # for each reply of the server, unless the storage option `timeout` is given
_BROKEN_SESSION_ERRORS = (EOFError, TimeoutError, ConnectionError, paramiko.SSHException, paramiko.SFTPError)
_FILE_TYPE_BY_MODE = {stat.S_IFDIR: "directory", stat.S_IFREG: "file", stat.S_IFLNK: "link"}


class SftpFileSystem(SessionFileSystem[paramiko.SFTPClient]):
    """The files on an SFTP server. The options are those of fsspec's `SFTPFileSystem`."""

    protocol = ("sftp", "ssh")

    def info(self, path: str, **_: object) -> FileInfo:
        """Return fsspec's `info` for a path. Follow a link, and raise if the link is broken."""
        path = self._strip_protocol(path)
        with self._use_client() as sftp:
            try:
                attributes = sftp.lstat(path)
            except OSError as error:
                # Windows forbids wildcards in names. A server there reports a general failure, which has no errno.
                is_general_failure = error.errno is None and not self._is_connection_lost(error)
                if is_general_failure and ("*" in path or "?" in path):
                    raise FileNotFoundError(path) from error
                raise
            info = self._build_info(path, attributes)
        if info["type"] == "link":
            raise OSError(f"the link {quote_path(path)} leads to nothing")
        return info

    def ls(self, path: str, detail: bool = True, **_: object) -> list[FileInfo] | list[str]:
        """Return the `info` of each child of a folder, or without `detail` its path. A file has no children."""
        path = self._strip_protocol(path)
        try:
            with self._use_client() as sftp:
                listing = sftp.listdir_attr(path)
        except OSError:
            if self.info(path)["type"] == "directory":
                raise
            return []
        attributes_by_path = {posixpath.join(path, attributes.filename): attributes for attributes in listing}
        if not detail:
            return list(attributes_by_path)
        return [self._build_info(child, attributes) for child, attributes in attributes_by_path.items()]

    def resolve_links(self, path: str) -> str:
        """Return the path without symbolic links. The last components of the path need not exist."""
        path = self._strip_protocol(path)
        if self._path_exists(path):
            with self._use_client() as sftp:
                return sftp.normalize(path)
        parent, name = posixpath.split(path)
        return posixpath.normpath(posixpath.join(self.resolve_links(parent), name))

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: object) -> bytes:
        """Return the bytes `[start:end]` of a file."""
        with self._use_client() as sftp, sftp.open(self._strip_protocol(path), "rb") as file:
            start, end, _step = slice(start, end).indices(file.stat().st_size)
            if start >= end:
                return b""
            file.seek(start)
            file.prefetch(end)  # sends all requests at once. Otherwise each round trip would fetch only 32 kB
            return file.read(end - start)

    def mv(self, path1: str, path2: str, **_: object) -> None:
        """Rename a file or folder. A file replaces an existing file, if the server has the POSIX rename extension."""
        with self._use_client() as sftp:
            try:
                sftp.posix_rename(path1, path2)
            except OSError as error:
                if error.errno is not None or self._is_connection_lost(error):
                    raise
                sftp.rename(path1, path2)  # the server lacks the extension, and may refuse to overwrite

    def rm_file(self, path: str) -> None:
        with self._use_client() as sftp:
            sftp.remove(path)

    def rmdir(self, path: str) -> None:
        with self._use_client() as sftp:
            sftp.rmdir(path)

    def _build_info(self, path: str, attributes: paramiko.SFTPAttributes) -> FileInfo:
        """Convert the result of `lstat` to fsspec's `info`.

        For a link, the `info` describes the link's target. So the type is "link" only if the link is broken.
        """
        is_link = stat.S_ISLNK(attributes.st_mode or 0)
        if is_link:
            with suppress(*NOT_FOUND_ERRORS), self._use_client() as sftp:
                attributes = sftp.stat(path)
        mode = attributes.st_mode or stat.S_IFREG  # a server need not report the mode
        file_type = _FILE_TYPE_BY_MODE.get(stat.S_IFMT(mode), "other")
        info = {"name": path, "type": file_type, "size": attributes.st_size, "islink": is_link}
        if attributes.st_mtime is not None:
            info["mtime"] = attributes.st_mtime
        return info

    # The abstract methods of `SessionFileSystem`

    def _log_in(self) -> fsspec.AbstractFileSystem:
        options = {"timeout": _REPLY_TIMEOUT_S} | self.login_options
        connection = SFTPFileSystem(**options, skip_instance_cache=True)
        connection.ftp.get_channel().settimeout(options["timeout"])
        return connection

    def _log_out(self, connection: fsspec.AbstractFileSystem) -> None:
        connection.client.close()

    def _is_connection_lost(self, error: Exception) -> bool:
        if self._connection is None:
            # The login failed. A refused password or host key must not be tried again.
            return isinstance(error, EOFError)
        return isinstance(error, _BROKEN_SESSION_ERRORS) or self._connection.ftp.get_channel().closed

    def _download(self, path: str, file: BinaryIO) -> None:
        with self._use_client() as sftp:
            sftp.getfo(path, file)

    def _upload(self, path: str, data: bytes) -> None:
        with self._use_client() as sftp:
            sftp.putfo(io.BytesIO(data), path)  # `putfo` checks the size of the file afterwards

    def _create_folder(self, path: str) -> None:
        with self._use_client() as sftp:
            sftp.mkdir(path)
