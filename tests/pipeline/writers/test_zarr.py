"""Our stores, as tensorstore and the NetCDF library read them. The manual lists what these cannot read."""

import json
import shutil
from contextlib import contextmanager
from types import SimpleNamespace

import netCDF4
import numcodecs
import numpy as np
import pytest
import tensorstore
import xarray as xr
import zarr

from tests.command import convert
from tests.instrument import bench
from tests.io.stores import cube
from tests.pipeline.checks import assert_filtered, load
from tests.systems import IS_WINDOWS
from xr_mueller import filter_store, open_mueller
from xr_mueller._fs.path import ZARR_METADATA_FILES
from xr_mueller._pipeline.writers import COMPRESSIONS
from xr_mueller._pipeline.writers import zarr as zarr_writer

ODD_ATTRS = {"offset": np.nan, "limits": np.array([-np.inf, 1.5]), "fit": {"error": np.float32("inf")}}
AS_TEXT = {"offset": "NaN", "limits": ["-Infinity", 1.5], "fit": {"error": "Infinity"}}
both_versions = pytest.mark.parametrize("zarr_format", [2, 3])


def by_tensorstore(store, name, zarr_format):
    spec = {"driver": "zarr3" if zarr_format == 3 else "zarr", "kvstore": (store / name).as_uri()}
    return tensorstore.open(spec).result().read().result()


def by_netcdf_library(store):
    # On Windows, the library crashes on the usual form, file:///C:/...
    return netCDF4.Dataset(f"file://{store.as_posix()}#mode=zarr,file")


def assert_strict_json(store):
    documents = [path for path in store.rglob("*") if path.name in ZARR_METADATA_FILES]
    assert len(documents) > 2
    for path in documents:
        json.loads(path.read_bytes(), parse_constant=pytest.fail)


def with_odd_attrs():
    ds = cube().assign_attrs(ODD_ATTRS)
    ds.M.attrs |= ODD_ATTRS
    return ds


@both_versions
@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_every_compression_is_read(out, compression, zarr_format):
    filter_store(with_odd_attrs(), out, compression=compression, zarr_format=zarr_format, chunks={"y": 4})
    assert_filtered(out)
    expected = load(out)
    for name, variable in expected.variables.items():
        np.testing.assert_array_equal(by_tensorstore(out, name, zarr_format), variable, strict=True)
    if zarr_format == 2:
        if compression != "none" and netCDF4.__netcdf4libversion__.startswith("4.9."):
            pytest.skip("the wheels with version 4.9 of the NetCDF library lack its codecs for Zarr")
        if compression != "none" and IS_WINDOWS:
            pytest.skip("the codecs of the NetCDF library do not load under Wine")
        with by_netcdf_library(out) as file:
            file.set_auto_mask(False)
            for name, variable in expected.variables.items():
                np.testing.assert_array_equal(file[name][:], variable, strict=True)


@both_versions
def test_attributes_that_json_lacks_become_text(out, zarr_format):
    filter_store(with_odd_attrs().assign_attrs(file="caf\udce9"), out, zarr_format=zarr_format)
    assert_strict_json(out)
    assert AS_TEXT.items() <= load(out).M.attrs.items()
    assert (AS_TEXT | {"file": "caf\\udce9"}).items() <= load(out).attrs.items()


def test_netcdf_keeps_them_as_numbers(tmp_path):
    filter_store(cube().assign_attrs(ODD_ATTRS, row=[1, np.inf]), tmp_path / "out.nc")
    attrs = load(tmp_path / "out.nc").attrs
    np.testing.assert_equal(
        [attrs[key] for key in ("offset", "limits", "row")], [np.nan, [-np.inf, 1.5], [1, np.inf]]
    )


@both_versions
@pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
def test_missing_values_stay_missing(tmp_path, out, zarr_format):
    marks = {
        "nan": (None, np.nan),
        "nan_and_number": (None, [np.nan, -9.0]),
        "infinity": (None, np.inf),
        "infinity_and_fill": (-9.0, -np.inf),
        "infinite_fill": (np.inf, -9.0),
    }
    cube().to_netcdf(tmp_path / "scan.nc")
    with netCDF4.Dataset(tmp_path / "scan.nc", "a") as file:
        file.createDimension("n", 5)
        for name, (fill, missing) in marks.items():
            variable = file.createVariable(name, "f8", ("n",), fill_value=fill)
            variable[:] = [1, -9, np.nan, np.inf, -np.inf]
            variable.missing_value = missing
    filter_store(tmp_path / "scan.nc", out, zarr_format=zarr_format)
    assert_strict_json(out)
    xr.testing.assert_equal(load(out)[list(marks)], load(tmp_path / "scan.nc")[list(marks)])


def test_an_infinite_bound_still_limits_the_valid_range(tmp_path, out):
    ds = cube().assign(level=("t", [-1.0, 1, 2], {"valid_range": [0, np.inf]}))
    ds.M.attrs["valid_range"] = [-0.5, np.inf]
    ds.to_netcdf(tmp_path / "scan.nc")
    convert(tmp_path / "scan.nc", out)
    assert_strict_json(out)
    with open_mueller(out) as converted, open_mueller(tmp_path / "scan.nc") as source:
        assert source.M.isnull().sum() > cube().M.isnull().sum()
        xr.testing.assert_equal(converted, source)


