"""Mask stored numbers that are missing although no fill value says so: those out of range, or never written.

xarray's decoder ignores the CF attributes `valid_range`, `valid_min` and `valid_max`. It also does not know the
default fill value that a format returns for values that were never written.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import SliceKey, as_lazy_array

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# An integer bound beyond this is taken for a bound of packed values. A range of unpacked values in whole
# numbers, such as -2 to 2, is rarely that wide.
_MAX_UNPACKED_BOUND = 100


class Packing(NamedTuple):
    """The CF packing of a variable: its values are `stored * scale + offset`."""

    scale: float
    offset: float


@dataclass(frozen=True)
class ValidRange:
    """The stored numbers that are valid: those from `low` to `high`, except for `default_fill`."""

    # The type in which numbers are compared with the bounds. `_Unsigned` makes it differ from the stored type.
    dtype: np.dtype
    # The bounds, which are valid themselves. They are infinite where the file states none.
    low: float
    high: float
    # The number that the format returns for values that were never written.
    default_fill: np.generic | float | None

    @classmethod
    def from_attrs(
        cls,
        attrs: Mapping[Hashable, Any],
        dtype: np.dtype,
        packing: Packing | None,
        default_fill: np.generic | float | None,
    ) -> ValidRange | None:
        """Return the range that a variable's attributes state, or None if every number is valid."""
        lower, upper = _read_bounds(attrs)
        stated = [bound for bound in (lower, upper) if bound is not None]
        are_integers = all(bound.dtype.kind in "iu" for bound in stated)
        if dtype.kind == "f" and are_integers and any(map(_is_packed_bound, stated)):
            # The range is left over from the integers in which these floats were once packed.
            lower = upper = None
        if lower is None and upper is None and default_fill is None:
            return None

        low = -math.inf if lower is None else _convert_bound(lower, dtype)
        high = math.inf if upper is None else _convert_bound(upper, dtype)
        if low > high:
            low, high = -math.inf, math.inf
        if packing is not None and packing.scale and not are_integers:
            # Some writers state the range of the unpacked values. So a number is missing only if it lies outside
            # the range under both interpretations.
            packed = sorted((float(bound) - packing.offset) / packing.scale for bound in (low, high))
            rounding = 0.0 if dtype.kind == "f" else 0.5
            low = min(low, packed[0] - rounding)
            high = max(high, packed[1] + rounding)
        return cls(dtype, low, high, default_fill)

    def is_invalid(self, values: np.ndarray) -> np.ndarray:
        """Return a mask that is True for each stored number that is out of range, or was never written."""
        invalid = np.zeros(values.shape, bool) if self.default_fill is None else values == self.default_fill
        if (self.low, self.high) != (-math.inf, math.inf):
            values = values.astype(self.dtype, copy=False)
            invalid = invalid | (values < self.low) | (values > self.high)
        return invalid

    def choose_replacement(
        self, stored: np.dtype, fills: Sequence[np.number], *, is_packed: bool
    ) -> np.generic | None:
        """Return the value to put in place of each invalid number, or None if the type has no invalid number.

        That is NaN, except for integers that xarray will decode, because they are packed or have `fills`.
        Those must stay integers. They get one of their fill values, or else an invalid integer.
        """
        native = stored.newbyteorder("=")
        if stored.kind == "f":
            return native.type(np.nan)
        if not (is_packed or fills):
            return np.float64(np.nan)

        limits = np.iinfo(native)
        for fill in fills:
            if limits.min <= fill <= limits.max and fill == int(fill):
                return native.type(int(fill))
        minus_one_if_signed = -1 if stored.kind == "i" else 0
        candidates = np.array(
            [self.default_fill or 0, limits.min, limits.max, 0, minus_one_if_signed], native
        )
        invalid = candidates[self.is_invalid(candidates)]
        return invalid[0] if invalid.size else None


def replace_invalid(variable: xr.Variable, valid_range: ValidRange, replacement: np.generic) -> Any:
    """Return the data of a variable with `replacement` for each invalid number. Nothing is read yet."""
    if variable.chunks is None:
        return as_lazy_array(_ValidRangeMask(variable, valid_range, replacement))
    return variable.data.map_blocks(_replace_in_block, valid_range, replacement, dtype=replacement.dtype)


def parse_in_stored_type(value: ArrayLike, dtype: np.dtype) -> np.ndarray:
    """Return the numbers of an attribute, also if it is text. For a float `dtype`, round them to that type.

    >>> parse_in_stored_type("-9999.9", np.dtype("f4")) == np.float32(-9999.9)
    array([ True])
    >>> parse_in_stored_type("none", np.dtype("f4")).size
    0
    """
    numbers = _parse_numbers(value)
    if dtype.kind != "f":
        return numbers
    with np.errstate(over="ignore"):
        return numbers.astype(dtype.newbyteorder("="))


def _parse_numbers(value: ArrayLike) -> np.ndarray:
    """Return an attribute as a vector of numbers. It is empty if the attribute is text that lists no numbers."""
    numbers = np.ravel(value)
    if numbers.dtype.kind in "iuf":
        return numbers
    try:
        text = " ".join(numbers.astype(str))
        return np.array(text.strip("[]{}() ").replace(",", " ").split(), float)
    except ValueError:
        return np.empty(0)


def _read_bounds(attrs: Mapping[Hashable, Any]) -> tuple[np.number | None, np.number | None]:
    """Return the lower and the upper bound that the attributes state. `valid_range` takes precedence."""
    both = _parse_numbers(attrs.get("valid_range", []))
    if len(both) == 2:
        return both[0], both[1]
    lower = _parse_numbers(attrs.get("valid_min", []))
    upper = _parse_numbers(attrs.get("valid_max", []))
    return next(iter(lower), None), next(iter(upper), None)


def _is_packed_bound(bound: np.number) -> bool:
    return bound.itemsize < 4 or abs(int(bound)) > _MAX_UNPACKED_BOUND


def _convert_bound(bound: np.number, dtype: np.dtype) -> float:
    """Return a bound as the Python number with which values of `dtype` are compared."""
    if dtype.kind == "u" and bound.dtype.kind == "i" and bound.itemsize == dtype.itemsize:
        # A format without unsigned types stores the bound as a signed number, as it does the values.
        return bound.astype(dtype).item()
    return parse_in_stored_type(bound, dtype)[0].item()


class _ValidRangeMask:
    """A lazy array that reads a variable, and puts `replacement` in place of its invalid numbers."""

    def __init__(self, variable: xr.Variable, valid_range: ValidRange, replacement: np.generic) -> None:
        self.variable = variable
        self.valid_range = valid_range
        self.replacement = replacement
        self.shape = variable.shape
        self.dtype = replacement.dtype

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        return _replace_in_block(self.variable[key].values, self.valid_range, self.replacement)


def _replace_in_block(values: np.ndarray, valid_range: ValidRange, replacement: np.generic) -> np.ndarray:
    invalid = valid_range.is_invalid(values)
    if invalid.any():
        values = np.where(invalid, replacement, values)
    return values.astype(replacement.dtype, copy=False)
