"""A GeoTIFF gives what GDAL reads from it, on a disk and by URL."""

import os
import sys

import fsspec
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.files import BY_COLUMN, NAMES, found, physical, planes_of, put, refusal, write_gdal
from xr_mueller import MuellerError, filter_store, open_mueller

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

M = physical(20, 37).astype("f4")
PLACE = rasterio.Affine(10, 0, 4e5, 0, -20, 5e6)
COLUMN_NAMES = [NAMES[k] for k in BY_COLUMN]


@pytest.fixture(params=["disk", "url"])
def reach(request):
    """Gives the name by which a file and its sidecars are opened."""

    def copy_to_url(path):
        folder = f"memory://{path.parent.name}"
        for file in path.parent.iterdir():
            fsspec.filesystem("memory").pipe(f"{folder}/{file.name}", file.read_bytes())
        return f"{folder}/{path.name}"

    return copy_to_url if request.param == "url" else str


def write_with_sidecar(path, profile="GeoTIFF"):
    scales, offsets = 2.0 ** np.arange(16), np.arange(16) / 4
    bands = (planes_of(M)[BY_COLUMN] - offsets[:, None, None]) / scales[:, None, None]
    bands[3, 2, 1] = -99
    write_gdal(path, bands, COLUMN_NAMES, scales, offsets, nodata=-99, profile=profile)
    assert path.with_name(f"{path.name}.aux.xml").exists()
    expected = M.copy()
    expected[2, 1, 3, 0] = np.nan
    return expected


@pytest.mark.parametrize("profile", ["GeoTIFF", "BASELINE"])
def test_what_the_sidecar_states(tmp_path, reach, profile):
    expected = write_with_sidecar(tmp_path / "a.tif", profile)
    ds = open_mueller(reach(tmp_path / "a.tif"))
    assert_allclose(ds.mueller_matrix, expected, atol=1e-6)
    assert (ds.rio.crs, ds.rio.transform()) == ("EPSG:32633", PLACE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_sidecar_that_an_editor_has_saved(tmp_path, encoding):
    expected = write_with_sidecar(tmp_path / "a.tif")
    sidecar = tmp_path / "a.tif.aux.xml"
    sidecar.write_bytes(sidecar.read_text().replace("\n", "\r\n").encode(encoding))
    with rasterio.Env(GDAL_PAM_ENABLED=False, GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
        assert_allclose(found(tmp_path / "a.tif"), expected, atol=1e-6)


def test_a_damaged_sidecar_is_not_passed_over(tmp_path):
    write_with_sidecar(tmp_path / "a.tif")
    os.truncate(tmp_path / "a.tif.aux.xml", 300)
    assert "a.tif.aux.xml" in refusal(tmp_path / "a.tif")


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege")
def test_a_sidecar_beside_a_link(tmp_path):
    expected = write_with_sidecar(tmp_path / "a.tif")
    (tmp_path / "a.tif").rename(tmp_path / "3f9a")
    (tmp_path / "a.tif").symlink_to("3f9a")
    assert_allclose(found(tmp_path / "a.tif"), expected, atol=1e-6)


def test_each_sees_a_changed_sidecar(tmp_path):
    write_with_sidecar(tmp_path / "a.tif")

    def run():
        return filter_store(tmp_path / "*.tif", tmp_path / "out", each=True, overwrite=True).result.item()

    assert (run(), run()) == ("written", "unchanged")
    sidecar = tmp_path / "a.tif.aux.xml"
    sidecar.write_text(sidecar.read_text().replace("<Scale>2<", "<Scale>2.5<"))
    assert run() == "written"


@pytest.mark.parametrize("suffix", [".tfw", ".wld"])
def test_a_world_file(tmp_path, reach, suffix):
    tifffile.imwrite(tmp_path / "a.tif", planes_of(M), photometric="minisblack", planarconfig="separate")
    put(tmp_path / f"a{suffix}", 10, 0, 0, -20, "400005,0", 4999990)
    with pytest.warns(UserWarning, match="no known reference system"):
        ds = open_mueller(reach(tmp_path / "a.tif"))
    assert ds.rio.transform() == PLACE
    put(tmp_path / f"a{suffix}", 10, 0, 0)
    assert "six numbers" in refusal(tmp_path / "a.tif")


@pytest.mark.parametrize("internal", [False, True])
def test_a_mask(tmp_path, reach, internal):
    path = write_gdal(tmp_path / "a.tif", planes_of(M))
    valid = np.random.default_rng(0).random(M.shape[:2]) > 0.3
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), rasterio.open(path, "r+") as file:
        file.write_mask(valid)
    assert (tmp_path / "a.tif.msk").exists() != internal
    assert_array_equal(found(reach(path), chunks={"y": 7}), np.where(valid[..., None, None], M, np.nan))


@pytest.mark.parametrize("interleave", ["band", "pixel"])
@pytest.mark.parametrize("compress", ["lerc", "lerc_zstd", "lerc_deflate", "zstd", "lzw"])
def test_nan_survives_any_compression(tmp_path, reach, compress, interleave):
    expected = M.copy()  # one tile lacks an element, one a whole matrix, and two lack nothing
    expected[3, 4, 1, 3] = expected[17, 33] = np.nan
    tiles = {"tiled": True, "blockxsize": 32, "blockysize": 16}
    path = write_gdal(
        tmp_path / "a.tif", planes_of(expected), compress=compress, interleave=interleave, **tiles
    )
    assert_array_equal(found(reach(path), chunks={"y": 7, "x": 20}), expected)


def test_any_window_of_the_pixels(tmp_path):
    path = write_gdal(tmp_path / "a.tif", planes_of(M))
    with xr.open_dataset(path, engine="mueller") as ds:
        for key in (np.s_[3:17:5, ::-4], np.s_[4, 9:], np.s_[2:2, :3]):
            assert_array_equal(ds.mueller_matrix[key], M[key])


def test_a_file_that_is_cut_after_it_was_opened(tmp_path):
    ds = open_mueller(write_gdal(tmp_path / "a.tif", planes_of(M)))
    os.truncate(tmp_path / "a.tif", 9000)
    with pytest.raises(MuellerError, match="truncated"):
        ds.compute()


def test_pages_that_are_each_a_geotiff(tmp_path):
    """That is how releases exported a map."""
    with tifffile.TiffFile(write_gdal(tmp_path / "one.tif", M[None, ..., 0, 0])) as tiff:
        tags = [(*tiff.pages[0].tags[code].astuple()[:4], False) for code in (33550, 33922, 34735, 34737)]
    metadata = {"axes": "CYX", "Labels": COLUMN_NAMES}
    tifffile.imwrite(
        tmp_path / "a.tif", planes_of(M)[BY_COLUMN], imagej=True, metadata=metadata, extratags=tags
    )
    ds = open_mueller(tmp_path / "a.tif")
    assert_array_equal(ds.mueller_matrix, M)
    assert (ds.rio.crs, ds.rio.transform()) == ("EPSG:32633", PLACE)


def test_without_rasterio(tmp_path, monkeypatch):
    write_gdal(tmp_path / "a.tif", planes_of(M))
    tifffile.imwrite(tmp_path / "plain.tif", planes_of(M))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "pip install rasterio" in refusal(tmp_path / "a.tif")
    assert_array_equal(found(tmp_path / "plain.tif"), M)
