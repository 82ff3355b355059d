"""Plain HDF5, and what MATLAB 7.3 and Octave keep in it."""

import posixpath
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from importlib.util import find_spec
from math import prod
from posixpath import basename, dirname
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key
from xr_mueller._core.axes import AXES, name_and_unit, unit_attrs
from xr_mueller._core.coding import MEANING, UNWRITTEN
from xr_mueller._core.names import FEW, terms
from xr_mueller._core.order import as_text
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, format_names
from xr_mueller._fs.path import FsPath
from xr_mueller._gc import pause_gc
from xr_mueller._io.arrays import SCALES, Reversed, check_claim, described, wrap_read_errors
from xr_mueller._io.formats.hdf5_links import Links
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.radar import PLANE
from xr_mueller._io.reader import Arrays, FileSniffer, Reader, import_optional

# ---
# The datasets of an HDF5 file by their paths, also those that only a link leads to.


def list_datasets(root: Any, place: FsPath, named: str) -> dict[str, Any]:
    """Each once, and again wherever a link calls it an element or an axis, or lies on the path that is `named`."""
    import h5py

    found: dict[str, Any] = {}
    aliases: dict[str, Any] = {}
    seen, groups, links = {root.id}, [("", root)], list[tuple[str, Any, str]]()

    def take(path: str, node: Any) -> None:
        new = node.id not in seen
        seen.add(node.id)
        if isinstance(node, h5py.Dataset):
            (found if new else aliases)[path] = node
        elif isinstance(node, h5py.Group) and (new or f"{named}/".startswith(f"{path}/")):
            groups.append((path, node))

    # Links wait until all that is stored in its own right has been seen.
    while groups or links:
        if not groups:
            path, group, name = links.pop()
            if (node := _followed(group, name, path, place, named)) is not None:
                take(path, node)
            continue
        folder, group = groups.pop()
        for name in group:
            path = posixpath.join(folder, name if isinstance(name, str) else name.decode(errors="replace"))
            if group.get(name, getlink=True, getclass=True) is h5py.HardLink:
                take(path, group[name])
            else:
                links.append((path, group, name))
    return dict(sorted((found | _telling(aliases, found, named)).items()))


def _matters(path: str, named: str) -> bool:
    name = posixpath.basename(path)
    return bool(terms([name]) or PLANE.fullmatch(name.lower())) or _is_named(path, named)


def _is_named(path: str, named: str) -> bool:
    return bool(named) and (f"/{path}".endswith(f"/{named}") or f"{path}/".startswith(f"{named}/"))


def _followed(group: Any, name: str, path: str, place: FsPath, named: str) -> Any:
    """What a link leads to; None if that is nothing, and does not matter."""
    link = group.get(name, getlink=True)
    file = getattr(link, "filename", "")
    error_type = MuellerError
    try:
        if place.is_local or not file:
            return group[name]
        problem = f"another file, {file!r}, which cannot be reached by URL. Copy both to a disk"
    except (KeyError, OSError, RuntimeError):
        problem = f"{f'{file}:{link.path}'.lstrip(':')!r}, which is missing. Restore it"
        if file:
            error_type = MuellerFileNotFoundError
    if _matters(path, named):
        raise error_type(f"{path!r} of {place.name!r} is a link to {problem}.")
    return None


def _telling(aliases: dict[str, Any], found: dict[str, Any], named: str) -> dict[str, Any]:
    """The second names that say something new. A copy of a whole set of elements would only look like a rival."""
    sets: dict[str, dict[Any, Any]] = {}
    for path, term in terms(every := found | aliases).items():
        sets.setdefault(term.element.prefix, {})[term.place] = path
    own = {
        frozenset((k, every[p].id) for k, p in each.items())
        for each in sets.values()
        if set(each.values()) <= found.keys()
    }
    rivals: set[str] = set()
    for each in (each for each in sets.values() if set(each.values()) <= aliases.keys()):
        if (key := frozenset((k, every[p].id) for k, p in each.items())) in own:
            rivals.update(each.values())
        own.add(key)
    return {
        path: node
        for path, node in aliases.items()
        if _is_named(path, named)
        or name_and_unit(posixpath.basename(path))[0] in AXES
        or node.dtype.kind in "SO"
        or (_matters(path, "") and (path not in rivals or named))
    }


# ---
# Plain HDF5, and what MATLAB 7.3 and Octave keep in it.


_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_TURN = threading.RLock()  # so that the collector gets its turn between reads


@contextmanager
def opened(place: FsPath) -> Iterator[Any]:
    h5py = import_optional("h5py", f"Reading {place.name!r}")
    with wrap_read_errors(place):
        if place.is_local:
            with h5py.File(place.path, "r") as root:
                yield root
        else:
            # h5py holds its lock while fsspec's thread fetches. If that one freed an object of h5py's, both would hang.
            with _TURN, pause_gc(), place.open() as file, h5py.File(file, "r") as root:
                yield root


