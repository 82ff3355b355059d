"""Write a NetCDF4 file.

HDF5 allows only one writing process. So local threads take turns at the file. The workers of a cluster save their
blocks as .npy pieces instead, and one worker copies the pieces into the file at the end.
"""

from __future__ import annotations

import json
import re
import shutil
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import netCDF4
import numpy as np
import xarray as xr
from dask import is_dask_collection

from xr_mueller._compat.xarray import SliceKey, create_variables, get_netcdf_lock
from xr_mueller._core.coding import Storage
from xr_mueller._errors import MuellerError
from xr_mueller._fs import atomic, local
from xr_mueller._fs.path import FsPath
from xr_mueller._io.netcdf_files import NewNetCDFFile, create_writing_store, open_netcdf
from xr_mueller._pipeline.encoding import convert_attrs, make_unstorable_error, to_json_value
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.target import Target
from xr_mueller._pipeline.writers import RESULT_NAME, wrap_write_errors

if TYPE_CHECKING:
    import dask.array

AttrsByVariable = Mapping[Hashable, Mapping[str, object]]

_NETCDF_LOCK = get_netcdf_lock()
_MIN_SYNCED_BYTES = 2**20  # a block of this size is sent to the disk in the background
# The libraries round what is written to a variable with such an attribute, so it is set after the values.
_ROUNDING_ATTR_PREFIXES = ("least_significant_digit", "_Quantize")
# A slash or a control character anywhere, punctuation at the start, or white space at the end.
_INVALID_IN_NAME = re.compile(r"[/\x00-\x1f\x7f\ud800-\udfff]|^[^\w\x80-\U0010ffff]|\s$")
_RESERVED_ATTR_NAME = re.compile(
    r"_NC.*|_Netcdf4.*|_IsNetcdf4|_SuperblockVersion|_Format|_Codecs|_ARRAY_DIMENSIONS|_nc.*"
    r"|CLASS|NAME|DIMENSION_LIST|REFERENCE_LIST"
)


class NetCDFWriter:
    """The `Writer` of a NetCDF file, at ``folder / RESULT_NAME``."""

    def __init__(self, plan: Plan, target: Target, folder: FsPath, *, on_cluster: bool) -> None:
        self.folder = folder
        self.target_name = target.path.display_name
        self.pieces: set[str] = set()
        template = _prepare_template(plan, target.compression)
        self.late_attrs = _pop_rounding_attrs(template)

        (folder / "pieces").makedirs()
        self.new_file = NewNetCDFFile((folder / ("layout" if on_cluster else RESULT_NAME)).path)
        path = self.new_file.path
        with create_writing_store(path, auto_complex=True) as store, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "endian-ness")  # Zarr says "little" where NetCDF says "native"
            pending = create_variables(
                template, store, verbatim=plan.raw_storage.keys(), unlimited_dims=plan.unlimited_dims
            )

        self.encoded: dict[Hashable, dask.array.Array] = {}
        # xarray's store is not used for values: it takes any variable whose last dimension is "ri" for complex.
        with closing(_RawFile(path)) as file:
            for values, array in pending:
                if is_dask_collection(values):
                    self.encoded[array.variable_name] = values
                elif values.size:
                    file.write(array.variable_name, tuple(map(slice, values.shape)), values)
        self.lazy_names = list(self.encoded)
        self.file = None if on_cluster else _RawFile(path)

    def get_array_writer(self, name: Hashable) -> _VariableWriter:
        return _VariableWriter(name, self.lazy_names.index(name), self.file, (self.folder / "pieces").path)

    def list_chunks(self) -> None:
        self.pieces = set((self.folder / "pieces").listdir())

    def has_chunk(self, name: Hashable, key: SliceKey) -> bool:
        return self.file is not None or self.get_array_writer(name).get_piece_name(key) in self.pieces

    def finish(self, call_on_worker: Callable[..., None]) -> None:
        if self.file:
            self.file.finish(self.late_attrs)
        self.new_file.finish()
        if not self.file:
            call_on_worker(_join_pieces, self.folder.path, self.lazy_names, self.late_attrs, self.target_name)

    def close(self) -> None:
        if self.file:
            with suppress(RuntimeError, OSError):  # the run has failed already, and its own error says why
                self.file.close()
        self.new_file.close()


