"""From frames to a store."""

import itertools
import os
from collections import Counter
from contextlib import ExitStack

import imagecodecs
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray as xr
from distributed import Client, LocalCluster

import xr_mueller
from tests import oracle
from tests.instrument.bench import FOUR, SIX, counts, gridded, pairs, solved
from tests.memory import peak_memory
from tests.pipeline import victim
from tests.pipeline.checks import load, refused, touched
from xr_mueller import Polarimeter, filter_store

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

PATTERN, CAMERA = "scan/t{t}/{g}_{a}.png", ("--instrument", "cal.nc", "--dark", 20, "--saturation", 4095)
FRAMES = counts(np.random.default_rng(0), 3, 9, 11).transpose(2, 0, 1, 3, 4).copy()
FRAMES[1, 2, 3, 4, 5] = 4095
FRAMES[2, :, :, 0] = np.rint(20 + 1500 * SIX @ oracle.IMPOSSIBLE @ SIX.T / 2)[..., None]
INSTRUMENT = gridded(g=np.arange(6), a=np.arange(6))


def write(folder, frames):
    for t, g, a in np.ndindex(frames.shape[:3]):
        (folder / f"scan/t{t}").mkdir(parents=True, exist_ok=True)
        (folder / f"scan/t{t}/{g}_{a}.png").write_bytes(imagecodecs.png_encode(frames[t, g, a], level=1))


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, FRAMES)
    INSTRUMENT.save("cal.nc")
    return tmp_path


def assert_reduced(path, scale=1, filtered=True):
    ds = load(path)
    m, noise = solved(*pairs(SIX, SIX / 2), FRAMES.transpose(1, 2, 0, 3, 4).reshape(36, 3, 9, 11) - 20.0)
    m[1, 4, 5] = noise[1, 4, 5] = np.nan
    if filtered:
        status = np.ones(noise.shape)
        status[1, 4, 5], status[2, 0], m[2, 0] = 3, 2, np.nan
        np.testing.assert_array_equal(ds.mueller_status, status)
    np.testing.assert_allclose(ds.mueller_matrix * scale, m, atol=2e-3)
    np.testing.assert_allclose(ds.noise, noise * ds.noise.allowance, rtol=1e-3, atol=1e-6)
    assert ds.mueller_matrix.dtype == "float32"
    return ds


def reads(seen):
    return Counter(path.partition("scan/")[2] for path in seen["read"] if path.endswith(".png"))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("target", ["clean.zarr", "clean.nc"])
def test_frames_are_filtered_at_their_own_noise_in_one_pass(run, lab, target):
    with touched() as opening:
        xr_mueller.open_frames(PATTERN)
    with touched() as seen:
        result = run(
            "filter",
            PATTERN,
            target,
            *CAMERA,
            "--noise",
            "auto",
            "--add",
            "purity",
            "--chunks",
            "y=4",
            "--json",
        )
    assert [result.json[key] for key in ("total", "nonphysical", "no_data", "tol")] == [297, 11, 1, None]
    assert set((reads(seen) - reads(opening)).values()) == {1}
    ds = assert_reduced(target)
    assert {"entropy", "mueller_tolerance"} <= set(ds)
    assert (ds.mueller_matrix.instrument, ds.mueller_matrix.dark) == ("cal.nc", 20)


@pytest.mark.slow
def test_the_page_comes_from_the_same_pass_as_the_counts(run, lab):
    with touched() as opening:
        xr_mueller.open_frames(PATTERN)
    with touched() as seen:
        assert run("check", PATTERN, *CAMERA, "--noise", "auto", "--plot", "page.svg").status == 0
    assert set((reads(seen) - reads(opening)).values()) == {1}