class _Dataset:
    """A dataset by its path. The file is open only during a read."""

    def __init__(self, place: FsPath, node: Any, path: str) -> None:
        self.place, self.path, self.shape, self.chunks = place, path, node.shape, node.chunks
        self.held = None if Links.may_have(node) else node.id.get_storage_size()
        self.links = Links.of(node) if place.is_local else None
        self.dtype = node.dtype
        if node.dtype.names == ("real", "imag"):
            self.dtype = np.dtype(complex)
        elif "vlen" in (node.dtype.metadata or ()) and node.dtype.metadata["vlen"] in (str, bytes):
            self.dtype = np.dtype(str)

    def __getitem__(self, key: Key) -> np.ndarray:
        if self.held is None and not self.place.is_local:  # the library would crash, or give the fill value
            raise out_of_reach(self.place.name)
        if self.held is not None:
            claimed = prod(self.shape) * self.dtype.itemsize
            check_claim(f"{self.place.name}:{self.path}", claimed, self.held, compressed=True)
        with wrap_read_errors(self.place):
            return self.links.read(key, partial(self._stored, key)) if self.links else self._stored(key)

    def _stored(self, key: Key) -> np.ndarray:
        with opened(self.place) as root:
            node = root[self.path]
            if any(now < before for now, before in zip(node.shape, self.shape, strict=True)):
                raise EOFError(f"{self.path!r} has become smaller since it was opened")
            self._load_filters(node)
            return np.asarray(node[key])

    def _load_filters(self, node: Any) -> None:
        import h5py

        settings = node.id.get_create_plist()
        for number, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(number):
                import_optional(
                    "hdf5plugin", f"The compression of {self.place.name!r} (HDF5 filter {number})"
                )


def out_of_reach(name: str) -> MuellerError:
    return MuellerError(
        f"Values of {name!r} are in other files, which cannot be reached by URL. Copy all the files to a disk, "
        "and open it there."
    )


def open_hdf5(place: FsPath, options: ReadOptions) -> Arrays:
    arrays: dict[str, xr.Variable] = {}
    with opened(place) as root:
        named = "/".join(part.strip("/") for part in (options.group, options.var) if part)
        datasets = list_datasets(root, place, named)
        # Scales may lie behind a link, or in another file. They are known by the object, not by its name.
        paths = {node.id: path for path, node in reversed(datasets.items())}
        for path, node in datasets.items():
            arrays.update(_arrays(place, path, node, paths))
        linked = any(Links.may_have(node) or node.file != root for node in datasets.values())
    # What was never written reads as zeros, however much of it the header promises.
    return Arrays(arrays, held=None if linked else place.size())


def _arrays(
    place: FsPath, path: str, node: Any, paths: dict[Any, str], at: str = ""
) -> dict[str, xr.Variable]:
    """A dataset under the name `path`, as MATLAB or Octave means it. It lies there, or `at` another."""
    if getattr(node, "shape", None) is None or path.startswith("#"):  # empty, or MATLAB's own
        return {}
    attrs = _attributes(node)
    kind, unit = str(attrs.pop("MATLAB_class", "")), attrs.pop("units", attrs.pop("unit", ""))
    attrs |= unit_attrs(unit if isinstance(unit, str) else "")
    if kind == "cell" and node.dtype.kind != "O":  # an empty cell array holds its shape, and no references
        return {}
    if kind in ("cell", "char") and (labels := _matlab_labels(node, kind)):
        return {path: described(np.array(labels))}
    if kind == "cell" and node.shape == (4, 4):
        # The cell array is stored transposed too.
        cells = {f"{path}{j + 1}{i + 1}": node.file[ref] for (i, j), ref in np.ndenumerate(node[()])}
        return {
            k: v
            for name, cell in cells.items()
            for k, v in _arrays(place, name, cell, paths, cell.name).items()
        }
    if kind and (not kind.startswith(_MATLAB_NUMBERS) or "MATLAB_empty" in node.attrs):
        return {}
    array = _Dataset(place, node, at or f"/{path}")
    if kind:
        return {path: described(Reversed(array), attrs=attrs)}
    if "OCTAVE_NEW_FORMAT" in node.parent.attrs:
        name = posixpath.dirname(path).replace("/value/", "/")
        return {name: described(Reversed(array))} if path.endswith("/value") else {}
    if node.is_scale and array.held == 0:  # never written, as NetCDF makes them: it only names a dimension
        return {}
    scales = {
        k: [paths.get(x.id, x.name.lstrip("/")) for x in dim.values()]
        for k, dim in enumerate(node.dims)
        if len(dim)
    }
    dims = {k: posixpath.basename(scale[0]) for k, scale in scales.items()}
    dims |= {k: dim.label.replace("/", "_") for k, dim in enumerate(node.dims) if dim.label}
    if any(FEW <= size <= 16 for size in node.shape):  # an attribute of its group may name the elements
        attrs = {k: v for k, v in _attributes(node.parent).items() if k not in MEANING} | attrs
    variable = described(array, dims, attrs)
    variable.encoding[SCALES] = {variable.dims[k]: scale for k, scale in scales.items()}
    variable.encoding[UNWRITTEN] = node.fillvalue if node.dtype.kind in "iuf" else None
    return {path: variable}


