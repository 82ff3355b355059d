"""NetCDF files, read through xarray and the netCDF4 library.

A NetCDF-4 file is an HDF5 file with some marker attributes. A classic file has a header that lists the dimensions,
the attributes and the variables, and then the values. Variables along the unlimited dimension come last, interleaved
record by record. The library reads zeros past the end of a truncated classic file, so this module checks the size
of the file itself.
"""

from __future__ import annotations

import os
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from math import prod
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import SliceKey, as_lazy_array
from xr_mueller._core.coding import RawDataset, Storage
from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._fs.path import NETCDF_CLASSIC_MAGIC, FsPath
from xr_mueller._io import checks
from xr_mueller._io.formats.hdf5 import open_h5py_file
from xr_mueller._io.formats.hdf5_links import ExternalData, make_unreachable_data_error, scan_dependencies
from xr_mueller._io.lazy import close_all
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Reader

# The NetCDF library leaves at least one of these attributes in an HDF5 file.
_NETCDF4_MARKER_ATTRS = ("_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict")
# The bytes of one value in a classic file, by the code of its type.
_CLASSIC_ITEMSIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def is_netcdf_file(sniffer: FileSniffer) -> bool:
    """Return True for a classic file, and for an HDF5 file that the NetCDF library wrote."""
    if not sniffer.is_hdf5():
        return sniffer.head.startswith(NETCDF_CLASSIC_MAGIC)
    if b"_NCProperties" in sniffer.head:
        return True
    if find_spec("h5py") is None:
        return NETCDF.matches_suffix(sniffer) or b"_Netcdf4" in sniffer.head
    with open_h5py_file(sniffer.path) as root:
        nodes = [node for node in (root, *map(root.get, root)) if node is not None]
        return any(marker in node.attrs for node in nodes for marker in _NETCDF4_MARKER_ATTRS)


class _NetcdfGroups:
    """The `Groups` of a NetCDF file. A file that the library cannot reach, such as a remote one, is copied."""

    def __init__(self, path: FsPath, options: ReadOptions) -> None:
        from xr_mueller._io.netcdf_files import get_readable_path

        if FileSniffer(path).is_folder or not path.is_netcdf():
            raise MuellerError(
                f"{path.quoted_name} is neither a Zarr store nor a NetCDF file. "
                "Give the folder that holds zarr.json or .zgroup, or name its format with format=, or --format."
            )
        self.source = path
        self.backends: list[xr.backends.NetCDF4DataStore] = []
        self.local = get_readable_path(path)
        self.file_bytes = self.local.size()
        with self.local.open() as file:
            _check_classic_file_size(file, self.local.display_name)
        dependencies = options.hdf5_links.get(self.local.path) or scan_dependencies(self.local)
        if dependencies.files and not path.is_local:
            raise make_unreachable_data_error(path.display_name)
        if dependencies.files and self.local is not path:
            raise MuellerError(
                f"Values of {path.quoted_name} are in other files, which the NetCDF library cannot reach by a path "
                "with these characters. Give the file and its folders names in plain ASCII."
            )
        self.external_by_group: dict[str, dict[str, ExternalData]] = dependencies.groups

    def list_subgroups(self, path: str) -> list[str]:
        with self._open_backend(path) as backend:
            return sorted(backend.ds.groups)

    def open_unlabeled(self, path: str) -> None:
        """Return None, since every NetCDF variable names its dimensions."""
        return None

    def open(self, path: str) -> RawDataset:
        """Open a group undecoded. Each read of a variable checks that the file still has its values."""
        from netCDF4 import VLType

        external = self._find_external_data(path)
        backend = self._open_backend(path)
        datasets = [_open_undecoded(backend)]
        variables = dict(datasets[0].variables)
        # With `auto_complex`, the library also makes complex numbers of any variable whose last dimension is "ri".
        # So only the variables that are certainly complex are taken from a second opening with that option.
        complex_names = [name for name, variable in variables.items() if _is_stored_as_pairs(variable)]
        if complex_names:
            datasets.append(_open_undecoded(self._open_backend(path, auto_complex=True)))
            variables |= {name: datasets[1].variables[name] for name in complex_names}

        storage: dict[Hashable, Storage] = {}
        for name, variable in variables.items():
            what = f"{name!r} of {self.local.quoted_name}"
            chunks = variable.encoding.get("chunksizes")
            checks.check_array_size(what, variable.shape, chunks, is_index=variable.dims == (name,))
            storage[name] = Storage(default_fill=_get_default_fill(variable))
            array = _CheckedVariable(variable, self.local.path, self.file_bytes, external.get(str(name)))
            if isinstance(backend.ds.variables[name].datatype, VLType) and variable.dtype.kind in "iuf":
                # Rows of variable length, which xarray reports as plain numbers.
                array.dtype = np.dtype(object)
            variables[name] = xr.Variable(
                variable.dims, as_lazy_array(array), variable.attrs, variable.encoding
            )

        ds = xr.Dataset(variables, attrs=datasets[0].attrs)
        ds.encoding = datasets[0].encoding
        ds.set_close(partial(close_all, datasets))
        return RawDataset(ds, storage)

    def close(self) -> None:
        for backend in self.backends:
            backend.close()

    def _find_external_data(self, group: str) -> dict[str, ExternalData]:
        if group in self.external_by_group:
            return self.external_by_group[group]
        # The scan of the whole file did not enter this group, which is empty or lies behind a link.
        return scan_dependencies(self.local, group).groups[group]

    def _open_backend(self, group: str, **options: Any) -> xr.backends.NetCDF4DataStore:
        from xr_mueller._io.netcdf_files import open_reading_store

        backend = open_reading_store(self.source, group, **options)
        self.backends.append(backend)
        return backend


