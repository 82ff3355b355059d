"""Tiles, against lists that are made one by one."""

import itertools

import numpy as np

from tests.core.cubes import some_region
from xr_mueller._core.chunking import Tiling, full_region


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
