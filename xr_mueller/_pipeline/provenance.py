"""The attributes in which a target records its options, and their comparison for an append.

The status variable states the test, as `Recipe` writes it. The variables show `add` and `mask_only`. The root
attribute `OPTIONS_ATTR` has the canonical form of all other options that decide the values.
"""

import json
import math
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import xarray as xr

from xr_mueller._core.apply import DimsOption
from xr_mueller._core.coding import OPTIONS_ATTR
from xr_mueller._core.layout import find_layout
from xr_mueller._errors import MuellerError
from xr_mueller._pipeline.encoding import json_value
from xr_mueller._pipeline.options import Form, is_array, to_json
from xr_mueller._pipeline.recipe import SETTINGS, STATUS

_STATED_ELSEWHERE = (
    "method", "tol", "noise", "partial", "complete", "repair", "mask_only", "add", "reflection",
)  # fmt: skip
# These say how a file is parsed or how the target is stored. They do not change what the values mean.
_NOT_RECORDED = (
    "format", "concat_dim", "encoding", "decimal", "delimiter", "chunks", "compression", "zarr_format", "append",
)  # fmt: skip


class Comparison(NamedTuple):
    """`difference` names the first option that differs, if one does. `unchecked` could not be compared."""

    difference: str | None
    unchecked: list[str]


def without_detected_layout(form: Form, ds: xr.Dataset, var: Hashable | None, dims: DimsOption) -> Form:
    """Leave out `var` and `dims` where they name what is found in this source without them."""
    chosen = find_layout(ds, var, dims)
    for name, others in (("var", {"dims": dims}), ("dims", {"var": var})):
        with suppress(MuellerError):
            if name in form and find_layout(ds, **others) == chosen:
                form = {key: value for key, value in form.items() if key != name}
    return form


def record_options(target: xr.Dataset, form: Form) -> None:
    """Set the root attribute of a target that is to be written. It is absent if it would be empty."""
    recorded = {name: value for name, value in form.items() if name not in _STATED_ELSEWHERE + _NOT_RECORDED}
    for name, value in recorded.items():
        if _varies_along(value, form.get("append")):
            recorded[name] = value | {"sha256": None}
    target.attrs.pop(OPTIONS_ATTR, None)
    if recorded:
        target.attrs[OPTIONS_ATTR] = to_json(recorded)


def compare_options(target: xr.Dataset, part: xr.Dataset, dim: Hashable, *, records_all: bool) -> Comparison:
    """Compare the options of a target with those of a part that is to be appended along `dim`.

    Unless the target `records_all` its options, one that it does not state is unknown, and not the default.
    """
    old, new = _recorded_options(target), _recorded_options(part)
    records_all = records_all or OPTIONS_ATTR in target.attrs
    unchecked = []
    if not records_all:
        old |= _camera_options(target)
        unchecked = [name for name in new if name not in old and name not in SETTINGS]
    for name in dict.fromkeys([*old, *new]):
        was: Any = old.get(name)
        now: Any = new.get(name)
        if name in unchecked or (_varies_along(was, dim) and _varies_along(now, dim)):
            continue
        if _lacks_values(was, now):
            unchecked.append(name)
        elif not _is_equal(was, now):
            return Comparison(_describe_difference(name, was, now), unchecked)
    return Comparison(None, unchecked)


def _varies_along(value: Any, dim: Hashable) -> bool:
    """Whether an option is an array along the dimension, so that each part has other values."""
    return is_array(value) and dim in value["dims"]


def _lacks_values(was: Any, now: Any) -> bool:
    """Whether this run has an array, and one side has no digest: only the name of a file, or the dimensions."""
    if not is_array(now):
        return False
    return isinstance(was, str) or (is_array(was) and None in (was["sha256"], now["sha256"]))


def _recorded_options(ds: xr.Dataset) -> Form:
    attrs = ds[STATUS].attrs
    settings = {name: attrs[name] for name in SETTINGS if name in attrs}
    try:
        return settings | json_value(json.loads(ds.attrs.get(OPTIONS_ATTR, "{}")))
    except (TypeError, ValueError):  # someone has edited it, and so it equals no other
        return settings | {OPTIONS_ATTR: ds.attrs[OPTIONS_ATTR]}


def _camera_options(ds: xr.Dataset) -> Form:
    """What the attributes of matrices from camera frames say. A level that was an array is missing."""
    for variable in ds.data_vars.values():
        attrs = variable.attrs
        if "instrument_digest" in attrs:
            levels = {
                name: json_value(attrs[name]) or None for name in ("dark", "saturation") if name in attrs
            }
            return {"instrument": attrs["instrument_digest"], **levels}
    return {}


def _is_equal(was: Any, now: Any) -> bool:
    if isinstance(was, int | float) and isinstance(now, int | float):
        return math.isclose(was, now, rel_tol=1e-9)
    return bool(was == now)


def _describe_difference(name: str, was: Any, now: Any) -> str:
    if is_array(was) and is_array(now):
        return f"it was written with other values of {name}"
    return f"it was written with {_describe(name, was)}, and this run has {_describe(name, now)}"


def _describe(name: str, value: Any) -> str:
    if value is None:
        return f"no {name}"
    if is_array(value):
        return f"an array as {name}"
    return f"{name}={','.join(map(str, value)) if isinstance(value, list) else value}"
