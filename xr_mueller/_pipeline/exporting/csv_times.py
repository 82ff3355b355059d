"""Dates and durations as the cells of a CSV file. A column has one format, from its first row to its last."""

from collections.abc import Iterable
from datetime import tzinfo
from typing import Literal

import numpy as np
import pandas as pd

Precision = Literal["s", "ms", "us", "ns"]
_PRECISIONS: tuple[Precision, ...] = ("s", "ms", "us", "ns")
_TIMESPECS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def is_date(value: object) -> bool:
    """Whether an object is a date with a time of day: Python's, that of pandas, or that of cftime."""
    return value is not pd.NaT and hasattr(value, "microsecond") and hasattr(value, "year")


def find_precision(pieces: Iterable[np.ndarray]) -> Precision:
    """The coarsest unit that shows all dates of a column exactly. A column of other objects is not read to its end."""
    finest = 0
    for values in pieces:
        known = values[~pd.isna(values)]
        if known.dtype.kind == "M":
            nanoseconds = (known - known.astype("M8[s]")).astype("m8[ns]").astype(np.int64)
        elif all(map(is_date, known)):
            nanoseconds = np.array(
                [1000 * date.microsecond + getattr(date, "nanosecond", 0) for date in known]
            )
        else:
            break
        while (nanoseconds % 1000 ** (3 - finest)).any():
            finest += 1
    return _PRECISIONS[finest]


def to_zone(dates_in_utc: np.ndarray, zone: tzinfo) -> np.ndarray:
    """As objects, since numpy has no dates with a zone."""
    dates = pd.DatetimeIndex(dates_in_utc.ravel(), tz="UTC").tz_convert(zone)
    return dates.to_numpy(object).reshape(dates_in_utc.shape)


def format_dates(dates: np.ndarray, precision: Precision) -> np.ndarray:
    return np.char.replace(np.datetime_as_string(dates, precision), "T", " ")


def format_date_object(date: pd.Timestamp, precision: Precision) -> str:
    """With its offset from UTC, if it has a zone. It may be any object that `is_date`.

    >>> format_date_object(pd.Timestamp("2025-07-01 12:00", tz="CET"), "ms")
    '2025-07-01 12:00:00.000+02:00'
    """
    return date.isoformat(sep=" ", timespec=_TIMESPECS[precision])


def format_durations(durations: np.ndarray) -> np.ndarray:
    """In seconds, with every digit. A float would round the nanoseconds of a long duration.

    >>> format_durations(np.array([-90_000_000_000, 1, 10**17 + 1], "m8[ns]")).tolist()
    ['-90.0', '0.000000001', '100000000.000000001']
    """
    lengths = np.where(np.isnat(durations), np.timedelta64(0, "s"), abs(durations))
    seconds = lengths.astype("m8[s]")
    nanoseconds = (lengths - seconds).astype("m8[ns]").astype(np.int64)
    fractions = np.char.rstrip(np.char.zfill(nanoseconds.astype(str), 9), "0")
    signs = np.where(durations < np.timedelta64(0, "s"), "-", "").astype(object)
    return signs + seconds.astype(np.int64).astype(str) + "." + np.where(nanoseconds, fractions, "0")
