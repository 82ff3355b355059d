"""What the target holds."""

import json

import netCDF4
import numcodecs
import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
import zarr

import xr_mueller
from tests.io.stores import cube, verdicts
from tests.pipeline.checks import FRAMES, assert_filtered, load
from xr_mueller import __version__, filter_store
from xr_mueller._pipeline.writers import COMPRESSIONS

TARGETS = [("out.zarr", 3), ("out.zarr", 2), ("out.nc", 3)]
PURITY = {"p1", "p2", "p3", "depolarization_index", "entropy"}
LU_CHIPMAN = {
    *("diattenuation", "linear_diattenuation", "circular_diattenuation", "diattenuation_azimuth"),
    *("polarizance", "depolarization", "retardance", "linear_retardance", "azimuth", "optical_rotation"),
}


@pytest.mark.parametrize(("name", "zarr_format"), TARGETS)
def test_format_version_1(tmp_path, name, zarr_format):
    """Stores like this one are in users' archives. Nothing here may change."""
    source, path = cube().assign_attrs(history="acquired"), tmp_path / name
    options = {"method": "pauli", "tol": 0.001, "repair": "clip", "add": ["lu_chipman", "purity"]}
    filter_store(source, path, zarr_format=zarr_format, **options)
    ds = load(path)
    types = dict.fromkeys({"M", *PURITY, *LU_CHIPMAN}, "float32") | {"mueller_status": "uint8"}
    assert {name: str(array.dtype) for name, array in ds.items()} == types
    assert {array.dims for array in ds.drop_vars("M").values()} == {("t", "y", "x")}
    earlier, line = ds.attrs.pop("history").split("\n")
    time, entry = line.split(": ")
    assert earlier == "acquired"
    assert pd.Timestamp(time).utcoffset() == pd.Timedelta(0)
    assert (
        entry
        == f"xr-mueller {__version__} filter method=pauli tolerance=0.001 repair=clip add=purity,lu_chipman"
    )
    assert ds.attrs == {"title": "a cube", "xr_mueller_format": 1}
    assert ds.M.attrs == source.M.attrs
    attrs = ds.mueller_status.attrs
    assert list(attrs["flag_values"]) == [1, 2, 3, 4]
    assert attrs["flag_meanings"] == "physical nonphysical no_data repaired"
    assert (attrs["method"], attrs["tolerance"], attrs["repair"]) == ("pauli", 0.001, "clip")
    assert "_FillValue" not in ds.mueller_status.encoding
    np.testing.assert_array_equal(ds.mueller_status, np.array([0, 1, 4, 3])[verdicts(source.M, 0.001)])
    if name.endswith(".zarr"):
        root = zarr.open_consolidated(path, mode="r")
        assert root.metadata.zarr_format == zarr_format
        assert not root["mueller_status"].fill_value
        assert np.isnan(root["M"].fill_value)
    else:
        with netCDF4.Dataset(path) as file:
            assert file.data_model == "NETCDF4"


def test_the_counts_are_those_of_summary(scan, out):
    counts = filter_store(scan, out)
    assert counts.repaired == 0
    xr.testing.assert_identical(counts.drop_vars("repaired"), xr_mueller.summary(cube()))
    assert load(out).mueller_status.attrs["flag_meanings"] == "physical nonphysical no_data"


def furnished():
    """A cube with one of everything beside the matrices."""
    ds = cube().rio.write_crs("EPSG:32633")
    ds["temperature"] = ("t", [20.5, np.nan, 21.25], {"units": "degC"})
    ds["temperature"].encoding = {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -1}
    ds["labels"] = (("y", "x"), np.arange(120, dtype="uint8").reshape(10, 12), {"flag_values": [0, 1]})
    ds["good"] = ds.labels > 5
    ds["field"] = ds.labels * np.complex64(1 + 2j)
    ds["operator"] = ("t", ["Zoë", "", "光"])
    ds["dark"] = ("pixel", np.arange(5.0))
    ds["exposure"] = ((), 0.5, {"units": "ms"})
    ds.coords["time"] = ("t", pd.date_range("2024-01-01", periods=3, freq="1500ms").as_unit("ns"))
    ds.coords["latitude"] = ds.y * ds.x
    return ds.assign_coords(row=list("IQUV"), wavelength=550.0)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("name", "zarr_format"), TARGETS)
@pytest.mark.parametrize("origin", ["memory", "dask", "scan.zarr", "scan.nc"])
def test_all_else_comes_through_unchanged(tmp_path, origin, name, zarr_format):
    source = furnished().chunk(y=4) if origin == "dask" else furnished()
    if origin == "scan.zarr":  # with the codec of version 2 also on the coordinates
        blosc = {key: {"compressors": [numcodecs.Blosc()]} for key in ("M", "x", "latitude")}
        source.drop_encoding().to_zarr(source := tmp_path / origin, zarr_format=2, encoding=blosc)
    elif origin == "scan.nc":
        source.to_netcdf(source := tmp_path / origin, auto_complex=True)
    filter_store(source, tmp_path / name, zarr_format=zarr_format, chunks={"x": 5})
    options = {"auto_complex": True} if name.endswith(".nc") else {}
    result = load(tmp_path / name, decode_coords="all", **options)
    expected = furnished()
    for key, variable in expected.variables.items():
        if key != "M":
            xr.testing.assert_identical(result.variables[key].to_base_variable(), variable.to_base_variable())
            assert variable.dtype.kind == "U" or result[key].dtype == variable.dtype
    assert set(result.coords) == set(expected.coords)
    if origin != "scan.zarr":
        assert (
            result.M.encoding["grid_mapping"]
            == result.mueller_status.encoding["grid_mapping"]
            == "spatial_ref"
        )
    assert result.mueller_status.rio.crs == "EPSG:32633"
    assert result.mueller_status.attrs.get("long_name") != "measured"


