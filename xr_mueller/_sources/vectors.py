"""Make a Dataset of loose arrays: the matrix, and the vectors beside it that label its axes."""

from collections.abc import Mapping
from posixpath import basename, dirname
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.axes import AXES, known_unit, name_and_unit, unit_attrs
from xr_mueller._cube.decode import decoded
from xr_mueller._cube.find import Finder
from xr_mueller._cube.labelled import free_name
from xr_mueller._cube.order import Dims
from xr_mueller._errors import MuellerError, listing
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Arrays
from xr_mueller._sources.stored import SCALES, check_claim, check_sizes

Variables = Mapping[str, xr.Variable]


def gathered(described: Arrays, file: str, options: Options) -> tuple[xr.Dataset, Dims | None]:
    """The Dataset, undecoded but for its coordinates, and the dimensions that hold the matrix."""
    arrays, folder = described.arrays, f"{(options.group or '').strip('/')}/".lstrip("/")
    data = {k[len(folder) :]: v for k, v in arrays.items() if k.startswith(folder) and v.dtype.kind in "fiuc"}
    if not data and folder:
        groups = sorted({dirname(key) for key in arrays} - {""})
        there = f"Choose {listing(groups, 'or')}" if groups else "It has no groups"
        raise MuellerError(f"{file!r} has no numbers in a group {options.group!r}. {there}.")
    finder = Finder(data, {}, options.var, options.dims, file)
    names = finder.choose()
    check_sizes({f"{file}:{name}": data[name].shape for name in names})
    if described.held is not None:
        check_claim(file, sum(data[name].nbytes for name in names), described.held, compressed=True)

    path, first = folder + names[0], data[names[0]]
    sides = finder.layout(names).matrix_dims if len(names) == 1 else ()
    dims, coords = _pixel_axes(arrays, path, [dim for dim in first.dims if dim not in sides])
    for side in sides:
        dims[side] = own = free_name(str(side), {*dims.values(), *coords})
        if (scale := first.encoding.get(SCALES, {}).get(side)) in arrays:
            coords[own] = (own, _values(arrays[scale]))
        for other, array in arrays.items() if first.sizes[side] == 16 else ():  # may name the elements
            if array.dtype.kind in "SU" and _length(array) == 16 and dirname(other) == dirname(path):
                coords[free_name("labels", {*dims.values(), *coords})] = (own, _values(array))
    variables = {free_name(name, coords): data[name].copy(deep=False) for name in names}
    for variable in variables.values():
        variable.dims = tuple(dims[dim] for dim in first.dims)
    return xr.Dataset(variables, coords), tuple(dims[side] for side in sides) or None


def _pixel_axes(arrays: Variables, path: str, pixel_dims: list[Any]) -> tuple[dict[Any, str], dict[str, Any]]:
    """Their names and coordinates: as the file has them, or from a vector such as `wavelength` that fits one."""
    matrix, dims = arrays[path], {dim: str(dim) for dim in pixel_dims}
    coords: dict[str, Any] = {}
    attached = {s: dim for dim, s in matrix.encoding.get(SCALES, {}).items() if dim in dims and s in arrays}
    # From the array's own group up to the root.
    near = [other for other in arrays if path.startswith(f"{dirname(other)}/".lstrip("/"))]
    for other in [*attached, *sorted(near, key=lambda other: -other.count("/"))]:
        vector, (name, unit) = arrays[other], name_and_unit(basename(other))
        if name in coords or vector.dtype.kind not in "fiu" or not (other in attached or name in AXES):
            continue
        stated, length = vector.attrs.get("units", ""), _length(vector)
        attrs = unit_attrs(known_unit(stated) or stated or unit)
        fits = [dim for dim in dims if matrix.sizes[dim] == length]
        own = [dim for dim in fits if dim == attached.get(other) or name_and_unit(dims[dim])[0] == name]
        if len(fits := own or fits) == 1 and (own or length != 1):
            if own or dims[fits[0]].startswith("dim_"):
                dims[fits[0]] = name
            coords[name] = (fits[0], _values(vector), attrs)
        elif length == 1:
            coords[name] = (None, _values(vector)[0], attrs)
    if len(set(dims.values())) < len(dims):
        dims = {dim: f"dim_{matrix.get_axis_num(dim)}" for dim in dims}
    return dims, {name: (dims.get(dim, ()), *rest) for name, (dim, *rest) in coords.items()}


def _length(array: xr.Variable) -> int | None:
    """The length of a vector. MATLAB has none, only rows and columns."""
    return array.size if array.size == max(array.shape, default=1) else None


def _values(vector: xr.Variable) -> np.ndarray:
    values = decoded(vector).values.ravel()
    return values.astype(values.dtype.newbyteorder("="))
