"""``xr-mueller stats``, and the jobs that end in it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose

import xr_mueller
from tests import oracle

COLUMNS = ["count", "mean", "std", "median"]
PATTERN = "study/{sample}/{wavelength}nm/MM.npz"
REGIONS = np.repeat([[1, 1, 1, 5, 5, 5]], 5, 0).astype("uint8")


@pytest.fixture
def truth(run, rng):
    """Writes a study of wave plates and its maps. Returns their retardance and azimuth."""
    dims = ("sample", "wavelength", "y", "x")
    coords = {"sample": ["a", "b"], "wavelength": [550, 650]}
    retardance = xr.DataArray(rng.uniform(20, 60, (2, 2, 5, 6)), coords, dims)
    azimuth = retardance.copy(data=rng.normal(0, 10, retardance.shape) % 180)
    m = xr_mueller.retarder(retardance, azimuth).transpose(*dims, "col", "row").values
    for i, j in np.ndindex(2, 2):
        path = Path(PATTERN.format(sample="ab"[i], wavelength=coords["wavelength"][j]))
        path.parent.mkdir(parents=True)
        np.savez(path, nM=m[i, j].reshape(5, 6, 16))
    tifffile.imwrite("regions.tif", REGIONS)
    assert (
        run("filter", PATTERN, "maps.zarr", "--order", "column", "--repair", "--add", "lu_chipman").status
        == 0
    )
    return {"linear_retardance": retardance, "azimuth": azimuth}


def assert_rows(table, truth, get_regions=lambda row: REGIONS):
    for _, row in table.iterrows():
        values = truth[row.quantity].sel(sample=row["sample"], wavelength=row.wavelength).values
        expected = oracle.statistics(
            values[get_regions(row) == row.region], 180 if row.quantity == "azimuth" else None
        )
        assert_allclose(row[COLUMNS].astype(float), expected, atol=1e-8)


def test_a_study_goes_from_its_folders_to_a_table(run, truth):
    result = run(
        "stats", "maps.zarr", "table.csv", "--by", "regions.tif", "--var", "linear_retardance,azimuth"
    )
    assert (result.status, result.err, result.out) == (0, "", "Wrote table.csv with 16 rows\n")
    table = pd.read_csv("table.csv")
    assert list(table) == ["quantity", "sample", "wavelength", "region", *COLUMNS, "units"]
    assert_rows(table, truth)


def test_each_sample_may_have_its_own_regions(run, truth):
    images = {"a": REGIONS, "b": REGIONS[:, ::-1]}
    for sample, image in images.items():
        tifffile.imwrite(f"study/{sample}/regions.tif", image)
    run("stats", "maps.zarr", "table.csv", "--by", "study/{sample}/regions.tif", "--var", "azimuth")
    table = pd.read_csv("table.csv")
    assert len(table) == 8
    assert_rows(table, truth, lambda row: images[row["sample"]])


def test_a_second_image_divides_the_regions(run, truth):
    np.save("mask.npy", np.arange(30).reshape(5, 6) < 6)
    run("stats", "maps.zarr", "table.csv", "--by", "regions.tif", "--by", "mask.npy", "--var", "azimuth")
    assert pd.read_csv("table.csv")["count"].tolist() == [12, 3] * 8


def test_by_default_all_maps_are_reduced_over_the_image(run, truth):
    assert run("stats", "maps.zarr", "table.csv", "--sel", "sample=b").err == ""
    table = pd.read_csv("table.csv")
    assert {"azimuth", "depolarization"} < set(table.quantity)
    assert not {"mueller_matrix", "mueller_status"} & set(table.quantity)
    assert set(table["count"][table.quantity == "azimuth"]) == {30}


def test_elements_of_any_source_can_be_chosen(run, truth):
    run(
        "stats",
        PATTERN,
        "table.csv",
        "--order",
        "column",
        "--var",
        "m33",
        "--dim",
        "sample,wavelength,dim_0,dim_1",
    )
    expected = oracle.statistics(np.cos(np.radians(truth["linear_retardance"])))
    assert_allclose(pd.read_csv("table.csv")[COLUMNS], [expected])


def test_each_gives_one_table_and_names_a_source_that_fails(run, truth):
    run("filter", "study/*/550nm/MM.npz", "results", "--each", "--order", "column", "--add", "azimuth")
    Path("results/broken.zarr").mkdir()
    result = run("stats", "results/*.zarr", "table.csv", "--each", "--by", "regions.tif")
    assert result.status == 1
    assert "1 of 3 sources failed" in result.err
    table = pd.read_csv("table.csv")
    table = table.assign(sample=[Path(name).stem for name in table.source], wavelength=550)
    assert table["sample"].tolist() == list("aabb")
    assert_rows(table, truth)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["maps.zarr", "old.csv"], "--overwrite"),
        (["maps.zarr", "regions.tif"], "does not end in '.csv'"),
        (["maps.zarr", "new.csv", "--var", "retard"], "no variable 'retard'"),
        (["maps.zarr", "new.csv", "--by", "organ"], "no image of labels"),
        (["maps.zarr", "new.csv", "--by", "lost.tif"], "lost.tif"),
        (["study/a/550nm/MM.npz", "new.csv"], "--add lu_chipman"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(run, truth, words, cause):
    Path("old.csv").write_text("mine")
    result = run("stats", *words)
    assert result.status == 1
    assert cause in result.err
    assert Path("old.csv").read_text() == "mine"
    assert not Path("new.csv").exists()


def test_check_prints_an_assumed_order(run, truth):
    assert "row by row" in run("check", PATTERN).out
    assert run("check", PATTERN, "--json").json["assumed_element_order"] == "row"
    assert "row by row" not in run("check", PATTERN, "--order", "column").out


def test_the_measured_scan_goes_from_its_frames_to_the_figures_of_its_authors(run, measured):
    folder = measured / "tissue"
    matrices = json.loads((folder / "calibration.json").read_text())
    xr_mueller.Polarimeter.from_matrices(matrices["analyzer"], matrices["generator"]).save("calibration.nc")
    camera = ["--instrument", "calibration.nc", "--dark", folder / "550_Bruit.cod"]
    counts = run(
        "filter", folder / "550_Intensite.cod", "maps.zarr", *camera, "--add", "lu_chipman", "--json"
    ).json
    assert counts["physical"] == 16_384
    assert (np.linalg.det(xr_mueller.open_mueller("maps.zarr").mueller_matrix.values) < 0).sum() == 294
    assert run("stats", "maps.zarr", "table.csv").err == ""
    medians = pd.read_csv("table.csv", index_col="quantity")["median"]
    assert (round(medians.linear_retardance, 1), round(medians.diattenuation, 4)) == (32.6, 0.0468)
