"""Hold the matrices that were found in an xarray object, and give results the labels of that object.

`Cube` is the entry point. The functions after it name the new dimensions of results, take the sixteen elements of a
cube apart, and answer the trial call of `xr.map_blocks`.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._core.axes import has_element_word, is_pixel_name, is_row_col_pair
from xr_mueller._core.chunked_arrays import rechunk_variable
from xr_mueller._core.coding import (
    CODING_ATTRS,
    RANGE_ATTRS,
    decode_variable,
    get_unpacked_attrs,
    is_from_file,
)
from xr_mueller._core.duck_arrays import (
    attach_units,
    check_unscaled,
    dequantify,
    get_common_units,
    is_chunked,
    unwrap_variable,
)
from xr_mueller._core.layout import Layout, MatrixFinder, split_variables
from xr_mueller._core.matrix_dims import normalize_dims, resolve_dim_positions
from xr_mueller._core.operation import MATRIX_AXES, MATRIX_INPUT, MUELLER_OUTPUT, Axis, Input, Output
from xr_mueller._core.order import Dims, Order, Variables
from xr_mueller._engine.kernel import COLUMN_MAJOR, ROW_MAJOR, working_dtype
from xr_mueller._errors import MuellerError, NoMatrixError, format_names

# The keys of an encoding that describe the chunks and codecs of one store. On a result, they make the next write fail.
_STORAGE_ENCODING_KEYS = {
    "chunks", "preferred_chunks", "shards", "chunksizes", "contiguous", "original_shape", "compressor",
    "compressors", "filters", "serializer", "fill_value", "order", "chunk_key_encoding", "compression",
    "complevel", "zlib", "szip", "zstd", "bzip2", "blosc", "shuffle", "fletcher32",
}  # fmt: skip

NewDims = dict[Axis, str]
"""The name of the dimension that each new axis of a result gets."""

DimsAndArray = tuple[Dims, Any]
"""The dimensions and the array of a future variable.

