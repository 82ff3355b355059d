"""What tifffile and GDAL read from an exported TIFF file."""

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.export.test_csv import rows
from tests.io.stores import cube, sixteen
from tests.pipeline.checks import load, touched
from tests.pipeline.nights import lapse
from xr_mueller import export, filter_store

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.mark.slow
@pytest.mark.usefixtures("small_pieces")
def test_a_labelled_page_for_each_quantity(tmp_path, out, caplog):
    ds = lapse(3).expand_dims(wavelength=[450, 550]).transpose("wavelength", "x", "time", "y", ...)
    ds.wavelength.attrs["units"], ds.x.attrs["units"], ds.y.attrs["units"] = "nm", "µm", "µm"
    filter_store(ds, out, add="purity", chunks={"time": 2, "y": 4, "x": 5})
    names = ["entropy", "m12", "region", "mueller_status"]
    with touched() as seen:
        export(out, tmp_path / "a.tif", var=names)
    assert not caplog.records
    assert len(read := [path for path in seen["read"] if "/M/c/" in path]) == len(set(read))
    expected = sixteen(load(out))[names].to_dataarray().transpose("time", "wavelength", "variable", "y", "x")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.series[0].axes == "TZCYX"
        assert "unit=\\u00b5m" in tiff.pages[0].description.splitlines()
        assert_array_equal(tiff.asarray(), expected.astype("float32"), strict=True)
        labels = tiff.imagej_metadata["Labels"]
        assert labels[13] == "m12, time = 2025-03-02 22:00, wavelength = 550 nm"
        assert [page.tags["PageName"].value for page in tiff.pages] == labels
        assert tiff.pages[0].resolution == (2, 2)
    with rasterio.open(f"GTIFF_DIR:14:{tmp_path / 'a.tif'}") as page:
        assert page.descriptions == (labels[13],)
        assert_array_equal(page.read(1), expected[1, 1, 1])


def test_names_in_a_tiff_stay_text_and_a_mask_stays_small(tmp_path):
    name = "<b>&amp; λ\nimages=9"
    export(xr.Dataset({name: cube().M[0, ..., 0, 0] > 1}), tmp_path / "a.tiff")
    with rasterio.open(tmp_path / "a.tiff") as page, tifffile.TiffFile(tmp_path / "a.tiff") as tiff:
        labels = np.atleast_1d(
            tiff.imagej_metadata["Labels"]
        )  # older versions give a lone one without its list
        assert page.descriptions == tuple(labels) == ("<b>&amp; λ images=9",)
        assert (tiff.imagej_metadata["images"], page.dtypes) == (1, ("uint8",))


@pytest.mark.quick_cases(1)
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
    planes = cube().M[0].stack(band=["row", "col"]).transpose("band", ...).values
    profile = {"width": 12, "height": 10, "count": 16, "dtype": "float32", "crs": crs, "transform": transform}
    with rasterio.open(tmp_path / "scene.tif", "w", **profile) as scene:
        scene.write(planes)
    filter_store(tmp_path / "scene.tif", out, add="h_a_alpha")
    export(out, tmp_path / "a.tif", var=["alpha", "mueller_status"])
    for page in (1, 2):
        with rasterio.open(f"GTIFF_DIR:{page}:{tmp_path / 'a.tif'}") as found:
            assert pyproj.CRS(found.crs).equals(crs, ignore_axis_order=True)
            assert_allclose(found.transform, transform, atol=1e-9)
    if not transform.b:  # the attribute of a part still tells of the whole
        export(
            load(out).alpha.isel(x=slice(2, None, 2), y=[3]).assign_coords(spatial_ref=load(out).spatial_ref),
            tmp_path / "b.tif",
        )
        with rasterio.open(tmp_path / "b.tif") as found:
            assert_allclose(found.xy(0, 1), rasterio.transform.xy(transform, 3, 4))
    else:
        with pytest.warns(UserWarning, match="cropped or thinned"):
            export(load(out).isel(x=slice(2, None)), tmp_path / "b.tif")
    export(out, tmp_path / "a.csv")
    assert "spatial_ref" not in rows(tmp_path / "a.csv")[0]


@pytest.mark.parametrize("crs", [None, "EPSG:32633"])
def test_past_four_gigabytes(tmp_path, monkeypatch, crs):
    monkeypatch.setattr("xr_mueller._export.tiff._MAX_CLASSIC_TIFF_BYTES", 100)
    if crs:
        with pytest.warns(UserWarning, match="BigTIFF"):
            export(cube().rio.write_crs(crs), tmp_path / "a.tif")
    else:
        export(cube(), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages)) == ((True, 48) if crs else (False, 1))
        assert_array_equal(tiff.asarray(), np.moveaxis(cube().M.values.reshape(3, 10, 12, 16), -1, 1))


def test_a_truncated_tiff_has_no_tag_behind_its_pages(tmp_path, monkeypatch):
    """Past 4 GB, the offset of such a tag would not fit into its 32 bits."""
    monkeypatch.setattr("xr_mueller._export.tiff._MAX_CLASSIC_TIFF_BYTES", 100)
    ds = lapse(3)
    ds.x.attrs["units"] = ds.y.attrs["units"] = "µm"
    export(ds, tmp_path / "a.tif", var="m12")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        (page,) = tiff.pages
        assert max(tag.valueoffset for tag in page.tags) < page.dataoffsets[0]
        assert page.tags["PageName"].value == tiff.imagej_metadata["Labels"][0]
        assert "unit=\\u00b5m" in page.description.splitlines()


def test_an_image_of_one_column(tmp_path):
    export(cube(x=1), tmp_path / "a.tif", var=["m00", "m01"])
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        pages = [page.asarray() for page in tiff.pages]
    assert_array_equal(
        pages, cube(x=1).M[..., 0, :2].transpose("t", "col", "y", "x").values.reshape(6, 10, 1)
    )
