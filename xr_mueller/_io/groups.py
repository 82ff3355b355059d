"""Open one group of a store, with the variables that it inherits from other groups.

This follows section 2.7 of the CF conventions: a group inherits the coordinates of the groups above it, and its
attributes can refer to variables anywhere in the tree, such as a grid mapping or bounds.
"""

import posixpath
from collections.abc import Callable, Hashable, Iterator, MutableMapping
from functools import cache, partial
from typing import Any

import xarray as xr

from xr_mueller._core.coding import LABELLED_REFERENCE_ATTRS, REFERENCE_ATTRS, RawDataset
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, quote_path
from xr_mueller._io.lazy import close_all
from xr_mueller._io.reader import Groups

# Returns a group as it is stored, by a path that starts with "/". Returns None if there is no such group.
GroupOpener = Callable[[str], xr.Dataset | None]


def find_group(store: Groups, file: str, group: str | None) -> str:
    """Return the path of a group, without slashes at its ends. Raise if the store has no such group."""
    path = ""
    for step in filter(None, (group or "").split("/")):
        subgroups = store.list_subgroups(path)
        if step not in subgroups:
            hint = f"Choose {format_names(subgroups, 'or')}" if subgroups else "It has no groups"
            location = f" in {path!r}" if path else ""
            raise MuellerError(f"{quote_path(file)} has no group {group!r}. {hint}{location}.")
        path = f"{path}/{step}".lstrip("/")
    return path


def open_group(store: Groups, file: str, path: str) -> RawDataset:
    """Return a group undecoded, with the variables that it inherits. `path` comes from `find_group`."""
    opened: dict[str, RawDataset] = {}

    def open_if_exists(other_path: str) -> xr.Dataset | None:
        try:
            found_path = find_group(store, file, other_path)
        except MuellerError:  # an attribute refers to a group that does not exist
            return None
        opened[other_path] = store.open(found_path)
        return opened[other_path].ds

    collector = _VariableCollector(open_if_exists, path)
    ds = collector.collect()
    ds.set_close(partial(close_all, [group.ds for group in opened.values()]))

    has_only_coords = set(opened[collector.path].ds.variables) <= set(_list_coords(ds))
    subgroups = store.list_subgroups(path) if has_only_coords else []
    if subgroups:
        choices = format_names(f"{path}/{name}".lstrip("/") for name in subgroups)
        raise NoMatrixError(
            f"{quote_path(file)} keeps its data in groups: {choices}. Choose one with group=, or --group."
        )
    storage = {
        local_name: opened[group].get_storage(name)
        for (group, name), local_name in collector.local_names.items()
    }
    return RawDataset(ds, storage)


def add_inherited_variables(path: str, open_other: GroupOpener) -> xr.Dataset:
    """Return the group at `path` with the coordinates above it, and with all that its attributes refer to."""
    return _VariableCollector(open_other, path).collect()


class _VariableCollector:
    """Builds the Dataset of one group, by copying into it the variables that it needs from other groups."""

    def __init__(self, open_other: GroupOpener, path: str) -> None:
        self.open_other = cache(open_other)
        self.path = posixpath.normpath(f"/{path.strip('/')}")
        group = self.open_other(self.path)
        assert group is not None
        self.ds = group.copy()
        # The name that each variable has in `ds`, by the path of its own group and its name there.
        self.local_names: dict[tuple[str, Hashable], Hashable] = {
            (self.path, name): name for name in group.variables
        }
        # The variables of `ds` whose references have yet to be followed, each with the path of its own group.
        self.pending: list[tuple[Hashable, str]] = []

    def collect(self) -> xr.Dataset:
        """Return the group's Dataset, with the coordinates that it inherits and the variables that it refers to."""
        unlimited_dims: set[Hashable] = set()
        for path in _walk_up(self.path):
            group = self.open_other(path)
            if group is not None:
                unlimited_dims.update(group.encoding.get("unlimited_dims") or ())
                self._inherit_coords(group, path)

        self.pending = [(local_name, path) for (path, _), local_name in self.local_names.items()]
        while self.pending:
            name, path = self.pending.pop()
            self._resolve_references(name, path)

        unlimited_dims.intersection_update(self.ds.dims)
        if unlimited_dims:
            self.ds.encoding["unlimited_dims"] = unlimited_dims
        return self.ds

    def _inherit_coords(self, group: xr.Dataset, path: str) -> None:
        for name in _list_coords(group):
            sizes_fit = group.variables[name].sizes.items() <= self.ds.sizes.items()
            if name not in self.ds.variables and sizes_fit:
                self.ds.coords[name] = group.variables[name].copy(deep=False)
                self.local_names[path, name] = name

    def _resolve_references(self, name: Hashable, path: str) -> None:
        """Copy in the variables that one variable refers to, and rewrite its references to their local names."""
        for kind in ("attrs", "encoding"):
            for attr in REFERENCE_ATTRS:
                # Looked up each time, since adding a variable to a Dataset replaces its other Variable objects.
                text = self._get_metadata(name, kind).get(attr)
                if isinstance(text, str):
                    words = [self._resolve_word(word, attr, path) for word in text.split()]
                    if words != text.split():
                        self._get_metadata(name, kind)[attr] = " ".join(words)

    def _get_metadata(self, name: Hashable, kind: str) -> MutableMapping[str, Any]:
        return getattr(self.ds.variables[name], kind)

    def _resolve_word(self, word: str, attr: str, path: str) -> str:
        if not word.endswith(":"):
            return self._import_variable(word, path)
        if attr in LABELLED_REFERENCE_ATTRS:  # here, "word:" is a label and not a variable
            return word
        return f"{self._import_variable(word[:-1], path)}:"

    def _import_variable(self, reference: str, referring_path: str) -> str:
        """Copy a variable into `ds`, and return its name there.

        A reference without a slash is searched upwards from the referring group. If the variable does not
        exist, or its sizes do not fit, the reference is returned unchanged.
        """
        parent, name = posixpath.split(posixpath.normpath(posixpath.join(referring_path, reference)))
        candidates = [parent] if "/" in reference else list(_walk_up(referring_path))
        for path in candidates:
            group = self.open_other(path)
            if group is None or name not in group.variables:
                continue
            if (path, name) not in self.local_names:
                sizes = group.variables[name].sizes
                if any(self.ds.sizes.get(dim, size) != size for dim, size in sizes.items()):
                    break
                self._add_variable(group, path, name)
            return str(self.local_names[path, name])
        return reference

    def _add_variable(self, group: xr.Dataset, path: str, name: str) -> None:
        local_name = name
        while local_name in self.ds.variables:
            local_name = f"{posixpath.basename(path) or 'root'}_{local_name}"
        self.ds[local_name] = group.variables[name].copy(deep=False)
        if name in group.coords:
            self.ds.coords[local_name] = self.ds.variables[local_name]
        self.local_names[path, name] = local_name
        self.pending.append((local_name, path))


def _walk_up(path: str) -> Iterator[str]:
    """Yield the path, and then each of its parents up to "/"."""
    yield path
    while path != "/":
        path = posixpath.dirname(path)
        yield path


def _list_coords(ds: xr.Dataset) -> list[Hashable]:
    """Return the coordinates of an undecoded Dataset, also those that only an attribute "coordinates" names."""
    all_attrs = [ds.attrs, *(variable.attrs for variable in ds.variables.values())]
    named = " ".join(str(attrs.get("coordinates", "")) for attrs in all_attrs).split()
    return [name for name in ds.variables if name in ds.coords or name in named]