@pytest.mark.parametrize(("name", "zarr_format"), TARGETS)
def test_attributes_that_a_format_lacks_become_text(tmp_path, name, zarr_format):
    odd = {"calibrated": True, "note": None, "setup": {"gain": np.int8(2)}, "n": 1 + 2j, "raw": b"abc"}
    ds = cube().assign_attrs(odd)
    ds.M.attrs = ds.x.attrs = odd
    filter_store(ds, tmp_path / name, zarr_format=zarr_format)
    result = load(tmp_path / name)
    for attrs in (result.attrs, result.M.attrs, result.x.attrs):
        held = [attrs[key] for key in ("calibrated", "note", "setup")]
        assert ([*map(json.loads, held)] if name.endswith(".nc") else held) == [True, None, {"gain": 2}]
        assert (attrs["n"], attrs["raw"]) == ("(1+2j)", "abc")


def test_stacked_pixels_and_categories_are_written(out):
    ds = cube().stack(pixel=["y", "x"]).assign(kind=("t", pd.Categorical(["a", "b", "a"])))
    assert_filtered(out, filter_store(ds, out), ds)
    np.testing.assert_array_equal(load(out).y, ds.y)
    assert list(load(out).kind) == ["a", "b", "a"]


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_packing_is_not_inherited_so_a_repair_stays_physical(tmp_path, name):
    ds = cube()
    ds.M.attrs["valid_range"] = np.array([-20000, 20000], "int16")
    packing = {"dtype": "int16", "scale_factor": np.float32(1e-3), "_FillValue": -32768}
    ds.to_netcdf(tmp_path / "packed.nc", encoding={"M": packing})
    counts = filter_store(tmp_path / "packed.nc", tmp_path / name, repair=True)
    stored, result = load(tmp_path / "packed.nc").M.values, load(tmp_path / name)
    before = verdicts(stored)
    np.testing.assert_array_equal(verdicts(result.M), np.where(before == 2, 1, before))
    np.testing.assert_array_equal(result.M.values[before == 1], stored[before == 1], strict=True)
    assert counts.repaired == counts.nonphysical == (before == 2).sum() > 0
    assert "valid_range" not in result.M.attrs


def test_what_has_no_repair_stays_nonphysical(out):
    m = np.array([np.eye(4), np.diag([1, 1, 1, -1]), -np.eye(4), np.zeros((4, 4))], "float32")
    counts = filter_store(xr.DataArray(m, dims=("k", "row", "col")), out, repair="nearest")
    assert list(load(out).mueller_status) == [1, 4, 2, 3]
    assert list(load(out).mueller_matrix.isnull().all(["row", "col"])) == [False, False, True, True]
    assert [int(counts[key]) for key in ("physical", "nonphysical", "no_data", "repaired")] == [1, 2, 1, 1]


def test_additions_describe_the_matrices_as_written(scan, out):
    filter_store(scan, out, repair="nearest", add="purity,lu_chipman", chunks=FRAMES)
    result = load(out)
    for expected in (xr_mueller.purity(result.M), xr_mueller.lu_chipman(result.M)):
        for key in expected:
            del expected[key].attrs["xr_mueller_call"]  # a target records its options at its root
            xr.testing.assert_identical(result[key], expected[key])
    np.testing.assert_array_equal(result.entropy.isnull(), result.mueller_status == 3)


def test_an_addition_never_replaces_a_variable_of_the_source(out, tmp_path):
    filter_store(cube().assign(entropy=("t", [1, 2, 3])), out, add=["purity"])
    filter_store(out, tmp_path / "again.zarr", add=["purity"])
    for result in (load(out), load(tmp_path / "again.zarr")):
        assert list(result.entropy) == [1, 2, 3]
        assert set(result) == {"M", "mueller_status", "mueller_entropy", *PURITY}
    assert result.history.count("xr-mueller") == 2


def test_mask_only(out):
    filter_store(cube().assign(gain=2).assign_coords(row=range(4)), out, mask_only=True)
    assert set(load(out).variables) == {"t", "y", "x", "gain", "mueller_status"}
    np.testing.assert_array_equal(load(out).mueller_status, verdicts(cube().M))


def test_noise_sets_the_tolerance(scan, out):
    tol = float(xr_mueller.noise_tolerance(0.09))
    assert_filtered(out, filter_store(scan, out, noise=0.09), tol=tol)
    assert load(out).mueller_status.tolerance == tol
    assert (verdicts(cube().M, tol) != verdicts(cube().M)).any()


def test_a_tolerance_for_each_frame_is_used_and_stored(scan, out):
    tol = xr.DataArray([0, 0.5, 0.2], coords={"t": [0, 1, 2]})
    counts = filter_store(scan, out, tol=tol, chunks={"t": 2, "y": 5})
    assert_filtered(out, counts, tol=tol.values[:, None, None])
    xr.testing.assert_equal(load(out)[load(out).mueller_status.tolerance], tol)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_every_compression_keeps_the_values(tmp_path, zarr_format):
    sizes = {}
    for compression in COMPRESSIONS:
        path = tmp_path / compression
        filter_store(cube(), path, compression=compression, zarr_format=zarr_format)
        assert_filtered(path)
        sizes[compression] = sum(file.stat().st_size for file in (path / "M").rglob("0*") if file.is_file())
    assert sizes.pop("none") == cube().M.nbytes > max(sizes.values())
    assert len(set(sizes.values())) == 3


def test_netcdf_is_compressed_on_request(scan, tmp_path):
    filter_store(scan, tmp_path / "out.nc", compression="zlib")
    assert load(tmp_path / "out.nc").M.encoding["zlib"]
    assert_filtered(tmp_path / "out.nc")
