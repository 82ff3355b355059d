"""Find what a Dataset holds beside its matrices: variables over the pixels, and the record of a filtered store."""

import json
from collections.abc import Hashable
from contextlib import suppress
from numbers import Real
from typing import NamedTuple

import xarray as xr

from xr_mueller._core.coding import OPTIONS_ATTR
from xr_mueller._core.grid import is_crs_variable
from xr_mueller._core.operation import COMPONENT_AXIS, MATRIX_AXES
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, NoMatrixError
from xr_mueller._math.realizability import CRITERIA, DEFAULT_METHOD, Method
from xr_mueller._pipeline.additions import plan_calls
from xr_mueller._pipeline.recipe import STATUS, TOLERANCE

# A variable with one more dimension gives a layer for each of its labels, up to this many.
_MAX_LAYER_LABELS = 16


class Layer(NamedTuple):
    """A variable over the pixels, or one slice of a variable that has another dimension too."""

    name: Hashable  # in the Dataset
    indexers: dict[Hashable, int]  # along that other dimension


class StoreRecord(NamedTuple):
    """How `filter_store` has tested a store, and with which options it has added quantities."""

    method: Method
    tol: float | xr.Variable | None  # None if the store does not say
    repair: str | None
    partial: bool
    complete: bool
    options: dict[str, object]  # of the operations, such as `reflection`


def find_map_pixel_dims(ds: xr.Dataset) -> Dims:
    """Return the dimensions of the pixels of a Dataset without matrices: those of its flags, or of its largest map."""
    if STATUS in ds.variables:
        return ds.variables[STATUS].dims
    candidates = []
    for name, variable in ds.data_vars.variables.items():
        is_matrix = all(axis.name in variable.dims for axis in MATRIX_AXES) and variable.ndim > 2
        if _holds_numbers(name, variable) and not is_matrix:
            candidates.append(tuple(dim for dim in variable.dims if dim != COMPONENT_AXIS.name))
    if not candidates:
        raise NoMatrixError("There are no maps of numbers.")
    return max(candidates, key=len)


def list_layers(ds: xr.Dataset, pixel_dims: Dims, matrix_names: Dims) -> dict[str, Layer]:
    """Return, by label, the numbers over the pixels: variables and coordinates, but no axes and no matrices."""
    layers = {}
    for name in [*ds.data_vars, *ds.coords]:
        variable = ds.variables[name]
        other_dims = [dim for dim in variable.dims if dim not in pixel_dims]
        lies_over_pixels = len(other_dims) < variable.ndim or (not pixel_dims and name in ds.data_vars)
        if (
            name in matrix_names
            or name in ds.dims
            or not lies_over_pixels
            or not _holds_numbers(name, variable)
        ):
            continue
        if not other_dims:
            layers[str(name)] = Layer(name, {})
        elif len(other_dims) == 1 and ds.sizes[other_dims[0]] <= _MAX_LAYER_LABELS:
            for k, label in enumerate(ds[other_dims[0]].values):
                layers[f"{name} {label}"] = Layer(name, {other_dims[0]: k})
    return layers


def _holds_numbers(name: Hashable, variable: xr.Variable) -> bool:
    return variable.dtype.kind in "biuf" and not is_crs_variable(name, variable)


def read_record(ds: xr.Dataset, pixel_dims: Dims) -> StoreRecord | None:
    """Return what a filtered store says about its run, or None if the Dataset has no flags over these pixels."""
    status = ds.variables.get(STATUS)
    if status is None or set(status.dims) != set(pixel_dims):
        return None
    attrs = status.attrs
    stated_tol = attrs.get("tolerance")
    tol: float | xr.Variable | None = float(stated_tol) if isinstance(stated_tol, Real) else None
    if str(stated_tol) == TOLERANCE:
        tol = ds.variables.get(TOLERANCE)
    repair = str(attrs.get("repair", "none"))
    return StoreRecord(
        method=attrs["method"] if str(attrs.get("method")) in CRITERIA else DEFAULT_METHOD,
        tol=tol,
        repair=None if repair == "none" else repair,
        partial=bool(attrs.get("partial")),
        complete="complete" in attrs,
        options={"reflection": bool(attrs.get("reflection"))} | _read_addition_options(ds),
    )


def _read_addition_options(ds: xr.Dataset) -> dict[str, object]:
    """Return the options in entries of `add` such as "lu_chipman:negative=smallest"."""
    try:
        additions = list(json.loads(ds.attrs.get(OPTIONS_ATTR, "{}")).get("add", []))
    except (TypeError, ValueError, AttributeError):  # someone has edited the attribute
        return {}
    options: dict[str, object] = {}
    for addition in additions:
        with suppress(MuellerError):  # a function of the user's
            (call,) = plan_calls((str(addition),))
            options |= dict(call.options)
    return options
