"""A store, which keeps its layout and its variables. Where the accessor could not use them, it gains our matrix."""

import posixpath
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import cache, partial

import xarray as xr

from xr_mueller._core.coding import (
    LABELLED_REFERENCES,
    REFERENCES,
    UNWRITTEN,
    RawDataset,
    decode,
    decode_labels,
    drop_compulsory_fills,
    unwritten_as_fill,
)
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.layout import Finder, Layout, find_layout, split_variables
from xr_mueller._core.names import are_foreign
from xr_mueller._core.operation import MUELLER
from xr_mueller._core.order import Variables, as_elements, as_text, element_labels
from xr_mueller._errors import MuellerError, NoMatrixError, format_names
from xr_mueller._io import radar
from xr_mueller._io.assemble import Completion, in_our_layout, spelled
from xr_mueller._io.lazy import MAX_LABEL_SIZE, close_all
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.raw import TWIN
from xr_mueller._io.reader import Groups
from xr_mueller._io.unlabeled import bands_of, labels_in
from xr_mueller._ops.conversions import to_matrix

# ---
# A group, with what it takes from the others of its tree, as section 2.7 of the CF conventions has it.


def open_group(store: Groups, name: str, group: str | None) -> RawDataset:
    """One group of a store, undecoded."""
    opened: list[xr.Dataset] = []
    groups: dict[str, RawDataset] = {}

    def open_other(path: str) -> xr.Dataset | None:
        try:
            path = existing(store, name, path)
        except MuellerError:  # an attribute names a group that is not there
            return None
        found = store.open(path)
        opened.append(found.ds)
        groups[f"/{path}"] = found
        return opened[-1]

    tree = _Tree(cache(open_other), f"/{(path := existing(store, name, group))}")
    raw = tree.dataset()
    raw.set_close(partial(close_all, opened))
    if set(opened[0].variables) <= set(_coordinates(raw)) and (inner := store.subgroups(path)):
        inner_names = format_names(f"{path}/{each}".lstrip("/") for each in inner)
        raise NoMatrixError(
            f"{name!r} keeps its data in groups: {inner_names}. Choose one with group=, or --group."
        )
    return RawDataset(raw, {new: groups[home].get_storage(old) for (home, old), new in tree.names.items()})


def existing(store: Groups, name: str, group: str | None) -> str:
    """The path of a group, without slashes at its ends."""
    path = ""
    for step in filter(None, (group or "").split("/")):
        if step not in (known := store.subgroups(path)):
            there = f"Choose {format_names(known, 'or')}" if known else "It has no groups"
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


# ---
# A store, which keeps its layout and its variables. Where the accessor could not use them, it gains our matrix.


UNSETTLED = (
    "xr_mueller_unsettled"  # in the encoding of a store to which the caller has yet to apply `var` and `dims`
)
_BY_ROWS = [[f"{i + base}{j + base}" for i in range(4) for j in range(4)] for base in (0, 1)]


def of_store(opened: RawDataset, file: str, options: ReadOptions) -> tuple[xr.Dataset, bool]:
    """The store decoded, and whether it has gained our matrix."""
    raw, storage = opened.ds, opened.storage
    close = raw.close
    data, coords = split_variables(decode_labels(raw))
    if options.frame_dims:  # however much they may look like a matrix
        planes, measured = (
            {},
            {name for name, array in data.items() if {*options.frame_dims} <= {*array.dims}},
        )
        for name in measured:
            unwritten_as_fill(raw.variables[name], opened.get_storage(name))
    else:
        if added := _from_attributes(data, coords):
            raw, coords = raw.assign_coords(added), {**coords, **added}
        planes = radar.wanted(data, coords, options, file)
        measured = {name for name, _ in planes.values()} | ({options.var} & data.keys())
        for dims in {None, options.dims} if not planes else ():
            measured.update(Finder(data, coords, None, dims, gaps="planned").possible())
    drop_compulsory_fills(raw, measured, storage)
    ds = decode(raw.copy(), storage, conventions=True, measured=measured)
    for name, variable in ds.variables.items():
        if at_once := name in ds.xindexes or (name in ds.coords and variable.size <= MAX_LABEL_SIZE):
            variable.load()
        if options.verbatim:
            twin = raw.variables[name].to_base_variable()
            if name in measured:
                twin.encoding = twin.encoding | {UNWRITTEN: opened.get_storage(name).default_fill}
            variable.encoding[TWIN] = twin.load() if at_once else twin
    result = ds if options.frame_dims else (_with_radar if planes else _with_completed)(ds, file, options)
    result.set_close(close)
    return result, result is not ds


