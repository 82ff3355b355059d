"""The attributes in which a target records its options, and their comparison for an append.

The status variable has attributes for the test. The variables of the target show `mask_only`, and which quantities
were added. The root attribute `OPTIONS_ATTR` has the canonical form of all else that decides the values.
"""

import json
import math
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import xarray as xr

from xr_mueller._core.coding import OPTIONS_ATTR
from xr_mueller._core.layout import find_layout
from xr_mueller._errors import MuellerError
from xr_mueller._io.element_order import SOURCE_ORDER_ATTR
from xr_mueller._io.selection import format_by_dim
from xr_mueller._pipeline.encoding import to_json_value
from xr_mueller._pipeline.functions import is_same_function
from xr_mueller._pipeline.options import CanonicalOptions, FilterOptions, describes_array, to_json
from xr_mueller._pipeline.recipe import STATUS, STATUS_ATTRS

_RECORDED_ELSEWHERE = (
    "method", "tol", "noise", "partial", "complete", "repair", "mask_only", "reflection",
)  # fmt: skip
# These say how a file is parsed or how the target is stored. They do not change what the values mean.
_NOT_RECORDED = (
    "format", "concat_dim", "encoding", "decimal", "delimiter", "shape", "keep", "chunks", "shards",
    "compression", "zarr_format", "append",
)  # fmt: skip
# Earlier releases had these options, and did not record them. A target of theirs has none of the others.
_ONCE_UNRECORDED = ("var", "dims", "group", "instrument", "dark", "saturation")


class OptionsComparison(NamedTuple):
    difference: str | None  # describes the first option that differs, if one does
    unchecked: list[str]  # the options that could not be compared


def drop_redundant_layout_options(
    canonical: CanonicalOptions, ds: xr.Dataset, options: FilterOptions
) -> CanonicalOptions:
    """Leave out `var` and `dims` where they choose the matrix that is found in this source without them."""
    chosen = find_layout(ds, options.var, options.dims)
    result = dict(canonical)
    for name, var, dims in (("var", None, options.dims), ("dims", options.var, None)):
        with suppress(MuellerError):
            if name in result and find_layout(ds, var, dims) == chosen:
                del result[name]
    return result


def make_options_attr(canonical: CanonicalOptions) -> str | None:
    """Return the text of the root attribute `OPTIONS_ATTR`, or None if there is nothing to record."""
    recorded = {}
    for name, value in canonical.items():
        if name in _RECORDED_ELSEWHERE or name in _NOT_RECORDED:
            continue
        if _varies_along(value, canonical.get("append")):  # its digest would hold for this part only
            value = value | {"sha256": None}
        if name == "add":  # only those with options, and functions
            value = [addition for addition in value if not addition.isidentifier()] or None
        if value is not None:
            recorded[name] = value
    recorded = _drop_selection_along(recorded, canonical.get("append"))
    return to_json(recorded) if recorded else None


def compare_options(
    target: xr.Dataset, part: xr.Dataset, dim: Hashable, *, records_all: bool
) -> OptionsComparison:
    """Compare the options of a target with those of a part that is to be appended along `dim`.

    Targets of earlier releases do not record all their options. Unless `records_all` is set, an option that the
    target does not state is unknown, and not the default.
    """
    old = _drop_selection_along(_read_options(target), dim)
    new = _read_options(part)
    unchecked = []
    if not records_all and OPTIONS_ATTR not in target.attrs:
        old |= _read_camera_options(target)
        unchecked = [name for name in new if name not in old and name in _ONCE_UNRECORDED]

    for name in dict.fromkeys([*old, *new]):
        before, now = old.get(name), new.get(name)
        if name in unchecked or (_varies_along(before, dim) and _varies_along(now, dim)):
            continue
        is_same = _compare_additions(before, now) if name == "add" else _compare_values(before, now)
        if is_same is None:
            unchecked.append(name)
        elif not is_same:
            return OptionsComparison(_describe_difference(name, before, now), unchecked)
    return OptionsComparison(None, unchecked)


def _read_options(ds: xr.Dataset) -> CanonicalOptions:
    status_attrs = ds[STATUS].attrs
    test_options = {name: status_attrs[name] for name in STATUS_ATTRS if name in status_attrs}
    try:
        options = test_options | to_json_value(json.loads(ds.attrs.get(OPTIONS_ATTR, "{}")))
    except (TypeError, ValueError):  # someone has edited the attribute, so it must equal no other
        return test_options | {OPTIONS_ATTR: ds.attrs[OPTIONS_ATTR]}
    # What counts is how the source was read. A file may state its order, and "row" is also the default.
    return options | {"order": ds.attrs.get(SOURCE_ORDER_ATTR, "row")}


def _read_camera_options(ds: xr.Dataset) -> CanonicalOptions:
    """Return the options that the attributes of matrices from camera frames state. Arrays are not among them."""
    for variable in ds.data_vars.values():
        attrs = variable.attrs
        if "instrument_digest" in attrs:
            levels = {
                name: to_json_value(attrs[name]) or None for name in ("dark", "saturation") if name in attrs
            }
            return {"instrument": attrs["instrument_digest"], **levels}
    return {}


def _drop_selection_along(options: CanonicalOptions, dim: Hashable) -> CanonicalOptions:
    """Along the append dimension, each part may have its own selection."""
    result = dict(options)
    for name in ("sel", "isel"):
        if isinstance(result.get(name), dict):
            result[name] = {key: indexer for key, indexer in result[name].items() if key != dim}
            if not result[name]:
                del result[name]
    return result


def _varies_along(value: Any, dim: Hashable) -> bool:
    """Return True if an option is an array along the dimension, so that each part has other values."""
    return describes_array(value) and dim in value["dims"]


def _lacks_digest(before: Any, now: Any) -> bool:
    """Return True if this run has an array, and one side has only a file name or the dimensions to compare."""
    if not describes_array(now):
        return False
    return isinstance(before, str) or (describes_array(before) and None in (before["sha256"], now["sha256"]))


def _compare_additions(before: object, now: object) -> bool | None:
    """Return whether two lists have the same additions, or None if their functions cannot be compared."""
    if not (isinstance(before, list) and isinstance(now, list) and len(before) == len(now)):
        return False
    verdicts = [is_same_function(str(old), str(new)) for old, new in zip(before, now, strict=True)]
    if False in verdicts:
        return False
    return None if None in verdicts else True


def _compare_values(before: object, now: object) -> bool | None:
    """Return whether two values of an option are the same, or None if they cannot be compared."""
    if _lacks_digest(before, now):
        return None
    if isinstance(before, int | float) and isinstance(now, int | float):
        return math.isclose(before, now, rel_tol=1e-9)
    return bool(before == now)


def _describe_difference(name: str, before: object, now: object) -> str:
    if describes_array(before) and describes_array(now):
        return f"it was written with other values of {name}"
    if name == "add" and _format_option(name, before) == _format_option(name, now):
        return f"a function in {_format_option(name, now)} has changed, or a value that it refers to"
    return f"it was written with {_format_option(name, before)}, and this run has {_format_option(name, now)}"


def _format_option(name: str, value: object) -> str:
    if value is None:
        return "no function and no options in add" if name == "add" else f"no {name}"
    if describes_array(value):
        return f"an array as {name}"
    if name == "add" and isinstance(value, list):
        value = [str(addition).partition("@")[0] for addition in value]
    if isinstance(value, list):
        return f"{name}={','.join(map(str, value))}"
    if isinstance(value, dict):
        return f"{name} {format_by_dim(value)}"
    return f"{name}={value}"
