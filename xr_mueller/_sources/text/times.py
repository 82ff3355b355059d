"""A column of words as dates, where only one reading is possible."""

import re
from itertools import product

import numpy as np
import pandas as pd

from xr_mueller._errors import warn

# Dates with dots have the day first wherever they are used.
_DATES = ("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


def to_times(words: np.ndarray, name: str) -> np.ndarray | None:
    """The times, in UTC if they name a zone; None if they are no dates, or are in doubt."""
    first = words[0]
    if re.match(r"\d{4}[-/]\d\d[-/]\d\d", first):
        forms = ["ISO8601"]
    else:
        forms = [date + clock for date, clock in product(_DATES, _CLOCKS)]
        forms = [form for form in forms if pd.notna(pd.to_datetime(first, format=form, errors="coerce"))]
    readings = [pd.to_datetime(words, format=form, errors="coerce", utc=True) for form in forms]
    readings = [times for times in readings if not times.hasnans]
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        warn(
            f"The dates of {name!r} stay text: in {first!r}, the day or the month could be first. "
            "Write them as 2024-01-31."
        )
        return None
    return readings[0].tz_localize(None).to_numpy() if readings else None
