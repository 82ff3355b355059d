"""Plain HDF5, and what MATLAB 7.3 and Octave keep in it."""

import gc
import posixpath
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.axes import unit_attrs
from xr_mueller._cube.decode import MEANING
from xr_mueller._errors import MuellerError
from xr_mueller._places.place import Place
from xr_mueller._sources.hdf5_links import Links
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Arrays, Format, Probe, optional
from xr_mueller._sources.stored import SCALES, Key, Reversed, check_claim, described, reading

_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_COLLECTOR = threading.RLock()


@contextmanager
def _no_collection() -> Iterator[None]:
    """h5py holds its lock while fsspec's thread fetches. If that one freed an object of h5py's, both would hang."""
    with _COLLECTOR:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


@contextmanager
def opened(place: Place) -> Iterator[Any]:
    h5py = optional("h5py", f"Reading {place.name!r}")
    with reading(place):
        if place.local:
            with h5py.File(place.path, "r") as root:
                yield root
        else:
            with _no_collection(), place.open() as file, h5py.File(file, "r") as root:
                yield root


class _Dataset:
    """A dataset by its path. The file is open only during a read."""

    def __init__(self, place: Place, node: Any) -> None:
        self.place, self.path, self.shape, self.chunks = place, node.name, node.shape, node.chunks
        self.held = None if Links.may_have(node) else node.id.get_storage_size()
        self.links = Links.of(node) if place.local else None
        self.dtype = node.dtype
        if node.dtype.names == ("real", "imag"):
            self.dtype = np.dtype(complex)
        elif "vlen" in (node.dtype.metadata or ()) and node.dtype.metadata["vlen"] in (str, bytes):
            self.dtype = np.dtype(str)

    def __getitem__(self, key: Key) -> np.ndarray:
        if self.held is None and not self.place.local:  # the library would crash, or give the fill value
            raise MuellerError(
                f"The values of {self.path!r} in {self.place.name!r} are in other files, which cannot be reached "
                "by URL. Copy all the files to a disk, and open it there."
            )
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
            return np.asarray(node[key])


def describe(place: Place, options: Options) -> Arrays:
    arrays: dict[str, xr.Variable] = {}
    linked = []

    def visit(path: str, node: Any) -> None:
        arrays.update(_arrays(place, path, node))
        linked.append(Links.may_have(node))

    with opened(place) as root:
        root.visititems(visit)
    # What was never written reads as zeros, however much of it the header promises.
    return Arrays(arrays, held=None if any(linked) else place.size())


def _arrays(place: Place, path: str, node: Any) -> dict[str, xr.Variable]:
    if getattr(node, "shape", None) is None or path.startswith("#"):  # a group, or MATLAB's own
        return {}
    attrs = {key: _plain(node.attrs[key]) for key in (*MEANING, "unit", "MATLAB_class") if key in node.attrs}
    kind, unit = str(attrs.pop("MATLAB_class", "")), attrs.pop("units", attrs.pop("unit", ""))
    attrs |= unit_attrs(unit if isinstance(unit, str) else "")
    if kind == "cell" and node.shape == (4, 4):
        # The cell array is stored transposed too.
        cells = {f"{path}{j + 1}{i + 1}": node.file[ref] for (i, j), ref in np.ndenumerate(node[()])}
        return {
            key: array for name, cell in cells.items() for key, array in _arrays(place, name, cell).items()
        }
    if kind and (not kind.startswith(_MATLAB_NUMBERS) or "MATLAB_empty" in node.attrs):
        return {}
    array = _Dataset(place, node)
    if kind:
        return {path: described(Reversed(array), attrs=attrs)}
    if "OCTAVE_NEW_FORMAT" in node.parent.attrs:
        name = posixpath.dirname(path).replace("/value/", "/")
        return {name: described(Reversed(array))} if path.endswith("/value") else {}
    if node.is_scale and array.held == 0:  # never written, as NetCDF makes them: it only names a dimension
        return {}
    scales = {k: dim[0].name.lstrip("/") for k, dim in enumerate(node.dims) if len(dim)}
    dims = {k: posixpath.basename(scale) for k, scale in scales.items()}
    dims |= {k: dim.label.replace("/", "_") for k, dim in enumerate(node.dims) if dim.label}
    variable = described(array, dims, attrs)
    variable.encoding[SCALES] = {variable.dims[k]: scale for k, scale in scales.items()}
    return {path: variable}


def _plain(value: Any) -> Any:
    value = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


FORMAT = Format("hdf5", "an HDF5 file", describe, Probe.is_hdf5, "var group dims", ".h5 .hdf5")
