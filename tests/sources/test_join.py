import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.sources.stores import cube
from xr_mueller import MuellerError, open_mueller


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
