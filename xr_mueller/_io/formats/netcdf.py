"""NetCDF files."""

import os
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from math import prod
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key, as_lazy_array
from xr_mueller._core.coding import RawDataset, Storage
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import CLASSIC_MAGIC, FsPath
from xr_mueller._io import checks
from xr_mueller._io.formats import hdf5
from xr_mueller._io.formats.hdf5_links import Links, survey
from xr_mueller._io.lazy import close_all
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Reader

_MARKS = ("_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict")
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def recognises(probe: FileSniffer) -> bool:
    """A classic file, or one in HDF5 that the NetCDF library wrote."""
    if not probe.is_hdf5():
        return probe.head.startswith(CLASSIC_MAGIC)
    if b"_NCProperties" in probe.head:
        return True
    if find_spec("h5py") is None:
        return NETCDF.claims(probe) or b"_Netcdf4" in probe.head
    with hdf5.opened(probe.place) as root:
        nodes = [root, *(root.get(name) for name in root)]
        return any(mark in node.attrs for node in nodes if node is not None for mark in _MARKS)


class _File:
    def __init__(self, place: FsPath, options: ReadOptions) -> None:
        if FileSniffer(place).is_folder or not place.is_netcdf():
            raise MuellerError(
                f"{place.name!r} is neither a Zarr store nor a NetCDF file. "
                "Give the folder that holds zarr.json or .zgroup, or name its format with format=, or --format."
            )
        self.origin, place = place, place.local_copy()  # the library reads nothing else
        self.place, self.length = place, place.size()
        with place.open() as file:
            _check_length(file, place.name)
        found = options.surveys.get(place.path) or survey(place)
        if found.files and not self.origin.is_local:
            raise hdf5.out_of_reach(place.name)
        self.links = found.groups

    def loose(self, path: str) -> None:
        return None

    def _backend(self, path: str, **options: Any) -> xr.backends.NetCDF4DataStore:
        if self.origin.is_local:
            # xarray shares one handle among those who open a path with the same arguments, also if the file has
            # been replaced since. `clobber` means nothing to a reader, so it can tell the files apart.
            status = os.stat(self.place.path)
            options["clobber"] = (status.st_ino, status.st_mtime_ns, status.st_size)
            return xr.backends.NetCDF4DataStore.open(self.place.path, group=path or None, **options)
        manager = xr.backends.CachingFileManager(
            _open_copy, self.origin, self.length, mode="r", kwargs=options
        )
        return xr.backends.NetCDF4DataStore(manager, group=path or None, mode="r")

    def subgroups(self, path: str) -> list[str]:
        with self._backend(path) as backend:
            return sorted(backend.ds.groups)

    def open(self, path: str) -> RawDataset:
        from netCDF4 import VLType, default_fillvals

        links = (self.links if path in self.links else survey(self.place, path).groups)[path]
        options: dict[str, Any] = {"engine": "store", "decode_cf": False, "create_default_indexes": False}
        opened = [xr.open_dataset(backend := self._backend(path), cache=False, **options)]
        variables = dict(opened[0].variables)
        # Asked for complex numbers, the library also makes them of any variable whose last dimension is "ri".
        if pairs := [name for name, v in variables.items() if v.dtype.names or "_pfnc_complex" in v.dims]:
            opened.append(xr.open_dataset(self._backend(path, auto_complex=True), cache=False, **options))
            variables |= {name: opened[1].variables[name] for name in pairs}
        storage = {}
        for name, variable in variables.items():
            what, chunks = f"{name!r} of {self.place.name!r}", variable.encoding.get("chunksizes")
            checks.check_array(what, variable.shape, chunks, is_axis=variable.dims == (name,))
            if (
                "_FillValue" not in variable.attrs
                and variable.dtype.kind in "iuf"
                and variable.dtype.itemsize > 1
            ):
                storage[name] = Storage(
                    default_fill=variable.dtype.type(default_fillvals[variable.dtype.str[1:]])
                )
            values = _Values(variable, self.place.path, self.length, links.get(str(name)))
            if isinstance(backend.ds.variables[name].datatype, VLType) and variable.dtype.kind in "iuf":
                values.dtype = np.dtype(object)  # rows of any length, which xarray takes for plain numbers
            variables[name] = xr.Variable(
                variable.dims, as_lazy_array(values), variable.attrs, variable.encoding
            )
        ds = xr.Dataset(variables, attrs=opened[0].attrs)
        ds.encoding = opened[0].encoding
        ds.set_close(partial(close_all, opened))
        return RawDataset(ds, storage)