def _from_attributes(data: Variables, coords: Variables) -> dict[str, xr.Variable]:
    """A coordinate for names of elements or planes that stand in an attribute, as rioxarray keeps those of bands."""
    for array in data.values():
        for dim in bands_of(array):
            for labels in labels_in(array.attrs, array.sizes[dim]):
                named = as_elements(words := as_text(labels))
                news = (
                    [name[-2:] for name in named] not in _BY_ROWS
                    if named
                    else radar.are_planes(words) or (len(words) == 16 and are_foreign(words))
                )
                if news and not element_labels(dim, coords):
                    return {find_free_name("labels", {*data, *coords}): xr.Variable([dim], labels)}
    return {}


def _with_radar(ds: xr.Dataset, file: str, options: ReadOptions) -> xr.Dataset:
    planes = {stem: plane for stem, (_, plane) in radar.wanted(*split_variables(ds), options, file).items()}
    mapping = str(next(iter(planes.values())).attrs.get("grid_mapping"))
    ds = ds.set_coords([mapping] if mapping in ds.data_vars else [])
    used = {dim for plane in planes.values() for dim in plane.dims}
    coords = {name: coord.variable for name, coord in ds.coords.items() if used.issuperset(coord.dims)}
    return _with_matrix(ds, radar.in_our_layout(xr.Dataset(planes, coords)), None)


def _with_completed(ds: xr.Dataset, file: str, options: ReadOptions) -> xr.Dataset:
    """Fill a part of a matrix, and work out ratios. Whatever else is wrong is for the accessor to say."""
    try:
        layout = Finder(*split_variables(ds), options.var, options.dims, file, "planned").layout()
    except MuellerError:
        return ds
    if None not in layout.order[1:] and not Completion.of(spelled(ds, layout), symmetric=False):
        return ds
    return _with_matrix(
        ds, in_our_layout(ds[list(layout.names)], layout, file), layout if layout.matrix_dims else None
    )


def _with_matrix(ds: xr.Dataset, ours: xr.Dataset, replaced: Layout | None) -> xr.Dataset:
    result = _in_place_of(ds, ours[MUELLER.name], replaced).assign_attrs(ours.attrs)
    result.encoding = ds.encoding
    return result


def _in_place_of(ds: xr.Dataset, matrix: xr.DataArray, replaced: Layout | None) -> xr.Dataset:
    rest = ds.drop_vars(replaced.names if replaced else ())
    used = {dim for variable in rest.data_vars.values() for dim in variable.dims}
    rest = rest.drop_dims(
        [dim for dim in (replaced.matrix_dims if replaced else ()) if dim not in used], errors="ignore"
    )
    return beside(rest, matrix.to_dataset(name=MUELLER.name))


def beside(rest: xr.Dataset, ours: xr.Dataset) -> xr.Dataset:
    """With our matrix and what goes with it. What was there stays, under names that leave no doubt."""
    names = (*ours.data_vars, *ours[MUELLER.name].dims[-2:])
    rest = rest.rename({name: f"other_{name}" for name in names if name in {*rest.variables, *rest.dims}})
    return rest.assign(ours.data_vars)


def settled(ds: xr.Dataset, options: ReadOptions, file: str) -> xr.Dataset:
    """The store as it is or, where the accessor would not find what was chosen, with that in our layout."""
    if options.var is None and options.dims is None:
        return ds
    if options.keep_layout:
        ds.encoding[UNSETTLED] = True
        return ds
    layout = Finder(*split_variables(ds), options.var, options.dims, file).layout()
    with suppress(MuellerError):
        if find_layout(ds) == layout:
            return ds
    result = _in_place_of(ds, to_matrix(ds, var=options.var, dims=options.dims), layout)
    result.encoding = ds.encoding
    result.set_close(ds.close)
    return result
