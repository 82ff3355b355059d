"""A scene lies where GDAL puts it, and radar planes are read in any container."""

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose

from tests.io.containers import AS_BANDS, AS_VARIABLES, saved
from tests.io.files import found, physical, planes_of, put, refusal, write_gdal
from tests.io.formats.test_polsarpro import SHAPE, UTM, mueller, scattering, write_scene
from xr_mueller import MuellerError, filter_store, open_mueller

TRANSFORMS = {
    "north up": rasterio.Affine(10, 0, 4e5, 0, -20, 5e6),
    "south up": rasterio.Affine(10, 0, 4e5, 0, 20, 5e6),
    "mirrored": rasterio.Affine(-10, 0, 4e5, 0, -20, 5e6),
    **{
        f"turned by {a}": rasterio.Affine(10, 0, 4e5, 0, -10, 5e6) * rasterio.Affine.rotation(a)
        for a in (30, -100, 180)
    },
}
SYSTEMS = ["EPSG:32633", "EPSG:2263", "+proj=laea +lat_0=50 +lon_0=7 +datum=WGS84 +units=km"]


def assert_as_gdal(ds, path):
    """The same transform and axes, and the same place on the globe."""
    with rasterio.open(path) as file:
        transform, crs, (rows, columns) = file.transform, file.crs, file.shape
    assert_allclose(np.array(ds.spatial_ref.GeoTransform.split(), float), transform.to_gdal(), atol=1e-9)
    if "x" in ds.coords:
        assert_allclose([ds.x[-1], ds.y[-1]], transform * (columns - 0.5, rows - 0.5))
    else:
        assert transform.b or transform.d
    ours, theirs = (pyproj.CRS(each.to_wkt()) for each in (ds.rio.crs, crs))
    assert ours.ellipsoid == theirs.ellipsoid
    globe = pyproj.crs.GeographicCRS(datum=ours.datum)
    places = [
        pyproj.Transformer.from_crs(x, globe, always_xy=True).transform(*transform * (1, 1))
        for x in (ours, theirs)
    ]
    assert_allclose(*places, atol=1e-7)


def radar_planes(folder, kind="T3"):
    (folder / "scene").mkdir()
    paths = sorted(write_scene(folder / "scene", kind).glob("*.bin"))
    return {path.stem: np.fromfile(path, "<c8" if kind == "S2" else "<f4").reshape(SHAPE) for path in paths}


@pytest.mark.quick_cases(7)
@pytest.mark.parametrize(
    "info",
    [
        UTM,
        *(f"{UTM}, rotation={angle}" for angle in (30, -75.5, 90, 180, -180)),
        "UTM, 1, 1, 500000, 4100000, -10, -20, 33, North, WGS-84",
        "UTM, 1, 1, 500, 4100, 0.01, 0.02, 33, North, WGS-84, units=Km",
        *(
            f"UTM, 2, 2, 300, 2500, 1, 2, 12, North, North America 1983, units={x}"
            for x in ("Feet", "Yards", "Miles")
        ),
        "UTM, 1, 1, 500000, 4100000, 10, 20, 33, North, WGS-72",
        "Geographic Lat/Lon, 1.5, 1.5, 12.5, 45.25, 0.001, 0.002, WGS-84, units=Degrees",
        "Geographic Lat/Lon, 2, 3, 750, 2715, 0.5, 0.5, WGS-84, units=Minutes",
        "Geographic Lat/Lon, 2, 3, 45000, 162900, 3, 3, WGS-84, units=Seconds, rotation=20",
        "Geographic Lat/Lon, 1, 1, 0.2, 0.7, 1e-5, 1e-5, WGS-84, units=Radians",
    ],
)
def test_the_map_info_of_envi(tmp_path, info):
    assert_as_gdal(open_mueller(write_scene(tmp_path, map_info=info)), tmp_path / "T11.bin")


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize(("driver", "suffix"), [("ENVI", "bin"), ("GTiff", "tif")])
@pytest.mark.parametrize(
    ("transform", "crs"), [*((t, SYSTEMS[0]) for t in TRANSFORMS), *(("north up", c) for c in SYSTEMS[1:])]
)
def test_planes_that_gdal_wrote(tmp_path, driver, suffix, transform, crs):
    place = TRANSFORMS[transform] if "km" not in crs else rasterio.Affine(1, 0, 40, 0, -2, 50)
    for name, plane in radar_planes(tmp_path).items():
        write_gdal(tmp_path / f"{name}.{suffix}", plane[None], driver=driver, transform=place, crs=crs)
    ds = open_mueller(tmp_path)
    assert_allclose(ds.mueller_matrix, mueller(scattering("T3")), atol=1e-5)
    assert_as_gdal(ds, tmp_path / f"T11.{suffix}")


