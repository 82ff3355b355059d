"""The parts of `FsPath` that only URLs need.

- Create the fsspec file system for a URL.
- Handle HTTP URLs, whose query applies to every file below them, and the HTML pages that list a folder.
- Wait for copies within Azure Blob Storage.
- Keep local copies of remote files that cannot be read in parts.
"""

from __future__ import annotations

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

from xr_mueller._errors import MuellerImportError, quote_path, redact
from xr_mueller._fs.c_paths import find_temp_folder
from xr_mueller._fs.retry import with_retries

if TYPE_CHECKING:
    from multiprocessing.util import Finalize

    from adlfs import AzureBlobFileSystem
    from azure.storage.blob import CopyProperties
    from fsspec import AbstractFileSystem

    from xr_mueller._fs.sessions import FileInfo, SessionFileSystem

SESSION_PROTOCOLS = {"ftp", "sftp", "ssh"}  # for these we have our own file systems: see `sessions`

AZURE_POLL_INTERVAL_S = 0.5  # between two questions about the state of a copy on Azure
# A copy on Azure fails after this time without progress. Azure itself would wait two weeks.
AZURE_STALL_TIMEOUT_S = 300.0

_PROTOCOLS_WITH_LISTINGS_CACHE = {"s3", "s3a", "gs", "gcs", "abfs", "abfss", "az", "ftp"}
# A cached listing would hide that a source has changed, and hide what workers and other runs have written since.
_NO_LISTINGS_CACHE = {"use_listings_cache": False}

# What to give to `pip install` if fsspec cannot import the file system for a URL.
_PACKAGES_BY_SCHEME = {
    "s3://": "s3fs",
    "s3a://": "s3fs",
    "http://": "aiohttp requests",
    "https://": "aiohttp requests",
    "sftp://": "paramiko",
    "ssh://": "paramiko",
    "abfs://": "adlfs",
    "az://": "adlfs",
}

# The download caches that this process has unpickled, by token.
_unpickled_caches: weakref.WeakValueDictionary[str, DownloadCache] = weakref.WeakValueDictionary()
# One finalizer for each downloaded file. Calling the finalizer removes the file.
_download_finalizers: weakref.WeakSet[Finalize] = weakref.WeakSet()


def open_url(url: str, storage_options: Mapping[str, Any]) -> tuple[AbstractFileSystem, str]:
    """Return the file system for a URL, and the path on that file system. Retry after a transient error."""
    try:
        return with_retries(
            partial(_create_file_system, url, storage_options), f"connect to {quote_path(redact(url))}"
        )
    except ImportError as error:
        known_packages = (package for scheme, package in _PACKAGES_BY_SCHEME.items() if scheme in url)
        package = next(known_packages, "PACKAGE, where PACKAGE is the missing package")
        raise MuellerImportError(
            f"Cannot use {quote_path(url)}: {error}. Run: pip install {package}"
        ) from error


def to_session_file_system(fs: AbstractFileSystem) -> SessionFileSystem[Any]:
    """Return our file system for the same server as an FTP or SFTP file system of fsspec.

    fsspec creates its own classes where the server is not the first part of a chained URL, such as behind a cache.
    """
    from xr_mueller._fs.sessions import SessionFileSystem

    if isinstance(fs, SessionFileSystem):
        return fs
    protocol = "ftp" if fs.protocol == "ftp" else "sftp"
    positional_options = dict(zip(("host", "port", "username", "password"), fs.storage_args, strict=False))
    return _create_session_file_system(protocol, positional_options | fs.storage_options)


def _create_file_system(url: str, storage_options: Mapping[str, Any]) -> tuple[AbstractFileSystem, str]:
    """Make one attempt at `open_url`."""
    import fsspec

    # A chained URL, such as "zip://a.npy::s3://lab/a.zip", has one protocol for each part.
    first_protocol, *further_protocols = (part.partition("://")[0] for part in url.split("::"))
    if first_protocol in SESSION_PROTOCOLS:
        return _connect_session(first_protocol, url, storage_options)
    options = {**_NO_LISTINGS_CACHE, **storage_options}
    for protocol in _PROTOCOLS_WITH_LISTINGS_CACHE.intersection(further_protocols):
        # Each part has its own options.
        options[protocol] = {
            **_NO_LISTINGS_CACHE,
            **options.get(protocol, {}),
        }
    return fsspec.url_to_fs(url, **options)


def _connect_session(
    protocol: str, url: str, storage_options: Mapping[str, Any]
) -> tuple[SessionFileSystem[Any], str]:
    """Log in to the FTP or SFTP server of a URL. Return the file system, and the path on the server."""
    from fsspec.utils import infer_storage_options

    options = dict(storage_options)
    options |= options.pop(protocol, {})  # the options may be nested, as for a chained URL
    options_in_url = infer_storage_options(url)
    path = options_in_url.pop("path")
    del options_in_url["protocol"]
    fs = _create_session_file_system(protocol, options | options_in_url)
    fs.connect()
    return fs, fs._strip_protocol(path)


def _create_session_file_system(protocol: str, options: Mapping[str, Any]) -> SessionFileSystem[Any]:
    """Return our FTP or SFTP file system for these options, without connecting."""
    login_options = {key: value for key, value in options.items() if key not in _NO_LISTINGS_CACHE}
    if protocol == "ftp":
        from xr_mueller._fs.ftp import FtpFileSystem

        return FtpFileSystem(**login_options)
    from xr_mueller._fs.sftp import SftpFileSystem

    return SftpFileSystem(**login_options)


