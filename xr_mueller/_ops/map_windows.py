"""Windows over one map: its mean in bins, its moving mean, and its moving deviation. NaN and infinity are skipped."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import attach_units, get_pint_units, strip_units
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._engine.window_plan import WindowKind
from xr_mueller._engine.windows import average_windows, count_in_windows
from xr_mueller._math.circular import circular_deviation, circular_mean, to_unit_vectors
from xr_mueller._ops.window_means import BlockFunction, Windows, apply_to_blocks


def average_map(
    kind: WindowKind, variable: xr.Variable, windows: Windows, period: float | None, *, fill: bool = True
) -> xr.Variable:
    """Return the mean in each window, or the circular mean if there is a `period`. For `fill`, see `smooth`."""
    sizes = _get_sizes(variable, windows)
    return _apply_to_map(kind, partial(_average_block, kind, sizes, period, fill), variable, sizes)


def find_moving_deviation(variable: xr.Variable, windows: Windows, period: float | None) -> xr.Variable:
    """Return the standard deviation around each pixel, or the circular deviation if there is a `period`."""
    sizes = _get_sizes(variable, windows)
    return _apply_to_map("moving", partial(_find_deviation_in_block, sizes, period), variable, sizes)


def _get_sizes(variable: xr.Variable, windows: Windows) -> dict[int, int]:
    return {axis: windows[dim] for axis, dim in enumerate(variable.dims) if dim in windows}


def _apply_to_map(
    kind: WindowKind, function: BlockFunction, variable: xr.Variable, sizes: Mapping[int, int]
) -> xr.Variable:
    data = strip_units(variable.data)
    (result,) = apply_to_blocks(
        kind, function, sizes, 0, [data.astype(working_dtype([data.dtype]), copy=False)]
    )
    encoding = {key: value for key, value in variable.encoding.items() if key == "grid_mapping"}
    return xr.Variable(
        variable.dims, attach_units(result, get_pint_units(variable.data)), variable.attrs, encoding
    )


def _average_parts(kind: WindowKind, sizes: Mapping[int, int], *parts: np.ndarray) -> list[np.ndarray]:
    """Return the means of arrays that have their gaps at the same pixels."""
    present = np.isfinite(parts[0])
    counts = count_in_windows(kind, present, sizes)
    return [average_windows(kind, part, present, sizes, counts) for part in parts]


def _average_block(
    kind: WindowKind, sizes: Mapping[int, int], period: float | None, fill: bool, block: np.ndarray
) -> tuple[np.ndarray]:
    values = np.asarray(block)
    if period is None:
        (mean,) = _average_parts(kind, sizes, values)
    else:
        cosine, sine = _average_parts(kind, sizes, *to_unit_vectors(values, period))
        mean = circular_mean(cosine, sine, period, values.dtype)
    if not fill:
        mean[~np.isfinite(values)] = np.nan
    return (mean,)


def _find_deviation_in_block(
    sizes: Mapping[int, int], period: float | None, block: np.ndarray
) -> tuple[np.ndarray]:
    values = np.asarray(block)
    if period is not None:
        cosine, sine = _average_parts("moving", sizes, *to_unit_vectors(values, period))
        return (circular_deviation(cosine, sine, period).astype(values.dtype),)

    # The mean of the squares minus the square of the mean would lose a small deviation of large values.
    present = np.isfinite(values)
    counts = present.astype(float)
    means = np.where(present, values, 0).astype(float)
    squares = np.zeros(values.shape)
    for axis, size in sizes.items():
        counts, means, squares = _merge_neighbours(axis, size, counts, means, squares)
    return (np.sqrt(squares / np.where(counts > 0, counts, np.nan)).astype(values.dtype),)


def _merge_neighbours(
    axis: int, size: int, counts: np.ndarray, means: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge the groups of values in a window along one axis.

    Each pixel stands for a group, with its count, its mean, and its sum of squared deviations from that mean.
    """
    length = counts.shape[axis]
    shifts = [shift for shift in range(-(size // 2), size // 2 + 1) if abs(shift) < length]

    def index_shifted(shift: int) -> tuple[slice, ...]:
        """Return the index of the whole axis, moved by `shift` and cut at the ends of the axis."""
        return (*[slice(None)] * axis, slice(max(0, shift), length + min(0, shift)))

    # For each shift, the pixels that have a neighbour there, and those neighbours.
    pairs = [(index_shifted(-shift), index_shifted(shift)) for shift in shifts]
    new_counts, sums, new_squares = (np.zeros(counts.shape) for _ in range(3))
    for own, other in pairs:
        new_counts[own] += counts[other]
        sums[own] += counts[other] * means[other]
    new_means = sums / np.maximum(new_counts, 1)
    for own, other in pairs:
        new_squares[own] += squares[other] + counts[other] * (means[other] - new_means[own]) ** 2
    return new_counts, new_means, new_squares
