"""Join the Datasets of several files into one cube."""

from collections.abc import Hashable
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.coding import CODING, get_unpacked_attrs
from xr_mueller._core.matrix_dims import may_be_matrix
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io import raw, schema
from xr_mueller._io.lazy import load_variable

# ---
# The dates of files that are joined, in any calendar.


def get_calendar(values: np.ndarray) -> str:
    """That of dates, which numpy holds if they are in the usual one, and cftime otherwise."""
    if values.dtype.kind == "M":
        return "standard"
    return getattr(values.flat[0], "calendar", "") if values.size and values.dtype == object else ""


def with_one_calendar(parts: list[xr.Dataset], names: list[str]) -> list[xr.Dataset]:
    """Dates far from today come as cftime's even in the usual calendar. Then those of all files must."""
    for key in parts[0].coords:
        variables = [part.variables[key] for part in parts]
        if any(variable.dtype == object and variable.size for variable in variables):
            firsts = [load_variable(variable[(slice(1),) * variable.ndim]).values for variable in variables]
            calendars = [get_calendar(first).replace("proleptic_gregorian", "standard") for first in firsts]
            if other := next((k for k, each in enumerate(calendars) if each != calendars[0]), 0):
                raise MuellerError(
                    f"Cannot join {names[0]!r} and {names[other]!r}: their {key!r} is in different calendars. "
                    "Convert one with Dataset.convert_calendar."
                )
            if len({get_calendar(first) + first.dtype.kind for first in firsts}) > 1 and calendars[0]:
                parts = [_as_cftime(part, key) for part in parts]
    return parts


def _as_cftime(part: xr.Dataset, key: Hashable) -> xr.Dataset:
    import cftime

    def converted(time: Any) -> Any:
        if hasattr(time, "calendar"):
            return time.change_calendar("proleptic_gregorian")
        return cftime.DatetimeProlepticGregorian(*(*time.timetuple()[:6], time.microsecond))

    variable = load_variable(part.variables[key])
    dates = variable.values.astype("M8[us]" if variable.dtype.kind == "M" else object).astype(object)
    return part.assign_coords({key: (variable.dims, np.vectorize(converted, "O")(dates), variable.attrs)})


# ---
# Join the Datasets of several files into one cube.


_SMALL = 2**20  # bytes up to which a variable is compared between files, rather than stacked unseen
_STORED_AS = ("dtype", "units", *CODING)
FILE_DIM = "file"  # the dimension along which files are stacked that differ in no coordinate
# In the encoding of a cube that is to be appended: the index and the length of each part, in the order joined.
JOINED_PARTS = "xr_mueller_joined_parts"
_NAME_IT = "Name the dimension with concat_dim=, or --concat-dim."


def combine(
    parts: list[xr.Dataset], names: list[str], dim: Hashable | None, along: Hashable | None = None
) -> xr.Dataset:
    """Join along `dim`, in the order given; or in its order `along` one that they have, or what differs."""
    _check_variables(parts, names)
    parts = with_one_calendar(parts, names)
    if ordered := dim is None:
        dim = along if along in (FILE_DIM, *parts[0].dims, *parts[0].variables) else _infer_dim(parts)
    if dim in parts[0].data_vars:
        parts = [part.set_coords(dim) for part in parts]
    order = _order(parts, dim) if ordered else range(len(parts))
    parts, names = [parts[k] for k in order], [names[k] for k in order]
    _check_axes(parts, names, dim)
    first = parts[0]
    stacked = [name for name in first.variables if name not in first.dims and _varies(parts, name, dim)]
    # xarray would repeat the variables that the files share along a new dimension.
    shared = [name for name in first.data_vars if name not in stacked]
    ds = xr.concat(
        [part.drop_vars(shared) for part in parts],
        dim,
        data_vars=[name for name in stacked if name in first.data_vars],
        coords=[name for name in stacked if name in first.coords],
        compat="override",
        join="override",
        combine_attrs="override",
    ).assign({name: first.variables[name] for name in shared})
    if dim not in first.dims and dim not in first.coords:
        short = [PurePath(name).name for name in names]
        ds.coords[dim] = short if len(set(short)) == len(short) else names
    for name, variable in ds.variables.items():
        if name not in first.variables:
            continue
        raw.join(variable, name, parts, dim)
        variable.attrs = schema.shared([part.variables[name].attrs for part in parts])
        if raw.TWIN in variable.encoding:
            stored = [part.variables[name].encoding[raw.TWIN].attrs for part in parts]
            variable.encoding[raw.TWIN].attrs = schema.shared(stored)
        # The packing or the epoch of the first file may not hold the values of the others.
        if len({_stored_as(part.variables[name]) for part in parts}) > 1:
            variable.attrs = get_unpacked_attrs(variable)
            variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _STORED_AS}
    for variable in ds.variables.values():  # times that get a new epoch take their bounds along
        if raw.TWIN not in variable.encoding and str(variable.attrs.get("bounds")) in ds.variables:
            ds.variables[variable.attrs["bounds"]].encoding.pop(raw.TWIN, None)
    ds.attrs = schema.shared([part.attrs for part in parts])
    ds.attrs |= schema.of_any([part.attrs for part in parts])
    if dim == along:
        lengths = [part.sizes.get(dim, 1) for part in parts]
        ds.encoding = ds.encoding | {JOINED_PARTS: list(zip(order, lengths, strict=True))}
    return ds.assign_coords(schema.of_each_file(parts, ds, dim))


