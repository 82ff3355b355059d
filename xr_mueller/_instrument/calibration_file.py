"""The NetCDF file of an instrument. This is its format version 1."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

from xr_mueller._core.coding import decode
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, MuellerFileExistsError, MuellerPermissionError, format_names
from xr_mueller._fs import atomic
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import FsPath
from xr_mueller._instrument.states import AXES, PARAMETERS, SIDES
from xr_mueller._io.formats import get_reader
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.read import wrap_open_errors
from xr_mueller._io.reader import FileSniffer
from xr_mueller._version import __version__

VERSION_ATTR, VERSION = "xr_mueller_instrument_format_version", 1
_NEEDED = {"states": SIDES, "rotating_retarders": (*AXES, *PARAMETERS)}
_MAKE_ONE = "Give a file that Polarimeter.save has written."


def model_of(ds: xr.Dataset) -> str:
    return "states" if SIDES[0] in ds.data_vars else "rotating_retarders"


def _place(path: Any, storage_options: Any) -> FsPath:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise MuellerError(
            f"A calibration file is given by a path or a URL, such as 'cal.nc', not {path!r:.60}."
        )
    return FsPath.from_path(path, storage_options)


def write(ds: xr.Dataset, dims: Dims, path: Any, overwrite: bool, storage_options: Any) -> None:
    """Whole or not at all."""
    place = _place(path, storage_options)
    attrs = {VERSION_ATTR: VERSION, "model": model_of(ds), "state_dims": json.dumps(dims)}
    ds = ds.assign_attrs(attrs, source=f"xr-mueller {__version__}")
    encoding: dict[Any, dict[str, Any]] = {
        name: {"fletcher32": True} for name, array in ds.data_vars.items() if array.ndim
    }
    encoding |= {name: {"_FillValue": None} for name in ds.indexes if ds[name].dtype.kind == "f"}  # CF 2.5.1
    cure = "Check that its folder exists, and that you may write there."
    with wrap_errors(f"Cannot write {place.name!r}", cure, "Rename or drop that label."):
        if place.is_dir():
            raise MuellerError(f"{place.name!r} is a folder. Name a file, such as 'calibration.nc'.")
        if not overwrite and place.exists() and place.size() and not _is_calibration(place):
            raise MuellerFileExistsError(
                f"{place.name!r} exists, and is no calibration file. Choose another name, or give overwrite=True."
            )
        with tempfile.TemporaryDirectory() as folder:
            ds.to_netcdf(file := Path(folder, "calibration.nc"), engine="netcdf4", encoding=encoding)
            place.parent.write_bytes(place.path.rpartition("/")[2], file.read_bytes(), atomic.fsync)


def _is_calibration(place: FsPath) -> bool:
    try:
        with _opened(place):
            return True
    except MuellerPermissionError:  # it may well be one
        raise
    except MuellerError:
        return False


def _opened(place: FsPath) -> xr.Dataset:
    with wrap_open_errors(place):
        if FileSniffer(place).is_folder or not place.is_netcdf():
            raise MuellerError(f"{place.name!r} is no NetCDF file, and so no calibration. {_MAKE_ONE}")
        raw = get_reader("netcdf").open(place, ReadOptions()).open("")
    if VERSION_ATTR not in raw.attrs:
        raw.close()
        raise MuellerError(f"{place.name!r} is no calibration file: it lacks {VERSION_ATTR!r}. {_MAKE_ONE}")
    return raw


def read(path: Any, storage_options: Any) -> tuple[xr.Dataset, Any, str]:
    """Its variables, the dimensions of its states, and its name for messages."""
    place = _place(path, storage_options)
    with _opened(place) as raw, wrap_open_errors(place):
        if str(version := raw.attrs[VERSION_ATTR]) != str(VERSION):
            raise MuellerError(
                f"{place.name!r} has format version {version}, and xr-mueller {__version__} reads version "
                f"{VERSION}. Upgrade xr-mueller."
            )
        ds = decode(raw, conventions=True).load().drop_encoding()
        model, dims = str(ds.attrs.get("model")), ds.attrs.get("state_dims")
        if model not in _NEEDED or not isinstance(dims, str):
            raise ValueError("its attribute 'model' or 'state_dims' is missing or wrong")
        needed, dims = _NEEDED[model], json.loads(dims)
    if lacking := [name for name in needed if name not in ds.data_vars]:
        raise MuellerError(f"The calibration {place.name!r} lacks {format_names(lacking)}. {_MAKE_ONE}")
    ds.set_close(None)
    return ds.drop_attrs(deep=False), dims, place.name
