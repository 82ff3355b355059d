"""The flags of a verdict, and counting them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.align import align_input
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import check_runnable, indexable, is_chunked, strip_units
from xr_mueller._core.operation import Input, Output, register_results
from xr_mueller._engine.kernel import Axes
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._math.realizability import NO_DATA, NONPHYSICAL, PHYSICAL, REPAIRED

# ---
# The flags of a verdict, and counting them.


FLAGS = {PHYSICAL: "physical", NONPHYSICAL: "nonphysical", NO_DATA: "no_data", REPAIRED: "repaired"}
VERDICTS = (PHYSICAL, NONPHYSICAL, NO_DATA)
SUMMARY_NAMES = {
    "total": "number of matrices",
    "physical": "number of physical matrices",
    "nonphysical": "number of nonphysical matrices",
    "no_data": "number of matrices without data",
    "nonphysical_fraction": "nonphysical share of the matrices with data",
    "repaired": "number of nonphysical matrices that were repaired",
}
register_results(*(Output(name, long_name) for name, long_name in SUMMARY_NAMES.items()))
Figures = dict[str, tuple[Sequence[Any], Any, dict[str, str]]]  # dimensions, array and attributes


def flag_output(flags: Sequence[int]) -> Output:
    """`mueller_status` by the CF conventions. 0 is kept for "not evaluated"."""
    more = {"flag_values": np.array(flags, np.uint8), "flag_meanings": " ".join(FLAGS[k] for k in flags)}
    return Output("mueller_status", "realizability of the Mueller matrix", dtype="uint8", more=more)


def count_flags(status: np.ndarray, axes: Axes | None = None, flags: Sequence[int] = VERDICTS) -> np.ndarray:
    """How often each flag occurs along `axes`, which keep a length of 1. The flags are a new last axis."""
    shape = [1 if axes is None or k in axes else size for k, size in enumerate(status.shape)]
    over = axes if set(shape) - {1} else None  # without an axis, numpy counts several times faster
    counts = [np.reshape(np.count_nonzero(status == flag, over), shape) for flag in flags]
    return np.stack(counts, -1).astype(np.int64)


def figure(counts: np.ndarray, name: str) -> np.ndarray:
    """One of the FIGURES, from counts that have the first three FLAGS, or all four, along their last axis."""
    if name == "nonphysical_fraction":
        failed = figure(counts, "nonphysical")
        with np.errstate(invalid="ignore"):
            return np.asarray(failed / (figure(counts, "physical") + failed))
    names = {"total": list(FLAGS.values()), "nonphysical": ["nonphysical", "repaired"]}.get(name, [name])
    columns = [k for k, flag in enumerate(FLAGS.values()) if flag in names and k < counts.shape[-1]]
    return np.asarray(counts[..., columns].sum(-1))


def make_summary_variables(counts: Any, dims: Sequence[Any] = ()) -> Figures:
    """The FIGURES of such counts, which may be lazy. `dims` name their other axes."""
    found = {}
    for name in list(SUMMARY_NAMES)[: None if counts.shape[-1] == len(FLAGS) else -1]:
        if isinstance(counts, np.ndarray):
            data = figure(counts, name)
        else:
            meta = figure(np.empty((0, counts.shape[-1]), np.int64), name)
            data = counts.map_blocks(figure, name, drop_axis=len(dims), meta=meta)
        found[name] = dims, data, {"long_name": SUMMARY_NAMES[name], "units": "1"}
    return found


def summed(function: Any, shape: Axes, axes: Axes, *variables: xr.Variable) -> Any:
    """Add up tables of counts along `axes`. For a block of the variables, `function` gives a table of that
    `shape` for each place that is left. It is one small task a chunk, not one for each comparison and sum.
    """
    first = variables[0]
    blocks = [first.data, *(variable.set_dims(first.dims).data for variable in variables[1:])]
    table = partial(_table, function, shape, axes)
    if first.chunks is None:
        return table(*map(np.asarray, blocks)).sum(axes)
    import dask.array as da

    pixels, new = range(first.ndim), dict(enumerate(shape, first.ndim))
    inputs = (part for block in blocks for part in (da.asarray(block), tuple(pixels)))
    meta, ones = np.empty((0,) * (first.ndim + len(new)), np.int64), dict.fromkeys(axes, 1)
    tables = da.blockwise(table, (*pixels, *new), *inputs, new_axes=new, adjust_chunks=ones, meta=meta)
    # A wide tree, since the tables are tiny and each task costs more than adding them.
    return tables.sum(axes, split_every=256)


def _table(function: Any, shape: Axes, axes: Axes, *blocks: np.ndarray) -> np.ndarray:
    places = [1 if k in axes else size for k, size in enumerate(blocks[0].shape)]
    return np.asarray(function(*blocks), np.int64).reshape(*places, *shape)


def get_totals(summary: Any) -> dict[str, Any]:
    """The FIGURES over all that a summary keeps apart, as Python's numbers."""
    summed = make_summary_variables(np.array([np.sum(summary[FLAGS[flag]]) for flag in VERDICTS]))
    extra = {"repaired": int(summary["repaired"])} if "repaired" in getattr(summary, "data_vars", ()) else {}
    return {name: None if np.isnan(value) else value.item() for name, (_, value, _) in summed.items()} | extra


