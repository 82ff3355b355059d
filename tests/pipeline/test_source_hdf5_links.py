"""HDF5 datasets whose values lie in other files."""

import os
import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.command import convert
from tests.io.stores import matrices
from tests.pipeline.checks import load, snapshot
from xr_mueller import MuellerError, filter_store, open_mueller

M = np.nan_to_num(matrices((3, 5, 6)))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    monkeypatch.chdir(tmp_path)


def virtual(name="data/a.h5", fill=0, frames=3):
    """Its sources are named relative to it, and not to the working folder."""
    layout = h5py.VirtualLayout(M.shape, M.dtype)
    for k in range(frames):
        with h5py.File(f"data/f{k}.h5", "w") as file:
            file["M"] = M[k]
        layout[k] = h5py.VirtualSource(f"f{k}.h5", "M", M[k].shape)
    with h5py.File(name, "w") as file:
        file.create_virtual_dataset("M", layout, fillvalue=fill)
    return name


def emptied(path):
    h5py.File(path, "w").close()


def values(ds):
    return ds.mueller.to_matrix().values


@pytest.mark.parametrize("harm", [os.remove, emptied, lambda path: os.truncate(path, 2500)])
@pytest.mark.parametrize("fill", [0, np.nan, -1])
@pytest.mark.parametrize("format", ["hdf5", "netcdf"])
def test_a_file_behind_a_virtual_dataset_is_missed(format, fill, harm):
    with open_mueller(virtual(fill=fill), format=format) as ds:
        np.testing.assert_array_equal(values(ds), M)
    with open_mueller("data/a.h5", format=format) as ds:
        harm("data/f1.h5")
        with pytest.raises(MuellerError, match=r"a\.h5"):
            values(ds)
    with pytest.raises(MuellerError, match=r"a\.h5"):
        convert("data/a.h5", "out.zarr", format=format)
    assert not os.path.exists("out.zarr")


def test_the_error_names_the_file_and_the_other_frames_still_read():
    ds = open_mueller(virtual(), chunks={"dim_0": 1})
    os.remove("data/f1.h5")
    np.testing.assert_array_equal(values(ds.isel(dim_0=2)), M[2])
    with pytest.raises(MuellerError, match=r"f1\.h5', which is missing"):
        values(ds)


def test_a_part_that_no_file_was_meant_to_hold_is_no_data():
    assert filter_store(virtual(frames=2), "out.zarr").no_data == 30


def test_a_virtual_dataset_of_a_virtual_dataset():
    layout = h5py.VirtualLayout(M.shape, M.dtype)
    layout[...] = h5py.VirtualSource(os.path.abspath(virtual()), "M", M.shape)
    with h5py.File("b.h5", "w") as file:
        file.create_virtual_dataset("M", layout)
    np.testing.assert_array_equal(values(open_mueller("b.h5")), M)
    os.remove("data/f2.h5")
    with pytest.raises(MuellerError, match=r"f2\.h5"):
        values(open_mueller("b.h5"))


def test_raw_values_in_a_file_that_was_cut():
    M.tofile("a.bin")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("M", M.shape, M.dtype, external=[("a.bin", 0, h5py.h5f.UNLIMITED)])
    ds = open_mueller("a.h5")
    np.testing.assert_array_equal(values(ds), M)
    os.truncate("a.bin", M.nbytes - 4)
    with pytest.raises(MuellerError, match=r"a\.bin', which is truncated"):
        values(ds)


def test_by_url_it_is_refused():
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write(virtual(), "a.h5")
    with pytest.raises(MuellerError, match=r"other files.*Copy"):
        values(open_mueller("zip://a.h5::a.zip"))


def test_the_files_behind_it_are_sources_too():
    virtual()
    before = snapshot("data")
    for source in ("data/a.h5", open_mueller("data/a.h5")):
        with pytest.raises(MuellerError, match="never changed"):
            filter_store(source, "data/f1.h5", overwrite=True)
    assert snapshot("data") == before
    convert("data/a.h5", "out.nc")
    np.testing.assert_array_equal(load("out.nc").mueller_matrix, M)


def test_a_netcdf_file_that_this_process_holds_open_for_writing():
    xr.Dataset({"M": (("t", "y", "x", "row", "col"), M)}).to_netcdf("a.nc")
    with netCDF4.Dataset("a.nc", "a"):
        assert filter_store("a.nc", "out.zarr").total == 90