This is not an `xr.Variable`, because building each variable twice would slow down a loop over live frames.
"""


class Cube:
    """The Mueller matrices of a Dataset or a DataArray: found, decoded, and without pint.

    `var` and `dims` are the user's arguments. With a `layout` there is no search, and the "matrix" may be any core,
    such as a Jones matrix or a stack of camera frames.

    Attributes
    ----------
    obj
        The xarray object, without the encoding that describes its storage.
    layout
        Where the matrix is in `obj`.
    variables
        The decoded variable for each of ``layout.names``.
    is_lazy
        Whether any of these variables is chunked.
    units, pint_units
        The `units` attribute of the matrix, and its pint units or None.
    extra_coords
        The coordinates of dimensions that the results have and the matrices lack, as for a sweep of tolerances.
    """

    def __init__(
        self,
        obj: xr.Dataset | xr.DataArray,
        var: Hashable = None,
        dims: object = None,
        layout: Layout | None = None,
    ) -> None:
        if layout is None:
            obj = restore_core_sizes(obj, dims)
        data, coords = split_variables(obj)
        self.layout = layout or MatrixFinder(data, coords, var, dims).find_layout()
        if _has_storage_encoding(data) or _has_storage_encoding(coords):
            obj = drop_storage_encoding(obj)
            data, coords = split_variables(obj)
        self.obj: Any = obj
        self._data = data
        self._coords = coords

        unwrapped = [unwrap_variable(data[name], "the matrix") for name in self.layout.names]
        variables, arrays, element_units = zip(*unwrapped, strict=True)
        self.variables = [decode_variable(variable, obj.attrs) for variable in variables]
        self.is_lazy = any(map(is_chunked, arrays))
        self.units = self.variables[0].attrs.get("units", "1")
        self.pint_units = get_common_units(element_units)
        if self.layout.order and self.layout.order[0] is None:
            check_unscaled(self.pint_units, "an m00 that is not stored is 1")
        self.extra_coords: dict[Hashable, xr.DataArray] = {}

    def pixel_sizes(self) -> dict[Hashable, int]:
        return {dim: self.obj.sizes[dim] for dim in self.layout.pixel_dims}

    def get_label(self, name: Hashable) -> Any:
        """Return the coordinate or data variable of this name, if it has one value for each matrix, or else None."""
        variable = self._coords.get(name)
        if variable is None and name not in self.layout.names:
            variable = self._data.get(name)
        if variable is None or not set(variable.dims) <= set(self.layout.pixel_dims):
            return None
        return variable

    def list_label_names(self) -> list[Hashable]:
        """Return the names of all variables that have one value for each matrix."""
        return [name for name in (*self._coords, *self._data) if self.get_label(name) is not None]

    def name_new_dims(self, axes: Iterable[Axis]) -> NewDims:
        """Return a name for each new axis of a result, which clashes with no label of the pixels."""
        axes = list(axes)
        return find_free_dims(axes, self._get_taken_names()) if axes else {}

    def add_labelled_dim(
        self,
        name: Hashable,
        labels: ArrayLike,
        attrs: Mapping[Any, object],
        other_names: Collection[Hashable],
    ) -> Hashable:
        """Give later results a new dimension with these labels, and return the name of that dimension.

        `other_names` are the dimensions and variables that the results also have. If `name` clashes with one of them or
        with their coordinates, it gets a prefix. Otherwise it replaces the input's coordinate of that name.
        """
        kept_coords = [key for key in self._get_coord_names(other_names) if self._coords[key].dims]
        taken = {*other_names, *kept_coords, *self.extra_coords}
        if name in taken:
            name = find_free_name(str(name), taken)
        self._coords = {key: coord for key, coord in self._coords.items() if key != name}
        pixel_dims = tuple(dim for dim in self.layout.pixel_dims if dim != name)
        self.layout = self.layout._replace(pixel_dims=pixel_dims)
        self.extra_coords[name] = xr.Dataset(coords={name: ((name,), labels, attrs)})[name]
        return name

    def attach_attrs(self, result: DimsAndArray, output: Output) -> tuple[Dims, Any, dict[str, Any]]:
        """Return the dimensions, the array and the attributes of the variable for an output."""
        dims, array = result
        attrs = output.attrs(self.units)
        return dims, self._move_units_to_array(array, attrs, output), attrs

    def wrap_results(
        self,
        results: Mapping[str, Any],
        new_dims: NewDims,
        *,
        as_dataset: bool,
        keep_grid_mapping: bool = True,
    ) -> Any:
        """Return results as an xarray object, with those coordinates of the input that still apply.

        `results` holds the dimensions, the array and the attributes of each variable. With `as_dataset`, return a
        Dataset, and otherwise the DataArray of the one result. With `keep_grid_mapping`, the results lie on the grid
        of the input, and get its CF grid mapping. A result whose name is taken by a coordinate gets a prefix.
        """
        used_dims = {dim for dims, _, _ in results.values() for dim in dims}
        coords, indexes = self._collect_coords(used_dims, new_dims)
        grid_mappings: Variables = {}
        if keep_grid_mapping:
            results, grid_mappings = self._attach_grid_mapping(results)

        has_clash = any(name in coords or name in used_dims for name in results)
        taken = self._get_taken_names() if has_clash else ()
        variables = {find_free_name(name, taken): result for name, result in results.items()}
        if as_dataset:
            variables.update(grid_mappings)

        # The constructors of Dataset and DataArray would align and copy every coordinate, which takes longer than
        # the mask of a small frame. So everything starts as a coordinate, and the results are then taken out.
        ds = xr.Coordinates(variables | coords, indexes).to_dataset()
        if as_dataset:
            ds = ds.reset_coords(list(variables))
            ds.attrs = self.obj.attrs if isinstance(self.obj, xr.Dataset) else {}
            return ds
        (name,) = variables
        array = ds[name]
        del array.coords[name]
        return array

    def replace_matrices(self, results: list[DimsAndArray], output: Output) -> Any:
        """Return a copy of the input with new values in the variables of the matrix, one result for each.

        The attributes and the encoding that describe the old values are dropped.
        """
        obj = self.obj.copy(deep=False)
        targets = obj.variables if isinstance(obj, xr.Dataset) else {obj.name: obj.variable}
        for name, old, (dims, array) in zip(self.layout.names, self.variables, results, strict=True):
            attrs = _get_surviving_attrs(old, output) if old.attrs else {}
            if output.units:
                attrs["units"] = output.units
            array = self._move_units_to_array(array, attrs, output)
            if dims == old.dims:
                targets[name].data = array
            elif len(dims) == old.ndim:
                targets[name].data = xr.Variable(dims, array).transpose(*old.dims).data
            else:  # this element was constant along some pixel dimensions, and now varies along them
                obj[name] = xr.Variable(dims, array).transpose(*self.layout.pixel_dims)
                targets = obj.variables
            target = targets[name]
            target.attrs = attrs
            target.encoding = {key: value for key, value in old.encoding.items() if key == "grid_mapping"}
        return obj

    def _move_units_to_array(self, array: object, attrs: dict[Any, Any], output: Output) -> Any:
        """Return the array as a pint Quantity, and remove the units from `attrs`, if the output inherits pint units."""
        if self.pint_units is None:
            return array
        units = output.pint_units(self.pint_units)
        if units is None:
            return array
        attrs.pop("units", None)
        return attach_units(array, units)

    def _get_coord_names(self, dims: Iterable[Hashable]) -> list[Hashable]:
        """Return the names of the coordinates that have no other dimensions than these."""
        allowed = set(dims)
        return [name for name, coord in self._coords.items() if allowed.issuperset(coord.dims)]

    def _get_taken_names(self) -> set[Hashable]:
        """Return the names that a result or a new dimension must not have."""
        pixel_dims = self.layout.pixel_dims
        return {*pixel_dims, *self._get_coord_names(pixel_dims), *self.extra_coords}

    def _collect_coords(
        self, used_dims: set[Hashable], new_dims: NewDims
    ) -> tuple[dict[Any, xr.Variable], dict[Any, xr.Index]]:
        """Return the coordinates, and their indexes, for results that have the dimensions `used_dims`."""
        kept = self._get_coord_names(used_dims.intersection(self.layout.pixel_dims))
        coords = {name: self._coords[name] for name in kept}
        all_indexes = self.obj.xindexes
        indexes = {name: all_indexes[name] for name in kept if name in all_indexes}
        for axis, dim in new_dims.items():
            if dim in used_dims:
                coords[dim], indexes[dim] = get_axis_coord(axis, dim)
        for name, coord in self.extra_coords.items():
            if used_dims.issuperset(coord.dims):
                coords[name] = coord.variable
                if name in coord.xindexes:
                    indexes[name] = coord.xindexes[name]
        return coords, indexes

    def _attach_grid_mapping(self, results: Mapping[str, Any]) -> tuple[Mapping[str, Any], Variables]:
        """Return the results with the `grid_mapping` of the input, and the data variables that it names.

        The `grid_mapping` stays where the input has it: in the attributes or in the encoding. A data variable that
        it names stays a data variable, or a result could not be assigned to the Dataset of the input.
        """
        source = self.variables[-1]
        in_attrs = get_grid_mapping_entry(source.attrs)
        in_encoding = get_grid_mapping_entry(source.encoding)
        if not in_attrs and not in_encoding:
            return results, {}
        results = {
            name: (dims, array, attrs | in_attrs, in_encoding)
            for name, (dims, array, attrs) in results.items()
        }
        # CF also allows the form "crs_a: x y crs_b: lat lon".
        names = [word.rstrip(":") for word in (in_encoding or in_attrs)["grid_mapping"].split()]
        return results, {name: self._data[name] for name in names if name in self._data}


def _has_storage_encoding(variables: Variables) -> bool:
    for variable in variables.values():  # noqa: SIM110  a generator would add to the cost of every call
        if not _STORAGE_ENCODING_KEYS.isdisjoint(variable.encoding):
            return True
    return False


def drop_storage_encoding(obj: Any) -> Any:
    """Return a copy of an xarray object without the encoding that describes the chunks and codecs of a store."""
    obj = obj.copy(deep=False)
    data, coords = split_variables(obj)
    for variable in (*data.values(), *coords.values()):
        encoding = variable.encoding
        variable.encoding = {key: encoding[key] for key in encoding if key not in _STORAGE_ENCODING_KEYS}
    return obj


def get_grid_mapping_entry(metadata: Mapping[Any, object]) -> dict[str, str]:
    """Return the `grid_mapping` among some attributes, or in an encoding, as a dict. It is empty if there is none."""
    value = metadata.get("grid_mapping")
    return {"grid_mapping": value} if isinstance(value, str) and value else {}


def _get_surviving_attrs(old: xr.Variable, output: Output) -> dict[Any, Any]:
    """Return the attributes of a variable that still hold when `output` replaces its values.

    The packing never holds. A valid range is dropped if the units change. The range of a file is also dropped if the
    values are new, because readers would mask the new values that exceed it.
    """
    is_range_stale = output.units or (is_from_file(old) and not output.copies_values)
    stale_keys = (*CODING_ATTRS, *RANGE_ATTRS) if is_range_stale else CODING_ATTRS
    return {key: value for key, value in get_unpacked_attrs(old).items() if key not in stale_keys}


def dequantify_matrices(ds: xr.Dataset, var: Hashable, dims: object) -> xr.Dataset:
    """Move pint's units into attributes, for stores and figures. Raise on units that the matrix cannot have."""
    plain = dequantify(ds)
    if plain is not ds:
        with suppress(NoMatrixError):  # the caller's own search reports that
            Cube(ds, var, dims)  # checks the units
    return plain


