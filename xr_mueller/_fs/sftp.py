"""Files on an SFTP server. This module needs paramiko."""

import io
import posixpath
import stat
from contextlib import suppress
from typing import Any, BinaryIO

import fsspec
import paramiko
from fsspec.implementations.sftp import SFTPFileSystem

from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.sessions import Info, SessionFileSystem

TIMEOUT_S = 30  # for each reply, unless the storage option `timeout` is given


class SftpFileSystem(SessionFileSystem[paramiko.SFTPClient]):
    """It takes the options of fsspec's class."""

    protocol = ("sftp", "ssh")

    def _log_in(self) -> fsspec.AbstractFileSystem:
        options = {"timeout": TIMEOUT_S} | self.login_options
        login = SFTPFileSystem(**options, skip_instance_cache=True)
        login.ftp.get_channel().settimeout(options["timeout"])
        return login

    def _log_out(self, login: fsspec.AbstractFileSystem) -> None:
        login.client.close()

    def _is_connection_lost(self, error: Exception) -> bool:
        if self._login is None:  # a refused password or host key must not be tried again
            return isinstance(error, EOFError)
        broken = EOFError | TimeoutError | ConnectionError | paramiko.SSHException | paramiko.SFTPError
        return isinstance(error, broken) or self._login.ftp.get_channel().closed

    def _describe(self, path: str, status: paramiko.SFTPAttributes) -> Info:
        """`status` is that of a link itself. The result describes what it leads to."""
        is_link = stat.S_ISLNK(status.st_mode or 0)
        if is_link:
            with suppress(*NOT_FOUND_ERRORS), self._session() as sftp:
                status = sftp.stat(path)
        kinds = {stat.S_IFDIR: "directory", stat.S_IFREG: "file", stat.S_IFLNK: "link"}
        kind = kinds.get(stat.S_IFMT(status.st_mode or stat.S_IFREG), "other")
        info = {"name": path, "type": kind, "size": status.st_size, "islink": is_link}
        return info if status.st_mtime is None else info | {"mtime": status.st_mtime}

    def info(self, path: str, **_: Any) -> Info:
        path = self._strip_protocol(path)
        with self._session() as sftp:
            info = self._describe(path, sftp.lstat(path))
        if info["type"] == "link":
            raise OSError(f"the link {path!r} leads to nothing")
        return info

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        try:
            with self._session() as sftp:
                found = {posixpath.join(path, status.filename): status for status in sftp.listdir_attr(path)}
        except OSError:
            if self.info(path)["type"] == "directory":
                raise
            return []
        return [self._describe(name, status) for name, status in found.items()] if detail else list(found)

    def resolve_links(self, path: str) -> str:
        path = self._strip_protocol(path)
        if self._is_there(path):
            with self._session() as sftp:
                return sftp.normalize(path)
        parent, name = posixpath.split(path)
        return posixpath.normpath(posixpath.join(self.resolve_links(parent), name))

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        with self._session() as sftp, sftp.open(self._strip_protocol(path), "rb") as file:
            start, end, _step = slice(start, end).indices(file.stat().st_size)
            return _read_range(file, start, end)

    def _download(self, path: str, file: BinaryIO) -> None:
        with self._session() as sftp:
            sftp.getfo(path, file)

    def _upload(self, path: str, data: bytes) -> None:
        with self._session() as sftp:
            sftp.putfo(io.BytesIO(data), path)  # it checks the size afterwards

    def _make_folder(self, path: str) -> None:
        with self._session() as sftp:
            sftp.mkdir(path)

    def mv(self, path1: str, path2: str, **_: Any) -> None:
        with self._session() as sftp:
            try:
                sftp.posix_rename(path1, path2)
            except OSError as error:
                if error.errno is not None or self._is_connection_lost(error):
                    raise
                sftp.rename(path1, path2)  # the server lacks that extension, and may refuse to overwrite

    def rm_file(self, path: str) -> None:
        with self._session() as sftp:
            sftp.remove(path)

    def rmdir(self, path: str) -> None:
        with self._session() as sftp:
            sftp.rmdir(path)


def _read_range(file: paramiko.SFTPFile, start: int, end: int) -> bytes:
    """All requests are sent at once. One after the other, they would fetch 32 kB for each round trip."""
    if start >= end:
        return b""
    file.seek(start)
    file.prefetch(end)
    return file.read(end - start)
