"""What a file says about missing and calibrated values, compared in the type in which they are stored."""

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tests.command import convert
from tests.io.files import NAMES, found, physical, planes_of, put, refusal, write_gdal
from tests.io.formats.test_polsarpro import UTM, write_scene
from xr_mueller import filter_store, open_mueller

M = physical(5, 6)
DIMS = ("y", "x", "row", "col")


def netcdf(path, values, attrs):
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in zip(DIMS, values.shape, strict=True):
            file.createDimension(dim, size)
        variable = file.createVariable("M", values.dtype, DIMS)
        variable[:] = values
        variable.setncatts(attrs)


def hdf5(path, values, attrs):
    with h5py.File(path, "w") as file:
        file.create_dataset("M", data=values).attrs.update(attrs)


def store(path, values, attrs, names=DIMS):
    attrs = {key: np.asarray(value).tolist() for key, value in attrs.items()}
    zarr.open_group(path).create_array("M", data=values, attributes=attrs, dimension_names=names)


WRITERS = [netcdf, hdf5, store, lambda *args: store(*args, names=None)]
PACKED = {"scale_factor": 1e-4}
MARKS = {
    "missing in a wider type": ("f4", -9999.9, {"missing_value": -9999.9}),
    "missing as text": ("f4", -9999, {"missing_value": "-9999"}),
    "one of several missing": ("f8", -998, {"missing_value": [-999.0, -998.0]}),
    "range": ("f4", -999, {"valid_range": [-2.0, 2.0]}),
    "range in whole numbers": ("f8", 7, {"valid_range": [-1, 1]}),
    "minimum": (">f8", -3, {"valid_min": -2.0}),
    "maximum": ("f4", 3, {"valid_max": 1.0}),
    "range of integers": ("i2", 20000, {"valid_range": np.array([-10000, 10000], "i2")}),
    "packed range": ("i2", -30000, PACKED | {"valid_range": np.array([-10000, 10000], "i2")}),
    "packed range beside missing": (
        "i2",
        10001,
        PACKED | {"valid_max": np.int16(10000), "missing_value": np.int16(-32000)},
    ),
    "range of the unpacked": ("i2", -30000, PACKED | {"valid_range": [-1.0, 1.0]}),
}


@pytest.mark.quick_cases(5)
@pytest.mark.filterwarnings("ignore:.*multiple fill values", "ignore:endian-ness")
@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("mark", MARKS)
def test_marks_in_every_container(tmp_path, write, mark):
    dtype, bad, attrs = MARKS[mark]
    values = ((1e4 * M).round() if dtype == "i2" else M).astype(dtype)
    expected = values * attrs.get("scale_factor", 1.0)
    values[1, 2, 3, 0], expected[1, 2, 3, 0] = bad, np.nan
    write(tmp_path / "a", values, attrs)
    assert_allclose(found(tmp_path / "a"), expected, rtol=1e-6)
    assert filter_store(tmp_path / "a", tmp_path / "out.zarr").no_data == 1


@pytest.mark.parametrize("write", WRITERS)
def test_a_bound_is_rounded_as_the_values_were(tmp_path, write):
    write(tmp_path / "a", (1.1 * M).astype("f4"), {"valid_max": 1.1})
    assert float(np.float32(1.1)) > 1.1
    assert np.isfinite(found(tmp_path / "a")).all()


def test_the_range_of_unsigned_values_in_a_signed_type(tmp_path):
    values = (3e4 * M + 3e4).round().astype("u2")
    values[0, 0, 0, 0] = 65000
    attrs = {"_Unsigned": "true", "valid_range": np.array([0, 61000], "u2").view("i2"), "add_offset": -3e4}
    netcdf(tmp_path / "a", values.view("i2"), attrs)
    assert_array_equal(found(tmp_path / "a"), np.where(values > 61000, np.nan, values - 3e4))


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    "bounds", [np.array([0, 30000], "i2"), np.array([0, 255], "u1"), np.array([1, 65535])]
)
def test_a_range_left_over_from_packing_masks_nothing(tmp_path, write, bounds):
    write(tmp_path / "a", M, {"valid_range": bounds})
    assert_array_equal(found(tmp_path / "a"), M)


