"""The files behind an HDF5 dataset. For one that is missing or short, the library gives the fill value."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from xr_mueller._fs.errors import VanishedError
from xr_mueller._fs.path import HDF5_MAGIC, FsPath

_DEEPEST = 16  # virtual datasets that are made of virtual datasets


@dataclass(frozen=True)
class _Part:
    """A file that holds some of the values: those from `first` to `last`, or any."""

    path: str
    dataset: str | None  # None for raw bytes, up to `end`
    end: int = 0
    first: tuple[int, ...] = ()
    last: tuple[int, ...] = ()

    def touches(self, key: tuple[Any, ...], shape: tuple[int, ...]) -> bool:
        spans = (
            range(n)[k if isinstance(k, slice) else slice(k, k + 1)] for k, n in zip(key, shape, strict=False)
        )
        bounds = zip(spans, self.first, self.last, strict=False)
        return all(span and span[0] <= last and span[-1] >= first for span, first, last in bounds)

    def check(self, depth: int = 0) -> None:
        import h5py

        if not os.path.isfile(self.path):
            raise VanishedError(f"its values are in {self.path!r}, which is missing")
        if self.dataset is None:
            if os.path.getsize(self.path) < self.end:
                raise OSError(f"its values are in {self.path!r}, which is truncated")
            return
        if depth > _DEEPEST:
            raise OSError(f"{self.path!r} refers to itself")
        try:
            with h5py.File(self.path, "r") as file:
                inner = _parts(file[self.dataset])
        except (OSError, KeyError) as error:
            raise OSError(
                f"its values are in {self.dataset!r} of {self.path!r}, which does not open"
            ) from error
        for part in inner:
            part.check(depth + 1)


class Links:
    """Where the values of a virtual or an external dataset are."""

    def __init__(self, node: Any) -> None:
        self.parts, self.shape = _parts(node), node.shape
        self.fill = np.array(0 if node.external else node.fillvalue)

    @staticmethod
    def may_have(node: Any) -> bool:
        return bool(getattr(node, "is_virtual", False) or getattr(node, "external", None))

    @classmethod
    def of(cls, node: Any) -> "Links | None":
        return cls(node) if cls.may_have(node) else None

    def read(self, key: tuple[Any, ...], read: Callable[[], np.ndarray]) -> np.ndarray:
        """What `read` gives, once it is certain that no fill value in it stands for a missing file."""
        parts = [part for part in self.parts if part.touches(key, self.shape)]
        values = read()
        numbers = values.dtype.kind in "fiu"
        unsure = not numbers or np.any((values == self.fill) | np.isnan(values))
        for part in parts:
            if unsure or part.dataset is None:
                part.check()
        if unsure and not np.array_equal(values, read(), equal_nan=numbers):
            raise OSError("a file that holds its values was away, or has changed")
        return values


def _parts(node: Any) -> list[_Part]:
    file = node.file.filename
    if node.external:
        parts, left = [], node.size * node.dtype.itemsize
        prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", os.path.dirname(file))
        for name, offset, size in node.external:
            if left > 0:
                parts.append(
                    _Part(os.path.abspath(os.path.join(prefix, name)), None, offset + min(size, left))
                )
            left -= size
        return parts
    sources = node.virtual_sources() if node.is_virtual else []
    return [
        _Part(_found(source.file_name, file), source.dset_name, 0, *_bounds(source.vspace))
        for source in sources
        if "%b" not in source.file_name + source.dset_name  # a numbered series, which ends where a file lacks
    ]


def _bounds(space: Any) -> tuple[tuple[int, ...], ...]:
    try:
        return space.get_select_bounds() or ((), ())
    except (ValueError, RuntimeError):  # it is unlimited
        return (), ()


def _found(name: str, parent: str, prefixes: str = "HDF5_VDS_PREFIX") -> str:
    """The path at which the library finds a file that `parent` names; if nowhere, the likeliest."""
    if name == ".":
        return parent
    name, home = name.replace("%%", "%"), os.path.dirname(parent)
    short = os.path.basename(name) if os.path.isabs(name) else name
    prefixed = os.environ.get(prefixes, "").replace("${ORIGIN}", home).split(os.pathsep)
    folders = [*filter(None, prefixed), home, ""]
    tried = [name] * os.path.isabs(name) + [os.path.join(folder, short) for folder in folders]
    return os.path.abspath(next(filter(os.path.exists, tried), os.path.join(home, name)))


@contextmanager
def _opened(place: FsPath) -> Iterator[Any]:
    """None if it is no HDF5 file that h5py can open here. Its reader will say what is wrong with it."""
    file = None
    if place.is_local and place.is_file() and place.read_bytes(0, 8) == HDF5_MAGIC and find_spec("h5py"):
        import h5py

        for locking in (None, False):  # netCDF4 may hold the lock, and read the file all the same
            with suppress(OSError):
                file = h5py.File(place.path, "r", locking=locking)
                break
    with nullcontext() if file is None else file:
        yield file


class Survey(NamedTuple):
    """What an HDF5 file draws on: the datasets with values elsewhere, by group and name, and all those files."""

    groups: dict[str, dict[str, Links]]
    files: list[str]


def survey(place: FsPath, top: str = "") -> Survey:
    """Of all below the group `top`, but for groups that are reached by a link."""
    found = Survey({top: {}}, [])
    with _opened(place) as file:
        links: dict[str, Any] = {}
        if file is not None:
            file[top or "/"].visititems_links(links.__setitem__)
        for name, link in links.items():
            group, _, own = (path := f"{top}/{name}".lstrip("/")).rpartition("/")
            if hasattr(link, "filename"):
                found.files.append(_found(link.filename, place.path, "HDF5_EXT_PREFIX"))
            datasets = found.groups.setdefault(group, {})
            with suppress(KeyError, OSError, RuntimeError):  # a link that leads nowhere
                if parts := Links.of(file[path]):
                    datasets[own] = parts
                    found.files.extend(part.path for part in parts.parts)
    return found


def files_behind(place: FsPath, surveys: dict[str, Survey]) -> list[FsPath]:
    """The other files that an HDF5 file draws on, directly or not. Each is noted in `surveys`, by its path."""
    places = [place]
    seen = {place.path}
    for each in places:
        if each.path not in surveys:
            surveys[each.path] = survey(each)
        new = {
            other.path: other
            for other in map(FsPath.from_path, surveys[each.path].files)
            if other.path not in seen
        }
        places += new.values()
        seen |= new.keys()
    return places[1:]