def _open_undecoded(backend: xr.backends.NetCDF4DataStore) -> xr.Dataset:
    return xr.open_dataset(
        backend, engine="store", decode_cf=False, create_default_indexes=False, cache=False
    )


def _is_stored_as_pairs(variable: xr.Variable) -> bool:
    """Return True for the two forms of complex numbers: a compound type, or netCDF4's dimension for the parts."""
    return bool(variable.dtype.names) or "_pfnc_complex" in variable.dims


def _get_default_fill(variable: xr.Variable) -> np.generic | None:
    """Return NetCDF's fill value for a numeric variable that states none. Bytes have none that means "missing"."""
    from netCDF4 import default_fillvals

    dtype = variable.dtype
    if "_FillValue" in variable.attrs or dtype.kind not in "iuf" or dtype.itemsize == 1:
        return None
    return dtype.type(default_fillvals[dtype.str[1:]])


class _CheckedVariable:
    """A lazy array that raises if its file, or a file on which that depends, no longer has the values.

    The NetCDF library would return zeros. `file_bytes` is the size that the file had when it was opened.
    """

    def __init__(
        self, variable: xr.Variable, path: str, file_bytes: int, external: ExternalData | None
    ) -> None:
        self.variable = variable
        self.path = path
        self.file_bytes = file_bytes
        self.external = external
        self.shape = variable.shape
        self.dtype = variable.dtype

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        def read() -> np.ndarray:
            return self.variable[key].to_numpy()

        values = read() if self.external is None else self.external.read_checked(key, read)
        with suppress(FileNotFoundError):  # a file that is open can still be read after it is deleted
            if os.path.getsize(self.path) < self.file_bytes:
                raise EOFError("the file has become shorter since it was opened")
        return values


