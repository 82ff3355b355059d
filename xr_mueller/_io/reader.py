"""The interface of the readers: how a reader recognizes a source, and the ways in which it describes one.

A reader only describes what a source holds. It does not search for the matrix, and it does not decode: `read.py`
does both, in the same way for every format.
"""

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

from xr_mueller._core.coding import RawDataset, RawVariable
from xr_mueller._core.radar_names import RadarMatrix
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, MuellerImportError, quote_path
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import HDF5_MAGIC, STAGING_SUFFIX, FsPath
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.text.lines import decode_lines

PNG_MAGIC = b"\x89PNG\r\n\x1a\n"
ZIP_MAGIC = b"PK\3\4"

_HEAD_BYTES = 2**16
_HDF5_MAGIC_OFFSETS = (0, 512, 1024, 2048, 4096)  # a user block, such as MATLAB's header, may come first


class Arrays(NamedTuple):
    """The arrays of a file that does not relate them by shared dimensions, such as HDF5 or MATLAB."""

    # By their paths in the file. A file with one unnamed array gives it the path "".
    arrays: Mapping[str, RawVariable]
    # Whether the format gives vectors and scalars further axes of size 1, as MATLAB does.
    has_padded_shapes: bool = False
    # The size of the file, if its header could describe more data than the file holds.
    file_bytes: int | None = None
    # Coordinates along dimensions that the arrays name, such as those of a map.
    coords: Mapping[str, Any] = {}
    # As `RawDataset.masks`.
    masks: Sequence[RawVariable] = ()
    # Root attributes for the result.
    attrs: Mapping[str, str] = {}
    # Whether the program that writes this format flattens a matrix column by column, as MATLAB does.
    flattens_by_column: bool = False


class Listing(NamedTuple):
    """The names of a table's columns or of a folder's files, so that only the chosen ones are read."""

    names: Sequence[str]
    # Takes some of the names, and returns a Dataset with a variable for each.
    read: Callable[[Sequence[str]], xr.Dataset | RawDataset]
    # The number of the line that holds the names, for messages. 0 if there is none.
    line: int = 0
    # Whether the format lists only the elements that were measured, so that any element may be absent.
    is_sparse: bool = False


class RawPlanes(NamedTuple):
    """The radar matrix of a product that holds nothing else, with a variable for each of `matrix.plane_names`."""

    matrix: RadarMatrix
    raw: RawDataset


class Groups(Protocol):
    """A Zarr or NetCDF store, whose variables keep their layout. The root group has the path ""."""

    def list_subgroups(self, path: str) -> list[str]:
        """Return the sorted names of the groups directly below a group."""

    def open(self, path: str) -> RawDataset:
        """Open a group, undecoded."""

    def open_unlabeled(self, path: str) -> Arrays | None:
        """Open a group whose arrays do not all name their dimensions, so that it has no layout to keep.

        Return None for any other group.
        """

    def close(self) -> None:
        """Close every file that was opened. Windows would not let the user replace or delete it."""


FileDescription = xr.Dataset | RawDataset | Arrays | Listing | RawPlanes
"""What a reader returns for a source that is not a store. A plain Dataset has nothing to say about its storage."""


