"""The attributes of files that are joined. What holds for one is not claimed for all."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr


def shared(attrs: list[dict[Any, Any]]) -> dict[Any, Any]:
    """The attributes that all have, with the same value."""

    def same(a: Any, b: Any) -> bool:
        return _plain(a) == _plain(b) or repr(_plain(a)) == repr(_plain(b))  # NaN is its own equal here

    first, *others = attrs
    return {k: v for k, v in first.items() if all(k in other and same(v, other[k]) for other in others)}


def of_each_file(parts: list[xr.Dataset], ds: xr.Dataset, dim: Hashable) -> dict[str, Any]:
    """A number or a short text that each file has its own of, as a coordinate."""
    coords: dict[str, Any] = {}
    sizes = [part.sizes.get(dim, 1) for part in parts]
    for key in (key for key in parts[0].attrs if key not in (*ds.attrs, "history")):
        values = [_plain(part.attrs.get(key)) for part in parts]
        numbers = all(isinstance(value, int | float) and abs(value) < 2**63 for value in values)
        words = max(sizes) == 1 and all(isinstance(value, str) and len(value) <= 200 for value in values)
        name = re.sub(r"\W+", "_", str(key)).strip("_")
        if (numbers or words) and name and name not in {*ds.variables, *ds.dims, *coords}:
            coords[name] = (dim, np.repeat(values, sizes))
    return coords


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
