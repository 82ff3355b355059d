"""Write and read the NetCDF file of an instrument, in format version 1. docs/calibration.md specifies the format."""

import json
import os
import tempfile
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import xarray as xr

from xr_mueller._core.coding import RawDataset, decode_dataset
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, MuellerFileExistsError, MuellerPermissionError, format_names
from xr_mueller._fs import atomic
from xr_mueller._fs.c_paths import find_temp_folder
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import FsPath
from xr_mueller._instrument.states import (
    RETARDER_AXES,
    RETARDER_PARAMETERS,
    SIDE_NAMES,
    has_rotating_retarders,
)
from xr_mueller._io.formats import get_reader
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.read import wrap_open_errors
from xr_mueller._io.reader import FileSniffer
from xr_mueller._version import __version__

_CALIBRATION_VERSION_ATTR = "xr_mueller_instrument_format_version"
_CALIBRATION_VERSION = 1
# The variables that a file must have, by the value of its attribute "model".
_REQUIRED_VARIABLES = {"states": SIDE_NAMES, "rotating_retarders": (*RETARDER_AXES, *RETARDER_PARAMETERS)}
_USE_SAVE_HINT = "Give a file that Polarimeter.save has written."


class StoredCalibration(NamedTuple):
    """The contents of a calibration file. The values are not yet checked."""

    ds: xr.Dataset  # the variables, in memory and without the file's attributes
    state_dims: object  # the attribute "state_dims", parsed as JSON
    name: str  # of the file, for messages


def write_calibration(
    ds: xr.Dataset,
    state_dims: Dims,
    target: str | os.PathLike[str],
    storage_options: Mapping[str, object] | None,
    *,
    overwrite: bool,
) -> None:
    """Write the Dataset of an instrument atomically.

    An empty file or another calibration is always replaced. Any other file is replaced only with `overwrite`.
    """
    path = _parse_calibration_path(target, storage_options)
    attrs = {
        _CALIBRATION_VERSION_ATTR: _CALIBRATION_VERSION,
        "model": "rotating_retarders" if has_rotating_retarders(ds) else "states",
        "state_dims": json.dumps(state_dims),
        "source": f"xr-mueller {__version__}",
    }
    ds = ds.assign_attrs(attrs)
    storage_hint = "Check that its folder exists, and that you may write there."
    value_hint = "Rename or drop that label."
    with wrap_errors(f"Cannot write {path.quoted_name}", storage_hint, value_hint):
        if path.is_dir():
            raise MuellerError(f"{path.quoted_name} is a folder. Name a file, such as 'calibration.nc'.")
        if not overwrite and path.exists() and path.size() and not _is_calibration(path):
            raise MuellerFileExistsError(
                f"{path.quoted_name} exists, and is no calibration file. Choose another name, or give "
                "overwrite=True."
            )
        file_name = path.path.rpartition("/")[2]
        path.parent.write_child(file_name, _to_netcdf_bytes(ds), atomic.fsync)


def _to_netcdf_bytes(ds: xr.Dataset) -> bytes:
    from xr_mueller._io.netcdf_files import create_writing_store

    with tempfile.TemporaryDirectory(dir=find_temp_folder(), ignore_cleanup_errors=True) as folder:
        path = os.path.join(folder, "calibration.nc")
        with create_writing_store(path) as store:
            ds.dump_to_store(store, encoding=_make_netcdf_encoding(ds))
        return FsPath.from_path(path).read_bytes()


def read_calibration(
    source: str | os.PathLike[str], storage_options: Mapping[str, object] | None
) -> StoredCalibration:
    """Read a calibration file into memory. Raise if it has another format version, or lacks a part."""
    path = _parse_calibration_path(source, storage_options)
    raw = _open_raw_calibration(path)
    with raw.ds, wrap_open_errors(path):
        version = raw.ds.attrs[_CALIBRATION_VERSION_ATTR]
        if str(version) != str(_CALIBRATION_VERSION):
            raise MuellerError(
                f"{path.quoted_name} has format version {version}, and xr-mueller {__version__} reads version "
                f"{_CALIBRATION_VERSION}. Upgrade xr-mueller."
            )
        ds = decode_dataset(raw.ds, raw.storage, conventions=True).load().drop_encoding()
        model = str(ds.attrs.get("model"))
        dims_json = ds.attrs.get("state_dims")
        if model not in _REQUIRED_VARIABLES or not isinstance(dims_json, str):
            # `wrap_open_errors` reports this as a damaged file, and likewise invalid JSON.
            raise ValueError("its attribute 'model' or 'state_dims' is missing or wrong")
        state_dims = json.loads(dims_json)
    missing = [name for name in _REQUIRED_VARIABLES[model] if name not in ds.data_vars]
    if missing:
        raise MuellerError(
            f"The calibration {path.quoted_name} lacks {format_names(missing)}. {_USE_SAVE_HINT}"
        )
    ds.set_close(None)
    return StoredCalibration(ds.drop_attrs(deep=False), state_dims, path.display_name)


def _parse_calibration_path(path: object, storage_options: Mapping[str, object] | None) -> FsPath:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise MuellerError(
            f"A calibration file is given by a path or a URL, such as 'cal.nc', not {path!r:.60}."
        )
    return FsPath.from_path(path, storage_options)


def _make_netcdf_encoding(ds: xr.Dataset) -> dict[Hashable, dict[str, object]]:
    """Give each array a checksum, and give the labels of a dimension no fill value, as CF 2.5.1 demands."""
    encoding: dict[Hashable, dict[str, object]] = {}
    for name, array in ds.data_vars.items():
        if array.ndim:
            encoding[name] = {"fletcher32": True}
    for name in ds.indexes:
        if ds[name].dtype.kind == "f":
            encoding[name] = {"_FillValue": None}
    return encoding


def _is_calibration(path: FsPath) -> bool:
    """Return True for a calibration file of any version. Raise if access is denied, since the file may be one."""
    try:
        with _open_raw_calibration(path).ds:
            return True
    except MuellerPermissionError:
        raise
    except MuellerError:
        return False


def _open_raw_calibration(path: FsPath) -> RawDataset:
    """Open the file without decoding it. Raise unless it is a NetCDF file with our version attribute."""
    with wrap_open_errors(path):
        if FileSniffer(path).is_folder or not path.is_netcdf():
            raise MuellerError(
                f"{path.quoted_name} is no NetCDF file, and so no calibration. {_USE_SAVE_HINT}"
            )
        raw = get_reader("netcdf").open_store(path, ReadOptions()).open("")
    if _CALIBRATION_VERSION_ATTR not in raw.ds.attrs:
        raw.ds.close()
        raise MuellerError(
            f"{path.quoted_name} is no calibration file: it lacks {_CALIBRATION_VERSION_ATTR!r}. {_USE_SAVE_HINT}"
        )
    return raw
