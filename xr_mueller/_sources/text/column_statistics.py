"""Check whether the numbers of a row are a statistic of other rows, within the rounding of the printed digits."""

import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import numpy as np

from xr_mueller._sources.text.numbers import to_number, with_either_mark

_DECIMAL = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?", re.ASCII)
_WHOLE = re.compile(r"[-+]?\d+(?:\.0)?")
_FORMAT_SAMPLE = 32  # cells that show with how many digits a column is printed
_ARITHMETIC_ERROR = 1e-6  # relative; the statistic may have been computed in float32


def _largest_error(values: np.ndarray, errors: np.ndarray) -> float:
    return errors.max()


def _deviation_error(values: np.ndarray, errors: np.ndarray) -> float:
    return math.sqrt(2) * errors.max()


def _variance_error(values: np.ndarray, errors: np.ndarray) -> float:
    error = _deviation_error(values, errors)
    return error * (2 * _deviation(values, 1) + error)


def _deviation(values: np.ndarray, ddof: int) -> float:
    return values.std(ddof=ddof) if len(values) > ddof else 0.0


def _variance(values: np.ndarray, ddof: int) -> float:
    return np.square(_deviation(values, ddof))


def _standard_error(values: np.ndarray, ddof: int) -> float:
    return _deviation(values, ddof) / math.sqrt(len(values))


class Statistic(NamedTuple):
    """A function of a column, and a bound on how far the rounding errors of the column can move its result."""

    compute: Callable[[np.ndarray], float]
    error_bound: Callable[[np.ndarray, np.ndarray], float] = _largest_error


MEAN = Statistic(np.mean)
SUM = Statistic(np.sum, lambda values, errors: errors.sum())
DEVIATIONS = [Statistic(partial(_deviation, ddof=ddof), _deviation_error) for ddof in (1, 0)]

# The words that label a statistic, as patterns, and what each can mean.
_BY_WORD = {
    "means?|averages?|avg|mittel(?:wert)?|durchschnitt|moyenne|media|promedio|среднее|平均值?": [MEAN],
    "(?:sub)?totals?|sum|summe|gesamt(?:ergebnis)?|somme|suma|итого|合[计計]": [SUM, MEAN],
    "min(?:imum|ima)?": [Statistic(np.min)],
    "max(?:imum|ima)?": [Statistic(np.max)],
    "median|50%": [Statistic(np.median)],
    "25%": [Statistic(partial(np.quantile, q=0.25))],
    "75%": [Statistic(partial(np.quantile, q=0.75))],
    r"(?:std?|standard)[ ._]*dev(?:iation)?|sd|stdv?|stabw": DEVIATIONS,
    "variance": [Statistic(partial(_variance, ddof=ddof), _variance_error) for ddof in (1, 0)],
    "sem": [Statistic(partial(_standard_error, ddof=ddof)) for ddof in (1, 0)],
    "rms": [Statistic(lambda values: np.sqrt(np.mean(values**2))), *DEVIATIONS],
    "count": [Statistic(len, lambda values, errors: 0.0)],
}
STATISTIC_WORD = re.compile(rf"(?<![^\W_])(?:{'|'.join(_BY_WORD)})(?![^\W_])", re.IGNORECASE)


def find_statistics(label: str) -> list[Statistic]:
    """Return the statistics that the words of a label can mean."""
    words = STATISTIC_WORD.findall(label)
    return [
        statistic
        for pattern, statistics in _BY_WORD.items()
        if any(re.fullmatch(pattern, word, re.IGNORECASE) for word in words)
        for statistic in statistics
    ]


def parse_cell(cell: str) -> float:
    """Return the value of a cell with either decimal mark, or NaN if it holds no number."""
    try:
        return float(cell)
    except ValueError:
        readings = (with_either_mark(cell), to_number(cell, "."), to_number(cell, ","))
        return next((value for value in readings if value is not None), math.nan)


def estimate_rounding(values: np.ndarray, cells: Sequence[str]) -> np.ndarray:
    """Return half a unit of the last digit of each value, if it is printed in the same format as `cells`.

    Many programs leave out zeros at the end, so the longest cells show the format. That is a number of
    decimals or of significant digits, and the coarser of the two counts. Small whole numbers are exact.

    >>> estimate_rounding(np.array([0.5, 0.125]), ["0.5", "0.125"]).tolist()
    [0.0005, 0.0005]
    """
    spelled = (cell.lower().replace(",", ".").replace("d", "e").replace("\u2212", "-") for cell in cells)
    numbers = [cell for cell in spelled if _DECIMAL.fullmatch(cell)]
    if all(map(_WHOLE.fullmatch, numbers)):
        return np.where(np.abs(values) >= 10, 0.5, 0.0)
    printed = [Decimal(number).as_tuple() for number in numbers]
    finest_place = min(int(number.exponent) for number in printed)
    most_digits = max(len(number.digits) for number in printed)
    with np.errstate(all="ignore"):
        first_place = np.floor(np.log10(np.abs(values)))
        return 0.5 * 10.0 ** np.maximum(finest_place, first_place - most_digits + 1)


class ParsedColumns:
    """The cells of a table. A column is parsed when it is first needed, since most checks fail early."""

    def __init__(self, rows: Sequence[Sequence[str]]) -> None:
        self.rows = rows
        self._values: dict[int, np.ndarray] = {}

    def is_statistic(self, row: Sequence[str], group: np.ndarray, statistic: Statistic) -> bool:
        """Return True if `row` has numbers, and each is that statistic of its column in the rows `group`."""
        stated = np.array([parse_cell(cell) for cell in row])
        columns = np.flatnonzero(~np.isnan(stated)).tolist()
        own_errors = estimate_rounding(stated, row)
        for column in columns:
            values, errors = self._read(column, group)
            if not len(values):
                return False
            with np.errstate(all="ignore"):
                expected = statistic.compute(values)
                # The full bound needs two ties that round apart. It would admit a whole unit of the last digit.
                tolerance = own_errors[column] + 0.99 * statistic.error_bound(values, errors)
                tolerance += _ARITHMETIC_ERROR * max(abs(expected), np.abs(values).max())
                if not abs(stated[column] - expected) <= tolerance < math.inf:
                    return False
        return len(columns) > 0

    def has_spread(self, row: Sequence[str], group: np.ndarray) -> bool:
        """Return True if the rows `group` differ by more than rounding, in a column in which `row` has a number."""
        for column, cell in enumerate(row):
            if not math.isnan(parse_cell(cell)):
                values, errors = self._read(column, group)
                if len(values) and values.max() / 2 - values.min() / 2 > 1.5 * errors.max():
                    return True
        return False

    def _read(self, column: int, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the finite values of a column in the rows `group`, and their rounding errors."""
        if column not in self._values:
            cells = (row[column] if column < len(row) else "" for row in self.rows)
            self._values[column] = np.array([parse_cell(cell) for cell in cells])
        filled = group[np.isfinite(self._values[column][group])]
        values = self._values[column][filled]
        return values, estimate_rounding(values, [self.rows[k][column] for k in filled[-_FORMAT_SAMPLE:]])
