"""The dates of files that are joined, in any calendar."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError
from xr_mueller._sources.lazy import loaded


def calendar_of(values: np.ndarray) -> str:
    """That of dates, which numpy holds if they are in the usual one, and cftime otherwise."""
    if values.dtype.kind == "M":
        return "standard"
    return getattr(values.flat[0], "calendar", "") if values.size and values.dtype == object else ""


def with_one_calendar(parts: list[xr.Dataset], names: list[str]) -> list[xr.Dataset]:
    """Dates far from today come as cftime's even in the usual calendar. Then those of all files must."""
    for key in parts[0].coords:
        variables = [part.variables[key] for part in parts]
        if any(variable.dtype == object and variable.size for variable in variables):
            firsts = [loaded(variable[(slice(1),) * variable.ndim]).values for variable in variables]
            calendars = [calendar_of(first).replace("proleptic_gregorian", "standard") for first in firsts]
            if other := next((k for k, each in enumerate(calendars) if each != calendars[0]), 0):
                raise MuellerError(
                    f"Cannot join {names[0]!r} and {names[other]!r}: their {key!r} is in different calendars. "
                    "Convert one with Dataset.convert_calendar."
                )
            if len({calendar_of(first) + first.dtype.kind for first in firsts}) > 1 and calendars[0]:
                parts = [_as_cftime(part, key) for part in parts]
    return parts


def _as_cftime(part: xr.Dataset, key: Hashable) -> xr.Dataset:
    import cftime

    def converted(time: Any) -> Any:
        if hasattr(time, "calendar"):
            return time.change_calendar("proleptic_gregorian")
        return cftime.DatetimeProlepticGregorian(*(*time.timetuple()[:6], time.microsecond))

    variable = loaded(part.variables[key])
    dates = variable.values.astype("M8[us]" if variable.dtype.kind == "M" else object).astype(object)
    return part.assign_coords({key: (variable.dims, np.vectorize(converted, "O")(dates), variable.attrs)})
