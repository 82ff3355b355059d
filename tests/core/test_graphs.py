"""The tasks behind a region, against numpy's own slices."""

import dask.array
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.core.cubes import some_region
from xr_mueller._core.graphs import TaskIndex


@pytest.mark.parametrize(
    "make",
    [
        lambda a: a,
        lambda a: (a + 1) * a[:1],
        lambda a: a - a.mean(0),
        lambda a: np.concatenate([a[5:], a[:5]]),
        lambda a: a[::-1].cumsum(1),
    ],
)
def test_a_region_has_the_values_of_its_slice(rng, make):
    values = rng.random((11, 7, 5))
    lazy = xr.Variable(("t", "y", "x"), make(dask.array.from_array(values, ((3, 1, 5, 2), 4, 5))))
    variables = {"lazy": lazy, "row": lazy[0], "held": xr.Variable("y", np.arange(7))}
    graphs, expected = TaskIndex(variables.values()), make(values)
    for _ in range(10):
        t, y, x = (region := some_region(rng, lazy.sizes)).values()
        found = graphs.read(variables, region)
        np.testing.assert_allclose(found["lazy"], expected[t, y, x], atol=1e-14)
        np.testing.assert_allclose(found["row"], expected[0, y, x], atol=1e-14)
        assert_array_equal(found["held"], np.arange(7)[y])


def test_a_region_of_a_billion_chunks_is_read_at_once():
    cube = xr.Variable(("t", "y", "x"), dask.array.ones((1000, 1000, 1000), chunks=1) + 1)
    region = dict.fromkeys(cube.dims, slice(500, 502))
    assert_array_equal(TaskIndex([cube]).read({"cube": cube}, region)["cube"], np.full((2, 2, 2), 2))