@pytest.mark.slow
def test_check_and_convert(run, lab):
    checked = run("check", PATTERN, *CAMERA, "--noise", "auto", "--by", "t", "--json").json
    assert [group["nonphysical"] for group in checked["by"]] == [0, 0, 11]
    assert "destroy the source" in run("check", PATTERN, *CAMERA, "--plot", "scan/t0/0_0.png").err
    tifffile.imwrite("dark.tif", np.full((9, 11), 20, "uint16"))
    assert run("convert", PATTERN, "m.zarr", *CAMERA, "--dark", "dark.tif").status == 0
    assert_reduced("m.zarr", filtered=False)
    assert run("convert", PATTERN, "raw.zarr").status == 0
    np.testing.assert_array_equal(load("raw.zarr").intensity, FRAMES, strict=True)
    assert run("filter", "raw.zarr", "clean.zarr", *CAMERA, "--noise", "auto").status == 0
    assert_reduced("clean.zarr")


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", ["nc", "zarr", "object"])
def test_a_store_of_frames_keeps_what_else_it_holds(kind, lab):
    ds = xr.Dataset(
        {
            "raw": (("t", "g", "a", "y", "x"), FRAMES),
            "exposure": (("g", "a"), np.ones((6, 6))),
            "temperature": ("t", [20, 21, 22]),
            "noise": ((), 7),
            "theirs": (("row", "col"), np.eye(4)),
        },
        attrs={"sample": "skin"},
    ).isel(g=slice(None, None, -1))
    ds = ds.assign_coords(g=np.arange(6)[::-1], t=np.datetime64("2026-01-01", "ns") + np.arange(3) * 10**9)
    source = ds if kind == "object" else f"frames.{kind}"
    {"nc": ds.to_netcdf, "zarr": lambda path: ds.to_zarr(path, zarr_format=2), "object": len}[kind](source)
    filter_store(source, "clean.zarr", instrument=INSTRUMENT, dark=20, saturation=4095, noise="auto")
    result = assert_reduced("clean.zarr")
    xr.testing.assert_equal(result.temperature, ds.temperature)
    assert (result.sample, int(result.other_noise), "raw" in result) == ("skin", 7, False)


def test_a_frame_that_was_never_written_is_no_data(run, lab):
    with netCDF4.Dataset("frames.nc", "w") as file:
        for dim, size in zip("tgayx", FRAMES.shape, strict=True):
            file.createDimension(dim, size)
        frames = file.createVariable("raw", "u2", tuple("tgayx"))
        frames[:2], frames[2, :5] = FRAMES[:2], FRAMES[2, :5]
    assert run("check", "frames.nc", "--instrument", "cal.nc", "--json").json["no_data"] == 99


