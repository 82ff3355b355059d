"""Our file system for FTP servers. `sessions` explains why fsspec's own is not enough.

Modern servers describe files with the commands MLST and MLSD, which return "facts" such as the type and the size
(RFC 3659). For other servers, such as vsftpd and IIS, the same facts are collected with older commands.
"""

import errno
import ftplib
import io
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, TypeAlias

import fsspec
from fsspec.implementations.ftp import FTPFileSystem

from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.sessions import FileInfo, SessionFileSystem

_TRANSFER_BLOCK_BYTES = 2**18
_REFUSAL_ERRORS = (ftplib.error_perm, ftplib.error_temp)  # the server has replied with a code 5xx or 4xx
_LOST_CONNECTION_ERRORS = (EOFError, TimeoutError, ConnectionError, ftplib.error_reply, ftplib.error_proto)
# The reply code 550 only means that a file is unavailable. Some servers give the reason in words.
_ERRNO_BY_REPLY = {
    re.compile(r"^[45]52|no space|quota", re.IGNORECASE): errno.ENOSPC,
    re.compile(r"^53[02]|denied|privileges|not permitted", re.IGNORECASE): errno.EACCES,
    re.compile(r"no such file|not a directory", re.IGNORECASE): errno.ENOENT,
}

_Facts: TypeAlias = dict[str, str]  # such as {"type": "file", "size": "12", "modify": "20240101120000"}


