"""A user's first day, through the command. `.ci/run windows` runs it on a Windows Python.

On Linux, files that are open or read-only are treated as Windows treats them, which Wine does not do.
"""

import io
import os
import subprocess
import sys
import time
import urllib.request
from contextlib import redirect_stderr, redirect_stdout
from os.path import abspath, join
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.io.stores import cube
from tests.pipeline.checks import assert_filtered, load
from tests.systems import IGNORES_CASE, IS_WINDOWS, is_open, split_command
from xr_mueller._cli import main

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("windows_rules"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]

PROGRAM = [sys.executable, "-m", "xr_mueller"]
ACCENTS = "Müller's données 偏光"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def attempt(*words):
    with redirect_stdout(text := io.StringIO()), redirect_stderr(text):
        return main([str(word) for word in words]), text.getvalue()


def run(*words):
    status, text = attempt(*words)
    assert status == 0, text
    return text


def save_night():
    os.mkdir("night")
    for hour in range(3):
        cube(seed=hour).assign_coords(time=hour).to_netcdf(join("night", f"t{hour}.nc"))


def test_the_demo_and_the_commands_that_it_suggests():
    printed = run("demo", "R&D demo")
    assert "2,688" in printed
    for line in printed.partition("Try next:\n")[2].splitlines():
        run(*split_command(line)[1:])
    assert sorted(os.listdir("R&D demo")) == ["clean.zarr", "maps.zarr", "phantom.zarr", "quality.png"]


def test_filter_and_overwrite():
    cube().to_netcdf("my scan.nc")
    for target in (abspath(join("new folder", "clean.zarr")), join(".", "clean.nc")):
        run("filter", abspath("my scan.nc"), target)
        run("filter", "my scan.nc", target, "--overwrite")
        assert_filtered(target)
    run("filter", "clean.nc", "again.zarr" + os.sep)
    os.remove("clean.nc")
    assert sorted(os.listdir()) == ["again.zarr", "my scan.nc", "new folder"]


def test_repair_add_and_export():
    cube().to_netcdf("scan.nc")
    run("filter", "scan.nc", "maps.zarr", "--repair", "--add", "lu_chipman")
    for name in ("maps.tif", "maps.csv"):
        for _ in range(2):
            run("export", "maps.zarr", join("out", name), "--var", "linear_retardance,azimuth", "--overwrite")
    assert sorted(os.listdir("out")) == ["maps.csv", "maps.tif"]


def test_the_source_is_safe_in_any_spelling():
    cube().to_zarr("scan.zarr")
    targets = ["scan.zarr", abspath("scan.zarr")]
    if IGNORES_CASE:
        targets.append("SCAN.ZARR")
    if IS_WINDOWS:
        targets.append("scan.zarr.")
    for target in targets:
        assert "would destroy" in attempt("filter", "scan.zarr", target, "--overwrite")[1]


def test_wildcards_with_check_each_and_append():
    save_night()
    for glob in (join("night", "t*.nc"), abspath(join("night", "t?.nc")), join("**", "*.nc")):
        assert "time: 3" in run("check", glob)
    assert "unchanged" not in run("filter", join("night", "*.nc"), "out", "--each")
    assert run("filter", join("night", "*.nc"), "out", "--each").count("unchanged") >= 3
    assert_filtered(join("out", "t1.zarr"), source=cube(seed=1))
    for glob in ("t0.nc", "t[01].nc", "*.nc", "*.nc"):
        run("filter", join("night", glob), "lapse.zarr", "--append", "time")
    assert load("lapse.zarr").time.values.tolist() == [0, 1, 2]


