"""The attributes in which a target records its options, and their comparison for an append.

The status variable has attributes for the test. The variables of the target show `add` and `mask_only`. The root
attribute `OPTIONS_ATTR` has the canonical form of all other options that decide the values.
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
from xr_mueller._pipeline.encoding import to_json_value
from xr_mueller._pipeline.options import CanonicalOptions, FilterOptions, describes_array, to_json
from xr_mueller._pipeline.recipe import STATUS, STATUS_ATTRS

_RECORDED_ELSEWHERE = (
    "method", "tol", "noise", "partial", "complete", "repair", "mask_only", "add", "reflection",
)  # fmt: skip
# These say how a file is parsed or how the target is stored. They do not change what the values mean.
_NOT_RECORDED = (
    "format", "concat_dim", "encoding", "decimal", "delimiter", "chunks", "compression", "zarr_format", "append",
)  # fmt: skip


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
        recorded[name] = value
    return to_json(recorded) if recorded else None


def compare_options(
    target: xr.Dataset, part: xr.Dataset, dim: Hashable, *, records_all: bool
) -> OptionsComparison:
    """Compare the options of a target with those of a part that is to be appended along `dim`.

    Targets of earlier releases do not record all their options. Unless `records_all` is set, an option that the
    target does not state is unknown, and not the default.
    """
    old = _read_options(target)
    new = _read_options(part)
    unchecked = []
    if not records_all and OPTIONS_ATTR not in target.attrs:
        old |= _read_camera_options(target)
        unchecked = [name for name in new if name not in old and name not in STATUS_ATTRS]

    for name in dict.fromkeys([*old, *new]):
        before, now = old.get(name), new.get(name)
        if name in unchecked or (_varies_along(before, dim) and _varies_along(now, dim)):
            continue
        if _lacks_digest(before, now):
            unchecked.append(name)
        elif not _is_same_value(before, now):
            return OptionsComparison(_describe_difference(name, before, now), unchecked)
    return OptionsComparison(None, unchecked)


def _read_options(ds: xr.Dataset) -> CanonicalOptions:
    status_attrs = ds[STATUS].attrs
    test_options = {name: status_attrs[name] for name in STATUS_ATTRS if name in status_attrs}
    try:
        return test_options | to_json_value(json.loads(ds.attrs.get(OPTIONS_ATTR, "{}")))
    except (TypeError, ValueError):  # someone has edited the attribute, so it must equal no other
        return test_options | {OPTIONS_ATTR: ds.attrs[OPTIONS_ATTR]}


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


def _varies_along(value: Any, dim: Hashable) -> bool:
    """Return True if an option is an array along the dimension, so that each part has other values."""
    return describes_array(value) and dim in value["dims"]


def _lacks_digest(before: Any, now: Any) -> bool:
    """Return True if this run has an array, and one side has only a file name or the dimensions to compare."""
    if not describes_array(now):
        return False
    return isinstance(before, str) or (describes_array(before) and None in (before["sha256"], now["sha256"]))


def _is_same_value(before: object, now: object) -> bool:
    if isinstance(before, int | float) and isinstance(now, int | float):
        return math.isclose(before, now, rel_tol=1e-9)
    return bool(before == now)


def _describe_difference(name: str, before: object, now: object) -> str:
    if describes_array(before) and describes_array(now):
        return f"it was written with other values of {name}"
    return f"it was written with {_format_option(name, before)}, and this run has {_format_option(name, now)}"


def _format_option(name: str, value: object) -> str:
    if value is None:
        return f"no {name}"
    if describes_array(value):
        return f"an array as {name}"
    if isinstance(value, list):
        return f"{name}={','.join(map(str, value))}"
    return f"{name}={value}"
