"""How the values of a quantity become colors or heights: the stretch, the limits and the colormap."""

import math
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib import ticker

from xr_mueller._core.formatting import format_name_with_units
from xr_mueller._plot.scales import Limits, Scale

DEFAULT_COLORMAP = "default"
COLORMAPS = [DEFAULT_COLORMAP, "gray", "viridis", "magma", "cividis", "turbo", "RdBu_r", "twilight", "hsv"]
LINEAR, LOG, DECIBEL = STRETCHES = ["linear", "log", "dB"]


class Display(NamedTuple):
    """The state of the controls that change only how a result looks."""

    stretch: str = LINEAR
    colormap: str = DEFAULT_COLORMAP
    # The limits that the user has set: in dB with that stretch, and else in the units of the quantity.
    low: float | None = None
    high: float | None = None
    hold: bool = False  # whether the automatic limits stay as they are while the quantity does
    mark_opacity: float = 1  # 0 hides the marks

    def to_axis(self, values: np.ndarray) -> np.ndarray:
        """Return values on the axis of the stretch. On a logarithmic one, those that are not positive are NaN."""
        if self.stretch == LINEAR:
            return values
        logarithms = np.log10(np.where(values > 0, values, np.nan))
        return 10 * logarithms if self.stretch == DECIBEL else logarithms

    def from_axis(self, position: float) -> float:
        """Return the number that the user reads at a position of the axis."""
        return 10**position if self.stretch == LOG else position

    def apply_limits(self, automatic: Limits) -> Limits:
        """Return the ends of the axis. An automatic end that the user's other end has passed moves beyond that."""
        low, high = (
            math.log10(limit) if limit is not None and self.stretch == LOG else limit
            for limit in (self.low, self.high)
        )
        span = automatic[1] - automatic[0]
        if low is None:
            low = automatic[0] if high is None or automatic[0] < high else high - span
        if high is None:
            high = automatic[1] if low < automatic[1] else low + span
        return low, high

    def get_axis_scale(self, scale: Scale) -> Scale:
        """Return the scale that chooses the automatic limits on the axis."""
        return scale if self.stretch == LINEAR else Scale(scale.title, "")

    def format_units(self, scale: Scale) -> str:
        """Return the text that follows a value."""
        units = "dB" if self.stretch == DECIBEL else scale.units
        return units if units in ("", "°") else f" {units}"

    def format_title(self, name: str, scale: Scale) -> str:
        units = f"dB {scale.units}".strip() if self.stretch == DECIBEL else scale.units
        return format_name_with_units(name, {"units": units})

    def list_colors(self, scale: Scale) -> list[str]:
        colormap = scale.colormap if self.colormap == DEFAULT_COLORMAP else mpl.colormaps[self.colormap]
        if self.colormap == DEFAULT_COLORMAP and self.stretch != LINEAR and not scale.is_intensity:
            colormap = self.get_axis_scale(scale).colormap
        return [mpl.colors.to_hex(color) for color in colormap(np.linspace(0, 1, 255))]

    def choose_ticks(self, scale: Scale, limits: Limits, n_ticks: int) -> list[float]:
        """Return about this many positions on the axis, at which the user reads round numbers."""
        low, high = limits
        if scale.cyclic_ticks is not None and limits == scale.color_range.limits:
            return [float(tick) for tick in scale.cyclic_ticks]
        locator: ticker.Locator = ticker.MaxNLocator(n_ticks, steps=[1, 2, 5, 10])
        if self.stretch != LOG:
            return [float(tick) for tick in locator.tick_values(low, high)]
        if high - low > 0.8:
            locator = ticker.LogLocator(
                subs=(1,) if 3 * (high - low) > n_ticks + 1 else (1, 2, 5), numticks=n_ticks + 3
            )
        return [math.log10(tick) for tick in locator.tick_values(10**low, 10**high) if tick > 0]