def _check_classic_file_size(file: BinaryIO, name: str) -> None:
    """Raise if a classic file is shorter than its header says. Do nothing for a NetCDF-4 file."""
    magic = file.read(4)
    if magic not in NETCDF_CLASSIC_MAGIC:
        return
    file_bytes = os.fstat(file.fileno()).st_size
    try:
        needed_bytes = _ClassicHeaderParser(file, magic[3], file_bytes).find_end_of_data()
    except (EOFError, LookupError):
        raise MuellerError(
            f"The header of {quote_path(name)} is truncated or damaged. Copy the file again."
        ) from None
    if needed_bytes > file_bytes:
        raise MuellerError(
            f"{quote_path(name)} is truncated: its header describes {needed_bytes:,} bytes, and it has {file_bytes:,}. "
            "Copy the file again."
        )


class _VariableExtent(NamedTuple):
    """Where the values of a variable lie in a classic file."""

    offset: int
    # In bytes. For a record variable, this is the size of one record.
    size: int
    # Whether the variable lies along the unlimited dimension.
    is_record: bool


class _ClassicHeaderParser:
    """Parses the header of a classic file, starting after its first four bytes.

    `version` is 1 for CDF-1, 2 for CDF-2, which has 64-bit offsets, or 5 for CDF-5, which has 64-bit counts too.
    A damaged header raises EOFError or LookupError.
    """

    def __init__(self, file: BinaryIO, version: int, file_bytes: int) -> None:
        self.file = file
        self.file_bytes = file_bytes
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def find_end_of_data(self) -> int:
        """Return the offset at which the last value ends."""
        record_count = self._read_count()
        dim_sizes = [self._read_dimension_size() for _ in range(self._read_list_length())]
        self._skip_attributes()
        variables = [self._read_variable(dim_sizes) for _ in range(self._read_list_length())]
        # A streamed file, whose size gives the number of records.
        if record_count == 256**self.count_bytes - 1:
            record_count = 0

        # In a record, each variable is padded to a multiple of four bytes, unless it is the only one.
        sizes = [variable.size for variable in variables if variable.is_record]
        record_bytes = sizes[0] if len(sizes) == 1 else sum(map(_pad_to_four_bytes, sizes))
        end = 0
        for variable in variables:
            if not variable.is_record:
                end = max(end, variable.offset + variable.size)
            elif record_count:
                end = max(end, variable.offset + record_bytes * (record_count - 1) + variable.size)
        return end

    def _read_dimension_size(self) -> int:
        """Read the entry of a dimension. The unlimited dimension has the size 0."""
        self._skip_name()
        return self._read_count()

    def _read_variable(self, dim_sizes: list[int]) -> _VariableExtent:
        self._skip_name()
        ndim = self._read_count()
        shape = [dim_sizes[self._read_count()] for _ in range(ndim)]
        self._skip_attributes()
        itemsize = self._read_itemsize()
        self._read_count()  # the stated size, which is of no use because it overflows at 4 GB
        offset = self._read_integer(self.offset_bytes)
        return _VariableExtent(offset, itemsize * prod(filter(None, shape)), is_record=0 in shape)

    def _skip_attributes(self) -> None:
        for _ in range(self._read_list_length()):
            self._skip_name()
            itemsize = self._read_itemsize()
            self._skip_padded(itemsize * self._read_count())

    def _skip_name(self) -> None:
        self._skip_padded(self._read_count())

    def _read_list_length(self) -> int:
        self._read_integer(4)  # the tag that says what the list holds
        length = self._read_count()
        if length > self.file_bytes:
            raise EOFError
        return length

    def _read_itemsize(self) -> int:
        return _CLASSIC_ITEMSIZES[self._read_integer(4)]

    def _read_count(self) -> int:
        return self._read_integer(self.count_bytes)

    def _read_integer(self, size: int) -> int:
        data = self.file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip_padded(self, size: int) -> None:
        if size > self.file_bytes:
            raise EOFError
        self.file.seek(_pad_to_four_bytes(size), os.SEEK_CUR)


def _pad_to_four_bytes(size: int) -> int:
    return size + -size % 4


NETCDF = Reader(
    "netcdf",
    "a NetCDF file",
    _NetcdfGroups,
    is_netcdf_file,
    supported_options="var group dims",
    suffixes=".nc .nc4",
    kind="store",
)
