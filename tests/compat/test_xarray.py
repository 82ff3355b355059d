"""Each internal of xarray still does what we rely on."""

import threading

import dask.array
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from zarr.storage import MemoryStore

from xr_mueller._compat.xarray import (
    NetCDFStore,
    VerbatimZarrStore,
    ZarrStoreWithReaders,
    as_lazy_array,
    create_variables,
    encode_variable,
    find_zarr_reader,
    get_netcdf_lock,
)

VALUES = np.arange(24.0).reshape(4, 6)


class RecordingArray:
    shape, dtype = VALUES.shape, VALUES.dtype

    def __init__(self):
        self.keys = []

    def __getitem__(self, key):
        self.keys.append(key)
        return VALUES[key]


@pytest.mark.parametrize(
    "key", [np.s_[1, 2:5], np.s_[-1, ::-2], np.s_[[3, 0], 1], np.s_[2:2, :], np.s_[0, 0]]
)
def test_a_lazy_array_gets_only_forward_slices_and_only_when_it_is_read(key):
    array = RecordingArray()
    part = xr.Variable(("y", "x"), as_lazy_array(array))[key]
    assert array.keys == []
    assert_array_equal(part.values, VALUES[key], strict=True)
    assert all(isinstance(index, slice) and (index.step or 1) > 0 for each in array.keys for index in each)


def test_a_lazy_array_reads_no_more_than_is_indexed():
    array = RecordingArray()
    xr.Variable(("y", "x"), as_lazy_array(array))[1:3][1, 4:].load()
    assert [VALUES[key].tolist() for key in array.keys] == [[[16, 17]]]


def test_a_reader_serves_a_zarr_array_and_is_found_only_while_the_values_are_its_own():
    files = MemoryStore()
    xr.Dataset({"a": (("y", "x"), np.zeros((3, 3)))}).to_zarr(files, consolidated=False)
    store, reader = ZarrStoreWithReaders.open_group(files, consolidated=False), np.arange(9.0).reshape(3, 3)
    store.readers = {"a": reader}
    variable = xr.open_dataset(store, engine="store", decode_cf=False, cache=False).variables["a"]
    assert find_zarr_reader(variable) is find_zarr_reader(variable[:, :3]) is reader
    for changed in (variable[::-1], variable[1:], variable[[2, 1, 0]], variable.T, variable[0]):
        assert find_zarr_reader(changed) is None
    assert_array_equal(variable[::-1, 1], [7, 4, 1])
    variable[0, 0] = 5
    assert find_zarr_reader(variable) is None


def test_the_netcdf_lock_holds_up_the_reads_of_xarray(tmp_path):
    xr.Dataset({"v": (("y", "x"), VALUES)}).to_netcdf(tmp_path / "a.nc", engine="netcdf4")
    with xr.open_dataset(tmp_path / "a.nc", engine="netcdf4") as ds:
        reader = threading.Thread(target=ds.load)
        with get_netcdf_lock():
            reader.start()
            reader.join(0.2)
            assert reader.is_alive()
        reader.join()
        assert_array_equal(ds.v, VALUES)


def test_a_variable_is_packed_by_its_encoding():
    variable = xr.Variable(
        "x", [1.0, np.nan], encoding={"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    )
    assert_array_equal(encode_variable(variable).values, np.array([2, -1], "i2"), strict=True)


def make_template():
    def fail(block):
        raise AssertionError("computed")

    lazy = dask.array.from_array(VALUES).map_blocks(fail, meta=VALUES)
    return xr.Dataset(
        {"lazy": (("y", "x"), lazy), "raw": ("y", VALUES[:, 0]), "decoded": ("y", VALUES[:, 1])}
    )


def test_a_zarr_store_gets_its_metadata_and_no_values():
    files = {}
    store = VerbatimZarrStore.open_group(MemoryStore(files), mode="w", zarr_format=3)
    writes = {
        write.array.basename: write for write in create_variables(make_template(), store, verbatim=["raw"])
    }
    assert {name.rpartition("/")[2] for name in files} == {"zarr.json"}
    assert isinstance(writes["lazy"].values, dask.array.Array)
    assert_array_equal(writes["raw"].values, VALUES[:, 0])
    group = zarr.open_group(MemoryStore(files), mode="r")
    assert ("_FillValue" in group["raw"].attrs, "_FillValue" in group["decoded"].attrs) == (False, True)


def test_a_zarr_store_offers_each_new_array_to_our_function():
    offered = []
    store = VerbatimZarrStore.open_group(MemoryStore(), mode="w")
    store.create_array = offered.append
    create_variables(xr.Dataset({"a": ("x", [1.0, 2.0])}), store)
    assert [(new.name, new.shape) for new in offered] == [("a", (2,))]


def test_a_netcdf_file_gets_its_metadata_and_no_values(tmp_path):
    manager = xr.backends.CachingFileManager(netCDF4.Dataset, tmp_path / "a.nc", mode="w")
    with NetCDFStore(manager, "a.nc", mode="w") as store:
        writes = create_variables(make_template(), store, verbatim=["raw"], unlimited_dims=["y"])
    assert {write.array.variable_name for write in writes} == {"lazy", "raw", "decoded"}
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert (file.dimensions["y"].isunlimited(), len(file.dimensions["y"])) == (True, 0)
        assert (file["raw"].ncattrs(), file["decoded"].ncattrs()) == ([], ["_FillValue"])


def test_a_netcdf_store_reads_its_group_and_names_the_given_path(tmp_path):
    xr.Dataset({"a": ("x", [1, 2])}).to_netcdf(tmp_path / "a.nc", group="one/two")
    manager = xr.backends.CachingFileManager(netCDF4.Dataset, tmp_path / "a.nc", mode="r")
    with xr.open_dataset(NetCDFStore(manager, "given.nc", mode="r", group="one/two"), engine="store") as ds:
        assert (ds.a.values.tolist(), ds.a.encoding["source"]) == ([1, 2], "given.nc")
