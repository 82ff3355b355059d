"""An error names its true cause."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from werkzeug.utils import redirect
from werkzeug.wrappers import Response

from tests.fs import servers
from tests.io.files import found, physical, planes_of, write_gdal, write_images
from xr_mueller import MuellerError, filter_store

M = physical(6, 5)
DS = xr.Dataset({"M": (("y", "x", "row", "col"), M)}, {"y": np.arange(6.0)})
TARGETS = pytest.mark.parametrize("target", ["out.zarr", "out.nc"])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def failure(function, *args, **options):
    with pytest.raises(MuellerError) as caught:
        function(*args, **options)
    message = str(caught.value)
    assert not any(word in message for word in ("does not exist", "damaged", "free space")), message
    return message


@pytest.mark.slow
@pytest.mark.parametrize("status", [401, 403])
@pytest.mark.parametrize("name", ["a.zarr", "a.npy", "*.npy", "folder/"])
def test_a_refused_login(tmp_path, status, name):
    with servers.web(tmp_path) as web:
        web.interfere = lambda *_: status
        assert "refused the login" in failure(found, f"{web.url}/{name}")


@pytest.mark.slow
def test_a_page_to_log_in_is_no_data(tmp_path):
    page = Response('<a href="help">?</a>', mimetype="text/html")
    with servers.web(tmp_path) as web:
        web.interfere = lambda _, path: page if path == "/login" else redirect("/login")
        assert "a login is wanted" in failure(found, f"{web.url}/a.txt")


def test_a_zip_of_other_files_tells_the_way_in(tmp_path):
    shutil.make_archive("a", "zip", write_images(tmp_path / "scan", M))
    assert "'zip://NAME::a.zip'" in failure(found, "a.zip")
    assert found("zip://::a.zip").shape == M.shape


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"compress": "lzw"}, {"compress": "zstd", "predictor": 3}])
def test_the_compressions_of_gdal(tmp_path, options):
    assert_array_equal(found(write_gdal(tmp_path / "a.tif", planes_of(M), **options)), M)
    message = check("a.tif", "sys.modules['imagecodecs'] = None").stderr
    assert "pip install imagecodecs" in message
    assert "damaged" not in message


@pytest.mark.slow
def test_a_login_that_s3_refuses():
    with servers.s3() as s3:
        s3.interfere = lambda *_: 403
        assert "refused the login" in failure(found, "s3://lab/a.zarr", storage_options=s3.options)
        assert "refused the login" in failure(filter_store, DS, "s3://lab/a.zarr", target_options=s3.options)


@pytest.mark.parametrize("version", [2, 3])
def test_a_codec_that_zarr_lacks(version):
    DS.to_zarr("a.zarr", zarr_format=version, consolidated=False)
    file = Path("a.zarr/M", ".zarray" if version == 2 else "zarr.json")
    metadata = json.loads(file.read_text())
    if version == 2:
        metadata["compressor"] = {"id": "labs_own_codec"}
    else:
        metadata["codecs"][-1] = {"name": "labs_own_codec", "configuration": {}}
    file.write_text(json.dumps(metadata))
    message = failure(found, "a.zarr")
    assert "labs_own_codec" in message
    assert "codec that it needs is missing" in message


def check(path, before=""):
    code = f"import sys; {before}\nfrom xr_mueller._cli import main; sys.exit(main(['check', '{path}']))"
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


@pytest.mark.slow
def test_the_filter_of_an_hdf5_plugin():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("M", data=physical(50, 60), **hdf5plugin.Bitshuffle())
    assert "3,000" in check("a.h5").stdout
    message = check("a.h5", "sys.modules['hdf5plugin'] = None").stderr
    assert "pip install hdf5plugin" in message
    assert "damaged" not in message


def test_a_filter_that_nobody_has():
    with h5py.File("a.h5", "w") as file:
        array = file.create_dataset(
            "M", M.shape, "f8", chunks=M.shape, compression=399, allow_unknown_filter=True
        )
        array.id.write_direct_chunk((0, 0, 0, 0), M.tobytes())
    assert "codec that it needs is missing" in failure(found, "a.h5")
    assert "codec that it needs is missing" in failure(found, "a.h5", format="netcdf", dims=(2, 3))


@TARGETS
def test_bins_are_written_as_middles_and_bounds(target):
    filter_store(DS.groupby_bins("y", [-1, 2.5, 6]).mean(), target)
    with xr.open_dataset(target) as ds:
        assert_array_equal(ds.y_bins, [0.75, 4.25])
        assert_array_equal(ds[ds.y_bins.bounds], [[-1, 2.5], [2.5, 6]])


@TARGETS
@pytest.mark.parametrize(
    "values",
    [
        [{}] * 6,
        [[1] * k for k in range(6)],
        pd.period_range("2024", periods=6),
        [1, *"abcde"],
        np.zeros(6, "f4,O"),
    ],
    ids=["dicts", "lists", "periods", "mixed", "records"],
)
def test_a_variable_that_no_store_can_hold_is_named(target, values):
    odd = values if isinstance(values, np.ndarray) else pd.Series(values).to_numpy(object)
    assert "'odd'" in failure(filter_store, DS.assign(odd=("y", odd)), target)
    assert not list(Path().iterdir())


@TARGETS
def test_a_ragged_variable_is_named(target):
    DS.to_netcdf("in.nc")
    with netCDF4.Dataset("in.nc", "a") as file:
        peaks = file.createVariable("peaks", file.createVLType("f4", "ragged"), "x")
        for k in range(5):
            peaks[k] = np.ones(k + 1, "f4")
    assert_array_equal(found("in.nc"), M)
    assert "'peaks': it holds rows of different lengths" in failure(filter_store, "in.nc", target)


def test_names_that_netcdf_forbids():
    attrs = {
        "gain [e-/ADU]": 1,
        "gain [e-_ADU]": 2,
        "%RH ": 3,
        "CLASS": 4,
        "_NCProperties": 5,
        "": 6,
        "a" * 300: 7,
    }
    filter_store(DS.assign_attrs(attrs).assign(note=((), 0, attrs)), "out.nc")
    with xr.open_dataset("out.nc") as ds:
        assert sorted(ds.note.attrs.values()) == list(attrs.values())
        assert ds.attrs["gain [e-_ADU]"] == 2
    assert "the name '%RH'" in failure(filter_store, DS.assign({"%RH": 40}), "other.nc")
