"""The flags of a verdict, and counting them."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.declare import Output, register_results
from xr_mueller._engine.kernel import Axes
from xr_mueller._math.realizability import NO_DATA, NONPHYSICAL, PHYSICAL, REPAIRED

FLAGS = {PHYSICAL: "physical", NONPHYSICAL: "nonphysical", NO_DATA: "no_data", REPAIRED: "repaired"}
VERDICTS = (PHYSICAL, NONPHYSICAL, NO_DATA)
FIGURES = {
    "total": "number of matrices",
    "physical": "number of physical matrices",
    "nonphysical": "number of nonphysical matrices",
    "no_data": "number of matrices without data",
    "nonphysical_fraction": "nonphysical share of the matrices with data",
    "repaired": "number of nonphysical matrices that were repaired",
}
register_results(*(Output(name, long_name) for name, long_name in FIGURES.items()))
Figures = dict[str, tuple[Sequence[Any], Any, dict[str, str]]]  # dimensions, array and attributes


def flag_output(flags: Sequence[int]) -> Output:
    """`mueller_status` by the CF conventions. 0 is kept for "not evaluated"."""
    more = {"flag_values": np.array(flags, np.uint8), "flag_meanings": " ".join(FLAGS[k] for k in flags)}
    return Output("mueller_status", "realizability of the Mueller matrix", dtype="uint8", more=more)


def tally(status: np.ndarray, axes: Axes | None = None, flags: Sequence[int] = VERDICTS) -> np.ndarray:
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


def figures(counts: Any, dims: Sequence[Any] = ()) -> Figures:
    """The FIGURES of such counts, which may be lazy. `dims` name their other axes."""
    found = {}
    for name in list(FIGURES)[: None if counts.shape[-1] == len(FLAGS) else -1]:
        if isinstance(counts, np.ndarray):
            data = figure(counts, name)
        else:
            meta = figure(np.empty((0, counts.shape[-1]), np.int64), name)
            data = counts.map_blocks(figure, name, drop_axis=len(dims), meta=meta)
        found[name] = dims, data, {"long_name": FIGURES[name], "units": "1"}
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


def totals(summary: Any) -> dict[str, Any]:
    """The FIGURES over all that a summary keeps apart, as Python's numbers."""
    summed = figures(np.array([np.sum(summary[FLAGS[flag]]) for flag in VERDICTS]))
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
    function: Any = partial(_tally_regions, axes, shape) if regions else partial(tally, axes=axes)
    counts = summed(function, shape, axes, status, *(codes for codes, _ in regions.values()))
    kept = [*(dim for k, dim in enumerate(status.dims) if k not in axes), *regions]
    return figures(counts.transpose(*map(kept.index, keep), len(keep)), keep)


def _tally_regions(axes: Axes, shape: Axes, status: np.ndarray, *codes: np.ndarray) -> np.ndarray:
    """A matrix with a code below 0 is not counted."""
    places = [1 if k in axes else size for k, size in enumerate(status.shape)]
    cell, counted = np.arange(math.prod(places)).reshape(places), np.ones(status.shape, bool)
    for code, size in zip([*codes, status - VERDICTS[0]], shape, strict=True):
        cell, counted = cell * size + code, counted & (code >= 0)
    return np.bincount(np.asarray(cell)[counted], minlength=math.prod([*places, *shape]))