@pytest.mark.parametrize("options", [{}, {"chunks": {}}, {"decode_cf": False}])
def test_a_file_that_xarray_has_opened(tmp_path, options):
    values = M.copy()
    values[0, 0], values[1] = -999, netCDF4.default_fillvals["f8"]
    netcdf(tmp_path / "a.nc", values, {"valid_min": -2.0})
    with xr.open_dataset(tmp_path / "a.nc", **options) as ds:
        assert ds.mueller.summary().no_data == 7
        # Arithmetic keeps the range among the attributes, where it is no longer true.
        assert (1000 * ds.M[2:]).assign_attrs(ds.M.attrs).mueller.physical_mask().all()


def test_a_missing_value_that_xarray_has_compared_in_a_wider_type(tmp_path):
    values = M.astype("f4")
    values[0, 0] = -9999.9
    netcdf(tmp_path / "a.nc", values, {"missing_value": np.float64(-9999.9)})
    assert xr.load_dataset(tmp_path / "a.nc").mueller.summary().no_data == 1


@pytest.mark.parametrize("target", ["out.zarr", "out.nc"])
def test_a_repair_may_exceed_the_range_of_its_source(tmp_path, target):
    netcdf(
        tmp_path / "a.nc", np.broadcast_to(np.diag([1.0, 1, 1, -1]), M.shape), {"valid_range": [-1.0, 1.0]}
    )
    filter_store(tmp_path / "a.nc", tmp_path / target, repair="clip")
    xr.load_dataset(tmp_path / "a.nc").mueller.repair("clip").to_netcdf(tmp_path / "own.nc")
    for name in (target, "own.nc"):
        assert found(tmp_path / name)[..., 0, 0].min() > 1


def test_a_store_of_an_earlier_release_is_not_masked_by_the_range_of_its_source(tmp_path):
    xr.Dataset({"M": (DIMS, 1.5 * M, {"valid_max": 1.0})}, attrs={"xr_mueller_format": 1}).to_netcdf(
        tmp_path / "a.nc"
    )
    assert_array_equal(found(tmp_path / "a.nc"), 1.5 * M)
    assert xr.load_dataset(tmp_path / "a.nc").mueller.physical_mask().all()


def unwritten(path, container, dtype):
    values = (1e4 * M[:3]).astype(dtype)
    if container.startswith("NETCDF"):
        with netCDF4.Dataset(path, "w", format=container) as file:
            for dim, size in zip(DIMS, M.shape, strict=True):
                file.createDimension(dim, size)
            file.createVariable("M", dtype, DIMS)[:3] = values
            file.createVariable("count", "i4", "y")[:] = 1
    elif container == "hdf5":
        with h5py.File(path, "w") as file:
            file.create_dataset("M", M.shape, dtype, fillvalue=-9999)[:3] = values
    else:
        options = {"shape": M.shape, "chunks": (1, 6, 4, 4), "dtype": dtype, "fill_value": -9999}
        zarr.open_group(path).create_array(
            "M", dimension_names=DIMS if container == "zarr" else None, **options
        )[:3] = values
    return np.concatenate([values, np.full((2, 6, 4, 4), np.nan)])


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("container", ["NETCDF4", "NETCDF3_CLASSIC", "hdf5", "zarr", "bare zarr"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "i4"])
def test_what_was_never_written_stays_missing_in_a_copy(tmp_path, container, dtype):
    expected = unwritten(tmp_path / "a", container, dtype)
    assert_array_equal(found(tmp_path / "a"), expected)
    for target, version in [("b.nc", 3), ("b.zarr", 3), ("c.zarr", 2)]:
        convert(tmp_path / "a", tmp_path / target, zarr_format=version)
        assert_array_equal(found(tmp_path / target), expected)


def test_other_integers_of_a_netcdf_file_stay_integers(tmp_path):
    unwritten(tmp_path / "a", "NETCDF4", "i2")
    with open_mueller(tmp_path / "a") as ds:
        assert (ds["count"].dtype, ds.mueller.margin().dtype) == ("i4", "f8")


