"""Variables whose names cannot be folders on Windows or on a Mac."""

import os
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from tests.io.stores import cube
from tests.pipeline.checks import load, refused
from tests.pipeline.nights import lapse
from tests.systems import IGNORES_CASE, IS_WINDOWS, needs_case
from xr_mueller import MuellerWarning, filter_store
from xr_mueller._fs.names import fold_name
from xr_mueller._fs.path import FsPath

# The first is the temperature, beside the time t. The second is as an ellipsometer names it.
CLASHES = [
    ({"T": 293.0}, {}, "'[tT]' and '[tT]'"),
    ({"Azimuth": 5.0}, {"add": "lu_chipman"}, "'Azimuth' and 'azimuth'"),
]


@pytest.fixture
def _disk_that_ignores_case(monkeypatch):
    if not IGNORES_CASE:
        exists = FsPath.exists

        def exists_in_any_case(path):
            name = fold_name(path.basename)
            return exists(path) or name in map(fold_name, replace(path.parent, display_name="").listdir())

        monkeypatch.setattr(FsPath, "exists", exists_in_any_case)


@pytest.mark.usefixtures("_disk_that_ignores_case")
@pytest.mark.parametrize(("variables", "options", "names"), CLASHES)
def test_names_that_would_share_a_folder_are_refused(tmp_path, out, variables, options, names):
    filter_store(cube(), out)
    source = cube().assign(variables)
    refused(tmp_path, f"{names} would share one folder.*NetCDF", source, out, overwrite=True, **options)

    filter_store(source, tmp_path / "out.nc", **options)
    xr.testing.assert_equal(load(tmp_path / "out.nc")[list(variables)], source[list(variables)])


@pytest.mark.usefixtures("_disk_that_ignores_case")
def test_an_attribute_that_becomes_an_array_is_checked_too(tmp_path, out):
    ds = lapse(2)
    for k in range(2):
        ds.isel(time=k).assign_attrs(Temperature=k).to_netcdf(tmp_path / f"t{k}.nc")
    filter_store(tmp_path / "t0.nc", out, append="time")
    refused(tmp_path, "'temperature' and 'Temperature'", tmp_path / "t1.nc", out, append="time")


@needs_case
@pytest.mark.parametrize(("variables", "options", "names"), CLASHES)
def test_a_disk_that_keeps_them_apart_gets_a_warning(out, variables, options, names):
    source = cube().assign(variables)
    with pytest.warns(MuellerWarning, match=f"Do not copy .* to Windows or a Mac: there, {names}"):
        filter_store(source, out, **options)
    xr.testing.assert_equal(load(out)[list(variables)], source[list(variables)])
    assert os.listdir(out.parent) == [out.name]


@pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")
def test_an_object_store_gets_the_warning_once(tmp_path):
    target = f"memory://{tmp_path.name}/out.zarr"
    source = cube().assign(T=("t", np.arange(3.0) + 293))
    with pytest.warns(MuellerWarning, match="would share one folder"):
        filter_store(source.isel(t=[0]), target, append="t")
    filter_store(source, target, append="t")
    xr.testing.assert_equal(load(target)["T"], source["T"])


@pytest.mark.parametrize("name", ["aux", "gain:dB", "valid?", "No."])
def test_a_name_that_windows_forbids(tmp_path, out, name):
    source = cube().assign({name: 1.5})
    if IS_WINDOWS:
        refused(tmp_path, "needs a folder of that name, and Windows", source, out)
    else:
        with pytest.warns(MuellerWarning, match="Do not copy .* to Windows: "):
            filter_store(source, out)
        assert load(out)[name] == 1.5
