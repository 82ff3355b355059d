"""What a reader is, and the ways in which it may describe its file. It neither finds the matrix nor decodes."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import xarray as xr

from xr_mueller._errors import MuellerError
from xr_mueller._places.place import Place
from xr_mueller._sources.options import Options
from xr_mueller._sources.probe import Probe


class Arrays(NamedTuple):
    """Arrays that share no dimensions, by their paths. See `stored.described`."""

    arrays: Mapping[str, xr.Variable]
    padded: bool = False  # whether the format gives vectors and scalars further axes of size 1
    held: int | None = None  # the size of the file, if its header could promise more than is there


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
    def open(self, path: str) -> xr.Dataset: ...


class Format(NamedTuple):
    name: str
    description: str
    recognises: Callable[[Probe], object]
    describe: Callable[[Place, Options], Any]  # gives a Dataset, or one of the three above
    takes: tuple[str, ...] = ()  # which of the options "var", "group" and "dims" mean something to it
    suffixes: tuple[str, ...] = ()  # a file with one, and without the format's mark, is damaged
    folder: bool = False
    text: bool = False
    store: bool = False  # whether it gives `Groups`


def optional(library: str, purpose: str) -> ModuleType:
    """Import a library that only some formats need."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        package = library.partition(".")[0]
        raise MuellerError(f"{purpose} needs {package}. Install it: pip install {package}") from error
