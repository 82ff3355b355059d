"""From 36 uint16 frames of 600 × 700 to matrices and noise, on one core."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, best_times


def _instruments() -> dict[str, xr_mueller.Polarimeter]:
    six = np.column_stack([np.ones(6), np.vstack([np.eye(3), -np.eye(3)])])
    angles, rng = np.arange(36) * 5.0, np.random.default_rng(0)
    uneven = angles + rng.uniform(-1, 1, 36)
    return {
        "6 × 6 states": xr_mueller.Polarimeter(np.repeat(six, 6, 0), np.tile(six, (6, 1)) / 2),
        "rotating retarders, even steps": xr_mueller.Polarimeter.rotating_retarders(
            angles, 5 * angles, 127, 127
        ),
        "rotating retarders, uneven steps": xr_mueller.Polarimeter.rotating_retarders(
            uneven, 5 * uneven, 127, 127
        ),
    }


def rows() -> Iterator[Row]:
    import polanalyser

    tissue = cubes.tissue("float32")[4]
    with xr_mueller.set_options(threads=1):
        for name, instrument in _instruments().items():
            frames = np.ascontiguousarray(
                np.rint(4000 * instrument.simulate(tissue).clip(0)).astype("uint16")
            )
            ours = partial(instrument.reduce, xr.DataArray(frames, dims=("frame", "y", "x")))
            result = np.ones((17, *frames.shape[1:]), "float32")
            # It takes the first column and the first row of Mueller matrices.
            first = np.eye(4)[0]
            states = (
                instrument.generator.values[..., None] * first,
                first[:, None] * instrument.analyzer.values[:, None],
            )
            theirs = partial(polanalyser.calcMueller, frames, *states)
            np.testing.assert_allclose(ours().mueller_matrix, theirs(), atol=0.01)
            read, copy, time = best_times(frames.max, result.copy, ours, rounds=25)
            told = f"{1e3 * time:.1f} ms against {1e3 * read:.1f} + {1e3 * copy:.1f} ms"
            yield Row(f"`reduce`, {name}, against reading and copying", time / (read + copy), detail=told)
            slow, *times = best_times(theirs, *[ours] * 3, rounds=7)
            told = f"{1e3 * min(times):.1f} ms against {1e3 * slow:.0f} ms"
            what = f"`reduce`, {name}, against `polanalyser.calcMueller`"
            yield Row(what, min(times) / slow, detail=told, lead=name == "6 × 6 states")
