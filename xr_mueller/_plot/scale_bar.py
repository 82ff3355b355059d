"""The scale bar of an image whose coordinates are lengths."""

import math

from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from xr_mueller._core.axes import look_up_unit

# The units that a coordinate may have, and those of the label. Both are in meters.
_UNIT_LENGTHS = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1, "km": 1e3}
_UNIT_LENGTHS |= dict.fromkeys(("meter", "meters", "metre", "metres"), 1)  # as map projections spell it
_LABEL_UNITS = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "m": 1, "km": 1e3}
_MAX_BAR_FRACTION = 0.3  # of the width of the image


def get_unit_length(units: str) -> float | None:
    """Return the length of a unit in meters, or None if it is no length."""
    return _UNIT_LENGTHS.get(look_up_unit(units) or units.casefold())


def choose_bar_length(image_width_m: float) -> tuple[float, str]:
    """Return a round length in meters, and its label.

    >>> choose_bar_length(0.0021)[1], choose_bar_length(4000)[1]
    ('500 µm', '1 km')
    """
    longest = _MAX_BAR_FRACTION * image_width_m
    decade = 10.0 ** math.floor(math.log10(longest))
    length = max(digit * decade for digit in (0.5, 1, 2, 5) if digit * decade <= longest)
    fitting_units = [unit for unit, unit_length in _LABEL_UNITS.items() if unit_length < 1.01 * length]
    unit = fitting_units[-1] if fitting_units else "nm"
    return length, f"{length / _LABEL_UNITS[unit]:g} {unit}"


def draw_scale_bar(ax: Axes, image_width: float, unit_length: float) -> None:
    """Draw a bar in the lower left corner. The x axis spans `image_width` units, each of `unit_length` meters."""
    length, label = choose_bar_length(image_width * unit_length)
    bar = AnchoredSizeBar(
        ax.transData,
        length / unit_length,
        label,
        "lower left",
        pad=0.25,
        borderpad=0.3,
        sep=2,
        label_top=True,
        fontproperties=FontProperties(size="small"),
    )
    bar.size_bar.get_children()[0].set(linewidth=1.8, joinstyle="bevel")
    bar.patch.set(alpha=0.85, linewidth=0)
    bar.set(zorder=6, in_layout=False)
    ax.add_artist(bar)