class _RawFile:
    """An open NetCDF file that stores values as they are, without masking or scaling."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.syncer = atomic.BackgroundSyncer()
        with _NETCDF_LOCK:
            self.dataset = open_netcdf(path, "r+")
            self.dataset.set_auto_maskandscale(False)
            self.dataset.set_auto_chartostring(False)
            for variable in self.dataset.variables.values():
                variable.set_var_chunk_cache(size=1)  # whole chunks are written, and none is read

    def write(self, name: Hashable, key: SliceKey, data: np.ndarray) -> None:
        with _NETCDF_LOCK:
            variable = self.dataset.variables[str(name)]
            if data.dtype.kind == "c":  # stored as a compound type
                data = np.asarray(data, order="C").view(variable.dtype)
            variable[key or ...] = data
        if data.nbytes >= _MIN_SYNCED_BYTES:
            with open(self.path, "rb") as file:
                self.syncer(file.fileno())

    def finish(self, late_attrs: AttrsByVariable) -> None:
        with _NETCDF_LOCK:
            for name, attrs in late_attrs.items():
                self.dataset.variables[str(name)].setncatts(attrs)
        self.close()
        self.syncer.finish()

    def close(self) -> None:
        self.syncer.close()
        with _NETCDF_LOCK:
            if self.dataset.isopen():
                self.dataset.close()


@dataclass(frozen=True)
class _VariableWriter:
    """An `ArrayWriter` that writes to the open file, or else saves pieces. It has no checksums, and cannot resume."""

    name: Hashable
    number: int  # of the variable among the lazy ones
    file: _RawFile | None
    pieces_folder: str

    def get_piece_name(self, key: SliceKey) -> str:
        """Return the number of the variable and the start of the block along each axis, such as "0_512_0"."""
        return "_".join(map(str, [self.number, *(span.start for span in key)]))

    def write(self, key: SliceKey, data: np.ndarray) -> list[int]:
        """Write a block into the file if it is open in this process, and otherwise as a piece to be joined later."""
        if self.file:
            self.file.write(self.name, key, data)
        else:
            with (
                atomic.atomic_create(self.pieces_folder, self.get_piece_name(key)) as path,
                open(path, "wb") as file,
            ):
                # The view drops the labels of an enum.
                np.save(file, data.view(data.dtype.str), allow_pickle=False)
        return []

    def read_checksums(self, key: SliceKey) -> list[int]:
        return []


def _join_pieces(
    folder: str, names: Sequence[Hashable], late_attrs: AttrsByVariable, target_name: str
) -> None:
    """Copy the empty file, and write every piece into the copy."""
    # The copy has a private name until it is complete: dask runs a task twice if it takes its worker for dead.
    with (
        wrap_write_errors(target_name),
        atomic.atomic_create(folder, RESULT_NAME) as partial_path,
        closing(NewNetCDFFile(partial_path)) as new_file,
    ):
        shutil.copyfile(f"{folder}/layout", new_file.path)
        with closing(_RawFile(new_file.path)) as file:
            for piece in local.listdir(f"{folder}/pieces"):
                if piece.endswith(atomic.PARTIAL_SUFFIX):
                    continue
                number, *starts = map(int, piece.split("_"))
                with local.open_for_reading(f"{folder}/pieces/{piece}") as piece_file:
                    data = np.load(piece_file, allow_pickle=False)
                key = tuple(
                    slice(start, start + size) for start, size in zip(starts, data.shape, strict=True)
                )
                file.write(names[number], key, data)
            file.finish(late_attrs)
        new_file.finish()


def _prepare_template(plan: Plan, compression: str) -> xr.Dataset:
    """Return the template with names, attributes and dtypes that NetCDF can hold, and with its chunks set."""
    template = convert_attrs(plan.template, to_netcdf_value, to_netcdf_name)
    for name in (*template.variables, *template.dims):
        if _INVALID_IN_NAME.search(str(name)) or not 0 < len(str(name).encode()) <= 256:
            raise MuellerError(
                f"NetCDF cannot hold the name {name!r}. Rename it in the source, or write to Zarr."
            )
    for name, variable in template.variables.items():
        _prepare_variable(name, variable, plan.raw_storage.get(name, Storage()))
        if name in plan.shapes and variable.ndim:
            variable.encoding["chunksizes"] = plan.shapes[name].chunks
            if compression == "zlib":
                variable.encoding.update(zlib=True, complevel=1, shuffle=True)
    _omit_fill_of_coords(template)
    return template


def _prepare_variable(name: Hashable, variable: xr.Variable, storage: Storage) -> None:
    """Adapt a variable's dtype and fill value to NetCDF, in place. Raise if NetCDF cannot hold it."""
    dtype = variable.dtype
    if dtype.kind == "V" or (dtype.kind == "f" and dtype.itemsize > 8):
        raise make_unstorable_error(name, f"values of type {dtype}", "NetCDF")
    if storage.default_fill is not None and storage.default_fill != netCDF4.default_fillvals.get(
        dtype.str[1:]
    ):
        variable.attrs["_FillValue"] = storage.default_fill
    if dtype == "float16":
        variable.data = variable.data.astype("float32")
    if "dtype" in variable.encoding:  # with the labels of an enum
        variable.data = variable.data.view(variable.encoding.pop("dtype"))
    if dtype.kind == "c":  # a compound type has no fill value
        variable.attrs.pop("_FillValue", None)


