"""Names, attributes and coordinates; results can be written as they are."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests.core.cubes import FUNCTIONS, SAME_LAYOUT, M, square, variables

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def ds():
    array = square().assign_attrs(
        units="W", long_name="mine", comment="only for the input", grid_mapping="crs"
    )
    ds = array.to_dataset().assign(crs=((), 0, {"crs_wkt": "WKT"})).assign_attrs(title="scan")
    return ds.assign_coords(
        lat=(("y", "x"), M[..., 1, 1], {"units": "degrees_north"}), time=np.datetime64("2020-01-01", "ns")
    )


@pytest.mark.parametrize("keep_attrs", [True, False])
@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"summary"}))
def test_coordinates_are_kept_and_attributes_are_our_own(ds, name, keep_attrs):
    with xr.set_options(keep_attrs=keep_attrs):
        result = getattr(ds.mueller, name)()
    for coord in ("y", "lat", "time", *(["crs"] if isinstance(result, xr.Dataset) else [])):
        xr.testing.assert_identical(result[coord].variable, ds[coord].variable)
    if name in SAME_LAYOUT:
        assert result.M.attrs == ds.M.attrs | ({"units": "1"} if name == "normalize" else {})
        return
    for variable in variables(result):
        assert variable.name not in (None, "M")
        assert variable.attrs["long_name"] != "mine"
        assert (variable.attrs["units"] == "W") == (
            name in ("eigenvalues", "coherency", "to_matrix", "to_elements", "to_coherency", "to_covariance")
        )
        assert variable.attrs["grid_mapping"] == "crs"
        assert "comment" not in variable.attrs


def test_results_share_no_attributes(ds):
    first = ds.mueller.cloude()
    first.y.attrs["units"] = first.component.attrs["units"] = first.attrs["title"] = "changed"
    second = ds.mueller.cloude()
    assert (second.y.units, second.component.units, second.title) == ("mm", "1", "scan")


def test_rioxarray_finds_the_crs(ds):
    pytest.importorskip("rioxarray")
    placed = ds.drop_vars("crs").drop_attrs().rio.write_crs(32633)
    for result in (
        placed.mueller.status(),
        placed.M.mueller.margin(),
        placed.mueller.purity().p1,
        placed.mueller.filter().M,
    ):
        assert result.rio.crs.to_epsg() == 32633
        assert result.encoding["grid_mapping"] == "spatial_ref"


def test_summary(ds):
    flags = xm.status(M)
    result = ds.mueller.summary(by="y")
    np.testing.assert_array_equal(
        result[["physical", "nonphysical", "no_data"]].to_dataarray(),
        [(flags == k).sum(1) for k in (1, 2, 3)],
    )
    np.testing.assert_array_equal(result.nonphysical_fraction, (flags == 2).sum(1) / (flags < 3).sum(1))
    assert (result.total == 23).all()
    assert set(result.coords) == {"y", "time"}
    assert ds.mueller.summary(by=["x", "y"]).total.dims == ("x", "y")
    np.testing.assert_array_equal(xm.summary(M, by=-1)["physical"], (flags == 1).sum(0))


@pytest.mark.filterwarnings("error")
def test_summary_of_nothing_but_no_data():
    result = (square() * np.nan).mueller.summary()
    assert result.no_data == result.total == 115
    assert np.isnan(result.nonphysical_fraction)


WRITERS = {
    "v2.zarr": lambda ds, path: ds.to_zarr(path, zarr_format=2),
    "v3.zarr": lambda ds, path: ds.to_zarr(path, zarr_format=3),
    "file.nc": lambda ds, path: ds.to_netcdf(path),
}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("target", WRITERS)
@pytest.mark.parametrize("source", WRITERS)
def test_results_can_be_written_as_they_are(ds, tmp_path, source, target):
    ds.M.encoding = {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32768}
    WRITERS[source](ds.chunk(y=2, row=1), tmp_path / source)
    with xr.open_dataset(tmp_path / source, chunks={}) as stored:
        stored = stored.chunk(y=3)
        encoding = dict(stored.lat.encoding)
        result = stored.mueller.repair().assign(status=stored.mueller.status(), p1=stored.mueller.purity().p1)
        result["mask"] = stored.mueller.physical_mask()
        WRITERS[target](result, tmp_path / f"out.{target}")
        assert stored.lat.encoding == encoding
        back = xr.load_dataset(tmp_path / f"out.{target}")
        xr.testing.assert_equal(back, result)
    assert (back.status.dtype, back.mask.dtype) == (np.uint8, bool)
    assert back.mueller.summary().nonphysical == 0


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize(
    "name", sorted(set(FUNCTIONS) - {"coherency", "to_jones", "to_coherency", "to_covariance"})
)
def test_attributes_suit_netcdf(ds, tmp_path, name):
    result = getattr(ds.mueller, name)()
    result.to_netcdf(tmp_path / "out.nc")
    back = xr.load_dataset(tmp_path / "out.nc")
    for variable in variables(result):
        xr.testing.assert_identical(back[variable.name].variable, variable.variable)


@pytest.mark.parametrize("name", ["physical_mask", "purity", "filter"])
def test_large_coordinates_are_not_copied(ds, name):
    assert np.shares_memory(getattr(ds.mueller, name)().lat.values, ds.lat.values)
