"""A NetCDF4 file under construction. HDF5 allows one writing process.

Local threads take turns at the file. The workers of a cluster leave their blocks as pieces, which one of
them joins at the end.
"""

import inspect
import os
import shutil
import warnings
from collections.abc import Hashable
from contextlib import closing, suppress
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr
from dask import is_dask_collection

from xr_mueller._core.coding import UNWRITTEN
from xr_mueller._errors import MuellerError
from xr_mueller._fs import atomic
from xr_mueller._fs.path import FsPath
from xr_mueller._pipeline.encoding import (
    is_netcdf_name,
    netcdf_name,
    netcdf_value,
    omit_fill_of_coordinates,
    unstorable,
    with_attrs,
)
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.target import Target
from xr_mueller._pipeline.transaction import wrap_write_errors
from xr_mueller._pipeline.writers.base import Verbatim, lay_out

# The libraries round what is written to a variable with such an attribute, so it is set after the values.
_ROUNDING = ("least_significant_digit", "_Quantize")

Attrs = dict[Hashable, dict[str, Any]]

# The library is not thread-safe, so we take turns with all that xarray reads through it.
LOCK = inspect.signature(xr.backends.NetCDF4DataStore).parameters["lock"].default


class _Backend(Verbatim, xr.backends.NetCDF4DataStore):
    pass


class _File:
    """An open file, to which values go as they are."""

    def __init__(self, path: str) -> None:
        self.path, self.syncer = path, atomic.BackgroundSyncer()
        with LOCK:
            self.file = netCDF4.Dataset(path, "r+")
            self.file.set_auto_maskandscale(False)
            self.file.set_auto_chartostring(False)
            for variable in self.file.variables.values():
                variable.set_var_chunk_cache(size=1)  # whole chunks are written, and none is read

    def write(self, name: Hashable, key: tuple[slice, ...], data: np.ndarray) -> None:
        with LOCK:
            variable = self.file.variables[str(name)]
            if data.dtype.kind == "c":
                data = np.asarray(data, order="C").view(variable.dtype)
            variable[key or ...] = data
        if data.nbytes >= 2**20:
            with open(self.path, "rb") as file:
                self.syncer(file.fileno())

    def finish(self, last: Attrs) -> None:
        with LOCK:
            for name, attrs in last.items():
                self.file.variables[str(name)].setncatts(attrs)
        self.close()
        self.syncer.finish()
        atomic.sync_path(self.path)

    def close(self) -> None:
        self.syncer.close()
        with LOCK:
            if self.file.isopen():
                self.file.close()


class _Writer(NamedTuple):
    """Writes a variable to the open `file`, or as pieces into a `folder`. It never resumes, so has no checksums."""

    name: Hashable
    number: int
    file: _File | None
    folder: str

    def piece(self, key: tuple[slice, ...]) -> str:
        return "_".join(map(str, [self.number, *(span.start for span in key)]))

    def write(self, key: tuple[slice, ...], data: np.ndarray) -> list[int]:
        if self.file:
            self.file.write(self.name, key, data)
        else:
            with atomic.atomic_create(self.folder, self.piece(key)) as path, open(path, "wb") as file:
                np.save(file, data.view(data.dtype.str), allow_pickle=False)  # without the labels of an enum
        return []

    def checksums(self, key: tuple[slice, ...]) -> list[int]:
        return []


def _join(folder: str, names: list[Hashable], last: Attrs, target_name: str) -> None:
    # Under a private name, since dask runs a task twice if it takes its worker for dead.
    with wrap_write_errors(target_name), atomic.atomic_create(folder, "result") as path:
        shutil.copyfile(f"{folder}/layout", path)
        with closing(_File(path)) as file:
            for piece in sorted(os.listdir(f"{folder}/pieces")):
                if "." not in piece:
                    number, *starts = map(int, piece.split("_"))
                    data = np.load(f"{folder}/pieces/{piece}", allow_pickle=False)
                    key = tuple(slice(start, start + n) for start, n in zip(starts, data.shape, strict=True))
                    file.write(names[number], key, data)
            file.finish(last)


def _fit(variable: xr.Variable) -> dict[str, Any]:
    """Make a variable one that NetCDF can hold. Returns the attributes that must wait for its values."""
    unwritten = variable.encoding.pop(UNWRITTEN, None)
    if unwritten is not None and unwritten != netCDF4.default_fillvals.get(variable.dtype.str[1:]):
        variable.attrs["_FillValue"] = unwritten
    if variable.dtype == "float16":
        variable.data = variable.data.astype("float32")
    if "dtype" in variable.encoding:  # with the labels of an enum
        variable.data = variable.data.view(variable.encoding.pop("dtype"))
    if variable.dtype.kind == "c":  # a compound type, which has no fill value
        variable.attrs.pop("_FillValue", None)
    return {key: variable.attrs.pop(key) for key in list(variable.attrs) if key.startswith(_ROUNDING)}


class NetcdfSink:
    """See `sinks.Sink`."""

    def __init__(self, plan: Plan, target: Target, folder: FsPath, *, cluster: bool) -> None:
        self.folder, self.target_name = folder, target.place.name
        self.pieces: set[str] = set()
        self.last: Attrs = {}
        template = with_attrs(plan.template, netcdf_value, netcdf_name)
        if odd := [name for name in (*template.variables, *template.dims) if not is_netcdf_name(str(name))]:
            raise MuellerError(
                f"NetCDF cannot hold the name {odd[0]!r}. Rename it in the source, or write to Zarr."
            )
        for name, variable in template.variables.items():
            if variable.dtype.kind == "V" or (variable.dtype.kind == "f" and variable.dtype.itemsize > 8):
                raise unstorable(name, f"values of type {variable.dtype}", "NetCDF")
            if attrs := _fit(variable):
                self.last[name] = attrs
            if plan.chunks.get(name):
                variable.encoding["chunksizes"] = plan.chunks[name]
                if target.compression == "zlib":
                    variable.encoding.update(zlib=True, complevel=1, shuffle=True)
        omit_fill_of_coordinates(template)
        (folder / "pieces").mkdir()
        path = (folder / ("layout" if cluster else "result")).path
        backend = _Backend.open(path, "w", lock=LOCK, auto_complex=True)
        with backend, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "endian-ness")  # Zarr says "little" where NetCDF says "native"
            values = {
                array.variable_name: source for source, array in lay_out(template, backend, plan.unlimited)
            }
        self.encoded = {name: values.pop(name) for name in list(values) if is_dask_collection(values[name])}
        self.names = list(self.encoded)
        # Not by the backend, which takes any variable whose last dimension is "ri" for complex.
        with closing(_File(path)) as file:
            for name, data in values.items():
                if data.size:
                    file.write(name, tuple(map(slice, data.shape)), data)
        self.file = None if cluster else _File(path)

    def writer(self, name: Hashable) -> _Writer:
        return _Writer(name, self.names.index(name), self.file, (self.folder / "pieces").path)

    def survey(self) -> None:
        self.pieces = set((self.folder / "pieces").listdir())

    def holds(self, name: Hashable, key: tuple[slice, ...]) -> bool:
        return self.file is not None or self.writer(name).piece(key) in self.pieces

    def finish(self, machine: Any) -> None:
        if self.file:
            self.file.finish(self.last)
        else:
            machine.call(_join, self.folder.path, self.names, self.last, self.target_name)

    def close(self) -> None:
        if self.file:
            with suppress(RuntimeError, OSError):  # the run has failed already, and says why
                self.file.close()
