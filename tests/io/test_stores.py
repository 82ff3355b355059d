import pickle
import warnings

import netCDF4
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr

from tests.io.stores import CHUNKS, WRITERS, cube, sixteen
from xr_mueller import MuellerError, open_mueller
from xr_mueller._core import chunking

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.parametrize("kind", WRITERS)
def test_every_kind_of_store_opens_lazily_whatever_its_name(tmp_path, kind):
    WRITERS[kind](cube(), tmp_path / "scan [1].dat")
    with open_mueller([tmp_path / "scan [1].dat"]) as ds:
        assert ds.M.chunks is not None
        xr.testing.assert_identical(pickle.loads(pickle.dumps(ds)).compute(), cube())


def test_packed_integers_are_unpacked(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -32768}
    cube().to_netcdf(tmp_path / "a.nc", encoding={"M": packing})
    with open_mueller([tmp_path / "a.nc"]) as ds:
        np.testing.assert_allclose(ds.M, cube().M, atol=6e-5)


def test_a_zero_in_a_version_2_matrix_is_a_number(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", zarr_format=2)
    names = {"_ARRAY_DIMENSIONS": ["i", "j"]}
    root.create_array("M", data=np.eye(4), fill_value=0, attributes=names)
    np.testing.assert_array_equal(open_mueller([tmp_path / "a.zarr"]).M, np.eye(4))


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_a_group_opens_with_the_coordinates_above_it(tmp_path, name):
    tree = xr.DataTree.from_dict({"/": cube().drop_vars("M"), "/run/one": cube()})
    (tree.to_zarr if name.endswith("zarr") else tree.to_netcdf)(tmp_path / name)
    with open_mueller([tmp_path / name], group="/run/one") as ds:
        xr.testing.assert_identical(ds.compute(), cube())
    with pytest.raises(MuellerError, match=r"groups: 'run'.*--group"):
        open_mueller([tmp_path / name])
    with pytest.raises(MuellerError, match=r"no group 'run/two'. Choose 'one'"):
        open_mueller([tmp_path / name], group="run/two")


def test_what_is_no_store_is_named(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "text.nc").write_text("not NetCDF")
    (tmp_path / "out.zarr.unfinished").mkdir()
    for name, cause in {
        "absent.zarr": "does not exist",
        "folder": "neither a Zarr store nor a NetCDF file",
        "text.nc": "neither a Zarr store nor a NetCDF file",
        "out.zarr": "is unfinished",
        "out.zarr.unfinished": "is unfinished",
    }.items():
        with pytest.raises(MuellerError, match=f"{name}.*{cause}"):
            open_mueller([tmp_path / name], format="zarr")
    with pytest.raises(MuellerError, match="empty"):
        open_mueller([])


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if "netcdf" in kind])
@pytest.mark.parametrize("keep", [30, -5])
def test_a_truncated_netcdf_file_is_refused(tmp_path, kind, keep):
    path = tmp_path / "a.nc"
    WRITERS[kind](cube(), path)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(MuellerError, match=r"a\.nc.*(truncated|damaged)"):
        open_mueller([path])


def test_cdf5_is_measured_too(tmp_path):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_DATA") as file:
        file.createDimension("element", 16)
        file.createVariable("M", "f8", ("element",))[:] = np.arange(16)
    with open_mueller([path]) as ds:
        np.testing.assert_array_equal(ds.M, np.arange(16))
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(MuellerError, match="truncated"):
        open_mueller([path])


@pytest.mark.parametrize("version", [2, 3])
def test_a_truncated_chunk_names_the_variable_and_the_place(tmp_path, version):
    cube().to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding=CHUNKS)
    chunk = tmp_path / "a.zarr" / "M" / ("2.0.0.0.0" if version == 2 else "c/2/0/0/0/0")
    chunk.write_bytes(chunk.read_bytes()[:-200])
    with pytest.raises(MuellerError, match=r"'M' of .*a\.zarr' at t=2:3"):
        open_mueller([tmp_path / "a.zarr"], chunks={"t": 1}).compute()


def test_a_pickled_variable_is_never_loaded(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", zarr_format=2)
    names = {"_ARRAY_DIMENSIONS": ["note"]}
    with warnings.catch_warnings(action="ignore"):
        root.create_array("note", shape=(1,), dtype="i1", compressors=numcodecs.Pickle(), attributes=names)
    with pytest.raises(MuellerError, match="pickle"):
        open_mueller([tmp_path / "a.zarr"])


def test_chunks_are_multiples_of_the_stored_ones_with_the_matrix_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "TARGET_CHUNK_BYTES", 4000)
    cube().to_zarr(tmp_path / "a.zarr", encoding={"M": {"chunks": (1, 5, 3, 1, 1)}})
    assert open_mueller([tmp_path / "a.zarr"]).M.data.chunksize == (1, 5, 12, 4, 4)
    assert open_mueller([tmp_path / "a.zarr"], chunks={"t": -1, "x": 2}).M.data.chunksize == (3, 10, 2, 4, 4)


def test_a_contiguous_variable_is_cut_and_sixteen_share_the_room(tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "TARGET_CHUNK_BYTES", 4000)
    cube().to_netcdf(tmp_path / "a.nc")
    sixteen(cube()).to_netcdf(tmp_path / "b.nc")
    with open_mueller([tmp_path / "a.nc"]) as packed, open_mueller([tmp_path / "b.nc"]) as planes:
        assert packed.M.data.chunksize == (1, 5, 12, 4, 4)
        assert planes.m12.data.chunksize == (1, 5, 12)


@pytest.mark.parametrize("chunks", [{"z": 1}, {"y": 0}, {"y": 1.5}, {"y": True}, 5])
def test_bad_chunks_are_refused(tmp_path, chunks):
    cube().to_zarr(tmp_path / "a.zarr")
    with pytest.raises(MuellerError, match="chunk"):
        open_mueller([tmp_path / "a.zarr"], chunks=chunks)
