"""What tifffile and GDAL read from an exported ImageJ hyperstack."""

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from numpy.testing import assert_array_equal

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
        # Older versions of tifffile give a lone label without its list.
        labels = np.atleast_1d(tiff.imagej_metadata["Labels"])
        assert page.descriptions == tuple(labels) == ("<b>&amp; λ images=9",)
        assert (tiff.imagej_metadata["images"], page.dtypes) == (1, ("uint8",))


def test_past_four_gigabytes(tmp_path, monkeypatch):
    monkeypatch.setattr("xr_mueller._export.stack._MAX_CLASSIC_TIFF_BYTES", 100)
    export(cube(), tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages)) == (False, 1)
        assert_array_equal(tiff.asarray(), np.moveaxis(cube().M.values.reshape(3, 10, 12, 16), -1, 1))


def test_a_truncated_tiff_has_no_tag_behind_its_pages(tmp_path, monkeypatch):
    """Past 4 GB, the offset of such a tag would not fit into its 32 bits."""
    monkeypatch.setattr("xr_mueller._export.stack._MAX_CLASSIC_TIFF_BYTES", 100)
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