@pytest.mark.parametrize("point", ["Area", "Point"])
def test_a_geotiff_of_sixteen_bands(tmp_path, point):
    place = rasterio.Affine(0.1, 0, 12, 0, -0.1, 45)
    path = write_gdal(tmp_path / "a.tif", planes_of(physical(5, 6)), crs="EPSG:4326", transform=place)
    with rasterio.open(path, "r+") as file:
        file.update_tags(AREA_OR_POINT=point)
    assert_as_gdal(open_mueller(path), path)


@pytest.mark.quick_cases(10)
@pytest.mark.parametrize("container", AS_VARIABLES | AS_BANDS)
@pytest.mark.parametrize("kind", ["T3", "C4"])
def test_radar_planes_in_any_container(tmp_path, container, kind):
    assert_allclose(
        found(saved(tmp_path, container, radar_planes(tmp_path, kind))), mueller(scattering(kind)), atol=1e-5
    )


@pytest.mark.parametrize("container", ["npz", "hdf5", "zarr", "folder", "gdal"])
def test_the_scattering_matrix_in_complex_planes(tmp_path, container):
    assert_allclose(
        found(saved(tmp_path, container, radar_planes(tmp_path, "S2"))), mueller(scattering("S2")), atol=1e-5
    )


@pytest.mark.parametrize("interleave", ["band", "pixel"])
def test_each_radar_band_has_its_own_scale_and_offset(tmp_path, interleave):
    planes = radar_planes(tmp_path)
    scales, offsets = np.arange(1.0, 10), np.arange(9) / 8
    bands = (np.stack(list(planes.values())) - offsets[:, None, None]) / scales[:, None, None]
    path = write_gdal(tmp_path / "a.tif", bands, list(planes), scales, offsets, interleave=interleave)
    assert_allclose(found(path), mueller(scattering("T3")), atol=1e-5)


def test_a_coherency_matrix_in_complex_planes(tmp_path):
    real = radar_planes(tmp_path)
    planes = {
        name[:3]: plane + 1j * real[f"{name[:3]}_imag"] if "_" in name else plane
        for name, plane in real.items()
        if "imag" not in name
    }
    assert_allclose(found(saved(tmp_path, "npz", planes)), mueller(scattering("T3")), atol=1e-5)


@pytest.mark.parametrize("container", ["npz", "netcdf", "folder", "gdal"])
def test_six_by_six_and_dual_polarisation_are_no_mueller_matrix(tmp_path, container):
    for size, words in [(6, "C6"), (2, "Dual-polarisation")]:
        pairs = [(i, j) for i in range(1, size + 1) for j in range(i, size + 1)]
        names = [f"C{i}{j}{part}" for i, j in pairs for part in (["_real", "_imag"] if i < j else [""])]
        (tmp_path / words).mkdir()
        with pytest.raises(MuellerError, match=words):
            found(saved(tmp_path / words, container, dict.fromkeys(names, np.ones((5, 6)))))


def test_a_netcdf_scene_keeps_its_map_and_its_planes(tmp_path):
    planes = radar_planes(tmp_path) | {
        name.replace("C", "c"): 2 * x for name, x in radar_planes(tmp_path / "scene", "C3").items()
    }
    ds = xr.Dataset(
        {name: (("y", "x"), plane) for name, plane in planes.items()}, {"y": [3.0, 2, 1], "x": np.arange(5.0)}
    )
    ds.rio.write_crs(32633).to_netcdf(tmp_path / "a.nc")
    assert "Choose one with var=" in refusal(tmp_path / "a.nc")
    filter_store(tmp_path / "a.nc", tmp_path / "out.nc", var="C3", tol=1e-4)
    with (
        open_mueller(tmp_path / "a.nc", var="C3") as opened,
        xr.open_dataset(tmp_path / "out.nc", decode_coords="all") as out,
    ):
        for each in (opened, out):
            assert_allclose(each.mueller_matrix, 2 * mueller(scattering("C3")), atol=1e-5)
            assert each.mueller_matrix.rio.crs == rioxarray.crs.crs_from_user_input(32633)
            assert "T11" in each


def test_snap_by_its_folder_and_by_its_header(tmp_path):
    (folder := tmp_path / "scene.data").mkdir()
    (write_scene(folder, map_info=UTM, order=">") / "config.txt").unlink()
    for path in list(folder.iterdir()):
        path.rename(folder / path.name.replace(".bin.hdr", ".hdr").replace(".bin", ".img"))
    for source in (folder, put(tmp_path / "scene.dim", "<Dimap_Document/>")):
        assert_allclose(found(source), mueller(scattering("T3")), atol=1e-5)
        assert_as_gdal(open_mueller(source), folder / "T11.img")
