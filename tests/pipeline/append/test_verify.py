"""An append takes no new frame for one that the target holds, and tells when a held one has changed."""

import os
import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.io.stores import cube
from tests.memory import peak_memory
from tests.pipeline.checks import load, refused, touched
from tests.pipeline.nights import lapse, save_frames
from xr_mueller import MuellerWarning, filter_store

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")

MASKS = [{"mask_only": True}, {"mask_only": True, "add": "purity"}]
CHANGED = "changed under labels that .* already holds"


def physical(seed, count=None):
    """One frame, or `count` of them without labels. Every verdict is "physical"."""
    shape, dims = ((3, 5), ("y", "x")) if count is None else ((count, 3, 5), ("time", "y", "x"))
    m = np.diag([1, 0.5, 0.4, 0.3]) + np.random.default_rng(seed).uniform(-0.03, 0.03, (*shape, 4, 4))
    return xr.Dataset({"M": ((*dims, "row", "col"), m)})


def night(folder, seed, count=2):
    folder.mkdir(exist_ok=True)
    for k in range(count):
        physical(10 * seed + k).to_netcdf(folder / f"f{k}.nc")
    return folder / "f*.nc"


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("first", [{}, {"append": "time"}])
@pytest.mark.parametrize("options", [{}, *MASKS])
def test_a_second_night_with_the_same_file_names_is_refused(tmp_path, out, options, first):
    given = {"concat_dim": "time", **options}
    filter_store(night(tmp_path / "a", 1), out, **given, **first)
    refused(tmp_path, "no labels tell them apart", night(tmp_path / "b", 2, 3), out, append="time", **given)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("options", [{}, *MASKS])
def test_a_folder_that_was_moved_goes_on(tmp_path, out, options):
    given = {"concat_dim": "time", "append": "time", **options}
    filter_store(night(tmp_path / "a", 1), out, **given)
    assert filter_store(night(tmp_path / "b", 1, 3), out, **given).appended == 1


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("options", MASKS)
def test_another_series_without_labels_is_refused(tmp_path, out, options):
    given = {"append": "time", **options}
    filter_store(physical(1, 2), out, **given)
    refused(tmp_path, "frame 1 along 'time' is not that of the source", physical(2, 3), out, **given)
    assert filter_store(physical(1, 3), out, **given).appended == 1


def test_verdicts_alone_cannot_confirm_a_series(out):
    filter_store(physical(1, 2), out, mask_only=True)
    with pytest.warns(MuellerWarning, match="taken to start with the same 2 frames"):
        filter_store(physical(1, 3), out, mask_only=True, append="time")
    assert filter_store(physical(1, 4), out, mask_only=True, append="time").appended == 1


def test_a_list_without_labels_that_has_lost_a_file_is_refused(tmp_path, out):
    for k in range(4):
        physical(k, 1).to_netcdf(tmp_path / f"f{k}.nc")
    filter_store(tmp_path / "f[01].nc", out, append="time")
    refused(tmp_path, "no labels tell them apart", tmp_path / "f[123].nc", out, append="time")


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("new_frames", [0, 1])
@pytest.mark.parametrize("options", [{}, *MASKS])
def test_a_file_that_changed_under_its_label_is_named(tmp_path, out, options, new_frames):
    def save(k, seed):
        physical(seed).assign_coords(time=k).to_netcdf(tmp_path / f"t{k}.nc")

    for k in range(3):
        save(k, k)
    filter_store(tmp_path / "t*.nc", out, append="time", **options)
    before = load(out)
    save(1, 9)
    for k in range(new_frames):
        save(3 + k, 3 + k)
    with pytest.warns(MuellerWarning, match=rf"t1\.nc' {CHANGED}, first at time=1"):
        assert filter_store(tmp_path / "t*.nc", out, append="time", **options).appended == new_frames
    xr.testing.assert_equal(load(out).isel(time=slice(3)), before)


def test_a_changed_file_among_others_that_go_by_their_names(tmp_path, out):
    source = night(tmp_path / "a", 1, 3)
    filter_store(source, out, append="file")
    physical(99).to_netcdf(tmp_path / "a/f0.nc")
    with pytest.warns(MuellerWarning, match=rf"f0\.nc' {CHANGED}"):
        filter_store(source, out, append="file")


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", ["file", "grown file", "store", "grown store", "object"])
@pytest.mark.parametrize("name", ["M", "temperature"])
def test_one_source_with_a_changed_frame(tmp_path, out, kind, name):
    def save(ds):
        if kind == "object":
            return ds
        path = tmp_path / ("scan.zarr" if "store" in kind else "scan.nc")
        (ds.to_zarr if "store" in kind else ds.to_netcdf)(path, mode="w")
        return path

    ds = lapse(4).drop_encoding()
    filter_store(save(ds.isel(time=slice(3))), out, append="time")
    ds[name][1] *= 2
    with pytest.warns(MuellerWarning, match=f"{CHANGED}, first at time=2025-03-02"):
        filter_store(save(ds if "grown" in kind else ds.isel(time=slice(3))), out, append="time")


@pytest.mark.slow
def test_a_file_that_was_only_touched_or_copied_gets_no_warning(tmp_path, out):
    (tmp_path / "a").mkdir()
    given = {"append": "time", "repair": True, "add": "purity"}
    filter_store(source := save_frames(lapse(), tmp_path / "a", range(3)), out, **given)
    os.utime(tmp_path / "a/t1.nc", (10**9, 10**9))
    assert filter_store(source, out, **given).appended == 0
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    assert filter_store(save_frames(lapse(), tmp_path / "b", [3]), out, **given).appended == 1


