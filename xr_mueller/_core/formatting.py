"""Users' labels and our numbers as short text, for figures and for the terminal."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._errors import redact

_UNITS = {"degree": "°", "degrees": "°", "deg": "°", "degrees_north": "°N", "degrees_east": "°E", "1": ""}


def escape_control_chars(text: object) -> str:
    r"""One line, with control characters spelled out.

    >>> print(escape_control_chars("a\nb\x1b"))
    a b\x1b
    """
    return "".join(
        c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in str(text).strip()
    )


def shorten(text: object, most: int | None) -> str:
    """One line that fits."""
    line = escape_control_chars(text)
    return f"{line[: most // 2]}…{line[1 - most // 2 :]}" if most and len(line) > most else line


def literal(text: object, most: int | None = 48) -> str:
    """Text that matplotlib will not take for a formula, and that fits."""
    return shorten(text, most).replace("$", r"\$")


def format_source_name(sources: Sequence[str]) -> str:
    return escape_control_chars(redact(sources[0])) + (
        f" and {len(sources) - 1} more" if len(sources) > 1 else ""
    )


def format_label(value: Any) -> str:
    """One label of a coordinate.

    >>> format_label(np.float32(550)), format_label(np.datetime64("2024-05-01T12:00:00")), format_label(b"left")
    ('550', '2024-05-01 12:00', 'left')
    """
    if isinstance(value, np.datetime64):
        return np.datetime_as_string(value, unit="auto").replace("T", " ").replace("Na ", "NaT")
    if isinstance(value, np.timedelta64):
        return str(pd.Timedelta(value)).removeprefix("0 days ")
    if isinstance(value, float | np.floating):
        # Seven digits, and more where the whole part takes them up, as in a time stamp.
        return (
            f"{value:.7g}" if not 1e5 <= abs(float(value)) < 1e13 else f"{value:.3f}".rstrip("0").rstrip(".")
        )
    if isinstance(value, tuple):
        return ", ".join(map(format_label, value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def units_of(attrs: Any) -> str:
    units = str(attrs.get("units", ""))
    return _UNITS.get(units, units)


def with_units(name: object, attrs: Any) -> str:
    return f"{name} ({units})" if (units := units_of(attrs)) else str(name)


def setting(name: Hashable, coord: xr.DataArray | xr.Variable) -> str:
    """A scalar coordinate, such as "wavelength = 550 nm"."""
    units = units_of(coord.attrs)
    gap = " " if units and not units.startswith("°") else ""
    return f"{name} = {format_label(coord.values[()])}{gap}{units}"


def percent(part: float, whole: float) -> str:
    """A share that never reads as none or all unless it is.

    >>> percent(1, 16_000_000), percent(1, 3), percent(65_535, 65_536), percent(0, 0)
    ('0.0000063 %', '33.3 %', '99.998 %', '0 %')
    """
    if part in (0, whole):
        return "100 %" if part else "0 %"
    share = 100 * part / whole
    decimals = max(1, 1 - int(np.floor(np.log10(share))), -int(np.floor(np.log10(100 - share))))
    return f"{share:.{decimals}f} %"
