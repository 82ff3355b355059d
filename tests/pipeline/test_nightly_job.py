"""A nightly job on a cluster: from Icechunk to shards on S3, with a step of the user's own."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import distributed
import numpy as np
import pytest
import xarray as xr
import zarr
from packaging.version import Version

import xr_mueller
from tests.pipeline.checks import load, refused
from tests.pipeline.test_store_objects import commit, create_repo
from tests.test_docs import PAGES

pytestmark = pytest.mark.slow

# The user's script. Its function lives in `__main__`, so the workers cannot import it.
SCRIPT = """
import json, os, sys, time
import icechunk, xr_mueller
from xr_mueller._pipeline import locks

locks.HEARTBEAT_S, locks.LEASE_TIMEOUT_S = 0.2, 2
folder, target, scheduler, options = sys.argv[1:]

def my_contrast(block):
    if block.mueller_matrix.diff("x").any():  # not the trial block, which is uniform
        with open(f"{folder}/calls", "a") as log:
            print(block.time.item(), os.getpid(), file=log)
        while block.time.item() == 2 and os.path.exists(f"{folder}/hold"):
            time.sleep(0.05)
    return (block.mueller.lu_chipman().linear_retardance * block.wavelength / 360).rename("path_difference")

store = icechunk.Repository.open(icechunk.local_filesystem_storage(f"{folder}/repo")).readonly_session("main").store
counts = xr_mueller.filter_store(
    store, target, append="time", sel={"wavelength": slice(500, 650)}, smooth={"y": 3, "x": 3}, repair="nearest",
    add=["linear_retardance", my_contrast], shards={"y": 2048, "x": 2048}, chunks={"time": 1},
    scheduler=scheduler, target_options=json.loads(options),
)
print(int(counts.appended))
"""


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        yield cluster


def test_it_survives_a_kill_and_appends(tmp_path, cluster, bucket, options, fs):
    series = xr_mueller.phantom({"time": 4, "wavelength": 3, "y": 20, "x": 30}).compute()
    series = series.assign_coords(time=np.arange(4))
    repo, target = create_repo(tmp_path / "repo"), f"{bucket}/lapse.zarr"
    command = [sys.executable, "-c", SCRIPT, tmp_path, target, cluster.scheduler_address, json.dumps(options)]

    def run():
        (tmp_path / "calls").write_text("")
        appended = int(subprocess.check_output(command).split()[-1])
        calls = [line.split() for line in (tmp_path / "calls").read_text().splitlines()]
        assert {int(pid) for _, pid in calls} <= {worker.pid for worker in cluster.workers.values()}
        return appended, sorted(int(frame) for frame, _ in calls)

    commit(repo, series.isel(time=slice(3)))
    (tmp_path / "hold").touch()
    with subprocess.Popen(command) as process:
        # Frame 2 holds one of the worker's threads, and the other frames get done.
        while sum("/c/0-" in name for name in fs.find(bucket)) < 2:
            assert process.poll() is None
            time.sleep(0.1)
        checkpoints = {name for name in fs.find(bucket) if "/c/0-" in name}
        process.kill()
    assert not fs.exists(target)
    os.remove(tmp_path / "hold")
    appended, computed = run()
    assert (appended, len(checkpoints), set(computed) <= {2}) == (3, 2, True)

    commit(repo, series.isel(time=[3]), append_dim="time")
    assert run() == (1, [3])
    assert run() == (0, [])

    expected = series.sel(wavelength=slice(500, 650)).mueller.smooth(y=3, x=3).mueller.repair()
    retardance = expected.mueller.lu_chipman().linear_retardance
    found = load(target, storage_options=options)
    xr.testing.assert_equal(found.mueller_matrix, expected.mueller_matrix)
    xr.testing.assert_equal(found.linear_retardance, retardance)
    xr.testing.assert_equal(found.path_difference, retardance * retardance.wavelength / 360)
    assert zarr.open_array(f"{target}/path_difference", mode="r", storage_options=options).shards == (
        1,
        2,
        20,
        30,
    )
    assert fs.ls(bucket) == [target.removeprefix("s3://")]


def test_what_cannot_reach_the_workers_is_refused(tmp_path, cluster, scan, out):
    session = create_repo(tmp_path / "repo").writable_session("main")
    load(scan).drop_encoding().to_zarr(session.store, consolidated=False)
    refused(tmp_path, "Cannot send 'IcechunkStore'.*read-only session", session.store, out, scheduler=cluster)
    numbers = (number for number in range(3))
    with pytest.warns(xr_mueller.MuellerWarning, match="generator"):
        refused(
            tmp_path,
            "Cannot send the function '<lambda>'",
            scan,
            out,
            add=lambda block: numbers,
            scheduler=cluster,
        )
    refused(
        tmp_path,
        "'<lambda>' in add= has failed.*ZeroDivisionError",
        scan,
        out,
        add=lambda block: 1 / 0,
        scheduler=cluster,
    )


def test_the_recipe_for_an_icechunk_target(tmp_path, monkeypatch):
    import icechunk

    if Version(icechunk.__version__).major < 2 and Version(xr.__version__) > Version("2026.7"):
        pytest.skip("to_icechunk of Icechunk 1 fails with this xarray, and Icechunk 2 needs Python 3.12")
    page = PAGES["object-stores.md"].read_text(encoding="utf-8")
    recipe = re.search(r"## An Icechunk target.*?```python\n(.*?)```", page, re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    source = xr_mueller.phantom({"y": 20, "x": 30})
    source.to_zarr("scan.zarr")
    exec(recipe, {})
    repo = icechunk.Repository.open(icechunk.local_filesystem_storage(str(Path("results").resolve())))
    stored = xr.open_zarr(repo.readonly_session("main").store, consolidated=False)
    xr.testing.assert_equal(stored.mueller_matrix, source.mueller.repair().mueller_matrix)
    xr.testing.assert_equal(stored.mueller_status, source.mueller.status())
