"""Files on an FTP server."""

import errno
import ftplib
import io
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import fsspec
from fsspec.implementations.ftp import FTPFileSystem

from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.sessions import Info, SessionFileSystem

_BLOCK_BYTES = 2**18
# The code 550 stands for any file that is unavailable. Some servers say why in words.
_ERRNO_OF_REPLY = {
    re.compile(r"^[45]52|no space|quota", re.IGNORECASE): errno.ENOSPC,
    re.compile(r"^53[02]|denied|privileges|not permitted", re.IGNORECASE): errno.EACCES,
    re.compile(r"no such file|not a directory", re.IGNORECASE): errno.ENOENT,
}


class FtpFileSystem(SessionFileSystem[ftplib.FTP]):
    """It takes the options of fsspec's class."""

    protocol = "ftp"
    _has_facts = True  # whether the server knows MLSD and MLST, as vsftpd and IIS do not

    def _log_in(self) -> fsspec.AbstractFileSystem:
        login = FTPFileSystem(**self.login_options)
        try:
            self._has_facts = "MLST" in login.ftp.sendcmd("FEAT").upper()
        except ftplib.error_perm:
            self._has_facts = False
        return login

    def _log_out(self, login: fsspec.AbstractFileSystem) -> None:
        login.ftp.close()

    def _is_connection_lost(self, error: Exception) -> bool:
        if isinstance(error, ftplib.error_temp):
            return str(error).startswith("42")
        return isinstance(
            error, EOFError | TimeoutError | ConnectionError | ftplib.error_reply | ftplib.error_proto
        )

    @contextmanager
    def _request(self, path: str = "") -> Iterator[ftplib.FTP]:
        """The client. A refusal becomes an OSError, and FileNotFoundError only if `path` is known to be absent."""
        try:
            with self._session() as ftp:
                try:
                    yield ftp
                except (OSError, UnicodeError):  # within a transfer, whose reply is then left unread
                    self.disconnect()
                    raise
        except (ftplib.error_perm, ftplib.error_temp) as error:
            reply = str(error)
            words = reply.replace(path, "")
            code = next((code for pattern, code in _ERRNO_OF_REPLY.items() if pattern.search(words)), None)
            if code is None and self._is_unlisted(path):
                code = errno.ENOENT
            raise OSError(code or errno.EIO, reply) from error

    def _is_unlisted(self, path: str) -> bool:
        parent, name = posixpath.split(path)
        try:
            return bool(name) and name not in self._list_names(parent)
        except NOT_FOUND_ERRORS:
            return True

    def connect(self) -> None:
        with self._request():
            pass

    def _list_names(self, path: str) -> list[str]:
        if self._has_facts:
            return list(self._list_facts(path))
        with self._request(path) as ftp:
            ftp.cwd(path)
            try:
                names = _run_listing(ftp, "NLST -a")  # or some servers hide the metadata of Zarr 2
            except (ftplib.error_perm, ftplib.error_temp) as error:
                if self._is_connection_lost(error):
                    raise
                names = _list_visible_names(ftp)
            ftp.cwd("/")  # Windows does not rename or remove a working directory
        return [name for name in map(posixpath.basename, names) if name not in ("", ".", "..")]

    def _list_facts(self, path: str) -> dict[str, dict[str, str]]:
        with self._request(path) as ftp:
            listed = dict(ftp.mlsd(path))
        return {
            posixpath.basename(name): facts
            for name, facts in listed.items()
            if name not in (".", "..") and facts.get("type", "").lower() not in ("cdir", "pdir")
        }

    def _ask_facts(self, path: str) -> dict[str, str]:
        with self._request(path) as ftp:
            line = ftp.sendcmd(f"MLST {path}").splitlines()[1]
        pairs = (fact.partition("=") for fact in line.split()[0].split(";"))
        return {key.lower(): value for key, _, value in pairs}

    def _probe_facts(self, path: str) -> dict[str, str]:
        """The facts of MLST, from older commands. These follow links."""
        with self._request(path) as ftp:
            with suppress(ftplib.error_perm):
                ftp.cwd(path)
                ftp.cwd("/")
                return {"type": "dir"}
            ftp.voidcmd("TYPE I")  # servers tell no size in text mode
            facts = {"type": "file", "size": str(ftp.size(path))}
            with suppress(ftplib.error_perm):
                facts["modify"] = ftp.sendcmd(f"MDTM {path}").split()[1]
            return facts

    def _describe(self, path: str, facts: Mapping[str, str]) -> Info:
        if facts.get("type", "").lower() not in ("file", "dir", "cdir"):  # such as a link
            facts = self._probe_facts(path)
        if facts["type"].lower() != "file":
            return {"name": path, "type": "directory", "size": 0}
        info = {"name": path, "type": "file", "size": int(facts["size"])}
        return info | {"mtime": facts["modify"]} if "modify" in facts else info

    def info(self, path: str, **_: Any) -> Info:
        path = self._strip_protocol(path)
        self.connect()
        return self._describe(path, self._ask_facts(path) if self._has_facts else {})

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        if self.info(path)["type"] != "directory":
            return []
        if not detail:
            return [posixpath.join(path, name) for name in self._list_names(path)]
        listed = self._list_facts(path) if self._has_facts else {name: {} for name in self._list_names(path)}
        infos = []
        for name, facts in listed.items():
            with suppress(*NOT_FOUND_ERRORS):  # it was removed a moment ago
                infos.append(self._describe(posixpath.join(path, name), facts))
        return infos

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        path, data = self._strip_protocol(path), io.BytesIO()
        start = start or 0
        if end is None:
            self._download(path, data, start)
        elif start < end:
            with self._request(path) as ftp:
                return _read_range(ftp, path, start, end - start)
        return data.getvalue()

    def _download(self, path: str, file: BinaryIO, start: int = 0) -> None:
        with self._request(path) as ftp:
            ftp.retrbinary(f"RETR {path}", file.write, _BLOCK_BYTES, start or None)

    def _upload(self, path: str, data: bytes) -> None:
        with self._request() as ftp:
            ftp.storbinary(f"STOR {path}", io.BytesIO(data), _BLOCK_BYTES)

    def _make_folder(self, path: str) -> None:
        with self._request() as ftp:
            ftp.mkd(path)

    def mv(self, path1: str, path2: str, **_: Any) -> None:
        with self._request(path1) as ftp:
            ftp.rename(path1, path2)

    def rm_file(self, path: str) -> None:
        with self._request(path) as ftp:
            ftp.delete(path)

    def rmdir(self, path: str) -> None:
        with self._request(path) as ftp:
            ftp.rmd(path)


def _run_listing(ftp: ftplib.FTP, command: str) -> list[str]:
    names: list[str] = []
    reply = ftp.retrlines(command, names.append)
    if "failed to open" in reply:  # vsftpd reports success, with no names, for a folder that it may not read
        raise PermissionError(errno.EACCES, reply)
    return names


def _list_visible_names(ftp: ftplib.FTP) -> list[str]:
    try:
        return _run_listing(ftp, "NLST")
    except (ftplib.error_perm, ftplib.error_temp) as error:
        if "no files" not in str(error).lower():  # how some servers answer for an empty folder
            raise
        return []


def _read_range(ftp: ftplib.FTP, path: str, start: int, count: int) -> bytes:
    """FTP can only start a transfer at an offset. To end it early, the data connection is closed."""
    ftp.voidcmd("TYPE I")
    with ftp.transfercmd(f"RETR {path}", start or None) as connection, connection.makefile("rb") as stream:
        data = stream.read(count)
    try:
        ftp.voidresp()
    except (ftplib.error_temp, ftplib.error_perm):
        if len(data) < count:  # otherwise the server only reports that we have closed the connection
            raise
    return data
