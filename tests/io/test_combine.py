import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.io.containers import EVERY
from tests.io.files import NAMES, physical, planes_of
from tests.io.stores import cube
from xr_mueller import MuellerError, filter_store, open_mueller


def saved(folder, parts, **options):
    paths = [folder / f"{k}.nc" for k in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        part.to_netcdf(path, **options)
    return paths


def test_frames_are_joined_in_the_order_of_their_time(tmp_path):
    whole = cube().rename(t="time").assign_coords(time=pd.date_range("2024-01-01", periods=3, freq="90s"))
    whole["crs"] = 0
    with open_mueller(saved(tmp_path, [whole.isel(time=k) for k in (2, 0, 1)])) as ds:
        xr.testing.assert_identical(ds.compute(), whole)


def test_pieces_are_joined_along_the_axis_that_differs(tmp_path):
    with open_mueller(saved(tmp_path, [cube().isel(y=slice(7, None)), cube().isel(y=slice(7))])) as ds:
        xr.testing.assert_identical(ds.compute(), cube())


@pytest.mark.parametrize(("concat_dim", "dim"), [(None, "file"), ("sample", "sample")])
def test_files_with_the_same_axes_are_stacked(tmp_path, concat_dim, dim):
    with open_mueller(saved(tmp_path, [cube(), cube(seed=1)]), concat_dim=concat_dim) as ds:
        np.testing.assert_array_equal(ds.M.sel({dim: "1.nc"}), cube(seed=1).M)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (cube(x=13, y=11), "Cannot tell how to join"),
        (cube().assign(extra=1), "only one of them has 'extra'"),
        (cube().assign_coords(t=[2, 3, 4]), "overlap"),
        (cube().assign_coords(y=("y", np.arange(10) * 0.5, {"units": "m"})), "units of 'y' differ"),
    ],
)
def test_files_that_make_no_cube_are_refused(tmp_path, other, cause):
    with pytest.raises(MuellerError, match=cause):
        open_mueller(saved(tmp_path, [cube(), other]))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian", "standard"])
@pytest.mark.parametrize("pieces", [[2, 0, 1], [[2], [0, 1]]], ids=["frames", "runs"])
def test_every_calendar_is_joined_in_order(tmp_path, calendar, pieces):
    time = xr.date_range("1001-02-28", periods=3, calendar=calendar, use_cftime=True)
    whole = cube().rename(t="time").assign_coords(time=time)
    with warnings.catch_warnings(action="ignore"):
        with open_mueller(saved(tmp_path, [whole.isel(time=piece) for piece in pieces])) as ds:
            xr.testing.assert_identical(ds.compute(), whole)
        with pytest.raises(MuellerError, match="overlap"):
            open_mueller(saved(tmp_path, [whole.isel(time=[0, 2]), whole.isel(time=[1])]))


def dated(start, calendar):
    return (
        cube()
        .rename(t="time")
        .assign_coords(time=xr.date_range(start, periods=3, calendar=calendar, use_cftime=True))
    )


@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
def test_dates_that_only_some_files_need_cftime_for(tmp_path):
    paths = saved(tmp_path, [dated("2400-01-01", "standard"), dated("2000-01-01", "standard")])
    filter_store(paths, tmp_path / "out.nc")
    for source in (paths, tmp_path / "out.nc"):
        with open_mueller(source) as ds:
            assert ds.time.dt.year.values.tolist() == [2000] * 3 + [2400] * 3


@pytest.mark.parametrize("other", ["360_day", "standard"])
def test_different_calendars_are_refused(tmp_path, other):
    with pytest.raises(MuellerError, match="different calendars"):
        open_mueller(saved(tmp_path, [dated("2000-01-01", "noleap"), dated("2001-01-01", other)]))


def test_what_one_file_says_is_not_claimed_for_all(tmp_path):
    parts = [
        cube()
        .assign(dark=("t", [k, k, k], {"lamp": f"L{k}", "units": "V"}))
        .assign_attrs({"nm": 450 + k, "by whom": f"lab {k}"})
        for k in (0, 1)
    ]
    for part in parts:
        part.attrs |= {"site": "roof", "gains": [1.0, np.nan]}
    parts[0].attrs["note"] = parts[0].M.attrs["note"] = "dusty"
    filter_store(paths := saved(tmp_path, parts), tmp_path / "out.nc")
    for source in (paths, tmp_path / "out.nc"):
        with open_mueller(source) as ds:
            assert (
                {"site", "gains"}
                <= ds.attrs.keys()
                <= {"site", "gains", "title", "history", "xr_mueller_format"}
            )
            assert (ds.dark.attrs, "note" in ds.M.attrs) == ({"units": "V"}, False)
            assert (ds.nm.values.tolist(), ds.by_whom.values.tolist()) == ([450, 451], ["lab 0", "lab 1"])


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("container", ["npz", "netcdf", "zarr", "folder", "table", "gdal"])
def test_one_match_has_the_shape_of_many(tmp_path, container):
    shapes = []
    for name in ("t0", "t1"):
        EVERY[container](tmp_path / name, dict(zip(NAMES, planes_of(physical(5, 6)), strict=True)))
        with open_mueller(tmp_path / "t*", concat_dim="time") as ds:
            shapes.append({key: variable.dims for key, variable in ds.variables.items()})
    assert shapes[0] == shapes[1]


def test_texts_of_different_lengths_in_zarr_stores_stay_whole(tmp_path):
    notes = np.array(["ok", "lamp, changed"])
    for k in range(2):
        cube().assign(note=("t", notes[[0, 1, 1]])).isel(t=k).to_zarr(tmp_path / f"t{k}.zarr", zarr_format=2)
    assert open_mueller(tmp_path / "t*.zarr").note.values.tolist() == notes.tolist()


def test_files_labelled_by_durations_in_different_units_are_put_in_order(tmp_path):
    times = [np.timedelta64(1, "h"), np.timedelta64(0, "s"), np.timedelta64(1800 * 10**9, "ns")]
    for k, time in enumerate(times):
        cube().isel(t=k, drop=True).assign_coords(time=time).to_netcdf(tmp_path / f"t{k}.nc")
    assert (open_mueller(tmp_path / "t*.nc").time.values / np.timedelta64(1, "m")).tolist() == [0, 30, 60]
