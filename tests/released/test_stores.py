"""Each archive here holds stores that a release wrote from the synthetic `source.nc` in it. None may change."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests import oracle
from tests.command import convert
from tests.io.stores import verdicts
from tests.pipeline.checks import load

# With the options that made them.
STORES = {
    "filtered_v3.zarr": {},
    "repaired_v2.zarr": {"repair": True, "add": "purity,lu_chipman", "zarr_format": 2},
    "repaired.nc": {"repair": "clip", "noise": 0.002, "add": "lu_chipman"},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(Path(__file__).with_name("format-1.tar.gz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.mark.parametrize("name", STORES)
def test_it_opens_whole(folder, name):
    with xr_mueller.open_mueller(folder / name) as ds:
        xr.testing.assert_identical(ds.compute(), load(folder / name))
        assert ds.attrs["xr_mueller_format"] == 1
        source = load(folder / "source.nc").mueller_matrix
        status = verdicts(source, ds.mueller_status.tolerance)
        np.testing.assert_array_equal(ds.mueller_status.where(ds.mueller_status != 4, 2), status)
        np.testing.assert_array_equal(ds.mueller_matrix.values[status == 1], source.values[status == 1])
        assert ds.mueller.summary(tol=ds.mueller_status.tolerance).nonphysical == 0


@pytest.mark.parametrize("name", STORES)
def test_the_same_options_still_give_the_same_store(folder, tmp_path, name):
    counts = xr_mueller.filter_store(folder / "source.nc", tmp_path / name, **STORES[name])
    if "noise" not in STORES[name]:
        assert [counts[key] for key in ("total", "physical", "nonphysical", "no_data")] == [1344, 1334, 7, 3]
    old, new = load(folder / name), load(tmp_path / name)
    xr.testing.assert_allclose(new, old, rtol=1e-4, atol=1e-4)  # processors round differently
    for key, variable in old.variables.items():
        assert new[key].dtype == variable.dtype
        new[key].attrs.pop("period", None)  # these releases did not write it
        np.testing.assert_equal(new[key].attrs, variable.attrs)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("target", ["again.zarr", "again.nc"])
@pytest.mark.parametrize("name", STORES)
def test_it_is_a_source_like_any_other(folder, tmp_path, name, target):
    old = load(folder / name)
    convert(folder / name, tmp_path / target)
    xr.testing.assert_equal(load(tmp_path / target), old)
    xr_mueller.filter_store(
        folder / name, tmp_path / target, tol=old.mueller_status.tolerance, overwrite=True
    )
    xr.testing.assert_equal(
        load(tmp_path / target).drop_vars("mueller_status"), old.drop_vars("mueller_status")
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in STORES if name.endswith(".zarr")])
def test_it_can_be_appended_to(folder, tmp_path, name):
    source, target = load(folder / "source.nc"), shutil.copytree(folder / name, tmp_path / name)
    more = source.isel(wavelength=[1, 0, 1]).assign_coords(
        wavelength=("wavelength", [750.0, 760, 770], source.wavelength.attrs)
    )
    whole, options = xr.concat([source, more], "wavelength"), STORES[name].copy()
    xr_mueller.filter_store(whole, tmp_path / "whole.zarr", **options)
    options.pop("zarr_format", None)
    for stop in (3, 5):
        xr_mueller.filter_store(whole.isel(wavelength=slice(stop)), target, append="wavelength", **options)
    grown = load(target)
    xr.testing.assert_equal(grown.isel(wavelength=[0, 1]), load(folder / name))
    new = {"wavelength": slice(2, None)}
    xr.testing.assert_equal(grown.isel(new), load(tmp_path / "whole.zarr").isel(new))


def test_its_azimuth_is_known_as_cyclic(folder):
    stores = [ds for ds in (load(folder / name) for name in STORES) if "azimuth" in ds]
    assert stores
    for ds in stores:
        assert "period" not in ds.azimuth.attrs
        found = ds[["azimuth"]].mueller.statistics(dim=ds.azimuth.dims).azimuth
        np.testing.assert_allclose(found, oracle.statistics(ds.azimuth, 180), rtol=1e-6)