def test_camera_frames_under_a_name_with_accents():
    angles = np.arange(0, 180, 30)
    g, a = xr.DataArray(angles, {"g": angles}), xr.DataArray(angles, {"a": angles})
    instrument = xr_mueller.Polarimeter.rotating_retarders(g, a, 127, 127)
    sample = xr_mueller.retarder(70, 25).expand_dims(y=6, x=7)
    light = instrument.simulate(sample)
    os.mkdir(ACCENTS)
    for g in angles:
        for a in angles:
            np.save(join(ACCENTS, f"{g}_{a}.npy"), light.sel(g=g, a=a))
    instrument.save(calibration := join(ACCENTS, "étalonnage.nc"))
    for pattern in (join(ACCENTS, "{g}_{a}.npy"), abspath(join(ACCENTS, "{g:d}_{a:d}.npy"))):
        run("filter", pattern, "clean.zarr", "--instrument", calibration, "--overwrite")
        np.testing.assert_allclose(load("clean.zarr").mueller_matrix, sample, atol=1e-6)


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_accents_in_sources_targets_exports_and_plots(suffix):
    cube().to_netcdf("scan.nc")
    source, target = join(ACCENTS, f"Ψ{suffix}"), join(ACCENTS, f"5 µm{suffix}")
    run("convert", "scan.nc", source)
    run("filter", source, target, "--add", "lu_chipman")
    run("export", target, f"{target}.tif", "--var", "azimuth")
    run("check", source, "--plot", f"{target}.png")
    assert len(os.listdir(ACCENTS)) == 4
    os.rename(target, f"plain{suffix}")
    assert_filtered(f"plain{suffix}")


def test_variables_that_differ_only_in_case():
    cube().assign(T=("t", np.full(3, 293.0))).to_netcdf("scan.nc")
    status, text = attempt("filter", "scan.nc", "clean.zarr")
    assert "'T'" in text
    assert "'t'" in text
    assert (status, os.path.exists("clean.zarr")) == ((1, False) if IGNORES_CASE else (0, True))


@pytest.mark.parametrize("words", [["filter", "--help"], ["check", "scan.nc"]])
def test_output_to_a_file_in_code_page_1252(words):
    (cube() * xr.DataArray([1, 1, 1, -1], dims="row")).to_netcdf("scan.nc")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*PROGRAM, *words], capture_output=True, env=environment, check=True)
    assert "\\u" not in (done.stdout + done.stderr).decode("cp1252")


def test_the_kernel_cache_serves_a_second_process():
    code = "import logging, numpy, xr_mueller as m; logging.basicConfig(level='INFO'); m.physical_mask(numpy.eye(4))"
    environment = os.environ | {"XR_MUELLER_CACHE": ACCENTS}
    logs = [
        subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True).stderr
        for _ in range(2)
    ]
    assert [b"Compiling" in log for log in logs] == [True, False]


def test_a_killed_run_is_resumed():
    ds = cube(t=200, y=4, x=5)
    ds.to_netcdf("scan.nc")
    words = ["filter", "scan.nc", "clean.zarr", "--chunks", "t=1,y=2", "--workers", "1"]
    with subprocess.Popen([*PROGRAM, *words], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and len(list(Path().glob("*.unfinished/*/c/*"))) < 10:
            time.sleep(0.01)
        process.kill()
    assert not os.path.exists("clean.zarr")
    printed = run(*words, "--verbose")
    assert "Resuming" in printed
    assert "Waiting to see" not in printed
    assert_filtered("clean.zarr", source=ds)
    assert sorted(os.listdir()) == ["clean.zarr", "scan.nc"]


def test_view_serves_its_page():
    cube().to_netcdf("scan.nc")
    command = [*PROGRAM, "view", "scan.nc", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            assert address.startswith("http://127.0.0.1:")
            without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert b"scan.nc" in without_proxy.open(address, timeout=180).read()
        finally:
            process.kill()


def test_a_local_cluster_lets_go_of_its_files(tmp_path):
    from distributed import Client

    cube().to_netcdf("scan.nc")
    os.renames("scan.nc", source := join(ACCENTS, "scan.nc"))
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as client:
        options = ["--scheduler", client.scheduler.address, "--chunks", "t=1", "--overwrite"]
        run("filter", source, target := join(ACCENTS, "clean.nc"), *options)
        run("filter", target, "again.zarr", *options)
        run("filter", source, target, *options)  # the worker has read this file a moment ago
        deadline = time.monotonic() + 10
        while is_open(tmp_path) and time.monotonic() < deadline:
            time.sleep(0.1)
        assert not is_open(tmp_path)
    os.rename(target, "plain.nc")
    assert_filtered("plain.nc")
