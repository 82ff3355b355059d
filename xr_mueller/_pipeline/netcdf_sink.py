"""A NetCDF4 file under construction. HDF5 allows one writing process.

Local threads take turns at the file. The workers of a cluster leave their blocks as pieces, which one of
them joins at the end.
"""

import os
import shutil
import uuid
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK as LOCK  # the library is not thread-safe

from xr_mueller._pipeline.encoding import netcdf_value, with_attrs
from xr_mueller._pipeline.sinks import lay_out
from xr_mueller._pipeline.staging import writing
from xr_mueller._pipeline.target import Target
from xr_mueller._stores.place import Place, new_file


class _File:
    """An open file, to which values go as they are."""

    def __init__(self, path: str) -> None:
        with LOCK:
            self.file = netCDF4.Dataset(path, "r+", auto_complex=True)
            self.file.set_auto_maskandscale(False)
            for variable in self.file.variables.values():
                variable.set_var_chunk_cache(size=1)  # whole chunks are written, and none is read

    def write(self, name: Hashable, key: tuple[slice, ...], data: np.ndarray) -> None:
        with LOCK:
            self.file.variables[str(name)][key or ...] = data

    def close(self) -> None:
        with LOCK:
            if self.file.isopen():
                self.file.close()


class _FileWriter:
    def __init__(self, file: _File, name: Hashable) -> None:
        self.file, self.name = file, name

    def write(self, key: tuple[slice, ...], data: np.ndarray) -> None:
        self.file.write(self.name, key, data)


class _PieceWriter:
    def __init__(self, folder: str, number: int) -> None:
        self.folder, self.number = folder, number

    def file_name(self, key: tuple[slice, ...]) -> str:
        return "_".join(map(str, [self.number, *(span.start for span in key)]))

    def write(self, key: tuple[slice, ...], data: np.ndarray) -> None:
        with new_file(f"{self.folder}/{self.file_name(key)}") as path, open(path, "wb") as file:
            np.save(file, data, allow_pickle=False)


def _join(folder: str, names: list[Hashable], target_name: str) -> None:
    # Under a private name, since dask runs a task twice if it takes its worker for dead.
    with writing(target_name), new_file(f"{folder}/result") as path:
        shutil.copyfile(f"{folder}/layout", path)
        file = _File(path)
        try:
            for piece in sorted(os.listdir(f"{folder}/pieces")):
                if "." not in piece:
                    number, *starts = map(int, piece.split("_"))
                    data = np.load(f"{folder}/pieces/{piece}", allow_pickle=False)
                    key = tuple(slice(start, start + n) for start, n in zip(starts, data.shape, strict=True))
                    file.write(names[number], key, data)
        finally:
            file.close()


class NetcdfSink:
    """See `sinks.Sink`."""

    def __init__(
        self,
        template: xr.Dataset,
        chunks: Mapping[Hashable, tuple[int, ...]],
        target: Target,
        folder: Place,
        *,
        in_pieces: bool,
    ) -> None:
        self.folder, self.target_name = folder, target.place.name
        self.pieces: set[str] = set()
        template = with_attrs(template, netcdf_value)
        for name, variable in template.variables.items():
            if variable.dtype == "float16":
                variable.encoding["dtype"] = "float32"
            if chunks.get(name):
                variable.encoding["chunksizes"] = chunks[name]
                if target.compression == "zlib":
                    variable.encoding.update(zlib=True, complevel=1, shuffle=True)
        os.makedirs((folder / "pieces").path, exist_ok=True)
        path = (folder / ("layout" if in_pieces else "result")).path
        backend = xr.backends.NetCDF4DataStore.open(path, "w", lock=LOCK, auto_complex=True)
        with backend, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "endian-ness")  # Zarr says "little" where NetCDF says "native"
            self.encoded = {array.variable_name: source for source, array in lay_out(template, backend)}
        self.names = list(self.encoded)
        self.file = None if in_pieces else _File(path)

    def writer(self, name: Hashable) -> _FileWriter | _PieceWriter:
        return _FileWriter(self.file, name) if self.file else self._piece_writer(name)

    def _piece_writer(self, name: Hashable) -> _PieceWriter:
        return _PieceWriter((self.folder / "pieces").path, self.names.index(name))

    def survey(self) -> None:
        self.pieces = set((self.folder / "pieces").children())

    def holds(self, name: Hashable, key: tuple[slice, ...]) -> bool:
        return self.file is not None or self._piece_writer(name).file_name(key) in self.pieces

    def finish(self, machine: Any) -> None:
        from dask.task_spec import DataNode, Task

        if self.file:
            self.file.close()
        else:
            key = f"mueller-join-{uuid.uuid4().hex}"
            task = Task(key, _join, self.folder.path, DataNode(None, self.names), self.target_name)
            machine.run({key: task}, {key: 0}, lambda _: None)

    def close(self) -> None:
        if self.file:
            with suppress(RuntimeError, OSError):  # the run has failed already, and says why
                self.file.close()
