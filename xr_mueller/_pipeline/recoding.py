"""Store values in the way in which an array of the target stores its own, if that loses nothing."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from xarray.conventions import encode_cf_variable

from xr_mueller._core.coding import CODING
from xr_mueller._pipeline.held import meant

_KEYS = (*CODING, "units", "calendar", "_Encoding")


class Coding:
    """The type of a variable as it is stored, and what decoding has taken from its attributes."""

    def __init__(self, stored: xr.Variable, decoded: xr.Variable) -> None:
        self.dtype, self.meant = (
            stored.dtype.newbyteorder("=") if stored.dtype.kind != "T" else stored.dtype,
            decoded.dtype,
        )
        self.characters = stored.shape[
            decoded.ndim :
        ]  # the length of text that lies along a dimension of its own
        self.attrs = {key: value for key in _KEYS if not _is_blank(value := decoded.encoding.get(key))}
        if decoded.dtype.kind == "m":  # without this attribute, xarray reads a duration as a plain number
            self.attrs["dtype"] = stored.attrs.get("dtype", str(decoded.dtype))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coding) and self._facts() == other._facts()

    def _facts(self) -> Any:
        attrs = {key: np.asarray(value).tolist() for key, value in self.attrs.items()}
        return self.dtype, self.meant, self.characters, attrs

    def stored(self, values: np.ndarray) -> np.ndarray | None:
        """None if they would not be read back as they are."""
        if self.characters:
            return None
        if values.dtype == self.dtype and not self.attrs:
            return values
        flat = values.ravel()
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # of a loss, which the comparison finds
                stored = self._encoded(flat)
                back = meant(xr.Dataset({"v": ("n", stored, self.attrs)})).variables["v"]
                return stored.reshape(values.shape) if is_exactly(back.values, flat) else None
        except (ValueError, TypeError, OverflowError):
            return None

    def _encoded(self, flat: np.ndarray) -> np.ndarray:
        if self.dtype.kind in "OSTU":
            return flat.astype(self.dtype)
        variable = xr.Variable("n", flat, encoding=self.attrs | {"dtype": self.dtype})
        return np.asarray(encode_cf_variable(variable).values).astype(self.dtype)


def is_exactly(copy: np.ndarray, values: np.ndarray) -> bool:
    """Whether a copy in another dtype has lost nothing. numpy would take 30 for 30 s, and round large integers."""
    if (copy.dtype.kind in "mM" or values.dtype.kind in "mM") and copy.dtype.kind != values.dtype.kind:
        return False
    versions = [copy, copy.astype(values.dtype)] if values.dtype.kind in "iufmM" else [copy]
    return all(xr.Variable("n", each.ravel()).equals(xr.Variable("n", values.ravel())) for each in versions)


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float | complex | np.inexact) and bool(np.isnan(value)))
