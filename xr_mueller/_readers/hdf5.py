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

from xr_mueller._errors import MuellerError
from xr_mueller._readers.arrays.choose import Entry, from_entries
from xr_mueller._readers.arrays.stored import Key, Reversed, Stored, check_claim, reading
from xr_mueller._readers.formats import optional
from xr_mueller._readers.options import Options
from xr_mueller._stores.hdf5_links import Links
from xr_mueller._stores.place import Place

_NETCDF_MARKS = ("_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict")
_PACKING = ("scale_factor", "add_offset", "_FillValue")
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
def _opened(place: Place) -> Iterator[Any]:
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
        self.held = None if node.is_virtual or node.external else node.id.get_storage_size()
        self.links = Links.of(node) if place.local else None
        self.packing = {key: np.ravel(node.attrs[key])[0] for key in _PACKING if key in node.attrs}
        self.dtype = node.dtype
        if node.dtype.names == ("real", "imag"):
            self.dtype = np.dtype(complex)
        elif "vlen" in (node.dtype.metadata or ()) and node.dtype.metadata["vlen"] in (str, bytes):
            self.dtype = np.dtype(str)
        elif self.packing and node.dtype.kind in "iu":
            self.dtype = np.dtype(float)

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
            stored = self.links.read(key, partial(self._stored, key)) if self.links else self._stored(key)
        if not self.packing or stored.dtype.kind not in "fiu":
            return stored
        values = stored.astype(self.dtype) * self.packing.get("scale_factor", 1) + self.packing.get(
            "add_offset", 0
        )
        return np.where(stored == self.packing.get("_FillValue", np.nan), np.nan, values)

    def _stored(self, key: Key) -> np.ndarray:
        with _opened(self.place) as root:
            node = root[self.path]
            if any(now < before for now, before in zip(node.shape, self.shape, strict=True)):
                raise EOFError(f"{self.path!r} has become smaller since it was opened")
            return np.asarray(node[key])


def is_netcdf(place: Place) -> bool:
    """Whether the NetCDF library wrote this HDF5 file."""
    with _opened(place) as root:
        nodes = [root, *(root.get(name) for name in root)]
        return any(mark in node.attrs for node in nodes if node is not None for mark in _NETCDF_MARKS)


def read(place: Place, options: Options) -> xr.Dataset:
    entries: dict[str, Entry] = {}
    with _opened(place) as root:
        root.visititems(lambda path, node: entries.update(_entries(place, path, node)))
    ds = from_entries(entries, place.name, options)
    # What was never written reads as zeros, however much of it the header promises.
    arrays = [getattr(entry.array, "stored", entry.array) for entry in entries.values()]
    if all(getattr(array, "held", 0) is not None for array in arrays):
        check_claim(place.name, ds.nbytes, place.size(), compressed=True)
    return ds


def _entries(place: Place, path: str, node: Any) -> dict[str, Entry]:
    if getattr(node, "shape", None) is None or path.startswith("#"):  # a group, or MATLAB's own
        return {}
    kind = _text(node.attrs.get("MATLAB_class"))
    if kind == "cell" and node.shape == (4, 4):
        # The cell array is stored transposed too.
        cells = {f"{path}{j + 1}{i + 1}": node.file[ref] for (i, j), ref in np.ndenumerate(node[()])}
        return {
            key: entry for name, cell in cells.items() for key, entry in _entries(place, name, cell).items()
        }
    if kind and (not kind.startswith(_MATLAB_NUMBERS) or "MATLAB_empty" in node.attrs):
        return {}
    array: Stored = _Dataset(place, node)
    if kind:
        return {path: Entry(Reversed(array))}
    if "OCTAVE_NEW_FORMAT" in node.parent.attrs:
        return (
            {posixpath.dirname(path).replace("/value/", "/"): Entry(Reversed(array))}
            if path.endswith("/value")
            else {}
        )
    dims = {k: dim.label.replace("/", "_") for k, dim in enumerate(node.dims) if dim.label}
    scales = {k: dim[0].name.lstrip("/") for k, dim in enumerate(node.dims) if len(dim)}
    dims = {k: posixpath.basename(scale) for k, scale in scales.items()} | dims
    return {path: Entry(array, _text(node.attrs.get("units", node.attrs.get("unit"))), dims, scales)}


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return (
        value.decode(errors="replace")
        if isinstance(value, bytes)
        else value
        if isinstance(value, str)
        else ""
    )
