"""Stored numbers that are no measurement, though no fill value says so: out of range, or never written."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

RANGES = ("valid_range", "valid_min", "valid_max")
_FEWEST_STEPS = 100  # a packing has more; a plain range in whole numbers, such as -2 to 2, rarely does


def in_stored_type(value: Any, dtype: np.dtype) -> np.ndarray:
    """The numbers of an attribute, also if it is text. For floats, rounded as the stored ones were.

    >>> in_stored_type("-9999.9", np.dtype("f4")) == np.float32(-9999.9), in_stored_type("none", np.dtype("f4")).size
    (array([ True]), 0)
    """
    numbers = _numbers(value)
    with np.errstate(over="ignore"):
        return numbers.astype(dtype.newbyteorder("=")) if dtype.kind == "f" else numbers


def _numbers(value: Any) -> np.ndarray:
    numbers = np.ravel(value)
    if numbers.dtype.kind in "iuf":
        return numbers
    try:
        return np.array(" ".join(numbers.astype(str)).strip("[]{}() ").replace(",", " ").split(), float)
    except ValueError:
        return np.empty(0)


@dataclass(frozen=True)
class Validity:
    """Valid are the numbers from `low` to `high`, but for `unwritten`. They are compared as `dtype`."""

    dtype: np.dtype
    low: Any
    high: Any
    unwritten: Any

    @classmethod
    def of(
        cls, attrs: Mapping[Any, Any], dtype: np.dtype, packing: tuple[Any, Any] | None, unwritten: Any
    ) -> "Validity | None":
        """None if all are valid. `packing` is the scale and the offset, if the numbers have them."""
        given = [*_numbers(attrs.get("valid_range", []))]
        if len(given) != 2:
            given = [next(iter(_numbers(attrs.get(key, []))), None) for key in RANGES[1:]]
        stated = [bound for bound in given if bound is not None]
        whole = all(bound.dtype.kind in "iu" for bound in stated)
        if dtype.kind == "f" and whole and any(b.itemsize < 4 or abs(int(b)) > _FEWEST_STEPS for b in stated):
            given = stated = []  # left over from the integers in which the values were once packed
        if not stated and unwritten is None:
            return None
        low, high = -math.inf, math.inf
        if stated:
            low, high = (
                end if x is None else _bound(x, dtype) for x, end in zip(given, (low, high), strict=True)
            )
        if low > high:
            low, high = -math.inf, math.inf
        if packing and packing[0] and not whole:
            # Some writers state the range of the unpacked values. Only what lies outside both is missing.
            ends = sorted((float(end) - packing[1]) / packing[0] for end in (low, high))
            slack = 0.5 * (dtype.kind != "f")
            low, high = min(low, ends[0] - slack), max(high, ends[1] + slack)
        return cls(dtype, low, high, unwritten)

    def absent(self, values: np.ndarray) -> np.ndarray:
        found = np.zeros(values.shape, bool) if self.unwritten is None else values == self.unwritten
        if (self.low, self.high) != (-math.inf, math.inf):
            values = values.astype(self.dtype, copy=False)
            found = found | (values < self.low) | (values > self.high)
        return found


def _bound(number: Any, dtype: np.dtype) -> Any:
    if dtype.kind == "u" and number.dtype.kind == "i" and number.itemsize == dtype.itemsize:
        return number.astype(dtype).item()  # signed like the values, for want of an unsigned type
    return in_stored_type(number, dtype)[0].item()
