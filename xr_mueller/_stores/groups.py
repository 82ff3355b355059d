"""Give a group what it takes from the others of its tree, as section 2.7 of the CF conventions has it."""

import posixpath
from collections.abc import Callable, Hashable, Iterator
from functools import cache

import xarray as xr

# The attributes that name other variables. In some, "word:" labels the name that follows.
_LABELLED = ("cell_measures", "formula_terms")
_REFERENCES = (
    *_LABELLED, "coordinates", "grid_mapping", "bounds", "climatology", "ancillary_variables", "geometry",
    "node_coordinates", "node_count", "part_node_count", "interior_ring",
)  # fmt: skip


def with_inherited(path: str, open_group: Callable[[str], xr.Dataset | None]) -> xr.Dataset:
    """A group with the coordinates above it, and with all that its attributes name: a CRS, bounds.

    `open_group` gives a group as it is stored, by a path that starts with "/"; None if there is none.
    """
    tree = _Tree(cache(open_group), posixpath.normpath(f"/{path.strip('/')}"))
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
    def __init__(self, open_group: Callable[[str], xr.Dataset | None], path: str) -> None:
        own = open_group(path)
        assert own is not None
        self.open_group, self.path, self.ds = open_group, path, own.copy()
        # The names that variables have here, by their group and their name in it.
        self.names: dict[tuple[str, Hashable], Hashable] = {(path, name): name for name in own.variables}
        self.waiting: list[tuple[Hashable, str]] = []  # to have their attributes followed, with their groups

    def dataset(self) -> xr.Dataset:
        unlimited: set[Hashable] = set()
        for path in _upwards(self.path):
            if (group := self.open_group(path)) is not None:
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
            for attr in _REFERENCES:
                text = getattr(self.ds.variables[name], kind).get(attr)
                if isinstance(text, str):
                    words = [self._word(word, attr, home) for word in text.split()]
                    if words != text.split():
                        getattr(self.ds.variables[name], kind)[attr] = " ".join(words)

    def _word(self, word: str, attr: str, home: str) -> str:
        if not word.endswith(":"):
            return self._taken(word, home)
        return word if attr in _LABELLED else f"{self._taken(word[:-1], home)}:"

    def _taken(self, reference: str, home: str) -> str:
        """Take in the variable that is meant, and return its name here. One that is nowhere stays a word."""
        folder, name = posixpath.split(posixpath.normpath(posixpath.join(home, reference)))
        for path in [folder] if "/" in reference else _upwards(home):
            group = self.open_group(path)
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