def test_of_a_large_file_that_has_grown_only_the_end_is_compared(tmp_path, out, monkeypatch):
    monkeypatch.setattr("xr_mueller._pipeline.append.verify.MAX_COMPARED_BYTES", 1)
    ds, path = lapse(5), tmp_path / "scan.nc"
    ds.isel(time=slice(3)).to_netcdf(path)
    filter_store(path, out, append="time")
    ds.M[0] *= 2
    ds.isel(time=slice(4)).to_netcdf(path)
    filter_store(path, out, append="time")
    ds.isel(time=slice(4)).to_netcdf(path)  # now it has changed without growing
    with pytest.warns(MuellerWarning, match=CHANGED):
        filter_store(path, out, append="time")


@pytest.mark.slow
def test_the_memory_of_a_comparison_does_not_follow_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("xr_mueller._core.chunking.TARGET_CHUNK_BYTES", 2**19)
    peaks = []
    for count in (2, 4, 24):  # the first run imports and loads
        path, target = tmp_path / f"{count}.nc", tmp_path / f"{count}.zarr"
        cube(count, 80, 100).to_netcdf(path)
        filter_store(path, target, append="t")
        os.utime(path, (10**9, 10**9))
        peaks.append(peak_memory(partial(filter_store, path, target, append="t")))
    assert peaks[2] < 2 * peaks[1]


def test_new_names_are_appended_wherever_they_sort(tmp_path, out):
    names = ["liver", "lung", "brain", "skin", "kidney"]
    for batch in (names[:2], names[2:]):
        for name in batch:
            physical(names.index(name)).to_netcdf(tmp_path / f"{name}.nc")
        with touched() as seen:
            filter_store(tmp_path / "*.nc", out, append="file")
    assert not [path for path in seen["read"] if path.endswith(("liver.nc", "lung.nc"))]
    assert load(out).file.values.tolist() == ["liver.nc", "lung.nc", "brain.nc", "kidney.nc", "skin.nc"]
    for k, name in enumerate(names):
        np.testing.assert_array_equal(load(out).M.sel(file=f"{name}.nc"), physical(k).M)


@pytest.mark.parametrize("labels", [["a", "b", "c", "d", "e"], [7, 2, 9, 5, 4]], ids=["text", "numbers"])
@pytest.mark.parametrize("container", ["memory", "zarr"])
def test_new_labels_between_held_ones(tmp_path, out, labels, container):
    ds = lapse(5).assign_coords(time=labels)
    tol = xr.DataArray(np.linspace(0, 0.4, 5), {"time": labels})
    filter_store(ds.isel(time=[1, 2, 4]), out, append="time", tol=tol.isel(time=[1, 2, 4]))
    ds.chunk(time=2).to_zarr(tmp_path / "scan.zarr")
    source = ds if container == "memory" else tmp_path / "scan.zarr"
    assert filter_store(source, out, append="time", tol=tol).appended == 2
    filter_store(source, tmp_path / "once.zarr", tol=tol)
    xr.testing.assert_equal(load(out), load(tmp_path / "once.zarr").isel(time=[1, 2, 4, 0, 3]))


def test_a_held_label_that_comes_twice_is_not_skipped(tmp_path, out):
    filter_store(physical(1, 2).assign_coords(time=[0, 1]), out)
    refused(tmp_path, "comes twice", physical(1, 4).assign_coords(time=[0, 1, 1, 2]), out, append="time")


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("unit", ["s", "ns"])
def test_durations_keep_their_unit(tmp_path, out, unit, zarr_format):
    times = pd.to_timedelta([0, 30, 86_400], "s").values.astype(f"m8[{unit}]")
    for k, time in enumerate(times):
        physical(k).assign(exposure=time).assign_coords(time=time).to_netcdf(tmp_path / f"t{k}.nc")
        filter_store(tmp_path / "t*.nc", out, append="time", zarr_format=zarr_format)
    for name in ("time", "exposure"):
        assert (load(out)[name].values / np.timedelta64(1, "s")).tolist() == [0, 30, 86_400]


def test_large_integers_are_not_rounded_into_a_float_array(tmp_path, out):
    filter_store(physical(1, 2).assign(count=("time", [0.5, 1])).assign_coords(time=[0, 1]), out)
    more = physical(2, 1).assign(count=("time", [2**53 + 1])).assign_coords(time=[2])
    refused(tmp_path, "neither holds all values exactly", more, out, append="time")


@pytest.mark.parametrize("frames", [0, [0]], ids=["scalar", "series"])
def test_durations_stored_as_fractions_of_a_second(tmp_path, out, frames):
    times, in_floats = (
        np.array([250, 1500, 90_000_250], "m8[ms]").astype("m8[ns]"),
        {"dtype": "f8", "units": "seconds"},
    )
    for k in range(3):
        ds = physical(k, 1).assign(exposure=("time", times[[k]])).assign_coords(time=times[[k]])
        ds.isel(time=frames).to_netcdf(
            tmp_path / f"t{k}.nc", encoding={"time": in_floats, "exposure": in_floats}
        )
        filter_store(tmp_path / "t*.nc", out, append="time")
    np.testing.assert_array_equal(load(out).time, times)
    np.testing.assert_array_equal(load(out).exposure, times)