def _open_copy(place: FsPath, length: int, **options: Any) -> Any:
    """Open a remote file in whichever process needs it."""
    import netCDF4

    if (copy := place.local_copy()).size() != length:
        raise EOFError("the file has changed since it was opened")
    return netCDF4.Dataset(copy.path, **options)


class _Values:
    """A variable whose reads fail if its file, or one behind it, no longer has them. The library gives zeros."""

    def __init__(self, variable: xr.Variable, path: str, length: int, links: Links | None) -> None:
        self.variable, self.path, self.length, self.links = variable, path, length, links
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: Key) -> np.ndarray:
        def read() -> np.ndarray:
            return self.variable[key].to_numpy()

        values = self.links.read(key, read) if self.links else read()
        with suppress(FileNotFoundError):  # an open file outlives its name
            if os.path.getsize(self.path) < self.length:
                raise EOFError("the file has become shorter since it was opened")
        return values


def _check_length(file: BinaryIO, name: str) -> None:
    """The NetCDF library reads zeros past the end of a classic file, and says nothing."""
    magic = file.read(4)
    if magic not in CLASSIC_MAGIC:
        return
    length = os.fstat(file.fileno()).st_size
    try:
        needed = _Header(file, magic[3], length).end_of_data()
    except (EOFError, LookupError):
        raise MuellerError(f"The header of {name!r} is truncated or damaged. Copy the file again.") from None
    if needed > length:
        raise MuellerError(
            f"{name!r} is truncated: its header describes {needed:,} bytes, and it has {length:,}. "
            "Copy the file again."
        )


class _Header:
    """Walks the header of a classic file: CDF-1, CDF-2 (wide offsets) or CDF-5 (wide counts too)."""

    def __init__(self, file: BinaryIO, version: int, length: int) -> None:
        self.file, self.length = file, length
        self.count_width = 8 if version == 5 else 4
        self.offset_width = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._number()
        dims = [self._dimension() for _ in self._list()]
        self._skip_attributes()
        variables = [self._variable(dims) for _ in self._list()]
        slabs = [size for _, size, in_records in variables if in_records]
        # Records are padded to four bytes, unless there is only one variable in them.
        stride = slabs[0] if len(slabs) == 1 else sum(size + -size % 4 for size in slabs)
        if records == 256**self.count_width - 1:  # streamed: the file's length gives the count
            records = 0
        ends = [
            start + size + (stride * (records - 1) if in_records else 0)
            for start, size, in_records in variables
            if records or not in_records
        ]
        return max(ends, default=0)

    def _dimension(self) -> int:
        self._skip(self._number())
        return self._number()

    def _variable(self, dims: list[int]) -> tuple[int, int, bool]:
        """Its offset, its bytes (per record), and whether it lies along the unlimited dimension."""
        self._skip(self._number())
        shape = [dims[self._number()] for _ in range(self._number())]
        self._skip_attributes()
        itemsize = _TYPE_SIZES[self._number(4)]
        self._number()  # the stated size, which overflows at 4 GB
        return self._number(self.offset_width), itemsize * prod(filter(None, shape)), 0 in shape

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._number())
            self._skip(_TYPE_SIZES[self._number(4)] * self._number())

    def _list(self) -> range:
        self._number(4)  # the tag
        count = self._number()
        if count > self.length:
            raise EOFError
        return range(count)

    def _number(self, width: int = 0) -> int:
        width = width or self.count_width
        data = self.file.read(width)
        if len(data) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, size: int) -> None:
        if size > self.length:
            raise EOFError
        self.file.seek(size + -size % 4, os.SEEK_CUR)


NETCDF = Reader("netcdf", "a NetCDF file", _File, recognises, "var group dims", ".nc .nc4", "store")
