"""From a URL to its fsspec file system."""

import errno
import os
import re
import shutil
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from xr_mueller._fs.errors import with_retries

# ---
# From a URL to its fsspec file system.


if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

    from xr_mueller._fs.sessions import SessionFileSystem

SESSION_PROTOCOLS = {"ftp", "sftp", "ssh"}
_REMEMBER_LISTINGS = {"s3", "s3a", "gs", "gcs", "abfs", "abfss", "az", "ftp"}
# A remembered listing would hide a changed source, and what workers and other runs have written since.
_NO_LISTINGS_CACHE = {"use_listings_cache": False}


def open_url(url: str, storage_options: Mapping[str, Any]) -> "tuple[AbstractFileSystem, str]":
    """The file system, and the path on it."""
    import fsspec
    from fsspec.utils import infer_storage_options

    outermost, *inner = (link.partition("://")[0] for link in url.split("::"))
    if outermost in SESSION_PROTOCOLS:
        options = dict(storage_options)
        options |= options.pop(outermost, {})
        login = infer_storage_options(url)
        path = login.pop("path")
        del login["protocol"]
        fs = _session_file_system(outermost, options | login)
        fs.connect()
        return fs, fs._strip_protocol(path)
    options = {**_NO_LISTINGS_CACHE, **storage_options}
    for protocol in _REMEMBER_LISTINGS.intersection(inner):  # in a chain, each link has its own options
        options[protocol] = {**_NO_LISTINGS_CACHE, **options.get(protocol, {})}
    return fsspec.url_to_fs(url, **options)


def as_session(fs: "AbstractFileSystem") -> "SessionFileSystem[Any]":
    """Our file system for the server of fsspec's FTP or SFTP file system, such as the one behind a cache."""
    from xr_mueller._fs.sessions import SessionFileSystem

    if isinstance(fs, SessionFileSystem):
        return fs
    positional = dict(zip(("host", "port", "username", "password"), fs.storage_args, strict=False))
    return _session_file_system("ftp" if fs.protocol == "ftp" else "sftp", positional | fs.storage_options)


def _session_file_system(protocol: str, options: Mapping[str, Any]) -> "SessionFileSystem[Any]":
    login = {key: value for key, value in options.items() if key not in _NO_LISTINGS_CACHE}
    if protocol == "ftp":
        from xr_mueller._fs.ftp import FtpFileSystem

        return FtpFileSystem(**login)
    from xr_mueller._fs.sftp import SftpFileSystem

    return SftpFileSystem(**login)


# ---
# Web addresses, whose query belongs to every file below them, and the pages that list a folder.


def extended(url: str, more: str) -> str:
    """
    >>> extended("https://host/scan/?key=1", "/M")
    'https://host/scan/M?key=1'
    """
    path, mark, query = url.partition("?")
    return path.rstrip("/") + more + mark + query


def url_basename(url: str) -> str:
    return unquote(url.partition("?")[0].rstrip("/").rpartition("/")[2])


def entries(url: str, links: Iterable[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """What lies in a folder, from the links that fsspec finds on its page. Others sort it, or lead elsewhere."""
    home, _, query = url.partition("?")
    found = {}
    for link in links:
        relative = link["name"].replace(f"?{query}/", "/").removeprefix(home)
        name = re.split("[?#]", relative)[0].strip("/").removeprefix("./")
        if name.strip(".") and "/" not in name:
            found[unquote(name)] = link
    return found


# ---
# Copies within Azure Blob Storage, which go on in the background after adlfs's `cp_file` has returned.


if TYPE_CHECKING:
    from adlfs import AzureBlobFileSystem
    from azure.storage.blob import CopyProperties

POLL_S = 0.5
STALL_S = 300.0  # without progress, after which a copy is given up. Azure itself would wait for two weeks


def wait_for_copy(fs: "AzureBlobFileSystem", path: str) -> None:
    """Return when the copy to this blob is complete. Raise if it has failed or stalled."""
    from fsspec.asyn import sync

    progress, deadline = None, time.monotonic() + STALL_S
    while True:
        copy = with_retries(partial(sync, fs.loop, _ask_copy_state, fs, path))
        if copy.status in ("success", None):  # None: the blob was not written by a copy
            return
        if copy.status != "pending":
            reason = copy.status_description or "Azure gives no reason"
            raise OSError(errno.EIO, f"the copy to {path!r} has the status {copy.status!r}: {reason}")
        if copy.progress != progress:
            progress, deadline = copy.progress, time.monotonic() + STALL_S
        if time.monotonic() > deadline:
            raise TimeoutError(f"the copy to {path!r} has made no progress for {STALL_S:g} seconds")
        time.sleep(POLL_S)


async def _ask_copy_state(fs: "AzureBlobFileSystem", path: str) -> "CopyProperties":
    """adlfs leaves it out of `info`."""
    container, blob, _version = fs.split_path(path)
    async with fs.service_client.get_blob_client(container, blob) as client:
        return (await client.get_blob_properties()).copy


# ---
# Local copies of remote files that cannot be read in parts. They last as long as what was opened from them.


class Downloads:
    """Those of one opening of a source. A worker that it is sent to fetches each file once, for itself."""

    def __init__(self, token: str = "") -> None:
        self.token, self.lock = token or uuid.uuid4().hex, threading.RLock()
        self.copies: dict[str, str] = {}
        self.answers: dict[str, bool] = {}

    def __reduce__(self) -> Any:
        return _shared, (self.token,)

    def remembered(self, path: str, question: Callable[[], bool]) -> bool:
        if path not in self.answers:
            self.answers[path] = question()
        return self.answers[path]

    def copy_of(self, path: str, fetch: Callable[[str], Any], turn: AbstractContextManager[Any]) -> str:
        """`fetch` writes the file to the path that it is given, during a `turn` at its file system."""
        from multiprocessing.util import Finalize

        with turn, self.lock:
            if path not in self.copies:
                folder = tempfile.mkdtemp(prefix="xr-mueller-")
                # Unlike weakref.finalize, this also runs when a worker process ends, and not in a forked one.
                _removals.add(Finalize(self, shutil.rmtree, (folder, True), exitpriority=0))
                fetch(copy := os.path.join(folder, "copy"))
                self.copies[path] = copy
            return self.copies[path]


_alive: "weakref.WeakValueDictionary[str, Downloads]" = weakref.WeakValueDictionary()
_removals: "weakref.WeakSet[Any]" = weakref.WeakSet()


def remove_copies() -> None:
    """For a process that is about to end abruptly."""
    for remove in list(_removals):
        remove()


@lru_cache(32)  # keeps the latest alive between the tasks of a worker
def _shared(token: str) -> Downloads:
    return _alive.setdefault(token, Downloads(token))
