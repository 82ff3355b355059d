"""Record on a result how it was made, in attributes that every format can store.

The record has no time and no version, so that equal calls give identical results.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

CALL_ATTR = "xr_mueller_call"
# These say where the matrices are and where the results go. They do not change a value.
_UNRECORDED_PARAMETERS = ("var", "dims", "out")


class CallFormatter:
    """Formats the calls of one public function, whose first parameter is the data."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.name = function.__name__
        _, *parameters = inspect.signature(function).parameters.values()
        self.positional_names = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
        self.defaults = {each.name: each.default for each in parameters if each.kind is not each.VAR_KEYWORD}
        self.has_options = any(name not in _UNRECORDED_PARAMETERS for name in self.defaults)

    def format(self, args: Sequence[object], kwargs: Mapping[str, object]) -> str:
        """Return the call with all its options, the defaults too. Beside windows, defaults are left out."""
        options = {**self.defaults, **dict(zip(self.positional_names, args, strict=False)), **kwargs}
        for name in _UNRECORDED_PARAMETERS:
            options.pop(name, None)
        if options.get("noise") is not None:  # it takes the place of the tolerance
            options.pop("tol", None)
        windows: Any = options.pop("windows", None)
        if "windows" in self.defaults:  # they have one order, however they were given
            changed = {name: value for name, value in options.items() if value != self.defaults.get(name)}
            options = dict(sorted({**(windows or {}), **changed}.items(), key=str))
        return format_call(self.name, options)


def format_call(name: str, options: Mapping[Any, object]) -> str:
    """Return a call as text. An option that is None is left out, and an array is shown by its dimensions.

    >>> format_call("filter", {"method": "pauli", "tol": xr.DataArray([0.1], dims="time"), "noise": None})
    "filter(method='pauli', tol=<array along time>)"
    """
    arguments = [f"{key}={_format_value(value)}" for key, value in options.items() if value is not None]
    return f"{name}({', '.join(arguments)})"


def record_call(result: xr.Dataset | xr.DataArray, call: str) -> None:
    """Give each new variable of a result the attribute `CALL_ATTR`, in place."""
    if isinstance(result, xr.DataArray):
        result.attrs[CALL_ATTR] = call
        return
    variables = result.data_vars.variables
    # A grid mapping has only been passed on from the input.
    passed_on = {
        word.rstrip(":")
        for variable in variables.values()
        for word in str(
            variable.attrs.get("grid_mapping") or variable.encoding.get("grid_mapping", "")
        ).split()
    }
    for name, variable in variables.items():
        if name not in passed_on:
            variable.attrs[CALL_ATTR] = call


def record_history(result: xr.Dataset | xr.DataArray, call: str) -> None:
    """Add a line to the `history` of a result that is its input with new values, in place."""
    result.attrs = {**result.attrs, "history": extend_history(result.attrs, f"xr_mueller.{call}")}


def extend_history(attrs: Mapping[Hashable, object], line: str) -> str:
    """Return the `history` among these attributes with one more line. Some programs store it as a list."""
    earlier = attrs.get("history")
    if isinstance(earlier, list | tuple | np.ndarray):
        return "\n".join([*map(str, np.ravel(earlier)), line])
    return "\n".join([str(earlier).rstrip("\n"), line]) if earlier else line


def _format_value(value: Any) -> str:
    if type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_format_value, value))}]"
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, xr.DataArray):
        if not value.ndim and isinstance(value.data, np.ndarray):
            return repr(value.item())
        return f"<array along {', '.join(map(str, value.dims))}>" if value.ndim else "<array>"
    return str(value)
