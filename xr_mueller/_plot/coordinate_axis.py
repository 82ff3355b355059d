"""Lay a coordinate along the axis of a figure or of the explorer, and choose its ticks."""

import math
from collections.abc import Hashable
from functools import cached_property

import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axis import Axis, XAxis

from xr_mueller._core.axes import is_north_axis
from xr_mueller._core.formatting import (
    format_for_matplotlib,
    format_label,
    format_name_with_units,
    format_units,
)
from xr_mueller._core.grid import find_even_axis

_MAX_FULLY_LABELLED_SIZE = 6  # a dimension this short gets a tick for each label
_MAX_DRAWING_ERROR_PIXELS = 0.25  # an axis is drawn as even if no label is further than this from its pixel
_MAX_TICK_LABEL_CHARS = 24


class CoordinateAxis:
    """How one dimension lies along a plot axis, whether its coordinate holds numbers, dates or text.

    In an image all pixels have the same width, so the axis is in the coordinate's units only if the coordinate is
    evenly spaced, and otherwise in indices. A curve is drawn to scale for any numbers or dates.
    """

    def __init__(self, ds: xr.Dataset, dim: Hashable) -> None:
        coord = ds[dim]
        self.values = coord.values
        self.size = coord.size
        self.units = format_units(coord.attrs)
        symbol = "µm" if self.units == "um" else self.units
        self.name = format_name_with_units(coord.attrs.get("long_name", dim), {"units": symbol})
        self.label = format_for_matplotlib(self.name)  # escaped for matplotlib
        self.is_integer = self.values.dtype.kind in "iu"
        self.is_numeric = self.values.dtype.kind in "iuf" and bool(np.isfinite(self.values).all())
        self.is_datetime = self.values.dtype.kind == "M" and not np.isnat(self.values).any()
        self.runs_north = is_north_axis(ds, dim)

    @cached_property
    def step(self) -> float | None:
        """The spacing of the coordinate. None if it is uneven, not numeric, or short enough to label in full."""
        if not self.is_numeric or self.size <= _MAX_FULLY_LABELLED_SIZE:
            return None
        even_axis = find_even_axis(self.values, _MAX_DRAWING_ERROR_PIXELS)
        return even_axis.step if even_axis else None

    def image_edges(self) -> tuple[float, float]:
        """Return the outer edges of the first and of the last pixel."""
        if self.step:
            first = float(self.values[0])
            return first - self.step / 2, first + (self.size - 0.5) * self.step
        return -0.5, self.size - 0.5

    def set_image_ticks(self, axis: Axis, n_ticks: int) -> None:
        """Put about `n_ticks` ticks on an axis that runs between the `image_edges`."""
        if self.step:
            self._set_numeric_ticks(axis, n_ticks)
            return
        index_by_value = self._locate_round_values(n_ticks)
        if index_by_value:
            axis.set_ticks(list(index_by_value.values()), [format_label(value) for value in index_by_value])
        else:
            self._set_label_ticks(axis, n_ticks)

    def curve_label(self) -> str:
        """Return the axis label of a curve. For dates it names the first day, which the ticks leave out."""
        if self.is_datetime:
            return f"{self.label} from {self.values.min().astype('datetime64[D]')}"
        return self.label

    def curve_positions(self, stride: int) -> np.ndarray:
        """Return the position of every n-th point of a curve."""
        if self.is_numeric or self.is_datetime:
            return self.values[::stride]
        return np.arange(0, self.size, stride)

    def set_curve_ticks(self, axis: Axis, n_ticks: int) -> None:
        """Put about `n_ticks` ticks on an axis that holds the `curve_positions`."""
        if self.is_numeric:
            self._set_numeric_ticks(axis, n_ticks)
        elif self.is_datetime:
            locator = dates.AutoDateLocator(minticks=2, maxticks=n_ticks + 2)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False, usetex=False))
        else:
            self._set_label_ticks(axis, n_ticks)

    def _set_numeric_ticks(self, axis: Axis, n_ticks: int) -> None:
        """Put ticks at round numbers, written in full. Long labels, such as map coordinates, get fewer ticks."""
        values = self.values.astype(float)
        n_digits = max(len(f"{value:.7g}") for value in values[[0, -1]])
        is_narrow_range = np.ptp(values) < np.abs(values).max() / 100
        if is_narrow_range and n_digits > 4 and isinstance(axis, XAxis):
            axis.set_tick_params(labelrotation=90 if n_ticks < 3 else 0)
            n_ticks = max(2, n_ticks // 2)
        axis.set_major_locator(ticker.MaxNLocator(n_ticks, steps=[1, 2, 5, 10], integer=self.is_integer))
        formatter = ticker.ScalarFormatter(useOffset=False, usetex=False)
        formatter.set_powerlimits((-4, 8))
        axis.set_major_formatter(formatter)

    def _locate_round_values(self, n_ticks: int) -> dict[float, float]:
        """Return round values of an unevenly spaced coordinate, each with its fractional index.

        The result is empty unless the coordinate is long, numeric and strictly monotonic, and has two such values.
        """
        if not self.is_numeric or self.size <= _MAX_FULLY_LABELLED_SIZE:
            return {}
        values = self.values.astype(float)
        indices = np.arange(self.size)
        if values[0] > values[-1]:
            values, indices = values[::-1], indices[::-1]
        if not (np.diff(values) > 0).all():
            return {}

        min_distance = 0.8 * self.size / n_ticks
        index_by_value: dict[float, float] = {}
        for n_candidates in (n_ticks, 3 * n_ticks, 9 * n_ticks):  # the roundest values first
            locator = ticker.MaxNLocator(n_candidates, steps=[1, 5, 10])
            for value in locator.tick_values(values[0], values[-1]):
                index = float(np.interp(value, values, indices, left=np.nan, right=np.nan))
                has_room = all(abs(index - other) > min_distance for other in index_by_value.values())
                if not math.isnan(index) and has_room:
                    index_by_value[value] = index
        return dict(sorted(index_by_value.items())) if len(index_by_value) > 1 else {}

    def _set_label_ticks(self, axis: Axis, n_ticks: int) -> None:
        """Put ticks at some indices and write their labels, slanted if they would overlap."""
        stride = 1 if self.size <= _MAX_FULLY_LABELLED_SIZE else math.ceil(self.size / n_ticks)
        indices = list(range(0, self.size, stride))
        labels = [format_for_matplotlib(format_label(self.values[k]), _MAX_TICK_LABEL_CHARS) for k in indices]
        needed_chars = len(labels) * max(map(len, labels))
        available_chars = 5 * n_ticks
        if isinstance(axis, XAxis) and needed_chars > available_chars:
            axis.set_ticks(indices, labels, rotation=40, ha="right", rotation_mode="anchor")
        else:
            axis.set_ticks(indices, labels)