def _attributes(node: Any) -> dict[str, Any]:
    """Those that give the numbers their meaning, and those that are text."""
    attrs = {}
    for key in node.attrs:
        with suppress(OSError, TypeError) if key not in MEANING else nullcontext():  # a type that numpy lacks
            stored = node.attrs.get_id(key)
            has_value = stored.shape is not None and 0 not in stored.shape
            if has_value and (key in MEANING or (key != "DIMENSION_LIST" and stored.dtype.kind in "SO")):
                attrs[key] = _plain(node.attrs[key])
    return {k: v for k, v in attrs.items() if k in MEANING or isinstance(v, str | np.ndarray)}


def _matlab_labels(node: Any, kind: str) -> list[str]:
    """The rows of a matrix of characters, or the cells of a list of words, if there are at most sixteen."""
    if kind == "char":
        rows = list(node[()].T) if node.ndim == 2 and node.shape[1] <= 16 and node.size < 4096 else []
    else:
        cells = (
            [node.file[ref] for ref in node[()].flat] if node.size == max(node.shape, default=0) <= 16 else []
        )
        words = all(str(_plain(x.attrs.get("MATLAB_class"))) == "char" and x.size < 256 for x in cells)
        rows = [cell[()].ravel() for cell in cells] if words else []
    return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in rows]


def _plain(value: Any) -> Any:
    value = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


HDF5 = Reader("hdf5", "an HDF5 file", open_hdf5, FileSniffer.is_hdf5, "var group dims", ".h5 .hdf5")


# ---
# NeXus ellipsometry: ``measured_data`` is (measurement, observable, spectrum), and ``data_type`` says of what.


_DATA = "measured_data"


def recognises(probe: FileSniffer) -> bool:
    if not probe.is_hdf5() or find_spec("h5py") is None:
        return False
    with opened(probe.place) as root:
        entries = [entry for entry in _groups(root) if "definition" in entry]
        return any({_DATA, "data_type"} <= set(group) for entry in entries for group in _groups(entry))


def _groups(parent: Mapping[str, object]) -> list[Mapping[str, object]]:
    hard = [name for name in parent if not hasattr(parent.get(name, getlink=True), "path")]  # type: ignore[call-overload]
    return [node for node in map(parent.get, hard) if isinstance(node, Mapping)]


def open_nexus(place: FsPath, options: ReadOptions) -> Arrays:
    found = open_hdf5(place, options)
    if options.var is not None and basename(options.var.rstrip("/")) != _DATA:
        return found
    arrays, within = dict(found.arrays), options.folder
    paths = [
        p
        for p in arrays
        if p.startswith(within) and f"/{p}".endswith(f"/{(options.var or _DATA).strip('/')}")
    ]
    kinds = {
        p: " ".join(as_text(arrays[key].values.ravel())[:1])
        for p in paths
        if (key := f"{dirname(p)}/data_type") in arrays
    }
    matrices = [path for path, kind in kinds.items() if "mueller" in kind.lower()]
    if not matrices:
        raise MuellerError(
            f"{place.name!r} holds {format_names(set(kinds.values())) or 'no measured_data'}, and no Mueller matrix. "
            "Export the Mueller matrix data, or check group=, or --group."
        )
    kept = {path: array for path, array in arrays.items() if array.dtype.kind not in "iuf" or array.ndim < 2}
    for path in matrices:
        kept[path] = _labelled(path, arrays)
        for dim, (scale,) in kept[path].encoding[SCALES].items():
            # Under the name of its axis, since that is what names the coordinate.
            kept[alias := f"#{path}/{dim}"] = arrays[scale]
            kept[path].encoding[SCALES][dim] = [alias]
    return found._replace(arrays=kept)


def _labelled(path: str, arrays: Mapping[str, xr.Variable]) -> xr.Variable:
    """The data with names for its axes, and with the fields that label them as their scales."""
    data = arrays[path].copy(deep=False)
    if data.ndim < 2 or data.shape[-2] != 16:  # not as the standard has it, so it is an array like any other
        data.encoding = data.encoding | {SCALES: {}}
        return data
    dims, scales = [f"dim_{k}" for k in range(data.ndim - 3)] + ["measurement", "element", "spectrum"], {}
    dims = dims[-data.ndim :]
    for other, array in arrays.items():
        if dirname(other) == dirname(path) and other.endswith("_spectrum") and array.shape == data.shape[-1:]:
            dims[-1] = name_and_unit(basename(other).removesuffix("_spectrum"))[0] or "spectrum"
            scales[dims[-1]] = [other]
    angles = f"{path.partition('/')[0]}/instrument/angle_of_incidence"
    if angles in arrays and data.ndim > 2 and arrays[angles].size == data.shape[-3]:
        dims[-3], scales["angle"] = "angle", [angles]
    elif angles in arrays and arrays[angles].size == 1:
        scales["angle"] = [angles]
    data.dims, data.encoding = tuple(dims), data.encoding | {SCALES: scales}
    return data


NEXUS = Reader("nexus", "a NeXus ellipsometry file", open_nexus, recognises, "var group dims")
