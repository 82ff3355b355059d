"""A study: sources that a pattern such as "study/{sample}/{wavelength}nm/MM.npz" arranges on a grid."""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.axes import look_up_unit, make_unit_attrs
from xr_mueller._core.grid import are_same_labels
from xr_mueller._errors import MuellerError, format_names, quote_path, warn
from xr_mueller._fs.path import FsPath
from xr_mueller._fs.patterns import FileGrid, list_folders_without_files
from xr_mueller._io.combine import combine_files
from xr_mueller._io.lazy import load_variable
from xr_mueller._io.raw import SourceData

_FILE_DIM = "source of the study"  # no field can have this name


class Study(NamedTuple):
    """The sources that a pattern matches."""

    grid: FileGrid
    units: Mapping[str, str]  # of the fields that a unit follows, as in "{wavelength}nm"

    @classmethod
    def from_grid(cls, pattern: str, grid: FileGrid, storage_options: Mapping[str, Any] | None) -> "Study":
        """Warn if a folder beside those of the samples has no source, since the grid cannot show that gap."""
        empty = list_folders_without_files(pattern, grid, storage_options)
        if empty:
            warn(
                f"Nothing in {format_names(empty, max_items=6)} matches {quote_path(pattern)}. If that is a sample, "
                "it is missing from the result."
            )
        units = {}
        for field, word in re.findall(r"\{(\w+)[^{}]*\}[ _]?([^\W\d_]+)", pattern):
            if field in grid.labels and not isinstance(grid.labels[field][0], str):
                units[field] = look_up_unit(word) or ""
        return cls(grid, units)

    def combine(self, parts: Sequence[SourceData]) -> SourceData:
        """Join lazy sources, one for each file of the grid, with a new dimension for each field."""
        labels, paths = self.grid
        _check_sizes(parts, paths)
        shape = tuple(map(len, labels.values()))
        parts = [
            _drop_own_labels(
                part, {field: labels[field][k] for field, k in zip(labels, index, strict=True)}, path
            )
            for part, path, index in zip(parts, paths, np.ndindex(shape), strict=True)
        ]
        joined = combine_files(parts, [path.display_name for path in paths], _FILE_DIM)

        sizes = dict(zip(labels, shape, strict=True))
        # An attribute that differs from file to file has become a coordinate, and may have the name of a field.
        flat = joined.ds.drop_vars([_FILE_DIM, *labels], errors="ignore")
        variables = {name: _unstack(variable, sizes) for name, variable in flat.variables.items()}
        coords = {name: variables.pop(name) for name in flat.coords}
        for field, values in labels.items():
            coords[field] = xr.Variable(
                (field,), np.array(values), make_unit_attrs(self.units.get(field, ""))
            )
        raw = {
            name: replace(each, variable=_unstack(each.variable, sizes)) for name, each in joined.raw.items()
        }
        return replace(joined, ds=xr.Dataset(variables, coords, flat.attrs), raw=raw)


def _check_sizes(parts: Sequence[SourceData], paths: Sequence[FsPath]) -> None:
    """Raise if the sources differ in size, and name one whose size is not the most common."""
    paths_by_sizes: dict[str, list[FsPath]] = {}
    for part, path in zip(parts, paths, strict=True):
        sizes = ", ".join(f"{dim}: {part.ds.sizes[dim]}" for dim in sorted(part.ds.dims, key=str))
        paths_by_sizes.setdefault(sizes, []).append(path)
    usual, *others = sorted(paths_by_sizes, key=lambda sizes: -len(paths_by_sizes[sizes]))
    if others:
        raise MuellerError(
            f"The sources differ in size: {paths_by_sizes[others[0]][0].quoted_name} has ({others[0]}), but "
            f"{paths_by_sizes[usual][0].quoted_name} has ({usual}). To take them one by one, write * for each "
            "{name}, and give each=True, or --each."
        )


def _drop_own_labels(part: SourceData, labels: Mapping[str, object], path: FsPath) -> SourceData:
    """Drop the variables that repeat the labels of a source. Raise for one that has such a name and another value."""
    for field, label in labels.items():
        variable = part.ds.variables.get(field)
        if field in part.ds.dims or (variable is not None and not _is_label(variable, label)):
            raise MuellerError(
                f"{path.quoted_name} has its own {field!r}, which is not the {label!r} of its path. Choose another "
                "name in the pattern."
            )
    rest = replace(part, ds=part.ds.drop_vars(labels, errors="ignore"))
    return rest.drop_raw_except(rest.ds.variables)


def _is_label(variable: xr.Variable, label: object) -> bool:
    if variable.ndim:
        return False
    value = load_variable(variable).values
    with suppress(ValueError):
        if value.dtype.kind == "M":
            return bool(value == np.datetime64(str(label)))
    return str(value) == str(label) or are_same_labels(value.reshape(1), np.array([label]))


def _unstack(variable: xr.Variable, sizes: Mapping[Any, int]) -> xr.Variable:
    """Split the dimension of the files into those of the fields, which come first."""
    if _FILE_DIM not in variable.dims:
        return variable
    stacked = variable.to_base_variable().transpose(_FILE_DIM, ...)
    dims: tuple[Hashable, ...] = (*sizes, *stacked.dims[1:])
    data = stacked.data.reshape(*sizes.values(), *stacked.shape[1:])
    if stacked.chunks is not None:  # dask may have merged some files
        data = data.rechunk(dict.fromkeys(range(len(sizes)), 1))
    encoding = {
        key: value for key, value in variable.encoding.items() if "chunk" not in key and key != "shards"
    }
    return xr.Variable(dims, data, variable.attrs, encoding)
