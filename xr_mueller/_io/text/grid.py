"""Rows of matrices become a cube where their coordinates fill a grid."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.axes import AXES, SPECTRAL, unit_attrs
from xr_mueller._core.operation import MUELLER

SIDES = ("mueller_row", "mueller_col")
RESERVED = (MUELLER.name, *SIDES, "mueller_status", "point")  # names that no column of a table may take


class Column(NamedTuple):
    values: np.ndarray
    unit: str = ""


def is_row_counter(values: np.ndarray) -> bool:
    """Return True if a column only counts the rows from 0 or from 1, as the index of pandas or R does."""
    return any(np.array_equal(values, np.arange(len(values)) + base) for base in (0, 1))


def from_rows(names: Sequence[str], rows: np.ndarray, columns: Mapping[str, Column]) -> xr.Dataset:
    """A variable for each of the `names` of a row's numbers. Every row is kept: without a grid, along `point`."""
    axes = {name: _labels(columns[name].values) for name in AXES if name in columns}
    dims = _grid({name: axis for name, axis in axes.items() if axis}, len(rows))
    coords: dict[str, Any] = {}
    if dims:
        codes, labels = zip(*(axes[dim] or () for dim in dims), strict=True)
        shape = tuple(map(len, labels))
        order = np.argsort(np.ravel_multi_index(codes, shape))
    else:
        dims, shape, order = ["point"], (len(rows),), np.arange(len(rows))
    for name, (values, unit) in columns.items():
        coord = xr.Variable(dims, values[order].reshape(shape), unit_attrs(unit))
        if name in AXES:  # an axis keeps only the dimensions along which it changes
            for dim in dims:
                if dim != name and (coord == coord.isel({dim: 0})).all():
                    coord = coord.isel({dim: 0})
        coords[name] = coord
    return xr.Dataset({name: (dims, rows[order, k].reshape(shape)) for k, name in enumerate(names)}, coords)


def _labels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The place of each row on an axis, and its labels; None if some row has no label."""
    codes, labels = pd.factorize(values)
    index = pd.Index(labels)
    if len(labels) < len(values) and values.dtype != object and not index.is_monotonic_decreasing:
        codes, labels = pd.factorize(values, sort=True)
    return None if (codes < 0).any() else (codes, labels)


def _grid(axes: Mapping[str, tuple[np.ndarray, np.ndarray]], size: int) -> list[str]:
    """The axes that give each row a place of its own and leave none empty.

    The more the better: a clock that ticks with every row must not hide a grid of angles and wavelengths.
    """
    useful = [name for name in axes if len(axes[name][1]) > 1 or size == 1]
    useful.sort(key=lambda name: name not in SPECTRAL)
    for count in range(min(len(useful), size.bit_length() - 1 or 1), 0, -1):
        for names in combinations(useful, count):
            shape = [len(axes[name][1]) for name in names]
            if prod(shape) == size:
                places = np.ravel_multi_index([axes[name][0] for name in names], shape)
                if np.bincount(places).max() == 1:
                    return sorted(names, key=AXES.index)
    return []