class FileSniffer:
    """A first look at a source, by which a reader recognizes it. Each property is fetched on first use."""

    def __init__(self, path: FsPath, encoding: str | None = None) -> None:
        self.path = path
        self.encoding = encoding
        self.suffix = posixpath.splitext(path.basename)[1].lower()

    @cached_property
    def is_folder(self) -> bool:
        """True for a folder, False for a file. Raises for anything else, and for the output of an unfinished run."""
        path = self.path
        info = path.info()
        if info.get("type") == "file":
            return False
        if self._is_unfinished_output():
            raise MuellerError(
                f"{path.quoted_name} is unfinished: the run that writes it is still going, or was interrupted. "
                "Wait for it, or run the same command again to complete it."
            )
        if not info:
            raise MuellerFileNotFoundError(f"{path.quoted_name} does not exist. Check the path.")
        if info["type"] != "directory":
            raise MuellerError(
                f"{path.quoted_name} is neither a file nor a folder. Save its content to a file."
            )
        return True

    def _is_unfinished_output(self) -> bool:
        if self.path.path.endswith(STAGING_SUFFIX):
            return True
        # The user may have the right to read the source, but not the folder that contains it.
        with suppress(MuellerError), wrap_errors("Cannot look for a staging folder", ""):
            return self.path.staging_path.exists()
        return False

    @cached_property
    def head(self) -> bytes:
        """The first bytes of a file. Empty for a folder."""
        return b"" if self.is_folder else self.path.read_head(_HEAD_BYTES)

    @cached_property
    def zip_members(self) -> list[str]:
        """The names in a zip archive. Empty if the source is not a zip archive, or is a damaged one."""
        if self.head.startswith(ZIP_MAGIC):
            with suppress(zipfile.BadZipFile), self.path.open() as file:
                return zipfile.ZipFile(file).namelist()
        return []

    def is_hdf5(self) -> bool:
        return any(self.head.startswith(HDF5_MAGIC, offset) for offset in _HDF5_MAGIC_OFFSETS)

    @cached_property
    def lines(self) -> list[str]:
        """The first lines of a text file. Raises for a binary file, so ask the readers of binary formats first."""
        name = self.path.display_name
        text = decode_lines(io.BytesIO(self.head), self.encoding, name, is_whole_file=False)
        lines = [line.text for line in text.lines]
        if any("\0" in line for line in lines[:3]):
            raise MuellerError(
                f"{quote_path(name)} has zero bytes in it, so it is neither text nor in a known binary format. "
                "Export it as text. If it belongs to a folder, give the folder. If it should be text, copy it "
                "again."
            )
        return lines


class Reader(NamedTuple):
    """How to recognize and open one format."""

    # The name that the user gives to `format=`.
    name: str
    # Completes the sentence "This source is ..." in messages.
    description: str
    # Returns `Groups` if `kind` is "store", and a `FileDescription` otherwise.
    open: Callable[[FsPath, ReadOptions], FileDescription | Groups]
    # The bytes with which such a file may start, or a function that recognizes the format.
    signature: tuple[bytes, ...] | Callable[[FileSniffer], bool]
    # Which of the options "var group dims shape keep" apply to the format, separated by spaces.
    supported_options: str = ""
    # The usual suffixes, separated by spaces. A file that has one, but that no reader recognizes, is given to
    # this reader, which can then say how the file is damaged.
    suffixes: str = ""
    # What a source in this format is. A "file" is binary.
    kind: Literal["file", "text", "folder", "store"] = "file"

    def guess_can_open(self, sniffer: FileSniffer) -> bool:
        """Return True if the content of a source looks like this format."""
        return (
            self.signature(sniffer) if callable(self.signature) else sniffer.head.startswith(self.signature)
        )

    def matches_suffix(self, sniffer: FileSniffer) -> bool:
        return sniffer.suffix in self.suffixes.split()

    def open_file(self, path: FsPath, options: ReadOptions) -> FileDescription:
        """Call `open` of a reader whose `kind` is not "store"."""
        description = self.open(path, options)
        assert isinstance(description, FileDescription)
        return description

    def open_store(self, path: FsPath, options: ReadOptions) -> Groups:
        """Call `open` of a reader whose `kind` is "store"."""
        store = self.open(path, options)
        assert not isinstance(store, FileDescription)
        return store


def import_optional(library: str, purpose: str) -> ModuleType:
    """Import an optional library. If it is not installed, raise an error that says "`purpose` needs ..."."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        package = library.partition(".")[0].replace("PIL", "pillow")
        raise MuellerImportError(f"{purpose} needs {package}. Install it: pip install {package}") from error
