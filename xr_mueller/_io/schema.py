"""The rules by which parts of a series are merged along a dimension.

Joining files and appending to a store both follow these rules, so that they give the same result:

- The parts must have the same variables, in the same units (`compare_schemas`).
- A variable whose values differ between the parts gains the dimension (`are_variables_equal`).
- An attribute is kept if all parts agree on it (`merge_attrs`).
- A root attribute that differs becomes a coordinate, if it is a number or a short text (`promote_attrs`).
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from xr_mueller._core.coding import OPTIONS_ATTR
from xr_mueller._core.grid import are_same_labels
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._io.assemble import FILLED_ELEMENTS_ATTR
from xr_mueller._io.element_order import ASSUMED_ORDER_ATTR
from xr_mueller._io.geo import are_same_crs
from xr_mueller._io.lazy import load_variable

Attrs = Mapping[Hashable, Any]

MAX_LOADED_BYTES = 2**20  # a larger variable is compared chunk by chunk
_MAX_LABEL_LENGTH = 200  # characters of a text attribute that may become a label
# These list elements by name, or an assumption about them. The merged attribute lists all that any part lists.
_ELEMENT_LIST_ATTRS = (MISSING_ELEMENTS_ATTR, FILLED_ELEMENTS_ATTR, ASSUMED_ORDER_ATTR)
_NEVER_PROMOTED = ("history", "coordinates", OPTIONS_ATTR, *_ELEMENT_LIST_ATTRS)


@dataclass(frozen=True)
class Schema:
    """One part of a series: a file, an existing target, or the frames that are appended to it."""

    variables: Mapping[Hashable, xr.Variable]  # decoded
    attrs: Attrs  # of the root
    length: int = 1  # along the dimension of the merge

    @classmethod
    def from_dataset(cls, ds: xr.Dataset, dim: Hashable | None = None) -> Self:
        return cls(ds.variables, ds.attrs, ds.sizes.get(dim, 1))


@dataclass(frozen=True)
class SchemaDifference:
    """What keeps two parts from being merged. The caller words the error, since the remedy is its own."""

    only_in_first: list[Hashable]
    only_in_second: list[Hashable]
    other_dims: list[Hashable]  # variables whose dimensions have other names
    other_sizes: list[Hashable]  # variables whose sizes differ, apart from the dimension of the merge
    other_meaning: list[str]  # phrases such as "the units of 'x' differ"


def compare_schemas(first: Schema, second: Schema, dim: Hashable | None = None) -> SchemaDifference:
    """Compare the variables of two parts that are to be merged along `dim`. No values are read."""
    other_dims, other_sizes, other_meaning = [], [], []
    for name, one in first.variables.items():
        if name not in second.variables:
            continue
        other = second.variables[name]
        if set(one.dims) != set(other.dims):
            other_dims.append(name)
        if get_frame_sizes(one, dim) != get_frame_sizes(other, dim):
            other_sizes.append(name)
        if str(one.attrs.get("units")) != str(other.attrs.get("units")):
            other_meaning.append(f"the units of {name!r} differ")
        if not are_same_crs(one.attrs.get("crs_wkt"), other.attrs.get("crs_wkt")):
            other_meaning.append(f"the crs_wkt of {name!r} differ")
    return SchemaDifference(
        only_in_first=[name for name in first.variables if name not in second.variables],
        only_in_second=[name for name in second.variables if name not in first.variables],
        other_dims=other_dims,
        other_sizes=other_sizes,
        other_meaning=other_meaning,
    )


def get_frame_sizes(variable: xr.Variable, dim: Hashable | None) -> dict[Hashable, int]:
    """Return the sizes of all dimensions but `dim`."""
    return {name: size for name, size in variable.sizes.items() if name != dim}


def are_variables_equal(variables: Sequence[xr.Variable]) -> bool:
    """Return True if all have the same dimensions and values. NaN equals NaN."""
    first, *others = variables
    if first.nbytes <= MAX_LOADED_BYTES:
        first = load_variable(first)
        return all(first.equals(load_variable(other)) for other in others)
    if any(other.sizes != first.sizes for other in others):
        return False
    for other in others:
        is_equal = (other == first) | (other.isnull() & first.isnull())
        if not load_variable(is_equal.all(), "threads"):
            return False
    return True


def differ_by_rounding_only(name: Hashable, variables: Sequence[xr.Variable]) -> bool:
    """Return True for the numeric labels of the dimension `name`, if they are the same but for rounding."""
    if any(variable.dims != (name,) for variable in variables):
        return False
    first, *others = (load_variable(variable).values for variable in variables)
    return all(are_same_labels(first, other) for other in others)


def merge_attrs(parts: Sequence[Attrs]) -> dict[Hashable, Any]:
    """Return the attributes that all parts have, with the same value."""
    first, *others = parts
    return {
        key: value
        for key, value in first.items()
        if all(key in other and _are_attrs_equal(value, other[key]) for other in others)
    }


def merge_element_lists(parts: Sequence[Attrs]) -> dict[Hashable, str]:
    """Return the root attributes that name the elements which were missing, or filled in, in any of the parts."""
    merged: dict[Hashable, str] = {}
    for key in _ELEMENT_LIST_ATTRS:
        elements = [element for attrs in parts for element in str(attrs.get(key, "")).split()]
        if elements:
            merged[key] = " ".join(dict.fromkeys(elements))
    return merged


def promote_attrs(
    parts: Sequence[Schema], dim: Hashable, *, single_frames: bool, allow_new: bool = True
) -> list[dict[Hashable, xr.Variable]]:
    """Turn root attributes that differ into coordinates along `dim`. Return the coordinates that each part gains.

    If one part has such a coordinate from an earlier merge, the other parts continue it with their attribute.
    Without `allow_new`, only that happens. Text starts a new coordinate only if the files are `single_frames`.
    """
    gained: list[dict[Hashable, xr.Variable]] = [{} for _ in parts]
    taken = {dim, *(name for part in parts for variable in part.variables.values() for name in variable.dims)}
    for key in dict.fromkeys(key for part in parts for key in part.attrs):
        name = re.sub(r"\W+", "_", str(key)).strip("_")
        lacking = [index for index, part in enumerate(parts) if name not in part.variables]
        if key in _NEVER_PROMOTED or not name or name in taken or not lacking:
            continue
        values = [_to_python(parts[index].attrs.get(key)) for index in lacking]
        existing = [part.variables[name] for part in parts if name in part.variables]
        if existing:
            is_promoted = existing[0].dims == (dim,) and _can_be_labels(values, allow_text=True)
        else:
            differ = not all(_are_attrs_equal(values[0], value) for value in values[1:])
            is_promoted = allow_new and differ and _can_be_labels(values, allow_text=single_frames)
        if is_promoted:
            taken.add(name)
            for index, value in zip(lacking, values, strict=True):
                gained[index][name] = xr.Variable((dim,), np.full(parts[index].length, value))
    return gained


def _can_be_labels(values: Sequence[object], *, allow_text: bool) -> bool:
    if all(isinstance(value, int | float) and abs(value) < 2**63 for value in values):
        return True
    return allow_text and all(isinstance(value, str) and len(value) <= _MAX_LABEL_LENGTH for value in values)


def _are_attrs_equal(one: object, other: object) -> bool:
    one, other = _to_python(one), _to_python(other)
    return one == other or repr(one) == repr(other)  # by its repr, NaN equals NaN


def _to_python(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
