"""Laying a dimension along an axis, whatever its coordinate holds."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axis import Axis, XAxis

from xr_mueller._core.axes import runs_north
from xr_mueller._core.formatting import literal, spelled, units_of, with_units

_FEW = 6  # so many labels are each written out


class Ruler:
    """One dimension. In an image every pixel gets the same room; a curve is drawn to scale where it can be."""

    def __init__(self, ds: xr.Dataset, dim: Hashable) -> None:
        coord = ds[dim]
        self.values, self.size, self.units = coord.values, coord.size, units_of(coord.attrs)
        self.name = with_units(coord.attrs.get("long_name", dim), coord.attrs)
        self.label = literal(self.name)
        self._integers = self.values.dtype.kind in "iu"
        self.numbers = self.values.dtype.kind in "iuf" and bool(np.isfinite(self.values).all())
        self.dates = self.values.dtype.kind == "M" and not np.isnat(self.values).any()
        self.is_north = runs_north(ds, dim)

    @cached_property
    def step(self) -> float | None:
        """None unless it is even."""
        if not self.numbers or self.size <= _FEW:
            return None
        even, step = np.linspace(float(self.values[0]), float(self.values[-1]), self.size, retstep=True)
        return float(step) if np.abs(self.values - even).max() < abs(step) / 4 else None

    def ends(self) -> tuple[float, float]:
        """The outer edges of the first and of the last pixel."""
        first, step = (float(self.values[0]), self.step) if self.step else (0, 1)
        return first - step / 2, first + (self.size - 0.5) * step

    def mark_pixels(self, axis: Axis, ticks: int) -> None:
        """Tick an axis that runs between the `ends`."""
        if self.step:
            self._mark_numbers(axis, ticks)
        elif self.numbers and self.size > _FEW and (places := self._round_places(ticks)):
            axis.set_ticks(list(places.values()), [spelled(value) for value in places])
        else:
            self._mark_labels(axis, ticks)

    def curve_label(self) -> str:
        """The ticks of dates leave out what they have in common."""
        return f"{self.label} from {self.values.min().astype('datetime64[D]')}" if self.dates else self.label

    def positions(self, step: int) -> np.ndarray:
        """Where every n-th point of a curve lies."""
        return self.values[::step] if self.numbers or self.dates else np.arange(0, self.size, step)

    def mark_positions(self, axis: Axis, ticks: int) -> None:
        """Tick an axis that has `positions` on it."""
        if self.numbers:
            self._mark_numbers(axis, ticks)
        elif self.dates:
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=ticks + 2))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False, usetex=False))
        else:
            self._mark_labels(axis, ticks)

    def _mark_numbers(self, axis: Axis, ticks: int) -> None:
        digits = max(len(f"{float(value):.7g}") for value in self.values[[0, -1]])
        close = np.ptp(self.values.astype(float)) < np.abs(self.values.astype(float)).max() / 100
        if close and digits > 4 and isinstance(axis, XAxis):  # long labels, such as those of a map
            axis.set_tick_params(labelrotation=90 if ticks < 3 else 0)
            ticks = max(2, ticks // 2)
        axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=self._integers))
        formatter = ticker.ScalarFormatter(useOffset=False, usetex=False)
        formatter.set_powerlimits((-4, 8))
        axis.set_major_formatter(formatter)

    def _round_places(self, ticks: int) -> dict[float, float]:
        """Round values, and where they fall among the pixels of a coordinate that only rises, or only falls."""
        values, places = self.values.astype(float), np.arange(self.size)
        if values[0] > values[-1]:
            values, places = values[::-1], places[::-1]
        if not (np.diff(values) > 0).all():
            return {}
        found: dict[float, float] = {}
        roundest_first = [ticker.MaxNLocator(n, steps=[1, 5, 10]) for n in (ticks, 3 * ticks, 9 * ticks)]
        for value in np.concatenate([each.tick_values(values[0], values[-1]) for each in roundest_first]):
            place = float(np.interp(value, values, places, np.nan, np.nan))
            if place >= 0 and all(abs(place - other) > 0.8 * self.size / ticks for other in found.values()):
                found[value] = place
        return dict(sorted(found.items())) if len(found) > 1 else {}

    def _mark_labels(self, axis: Axis, ticks: int) -> None:
        places = range(0, self.size, 1 if self.size <= _FEW else -(-self.size // ticks))
        labels = [literal(spelled(self.values[k]), 24) for k in places]
        crowded = isinstance(axis, XAxis) and len(labels) * max(map(len, labels)) > 5 * ticks
        slant: Any = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axis.set_ticks(list(places), labels, **slant)
