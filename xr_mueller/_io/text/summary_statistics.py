"""Check whether the numbers of a row are a statistic of other rows, within the rounding of the printed digits.

`summary_rows` chooses the rows to check. This module knows the words for each statistic, and the arithmetic.
"""

import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import numpy as np

from xr_mueller._io.text.tokenize import parse_number, parse_number_either_mark

_DECIMAL_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?", re.ASCII)  # "0.125", "-1.5e-03"
_WHOLE_NUMBER = re.compile(r"[-+]?\d+(?:\.0)?")  # "400", "400.0"
_FORMAT_SAMPLE_CELLS = 32  # of a column; they show with how many digits the column is printed
_ARITHMETIC_RTOL = 1e-6  # the statistic may have been computed in float32


def _standard_deviation(values: np.ndarray, ddof: int) -> float:
    return values.std(ddof=ddof) if len(values) > ddof else 0.0


def _variance(values: np.ndarray, ddof: int) -> float:
    return np.square(_standard_deviation(values, ddof))


def _standard_error(values: np.ndarray, ddof: int) -> float:
    return _standard_deviation(values, ddof) / math.sqrt(len(values))


def _root_mean_square(values: np.ndarray) -> float:
    return np.sqrt(np.mean(values**2))


def _largest_error(values: np.ndarray, errors: np.ndarray) -> float:
    return errors.max()


def _sum_error(values: np.ndarray, errors: np.ndarray) -> float:
    return errors.sum()


def _deviation_error(values: np.ndarray, errors: np.ndarray) -> float:
    return math.sqrt(2) * errors.max()


def _variance_error(values: np.ndarray, errors: np.ndarray) -> float:
    error = _deviation_error(values, errors)
    return error * (2 * _standard_deviation(values, ddof=1) + error)


def _count_error(values: np.ndarray, errors: np.ndarray) -> float:
    return 0.0


class Statistic(NamedTuple):
    """A function that summarizes a column."""

    compute: Callable[[np.ndarray], float]  # from the values of the column
    # From the values and their rounding errors: how far those errors can move the result.
    error_bound: Callable[[np.ndarray, np.ndarray], float] = _largest_error


_DDOFS = (1, 0)  # a label does not say whether the spread is that of a sample or of a population
_MEAN = Statistic(np.mean)
_SUM = Statistic(np.sum, _sum_error)
_DEVIATIONS = [Statistic(partial(_standard_deviation, ddof=ddof), _deviation_error) for ddof in _DDOFS]

# The words that label a statistic, as regular expressions, and what each can mean.
_STATISTICS_BY_WORD = {
    "means?|averages?|avg|mittel(?:wert)?|durchschnitt|moyenne|media|promedio|среднее|平均值?": [_MEAN],
    "(?:sub)?totals?|sum|summe|gesamt(?:ergebnis)?|somme|suma|итого|合[计計]": [_SUM, _MEAN],
    "min(?:imum|ima)?": [Statistic(np.min)],
    "max(?:imum|ima)?": [Statistic(np.max)],
    "median|50%": [Statistic(np.median)],
    "25%": [Statistic(partial(np.quantile, q=0.25))],
    "75%": [Statistic(partial(np.quantile, q=0.75))],
    r"(?:std?|standard)[ ._]*dev(?:iation)?|sd|stdv?|stabw": _DEVIATIONS,
    "variance": [Statistic(partial(_variance, ddof=ddof), _variance_error) for ddof in _DDOFS],
    "sem": [Statistic(partial(_standard_error, ddof=ddof)) for ddof in _DDOFS],
    "rms": [Statistic(_root_mean_square), *_DEVIATIONS],
    "count": [Statistic(len, _count_error)],
}
# One of those words, with no letter or digit next to it: found in "film Average" and "mean_1", not in "summer".
STATISTIC_WORD = re.compile(rf"(?<![^\W_])(?:{'|'.join(_STATISTICS_BY_WORD)})(?![^\W_])", re.IGNORECASE)


