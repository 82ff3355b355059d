"""Count the status flags of matrices: in total, by dimension, or by region.

A test gives each matrix a status flag, such as "physical" or "no_data". The counts of these flags have the flags as
their last axis, and `make_summary_variables` turns them into the variables of a summary. A region is the set of all
matrices that have the same label.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.align import align_input
from xr_mueller._core.block_counts import collapse_axes, sum_block_counts, sum_block_tallies
from xr_mueller._core.chunked_arrays import as_dask
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import as_indexable, check_runnable, is_chunked, strip_units
from xr_mueller._core.operation import Input, Output, register_results
from xr_mueller._core.order import Dims
from xr_mueller._engine.kernel import Axes
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._math.realizability import NO_DATA, NONPHYSICAL, PHYSICAL, REPAIRED

FLAG_NAMES = {PHYSICAL: "physical", NONPHYSICAL: "nonphysical", NO_DATA: "no_data", REPAIRED: "repaired"}
"""The name of each status flag. Counts have the flags in this order."""

VERDICT_FLAGS = (PHYSICAL, NONPHYSICAL, NO_DATA)
"""The flags that a test can give. They are consecutive numbers. Only a repair gives the fourth flag."""

SUMMARY_LONG_NAMES = {
    "total": "number of matrices",
    "physical": "number of physical matrices",
    "nonphysical": "number of nonphysical matrices",
    "no_data": "number of matrices without data",
    "nonphysical_fraction": "nonphysical share of the matrices with data",
    "repaired": "number of nonphysical matrices that were repaired",
}
"""The variables of a summary, with their long names."""
register_results(*(Output(name, long_name) for name, long_name in SUMMARY_LONG_NAMES.items()))

# The flags whose counts add up to each variable of a summary.
_FLAGS_BY_VARIABLE = {
    "total": tuple(FLAG_NAMES),
    "physical": (PHYSICAL,),
    "nonphysical": (NONPHYSICAL, REPAIRED),
    "no_data": (NO_DATA,),
    "repaired": (REPAIRED,),
}
_MAX_REGIONS = 2**18

SummaryVariables = dict[str, tuple[Sequence[Any], Any, dict[str, str]]]
"""The dimensions, the array and the attributes of each variable of a summary, by name."""


class Regions(NamedTuple):
    """A division of the matrices into regions, by their labels."""

    name: Hashable  # of the labels
    labels: np.ndarray  # the distinct labels, sorted
    attrs: dict[Any, Any]  # of the labels
    codes: xr.Variable  # for each matrix, the position of its label in `labels`, or −1 if it has no label


def make_status_output(flags: Sequence[int]) -> Output:
    """Declare `mueller_status` with these flags, by the CF conventions. The value 0 is kept for "not evaluated"."""
    attrs = {
        "flag_values": np.array(flags, np.uint8),
        "flag_meanings": " ".join(FLAG_NAMES[flag] for flag in flags),
    }
    return Output("mueller_status", "realizability of the Mueller matrix", dtype="uint8", extra_attrs=attrs)


def summarize_status(
    status: xr.Variable, keep: list[Any], regions: Mapping[Any, tuple[xr.Variable, int]] = {}
) -> SummaryVariables:
    """Return the summary of a status, counted over all dimensions except those in `keep`. It is lazy if the status is.

    `keep` lists the dimensions of the summary in order. Some may be new dimensions, which are the keys of `regions`.
    For each of those, `regions` holds the code of every matrix, and the number of codes.
    """
    summed_axes = tuple(axis for axis, dim in enumerate(status.dims) if dim not in keep or dim in regions)
    table_shape = (*(n_codes for _, n_codes in regions.values()), len(VERDICT_FLAGS))
    if regions:
        codes = [variable for variable, _ in regions.values()]
        counts = sum_block_tallies(
            partial(_find_counters, table_shape), table_shape, summed_axes, status, *codes
        )
    else:
        counts = sum_block_counts(partial(count_flags, axes=summed_axes), table_shape, summed_axes, status)

    remaining_dims = [dim for axis, dim in enumerate(status.dims) if axis not in summed_axes]
    count_dims = [*remaining_dims, *regions]
    flag_axis = len(keep)
    return make_summary_variables(counts.transpose(*map(count_dims.index, keep), flag_axis), keep)


def count_flags(
    status: np.ndarray, axes: Axes | None = None, flags: Sequence[int] = VERDICT_FLAGS
) -> np.ndarray:
    """Count each flag along `axes`, by default along all. These axes keep a length of 1; the flags are a new last axis.

    >>> count_flags(np.array([PHYSICAL, NO_DATA, PHYSICAL])).tolist()
    [[2, 0, 1]]
    """
    shape = collapse_axes(status.shape, range(status.ndim) if axes is None else axes)
    if all(size == 1 for size in shape):
        axes = None  # without an axis, numpy counts several times faster
    counts = [np.reshape(np.count_nonzero(status == flag, axes), shape) for flag in flags]
    return np.stack(counts, -1).astype(np.int64)


def _find_counters(table_shape: Axes, status: np.ndarray, *codes: np.ndarray) -> np.ndarray:
    """Return for each matrix the flat position of its counter in a table, or −1 if one of its codes is negative."""
    counter = np.zeros((), np.int64)
    is_counted = np.ones(status.shape, bool)
    for code, size in zip([*codes, status - VERDICT_FLAGS[0]], table_shape, strict=True):
        counter = counter * size + code
        is_counted = is_counted & (code >= 0)
    return np.where(is_counted, counter, -1)


def make_summary_variables(counts: Any, dims: Sequence[Hashable] = ()) -> SummaryVariables:
    """Return the variables of a summary, from a numpy or dask array of counts.

    The last axis of `counts` has the first three flags, or all four. `dims` name its other axes.
    """
    n_flags = counts.shape[-1]
    variables: SummaryVariables = {}
    for name, long_name in SUMMARY_LONG_NAMES.items():
        if name == "repaired" and n_flags != len(FLAG_NAMES):
            continue
        if isinstance(counts, np.ndarray):
            data = _compute_summary_values(counts, name)
        else:
            meta = _compute_summary_values(np.empty((0, n_flags), np.int64), name)
            data = counts.map_blocks(_compute_summary_values, name, drop_axis=len(dims), meta=meta)
        variables[name] = dims, data, {"long_name": long_name, "units": "1"}
    return variables


def _compute_summary_values(counts: np.ndarray, name: str) -> np.ndarray:
    """Return the values of the summary's variable `name`, from counts that have the flags along their last axis."""
    if name == "nonphysical_fraction":
        nonphysical = _compute_summary_values(counts, "nonphysical")
        physical = _compute_summary_values(counts, "physical")
        with np.errstate(invalid="ignore"):
            return np.asarray(nonphysical / (physical + nonphysical))
    counted_flags = list(FLAG_NAMES)[: counts.shape[-1]]
    columns = [column for column, flag in enumerate(counted_flags) if flag in _FLAGS_BY_VARIABLE[name]]
    return np.asarray(counts[..., columns].sum(-1))


