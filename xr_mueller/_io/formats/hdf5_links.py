"""Find and check the other files on which an HDF5 or NetCDF-4 file depends.

A virtual dataset maps parts of itself to datasets in other HDF5 files. An external dataset keeps its bytes in raw
files. If such a file is missing or too short, the HDF5 library returns the fill value and no error. An external
link makes a group or dataset of another file appear in this one.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xr_mueller._compat.xarray import SliceKey
from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._fs.errors import VanishedError
from xr_mueller._fs.path import HDF5_MAGIC, FsPath

if TYPE_CHECKING:
    import h5py

_MAX_NESTING_DEPTH = 16  # of virtual datasets that are made of virtual datasets


@dataclass(frozen=True)
class _SourceFile:
    """A file that holds some values of a virtual or external dataset."""

    path: str
    # The name of the dataset in this file. None for a file of raw bytes.
    dataset: str | None
    # The size that a file of raw bytes must have at least.
    needed_bytes: int = 0
    # The first and the last index, along each axis, of the values that it holds. Empty if they may be anywhere.
    first: tuple[int, ...] = ()
    last: tuple[int, ...] = ()

    def overlaps(self, key: SliceKey, shape: tuple[int, ...]) -> bool:
        """Return True if a read of `key`, from a dataset of that shape, may need this file."""
        for part, size, first, last in zip(key, shape, self.first, self.last, strict=False):
            indices = range(size)[part]
            if not indices or indices[0] > last or indices[-1] < first:
                return False
        return True

    def check(self, depth: int = 0) -> None:
        """Raise if this file, or a file on which it depends in turn, is missing, too short or unreadable."""
        import h5py

        if not os.path.isfile(self.path):
            raise VanishedError(f"its values are in {quote_path(self.path)}, which is missing")
        if self.dataset is None:
            if os.path.getsize(self.path) < self.needed_bytes:
                raise OSError(f"its values are in {quote_path(self.path)}, which is truncated")
            return
        if depth > _MAX_NESTING_DEPTH:
            raise OSError(f"{quote_path(self.path)} refers to itself")
        try:
            with h5py.File(self.path, "r") as file:
                nested = _list_source_files(file[self.dataset])
        except (OSError, KeyError) as error:
            raise OSError(
                f"its values are in {self.dataset!r} of {quote_path(self.path)}, which does not open"
            ) from error
        for source in nested:
            source.check(depth + 1)


class ExternalData:
    """The files that hold the values of a virtual or external dataset."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.sources = _list_source_files(dataset)
        self.shape = dataset.shape
        # What the HDF5 library returns in place of the values of a missing file.
        self.fill_value = np.array(0 if dataset.external else dataset.fillvalue)

    def read_checked(self, key: SliceKey, read: Callable[[], np.ndarray]) -> np.ndarray:
        """Call `read` for the values at `key`. Raise if a fill value among them stands for a missing file."""
        sources = [source for source in self.sources if source.overlaps(key, self.shape)]
        values = read()
        is_numeric = values.dtype.kind in "fiu"
        may_be_filled = not is_numeric or np.any((values == self.fill_value) | np.isnan(values))
        for source in sources:
            if may_be_filled or source.dataset is None:
                source.check()
        # A file may have been missing during the read, and have come back before the check.
        if may_be_filled and not np.array_equal(values, read(), equal_nan=is_numeric):
            raise OSError("a file that holds its values was away, or has changed")
        return values


class FileDependencies(NamedTuple):
    """What one HDF5 file takes directly from other files."""

    # The datasets that have their values elsewhere, by the path of their group and then by their name.
    groups: dict[str, dict[str, ExternalData]]
    # The paths of the files that hold those values, and of the files that external links lead to.
    files: list[str]


def has_external_data(node: h5py.HLObject) -> bool:
    """Return True for a virtual or external dataset."""
    return bool(getattr(node, "is_virtual", False) or getattr(node, "external", None))


def find_external_data(node: h5py.HLObject) -> ExternalData | None:
    return ExternalData(node) if has_external_data(node) else None


def make_unreachable_data_error(name: str) -> MuellerError:
    """Return the error for a remote file that has values in other files."""
    return MuellerError(
        f"Values of {quote_path(name)} are in other files, which cannot be reached by URL. Copy all the files "
        "to a disk, and open it there."
    )