class FtpFileSystem(SessionFileSystem[ftplib.FTP]):
    """The files on an FTP server. The options are those of fsspec's `FTPFileSystem`."""

    protocol = "ftp"
    _supports_mlst = True  # whether the server knows MLST and MLSD. Each login sets it

    def connect(self) -> None:
        """Log in, unless the connection is open already. A refused login raises `OSError`."""
        with self._request():
            pass

    def info(self, path: str, **_: object) -> FileInfo:
        """Return the name, type and size of a path, and the modification time of a file if the server reports it."""
        path = self._strip_protocol(path)
        self.connect()  # to learn whether the server supports MLST
        facts = self._fetch_facts(path) if self._supports_mlst else {}
        return self._build_info(path, facts)

    def ls(self, path: str, detail: bool = True, **_: object) -> list[FileInfo] | list[str]:
        """Return the `info` of each child of a folder, or without `detail` its path. A file has no children."""
        path = self._strip_protocol(path)
        if self.info(path)["type"] != "directory":
            return []
        if not detail:
            return [posixpath.join(path, name) for name in self._list_names(path)]
        children = []
        for name, facts in self._list_facts(path).items():
            with suppress(*NOT_FOUND_ERRORS):  # the child was removed after the listing
                children.append(self._build_info(posixpath.join(path, name), facts))
        return children

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: object) -> bytes:
        """Return the bytes `[start:end]` of a file. Neither offset may be negative."""
        path = self._strip_protocol(path)
        start = start or 0
        if end is None:
            buffer = io.BytesIO()
            self._download(path, buffer, start)
            return buffer.getvalue()
        if start >= end:
            return b""
        with self._request(path) as ftp:
            return _retrieve_range(ftp, path, start, end - start)

    def mv(self, path1: str, path2: str, **_: object) -> None:
        with self._request(path1) as ftp:
            ftp.rename(path1, path2)

    def rm_file(self, path: str) -> None:
        with self._request(path) as ftp:
            ftp.delete(path)

    def rmdir(self, path: str) -> None:
        with self._request(path) as ftp:
            ftp.rmd(path)

    # The abstract methods of `SessionFileSystem`

    def _log_in(self) -> fsspec.AbstractFileSystem:
        connection = FTPFileSystem(**self.login_options)
        try:
            self._supports_mlst = "MLST" in connection.ftp.sendcmd("FEAT").upper()
        except ftplib.error_perm:
            self._supports_mlst = False
        return connection

    def _log_out(self, connection: fsspec.AbstractFileSystem) -> None:
        connection.ftp.close()

    def _is_connection_lost(self, error: Exception) -> bool:
        if isinstance(error, ftplib.error_temp):
            return str(error).startswith("42")  # the reply codes 42x are about the connection
        return isinstance(error, _LOST_CONNECTION_ERRORS)

    def _download(self, path: str, file: BinaryIO, start: int = 0) -> None:
        with self._request(path) as ftp:
            ftp.retrbinary(f"RETR {path}", file.write, _TRANSFER_BLOCK_BYTES, rest=start or None)

    def _upload(self, path: str, data: bytes) -> None:
        with self._request() as ftp:
            ftp.storbinary(f"STOR {path}", io.BytesIO(data), _TRANSFER_BLOCK_BYTES)

    def _create_folder(self, path: str) -> None:
        with self._request() as ftp:
            ftp.mkd(path)

    # Requests and their errors

    @contextmanager
    def _request(self, path: str = "") -> Iterator[ftplib.FTP]:
        """Yield the client, and turn a refusal by the server into an `OSError`.

        `path` is the path that must exist for the request to succeed, if there is one. The error is a
        `FileNotFoundError` only if the reply or a listing shows that something is missing.
        """
        try:
            with self._use_client() as ftp:
                try:
                    yield ftp
                except (OSError, UnicodeError):  # a transfer was interrupted, and its reply is still unread
                    self.disconnect()
                    raise
        except _REFUSAL_ERRORS as error:
            reply = str(error)
            raise OSError(self._find_errno(reply, path), reply) from error

    def _find_errno(self, reply: str, path: str) -> int:
        """Return the errno for a refusal. If the reply gives no reason, list the parent folder to look for `path`."""
        reply_without_path = reply.replace(path, "")  # a file name may hold a word such as "denied"
        for pattern, code in _ERRNO_BY_REPLY.items():
            if pattern.search(reply_without_path):
                return code
        return errno.ENOENT if self._is_missing_from_parent(path) else errno.EIO

    def _is_missing_from_parent(self, path: str) -> bool:
        """Return True if the parent folder does not list this path, or does not exist itself."""
        parent, name = posixpath.split(path)
        if not name:  # the root, or a request without a path
            return False
        try:
            return name not in self._list_names(parent)
        except NOT_FOUND_ERRORS:
            return True

    # Listings and facts

    def _list_names(self, folder: str) -> list[str]:
        """Return the names in a folder. Hidden names are included, if the server can list them."""
        if self._supports_mlst:
            return list(self._list_facts(folder))
        with self._request(folder) as ftp:
            ftp.cwd(folder)
            try:
                lines = _run_listing(ftp, "NLST -a")  # without -a, some servers hide the metadata of Zarr 2
            except _REFUSAL_ERRORS as error:
                if self._is_connection_lost(error):
                    raise
                lines = _list_visible_names(ftp)
            ftp.cwd("/")  # Windows does not rename or remove a working directory
        names = [posixpath.basename(line) for line in lines]
        return [name for name in names if name not in ("", ".", "..")]

    def _list_facts(self, folder: str) -> dict[str, _Facts]:
        """Return the facts of each child of a folder by name. On a server without MLSD, all facts are empty."""
        if not self._supports_mlst:
            return {name: {} for name in self._list_names(folder)}
        with self._request(folder) as ftp:
            listing = dict(ftp.mlsd(folder))
        children = {}
        for name, facts in listing.items():
            is_self_or_parent = name in (".", "..") or facts.get("type", "").lower() in ("cdir", "pdir")
            if not is_self_or_parent:
                children[posixpath.basename(name)] = facts
        return children

    def _fetch_facts(self, path: str) -> _Facts:
        """Return the facts of one path, with MLST. The second line of the reply is "key=value;key=value; path"."""
        with self._request(path) as ftp:
            line = ftp.sendcmd(f"MLST {path}").splitlines()[1]
        facts = {}
        for fact in line.split()[0].split(";"):
            key, _, value = fact.partition("=")
            facts[key.lower()] = value
        return facts

    def _fetch_facts_without_mlst(self, path: str) -> _Facts:
        """Return the facts of one path, with the older commands CWD, SIZE and MDTM. These commands follow links."""
        with self._request(path) as ftp:
            with suppress(ftplib.error_perm):  # only a folder can become the working directory
                ftp.cwd(path)
                ftp.cwd("/")
                return {"type": "dir"}
            ftp.voidcmd("TYPE I")  # servers report no size in text mode
            facts = {"type": "file", "size": str(ftp.size(path))}
            with suppress(ftplib.error_perm):
                facts["modify"] = ftp.sendcmd(f"MDTM {path}").split()[1]
            return facts

    def _build_info(self, path: str, facts: _Facts) -> FileInfo:
        """Convert facts to fsspec's `info`. If the facts are empty, or those of a link, ask the server again."""
        if facts.get("type", "").lower() not in ("file", "dir", "cdir"):
            facts = self._fetch_facts_without_mlst(path)
        if facts["type"].lower() != "file":
            return {"name": path, "type": "directory", "size": 0}
        info = {"name": path, "type": "file", "size": int(facts["size"])}
        if "modify" in facts:
            info["mtime"] = facts["modify"]
        return info


def _run_listing(ftp: ftplib.FTP, command: str) -> list[str]:
    """Send a command that lists the working directory, and return the lines of the listing."""
    lines: list[str] = []
    reply = ftp.retrlines(command, lines.append)
    if "failed to open" in reply:  # vsftpd reports success, with no names, for a folder that it may not read
        raise PermissionError(errno.EACCES, reply)
    return lines


def _list_visible_names(ftp: ftplib.FTP) -> list[str]:
    """List the working directory with a plain NLST, for a server that refuses the option -a."""
    try:
        return _run_listing(ftp, "NLST")
    except _REFUSAL_ERRORS as error:
        if "no files" in str(error).lower():  # how some servers answer for an empty folder
            return []
        raise


def _retrieve_range(ftp: ftplib.FTP, path: str, start: int, count: int) -> bytes:
    """Return up to `count` bytes of a file, from the offset `start`.

    FTP can start a transfer at an offset, but cannot end it at one. So we close the data connection early.
    """
    ftp.voidcmd("TYPE I")
    with (
        ftp.transfercmd(f"RETR {path}", rest=start or None) as connection,
        connection.makefile("rb") as stream,
    ):
        data = stream.read(count)
    try:
        ftp.voidresp()
    except _REFUSAL_ERRORS:
        if len(data) < count:  # otherwise the server only reports that we have closed the connection
            raise
    return data
