"""A group, with what it takes from the others of its tree, as section 2.7 of the CF conventions has it."""

import posixpath
from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial

import xarray as xr

from xr_mueller._core.coding import LABELLED_REFERENCES, REFERENCES
from xr_mueller._errors import MuellerError, NoMatrix, listing
from xr_mueller._sources.lazy import close_all
from xr_mueller._sources.reader import Groups


def open_group(store: Groups, name: str, group: str | None) -> xr.Dataset:
    """One group of a store, undecoded."""
    opened = []

    def open_other(path: str) -> xr.Dataset | None:
        try:
            path = existing(store, name, path)
        except MuellerError:  # an attribute names a group that is not there
            return None
        opened.append(store.open(path))
        return opened[-1]

    raw = with_inherited(path := existing(store, name, group), open_other)
    raw.set_close(partial(close_all, opened))
    if set(opened[0].variables) <= set(_coordinates(raw)) and (inner := store.subgroups(path)):
        groups = listing(f"{path}/{each}".lstrip("/") for each in inner)
        raise NoMatrix(f"{name!r} keeps its data in groups: {groups}. Choose one with group=, or --group.")
    return raw


def existing(store: Groups, name: str, group: str | None) -> str:
    """The path of a group, without slashes at its ends."""
    path = ""
    for step in filter(None, (group or "").split("/")):
        if step not in (known := store.subgroups(path)):
            there = f"Choose {listing(known, 'or')}" if known else "It has no groups"
            within = f" in {path!r}" if path else ""
            raise MuellerError(f"{name!r} has no group {group!r}. {there}{within}.")
        path = f"{path}/{step}".lstrip("/")
    return path


def with_inherited(path: str, opener: Callable[[str], xr.Dataset | None]) -> xr.Dataset:
    """A group with the coordinates above it, and with all that its attributes name: a CRS, bounds.

    `opener` gives a group as it is stored, by a path that starts with "/"; None if there is none.
    """
    tree = _Tree(cache(opener), posixpath.normpath(f"/{path.strip('/')}"))
    return tree.dataset()


def _upwards(path: str) -> Iterator[str]:
    yield path
    while path != "/":
        yield (path := posixpath.dirname(path))


def _coordinates(ds: xr.Dataset) -> list[Hashable]:
    attrs = [ds.attrs, *(variable.attrs for variable in ds.variables.values())]
    named = " ".join(str(each.get("coordinates", "")) for each in attrs).split()
    return [name for name in ds.variables if name in ds.coords or name in named]


class _Tree:
    def __init__(self, opener: Callable[[str], xr.Dataset | None], path: str) -> None:
        own = opener(path)
        assert own is not None
        self.opener, self.path, self.ds = opener, path, own.copy()
        # The names that variables have here, by their group and their name in it.
        self.names: dict[tuple[str, Hashable], Hashable] = {(path, name): name for name in own.variables}
        self.waiting: list[tuple[Hashable, str]] = []  # to have their attributes followed, with their groups

    def dataset(self) -> xr.Dataset:
        unlimited: set[Hashable] = set()
        for path in _upwards(self.path):
            if (group := self.opener(path)) is not None:
                unlimited.update(group.encoding.get("unlimited_dims") or ())
                for name in _coordinates(group):
                    if name not in self.ds.variables and group[name].sizes.items() <= self.ds.sizes.items():
                        self.ds.coords[name] = group.variables[name].copy(deep=False)
                        self.names[path, name] = name
        self.waiting += [(name, home) for (home, _), name in self.names.items()]
        while self.waiting:
            self._follow(*self.waiting.pop())
        if unlimited := unlimited.intersection(self.ds.dims):
            self.ds.encoding["unlimited_dims"] = unlimited
        return self.ds

    def _follow(self, name: Hashable, home: str) -> None:
        for kind in ("attrs", "encoding"):
            for attr in REFERENCES:
                text = getattr(self.ds.variables[name], kind).get(attr)
                if isinstance(text, str):
                    words = [self._word(word, attr, home) for word in text.split()]
                    if words != text.split():
                        getattr(self.ds.variables[name], kind)[attr] = " ".join(words)

    def _word(self, word: str, attr: str, home: str) -> str:
        if not word.endswith(":"):
            return self._taken(word, home)
        return word if attr in LABELLED_REFERENCES else f"{self._taken(word[:-1], home)}:"

    def _taken(self, reference: str, home: str) -> str:
        """Take in the variable that is meant, and return its name here. One that is nowhere stays a word."""
        folder, name = posixpath.split(posixpath.normpath(posixpath.join(home, reference)))
        for path in [folder] if "/" in reference else _upwards(home):
            group = self.opener(path)
            if group is None or name not in group.variables:
                continue
            if (path, name) not in self.names:
                variable = group.variables[name]
                if any(self.ds.sizes.get(dim, size) != size for dim, size in variable.sizes.items()):
                    break
                free = name
                while free in self.ds.variables:
                    free = f"{posixpath.basename(path) or 'root'}_{free}"
                self.ds[free] = variable.copy(deep=False)
                self.names[path, name] = free
                self.waiting.append((free, path))
                if name in group.coords:
                    self.ds.coords[free] = self.ds.variables[free]
            return str(self.names[path, name])
        return reference
