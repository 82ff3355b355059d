"""What other programs read from an export: Python's csv, pandas, tifffile and GDAL."""

import csv

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller
from tests.io.stores import cube, sixteen
from tests.memory import peak_memory
from tests.pipeline.checks import load, refused, touched
from tests.pipeline.nights import lapse
from xr_mueller import export, filter_store
from xr_mueller._cli import main

ELEMENTS = [f"m{i}{j}" for i in range(4) for j in range(4)]
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("xr_mueller._core.chunking.TARGET_CHUNK_BYTES", 1000)
    monkeypatch.setattr("xr_mueller._export.csv._CELLS", 200)


@pytest.mark.slow
@pytest.mark.usefixtures("small_pieces")
def test_a_row_for_each_point_with_every_value_exact(tmp_path, out):
    filter_store(lapse(4).assign_coords(site="A"), out, add="purity", chunks={"time": 3, "y": 4, "x": 5})
    assert main(["export", str(out), str(tmp_path / "new/all.csv")]) == 0
    expected = sixteen(load(out)).to_dataframe(["time", "y", "x"]).reset_index()
    table = pd.read_csv(
        tmp_path / "new/all.csv", dtype=expected.dtypes.drop("time").to_dict(), parse_dates=["time"]
    )
    assert list(table)[:4] == ["time", "y", "x", "site"]
    pd.testing.assert_frame_equal(table, expected, check_like=True, check_exact=True, check_dtype=False)


def test_the_elements_go_by_their_labels_in_any_layout(tmp_path):
    ds = cube(t=1).assign_coords(row=[3, 2, 1, 0], col=[0, 1, 2, 3]).transpose("col", ..., "row")
    assert export(ds, tmp_path / "a.csv", var="m01, m32") == ["m01", "m32"]
    table = pd.read_csv(tmp_path / "a.csv", dtype="float32")
    assert_array_equal(table.m01, ds.M.sel(row=0, col=1).values.ravel())
    assert export(sixteen(cube()), tmp_path / "b.csv") == export(cube().M, tmp_path / "c.csv") == ELEMENTS
    assert rows(tmp_path / "b.csv") == rows(tmp_path / "c.csv")


def test_text_stays_text_and_in_its_cell(tmp_path):
    hostile = ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1", "\r=1", "  =1", "\uff1d1"]
    harmless = ['a "b", c', "two\nlines", "a;=1", "µm ÿ", "x-1"]
    words = hostile + harmless
    ds = xr.Dataset({"=name": ("-n", words), "raw": ("-n", np.char.encode(words, "utf-8"))}, {"-n": words})
    export(ds.assign(number=("-n", -np.arange(1.0, 14))), tmp_path / "a.csv")
    header, *body = rows(tmp_path / "a.csv")
    assert header == ["'-n", "'=name", "raw", "number"]
    expected = [f"'{word}" for word in hostile] + harmless
    assert body == [[word, word, word, str(-1.0 - k)] for k, word in enumerate(expected)]
    assert '"a;=1"' in (tmp_path / "a.csv").read_text("utf-8")


def test_kinds_of_values_and_what_is_missing(tmp_path):
    ds = xr.Dataset(
        {
            "when": ("n", np.array(["2025-01-01T00:00:00.25", "NaT"], "M8[ns]")),
            "lag": ("n", pd.to_timedelta([-90, None], "s")),
            "z": ("n", [1 - 2j, np.nan]),
            "ok": ("n", [True, False]),
            "big": ("n", [2**62 + 1, -1]),
            "word": ("n", np.array(["a", None], object)),
        }
    )
    export(ds, tmp_path / "a.csv")
    assert rows(tmp_path / "a.csv") == [
        ["n", "when", "lag", "z_real", "z_imag", "ok", "big", "word"],
        ["0", "2025-01-01 00:00:00.250", "-90.0", "1.0", "-2.0", "1", str(2**62 + 1), "a"],
        ["1", "", "", "", "0.0", "0", "-1", ""],
    ]
    export(ds.isel(n=0), tmp_path / "one.csv", var=["big"])
    export(ds.isel(n=[]), tmp_path / "none.csv", var=["big"])
    assert (rows(tmp_path / "one.csv"), rows(tmp_path / "none.csv")) == (
        [["big"], [str(2**62 + 1)]],
        [["n", "big"]],
    )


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


def test_we_read_our_own_exports_of_a_matrix(tmp_path):
    one = cube().isel(t=0, drop=True)
    for name in ("a.tif", "a.csv"):
        export(one, tmp_path / name)
        found = xr_mueller.open_mueller(tmp_path / name).mueller_matrix
        assert_array_equal(found.astype("float32").values.reshape(one.M.shape), one.M)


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


@pytest.mark.parametrize(
    ("name", "ds", "news"),
    [
        ("a.csv", cube().assign(lamp=("n", [1, 2])), "not along the pixels: 'lamp'"),
        ("a.tif", lapse(), "no images of numbers: 'temperature'"),
        ("a.tif", xr.Dataset({"id": (("y", "x"), [[2**24 + 1]])}), "values of 'id' change"),
        ("a.tif", cube().rio.write_crs(4326).isel(x=[0, 1, 5]), "not evenly spaced"),
    ],
)
def test_nothing_is_dropped_without_a_word(tmp_path, name, ds, news):
    with pytest.warns(UserWarning, match=news):
        export(ds, tmp_path / name)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("name", "sizes"), [("a.tif", (300, 300)), ("a.csv", (40, 100))])