def find_free_name(name: str, taken: Collection[Hashable], partner: str = "") -> str:
    """Return `name`, with the prefix ``mueller_`` as often as needed to make both it and its `partner` free.

    >>> find_free_name("row", {"y", "x"}), find_free_name("row", {"col"}, partner="col")
    ('row', 'mueller_row')
    """
    prefix = ""
    while prefix + name in taken or (partner and prefix + partner in taken):
        prefix += "mueller_"
    return prefix + name


def find_free_dims(axes: Iterable[Axis], taken: Collection[Hashable]) -> NewDims:
    """Return a name for each axis that is not among the `taken` names."""
    return {axis: find_free_name(axis.name, taken, axis.partner) for axis in axes}


def make_matrix_sizes(labels: xr.Dataset) -> dict[str, int]:
    """Return the sizes of a row and a column dimension whose names are free in the Dataset `labels`."""
    return dict.fromkeys(find_free_dims(MATRIX_AXES, {*labels.dims, *labels.coords}).values(), 4)


@cache
def get_axis_coord(axis: Axis, dim: str) -> tuple[xr.Variable, xr.Index]:
    """Return the coordinate of a new axis, which counts from 0, and its index."""
    coords = xr.Coordinates({dim: (dim, np.arange(axis.size), {"long_name": axis.long_name, "units": "1"})})
    return coords.variables[dim], coords.xindexes[dim]


