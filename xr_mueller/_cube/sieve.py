"""The decoder's steps that xarray has none for, as lazy as its own."""

from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.unread import Key
from xr_mueller._cube.validity import Validity


def blank_for(fills: list[Any], stored: np.dtype, validity: Validity, packed: bool) -> Any:
    """What takes the place of an invalid number: NaN, or for integers that xarray will decode, an invalid one."""
    native = stored.newbyteorder("=")
    if stored.kind == "f" or not (packed or fills):
        return native.type(np.nan) if stored.kind == "f" else np.float64(np.nan)
    limits = np.iinfo(native)
    usable = [int(fill) for fill in fills if limits.min <= fill <= limits.max and fill == int(fill)]
    others = np.array([validity.unwritten or 0, limits.min, limits.max, 0, limits.min and -1], native)
    return next(map(native.type, [*usable, *others[validity.absent(others)]]), None)


class Sieve:
    """A variable with `blank` in place of its invalid numbers."""

    def __init__(self, variable: xr.Variable, validity: Validity, blank: Any) -> None:
        self.variable, self.validity, self.blank = variable, validity, blank
        self.shape, self.dtype = variable.shape, blank.dtype

    def __getitem__(self, key: Key) -> np.ndarray:
        return _blanked(self.variable[key].values, self.validity, self.blank)

    def over(self, chunked: Any) -> Any:
        return chunked.map_blocks(_blanked, self.validity, self.blank, dtype=self.dtype)


def _blanked(values: np.ndarray, validity: Validity, blank: Any) -> np.ndarray:
    absent = validity.absent(values)
    return (np.where(absent, blank, values) if absent.any() else values).astype(blank.dtype, copy=False)


class Calibrated:
    """A variable under a `decode.CALIBRATION`, with NaN for its `fills`, as precise as its plain values would be."""

    def __init__(self, variable: xr.Variable, coefficients: Any, fills: list[Any]) -> None:
        self.variable, self.coefficients, self.fills = variable, coefficients, fills
        self.shape, self.dtype = variable.shape, np.result_type(variable.dtype, np.float32)

    def __getitem__(self, key: Key) -> np.ndarray:
        stored = self.variable[key].values
        values: Any = np.zeros(stored.shape)
        with np.errstate(all="ignore"):
            for coefficient in reversed(self.coefficients):
                values = values * stored + np.broadcast_to(coefficient, self.shape)[key]
            return np.where(np.isin(stored, self.fills), np.nan, values).astype(self.dtype)
