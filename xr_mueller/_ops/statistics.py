"""`statistics`: the count, the mean, the deviation and the median of maps, by region.

A median needs all values of a region together. So each task gets whole images, and flox reduces them in memory.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.blockwise import apply_blockwise
from xr_mueller._core.chunked_arrays import as_dask, get_dask_module
from xr_mueller._core.coding import RANGE_ATTRS
from xr_mueller._core.counts import Regions, resolve_groupings
from xr_mueller._core.cube import Cube, find_free_name
from xr_mueller._core.duck_arrays import dequantify, is_chunked
from xr_mueller._core.grid import is_crs_variable
from xr_mueller._core.layout import Layout
from xr_mueller._core.maps import (
    find_map_dims,
    get_period,
    has_unknown_period,
    is_local_std_result,
    list_maps,
    restore_type,
    to_dataset_of_maps,
)
from xr_mueller._core.operation import PERIOD_ATTR, is_name_of_cyclic_result
from xr_mueller._core.order import Dims, Variables
from xr_mueller._core.signatures import takes_maps
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, warn
from xr_mueller._math.circular import circular_deviation, circular_mean, to_unit_vectors
from xr_mueller._ops.realizability import By

STATISTIC_DIM = "statistic"
STATISTICS = ("count", "mean", "std", "median")

_MAX_BATCH_VALUES = 2**20  # small images are reduced together, up to this many values


@takes_maps
def statistics(
    obj: xr.Dataset | xr.DataArray, by: By = None, dim: Hashable | Sequence[Hashable] | None = None
) -> xr.Dataset | xr.DataArray:
    """The count, mean, standard deviation and median of each map, for each region. It is lazy if the maps are.

    Values that are NaN or infinite are not counted. The deviation is that of the values themselves (ddof 0). A cyclic
    quantity, which has the attribute ``period``, gets the circular mean and deviation, and NaN as its median.

    Parameters
    ----------
    obj
        Maps, such as the results of `lu_chipman`. Flags, text, and variables that lack a dimension of `dim` are
        left out.
    by
        The regions, as for `summary`: a named DataArray of labels, such as `open_labels` gives, the name of a
        variable or coordinate with labels, or a list of these.
    dim
        The dimensions to reduce: by default those of `by`, or else the image. They are held in memory together.

    Returns
    -------
    The same variables, with a dimension for each of `by`, and the dimension ``statistic``

    Examples
    --------
    >>> import xarray as xr, xr_mueller
    >>> azimuth = xr.DataArray([[1, 179, 88, 92]], dims=("y", "x"), attrs={"period": 180})
    >>> side = xr.DataArray(["left", "left", "right", "right"], dims="x", name="side")
    >>> result = xr_mueller.statistics(azimuth, by=side, dim=["y", "x"])
    >>> result.sel(statistic="mean").values.round(6) % 180
    array([ 0., 90.])
    """
    return restore_type(_reduce_dataset(to_dataset_of_maps(obj), by, dim), obj)


def _reduce_dataset(obj: xr.Dataset, by: By, dim: Hashable | Sequence[Hashable] | None) -> xr.Dataset:
    ds = dequantify(obj)
    maps = list_maps(ds)
    if not any(variable.ndim for variable in maps.values()):
        raise NoMatrixError("There are no maps of numbers. Give results, such as those of lu_chipman.")
    # A Cube matches labels to pixels. This one has a number in place of a matrix, and all dimensions as its pixels.
    placeholder = find_free_name("placeholder", ds.variables)
    cube = Cube(ds.assign({placeholder: 0.0}), layout=Layout((placeholder,), (), tuple(ds.dims), ()))
    groupings = resolve_groupings(by, cube, tuple(ds.dims))
    regions = [each for each in groupings if isinstance(each, Regions)]
    dims = _choose_dims(ds, dim, regions, [each for each in groupings if not isinstance(each, Regions)])

    # A variable that holds the labels is no map.
    names_in_by = {item for item in _as_list(by) if isinstance(item, Hashable)}
    label_names = names_in_by & {each.name for each in regions}
    maps = {
        name: each for name, each in maps.items() if set(dims) <= set(each.dims) and name not in label_names
    }
    if not maps:
        raise MuellerError(
            f"No map of numbers lies along all of {format_names(dims)}. Choose others with dim=."
        )
    _warn_of_unknown_periods(maps)

    coords = _get_kept_coords(ds, dims, regions)
    taken = {*coords, *maps, *(kept for each in maps.values() for kept in each.dims if kept not in dims)}
    axes = [(each.name, each.labels, each.attrs) for each in regions]
    new_dims: list[Hashable] = []
    for name, labels, attrs in [*axes, (STATISTIC_DIM, STATISTICS, {})]:
        new_dim = find_free_name(str(name), {*taken, *new_dims}) if name in taken else name
        new_dims.append(new_dim)
        coords[new_dim] = xr.Variable((new_dim,), np.array(labels), attrs)

    codes = _combine_codes(regions)
    group_sizes = {new: len(each.labels) for new, each in zip(new_dims, regions, strict=False)}
    results = {
        name: _reduce_map(variable, get_period(name, variable), codes, dims, group_sizes, new_dims[-1])
        for name, variable in maps.items()
    }
    return xr.Dataset(results, coords, ds.attrs)


def _as_list(value: object) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _choose_dims(
    ds: xr.Dataset, dim: object, regions: Sequence[Regions], kept_dims: Sequence[Hashable]
) -> Dims:
    """Return the dimensions to reduce. `kept_dims` are those that `by` names."""
    if dim is ...:
        dims = [each for each in ds.dims if each not in kept_dims]
    elif dim is not None:
        dims = _as_list(dim)
    else:
        of_regions = [each for grouping in regions for each in grouping.codes.dims]
        dims = [each for each in of_regions or find_map_dims(ds) if each not in kept_dims]
    unknown = [each for each in dims if each not in ds.dims]
    if unknown or not dims:
        cause = (
            f"The maps have no dimension {format_names(unknown, 'or')}"
            if unknown
            else "The maps are no images"
        )
        raise MuellerError(
            f"{cause}. Choose what to reduce among {format_names(ds.dims) or 'none'}, with dim=, or --dim."
        )
    return tuple(dict.fromkeys(dims))


def _warn_of_unknown_periods(maps: Variables) -> None:
    names = [
        name
        for name, variable in maps.items()
        if has_unknown_period(name, variable)
        or (is_name_of_cyclic_result(name) and not get_period(name, variable))
    ]
    names = [name for name in names if not is_local_std_result(maps[name].attrs)]
    if names:
        warn(
            f"The angles {format_names(names)} are averaged as plain numbers, which is wrong for an orientation. If "
            f"they are cyclic, give them the attribute {PERIOD_ATTR!r}, such as 180."
        )


def _get_kept_coords(ds: xr.Dataset, dims: Dims, regions: Sequence[Regions]) -> dict[Hashable, xr.Variable]:
    replaced = {each.name for each in regions if each.name not in ds.dims}
    return {
        name: coord
        for name, coord in ds.coords.variables.items()
        if set(dims).isdisjoint(coord.dims) and name not in replaced and not is_crs_variable(name, coord)
    }


def _combine_codes(regions: Sequence[Regions]) -> xr.Variable:
    """Return one number for each combination of labels, and −1 for a pixel that lacks a label."""
    combined = xr.Variable((), 0)
    for each in regions:
        combined = (combined * len(each.labels) + each.codes).where((combined >= 0) & (each.codes >= 0), -1)
    return combined


def _reduce_map(
    variable: xr.Variable,
    period: float | None,
    codes: xr.Variable,
    dims: Dims,
    group_sizes: Mapping[Hashable, int],
    statistic_dim: Hashable,
) -> xr.Variable:
    """Return the statistics of one map, with its other dimensions first."""
    kept = [dim for dim in dict.fromkeys([*variable.dims, *codes.dims]) if dim not in dims]
    ordered = [*kept, *(dim for dim in variable.dims if dim in dims)]
    arrays = [each.set_dims(ordered).data for each in (variable, codes)]
    core_shape = (*group_sizes.values(), len(STATISTICS))
    reduce = partial(_reduce_block, period, len(dims), core_shape)
    if any(map(is_chunked, arrays)):
        arrays = _rechunk_to_whole_images(arrays, len(kept))
        data = apply_blockwise(
            reduce, "statistics", [len(dims)] * 2, [(core_shape, np.dtype(float))], *arrays
        )
    else:
        data = reduce(*arrays)
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("grid_mapping", *RANGE_ATTRS)}
    return xr.Variable((*kept, *group_sizes, statistic_dim), data, attrs)


def _rechunk_to_whole_images(arrays: Sequence[Any], n_kept: int) -> list[Any]:
    """Give each chunk whole images, and only a few if they are large. The first `n_kept` axes are not reduced."""
    da = get_dask_module(*arrays)
    values = as_dask(arrays[0], da)
    image_bytes = math.prod(values.shape[n_kept:]) * values.dtype.itemsize
    budget = chunking.TARGET_CHUNK_BYTES // max(1, image_bytes)  # in images
    chunks = dict.fromkeys(range(n_kept, values.ndim), -1)
    for axis in reversed(range(n_kept)):
        chunks[axis] = max(1, min(values.chunksize[axis], budget))
        budget //= chunks[axis]
    return [as_dask(array, da).rechunk(chunks) for array in arrays]


def _reduce_block(
    period: float | None, n_reduced: int, core_shape: tuple[int, ...], values: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """Return the statistics of arrays that end in `n_reduced` axes of the image. The two broadcast."""
    values, codes = np.asarray(values), np.asarray(codes)
    n_groups = math.prod(core_shape[:-1])
    full_shape = np.broadcast_shapes(values.shape, codes.shape)
    kept_shape, image_shape = full_shape[:-n_reduced], full_shape[-n_reduced:]
    results = np.full((*kept_shape, n_groups, len(STATISTICS)), np.nan)
    results[..., 0] = 0

    values = np.broadcast_to(values, full_shape)
    for index in np.ndindex(codes.shape[:-n_reduced]):  # one for each image of labels
        part = tuple(
            slice(None) if size == 1 else slice(k, k + 1) for k, size in zip(index, codes.shape, strict=False)
        )
        flat_codes = np.broadcast_to(codes[index], image_shape).ravel()
        # The pixels are sorted once, which flox would do again for each statistic.
        n_unlabeled = np.sum(flat_codes < 0)  # they come first
        pixels = np.argsort(flat_codes, kind="stable")[n_unlabeled:]
        if pixels.size and values[part].size:
            images = values[part].reshape(-1, flat_codes.size)
            batch = max(1, _MAX_BATCH_VALUES // pixels.size)
            tables = [
                _reduce_sorted(
                    images[start : start + batch].take(pixels, 1), flat_codes[pixels], n_groups, period
                )
                for start in range(0, len(images), batch)
            ]
            results[part] = np.concatenate(tables).reshape(results[part].shape)
    return results.reshape(*kept_shape, *core_shape)


def _reduce_sorted(images: np.ndarray, codes: np.ndarray, n_groups: int, period: float | None) -> np.ndarray:
    """Return the statistics (images, groups, 4) of flat images, whose pixels are sorted by their `codes`."""
    import flox

    def reduce(array: np.ndarray, function: str, fill_value: float) -> np.ndarray:
        groups = pd.RangeIndex(n_groups)  # with that, flox takes the codes as they are
        with np.errstate(invalid="ignore", divide="ignore"):
            result, *_ = flox.groupby_reduce(
                array, codes, func=function, expected_groups=groups, fill_value=fill_value, engine="flox"
            )
        return result

    is_finite = np.isfinite(images)
    counts = reduce(is_finite, "sum", 0)

    def average(array: np.ndarray) -> np.ndarray:
        """Return the mean of the finite pixels. flox's "nanmean" would count those again."""
        return reduce(np.where(is_finite, array, 0), "sum", 0) / np.where(counts > 0, counts, np.nan)

    if period is not None:
        cosine, sine = map(average, to_unit_vectors(images, period))
        mean, deviation = circular_mean(cosine, sine, period), circular_deviation(cosine, sine, period)
        return np.stack([counts, mean, deviation, np.full_like(mean, np.nan)], -1)
    values = np.where(is_finite, images.astype(float, copy=False), np.nan)
    mean = average(values)
    deviation = np.sqrt(average(np.square(values - mean[:, codes])))
    median = np.where(counts > 0, reduce(values, "nanmedian", np.nan), np.nan)
    return np.stack([counts, mean, deviation, median], -1)
