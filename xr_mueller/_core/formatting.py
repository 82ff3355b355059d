"""Format users' labels and our numbers as short text, for figures and for the terminal."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._errors import redact

# How the values of a `units` attribute are shown. All others are shown as they are.
_UNIT_SYMBOLS = {
    "degree": "°",
    "degrees": "°",
    "deg": "°",
    "degrees_north": "°N",
    "degrees_east": "°E",
    "1": "",
}


def escape_control_chars(text: object) -> str:
    r"""Return the text on one line: white space becomes spaces, and other control characters are escaped.

    >>> print(escape_control_chars("a\nb\x1b"))
    a b\x1b
    """
    return "".join(char if char.isprintable() else _escape_char(char) for char in str(text).strip())


def _escape_char(char: str) -> str:
    return " " if char.isspace() else ascii(char)[1:-1]


def shorten(text: object, max_chars: int | None) -> str:
    """Return the text on one line. If it is longer than `max_chars` characters, replace its middle by an ellipsis."""
    line = escape_control_chars(text)
    if not max_chars or len(line) <= max_chars:
        return line
    half = max_chars // 2
    return f"{line[:half]}…{line[1 - half :]}"


def format_for_matplotlib(text: object, max_chars: int | None = 48) -> str:
    """Shorten text to `max_chars` characters, and escape it so that matplotlib does not take it for a formula."""
    return shorten(text, max_chars).replace("$", r"\$")


def format_source_name(sources: Sequence[str]) -> str:
    """Return the first source without its secrets, and how many more there are: "a.nc and 2 more"."""
    first = escape_control_chars(redact(sources[0]))
    return f"{first} and {len(sources) - 1} more" if len(sources) > 1 else first


def format_label(value: object) -> str:
    """Format one label of a coordinate.

    >>> format_label(np.float32(550)), format_label(np.datetime64("2024-05-01T12:00:00")), format_label(b"left")
    ('550', '2024-05-01 12:00', 'left')
    """
    if isinstance(value, np.datetime64):
        return "NaT" if np.isnat(value) else np.datetime_as_string(value, unit="auto").replace("T", " ")
    if isinstance(value, np.timedelta64):
        return str(pd.Timedelta(value)).removeprefix("0 days ")
    if isinstance(value, float | np.floating):
        # Seven digits, or more where the integer part would use them up, as in a time stamp.
        if 1e5 <= abs(float(value)) < 1e13:
            return f"{value:.3f}".rstrip("0").rstrip(".")
        return f"{value:.7g}"
    if isinstance(value, tuple):
        return ", ".join(map(format_label, value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def format_units(attrs: Mapping[Any, object]) -> str:
    """Return the `units` attribute as a symbol, such as "°". It is empty for a dimensionless quantity."""
    units = str(attrs.get("units", ""))
    return _UNIT_SYMBOLS.get(units, units)


def format_name_with_units(name: object, attrs: Mapping[Any, object]) -> str:
    """Return a name followed by the units in `attrs`, if there are any: "wavelength (nm)"."""
    units = format_units(attrs)
    return f"{name} ({units})" if units else str(name)


def format_scalar_coord(name: Hashable, coord: xr.DataArray | xr.Variable) -> str:
    """Format a scalar coordinate, such as "wavelength = 550 nm"."""
    units = format_units(coord.attrs)
    space = " " if units and not units.startswith("°") else ""
    return f"{name} = {format_label(coord.values[()])}{space}{units}"


def format_percent(part: float, whole: float) -> str:
    """Format a share in percent, with enough digits that it reads as 0 % or 100 % only if it is exactly that.

    >>> format_percent(1, 16_000_000), format_percent(1, 3), format_percent(65_535, 65_536), format_percent(0, 0)
    ('0.0000063 %', '33.3 %', '99.998 %', '0 %')
    """
    if part == 0:
        return "0 %"
    if part == whole:
        return "100 %"
    share = 100 * part / whole
    decimals_near_0 = 1 - int(np.floor(np.log10(share)))  # two digits of the share
    decimals_near_100 = -int(np.floor(np.log10(100 - share)))  # one digit of the rest
    return f"{share:.{max(1, decimals_near_0, decimals_near_100)}f} %"
