"""Plain HDF5, and what MATLAB 7.3 and Octave keep in it."""

import posixpath
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key
from xr_mueller._core.axes import unit_attrs
from xr_mueller._core.coding import MEANING, UNWRITTEN
from xr_mueller._core.names import FEW
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import Place
from xr_mueller._gc import no_collection
from xr_mueller._sources import hdf5_tree
from xr_mueller._sources.hdf5_links import Links
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Arrays, Format, Probe, optional
from xr_mueller._sources.stored import SCALES, Reversed, check_claim, described, reading

_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_TURN = threading.RLock()  # so that the collector gets its turn between reads


@contextmanager
def opened(place: Place) -> Iterator[Any]:
    h5py = optional("h5py", f"Reading {place.name!r}")
    with reading(place):
        if place.local:
            with h5py.File(place.path, "r") as root:
                yield root
        else:
            # h5py holds its lock while fsspec's thread fetches. If that one freed an object of h5py's, both would hang.
            with _TURN, no_collection(), place.open() as file, h5py.File(file, "r") as root:
                yield root


class _Dataset:
    """A dataset by its path. The file is open only during a read."""

    def __init__(self, place: Place, node: Any, path: str) -> None:
        self.place, self.path, self.shape, self.chunks = place, path, node.shape, node.chunks
        self.held = None if Links.may_have(node) else node.id.get_storage_size()
        self.links = Links.of(node) if place.local else None
        self.dtype = node.dtype
        if node.dtype.names == ("real", "imag"):
            self.dtype = np.dtype(complex)
        elif "vlen" in (node.dtype.metadata or ()) and node.dtype.metadata["vlen"] in (str, bytes):
            self.dtype = np.dtype(str)

    def __getitem__(self, key: Key) -> np.ndarray:
        if self.held is None and not self.place.local:  # the library would crash, or give the fill value
            raise out_of_reach(self.place.name)
        if self.held is not None:
            claimed = prod(self.shape) * self.dtype.itemsize
            check_claim(f"{self.place.name}:{self.path}", claimed, self.held, compressed=True)
        with reading(self.place):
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
                optional("hdf5plugin", f"The compression of {self.place.name!r} (HDF5 filter {number})")


def out_of_reach(name: str) -> MuellerError:
    return MuellerError(
        f"Values of {name!r} are in other files, which cannot be reached by URL. Copy all the files to a disk, "
        "and open it there."
    )


def open_hdf5(place: Place, options: Options) -> Arrays:
    arrays: dict[str, xr.Variable] = {}
    with opened(place) as root:
        named = "/".join(part.strip("/") for part in (options.group, options.var) if part)
        datasets = hdf5_tree.list_datasets(root, place, named)
        # Scales may lie behind a link, or in another file. They are known by the object, not by its name.
        paths = {node.id: path for path, node in reversed(datasets.items())}
        for path, node in datasets.items():
            arrays.update(_arrays(place, path, node, paths))
        linked = any(Links.may_have(node) or node.file != root for node in datasets.values())
    # What was never written reads as zeros, however much of it the header promises.
    return Arrays(arrays, held=None if linked else place.size())


def _arrays(
    place: Place, path: str, node: Any, paths: dict[Any, str], at: str = ""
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


HDF5 = Format("hdf5", "an HDF5 file", open_hdf5, Probe.is_hdf5, "var group dims", ".h5 .hdf5")
