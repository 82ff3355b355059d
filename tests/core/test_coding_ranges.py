"""A range of packed values never stays on unpacked ones, where netCDF4 would mask good data by it."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.io.stores import cube, sixteen

PACKINGS = {
    "scaled": {"dtype": "i2", "scale_factor": 1e-4, "add_offset": -1, "_FillValue": -1},
    "shifted": {"dtype": "f4", "add_offset": -1},
}
RANGES = [
    {"valid_range": np.array([0, 30000], "i2")},
    {"valid_min": np.int16(0), "valid_max": np.int16(30000)},
]


def packed(path, packing, attrs, layout=lambda ds: ds):
    ds = layout(cube().fillna(0))
    for variable in ds.data_vars.values():
        variable.attrs |= attrs
    ds.to_netcdf(path, encoding=dict.fromkeys(ds.data_vars, packing))
    return path


def assert_only_nan_is_masked(path):
    with netCDF4.Dataset(path) as file:
        for name in (name for name in file.variables if name.lower().startswith("m")):
            values = file[name][:]
            assert np.isnan(values.data[np.ma.getmaskarray(values)]).all(), name


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("attrs", RANGES)
@pytest.mark.parametrize("layout", [lambda ds: ds, sixteen])
@pytest.mark.parametrize("decoded", [True, False])
def test_results_of_the_accessor_and_of_the_pipeline(tmp_path, packing, attrs, layout, decoded):
    source = packed(tmp_path / "in.nc", PACKINGS[packing], attrs, layout)
    ds = xr.load_dataset(source, mask_and_scale=decoded)
    for method in ("filter", "repair", "normalize", "to_matrix", "to_elements"):
        getattr(ds.mueller, method)().to_netcdf(tmp_path / "out.nc")
        assert_only_nan_is_masked(tmp_path / "out.nc")
    for given in (ds, source):
        xr_mueller.filter_store(given, tmp_path / "filtered.nc", overwrite=True)
        assert_only_nan_is_masked(tmp_path / "filtered.nc")


def test_files_that_are_packed_differently(tmp_path):
    paths = [
        packed(tmp_path / f"{k}.nc", PACKINGS["scaled"] | {"add_offset": -1 - k / 8}, RANGES[0])
        for k in (0, 1)
    ]
    with xr_mueller.open_mueller(paths) as ds:
        ds.to_netcdf(tmp_path / "out.nc")
    assert_only_nan_is_masked(tmp_path / "out.nc")


def test_a_range_of_plain_values_stays_unless_their_units_change():
    ds = cube()
    ds.M.attrs["valid_range"] = [-5, 5]
    assert ds.mueller.repair().M.valid_range == [-5, 5]
    assert "valid_range" not in ds.mueller.normalize().M.attrs