def make_matrix_array(result: DimsAndArray, labels: xr.Dataset, attrs: Mapping[str, object]) -> xr.DataArray:
    """Return matrices that come from no single cube as a DataArray in our layout, with the coordinates of `labels`."""
    dims, array = result
    matrices = xr.DataArray(xr.Variable(dims, array, attrs), labels.coords, name=MUELLER_OUTPUT.name)
    matrix_coords = {
        dim: get_axis_coord(axis, str(dim))[0] for axis, dim in zip(MATRIX_AXES, dims[-2:], strict=True)
    }
    return matrices.assign_coords(matrix_coords)


def has_split_matrices(cube: Cube) -> bool:
    """Return whether the matrices lie in one variable that has several chunks along a dimension of the matrix."""
    variable = cube.variables[0]
    return cube.is_lazy and any(len(variable.chunksizes[dim]) > 1 for dim in cube.layout.matrix_dims)


def get_kernel_variables(cube: Cube) -> tuple[list[xr.Variable], Dims]:
    """Return the variables that a kernel reads, and their core dimensions. Each chunk of them has whole matrices.

    That is one variable with the dimensions of the matrix, or else one variable for each stored element.
    """
    if cube.layout.matrix_dims and not has_split_matrices(cube):
        return cube.variables, cube.layout.matrix_dims
    return get_stored_elements(cube), ()