def _pop_rounding_attrs(template: xr.Dataset) -> AttrsByVariable:
    popped = {}
    for name, variable in template.variables.items():
        keys = [key for key in variable.attrs if key.startswith(_ROUNDING_ATTR_PREFIXES)]
        if keys:
            popped[name] = {key: variable.attrs.pop(key) for key in keys}
    return popped


def _omit_fill_of_coords(ds: xr.Dataset) -> None:
    """Keep xarray from adding a `_FillValue` to coordinates and bounds that have no gaps, as CF 2.5.1 asks."""
    bounds = {str(v.attrs.get("bounds", v.encoding.get("bounds"))) for v in ds.variables.values()}
    for name, variable in ds.variables.items():
        is_coordinate = name in ds.coords or name in bounds
        if is_coordinate and variable.dtype.kind == "f" and "_FillValue" not in variable.attrs:
            may_have_gaps = variable.chunks is not None or np.isnan(variable.values).any()
            if name in ds.dims or not may_have_gaps:
                variable.encoding["_FillValue"] = None


def to_netcdf_name(name: str) -> str:
    """Return the name of an attribute in a form that NetCDF accepts.

    >>> to_netcdf_name("gain [e-/ADU]"), to_netcdf_name("%RH"), to_netcdf_name("NAME")
    ('gain [e-_ADU]', '_RH', 'source_NAME')
    """
    name = _INVALID_IN_NAME.sub("_", name).encode()[:240].decode(errors="ignore").rstrip() or "_"
    return f"source_{name}" if _RESERVED_ATTR_NAME.fullmatch(name) else name


def to_netcdf_value(value: object) -> object:
    """Return the value of an attribute in a form that NetCDF accepts. All but text and numbers becomes JSON text.

    >>> [to_netcdf_value(value) for value in (True, None, [1, 2], {"a": 1})]
    ['true', 'null', [1, 2], '{"a": 1}']
    """
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iuf" and value.ndim < 2:
        return value.astype("float32") if value.dtype == "float16" else value
    items = value if isinstance(value, list | tuple) else [value]
    if all(
        isinstance(item, int | float | np.integer | np.floating) and not isinstance(item, bool)
        for item in items
    ):
        numbers = np.asarray(value)
        if numbers.dtype.kind in "iuf" and numbers.dtype.itemsize <= 8:
            return numbers.tolist()
    value = to_json_value(value)
    is_text = all(isinstance(item, str) for item in (value if isinstance(value, list) else [value]))
    return value if is_text else json.dumps(value)