def parse_metadata(files):
    names = [name for name in files if name.rpartition("/")[2] in ZARR_METADATA_FILES]
    return {name: json.loads(files[name].to_bytes()) for name in names}


@both_versions
def test_the_consolidated_metadata_is_that_of_zarr(out, zarr_format):
    ds = with_odd_attrs().assign(organ=("t", ["bone", "fat", "skin"]), scalar=1)
    file = out / ("zarr.json" if zarr_format == 3 else ".zmetadata")
    for frames in ([0], [1, 2]):
        filter_store(ds.isel(t=frames), out, append="t", zarr_format=zarr_format)
        ours = json.loads(file.read_bytes())
        zarr.consolidate_metadata(shutil.copytree(out, out.with_name(f"copy{len(frames)}")))
        assert ours == json.loads((out.with_name(f"copy{len(frames)}") / file.name).read_bytes())


@pytest.mark.parametrize("compression", ["lz4", "zstd", "zlib", "none"])
def test_the_files_are_those_that_zarr_would_write(tmp_path, monkeypatch, compression):
    ds = with_odd_attrs().assign(
        scalar=1.5,
        long=("n", np.arange(8000, dtype="i8")),
        longer=("m", np.arange(10**5, dtype="f4")),
        half=("t", np.ones(3, "f2")),
        packed=("t", np.array([1, -9, 3], "i2"), {"_FillValue": np.int16(-9)}),
        empty=("none", np.empty(0)),
    )
    ds["half"].encoding["fill_value"] = -np.inf
    filter_store(ds, tmp_path / "ours.zarr", compression=compression, add=["purity"])
    monkeypatch.setattr(zarr_writer, "create_plain_array", lambda *_: None)
    filter_store(ds, tmp_path / "theirs.zarr", compression=compression, add=["purity"])
    files = list((tmp_path / "theirs.zarr").glob("*/zarr.json"))
    assert len(files) > 10
    for file in files:
        assert (tmp_path / "ours.zarr" / file.parent.name / file.name).read_text() == file.read_text()


@contextmanager
def as_first_release():
    """Write Zarr as xr-mueller 0.1.0 did: NaN and Infinity as bare words, and zlib in version 2 as gzip."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(zarr_writer, "make_metadata_strict", parse_metadata)
        patch.setattr(zarr_writer, "_make_missing_value_finite", lambda variable: None)
        patch.setattr("xr_mueller._pipeline.encoding.math", SimpleNamespace(isfinite=lambda value: True))
        patch.setattr(numcodecs, "Zlib", numcodecs.GZip)
        yield


@both_versions
def test_a_store_with_gzip_and_bare_nan_grows_and_becomes_strict(out, zarr_format):
    ds = with_odd_attrs().assign(level=("t", [1, np.nan, 3], {"missing_value": np.nan}))
    with as_first_release():
        filter_store(
            ds.isel(t=[0]), out, append="t", compression="zlib", zarr_format=zarr_format, chunks={"t": 2}
        )
    assert np.isnan(load(out).offset)
    assert "gzip" in repr(load(out).M.encoding["compressors"]).lower()
    filter_store(ds, out, append="t", compression="zlib")
    assert_filtered(out)
    assert_strict_json(out)
    assert AS_TEXT.items() <= load(out).M.attrs.items()
    xr.testing.assert_equal(load(out).level, ds.level)
    np.testing.assert_array_equal(by_tensorstore(out, "M", zarr_format), load(out).M)


def test_a_bare_nan_in_a_store_equals_the_nan_of_a_new_part(out):
    with as_first_release():
        filter_store(with_odd_attrs().isel(t=[0]), out, append="t")
    filter_store(with_odd_attrs().isel(t=[1, 2]), out, append="t")
    assert AS_TEXT.items() <= load(out).attrs.items()


def test_a_bare_infinity_in_a_store_equals_the_option_of_a_new_part(out, rng):
    counts = bench.counts(rng, 2, 3, 4, generator=bench.FOUR, analyzer=bench.FOUR)
    frames = xr.Dataset({"frames": (("g", "a", "t", "y", "x"), np.asarray(counts))}, {"t": [0, 1]})
    given = {"append": "t", "instrument": bench.gridded(bench.FOUR, bench.FOUR), "saturation": np.inf}
    with as_first_release():
        filter_store(frames.isel(t=[0]), out, **given)
    assert filter_store(frames, out, **given).appended == 1


def test_only_coordinates_with_gaps_get_a_fill_value_in_netcdf(tmp_path):
    ds = cube().assign(edges=(("x", "ends"), np.ones((12, 2))), level=("t", [1.0, 2, 3]))
    ds = ds.assign_coords(height=("t", [1.0, 2, 3]), angle=("t", [1, np.nan, 3]))
    ds.x.attrs["bounds"] = "edges"
    filter_store(ds, tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        filled = {name for name, variable in file.variables.items() if "_FillValue" in variable.ncattrs()}
    assert filled == {"M", "level", "angle"}
