import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread

import xr_mueller
from tests.pipeline.checks import touched
from xr_mueller._math.realizability import CRITERIA

SAMPLES = ["sentech_wafer.txt", "woollam_wvase.dat", "polsarpro/T3", "polsarpro/C3"]
STORES = ["imaging.nc", "radar.nc", "wafer.nc"]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("name", "method"), [(name, "cholesky") for name in SAMPLES] + [(s, m) for s in STORES for m in CRITERIA]
)
def test_measured_data_gives_the_expected_counts(run, measured, name, method):
    expected = json.loads((measured / "expected.json").read_text())
    assert set(expected) == {*SAMPLES, *STORES}
    for tol, counts in expected[name].items():
        result = run("check", measured / name, "--method", method, "--tol", tol, "--json").json
        assert {key: result[key] for key in counts} == counts


def test_the_summary_for_people(run, scan, cube):
    status, out, err = run("check", scan, "--by", "wavelength")
    rows = [line.split() for line in out.splitlines()]
    bad = cube.nonphysical.sum(["y", "x"]).values
    assert (status, err) == (0, "")
    assert ["total", "12,600"] in rows
    assert ["nonphysical", str(bad.sum())] in [row[:2] for row in rows]
    assert [(row[0], int(row[3])) for row in rows[-3:]] == list(zip(["450", "550", "650"], bad, strict=True))
    assert not list(Path().iterdir())


def test_json_is_strict_for_any_label_and_without_data(run):
    coords = {
        "time": pd.to_datetime(["2024-05-01 12:30", None]),
        "k": np.float32([0.1, np.nan]),
        "name": ["é"],
    }
    values = np.tile(np.eye(4), (2, 2, 1, 1, 1))
    values[1] = np.nan
    xr.DataArray(values, coords, (*coords, "i", "j")).to_netcdf("a.nc")
    groups = run("check", "a.nc", "--json", "--by", "time,k", "--by", "name").json["by"]
    assert groups[0]["labels"] == {"time": "2024-05-01T12:30", "k": 0.1, "name": "é"}
    assert groups[3]["labels"] == {"time": None, "k": None, "name": "é"}
    assert [group["nonphysical_fraction"] for group in groups] == [0, 0, None, None]


def test_several_sources_are_one_cube_with_options_between_them(run, cube):
    for k in range(3):
        cube.isel(wavelength=k).to_netcdf(f"w{k}.nc")
    listed = run("check", "w0.nc", "--json", "w1.nc", "--by", "wavelength", "w2.nc").json
    assert [group["nonphysical"] for group in listed["by"]] == cube.nonphysical.sum(
        ["y", "x"]
    ).values.tolist()
    assert run("check", "w*.nc", "--json", "--by", "wavelength").json == listed


def test_source_options_reach_the_reader(run):
    good = xr.DataArray(np.tile(np.eye(4), (4, 1, 1)), dims=("band", "a", "b"))
    xr.Dataset({"A": good, "B": -good}).to_netcdf("-two.nc", group="g")
    assert "--var" in run("check", "./-two.nc", "--group", "g").err
    chosen = run(
        "check", "--group=g", "--var", "B", "--dims", "a,b", "--json", "--by", "band", "--", "-two.nc"
    )
    assert chosen.json["nonphysical"] == 4
    names = [f"m{i}{j}" for i in range(4) for j in range(4)]
    row = [f"{value:.1f}".replace(".", ",") for value in np.eye(4).flat]
    Path("t.dat").write_text(f"{'|'.join(names)}\n{'|'.join(row)}\n{'|'.join(row)}\n", "utf-16-le")
    flags = ["--format", "table", "--encoding", "utf-16-le", "--decimal", ",", "--delimiter", "|"]
    assert run("check", "t.dat", "--json", *flags).json["physical"] == 2


def test_noise_sets_the_tolerance(run, scan):
    assert run("check", scan, "--noise", "0.01", "--json").json["tol"] == xr_mueller.noise_tolerance(0.01)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["packed", "sixteen"])
def test_counts_and_page_read_each_chunk_once(run, cube, layout):
    source = cube[["mueller_matrix"]] if layout == "packed" else cube.mueller.to_elements()
    source.chunk(wavelength=1).to_zarr("a.zarr", zarr_format=2)
    with touched() as seen:
        assert run("check", "a.zarr", "--chunks", "wavelength=1", "--plot", "page.png").status == 0
    chunks = [
        count for path, count in Counter(seen["read"]).items() if "a.zarr/m" in path and path[-1].isdigit()
    ]
    assert chunks == [1] * 3 * len(source)
    assert (np.abs(imread("page.png")[..., :3] - [0xD5 / 255, 0x5E / 255, 0]).max(-1) < 0.01).sum() > 500


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("shape", [(), (2, 30), (5, 3, 9, 9)])
def test_the_page_takes_any_shape_and_any_name(run, shape):
    np.save(r"$x^$.npy", np.tile(np.diag([1.0, 1, 1, -1]), (*shape, 1, 1)))
    assert run("check", r"$x^$.npy", "--plot", "page.svg")[::2] == (0, "")
    page = Path("page.svg").read_text("utf-8")
    assert f"nonphysical: {int(np.prod(shape)):,} (100 %)" in page
    assert "Kennaugh" in page


def test_an_empty_cube_has_counts_of_zero(run, cube):
    cube.isel(x=slice(0)).to_netcdf("empty.nc")
    result = run("check", "empty.nc", "--json").json
    assert (result["total"], result["nonphysical_fraction"], result["advice"]) == (0, None, [])


@pytest.mark.slow
def test_on_a_cluster(run, scan, cube):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp", "processes": False}
    with LocalCluster(n_workers=1, **local) as cluster:
        words = [scan, "--scheduler", cluster.scheduler_address, "--json", "--plot", "page.pdf"]
        assert run("check", *words).json["nonphysical"] == cube.nonphysical.sum()
        assert cluster.scheduler.n_tasks > 0
    assert Path("page.pdf").read_bytes().startswith(b"%PDF")