def join_kernel_results(cube: Cube, results: list[DimsAndArray]) -> list[DimsAndArray]:
    """Return a result for each variable of the cube, from a result for each of its `get_kernel_variables`."""
    if len(results) == len(cube.variables):
        return results
    joined = stack_elements([xr.Variable(*result) for result in results], cube.layout.matrix_dims)
    return [(joined.dims, joined.data)]


def get_stored_elements(cube: Cube) -> list[xr.Variable]:
    """Return one variable for each stored element, in the stored order. They are views, or lazy."""
    matrix_dims = cube.layout.matrix_dims
    if not matrix_dims:
        return _limit_chunk_size(cube.variables) if cube.is_lazy else cube.variables
    (variable,) = cube.variables
    indices = np.ndindex(*(variable.sizes[dim] for dim in matrix_dims))
    return _limit_chunk_size([variable.isel(dict(zip(matrix_dims, index, strict=True))) for index in indices])


def _limit_chunk_size(elements: list[xr.Variable]) -> list[xr.Variable]:
    """Cut the chunks of lazy elements, if one chunk of each would together exceed dask's `array.chunk-size`."""
    last = elements[-1]
    if last.chunks is None:
        return elements
    import dask

    max_bytes = dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
    bytes_per_pixel = len(elements) * last.dtype.itemsize
    old_shape = {dim: max(sizes) for dim, sizes in last.chunksizes.items()}
    new_sizes: dict[Hashable, int] = {}
    for dim, size in old_shape.items():
        min_parts = math.ceil(bytes_per_pixel * math.prod({**old_shape, **new_sizes}.values()) / max_bytes)
        if min_parts > 1:
            # Equal parts stay within the old chunks, and keep the chunks regular, which Zarr needs.
            divisors = (parts for parts in range(min_parts, 2 * min_parts) if size % parts == 0)
            new_sizes[dim] = max(1, size // next(divisors, min_parts))
    if not new_sizes:
        return elements
    return [rechunk_variable(element, new_sizes) for element in elements]


def get_elements(cube: Cube) -> list[xr.Variable]:
    """Return m00 to m33, all with the same dimensions. An absent m00 is 1, and any other absent element is NaN."""
    stored = get_stored_elements(cube)
    sizes = {dim: size for element in stored for dim, size in element.sizes.items()}
    pixel_sizes = {dim: sizes[dim] for dim in cube.layout.pixel_dims}
    stored = [element.set_dims(pixel_sizes) for element in stored]
    template = stored[0]
    elements = []
    for number, position in enumerate(cube.layout.order):
        if position is not None:
            elements.append(stored[position])
        elif number == 0:
            elements.append(xr.ones_like(template))
        else:
            elements.append(xr.full_like(template, np.nan, working_dtype([template.dtype])))
    return elements


def stack_elements(elements: Sequence[xr.Variable], dims: Dims) -> xr.Variable:
    """Stack variables of one shape along new leading `dims`: along one, or row by row along two of size 4."""
    arrays = [element.data for element in elements]
    if len(dims) == 2:
        arrays = [np.stack(arrays[start : start + 4]) for start in range(0, 16, 4)]
    return xr.Variable((*dims, *elements[0].dims), np.stack(arrays))


def view_row_by_row(
    stored: list[np.ndarray], order: Order, core_ndim: int, dtype: np.dtype | None
) -> list[Any]:
    """Return views of the elements, row by row: one of shape (..., 4, 4) if strides allow that, or else sixteen.

    `stored` is one array that ends in `core_ndim` matrix axes. If `core_ndim` is 0, it has an array for each stored
    element. An absent element becomes a constant of this `dtype`, 1 for m00 and otherwise NaN. Without a `dtype` it
    is None.
    """
    if core_ndim:
        (array,) = stored
        if order in (ROW_MAJOR, COLUMN_MAJOR):
            square = array if core_ndim == 2 else array.reshape(*array.shape[:-1], 4, 4)
            return [square if order == ROW_MAJOR else square.swapaxes(-1, -2)]
        stored = [array[(..., *index)] for index in np.ndindex(array.shape[-core_ndim:])]
    nan = None if dtype is None else np.array(np.nan, dtype)
    views = [nan if position is None else stored[position] for position in order]
    if order[0] is None and dtype is not None:
        views[0] = np.array(1, dtype)
    return views


@overload
def restore_core_sizes(obj: xr.DataArray, dims: object, spec: Input = ...) -> xr.DataArray: ...
@overload
def restore_core_sizes(obj: xr.Dataset, dims: object, spec: Input = ...) -> xr.Dataset: ...
def restore_core_sizes(
    obj: xr.Dataset | xr.DataArray, dims: object, spec: Input = MATRIX_INPUT
) -> xr.Dataset | xr.DataArray:
    """Give the dimensions of the matrix their sizes back, if `obj` is the trial input of `xr.map_blocks`.

    `xr.map_blocks` learns what a function returns by calling it with every dimension empty, those of the matrix too.
    For such an object, return zeros with the core shape of `spec` and no pixels. Return any other object as it is.
    """
    sizes = obj.sizes
    if any(sizes.values()) or not sizes or not spec.core_ndim:
        return obj
    data, coords = split_variables(obj)
    core_sizes = _guess_core_sizes(data, dims, [size or 1 for size in spec.shapes[0]])
    if not core_sizes and len(data) == 1:
        raise MuellerError(
            f"Every dimension is empty, as when map_blocks tries a function, and the names {format_names(sizes)} "
            "do not tell which hold the matrix. Name them with dims=, or give map_blocks a template."
        )
    data = {name: _resize_empty_variable(name, variable, core_sizes) for name, variable in data.items()}
    coords = {name: _resize_empty_variable(name, coord, core_sizes) for name, coord in coords.items()}
    if isinstance(obj, xr.DataArray):
        return xr.DataArray(data[obj.name], coords, name=obj.name)
    return xr.Dataset(data, coords, obj.attrs)


def _guess_core_sizes(data: Variables, dims: object, core_shape: list[int]) -> dict[Hashable, int]:
    """Return the size that each dimension of the matrix should have, judged by `dims` or else by the names."""
    core_sizes: dict[Hashable, int] = {}
    for variable_dims in {variable.dims for variable in data.values()}:
        if dims is None:
            groups = _guess_matrix_dims(variable_dims)
        else:
            groups = [resolve_dim_positions(normalize_dims(dims), variable_dims)]
        for group in groups:
            shape = core_shape if len(group) == len(core_shape) else [math.prod(core_shape)]
            core_sizes.update(zip(group, shape, strict=False))
    return core_sizes


def _guess_matrix_dims(dims: Dims) -> list[Dims]:
    """Return the dimensions whose names mark a matrix, or else the one or two that are not named as pixels."""
    groups: list[Dims] = [(row, col) for row in dims for col in dims if is_row_col_pair(row, col)]
    paired = {dim for pair in groups for dim in pair}
    groups += [(dim,) for dim in dims if has_element_word(dim) and dim not in paired]
    if groups:
        return groups
    others = tuple(dim for dim in dims if not is_pixel_name(dim))
    return [others] if len(others) in (1, 2) else []


def _resize_empty_variable(
    name: Hashable, variable: xr.Variable, sizes: Mapping[Hashable, int]
) -> xr.Variable:
    """Return an empty variable with some dimensions enlarged. It holds zeros, or counts from 0 if it is an index."""
    shape = [sizes.get(dim, 0) for dim in variable.dims]
    if not any(shape):
        return variable
    values = np.arange(shape[0]) if variable.dims == (name,) else np.zeros_like(variable.data, shape=shape)
    return xr.Variable(variable.dims, values, variable.attrs, variable.encoding)
