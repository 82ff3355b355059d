import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.systems import split_command
from xr_mueller._cli import commands


def test_filter_writes_the_store_and_prints_the_counts(run, scan, cube):
    result = run("filter", scan, "out.zarr", "--json", "--chunks", "y=20", "--zarr-format", 2, "--workers", 1)
    assert (result.json["nonphysical"], result.err) == (cube.nonphysical.sum(), "")
    with xr.open_zarr("out.zarr") as out:
        np.testing.assert_array_equal(out.mueller_matrix, cube.mueller_matrix.where(~cube.nonphysical))
        assert out.mueller_status.chunksizes["y"] == (20, 20, 20)
    assert Path("out.zarr/.zgroup").exists()
    assert "--overwrite" in run("filter", scan, "out.zarr").err
    assert "Wrote out.zarr" in run("filter", scan, "out.zarr", "--overwrite", "--mask-only").out
    assert "mueller_matrix" not in xr.open_zarr("out.zarr")


def test_repair_alone_does_not_swallow_the_source(run, scan, cube):
    result = run("filter", "--repair", scan, "out.nc", "--add", "purity,lu_chipman", "--json").json
    assert result["repaired"] == cube.nonphysical.sum()
    out = xr.load_dataset("out.nc")
    assert out.mueller_status.attrs["repair"] == "nearest"
    assert out.entropy.notnull().all() & out.retardance.notnull().all()


def test_filter_warns_when_it_throws_most_away(run):
    np.save("k.npy", np.tile(np.diag([1.0, 1, 1, -1]), (5, 1, 1)))
    result = run("filter", "k.npy", "out.zarr", "--json")
    assert result.json["nonphysical"] == 5
    assert result.err.startswith("xr-mueller: warning: At least half")


def test_convert_joins_sources(run, cube):
    for k in range(2):
        np.save(f"{k}.npy", cube.mueller_matrix[k])
    assert (
        run("convert", "0.npy", "1.npy", "out.nc", "--concat-dim", "t", "--compression", "zlib").status == 0
    )
    out = xr.load_dataset("out.nc").mueller_matrix
    np.testing.assert_array_equal(out, cube.mueller_matrix[:2])
    assert (out.dims[0], out.encoding["zlib"]) == ("t", True)


def test_storage_options_reach_fsspec(run, cube):
    pytest.importorskip("fsspec", "2026.9", reason="with older ones, zarr finds no store inside a zip file")
    cube.to_zarr("deep/scan.zarr", zarr_format=2)
    archive = shutil.make_archive("deep", "zip", "deep")
    for flags in ([f"fo={archive}"], [json.dumps({"fo": archive}), "--storage-options", "allowZip64=True"]):
        assert run("check", "zip://scan.zarr", "--json", "--storage-options", *flags).json["total"] == 12_600


@pytest.mark.slow
def test_the_demo_runs_again_and_its_next_steps_work(run, cube, monkeypatch):
    monkeypatch.setattr(commands, "phantom", lambda: xr_mueller.phantom({"wavelength": 3, "y": 60, "x": 70}))
    assert run("demo", "my demo", "--json").json["nonphysical"] == cube.nonphysical.sum()
    status, out, err = run("demo", "my demo")
    assert (status, err) == (0, "")
    steps = [split_command(line)[1:] for line in out.partition("Try next:\n")[2].splitlines()]
    assert [run(*step).status for step in steps] == [0, 0]
    assert Path("my demo/quality.png").exists()


def test_the_demo_spares_a_users_store(run, cube):
    cube.to_zarr("clean.zarr", zarr_format=2)
    assert "no demo made it" in run("demo", ".").err
    xr.testing.assert_identical(xr.load_dataset("clean.zarr", engine="zarr"), cube)


@pytest.mark.parametrize("command", ["demo", "check", "filter", "convert"])
def test_every_option_of_the_help_is_in_the_manual(run, command):
    manual = "".join(
        (Path(__file__).parents[2] / "docs" / page).read_text("utf-8")
        for page in ("command.md", "formats.md")
    )
    status, out, _ = run(command, "--help")
    flags = set(re.findall(r"(?m)^  (?:-h, )?(--[a-z-]+)", out))
    assert status == 0
    assert flags >= {"--help", "--verbose"}
    assert [flag for flag in flags if f"`{flag}" not in manual] == []
