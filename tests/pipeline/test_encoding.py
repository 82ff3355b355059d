"""Variables that only pass through arrive as they were stored. The libraries of the formats are the judges."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from tests.command import convert
from tests.io.stores import cube
from tests.pipeline.checks import assert_filtered, load, refused
from xr_mueller import MuellerError, filter_store, open_mueller

TARGETS = pytest.mark.parametrize(("name", "zarr_format"), [("out.zarr", 3), ("out.zarr", 2), ("out.nc", 3)])
BIG = 1_700_000_000_000_000_001
NANS = np.array([0x7FF8000000000123, 0xFFF8000000000001, 0x7FF8000000000000], "u8").view("f8")
# By name: the dimensions, the stored values and the attributes.
AWKWARD = {
    "stamp": (("t",), np.array([BIG, BIG + 2, -1]), {"_FillValue": -1}),
    "counter": (("t",), np.array([2**64 - 2, 1, 2**64 - 1], "u8"), {"_FillValue": 2**64 - 1}),
    "marked": (("t",), np.array([-9, -8, 7], "i2"), {"_FillValue": -9, "missing_value": -8}),
    "when": (
        ("t",),
        np.array([45000.1234567890123, 1e-12, 3]),
        {"units": "days since 1900-01-01 00:00:00.0"},
    ),
    "model": (("t",), np.array([0.1, 1e-9, 400], "f4"), {"units": "days since 1-1-1", "calendar": "360_day"}),
    "lapse": (("t",), np.array([1e-10, 2.5, 3]), {"units": "seconds"}),
    "packed": (
        ("t",),
        np.array([2**31 - 2, 3, -5], "i4"),
        {"scale_factor": np.float32(0.125), "add_offset": np.float32(1e6), "valid_range": [-5, 2**31 - 1]},
    ),
    "unsigned": (("t",), np.array([-1, -128, 5], "i1"), {"_Unsigned": "true"}),
    "nans": (("t",), NANS, {}),
    "nans_and_fill": (("t",), np.array([np.nan, -999, -0.0]), {"_FillValue": -999.0}),
    "rough": (("t",), np.array([0.123456, 1.7654321, 2.5]), {"least_significant_digit": 1}),
    "gain": (("t", "ri"), np.arange(6.0).reshape(3, 2), {}),
    "pair": (("t", "complex"), np.arange(6, dtype="f4").reshape(3, 2), {}),
    "letters": (("t", "length"), np.array([b"ab\0c", b"\xff", b""], "S4").view("S1").reshape(3, 4), {}),
    "one": ((), np.array(BIG), {"_FillValue": -1}),
    "ri": (("ri",), np.array([1.33, 1.52]), {}),
    "tick": (("tick",), np.array([BIG, BIG + 1]), {"_FillValue": -1, "units": "ns"}),
    "clock": (("clock",), np.arange(20) / 7, {"units": "hours since 2024-01-01", "bounds": "clock_bounds"}),
    "clock_bounds": (("clock", "ends"), np.arange(40).reshape(20, 2) / 7, {}),
}


def add(group, name, dims, values, attrs):
    for dim, size in zip(dims, np.shape(values), strict=True):
        if dim not in group.dimensions:
            group.createDimension(dim, size)
    attrs = dict(attrs)
    variable = group.createVariable(name, values.dtype, dims, fill_value=attrs.pop("_FillValue", None))
    variable.set_auto_maskandscale(False)
    variable[...] = values
    variable.setncatts(attrs)


def written(path, variables, ds=None, **options):
    (cube() if ds is None else ds).to_netcdf(path, **options)
    with netCDF4.Dataset(path, "a") as file:
        for name, variable in variables.items():
            add(file, name, *variable)
    return path


def stored(path, name):
    if path.suffix == ".nc":
        with netCDF4.Dataset(path) as file:
            file.set_auto_maskandscale(False)
            return file[name].dimensions, np.asarray(file[name][...]), file[name].__dict__
    array = zarr.open_array(path / name, mode="r")
    attrs = dict(array.attrs)
    if array.metadata.zarr_format == 2:
        dims = attrs.pop("_ARRAY_DIMENSIONS")
        attrs |= {} if array.fill_value is None else {"_FillValue": array.fill_value}
    else:
        dims = array.metadata.dimension_names or ()
        if isinstance(attrs.get("_FillValue"), str):  # xarray spells a float in base 64
            attrs["_FillValue"] = xr.open_zarr(path, decode_cf=False)[name].attrs["_FillValue"]
    return tuple(dims), np.asarray(array[...]), attrs


def assert_stored(path, name, dims, values, attrs):
    found_dims, found, found_attrs = stored(path, name)
    assert (found_dims, found.dtype, found.tobytes()) == (dims, values.dtype, values.tobytes()), name
    assert {k: np.array(v).tolist() for k, v in found_attrs.items()} == {
        k: np.array(v).tolist() for k, v in attrs.items()
    }, name


@pytest.mark.quick_cases(1)
@TARGETS
@pytest.mark.parametrize("origin", ["in.nc", 2, 3])
@pytest.mark.filterwarnings("ignore:variable 'marked'", "ignore:Can't decode floating point")
def test_every_bit_and_every_attribute_arrives(tmp_path, origin, name, zarr_format):
    source = written(tmp_path / "in.nc", AWKWARD)
    if origin != "in.nc":
        convert(source, source := tmp_path / "in.zarr", zarr_format=origin)
    filter_store(source, tmp_path / name, zarr_format=zarr_format, chunks={"t": 2})
    for key, variable in AWKWARD.items():
        assert_stored(tmp_path / name, key, *variable)
    assert_filtered(tmp_path / name)


@TARGETS
def test_convert_keeps_a_packed_matrix_packed_and_its_range(tmp_path, name, zarr_format):
    numbers = np.arange(-16, 16, dtype="i2").reshape(2, 4, 4)
    matrix = ("x", "row", "col"), numbers, {"scale_factor": 0.5, "_FillValue": -16, "valid_range": [-15, 15]}
    convert(
        written(tmp_path / "in.nc", {"M": matrix}, xr.Dataset()), tmp_path / name, zarr_format=zarr_format
    )
    assert_stored(tmp_path / name, "M", *matrix)


@TARGETS
def test_complex_numbers_text_and_enums_beside_a_dimension_ri(tmp_path, name, zarr_format):
    ds = cube().assign(field=("t", [1 + 2j, 3j, np.nan]), phase=1j)
    ds.to_netcdf(tmp_path / "in.nc", auto_complex=True)
    with netCDF4.Dataset(tmp_path / "in.nc", "a") as file:
        add(file, "gain", ("t", "ri"), np.ones((3, 2)), {})
        kind = file.createEnumType("u1", "tissue_t", {"fat": 1, "grey matter": 2})
        file.createVariable("tissue", kind, "t")[:] = [1, 2, 1]
        file.createVariable("who", str, "t", fill_value="nobody")[:] = np.array(["Zoë", "nobody", ""], object)
        add(
            file,
            "code",
            ("t", "n"),
            np.array([b"ab", b"--", b"c"]).view("S1").reshape(3, 2),
            {"_FillValue": b"-"},
        )
    filter_store(tmp_path / "in.nc", tmp_path / name, zarr_format=zarr_format)
    assert stored(tmp_path / name, "gain")[1].tolist() == [[1, 1]] * 3
    assert stored(tmp_path / name, "who")[1].tolist() == ["Zoë", "nobody", ""]
    assert stored(tmp_path / name, "code")[1].tobytes() == b"ab--c\0"
    assert stored(tmp_path / name, "tissue")[1].tolist() == [1, 2, 1]
    result = load(
        tmp_path / name, **({"auto_complex": True} if name == "out.nc" else {}), drop_variables="gain"
    )
    xr.testing.assert_equal(result[["field", "phase"]], ds[["field", "phase"]])
    if name == "out.nc":
        with netCDF4.Dataset(tmp_path / name) as file:
            assert file["tissue"].datatype.enum_dict == {"fat": 1, "grey matter": 2}
    else:
        assert result.tissue.attrs == {"flag_values": [1, 2], "flag_meanings": "fat grey_matter"}
        assert result.who.isnull().values.tolist() == [False, True, False]


@TARGETS
@pytest.mark.parametrize("origin", [2, 3])
def test_types_that_only_zarr_has(tmp_path, origin, name, zarr_format):
    values = {
        "flag": np.array([True, False, True]),
        "half": np.array([0.1, 65504, np.inf], "f2"),
        "moment": np.array([BIG, BIG + 1, BIG + 2], "M8[ns]"),
        "swapped": np.array([1, 2, BIG], ">i8"),
        "word": np.array(["a", "光", "b"]),
        "wave": np.array([1j, 2, 3], "c8"),
    }
    cube().to_zarr(tmp_path / "in.zarr", zarr_format=origin, consolidated=False)
    root = zarr.open_group(tmp_path / "in.zarr")
    named = {"attributes": {"_ARRAY_DIMENSIONS": ["t"]}} if origin == 2 else {"dimension_names": ["t"]}
    for key, data in values.items():
        fill = {"fill_value": -1 if origin == 3 else None} if key == "swapped" else {}
        root.create_array(key, data=data, **fill, config={"write_empty_chunks": True}, **named)
    filter_store(tmp_path / "in.zarr", tmp_path / name, zarr_format=zarr_format)
    result = load(tmp_path / name, **({"auto_complex": True} if name == "out.nc" else {}))
    for key, data in values.items():
        assert result[key].values.tolist() == data.tolist(), key
    if name == "out.zarr":
        assert stored(tmp_path / name, "moment")[1].dtype == "M8[ns]"
        assert (zarr.open_array(tmp_path / name / "swapped").fill_value == -1) == (origin == zarr_format == 3)


def test_values_that_the_library_has_rounded_are_not_rounded_again(tmp_path):
    cube().to_netcdf(tmp_path / "in.nc")
    with netCDF4.Dataset(tmp_path / "in.nc", "a") as file:
        file.createVariable("dark", "f8", ("y", "x"), significant_digits=3)[:] = (
            np.arange(120).reshape(10, 12) / 7
        )
    filter_store(tmp_path / "in.nc", tmp_path / "out.nc", chunks={"x": 5})
    assert_stored(tmp_path / "out.nc", "dark", *stored(tmp_path / "in.nc", "dark"))


def hours(folder, **changes):
    for k in range(2):
        variables = {
            "time": ((), np.array(k + 1 / 3), {"units": "days since 1900-01-01"}),
            "stamp": ((), np.array(BIG + k), {"_FillValue": -1} | (changes if k else {})),
            "same": (("t",), np.array([BIG, 1, 2]), {"_FillValue": -1}),
            "label": (("n",), np.array([b"a", b"01"[k : k + 1]]), {}),
        }
        with netCDF4.Dataset(written(folder / f"{1 - k}.nc", variables), "a") as file:
            file["M"].coordinates = "time"
    return f"{folder}/?.nc"


@pytest.mark.quick_cases(1)
@TARGETS
def test_joined_files_keep_their_bits_too(tmp_path, name, zarr_format):
    filter_store(hours(tmp_path), out := tmp_path / name, zarr_format=zarr_format)
    assert_stored(out, "time", ("time",), np.array([1 / 3, 1 + 1 / 3]), {"units": "days since 1900-01-01"})
    assert_stored(out, "stamp", ("time",), np.array([BIG, BIG + 1]), {"_FillValue": -1})
    assert_stored(out, "same", ("t",), np.array([BIG, 1, 2]), {"_FillValue": -1})
    assert load(out).label.values.tolist() == [b"a0", b"a1"]


def test_integers_that_cannot_be_joined_unrounded_are_refused(tmp_path, out):
    with pytest.raises(MuellerError, match="'stamp' without rounding"):
        filter_store(hours(tmp_path, _FillValue=-2), out)
    assert not out.exists()


def unlimited(path):
    with netCDF4.Dataset(path) as file:
        return {name: len(dim) for name, dim in file.dimensions.items() if dim.isunlimited()}


@pytest.mark.parametrize("function", [filter_store, convert])
def test_an_unlimited_dimension_stays_unlimited(tmp_path, function):
    for k, format in enumerate(["NETCDF4", "NETCDF3_64BIT"]):
        ds = cube().assign_coords(t=np.arange(3, dtype="i4") + 3 * k)
        ds.to_netcdf(tmp_path / f"{k}.nc", unlimited_dims=["t"], format=format, engine="netcdf4")
    with xr.open_dataset(tmp_path / "0.nc") as ds:
        for k, (source, size) in enumerate([(tmp_path / "1.nc", 3), (f"{tmp_path}/?.nc", 6), (ds, 3)]):
            function(source, tmp_path / f"out{k}.nc", chunks={"t": 2})
            assert unlimited(tmp_path / f"out{k}.nc") == {"t": size}
            np.testing.assert_array_equal(load(tmp_path / f"out{k}.nc").t[-1], 2 if source is ds else 5)
            assert np.nanmax(load(tmp_path / f"out{k}.nc").M[-1]) < 2  # and no fill value


def tree():
    root = cube().drop_vars("M").assign(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}), other=1)
    root["y_bounds"] = ("y", "ends"), np.arange(20.0).reshape(10, 2)
    root.y.attrs["bounds"] = "y_bounds"
    scan = cube().drop_vars(["t", "y", "x"])
    scan.M.attrs |= {
        "grid_mapping": "crs: x y",
        "ancillary_variables": "/extra/dark absent",
        "cell_measures": "area: ../area",
    }
    groups = {"/": root, "/extra": xr.Dataset({"dark": ("x", np.arange(12.0))}), "/day/scan": scan}
    return xr.DataTree.from_dict(groups | {"/day": xr.Dataset({"area": ("x", np.ones(12))})})


@pytest.mark.quick_cases(1)
@TARGETS
@pytest.mark.parametrize("origin", ["in.nc", "in.zarr", None])
def test_a_group_takes_along_what_its_attributes_name(tmp_path, origin, name, zarr_format):
    source = tmp_path / origin if origin else tree()
    if origin == "in.nc":
        tree().to_netcdf(source, unlimited_dims={"/": ["t"]})
    elif origin:
        tree().to_zarr(source)
    filter_store(source, tmp_path / name, group="day/scan", zarr_format=zarr_format)
    result = load(tmp_path / name)
    assert set(result.variables) == {"M", "mueller_status", "t", "y", "x", "crs", "y_bounds", "dark", "area"}
    assert result.crs.attrs["grid_mapping_name"] == "latitude_longitude"
    np.testing.assert_array_equal(result.y_bounds, tree().y_bounds)
    assert (result.M.ancillary_variables, result.M.cell_measures) == ("dark absent", "area: area")
    assert_filtered(tmp_path / name)
    if (origin, name) == ("in.nc", "out.nc"):
        assert unlimited(tmp_path / name) == {"t": 3}


def test_durations_in_floats_leave_all_times_decoded(tmp_path, out):
    ds = cube().assign_coords(t=np.array([0, 250, 90_000], "m8[ms]"))
    ds["cleaned"] = "t", np.array(["2025-03-01", "NaT", "2025-03-02"], "M8[ns]")
    ds.to_netcdf(tmp_path / "scan.nc", encoding={"t": {"dtype": "float64", "units": "seconds"}})
    opened = open_mueller(tmp_path / "scan.nc")
    assert (opened.t.dtype.kind, opened.cleaned.dtype.kind) == ("m", "M")
    np.testing.assert_array_equal(opened.t, ds.t)


@pytest.mark.parametrize("stacked", [False, True])
def test_dates_with_a_zone_are_stored_in_utc(out, stacked):
    ds = cube().assign_coords(
        t=pd.date_range("2025-03-30 01:00", periods=3, freq="h", tz="Europe/Berlin", unit="ns")
    )
    filter_store(ds.stack(point=["t", "y"]) if stacked else ds, out)
    np.testing.assert_array_equal(
        np.unique(load(out).t), pd.date_range("2025-03-30 00:00", periods=3, freq="h")
    )


def test_large_integers_beside_missing_ones_are_not_rounded(tmp_path, out):
    ds = cube().assign(counter=("t", pd.array([2**53 + 1, None, 0], "Int64")))
    refused(tmp_path, "Cannot write 'counter'", ds, out)
