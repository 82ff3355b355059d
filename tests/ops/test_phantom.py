import dask
import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from tests.core.cubes import refuse


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "sizes",
    [{"time": 2, "wavelength": 4, "y": 60, "x": 70}, {"wavelength": 30_000}, {"row": 100, "col": 200}],
)
def test_its_truth_is_true(sizes, dtype):
    cube = xm.phantom(sizes, dtype).compute()
    margin, bad = oracle.margin(cube.mueller_matrix), cube.nonphysical.values
    assert cube.mueller_matrix.dtype == dtype
    assert 0 < bad.mean() < 0.005
    assert margin[bad].max() < -0.003
    assert margin[~bad].min() > 0
    assert cube.mueller.physical_mask().dims == tuple(sizes)


def test_values_follow_the_seed_and_not_the_chunks():
    sizes = {"wavelength": 3, "y": 150, "x": 131}
    whole = xm.phantom(sizes).compute()
    xr.testing.assert_identical(xm.phantom(sizes, chunks={"wavelength": 2, "x": 37}).compute(), whole)
    part = {"wavelength": 1, "y": slice(140, 3, -7), "x": [5, 99], "col": 2}
    xr.testing.assert_identical(xm.phantom(sizes).isel(part).compute(), whole.isel(part))
    assert not np.array_equal(xm.phantom(sizes, seed=1).nonphysical, whole.nonphysical)


def test_a_terabyte_is_lazy_and_any_part_of_it_computes():
    with dask.config.set(scheduler=refuse):
        cube = xm.phantom({"time": 400, "wavelength": 100, "y": 600, "x": 700})
        mask = cube.mueller.physical_mask()
    assert cube.mueller_matrix.nbytes > 1e12
    np.testing.assert_array_equal(mask[399, 50], ~cube.nonphysical[399, 50])


def test_an_empty_one():
    assert xm.phantom({"y": 0, "x": 3}).mueller.summary().total == 0
