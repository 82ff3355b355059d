"""Many sources in one process."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.io.stores import cube, verdicts
from tests.pipeline.checks import assert_filtered, load, snapshot, touched
from tests.pipeline.nights import lapse
from tests.systems import CAN_LINK
from xr_mueller import MuellerError, filter_store

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def study(tmp_path):
    """Three samples, of which the second is cut short."""
    (tmp_path / "study").mkdir()
    for k in (1, 2, 10):
        cube(seed=k).to_netcdf(tmp_path / f"study/s{k}.nc")
    os.truncate(tmp_path / "study/s2.nc", 3000)
    return tmp_path / "study"


def row(result, name):
    return next(line.split()[1:] for line in result.out.splitlines() if line.split()[:1] == [name])


def counts(*seeds):
    status = np.array([verdicts(cube(seed=seed).M) for seed in seeds])
    return [str(n) for n in (status.size, *((status == flag).sum() for flag in (1, 2, 3)))]


@pytest.mark.parametrize("command", [["filter", "study/*.nc", "out"], ["check", "study/*.nc"]])
def test_it_goes_on_past_a_bad_source(run, study, command):
    result = run(*command, "--each")
    assert result.status == 1
    assert result.err.startswith("xr-mueller: error: study/s2.nc: ")
    assert "1 of 3 sources failed: 'study/s2.nc'" in result.err
    assert [row(result, f"study/s{k}.nc")[1:5] for k in (1, 10)] == [counts(1), counts(10)]
    assert row(result, "study/s2.nc")[0] == "failed"
    assert row(result, "all")[:4] == counts(1, 10)


def test_check_as_json_has_what_each_source_has_alone(run, study):
    result = run("check", "study/s1.nc", "study/s2.nc", "none*.nc", "--each", "--json", "--by", "t")
    found = json.loads(result.out)
    assert (result.status, found["failed"], found["total"]) == (1, 2, 360)
    good, bad, absent = found["sources"]
    assert good == {"source": "study/s1.nc"} | run("check", "study/s1.nc", "--json", "--by", "t").json
    assert (bad.keys(), "Nothing matches" in absent["error"]) == ({"source", "error"}, True)


@pytest.mark.slow
def test_a_second_run_does_only_what_has_changed(run, study, tmp_path):
    def results(*more):
        found = json.loads(run("filter", "study/*.nc", "out", "--each", "--json", *more).out)["sources"]
        return [each["result"] for each in found], [each.get("physical") for each in found]

    first, numbers = results()
    assert first == ["written", "failed", "written"]
    assert sorted(os.listdir(tmp_path / "out")) == ["s1.zarr", "s10.zarr"]
    before = snapshot(tmp_path / "out")
    with touched() as seen:
        assert results("--overwrite") == (["unchanged", "failed", "unchanged"], numbers)
    assert snapshot(tmp_path / "out") == before
    assert not [path for path in seen["write"] if "/out/" in path]
    for k in (2, 10):
        cube(seed=k + 100).to_netcdf(study / f"s{k}.nc")
    assert results()[0] == ["unchanged", "written", "written"]
    assert_filtered(tmp_path / "out/s10.zarr", source=cube(seed=110))
    assert results("--tol", 0.5)[0] == ["failed"] * 3
    assert results("--tol", 0.5, "--overwrite")[0] == ["written"] * 3
    assert_filtered(tmp_path / "out/s1.zarr", source=cube(seed=1), tol=0.5)


def test_only_its_own_untouched_result_of_the_same_source_is_replaced_unasked(run, study, tmp_path):
    assert run("filter", "study/s1.nc", "study/s10.nc", "out", "--each").status == 0
    xr.Dataset({"mine": 1}).to_zarr(tmp_path / "out/s1.zarr", mode="a")
    cube(seed=5).to_netcdf(study / "s1.nc")
    cube(seed=6).to_netcdf(tmp_path / "s10.nc")
    before = snapshot(tmp_path / "out")
    result = run("filter", "study/s1.nc", "s10.nc", "out", "--each")
    assert (result.status, result.err.count("exists. To replace it")) == (1, 2)
    assert snapshot(tmp_path / "out") == before


def test_convert_names_stores_by_the_stems(run, tmp_path):
    cube().to_zarr(tmp_path / "a.b.zarr")
    np.save(tmp_path / "c.npy", cube().M[0])
    (tmp_path / "day.1").mkdir()
    for i, j in np.ndindex(4, 4):
        np.savetxt(tmp_path / f"day.1/m{i}{j}.txt", cube().M[0, :, :, i, j])
    for word in ("written", "unchanged"):
        result = run("convert", "a.b.zarr/", "c.npy", "day.1", "new/out", "--each")
        assert (result.status, result.out.count(word)) == (0, 3)
    assert sorted(os.listdir(tmp_path / "new/out")) == ["a.b.zarr", "c.zarr", "day.1.zarr"]
    xr.testing.assert_equal(load(tmp_path / "new/out/a.b.zarr"), cube())


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        (
            ["filter", "study/*.nc", "study/S10.npy", "out"],
            1,
            "'study/s10.nc' and 'study/S10.npy' have one stem",
        ),
        (["convert", "study/s1.nc", "study/s1.nc", "out"], 1, "have one stem"),
        (["filter", "study/s1.nc", "study/s10.nc", "--overwrite"], 1, "the target is a folder"),
        (["filter", "study/s1.nc", "out.zarr"], 1, "the target is a folder"),
        (
            ["filter", "study/s1.nc", "link.zarr", "other", "--overwrite"],
            1,
            "would destroy the source 'link.zarr'",
        ),
        (["filter", "study/*.nc", "out", "--add", "nothing"], 1, "Unknown addition"),
        (["check", "study/*.nc", "--plot", "page.png"], 2, "does not go with --each"),
    ],
)
def test_what_is_refused_before_any_work(run, study, tmp_path, words, status, cause):
    cube().to_zarr(tmp_path / "other/s1.zarr")
    if "link.zarr" in words:
        if not CAN_LINK:
            pytest.skip("symbolic links cannot be made here")
        (tmp_path / "link.zarr").symlink_to(Path("other", "s1.zarr"), target_is_directory=True)
    before = sorted(tmp_path.rglob("*"))
    result = run(*words, "--each")
    assert (result.status, result.out, result.err.count("\n")) == (status, "", 1)
    assert cause in result.err
    assert sorted(tmp_path.rglob("*")) == before


def test_from_python(study, tmp_path):
    with pytest.warns(UserWarning, match="s2.nc' has failed"):
        table = filter_store(study / "*.nc", tmp_path / "out", each=True, repair=True, noise="auto")
    assert table.result.values.tolist() == ["written", "failed", "written"]
    alone = filter_store(study / "s10.nc", tmp_path / "alone.zarr", repair=True, noise="auto")
    for name in alone.data_vars:
        assert table[name].sel(source=str(study / "s10.nc")) == alone[name]
    assert (table.total[1], "s2.nc" in table.error[1].item()) == (0, True)
    xr.testing.assert_equal(load(table.target[2].item()), load(tmp_path / "alone.zarr"))
    again = filter_store(study / "s10.nc", tmp_path / "out", each=True, repair=True, noise="auto")
    xr.testing.assert_equal(again.drop_vars("result"), table.isel(source=[2]).drop_vars("result"))
    with pytest.raises(MuellerError, match="by their paths"):
        filter_store(cube(), tmp_path / "out", each=True)


@pytest.mark.slow
def test_append_from_the_command_line_alone_and_for_each(run, tmp_path):
    lapse(5).isel(time=[0, 1]).to_netcdf(tmp_path / "a.nc")
    assert run("filter", "a.nc", "out/a.zarr", "--append", "time").out.endswith(
        "Appended 2 along time to out/a.zarr\n"
    )
    assert run("filter", "a.nc", "out/a.zarr", "--append", "time").out.startswith("Nothing is new along time")
    for name in "ab":
        lapse(5).to_netcdf(tmp_path / f"{name}.nc")
    found = run("filter", "?.nc", "out", "--each", "--append", "time", "--json").json
    assert [(each["appended"], each["total"]) for each in found["sources"]] == [(3, 360), (5, 600)]
    assert_filtered(tmp_path / "out/a.zarr", source=lapse(5))
    assert run("filter", "a.nc", "out/a.zarr", "--append", "time", "--overwrite").status == 2
