"""The attributes of files that are joined. What holds for one is not claimed for all."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.coding import OPTIONS_ATTR
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._io.assemble import FILLED

_NO_LABELS = ("history", OPTIONS_ATTR, MISSING_ELEMENTS_ATTR, FILLED)


def same(a: Any, b: Any) -> bool:
    return _plain(a) == _plain(b) or repr(_plain(a)) == repr(_plain(b))  # NaN is its own equal here


def shared(attrs: list[dict[Any, Any]]) -> dict[Any, Any]:
    """The attributes that all have, with the same value."""
    first, *others = attrs
    return {k: v for k, v in first.items() if all(k in other and same(v, other[k]) for other in others)}


def of_any(attrs: list[dict[Any, Any]]) -> dict[str, str]:
    """The attributes that speak of any of the files: which elements were not measured."""
    words = {
        key: [word for each in attrs for word in str(each.get(key, "")).split()]
        for key in (MISSING_ELEMENTS_ATTR, FILLED)
    }
    return {key: " ".join(dict.fromkeys(elements)) for key, elements in words.items() if elements}


def coordinate_name(key: Hashable) -> str:
    return re.sub(r"\W+", "_", str(key)).strip("_")


def may_label(key: Hashable, values: list[Any], *, single: bool) -> bool:
    """Whether these values of an attribute make a coordinate. Text does where each file is a `single` frame."""
    values = list(map(_plain, values))
    numbers = all(isinstance(value, int | float) and abs(value) < 2**63 for value in values)
    words = single and all(isinstance(value, str) and len(value) <= 200 for value in values)
    return (numbers or words) and key not in _NO_LABELS and bool(coordinate_name(key))


def of_each_file(parts: list[xr.Dataset], ds: xr.Dataset, dim: Hashable) -> dict[str, Any]:
    """A number or a short text that each file has its own of, as a coordinate."""
    coords: dict[str, Any] = {}
    sizes = [part.sizes.get(dim, 1) for part in parts]
    for key in (key for key in parts[0].attrs if key not in ds.attrs):
        values, name = [_plain(part.attrs.get(key)) for part in parts], coordinate_name(key)
        if may_label(key, values, single=max(sizes) == 1) and name not in {*ds.variables, *ds.dims, *coords}:
            coords[name] = (dim, np.repeat(values, sizes))
    return coords


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