class ParsedColumns:
    """The cells of a table as numbers. A column is parsed when it is first needed, since most checks fail early.

    In the methods, `row` has the cells of a possible summary row, and `group` has the indices of the rows that it
    may summarize.
    """

    def __init__(self, rows: Sequence[Sequence[str]]) -> None:
        self.rows = rows
        self._values_by_column: dict[int, np.ndarray] = {}

    def is_statistic(self, row: Sequence[str], group: np.ndarray, statistic: Statistic) -> bool:
        """Return True if `row` has numbers, and each number is the `statistic` of its column in `group`."""
        stated = np.array([parse_number_or_nan(cell) for cell in row])
        columns = np.flatnonzero(~np.isnan(stated)).tolist()
        stated_errors = _estimate_rounding_errors(stated, row)
        for column in columns:
            values, errors = self._read_column(column, group)
            if not len(values):
                return False
            with np.errstate(all="ignore"):
                expected = statistic.compute(values)
                # Only two ties that round in opposite directions reach the full bound. The factor excludes that
                # case, which would accept a difference of one whole unit in the last digit.
                tolerance = stated_errors[column] + 0.99 * statistic.error_bound(values, errors)
                tolerance += _ARITHMETIC_RTOL * max(abs(expected), np.abs(values).max())
                if not abs(stated[column] - expected) <= tolerance < math.inf:
                    return False
        return len(columns) > 0

    def has_spread(self, row: Sequence[str], group: np.ndarray) -> bool:
        """Return True if the rows in `group` differ by more than rounding, in a column where `row` has a number."""
        for column, cell in enumerate(row):
            if math.isnan(parse_number_or_nan(cell)):
                continue
            values, errors = self._read_column(column, group)
            # Halving before the subtraction avoids an overflow.
            if len(values) and values.max() / 2 - values.min() / 2 > 1.5 * errors.max():
                return True
        return False

    def _read_column(self, column: int, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the finite values of a column in `group`, and their rounding errors."""
        if column not in self._values_by_column:
            cells = (row[column] if column < len(row) else "" for row in self.rows)
            self._values_by_column[column] = np.array([parse_number_or_nan(cell) for cell in cells])
        all_values = self._values_by_column[column]
        finite_rows = group[np.isfinite(all_values[group])]
        values = all_values[finite_rows]
        format_sample = [self.rows[index][column] for index in finite_rows[-_FORMAT_SAMPLE_CELLS:]]
        return values, _estimate_rounding_errors(values, format_sample)


def find_statistics(label: str) -> list[Statistic]:
    """Return the statistics that a row with this label could hold. Without a known word, these are the usual ones."""
    words = STATISTIC_WORD.findall(label)
    found = []
    for pattern, statistics in _STATISTICS_BY_WORD.items():
        if any(re.fullmatch(pattern, word, re.IGNORECASE) for word in words):
            found.extend(statistics)
    return found or [_MEAN, _SUM, *_DEVIATIONS]


def parse_number_or_nan(cell: str) -> float:
    """Return the value of a cell with either decimal mark, or NaN if the cell is not a number."""
    try:
        return float(cell)
    except ValueError:
        readings = (parse_number_either_mark(cell), parse_number(cell, "."), parse_number(cell, ","))
        return next((value for value in readings if value is not None), math.nan)


def _estimate_rounding_errors(values: np.ndarray, cells: Sequence[str]) -> np.ndarray:
    """Return half a unit in the last digit of each value, if the values are printed in the format of `cells`.

    Many programs leave out zeros at the end, so the longest cells show the format. The format fixes either the
    number of decimals or the number of significant digits, and the coarser of the two counts. Whole numbers
    below 10 are taken as exact.

    >>> _estimate_rounding_errors(np.array([0.5, 0.125]), ["0.5", "0.125"]).tolist()
    [0.0005, 0.0005]
    """
    normalized = (cell.lower().replace(",", ".").replace("d", "e").replace("\u2212", "-") for cell in cells)
    numbers = [cell for cell in normalized if _DECIMAL_NUMBER.fullmatch(cell)]
    if all(map(_WHOLE_NUMBER.fullmatch, numbers)):
        return np.where(np.abs(values) >= 10, 0.5, 0.0)
    printed = [Decimal(number).as_tuple() for number in numbers]
    last_digit_exponent = min(int(number.exponent) for number in printed)
    significant_digits = max(len(number.digits) for number in printed)
    with np.errstate(all="ignore"):
        first_digit_exponent = np.floor(np.log10(np.abs(values)))
        return 0.5 * 10.0 ** np.maximum(last_digit_exponent, first_digit_exponent - significant_digits + 1)