def compute_totals(summary: xr.Dataset | Mapping[Any, Any]) -> dict[str, Any]:
    """Add up a summary over all its dimensions, and return Python numbers. An undefined fraction is None."""
    counts = np.array([np.sum(summary[FLAG_NAMES[flag]]) for flag in VERDICT_FLAGS])
    totals = {}
    for name, (_, value, _) in make_summary_variables(counts).items():
        totals[name] = None if np.isnan(value) else value.item()
    if "repaired" in getattr(summary, "data_vars", ()):
        totals["repaired"] = int(summary["repaired"])
    return totals


def resolve_groupings(by: object, cube: Cube, dims: Dims) -> list[Any]:
    """Resolve the user's `by` argument: return a dimension, or `Regions`, for each distinct item in it.

    An item may be one of the `dims` of the status, the name of a label of the cube, or a DataArray of labels.
    """
    if by is None:
        return []
    by_name: dict[Hashable, Hashable | Regions] = {}
    for item in by if isinstance(by, list | tuple) else [by]:
        if isinstance(item, xr.DataArray):
            regions = _align_regions(item, cube)
            if item.name in by_name:
                raise MuellerError(
                    f"Two things to count by are called {item.name!r}. Rename one: labels.rename(...)."
                )
            by_name[item.name] = regions
        elif isinstance(item, Hashable):
            by_name[item] = item if item in dims else _find_cube_regions(item, cube, dims)
        else:
            raise MuellerError(
                "The labels to count by have no dimension names. "
                'Name them: xr.DataArray(labels, dims=("y", "x"), name="region").'
            )
    resolved = list(by_name.values())
    n_regions = math.prod(len(grouping.labels) for grouping in resolved if isinstance(grouping, Regions))
    _check_region_count(n_regions, by_name)
    return resolved