def scan_dependencies(path: FsPath, top_group: str = "") -> FileDependencies:
    """Find what a file takes from other files, in `top_group` and below. Linked groups are not entered.

    Nothing is found in a file that h5py cannot open here. Its reader will say what is wrong with it.
    """
    found = FileDependencies({top_group: {}}, [])
    file = _try_open_local(path)
    if file is None:
        return found
    with file:
        links: dict[str, object] = {}
        file[top_group or "/"].visititems_links(links.__setitem__)
        for relative_path, link in links.items():
            node_path = f"{top_group}/{relative_path}".lstrip("/")
            group, _, name = node_path.rpartition("/")
            if hasattr(link, "filename"):
                found.files.append(_resolve_file_name(link.filename, path.path, "HDF5_EXT_PREFIX"))
            datasets = found.groups.setdefault(group, {})
            with suppress(KeyError, OSError, RuntimeError):  # a broken link
                external = find_external_data(file[node_path])
                if external is not None:
                    datasets[name] = external
                    found.files.extend(source.path for source in external.sources)
    return found


def find_linked_files(path: FsPath, cache: dict[str, FileDependencies]) -> list[FsPath]:
    """Return the other files on which an HDF5 file depends, directly or indirectly.

    `cache` holds the result of `scan_dependencies` for each file, by its path. It is updated in place.
    """
    found = [path]
    seen = {path.path}
    for file in found:  # the list grows during the loop
        if file.path not in cache:
            cache[file.path] = scan_dependencies(file)
        for other in map(FsPath.from_path, cache[file.path].files):
            if other.path not in seen:
                seen.add(other.path)
                found.append(other)
    return found[1:]


def _try_open_local(path: FsPath) -> h5py.File | None:
    """Open a local HDF5 file. Return None for any other file, and if h5py is missing or fails."""
    if not (path.is_local and path.is_file() and path.read_bytes(0, 8) == HDF5_MAGIC and find_spec("h5py")):
        return None
    import h5py

    for locking in (None, False):  # netCDF4 may hold the file's lock, and can still read the file
        with suppress(OSError):
            return h5py.File(path.path, "r", locking=locking)
    return None


def _list_source_files(dataset: h5py.Dataset) -> list[_SourceFile]:
    """Return the files that hold the values of a virtual or external dataset. Any other dataset has none."""
    parent = dataset.file.filename
    if dataset.external:
        return _list_raw_files(dataset, parent)
    if not dataset.is_virtual:
        return []
    sources = []
    for source in dataset.virtual_sources():
        # A numbered series, which ends at its first missing file.
        if "%b" in source.file_name + source.dset_name:
            continue
        first, last = _get_selection_bounds(source.vspace)
        path = _resolve_file_name(source.file_name, parent, "HDF5_VDS_PREFIX")
        sources.append(_SourceFile(path, source.dset_name, first=first, last=last))
    return sources


def _list_raw_files(dataset: h5py.Dataset, parent: str) -> list[_SourceFile]:
    """Return the files of an external dataset in the file `parent`, without those that its values do not reach."""
    prefix = _read_prefix_variable("HDF5_EXTFILE_PREFIX", parent)
    remaining_bytes = dataset.size * dataset.dtype.itemsize
    sources = []
    for name, offset, size in dataset.external:
        if remaining_bytes > 0:
            path = os.path.abspath(os.path.join(prefix, name))
            sources.append(_SourceFile(path, None, needed_bytes=offset + min(size, remaining_bytes)))
        remaining_bytes -= size
    return sources


def _get_selection_bounds(space: h5py.h5s.SpaceID) -> tuple[tuple[int, ...], tuple[int, ...]]:
    try:
        return space.get_select_bounds() or ((), ())
    except (ValueError, RuntimeError):  # the selection is unlimited
        return (), ()


def _read_prefix_variable(variable: str, parent: str) -> str:
    """Return an environment variable with HDF5's search path, in which ${ORIGIN} is the folder of `parent`."""
    return os.environ.get(variable, "").replace("${ORIGIN}", os.path.dirname(parent))


def _resolve_file_name(name: str, parent: str, prefix_variable: str) -> str:
    """Return the path at which the HDF5 library finds a file that the file `parent` names.

    The library tries an absolute name as it is. Then it tries the folders in the environment variable
    `prefix_variable`, the folder of `parent`, and the working directory. If the file is in none of them, return
    the most likely path.
    """
    if name == ".":
        return parent
    name = name.replace("%%", "%")
    parent_folder = os.path.dirname(parent)
    candidates = []
    relative_name = name
    if os.path.isabs(name):
        candidates.append(name)
        relative_name = os.path.basename(name)
    prefixes = filter(None, _read_prefix_variable(prefix_variable, parent).split(os.pathsep))
    candidates += [os.path.join(folder, relative_name) for folder in (*prefixes, parent_folder, "")]
    for candidate in candidates:
        if os.path.exists(candidate):
            return os.path.abspath(candidate)
    return os.path.abspath(os.path.join(parent_folder, name))
