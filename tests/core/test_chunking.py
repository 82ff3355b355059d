"""Tiles and the tasks behind them, against lists made by hand and numpy's own slices."""

import itertools

import dask.array
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xr_mueller._core.chunking import Tiling, full_region
from xr_mueller._core.graphs import Graphs


def some_region(rng, sizes):
    return {dim: slice(*sorted(rng.choice(n + 1, 2, replace=False).tolist())) for dim, n in sizes.items()}


def some_shape(rng, dims):
    return {dim: int(rng.integers(1, 8)) for dim in dims}


def test_tiles_cover_their_region_once_and_each_starts_in_one_larger_tile(rng):
    sizes = {"t": 13, "y": 9, "x": 7}
    for _ in range(100):
        region = some_region(rng, sizes)
        tiles, covered = Tiling(region, some_shape(rng, sizes)), np.zeros((13, 9, 7), int)
        for tile in tiles:
            covered[tuple(tile.values())] += 1
            assert all(s.start // tiles.shape[d] == (s.stop - 1) // tiles.shape[d] for d, s in tile.items())
        assert (covered[tuple(region.values())] == 1).all()
        assert covered.sum() == covered[tuple(region.values())].size
        parts = Tiling(region, some_shape(rng, sizes))
        found = sorted(itertools.chain(*map(tiles.starting_in, parts)), key=lambda pair: pair[0])
        assert found == list(enumerate(tiles))


def test_a_region_without_points_has_no_tile_and_one_without_dimensions_has_one():
    assert list(Tiling(full_region({"t": 0, "y": 3}), {"t": 1, "y": 1})) == []
    assert list(Tiling({}, {})) == [{}]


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
    graphs, expected = Graphs(variables.values()), make(values)
    for _ in range(10):
        t, y, x = (region := some_region(rng, lazy.sizes)).values()
        found = graphs.read(variables, region)
        np.testing.assert_allclose(found["lazy"], expected[t, y, x], atol=1e-14)
        np.testing.assert_allclose(found["row"], expected[0, y, x], atol=1e-14)
        assert_array_equal(found["held"], np.arange(7)[y])


def test_a_region_of_a_billion_chunks_is_read_at_once():
    cube = xr.Variable(("t", "y", "x"), dask.array.ones((1000, 1000, 1000), chunks=1) + 1)
    region = dict.fromkeys(cube.dims, slice(500, 502))
    assert_array_equal(Graphs([cube]).read({"cube": cube}, region)["cube"], np.full((2, 2, 2), 2))
