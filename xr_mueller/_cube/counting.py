"""The flags of a verdict, and counting them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.declare import Output
from xr_mueller._errors import MuellerError, listing
from xr_mueller._math.verdict import NO_DATA, NONPHYSICAL, PHYSICAL, REPAIRED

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


def flag_output(flags: Sequence[int]) -> Output:
    """`mueller_status` by the CF conventions. 0 is kept for "not evaluated"."""
    more = {
        "flag_values": np.array(flags, np.uint8),
        "flag_meanings": " ".join(FLAGS[flag] for flag in flags),
    }
    return Output("mueller_status", "realizability of the Mueller matrix", dtype="uint8", more=more)


def tally(
    status: np.ndarray, axes: tuple[int, ...] | None = None, flags: Sequence[int] = VERDICTS
) -> np.ndarray:
    """How often each flag occurs along `axes`, which keep a length of 1. The flags are a new last axis."""
    shape = [1 if axes is None or k in axes else size for k, size in enumerate(status.shape)]
    over = (
        axes if any(size != 1 for size in shape) else None
    )  # without an axis, numpy is several times faster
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


def figures(counts: Any, dims: Sequence[Any] = ()) -> dict[str, xr.Variable]:
    """The FIGURES of such counts, which may be lazy. `dims` name their other axes."""
    found = {}
    for name in list(FIGURES)[: None if counts.shape[-1] == len(FLAGS) else -1]:
        if isinstance(counts, np.ndarray):
            data = figure(counts, name)
        else:
            meta = figure(np.empty((0, counts.shape[-1]), np.int64), name)
            data = counts.map_blocks(figure, name, drop_axis=len(dims), meta=meta)
        found[name] = xr.Variable(dims, data, {"long_name": FIGURES[name], "units": "1"})
    return found


def count(status: xr.Variable, keep: list[Any]) -> dict[str, xr.Variable]:
    """The FIGURES of these verdicts, over all dimensions but those to `keep`."""
    if unknown := [dim for dim in keep if dim not in status.dims]:
        cure = (
            f"Choose among {listing(status.dims)}" if status.dims else "There is one matrix, so leave it out"
        )
        raise MuellerError(f"Cannot count by {listing(unknown)}: the pixels have no such dimension. {cure}.")
    axes = tuple(k for k, dim in enumerate(status.dims) if dim not in keep)
    if status.chunks is None:
        counts = tally(status.values, axes).sum(axes)
    else:
        # One small task a chunk, not one for each comparison and each sum.
        chunks = [(1,) * len(sizes) if k in axes else sizes for k, sizes in enumerate(status.chunks)]
        tallies = status.data.map_blocks(
            tally, axes, chunks=(*chunks, (len(VERDICTS),)), new_axis=status.ndim, meta=np.empty(0, np.int64)
        )
        # A wide tree, since the tallies are tiny and each task costs more than adding them.
        counts = tallies.sum(axes, split_every=256)
    kept = [dim for dim in status.dims if dim in keep]
    return {name: variable.transpose(*keep) for name, variable in figures(counts, kept).items()}
