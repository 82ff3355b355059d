"""Past a stated limit the refusal allocates next to nothing. A petabyte is far below it."""

import zipfile

import h5py
import netCDF4
import numpy as np
import pytest
import zarr

from tests.io.files import NAMES, put, refusal, write_workbook
from tests.memory import peak_memory
from xr_mueller import open_mueller

DIMS = ["t", "y", "x", "row", "col"]


def store(path, shape, chunks, names=DIMS):
    zarr.open_group(path).create_array(
        "M", shape=(*shape, 4, 4), chunks=(*chunks, 4, 4), dtype="f4", dimension_names=names
    )
    return path


def netcdf(path, shape, chunks):
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip(DIMS, (*shape, 4, 4), strict=True):
            file.createDimension(dim, size)
        file.createVariable("M", "f4", DIMS, chunksizes=(*chunks, 4, 4))
    return path


def hdf5(path, shape, chunks):
    with h5py.File(path, "w") as file:
        file.create_dataset("M", (*shape, 4, 4), "f4", chunks=(*chunks, 4, 4))
    return path


def refused(path, **options):
    messages = []
    assert peak_memory(lambda: messages.append(refusal(path, **options))) < 2**27
    assert "limit" in messages[0]
    return messages[0]


@pytest.mark.parametrize("write", [store, netcdf, hdf5, lambda *args: store(*args, names=None)])
@pytest.mark.parametrize(
    ("shape", "chunks", "unit"),
    [((10**6,) * 3, (1, 1000, 1000), "pixels"), ((10**4,) * 3, (1, 1, 1), "chunks")],
)
def test_pixels_and_stored_chunks(tmp_path, write, shape, chunks, unit):
    assert unit in refused(write(tmp_path / "a", shape, chunks))


@pytest.mark.parametrize("write", [store, netcdf])
def test_a_petabyte_opens_and_gives_a_pixel(tmp_path, write):
    with open_mueller(write(tmp_path / "a", (4000, 2**16, 2**16), (1, 1024, 1024))) as ds:
        assert ds.M.nbytes > 10**15
        assert ds.mueller.physical_mask().shape == (4000, 2**16, 2**16)


def test_what_opening_would_have_to_hold(tmp_path):
    assert "along one dimension" in refused(store(tmp_path / "a", (10**14, 1, 1), (10**5, 1, 1)))
    assert "bytes" in refused(store(tmp_path / "b", (1, 10**5, 10**5), (1, 10**5, 10**5)))
    path = store(tmp_path / "c", (10**10, 1, 1), (10**5, 1, 1))
    assert "chunks" in refused(path, chunks={"t": 1})
    zarr.open_group(path).create_array(
        "t", shape=(10**10,), chunks=(10**6,), dtype="f8", dimension_names=["t"]
    )
    assert "labels" in refused(path)


@pytest.mark.parametrize(
    ("piece", "count", "unit"), [("0.123456789", 2**22, "characters"), ("0,", 2**19, "cells")]
)
def test_the_length_of_a_line(tmp_path, piece, count, unit):
    assert unit in refused(put(tmp_path / "a.txt", " ".join(NAMES), piece * count))
    assert "line 2" in refusal(tmp_path / "a.txt")


def test_a_cell_far_down_a_sheet(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", {"film": np.eye(4).tolist()})
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<row r="4"', b'<row r="4000000000"'))
    assert "rows, and the limit" in refusal(tmp_path / "b.xlsx")