def test_frames_that_look_like_a_matrix_and_a_stack(run, lab, rng):
    analyzer = SIX[[0, 3, 1]] / 2
    frames = counts(rng, 5, 7, generator=FOUR, analyzer=analyzer)
    gridded(FOUR, analyzer).save("cal.nc")
    xr.DataArray(frames, dims=("g", "a", "y", "x"), name="M").to_netcdf("frames.nc")
    result = run("check", "frames.nc", *CAMERA, "--partial", "--tol", 0.02, "--json").json
    assert (result["physical"], result["missing_elements"]) == (35, ["m30", "m31", "m32", "m33"])
    Polarimeter(*pairs(FOUR, analyzer)).save("cal.nc")
    tifffile.imwrite("stack.tif", frames.reshape(12, 5, 7))
    assert run("check", "stack.tif", *CAMERA, "--partial", "--tol", 0.02, "--json").json == result


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*again")
@pytest.mark.parametrize("change", ["nothing", "calibration", "dark", "frame"])
def test_an_interrupted_run_goes_on_unless_something_has_changed(lab, change):
    options = {"instrument": lab / "cal.nc", "dark": 20, "saturation": 4095, "noise": "auto"}
    first = options | {"dark": 90} if change == "dark" else options
    if change == "frame":
        write(lab, FRAMES // 2)
    assert victim.run(lab / PATTERN, lab / "out.zarr", at=1, where="/c/0-[^/]*$", **first) == victim.KILLED
    assert not (lab / "out.zarr").exists()
    if change == "calibration":  # with the same size and time
        before = os.stat("cal.nc")
        gridded(SIX, SIX / 4, g=np.arange(6), a=np.arange(6)).save("cal.nc")
        os.utime("cal.nc", ns=(before.st_atime_ns, before.st_mtime_ns))
    if change == "frame":
        write(lab, FRAMES)
    with touched() as seen:
        filter_store(lab / PATTERN, lab / "out.zarr", chunks={"t": 1}, **options)
    written = {
        path.split("/mueller_matrix/c/")[1][0] for path in seen["rename"] if "/mueller_matrix/c/" in path
    }
    assert len(written) == (2 if change == "nothing" else 3)
    assert_reduced("out.zarr", 0.5 if change == "calibration" else 1)


def test_what_is_refused(lab):
    given = {"instrument": "cal.nc", "overwrite": True}
    refused(lab, "destroy the source 'cal.nc'", PATTERN, "cal.nc", **given)
    refused(lab, "destroy the source", PATTERN, "scan", **given)
    refused(lab, "pattern of camera frames", PATTERN, "out.zarr")
    refused(lab, "is a PNG image", "scan/t0/0_0.png", "out.zarr")
    refused(lab, "Give their calibration", "cal.nc", "out.zarr", dark=3)
    refused(lab, "lack the instrument's 'a'|no frames along", "scan/t0/{g}_{psa}.png", "out.zarr", **given)
    refused(lab, "one of 36 images", "scan/t0/*.png", "out.zarr", **given)
    refused(lab, "a pattern stands alone", [PATTERN, PATTERN], "out.zarr", **given)
    refused(lab, "--dims do not apply", PATTERN, "out.zarr", dims=("g", "a"), **given)
    refused(lab, "no NetCDF file", PATTERN, "out.zarr", instrument="scan/t0/0_0.png")
    refused(lab, "'dark.png' does not exist", PATTERN, "out.zarr", dark="dark.png", **given)
    for t, g in itertools.product(range(3), range(6)):
        (lab / f"scan/t{t}/{g}_4.png").unlink()
    refused(lab, "along 'a' do not match.*missing: '4'", PATTERN, "out.zarr", **given)


@pytest.mark.slow
def test_memory_does_not_follow_the_number_of_measurements(lab, monkeypatch):
    monkeypatch.setattr("xr_mueller._core.chunking.TARGET_CHUNK_BYTES", 2**20)
    Polarimeter(*pairs(SIX, SIX / 2)).save("cal.nc")
    peaks, options = [], {"instrument": "cal.nc", "noise": "auto", "workers": 1, "overwrite": True}
    for count in (3, 12):
        for t in range(count):
            np.save(f"t{t}.npy", np.tile(FRAMES[0].reshape(36, 9, 11), (10, 14)))
        filter_store("t0.npy", "warm.zarr", **options)
        peaks.append(peak_memory(lambda: filter_store("t{t}.npy", "out.zarr", **options)))
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.slow
def test_on_a_cluster_with_a_calibration_for_each_pixel(lab):
    each = Polarimeter(INSTRUMENT.generator.expand_dims(y=9, x=11), INSTRUMENT.analyzer, ("g", "a"))
    local = {"threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **local) as cluster, Client(cluster):
        filter_store(
            PATTERN, "out.zarr", instrument=each, dark=20, saturation=4095, noise="auto", chunks={"y": 5}
        )
        found = INSTRUMENT.reduce(xr_mueller.open_frames(PATTERN), 20, 4095).compute()
    xr.testing.assert_equal(assert_reduced("out.zarr").noise, found.noise)


@pytest.mark.parametrize("on_cluster", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_clipped_frames_give_one_warning(run, on_cluster):
    states = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])
    xr_mueller.Polarimeter.from_matrices(states, states.T).save("four.nc")
    frames = xr.DataArray(np.full((4, 4, 8, 6), 255, "uint8"), dims=("a", "g", "y", "x"), name="counts")
    frames.to_netcdf("clipped.nc", encoding={"counts": {"_FillValue": None}})
    words = ["filter", "clipped.nc", "out.zarr", "--instrument", "four.nc", "--chunks", "y=2"]
    with ExitStack() as stack:
        if on_cluster:
            cluster = LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None)
            words += ["--scheduler", stack.enter_context(cluster).scheduler_address]
        assert run(*words).err.count("xr-mueller: warning: Some frames reach 255") == 1
