"""Join several files into one cube. `schema` has the rules that this shares with appending."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import PurePath

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.axes import TIME_DIM
from xr_mueller._core.coding import CODING_ATTRS, RawVariable, get_unpacked_attrs
from xr_mueller._core.matrix_dims import may_be_matrix
from xr_mueller._errors import MuellerError, format_names, quote_path
from xr_mueller._io import schema
from xr_mueller._io.lazy import load_variable
from xr_mueller._io.raw import FileExtent, SourceData, get_compatible_raw, guard_against_rounding
from xr_mueller._io.schema import Schema

FILE_DIM = "file"  # files that differ in no coordinate are stacked along this new dimension

_STORAGE_ENCODING = ("dtype", "units", *CODING_ATTRS)
_CONCAT_DIM_HINT = "Name the dimension with concat_dim=, or --concat-dim."

Parts = Sequence[SourceData]


def combine_files(
    parts: Parts, names: Sequence[str], concat_dim: Hashable | None, append_dim: Hashable | None = None
) -> SourceData:
    """Join lazy files. `names` are their names, for errors and as labels.

    Along `concat_dim`, the files are joined in the given order. Without it, they are sorted by their labels, along
    `append_dim` if they have that, and otherwise along the coordinate in which they differ.
    """
    _check_variables(parts, names)
    parts = _unify_calendars(parts, names)
    dim = choose_join_dim(parts, append_dim) if concat_dim is None else concat_dim
    if dim in parts[0].ds.data_vars:
        parts = [replace(part, ds=part.ds.set_coords(dim)) for part in parts]
    order = _sort_by_labels(parts, dim) if concat_dim is None else list(range(len(parts)))
    parts = [parts[index] for index in order]
    names = [names[index] for index in order]
    _check_other_dims(parts, names, dim)

    ds = _concat(parts, names, dim)
    raw = _concat_raw(parts, ds, dim)
    _merge_metadata(parts, ds)
    schemas = [Schema.from_dataset(part.ds, dim) for part in parts]
    ds = ds.assign_coords(_make_coords_from_attrs(schemas, dim))
    extents = []
    if dim == append_dim:
        extents = [FileExtent(index, each.length) for index, each in zip(order, schemas, strict=True)]
    return replace(parts[0], ds=ds, raw=raw, extents=extents)


def _check_variables(parts: Parts, names: Sequence[str]) -> None:
    """Raise unless all parts have the variables of the first, with the same dimensions and meaning."""
    first = Schema.from_dataset(parts[0].ds)
    for part, name in zip(parts[1:], names[1:], strict=True):
        failure = f"Cannot join {quote_path(names[0])} and {quote_path(name)}"
        difference = schema.compare_schemas(first, Schema.from_dataset(part.ds))
        unmatched = sorted([*difference.only_in_first, *difference.only_in_second], key=str)
        if unmatched:
            raise MuellerError(
                f"{failure}: only one of them has {format_names(unmatched)}. Process them one by one."
            )
        if difference.other_dims:
            raise MuellerError(
                f"{failure}: {difference.other_dims[0]!r} has other dimensions. Process them one by one."
            )
        if difference.other_meaning:
            raise MuellerError(f"{failure}: {difference.other_meaning[0]}. Convert one to the other.")


def _check_other_dims(parts: Parts, names: Sequence[str], dim: Hashable) -> None:
    """Raise unless all files have the same sizes and labels along each dimension but `dim`."""
    first = parts[0]
    for part, name in zip(parts[1:], names[1:], strict=True):
        for other_dim, size in first.ds.sizes.items():
            if other_dim == dim:
                continue
            has_labels = other_dim in first.ds.coords
            if size != part.ds.sizes[other_dim] or (has_labels and _differs([first, part], other_dim)):
                raise MuellerError(
                    f"Cannot join {quote_path(names[0])} and {quote_path(name)} along {dim!r}: they differ "
                    f"along {other_dim!r} too. Process them one by one. Or, if they continue each other, "
                    f"{_CONCAT_DIM_HINT.lower()}"
                )


def _differs(parts: Parts, name: Hashable) -> bool:
    """Return True if a variable differs between the files. Raw values are compared where possible."""
    raw = [each.variable for each in get_compatible_raw(parts, name)]
    decoded = [part.ds.variables[name] for part in parts]
    return not (schema.are_variables_equal(raw or decoded) or schema.differ_by_rounding_only(name, decoded))


def choose_join_dim(parts: Parts, append_dim: Hashable | None) -> Hashable:
    """Return the dimension along which the files are joined, if the user has not named it."""
    first = parts[0].ds
    if append_dim in (FILE_DIM, *first.dims, *first.variables):
        return append_dim
    dims = [dim for dim in first.dims if dim in first.coords and _differs(parts, dim)]
    scalars = [name for name, coord in first.coords.items() if not coord.dims and _differs(parts, name)]
    has_unlabeled_time = TIME_DIM in first.dims and TIME_DIM not in first.coords
    if has_unlabeled_time or TIME_DIM in dims + scalars:
        return TIME_DIM
    if len(dims) > 1:
        raise MuellerError(
            f"Cannot tell how to join the files: {format_names(dims)} all differ. {_CONCAT_DIM_HINT}"
        )
    if dims:
        return dims[0]
    return scalars[0] if len(scalars) == 1 else FILE_DIM


def _sort_by_labels(parts: Parts, dim: Hashable) -> list[int]:
    """Return an order of the files in which their numbers or dates along `dim` are strictly monotonic.

    The given order is preferred. Time must increase.
    """
    given = list(range(len(parts)))
    if dim not in parts[0].ds.coords:
        return given
    labels = [np.atleast_1d(load_variable(part.ds.variables[dim]).values) for part in parts]
    if not any(each.dtype.kind in "iufmM" or get_calendar(each) for each in labels):
        return given

    first_labels = pd.Index(np.concatenate([each[:1] for each in labels]))  # times get one common unit
    empty = [index for index in given if not labels[index].size]
    filled = [index for index in given if labels[index].size]
    ascending = empty + [filled[position] for position in first_labels.argsort(kind="stable")]
    for order in (given, ascending, ascending[::-1]):
        joined = pd.Index(np.concatenate([labels[index] for index in order]))
        is_monotonic = joined.is_monotonic_increasing or (joined.is_monotonic_decreasing and dim != TIME_DIM)
        if is_monotonic and joined.is_unique:
            return order
    raise MuellerError(
        f"Cannot tell how to join the files: their values of {dim!r} differ, but overlap. "
        f"To join them in the order given, {_CONCAT_DIM_HINT.lower()}"
    )


def _concat(parts: Parts, names: Sequence[str], dim: Hashable) -> xr.Dataset:
    """Concatenate the decoded variables. A new dimension is labelled by the names of the files."""
    first = parts[0].ds
    stacked = [name for name in first.variables if name not in first.dims and _is_stacked(parts, name, dim)]
    # xarray would repeat the variables that the files share along a new dimension.
    shared = [name for name in first.data_vars if name not in stacked]
    ds = xr.concat(
        [part.ds.drop_vars(shared) for part in parts],
        dim,
        data_vars=[name for name in stacked if name in first.data_vars],
        coords=[name for name in stacked if name in first.coords],
        compat="override",
        join="override",
        combine_attrs="override",
    )
    ds = ds.assign({name: first.variables[name] for name in shared})
    if dim not in first.dims and dim not in first.coords:
        basenames = [PurePath(name).name for name in names]
        ds.coords[dim] = basenames if len(set(basenames)) == len(basenames) else list(names)
    return ds


def _is_stacked(parts: Parts, name: Hashable, dim: Hashable) -> bool:
    """Return True if the cube needs a variable from every file, and False if one copy is enough."""
    first = parts[0].ds
    variable = first.variables[name]
    if name == dim or dim in variable.dims:
        return True
    # Along a new dimension, measurements are stacked without being read for a comparison.
    is_measurement = variable.nbytes > schema.MAX_LOADED_BYTES or may_be_matrix(name, variable.sizes)
    if is_measurement and name in first.data_vars and dim not in first.dims:
        return True
    return _differs(parts, name)


def _concat_raw(parts: Parts, joined: xr.Dataset, dim: Hashable) -> dict[Hashable, RawVariable]:
    """Return the raw form of each variable of `joined` that all files store in the same way."""
    result = {}
    for name, decoded in joined.variables.items():
        raw = get_compatible_raw(parts, name)
        if not raw:
            guard_against_rounding(
                decoded, name, [part.raw[name].variable for part in parts if name in part.raw]
            )
            continue
        variable = raw[0].variable.copy(deep=False)
        if dim in decoded.dims:
            text_sizes = dict(list(variable.sizes.items())[parts[0].ds.variables[name].ndim :])
            pieces = []
            for each, part in zip(raw, parts, strict=True):
                sizes = {each_dim: part.ds.sizes.get(each_dim, 1) for each_dim in decoded.dims}
                pieces.append(each.variable.set_dims(sizes | text_sizes))
            variable = xr.Variable.concat(pieces, dim)
        variable.attrs = schema.merge_attrs([each.variable.attrs for each in raw])
        result[name] = replace(raw[0], variable=variable)

    for name, decoded in joined.variables.items():
        if name not in result:  # times that get a new epoch take their bounds along
            result.pop(str(decoded.attrs.get("bounds")), None)
    return result


def _merge_metadata(parts: Parts, joined: xr.Dataset) -> None:
    """Leave in `joined` only the attributes and the encoding that hold for all files."""
    for name, variable in joined.variables.items():
        if name not in parts[0].ds.variables:
            continue
        originals = [part.ds.variables[name] for part in parts]
        variable.attrs = schema.merge_attrs([each.attrs for each in originals])
        storages = {repr([each.encoding.get(key) for key in _STORAGE_ENCODING]) for each in originals}
        if len(storages) > 1:
            # The packing or the epoch of the first file may not hold the values of the others.
            variable.attrs = get_unpacked_attrs(variable)
            variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _STORAGE_ENCODING}
    attrs = [part.ds.attrs for part in parts]
    joined.attrs = schema.merge_attrs(attrs) | schema.merge_element_lists(attrs)


def _make_coords_from_attrs(schemas: Sequence[Schema], dim: Hashable) -> dict[Hashable, xr.Variable]:
    single_frames = max(each.length for each in schemas) == 1
    gained = schema.promote_attrs(schemas, dim, single_frames=single_frames)
    return {name: xr.Variable.concat([each[name] for each in gained], dim) for name in gained[0]}


def get_calendar(values: np.ndarray) -> str:
    """Return the calendar of numpy's or cftime's dates, or "" if the values are not dates."""
    if values.dtype.kind == "M":
        return "standard"
    if values.size and values.dtype == object:
        return getattr(values.flat[0], "calendar", "")
    return ""


def _unify_calendars(parts: Parts, names: Sequence[str]) -> Parts:
    """Give the dates of all files one type, and raise if their calendars differ.

    xarray decodes dates far from today as cftime objects, also in the standard calendar. If one file has such
    dates, those of all files are converted.
    """
    for coord in parts[0].ds.coords:
        variables = [part.ds.variables[coord] for part in parts]
        if not any(variable.dtype == object and variable.size for variable in variables):
            continue
        samples = [load_variable(variable[(slice(1),) * variable.ndim]).values for variable in variables]
        calendars = [get_calendar(sample).replace("proleptic_gregorian", "standard") for sample in samples]
        for name, calendar in zip(names, calendars, strict=True):
            if calendar != calendars[0]:
                raise MuellerError(
                    f"Cannot join {quote_path(names[0])} and {quote_path(name)}: their {coord!r} is in "
                    "different calendars. Convert one with Dataset.convert_calendar."
                )
        date_types = {(get_calendar(sample), sample.dtype.kind) for sample in samples}
        if calendars[0] and len(date_types) > 1:
            parts = [_convert_to_cftime(part, coord) for part in parts]
    return parts


def _convert_to_cftime(part: SourceData, coord: Hashable) -> SourceData:
    """Return the part with this coordinate as cftime dates of the proleptic Gregorian calendar."""
    import cftime

    def convert(date: datetime | cftime.datetime) -> cftime.datetime:
        if isinstance(date, cftime.datetime):
            return date.change_calendar("proleptic_gregorian")
        return cftime.DatetimeProlepticGregorian(*(*date.timetuple()[:6], date.microsecond))

    variable = load_variable(part.ds.variables[coord])
    dates = variable.values.astype("M8[us]" if variable.dtype.kind == "M" else object).astype(object)
    ds = part.ds.assign_coords({coord: (variable.dims, np.vectorize(convert, "O")(dates), variable.attrs)})
    return replace(part, ds=ds).drop_raw_except(name for name in ds.variables if name != coord)