def count(
    status: xr.Variable, keep: list[Any], regions: Mapping[Any, tuple[xr.Variable, int]] = {}
) -> Figures:
    """The FIGURES of these verdicts, over all dimensions but those to `keep`.

    Among these are the new ones of `regions`, each with the code of every matrix, and the number of codes.
    """
    axes = tuple(k for k, dim in enumerate(status.dims) if dim not in keep or dim in regions)
    shape = (*(size for _, size in regions.values()), len(VERDICTS))
    function: Any = partial(_tally_regions, axes, shape) if regions else partial(count_flags, axes=axes)
    counts = summed(function, shape, axes, status, *(codes for codes, _ in regions.values()))
    kept = [*(dim for k, dim in enumerate(status.dims) if k not in axes), *regions]
    return make_summary_variables(counts.transpose(*map(kept.index, keep), len(keep)), keep)


def _tally_regions(axes: Axes, shape: Axes, status: np.ndarray, *codes: np.ndarray) -> np.ndarray:
    """A matrix with a code below 0 is not counted."""
    places = [1 if k in axes else size for k, size in enumerate(status.shape)]
    cell, counted = np.arange(math.prod(places)).reshape(places), np.ones(status.shape, bool)
    for code, size in zip([*codes, status - VERDICTS[0]], shape, strict=True):
        cell, counted = cell * size + code, counted & (code >= 0)
    return np.bincount(np.asarray(cell)[counted], minlength=math.prod([*places, *shape]))


# ---
# What to count by: dimensions, and labels that put each matrix in a region.


MOST_REGIONS = 2**18


class Regions(NamedTuple):
    """`codes` are the place of each matrix's label among the sorted `labels`, or −1 if it has none."""

    name: Hashable
    labels: np.ndarray
    attrs: dict[Any, Any]
    codes: xr.Variable


def groupings(by: Any, cube: Cube, dims: tuple[Hashable, ...]) -> list[Any]:
    """One of the `dims` of the verdicts, or Regions, for each thing that `by` lists."""
    found: dict[Hashable, Any] = {}
    grouping: Any
    for each in [] if by is None else by if isinstance(by, list | tuple) else [by]:
        if isinstance(each, xr.DataArray):
            name, grouping = each.name, _given(each, cube)
        elif not isinstance(each, Hashable):
            raise MuellerError(
                "The labels to count by have no dimension names. "
                'Name them: xr.DataArray(labels, dims=("y", "x"), name="region").'
            )
        elif each in dims:
            name = grouping = each
        elif (variable := cube.label(each)) is not None:
            name, grouping = each, regions_of(each, variable.to_base_variable())
        else:
            choices = [*dims, *(key for key in cube.label_names() if key not in dims)]
            cure = (
                f"Choose among {format_names(choices)}" if choices else "There is one matrix, so leave it out"
            )
            raise MuellerError(
                f"Cannot count by {format_names([each])}: the pixels have no such dimension or labels. {cure}."
            )
        if name in found and isinstance(each, xr.DataArray):
            raise MuellerError(f"Two things to count by are called {name!r}. Rename one: labels.rename(...).")
        found[name] = grouping
    _limit(math.prod(len(each.labels) for each in found.values() if isinstance(each, Regions)), found)
    return list(found.values())


def _given(labels: xr.DataArray, cube: Cube) -> Regions:
    if labels.name is None:
        raise MuellerError('The labels to count by have no name. Give one: labels.rename("region").')
    regions = regions_of(labels.name, labels.variable.to_base_variable())
    codes = xr.DataArray(regions.codes, labels.coords)
    return regions._replace(codes=align_input(codes, Input("by"), cube, may_add_dims=False))


def regions_of(name: Hashable, variable: xr.Variable) -> Regions:
    """Lazy labels are read once here, since their number is the shape of the result."""
    check_runnable(data := strip_units(variable.data), repr(name))
    if is_chunked(data):
        import dask
        import dask.array as da

        blocks = (data := da.asarray(data)).to_delayed().flat
        found = np.concatenate(dask.compute(*(dask.delayed(_distinct)(block, name) for block in blocks)))
    else:
        found = data = np.asarray(data)
    try:
        labels = np.sort(_distinct(found, name))
    except TypeError:
        raise MuellerError(f"The labels {name!r} are of mixed kinds. Convert them: .astype(str).") from None
    encode = partial(_codes, labels)
    codes = data.map_blocks(encode, meta=np.empty(0, np.intp)) if is_chunked(data) else encode(data)
    attrs = {key: value for key, value in variable.attrs.items() if key != "grid_mapping"}
    return Regions(name, labels, attrs, xr.Variable(variable.dims, codes))


def _distinct(labels: np.ndarray, name: Hashable) -> np.ndarray:
    labels = indexable(labels)
    found = pd.unique(labels.ravel())
    _limit(len(found := np.asarray(found[~pd.isna(found)], labels.dtype)), [name])
    return found


def _codes(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return pd.Index(known).get_indexer(pd.Index(indexable(labels).ravel())).reshape(np.shape(labels))


def _limit(count: int, names: Any) -> None:
    if count > MOST_REGIONS:
        raise MuellerError(
            f"Counting by {format_names(names)} makes more than {MOST_REGIONS:,} regions. "
            "Put the values in classes first, with np.digitize or round."
        )
