"""`statistics` of two maps by region, against the same reductions written with flox directly."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from flox.xarray import xarray_reduce

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, best_times


def _reduce_with_flox(maps: xr.Dataset, region: xr.DataArray, labels: np.ndarray) -> xr.Dataset:
    def reduce(array: xr.DataArray, function: str) -> xr.DataArray:
        return xarray_reduce(array, region, func=function, expected_groups=labels)

    phase = maps.azimuth * (np.pi / 90)
    cosine, sine = reduce(np.cos(phase), "nanmean"), reduce(np.sin(phase), "nanmean")
    results = {
        name: reduce(maps.linear_retardance, name) for name in ("count", "nanmean", "nanstd", "nanmedian")
    }
    results["azimuth_count"] = reduce(maps.azimuth, "count")
    results["azimuth_mean"] = np.arctan2(sine, cosine) * (90 / np.pi) % 180
    results["azimuth_std"] = np.sqrt(-2 * np.log(np.hypot(cosine, sine))) * (90 / np.pi)
    return xr.Dataset(results).compute()


def _reduce_with_statistics(maps: xr.Dataset, region: xr.DataArray) -> xr.Dataset:
    return maps.mueller.statistics(by=region).compute()


def rows() -> Iterator[Row]:
    cube = xr.DataArray(cubes.tissue("float32")[:6], dims=(*cubes.DIMS, "row", "col"))
    maps = xr_mueller.lu_chipman(cube)[["linear_retardance", "azimuth"]]
    frame_dim, *image_dims = cubes.DIMS
    y, x = np.indices(maps.azimuth.shape[1:])
    for n_regions, side in [(6, 300), (4200, 10)]:
        labels, codes = np.unique(y // side * 1000 + x // side, return_inverse=True)
        assert len(labels) == n_regions
        region = xr.DataArray(codes.reshape(y.shape), dims=image_dims, name="region")
        for where, data in [("in memory", maps), ("on dask", maps.chunk({frame_dim: 1}))]:
            theirs, ours = best_times(
                partial(_reduce_with_flox, data, region, np.arange(n_regions)),
                partial(_reduce_with_statistics, data, region),
                rounds=5,
            )
            detail = f"{1e3 * ours:.0f} ms against {1e3 * theirs:.0f} ms"
            yield Row(
                f"{n_regions:,} regions, {where}, against flox", ours / theirs, at_most=1.5, detail=detail
            )