@pytest.mark.parametrize("no_data", [-9999.9, float(np.finfo("f4").min), 0])
@pytest.mark.parametrize("folder", [False, True])
def test_the_no_data_value_of_gdal(tmp_path, no_data, folder):
    m = M.astype("f4")
    m[0, 0], m[1, 1, 2, 3] = no_data, 0
    if folder:
        for name, plane in zip(NAMES, planes_of(m), strict=True):
            write_gdal(tmp_path / f"{name}.tif", plane[None], nodata=no_data)
    source = tmp_path if folder else write_gdal(tmp_path / "a.tif", planes_of(m), nodata=no_data)
    counts = open_mueller(source).mueller.summary()
    assert (counts.no_data, counts.physical) == (1, 29)


@pytest.mark.parametrize("options", [{"interleave": "pixel"}, {"interleave": "band", "compress": "deflate"}])
def test_the_mask_and_the_sparse_tiles_of_gdal(tmp_path, options):
    m = physical(40, 50).astype("f4")
    m[:16, 16:32] = -9999
    mask = np.ones((40, 50), bool)
    mask[30:, :5] = False
    options |= {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True, "nodata": -9999}
    source = write_gdal(tmp_path / "a.tif", planes_of(m), mask=mask, **options)
    with tifffile.TiffFile(source) as tiff:
        assert 0 in tiff.pages[0].databytecounts
    m[:16, 16:32] = m[30:, :5] = np.nan
    assert_array_equal(found(source, chunks={"y": 7, "x": 20}), m)


def test_a_scale_and_an_offset_for_each_band(tmp_path):
    scales, offsets = np.linspace(1e-4, 2e-4, 16), np.linspace(-1, -0.5, 16)
    counts = ((planes_of(M).T - offsets) / scales).T.round().astype("u2")
    counts[:, 0, 0] = 0
    source = write_gdal(tmp_path / "a.tif", counts, scales=scales, offsets=offsets, nodata=0)
    expected = M.copy()
    expected[0, 0] = np.nan
    assert_allclose(found(source, chunks={"x": 4}), expected, atol=1.1e-4)


def test_the_calibration_of_imagej(tmp_path):
    counts = (1e4 * M + 1e3).round()

    def read(stored=counts.astype("u2"), **calibration):  # noqa: B008
        tifffile.imwrite(
            tmp_path / "a.tif", planes_of(stored), imagej=True, metadata={"axes": "ZYX", **calibration}
        )
        return found(tmp_path / "a.tif")

    assert_allclose(read(cf=1, c0=-1, c1=1e-3, c2=1e-8), -1 + 1e-3 * counts + 1e-8 * counts**2, atol=1e-6)
    assert_array_equal(read(counts.astype("i2"), cf=0, c0=-32768, c1=1), counts)
    with pytest.raises(ValueError, match="no polynomial"):
        read(cf=7, c0=1, c1=2, c2=3, c3=4)
    for name, plane in zip(NAMES, planes_of(counts), strict=True):
        tifffile.imwrite(
            tmp_path / f"{name}.tif",
            plane.astype("u2"),
            imagej=True,
            metadata={"cf": 0, "c0": -0.1, "c1": 1e-4},
        )
    assert_allclose(found(tmp_path), M, atol=1e-6)


@pytest.mark.parametrize("mark", ["-9999.9", "-3.40282346639e+038"])
def test_what_envi_says_of_its_values(tmp_path, mark):
    plain = found(write_scene(tmp_path, map_info=UTM))
    for header in tmp_path.glob("*.hdr"):
        values = np.fromfile(image := header.with_suffix(""), "<f4")
        values[1] = float(mark)
        values.tofile(image)
        put(header, header.read_text(), f"data ignore value = {mark}", "data gain values = {2.0}")
    plain[0, 1] = np.nan
    assert_allclose(found(tmp_path), 2 * plain, rtol=1e-6)


@pytest.mark.parametrize("kind", ["C3", "S2"])
def test_the_mask_of_valid_pixels(tmp_path, kind):
    expected = found(write_scene(tmp_path, kind))
    valid = np.ones((3, 5), "<f4")
    valid[1:, 3] = 0
    valid.tofile(tmp_path / "mask_valid_pixels.bin")
    expected[1:, 3] = np.nan
    assert_array_equal(found(tmp_path, chunks={"x": 2}), expected)
    valid[:2].tofile(tmp_path / "mask_valid_pixels.bin")
    assert "mask_valid_pixels.bin' is truncated" in refusal(tmp_path)
