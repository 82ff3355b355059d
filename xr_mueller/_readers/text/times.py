"""A column of words as dates, where only one reading is possible."""

import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format


def to_times(words: np.ndarray, name: str) -> np.ndarray | None:
    """The times, in UTC if they name a zone; None if they are no dates, or are in doubt."""
    first = words[0][:100]
    if re.match(r"\d{4}[-/]\d\d[-/]\d\d", first):
        forms = {"ISO8601"}
    else:
        # Dates with dots have the day first wherever they are used.
        orders = [True] if re.match(r"\d\d?\.\d\d?\.", first) else [True, False]
        with warnings.catch_warnings(action="ignore"):  # that the other order was taken
            guesses = {guess_datetime_format(first, dayfirst=order) for order in orders}
        forms = {form for form in guesses if form and "%d" in form and "%Y" in form}
    readings = [pd.to_datetime(words, format=form, errors="coerce", utc=True) for form in forms]
    readings = [times for times in readings if not times.hasnans]
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        warnings.warn(
            f"The dates of {name!r} stay text: in {first!r}, the day or the month could be first. "
            "Write them as 2024-01-31.",
            stacklevel=2,
        )
        return None
    return readings[0].tz_localize(None).to_numpy() if readings else None
