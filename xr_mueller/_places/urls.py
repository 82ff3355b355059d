"""From a URL to its fsspec file system."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

    from xr_mueller._places.sessions import SessionFileSystem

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
    from xr_mueller._places.sessions import SessionFileSystem

    if isinstance(fs, SessionFileSystem):
        return fs
    positional = dict(zip(("host", "port", "username", "password"), fs.storage_args, strict=False))
    return _session_file_system("ftp" if fs.protocol == "ftp" else "sftp", positional | fs.storage_options)


def _session_file_system(protocol: str, options: Mapping[str, Any]) -> "SessionFileSystem[Any]":
    login = {key: value for key, value in options.items() if key not in _NO_LISTINGS_CACHE}
    if protocol == "ftp":
        from xr_mueller._places.ftp import FtpFileSystem

        return FtpFileSystem(**login)
    from xr_mueller._places.sftp import SftpFileSystem

    return SftpFileSystem(**login)
