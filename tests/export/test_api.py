"""What `export` chooses, warns of and refuses, and which files it replaces."""

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import tifffile
import xarray as xr
from numpy.testing import assert_array_equal

import xr_mueller
from tests.export.test_csv import rows
from tests.io.stores import cube, sixteen
from tests.memory import peak_memory
from tests.pipeline.checks import refused
from tests.pipeline.nights import lapse
from xr_mueller import export

ELEMENTS = [f"m{i}{j}" for i in range(4) for j in range(4)]


def test_the_elements_go_by_their_labels_in_any_layout(tmp_path):
    ds = cube(t=1).assign_coords(row=[3, 2, 1, 0], col=[0, 1, 2, 3]).transpose("col", ..., "row")
    assert export(ds, tmp_path / "a.csv", var="m01, m32") == ["m01", "m32"]
    table = pd.read_csv(tmp_path / "a.csv", dtype="float32")
    assert_array_equal(table.m01, ds.M.sel(row=0, col=1).values.ravel())
    assert export(sixteen(cube()), tmp_path / "b.csv") == export(cube().M, tmp_path / "c.csv") == ELEMENTS
    assert rows(tmp_path / "b.csv") == rows(tmp_path / "c.csv")


def test_we_read_our_own_exports_of_a_matrix(tmp_path):
    one = cube().isel(t=0, drop=True)
    for name in ("a.tif", "a.csv"):
        export(one, tmp_path / name)
        found = xr_mueller.open_mueller(tmp_path / name).mueller_matrix
        assert_array_equal(found.astype("float32").values.reshape(one.M.shape), one.M)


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


def test_a_single_pixel_beside_a_scalar(tmp_path):
    ds = xr.Dataset({"angle": 65.0, "depth": (("y", "x"), [[2.0]])})
    assert export(ds, tmp_path / "a.csv") == ["angle", "depth"]