def append_to_url_path(url: str, suffix: str) -> str:
    """Return an HTTP URL with `suffix` added to its path, before the query.

    >>> append_to_url_path("https://host/scan/?key=1", "/M")
    'https://host/scan/M?key=1'
    """
    address, question_mark, query = url.partition("?")
    return address.rstrip("/") + suffix + question_mark + query


def url_basename(url: str) -> str:
    """Return the last component of the path of an HTTP URL, with percent escapes decoded."""
    address = url.partition("?")[0]
    return unquote(address.rstrip("/").rpartition("/")[2])


def parse_http_listing(url: str, links: Iterable[FileInfo]) -> dict[str, FileInfo]:
    """Return the children of a folder on a web server by name, given the links that fsspec found on the folder's page.

    Links that sort the listing, or that lead to anything but a direct child, are left out.
    """
    address, _, query = url.partition("?")
    children = {}
    for link in links:
        # fsspec appends a relative link to the whole URL, and so after the query.
        relative_url = link["name"].replace(f"?{query}/", "/").removeprefix(address)
        relative_path = re.split("[?#]", relative_url)[0]
        name = relative_path.strip("/").removeprefix("./")
        is_self_or_parent = not name.strip(".")
        if not is_self_or_parent and "/" not in name:
            children[unquote(name)] = link
    return children


def wait_for_azure_copy(fs: AzureBlobFileSystem, path: str, name: str) -> None:
    """Wait until the copy to the blob at `path` is complete. Raise if the copy has failed or makes no progress.

    Azure continues a copy in the background after adlfs's `cp_file` has returned. `name` is the blob's name in the log.
    """
    from fsspec.asyn import sync

    fetch_state = partial(sync, fs.loop, _fetch_azure_copy_state, fs, path)
    last_progress = None
    deadline = time.monotonic() + AZURE_STALL_TIMEOUT_S
    while True:
        state = with_retries(fetch_state, f"check the copy to {quote_path(name)}")
        if state.status in ("success", None):  # None: the blob was not written by a copy
            return
        if state.status != "pending":
            reason = state.status_description or "Azure gives no reason"
            raise OSError(
                errno.EIO, f"the copy to {quote_path(path)} has the status {state.status!r}: {reason}"
            )
        if state.progress != last_progress:
            last_progress = state.progress
            deadline = time.monotonic() + AZURE_STALL_TIMEOUT_S
        if time.monotonic() > deadline:
            raise TimeoutError(
                f"the copy to {quote_path(path)} has made no progress for {AZURE_STALL_TIMEOUT_S:g} seconds"
            )
        time.sleep(AZURE_POLL_INTERVAL_S)


async def _fetch_azure_copy_state(fs: AzureBlobFileSystem, path: str) -> CopyProperties:
    """Ask Azure's own client for the state of a copy, which adlfs leaves out of `info`."""
    container, blob, _version = fs.split_path(path)
    async with fs.service_client.get_blob_client(container, blob) as client:
        properties = await client.get_blob_properties()
        return properties.copy


class DownloadCache:
    """Temporary local copies of the remote files of one opened source.

    The copies are removed when the cache is garbage-collected, and so last as long as the data that was opened from
    them. Pickling sends only a token, so each worker process downloads a file once, for itself.
    """

    def __init__(self, token: str = "") -> None:
        self._token = token or uuid.uuid4().hex  # identifies this cache in all processes
        self._lock = threading.RLock()
        self._local_paths: dict[str, str] = {}  # by remote path
        self.range_support: dict[str, bool] = {}  # by remote path: whether the server sends parts of the file

    def __reduce__(self) -> tuple[Callable[[str], DownloadCache], tuple[str]]:
        return _get_unpickled_cache, (self._token,)

    def get_or_download(
        self, remote_path: str, download: Callable[[str], None], fs_lock: AbstractContextManager[object]
    ) -> str:
        """Return the path of the local copy of a file. If there is no copy yet, call `download(local_path)` first.

        `fs_lock` is the lock that `download` needs for its file system. It is taken before the cache's own lock, so
        that all threads take the two locks in the same order.
        """
        from multiprocessing.util import Finalize

        with fs_lock, self._lock:
            if remote_path not in self._local_paths:
                folder = tempfile.mkdtemp(prefix="xr-mueller-", dir=find_temp_folder())
                remove_folder = partial(shutil.rmtree, folder, ignore_errors=True)
                # Unlike weakref.finalize, this also runs when a worker process ends, and never in a forked child.
                _download_finalizers.add(Finalize(self, remove_folder, exitpriority=0))
                local_path = os.path.join(folder, "copy")
                download(local_path)
                self._local_paths[remote_path] = local_path
            return self._local_paths[remote_path]


def remove_downloads() -> None:
    """Remove all downloaded files now. Call this before a process ends without running its exit handlers."""
    for finalizer in list(_download_finalizers):
        finalizer()


@lru_cache(32)  # keeps the latest caches alive between the tasks of a worker
def _get_unpickled_cache(token: str) -> DownloadCache:
    """Return this process's cache for a token, and create the cache on first use."""
    return _unpickled_caches.setdefault(token, DownloadCache(token))