def _stored_as(variable: xr.Variable) -> str:
    return repr([variable.encoding.get(key) for key in _STORED_AS])


def _same(parts: list[xr.Dataset], name: Hashable) -> bool:
    return same([part.variables[name] for part in parts])


def same(variables: list[xr.Variable]) -> bool:
    first, *others = raw.alike(variables) or variables
    if first.nbytes <= _SMALL:
        first = load_variable(first)
        return all(first.equals(load_variable(other)) for other in others)
    if any(other.sizes != first.sizes for other in others):
        return False
    equal = ((other == first) | (other.isnull() & first.isnull()) for other in others)
    return all(load_variable(each.all(), "threads") for each in equal)


def _varies(parts: list[xr.Dataset], name: Hashable, dim: Hashable) -> bool:
    """Whether the cube needs this variable from every file."""
    first = parts[0]
    variable = first.variables[name]
    if name == dim or dim in variable.dims:
        return True
    measured = variable.nbytes > _SMALL or may_be_matrix(name, variable.sizes)
    if measured and name in first.data_vars and dim not in first.dims:
        return True
    return not _same(parts, name)


def _infer_dim(parts: list[xr.Dataset]) -> Hashable:
    first = parts[0]
    axes = [dim for dim in first.dims if dim in first.coords and not _same(parts, dim)]
    scalars = [name for name, coord in first.coords.items() if not coord.dims and not _same(parts, name)]
    if "time" in first.dims or "time" in scalars:
        unlabelled = "time" not in first.coords
        if unlabelled or "time" in axes + scalars:
            return "time"
    if len(axes) > 1:
        raise MuellerError(f"Cannot tell how to join the files: {format_names(axes)} all differ. {_NAME_IT}")
    return axes[0] if axes else scalars[0] if len(scalars) == 1 else FILE_DIM


def _order(parts: list[xr.Dataset], dim: Hashable) -> list[int]:
    """The order of the files in which their coordinate runs one way."""
    given = list(range(len(parts)))
    if dim not in parts[0].coords:
        return given
    labels = [np.atleast_1d(load_variable(part.variables[dim]).values) for part in parts]
    if not any(each.dtype.kind in "iufmM" or get_calendar(each) for each in labels):
        return given
    firsts = pd.Index(np.concatenate([each[:1] for each in labels]))  # in one unit, if they are times
    with_labels = [k for k in given if labels[k].size]
    rising = [k for k in given if not labels[k].size] + [
        with_labels[k] for k in firsts.argsort(kind="stable")
    ]
    for order in (given, rising, rising[::-1]):
        axis = pd.Index(np.concatenate([labels[k] for k in order]))
        one_way = axis.is_monotonic_increasing or (axis.is_monotonic_decreasing and dim != "time")
        if one_way and axis.is_unique:
            return order
    raise MuellerError(
        f"Cannot tell how to join the files: their values of {dim!r} differ, but overlap. "
        f"To join them in the order given, {_NAME_IT.lower()}"
    )


def _check_variables(parts: list[xr.Dataset], names: list[str]) -> None:
    first = parts[0]
    for part, name in zip(parts[1:], names[1:], strict=True):
        pair = f"Cannot join {names[0]!r} and {name!r}"
        if odd := set(first.variables) ^ set(part.variables):
            raise MuellerError(
                f"{pair}: only one of them has {format_names(sorted(odd, key=str))}. Process them one by one."
            )
        for key, variable in first.variables.items():
            other = part.variables[key]
            if set(variable.dims) != set(other.dims):
                raise MuellerError(f"{pair}: {key!r} has other dimensions. Process them one by one.")
            if difference := stated_otherwise(key, variable, other):
                raise MuellerError(f"{pair}: {difference}. Convert one to the other.")


def stated_otherwise(name: Hashable, one: xr.Variable, other: xr.Variable) -> str:
    """In words, an attribute that keeps two variables from being joined. Empty if there is none."""
    for key in ("units", "crs_wkt"):
        if str(one.attrs.get(key)) != str(other.attrs.get(key)):
            return f"the {key} of {name!r} differ"
    return ""


def _check_axes(parts: list[xr.Dataset], names: list[str], dim: Hashable) -> None:
    first = parts[0]
    for part, name in zip(parts[1:], names[1:], strict=True):
        for axis, size in first.sizes.items():
            if axis == dim:
                continue
            if size != part.sizes[axis] or (axis in first.coords and not _same([first, part], axis)):
                raise MuellerError(
                    f"Cannot join {names[0]!r} and {name!r} along {dim!r}: they differ along {axis!r} too. "
                    f"Process them one by one. Or, if they continue each other, {_NAME_IT.lower()}"
                )
