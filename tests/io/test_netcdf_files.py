"""NetCDF sources, targets and calibrations at paths that are not ASCII."""

import gc
import os
import pickle
import subprocess
import sys
import tempfile
import zipfile

import h5py
import numpy as np
import pytest
import xarray as xr

from tests.io.stores import cube
from tests.pipeline.checks import assert_filtered
from tests.systems import IS_WINDOWS, only_linux
from xr_mueller import MuellerError, Polarimeter, filter_store, open_mueller
from xr_mueller._fs import c_paths


@pytest.fixture(params=["José €", "偏光 λ"])
def name(request):
    """The first can be spelled in the code page 1252, and the second cannot."""
    return request.param


@pytest.fixture(params=["short names", "no short names"])
def folder(request, name, tmp_path, monkeypatch):
    """A user's home folder, which holds the temporary folder too."""
    if request.param == "no short names":
        monkeypatch.setattr(c_paths, "_shorten", lambda path: path)
        if not IS_WINDOWS:
            monkeypatch.setenv("SYSTEMROOT", str(tmp_path))
            (tmp_path / "Temp").mkdir()
            monkeypatch.setattr(c_paths, "C_PATH_ENCODING", "ascii")
    folder = tmp_path / name
    (folder / "Temp").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder / "Temp"))
    monkeypatch.chdir(tmp_path)
    return folder


def save(ds, path, **options):
    ds.to_netcdf("plain.nc", engine="netcdf4", **options)
    os.replace("plain.nc", path)
    return path


@pytest.mark.parametrize("options", [{}, {"group": "a/b"}, {"format": "NETCDF3_64BIT"}], ids=str)
def test_a_source(folder, name, options):
    path = save(cube(), folder / f"{name}.nc", **options)
    with open_mueller(path, group=options.get("group")) as ds:
        sent_to_a_worker = pickle.dumps(ds)
        xr.testing.assert_equal(ds.compute(), cube())
        with pytest.raises(MuellerError, match="would destroy"):
            filter_store(ds, path, overwrite=True)
    with pickle.loads(sent_to_a_worker) as ds:
        xr.testing.assert_equal(ds.compute(), cube())


def test_a_target(folder, name):
    target = folder / f"{name}.nc"
    for overwrite in (False, True):
        counts = filter_store(cube(), target, overwrite=overwrite)
    assert sorted(os.listdir(folder)) == sorted(["Temp", target.name])
    assert os.listdir(folder / "Temp") == []
    os.replace(target, "plain.nc")
    assert_filtered("plain.nc", counts)


@pytest.mark.slow
def test_a_source_and_a_target_on_a_cluster(folder):
    from distributed import Client

    source = save(cube(), folder / "scan.nc")
    with Client(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as client:
        counts = filter_store(source, folder / "out.nc", scheduler=client, chunks={"t": 1})
    os.replace(folder / "out.nc", "plain.nc")
    assert_filtered("plain.nc", counts)


def test_a_calibration(folder, name):
    angles = np.arange(0, 180, 30)
    g, a = xr.DataArray(angles, {"g": angles}), xr.DataArray(angles, {"a": angles})
    instrument = Polarimeter.rotating_retarders(g, a, 127, 131)
    for _ in range(2):
        instrument.save(folder / f"{name}.nc")
    frames = instrument.simulate(xr.DataArray(np.eye(4), dims=("row", "col")))
    found = Polarimeter.open(folder / f"{name}.nc").reduce(frames).mueller_matrix
    np.testing.assert_allclose(found, np.eye(4), atol=1e-9)


def test_values_in_other_files_are_read_or_refused_but_never_filled(folder):
    with h5py.File(folder / "values.h5", "w") as file:
        file["v"] = np.arange(3.0) + 1
    path = save(cube(), folder / "scan.nc")
    with h5py.File(path, "a") as file:
        layout = h5py.VirtualLayout((3,), "f8")
        layout[:] = h5py.VirtualSource("values.h5", "v", (3,))
        file.create_virtual_dataset("v", layout).dims[0].attach_scale(file["t"])
    if c_paths.find_c_path(str(path)) is None:
        with pytest.raises(MuellerError, match="plain ASCII"):
            open_mueller(path)
    else:
        with open_mueller(path) as ds:
            assert ds.v.values.tolist() == [1, 2, 3]


def test_a_temporary_copy_goes_with_its_dataset(folder):
    with open_mueller(save(cube(), folder / "scan.nc")) as ds:
        read_from = ds.M.encoding["source"]
        assert os.path.exists(read_from)
    del ds
    gc.collect()
    is_copy = c_paths.find_c_path(str(folder)) is None
    assert os.path.exists(read_from) != is_copy


@only_linux
def test_a_name_that_is_not_utf_8(tmp_path, monkeypatch):
    """As unzip leaves it from an archive that was made on Windows."""
    monkeypatch.chdir(tmp_path)
    os.mkdir(folder := os.fsdecode(b"Jos\xe9"))
    counts = filter_store(save(cube(), f"{folder}/scan.nc"), f"{folder}/out.nc")
    os.replace(f"{folder}/out.nc", "plain.nc")
    assert_filtered("plain.nc", counts)


@pytest.mark.slow
def test_a_copy_that_is_still_open_is_removed_at_exit(tmp_path):
    cube().to_netcdf(tmp_path / "scan.nc")
    (tmp_path / "Temp").mkdir()
    code = (
        "import os, tempfile, xr_mueller; tempfile.tempdir = os.path.abspath('Temp'); "
        "ds = xr_mueller.open_mueller('zip://scan.nc::scan.zip'); assert os.listdir('Temp')"
    )
    with zipfile.ZipFile(tmp_path / "scan.zip", "w") as archive:
        archive.write(tmp_path / "scan.nc", "scan.nc")
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert os.listdir(tmp_path / "Temp") == []


@pytest.mark.slow
def test_a_file_with_strings_can_be_opened_again_while_it_is_open(tmp_path):
    """As when a cell of a notebook runs again. With a handle for each Dataset, HDF5 would crash."""
    cube().assign_coords(sample="cervix").to_netcdf(tmp_path / "scan.nc")
    script = """
import sys, xr_mueller
first = xr_mueller.open_mueller(sys.argv[1])
for _ in range(5):
    xr_mueller.open_mueller(sys.argv[1]).load().close()
print(first.load().sample.item())
first.close()
import netCDF4
netCDF4.Dataset(sys.argv[1], "w").close()  # HDF5 refuses this while the file is open
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "scan.nc"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.strip()) == (0, "cervix"), done.stderr
