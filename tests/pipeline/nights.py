"""A time-lapse, saved night by night, and what an appended target must hold."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.io.stores import cube
from tests.pipeline.checks import load
from xr_mueller import filter_store


def lapse(count=7):
    """Its times are whole days at first, so that a store of the first few cannot hold the later ones."""
    ds = cube(t=count).rename(t="time")
    late = pd.to_timedelta(np.maximum(0, np.arange(count) - 2) * 61, "s")
    return ds.assign(
        temperature=("time", 20 + np.arange(count) / 10, {"units": "degC"}),
        region=(("y", "x"), np.arange(120, dtype="int16").reshape(10, 12)),
    ).assign_coords(time=pd.date_range("2025-03-01 22:00", periods=count) + late)


def save_frames(ds, folder, places):
    """A file for each frame, with a time that is no dimension and has an epoch of its own."""
    for k in places:
        ds.isel(time=k).to_netcdf(folder / f"t{k}.nc")
    return str(folder / "t*.nc")


def bare(ds):
    return ds.assign_attrs(history="")


def assert_as_one_run(target, source, **options):
    whole = target.with_name("whole.zarr")
    filter_store(source, whole, overwrite=True, **options)
    for consolidated in (True, False):
        xr.testing.assert_identical(bare(load(target, consolidated=consolidated)), bare(load(whole)))
    assert not target.with_name(f"{target.name}.unfinished").exists()