def test_memory_is_flat(tmp_path, monkeypatch, name, sizes):
    monkeypatch.setattr("xr_mueller._core.chunking.TARGET_CHUNK_BYTES", 2**14)

    def peak(count):
        lazy = (
            xr.DataArray(np.float32(1.5), name="v").expand_dims(t=count, y=sizes[0], x=sizes[1]).chunk(t=1)
            + 1
        )
        return peak_memory(lambda: export(lazy, tmp_path / name, overwrite=True))

    peak(1)
    assert peak(16) < 1.3 * peak(2)


def test_what_is_refused(tmp_path, scan):
    def no(cause, source, name, **options):
        refused(tmp_path, cause, source, tmp_path / name, function=export, **options)

    export(scan, tmp_path / "a.csv")
    (tmp_path / "folder.tif").mkdir()
    no("exists. To replace it, use overwrite", scan, "a.csv")
    no("would destroy the source", tmp_path / "a.csv", "a.csv", overwrite=True)
    no("lies inside the source", scan, "scan.zarr/a.csv")
    no("is no file", scan, "folder.tif", overwrite=True)
    no("End it in '.csv' or '.tif'", scan, "a.xlsx")
    no("no variable 'm44'. Choose 'M', or an element", scan, "b.csv", var=["m00", "m44"])
    no("are no images", cube().isel(t=0, y=0), "b.tif")
    no("An image holds numbers", cube().assign(word="a"), "b.tif", var="word")
    no("cannot share a file", cube().assign(lamp=("n", [1])), "b.csv", var=["M", "lamp"])
    no("160,000 pages, and the limit", cube(t=10_000, y=1, x=1), "b.tif")
    (scan / "M/c/2/0/0/0/0").write_bytes(b"cut")
    no("Cannot read 'M'", scan, "a.csv", overwrite=True)
    assert export(cube(), tmp_path / "a.csv", var="m00", overwrite=True) == rows(tmp_path / "a.csv")[0][3:]


@pytest.mark.parametrize("name", ["raw.tif", "raw.csv"])
def test_a_file_that_may_be_behind_an_object_is_not_replaced(tmp_path, name):
    ds = cube().isel(t=0)
    tifffile.imwrite(tmp_path / "raw.tif", ds.M[..., 0, 0].values)
    export(ds, tmp_path / "raw.csv")
    unknown = ds.assign(M=ds.M.chunk().copy(data=ds.M.chunk().data.map_blocks(lambda block: block)))
    refused(
        tmp_path,
        "is not replaced.*delete it first",
        unknown,
        tmp_path / name,
        function=export,
        overwrite=True,
    )
    for _ in range(2):
        assert export(unknown, tmp_path / f"new_{name}", var="m01", overwrite=True) == ["m01"]
    export(ds, tmp_path / name, overwrite=True)


def test_a_mapped_image_is_not_replaced(tmp_path):
    tifffile.imwrite(path := tmp_path / "raw.tif", cube().M[0, :, :, 0, 0].values)
    image = xr.DataArray(tifffile.memmap(path, mode="r"), dims=("y", "x"), name="m00")
    refused(tmp_path, "never changed", image, path, function=export, overwrite=True)


def test_an_image_of_a_source_folder_is_not_replaced(tmp_path):
    for name, plane in sixteen(cube().isel(t=0)).items():
        tifffile.imwrite(tmp_path / f"{name}.tif", plane.values)
    refused(
        tmp_path,
        "may be a part of the source",
        tmp_path,
        tmp_path / "m00.tif",
        function=export,
        overwrite=True,
    )


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_keep_one_format_and_their_zone(tmp_path, zone):
    dates = pd.date_range("2025-03-20", periods=400, freq="h", tz=zone, unit="ns")
    dates = dates[:-1].append(dates[-1:] + pd.Timedelta("250ms"))
    ds = xr.Dataset({"when": ("time", dates + (np.arange(400) == 300).astype("m8[ns]"))}, {"time": dates})
    export(ds if zone else ds.chunk(time=50), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    offsets = ("+01:00", "+02:00") if zone else ("", "")
    assert table.time[0] == f"2025-03-20 00:00:00.000{offsets[0]}"
    assert table.when[399].endswith(f":00:00.250000000{offsets[1]}")
    for name in table:
        assert table[name].str.len().nunique() == 1
        assert_array_equal(
            pd.to_datetime(table[name], utc=True), pd.to_datetime(ds[name].to_index(), utc=True)
        )


def test_values_that_a_float_would_round_and_dates_of_other_calendars(tmp_path):
    calendar = xr.date_range("2001-02-30", periods=2, freq="500ms", calendar="360_day", use_cftime=True)
    ds = xr.Dataset(
        {
            "lag": ("n", np.array([10**17 + 1, -1], "m8[ns]")),
            "count": ("n", pd.array([2**53 + 1, None], dtype="Int64")),
            "ok": ("n", pd.array([True, None], dtype="boolean")),
            "day": ("n", calendar.values),
        }
    )
    export(ds, tmp_path / "a.csv")
    assert rows(tmp_path / "a.csv")[1:] == [
        ["0", "100000000.000000001", str(2**53 + 1), "1", "2001-02-30 00:00:00.000"],
        ["1", "-0.000000001", "", "", "2001-02-30 00:00:00.500"],
    ]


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


def test_a_single_pixel_beside_a_scalar(tmp_path):
    ds = xr.Dataset({"angle": 65.0, "depth": (("y", "x"), [[2.0]])})
    assert export(ds, tmp_path / "a.csv") == ["angle", "depth"]
