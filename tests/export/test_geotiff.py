"""What GDAL and tifffile read from an exported map."""

import subprocess
import sys

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.export.test_csv import rows
from tests.io.files import found, physical, planes_of, put, write_gdal
from tests.io.stores import cube
from tests.pipeline.checks import load
from tests.pipeline.nights import lapse
from xr_mueller import MuellerError, export, filter_store, open_mueller

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def on_map(ds, crs="EPSG:32633"):
    coords = {
        "y": 4e6 - 10 * (np.arange(ds.sizes["y"]) + 0.5),
        "x": 5e5 + 10 * (np.arange(ds.sizes["x"]) + 0.5),
    }
    return ds.assign_coords(coords).rio.write_crs(crs)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32633", rasterio.Affine(10, 0, 4e5, 0, -20, 5e6)),
        ("EPSG:4326", rasterio.Affine(0.001, 0, 11.5, 0, 0.002, 48.25)),
        ("+proj=laea +lat_0=61 +lon_0=17 +ellps=GRS80", rasterio.Affine(10, 0, 0, 0, -10, 100)),
        ("EPSG:32633", rasterio.Affine(8, 6, 4e5, 6, -8, 5e6)),
    ],
    ids=["UTM", "south up", "no code", "turned"],
)
def test_a_geocoded_scene_keeps_its_place(tmp_path, out, crs, transform):
    write_gdal(tmp_path / "scene.tif", planes_of(physical(10, 12)), crs=crs, transform=transform)
    filter_store(tmp_path / "scene.tif", out, add="h_a_alpha")
    export(out, tmp_path / "a.tif", var=["alpha", "mueller_status"])
    with rasterio.open(tmp_path / "a.tif") as file:
        assert pyproj.CRS(file.crs).equals(crs, ignore_axis_order=True)
        assert file.transform == transform
        assert (file.descriptions, file.units[0]) == (("alpha", "mueller_status"), "degree")
        assert np.isnan(file.nodata)
        assert_array_equal(file.read(1), load(out).alpha.astype("f4"))
    if not transform.b:  # the attribute of a part still tells of the whole
        export(load(out)[["alpha"]].isel(x=slice(2, None, 2), y=[3]), tmp_path / "b.tif")
        with rasterio.open(tmp_path / "b.tif") as file:
            assert_allclose(file.xy(0, 1), rasterio.transform.xy(transform, 3, 4))
    else:
        for part in (load(out).isel(x=slice(2, None)), load(out).isel(x=slice(1, None)).mueller.coarsen(x=4)):
            with pytest.warns(UserWarning, match="cropped or thinned"):
                export(part, tmp_path / "b.tif", overwrite=True)
    export(out, tmp_path / "a.csv")
    assert "spatial_ref" not in rows(tmp_path / "a.csv")[0]


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("var", [None, ["m12", "m00", "m33"], "m12"])
@pytest.mark.parametrize(
    "sizes", [{}, {"time": 3}, {"time": 2, "wavelength": 3}, {"time": 2, "x": 1}, {"y": 270, "x": 260}]
)
def test_tifffile_gives_the_same_array_as_for_an_image(tmp_path, sizes, var, caplog):
    sizes = {**{dim: size for dim, size in sizes.items() if dim not in "yx"}, "y": 5, "x": 6} | sizes
    ds = xr.Dataset({"M": ((*sizes, "row", "col"), physical(*sizes.values()).astype("f4"))})
    ds = ds.chunk(y=100, x=150).assign_coords(spatial_ref=((), 0, {"GeoTransform": "0 10 0 0 0 -10"}))
    export(ds.drop_vars("spatial_ref"), tmp_path / "image.tif", var=var)
    export(ds, tmp_path / "map.tif", var=var)
    assert not caplog.records
    assert_array_equal(
        tifffile.imread(tmp_path / "map.tif"), tifffile.imread(tmp_path / "image.tif"), strict=True
    )
    with rasterio.open(tmp_path / "map.tif") as file:
        pages = file.subdatasets or [file.name]
    labels, bands = [], []
    for page in pages:
        with rasterio.open(page) as file:
            assert file.transform == rasterio.Affine.scale(10, -10)
            labels += file.descriptions
            bands += list(file.read())
    assert len(pages) == 1 or len(sizes) > 2
    with tifffile.TiffFile(tmp_path / "image.tif") as tiff:
        assert labels == list(np.atleast_1d(tiff.imagej_metadata["Labels"]))
        assert_array_equal(np.ravel(bands), tiff.asarray().ravel())


