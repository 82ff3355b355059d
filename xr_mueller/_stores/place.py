"""A local path or a URL, and what is stored there."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from xr_mueller._errors import MuellerError

UNFINISHED = ".unfinished"  # appended to a target's name, for the folder in which it is built
PARTIAL = ".partial"  # ends the name of a file that is being written
ZARR_ROOTS = ("zarr.json", ".zgroup", ".zarray")
ZARR_METADATA = (".zmetadata", *ZARR_ROOTS, ".zattrs")
CLASSIC_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"

CHECK_URL = "Check the URL and storage_options=, or --storage-options."

_URL = re.compile(r"[A-Za-z][\w+.-]+(://|::)")


@dataclass(frozen=True)
class Place:
    """A path on an fsspec file system. `name` is how messages spell it."""

    fs: Any
    path: str
    name: str

    @classmethod
    def of(cls, path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> Place:
        """A local path becomes absolute and loses its links, so that it means the same to every worker."""
        import fsspec

        name = os.fspath(path)
        if name.startswith("file://") or not _URL.match(name):
            fs = fsspec.filesystem("file")
            return cls(fs, fs._strip_protocol(os.path.realpath(fs._strip_protocol(name))), name)
        # A remembered listing would hide what workers and other runs have written since.
        options = {"use_listings_cache": False, **(storage_options or {})}
        try:
            fs, inner = fsspec.url_to_fs(name, **options)
        except ImportError as error:
            package = "s3fs" if name.startswith("s3") else "PACKAGE, with the package that it names"
            raise MuellerError(f"Cannot use {name!r}: {error}. Run: pip install {package}") from error
        except (ValueError, TypeError, OSError) as error:
            raise MuellerError(f"Cannot use {name!r}: {error}. {CHECK_URL}") from error
        return cls(fs, inner.rstrip("/"), name)

    def __truediv__(self, child: str) -> Place:
        return replace(self, path=f"{self.path}/{child}", name=f"{self.name.rstrip('/')}/{child}")

    @property
    def local(self) -> bool:
        return "file" in self.fs.protocol

    @property
    def unfinished(self) -> Place:
        return replace(self, path=self.path + UNFINISHED, name=self.name.rstrip("/\\") + UNFINISHED)

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def children(self) -> list[str]:
        """The names in a folder; none if it is no folder."""
        if not self.fs.isdir(self.path):
            return []
        paths = (path.rstrip("/") for path in self.fs.ls(self.path, detail=False))
        return sorted(path.rpartition("/")[2] for path in paths if path != self.path)

    def files(self) -> dict[str, dict[str, Any]]:
        """What the file system tells of every file below, by relative path."""
        found = self.fs.find(self.path, detail=True)
        return {path[len(self.path) + 1 :]: info for path, info in found.items()}

    def put(self, name: str, data: Any) -> None:
        """Write a file below, whole or not at all."""
        path = f"{self.path}/{name}"
        if self.local:
            with new_file(path) as private, open(private, "wb") as file:
                file.write(data)
        else:
            self.fs.pipe_file(path, bytes(data))

    def copy(self, names: Sequence[str], other: Place) -> None:
        """Copy files from below here to below `other`. An object store does that without sending them."""
        if names:
            self.fs.copy([(self / name).path for name in names], [(other / name).path for name in names])

    def remove(self) -> None:
        """Remove the file or the folder, if there is one."""
        if self.local and os.path.isdir(self.path):
            shutil.rmtree(self.path)
        elif self.fs.isfile(self.path):
            self.fs.rm_file(self.path)
        elif self.exists():
            self.fs.rm(self.path, recursive=True)

    def is_zarr(self) -> bool:
        return any(self.fs.isfile(f"{self.path}/{name}") for name in ZARR_ROOTS)

    def is_netcdf(self) -> bool:
        if not self.fs.isfile(self.path):
            return False
        return self.fs.cat_file(self.path, start=0, end=8).startswith((*CLASSIC_MAGIC, HDF5_MAGIC))


@contextmanager
def new_file(path: str) -> Iterator[str]:
    """A private name under which to write a local file. It gets its real name when it is whole."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    private = f"{path}.{uuid.uuid4().hex[:12]}{PARTIAL}"
    try:
        yield private
        os.replace(private, path)
    except BaseException:
        with suppress(OSError):
            os.remove(private)
        raise


@contextmanager
def explained(failure: str, cure: str) -> Iterator[None]:
    """Turn a failure of storage into a MuellerError. Each file system and codec has its own errors."""
    try:
        yield
    except (MuellerError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error).split()) or type(error).__name__
        raise MuellerError(f"{failure}: {cause.rstrip('.')}. {cure}") from error
