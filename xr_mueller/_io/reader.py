"""What a reader is, and the ways in which it may describe its file. It neither finds the matrix nor decodes."""

import importlib
import io
import posixpath
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from types import ModuleType
from typing import Any, Literal, NamedTuple, Protocol

import xarray as xr

from xr_mueller._core.coding import RawDataset
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, MuellerImportError
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import HDF5_MAGIC, STAGING_SUFFIX, FsPath
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text.tokenize import decode

_HEAD = 2**16


class FileSniffer:
    """A first look at a source, by which its reader knows it. Each thing is fetched when it is asked for."""

    def __init__(self, place: FsPath, encoding: str | None = None) -> None:
        self.place, self.encoding = place, encoding
        self.suffix = posixpath.splitext(place.basename)[1].lower()

    @cached_property
    def is_folder(self) -> bool:
        """Whether it is a folder or a file. If it is neither, say why."""
        place, info = self.place, self.place.info()
        if info.get("type") == "file":
            return False
        unfinished = place.path.endswith(STAGING_SUFFIX)
        # The right to read a place need not reach to what lies beside it.
        with suppress(MuellerError), wrap_errors("Cannot look beside it", ""):
            unfinished = unfinished or place.staging_path.exists()
        if unfinished:
            raise MuellerError(
                f"{place.name!r} is unfinished: the run that writes it is still going, or was interrupted. "
                "Wait for it, or run the same command again to complete it."
            )
        if not info:
            raise MuellerFileNotFoundError(f"{place.name!r} does not exist. Check the path.")
        if info["type"] != "directory":
            raise MuellerError(f"{place.name!r} is neither a file nor a folder. Save its content to a file.")
        return True

    @cached_property
    def head(self) -> bytes:
        return b"" if self.is_folder else self.place.read_head(_HEAD)

    @cached_property
    def members(self) -> list[str]:
        """The names in a zip archive; none if it is something else, or damaged."""
        if self.head.startswith(b"PK\3\4"):
            with suppress(zipfile.BadZipFile), self.place.open() as file:
                return zipfile.ZipFile(file).namelist()
        return []

    def is_hdf5(self) -> bool:
        return any(self.head.startswith(HDF5_MAGIC, at) for at in (0, 512, 1024, 2048, 4096))

    @cached_property
    def lines(self) -> list[str]:
        """The first lines of a file that can be nothing but text."""
        name = self.place.name
        lines = [line.text for line in decode(io.BytesIO(self.head), self.encoding, name, whole=False).lines]
        if any("\0" in line for line in lines[:3]):
            raise MuellerError(
                f"{name!r} has zero bytes in it, so it is neither text nor in a known binary format. Export it "
                "as text. If it belongs to a folder, give the folder. If it should be text, copy it again."
            )
        return lines


class Arrays(NamedTuple):
    """Arrays that share no dimensions, by their paths. See `stored.described`."""

    arrays: Mapping[str, xr.Variable]
    padded: bool = False  # whether the format gives vectors and scalars further axes of size 1
    held: int | None = None  # the size of the file, if its header could promise more than is there
    coords: Mapping[str, Any] = {}  # on dimensions that the arrays name, such as those of a map


class Listing(NamedTuple):
    """Columns or files of which only the names are known. `read` describes those that are asked for."""

    names: Sequence[str]
    read: Callable[[Sequence[str]], xr.Dataset]
    line: int = 0  # where the names stand
    sparse: bool = False  # whether the format lists just the elements that were measured
    radar: bool = False  # whether they are the planes of a radar matrix


class Groups(Protocol):
    """A store, whose variables keep their layout. The root has the path ""."""

    def subgroups(self, path: str) -> list[str]: ...
    def open(self, path: str) -> RawDataset: ...
    def loose(self, path: str) -> Arrays | None:
        """The arrays of a group that does not name their dimensions, and so has no layout to keep."""


class Reader(NamedTuple):
    """A kind of source. `open` gives a Dataset, `Arrays` or a `Listing`; for a store, `Groups`."""

    name: str
    description: str
    open: Callable[[FsPath, ReadOptions], Any]
    mark: (
        tuple[bytes, ...] | Callable[[FileSniffer], bool]
    )  # how such a file starts, or another way to know it
    takes: str = ""  # which of the options "var group dims" mean something to it
    suffixes: str = ""  # a file with one of them, and without the mark, is damaged
    kind: Literal["file", "text", "folder", "store"] = "file"

    def guess_can_open(self, probe: FileSniffer) -> bool:
        return self.mark(probe) if callable(self.mark) else probe.head.startswith(self.mark)

    def claims(self, probe: FileSniffer) -> bool:
        return probe.suffix in self.suffixes.split()


def import_optional(library: str, purpose: str) -> ModuleType:
    """Import a library that only some formats need."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        package = library.partition(".")[0]
        raise MuellerImportError(f"{purpose} needs {package}. Install it: pip install {package}") from error
