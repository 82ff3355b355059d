"""Make a Dataset from the rows of a table: a cube if their coordinates fill a grid, and otherwise a list of points.

Six rows with two angles and three wavelengths, in any order, become a cube of shape (2, 3). If one row is lost or
doubled, all rows lie along the dimension `point`. No row is ever dropped or merged.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.axes import AXIS_NAMES, SPECTRAL_AXES, make_unit_attrs
from xr_mueller._core.operation import MUELLER_OUTPUT

READER_MATRIX_DIMS = ("mueller_row", "mueller_col")  # the dimensions of a matrix that a reader returns whole
# No column of a table may take these.
RESERVED_NAMES = (
    MUELLER_OUTPUT.name,
    *READER_MATRIX_DIMS,
    "mueller_status",
    "point",
)


class Column(NamedTuple):
    """A column beside the matrix, which becomes a coordinate."""

    values: np.ndarray  # one for each row
    unit: str = ""


class _GridAxis(NamedTuple):
    """A column whose values could label a dimension."""

    positions: np.ndarray  # for each row, the index of its value in `labels`
    labels: np.ndarray  # the distinct values


def build_dataset(names: Sequence[str], rows: np.ndarray, columns: Mapping[str, Column]) -> xr.Dataset:
    """Return a Dataset with a variable for each of the `names`, and a coordinate for each of the `columns`.

    `rows` has the shape (number of rows, ``len(names)``). Only a column that is named like one of the `AXIS_NAMES`
    can become a dimension.
    """
    axes = _find_axes(columns)
    dims = _choose_grid_dims(axes, len(rows))
    if dims:
        shape = tuple(len(axes[dim].labels) for dim in dims)
        row_order = np.argsort(np.ravel_multi_index([axes[dim].positions for dim in dims], shape))
    else:
        dims = ["point"]
        shape = (len(rows),)
        row_order = np.arange(len(rows))
    coords = {}
    for name, column in columns.items():
        coord = xr.Variable(dims, column.values[row_order].reshape(shape), make_unit_attrs(column.unit))
        coords[name] = _drop_constant_dims(coord, name) if name in AXIS_NAMES else coord
    variables = {name: (dims, rows[row_order, k].reshape(shape)) for k, name in enumerate(names)}
    return xr.Dataset(variables, coords)


def is_row_counter(values: np.ndarray) -> bool:
    """Return True if a column only counts the rows from 0 or from 1, as the index of pandas or R does."""
    return any(np.array_equal(values, np.arange(len(values)) + base) for base in (0, 1))


def _find_axes(columns: Mapping[str, Column]) -> dict[str, _GridAxis]:
    """Return the columns that are named like an axis and have a value in every row, in the order of `AXIS_NAMES`.

    Labels keep the order in which they first appear. But numbers and times that repeat are sorted, unless they
    fall throughout, because the rows of a grid may be shuffled.
    """
    axes = {}
    for name in AXIS_NAMES:
        if name not in columns:
            continue
        values = columns[name].values
        positions, labels = pd.factorize(values)
        has_repeats = len(labels) < len(values)
        if has_repeats and values.dtype != object and not pd.Index(labels).is_monotonic_decreasing:
            positions, labels = pd.factorize(values, sort=True)
        if not (positions < 0).any():  # a missing value has the position -1
            axes[name] = _GridAxis(positions, labels)
    return axes


def _choose_grid_dims(axes: Mapping[str, _GridAxis], row_count: int) -> list[str]:
    """Return the names of axes whose grid the rows fill exactly, or an empty list if there are no such axes.

    More axes are better: a timestamp that differs in every row must not hide a grid of angles and wavelengths.
    Among equally many, a spectral axis is preferred.
    """
    candidates = [name for name, axis in axes.items() if len(axis.labels) > 1 or row_count == 1]
    candidates.sort(key=lambda name: name not in SPECTRAL_AXES)
    max_ndim = row_count.bit_length() - 1 or 1  # each dimension at least doubles the number of rows
    for ndim in range(min(len(candidates), max_ndim), 0, -1):
        for names in combinations(candidates, ndim):
            if _fills_grid([axes[name] for name in names], row_count):
                return sorted(names, key=AXIS_NAMES.index)
    return []


def _fills_grid(axes: Sequence[_GridAxis], row_count: int) -> bool:
    """Return True if each combination of labels occurs in exactly one row."""
    shape = [len(axis.labels) for axis in axes]
    if prod(shape) != row_count:
        return False
    flat_positions = np.ravel_multi_index([axis.positions for axis in axes], shape)
    return bool(np.bincount(flat_positions).max() == 1)


def _drop_constant_dims(coord: xr.Variable, name: str) -> xr.Variable:
    """Remove the dimensions along which a coordinate does not change, except for the dimension of its own name."""
    for dim in coord.dims:
        if dim != name and (coord == coord.isel({dim: 0})).all():
            coord = coord.isel({dim: 0})
    return coord