@pytest.mark.parametrize("ds", [cube().isel(t=0), lapse(3)], ids=["one scene", "a series"])
def test_exported_matrices_open_again(tmp_path, ds):
    export(on_map(ds[["M"]]), tmp_path / "a.tif")
    assert_array_equal(found(tmp_path / "a.tif"), ds.M.astype("f4"))
    assert open_mueller(tmp_path / "a.tif").rio.bounds() == on_map(ds).rio.bounds()


def test_names_stay_text_and_masks_are_no_colours(tmp_path):
    names = ["<b>&amp; λ", "b", "c", "d"]
    export(on_map(xr.Dataset(dict.fromkeys(names, cube().M[0, ..., 0, 0] > 1))), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (list(file.descriptions), file.dtypes[0], file.nodata) == (names, "uint8", None)
        assert file.read_masks(1).all()


@pytest.mark.parametrize(
    "crs",
    [
        "+proj=utm +zone=33 +ellps=intl",
        "+proj=utm +zone=33 +ellps=intl +towgs84=-87,-98,-121",
        "EPSG:32633+5773",
        "ESRI:54009",
        "+proj=ob_tran +o_proj=eqc +o_lat_p=40 +lon_0=10 +datum=WGS84",  # GeoTIFF has no keys for this one
    ],
)
@pytest.mark.parametrize("frames", [[0], [0, 1]])
def test_a_point_lands_where_its_crs_puts_it(tmp_path, crs, frames):
    export(on_map(cube().isel(t=frames), crs), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        stated = [file.crs.to_wkt(), open_mueller(tmp_path / "a.tif").spatial_ref.crs_wkt]
    *ours, expected = (
        pyproj.Transformer.from_crs(each, 4326, always_xy=True).transform(5e5, 4e6) for each in (*stated, crs)
    )
    assert_allclose(ours, [expected] * 2, atol=1e-8)
    assert {path.name for path in tmp_path.iterdir()} <= {"a.tif", "a.tif.aux.xml"}


@pytest.mark.parametrize("marked", [False, True])
def test_easting_and_northing_in_either_order(tmp_path, marked):
    ds = on_map(cube().isel(t=0))
    ds = (ds.rio.write_coordinate_system() if marked else ds).rename(y="northing", x="easting")
    export(ds.transpose("easting", "northing", ...), tmp_path / "a.tif", var="m01")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.transform == rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
        assert_array_equal(file.read(1), ds.M[..., 0, 1].astype("f4"))


def test_the_sidecars_of_a_replaced_file_go_with_it(tmp_path):
    export(on_map(cube()), tmp_path / "a.tif")
    put(tmp_path / "a.tif.aux.xml", "<PAMDataset><GeoTransform>0, 1, 0, 9, 0, -1</GeoTransform></PAMDataset>")
    put(tmp_path / "a.tif.ovr", "overviews")
    export(on_map(cube()), tmp_path / "a.tif", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_a_series_past_four_gigabytes(tmp_path, monkeypatch):
    monkeypatch.setattr("xr_mueller._export.stack._MAX_CLASSIC_TIFF_BYTES", 100)
    export(on_map(cube()), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff, rasterio.open(tmp_path / "a.tif") as file:
        assert (tiff.is_bigtiff, len(file.subdatasets), file.count, file.crs) == (True, 3, 16, "EPSG:32633")
    assert_array_equal(found(tmp_path / "a.tif"), cube().M.astype("f4"))


def test_too_many_bands(tmp_path):
    ds = on_map(xr.Dataset({"a": (("t", "y", "x"), np.ones((2**16, 2, 2), "u1"))}))
    with pytest.raises(MuellerError, match="65,535"):
        export(ds, tmp_path / "a.tif")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a limit on the size of a file")
@pytest.mark.parametrize("side", [200, 600])
def test_a_full_disk_leaves_no_file(tmp_path, side):
    code = f"""
import resource, signal, numpy as np, xarray as xr, xr_mueller, rasterio
from tests.export.test_geotiff import on_map
ds = on_map(xr.Dataset({{"a": (("y", "x"), np.ones(({side}, {side}), "f4"))}})).chunk(y=70, x=70)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))
xr_mueller.export(ds, {str(tmp_path / "a.tif")!r})
"""
    result = subprocess.run([sys.executable, "-B", "-c", code], capture_output=True, text=True)
    assert "MuellerError: Cannot write" in result.stderr
    assert list(tmp_path.iterdir()) == []