def _find_cube_regions(name: Hashable, cube: Cube, dims: Dims) -> Regions:
    """Return the regions of the cube's own label `name`. The error for an unknown name also offers the `dims`."""
    variable = cube.get_label(name)
    if variable is None:
        choices = [*dims, *(label for label in cube.list_label_names() if label not in dims)]
        hint = f"Choose among {format_names(choices)}" if choices else "There is one matrix, so leave it out"
        raise MuellerError(
            f"Cannot count by {format_names([name])}: the pixels have no such dimension or labels. {hint}."
        )
    return find_regions(name, variable.to_base_variable())


def _align_regions(labels: xr.DataArray, cube: Cube) -> Regions:
    """Return the regions of labels that the user has passed, matched to the pixels of the cube."""
    if labels.name is None:
        raise MuellerError('The labels to count by have no name. Give one: labels.rename("region").')
    regions = find_regions(labels.name, labels.variable.to_base_variable())
    codes = xr.DataArray(regions.codes, labels.coords)
    return regions._replace(codes=align_input(codes, Input("by"), cube, may_add_dims=False))


def find_regions(name: Hashable, variable: xr.Variable) -> Regions:
    """Find the distinct labels in a variable, and give each matrix the code of its label.

    Lazy labels are read once here, because their number is the shape of the summary. The codes stay lazy.
    """
    data = strip_units(variable.data)
    check_runnable(data, repr(name))
    if is_chunked(data):
        import dask

        data = as_dask(data)
        by_block = [dask.delayed(_find_distinct_labels)(block, name) for block in data.to_delayed().flat]
        all_labels = np.concatenate(dask.compute(*by_block))
    else:
        data = all_labels = np.asarray(data)
    try:
        labels = np.sort(_find_distinct_labels(all_labels, name))
    except TypeError:
        raise MuellerError(f"The labels {name!r} are of mixed kinds. Convert them: .astype(str).") from None

    encode = partial(_encode_labels, labels)
    codes = data.map_blocks(encode, meta=np.empty(0, np.intp)) if is_chunked(data) else encode(data)
    attrs = {key: value for key, value in variable.attrs.items() if key != "grid_mapping"}
    return Regions(name, labels, attrs, xr.Variable(variable.dims, codes))


def _find_distinct_labels(labels: np.ndarray, name: Hashable) -> np.ndarray:
    """Return each label once, without missing values. Raise if there are too many."""
    labels = as_indexable(labels)
    distinct = pd.unique(labels.ravel())
    distinct = np.asarray(distinct[~pd.isna(distinct)], labels.dtype)
    _check_region_count(len(distinct), [name])
    return distinct


def _encode_labels(distinct: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the position of each label among the `distinct` labels, or −1 if it is not among them."""
    return pd.Index(distinct).get_indexer(pd.Index(as_indexable(labels).ravel())).reshape(np.shape(labels))


def _check_region_count(n_regions: int, names: Iterable[Hashable]) -> None:
    if n_regions > _MAX_REGIONS:
        raise MuellerError(
            f"Counting by {format_names(names)} makes more than {_MAX_REGIONS:,} regions. "
            "Put the values in classes first, with np.digitize or round."
        )
